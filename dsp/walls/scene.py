"""The whole explanation of a take: what the speaker stands on, and the walls around it.

Some things must be assumed before walls can be sought: whether there is a table and, if the profile has no
directivity, the cabinet's shape and how much it shields the microphones. Each combination is a hypothesis.

The cabinet decides when an echo is expected, so each cabinet needs a search of its own. The table and the shielding do
not, and searching under all of them would mostly find the same walls. So one hypothesis is searched for each cabinet,
and the others are scored by refitting its walls. If another then takes the lead, it is searched in turn. The best few
of those that were searched are then refined into scenes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.dsp.preprocessing.alignment import Alignment
from wallsense.dsp.walls import priors, search
from wallsense.dsp.walls.echoes import Echoes, find_echoes
from wallsense.dsp.walls.evidence import Evidence, Residual
from wallsense.dsp.walls.planes import GRID_STEP, walls_at_range
from wallsense.dsp.walls.search import Explanation, FoundWall
from wallsense.dsp.walls.surfaces import Support, on_stand, on_table

MIN_GAP_M = 0.025  # from the outermost microphone to the nearest wall that is sought: a cabinet's rim, and some air
OVERREACH_M = 0.1  # walls are sought this far out of range, since such a wall still hides what lies behind it
UNDECIDED_LOG_ODDS = 4.0  # the walls may still overturn log odds this large, for or against a table
FINALIST_LOG_ODDS = 8.0  # a hypothesis that lies further behind the best is not refined, and gives no rival scene


@dataclass(frozen=True, slots=True, eq=False)
class Scene:
    echoes: Sequence[Echoes]  # of each loudspeaker
    support: Support  # as the loudspeaker that is surest of it hears it
    walls: tuple[FoundWall, ...]  # nearest first
    remainder: Evidence  # what is left unexplained
    log_odds: float  # against neither table nor wall
    limits_m: tuple[float, float]  # the distances between which walls were sought
    rivals: tuple["Scene", ...] = ()  # scenes under other hypotheses, which are nearly as likely


@dataclass(slots=True, eq=False)
class _Hypothesis:
    """A cabinet, a shielding and a support, with the best explanation that was found under them so far."""

    echoes: Sequence[Echoes]  # of each loudspeaker, as this cabinet has them
    supports: Sequence[Support]  # of each loudspeaker
    prior_log_odds: float  # of the cabinet and the shielding
    evidence: Evidence  # for the first wall
    explanation: Explanation
    proposed: Floats | None = None  # the planes from which it was searched, or None if it was not

    @property
    def log_odds(self) -> float:
        return self.prior_log_odds + _support_log_odds(self.supports) + self.explanation.log_odds

    @property
    def has_table(self) -> bool:
        return bool(self.supports[0].residual.layout.table_m)

    def keep_if_better(self, explanation: Explanation) -> None:
        if explanation.log_odds > self.explanation.log_odds:
            self.explanation = explanation


def explain_scene(cabinets: Sequence[Sequence[Alignment]], max_distance_m: float) -> Scene:
    """One set of walls for all loudspeakers, under the hypothesis with which they explain most.

    Args:
        cabinets: Each loudspeaker's alignment, for each cabinet that the profile leaves open. The likeliest is first.
    """
    microphones_m = cabinets[0][0].device.microphones_m
    nearest_m = float(min(np.hypot(microphones_m[:, 0], microphones_m[:, 1]).max() + MIN_GAP_M, max_distance_m / 2))
    distances_m = np.arange(nearest_m, max_distance_m + OVERREACH_M, GRID_STEP[0])
    hypotheses = []
    for rank, alignments in enumerate(cabinets):
        log_odds = priors.RIVAL_CABINET_LOG_ODDS if rank else 0.0
        hypotheses += _explain_under_cabinet(alignments, log_odds, max_distance_m, distances_m)
    threshold = max(hypothesis.log_odds for hypothesis in hypotheses) - FINALIST_LOG_ODDS
    scenes = [
        _finish(hypothesis, hypothesis.proposed, distances_m, (nearest_m, max_distance_m))
        for hypothesis in hypotheses
        if hypothesis.proposed is not None and hypothesis.log_odds > threshold
    ]
    best, *rivals = sorted(scenes, key=lambda scene: -scene.log_odds)
    return replace(best, rivals=tuple(rivals))


def _finish(hypothesis: _Hypothesis, proposed: Floats, distances_m: Floats, limits_m: tuple[float, float]) -> Scene:
    """Look for a shelf and for walls in front of those found, and refine the walls."""
    evidence, explanation = search.search_under_shelf(
        hypothesis.evidence, hypothesis.explanation, proposed, distances_m
    )
    walls = search.refine_walls(evidence, search.prefer_nearer(explanation.remainder, proposed))
    refined = search.explain_by(evidence, np.reshape([wall.plane for wall in walls], (-1, 3)))
    return Scene(
        echoes=hypothesis.echoes,
        support=max(hypothesis.supports, key=lambda support: support.log_odds),
        walls=walls,
        remainder=refined.remainder,
        log_odds=replace(hypothesis, explanation=refined).log_odds,
        limits_m=limits_m,
    )


def _explain_under_cabinet(
    alignments: Sequence[Alignment], cabinet_log_odds: float, max_distance_m: float, distances_m: Floats
) -> list[_Hypothesis]:
    """The hypotheses with this cabinet, each with its walls. The one that ends in the lead has been searched."""
    echoes = [find_echoes(alignment, max_distance_m) for alignment in alignments]
    residuals = [Residual.of(alignment, max_distance_m) for alignment in alignments]
    hypotheses, near = [], None
    for shielding, shielding_log_odds in alignments[0].templates.shieldings:
        shielded = [replace(residual, shielding=shielding) for residual in residuals]
        stands, tables = list(map(on_stand, alignments, shielded)), list(map(on_table, alignments, shielded))
        if near is None:
            near = search.near_candidates(Evidence(tuple(stand.residual for stand in stands)), distances_m)
        for supports in _likely_supports(stands, tables, float(near.over_nothing.max())):
            evidence = Evidence(
                tuple(map(search.subtract_steep_echoes, (support.residual for support in supports), echoes))
            )
            log_odds = cabinet_log_odds + shielding_log_odds
            hypotheses.append(_Hypothesis(echoes, supports, log_odds, evidence, Explanation(0.0, evidence)))
    assert near is not None

    while (leader := _leader(hypotheses)).proposed is None:
        pairs = zip(echoes, leader.evidence.residuals, strict=True)
        by_echoes = np.vstack([walls_at_range(one.images_m, residual.layout).reshape(-1, 3) for one, residual in pairs])
        own_near = near
        if leader.has_table:
            own_near = search.near_candidates(leader.evidence, distances_m)
        refitted = leader.explanation.remainder.walls
        leader.proposed = np.vstack([by_echoes[by_echoes[:, 0] > distances_m[0]], own_near.planes, refitted])
        leader.keep_if_better(search.search_walls(leader.evidence, leader.proposed, distances_m))
        for other in hypotheses:
            if other.proposed is None:
                other.keep_if_better(search.refit_walls(other.evidence, leader.explanation.remainder.walls))
    return hypotheses


def _leader(hypotheses: list[_Hypothesis]) -> _Hypothesis:
    """The hypothesis to search next. If it has been searched already, no other needs to be.

    A stand goes first. A false table would take away the echo of the near wall that it mimics, and the walls that are
    found under it could then not show that the stand is right. After that, the likeliest leads. Until a table has
    been searched it has a head start, since it may reveal other walls.
    """
    searched = {hypothesis.has_table for hypothesis in hypotheses if hypothesis.proposed is not None}
    if not searched:
        return max(hypotheses, key=lambda one: (not one.has_table, one.log_odds))
    return max(hypotheses, key=lambda one: one.log_odds + (0 if one.has_table in searched else UNDECIDED_LOG_ODDS))


def _likely_supports(stands: list[Support], tables: list[Support], near_wall_log_odds: float) -> list[list[Support]]:
    """The stands, the tables, or both if the walls must decide. A near wall's echo can pass for a table's."""
    if _support_log_odds(tables) < -UNDECIDED_LOG_ODDS:
        return [stands]
    if _support_log_odds(tables) > max(near_wall_log_odds, 0) + UNDECIDED_LOG_ODDS:
        return [tables]
    return [stands, tables]


def _support_log_odds(supports: Sequence[Support]) -> float:
    return sum(support.log_odds for support in supports)
