"""The calibration's tools for pulses: short impulse responses, such as a direct sound or one wall's echo.

A pulse is held as a spectrum at the wall finder's working rate of about 32 kHz, and times are in samples at that rate.
The spectrum is periodic, so the second half of its period comes before time zero.

The first half of this file finds, gates and stores pulses. The second half takes pulses that were measured at uneven
azimuths around a loudspeaker, and interpolates them onto the even circle that a profile holds.
"""

import numpy as np
from scipy.interpolate import Akima1DInterpolator

from wallsense.base.arrays import Complexes, Floats, Integers
from wallsense.drivers.audio_files import MAX_FILE_CHANNELS
from wallsense.dsp import fft
from wallsense.dsp.errors import InputError
from wallsense.dsp.preprocessing.directivity import Polar
from wallsense.dsp.spectra import NOMINAL_RATE, SHORT, SHORT_BINS, correlation_peak, delay, gate, ramp, to_device_rate

MILLISECOND = NOMINAL_RATE // 1000  # In samples, as are the next three.
LEAD = 3 * MILLISECOND  # This much is stored ahead of the emission, since a driver may sit well ahead of `position_m`.
FADE = MILLISECOND // 2  # The length of a gate's fades.
MAX_PULSE = 5 * MILLISECOND  # The longest pulse that a directivity holds, from time zero.

# Pulses are compared in this band. Lower down they are too long to tell apart, and higher up the capsules differ.
BAND_HZ = (700.0, 10_000.0)
FADE_OUT_FROM = 0.92  # Above this fraction of the Nyquist frequency a pulse is faded out, so that it does not ring.
KNOTS_HZ = (0, 700, 1500, 3000, 6000, 10_000, 16_000)  # A smooth filter has a gain at each, about an octave apart.

ENVELOPE_WINDOW = 9  # An envelope is smoothed over this many samples, a quarter of a millisecond.
DIFFRACTION_SPAN = 3 * MILLISECOND // 2  # A cabinet's edges still sound this long after its driver.
ECHO_RISE = 6.0  # An echo has this multiple of the power of the millisecond before it. Ringing wavers by half of that.
ECHO_ONSET = 12  # An echo has begun this many samples before it stands out.
MIN_ECHO_POWER = 1e-5  # Relative to the pulse. A weaker echo does no harm inside a gate.

OVERSAMPLING = 32  # A cross-correlation is evaluated at this many lags a sample.
WHITENING_FLOOR = 0.03  # Whitening does not raise a band with less than this fraction of the strongest band's power.
POLARITY_BELOW_HZ = 1200.0  # Below this, capsules of the same polarity agree in phase, whatever their housing.

ANGLE_COUNTS = (24, 36, 72)  # How many azimuths a profile's directivity may have.
MAX_GAP_DEG = 91.0  # Between two measured azimuths. A wider gap cannot be interpolated.
COARSE_GAP_DEG = 46.0  # A wider gap than this gets a note.
SAME_ANGLE_DEG = 2.0  # Azimuths that are closer than this count as one.


def frequencies_hz(size: int) -> Floats:
    """The frequency [bins] of each bin, for a period of `size` samples."""
    return np.linspace(0, NOMINAL_RATE / 2, size // 2 + 1)


def in_band(spectra: Complexes) -> Complexes:
    """Filter spectra [..., bins] to BAND_HZ. The filter is causal, so a loud echo cannot leak into what precedes it."""
    low, high = (1j * frequencies_hz(_period(spectra)) / corner_hz for corner_hz in BAND_HZ)
    filtered: Complexes = spectra * (low / (1 + low)) ** 2 / (1 + np.sqrt(2) * high + high**2)
    return _faded_at_top(filtered)


def smooth_bands(size: int) -> Floats:
    """Overlapping triangular windows [bands, bins] that sum to one. Any weighted sum of them is a smooth filter."""
    return np.stack([np.interp(frequencies_hz(size), KNOTS_HZ, row) for row in np.eye(len(KNOTS_HZ))])


def envelope(spectra: Complexes) -> Floats:
    """The smoothed power [samples] of spectra [channels, bins] within BAND_HZ, averaged over the channels."""
    size, filtered = _period(spectra), in_band(spectra)
    power = np.mean(fft.irfft(filtered, size) ** 2 + fft.irfft(1j * filtered, size) ** 2, 0) / 2
    window = np.hanning(ENVELOPE_WINDOW + 2)[1:-1]
    return np.convolve(np.pad(power, ENVELOPE_WINDOW // 2, "wrap"), window / window.sum(), "valid")


def first_peak(power: Floats, threshold: float) -> int:
    """The sample at which an envelope's first arrival peaks. Arrivals below `threshold` are passed over."""
    onset = int(np.argmax(power >= threshold))
    return onset + int(np.argmax(power[onset : onset + FADE]))


def first_echo(power: Floats, arrival: int, latest: int) -> int:
    """The sample at which an echo first breaks the decay of the pulse at `arrival`, or `latest` if none does sooner."""
    samples = np.arange(arrival + DIFFRACTION_SPAN, latest + ECHO_ONSET)
    before = power[samples[:, None] - np.arange(ENVELOPE_WINDOW, ENVELOPE_WINDOW + MILLISECOND)].mean(1)
    risen = samples[power[samples] > np.maximum(ECHO_RISE * before, MIN_ECHO_POWER * power[arrival])]
    return int(risen[0]) - ECHO_ONSET if len(risen) else latest


def signs_and_delays(spectra: Complexes) -> tuple[Floats, Floats]:
    """How one pulse differs from channel to channel, without any assumption about where it comes from.

    Returns:
        For spectra [channels, bins], each channel's sign relative to the majority's, and its delay in samples. The
        delays have a mean of zero.
    """
    size, powers = _period(spectra), np.abs(spectra) ** 2
    whitening = 1 / (powers.mean(0) + WHITENING_FLOOR * powers.mean(0).max() + 1e-30)
    loudest = np.argmax(powers.sum(1))
    cross_spectra = spectra * spectra[loudest].conj() * whitening

    # The largest peak may be off by half a cycle of the treble, and so have the wrong sign. The bass hardly notices
    # such a shift, so the signs are read there, and the delays are then found again.
    rough_delays = correlation_peak(cross_spectra, OVERSAMPLING, either_sign=True).lag
    bass = (spectra * delay(-rough_delays, size))[:, frequencies_hz(size) < POLARITY_BELOW_HZ]
    signs = np.where((bass @ bass[loudest].conj()).real < 0, -1.0, 1.0)
    delays = correlation_peak(cross_spectra * signs[:, None], OVERSAMPLING).lag
    return signs * np.sign(signs.sum() or signs[0]), delays - delays.mean()


def gated(spectra: Complexes, start: float, stop: float) -> Complexes:
    """Keep what lies between two times, in samples."""
    return gate(spectra, start, stop, FADE)


def origin_sample(sample_rate: int) -> int:
    """The sample of a stored response at which the loudspeaker emits."""
    return round(LEAD * sample_rate / NOMINAL_RATE)


def for_profile(spectra: Complexes, stop: float, sample_rate: int) -> Floats:
    """Impulse responses [..., samples] as a profile stores them: at the device's rate, from -LEAD to `stop`."""
    samples = to_device_rate(_faded_at_top(spectra), origin_sample(sample_rate), sample_rate)
    return samples[..., : round((LEAD + stop) * sample_rate / NOMINAL_RATE)].astype(np.float32)


def _period(spectra: Complexes) -> int:
    return 2 * (int(spectra.shape[-1]) - 1)


def _times(size: int) -> Floats:
    """The time [size] of each sample of a period, in samples. The second half is negative."""
    return np.fft.fftfreq(size, 1 / size)


def _faded_at_top(spectra: Complexes) -> Complexes:
    faded: Complexes = spectra * ramp(np.linspace(1, 0, spectra.shape[-1]) / (1 - FADE_OUT_FROM))
    return faded


def complete_circle(azimuths_deg: Floats) -> tuple[Integers, Floats]:
    """Put measured azimuths in order around the circle. If they leave a gap, add their mirror images about the front.

    Returns:
        For each point of the circle, the index of the measurement that stands there, and its azimuth in degrees.

    Raises:
        InputError: if a gap remains.
    """
    azimuths_deg, indexes = azimuths_deg % 360, np.arange(len(azimuths_deg))
    if _gaps_deg(azimuths_deg).max() > MAX_GAP_DEG:
        mirrored_deg = -azimuths_deg % 360
        is_new = np.abs((mirrored_deg[:, None] - azimuths_deg + 180) % 360 - 180).min(1) > SAME_ANGLE_DEG
        azimuths_deg, indexes = np.append(azimuths_deg, mirrored_deg[is_new]), np.append(indexes, indexes[is_new])
    order, gaps_deg = np.argsort(azimuths_deg), _gaps_deg(azimuths_deg)
    if gaps_deg.max() > MAX_GAP_DEG:
        start_deg = azimuths_deg[order][np.argmax(gaps_deg)]
        raise InputError(
            "too_few_angles",
            f"Nothing was measured between {start_deg:.0f}° and {(start_deg + gaps_deg.max()) % 360:.0f}°. Cover the "
            "circle, or one side from 0° to 180°. Steps of 30° are best, and none may be over 90°.",
        )
    return indexes[order], azimuths_deg[order]


def coverage_notes(azimuths_deg: Floats) -> list[str]:
    """What the user should know about a circle that was measured only in part, or in coarse steps."""
    indexes, circle_deg = complete_circle(azimuths_deg)
    widest_deg, notes = _gaps_deg(circle_deg).max(), []
    if len(indexes) > len(azimuths_deg):
        notes.append("Part of the circle was mirrored from the rest, which assumes that the loudspeaker is symmetric.")
    if widest_deg > COARSE_GAP_DEG:
        notes.append(f"The angles are up to {widest_deg:.0f}° apart. Walls between them may be missed. Use 30°.")
    return notes


def even_circle(azimuths_deg: Floats, channels: int = 1) -> Floats:
    """The azimuths [angles], in degrees, at which a profile stores what was measured at `azimuths_deg`.

    They are about twice as fine as the measured ones, so that the wall finder's own interpolation adds no error. They
    are coarser if a WAV file could not hold so many angles of `channels` channels each.
    """
    gaps_deg = _gaps_deg(azimuths_deg)
    step_deg = float(np.min(gaps_deg, initial=360, where=gaps_deg > SAME_ANGLE_DEG))
    fine_enough = (count for count in ANGLE_COUNTS if 360 / count <= step_deg / 2 + SAME_ANGLE_DEG)
    count = min(next(fine_enough, ANGLE_COUNTS[-1]), MAX_FILE_CHANNELS // channels)
    return np.arange(count) * (360 / count)


def arrival_times(spectra: Complexes) -> Floats:
    """When each pulse arrives [angles], in samples, for pulses [angles, SHORT_BINS] in order around the circle."""
    band = np.abs(in_band(np.ones(SHORT_BINS, np.complex128)))
    polar = Polar.line_up(spectra[:, None], band)
    return polar.lags + float(_times(SHORT)[np.argmax(envelope(polar.shapes[:, 0]))])


def interpolate_values(azimuths_deg: Floats, values: Floats, at_deg: Floats) -> Floats:
    """Real values [angles, ...] at other azimuths. Akima's cubic does not overshoot next to a narrow beam."""
    order = np.argsort(azimuths_deg % 360)
    knots_deg = np.concatenate([azimuths_deg[order] % 360 + turn for turn in (-360, 0, 360)])
    curve = Akima1DInterpolator(knots_deg, np.concatenate([values[order]] * 3), method="makima")
    return np.asarray(curve(at_deg % 360))


def interpolate_pulses(azimuths_deg: Floats, spectra: Complexes, arrivals: Floats, at_deg: Floats) -> Complexes:
    """Pulses [angles, channels, SHORT_BINS] at other azimuths.

    Their shapes and their `arrivals` [angles] are interpolated apart. Blending two pulses that arrive at different
    times would make a comb filter.
    """
    shapes = np.ascontiguousarray(spectra * delay(-arrivals, SHORT)[:, None], np.complex128)
    blended = interpolate_values(azimuths_deg, shapes.view(np.float64), at_deg)  # real and imaginary parts alike
    delays = delay(interpolate_values(azimuths_deg, arrivals, at_deg), SHORT)
    return np.ascontiguousarray(blended).view(np.complex128) * delays[:, None]


def _gaps_deg(azimuths_deg: Floats) -> Floats:
    """The gap [angles] that follows each azimuth, once they are sorted around the circle."""
    ordered_deg = np.sort(azimuths_deg % 360)
    return np.diff(ordered_deg, append=ordered_deg[0] + 360)
