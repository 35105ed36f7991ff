"""Feeds that played at once. They are told apart as far as they differ, and summed otherwise."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wallsense.dsp.arrays import Floats
from wallsense.dsp.cross_spectra.sums import CrossSpectra, best_known
from wallsense.dsp.deconvolution import Responses
from wallsense.dsp.separation.feeds import Feed

MOST_NOISE = 0.7  # in a bin, beside the direct sound: a band with more shows no wall but the nearest
SUM_ADVANTAGE = 30.0  # in noise power: by less, the lobes of a sum lose more than its quiet gains
WALLS_HZ, BASS_HZ = (300.0, 10_000.0), (60.0, 500.0)
APART_SHARE = 0.5  # of the octaves in which the sum is known
ENOUGH_HZ = 3200.0  # known in all: a little more than a wall needs
GAIN_STEPS = 32  # from nothing to the loudest feed: finer gains would change a sum by less than its model's error


def unmix(sums: CrossSpectra, feeds: Sequence[Feed]) -> dict[Feed, Responses]:
    """The responses to each of the device's own feeds, or else to their sum, or else to that with the partner's.

    Most stereo is mono in the bass. Then the sum comes as well, to measure that by.
    """
    own = sum(feed.is_own for feed in feeds)
    chosen = {feed: sums.along(gains) for feed, gains in zip(feeds[:own], np.eye(len(feeds)), strict=False)}
    if own > 1:
        feed, summed = _summed(sums, feeds, own, WALLS_HZ)
        if not (_are_apart(chosen, summed, WALLS_HZ) and any(map(_is_enough, chosen.values()))):
            chosen = {feed: summed}
        else:
            feed, summed = _summed(sums, feeds, own, BASS_HZ)
            chosen |= {} if _are_apart(chosen, summed, BASS_HZ) else {replace(feed, for_bass=True): summed}
    if own < len(feeds) and not any(map(_is_enough, chosen.values())):
        feed, summed = _summed(sums, feeds, len(feeds), WALLS_HZ)
        if feed.is_own and _is_enough(summed):
            chosen = {feed: summed}
    return {feed: known.responses() for feed, known in chosen.items()}


def _summed(
    sums: CrossSpectra, feeds: Sequence[Feed], count: int, band_hz: tuple[float, float]
) -> tuple[Feed, CrossSpectra]:
    """The first feeds as one, in the balance in which they were played."""
    gains = best_known([sums], count, band_hz)
    gains = np.round(gains / gains.max() * GAIN_STEPS) / GAIN_STEPS
    members = [feed for feed, gain in zip(feeds, gains, strict=True) if gain]
    summed = Feed(
        outputs=tuple(output for feed in members for output in feed.outputs),
        mix=tuple((gains @ np.array([feed.mix for feed in feeds])).tolist()),
        to_partner=any(feed.to_partner for feed in members),
    )
    return summed, sums.along(gains / np.linalg.norm(gains))


def _are_apart(each: dict[Feed, CrossSpectra], summed: CrossSpectra, band_hz: tuple[float, float]) -> bool:
    """Whether some feed is known by itself in most of the octaves in which the sum is."""
    hertz, noise = summed.framing.band_hz, summed.noise()
    octaves: Floats = ((hertz > band_hz[0]) & (hertz < band_hz[1]) & (noise < MOST_NOISE)) / hertz
    tolerated = np.minimum(SUM_ADVANTAGE * noise, MOST_NOISE)
    return any(octaves @ (known.noise() < tolerated) >= APART_SHARE * octaves.sum() for known in each.values())


def _is_enough(sums: CrossSpectra) -> bool:
    framing = sums.framing
    return bool(np.sum(sums.noise()[framing.telling] < MOST_NOISE) * np.diff(framing.band_hz)[0] >= ENOUGH_HZ)
