"""The doctor's checks of the whole chain: whether a loud, a soft and a loud sweep give one response.

The harmonic distortion of a sweep, and whether the driver or a microphone made it.

Deconvolution gathers each harmonic into a pulse of its own, ahead of the direct sound. Each is compared with the
direct sound at the frequency at which it is heard, so that the room and the responses of driver and capsules cancel.
A driver's harmonics reach all microphones as its sound does. What one microphone has beyond that is its own.
"""

from typing import NamedTuple

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.calibration.doctor.findings import Finding, fault, ok, warning
from wallsense.dsp import fft
from wallsense.dsp.deconvolution import Responses
from wallsense.dsp.preprocessing.segment import cut_segment
from wallsense.dsp.spectra import taper
from wallsense.dsp.sweep import NYQUIST_SHARE, harmonic_lead_s, swept_band_hz
from wallsense.dsp.take import Take

BAND_HZ = (300.0, 7500.0)  # what every board passes
WINDOW_S = (-0.005, 0.015)  # round the strongest arrival
STEADY_DB = 1.0  # a voice coil would have to warm by 30 °C to lose this much
MIN_LIKENESS = 0.9  # between two takes of a steady device it is over 0.99
SAME_CLOCK_PPM = 5.0  # one clock reads under 1; two crystals differ by 10 to 100
MAX_DRIFT_PPM = 500.0  # the wall finder fits drift up to about here
MID_SWEEP = (0.5, 0.85)  # shares of its length, in which it passes BAND_HZ and leaves most frequencies to the noise
SLIP_SAMPLES = 0.3  # off a straight line: one lost sample gives 0.5


class Match(NamedTuple):
    """Of a later response with the first."""

    lag_samples: float
    gain_db: float
    likeness: float  # their correlation, 0 to 1


def check_chain(takes: list[Take], responses: list[Floats], softer_db: float) -> list[Finding]:
    """From the three takes, and the impulse responses [microphones, samples] of each."""
    sample_rate, spacing_samples = takes[0].sample_rate, takes[0].recording.shape[1]
    soft, last = (_match(responses[0], later, sample_rate) for later in responses[1:])
    moved = max(abs(soft.gain_db), abs(last.gain_db)) > STEADY_DB
    # A gain control lifts the soft sweep, and a gate spares the last. Only a canceller lowers both.
    if moved and max(soft.gain_db, last.gain_db) < -STEADY_DB / 2:
        return [
            fault(
                "echo_cancelling",
                f"The later sweeps came back {-soft.gain_db:.1f} and {-last.gain_db:.1f} dB weaker: something is "
                "learning to remove them. Turn off echo cancelling and noise suppression, or use the board's raw "
                "firmware or channels.",
            )
        ]
    # A gain control lifts the noise along with the soft sweep. A limiter acts before the loudspeaker, so it cannot.
    limited = soft.gain_db > STEADY_DB >= abs(last.gain_db) and _noise_rise_db(takes, responses[0]) < soft.gain_db / 2
    if moved and not limited:
        return [
            fault(
                "gain_control",
                f"The gain moved by {soft.gain_db:+.1f} dB for a sweep {softer_db:g} dB softer, and by "
                f"{last.gain_db:+.1f} dB for a repeat. Turn off automatic gain control and noise gates, or lower "
                "sweep.max_level_dbfs. Never bypass a limiter that protects a driver.",
            )
        ]
    if abs(soft.lag_samples - last.lag_samples / 2) > SLIP_SAMPLES or last.likeness < MIN_LIKENESS:
        return [
            fault(
                "dropout",
                "The three sweeps came back out of step: samples were lost with no flag, or something moved. Keep "
                "still, and name the card itself in [audio], not a sound server such as PulseAudio.",
            )
        ]
    gain = ok("No gain control or echo cancelling is at work.")
    if limited:
        gain = warning(
            "limiter",
            f"A limiter or compressor takes {soft.gain_db:.1f} dB off the loud sweep. Leave it in if it protects a "
            "driver. To stay under its threshold, lower sweep.max_level_dbfs.",
        )
    return [gain, _clocks(last.lag_samples / 2 / spacing_samples * 1e6)]


def _noise_rise_db(takes: list[Take], responses: Floats) -> float:
    """How much more noise the microphones deliver during the soft sweep than during the first loud one."""
    latency = int(np.argmax(np.sum(np.diff(responses) ** 2, 0))) % takes[0].recording.shape[1]
    start, stop = (latency + round(share * len(takes[0].excitation)) for share in MID_SWEEP)
    middles = np.stack([take.recording.take(np.arange(start, stop), 1, mode="wrap") for take in takes[:2]])
    loud, soft = np.percentile(np.abs(np.fft.rfft(middles * np.hanning(stop - start))), 25, -1) + 1e-30
    return 20 * float(np.log10(np.median(soft / loud)))


def _clocks(drift_ppm: float) -> Finding:
    if abs(drift_ppm) < SAME_CLOCK_PPM:
        return ok("The loudspeaker and the microphones keep one clock.")
    seen = f"The loudspeaker's clock runs {abs(drift_ppm):.0f} ppm {'slower' if drift_ppm > 0 else 'faster'} than the"
    if abs(drift_ppm) > MAX_DRIFT_PPM:
        return fault("clock_drift", f"{seen} microphones', too much to correct. Play and record on one card.")
    return warning("clock_drift", f"{seen} microphones'. Measurements correct this; one card for both avoids it.")


def _match(first: Floats, later: Floats, rate: int) -> Match:
    size = first.shape[1]
    frequencies_hz = np.fft.rfftfreq(size, 1 / rate)
    band = np.sin(np.pi * np.interp(frequencies_hz, (BAND_HZ[0], min(BAND_HZ[1], 0.45 * rate)), (0, 1)))
    noise = np.median(np.abs(first), 1, keepdims=True).astype(np.float64) + 1e-15
    weights = band / np.maximum(noise, np.median(noise))  # a noisy capsule gets a smaller vote
    spectra = [fft.rfft(responses, size) * weights for responses in (first, later)]
    cross = np.sum(spectra[1] * spectra[0].conj(), 0)
    lag = float((np.argmax(fft.irfft(cross, size)) + size // 2) % size - size // 2)
    radians = 2 * np.pi * frequencies_hz / rate
    for _ in range(3):  # Newton's steps, to a fraction of a sample
        lag -= float(radians @ (cross * np.exp(1j * radians * lag)).imag / (radians**2 @ np.abs(cross) + 1e-30))
    before, after = fft.irfft(spectra[0], size), fft.irfft(spectra[1] * np.exp(1j * radians * lag), size)
    window = int(np.argmax(np.sum(before**2, 0))) + np.arange(round(WINDOW_S[0] * rate), round(WINDOW_S[1] * rate))
    before, after = (samples.take(window, axis=1, mode="wrap").ravel() for samples in (before, after))
    shared, first_power, later_power = float(before @ after), float(before @ before), float(after @ after)
    gain_db = 20 * float(np.log10(max(shared / first_power, 1e-5)))
    return Match(lag, gain_db, shared / (first_power * later_power + 1e-30) ** 0.5)


ORDERS = (2, 3, 4, 5)
LOWEST_HZ = 250.0  # of the fundamental. Lower, a healthy small driver distorts, and so does a bass compressor
HIGHEST_HZ = 7500.0  # of a harmonic: what every board passes
MAX_PULSE_S = 0.02
AHEAD_SHARE = 0.25  # of a pulse's window lies before its peak
NOISE_SHARE = 0.45  # of the responses' length after the direct sound, where there is neither room nor harmonic
NOISE_MARGIN = 2.0  # times the noise's power is taken off, so that noise alone seldom leaves any distortion
CLEAR_OF_NOISE = 8.0  # in power, for a single microphone: a dead one's noise would pass for any amount of distortion


class Distortion(NamedTuple):
    """As shares of the fundamental, in the octave that has most."""

    driver: float  # what all microphones share. It includes the amplifier, and capsules that all saturate alike
    microphones: Floats  # [microphones]: what each adds to that
    noise: float  # the share that noise alone would give at the typical microphone


def measure_distortion(responses: Responses, duration_s: float, range_hz: tuple[float, float]) -> Distortion:
    """From the responses to a `exponential_sweep` of this length and range."""
    rate, strongest = responses.sample_rate, cut_segment(responses).strongest_sample
    leads = [harmonic_lead_s(order, rate, duration_s, range_hz) * rate for order in (*ORDERS, ORDERS[-1] + 1)]
    size = round(min(MAX_PULSE_S * rate, leads[-1] - leads[-2]))
    frequencies_hz, ahead = np.fft.rfftfreq(size, 1 / rate), round(AHEAD_SHARE * size)

    def spectra_at(sample: float) -> Complexes:
        pulses = responses.samples.take(round(sample) - ahead + np.arange(size), 1, mode="wrap")
        return np.fft.rfft(pulses * taper(size, ahead, 2 * ahead))

    direct, noise = spectra_at(strongest), spectra_at(strongest + NOISE_SHARE * responses.samples.shape[1])
    harmonics = np.stack([spectra_at(strongest - lead) for lead in leads[:-1]])  # [orders, microphones, bins]
    ratios = harmonics / (direct + 1e-30)
    shared = (np.median(ratios.real, 1) + 1j * np.median(ratios.imag, 1))[:, None] * direct

    highest_hz = min(HIGHEST_HZ, NYQUIST_SHARE * rate / 2)
    lowest_hz = max(LOWEST_HZ, swept_band_hz(range_hz)[0])
    octaves_hz = lowest_hz * 2.0 ** np.arange(max(int(np.log2(highest_hz / lowest_hz / ORDERS[0])), 1))
    fundamentals_hz = frequencies_hz / np.array(ORDERS)[:, None]
    bands = (fundamentals_hz >= octaves_hz[:, None, None]) & (fundamentals_hz < 2 * octaves_hz[:, None, None])
    bands &= frequencies_hz < highest_hz  # [octaves, orders, bins]

    def powers(spectra: Complexes) -> Floats:
        """[octaves, microphones]: of all harmonics together, over the direct sound's."""
        own, whole = (
            np.einsum("okb,kmb->okm", bands, np.abs(np.broadcast_to(each, harmonics.shape)) ** 2)
            for each in (spectra, direct)
        )
        shares: Floats = np.sum(own / (whole + 1e-30), 1)
        return shares

    floor = powers(noise)
    driver = np.median(powers(harmonics) - NOISE_MARGIN * floor, 1).max()
    own = powers(harmonics - shared)
    microphones = np.where(own > CLEAR_OF_NOISE * floor, own - floor, 0).max(0)
    typical_floor = np.median(floor, 1).max()
    return Distortion(float(np.sqrt(max(driver, 0))), np.sqrt(microphones), float(np.sqrt(typical_floor)))
