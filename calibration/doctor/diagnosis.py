"""Tell what is wrong with a device, from one recording of each loudspeaker.

Each loudspeaker plays a `Probe`: silence, then a loud, a soft and a loud sweep. `diagnose` goes from the plainest
faults to the subtlest: muted and clipping channels, noise, the signal chain (`chain.py`), and then a real measurement.
It stops at any fault that would make the later checks misleading. `diagnose_each` does that for every loudspeaker, and
then compares the unit with its profile (`comparison.py`).

Whether a microphone is dead, noisy, inverted or late is decided by the measurement, in dsp/preprocessing. The doctor
only reads that from the `Alignment` and adds a remedy, so the two cannot disagree. It names a microphone by its
channel on the card, as a mixer shows it.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from wallsense.base.arrays import Booleans, Floats
from wallsense.calibration.doctor.chain import Distortion, check_chain, measure_distortion
from wallsense.calibration.doctor.comparison import ProbedLoudspeaker, common_polarity, compare
from wallsense.calibration.doctor.findings import (
    AT_HOME,
    Finding,
    Line,
    UnitCheck,
    any_fault,
    fault,
    fault_from,
    findings_from_checks,
    ok,
    warning,
)
from wallsense.calibration.procedure.steps import check_wiring
from wallsense.calibration.profile import Profile
from wallsense.dsp.correction.equaliser import FLAT, Correction
from wallsense.dsp.deconvolution import deconvolve
from wallsense.dsp.device import FULL_RANGE_HZ, DeviceModel
from wallsense.dsp.errors import MeasurementError, WallsenseError
from wallsense.dsp.loudspeakers import align_loudspeakers
from wallsense.dsp.preparation import prepare
from wallsense.dsp.preprocessing.alignment import Alignment
from wallsense.dsp.preprocessing.channel_checks import is_filtered, listed_lags
from wallsense.dsp.preprocessing.screening import SILENT_PEAK, check_distinct, check_sign, screen
from wallsense.dsp.preprocessing.segment import cut_segment
from wallsense.dsp.report import Report
from wallsense.dsp.separation.feeds import recognise
from wallsense.dsp.separation.parts import separate
from wallsense.dsp.settings import Settings
from wallsense.dsp.sweep import TAIL_S, exponential_sweep, swept_band_hz
from wallsense.dsp.take import Take

SILENCE_S = 0.4  # Before the first sweep. The noise is read there.
SOFTER_DB = 12.0  # How much softer the second sweep is than the other two.
MIN_HEADROOM_DB = 3.0  # Between the recording's peak and full scale. A nearer wall adds about this much.
# Two thresholds for the peak of an impulse response over its noise.
MIN_AUDIBLE_DB = 20.0  # Below this the sweep was not heard: noise alone reaches about 14 dB.
MIN_CLEAR_DB = 40.0  # Below this the soft sweep is too noisy to be compared with the loud ones.
LOUD_NOISE_DBFS = -40.0  # Noise above this can drown a sweep. A quiet room reads 20 to 40 dB less at any usable gain.
DEAD_ARRAY_CODES = ("no_direct_sound", "too_few_microphones")  # How a measurement refuses a mostly dead array.

DEAD_REMEDY = "Clear the sound hole, and check the capture gain, the wiring and array.channels."
NOISE_REMEDY = "Quieten the room, or raise the volume or sweep.level_dbfs."


@dataclass(frozen=True, slots=True)
class Probe:
    """What the doctor plays on one loudspeaker: silence, then a loud, a soft and a loud sweep."""

    sample_rate: int
    duration_s: float  # of each sweep
    level_dbfs: float  # of the loud sweeps
    range_hz: tuple[float, float] = FULL_RANGE_HZ  # of the loudspeaker that plays it

    def excitation(self) -> Floats:
        """The whole signal [samples]. Each sweep is followed by its tail, so the recording needs no further one."""
        sweeps = [np.pad(sweep, (0, round(TAIL_S * self.sample_rate))) for sweep in self._sweeps()]
        return np.concatenate([np.zeros(round(SILENCE_S * self.sample_rate), np.float32), *sweeps])

    def split(self, recording: Floats) -> tuple[Floats, list[Take]]:
        """Cut a recording [microphones, samples] into its silence and a take of each sweep."""
        start = round(SILENCE_S * self.sample_rate)
        parts = np.split(recording[:, start:], 3, axis=1)
        takes = [Take(part, sweep, self.sample_rate) for part, sweep in zip(parts, self._sweeps(), strict=True)]
        return recording[:, :start], takes

    def _sweeps(self) -> list[Floats]:
        start_hz, stop_hz = swept_band_hz(self.range_hz)
        levels_dbfs = (self.level_dbfs, self.level_dbfs - SOFTER_DB, self.level_dbfs)
        return [exponential_sweep(self.sample_rate, self.duration_s, level, start_hz, stop_hz) for level in levels_dbfs]


class Diagnosis(NamedTuple):
    """What one loudspeaker's probe has shown."""

    findings: list[Finding]
    measured: ProbedLoudspeaker | None = None  # None if the measurement failed, or the sweeps were too noisy


def diagnose_each(
    recordings: Sequence[Floats],
    probe: Probe,
    profile: Profile,
    settings: Settings,
    line: Line = AT_HOME,
    published: Correction = FLAT,
) -> tuple[list[Finding], list[UnitCheck]]:
    """Diagnose every loudspeaker, and compare the unit with its profile.

    Args:
        recordings: For each loudspeaker, all of the card's channels [channels, samples] while it played the probe.
        published: The filter that the player has, which the sweeps may have passed through.
    """
    devices, diagnoses = profile.model.each(), []
    for index, (recording, device) in enumerate(zip(recordings, devices, strict=True)):
        played = replace(probe, range_hz=device.loudspeaker.range_hz)
        if wrong_output := _check_output(recording, played, profile, index):
            diagnoses.append(Diagnosis(wrong_output))
        else:
            diagnoses.append(diagnose(recording, played, replace(profile, model=device), settings))

    # A finding that holds for all loudspeakers is given once. Any other gets its loudspeaker's name.
    common = [finding for finding in diagnoses[0].findings if all(finding in other.findings for other in diagnoses)]
    findings = common + [
        finding.about_loudspeaker(device.loudspeaker.name)
        for device, diagnosis in zip(devices, diagnoses, strict=True)
        for finding in diagnosis.findings
        if finding not in common
    ]
    measured = [diagnosis.measured for diagnosis in diagnoses if diagnosis.measured]
    checks = compare(measured, line, published)
    all_compared = len(measured) == len(devices) and all(one.is_calibrated for one in measured)
    return findings + findings_from_checks(checks, findings, line, all_compared), checks


def diagnose(recording: Floats, probe: Probe, profile: Profile, settings: Settings) -> Diagnosis:
    """Diagnose a device with one loudspeaker, from all of the card's channels [channels, samples]."""
    try:
        channels = profile.channels.locate(recording)
        microphones = recording[channels]
        if np.isfinite(microphones).all():
            check_sign(microphones)
            check_distinct(microphones, channels)
    except WallsenseError as error:
        return Diagnosis([fault_from(error)])
    silence, takes = probe.split(microphones)
    if faults := check_muting(microphones, channels) or _screen_takes(takes, channels):
        return Diagnosis(faults)

    responses = [deconvolve(take) for take in takes]
    snrs_db = _snrs_db(responses[0].samples)
    snr_db = float(np.percentile(snrs_db, 75))  # not the median, since most microphones may be dead
    findings = _check_headroom(microphones[:, silence.shape[1] :], channels)
    findings.append(_noise_finding(snr_db, _noise_dbfs(silence)))
    if snr_db < MIN_AUDIBLE_DB:
        return Diagnosis(findings)
    is_clear = snr_db >= MIN_CLEAR_DB
    if is_clear:
        findings += check_chain(takes, [one.samples for one in responses], SOFTER_DB)
        if any_fault(findings):
            return Diagnosis(findings)

    from wallsense.dsp.pipeline import locate_walls  # numba is slow to load, and nothing above needs it

    prepared = prepare(profile.model, settings)
    device = prepared.levelled

    def aligned(take: Take) -> Alignment:
        """The first steps of `locate_walls`, whose results its report does not show."""
        return align_loudspeakers(separate(take, device), prepared).alignments[0]

    try:
        alignment = aligned(takes[0])
        report = locate_walls(takes[0], prepared)
    except MeasurementError as error:
        dead = snrs_db < MIN_AUDIBLE_DB
        if is_clear and error.code in DEAD_ARRAY_CODES and dead.any():
            seen = f"The sweep is all but missing on {_name_channels(dead, channels)}."
            findings.append(fault("channel_dead", f"{seen} {DEAD_REMEDY}"))
        else:
            findings.append(_explain_refusal(error, device, is_steady=is_clear))
        return Diagnosis(findings)
    in_use = _microphones_in_use(alignment, device)
    findings += _check_alignment(alignment, in_use, channels)
    if not any_fault(findings):
        findings += _report_findings(report, device, settings)
    if not is_clear:
        return Diagnosis(findings)

    # A knock spoils one loud sweep, whereas distortion is in both. So the lower reading counts.
    first, last = (measure_distortion(one, probe.duration_s, probe.range_hz) for one in responses[::2])
    distortion = Distortion(
        min(first.driver, last.driver), np.minimum(first.microphones, last.microphones), min(first.noise, last.noise)
    )
    soft = None
    with suppress(MeasurementError):
        soft = aligned(takes[1])
    return Diagnosis(findings, ProbedLoudspeaker(device, channels, in_use, alignment, soft, report, distortion))


def check_muting(microphones: Floats, channels: list[int]) -> list[Finding]:
    """A fault if any row of a recording [microphones, samples] is constant.

    A working microphone always delivers some noise, so this needs no sweep.
    """
    if not np.isfinite(microphones).all():
        return [fault("dropout", "The card gives samples that are not numbers. Check its driver and its format.")]
    muted = np.ptp(microphones, axis=1) < 2 * SILENT_PEAK
    if muted.all():
        return [fault("silent", "Every input is silent. Unmute the capture switch in alsamixer, and any mute button.")]
    if muted.any():
        remedy = "Unmute in alsamixer, or check array.channels."
        return [fault("channel_muted", f"Nothing at all comes from {_name_channels(muted, channels)}. {remedy}")]
    return []


def _check_output(recording: Floats, probe: Probe, profile: Profile, index: int) -> list[Finding]:
    """A fault if the outputs of loudspeaker `index` drive another one.

    Calibrated loudspeakers are recognised by their direct paths, and others by where the sound comes from.
    """
    loudspeakers = profile.model.loudspeakers
    if len(loudspeakers) == 1:
        return []
    try:
        _, takes = probe.split(profile.channels.microphones(recording))
        take = screen(takes[0])
    except WallsenseError:
        return []  # `diagnose` reports it, with the card's channel numbers
    if any(one.calibration.direct_path is None for one in loudspeakers):
        try:
            check_wiring(take, profile.model, loudspeakers[index].name)
        except MeasurementError as error:
            return [fault_from(error)]
        return []
    expected_gains = tuple(float(other == index) for other in range(len(loudspeakers)))
    heard_gains = recognise(cut_segment(deconvolve(take)), profile.model, expected_gains).mix
    return [
        fault(
            "wrong_output",
            f"Its channels, {list(loudspeakers[index].outputs)}, drive loudspeaker {one.name}. Change the wiring, or "
            "the profile's channels.",
        )
        for one, heard, expected in zip(loudspeakers, heard_gains, expected_gains, strict=True)
        if heard and not expected
    ]


def _screen_takes(takes: list[Take], channels: list[int]) -> list[Finding]:
    """A fault if a measurement would refuse any of the takes at once, as it does for clipping."""
    try:
        for take in takes:
            screen(take)
    except MeasurementError as error:
        if channels == list(range(len(channels))):
            return [fault_from(error)]
        # The refusal counts microphones, but a mixer shows the card's channels.
        key = f"Counted from 0, the microphones are on the card's channels {channels}."
        return [fault(error.code, f"{error.message} {key}")]
    return []


def _check_headroom(microphones: Floats, channels: list[int]) -> list[Finding]:
    nearly_clipping = np.abs(microphones).max(1) > 10 ** (-MIN_HEADROOM_DB / 20)
    if not nearly_clipping.any():
        return []
    remedy = "Lower the capture gain, the volume or sweep.level_dbfs."
    return [warning("clipped", f"The sweep nearly clips on {_name_channels(nearly_clipping, channels)}. {remedy}")]


def _snrs_db(responses: Floats) -> Floats:
    """The peak of each impulse response over its noise [microphones], in decibels."""
    magnitudes = np.abs(np.diff(responses))  # differencing removes rumble, which the wall finder ignores too
    noise = np.median(magnitudes, 1) / 0.6745  # the rms, if the noise is Gaussian
    snrs_db: Floats = 20 * np.log10(magnitudes.max(1) / (noise + 1e-30) + 1e-30)
    return snrs_db


def _noise_dbfs(silence: Floats) -> float:
    """The rms level of the median microphone's noise.

    A converter may start far from zero and settle slowly. So only the second half of the silence is used, less a cubic
    trend.
    """
    late = silence[:, silence.shape[1] // 2 :]
    times = np.linspace(-1, 1, late.shape[1])
    trend = np.polynomial.polynomial.polyval(times, np.polynomial.polynomial.polyfit(times, late.T, 3))
    return 20 * float(np.log10(np.median((late - trend).std(1)) + 1e-10))


def _noise_finding(snr_db: float, noise_dbfs: float) -> Finding:
    noise = f"the noise is at {noise_dbfs:.0f} dBFS"
    seen = f"The loudspeaker's response stands {snr_db:.0f} dB above the noise; {noise}."
    if snr_db >= MIN_CLEAR_DB:
        return ok(seen)
    if snr_db >= MIN_AUDIBLE_DB:
        needed = f"Checking the channels and the gain needs {MIN_CLEAR_DB:g} dB."
        return warning("too_noisy", f"{seen} {needed} {NOISE_REMEDY}")
    if noise_dbfs > LOUD_NOISE_DBFS:
        return fault("too_noisy", f"The sweep is drowned; {noise}. {NOISE_REMEDY}")
    return fault(
        "no_direct_sound",
        f"The microphones do not hear the loudspeaker; {noise}. If you heard no sweep, check the output device, "
        "its volume and loudspeaker.channels. If you did, check any mute switch, and turn off echo cancelling.",
    )


def _explain_refusal(error: MeasurementError, device: DeviceModel, is_steady: bool) -> Finding:
    """The fault for a measurement that was refused.

    From one sweep, a wrong profile can look like lost samples. If three sweeps have agreed (`is_steady`), none were
    lost, so it is the profile.
    """
    if not is_steady or error.code not in ("dropout", "profile_mismatch"):
        return fault_from(error)
    if device.loudspeaker.calibration.direct_path is None:
        remedy = "Check the positions and the channel order."
    else:
        remedy = (
            "Check the channel order, that the profile is this device's, that echo cancelling is as it was, and "
            "that nothing covers the device. Otherwise calibrate again."
        )
    return fault("profile_mismatch", f"The device is steady, but does not sound like its profile. {remedy}")


def _microphones_in_use(alignment: Alignment, device: DeviceModel) -> list[int]:
    return [index for index in range(len(device.microphones_m)) if index not in alignment.left_out]


def _check_alignment(alignment: Alignment, in_use: list[int], channels: list[int]) -> list[Finding]:
    """A finding for everything that the measurement had to leave out or correct."""
    findings = [_left_out(alignment, index, channel) for index, channel in enumerate(channels) if index not in in_use]
    used_channels = [channels[index] for index in in_use]
    inverted = alignment.direct.gains * common_polarity(alignment) < 0
    if inverted.any():
        seen = f"The polarity is reversed on {_name_channels(inverted, used_channels)}."
        remedy = "Measurements correct this. To mend it, swap the two signal wires."
        findings.append(warning("channel_inverted", f"{seen} {remedy}"))
    if not findings:
        findings.append(ok(f"All {len(channels)} microphones work."))
    if np.ptp(alignment.lags):
        seen = listed_lags(alignment.lags, alignment.segment, used_channels, "channel")
        remedy = "Measurements correct this. To mend it, start all the converters from one clock."
        findings.append(warning("channel_lag", f"{seen} {remedy}"))
    if is_filtered(alignment.direct, alignment.segment):
        findings.append(
            warning(
                "profile_mismatch",
                "The sound passes through a filter that was not there at calibration, such as a tone control or a "
                "crossover. Measurements correct this. To mend it, undo the change, or calibrate again.",
            )
        )
    if edge_hz := alignment.segment.edge_hz:
        findings.append(
            warning(
                "narrow_band",
                f"The sound ends at about {edge_hz / 1000:.0f} kHz. If the stream is resampled from a lower rate, "
                "name the card itself in [audio], and put the card's own rate in the profile.",
            )
        )
    return findings


def _left_out(alignment: Alignment, microphone: int, channel: int) -> Finding:
    """The fault for a microphone that the measurement left out, with the reason that the measurement gave."""
    reason = alignment.left_out[microphone]
    seen = f"Measurements leave out channel {channel}. Its microphone is {reason}."
    if "noisy" in reason:
        return fault("channel_noisy", f"{seen} Check its gain and its wiring, or replace it.")
    return fault("channel_dead", f"{seen} {DEAD_REMEDY}")


def _report_findings(report: Report, device: DeviceModel, settings: Settings) -> list[Finding]:
    """The walls that the measurement found, after a warning if it could not hear as far as it should."""
    findings = []
    reach_m = min((hearing.distance_m for hearing in report.hearing), default=settings.max_distance_m)
    if reach_m < settings.max_distance_m and device.loudspeaker.calibration.has_directivity:
        seen = f"In one direction, noise or clutter hides walls beyond {reach_m:.1f} m."
        findings.append(warning("too_noisy", f"{seen} {NOISE_REMEDY} Or clear what stands near the device."))
    walls = ", ".join(f"{wall.distance_m:.2f} m at {wall.azimuth_deg:.0f}°" for wall in report.walls)
    findings.append(ok(f"A measurement works. Walls: {walls or 'none nearby'}."))
    return findings


def _name_channels(chosen: Booleans, channels: list[int]) -> str:
    """Words such as "channels 1, 5", for the chosen microphones [microphones]."""
    numbers = [str(channels[index]) for index in np.flatnonzero(chosen)]
    noun = "channels" if len(numbers) > 1 else "channel"
    return f"{noun} {', '.join(numbers)}"
