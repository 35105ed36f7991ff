"""Give each of the paper's methods its best choice of all that the paper leaves open."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import islice
from typing import Any

import numpy as np
from harness.paper_trials import ANGLES, EPSILON_M2, Experiment, Trial

from wallsense.base.arrays import Floats
from wallsense.drivers.cards.virtual.device import ORIGIN_SAMPLE
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.paper import Dictionary, Grid, Pattern, Tuning, rank_images

PENALTY_SHARES = (0.05, 0.1, 0.2, 0.4, 0.6, 0.85)


@dataclass(frozen=True)
class Choice:
    """By default, the paper's formulas to the letter."""

    pattern: Pattern
    whole_samples: bool = True
    unit_columns: bool = False
    directions: int = ANGLES
    band_hz: tuple[float, float] | None = None
    separation_deg: float = 40.0
    penalty_share: float = 0.2


@dataclass(frozen=True)
class Contestant:
    method: str
    model: DeviceModel
    grid: Grid

    def squared_errors(self, choice: Choice, trial: Trial) -> Floats:
        """It is told the number of walls, and the direct path is removed exactly."""
        grid = replace(
            self.grid, directions=choice.directions, band_hz=choice.band_hz, whole_samples=choice.whole_samples
        )
        dictionary = _dictionary(self.model, grid, choice.pattern, choice.unit_columns)
        tuning = Tuning(
            penalty_share=choice.penalty_share, penalty_sds=0, separation_deg=choice.separation_deg, gated=False
        )
        places = rank_images(self.method, dictionary, dictionary.window(trial.reflections, ORIGIN_SAMPLE), tuning)
        return trial.squared_errors([dictionary.position_m(*place) for place in islice(places, len(trial.images_m))])

    def tune(self, experiment: Experiment, practice: dict[int, list[Trial]], literal: bool) -> dict[int, Choice]:
        """A choice for each SNR: one knob at a time over all the practice trials, then λ for each SNR apart."""
        pooled = [trial for trials in practice.values() for trial in trials]
        loss = cache(lambda choice: self._loss(choice, pooled))
        choice = Choice("directive" if self.method in ("l1", "cc-das") else "axis")
        for name, values in 2 * list(self._knobs(experiment, literal).items()):
            choice = min([choice, *(replace(choice, **{name: value}) for value in values)], key=loss)
        shares = PENALTY_SHARES if self.method.startswith("l1") else ()
        options = [choice, *(replace(choice, penalty_share=share) for share in shares)]
        return {snr: min(options, key=lambda option: self._loss(option, trials)) for snr, trials in practice.items()}

    def _knobs(self, experiment: Experiment, literal: bool) -> dict[str, Sequence[Any]]:
        steered = self.method != "gcc-phat"
        knobs: dict[str, Sequence[Any]] = {}
        if not literal:
            knobs["whole_samples"] = (True, False)
            if self.method in ("l1", "cc-das"):
                knobs["unit_columns"] = (False, True)
            else:
                knobs["pattern"] = ("axis", "mean")
            if steered and not experiment.on_grid:
                knobs["directions"] = (ANGLES, 6 * ANGLES)
            knobs["band_hz"] = (None, (300, 4000), (300, 8000), (300, 16_000), (1500, 16_000), (3000, 16_000))
        if steered and experiment.walls > 1:
            knobs["separation_deg"] = (10, 40, 70)
        if self.method.startswith("l1"):
            knobs["penalty_share"] = PENALTY_SHARES[1:]  # the least is slow on noise, and is tried for each SNR
        return knobs

    def _loss(self, choice: Choice, trials: list[Trial]) -> float:
        """Both of the paper's measures count."""
        errors = np.array([self.squared_errors(choice, trial) for trial in trials])
        return float(np.mean(errors > EPSILON_M2) + errors.mean())


@cache
def _dictionary(model: DeviceModel, grid: Grid, pattern: Pattern, unit_columns: bool) -> Dictionary:
    dictionary = Dictionary(model, grid, pattern, unit_columns=unit_columns)
    if grid.directions == ANGLES:
        dictionary.operator.tabulate()
    return dictionary
