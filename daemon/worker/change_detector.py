"""Whether what is heard confirms, completes or changes the result. The wall finder runs from here, when listening."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import permutations
from typing import Literal

from wallsense.drivers.players.caps import checked_design
from wallsense.dsp.correction.design import DEFAULTS, FLAT, Correction
from wallsense.dsp.correction.retuning import Tuning, is_surely_different
from wallsense.dsp.cross_spectra import CrossSpectra
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.listening.estimator import Memory
from wallsense.dsp.pipeline import analyse
from wallsense.dsp.placement import (
    SURE_CONFIDENCE,
    bass_differs,
    changed_height,
    hearing_m,
    missing_walls,
)
from wallsense.dsp.report import Report, Wall
from wallsense.dsp.settings import Settings
from wallsense.dsp.walls.hearing import ORDINARY_REFLECTANCE
from wallsense.dsp.walls.report import Analysis, LabelledEcho

Comparison = Literal["same", "fuller", "changed", "unsure"]

ENOUGH_CLEAR_HZ = 4000.0  # with less, the finder misses walls in directions that it claims to hear
MAX_AZIMUTH_SD_DEG = 3.0
PARALLAX_M = 0.02  # along the wall: the part of that deviation which is the profile's, and which no music lessens
PATIENCE_SPANS = 6  # for a doubtful wall to become sure, or a missing one to turn up
NEVER_FAINT_M = 1.0  # a wall that appears within this was put there; one beyond may have risen out of the noise
HEARING_MARGIN = 2.0  # of distance: a dull wall, or one beside another echo, is lost sooner than an ordinary one
SAME_RANGE_M = 0.05
LOOK_AGAIN_SHARE = 0.3  # of what has been heard at this placement: less would show nothing new
LONGEST_GAP_SPANS = 20
CONFIRMED_GAPS = 3  # times as long, once a result fits: the memory itself shows a move
PASSING_CODES = ("too_noisy", "narrow_band", "no_direct_sound")  # more of the programme mends these


@dataclass(frozen=True, slots=True)
class Detection:
    report: Report
    changed: bool  # False for one that only confirms or completes the held result
    correction: Correction  # for the report
    differs: bool  # whether that is audibly and surely different from the standing one


class ChangeDetector:
    """A wall counts only if the earlier and the later half of the memory each show it.

    The halves share no noise, and a memory that straddles a move has the old walls in one half alone.

    Attributes:
        published: The correction that the player has. The reference may be taken ahead of it.
        standing: The service's correction as it is when switched on, with its report, if there is one.
        correction_settings: The settings with which a new correction is designed.
        settled: Whether the held result is known to fit what is being heard.
        refusal: The finder's, if more of the programme will not mend it.
    """

    def __init__(self, model: DeviceModel, settings: Settings, held: Report | None, confirmed: bool) -> None:
        self._model, self._settings = model, settings
        self._held, self._confirmed = held, confirmed
        self._placement = self._due = 0
        self._tuned_at = 0 if confirmed else None  # the memory's placement at which the standing filter was made
        self.published, self.correction_settings, self.settled = FLAT, DEFAULTS, False
        self.standing: Tuning | None = None
        self.refusal: MeasurementError | None = None

    def consider(self, memory: Memory) -> Detection | None:
        """Call whenever the memory has more."""
        if memory.placement != self._placement:
            self._placement, self._due, self.settled = memory.placement, 0, False
        if len(memory) < 2 or memory.in_doubt or memory.age < self._due:
            return None
        halves = memory.halves
        if (whole := halves[0] + halves[1]).clear_hz() < ENOUGH_CLEAR_HZ:
            return None
        gap = min(int(LOOK_AGAIN_SHARE * memory.age), LONGEST_GAP_SPANS)
        self._due = memory.age + gap * (CONFIRMED_GAPS if self.settled else 1)
        patient = len(memory) < PATIENCE_SPANS or min(half.clear_hz() for half in halves) < ENOUGH_CLEAR_HZ
        try:
            detection = self._weigh(whole, memory, patient)
        except MeasurementError as refusal:
            self.refusal = None if refusal.code in PASSING_CODES else refusal
            return None
        self.refusal = None
        return detection

    def _weigh(self, whole: CrossSpectra, memory: Memory, patient: bool) -> Detection | None:
        analysis = self._analyse(whole)
        report = analysis.report
        comparison = self._compare(report, analysis.echoes, patient)
        if comparison != "unsure" and (comparison != "same" or not self._confirmed):
            halves = [self._analyse(half).report for half in memory.halves]
            if all(any(map(_is_sure, missing_walls(*pair))) for pair in permutations(halves)):
                memory.forget(keep=len(memory) // 4)  # they hold two placements
                return None
            if (agreed := _agreed(report, halves, patient)) is None:
                return None
            report, comparison = agreed, self._compare(agreed, analysis.echoes, patient)
        if comparison == "unsure":
            return None
        if comparison == "same" and self._held and self._confirmed:  # only the bass can be new
            report = replace(report, walls=self._held.walls, surfaces=self._held.surfaces)
        tuning = Tuning(checked_design(report, self.correction_settings), report)
        moved = comparison == "changed"
        differs = not moved and self._needs_retuning(tuning, memory)
        if moved or differs:
            self.published, self.standing, self._tuned_at = tuning.correction, tuning, memory.placement
        adds_to_held = differs or comparison != "same"
        is_new = adds_to_held or not self._confirmed
        if adds_to_held:
            self._held = report
        self._confirmed = self.settled = True
        return Detection(report, moved, tuning.correction, differs) if is_new else None

    def _needs_retuning(self, whole: Tuning, memory: Memory) -> bool:
        """Like a wall, a new filter counts only if each half of the memory calls for one.

        The listener looks again and again, so the error of one estimate would sooner or later pass for a change.
        """
        standing, at_rest = self.standing, self._tuned_at == memory.placement
        if standing is None or not is_surely_different(whole, standing, at_rest=at_rest):
            return False
        heard = (self._analyse(half).report for half in memory.halves)
        halves = (replace(half, walls=whole.report.walls, surfaces=whole.report.surfaces) for half in heard)
        tunings = (Tuning(checked_design(half, self.correction_settings), half) for half in halves)
        return all(is_surely_different(tuning, standing) for tuning in tunings)

    def _compare(self, report: Report, echoes: Sequence[LabelledEcho], patient: bool) -> Comparison:
        if self._held is None:
            return "changed"
        if not self.settled and bass_differs(self._held.bass, report.bass):
            return "changed"
        lost, gained = missing_walls(self._held, report), missing_walls(report, self._held)
        if sure := [wall for wall in gained if _is_sure(wall)]:
            emerged = self.settled and not lost and sure[0].distance_m > NEVER_FAINT_M
            return "fuller" if emerged else "changed"
        if self.settled:  # the echoes are as they were, so a wall that has gone has only sunk into the noise
            return "same"
        if (lost and gained) or changed_height(self._held, report):
            return "changed"
        gone = [wall for wall in lost if self._is_audible(wall, report) and not _lingers(wall, echoes)]
        if lost and (patient or not gone):
            return "unsure"
        return "changed" if any(map(_is_sure, gone)) or (gone and not report.walls) else "same"

    def _is_audible(self, wall: Wall, report: Report) -> bool:
        """`hearing` speaks of an ordinary wall, and a fainter one is as hard to hear as that is from further off."""
        like_m = HEARING_MARGIN * wall.distance_m * max(ORDINARY_REFLECTANCE / max(wall.reflectance, 0.1), 1)
        return hearing_m(report, wall) >= min(like_m, self._settings.max_distance_m)

    def _analyse(self, sums: CrossSpectra) -> Analysis:
        return analyse(sums, self._model, self._settings, self.published)


def _agreed(report: Report, halves: list[Report], patient: bool) -> Report | None:
    """The report with the walls that both halves show. None if it is better to hear more."""
    doubted = {wall for half in halves for wall in missing_walls(report, half)}
    doubted |= {wall for wall in report.walls if _is_vague(wall)}
    stray = {wall for one, other in permutations([report, *halves], 2) for wall in missing_walls(one, other)}
    if any(patient or _is_sure(wall) for wall in doubted | stray):
        return None
    return replace(report, walls=tuple(wall for wall in report.walls if wall not in doubted))


def _lingers(wall: Wall, echoes: Sequence[LabelledEcho]) -> bool:
    """Whether an echo from as far away is strong enough for a wall, though the finder could not be sure of it."""
    vague = (echo for echo in echoes if echo.label == "faint")
    return any(abs(echo.range_m / 2 - wall.distance_m) < SAME_RANGE_M for echo in vague)


def _is_vague(wall: Wall) -> bool:
    return (wall.azimuth_sd_deg or 0) > math.hypot(MAX_AZIMUTH_SD_DEG, math.degrees(PARALLAX_M / wall.distance_m))


def _is_sure(wall: Wall) -> bool:
    return wall.confidence >= SURE_CONFIDENCE
