"""Channels that their converters make late, as the takes before the wall show them.

The direct sound cannot tell a late channel from a microphone that the cabinet shades. A wall's echo can. What a housing
does to an echo changes with the side from which it comes, but a converter's lag is the same in every take.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wallsense.calibration.procedure.open_take import OpenTake
from wallsense.calibration.procedure.wall_take import WallTake, direction_of, paths_m
from wallsense.dsp.arrays import Floats
from wallsense.dsp.spectra import SHORT, delay

MIN_LAG = 0.5  # samples from the earliest channel to the latest. Unequal capsules and their housing stay below this
STRETCH = 0.5  # a housing can add this share to the time that an echo takes to cross the array
STRETCH_PRIOR = 1.0  # in samples squared: the takes' flights must vary by more than this to show the stretch


def in_step(open_take: OpenTake, takes: Sequence[WallTake]) -> tuple[OpenTake, list[WallTake]]:
    """The takes without their channels' lags. Each measurement finds those anew, against a profile that has none."""
    lags = common_lags(open_take, takes)
    if lags.any():
        heard, direct_path = open_take.heard * delay(-lags), open_take.direct_path * delay(-lags)
        open_take = replace(open_take, heard=heard, direct_path=direct_path, lags=open_take.lags + lags)
    return open_take, [_without(lags, take, open_take) for take in takes]


def common_lags(open_take: OpenTake, takes: Sequence[WallTake]) -> Floats:
    """The samples by which each channel is late in all the takes [microphones], or zeros if none clearly is."""
    delays = np.array([take.delays for take in takes])
    flights = np.array([paths_m(open_take.device, take.taped)[1] for take in takes]) * open_take.samples_per_m
    delays, flights = delays - delays.mean(1, keepdims=True), flights - flights.mean(1, keepdims=True)

    # Over a whole circle the stretch averages out. Over less, it is fitted to how the takes differ.
    varying = flights - flights.mean(0)
    weight = float(np.sum(varying**2)) + STRETCH_PRIOR
    stretch = float(np.sum(varying * delays)) / weight
    doubt = STRETCH * STRETCH_PRIOR / weight * np.ptp(flights.mean(0))
    lags: Floats = np.median(delays - stretch * flights, 0)
    lags -= np.sort(lags)[(len(lags) - 1) // 2]

    were_needed = all(take.assumed_lags.any() for take in takes)  # no echo came from the wall's direction without them
    is_clear = np.ptp(lags) > MIN_LAG + (0 if were_needed else doubt)
    was_rough = open_take.lags.any()  # the open take has taken out a long lag, but only to within a few samples
    return lags * (np.abs(lags) > MIN_LAG / 3) if is_clear or was_rough else 0 * lags


def _without(lags: Floats, take: WallTake, open_take: OpenTake) -> WallTake:
    """The echo's direction is read again, unless it was read under these very lags."""
    if not lags.any() and not take.assumed_lags.any():
        return take
    echo, front = take.echo * delay(-lags, SHORT), take.front * delay(-lags, SHORT)
    apparent_deg = direction_of(front, take.taped, open_take).azimuth_deg
    return replace(take, echo=echo, front=front, apparent_deg=apparent_deg, delays=take.delays - lags)
