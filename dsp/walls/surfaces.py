"""Tables, floors and ceilings: what the speaker stands on, and echoes from straight below or above it.

What the speaker stands on. A table is part of the direct sound, and repeats the echo of every near wall.

A shelf or a cupboard above the speaker. Its corner with the wall behind would pass for a wall on either side.

Echoes from above and below: floor, ceiling, cupboards, and their corners with the walls.

They are no wall's own, but they cover some that are, and in the bass they look like any. So they go first.
"""

from dataclasses import dataclass, replace
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np

from wallsense.base.arrays import Booleans, Complexes, Floats
from wallsense.dsp.echoes import STEEP_LEVEL, Echoes, image_rays, mirror_rays
from wallsense.dsp.preprocessing.alignment import Alignment
from wallsense.dsp.report import Surface
from wallsense.dsp.spectra import SHORT, delay, resized
from wallsense.dsp.walls.evidence import Evidence, Source
from wallsense.dsp.walls.likelihood import MODEL_ERROR, power
from wallsense.dsp.walls.priors import OVERHEAD, TABLES, priors_for
from wallsense.dsp.walls.search import Explanation, confidence, planes_of

DIRECT_ERROR = 0.002  # in power: what temperature and a warm driver change of the direct sound
NOISE_FLOOR = 0.25  # of the noise, which the cells hold anyway: one that is quieter is so by chance
CLEARANCES_M = np.arange(0.008, 0.26, 0.004)  # of a table, under the lower of the loudspeaker and the array
UNSHADED = 1.4  # a table's echo beside the direct sound, distance aside: it leaves the cone at less of a graze
BARE_REFLECTANCE = 0.95  # of a table that sounds as the calibration's hard one did
LEVEL_DOUBT = 0.02  # in power: what an uncalibrated table's echo may have added to the direct sound as it was fitted
EARLY = 96  # samples after the emission, within which a table is heard
TAIL, TAIL_SAMPLES = 0.3, 32  # a cone rings on from this share of its peak power, which falls by e in so many samples
TABLE_COST = 3.0  # log odds against a table at any one depth


@dataclass(frozen=True, slots=True, eq=False)
class Standing:
    source: Source  # less its direct sound, the table's share included. Its layout has the table
    reflectance: float = 0.0
    log_odds: float = 0.0  # against no table


def standings(alignment: Alignment, heard: Source) -> tuple[Standing, Standing]:
    """Two accounts of the direct sound: on a narrow stand, and on the likeliest table, calibrated or not."""
    templates, bank = alignment.templates, heard.bank
    direct = bank.analyse_model(templates.direct_path)
    free = _ringing(_less(heard, direct), np.sqrt(templates.direct_error_power) * direct)
    if alignment.device.loudspeaker.is_remote:
        return Standing(free), Standing(free, log_odds=-np.inf)
    if templates.on_table is not None:
        on_table = bank.analyse_model(templates.on_table)
        left, echo = (
            _ringing(_less(heard, on_table), np.sqrt(templates.direct_error_power) * on_table).cells,
            on_table - direct,
        )
        floor = free.cells.floor + MODEL_ERROR * power(echo)
        falls = np.log((power(free.cells.residual) + floor) / (power(left.residual) + floor))
        if (log_odds := float(falls[bank.times < EARLY].sum())) > 0:
            on_it = replace(free, cells=left, layout=free.layout._replace(table_m=templates.table_m))
            return Standing(free), Standing(on_it, BARE_REFLECTANCE, log_odds)
    table = _mirror(free, templates.direct_path)
    echo = free.cells.residual - table.source.cells.residual  # no model knows just how that gets round the cabinet
    unknown = echo + np.sqrt(max(templates.direct_error_power, LEVEL_DOUBT)) * direct
    return Standing(free), replace(table, source=_ringing(table.source, unknown))


def _less(heard: Source, direct: Complexes) -> Source:
    floor = NOISE_FLOOR * heard.noise + DIRECT_ERROR * power(direct)
    return replace(heard, cells=heard.cells._replace(residual=heard.cells.residual - direct, floor=floor))


def _ringing(left: Source, unknown: Complexes) -> Source:
    """With the `ringing` of its cells: a sound of about this size may remain, and arrives as the direct sound does."""
    if not unknown.any():
        return left
    bands, times, powers = left.bank.cell_bands, left.bank.times, power(unknown)
    peaks = np.array([first + np.argmax(powers[first:end]) for first, end in pairwise(left.bank.bands.starts)])[bands]
    patterns, late = unknown[peaks] / np.sqrt(powers[peaks, None] + 1e-30), times - times[peaks]
    expected = powers + (late > 0) * TAIL * powers[peaks] * np.exp(-np.abs(late) / TAIL_SAMPLES)
    across = power(left.cells.residual) - np.abs(np.sum(left.cells.residual * patterns.conj(), 1)) ** 2
    clutter = (np.maximum(across, 0) + left.cells.floor) / (patterns.shape[1] - 1)
    fractions = (expected / (expected + clutter + 1e-30)).astype(np.float32)
    by_band = patterns[left.bank.bands.starts[:-1]].astype(np.complex64)
    return replace(left, cells=left.cells._replace(ringing_patterns=by_band, ringing_fractions=fractions))


def _mirror(heard: Source, direct_path: Complexes) -> Standing:
    """The table under which the loudspeaker's image explains most.

    Its echo creeps up the cabinet and across the array as the direct sound does, so only heights tell them apart.
    """
    layout = heard.layout._replace(microphones_m=heard.layout.microphones_m * [0, 0, 1], lags=np.zeros(1))
    microphones, (x, y, z) = layout.microphones_m, layout.loudspeaker_m
    radii_m = np.hypot(*heard.layout.microphones_m.T[:2])
    lengths_m = np.hypot(np.linalg.norm(microphones - layout.loudspeaker_m, axis=1), radii_m.mean())
    pulses = resized(direct_path * delay(-lengths_m * layout.samples_per_m), SHORT) * (UNSHADED * lengths_m[:, None])
    depths_m = CLEARANCES_M - min(z, microphones[:, 2].min())
    images = np.array([x, y, -z]) - np.outer(2 * depths_m, [0, 0, 1])
    rays = image_rays(layout, images)
    source = replace(heard, pulses=heard.bank.tabulate(pulses[None]))
    priors = priors_for(TABLES, False)
    ratios = source.ratios(rays, priors.options)
    log_ratios = priors.log_ratios(ratios, depths_m)[0]
    best = int(np.argmax(log_ratios))
    chosen = priors.estimate(ratios[best])
    cells, reflectance = source.without(rays[best][None], chosen).cells, UNSHADED * float(chosen[0, :3].mean())
    left = replace(heard, cells=cells, layout=heard.layout._replace(table_m=float(depths_m[best])))
    return Standing(left, min(reflectance, 1.0), float(log_ratios[best]) - TABLE_COST)


HEIGHTS_M = np.arange(0.04, 0.8, 0.008)  # above the array
MIRRORS = np.column_stack([HEIGHTS_M, np.tile([0, 0, 1], (len(HEIGHTS_M), 1))])
MIN_LOG_RATIO = 6.0  # the best of so many heights reaches less by chance


class Shelf(NamedTuple):
    take: Evidence  # less the shelf's echo, and with a path by it for every wall
    log_ratio: float  # of the likelihoods with it and without


def find_shelf(take: Evidence, walls: Explanation) -> Shelf | None:
    """The cabinet shades a shelf's own echo, so that is heard together with its corner with the surest wall."""
    if not walls.findings:
        return None
    left = take.without(max(walls.findings, key=lambda found: found.log_odds).plane)
    logs = sum(one.log_ratios(mirror_rays(one.layout, MIRRORS, left.planes), HEIGHTS_M)[0] for one in left.sources)
    if np.max(logs) < MIN_LOG_RATIO:
        return None
    shelf, sources = MIRRORS[[np.argmax(logs)]], []
    for source, beside_wall in zip(take.sources, left.sources, strict=True):
        chosen = beside_wall.reflectances(mirror_rays(source.layout, shelf, left.planes))
        less = source.without(mirror_rays(source.layout, shelf, take.planes), chosen)
        layout = source.layout._replace(shelf_m=float(shelf[0, 0]))
        sources.append(replace(less, layout=layout, gains=np.vstack([source.gains, chosen[0]])))
    return Shelf(Evidence(tuple(sources)), float(np.max(logs)))


NEAREST_M = 0.9  # of path: a nearer wall's own echoes are steep, as the loudspeaker lies below the array
ECHO_COST = 12.0  # log odds: among clutter, the search finds steep echoes that are parts of a wall's


def remove_background(source: Source, echoes: Echoes) -> Source:
    """Take out each steep echo that is plain, unless a wall at its range explains it as well."""
    images_m = echoes.images_m[(echoes.levels < STEEP_LEVEL) & (echoes.ranges_m > NEAREST_M)]
    if not len(images_m):
        return source
    rays, priors = image_rays(source.layout, images_m), priors_for(OVERHEAD, False)
    planes = planes_of(images_m, source.layout)
    as_wall = Evidence((source,)).weigh(planes.reshape(-1, 2))[0].reshape(len(planes), -1).max(1)
    distances_m = planes[:, 0, 0]
    ratios = source.weighted(source.ratios(rays, priors.options), distances_m)
    as_echo = priors.log_ratios(ratios, distances_m)[0]
    for index in np.argsort(-as_echo):
        if as_echo[index] > max(as_wall[index], ECHO_COST):
            own = rays[index][None]
            source = source.without(own, priors.estimate(source.ratios(own, priors.options)[0]))
    return source


PLUMB = 0.08  # of a unit direction: a few degrees of tilt
PLUMB_M = 0.05  # and a driver that is not quite where the profile says
SAME_SURFACE_M = 0.2  # of path: by way of a near wall, a surface's echo comes this little later, and nearly as plumb
CLEARANCE_M = 0.02
MAX_SURFACES = 3  # table, floor, ceiling
MIN_REFLECTANCE = 0.25  # a hand-sized object half a metre off returns about 0.15
MIN_MARGIN = 5.0  # standard deviations, by which an echo exceeds that


def are_plumb(images_m: Floats, loudspeaker_m: Floats) -> Booleans:
    aside_m = np.linalg.norm(images_m[:, :2] - loudspeaker_m[:2], axis=1)
    plumb: Booleans = aside_m < PLUMB * np.linalg.norm(images_m, axis=1) + PLUMB_M
    return plumb


def select_surfaces(standing: Standing, echoes: Echoes) -> list[Surface]:
    """Nearest first. A height is that of the loudspeaker's image in a surface, from the array's centre."""
    loudspeaker_m, images_m = echoes.alignment.device.loudspeaker.position_m, echoes.images_m
    surfaces, heights = [], []
    if depth_m := standing.source.layout.table_m:
        surfaces.append(Surface(depth_m, None, standing.reflectance, confidence(max(standing.log_odds, 0))))
        heights.append(2 * depth_m + float(loudspeaker_m[2]))
    margins = (1 - MIN_REFLECTANCE / echoes.reflectances) * echoes.significances
    for index in np.flatnonzero(are_plumb(images_m, loudspeaker_m) & (margins > MIN_MARGIN)):
        height = float(np.sqrt(max(images_m[index] @ images_m[index] - loudspeaker_m[:2] @ loudspeaker_m[:2], 0)))
        if not _is_further_bounce(height, heights, loudspeaker_m):
            below, above = _readings(height, float(loudspeaker_m[2]))
            if below is not None or above is not None:
                reflectance = min(float(echoes.reflectances[index]), 1.0)
                surfaces.append(Surface(below, above, reflectance, confidence(margins[index])))
                heights.append(height)
    return surfaces[:MAX_SURFACES]


def _is_further_bounce(height: float, heights: list[float], loudspeaker_m: Floats) -> bool:
    slack = 2 * abs(loudspeaker_m[2]) + SAME_SURFACE_M / 2
    twice = any(abs(height - first - second) < slack for first, second in combinations(heights, 2))
    return twice or any(height - other < SAME_SURFACE_M for other in heights)


def _readings(height: float, source: float) -> tuple[float | None, float | None]:
    """A surface lies midway between the loudspeaker and its image, and not between the loudspeaker and the array."""
    below, above = (height - source) / 2, (height + source) / 2
    return (
        below if below > max(-source, 0) + CLEARANCE_M else None,
        above if above > max(source, 0) + CLEARANCE_M else None,
    )
