"""Search for the set of walls that explains a take best.

An explanation grows from one wall by whichever other adds most. Each brings its paths by the table and round its
corners with those before it, and has to beat both an object in its place and nothing at all.
"""

from collections.abc import Iterator
from functools import reduce

import numpy as np

from wallsense.dsp.arrays import Floats
from wallsense.dsp.walls.evidence import Evidence
from wallsense.dsp.walls.planes import COARSE_BANDS, STEP, alike, grid, hidden, peaks
from wallsense.dsp.walls.refinement import Explanation, refine
from wallsense.dsp.walls.selection import SQUARE_COST, WALL_COST, climb, weigh

SHORTLIST = 6  # of the proposals, that are followed up
FIRST_WALLS = 2  # from which an explanation is grown
NEXT_WALLS = 2  # that are followed up at each step
MOST_WALLS = 5
HEIGHTS_M = (0.3, 1.8)  # of the floor or the ceiling, by way of which a wall may be heard


def find_walls(take: Evidence, heard: Floats, near: Floats, distances_m: Floats) -> Explanation:
    """The best explanation that begins with a proposed wall.

    Args:
        heard: The planes of the echoes that the search found.
        near: A grid of planes, close to the cabinet.
        distances_m: At which a wall is sought square to the first.
    """
    proposed = np.vstack([heard, climb(take, _scan(take, near, SHORTLIST), (0.5,)).planes])
    shortlist = climb(take, peaks(proposed, weigh(take, proposed).gains, SHORTLIST), (0.25,))
    candidates = np.vstack([shortlist.planes, heard])
    explanations = [(0.0, take.planes)]
    # A corner's echo may be plainer than either wall's, so the best that lie behind no other are tried as well.
    behind = hidden(shortlist.planes, shortlist.planes) & ~alike(shortlist.planes, shortlist.planes)
    in_view = ~behind[:, shortlist.over_nothing > 0].any(1)
    firsts = [peaks(shortlist.planes[some], shortlist.gains[some], FIRST_WALLS) for some in (slice(None), in_view)]
    for first in np.vstack(firsts):
        if not any(alike(first[None], planes).any() for _, planes in explanations):
            explanations += _grow(take, first, candidates, distances_m)
    best = max(explanations, key=lambda explanation: explanation[0])[1]
    return refine(take, _in_front(take, best, candidates))


def _grow(left: Evidence, plane: Floats, candidates: Floats, distances_m: Floats) -> Iterator[tuple[float, Floats]]:
    """Ever larger explanations that begin with `plane`, each with its log odds.

    The first wall may be unlikely by itself: in a corner, it is the two together that explain the take.
    """
    first = climb(left, plane[None], (0.125,))
    if first.over_nothing[0] < -SQUARE_COST:
        return
    total, left = float(first.gains[0]), left.without(first.planes[0])
    square = grid(distances_m, left.planes[0, 1] + np.array([-np.pi / 2, np.pi / 2]))
    candidates = np.vstack([candidates, climb(left, _scan(left, square, NEXT_WALLS), (0.5,)).planes])
    while True:
        yield total, left.planes
        candidates = candidates[~hidden(candidates, left.planes).any(1) & ~hidden(left.planes, candidates).any(0)]
        weighed = weigh(left, candidates)
        candidates, gains = (values[weighed.over_nothing > -WALL_COST] for values in (candidates, weighed.gains))
        if not len(candidates) or len(left.planes) == MOST_WALLS:
            return
        tried = climb(left, peaks(candidates, gains, NEXT_WALLS), (0.25, 0.125))
        best = int(np.argmax(tried.gains))
        if tried.gains[best] < 0:
            return
        total, left = total + float(tried.gains[best]), left.without(tried.planes[best])


def _in_front(take: Evidence, planes: Floats, candidates: Floats) -> Floats:
    """A wall's echo by way of the floor looks like a wall behind it. So one gives way to any that holds in front."""
    planes = planes.copy()
    for index, plane in enumerate(planes):
        others = np.delete(planes, index, 0)
        facing = np.cos(candidates[:, 1] - plane[1]) > np.cos(STEP[1])
        heights_m = np.sqrt(np.maximum(plane[0] ** 2 - candidates[:, 0] ** 2, 0))
        facing &= (heights_m > HEIGHTS_M[0]) & (heights_m < HEIGHTS_M[1])
        nearer = candidates[facing & ~hidden(candidates, others).any(1)]
        if len(nearer):
            left = reduce(Evidence.without, planes, take)
            tried = climb(left, peaks(nearer, weigh(left, nearer).gains, NEXT_WALLS), (0.25, 0.125))
            if tried.over_all.max() > SQUARE_COST:  # it is parallel to the wall behind it, which proves nothing
                plane[:] = tried.planes[np.argmax(tried.gains)]
    return planes


def _scan(left: Evidence, planes: Floats, count: int) -> Floats:
    return peaks(planes, weigh(left, planes, COARSE_BANDS).over_nothing, count)
