"""Score reports on furnished homes against the truth, as Markdown tables.

Walls         The number of required walls. A wall of the room, or a bookcase's nearer side, is required if it is
              within 1.4 m and in plain view.
Found         The fraction of required walls that were reported within 5 cm and 15°. A refused take finds none.
False         False walls per take. A reported wall is false if it matches no upright face of at least 15 by 15 cm.
Sure false    False walls per take that have a confidence of 0.8 or more.
Sure          The number of reported walls that have such a confidence.
Sure true     The fraction of those that are not false.
Refused       The fraction of takes that gave an error instead of a report.
Denied        The fraction of required walls that were missed although they lie within the report's hearing.
Degrees       The median error in azimuth of the walls that were found.
Hearing       The median hearing (detection range) in metres, over all reports and directions.
Bass left     The median bass error after correction, divided by the median before. The bass error is the rms
              difference in dB between the radiated power and that in free field, over the third octaves from 125
              to 500 Hz. The correction's target is the free field.
Bass worse    The fraction of takes in which the correction raised the bass error by more than 0.5 dB.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np
from simulators.homes.truth import THIRD_OCTAVES_HZ, Face, Truth

from wallsense.dsp.correction.biquad import magnitude_db
from wallsense.dsp.correction.design import design_correction
from wallsense.dsp.correction.equaliser import Correction
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.report import Report, Wall, turn_deg

SURE = 0.8  # the confidence from which a wall counts as sure
CONFIDENCE_EDGES = (0.5, SURE, 0.95, 1.0)  # edges of the bins in the table of confidences
WORSE_DB = 0.5  # a larger rise in the bass error counts as worse
FREE_FIELD = CorrectionSettings(target="free_field")  # these homes have no room modes, and so no seats to aim at
BASS = THIRD_OCTAVES_HZ > 110  # selects the bands from 125 to 500 Hz
COLUMNS = (
    "Takes",
    "Walls",
    "Found",
    "False",
    "Sure false",
    "Sure",
    "Sure true",
    "Refused",
    "Denied",
    "Degrees",
    "Hearing",
    "Bass left",
    "Bass worse",
)


@dataclass(frozen=True)
class Trial:
    """One home's truth, and the report that was made there."""

    truth: Truth
    report: Report | None  # None if the take was refused

    @property
    def walls(self) -> tuple[Wall, ...]:
        return self.report.walls if self.report else ()

    @property
    def missed(self) -> list[Face]:
        return self.truth.missed(self.walls)

    @property
    def false(self) -> list[Wall]:
        return [wall for wall in self.walls if self.truth.is_false(wall)]

    @property
    def denied(self) -> list[Face]:
        """The missed walls that lie within the report's hearing, so that the report wrongly rules them out."""
        if not self.report or not self.report.hearing:
            return []
        azimuths, distances = np.transpose([(item.azimuth_deg, item.distance_m) for item in self.report.hearing])
        return [f for f in self.missed if np.interp(f.azimuth_deg, azimuths, distances, period=360) >= f.distance_m]

    @property
    def errors_deg(self) -> list[float]:
        """The error in azimuth of each reported wall that matches a required one."""
        pairs = product(self.truth.required, self.walls)
        return [abs(turn_deg(wall.azimuth_deg, face.azimuth_deg)) for face, wall in pairs if face.matches(wall)]

    def bass_errors_db(self) -> tuple[float, float]:
        """The rms bass error in dB, before and after the correction."""
        before = np.array(self.truth.power_gain_db)
        correction = design_correction(self.report, FREE_FIELD) if self.report else Correction()
        if correction.loudspeakers:  # the truth is that of the first loudspeaker
            correction = Correction(filters=correction.loudspeakers[0].filters)
        after = before + magnitude_db(correction.filters, THIRD_OCTAVES_HZ)
        return float(np.sqrt(np.mean(before[BASS] ** 2))), float(np.sqrt(np.mean(after[BASS] ** 2)))


def figures(trials: Sequence[Trial]) -> dict[str, float]:
    """The figures of these trials, by their names in COLUMNS. A figure with nothing to count is NaN."""
    required = sum(len(trial.truth.required) for trial in trials)
    hearing_m = [item.distance_m for trial in trials if trial.report for item in trial.report.hearing]
    before, after = np.transpose([trial.bass_errors_db() for trial in trials])
    sure = sum(wall.confidence >= SURE for trial in trials for wall in trial.walls)
    sure_false = sum(wall.confidence >= SURE for trial in trials for wall in trial.false)
    return {
        "Takes": len(trials),
        "Walls": required,
        "Found": 1 - sum(len(trial.missed) for trial in trials) / (required or np.nan),
        "False": np.mean([len(trial.false) for trial in trials]),
        "Sure false": sure_false / len(trials),
        "Sure": sure,
        "Sure true": 1 - sure_false / (sure or np.nan),
        "Refused": np.mean([trial.report is None for trial in trials]),
        "Denied": sum(len(trial.denied) for trial in trials) / (required or np.nan),
        "Degrees": np.median([error for trial in trials for error in trial.errors_deg] or np.nan),
        "Hearing": np.median(hearing_m or np.nan),
        "Bass left": np.median(after) / np.median(before),
        "Bass worse": np.mean(after > before + WORSE_DB),
    }


def figures_table(groups: dict[str, list[Trial]]) -> str:
    """A Markdown table with a row of figures for each group that has any trials."""
    rows = [[name, *map(_cell, figures(trials).values())] for name, trials in groups.items() if trials]
    return _table(["Scenes", *COLUMNS], rows)


def confidence_table(trials: Sequence[Trial]) -> str:
    """A Markdown table of how often a reported wall is true, in each range of confidence."""
    walls = [(wall.confidence, not trial.truth.is_false(wall)) for trial in trials for wall in trial.walls]
    confidences, is_true = np.reshape(walls, (-1, 2)).T
    counts, true_counts = (
        np.histogram(confidences, CONFIDENCE_EDGES, weights=weights)[0] for weights in (None, is_true)
    )
    rows = [
        [f"{low:g} to {high:g}", str(count), _cell(true_count / (count or np.nan))]
        for (low, high), count, true_count in zip(pairwise(CONFIDENCE_EDGES), counts, true_counts, strict=True)
    ]
    return _table(["Confidence", "Walls", "True"], rows)


def _cell(value: float) -> str:
    return str(value) if isinstance(value, int) else "–" if np.isnan(value) else f"{value:.2f}"


def _table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))
