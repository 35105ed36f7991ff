"""The level surfaces: what the speaker stands on, and the floor and ceiling as a report lists them.

A table is a plane like any other, but its echo merges with the direct sound, so the two are subtracted together. Under
a table, every later plane is heard a second time by way of it.

The floor and the ceiling are reported from the single echoes that come from straight below or above.
"""

from dataclasses import dataclass, replace
from itertools import combinations, pairwise

import numpy as np

from wallsense.base.arrays import Booleans, Complexes, Floats
from wallsense.dsp.preprocessing.alignment import Alignment
from wallsense.dsp.report import Surface
from wallsense.dsp.spectra import SHORT, delay, resized
from wallsense.dsp.walls import priors
from wallsense.dsp.walls.echoes import Echoes
from wallsense.dsp.walls.evidence import Evidence, Residual
from wallsense.dsp.walls.likelihood import MODEL_ERROR, power
from wallsense.dsp.walls.planes import UP, grid

# The direct sound.
DIRECT_ERROR = 0.002  # the fraction of its power that temperature and a warm driver change
NOISE_FLOOR = 0.25  # of the noise's power. Every cell holds the noise, so one that is quieter than this is so by chance
# A cone rings on after its pulse. The ringing starts at this fraction of the peak's power, and falls by a factor of e
# in so many samples.
RINGING_START, RINGING_SAMPLES = 0.3, 32
# The fraction of the ringing's power that may arrive outside its modelled pattern, where it could pass for a table.
RINGING_LEAK = 0.2

# The table.
CLEARANCES_M = np.arange(0.008, 0.26, 0.004)  # the depths to try, below the lower of the loudspeaker and the array
# How much stronger its echo is than the direct sound would be at that range, as it grazes the cabinet less.
TABLE_ECHO_GAIN = 1.4
CALIBRATED_REFLECTANCE = 0.95  # of a table that sounds as the hard one of the calibration did

# The surfaces that are reported. An image source is straight above or below if it is no further aside than a few
# degrees of tilt, and a driver that is not quite where the profile says, can explain.
PLUMB_RAD, PLUMB_M = 0.08, 0.05
SAME_SURFACE_M = 0.2  # by way of a near wall, a surface's echo has up to this much more path, and is nearly as steep
MIN_CLEARANCE_M = 0.02  # between a surface and the loudspeaker or the array
MAX_SURFACES = 3  # table, floor and ceiling
MIN_REFLECTANCE = 0.25  # a hand-sized object half a metre off returns about 0.15
MIN_MARGIN = 5.0  # the standard deviations by which an echo must exceed that reflectance


@dataclass(frozen=True, slots=True, eq=False)
class Support:
    """What the speaker stands on: a table, or a stand too narrow to echo."""

    residual: Residual  # less the direct sound and the table's echo. Its layout has the table's depth
    reflectance: float = 0.0
    log_odds: float = 0.0  # against a stand


def on_stand(alignment: Alignment, whole: Residual) -> Support:
    """Subtract the direct sound as it is in free field."""
    return Support(_subtract_direct(whole, whole.direct, alignment.templates.direct_error_power))


def on_table(alignment: Alignment, whole: Residual) -> Support:
    """Subtract the direct sound as it is on the likeliest table: the calibrated one if that fits, and else any."""
    templates, bank, free = alignment.templates, whole.bank, on_stand(alignment, whole).residual
    if alignment.device.loudspeaker.is_remote:
        return Support(free, log_odds=-np.inf)
    if templates.on_table is not None:
        with_table = bank.analyse_model(templates.on_table)
        residual = _subtract_direct(whole, with_table, templates.direct_error_power)
        floor = free.cells.floor + MODEL_ERROR * power(with_table - whole.direct)
        log_ratios = np.log((power(free.cells.residual) + floor) / (power(residual.cells.residual) + floor))
        log_odds = float(log_ratios.sum())
        if log_odds > 0:
            layout = whole.layout._replace(table_m=templates.table_m)
            return Support(replace(residual, layout=layout), CALIBRATED_REFLECTANCE, log_odds)
    table = _uncalibrated_table(free, templates.direct_path)
    # No model knows just how the table's echo gets round the cabinet, so as much again may be left of it. That
    # echo was also in the direct sound when its level was fitted, so some of the direct sound may be left too.
    echo = free.cells.residual - table.residual.cells.residual
    unmodelled = echo + np.sqrt(max(templates.direct_error_power, MODEL_ERROR)) * whole.direct
    return replace(table, residual=_allow_for_ringing(table.residual, unmodelled))


def _subtract_direct(whole: Residual, direct: Complexes, ringing: float) -> Residual:
    """`ringing` is the fraction of the direct sound's power that its model misses."""
    floor = NOISE_FLOOR * whole.noise + DIRECT_ERROR * power(direct)
    residual = replace(whole, cells=whole.cells._replace(residual=whole.cells.residual - direct, floor=floor))
    return _allow_for_ringing(residual, np.sqrt(ringing) * direct)


def _allow_for_ringing(residual: Residual, unmodelled: Complexes) -> Residual:
    """Note in the cells that a sound about as large as `unmodelled` [cells, microphones] may be left in them.

    That sound and its tail cross the array as its peak does, so only the power in that one pattern is discounted.
    """
    if not unmodelled.any():
        return residual
    bank, cells, powers = residual.bank, residual.cells, power(unmodelled)
    peaks = np.array([first + np.argmax(powers[first:end]) for first, end in pairwise(bank.bands.starts)])
    patterns = (unmodelled[peaks] / np.sqrt(powers[peaks, None] + 1e-30)).astype(np.complex64)
    after_peak = bank.times - bank.times[peaks][bank.cell_bands]
    tail = RINGING_START * powers[peaks][bank.cell_bands] * np.exp(-np.abs(after_peak) / RINGING_SAMPLES)
    ringing = powers + np.where(after_peak > 0, tail, 0)
    # The other patterns hold only clutter, and so show how much clutter there is in this one.
    in_pattern = np.abs(np.sum(cells.residual * patterns[bank.cell_bands].conj(), 1)) ** 2
    clutter = (np.maximum(power(cells.residual) - in_pattern, 0) + cells.floor) / (patterns.shape[1] - 1)
    fractions = (ringing / (ringing + clutter + 1e-30)).astype(np.float32)
    return replace(residual, cells=cells._replace(ringing_patterns=patterns, ringing_fractions=fractions))


def _uncalibrated_table(residual: Residual, direct_path: Complexes) -> Support:
    """The table whose echo explains most, if that echo is a delayed copy of the direct sound.

    The echo creeps up the cabinet and across the array as the direct sound does. So each microphone's direct sound
    serves as its pulse, and the rays are traced as if all microphones lay on the array's axis.
    """
    layout = residual.layout
    on_axis = layout._replace(microphones_m=layout.microphones_m * [0, 0, 1], lags=np.zeros(1))
    radius_m = np.hypot(layout.microphones_m[:, 0], layout.microphones_m[:, 1]).mean()
    lengths_m = np.hypot(np.linalg.norm(on_axis.microphones_m - layout.loudspeaker_m, axis=1), radius_m)
    pulses = resized(direct_path * delay(-lengths_m * layout.samples_per_m), SHORT)
    copies = residual.bank.tabulate((pulses * (TABLE_ECHO_GAIN * lengths_m[:, None]))[None])
    model, cells = replace(residual, layout=on_axis, pulses=copies), residual.cells
    leaked = RINGING_LEAK * cells.ringing_fractions * power(cells.residual)
    evidence = Evidence((replace(model, cells=cells._replace(floor=cells.floor + leaked)),))

    lowest_m = min(layout.loudspeaker_m[2], layout.microphones_m[:, 2].min())
    tables = evidence.weigh(grid(CLEARANCES_M - lowest_m, 0, -UP))
    best = int(np.argmax(tables.over_nothing))
    plane = tables.planes[best]
    fit = evidence.fit(plane)
    (rest,) = Evidence((model,)).subtract(plane, fit).residuals
    return Support(
        residual=replace(residual, cells=rest.cells, layout=layout._replace(table_m=float(plane[0]))),
        reflectance=min(TABLE_ECHO_GAIN * float(fit.reflectances[0][0, :3].mean()), 1.0),
        log_odds=float(tables.over_nothing[best]),
    )


def reported_surfaces(support: Support, echoes: Echoes) -> list[Surface]:
    """The table, and then the strong echoes from straight above or below, nearest first."""
    loudspeaker_m, images_m = echoes.alignment.device.loudspeaker.position_m, echoes.images_m
    surfaces = []
    heights_m = []  # of the loudspeaker's image in each surface, above or below the array's centre
    if depth_m := support.residual.layout.table_m:
        surfaces.append(Surface(depth_m, None, support.reflectance, priors.probability(max(support.log_odds, 0))))
        heights_m.append(2 * depth_m + float(loudspeaker_m[2]))
    margins = (1 - MIN_REFLECTANCE / echoes.reflectances) * echoes.significances
    for index in np.flatnonzero(are_plumb(images_m, loudspeaker_m) & (margins > MIN_MARGIN)):
        height_m = float(np.sqrt(max(images_m[index] @ images_m[index] - loudspeaker_m[:2] @ loudspeaker_m[:2], 0)))
        below_m, above_m = _if_below_and_if_above(height_m, float(loudspeaker_m[2]))
        if (below_m or above_m) and not _is_further_bounce(height_m, heights_m, float(loudspeaker_m[2])):
            reflectance = min(float(echoes.reflectances[index]), 1.0)
            surfaces.append(Surface(below_m, above_m, reflectance, priors.probability(margins[index])))
            heights_m.append(height_m)
    return surfaces[:MAX_SURFACES]


def are_plumb(images_m: Floats, loudspeaker_m: Floats) -> Booleans:
    """[images]: whether each image source lies straight above or below the loudspeaker."""
    aside_m = np.linalg.norm(images_m[:, :2] - loudspeaker_m[:2], axis=1)
    plumb: Booleans = aside_m < PLUMB_RAD * np.linalg.norm(images_m, axis=1) + PLUMB_M
    return plumb


def _is_further_bounce(height_m: float, nearer_m: list[float], loudspeaker_z_m: float) -> bool:
    """Whether an image at this height comes of two nearer surfaces in turn, or of one of them and a near wall."""
    slack_m = 2 * abs(loudspeaker_z_m) + SAME_SURFACE_M / 2
    by_two = any(abs(height_m - first - second) < slack_m for first, second in combinations(nearer_m, 2))
    return by_two or any(height_m - other < SAME_SURFACE_M for other in nearer_m)


def _if_below_and_if_above(height_m: float, loudspeaker_z_m: float) -> tuple[float | None, float | None]:
    """The distances of a surface that lies midway to an image at this height, if that is below and if it is above.

    A distance is None if the surface would then pass between the loudspeaker and the array.
    """
    below_m, above_m = (height_m - loudspeaker_z_m) / 2, (height_m + loudspeaker_z_m) / 2
    return (
        below_m if below_m > max(-loudspeaker_z_m, 0) + MIN_CLEARANCE_M else None,
        above_m if above_m > max(loudspeaker_z_m, 0) + MIN_CLEARANCE_M else None,
    )
