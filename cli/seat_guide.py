"""`wallsense seat` with sound: it tells the owner where to put the microphone, and has the sweeps played.

The music is paused and the card is locked for the whole run, and the correction is switched off while the seat is
measured. However the run ends, the music comes back, and the correction is left on or off as it was found.
"""

import signal
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from datetime import datetime
from typing import TypeVar

from wallsense.calibration.profile import load_profile
from wallsense.cli.measure import measure_through_service
from wallsense.cli.service_options import check_level
from wallsense.cli.terminal import Terminal, working
from wallsense.daemon.client import Client
from wallsense.daemon.config import Config
from wallsense.daemon.service.schedule import refuse_in_quiet_hours
from wallsense.daemon.worker.seat_sweeps import SeatSweeper
from wallsense.drivers.cards.lock import card_lock
from wallsense.drivers.players.adapting import Playable, with_flat_partner
from wallsense.drivers.players.pausing import paused
from wallsense.drivers.processes import raising
from wallsense.dsp.correction.equaliser import FLAT, Correction
from wallsense.dsp.errors import InputError, MeasurementError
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

Outcome = TypeVar("Outcome")


class SeatGuide:
    """One run. Without a client there is no filter to switch, and so no check."""

    def __init__(self, config: Config, client: Client | None, level_dbfs: float | None, attended: bool) -> None:
        check_level(level_dbfs, config)
        refuse_in_quiet_hours(config, datetime.now().time())
        self.config = config
        self._client, self._attended = client, attended
        self._is_virtual = config.audio.backend == "virtual"
        self._sweeper = SeatSweeper(config, load_profile(config.profile), level_dbfs, self._published)
        self._terminal = Terminal()
        self._said: set[str] = set()
        self._is_on = False
        self._settled_at_s = 0.0  # on the monotonic clock: when the player will have faded to the last switch

    def check_microphone(self, positions: int) -> None:
        """Refuse, before any sound, a run that could not work."""
        if positions > 1 and not self._attended and not self._is_virtual:
            raise InputError("bad_usage", "With --yes, nobody moves the microphone. Give --positions 1.")
        with self._card_lock():
            self._sweeper.card.sample_rate(0)  # which has to find the microphone

    def confirm_placement(self) -> str | None:
        """Have the service measure where the speaker stands, since the seat will belong to that. Returns `changed_at`.

        If that fails, the service's last result will do, unless the speaker may have been moved since.
        """
        if self._client is None:
            return None
        try:
            result = measure_through_service(self._client, None)
        except MeasurementError as error:
            if not self._client.status()["confirmed"]:
                raise
            self._terminal.say(f"The speaker's last measurement is used, since a new one failed. {error.message}")
            result = self._client.latest()
        return str(result["changed_at"])

    @contextmanager
    def holding_the_card(self) -> Iterator[None]:
        """The lock also keeps the service from sweeping while the owner walks about."""
        was_on = self._is_on = bool(self._client and self._client.status()["correction_enabled"])
        with (
            raising(KeyboardInterrupt(), signal.SIGTERM, signal.SIGHUP),
            self._card_lock(),
            paused(self.config.player, self.config.state_dir),
        ):
            try:
                yield
            finally:
                try:
                    self._switch(was_on)
                except MeasurementError:
                    state = "on" if was_on else "off"
                    self._terminal.say(f"The service has gone. When it is back, run `wallsense correct --{state}`.")

    def measure(self, count: int) -> SeatMeasurement:
        """The responses with no correction, at up to `count` positions. The owner may finish early."""
        self._switch(False)
        if self._is_virtual:
            self._terminal.say("This room is virtual, and its microphone moves along the sofa by itself.")
        positions: list[tuple[SeatOutput, ...]] = []
        for number, place in enumerate(PLACES[:count]):
            self._terminal.say(f"\nPosition {number + 1} of {count}: put the microphone {place}.")
            self._say_once(HOW)
            way_out = "finish with those so far" if positions else None
            outputs = self._attempt(lambda: self._sweep(len(positions), through_player=False), way_out)
            if outputs is None:
                break
            positions.append(outputs)
        return SeatMeasurement.of_positions(positions)

    def check(self, count: int, is_optional: bool) -> tuple[SeatMeasurement, SeatMeasurement] | None:
        """The responses through the player, with the filter off and on. None if the owner skips the check."""
        pairs: list[dict[bool, tuple[SeatOutput, ...]]] = []

        def off_and_on() -> dict[bool, tuple[SeatOutput, ...]]:
            """It begins with the filter as it is, which saves the player one fade."""
            pair = {}
            for enabled in (self._is_on, not self._is_on):
                self._switch(enabled)
                pair[enabled] = self._sweep(MAX_POSITIONS + len(pairs), through_player=True)
            return pair

        for number in range(1, count + 1):
            title = f"Check {number} of {count}" if count > 1 else "The check"
            self._terminal.say(f"\n{title}: put the microphone {CHECK_PLACE}.")
            self._say_once("It is measured with the filter off and on, so leave it where it is until both are done.")
            self._say_once(HOW)
            pair = self._attempt(off_and_on, "finish without it" if is_optional or pairs else None)
            if pair is None:
                break
            pairs.append(pair)
        if not pairs:
            return None
        off, on = (SeatMeasurement.of_positions([pair[enabled] for pair in pairs]) for enabled in (False, True))
        return off, on

    def play(self, count: int, is_check: bool) -> None:
        """Play the sweeps for a recorder: once for each position or, for a check, with the filter off and then on."""
        if count > 1 and not self._attended:
            raise InputError("bad_usage", "With --yes, nobody moves the recorder. Give --positions 1.")
        if not is_check:
            self.confirm_placement()
        with self.holding_the_card():
            self._switch(False)
            self._settle()
            with working("Finding the level"):
                self._sweeper.find_recorder_level(is_check)
            for number, place in enumerate(PLACES[:count], 1):
                self._terminal.say(f"\nPosition {number} of {count}: put the recorder {place}.")
                self._say_once(f"{HOW} Switch off its automatic gain and noise reduction.")
                for enabled in (False, True) if is_check else (False,):
                    self._switch(enabled)
                    state = f", with the filter {'on' if enabled else 'off'}" if is_check else ""
                    self._terminal.say(f"Start a new recording{state}.")
                    self._attempt(lambda: self._play(is_check), None, "play")
                    self._terminal.say("Stop the recording.")
        command = f"wallsense seat {'--check ' if is_check else ''}--recording FILE ..."
        self._terminal.say(f"\nCopy the recordings here as WAV or FLAC, and give them in that order: {command}")

    def _card_lock(self) -> AbstractContextManager[None]:
        return nullcontext() if self._is_virtual else card_lock()

    def _attempt(self, step: Callable[[], Outcome], way_out: str | None, verb: str = "measure") -> Outcome | None:
        """Do the step when the owner is ready, and again after each failure. None if they take the way out."""
        if not self._attended:
            return step()
        while True:
            other = f", or type f to {way_out}" if way_out else ""
            if self._terminal.ask(f"Press Enter to {verb}{other}:", "mf" if way_out else "m") == "f":
                return None
            try:
                return step()
            except MeasurementError as error:
                if error.code in ("quiet_hours", "no_service"):  # another try would end in the same way
                    raise
                self._terminal.say(f"{error.message} [{error.code}]")

    def _sweep(self, position: int, through_player: bool) -> tuple[SeatOutput, ...]:
        self._settle()
        with working(f"Sweeping with the filter {'on' if self._is_on else 'off'}"):
            swept = self._sweeper.sweep(position, through_player)
        for warning in swept.warnings:
            self._say_once(f"Warning: {warning}")
        return swept.outputs

    def _play(self, through_player: bool) -> None:
        self._settle()
        with working("Playing"):
            self._sweeper.play(through_player)

    def _switch(self, enabled: bool) -> None:
        if self._client and enabled != self._is_on:
            self._is_on = enabled  # first, so that an interrupted request is undone too
            self._client.switch_correction(enabled)
            self._settled_at_s = time.monotonic() + (0 if self._is_virtual else self.config.seat.settle_s)

    def _settle(self) -> None:
        """Wait until a sweep may play. The quiet hours may have begun while the owner was away."""
        if (wait_s := self._settled_at_s - time.monotonic()) > 0:
            with working(f"Giving the player {wait_s:.0f} s to change its filter"):
                time.sleep(wait_s)
        refuse_in_quiet_hours(self.config, datetime.now().time())

    def _say_once(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            self._terminal.say(text)

    def _published(self) -> Playable:
        """What the virtual room's player applies: whatever the service publishes, as a follower would."""
        with suppress(MeasurementError):
            if self._client and self.config.steering.enabled:
                return Steering.from_json(self._client.steering())
            if self._client:
                correction = Correction.from_json(self._client.correction())
                return with_flat_partner(correction) if self.config.follow.flat_partner else correction
        return FLAT
