"""Decides what the listener's memory says of the service's result: it confirms it, completes it, or changes it.

From time to time, the `ChangeDetector` runs the wall finder on that memory, and compares its report with the one that
is held. A difference counts only when the earlier and the later half of the memory agree on it.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import permutations
from typing import Literal

from wallsense.daemon.designs import CORRECTION, STEERING, ByTopic, DesignSet
from wallsense.daemon.seats import NO_SEATS, Seats
from wallsense.daemon.worker.designers import Designers, Equaliser
from wallsense.dsp.analysis import Analysis, LabelledEcho
from wallsense.dsp.correction.equaliser import FLAT, Correction
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.cross_spectra import CrossSpectra
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.listening.estimator import MAX_ENTRIES, MAX_SPANS_AN_ENTRY, Memory
from wallsense.dsp.pipeline import analyse
from wallsense.dsp.placement import bass_differs, changed_height, hearing_m, is_sure, missing_walls
from wallsense.dsp.preparation import PreparedDevice
from wallsense.dsp.report import Report, Wall
from wallsense.dsp.walls.hearing import ORDINARY_REFLECTANCE

# When the wall finder runs.
MIN_CLEAR_HZ = 4000.0  # of bandwidth above the noise. With less, it misses walls in directions that it claims to hear
GAP_FRACTION = 0.3  # the memory must grow by this much of its age between two runs, or they would show the same
MAX_GAP_SPANS = 20
SETTLED_GAP_FACTOR = 3  # the gaps are this much longer once the result fits, since the memory itself notices a move
FORGETTING_SPANS = MAX_ENTRIES * MAX_SPANS_AN_ENTRY  # the memory holds nothing that is older than this
TRANSIENT_ERRORS = ("too_noisy", "narrow_band", "no_direct_sound")  # more of the programme mends these

# Which walls count.
PATIENCE_SPANS = 6  # a doubtful wall gets this long to become sure, and a missing one to turn up
SEARCH_SPANS = 30  # walls that a beam may have hidden are sought for this long, which outlasts a player's fade
MAX_AZIMUTH_SD_DEG = 3.0
PROFILE_SD_M = 0.02  # along a wall: the error that comes from the profile. No music lessens it, so it is allowed on top
NEAR_WALL_M = 1.0  # a wall that appears within this was put there. One beyond it may have risen out of the noise
HEARING_MARGIN = 2.0  # a ratio of distances: a dull wall, or one beside another echo, is lost before an ordinary one
MIN_REFLECTANCE = 0.1  # for judging how far off a wall could be heard
SAME_DISTANCE_M = 0.05  # between a faint echo's surface and the wall that it may be from

DEFAULT_DESIGNERS = Designers({CORRECTION: Equaliser(CorrectionSettings())})

# How a new report compares with the held one. "fuller" is the same place with one more wall, which is far and faint.
_Comparison = Literal["same", "fuller", "changed", "unsure"]


@dataclass(frozen=True, slots=True)
class Detection:
    """A report that is worth publishing, with each design's message for it."""

    report: Report
    messages: ByTopic
    changed: bool  # whether the speaker has been moved. If not, the report confirms or completes the held one
    differs: bool  # whether a message is surely different from the current one, though the speaker has not been moved
    seat_measured_at: str | None  # of the measurement at the seat that the messages were designed with


class ChangeDetector:
    """Runs the wall finder on the estimator's memory, and compares its report with the one that is held.

    A wall counts only if the earlier and the later half of the memory each show it. The halves share no noise, and a
    memory that spans a move has the old walls in one half alone.

    Attributes:
        published: The correction that the player has. The reference may have been taken ahead of that filter.
        current: The designs that are in use, as they are when switched on, if there are any.
        seats: The measurements at the seat, and the one that the current designs were made with.
        filter_is_held: Whether the service keeps the current designs, whatever is found. Moves are still reported.
        filter_is_on: False while the correction is switched off, so that new designs do not reach the player.
        settled: Whether the held report is known to fit what is being heard.
        refusal: The wall finder's last error, unless more of the programme will mend it.
    """

    def __init__(
        self,
        device: PreparedDevice,
        held: Report | None,
        confirmed: bool,
        designers: Designers = DEFAULT_DESIGNERS,
    ) -> None:
        """`held` is the report of the present placement. `confirmed` says whether it is known to be up to date."""
        self.published = FLAT
        self.current: DesignSet | None = None
        self.seats = NO_SEATS
        self.filter_is_held, self.filter_is_on = False, True
        self.settled = False
        self.refusal: MeasurementError | None = None
        self._device, self.designers = device, designers
        self._held, self._confirmed = held, confirmed
        self._given_up: Report | None = None  # the last held report whose walls were not all found through a beam
        self._min_settled_age = 0  # of the memory, in spans
        # The memory numbers the placements that it hears. The current designs were made at `_designed_at`.
        self._placement = 0
        self._designed_at = 0 if confirmed else None
        self._next_run_age = 0  # the memory's age, in spans, at which the wall finder runs again
        self._one_filter_age = 0  # the age from which all of the memory was heard through the published correction

    def use(self, current: DesignSet | None, published: Correction, memory: Memory) -> None:
        """Take up designs that were made elsewhere, as after a change of taste.

        If the reference is taken ahead of the filter, the bass in the memory has passed the old one. Dividing out the
        new one would then pass for a change of the room, and the next design would work against the owner's. So the
        bass counts for nothing until that music has left the memory.
        """
        if published != self.published and len(memory):
            if self.settled and memory.placement == self._placement:
                self._one_filter_age = memory.age + FORGETTING_SPANS
            else:  # the bass is needed now, to decide whether the speaker has been moved
                memory.forget()
        if current and self.current and current.report.to_json("") != self.current.report.to_json(""):  # as rounded
            self._designed_at = self._placement if self.settled else None
        self.current, self.published = current, published

    def consider(self, memory: Memory) -> Detection | None:
        """Call this whenever the memory has a new span. Returns None unless there is something to publish."""
        if memory.placement != self._placement:
            self._placement, self._next_run_age, self.settled = memory.placement, 0, False
            self._one_filter_age = 0
        if len(memory) < 2 or memory.suspects_move or memory.age < self._next_run_age:
            return None
        earlier, later = memory.halves
        whole = earlier + later
        if whole.clear_hz() < MIN_CLEAR_HZ:
            return None
        gap_spans = min(int(GAP_FRACTION * memory.age), MAX_GAP_SPANS)
        self._next_run_age = memory.age + gap_spans * (SETTLED_GAP_FACTOR if self.settled else 1)
        can_wait = len(memory) < PATIENCE_SPANS or min(earlier.clear_hz(), later.clear_hz()) < MIN_CLEAR_HZ
        try:
            detection = self._detect(whole, memory, can_wait)
        except MeasurementError as refusal:
            self.refusal = None if refusal.code in TRANSIENT_ERRORS else refusal
            return None
        self.refusal = None
        return detection

    def _detect(self, whole: CrossSpectra, memory: Memory, can_wait: bool) -> Detection | None:
        """`can_wait` says that little has been heard so far, so any doubt is better settled by hearing more."""
        analysis = self._analyse(whole)
        report = analysis.report
        comparison = self._compare(report, analysis.echoes, can_wait)
        if comparison in ("fuller", "changed") or (comparison == "same" and not self._confirmed):
            halves = [self._analyse(half).report for half in memory.halves]
            if _are_of_two_placements(*halves):
                memory.forget(keep=len(memory) // 4)
                return None
            agreed = _with_agreed_walls(report, halves, can_wait)
            if agreed is None:
                return None
            report, comparison = agreed, self._compare(agreed, analysis.echoes, can_wait)
        if comparison == "unsure":
            return None
        if comparison == "same" and self._held and self._confirmed:  # only the bass can be new
            report = replace(report, walls=self._held.walls, surfaces=self._held.surfaces)
        return self._accept(report, comparison, memory)

    def _accept(self, report: Report, comparison: _Comparison, memory: Memory) -> Detection | None:
        """Take a report that fits what is being heard. Returns None if the service already knows all that it says."""
        moved = comparison == "changed"
        may_retune = not self.filter_is_held and (moved or memory.age >= self._one_filter_age)
        seats = self.seats
        if may_retune:
            seats = self._seats_after(report, self._must_compare_walls(report, moved, memory), memory)
        designs = self.designers.design(report, seat=seats.measurement)
        differs = (
            may_retune and not moved and (seats.here is not self.seats.here or self._designs_differ(designs, memory))
        )
        if moved and self._held:
            self._min_settled_age = 0
            if self._is_steered and len(report.walls) < len(self._held.walls):
                # The missing walls may lie on the beam's quiet side. Only music from the new steering can show them.
                self._given_up, self._min_settled_age = self._held, SEARCH_SPANS
                memory.forget()
        if may_retune and (moved or differs):
            self.current, self.seats, self._designed_at = designs, seats, memory.placement
            if self.filter_is_on:
                self.published = Correction.from_json(designs.messages[CORRECTION])
        adds_to_held = differs or comparison != "same"
        is_news = adds_to_held or not self._confirmed
        if adds_to_held:
            self._held = report
        self._confirmed, self.settled = True, memory.age >= self._min_settled_age
        return Detection(report, designs.messages, moved, differs, seats.measured_at) if is_news else None

    def _must_compare_walls(self, report: Report, moved: bool, memory: Memory) -> bool:
        """Whether the walls may show that the speaker has left the place where the seat was measured.

        Walls that a beam may have hidden count as gone only once the search for them is over.
        """
        if not moved:
            return not self.settled and 0 < self._min_settled_age <= memory.age
        if self._held is None or not self._is_steered:
            return True
        return len(report.walls) >= len(self._held.walls) or bool(missing_walls(report, self._held))

    def _seats_after(self, report: Report, moved: bool, memory: Memory) -> Seats:
        """Unless the speaker was moved, another measurement at the seat counts only if each half agrees on it."""
        seats = self.seats.after(report, moved)
        if moved or seats.here is self.seats.here:
            return seats
        halves = self._halves_with_walls_of(report, memory)
        return seats if all(self.seats.after(half, moved).here is seats.here for half in halves) else self.seats

    def _designs_differ(self, designs: DesignSet, memory: Memory) -> bool:
        """Like a wall, a difference in a design counts only if each half of the memory shows it too.

        The listener looks again and again, so the error of one estimate would sooner or later pass for a change.
        """
        if self.current is None:
            return False
        topics = self.designers.differing_topics(designs, self.current, at_rest=self._designed_at == memory.placement)
        if not topics:
            return False
        for half in self._halves_with_walls_of(designs.report, memory):
            half_designs = self.designers.design(half, seat=self.seats.measurement)
            topics &= self.designers.differing_topics(half_designs, self.current)
            if not topics:
                return False
        return True

    def _halves_with_walls_of(self, report: Report, memory: Memory) -> Iterator[Report]:
        """The report of each half of the memory, with the walls and surfaces that are already agreed."""
        for half in memory.halves:
            yield replace(self._analyse(half).report, walls=report.walls, surfaces=report.surfaces)

    def _compare(self, report: Report, echoes: Sequence[LabelledEcho], can_wait: bool) -> _Comparison:
        if self._held is None:
            return "changed"
        if not self.settled and bass_differs(self._held.bass, report.bass):
            return "changed"
        lost, gained = missing_walls(self._held, report), missing_walls(report, self._held)
        if surely_gained := [wall for wall in gained if is_sure(wall)]:
            rose_out_of_noise = self.settled and not lost and surely_gained[0].distance_m > NEAR_WALL_M
            return "fuller" if rose_out_of_noise else "changed"
        if self.settled:  # the echoes are as they were, so a wall that is missing has only sunk into the noise
            return "same"
        if (lost and gained) or changed_height(self._held, report):
            return "changed"
        gone = [wall for wall in lost if self._would_be_heard(wall, report) and not _has_faint_echo(wall, echoes)]
        if lost and not can_wait and self._beam_may_hide_walls():
            return "changed"
        if lost and (can_wait or not gone):
            return "unsure"
        return "changed" if any(is_sure(wall) for wall in gone) or (gone and not report.walls) else "same"

    @property
    def _is_steered(self) -> bool:
        steering = self.current.messages.get(STEERING) if self.current else None
        return steering is not None and not steering["fallback"]

    def _beam_may_hide_walls(self) -> bool:
        """Whether missing walls should be given up, since no more music would show what is on the beam's quiet side.

        The next steering then sends sound that way, and any wall there is soon found. If the same walls come back, they
        are not given up again, so that the steering cannot swing to and fro.
        """
        if self._held is None or not self._is_steered:
            return False
        return self._given_up is None or bool(missing_walls(self._held, self._given_up))

    def _would_be_heard(self, wall: Wall, report: Report) -> bool:
        """Whether the report's detection range, which is for an ordinary wall, safely covers this one.

        A duller wall is as hard to hear as an ordinary one that is further off by the ratio of their reflectances.
        """
        dullness = max(ORDINARY_REFLECTANCE / max(wall.reflectance, MIN_REFLECTANCE), 1)
        needed_m = HEARING_MARGIN * wall.distance_m * dullness
        return hearing_m(report, wall) >= min(needed_m, self._device.settings.max_distance_m)

    def _analyse(self, sums: CrossSpectra) -> Analysis:
        analysis = analyse(sums, self._device, self.published)
        if STEERING not in self.designers.by_topic:
            return analysis
        # Steered music cannot show which drivers work, since it hardly uses some. What the last sweep showed holds.
        known = {one.channels: one for one in self._held.loudspeakers} if self._held else {}
        loudspeakers = tuple(
            replace(one, heard=earlier.heard, miswired=earlier.miswired)
            if (earlier := known.get(one.channels))
            else replace(one, heard=True, miswired=False)
            for one in analysis.report.loudspeakers
        )
        return replace(analysis, report=replace(analysis.report, loudspeakers=loudspeakers))


def _are_of_two_placements(earlier: Report, later: Report) -> bool:
    """Whether each report is sure of a wall that the other lacks."""
    lost, gained = missing_walls(earlier, later), missing_walls(later, earlier)
    return any(is_sure(wall) for wall in lost) and any(is_sure(wall) for wall in gained)


def _with_agreed_walls(report: Report, halves: list[Report], can_wait: bool) -> Report | None:
    """The report with only those walls that both halves show. None if it is better to hear more first."""
    doubted = {wall for half in halves for wall in missing_walls(report, half)}
    doubted |= {wall for wall in report.walls if _has_vague_azimuth(wall)}
    disputed = {wall for first, second in permutations([report, *halves], 2) for wall in missing_walls(first, second)}
    if any(can_wait or is_sure(wall) for wall in doubted | disputed):
        return None
    return replace(report, walls=tuple(wall for wall in report.walls if wall not in doubted))


def _has_faint_echo(wall: Wall, echoes: Sequence[LabelledEcho]) -> bool:
    """Whether an echo from the wall's distance is strong enough for a wall, though the finder was not sure of it."""
    return any(echo.label == "faint" and abs(echo.range_m / 2 - wall.distance_m) < SAME_DISTANCE_M for echo in echoes)


def _has_vague_azimuth(wall: Wall) -> bool:
    allowed_deg = math.hypot(MAX_AZIMUTH_SD_DEG, math.degrees(PROFILE_SD_M / wall.distance_m))
    return (wall.azimuth_sd_deg or 0) > allowed_deg
