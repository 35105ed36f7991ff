"""The doctor's findings about single channels. Each is named by its number on the card, as a mixer shows it.

Whether a microphone is dead, noisy, inverted or late is decided by the measurement, in dsp/preprocessing. This file
only reads that from the `Alignment` and adds a remedy, so the doctor and a measurement cannot disagree.
"""

import numpy as np

from wallsense.calibration.doctor.findings import Finding, fault, ok, warning
from wallsense.dsp.arrays import Booleans, Floats
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.preprocessing.alignment import Alignment
from wallsense.dsp.preprocessing.faults.screening import SILENT_PEAK
from wallsense.dsp.preprocessing.faults.signal_chain import is_filtered, listed_lags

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
