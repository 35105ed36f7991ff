"""The figures by which reports on furnished homes are judged, as Markdown tables.

Found         Of the required walls, the share reported within 5 cm and 15°. A wall of the room, or a bookcase's
              nearer side, is required if it is within 1.4 m and in plain view. A refused take finds none.
False         Reported walls, for each take, that fit no upright face of at least 15 cm each way.
Sure false    Those of them with a confidence of 0.8 or more.
Sure          The count of reported walls with such a confidence.
Sure true     The share of those that are not false.
Refused       The share of takes that gave an error in place of a report.
Denied        Of the required walls, the share that a report lacks although its hearing reaches them.
Degrees       The median error in azimuth of the walls that were found.
Hearing       The median over all reports and directions.
Bass left     The rms error of the radiated power against free field, in the third octaves from 125 to 500 Hz: its
              median after correction to that target, over its median before.
Bass worse    The share of takes whose error the correction raised by more than 0.5 dB.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np
from simulators.homes.truth import THIRD_OCTAVES_HZ, Face, Truth

from wallsense.dsp.correction.design import Correction, design_correction
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.report import Report, Wall, turn_deg

SURE = 0.8
CONFIDENCE_EDGES = (0.5, SURE, 0.95, 1.0)
WORSE_DB = 0.5
FREE_FIELD = CorrectionSettings(target="free_field")  # these homes have no modes, and so no seats to aim at
BASS = THIRD_OCTAVES_HZ > 110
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
        if not self.report or not self.report.hearing:
            return []
        azimuths, distances = np.transpose([(item.azimuth_deg, item.distance_m) for item in self.report.hearing])
        return [f for f in self.missed if np.interp(f.azimuth_deg, azimuths, distances, period=360) >= f.distance_m]

    @property
    def errors_deg(self) -> list[float]:
        pairs = product(self.truth.required, self.walls)
        return [abs(turn_deg(wall.azimuth_deg, face.azimuth_deg)) for face, wall in pairs if face.matches(wall)]

    def bass_errors_db(self) -> tuple[float, float]:
        """Before and after the correction."""
        before = np.array(self.truth.power_gain_db)
        correction = design_correction(self.report, FREE_FIELD) if self.report else Correction()
        if correction.loudspeakers:  # the truth is the first one's
            correction = Correction(filters=correction.loudspeakers[0].filters)
        after = before + correction.response_db(THIRD_OCTAVES_HZ)
        return float(np.sqrt(np.mean(before[BASS] ** 2))), float(np.sqrt(np.mean(after[BASS] ** 2)))


def figures(trials: Sequence[Trial]) -> dict[str, float]:
    """By the names in COLUMNS. One that has nothing to count is NaN."""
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
    rows = [[name, *map(_cell, figures(trials).values())] for name, trials in groups.items() if trials]
    return _table(["Scenes", *COLUMNS], rows)


def confidence_table(trials: Sequence[Trial]) -> str:
    """How often a reported wall is true."""
    walls = [(wall.confidence, not trial.truth.is_false(wall)) for trial in trials for wall in trial.walls]
    confidences, true = np.reshape(walls, (-1, 2)).T
    counts, trues = (np.histogram(confidences, CONFIDENCE_EDGES, weights=weights)[0] for weights in (None, true))
    rows = [
        [f"{low:g} to {high:g}", str(count), _cell(right / (count or np.nan))]
        for (low, high), count, right in zip(pairwise(CONFIDENCE_EDGES), counts, trues, strict=True)
    ]
    return _table(["Confidence", "Walls", "True"], rows)


def _cell(value: float) -> str:
    return str(value) if isinstance(value, int) else "–" if np.isnan(value) else f"{value:.2f}"


def _table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))
