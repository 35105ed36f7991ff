"""The guide of a measurement at the seat: it tells the owner where to put the microphone, and has the sweeps played.

`wallsense seat` and the service run the same guide. Each gives it a `Dialogue` with the owner, and the `Controls` of
the speaker. So no sentence here may mention a key, a button or an option.

The music is paused and the card is locked for the whole run, and the correction is switched off while the seat is
measured.
"""

import fcntl
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Protocol, TypeVar

from wallsense.calibration.importing.rew_export import export_for_rew
from wallsense.calibration.importing.seat_files import read_microphone_calibration
from wallsense.calibration.profile import load_profile
from wallsense.daemon.client import Client
from wallsense.daemon.config import Config
from wallsense.daemon.protocol.messages import Message
from wallsense.daemon.protocol.seat_run import ALREADY_UNDER_WAY
from wallsense.daemon.seat_job import Question
from wallsense.daemon.worker.seat_outcome import Measured, Microphone, OffAndOn, SeatResults
from wallsense.daemon.worker.seat_player import SeatPlayer
from wallsense.daemon.worker.seat_sweeps import SeatSweeper
from wallsense.drivers.cards.lock import card_lock
from wallsense.drivers.players.adapting import Playable, with_flat_partner
from wallsense.dsp.correction.equaliser import FLAT, Correction
from wallsense.dsp.errors import InputError, MeasurementError, WallsenseError
from wallsense.dsp.report import Cause, Report
from wallsense.dsp.seat.measurement import MAX_POSITIONS, SeatMeasurement, SeatOutput
from wallsense.dsp.steering.filters import Steering

PLACES = (
    "where your head is when you listen",
    "half a metre to the left of the first position",
    "half a metre to the right of the first position",
    "30 cm in front of the first position",
    "at the left end of where people sit",
    "at the right end of where people sit",
    "20 cm above the first position",
    "between the first and second positions, and a little forward",
    "between the first and third positions, and a little forward",
)
CHECK_PLACE = "at a seat, preferably where it has not stood yet"
HOW = "Keep it at ear height and clear of cushions. Step aside, and keep quiet while the sweeps play."
VIRTUAL = "This room is virtual, and its microphone moves along the sofa by itself."
FINDS_PLACE = "The speaker first plays a short sweep, to learn where it stands."
FINDS_LEVEL = "To find the right level, it begins with a few sweeps that start quietly. Do not record those."
PAUSES = "No music should play until the end. The sweeps at each position wait until you are ready."
FINAL_CODES = ("quiet_hours", "no_service", "speaker_moved")  # after these, another try would end in the same way

Outcome = TypeVar("Outcome")


class Dialogue(Protocol):
    """How the guide talks with the owner.

    Attributes:
        is_attended: If false, nobody is there to answer. Each question then gets its first choice.
    """

    is_attended: bool

    def say(self, text: str) -> None:
        """A remark between two questions."""

    def working(self, label: str) -> None:
        """What the guide is doing from now on. A long wait repeats the call."""

    def ask(self, question: Question, hints: Sequence[str] = ()) -> str:
        """Returns a key of the question's choices. The hints are the same at many questions."""

    def get_consent(self, question: Question) -> None:
        """Called before the first sound. It returns at once if starting the run was consent enough."""


class Controls(Protocol):
    """How the guide controls the speaker."""

    def taking_over(self) -> AbstractContextManager[None]:
        """Pause the music during the block. Afterwards, the correction is on or off as it was before."""

    def switch(self, enabled: bool) -> None:
        """Switch the service's correction."""

    def before_sound(self, duration_s: float) -> None:
        """Called before each take. Raises MeasurementError in the quiet hours."""

    def storing(self) -> AbstractContextManager[None]:
        """The service is sent the measurement during the block."""

    def rescue_folder(self) -> Path:
        """Where responses are kept that the service has refused."""


class SeatGuide:
    """One run. Without a client there is no filter to switch, and so no check."""

    def __init__(
        self,
        config: Config,
        client: Client | None,
        dialogue: Dialogue,
        controls: Controls,
        level_dbfs: float | None = None,
    ) -> None:
        self._warnings: list[str] = []
        self._config, self._client, self._dialogue, self._controls = config, client, dialogue, controls
        self._is_virtual = config.audio.backend == "virtual"
        profile = load_profile(config.profile)
        self._sweeper = SeatSweeper(config, profile, level_dbfs, self._published, controls.before_sound)
        # The virtual room's player is no follower's: it has each filter as soon as that is published.
        self._player = SeatPlayer(config, client.status) if client and not self._is_virtual else None
        self._knows_of_doubt = False  # whether the last question said that a filter may be stuck in the player

    def measure(self, count: int, is_check: bool, is_flat: bool = False) -> Measured:
        """With a microphone: measure at up to `count` positions, store that and check it. Or only check, at `count`."""
        path = self._config.seat.microphone_calibration
        microphone = Microphone(read_microphone_calibration(path) if path else None, is_flat)
        seat, check, error = None, None, None
        with _only_run(self._config):
            with self._card_lock():
                self._sweeper.card.sample_rate(0)  # which has to find the microphone
            changed_at = self._begin(is_check)
            with self._card_lock(), self._controls.taking_over():
                if not is_check:
                    seat = microphone.subtracted_from(self._measure(count))
                    self._store(seat, changed_at)
                try:
                    check = self._check(count if is_check else 1, is_optional=not is_check) if self._client else None
                except MeasurementError as failure:
                    if is_check:
                        raise
                    advice = "The measurement is stored. Only the check failed, and it can be repeated by itself."
                    error = MeasurementError(failure.code, f"{failure.message} {advice}")
        if check:
            check = microphone.subtracted_from(check[0]), microphone.subtracted_from(check[1])
        self._dialogue.working("Working out the result")
        results = SeatResults.of(self._config, self._client, seat, check)
        return Measured(results, self._warnings, error or results.failure)

    def play(self, count: int, is_check: bool) -> int:
        """Play the sweeps for a recorder, and return how many recordings that makes.

        Each position has one or, for a check, two: with the filter off, and then on.
        """
        hints = HOW, "Switch off its automatic gain and noise reduction."
        switches = (False, True) if is_check else (False,)
        with _only_run(self._config):
            self._begin(is_check, FINDS_LEVEL)
            with self._card_lock(), self._controls.taking_over():
                self._knows_of_doubt = True  # nothing is measured yet, and the first position's question will say it
                with self._filter(False, is_check):
                    self._dialogue.working("Finding the level")
                    self._sweeper.find_recorder_level(is_check)
                for number, place in enumerate(PLACES[:count], 1):
                    for enabled in switches:
                        self._switch(enabled)
                        where = "Leave the recorder where it is." if enabled else f"Put the recorder {place}."
                        state = f", for the filter {'on' if enabled else 'off'}" if is_check else ""
                        text = [where, f"Start a new recording{state}. Then play the sweeps."]
                        question = Question(f"Position {number} of {count}", text, {"play": "Play the sweeps"})
                        self._attempt(partial(self._play, enabled, is_check), question, hints, is_check)
                        self._dialogue.say("Stop the recording.")
        return count * len(switches)

    def _begin(self, is_check: bool, *further_sounds: str) -> str | None:
        """Get consent to the first sounds. Unless this is a check, confirm the placement, and return `changed_at`."""
        self._controls.before_sound(0)
        finds_place = self._client and not is_check
        text = [FINDS_PLACE] if finds_place else ["The speaker will play sweeps, with the filter off and on."]
        self._dialogue.get_consent(Question("Before it starts", [*text, *further_sounds, PAUSES], {"start": "Start"}))
        return self._confirm_placement(self._client) if self._client and finds_place else None

    def _confirm_placement(self, client: Client) -> str:
        """Have the service measure where the speaker stands, since the seat will belong to that. Returns `changed_at`.

        If that fails, the service's last result will do, unless the speaker may have been moved since.
        """

        def show(status: Message) -> None:
            is_held = status["waiting_for"] == "interval" and status["next_sweep_in_s"]
            self._dialogue.working("Waiting between two sweeps" if is_held else "Measuring where the speaker stands")

        # A result this new is used as it is. The service would hold a sweep back, and play it even after a cancel.
        status = client.status()
        if not status["confirmed"] or status["age_s"] >= self._config.sweep.min_interval_s:
            show(status)
            try:
                client.measure(None, show)
            except MeasurementError as error:
                if not client.status()["confirmed"]:
                    raise
                self._warn(f"The speaker's last measurement is used, since a new one failed. {error.message}")
        return str(client.latest()["changed_at"])

    def _measure(self, count: int) -> SeatMeasurement:
        """The responses with no correction, at up to `count` positions. The owner may finish early."""
        self._switch(False)
        hints = (HOW, VIRTUAL) if self._is_virtual else (HOW,)
        positions: list[tuple[SeatOutput, ...]] = []
        for number, place in enumerate(PLACES[:count], 1):
            choices = _choices("Finish with those so far" if positions else None)
            question = Question(f"Position {number} of {count}", [f"Put the microphone {place}."], choices)
            outputs = self._attempt(lambda: self._sweep(len(positions), False, False), question, hints, False)
            if outputs is None:
                break
            positions.append(outputs)
        return SeatMeasurement.of_positions(positions)

    def _store(self, seat: SeatMeasurement, changed_at: str | None) -> None:
        """If the service does not take the responses, they are kept as files, so that the owner's work is not lost."""
        while self._client:
            self._dialogue.working("Designing the filter")
            try:
                with self._controls.storing():
                    self._client.store_seat(seat.to_json(), changed_at)
                break
            except WallsenseError as refusal:
                error = MeasurementError(refusal.code, f"{refusal.message} {self._rescue(seat)}")
            choices = {"store": "Try again", "finish": "Give up"}
            question = Question("Storing", ["The speaker has not taken the measurement."], choices, Cause.of(error))
            if not self._can_retry(error) or self._dialogue.ask(question) == "finish":
                raise error
        if self._player:
            self._player.note_change()

    def _rescue(self, seat: SeatMeasurement) -> str:
        """Returns a sentence that says what became of the responses."""
        try:
            export_for_rew(folder := self._controls.rescue_folder(), Report(walls=()), FLAT, seat)
        except InputError as error:
            return f"The responses could not be kept as files. {error.message}"
        return f"The responses are kept in {folder}."

    def _check(self, count: int, is_optional: bool) -> OffAndOn | None:
        """The responses through the player, with the filter off and on. None if the owner skips the check."""
        hints = "It is measured with the filter off and on, so leave it where it is until both are done.", HOW
        pairs: list[dict[bool, tuple[SeatOutput, ...]]] = []

        def off_and_on() -> dict[bool, tuple[SeatOutput, ...]]:
            """It begins with the filter as it is, which saves the player one fade."""
            order = (True, False) if self._is_on() else (False, True)
            return {enabled: self._sweep(MAX_POSITIONS + len(pairs), enabled, True) for enabled in order}

        for number in range(1, count + 1):
            title = f"Check {number} of {count}" if count > 1 else "The check"
            choices = _choices("Finish without it" if is_optional or pairs else None)
            question = Question(title, [f"Put the microphone {CHECK_PLACE}."], choices)
            pair = self._attempt(off_and_on, question, hints, True)
            if pair is None:
                break
            pairs.append(pair)
        if not pairs:
            return None
        off, on = (SeatMeasurement.of_positions([pair[enabled] for pair in pairs]) for enabled in (False, True))
        return off, on

    def _attempt(
        self, step: Callable[[], Outcome], question: Question, hints: Sequence[str], through_player: bool
    ) -> Outcome | None:
        """Do the step when the owner is ready, and again after each failure. None if they choose to finish."""
        cause = None
        while True:
            doubt = self._player.doubt(through_player) if self._player else None
            self._knows_of_doubt = doubt is not None
            text = [*question.text, doubt] if doubt else question.text
            if self._dialogue.ask(Question(question.title, text, question.choices, cause), hints) == "finish":
                return None
            try:
                return step()
            except MeasurementError as error:
                if not self._can_retry(error):
                    raise
                cause = Cause.of(error)

    def _can_retry(self, error: MeasurementError) -> bool:
        return self._dialogue.is_attended and error.code not in FINAL_CODES

    def _sweep(self, position: int, enabled: bool, through_player: bool) -> tuple[SeatOutput, ...]:
        with self._filter(enabled, through_player):
            self._dialogue.working(f"Sweeping with the filter {'on' if enabled else 'off'}")
            swept = self._sweeper.sweep(position, through_player)
        for warning in swept.warnings:
            self._warn(warning)
        return swept.outputs

    def _play(self, enabled: bool, through_player: bool) -> None:
        with self._filter(enabled, through_player):
            self._dialogue.working("Playing the sweeps")
            self._sweeper.play(through_player)

    @contextmanager
    def _filter(self, enabled: bool, through_player: bool) -> Iterator[None]:
        """The block runs once the player has the filter on or off. Raises MeasurementError if that does not last."""
        self._switch(enabled)
        if self._player:
            self._player.wait(self._dialogue.working)
            if doubt := self._player.doubt(through_player):
                if self._dialogue.is_attended and not self._knows_of_doubt:  # the question is asked again, with it
                    raise MeasurementError("player_unreachable", "The player has not confirmed its filter.")
                if doubt not in self._warnings:
                    self._warnings.append(doubt)
        yield
        if self._client and self._is_on() != enabled:
            raise MeasurementError("disturbed", "Someone switched the filter during the sweeps. Play them again.")

    def _is_on(self) -> bool:
        return bool(self._client and self._client.status()["correction_enabled"])

    def _switch(self, enabled: bool) -> None:
        if self._client and enabled != self._is_on():
            self._controls.switch(enabled)
            if self._player:
                self._player.note_change()

    def _warn(self, warning: str) -> None:
        if warning not in self._warnings:
            self._warnings.append(warning)
            self._dialogue.say(f"Warning: {warning}")

    def _card_lock(self) -> AbstractContextManager[None]:
        """The lock also keeps the service from sweeping while the owner walks about."""
        return nullcontext() if self._is_virtual else card_lock()

    def _published(self) -> Playable:
        """What the virtual room's player applies: whatever the service publishes, as a follower would."""
        with suppress(MeasurementError):
            if self._client and self._config.steering.enabled:
                return Steering.from_json(self._client.steering())
            if self._client:
                correction = Correction.from_json(self._client.correction())
                return with_flat_partner(correction) if self._config.follow.flat_partner else correction
        return FLAT


def _choices(way_out: str | None) -> dict[str, str]:
    return {"measure": "Play the sweeps"} | ({"finish": way_out} if way_out else {})


@contextmanager
def _only_run(config: Config) -> Iterator[None]:
    """Keep out a second run, in any process. The lock is on the config, since that is the one file which all can open.

    The card's lock would not do: it is free while the service measures its placement, and the virtual room has none.
    """
    with ExitStack() as stack:
        try:
            fcntl.flock(stack.enter_context(config.path.open("rb")), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise MeasurementError("busy", ALREADY_UNDER_WAY) from None
        except OSError:  # the file has gone since it was read, or its file system has no locks
            pass
        yield
