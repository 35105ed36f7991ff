"""How often the walls are found, and how well, in simulated rooms. Prints a Markdown table.

python benchmarks/accuracy.py --families room table --count 100 --seed 1 --list
"""

import argparse
import os
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from scenes import FAMILIES, Scene, make_scene

from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.pipeline import locate_walls
from wallsense.dsp.report import Wall, turn_deg
from wallsense.dsp.settings import DEFAULT_METHOD, METHODS, Settings

FOUND_WITHIN = (0.05, 10.0)  # metres, degrees
HEADER = (
    "| Scenes | Walls | Found | Ghosts a take | Refused | Median error | Within 2 sd: distance, azimuth |\n"
    "| --- | --- | --- | --- | --- | --- | --- |"
)


@dataclass
class Score:
    """The walls of a refused take count as missed."""

    takes: int = 0
    walls: int = 0
    ghosts: int = 0
    refusals: int = 0
    errors: list[tuple[float, float]] = field(default_factory=list)  # of each wall found, in metres and degrees
    deviations: list[tuple[float, float]] = field(default_factory=list)  # as reported for the same

    def add(self, scene: Scene, settings: Settings) -> list[str]:
        """Analyse a scene, and say what went wrong in it."""
        try:
            reported = locate_walls(scene.take, scene.model, settings).walls
        except MeasurementError as refusal:
            self.refusals += 1
            return [f"refused: {refusal.code}", *self.count((), scene.walls, settings.max_distance_m)]
        return self.count(reported, scene.walls, settings.max_distance_m)

    def count(self, reported: Sequence[Wall], true_walls: Sequence[Wall], max_distance_m: float) -> list[str]:
        near = [wall for wall in true_walls if wall.distance_m <= max_distance_m]
        self.takes += 1
        self.walls += len(near)
        faults, unmatched = [], list(true_walls)
        for wall in reported:
            truth = next((true for true in unmatched if np.all(np.less_equal(_error(wall, true), FOUND_WITHIN))), None)
            if truth is None:
                self.ghosts += 1
                faults.append(f"ghost {_text(wall)} confidence {wall.confidence:.2f}")
                continue
            unmatched.remove(truth)
            if truth in near:
                self.errors.append(_error(wall, truth))
                self.deviations.append((wall.distance_sd_m or np.nan, wall.azimuth_sd_deg or np.nan))
        return faults + [f"missed {_text(wall)}" for wall in near if wall in unmatched]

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


def _text(wall: Wall) -> str:
    return f"{wall.distance_m:.3f} m {wall.azimuth_deg:.0f}° r {wall.reflectance:.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="families:\n" + "\n".join(f"  {name:12} {family.summary}" for name, family in FAMILIES.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES), metavar="NAME")
    parser.add_argument("--count", type=int, default=100, help="scenes in each family (100)")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--method", choices=METHODS, default=DEFAULT_METHOD)
    parser.add_argument("--list", action="store_true", help="list each miss, ghost and refusal on standard error")
    arguments = parser.parse_args()
    if arguments.count < 1 or arguments.seed < 0:
        parser.error("--count must be at least 1, and --seed at least 0")

    print(HEADER, flush=True)
    for name in arguments.families:
        score = Score()
        for index in range(arguments.count):
            scene = make_scene(name, arguments.seed, index)
            faults = score.add(scene, Settings(method=arguments.method))
            if faults and arguments.list:
                truth = "; ".join(map(_text, scene.walls))
                print(f"{name} {index}: {'; '.join(faults)}\n    truth {truth}; {scene.description}", file=sys.stderr)
        print(score.row(name), flush=True)


if __name__ == "__main__":
    main()
