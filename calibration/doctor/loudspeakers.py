"""The doctor's checks for each loudspeaker, and of whether it hangs on the output that the profile says."""

from collections.abc import Sequence
from dataclasses import replace

from wallsense.base.arrays import Floats
from wallsense.calibration.doctor.comparison import compare
from wallsense.calibration.doctor.diagnosis import Diagnosis, Probe, diagnose
from wallsense.calibration.doctor.findings import AT_HOME, Check, Finding, Line, conclusions, fault, refusal
from wallsense.calibration.procedure.loudspeakers import check_wiring
from wallsense.calibration.profile import Profile
from wallsense.dsp.correction.design import FLAT, Correction
from wallsense.dsp.deconvolution import deconvolve
from wallsense.dsp.errors import MeasurementError, WallsenseError
from wallsense.dsp.preprocessing.screening import screen
from wallsense.dsp.preprocessing.segment import cut_segment
from wallsense.dsp.separation.feeds import recognise
from wallsense.dsp.settings import Settings


def diagnose_each(
    recordings: Sequence[Floats],
    probe: Probe,
    profile: Profile,
    settings: Settings,
    line: Line = AT_HOME,
    published: Correction = FLAT,
) -> tuple[list[Finding], list[Check]]:
    """From a recording of each loudspeaker alone. What holds for all of them is said once.

    `published` is the player's filter, which the sweeps may have passed.
    """
    devices = profile.model.each()
    each, sounds = [], []
    for index, (recording, device) in enumerate(zip(recordings, devices, strict=True)):
        played = replace(probe, range_hz=device.loudspeaker.range_hz)
        if wrong_output := _check_output(recording, played, profile, index):
            diagnosis = Diagnosis(wrong_output)
        else:
            diagnosis = diagnose(recording, played, replace(profile, model=device), settings)
        each.append(diagnosis.findings)
        sounds.append(diagnosis.sound)
    findings = [finding for finding in each[0] if all(finding in others for others in each)]
    findings += [
        finding._replace(message=f"Loudspeaker {device.loudspeaker.name}: {finding.message}")
        for device, found in zip(devices, each, strict=True)
        for finding in found
        if finding not in findings
    ]
    checks = compare([sound for sound in sounds if sound], line, published)
    complete = all(sound and sound.device.loudspeaker.calibration.direct_path is not None for sound in sounds)
    return findings + conclusions(checks, findings, line, complete), checks


def _check_output(recording: Floats, probe: Probe, profile: Profile, index: int) -> list[Finding]:
    """A fault if another loudspeaker answers. Calibrated ones are known by their sound, others by their place."""
    loudspeakers = profile.model.loudspeakers
    if len(loudspeakers) == 1:
        return []
    try:
        take = screen(probe.split(profile.channels.microphones(recording))[1][0])
    except WallsenseError:
        return []  # the diagnosis says it better
    if any(one.calibration.direct_path is None for one in loudspeakers):
        try:
            check_wiring(take, profile.model, loudspeakers[index].name)
        except MeasurementError as error:
            return [refusal(error)]
        return []
    expected = tuple(float(other == index) for other in range(len(loudspeakers)))
    heard = recognise(cut_segment(deconvolve(take)), profile.model, expected).mix
    return [
        fault(
            "wrong_output",
            f"Its channels, {list(loudspeakers[index].outputs)}, drive loudspeaker {one.name}. Change the wiring, or "
            "the profile's channels.",
        )
        for one, gain, wanted in zip(loudspeakers, heard, expected, strict=True)
        if gain and not wanted
    ]
