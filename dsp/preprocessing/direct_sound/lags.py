"""Channel lags with no calibration to compare with: the direct sound's arrivals against the geometry alone.

A cabinet bends the sound, which shifts the arrivals smoothly across the array. Converters shift whole groups of
channels. So a lag counts only where one such group explains a pattern that no cabinet could.
"""

from collections.abc import Iterator

import numpy as np

from wallsense.dsp.arrays import Floats
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.preprocessing.device_model.templates import REMOTE_M
from wallsense.dsp.spectra import SIZE

LEAST_LAG = 0.5  # samples: a small array's capsules and their places differ by less
SMALL_RADIUS_M = 0.04  # a larger array is built less exactly, and a lag turns its walls less
# Standard deviations, in samples, of what a cabinet and an inexact position do to the arrivals.
SLOPE_SD, SIDEWAYS_SD = 3.0, 0.1  # from the centre to the rim, towards the front or the loudspeaker, and sideways
BEND_SD, OWN_SD = 0.2, 0.08  # curved across the array, and on each microphone alone
# Prices, in chi-squared.
GROUP_PRICE = 6.0  # of each lag that is fitted
TURNED_PRICE = 9.0  # of a loudspeaker that faces any other way
DOUBT_PRICE = 5.0  # on top, for one channel alone, and for a group that a turned loudspeaker would mimic
MOST_CHI_SQUARED = 2.0  # for each microphone, once the lags are taken out
MISFIT_SD = 3.0  # samples, for a first cycle that is all unlike the others: a near wall has moved its peak
IMPOSSIBLE = 24.0  # samples between two channels: a quarter of a metre is no detour round a cabinet


def converter_lags(arrivals: Floats, misfits: Floats, device: DeviceModel, rate: float) -> Floats:
    """The samples by which each channel is late: all 0 if they keep step, or if that cannot be told.

    `arrivals` have their flights taken off. `misfits` are the shares of each first cycle that are unlike the others.

    Raises:
        MeasurementError: if the channels are far apart, in no pattern that can be measured.
    """
    arrivals, deviations = arrivals - arrivals.mean(), MISFIT_SD * np.sqrt(misfits)
    places = device.microphones_m - device.microphones_m.mean(0)
    radius_m = float(np.linalg.norm(places, axis=1).max())
    places, least_lag = places / radius_m, LEAST_LAG * max(radius_m / SMALL_RADIUS_M, 1)
    towards = device.loudspeaker_m / (np.linalg.norm(device.loudspeaker_m) + 1e-30)
    whiten = _whitening(places, deviations, np.column_stack([(1, 0, 0), (0, 0, 1), towards]), SIDEWAYS_SD)
    turned = _whitening(places, deviations, np.eye(3), BEND_SD)
    if np.linalg.norm(device.loudspeaker_m) > REMOTE_M:  # its direction is only as good as a tape measure
        whiten = turned
    best = min(float(np.sum((whiten @ arrivals) ** 2)), float(np.sum((turned @ arrivals) ** 2)) + TURNED_PRICE)
    lags, plane = 0 * arrivals, np.column_stack([places, np.ones(len(places))])
    bends = np.eye(len(places)) - plane @ np.linalg.pinv(plane)
    for groups in _groupings(len(arrivals)):
        fitted = groups @ np.linalg.lstsq(whiten @ groups, whiten @ arrivals)[0]
        left = float(np.sum((whiten @ (arrivals - fitted)) ** 2))
        doubtful = groups.sum() in (1, len(groups) - 1) or np.abs(bends @ groups).max() < 0.1
        cost = left + GROUP_PRICE * groups.shape[1] + DOUBT_PRICE * doubtful
        if np.ptp(fitted) > least_lag and cost < best and left <= MOST_CHI_SQUARED * len(arrivals):
            best, lags = cost, fitted
    if np.ptp(arrivals - lags) > IMPOSSIBLE:
        raise MeasurementError(
            "channel_lag",
            f"The direct sound is up to {1000 * np.ptp(arrivals) / rate:.1f} ms late on some channels, by no "
            "even delay. Check the microphones' positions, and that one clock starts all the converters.",
        )
    relative: Floats = lags - np.sort(lags)[(len(lags) - 1) // 2]
    return relative


def _whitening(places: Floats, deviations: Floats, axes: Floats, twist_sd: float) -> Floats:
    """The matrix that turns the arrivals of a sound device, whenever it emitted, into independent errors of 1.

    Args:
        places: The microphones, within a radius of 1.
        deviations: The doubt in each arrival.
        axes: [3, count]: the directions in which the arrivals may slope freely.
        twist_sd: Of the one curvature that a cabinet which faces the front lacks.
    """
    x, y, _ = places.T
    bends = np.column_stack([BEND_SD * (x * x - y * y), BEND_SD * (x * x + y * y), twist_sd * 2 * x * y])
    smooth = np.column_stack([np.full(len(x), SIZE), SLOPE_SD * places @ axes, SIDEWAYS_SD * y, bends])
    whitening: Floats = np.linalg.inv(np.linalg.cholesky(smooth @ smooth.T + np.diag(OWN_SD**2 + deviations**2)))
    return whitening


def _groupings(count: int) -> Iterator[Floats]:
    """The ways in which converters share out the channels, each as [channels, lags]."""
    channels = np.arange(count)
    yield (channels % 2.0)[:, None]  # the two halves of PDM pairs
    yield (channels / count)[:, None]  # one converter that takes the channels in turn
    for width in (width for width in (1, 2, 3, 4, 8) if width < count):
        converters = np.eye(-(-count // width))[channels // width]
        yield from converters.T[..., None]
        if width > 1 and converters.shape[1] > 2:
            yield converters[:, 1:]
