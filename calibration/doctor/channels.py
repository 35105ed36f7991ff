"""The doctor's checks of single channels. Each is named by its number on the card, as a mixer shows it."""

import numpy as np

from wallsense.calibration.doctor.findings import Finding, fault, ok, warning
from wallsense.dsp import fft
from wallsense.dsp.arrays import Booleans, Floats
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.geometry import speed_of_sound
from wallsense.dsp.preprocessing.faults.screening import CLIPPED_SAMPLES, FULL_SCALE, SILENT_PEAK

FLAT_TOP_PEAK = 0.1  # below it, many samples at one value are the converter's steps, not a ceiling
HEADROOM_DB = 3.0  # a nearer wall adds about this much
LOW_BAND_HZ = (200.0, 1200.0)  # neither the loudspeaker nor a housing favours any capsule here
EARLY_S = 0.004  # each side of the strongest arrival: about a period of the low band
DEAD_DB = 12.0  # under the others: capsules differ by 3 dB
NOISY_DB = 14.0  # over the others
HARMLESS_NOISE_DBFS = -80.0


def check_muting(heard: Floats, channels: list[int]) -> list[Finding]:
    """A microphone that works is never exactly still."""
    if not np.isfinite(heard).all():
        return [fault("dropout", "The card gives samples that are not numbers. Check its driver and its format.")]
    muted = np.ptp(heard, axis=1) < 2 * SILENT_PEAK
    if muted.all():
        return [fault("silent", "Every input is silent. Unmute the capture switch in alsamixer, and any mute button.")]
    if muted.any():
        remedy = "Unmute in alsamixer, or check array.channels."
        return [fault("channel_muted", f"Nothing at all comes from {_named(muted, channels)}. {remedy}")]
    return []


def check_clipping(heard: Floats, channels: list[int]) -> list[Finding]:
    """A stage ahead of the converter can clip below full scale, so any flat top counts."""
    peaks = np.abs(heard).max(1)
    at_ceiling = np.abs(heard) >= np.minimum(peaks, FULL_SCALE)[:, None]
    clipped = (at_ceiling.sum(1) >= CLIPPED_SAMPLES) & (peaks > FLAT_TOP_PEAK)
    remedy = "Lower the capture gain, the volume or sweep.level_dbfs."
    if clipped.any():
        return [fault("clipped", f"The sweep clips on {_named(clipped, channels)}. {remedy}")]
    if (close := peaks > 10 ** (-HEADROOM_DB / 20)).any():
        return [warning("clipped", f"The sweep nearly clips on {_named(close, channels)}. {remedy}")]
    return []


def heard_above_noise_db(responses: Floats) -> float:
    """The typical microphone's peak over its noise. Differencing leaves out rumble, as the wall finder does."""
    sizes = np.abs(np.diff(responses))
    noise = np.median(sizes, 1) / 0.6745  # the rms, for Gaussian noise
    return float(20 * np.log10(np.percentile(sizes.max(1) / (noise + 1e-30), 75) + 1e-30))


def check_capsules(responses: Floats, silence: Floats, model: DeviceModel, channels: list[int]) -> list[Finding]:
    pulses = _low_pulses(responses, model)
    levels_db = 20 * np.log10(np.linalg.norm(pulses, axis=1) + 1e-30)
    noise_db = 20 * np.log10(silence.std(1) + 1e-30)
    noisy = noise_db > max(np.median(noise_db) + NOISY_DB, HARMLESS_NOISE_DBFS)
    dead = (levels_db < np.sort(levels_db[~noisy])[-2] - DEAD_DB) & ~noisy  # the second loudest: most may be dead
    good = ~dead & ~noisy
    inverted = np.zeros_like(good)
    signs = np.linalg.svd(pulses[good], full_matrices=False)[0][:, 0] < 0
    inverted[good] = signs ^ (signs[0] if 2 * signs.sum() == len(signs) else signs.mean() > 0.5)

    findings = []
    if dead.any():
        remedy = "Clear the sound hole, and check the capture gain, the wiring and array.channels."
        findings.append(fault("channel_dead", f"The sweep is all but missing on {_named(dead, channels)}. {remedy}"))
    if noisy.any():
        excess = (
            f"The noise is {noise_db[noisy].min() - np.median(noise_db):.0f} dB higher on {_named(noisy, channels)}"
        )
        findings.append(fault("channel_noisy", f"{excess}. Check the wiring, or replace the microphone."))
    if inverted.any():
        remedy = "Measurements correct this; to mend it, swap the two signal wires."
        findings.append(
            warning("channel_inverted", f"The polarity is reversed on {_named(inverted, channels)}. {remedy}")
        )
    return findings or [ok(f"All {len(channels)} microphones work, within {np.ptp(levels_db):.1f} dB of each other.")]


def _low_pulses(responses: Floats, model: DeviceModel) -> Floats:
    """The first sound in the low band, with the way from the loudspeaker to each microphone taken out."""
    rate, size = model.sample_rate, responses.shape[1]
    lengths_m = np.linalg.norm(model.microphones_m - model.loudspeaker_m, axis=1, keepdims=True)
    flights_s = lengths_m / speed_of_sound(model.calibration.temperature_c)
    frequencies_hz = np.fft.rfftfreq(size, 1 / rate)
    band = np.sin(np.pi * np.interp(frequencies_hz, LOW_BAND_HZ, (0, 1))) ** 2
    undone = band * np.exp(2j * np.pi * frequencies_hz * flights_s) * np.maximum(lengths_m, np.median(lengths_m) / 3)
    pulses = fft.irfft(fft.rfft(responses, size) * undone, size)
    strongest = int(np.argmax(np.percentile(pulses**2, 75, axis=0)))
    return pulses.take(strongest + np.arange(-round(EARLY_S * rate), round(EARLY_S * rate)), axis=1, mode="wrap")


def _named(chosen: Booleans, channels: list[int]) -> str:
    numbers = [str(channels[index]) for index in np.flatnonzero(chosen)]
    return f"channel{'s' * (len(numbers) > 1)} {', '.join(numbers)}"
