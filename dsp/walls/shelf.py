"""A shelf or a cupboard above the speaker. Its corner with the wall behind would pass for a wall on either side."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wallsense.dsp.echoes.rays import mirror_rays
from wallsense.dsp.walls.evidence import Evidence
from wallsense.dsp.walls.refinement import Explanation

HEIGHTS_M = np.arange(0.04, 0.8, 0.008)  # above the array
MIRRORS = np.column_stack([HEIGHTS_M, np.tile([0, 0, 1], (len(HEIGHTS_M), 1))])
LEAST_LOG_RATIO = 6.0  # the best of so many heights reaches less by chance


class Shelf(NamedTuple):
    take: Evidence  # less the shelf's echo, and with a path by it for every wall
    log_ratio: float  # of the likelihoods with it and without


def find_shelf(take: Evidence, walls: Explanation) -> Shelf | None:
    """The cabinet shades a shelf's own echo, so that is heard together with its corner with the surest wall."""
    if not walls.findings:
        return None
    left = take.without(max(walls.findings, key=lambda found: found.log_odds).plane)
    logs = sum(one.log_ratios(mirror_rays(one.layout, MIRRORS, left.planes), HEIGHTS_M)[0] for one in left.sources)
    if np.max(logs) < LEAST_LOG_RATIO:
        return None
    shelf, sources = MIRRORS[[np.argmax(logs)]], []
    for source, beside_wall in zip(take.sources, left.sources, strict=True):
        chosen = beside_wall.reflectances(mirror_rays(source.layout, shelf, left.planes))
        less = source.without(mirror_rays(source.layout, shelf, take.planes), chosen)
        layout = source.layout._replace(shelf_m=float(shelf[0, 0]))
        sources.append(replace(less, layout=layout, gains=np.vstack([source.gains, chosen[0]])))
    return Shelf(Evidence(tuple(sources)), float(np.max(logs)))
