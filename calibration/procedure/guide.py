"""Lead someone through the takes: say what to do, check each take at once, and let it be repeated.

A virtual device that goes where the guide says, as inexactly as a hand would put it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.calibration.importing.imported import Imported
from wallsense.calibration.level_search import LevelSearch
from wallsense.calibration.procedure.outcome import Heard, Outcome, balanced, conclude, for_whole_device
from wallsense.calibration.procedure.steps import (
    EXCITATION_NAME,
    ON_TABLE,
    OPEN,
    OPEN_AGAIN,
    SavedTakes,
    Setup,
    Step,
    accept_turns,
)
from wallsense.calibration.profile import Profile
from wallsense.drivers.audio_files import read_audio
from wallsense.drivers.cards.backend import AudioBackend
from wallsense.drivers.cards.virtual.backend import backend_from_profile
from wallsense.drivers.cards.virtual.room import Table, living_room
from wallsense.dsp.errors import MeasurementError, WallsenseError
from wallsense.dsp.settings import SWEEP_S
from wallsense.dsp.sweep import TAIL_S
from wallsense.dsp.take import Take

ATTENDED_TRIES = 6  # of one take, or of the check: answers from a pipe must not keep the sweeps going for ever
UNATTENDED_TRIES = 2  # a second take gets past a passing noise; a third would not mend a fault
QUARTERS = {90: "has the wall on its left", 180: "has its back to the wall", 270: "has the wall on its right"}


class Dialogue(Protocol):
    def say(self, text: str) -> None: ...

    def ask(self, question: str, answers: str) -> str:
        """One of the letters in `answers`; the first if the user just presses Enter."""
        ...


@dataclass(eq=False, kw_only=True)
class Guide:
    """One run, from the first prompt to the check.

    Attributes:
        place: Called before each take, to move a turntable or a virtual device.
        attended: Whether anyone is there to answer.
        level: Chooses the level of the open take, which all later takes keep.
        caution: Gives what must be said before a sweep is played just now, if anything.
        saved: Where an earlier run may have left takes to resume from.
        recordings: The takes that have passed. They are held in memory alone.
    """

    profile: Profile
    setup: Setup
    backend: AudioBackend
    dialogue: Dialogue
    place: Callable[[Step], None] = lambda step: None
    attended: bool = True
    level: LevelSearch
    caution: Callable[[], str | None] = lambda: None
    duration_s: float = SWEEP_S
    saved: SavedTakes | None = None
    heard: list[Heard] = field(init=False)  # one for each loudspeaker
    recordings: dict[Step, Floats] = field(default_factory=dict, init=False)
    excitation: Floats = field(default_factory=lambda: np.zeros(0), init=False)

    def __post_init__(self) -> None:
        self.heard = [Heard() for _ in self.setup.each()]

    def run(self, steps: Sequence[Step], imported: Imported | None = None) -> Outcome:
        """Raises MeasurementError `stopped` if the user stops, or the cause if a take keeps failing."""
        self._resume(steps)
        self._take_all([step for step in steps if step not in self.recordings], steps)
        for tries_left in reversed(range(ATTENDED_TRIES if self.attended else 1)):
            self.dialogue.say("\nFitting the profile, and checking it on takes that it was not fitted to.")
            outcome = for_whole_device(self.setup.device, [conclude(heard, imported) for heard in self.heard])
            failed = (part for part in outcome.parts or [outcome] if part.verdict == "fail")
            trials = (trial for part in failed for trial in part.trials)
            missed = sorted({trial.taped.azimuth_deg for trial in trials if trial.false_walls or not trial.found})
            if not tries_left or not missed:
                break
            listed = ", ".join(f"{azimuth:g}°" for azimuth in missed)
            if self.dialogue.ask(f"The check failed at {listed}. Repeat those takes? [Y/n]", "yn") == "n":
                break
            self._take_all([Step.before_wall(azimuth) for azimuth in missed], steps)
        return balanced(outcome, self._as_take(self.recordings[OPEN], self.excitation))

    def _resume(self, steps: Sequence[Step]) -> None:
        files = self.saved.resumable() if self.saved else {}
        question = f"An earlier run left {len(files)} takes. Is it the same device, at the same volume? Resume? [Y/n]"
        if not self.saved or not files or self.dialogue.ask(question, "yn") == "n":
            return
        for step in (step for step in steps if step in files):
            try:
                if step == OPEN:
                    played = read_audio(self.saved.folder / EXCITATION_NAME).samples
                    self.excitation = played if self.setup.device.fed_separately else played[0]
                self._accept(step, read_audio(files[step]).samples)
            except WallsenseError as error:
                self.dialogue.say(f"{step.name} must be repeated. {error.message}")
                if step == OPEN:
                    return
        if 20 * np.log10(np.abs(self.excitation).max()) > self.level.cap_dbfs + 0.01:
            self.dialogue.say("They were played louder than sweep.max_level_dbfs now allows, so all are repeated.")
            self.heard, self.recordings = [Heard() for _ in self.heard], {}

    def _take_all(self, wanted: Sequence[Step], steps: Sequence[Step]) -> None:
        index, failures = 0, 0
        while index < len(wanted):
            step = wanted[index]
            self.dialogue.say(f"\nTake {steps.index(step) + 1} of {len(steps)}. {self._instruction(step)}")
            if caution := self.caution():
                self.dialogue.say(caution)
            answer = self._ready(can_go_back=index > 0 and self._can_repeat(wanted[index - 1]))
            if answer == "b":
                index -= 1
                continue
            self.place(step)
            try:
                self.dialogue.say(f"Good: {self._take(step)}.")
                index, failures = index + 1, 0
            except MeasurementError as error:
                failures += 1
                if failures == (ATTENDED_TRIES if self.attended else UNATTENDED_TRIES):
                    raise MeasurementError(error.code, f"{step.name}: {error.message}") from None
                self.dialogue.say(f"Not good: {error.message} [{error.code}]")

    def _can_repeat(self, step: Step) -> bool:
        """Every take before the wall is measured against the open one."""
        return step != OPEN or not self._has_wall_takes

    @property
    def _has_wall_takes(self) -> bool:
        return any(heard.walls for heard in self.heard)

    def _ready(self, can_go_back: bool) -> str:
        if not self.attended:
            return "m"
        back = ", b to repeat the last take" * can_go_back
        answer = self.dialogue.ask(
            f"Stand 1 m away, keep quiet, and press Enter{back}, or q to stop:", "mq" + "b" * can_go_back
        )
        if answer == "q":
            raise MeasurementError("stopped", "Stopped before the last take. The profile is as it was.")
        return answer

    def _take(self, step: Step) -> str:
        if step != OPEN:
            return self._accept(step, self.backend.play_and_record(self.excitation, TAIL_S))
        self.recordings.pop(OPEN, None)  # one that is being repeated may not fit the new level
        self.excitation, recording = self.level.run(self._try_level, self.profile, self.duration_s)
        if remark := self.level.remark():
            self.dialogue.say(remark)
        return self._accept(OPEN, recording)

    def _accept(self, step: Step, recording: Floats) -> str:
        take = self._as_take(recording, self.excitation)
        if step in (OPEN, OPEN_AGAIN) or not self._has_remote:
            summary = accept_turns(step, take, self.setup, self.heard)
        else:  # the device has been carried away from its remote loudspeakers, so their turns tell nothing
            summaries = []
            for index, own in enumerate(self.setup.each()):
                if not own.device.loudspeaker.is_remote:
                    heard = [self.heard[index]]
                    summaries.append(
                        accept_turns(step, take, replace(self.setup, only=own.device.loudspeaker.name), heard)
                    )
                    self.heard[index] = heard[0]
            summary = "; ".join(summaries)
        self.recordings[step] = recording
        return summary

    @property
    def _has_remote(self) -> bool:
        return any(own.device.loudspeaker.is_remote for own in self.setup.each())

    def _try_level(self, excitation: Floats) -> Floats:
        if self.level.fixed_dbfs is None:
            self.dialogue.say(f"Trying {20 * np.log10(np.abs(excitation).max()):.0f} dBFS.")
        return self.backend.play_and_record(excitation, TAIL_S)

    def _as_take(self, recording: Floats, excitation: Floats) -> Take:
        return Take(self.profile.channels.microphones(recording), excitation, self.setup.device.sample_rate)

    def _instruction(self, step: Step) -> str:
        if step == OPEN and self._has_remote:
            return (
                "Set up the array and the loudspeakers in the middle of the room, 1 m or more from the walls, exactly "
                "as they will stand to one another. From here on, leave the volume alone."
            )
        if step == OPEN:
            return (
                "Put the device on a narrow stand, 1 m or more from the floor, the walls and the furniture. "
                "From here on, leave its volume alone."
            )
        if step == ON_TABLE:
            return "Stand the device in the middle of a large, bare table, 1 m or more from the walls."
        if step == OPEN_AGAIN or step.azimuth_deg is None:
            return "Leave the device where it is."
        place = f"the array's centre {self.setup.wall_distance_m:g} m from"
        move = f"Move the stand to put {place} a bare, hard wall."
        if self._has_wall_takes:
            move = f"Keep {place} the wall."
        if step.azimuth_deg == 0:
            return f"{move} Point the device's front straight at the wall."
        hint = f", so that it {QUARTERS[round(step.azimuth_deg)]}" if step.azimuth_deg in QUARTERS else ""
        return f"{move} Turn the device to {step.azimuth_deg:g}° clockwise from facing the wall, seen from above{hint}."


HAND_M, HAND_DEG = 0.002, 1.0
FOOT_M, TABLE_RADIUS_M = 0.07, 0.6  # the table lies this far under the lowest loudspeaker


class VirtualStand:
    """An `AudioBackend`, wired as the profile says."""

    def __init__(self, profile: Profile, setup: Setup, noise_dbfs: float) -> None:
        self._channels, self._setup, self._hand = profile.channels, setup, np.random.default_rng(0)
        self._card = backend_from_profile(profile.model, noise_dbfs=noise_dbfs)

    def place(self, step: Step) -> None:
        walls = []
        if step.azimuth_deg is not None:
            walls = [tuple(self._hand.normal((self._setup.wall_distance_m, step.azimuth_deg), (HAND_M, HAND_DEG)))]
        foot_m = FOOT_M + max(0.0, *(-float(one.position_m[2]) for one in self._setup.device.loudspeakers))
        table = Table(foot_m, TABLE_RADIUS_M) if step == ON_TABLE else None
        self._card.room = replace(living_room(*walls), table=table, temperature_c=self._setup.temperature_c)

    def play_and_record(self, excitation: Floats, tail_s: float) -> Floats:
        return self._channels.as_recorded(self._card.play_and_record(excitation, tail_s))
