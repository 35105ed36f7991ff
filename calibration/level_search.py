"""Finding how loud the sweep must be. The doctor, the calibration and every measurement do that in this one way.

The sweep goes past the player's volume control, so its level is ours alone to get right. A search starts quietly, or at
the level that is known to serve. It rises only by what a take shows to be lacking, and never because nothing was heard.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.calibration.profile import Profile
from wallsense.drivers.cards.channels import ChannelMap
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

FIRST_DBFS = -50.0  # where a search starts when nothing is known of the device
MAX_SWEEPS = 4  # of one search: three reach the default cap, and one more backs off from an overload
MAX_RISE_DB, MAX_DROP_DB = 20.0, 36.0
MIN_STEP_DB = 5.0  # a smaller rise is not worth another sweep
HEADROOM_DB = 9.0  # kept under the microphones' ceiling, since a wall in front adds up to 6 dB
KNOCK_DB = 6.0  # a peak this far above what the sweep can explain was some other sound

# Signal-to-noise ratios of the direct sound's peak, in the impulse response.
CALIBRATION_SNR_DB = 88.0  # beyond this a profile gets no better, so no sweep ever needs more
DOCTOR_SNR_DB = 76.0  # so that its soft sweep can still be compared with the loud ones
MEASUREMENT_SNR_DB = 70.0  # what a measurement aims for, which leaves room for a noisier day
MIN_MEASUREMENT_SNR_DB = 58.0  # about 10 dB above where noise begins to hide a far wall behind the loudspeaker

MIN_HARMONIC_DB = 20.0  # of a harmonic's peak over the median beside it. The peaks of noise stay under 16
BLOCK_S = 0.02
STRETCHES = 64  # of a take: in each, the sweep is a tone of fairly steady level


class Reading(NamedTuple):
    """What one take says of the level at which it was played."""

    level_dbfs: float
    peak_dbfs: float  # of everything that the microphones heard
    snr_db: float | None  # of the faintest loudspeaker that was heard; None if none was
    max_level_dbfs: float  # the level at which the sweep would just leave the microphones their headroom
    clipped: bool  # the microphones reached full scale, which a knock can also cause
    distorted: bool  # the sweep came back with strong harmonics, so something saturates


@dataclass(eq=False)
class LevelSearch:
    """Call `run` to play sweeps until one has a good level.

    Attributes:
        known_dbfs: The level that earlier searches have found, if any.
        fixed_dbfs: A level that the user has chosen. It is then the only one to be played.
        cap_dbfs: No sweep is louder.
        wanted_snr_db: What a rise aims for.
        min_snr_db: With a known level, a take that has this much is good enough.
        readings: Of every take so far, in order.
    """

    known_dbfs: float | None = None
    fixed_dbfs: float | None = None
    cap_dbfs: float = DEFAULT_CAP_DBFS
    wanted_snr_db: float = MEASUREMENT_SNR_DB
    min_snr_db: float = MIN_MEASUREMENT_SNR_DB
    readings: list[Reading] = field(default_factory=list, init=False)

    @property
    def level_dbfs(self) -> float:
        """The level of the last take, or else the one to start at."""
        if self.readings:
            return self.readings[-1].level_dbfs
        start_dbfs = next(level for level in (self.fixed_dbfs, self.known_dbfs, FIRST_DBFS) if level is not None)
        return min(max(start_dbfs, LEVEL_RANGE_DBFS[0]), self.cap_dbfs)

    def insisting_on(self, snr_db: float) -> "LevelSearch":
        """The same search, for a take that needs more than a measurement's."""
        return replace(self, wanted_snr_db=snr_db, min_snr_db=snr_db)

    def run(self, play: Callable[[Floats], Floats], profile: Profile, duration_s: float) -> tuple[Floats, Floats]:
        """Returns the excitation at the level that it ends on, and its recording.

        `play` plays an excitation, and returns every channel that the card has recorded.
        """
        device, level_dbfs, sweeps = profile.model, self.level_dbfs, 0
        while True:
            recording = play(excitation := sweeps_in_turn(device, duration_s, level_dbfs))
            take = Take(_microphones(recording, profile.channels), excitation, device.sample_rate)
            self.readings.append(read_level(take, device, duration_s, level_dbfs))
            sweeps += 1
            if self.fixed_dbfs is not None or sweeps == MAX_SWEEPS or (next_dbfs := self._next_dbfs()) is None:
                return excitation, recording
            level_dbfs = next_dbfs

    @property
    def learnt_dbfs(self) -> float | None:
        """Where later searches should start.

        It never rises once it is known. A take that needs more may only mean that the volume is turned down for now,
        and the next sweep must be safe when it is turned up again.
        """
        if not self.readings or (self.fixed_dbfs is not None and self.known_dbfs is None):
            return self.known_dbfs
        last, start_dbfs = self.readings[-1], self.known_dbfs
        if start_dbfs is None and last.snr_db is not None and self._next_dbfs() is None:  # it was not cut short
            start_dbfs = last.level_dbfs
        if start_dbfs is not None and last.snr_db is not None and self.fixed_dbfs is None:
            ample_dbfs = math.ceil(last.level_dbfs + CALIBRATION_SNR_DB + MIN_STEP_DB - last.snr_db)
            start_dbfs = min(start_dbfs, ample_dbfs)
        lowest_dbfs = min(self._ceiling_dbfs(), math.inf if start_dbfs is None else start_dbfs)
        return float(max(lowest_dbfs, LEVEL_RANGE_DBFS[0])) if lowest_dbfs < math.inf else None

    def remark(self) -> str:
        """A sentence for the user if the level was not as expected, or else nothing."""
        if not self.readings or self.fixed_dbfs is not None:
            return ""
        first, last = self.readings[0], self.readings[-1]
        if last.snr_db is None and not last.clipped:
            return (
                f"The sweep played at {last.level_dbfs:g} dBFS, and is never made louder while it is not heard. "
                "If the volume is very low or the room is very noisy, mend that, or give a level yourself."
            )
        repeated = f"so it was repeated at {last.level_dbfs:g} dBFS."
        if overloaded := [one for one in self.readings[:-1] if one.clipped or one.distorted]:
            return f"At {overloaded[0].level_dbfs:g} dBFS the take overloaded, {repeated}"
        was_noisy = self.known_dbfs is not None and (first.snr_db or 0) < MIN_MEASUREMENT_SNR_DB
        if was_noisy and last.level_dbfs > first.level_dbfs:
            return f"At {first.level_dbfs:g} dBFS the take was too noisy, {repeated}"
        return ""

    def _next_dbfs(self) -> float | None:
        """None if another level would do no better."""
        last = self.readings[-1]
        if last.clipped or last.distorted:
            lower_dbfs = max(math.floor(last.max_level_dbfs), LEVEL_RANGE_DBFS[0])
            return float(lower_dbfs) if lower_dbfs < last.level_dbfs else None
        if last.snr_db is None or (self.known_dbfs is not None and last.snr_db >= self.min_snr_db):
            return None
        wanted_dbfs = last.level_dbfs + min(self.wanted_snr_db - last.snr_db, MAX_RISE_DB)
        higher_dbfs = min(math.floor(min(wanted_dbfs, last.max_level_dbfs, self._ceiling_dbfs())), self.cap_dbfs)
        return float(higher_dbfs) if higher_dbfs >= last.level_dbfs + MIN_STEP_DB else None

    def _ceiling_dbfs(self) -> float:
        """The highest level that is safely under each one at which the sweep itself has overloaded."""
        last = self.readings[-1]

        def was_the_sweep(one: Reading) -> bool:
            expected_peak_dbfs = last.peak_dbfs + one.level_dbfs - last.level_dbfs
            return one.snr_db is not None and one.peak_dbfs < expected_peak_dbfs + KNOCK_DB

        overloaded = (one for one in self.readings if one.distorted or (one.clipped and was_the_sweep(one)))
        return min((math.floor(one.max_level_dbfs) for one in overloaded), default=math.inf)


def _microphones(recording: Floats, channels: ChannelMap) -> Floats:
    """A board that rotates its channels may hide their order in a spoilt take, but most are still microphones."""
    try:
        shift = channels.rotation(recording)
    except MeasurementError as error:
        if error.code == "clipped":
            return recording
        shift = 0
    return recording[[(channel + shift) % len(recording) for channel in channels.inputs]]


def read_level(take: Take, device: DeviceModel, duration_s: float, level_dbfs: float) -> Reading:
    """Of a take of `sweeps_in_turn`. Any can be read, however spoilt: naming its faults is left to the analysis."""
    heard = np.nan_to_num(take.recording, posinf=0, neginf=0)
    clipped = bool(len(clipped_channels(heard)))
    heard -= np.median(heard[:, ::16], 1, keepdims=True)
    some = heard[:: max(len(heard) // 3, 1)]  # three microphones outvote a faulty one, and all hear much the same
    turns = split_turns(Take(some, take.excitation, take.sample_rate), device) if heard.any() else []
    pulses = [
        _read_pulse(turn, harmonic_lead_s(3, take.sample_rate, duration_s, loudspeaker.range_hz))
        for turn, loudspeaker in zip(turns, device.loudspeakers, strict=False)
        if turn
    ]
    audible = [pulse for pulse in pulses if pulse.crest_db >= MIN_CREST_DB]
    distorted = any(pulse.third_harmonic > SATURATED for pulse in audible)
    # The turn of a dead loudspeaker may still hold another's crosstalk, which is no reason to play louder.
    alive_db = max((pulse.snr_db for pulse in audible), default=0) + _decibels(DEAD_GAIN)
    stretches = heard[:, : heard.shape[1] // STRETCHES * STRETCHES].reshape(len(heard), STRETCHES, -1)
    over_ceiling_db = _overload_db(stretches) if clipped or distorted else _sweep_peak_dbfs(stretches)
    return Reading(
        level_dbfs=level_dbfs,
        peak_dbfs=_decibels(max(heard.max(), -heard.min())),
        snr_db=min((pulse.snr_db for pulse in audible if pulse.snr_db > alive_db), default=None),
        max_level_dbfs=level_dbfs - min(over_ceiling_db + HEADROOM_DB, MAX_DROP_DB),
        clipped=clipped,
        distorted=distorted,
    )


class _Pulse(NamedTuple):
    """The strongest arrival in one loudspeaker's impulse response, at the typical microphone."""

    crest_db: float  # over its surroundings
    snr_db: float
    third_harmonic: float  # as a share of the pulse; 0 if it does not stand out from the noise


def _read_pulse(turn: Take, third_lead_s: float) -> _Pulse:
    """Deconvolution gathers the sweep and each of its harmonics into a sharp peak. It smears any other sound.

    The noise is read where the response is quietest, so that a knock or a lost block does not ask for a louder sweep.
    """
    rate, responses = turn.sample_rate, deconvolve(turn).samples
    size, block = responses.shape[1], round(BLOCK_S * rate)
    band = band_gains(size, rate)

    def around(samples: Floats, middle: int, reach_s: float) -> Floats:
        return samples.take(middle + np.arange(-round(reach_s * rate), round(reach_s * rate)), mode="wrap")

    def read(response: Floats) -> tuple[float, float, float]:
        power = fft.irfft(fft.rfft(response, size) * band, size).astype(np.float64) ** 2 + 1e-30
        peak = int(np.argmax(power))
        noise = np.percentile(power[: size // block * block].reshape(-1, block).mean(1), 25)
        near_third = around(power, peak - round(third_lead_s * rate), min(BLOCK_S, third_lead_s / 4))
        third = near_third.max() if near_third.max() > np.median(near_third) * 10 ** (MIN_HARMONIC_DB / 10) else 0
        sharpness = float(crest(around(response, peak, SURROUNDINGS_S), rate))
        return sharpness, power[peak] / noise, third / power[peak]

    sharpness, ratio, harmonic = np.median([read(response) for response in responses], 0)
    return _Pulse(10 * math.log10(sharpness), 10 * math.log10(ratio), math.sqrt(harmonic))


def _overload_db(stretches: Floats) -> float:
    """How far the sweep would have passed the ceiling, be that hard or soft.

    A microphone is linear up to half of it, and a tone of amplitude A stays under x for 2/π·asin(x/A) of the time.
    """
    sizes = np.abs(stretches)
    peaks = sizes.max((1, 2), keepdims=True)
    under_half = (sizes <= peaks / 2).mean(-1)[peaks[:, 0, 0] >= peaks.max() / 2]
    return max(-_decibels(2 * math.sin(math.pi / 2 * under_half.min())), 0.0)


def _sweep_peak_dbfs(stretches: Floats) -> float:
    """Without the noise, which the quietest stretch holds alone, and which a louder sweep does not raise."""
    return _decibels(math.sqrt(2 * np.ptp(stretches.var(-1), axis=-1).max()))


def _decibels(amplitude: float) -> float:
    return 20 * math.log10(amplitude + 1e-9)
