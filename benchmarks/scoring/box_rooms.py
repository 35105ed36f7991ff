"""Score reports on box rooms against the true walls, as rows of a Markdown table.

Walls          The number of true walls within the detection range.
Found          The fraction of them that were reported within 5 cm and 10°.
Ghosts a take  False walls per take. A reported wall is false if it matches no true wall, or one already matched.
Refused        The number of takes that gave an error instead of a report.
Median error   The median error in distance and in azimuth of the walls that were found.
Within 2 sd    The fraction of those errors that are within twice the reported standard deviation.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from simulators.box_rooms import Scene

from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.pipeline import locate_walls
from wallsense.dsp.report import Wall, turn_deg
from wallsense.dsp.settings import Settings

FOUND_WITHIN = (0.05, 10.0)  # largest error of a wall that counts as found, in metres and degrees
HEADER = (
    "| Scenes | Walls | Found | Ghosts a take | Refused | Median error | Within 2 sd: distance, azimuth |\n"
    "| --- | --- | --- | --- | --- | --- | --- |"
)


@dataclass
class Score:
    """Running totals over many takes. The walls of a refused take count as missed."""

    takes: int = 0
    walls: int = 0
    ghosts: int = 0
    refusals: int = 0
    errors: list[tuple[float, float]] = field(default_factory=list)  # (metres, degrees) for each wall found
    deviations: list[tuple[float, float]] = field(default_factory=list)  # their reported standard deviations

    def add(self, scene: Scene, settings: Settings) -> list[str]:
        """Analyse a scene and score the result. Returns a description of each thing that went wrong."""
        try:
            reported = locate_walls(scene.take, scene.model, settings).walls
        except MeasurementError as refusal:
            self.refusals += 1
            return [f"refused: {refusal.code}", *self.count((), scene.walls, settings.max_distance_m)]
        return self.count(reported, scene.walls, settings.max_distance_m)

    def count(self, reported: Sequence[Wall], true_walls: Sequence[Wall], max_distance_m: float) -> list[str]:
        """Score one take's reported walls. Returns a description of each false or missed wall.

        A true wall beyond `max_distance_m` counts neither way: it need not be found, and reporting it is no error.
        """
        near = [wall for wall in true_walls if wall.distance_m <= max_distance_m]
        self.takes += 1
        self.walls += len(near)
        faults, unmatched = [], list(true_walls)
        for wall in reported:
            truth = next((true for true in unmatched if np.all(np.less_equal(_error(wall, true), FOUND_WITHIN))), None)
            if truth is None:
                self.ghosts += 1
                faults.append(f"ghost {described(wall)} confidence {wall.confidence:.2f}")
                continue
            unmatched.remove(truth)
            if truth in near:
                self.errors.append(_error(wall, truth))
                self.deviations.append((wall.distance_sd_m or np.nan, wall.azimuth_sd_deg or np.nan))
        return faults + [f"missed {described(wall)}" for wall in near if wall in unmatched]

    def row(self, name: str) -> str:
        found = f"{len(self.errors) / self.walls:.3f}" if self.walls else ""
        median = covered = ""
        if self.errors:
            distance_m, azimuth_deg = np.median(self.errors, 0)
            median = f"{1000 * distance_m:.1f} mm, {azimuth_deg:.2f}°"
            if np.isfinite(self.deviations).all():
                shares = np.mean(np.array(self.errors) <= 2 * np.array(self.deviations), 0)
                covered = f"{shares[0]:.2f}, {shares[1]:.2f}"
        cells = (name, self.walls, found, f"{self.ghosts / self.takes:.3f}", self.refusals, median, covered)
        return f"| {' | '.join(map(str, cells))} |"


def _error(wall: Wall, truth: Wall) -> tuple[float, float]:
    return abs(wall.distance_m - truth.distance_m), abs(turn_deg(wall.azimuth_deg, truth.azimuth_deg))


def described(wall: Wall) -> str:
    return f"{wall.distance_m:.3f} m {wall.azimuth_deg:.0f}° r {wall.reflectance:.2f}"
