"""Whether the signal chain stayed the same while a sweep played.

A sweep plays each band at its own moment. So samples that were lost, or a gain that jumped, leave a step in the
spectrum, and a step rings on both sides of the direct sound. No room and no causal filter sounds ahead of it.
"""

import numpy as np

from wallsense.dsp import fft
from wallsense.dsp.arrays import Complexes, Floats, Integers
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.preprocessing.segment import STRONGEST
from wallsense.dsp.spectra import BINS, SHORT, SHORT_BINS, SIZE, resized, smooth, taper

AHEAD = np.arange(-256, -24)  # samples from the first arrival: a converter's own filter rings for less
JUST_AHEAD = np.arange(-72, -16)  # a step's ringing has grown by here, and a bark's has not
FRAMES = AHEAD - 256 * np.arange(4)[:, None]  # that stretch, and three earlier ones that hold only noise
LONG_AHEAD, DIRECT = np.arange(-STRONGEST // 2, AHEAD[0]), np.arange(AHEAD[-1], -AHEAD[-1])
NOISE_SPREAD = 1.2  # in frequency: what a knock leaves ahead of the direct sound glides by this much over those frames
NEAR_BINS = (np.outer(range(SHORT_BINS), [1, NOISE_SPREAD]) + np.array([-2, 3])).clip(0, SHORT_BINS).astype(int).ravel()
LEAST_PROMINENCE = 12.0  # in power: noise alone reaches about 4
FAINT_BAND = 0.01  # of the typical power: a step in a band that holds less counts for less
LOUDEST_AHEAD = 0.01  # of the direct sound's power: a short sweep's harmonics stay below that
LEAST_CREST = 30.0  # a pulse's power over that of the loudest tenth of the samples around it
MOST_RINGING = 0.005  # of the direct sound's energy: a gain control that leaves less does not harm the walls
LARGEST_STEP = 0.25  # of the spectrum's level: 2 dB, or 14°


def check_continuity(aligned: Complexes, band: Floats) -> None:
    """Raise if responses [microphones, BINS] that begin at time zero have a step within the band [SHORT_BINS]."""
    samples = fft.irfft(aligned * taper(BINS, BINS // 4, BINS // 16), SIZE)  # or rumble would leak into each frame
    in_band = fft.irfft(aligned * resized(band.astype(np.complex64), SIZE), SIZE)  # a band's own end rings too
    if _largest_step(samples, band) > LARGEST_STEP or _pulse_ahead(samples) or _ringing_ahead(in_band):
        raise MeasurementError(
            "dropout",
            "Part of the sweep is missing or out of step: samples were lost or slipped, or the gain moved. Measure "
            "again. If it persists, turn off gain control and echo cancelling, and avoid a lossy link.",
        )


def _pulse_ahead(samples: Floats) -> bool:
    """Whether the treble came long before the rest. A knock leaves a steady glide there, and no pulse."""
    ahead, direct = (np.median(samples[:, times] ** 2, 0) for times in (LONG_AHEAD, DIRECT))
    return bool(ahead.max() > max(LOUDEST_AHEAD * direct.max(), LEAST_CREST * np.percentile(ahead, 90)))


def _ringing_ahead(samples: Floats) -> bool:
    """A gain control evens out the room's comb filter, which mirrors its echoes to before the direct sound."""
    ahead, *earlier = np.median(samples[:, FRAMES] ** 2, 0).sum(1)
    direct = np.median(samples[:, DIRECT] ** 2, 0).sum()
    return bool(ahead > max(MOST_RINGING * direct, LEAST_PROMINENCE * max(earlier)))


def _largest_step(samples: Floats, band: Floats) -> float:
    """Its height, beside the spectrum's level around it."""
    ringing, *earlier = _matched(samples[:, FRAMES], AHEAD)
    noise = np.median(np.maximum.reduceat(np.pad(earlier, ((0, 0), (0, 1))), NEAR_BINS, 1)[:, ::2], 0)
    heard = samples[:, np.arange(-SHORT // 8, SHORT // 2)] * taper(SHORT * 5 // 8, SHORT // 16, SHORT // 4)
    level = smooth(np.median(np.abs(fft.rfft(heard, SHORT)) ** 2, 0))
    level += FAINT_BAND * np.average(level, weights=band) + 1e-30
    heights = np.minimum(ringing, _matched(samples[:, JUST_AHEAD], JUST_AHEAD))
    steps = np.sqrt(heights / level) * (ringing > LEAST_PROMINENCE * noise)
    return float(np.max(steps * np.minimum(4 * band, 1)))


def _matched(stretches: Floats, times: Integers) -> Floats:
    """The squared height [..., SHORT_BINS] of the step that would ring as these do: h rings as h / (π t)."""
    match = taper(len(times), len(times) // 4, len(times) // 8) / times
    frames = stretches * (2 * np.pi * match / np.sum(match / times)).astype(np.float32)
    power: Floats = np.median(np.abs(fft.rfft(frames, SHORT)) ** 2, 0)
    return power
