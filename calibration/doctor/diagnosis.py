"""Tell what is wrong with a device from one recording: silence, then a loud, a soft and a loud sweep.

A sound chain is linear and steady, so all three must give one response, after one delay. How they differ names
the fault: by level (gain control), by fading (echo cancelling) or by delay (clock drift, lost samples).
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wallsense.calibration.doctor.chain import check_chain
from wallsense.calibration.doctor.channels import (
    check_corrections,
    check_headroom,
    check_muting,
    dead_channels,
    microphones_in_use,
)
from wallsense.calibration.doctor.distortion import Distortion, measure_distortion
from wallsense.calibration.doctor.findings import Finding, any_fault, fault, ok, refusal, warning
from wallsense.calibration.profile import Profile
from wallsense.dsp.arrays import Floats
from wallsense.dsp.deconvolution import deconvolve
from wallsense.dsp.device import FULL_RANGE_HZ, DeviceModel
from wallsense.dsp.errors import MeasurementError, WallsenseError
from wallsense.dsp.loudspeakers import align_loudspeakers
from wallsense.dsp.preprocessing.alignment import Alignment
from wallsense.dsp.preprocessing.faults.sample_stream import check_distinct, check_sign
from wallsense.dsp.preprocessing.faults.screening import screen
from wallsense.dsp.report import Report
from wallsense.dsp.separation.parts import separate
from wallsense.dsp.settings import Settings
from wallsense.dsp.sweep import TAIL_S, device_sweep
from wallsense.dsp.take import Take
from wallsense.dsp.tilt import levelled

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
        return [device_sweep(self.sample_rate, self.duration_s, level, self.range_hz) for level in levels_dbfs]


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
    if device.calibration.direct_path is None:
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
    if reach_m < settings.max_distance_m and device.calibration.has_directivity:
        seen = f"In one direction, noise or clutter hides walls beyond {reach_m:.1f} m."
        findings.append(warning("too_noisy", f"{seen} {NOISE_REMEDY} Or clear what stands near the device."))
    walls = ", ".join(f"{wall.distance_m:.2f} m at {wall.azimuth_deg:.0f}°" for wall in report.walls)
    return [*findings, ok(f"A measurement works. Walls: {walls or 'none nearby'}.")]
