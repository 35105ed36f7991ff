"""A live calibration: tell the user where to put the device, record each take, check it, and repeat it if need be.

The `Guide` talks through a `Dialogue` and plays through an `AudioBackend`, so it knows neither terminal nor sound card.
A `VirtualStand` stands in for both the card and the user's hands, so that the procedure can be tried with no hardware.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.calibration.importing.directivity import ImportedDirectivity
from wallsense.calibration.level_search import LevelSearch
from wallsense.calibration.procedure.outcome import Outcome, balanced, conclude, for_whole_device
from wallsense.calibration.procedure.steps import (
    EXCITATION_NAME,
    ON_TABLE,
    OPEN,
    OPEN_AGAIN,
    AcceptedTakes,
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

# How often a take, or the final check, is tried. Answers may come from a pipe, which must not keep it going for ever.
ATTENDED_TRIES = 6
UNATTENDED_TRIES = 2  # A second take gets past a passing noise. A third would not mend a fault.
QUARTER_TURN_HINTS = {90: "has the wall on its left", 180: "has its back to the wall", 270: "has the wall on its right"}

HAND_M, HAND_DEG = 0.002, 1.0  # The standard deviations with which the virtual stand misplaces the device.
FOOT_M = 0.07  # The virtual table lies this far below the lowest loudspeaker.
TABLE_RADIUS_M = 0.6


class Dialogue(Protocol):
    """How the guide talks to the user."""

    def say(self, text: str) -> None: ...

    def ask(self, question: str, answers: str) -> str:
        """Returns one of the letters in `answers`. It is the first of them if the user just presses Enter."""
        ...


@dataclass(eq=False, kw_only=True)
class Guide:
    """One live calibration, from the first prompt to the check.

    Attributes:
        place: Is called before each take, to move a turntable or a virtual device.
        attended: Whether anyone is there to answer questions.
        level: Chooses the level of the open take. All later takes keep that level.
        caution: Returns a warning that must be given before a sweep is played at this moment, or None.
        saved: The folder in which an earlier run may have left takes to resume from.
        accepted: What the takes have shown so far, for each loudspeaker that is being calibrated.
        recordings: The takes that have passed, with all of the card's channels. They are held only in memory.
        excitation: What every take plays, once the open take has found the level.
        refused: If the newest take was refused, the reason and its recording.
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
    accepted: list[AcceptedTakes] = field(init=False)
    recordings: dict[Step, Floats] = field(default_factory=dict, init=False)
    excitation: Floats = field(default_factory=lambda: np.zeros(0), init=False)
    refused: tuple[MeasurementError, Floats] | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        self.accepted = [AcceptedTakes() for _ in self.setup.each()]

    def run(self, steps: Sequence[Step], imported: ImportedDirectivity | None = None) -> Outcome:
        """Make the takes, fit the profile and check it. If the check fails, offer to repeat the takes that missed.

        Raises:
            MeasurementError: `stopped` if the user stops, or the cause if a take keeps failing.
        """
        self._resume(steps)
        self._record_all([step for step in steps if step not in self.recordings], steps)
        for tries_left in reversed(range(ATTENDED_TRIES if self.attended else 1)):
            self.dialogue.say("\nFitting the profile, and checking it on takes that it was not fitted to.")
            outcome = for_whole_device(self.setup.device, [conclude(takes, imported) for takes in self.accepted])
            missed_deg = _missed_azimuths_deg(outcome)
            if not tries_left or not missed_deg:
                break
            listed = ", ".join(f"{azimuth_deg:g}°" for azimuth_deg in missed_deg)
            if self.dialogue.ask(f"The check failed at {listed}. Repeat those takes? [Y/n]", "yn") == "n":
                break
            self._record_all([Step.before_wall(azimuth_deg) for azimuth_deg in missed_deg], steps)
        return balanced(outcome, self._as_take(self.recordings[OPEN]))

    def _resume(self, steps: Sequence[Step]) -> None:
        """Offer to go on from an earlier run's takes. Each is checked again, as if it had just been recorded."""
        if not self.saved or not (files := self.saved.resumable()):
            return
        found = f"An earlier run left {len(files)} takes. They hold only for the same device, at the same volume."
        if self.dialogue.ask(f"{found} Resume? [Y/n]", "yn") == "n":
            return
        for step in (step for step in steps if step in files):
            try:
                if step == OPEN:
                    played = read_audio(self.saved.folder / EXCITATION_NAME).samples
                    self.excitation = played if self.setup.device.fed_separately else played[0]
                self._accept(step, read_audio(files[step]).samples)
            except WallsenseError as error:
                self.dialogue.say(f"{step.name} must be repeated. {error.message}")
                if step == OPEN:  # the others are of no use without it
                    return
        if _peak_dbfs(self.excitation) > self.level.cap_dbfs + 0.01:
            self.dialogue.say("They were played louder than sweep.max_level_dbfs now allows, so all are repeated.")
            self.accepted, self.recordings = [AcceptedTakes() for _ in self.accepted], {}

    def _record_all(self, wanted: Sequence[Step], steps: Sequence[Step]) -> None:
        """Go through the `wanted` steps until each has a good take. They are numbered by their place in `steps`."""
        index, failures = 0, 0
        while index < len(wanted):
            step = wanted[index]
            self.dialogue.say(f"\nTake {steps.index(step) + 1} of {len(steps)}. {self._instruction(step)}")
            if caution := self.caution():
                self.dialogue.say(caution)
            if self._wait_for_user(can_go_back=index > 0 and self._can_repeat(wanted[index - 1])) == "b":
                index -= 1
                continue
            self.place(step)
            try:
                self.dialogue.say(f"Good: {self._record(step)}.")
                index, failures = index + 1, 0
            except MeasurementError as error:
                failures += 1
                if failures == (ATTENDED_TRIES if self.attended else UNATTENDED_TRIES):
                    raise MeasurementError(error.code, f"{step.name}: {error.message}") from None
                self.dialogue.say(f"Not good: {error.message} [{error.code}]")

    def _can_repeat(self, step: Step) -> bool:
        """The open take cannot be replaced once a take before the wall has been measured against it."""
        return step != OPEN or not self._has_wall_takes

    @property
    def _has_wall_takes(self) -> bool:
        return any(takes.walls for takes in self.accepted)

    @property
    def _has_remote_loudspeaker(self) -> bool:
        return any(own.device.loudspeaker.is_remote for own in self.setup.each())

    def _wait_for_user(self, can_go_back: bool) -> str:
        """Returns "m" to measure, or "b" to go back a take."""
        if not self.attended:
            return "m"
        if can_go_back:
            question, answers = "press Enter, b to repeat the last take, or q to stop", "mqb"
        else:
            question, answers = "press Enter, or q to stop", "mq"
        answer = self.dialogue.ask(f"Stand 1 m away, keep quiet, and {question}:", answers)
        if answer == "q":
            raise MeasurementError("stopped", "Stopped before the last take. The profile is as it was.")
        return answer

    def _record(self, step: Step) -> str:
        """Record and check one take, and say in a few words how good it was. The open take also finds the level."""
        if step != OPEN:
            return self._accept(step, self.backend.play_and_record(self.excitation, TAIL_S))
        self.recordings.pop(OPEN, None)  # an earlier open take would not match the new excitation
        self.excitation, recording = self.level.run(self._try_level, self.profile, self.duration_s)
        if remark := self.level.remark():
            self.dialogue.say(remark)
        return self._accept(OPEN, recording)

    def _try_level(self, excitation: Floats) -> Floats:
        if self.level.fixed_dbfs is None:
            self.dialogue.say(f"Trying {_peak_dbfs(excitation):.0f} dBFS.")
        return self.backend.play_and_record(excitation, TAIL_S)

    def _accept(self, step: Step, recording: Floats) -> str:
        try:
            take = self._as_take(recording)
            if step in (OPEN, OPEN_AGAIN) or not self._has_remote_loudspeaker:
                summary = accept_turns(step, take, self.setup, self.accepted)
            else:
                summary = self._accept_turns_in_cabinet(step, take)
        except MeasurementError as error:
            self.refused = MeasurementError(error.code, f"{step.name}: {error.message}"), recording
            raise
        self.recordings[step], self.refused = recording, None
        return summary

    def _accept_turns_in_cabinet(self, step: Step, take: Take) -> str:
        """The device has been carried away from its remote loudspeakers for this take, so their turns are ignored."""
        summaries = []
        for index, own in enumerate(self.setup.each()):
            if not own.device.loudspeaker.is_remote:
                setup, accepted = replace(self.setup, only=own.device.loudspeaker.name), [self.accepted[index]]
                summaries.append(accept_turns(step, take, setup, accepted))
                self.accepted[index] = accepted[0]
        return "; ".join(summaries)

    def _as_take(self, recording: Floats) -> Take:
        return Take(self.profile.channels.microphones(recording), self.excitation, self.setup.device.sample_rate)

    def _instruction(self, step: Step) -> str:
        if step == OPEN and self._has_remote_loudspeaker:
            return (
                "Set up the array and the loudspeakers in the middle of the room, 1 m or more from the walls, exactly "
                "as they will stand relative to one another. From here on, leave the volume alone."
            )
        if step == OPEN:
            return (
                "Put the device on a narrow stand, 1 m or more from the floor, the walls and the furniture. "
                "From here on, leave its volume alone."
            )
        if step == ON_TABLE:
            return "Stand the device in the middle of a large, bare table, 1 m or more from the walls."
        if step.azimuth_deg is None:
            return "Leave the device where it is."

        distance = f"the array's centre {self.setup.wall_distance_m:g} m"
        if self._has_wall_takes:
            move = f"Keep {distance} from the wall."
        else:
            move = f"Move the stand to put {distance} from a bare, hard wall."
        if step.azimuth_deg == 0:
            return f"{move} Point the device's front straight at the wall."
        turn = f"Turn the device to {step.azimuth_deg:g}° clockwise from facing the wall, seen from above"
        if step.azimuth_deg in QUARTER_TURN_HINTS:
            turn += f", so that it {QUARTER_TURN_HINTS[round(step.azimuth_deg)]}"
        return f"{move} {turn}."


def _missed_azimuths_deg(outcome: Outcome) -> list[float]:
    """The takes in which a loudspeaker that failed its check missed the wall, or found a false one."""
    trials = [trial for part in outcome.parts or [outcome] if part.verdict == "fail" for trial in part.trials]
    return sorted({trial.taped.azimuth_deg for trial in trials if trial.false_walls or not trial.found})


def _peak_dbfs(excitation: Floats) -> float:
    return 20 * float(np.log10(np.abs(excitation).max()))


class VirtualStand:
    """A virtual device that goes wherever the guide says, as inexactly as a hand would put it there.

    It is an `AudioBackend`, whose channels are wired as the profile says.
    """

    def __init__(self, profile: Profile, setup: Setup, noise_dbfs: float) -> None:
        self._channels, self._setup, self._hand = profile.channels, setup, np.random.default_rng(0)
        self._card = backend_from_profile(profile.model, noise_dbfs=noise_dbfs)

    def place(self, step: Step) -> None:
        walls, table = [], None
        if step.azimuth_deg is not None:
            walls.append(tuple(self._hand.normal((self._setup.wall_distance_m, step.azimuth_deg), (HAND_M, HAND_DEG))))
        if step == ON_TABLE:
            lowest_m = min(float(one.position_m[2]) for one in self._setup.device.loudspeakers)
            table = Table(FOOT_M + max(0.0, -lowest_m), TABLE_RADIUS_M)
        self._card.room = replace(living_room(*walls), table=table, temperature_c=self._setup.temperature_c)

    def play_and_record(self, excitation: Floats, tail_s: float) -> Floats:
        return self._channels.as_recorded(self._card.play_and_record(excitation, tail_s))
