"""How loud the sweep plays: as the owner says, or else at the level that last served. Free of numpy.

A measurement is one attempt at `first`, perhaps one more at `second`, and then `conclude`.
"""

import math
from dataclasses import asdict, dataclass, field, replace
from datetime import time
from typing import Literal

from wallsense.daemon.config import AudioConfig, Config
from wallsense.daemon.protocol.messages import Message, decode, encode
from wallsense.drivers.files.atomic import replace_atomically
from wallsense.drivers.files.toml_table import is_number
from wallsense.dsp.errors import InputError, WallsenseError
from wallsense.dsp.text.reading import read_text

LEVEL_FILE = "level.json"
LEVEL_FORMAT = 1
LARGEST_FILE_BYTES = 4096
SMALLEST_STEP_DB = 2.0  # less is not worth another sweep
KNOCK_DB = 6.0  # a peak this far above what the sweep can explain was something else

Fault = Literal["overload", "noise", "unheard"]
FAULTS: dict[Fault, str] = {
    "overload": "the microphones overloaded",
    "noise": "the take was too noisy",
    "unheard": "the loudspeaker was not heard",
}


@dataclass(frozen=True, slots=True)
class Reading:
    """What a take says of its level."""

    peak_dbfs: float  # on the microphones
    fault: Fault | None = None
    step_db: float = 0.0  # the change of level that should mend it


@dataclass(frozen=True, slots=True)
class Attempt:
    level_dbfs: float
    reading: Reading | None  # None if nothing was recorded
    report: Message = field(default_factory=dict)
    error: WallsenseError | None = None  # why there is no report


class SweepLevel:
    def __init__(self) -> None:
        self._unsaved: tuple[AudioConfig, float] | None = None  # what the disk refused

    def first(self, config: Config, asked_dbfs: float | None = None) -> float:
        is_free = asked_dbfs is None and not config.sweep.level_is_set
        return config.sweep.capped(self._recall(config) if is_free else asked_dbfs)

    def second(self, config: Config, asked_dbfs: float | None, first: Attempt, clock: time) -> float | None:
        """The level for one more attempt, if that is allowed and may do better."""
        sweep, reading, quiet_hours = config.sweep, first.reading, config.schedule.quiet_hours
        if asked_dbfs is not None or sweep.level_is_set or (quiet_hours and clock in quiet_hours):
            return None
        if not (reading and reading.fault):
            return None
        level_dbfs = sweep.capped(float(math.floor(first.level_dbfs + reading.step_db)))
        if reading.fault == "unheard":  # the microphones may be deaf, and the loudspeaker at full volume
            level_dbfs = min(level_dbfs, sweep.level_dbfs)
        gained_db = (first.level_dbfs - level_dbfs) * (1 if reading.fault == "overload" else -1)
        return level_dbfs if gained_db >= SMALLEST_STEP_DB else None

    def conclude(self, config: Config, first: Attempt, second: Attempt) -> Attempt:
        """The attempt that stands, with the story of both. The second's level is remembered if it proved better."""
        story = f"{explain(first)}, so it tried again at {second.level_dbfs:g} dBFS."
        if _is_better(first, second):
            story += f" {self._remember(config, second.level_dbfs)}"
        if second.error and first.error:
            return replace(second, error=type(second.error)(second.error.code, f"{story} {second.error}"))
        stands, story = (first, f"{story} That failed: {second.error}") if second.error else (second, story)
        told = {"warnings": [*stands.report["warnings"], story], "tried_dbfs": [first.level_dbfs, second.level_dbfs]}
        return replace(stands, report=stands.report | told)

    def _recall(self, config: Config) -> float | None:
        """A level is good for one sound card alone. A file that cannot be read costs an attempt, and no more."""
        if self._unsaved and self._unsaved[0] == config.audio:
            return self._unsaved[1]
        try:
            stored = decode(read_text(config.state_dir / LEVEL_FILE, LARGEST_FILE_BYTES))
        except (InputError, ValueError):
            return None
        fits = (stored.get("format"), stored.get("audio")) == (LEVEL_FORMAT, asdict(config.audio))
        return float(stored["level_dbfs"]) if fits and is_number(stored.get("level_dbfs")) else None

    def _remember(self, config: Config, level_dbfs: float) -> str:
        stored = {"format": LEVEL_FORMAT, "audio": asdict(config.audio), "level_dbfs": level_dbfs}
        try:
            config.state_dir.mkdir(parents=True, exist_ok=True)
            replace_atomically(config.state_dir / LEVEL_FILE, encode(stored) + b"\n")
        except OSError as error:
            self._unsaved = config.audio, level_dbfs
            return f"That level cannot be stored in {config.state_dir}: {error.strerror}."
        self._unsaved = None
        return "Later sweeps start at that level."


def explain(attempt: Attempt) -> str:
    assert attempt.reading
    assert attempt.reading.fault
    return f"At {attempt.level_dbfs:g} dBFS {FAULTS[attempt.reading.fault]}"


def _is_better(first: Attempt, second: Attempt) -> bool:
    """Whether the second served, or fell short in the same way, so that the next measurement can go further."""
    if not (first.reading and second.reading):
        return False
    fault = first.reading.fault
    sweep_peak_dbfs = second.reading.peak_dbfs + first.level_dbfs - second.level_dbfs
    if fault == "overload" and first.reading.peak_dbfs > sweep_peak_dbfs + KNOCK_DB:
        return False
    return not second.error or second.reading.fault == fault != "unheard"
