"""The bands in which a response at the seat is kept, and how a spectrum or an impulse response is reduced to them.

A band's value is the mean power within it. In arrays [..., bands], a band that was not measured is NaN.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.dsp.seat.measurement import (
    BAND_COUNT,
    BANDS_AN_OCTAVE,
    FIRST_BAND_HZ,
    LEVEL_RANGE_DB,
    Levels,
    SeatOutput,
)
from wallsense.dsp.spectra import ramp

CENTRES_HZ = FIRST_BAND_HZ * 2 ** (np.arange(BAND_COUNT) / BANDS_AN_OCTAVE)
EDGES_HZ = FIRST_BAND_HZ * 2 ** ((np.arange(BAND_COUNT + 1) - 0.5) / BANDS_AN_OCTAVE)
NEAR_ZERO_HZ = 0.1  # stands for 0 Hz, which has no logarithm
ROUNDING = 1e-3  # a frequency that is this close to a band's centre, as a fraction, is that centre in fewer digits

MIDRANGE_HZ = (500.0, 2000.0)  # the bass is judged against the mean power in this range
MIN_MIDRANGE_OCTAVES = 0.75  # of it must have been measured
SUBWOOFER_DB = 20.0  # no room raises a whole octave of bass this far above the midrange

# The window on an impulse response. It opens early enough for a subwoofer's slow rise or a linear-phase crossover, and
# stays open while the modes of a living room ring.
BEFORE_PEAK_S, AFTER_PEAK_S = 0.1, 0.8
FADE_IN_S, FADE_OUT_S = 0.05, 0.3
TRANSFORM_S = 4.0  # the window is padded to this length, so that even the lowest band holds a bin


def band_powers(frequencies_hz: Floats, power: Floats) -> Floats:
    """The power [bands] of a spectrum that is given at any rising frequencies, dense or sparse.

    The points are joined by lines that are straight in decibels against octaves, as a roll-off is. A band that holds
    several points gets the mean power along those lines. Any other band gets their value at its centre, since
    averaging would smooth a spectrum that is already in bands. A band whose centre lies beyond the points is NaN.
    """
    octaves = np.log2(np.maximum(frequencies_hz, NEAR_ZERO_HZ))
    log_power = np.log(np.maximum(power, np.finfo(float).tiny))

    def power_at(hertz: Floats) -> Floats:
        on_lines: Floats = np.exp(np.interp(np.log2(hertz), octaves, log_power))
        return on_lines

    knots_hz = np.union1d(np.clip(frequencies_hz, EDGES_HZ[0], EDGES_HZ[-1]), EDGES_HZ)
    at_knots = power_at(knots_hz)
    areas = np.diff(knots_hz) * (at_knots[1:] + at_knots[:-1]) / 2
    means = np.add.reduceat(areas, np.searchsorted(knots_hz, EDGES_HZ[:-1])) / np.diff(EDGES_HZ)
    holds_several = np.diff(np.searchsorted(frequencies_hz, EDGES_HZ)) > 1
    is_covered = np.isclose(np.clip(CENTRES_HZ, frequencies_hz[0], frequencies_hz[-1]), CENTRES_HZ, rtol=ROUNDING)
    return np.where(is_covered, np.where(holds_several, means, power_at(CENTRES_HZ)), np.nan)


def impulse_powers(samples: Floats, sample_rate: float, peak: int) -> Floats:
    """The power [bands] of an impulse response [samples], within the window around the sample `peak`."""
    offsets = np.arange(-round(BEFORE_PEAK_S * sample_rate), round(AFTER_PEAK_S * sample_rate))
    offsets = offsets[(peak + offsets >= 0) & (peak + offsets < len(samples))]
    times_s = offsets / sample_rate
    window = ramp((times_s + BEFORE_PEAK_S) / FADE_IN_S) * ramp((AFTER_PEAK_S - times_s) / FADE_OUT_S)
    size = round(TRANSFORM_S * sample_rate)
    spectrum = np.fft.rfft(samples[peak + offsets] * window, size)
    return band_powers(np.fft.rfftfreq(size, 1 / sample_rate), np.abs(spectrum) ** 2)


def as_levels(powers: Floats) -> Levels:
    """Powers [bands] in the form in which they are stored: in decibels, rounded to a tenth."""
    levels_db = np.clip(10 * np.log10(np.maximum(powers, np.finfo(float).tiny)), *LEVEL_RANGE_DB)
    return tuple(None if np.isnan(level_db) else round(level_db, 1) for level_db in levels_db.tolist())


def powers_of(output: SeatOutput) -> Floats:
    """The output's powers [positions, bands]."""
    powers: Floats = 10 ** (np.array(output.positions, float) / 10)
    return powers


def without_microphone(output: SeatOutput, calibration: Sequence[tuple[float, float]]) -> SeatOutput:
    """The output with the microphone's own response subtracted. That is given as pairs of hertz and decibels.

    Beyond the calibration's first and last points, their levels hold.
    """
    points_hz, gains_db = np.array(calibration).T
    gain_db = np.interp(np.log(CENTRES_HZ), np.log(np.maximum(points_hz, NEAR_ZERO_HZ)), gains_db)
    corrected = powers_of(output) / 10 ** (gain_db / 10)
    return replace(output, positions=tuple(map(as_levels, corrected)), calibrated=True)


def mean_of_measured(powers: Floats) -> Floats:
    """The mean [bands] of powers [positions, bands], over the positions at which each band was measured."""
    counts = np.sum(~np.isnan(powers), 0)
    return np.where(counts, np.nansum(powers, 0) / np.maximum(counts, 1), np.nan)


def smoothed(powers: Floats, octaves: float) -> Floats:
    """The running mean of powers [bands], in a Gaussian window that is this wide at half its height. NaN stays NaN."""
    width = octaves * BANDS_AN_OCTAVE
    steps = np.arange(-round(2 * width), round(2 * width) + 1)
    window, is_measured = 0.5 ** (2 * steps / width) ** 2, ~np.isnan(powers)
    sums, weights = (np.convolve(values, window, "same") for values in (np.nan_to_num(powers), is_measured))
    return np.where(is_measured, sums / np.maximum(weights, 1), np.nan)


def midrange_power(powers: Floats) -> float | None:
    """The mean of powers [bands] over the midrange. None if there is no midrange to speak of, as with a subwoofer."""
    midrange = powers[(MIDRANGE_HZ[0] < CENTRES_HZ) & (MIDRANGE_HZ[1] > CENTRES_HZ) & ~np.isnan(powers)]
    if len(midrange) < MIN_MIDRANGE_OCTAVES * BANDS_AN_OCTAVE:
        return None
    bass = np.nanmax(smoothed(powers, 1.0)[MIDRANGE_HZ[0] > CENTRES_HZ], initial=0)
    return float(midrange.mean()) if bass < 10 ** (SUBWOOFER_DB / 10) * midrange.mean() else None
