"""Tell what is wrong with a device from one recording: silence, then a loud, a soft and a loud sweep.

A sound chain is linear and steady, so all three must give one response, after one delay. How they differ names
the fault: by level (gain control), by fading (echo cancelling) or by delay (clock drift, lost samples).

The doctor's findings about single channels. Each is named by its number on the card, as a mixer shows it.

Whether a microphone is dead, noisy, inverted or late is decided by the measurement, in dsp/preprocessing. This file
only reads that from the `Alignment` and adds a remedy, so the doctor and a measurement cannot disagree.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wallsense.base.arrays import Booleans, Floats
from wallsense.calibration.doctor.chain import Distortion, check_chain, measure_distortion
from wallsense.calibration.doctor.findings import Finding, any_fault, fault, ok, refusal, warning
from wallsense.calibration.profile import Profile
from wallsense.dsp.deconvolution import deconvolve
from wallsense.dsp.device import FULL_RANGE_HZ, DeviceModel
from wallsense.dsp.errors import MeasurementError, WallsenseError
from wallsense.dsp.loudspeakers import align_loudspeakers
from wallsense.dsp.preprocessing.alignment import Alignment
from wallsense.dsp.preprocessing.channel_checks import is_filtered, listed_lags
from wallsense.dsp.preprocessing.screening import SILENT_PEAK, check_distinct, check_sign, screen
from wallsense.dsp.report import Report
from wallsense.dsp.separation.parts import separate
from wallsense.dsp.settings import Settings
from wallsense.dsp.sweep import TAIL_S, exponential_sweep, swept_band_hz
from wallsense.dsp.take import Take
from wallsense.dsp.tilt import levelled

HEADROOM_DB = 3.0  # a nearer wall adds about this much
DEAD_REMEDY = "Clear the sound hole, and check the capture gain, the wiring and array.channels."


def check_muting(heard: Floats, channels: list[int]) -> list[Finding]:
    """A microphone that works is never exactly still. This needs no sweep."""
    if not np.isfinite(heard).all():
        return [fault("dropout", "The card gives samples that are not numbers. Check its driver and its format.")]
    muted = np.ptp(heard, axis=1) < 2 * SILENT_PEAK
    if muted.all():
        return [fault("silent", "Every input is silent. Unmute the capture switch in alsamixer, and any mute button.")]
    if muted.any():
        remedy = "Unmute in alsamixer, or check array.channels."
        return [fault("channel_muted", f"Nothing at all comes from {_named(muted, channels)}. {remedy}")]
    return []


def check_headroom(heard: Floats, channels: list[int]) -> list[Finding]:
    if (close := np.abs(heard).max(1) > 10 ** (-HEADROOM_DB / 20)).any():
        remedy = "Lower the capture gain, the volume or sweep.level_dbfs."
        return [warning("clipped", f"The sweep nearly clips on {_named(close, channels)}. {remedy}")]
    return []


def microphones_in_use(alignment: Alignment, device: DeviceModel) -> list[int]:
    kept_m = alignment.device.microphones_m
    return [index for index, position in enumerate(device.microphones_m) if (kept_m == position).all(1).any()]


def common_polarity(alignment: Alignment) -> int:
    """1 if the direct sound begins as the profile's does on half of the microphones or more, or else -1."""
    return 1 if np.sign(alignment.direct.gains).sum() >= 0 else -1


def check_corrections(alignment: Alignment, in_use: list[int], channels: list[int]) -> list[Finding]:
    """What a measurement has to leave out or correct in this take."""
    findings = [_left_out(alignment, index, channel) for index, channel in enumerate(channels) if index not in in_use]
    used = [channels[index] for index in in_use]
    if (inverted := alignment.direct.gains * common_polarity(alignment) < 0).any():
        seen = f"The polarity is reversed on {_named(inverted, used)}."
        remedy = "Measurements correct this; to mend it, swap the two signal wires."
        findings.append(warning("channel_inverted", f"{seen} {remedy}"))
    findings = findings or [ok(f"All {len(channels)} microphones work.")]
    if np.ptp(alignment.lags):
        seen = listed_lags(alignment.lags, alignment.segment, used, "channel")
        remedy = "Measurements correct this; to mend it, start all the converters from one clock."
        findings.append(warning("channel_lag", f"{seen} {remedy}"))
    if is_filtered(alignment.direct, alignment.segment):
        findings.append(
            warning(
                "profile_mismatch",
                "The sound passes a filter that it did not at calibration, such as a tone control or a crossover. "
                "Measurements correct this; to mend it, undo the change, or calibrate again.",
            )
        )
    if edge_hz := alignment.segment.edge_hz:
        findings.append(
            warning(
                "narrow_band",
                f"The sound ends at about {edge_hz / 1000:.0f} kHz. If the stream is made from a lower sample rate, "
                "name the card itself in [audio], and put its own rate in the profile.",
            )
        )
    return findings


def dead_channels(chosen: Booleans, channels: list[int]) -> Finding:
    return fault("channel_dead", f"The sweep is all but missing on {_named(chosen, channels)}. {DEAD_REMEDY}")


def _left_out(alignment: Alignment, microphone: int, channel: int) -> Finding:
    """In the words of the measurement's own warning, which is the only place where it gives its reason."""
    subject = f"Microphone {microphone} is "
    said = next(text for text in alignment.warnings if text.startswith(subject))
    reason = said.removeprefix(subject).partition(",")[0]
    seen = f"Measurements leave out channel {channel}. Its microphone is {reason}."
    if "noisy" in reason:
        return fault("channel_noisy", f"{seen} Check its gain and its wiring, or replace it.")
    return fault("channel_dead", f"{seen} {DEAD_REMEDY}")


def _named(chosen: Booleans, channels: list[int]) -> str:
    numbers = [str(channels[index]) for index in np.flatnonzero(chosen)]
    return f"channel{'s' * (len(numbers) > 1)} {', '.join(numbers)}"


SILENCE_S = 0.4
SOFTER_DB = 12.0
AUDIBLE_DB = 20.0  # a response's peak over its noise: noise alone reaches about 14
CLEAR_DB = 40.0  # below this, the soft sweep is too noisy to compare
LOUD_NOISE_DBFS = -40.0  # a quiet room reads 20 to 40 dB less at any usable gain
UNHEARD = ("no_direct_sound", "too_few_microphones")  # how a measurement refuses an array that is mostly dead
NOISE_REMEDY = "Quieten the room, or raise the volume or sweep.level_dbfs."


@dataclass(frozen=True, slots=True)
class Probe:
    sample_rate: int
    duration_s: float
    level_dbfs: float
    range_hz: tuple[float, float] = FULL_RANGE_HZ  # of the loudspeaker that plays it

    def excitation(self) -> Floats:
        """To be recorded with no further tail."""
        sweeps = [np.pad(sweep, (0, round(TAIL_S * self.sample_rate))) for sweep in self._sweeps()]
        return np.concatenate([np.zeros(round(SILENCE_S * self.sample_rate), np.float32), *sweeps])

    def split(self, recording: Floats) -> tuple[Floats, list[Take]]:
        """The silence, and a take of each sweep."""
        start = round(SILENCE_S * self.sample_rate)
        parts = np.split(recording[:, start:], 3, axis=1)
        return recording[:, :start], [Take(*pair, self.sample_rate) for pair in zip(parts, self._sweeps(), strict=True)]

    def _sweeps(self) -> list[Floats]:
        levels_dbfs = (self.level_dbfs, self.level_dbfs - SOFTER_DB, self.level_dbfs)
        return [
            exponential_sweep(self.sample_rate, self.duration_s, level, *swept_band_hz(self.range_hz))
            for level in levels_dbfs
        ]


@dataclass(frozen=True, slots=True, eq=False)
class Sound:
    """What a measurement made of one loudspeaker's sweeps, to be compared with the profile."""

    device: DeviceModel  # with this loudspeaker alone, and all its microphones
    channels: list[int]  # the card's input for each microphone
    in_use: list[int]  # the microphones that the measurement kept
    alignment: Alignment  # of the first loud sweep
    soft: Alignment | None  # of the soft one, unless noise spoilt it
    report: Report
    distortion: Distortion


class Diagnosis(NamedTuple):
    findings: list[Finding]
    sound: Sound | None = None  # None if no measurement worked, or the sweeps were too noisy to compare


def diagnose(recording: Floats, probe: Probe, profile: Profile, settings: Settings) -> Diagnosis:
    """From every channel of the card. It stops at a fault that would make the later checks misleading."""
    try:
        channels = profile.channels.locate(recording)
        heard = recording[channels]
        if np.isfinite(heard).all():
            check_sign(heard)
            check_distinct(heard, channels)
    except WallsenseError as error:
        return Diagnosis([refusal(error)])
    silence, takes = probe.split(heard)
    if findings := check_muting(heard, channels) or _screened(takes, channels):
        return Diagnosis(findings)
    responses = [deconvolve(take) for take in takes]
    each_above_noise_db = _heard_above_noise_db(responses[0].samples)
    above_noise_db = float(np.percentile(each_above_noise_db, 75))  # most microphones may be dead
    noise_dbfs = 20 * float(np.log10(np.median(_settled(silence).std(1)) + 1e-10))
    findings += [*check_headroom(heard[:, silence.shape[1] :], channels), _noise(above_noise_db, noise_dbfs)]
    if above_noise_db < AUDIBLE_DB:
        return Diagnosis(findings)
    if clear := above_noise_db >= CLEAR_DB:
        findings += check_chain(takes, [one.samples for one in responses], SOFTER_DB)
        if any_fault(findings):
            return Diagnosis(findings)

    from wallsense.dsp.pipeline import locate_walls  # numba is loaded only if it comes to this

    device = levelled(profile.model)

    def aligned(take: Take) -> Alignment:
        """By the first steps of `locate_walls`."""
        return align_loudspeakers(separate(take, device), settings).alignments[0]

    try:
        alignment = aligned(takes[0])
        report = locate_walls(takes[0], profile.model, settings)
    except MeasurementError as error:
        if clear and error.code in UNHEARD and (deaf := each_above_noise_db < AUDIBLE_DB).any():
            return Diagnosis([*findings, dead_channels(deaf, channels)])
        return Diagnosis([*findings, _refused(error, device, steady=clear)])
    in_use = microphones_in_use(alignment, device)
    findings += check_corrections(alignment, in_use, channels)
    if not any_fault(findings):
        findings += _measured(report, device, settings)
    if not clear:
        return Diagnosis(findings)
    # A knock spoils one sweep, and distortion is in both.
    first, last = (measure_distortion(one, probe.duration_s, probe.range_hz) for one in responses[::2])
    distortion = Distortion(
        min(first.driver, last.driver), np.minimum(first.microphones, last.microphones), min(first.noise, last.noise)
    )
    soft = None
    with suppress(MeasurementError):
        soft = aligned(takes[1])
    return Diagnosis(findings, Sound(device, channels, in_use, alignment, soft, report, distortion))


def _screened(takes: list[Take], channels: list[int]) -> list[Finding]:
    """The measurement's refusal of any sweep, as for clipping. It counts microphones, which a mixer does not."""
    try:
        for take in takes:
            screen(take)
    except MeasurementError as error:
        if channels == list(range(len(channels))):
            return [refusal(error)]
        return [fault(error.code, f"{error.message} From 0 up, the microphones are the card's channels {channels}.")]
    return []


def _heard_above_noise_db(responses: Floats) -> Floats:
    """[microphones]: each one's peak over its noise. Differencing leaves out rumble, as the wall finder does."""
    sizes = np.abs(np.diff(responses))
    noise = np.median(sizes, 1) / 0.6745  # the rms, for Gaussian noise
    ratios_db: Floats = 20 * np.log10(sizes.max(1) / (noise + 1e-30) + 1e-30)
    return ratios_db


def _settled(silence: Floats) -> Floats:
    """Its second half, less any slope: converters may start from the rail."""
    late = silence[:, silence.shape[1] // 2 :]
    times = np.linspace(-1, 1, late.shape[1])
    settled: Floats = late - np.polynomial.polynomial.polyval(times, np.polynomial.polynomial.polyfit(times, late.T, 3))
    return settled


def _noise(above_noise_db: float, noise_dbfs: float) -> Finding:
    noise = f"the noise is at {noise_dbfs:.0f} dBFS"
    seen = f"The loudspeaker's response stands {above_noise_db:.0f} dB above the noise; {noise}."
    if above_noise_db >= CLEAR_DB:
        return ok(seen)
    if above_noise_db >= AUDIBLE_DB:
        return warning("too_noisy", f"{seen} Checking the channels and the gain needs {CLEAR_DB:g} dB. {NOISE_REMEDY}")
    if noise_dbfs > LOUD_NOISE_DBFS:
        return fault("too_noisy", f"The sweep is drowned; {noise}. {NOISE_REMEDY}")
    return fault(
        "no_direct_sound",
        f"The microphones do not hear the loudspeaker; {noise}. If you heard no sweep, check the output device, "
        "its volume and loudspeaker.channels. If you did, check any mute switch, and turn off echo cancelling.",
    )


def _refused(error: MeasurementError, device: DeviceModel, steady: bool) -> Finding:
    """Three sweeps that agree have lost no samples, whatever one of them alone suggests."""
    if not steady or error.code not in ("dropout", "profile_mismatch"):
        return refusal(error)
    if device.loudspeaker.calibration.direct_path is None:
        remedy = "Check the positions and the channel order."
    else:
        remedy = (
            "Check the channel order, that the profile is this device's, that echo cancelling is as it was, and "
            "that nothing covers the device. Else calibrate again."
        )
    return fault("profile_mismatch", f"The device is steady, but does not sound like its profile. {remedy}")


def _measured(report: Report, device: DeviceModel, settings: Settings) -> list[Finding]:
    findings = []
    reach_m = min((hearing.distance_m for hearing in report.hearing), default=settings.max_distance_m)
    if reach_m < settings.max_distance_m and device.loudspeaker.calibration.has_directivity:
        seen = f"In one direction, noise or clutter hides walls beyond {reach_m:.1f} m."
        findings.append(warning("too_noisy", f"{seen} {NOISE_REMEDY} Or clear what stands near the device."))
    walls = ", ".join(f"{wall.distance_m:.2f} m at {wall.azimuth_deg:.0f}°" for wall in report.walls)
    return [*findings, ok(f"A measurement works. Walls: {walls or 'none nearby'}.")]
