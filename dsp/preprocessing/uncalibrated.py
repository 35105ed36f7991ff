"""The direct sound of a device whose direct path was never measured, timed by a guess at its pulse."""

import numpy as np

from wallsense.dsp import fft
from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.preprocessing.direct_sound import DirectSound, not_heard
from wallsense.dsp.preprocessing.first_arrival import FAINTEST, LEAST_PROMINENCE, REACH
from wallsense.dsp.preprocessing.segment import SIZE, STRONGEST, delay, taper

LOOK_AHEAD = 48
BEFORE, AFTER, FADE = 24, 13, 6  # the gate, in samples: it closes before a wall at 0.15 m is heard
SNIPPET = 64
OVERSAMPLING = 4
LIKENESS_SHARE = 0.6  # of the best likeness to the template, for an earlier arrival to count


def guess_direct_sound(spectra: Complexes, template: Complexes, flights: Floats, lags: Floats) -> DirectSound:
    """Match the first arrival to a guess.

    Drift cannot be told from the loudspeaker's own phase, and a microphone that seems inverted may only be a little
    late, so neither is fitted.

    Args:
        spectra: The weighted segment, [microphones, BINS].
        template: The direct sound that is expected, weighted alike, emitted at time zero.
        flights: Samples from the loudspeaker to each microphone.
        lags: Samples by which each channel is late.
    """
    line_up = delay(flights.mean() - flights)
    spectra, pulses = spectra * line_up * delay(-lags), fft.irfft(template * line_up, SIZE)
    nearby = np.arange(-AFTER, AFTER) + round(flights.mean())
    peak = int(nearby[np.argmax(np.sum(pulses[:, nearby] ** 2, 0))])
    gated = _gated(pulses, peak)
    expected = fft.rfft(gated, SNIPPET)

    emission = float(_first_arrival(fft.irfft(spectra, SIZE), gated) - peak)
    for _ in range(2):  # the second pass gates a pulse that is centred
        heard = fft.rfft(_gated(fft.irfft(spectra * delay(-emission), SIZE), peak), SNIPPET)
        late = _best_match(np.sum(heard * expected.conj(), 0))
        emission += late
    powers, energies = (np.sum(np.abs(values) ** 2, 1) + 1e-30 for values in (expected, heard))
    polarity = np.sign(np.sum((heard * delay(-late, SNIPPET) * expected.conj()).real.sum(1) / powers))
    return DirectSound(emission, polarity * np.sqrt(energies / powers), lags, emission + lags, np.zeros(len(lags)))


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
    searched = slice(STRONGEST - REACH - BEFORE - first, STRONGEST + LOOK_AHEAD - BEFORE - first)
    noise = np.median(matches[:, : searched.start], 1, keepdims=True)
    typical = np.median(noise) + 1e-30
    shares = typical / np.maximum(noise, typical)  # a noisy capsule gets a smaller vote
    match, energy = np.sum(shares * matches[:, searched], 0), np.sum(shares * energies[:, searched], 0)
    audible = match > max(LEAST_PROMINENCE * typical * len(samples), FAINTEST * match.max())
    if not audible.any():
        raise not_heard()
    likeness = audible * match / (energy + 1e-30)
    onset = int(np.argmax(likeness >= LIKENESS_SHARE * likeness.max()))
    return first + searched.start + BEFORE + onset + int(np.argmax(match[onset : onset + AFTER // 2]))


def _best_match(cross: Complexes) -> float:
    """The delay that lines up a cross-spectrum, whatever its polarity."""
    lags = np.arange(-(AFTER // 2) * OVERSAMPLING, AFTER // 2 * OVERSAMPLING + 1)
    return float(lags[np.argmax(fft.irfft(cross, SNIPPET * OVERSAMPLING)[lags] ** 2)] / OVERSAMPLING)
