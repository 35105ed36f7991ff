"""Tuning each of the paper's methods on practice trials, in every choice that the paper leaves open."""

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
from wallsense.dsp.paper import Dictionary, Grid, MethodOptions, Pattern, rank_images

PENALTY_FRACTIONS = (0.05, 0.1, 0.2, 0.4, 0.6, 0.85)


@dataclass(frozen=True)
class Choice:
    """One value for each open choice. The defaults follow the paper's formulas to the letter."""

    pattern: Pattern
    whole_samples: bool = True
    unit_columns: bool = False
    directions: int = ANGLES
    band_hz: tuple[float, float] | None = None
    separation_deg: float = 40.0
    penalty_fraction: float = 0.2


@dataclass(frozen=True)
class Contestant:
    """One of the paper's methods, on one device."""

    method: str
    model: DeviceModel
    grid: Grid

    def squared_errors(self, choice: Choice, trial: Trial) -> Floats:
        """The error [walls] in m². As in the paper, the method knows the wall count, and hears no direct sound."""
        grid = replace(
            self.grid, directions=choice.directions, band_hz=choice.band_hz, whole_samples=choice.whole_samples
        )
        dictionary = _dictionary(self.model, grid, choice.pattern, choice.unit_columns)
        options = MethodOptions(
            penalty_fraction=choice.penalty_fraction, penalty_sds=0, separation_deg=choice.separation_deg, gated=False
        )
        places = rank_images(self.method, dictionary, dictionary.window(trial.reflections, ORIGIN_SAMPLE), options)
        return trial.squared_errors([dictionary.position_m(*place) for place in islice(places, len(trial.images_m))])

    def tune(self, experiment: Experiment, practice: dict[int, list[Trial]], literal: bool) -> dict[int, Choice]:
        """The best choice for each SNR. Each knob in turn is tuned on all trials, twice, and then λ for each SNR."""
        pooled = [trial for trials in practice.values() for trial in trials]
        loss = cache(lambda choice: self._loss(choice, pooled))
        choice = Choice("directive" if self.method in ("l1", "cc-das") else "axis")
        for name, values in 2 * list(self._knobs(experiment, literal).items()):
            choice = min([choice, *(replace(choice, **{name: value}) for value in values)], key=loss)
        fractions = PENALTY_FRACTIONS if self.method.startswith("l1") else ()
        options = [choice, *(replace(choice, penalty_fraction=fraction) for fraction in fractions)]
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
            knobs["penalty_fraction"] = PENALTY_FRACTIONS[
                1:
            ]  # the smallest is slow in noise, so it is tried only for each SNR
        return knobs

    def _loss(self, choice: Choice, trials: list[Trial]) -> float:
        """The sum of the paper's two measures: the error rate and the mean squared error."""
        errors = np.array([self.squared_errors(choice, trial) for trial in trials])
        return float(np.mean(errors > EPSILON_M2) + errors.mean())


@cache
def _dictionary(model: DeviceModel, grid: Grid, pattern: Pattern, unit_columns: bool) -> Dictionary:
    return Dictionary(model, grid, pattern, unit_columns=unit_columns)
