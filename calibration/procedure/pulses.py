"""Finding, gating and storing pulses. They are held as spectra at the wall finder's working rate, about 32 kHz."""

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.dsp import fft
from wallsense.dsp.spectra import NOMINAL_RATE, delay, gate, ramp, to_device_rate

MILLISECOND = NOMINAL_RATE // 1000  # in samples
LEAD = 3 * MILLISECOND  # stored ahead of the emission: a driver may sit well in front of `position_m`
FADE = MILLISECOND // 2
BAND_HZ = (700.0, 10_000.0)  # lower, pulses are too long to tell apart; higher, capsules differ
TOP_SHARE = 0.92  # of the working band: what lies above is faded out, so that a stored pulse does not ring
KNOTS_HZ = (0, 700, 1500, 3000, 6000, 10_000, 16_000)  # of a smooth filter: an octave apart
SMOOTHING = 9  # samples of an envelope: a quarter of a millisecond
OWN_SPAN = 3 * MILLISECOND // 2  # a cabinet's edges still sound this long after its driver
ECHO_RISE = 6.0  # in power, over the millisecond before: ringing wavers by half of that
ECHO_MARGIN = 12  # samples: an echo has begun this long before it stands out
OVERSAMPLING = 32  # of a correlation, for the time of its peak
WHITENING_FLOOR = 0.03  # of the strongest band's power: a weaker band is not raised to the level of the others
POLARITY_HZ = 1200.0  # below it, capsules of one polarity agree whatever the housing
FAINTEST_ECHO = 1e-5  # in power, beside the pulse: less does no harm inside a gate


def period(spectra: Complexes) -> int:
    return 2 * (int(spectra.shape[-1]) - 1)


def frequencies_hz(size: int) -> Floats:
    return np.linspace(0, NOMINAL_RATE / 2, size // 2 + 1)


def times(size: int) -> Floats:
    """The time of each sample of a period, in samples: its second half comes before time zero."""
    return np.fft.fftfreq(size, 1 / size)


def in_band(spectra: Complexes) -> Complexes:
    """Through a band-pass filter that is causal, so that a loud echo cannot leak into what precedes it."""
    low, high = (1j * frequencies_hz(period(spectra)) / corner for corner in BAND_HZ)
    filtered: Complexes = spectra * (low / (1 + low)) ** 2 / (1 + np.sqrt(2) * high + high**2)
    return without_top(filtered)


def without_top(spectra: Complexes) -> Complexes:
    faded: Complexes = spectra * ramp(np.linspace(1, 0, spectra.shape[-1]) / (1 - TOP_SHARE))
    return faded


def smooth_bands(size: int) -> Floats:
    """Overlapping triangles [bands, bins] that sum to one."""
    return np.stack([np.interp(frequencies_hz(size), KNOTS_HZ, row) for row in np.eye(len(KNOTS_HZ))])


def envelope(spectra: Complexes) -> Floats:
    """The smoothed power [samples] within the band, averaged over channels [channels, bins]."""
    size, filtered = period(spectra), in_band(spectra)
    power = np.mean(fft.irfft(filtered, size) ** 2 + fft.irfft(1j * filtered, size) ** 2, 0) / 2
    window = np.hanning(SMOOTHING + 2)[1:-1]
    return np.convolve(np.pad(power, SMOOTHING // 2, "wrap"), window / window.sum(), "valid")


def first_peak(power: Floats, threshold: float) -> int:
    """The top of the first arrival in an envelope that reaches `threshold`."""
    onset = int(np.argmax(power >= threshold))
    return onset + int(np.argmax(power[onset : onset + FADE]))


def first_echo(power: Floats, arrival: int, latest: int) -> int:
    """Where the decay of the pulse at `arrival` is first broken by an echo, or else `latest`."""
    moments = np.arange(arrival + OWN_SPAN, latest + ECHO_MARGIN)
    before = power[moments[:, None] - np.arange(SMOOTHING, SMOOTHING + MILLISECOND)].mean(1)
    risen = moments[power[moments] > np.maximum(ECHO_RISE * before, FAINTEST_ECHO * power[arrival])]
    return int(risen[0]) - ECHO_MARGIN if len(risen) else latest


def correlation(cross_spectra: Complexes) -> tuple[Floats, Floats]:
    """The correlations [channels, moments] in fine steps, and those moments in samples."""
    size = period(cross_spectra) * OVERSAMPLING
    return fft.irfft(cross_spectra, size), times(size) / OVERSAMPLING


def signs_and_delays(spectra: Complexes) -> tuple[Floats, Floats]:
    """How one pulse differs on each channel [channels, bins]: its sign beside the majority's, and its delay in samples.

    The delays have a mean of zero. Neither they nor the signs depend on where the pulse is expected to come from.
    """
    size, powers = period(spectra), np.abs(spectra) ** 2
    whitening = 1 / (powers.mean(0) + WHITENING_FLOOR * powers.mean(0).max() + 1e-30)
    loudest = spectra[np.argmax(powers.sum(1))]
    likeness, moments = correlation(spectra * loudest.conj() * whitening)

    # The strongest peak may be half a cycle of the treble off, which the bass hardly notices.
    low = (spectra * delay(-moments[np.argmax(np.abs(likeness), 1)], size))[:, frequencies_hz(size) < POLARITY_HZ]
    signs = np.where((low @ low[np.argmax(powers.sum(1))].conj()).real < 0, -1.0, 1.0)
    delays = moments[np.argmax(likeness * signs[:, None], 1)]
    return signs * np.sign(signs.sum() or signs[0]), delays - delays.mean()


def between(spectra: Complexes, start: float, stop: float, fade: float = FADE) -> Complexes:
    return gate(spectra, start, stop, fade)


def origin_sample(sample_rate: int) -> int:
    return round(LEAD * sample_rate / NOMINAL_RATE)


def stored(spectra: Complexes, stop: float, sample_rate: int) -> Floats:
    """Impulse responses for a profile: at the device's rate, emitted at `origin_sample`, and ending at `stop`."""
    samples = to_device_rate(without_top(spectra), origin_sample(sample_rate), sample_rate)
    return samples[..., : round((LEAD + stop) * sample_rate / NOMINAL_RATE)].astype(np.float32)
