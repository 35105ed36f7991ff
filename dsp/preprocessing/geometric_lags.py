"""Channel lags with no calibration to compare with: the direct sound's arrivals against the geometry alone.

A cabinet bends the sound, which shifts the arrivals smoothly across the array. Converters shift whole groups of
channels. So a lag counts only where one such group explains a pattern that no cabinet could.
"""

from collections.abc import Iterator

import numpy as np

from wallsense.dsp import fft
from wallsense.dsp.arrays import Floats
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.preprocessing.first_arrival import find_onsets, noise_powers
from wallsense.dsp.preprocessing.segment import BINS, SIZE, Segment, delay, ramp, taper
from wallsense.dsp.preprocessing.templates import REMOTE_M

CORNERS_HZ = (700.0, 4000.0)  # of a causal band-pass: lower is rumble, and higher a cabinet shades each capsule its way
SNIPPET, OVERSAMPLING = 64, 8
FIRST_PEAK_SHARE = 0.35  # of the largest peak within the first cycle, for an earlier one to count
CYCLE = 10  # samples
LEAST_LIKENESS, FAINTEST_SHARE = 0.9, 0.2  # between any two channels' first peaks, in shape and in size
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
AGREEMENT = 0.3  # of a lag, between the rise and the fall of the first peak: a near wall moves the fall far more
IMPOSSIBLE = 24.0  # samples between two channels: a quarter of a metre is no detour round a cabinet


def lags_against_geometry(segment: Segment, device: DeviceModel, flights: Floats) -> Floats:
    """The samples by which each channel is late: all 0 if they keep step, or if that cannot be told.

    Raises:
        MeasurementError: if the channels are far apart, in no pattern that can be measured.
    """
    none = np.zeros(len(flights))
    if (measured := _arrivals(segment, flights)) is None:
        return none
    rises, falls, deviations = measured
    places = device.microphones_m - device.microphones_m.mean(0)
    radius_m = float(np.linalg.norm(places, axis=1).max())
    places, least_lag = places / radius_m, LEAST_LAG * max(radius_m / SMALL_RADIUS_M, 1)
    towards = device.loudspeaker_m / (np.linalg.norm(device.loudspeaker_m) + 1e-30)
    whiten = _whitening(places, deviations, np.column_stack([(1, 0, 0), (0, 0, 1), towards]), SIDEWAYS_SD)
    turned = _whitening(places, deviations, np.eye(3), BEND_SD)
    if np.linalg.norm(device.loudspeaker_m) > REMOTE_M:  # its direction is only as good as a tape measure
        whiten = turned
    best = min(float(np.sum((whiten @ rises) ** 2)), float(np.sum((turned @ rises) ** 2)) + TURNED_PRICE)
    lags, plane = none, np.column_stack([places, np.ones(len(places))])
    bends = np.eye(len(places)) - plane @ np.linalg.pinv(plane)
    for groups in _groupings(len(flights)):
        by_rise, by_fall = (groups @ np.linalg.lstsq(whiten @ groups, whiten @ np.transpose([rises, falls]))[0]).T
        left = float(np.sum((whiten @ (rises - by_rise)) ** 2))
        doubtful = groups.sum() in (1, len(groups) - 1) or np.abs(bends @ groups).max() < 0.1
        cost = left + GROUP_PRICE * groups.shape[1] + DOUBT_PRICE * doubtful
        agreed = np.ptp(by_fall - by_rise) < AGREEMENT * np.ptp(by_rise)
        if agreed and np.ptp(by_rise) > least_lag and cost < best and left <= MOST_CHI_SQUARED * len(flights):
            best, lags = cost, by_rise
    if np.ptp(rises - lags) > IMPOSSIBLE:
        raise MeasurementError(
            "channel_lag",
            f"The direct sound is up to {1000 * np.ptp(rises) / segment.rate:.1f} ms late on some channels, by no "
            "even delay. Check the microphones' positions, and that one clock starts all the converters.",
        )
    relative: Floats = lags - np.sort(lags)[(len(lags) - 1) // 2]
    return relative


def _arrivals(segment: Segment, flights: Floats) -> tuple[Floats, Floats, Floats] | None:
    """When each channel's first peak rises and falls, flights aside, and the doubt. None if one hears nothing."""
    low, high = (1j * np.linspace(0, segment.rate / 2, BINS) / corner for corner in CORNERS_HZ)
    band = (low / (1 + low)) ** 2 / (1 + high) ** 3 * ramp(np.linspace(4, 0, BINS))
    samples = fft.irfft(segment.spectra * band.astype(np.complex64) * delay(flights.mean() - flights), SIZE)
    noise = noise_powers(samples)
    onsets, audible = find_onsets(samples, noise)
    if not audible.all():
        return None
    cut = np.take_along_axis(samples, onsets[:, None] + np.arange(SNIPPET) - SNIPPET // 2, 1) * taper(SNIPPET, 8, 8)
    fine = fft.irfft(fft.rfft(cut, SNIPPET), SNIPPET * OVERSAMPLING) * OVERSAMPLING
    rises, falls, slopes = np.transpose([_first_peak(row) for row in fine])
    deviations = np.sqrt(noise[:, 0]) / (np.abs(slopes * OVERSAMPLING) + 1e-30) + SNIPPET * (not _alike(fine, rises))
    start = onsets - onsets.mean()
    return start + rises / OVERSAMPLING, start + falls / OVERSAMPLING, np.minimum(deviations, SNIPPET)


def _alike(pulses: Floats, rises: Floats) -> bool:
    """Whether all channels begin with the same pulse. If not, their first peaks may be different ones."""
    steps = rises.astype(int)[:, None] + np.arange(-CYCLE * OVERSAMPLING, CYCLE * OVERSAMPLING // 2)
    starts = np.take_along_axis(pulses, steps.clip(0, pulses.shape[1] - 1), 1)
    sizes = np.linalg.norm(starts, axis=1) + 1e-30
    likeness = np.abs(starts @ starts.T) / np.outer(sizes, sizes)
    return bool(likeness.min() > LEAST_LIKENESS and sizes.min() > FAINTEST_SHARE * sizes.max())


def _first_peak(pulse: Floats) -> tuple[float, float, float]:
    """Where an oversampled snippet's first peak rises and falls through half its height, and the slope as it rises."""
    sizes = np.abs(pulse[: (SNIPPET // 2 + CYCLE) * OVERSAMPLING])
    rising = int(np.argmax(sizes > FIRST_PEAK_SHARE * sizes.max()))
    peak = rising + int(np.argmax(np.diff(sizes[rising:], append=0) < 0))
    heights = np.pad(pulse / pulse[peak], 1)
    before, after = heights[peak + 1 :: -1], heights[peak + 1 :]
    up, down = (int(np.argmax(side < 0.5)) for side in (before, after))
    rise = np.interp(0.5, before[[up, up - 1]], (peak - up, peak - up + 1))
    fall = np.interp(0.5, after[[down, down - 1]], (peak + down, peak + down - 1))
    return float(rise), float(fall), float((before[up - 1] - before[up]) * pulse[peak])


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
