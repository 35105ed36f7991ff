"""The doctor's checks for each loudspeaker, and of whether it hangs on the output that the profile says."""

from collections.abc import Sequence
from dataclasses import replace

from wallsense.calibration.doctor.diagnosis import Probe, diagnose
from wallsense.calibration.doctor.findings import Finding
from wallsense.calibration.profile import Profile
from wallsense.dsp.arrays import Floats
from wallsense.dsp.settings import Settings


def diagnose_each(recordings: Sequence[Floats], probe: Probe, profile: Profile, settings: Settings) -> list[Finding]:
    """From a recording of each loudspeaker alone. What holds for all of them is said once."""
    devices = profile.model.each()
    each = [
        diagnose(recording, probe, replace(profile, model=device), settings)
        for recording, device in zip(recordings, devices, strict=True)
    ]
    findings = [finding for finding in each[0] if all(finding in others for others in each)]
    own = [
        finding._replace(message=f"Loudspeaker {device.name}: {finding.message}")
        for device, found in zip(devices, each, strict=True)
        for finding in found
        if finding not in findings
    ]
    return findings + own
