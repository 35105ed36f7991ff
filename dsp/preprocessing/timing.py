"""When the loudspeaker emitted, read off the direct sound to a fraction of a sample.

Latency differs on every take. Where the loudspeaker and the microphones have separate clocks, an exponential sweep
also arrives with a phase error of the form f·ln f, so one more number is fitted.
"""

from dataclasses import dataclass

import numpy as np

from wallsense.dsp import fft
from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.preprocessing.segment import SIZE, STRONGEST, delay, taper

LOOK_BACK = 640  # samples before the strongest arrival: a wall in front can outshine the direct sound
LOOK_AHEAD = 48
BEFORE, AFTER, FADE = 24, 13, 6  # the gate, in samples: it closes before a wall at 0.15 m is heard
SNIPPET = 64
OVERSAMPLING = 4
DRIFTS = np.linspace(-4.0, 4.0, 9)  # samples of delay for each factor e of frequency; 100 ppm is 0.6 in a 1 s sweep
LEAST_PROMINENCE = 40.0  # power over the noise ahead of it: noise alone reaches about 15
FAINTEST = 1e-3  # power beside the strongest arrival
LIKENESS_SHARE = 0.6  # of the best likeness to the template, for an earlier arrival to count
BANDS = (2, 5, 8, 11, 14, 17, 20, 23, 26)  # bins of the snippet


@dataclass(frozen=True, slots=True, eq=False)
class DirectSound:
    emission: float  # the sample of the segment at which the loudspeaker emitted
    drift: float
    gains: Floats  # [microphones], signed, relative to the template
    sizes: Floats  # [microphones]: about its peak
    likeness: Floats  # [microphones]: the share of the gated energy that the template explains
    coherences: Floats  # the same for all together, through any one filter, with the channels rotated by 0, 1, 2…
    band_gains: Complexes  # of all microphones together, relative to their mean; 1 in a band with no energy

    def alignment(self) -> Complexes:
        """The filter that moves the emission to time zero and undoes the drift."""
        return delay(-self.emission) * _undrift(self.drift, SIZE)


def find_direct_sound(spectra: Complexes, template: Complexes, flights: Floats, exact: bool = True) -> DirectSound:
    """Fit the first arrival.

    Args:
        spectra: The weighted segment, [microphones, BINS].
        template: The direct sound that is expected, weighted alike, emitted at time zero.
        flights: Samples from the loudspeaker to each microphone.
        exact: Whether the template was measured. If not, drift cannot be told from the loudspeaker's own phase,
            and a microphone that seems inverted may only be a little late, so neither is fitted.
    """
    line_up = delay(flights.mean() - flights)
    spectra, pulses = spectra * line_up, fft.irfft(template * line_up, SIZE)
    nearby = np.arange(-AFTER, AFTER) + round(flights.mean())
    peak = int(nearby[np.argmax(np.sum(pulses[:, nearby] ** 2, 0))])
    expected = _gated(pulses, peak)

    emission, drift = float(_first_arrival(fft.irfft(spectra, SIZE), expected) - peak), 0.0
    for drifts in (
        DRIFTS if exact else np.zeros(1),
        np.zeros(1),
    ):  # the second pass gates a pulse that is centred and sharp
        heard = _gated(fft.irfft(spectra * (delay(-emission) * _undrift(drift, SIZE)), SIZE), peak)
        heard_spectra, expected_spectra = fft.rfft(heard, SNIPPET), fft.rfft(expected, SNIPPET)
        cross = heard_spectra * expected_spectra.conj()
        late, more_drift = _fit_phase(cross, drifts) if exact else (_best_match(cross.sum(0)[None], drifts)[0], 0.0)
        emission, drift = emission + late, drift + more_drift

    heard_spectra *= delay(-late, SNIPPET) * _undrift(more_drift, SNIPPET)
    cross, power = heard_spectra * expected_spectra.conj(), np.abs(expected_spectra) ** 2
    energies = np.sum(np.abs(heard_spectra) ** 2, 1) + 1e-30
    gains = cross.real.sum(1) / (power.sum(1) + 1e-30)
    likeness = gains * cross.real.sum(1) / energies
    coherences = np.array([_coherence(heard_spectra, np.roll(expected_spectra, n, 0)) for n in range(len(gains))])
    if not exact:
        gains = np.sign(gains.sum()) * np.sqrt(energies / (power.sum(1) + 1e-30))
    band_cross, band_power = (np.add.reduceat(values, BANDS)[:-1] for values in (gains @ cross, gains**2 @ power))
    doubt = 0.03 * band_power.max() + 1e-30
    band_gains = (band_cross + doubt) / (band_power + doubt)
    return DirectSound(emission, drift, gains, np.sqrt(energies / SNIPPET), likeness, coherences, band_gains)


def _coherence(heard: Complexes, expected: Complexes) -> float:
    cross, power = heard * expected.conj(), np.abs(expected) ** 2
    common = cross[np.argmax(np.abs(cross).sum(1))]
    signs = np.sign((cross @ common.conj()).real)
    gains = signs * np.sqrt(np.sum(np.abs(heard) ** 2, 1) / (power.sum(1) + 1e-30))
    return float(np.sum(np.abs(gains @ cross) ** 2 / (gains**2 @ power + 1e-30)) / (np.sum(np.abs(heard) ** 2) + 1e-30))


def _gated(samples: Floats, centre: int) -> Floats:
    return samples[:, np.arange(-BEFORE, AFTER) + centre] * taper(BEFORE + AFTER, FADE, FADE)


def _first_arrival(samples: Floats, expected: Floats) -> int:
    """The earliest thing that looks like the template, whatever each channel's polarity."""
    size = SIZE // 2
    first = STRONGEST + LOOK_AHEAD + SNIPPET - size
    samples = samples[:, first : first + size]
    unit = expected / (np.linalg.norm(expected, axis=1, keepdims=True) + 1e-30)
    matches = fft.irfft(fft.rfft(samples, size) * fft.rfft(unit, size).conj(), size) ** 2
    energies = np.cumsum(samples.astype(np.float64) ** 2, 1)
    energies = energies[:, BEFORE + AFTER :] - energies[:, : -BEFORE - AFTER]
    searched = slice(STRONGEST - LOOK_BACK - BEFORE - first, STRONGEST + LOOK_AHEAD - BEFORE - first)
    noise = np.median(matches[:, : searched.start], 1, keepdims=True)
    typical = np.median(noise) + 1e-30
    shares = typical / np.maximum(noise, typical)  # a noisy capsule gets a smaller vote
    match, energy = np.sum(shares * matches[:, searched], 0), np.sum(shares * energies[:, searched], 0)
    audible = match > max(LEAST_PROMINENCE * typical * len(samples), FAINTEST * match.max())
    if not audible.any():
        raise MeasurementError(
            "no_direct_sound",
            "The microphones did not hear the loudspeaker above the noise. Check that it plays, that it plays this "
            "excitation, and that echo cancelling is off.",
        )
    likeness = audible * match / (energy + 1e-30)
    onset = int(np.argmax(likeness >= LIKENESS_SHARE * likeness.max()))
    return first + searched.start + BEFORE + onset + int(np.argmax(match[onset : onset + AFTER // 2]))


def _best_match(cross: Complexes, drifts: Floats) -> tuple[float, float, Floats]:
    """The delay and drift, on a grid, that line up a cross-spectrum [microphones, bins], and each row's polarity."""
    lags = np.arange(-(AFTER // 2) * OVERSAMPLING, AFTER // 2 * OVERSAMPLING + 1)
    matches = fft.irfft(_undrift(drifts, SNIPPET)[:, None] * cross, SNIPPET * OVERSAMPLING)[..., lags]
    row, column = np.unravel_index(np.argmax(np.sum(matches**2, 1)), (len(drifts), len(lags)))
    return float(lags[column] / OVERSAMPLING), float(drifts[row]), np.sign(matches[row, :, column])


def _fit_phase(cross: Complexes, drifts: Floats) -> tuple[float, float]:
    """The best match, taken off its grid by Newton's steps."""
    late, drift, signs = _best_match(cross, drifts)
    fitted, common = np.array([late, drift]), signs @ cross
    basis = np.stack([np.linspace(0, np.pi, cross.shape[1]), _drift_phase(SNIPPET)])
    curvature = (basis * np.abs(common)) @ basis.T + 1e-30 * np.eye(2)
    for _ in range(3):
        fitted -= np.linalg.solve(
            curvature * (1 + 1e-6 * np.eye(2)), basis @ (common * np.exp(1j * fitted @ basis)).imag
        )
    return float(fitted[0]), float(fitted[1])


def _drift_phase(size: int) -> Floats:
    """A phase whose group delay is the logarithm of frequency, with no phase delay near 7 kHz."""
    frequencies = np.linspace(0, np.pi, size // 2 + 1)
    phase: Floats = frequencies * np.log(np.maximum(frequencies, 1e-9) / 1.4)
    return phase


def _undrift(drift: float | Floats, size: int) -> Complexes:
    filters: Complexes = np.exp(1j * np.multiply.outer(drift, _drift_phase(size))).astype(np.complex64)
    return filters
