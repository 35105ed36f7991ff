"""Whether the signal chain, from the card's output to its input, is linear and steady.

The doctor plays a loud, a soft and a loud sweep. A linear, steady chain gives the same impulse response to all three,
after the same delay. How the responses differ names the fault: in level for a gain control or a limiter, by fading for
an echo canceller, and in delay for clock drift or lost samples. That is `check_chain`.

A single sweep also shows harmonic distortion, and whether the driver or a microphone made it. That is
`measure_distortion`.
"""

from typing import NamedTuple

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.calibration.doctor.findings import Finding, fault, ok, warning
from wallsense.dsp import fft
from wallsense.dsp.deconvolution import Responses
from wallsense.dsp.preprocessing.segment import cut_segment
from wallsense.dsp.spectra import correlation_peak, taper
from wallsense.dsp.sweep import NYQUIST_SHARE, harmonic_lead_s, swept_band_hz
from wallsense.dsp.take import Take

BAND_HZ = (300.0, 7500.0)  # The responses are compared in this band, which every board passes.
WINDOW_S = (-0.005, 0.015)  # They are compared over this time around their strongest arrival.
MAX_GAIN_CHANGE_DB = 1.0  # Between two sweeps. A voice coil would have to warm by 30 °C to lose this much.
MIN_CORRELATION = 0.9  # Between the two loud sweeps' responses. A steady device gives over 0.99.
MAX_SLIP_SAMPLES = 0.3  # How far the soft sweep's delay may be from the loud ones' mean. One lost sample gives 0.5.
SAME_CLOCK_PPM = 5.0  # Less drift than this is one clock, which reads under 1. Two crystals differ by 10 to 100.
MAX_DRIFT_PPM = 500.0  # The wall finder corrects drift up to about this.
# The part of a sweep, as fractions of its length, in which the noise is read. The sweep is at few frequencies there,
# so most of the spectrum holds noise alone.
MID_SWEEP = (0.5, 0.85)

HARMONIC_ORDERS = (2, 3, 4, 5)
# Distortion is measured for fundamentals from here up. Lower down, a healthy small driver distorts, and so does a
# bass compressor.
MIN_FUNDAMENTAL_HZ = 250.0
MAX_HARMONIC_HZ = BAND_HZ[1]
MAX_PULSE_S = 0.02  # The longest window that is cut around a harmonic's pulse.
WINDOW_LEAD = 0.25  # This fraction of that window lies before the pulse's peak.
# The noise is read this fraction of the response's length after the direct sound. The room has died away by then,
# and the harmonics, which wrap round to the end, come later.
NOISE_POSITION = 0.45
NOISE_MARGIN = 2.0  # This multiple of the noise's power is subtracted, so that noise seldom passes for distortion.
# A single microphone's harmonics count only if they have this multiple of the noise's power. Otherwise a dead
# microphone's noise would pass for any amount of distortion.
MIN_HARMONIC_TO_NOISE = 8.0


class _Change(NamedTuple):
    """How a later sweep's impulse response differs from the first one's."""

    lag_samples: float
    gain_db: float
    correlation: float  # of the two, once the lag is removed: 1 if they have the same shape


class Distortion(NamedTuple):
    """Harmonic distortion as a ratio of amplitudes to the fundamental, in the worst octave."""

    driver: float  # what all microphones have in common. That includes the amplifier, and capsules that saturate alike
    microphones: Floats  # [microphones]: what each microphone adds to that
    noise: float  # what noise alone would read as, at the median microphone


def check_chain(takes: list[Take], responses: list[Floats], softer_db: float) -> list[Finding]:
    """Findings on the chain's gain and clocks.

    Args:
        takes: The loud, the soft and the loud sweep, which were played in one stream.
        responses: The impulse responses [microphones, samples] of each take.
        softer_db: How much softer the second sweep was.
    """
    sample_rate, samples_per_take = takes[0].sample_rate, takes[0].recording.shape[1]
    soft, last = (_change(responses[0], later, sample_rate) for later in responses[1:])
    gain_moved = max(abs(soft.gain_db), abs(last.gain_db)) > MAX_GAIN_CHANGE_DB
    # A gain control raises the soft sweep, and a noise gate spares the last one. Only an echo canceller lowers both.
    if gain_moved and max(soft.gain_db, last.gain_db) < -MAX_GAIN_CHANGE_DB / 2:
        return [
            fault(
                "echo_cancelling",
                f"The later sweeps came back {-soft.gain_db:.1f} and {-last.gain_db:.1f} dB weaker: something is "
                "learning to remove them. Turn off echo cancelling and noise suppression, or use the board's raw "
                "firmware or channels.",
            )
        ]
    # A gain control raises the noise along with the soft sweep. A limiter acts before the loudspeaker, so it cannot.
    only_soft_rose = soft.gain_db > MAX_GAIN_CHANGE_DB >= abs(last.gain_db)
    is_limited = only_soft_rose and _noise_rise_db(takes, responses[0]) < soft.gain_db / 2
    if gain_moved and not is_limited:
        return [
            fault(
                "gain_control",
                f"The gain moved by {soft.gain_db:+.1f} dB for a sweep {softer_db:g} dB softer, and by "
                f"{last.gain_db:+.1f} dB for a repeat. Turn off automatic gain control and noise gates, or lower "
                "sweep.max_level_dbfs. Never bypass a limiter that protects a driver.",
            )
        ]
    # Drift makes the lag grow steadily from sweep to sweep. Lost samples make it jump.
    if abs(soft.lag_samples - last.lag_samples / 2) > MAX_SLIP_SAMPLES or last.correlation < MIN_CORRELATION:
        return [
            fault(
                "dropout",
                "The three sweeps came back out of step: samples were lost without the card reporting it, or something "
                "moved. Keep still, and name the card itself in [audio], not a sound server such as PulseAudio.",
            )
        ]
    if is_limited:
        gain_finding = warning(
            "limiter",
            f"A limiter or compressor takes {soft.gain_db:.1f} dB off the loud sweep. Leave it in if it protects a "
            "driver. To stay under its threshold, lower sweep.max_level_dbfs.",
        )
    else:
        gain_finding = ok("No gain control or echo cancelling is at work.")
    drift_ppm = last.lag_samples / 2 / samples_per_take * 1e6
    return [gain_finding, _clock_finding(drift_ppm)]


def _change(first: Floats, later: Floats, rate: int) -> _Change:
    """Compare two sets of impulse responses [microphones, samples]."""
    size = first.shape[1]
    frequencies_hz = np.fft.rfftfreq(size, 1 / rate)
    band = np.sin(np.pi * np.interp(frequencies_hz, (BAND_HZ[0], min(BAND_HZ[1], 0.45 * rate)), (0, 1)))
    noise = np.median(np.abs(first), 1, keepdims=True).astype(np.float64) + 1e-15
    weights = band / np.maximum(noise, np.median(noise))  # a noisy microphone counts for less
    first_spectra, later_spectra = (fft.rfft(responses, size) * weights for responses in (first, later))

    cross = np.sum(later_spectra * first_spectra.conj(), 0)
    lag = float(correlation_peak(cross).lag)
    radians = 2 * np.pi * frequencies_hz / rate
    for _ in range(3):  # Newton's method finds the peak of the cross-correlation between the samples
        lag -= float(radians @ (cross * np.exp(1j * radians * lag)).imag / (radians**2 @ np.abs(cross) + 1e-30))

    before, after = fft.irfft(first_spectra, size), fft.irfft(later_spectra * np.exp(1j * radians * lag), size)
    window = int(np.argmax(np.sum(before**2, 0))) + np.arange(round(WINDOW_S[0] * rate), round(WINDOW_S[1] * rate))
    before, after = (samples.take(window, axis=1, mode="wrap").ravel() for samples in (before, after))
    product, first_energy, later_energy = float(before @ after), float(before @ before), float(after @ after)
    gain_db = 20 * float(np.log10(max(product / first_energy, 1e-5)))
    return _Change(lag, gain_db, product / (first_energy * later_energy + 1e-30) ** 0.5)


def _noise_rise_db(takes: list[Take], first_responses: Floats) -> float:
    """How much more noise the microphones deliver during the soft sweep than during the first loud one."""
    latency = int(np.argmax(np.sum(np.diff(first_responses) ** 2, 0))) % takes[0].recording.shape[1]
    start, stop = (latency + round(fraction * len(takes[0].excitation)) for fraction in MID_SWEEP)
    middles = np.stack([take.recording.take(np.arange(start, stop), 1, mode="wrap") for take in takes[:2]])
    magnitudes = np.abs(np.fft.rfft(middles * np.hanning(stop - start)))
    loud_noise, soft_noise = np.percentile(magnitudes, 25, -1) + 1e-30  # the weakest bins hold no sweep
    return 20 * float(np.log10(np.median(soft_noise / loud_noise)))


def _clock_finding(drift_ppm: float) -> Finding:
    if abs(drift_ppm) < SAME_CLOCK_PPM:
        return ok("The loudspeaker and the microphones share one clock.")
    direction = "slower" if drift_ppm > 0 else "faster"
    seen = f"The loudspeaker's clock runs {abs(drift_ppm):.0f} ppm {direction} than the microphones'"
    if abs(drift_ppm) > MAX_DRIFT_PPM:
        return fault("clock_drift", f"{seen}, too much to correct. Play and record on one card.")
    return warning("clock_drift", f"{seen}. Measurements correct this. To avoid it, play and record on one card.")


def measure_distortion(responses: Responses, duration_s: float, range_hz: tuple[float, float]) -> Distortion:
    """The distortion in the responses to an exponential sweep of this length, for a loudspeaker of this range.

    Deconvolution gathers each harmonic into a pulse of its own, ahead of the direct sound. Each pulse is compared with
    the direct sound at the frequency at which it is heard, so that the room and the responses of the driver and the
    capsules cancel. A driver's harmonics reach all microphones just as its sound does. Whatever one microphone has
    beyond that, it has made itself.
    """
    rate, strongest = responses.sample_rate, cut_segment(responses).strongest_sample
    leads = [harmonic_lead_s(order, rate, duration_s, range_hz) * rate for order in HARMONIC_ORDERS]
    # The pulses lie ever closer together. The window must not reach from the last one to the next.
    next_lead = harmonic_lead_s(HARMONIC_ORDERS[-1] + 1, rate, duration_s, range_hz) * rate
    size = round(min(MAX_PULSE_S * rate, next_lead - leads[-1]))
    ahead = round(WINDOW_LEAD * size)

    def spectra_at(sample: float) -> Complexes:
        """The spectra [microphones, bins] of the pulse that peaks at this sample."""
        pulses = responses.samples.take(round(sample) - ahead + np.arange(size), 1, mode="wrap")
        return np.fft.rfft(pulses * taper(size, ahead, 2 * ahead))

    direct, noise = spectra_at(strongest), spectra_at(strongest + NOISE_POSITION * responses.samples.shape[1])
    harmonics = np.stack([spectra_at(strongest - lead) for lead in leads])  # [orders, microphones, bins]
    ratios = harmonics / (direct + 1e-30)
    from_driver = (np.median(ratios.real, 1) + 1j * np.median(ratios.imag, 1))[:, None] * direct

    # For each octave of fundamentals, the bins in which each of its harmonics is heard: [octaves, orders, bins].
    frequencies_hz = np.fft.rfftfreq(size, 1 / rate)
    highest_hz = min(MAX_HARMONIC_HZ, NYQUIST_SHARE * rate / 2)
    lowest_hz = max(MIN_FUNDAMENTAL_HZ, swept_band_hz(range_hz)[0])
    octave_count = max(int(np.log2(highest_hz / lowest_hz / HARMONIC_ORDERS[0])), 1)
    octaves_hz = lowest_hz * 2.0 ** np.arange(octave_count)[:, None, None]
    fundamentals_hz = frequencies_hz / np.array(HARMONIC_ORDERS)[:, None]
    bands = (fundamentals_hz >= octaves_hz) & (fundamentals_hz < 2 * octaves_hz) & (frequencies_hz < highest_hz)

    def band_powers(spectra: Complexes) -> Floats:
        """[octaves, orders, microphones]"""
        powers: Floats = np.einsum("okb,kmb->okm", bands, np.abs(np.broadcast_to(spectra, harmonics.shape)) ** 2)
        return powers

    def relative_powers(spectra: Complexes) -> Floats:
        """The power [octaves, microphones] over the direct sound's, summed over the orders."""
        summed: Floats = np.sum(band_powers(spectra) / (band_powers(direct) + 1e-30), 1)
        return summed

    noise_powers = relative_powers(noise)
    driver_power = np.median(relative_powers(harmonics) - NOISE_MARGIN * noise_powers, 1).max()
    added = relative_powers(harmonics - from_driver)
    microphone_powers = np.where(added > MIN_HARMONIC_TO_NOISE * noise_powers, added - noise_powers, 0).max(0)
    return Distortion(
        driver=float(np.sqrt(max(driver_power, 0))),
        microphones=np.sqrt(microphone_powers),
        noise=float(np.sqrt(np.median(noise_powers, 1).max())),
    )
