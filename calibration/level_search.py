"""Find how loud the sweep must be. The doctor, the calibration and every measurement all do it in this way.

The sweep bypasses the player's volume control, so nothing but this search keeps it from being too loud. A search starts
quietly, or at the level that earlier searches have learnt. It rises only by as much as a take shows to be lacking, and
never because nothing was heard. `LevelSearch` chooses the levels, from what `read_level` finds in each take.
A measurement at the seat reads its takes in its own way, and gives the readings to `LevelSearch.find`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.calibration.profile import Profile
from wallsense.drivers.cards.channels import ChannelMap, rows_of
from wallsense.dsp import fft
from wallsense.dsp.deconvolution import deconvolve
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.latency import MIN_CREST_DB, SURROUNDINGS_S, band_gains, crest
from wallsense.dsp.preprocessing.root_cause import SATURATED
from wallsense.dsp.preprocessing.screening import clipped_channels
from wallsense.dsp.separation.feeds import DEAD_GAIN
from wallsense.dsp.separation.turns import split_turns, sweeps_in_turn
from wallsense.dsp.settings import DEFAULT_CAP_DBFS, LEVEL_RANGE_DBFS
from wallsense.dsp.sweep import harmonic_lead_s
from wallsense.dsp.take import Take

FIRST_DBFS = -50.0  # A search starts here if nothing is known of the device.
MAX_SWEEPS = 4  # In one search. Three reach the default cap, and one more can back off from an overload.
MAX_RISE_DB, MAX_DROP_DB = 20.0, 36.0  # The largest steps from one sweep to the next.
MIN_RISE_DB = 5.0  # A smaller rise is not worth another sweep.
HEADROOM_DB = 9.0  # The sweep stays this far below overloading the microphones, since a wall in front adds up to 6 dB.
KNOCK_DB = 6.0  # A peak this far above what the sweep can explain came from some other sound.

# Signal-to-noise ratios of the direct sound's peak in the impulse response.
CALIBRATION_SNR_DB = 88.0  # A profile gets no better beyond this, so no sweep ever needs more.
DOCTOR_SNR_DB = 76.0  # With this, the doctor's soft sweep can still be compared with its loud ones.
MEASUREMENT_SNR_DB = 70.0  # A measurement aims for this, which leaves room for a noisier day.
MIN_MEASUREMENT_SNR_DB = 58.0  # About 10 dB above where noise begins to hide a far wall behind the loudspeaker.

MIN_HARMONIC_DB = 20.0  # A harmonic's peak must stand this far above the median around it. Noise stays under 16 dB.
NOISE_BLOCK_S = 0.02  # An impulse response's noise is read in blocks of this length.
STRETCHES = 64  # A take is cut into this many stretches. Within each, the sweep is a tone of fairly steady level.

Outcome = TypeVar("Outcome")


class LevelReading(NamedTuple):
    """What one take says about the level at which it was played."""

    level_dbfs: float  # the level that was played
    peak_dbfs: float  # the peak of everything that the microphones recorded
    snr_db: float | None  # of the faintest loudspeaker that was heard, or None if none was
    max_level_dbfs: float  # the highest level at which the sweep would leave the microphones their headroom
    clipped: bool  # whether the microphones reached full scale, which a knock can also cause
    distorted: bool  # whether the sweep came back with strong harmonics, which means that something saturates


@dataclass(eq=False)
class LevelSearch:
    """A search for the sweep's level. `run` plays sweeps until one has a good level.

    Attributes:
        known_dbfs: The level that earlier searches have learnt, if any.
        fixed_dbfs: A level that the user has chosen. No other is then played.
        cap_dbfs: No sweep is louder than this.
        wanted_snr_db: The signal-to-noise ratio that a rise aims for.
        min_snr_db: If there is a known level, a take with this signal-to-noise ratio is good enough.
        readings: One for each take so far, in order.
    """

    known_dbfs: float | None = None
    fixed_dbfs: float | None = None
    cap_dbfs: float = DEFAULT_CAP_DBFS
    wanted_snr_db: float = MEASUREMENT_SNR_DB
    min_snr_db: float = MIN_MEASUREMENT_SNR_DB
    readings: list[LevelReading] = field(default_factory=list, init=False)

    @property
    def level_dbfs(self) -> float:
        """The level of the last take or, before the first, the level to start at."""
        if self.readings:
            return self.readings[-1].level_dbfs
        start_dbfs = next(level for level in (self.fixed_dbfs, self.known_dbfs, FIRST_DBFS) if level is not None)
        return min(max(start_dbfs, LEVEL_RANGE_DBFS[0]), self.cap_dbfs)

    def insisting_on(self, snr_db: float) -> "LevelSearch":
        """A new search like this one, which aims for this signal-to-noise ratio even from a known level."""
        return replace(self, wanted_snr_db=snr_db, min_snr_db=snr_db)

    def run(self, play: Callable[[Floats], Floats], profile: Profile, duration_s: float) -> tuple[Floats, Floats]:
        """Play sweeps until the level is good. Returns the last excitation, and its recording [channels, samples].

        Args:
            play: Plays an excitation, and returns every channel that the card has recorded.
        """
        device = profile.model

        def try_level(level_dbfs: float) -> tuple[LevelReading, tuple[Floats, Floats]]:
            excitation = sweeps_in_turn(device, duration_s, level_dbfs)
            recording = play(excitation)
            take = Take(_microphones(recording, profile.channels), excitation, device.sample_rate)
            return read_level(take, device, duration_s, level_dbfs), (excitation, recording)

        return self.find(try_level)

    def find(self, try_level: Callable[[float], tuple[LevelReading, Outcome]]) -> Outcome:
        """Try levels until one is good, with any sweep and any microphone. Returns the outcome of the last try.

        Args:
            try_level: Plays a sweep at this level. It returns the take's reading, and whatever the caller wants of it.
        """
        level_dbfs, sweeps = self.level_dbfs, 0
        while True:
            reading, outcome = try_level(level_dbfs)
            self.readings.append(reading)
            sweeps += 1
            next_dbfs = self._next_dbfs()
            if self.fixed_dbfs is not None or sweeps == MAX_SWEEPS or next_dbfs is None:
                return outcome
            level_dbfs = next_dbfs

    @property
    def learnt_dbfs(self) -> float | None:
        """The level at which later searches should start, or None if none is known yet.

        A known level never rises. A take that needs more may only mean that the volume is turned down for now, and the
        next sweep must be safe when it is turned up again.
        """
        if not self.readings or (self.fixed_dbfs is not None and self.known_dbfs is None):
            return self.known_dbfs
        last, start_dbfs = self.readings[-1], self.known_dbfs
        if start_dbfs is None and last.snr_db is not None and self._next_dbfs() is None:  # the search has finished
            start_dbfs = last.level_dbfs
        if start_dbfs is not None and last.snr_db is not None and self.fixed_dbfs is None:
            # A level that gives more than even a calibration needs is lowered.
            ample_dbfs = math.ceil(last.level_dbfs + CALIBRATION_SNR_DB + MIN_RISE_DB - last.snr_db)
            start_dbfs = min(start_dbfs, ample_dbfs)
        lowest_dbfs = min(self._ceiling_dbfs(), math.inf if start_dbfs is None else start_dbfs)
        return float(max(lowest_dbfs, LEVEL_RANGE_DBFS[0])) if lowest_dbfs < math.inf else None

    def remark(self) -> str:
        """A sentence for the user if the sweep was not heard or had to be repeated, or else an empty string."""
        if not self.readings or self.fixed_dbfs is not None:
            return ""
        first, last = self.readings[0], self.readings[-1]
        if last.snr_db is None and not last.clipped:
            return (
                f"The sweep played at {last.level_dbfs:g} dBFS, and is never made louder while it is not heard. "
                "If the volume is very low or the room is very noisy, mend that, or give a level yourself."
            )
        repeated = f"so it was repeated at {last.level_dbfs:g} dBFS."
        if overloaded := [reading for reading in self.readings[:-1] if reading.clipped or reading.distorted]:
            return f"At {overloaded[0].level_dbfs:g} dBFS the take overloaded, {repeated}"
        was_noisy = self.known_dbfs is not None and (first.snr_db or 0) < MIN_MEASUREMENT_SNR_DB
        if was_noisy and last.level_dbfs > first.level_dbfs:
            return f"At {first.level_dbfs:g} dBFS the take was too noisy, {repeated}"
        return ""

    def _next_dbfs(self) -> float | None:
        """The level to try after the last take, or None if no other level would do better."""
        last = self.readings[-1]
        if last.clipped or last.distorted:
            lower_dbfs = max(math.floor(last.max_level_dbfs), LEVEL_RANGE_DBFS[0])
            return float(lower_dbfs) if lower_dbfs < last.level_dbfs else None
        if last.snr_db is None or (self.known_dbfs is not None and last.snr_db >= self.min_snr_db):
            return None
        wanted_dbfs = last.level_dbfs + min(self.wanted_snr_db - last.snr_db, MAX_RISE_DB)
        higher_dbfs = min(math.floor(min(wanted_dbfs, last.max_level_dbfs, self._ceiling_dbfs())), self.cap_dbfs)
        return float(higher_dbfs) if higher_dbfs >= last.level_dbfs + MIN_RISE_DB else None

    def _ceiling_dbfs(self) -> float:
        """The highest level that is safely below every level at which the sweep itself has overloaded, or infinity."""
        last = self.readings[-1]

        def sweep_overloaded(reading: LevelReading) -> bool:
            """A take that clipped counts only if the sweep explains its peak. Otherwise it was a knock."""
            expected_peak_dbfs = last.peak_dbfs + reading.level_dbfs - last.level_dbfs
            sweep_explains_peak = reading.snr_db is not None and reading.peak_dbfs < expected_peak_dbfs + KNOCK_DB
            return reading.distorted or (reading.clipped and sweep_explains_peak)

        overloaded = filter(sweep_overloaded, self.readings)
        return min((math.floor(reading.max_level_dbfs) for reading in overloaded), default=math.inf)


def _microphones(recording: Floats, channels: ChannelMap) -> Floats:
    """The microphones' rows of a recording [channels, samples], even of a spoilt one.

    Some boards rotate their channels, and a spoilt take may not show by how much. Most rows are microphones whatever
    the rotation, and that is enough to read a level.
    """
    try:
        shift = channels.rotation(recording)
    except MeasurementError as error:
        if error.code == "clipped":
            return recording
        shift = 0
    return rows_of(recording, [(channel + shift) % len(recording) for channel in channels.inputs])


def read_level(take: Take, device: DeviceModel, duration_s: float, level_dbfs: float) -> LevelReading:
    """Read a take of `sweeps_in_turn`. However spoilt it is, this does not raise: the analysis names its faults."""
    # All microphones hear much the same, and three are enough to outvote a faulty one.
    few = _without_offset(np.nan_to_num(take.recording[:: max(len(take.recording) // 3, 1)], posinf=0, neginf=0))
    turns = split_turns(Take(few, take.excitation, take.sample_rate), device) if few.any() else []
    pulses = [
        _read_pulse(turn, harmonic_lead_s(3, take.sample_rate, duration_s, loudspeaker.range_hz))
        for turn, loudspeaker in zip(turns, device.loudspeakers, strict=False)
        if turn
    ]
    audible = [pulse for pulse in pulses if pulse.crest_db >= MIN_CREST_DB]
    distorted = any(pulse.third_harmonic > SATURATED for pulse in audible)
    # The turn of a dead loudspeaker may still hold another's crosstalk, which is no reason to play louder.
    crosstalk_snr_db = max((pulse.snr_db for pulse in audible), default=0) + _decibels(DEAD_GAIN)
    snr_db = min((pulse.snr_db for pulse in audible if pulse.snr_db > crosstalk_snr_db), default=None)
    return level_reading(take.recording, level_dbfs, snr_db, distorted)


def level_reading(recording: Floats, level_dbfs: float, snr_db: float | None, distorted: bool) -> LevelReading:
    """The reading of a recording [microphones, samples] of sweeps, whose noise and distortion have been judged."""
    recording = np.nan_to_num(recording, posinf=0, neginf=0)
    clipped = bool(len(clipped_channels(recording)))
    recording = _without_offset(recording)
    stretch_samples = recording.shape[1] // STRETCHES
    stretches = recording[:, : stretch_samples * STRETCHES].reshape(len(recording), STRETCHES, -1)
    over_ceiling_db = _overload_db(stretches) if clipped or distorted else _sweep_peak_dbfs(stretches)
    return LevelReading(
        level_dbfs=level_dbfs,
        peak_dbfs=_decibels(max(recording.max(), -recording.min())),
        snr_db=snr_db,
        max_level_dbfs=level_dbfs - min(over_ceiling_db + HEADROOM_DB, MAX_DROP_DB),
        clipped=clipped,
        distorted=distorted,
    )


def _without_offset(recording: Floats) -> Floats:
    """The recording [microphones, samples], whose DC offset is subtracted in place."""
    recording -= np.median(recording[:, ::16], 1, keepdims=True)
    return recording


class _Pulse(NamedTuple):
    """The strongest arrival in one loudspeaker's impulse response. Each value is the median over the microphones."""

    crest_db: float  # its peak over its surroundings
    snr_db: float  # its peak over the noise
    third_harmonic: float  # as a fraction of its amplitude, or 0 if the harmonic does not stand out from the noise


def _read_pulse(turn: Take, third_lead_s: float) -> _Pulse:
    """Deconvolution gathers the sweep and each of its harmonics into a sharp peak, and smears any other sound.

    The noise is read where the response is quietest, so that a knock or a lost block does not ask for a louder sweep.

    Args:
        third_lead_s: How long before the sweep's own peak that of its third harmonic lies.
    """
    rate, responses = turn.sample_rate, deconvolve(turn).samples
    size, block = responses.shape[1], round(NOISE_BLOCK_S * rate)
    band = band_gains(size, rate)

    def around(samples: Floats, middle: int, reach_s: float) -> Floats:
        return samples.take(middle + np.arange(-round(reach_s * rate), round(reach_s * rate)), mode="wrap")

    def power_ratios(response: Floats) -> tuple[float, float, float]:
        """One microphone's crest factor, signal-to-noise ratio and third harmonic."""
        power = fft.irfft(fft.rfft(response, size) * band, size).astype(np.float64) ** 2 + 1e-30
        peak = int(np.argmax(power))
        noise = np.percentile(power[: size // block * block].reshape(-1, block).mean(1), 25)
        near_third = around(power, peak - round(third_lead_s * rate), min(NOISE_BLOCK_S, third_lead_s / 4))
        stands_out = near_third.max() > np.median(near_third) * 10 ** (MIN_HARMONIC_DB / 10)
        third = near_third.max() if stands_out else 0
        return float(crest(around(response, peak, SURROUNDINGS_S), rate)), power[peak] / noise, third / power[peak]

    crest_factor, snr, third_harmonic = np.median([power_ratios(response) for response in responses], 0)
    return _Pulse(10 * math.log10(crest_factor), 10 * math.log10(snr), math.sqrt(third_harmonic))


def _overload_db(stretches: Floats) -> float:
    """How far the sweep would have passed the ceiling that clipped or saturated it.

    A microphone is linear up to half of its ceiling, and a tone of amplitude A stays under x for 2/π·asin(x/A) of the
    time. So the time that the loud stretches [microphones, STRETCHES, samples] spend under half the peak gives A.
    """
    magnitudes = np.abs(stretches)
    peaks = magnitudes.max((1, 2), keepdims=True)
    is_loud_microphone = peaks[:, 0, 0] >= peaks.max() / 2
    time_under_half = (magnitudes <= peaks / 2).mean(-1)[is_loud_microphone]
    return max(-_decibels(2 * math.sin(math.pi / 2 * time_under_half.min())), 0.0)


def _sweep_peak_dbfs(stretches: Floats) -> float:
    """The sweep's peak at the loudest microphone, without the noise, which a louder sweep would not raise.

    The quietest of the stretches [microphones, STRETCHES, samples] holds noise alone, so its power is subtracted.
    """
    sweep_power = max(np.ptp(own.var(-1)) for own in stretches)
    return _decibels(math.sqrt(2 * sweep_power))


def _decibels(amplitude: float) -> float:
    return 20 * math.log10(amplitude + 1e-9)
