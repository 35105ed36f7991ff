"""How `wallsense seat` runs the guide: in a terminal, and as a client of the service."""

import signal
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from datetime import datetime
from pathlib import Path

from wallsense.cli.terminal import Terminal, clear_progress, show_progress
from wallsense.daemon.client import Client
from wallsense.daemon.config import Config
from wallsense.daemon.seat_job import Question
from wallsense.daemon.service.schedule import refuse_in_quiet_hours
from wallsense.drivers.players.pausing import paused
from wallsense.drivers.processes import raising
from wallsense.dsp.errors import MeasurementError


class TerminalDialogue:
    """The guide's `Dialogue`. What has been printed stays in sight, so a hint is given only once."""

    def __init__(self, is_attended: bool) -> None:
        self.is_attended = is_attended
        self._terminal = Terminal()
        self._label: str | None = None
        self._last_text: list[str] = []
        self._hinted: set[str] = set()

    def say(self, text: str) -> None:
        clear_progress()
        self._label = None
        self._terminal.say(text)

    def working(self, label: str) -> None:
        if label != self._label:
            self._label = label
            show_progress(f"{label}...")

    def ask(self, question: Question, hints: Sequence[str] = ()) -> str:
        if question.error:
            self.say(f"{question.error.message} [{question.error.code}]")
        text = [f"\n{question.title}. {question.text[0]}", *question.text[1:]]
        if not question.error or text != self._last_text:
            self.say("\n".join([*text, *(hint for hint in hints if hint not in self._hinted)]))
        self._last_text = text
        self._hinted.update(hints)

        (usual, label), *others = question.choices.items()
        if not self.is_attended:
            return usual
        by_letter = {choice[0]: choice for choice in question.choices}
        alternatives = "".join(f", or type {choice[0]} to {other.lower()}" for choice, other in others)
        return by_letter[self._terminal.ask(f"Press Enter to {label.lower()}{alternatives}:", "".join(by_letter))]

    def get_consent(self, question: Question) -> None:
        """Whoever types the command expects its sweeps, as with `wallsense measure`."""


class TerminalControls:
    """The guide's `Controls`. Without a client, there is no filter to switch."""

    def __init__(self, config: Config, client: Client | None) -> None:
        self._config, self._client = config, client
        self._folder: Path | None = None

    @contextmanager
    def taking_over(self) -> Iterator[None]:
        was_on = bool(self._client and self._client.status()["correction_enabled"])
        with (
            raising(KeyboardInterrupt(), signal.SIGTERM, signal.SIGHUP),
            paused(self._config.player, self._config.state_dir),
        ):
            try:
                yield
            finally:
                try:
                    self.switch(was_on)
                except MeasurementError:
                    state = "on" if was_on else "off"
                    Terminal().say(f"The service has gone. When it is back, run `wallsense correct --{state}`.")

    def switch(self, enabled: bool) -> None:
        if self._client:
            self._client.switch_correction(enabled)

    def before_sound(self, duration_s: float) -> None:
        refuse_in_quiet_hours(self._config, datetime.now().time())

    def storing(self) -> AbstractContextManager[None]:
        return nullcontext()

    def rescue_folder(self) -> Path:
        self._folder = self._folder or Path(tempfile.mkdtemp(prefix="wallsense-seat-"))
        return self._folder
