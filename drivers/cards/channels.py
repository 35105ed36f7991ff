"""Which of a card's channels are the microphones, the loopback and the loudspeaker.

Tell the microphones of an array from loopback, silent and unused channels, without knowing what was played.

Microphones a hand's breadth apart hear much the same level in every low band at every moment. A loopback has no
reverberation, no room noise and no loudspeaker's colour, and an unused input follows nothing.
"""

from dataclasses import dataclass

import numpy as np

from wallsense.base.arrays import Booleans, Floats, Integers
from wallsense.dsp.errors import InputError, MeasurementError
from wallsense.dsp.preprocessing.screening import clipped_channels

NOMINAL_RATE = 48_000  # at another, the bands that are compared move with it
FRAME = 1024
BAND_STARTS = (3, 11, 19, 31, 47, 71)  # in bins, the last being the end: 140 Hz to 3.3 kHz at 48 kHz
MAX_FRAMES = 200  # the loudest, so that silence before or after does not dilute the comparison
TELLING_SHARE = 0.1  # a sweep is in one band at a time, so only the cells that differ most are compared
FLOOR = 1e-10  # of the strongest cell's power
LIVELY_DB = 12.0  # from a band's quiet moments to its loudest; steady noise stays under 9
BASS_HZ = (60.0, 500.0)  # where the array is a small part of a wavelength
CLEAR_RATIO = 2.0  # between the best choice of channels and the next
UNLIKE_DB = 10.0  # capsules of one array differ by up to 6


def like_the_array(recording: Floats) -> Booleans:
    """For each channel, whether it belongs to the largest group that hears alike. None does if all are silent."""
    power = _band_power(recording)
    if not 0 < power.max() < np.inf:
        return np.zeros(len(recording), bool)
    levels_db = 10 * np.log10(power + FLOOR * power.max())
    lively = (levels_db.max(1) - np.percentile(levels_db, 25, axis=1)).max(1) > LIVELY_DB
    eligible = (lively if lively.any() else power.any((1, 2))) & ~_copies(recording, power)
    cells = levels_db.reshape(len(recording), -1)
    telling = max(round(TELLING_SHARE * cells.shape[1]), 1)
    differences_db = np.stack([np.sort(np.abs(cells - row), 1)[:, -telling:].mean(1) for row in cells])
    alike = (differences_db < UNLIKE_DB) & eligible & eligible[:, None]
    spreads_db = np.sum(differences_db * alike, 1)
    group: Booleans = alike[np.lexsort((spreads_db, -alike.sum(1)))[0]]
    return group


def rotation_by_bass(recording: Floats, inputs: tuple[int, ...], sample_rate: int) -> int | None:
    """The even shift of `inputs` that picks the channels whose bass is most alike, or None if that is not clear.

    Steady music is at much the same level on a loopback as in the room. Its waveform is not.
    """
    hz = np.fft.rfftfreq(recording.shape[1], 1 / sample_rate)
    bass = np.fft.rfft(recording * np.hanning(recording.shape[1]))[:, (hz > BASS_HZ[0]) & (hz < BASS_HZ[1])]
    bass /= np.linalg.norm(bass, axis=1, keepdims=True) + 1e-30
    unlike = 1 - (bass @ bass.conj().T).real ** 2
    np.fill_diagonal(unlike, 0)
    choices = [(np.array(inputs) + shift) % len(recording) for shift in range(0, len(recording), 2)]
    counted = len(inputs) + (len(inputs) - 1) * (len(inputs) - 2)  # of the table's cells: one capsule may be dead
    spreads = np.array([np.sort(unlike[np.ix_(chosen, chosen)], None)[:counted].sum() for chosen in choices])
    return 2 * int(np.argmin(spreads)) if np.sum(spreads <= CLEAR_RATIO * spreads.min()) == 1 else None


def _band_power(recording: Floats) -> Floats:
    """[channels, frames, bands]."""
    window = np.hanning(FRAME).astype(np.float32)
    power = []
    with np.errstate(invalid="ignore", over="ignore"):
        for channel in recording:
            padded = np.pad(channel - channel.mean(), FRAME // 2 + 1)
            frames = np.lib.stride_tricks.sliding_window_view(padded, FRAME)[:: FRAME // 2]
            bins = np.abs(np.fft.rfft(frames * window)[:, : BAND_STARTS[-1]]).astype(np.float64) ** 2
            power.append(np.add.reduceat(bins, BAND_STARTS[:-1], 1))
    stacked = np.stack(power)
    return stacked[:, np.argsort(stacked.sum((0, 2)))[-MAX_FRAMES:]]


def _copies(recording: Floats, power: Floats) -> Booleans:
    """Channels that repeat an earlier one exactly, as when a recorder fills up the count that it was asked for."""
    totals = power.sum((1, 2))
    return np.array(
        [
            any(np.array_equal(channel, recording[twin]) for twin in np.flatnonzero(totals[:index] == totals[index]))
            for index, channel in enumerate(recording)
        ]
    )


@dataclass(frozen=True, slots=True, kw_only=True)
class ChannelMap:
    """Channels count from 0.

    Attributes:
        inputs: The channel of each microphone, in the order of their positions.
        stated: Whether a user or a board gave `inputs`. If not, they are looked for among spare channels.
        loopback: Inputs that carry what is played.
        rotates: Whether the driver can start a recording at any pair of channels, which the loopback pair reveals.
        outputs: Those of the device's own loudspeakers.
        repeats_pair: Whether the card plays only if its first pair of outputs is repeated on every other pair.
        input_count, output_count: For a card that works only with so many channels open.
        input_clock_hz: For a card that can only divide this clock by a whole number, and so records faster than the
            rate that it was opened at. 0 for any other.
    """

    inputs: tuple[int, ...]
    stated: bool = True
    loopback: tuple[int, ...] = ()
    rotates: bool = False
    outputs: tuple[int, ...] = (0,)
    repeats_pair: bool = False
    input_count: int = 0
    output_count: int = 0
    input_clock_hz: int = 0

    @classmethod
    def in_order(cls, microphones: int) -> "ChannelMap":
        return cls(inputs=tuple(range(microphones)), stated=False)

    @property
    def inputs_needed(self) -> int:
        return max(self.input_count, max(self.inputs + self.loopback) + 1)

    @property
    def outputs_needed(self) -> int:
        return max(self.output_count, max(self.outputs) + 1)

    @property
    def playing(self) -> list[int]:
        """The outputs that must carry the excitation for `outputs` to sound."""
        repeated = {output for output in self.outputs if output < 2 and self.repeats_pair}
        return [n for n in range(self.outputs_needed) if n in self.outputs or n % 2 in repeated]

    def input_speed(self, sample_rate: int) -> tuple[int, int]:
        """Opened at this rate, the card records the first number of samples in the time that the second should take."""
        divider = self.input_clock_hz // sample_rate
        return (self.input_clock_hz, divider * sample_rate) if divider else (1, 1)

    def as_played(self, excitation: Floats, count: int) -> Floats:
        """[count, samples] for a card with so many outputs open. A partner's output stays silent."""
        played = np.zeros((count, excitation.shape[-1]), np.float32)
        for output in self.playing:
            row = output if output in self.outputs else output % 2
            played[output] = excitation if excitation.ndim == 1 else excitation[row]
        return played

    def microphones(self, recording: Floats, source: str = "The recording") -> Floats:
        """[microphones, samples] out of every channel that was recorded. Neighbours in order are not copied."""
        channels = self.locate(recording, source)
        first, end = channels[0], channels[0] + len(channels)
        return recording[first:end] if channels == list(range(first, end)) else recording[channels]

    def locate(self, recording: Floats, source: str = "The recording") -> list[int]:
        """The channel on which each microphone lies in this recording."""
        if len(recording) <= max(self.inputs):
            listed = f" on channels {list(self.inputs)}" if self.stated else ""
            raise self._misfit(recording, source, f"{listed}. Record all channels, or set array.channels.")
        if not self.stated and len(recording) > len(self.inputs):
            return self._among_spares(recording, source)
        shift = self.rotation(recording, source)
        return [(channel + shift) % len(recording) for channel in self.inputs]

    def rotation(self, recording: Floats, source: str = "The recording") -> int:
        """By how many channels this recording is rotated: add it to any channel, modulo their number."""
        if not self.rotates:
            return 0
        count, alike = self.inputs_needed, like_the_array(recording)
        if not alike.any():
            return 0  # it is silent or damaged, which screening will say better
        if len(recording) != count:
            if len(recording) == len(self.inputs) and alike.all():
                return 0
            raise self._misfit(recording, source, f" among {count} channels that can rotate. Record all {count}.")
        shifts = [n for n in range(0, count, 2) if not alike[(np.array(self.loopback) + n) % count].any()]
        # An overload gives each microphone its own harmonics, so their levels differ. Their bass is still alike.
        shift = shifts[0] if len(shifts) == 1 else rotation_by_bass(recording, self.inputs, NOMINAL_RATE)
        if shift is None:
            raise self._unknown_rotation(recording, np.flatnonzero(alike), source)
        return shift

    def as_recorded(self, microphones: Floats) -> Floats:
        """The inverse of `microphones`, for a simulated card. Its other channels are silent."""
        recording = np.zeros((self.inputs_needed, microphones.shape[1]), microphones.dtype)
        recording[list(self.inputs)] = microphones
        return recording

    def _unknown_rotation(self, recording: Floats, alike: Integers, source: str) -> MeasurementError:
        """Why the loopback pair does not stand out. `alike` are the channels that have the most in common."""
        if len(clipped_channels(recording)):
            return MeasurementError("clipped", f"{source} clips. Lower the level or the input gain.")
        if len(set(alike // 2)) == 1:
            return MeasurementError(
                "no_direct_sound",
                f"{source} has the sound on one pair of channels alone, which will be the loopback. The microphones "
                "did not hear the loudspeaker: check that no switch mutes them, and that it plays.",
            )
        return MeasurementError(
            "loopback_not_found",
            f"{source} has no clear loopback pair, so the order of its microphones is unknown: channels "
            f"{alike.tolist()} sound like microphones. Run wallsense doctor.",
        )

    def _among_spares(self, recording: Floats, source: str) -> list[int]:
        """Only one unbroken run of channels will do: a gap among the microphones leaves their order in doubt."""
        count, alike = len(self.inputs), like_the_array(recording)
        firsts = [n for n in range(len(recording) - count + 1) if alike[n : n + count].sum() == alike.sum()]
        if alike.any() and len(firsts) != 1:
            heard = np.flatnonzero(alike).tolist()
            raise self._misfit(recording, source, f", and channels {heard} sound like them. Set array.channels.")
        return list(range(firsts[0], firsts[0] + count))

    def _misfit(self, recording: Floats, source: str, ending: str) -> InputError:
        has = f"{len(recording)} channel{'s' * (len(recording) != 1)}"
        return InputError(
            "channel_count", f"{source} has {has}, but the profile lists {len(self.inputs)} microphones{ending}"
        )
