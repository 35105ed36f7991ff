"""Which loudspeakers a feed really reaches. Each has its own direct sound, by which it is known."""

from typing import NamedTuple

import numpy as np

from wallsense.dsp import fft
from wallsense.dsp.arrays import Complexes
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.preprocessing.first_arrival import REACH
from wallsense.dsp.preprocessing.segment import SHORT, SIZE, STRONGEST, Segment, delay, resized
from wallsense.dsp.preprocessing.weighting import smooth, useful_band
from wallsense.dsp.separation.feeds import Mix

SIGNATURE = np.arange(-14, 7)  # samples around the direct sound's peak: few walls are heard so soon
OVERSAMPLING = 4
FAINTEST = 0.01  # of the strongest arrival's power, for an arrival to be the direct sound
CLEARLY_BETTER = 0.4  # of what the profile's wiring leaves unexplained, for another to be believed
MOST_MISFIT = 0.4  # of the signature's energy: with more, the sound is no loudspeaker's in particular


class Recognition(NamedTuple):
    mix: Mix
    gain: float  # over the calibration, or 0 if there is none to compare with


def recognise(segment: Segment, device: DeviceModel, expected: Mix) -> Recognition:
    """The mix that is expected, unless one loudspeaker alone, or one more, fits the direct sound clearly better."""
    known = [loudspeaker.calibration for loudspeaker in device.loudspeakers]
    paths = [segment.spectra_of(k.direct_path, k.origin_sample, SHORT) for k in known if k.direct_path is not None]
    if len(paths) < len(known):
        return Recognition(expected, 0.0)
    each = np.eye(len(known))
    mixes = list(dict.fromkeys([expected, *map(tuple, np.vstack([each, np.where(each, 1, expected)]).tolist())]))
    templates = np.tensordot(np.array(mixes, np.float32), paths, 1)
    level = smooth(np.sqrt(np.mean(np.abs(templates[0]) ** 2, 0)))
    flatten = (useful_band(segment) / (level + 0.1 * level.mean())).astype(np.complex64)
    heard = segment.spectra * resized(flatten, SIZE)
    weighted = (templates * flatten * segment.passband).astype(np.complex64)
    misfits, gains = np.transpose([_fit(heard, template) for template in weighted])
    best = int(np.argmin(misfits))
    chosen = best if misfits[best] < min(CLEARLY_BETTER * misfits[0], MOST_MISFIT) else 0
    return Recognition(mixes[chosen], float(gains[chosen]))


def _fit(heard: Complexes, template: Complexes) -> tuple[float, float]:
    """The share of an arrival that the template leaves where it fits best, and its gain. Capsules may be inverted."""
    pulses = fft.irfft(template, SHORT)
    signature = pulses.take(np.argmax(np.sum(pulses**2, 0)) + SIGNATURE, 1, mode="wrap")
    fractions = delay(-np.arange(OVERSAMPLING) / OVERSAMPLING)[:, None]
    samples = fft.irfft(heard * fractions, SIZE)[..., STRONGEST - REACH : STRONGEST + 2 * len(SIGNATURE)]
    windows = np.lib.stride_tricks.sliding_window_view(samples, len(SIGNATURE), 2)
    matches = np.abs(np.einsum("fmlt,mt->fml", windows, signature)).sum(1)
    energies = np.lib.stride_tricks.sliding_window_view(np.sum(samples**2, 1), len(SIGNATURE), 1).sum(2)
    own = float(np.sum(signature**2)) + 1e-30
    likeness = (matches / own * matches / (energies + FAINTEST * energies.max() + 1e-30)).ravel()
    return 1 - float(likeness.max()), float(matches.ravel()[likeness.argmax()]) / own
