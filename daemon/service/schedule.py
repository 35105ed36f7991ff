"""When the service may make a sound, and when it wants to. Times are seconds on a monotonic clock.

Whoever asks for a sweep expects it, so a request is served at any hour outside the quiet hours. A sweep that the
service decides on itself waits for the day, except in the first minutes after it was set up.

The time of day, and whether it can be trusted. A board with no battery starts where it last stopped.
"""

import ctypes
import math
import sys
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from datetime import datetime, time
from pathlib import Path

from wallsense.base.text import read_text
from wallsense.daemon.config import Config
from wallsense.daemon.protocol.messages import decode, encode
from wallsense.drivers.files.saving import replace_atomically
from wallsense.drivers.players.pausing import BOOT_ID
from wallsense.dsp.errors import InputError, MeasurementError

TIMESYNCD_FLAG = Path("/run/systemd/timesync/synchronized")
TIMEX_WORDS = 64  # more than any `struct timex` takes
MAXERROR = 3  # its field for the kernel's bound on the clock's error, in microseconds
UNSYNCHRONISED_US = 16_000_000  # that bound until an NTP client sets it. `timedatectl` reads it the same way


class WallClock:
    def __init__(self) -> None:
        self._synchronised = False

    def time_of_day(self) -> time:
        return datetime.now().time()

    @property
    def synchronised(self) -> bool:
        """At any time since the service started: a clock that loses its server then drifts by seconds, not hours."""
        self._synchronised = self._synchronised or _kernel_is_synchronised() or TIMESYNCD_FLAG.exists()
        return self._synchronised


def _kernel_is_synchronised() -> bool:
    if sys.platform != "linux":
        return True
    timex = (ctypes.c_long * TIMEX_WORDS)()  # all zero, which only reads
    return ctypes.CDLL(None).adjtimex(timex) >= 0 and timex[MAXERROR] < UNSYNCHRONISED_US


FIRST_RETRY_S = 1.0
LONGEST_RETRY_S = 60.0
MAX_FAILED_SWEEPS = 3  # in a row, before the service waits to be asked
SET_UP_S = 300.0  # for so long after the very first start, someone is there and expects a sweep
LONGEST_HOLD_S = 15.0  # a request is held this long for the least interval; a later sweep would surprise
HISTORY_FILE, HISTORY_FORMAT, LARGEST_HISTORY_BYTES = "schedule.json", 1, 4096


@dataclass(frozen=True, slots=True)
class History:
    """What the schedule carries from one run of the service to the next."""

    boot_id: str
    place_is_unknown: bool  # nothing has been measured since the device was last without power, or set up
    failed_sweeps: int = 0  # since the last good measurement

    def save(self, folder: Path) -> None:
        with suppress(OSError):  # the result store warns of a disk that refuses
            replace_atomically(folder / HISTORY_FILE, encode({"format": HISTORY_FORMAT, **asdict(self)}) + b"\n")


def take_up_history(folder: Path, awaits_first: bool, can_store: bool = True) -> tuple[History, bool]:
    """The history as this run begins, and whether this is the first start after set-up.

    A mains speaker is unplugged to be moved, so a new boot makes the place unknown, and allows at least one attempt.
    """
    boot_id, path = BOOT_ID.read_text().strip(), folder / HISTORY_FILE
    if not can_store:  # then every start would look like this one, and would sound again
        return History(boot_id, False), False
    is_first_start = awaits_first and not path.exists()
    try:
        stored = decode(read_text(path, LARGEST_HISTORY_BYTES))
        history = History(stored["boot_id"], awaits_first or stored["place_is_unknown"], int(stored["failed_sweeps"]))
    except (InputError, ValueError, LookupError, TypeError):
        history = History(boot_id, awaits_first)
    if history.boot_id != boot_id:
        history = History(boot_id, True, min(history.failed_sweeps, MAX_FAILED_SWEEPS - 1))
    return history, is_first_start


def refuse_in_quiet_hours(config: Config, clock: time) -> None:
    if config.schedule.is_quiet_at(clock):
        hours = config.schedule.quiet_hours
        raise MeasurementError(
            "quiet_hours", f"No sweep plays in the quiet hours, {hours}. Ask later, or change schedule.quiet_hours."
        )


class Schedule:
    def __init__(
        self, config: Config, now_s: float, history: History, is_first_start: bool, result_age_s: float | None
    ) -> None:
        self.config = config  # may be replaced at any time
        self.history = history
        self.requested = False  # whether someone is waiting for a sweep
        self._set_up_until_s = now_s + SET_UP_S if is_first_start else -math.inf
        self._tried_s = now_s - (result_age_s or 0)
        self._sounded_s = -math.inf if result_age_s is None else self._tried_s
        self._failed_silently_s = -math.inf
        self._wanted_s = now_s if config.schedule.at_start == "always" else math.inf  # of its own accord
        self._retry_s = FIRST_RETRY_S
        if history.place_is_unknown:
            self.doubt_place(now_s)

    def doubt_place(self, now_s: float) -> None:
        """Want one good measurement, unless the config forbids that or too many sweeps have failed."""
        self.history = replace(self.history, place_is_unknown=True)
        if self.config.schedule.at_start != "never" and self.history.failed_sweeps < MAX_FAILED_SWEEPS:
            self._wanted_s = now_s

    def reconfigure(self, config: Config, now_s: float) -> None:
        """Someone may have mended the config, so an unknown place gets a full allowance of attempts again."""
        self.config = config
        if self.history.place_is_unknown:
            self.history, self._retry_s, self._wanted_s = (
                replace(self.history, failed_sweeps=0),
                FIRST_RETRY_S,
                math.inf,
            )
            self.doubt_place(now_s)

    def request(self, now_s: float, clock: time) -> None:
        """Raises MeasurementError if no sweep may play soon."""
        refuse_in_quiet_hours(self.config, clock)
        if (wait_s := self._allowed_s() - now_s) > LONGEST_HOLD_S:
            raise MeasurementError(
                "too_soon",
                f"Sweeps are kept {self.config.sweep.min_interval_s:g} s apart. Ask again in {math.ceil(wait_s)} s.",
            )
        self.requested = True

    def next_sweep(self, now_s: float, clock: time, synchronised: bool = True) -> tuple[float, str]:
        """The seconds until it is due (infinite if that is unknown), and what it waits for."""
        every_s = self.config.schedule.every_s
        due_s, reason = min(
            (math.inf, "request"),
            (now_s if self.requested else math.inf, "interval"),
            (self._wanted_s, "retry"),
            (self._tried_s + every_s if every_s else math.inf, "schedule"),
            key=lambda candidate: candidate[0],
        )
        if due_s <= now_s and (obstacle := self._obstacle(now_s, clock, synchronised)):
            return math.inf, obstacle
        return max(due_s - now_s, self._allowed_s() - now_s, 0), reason

    def succeeded(self, now_s: float) -> None:
        self.requested, self._tried_s, self._sounded_s = False, now_s, now_s
        self.place_found()

    def place_found(self) -> None:
        """By a sweep, or by listening."""
        self.history, self._wanted_s = History(self.history.boot_id, False), math.inf

    def failed(self, now_s: float, sweeps: int) -> None:
        """`sweeps` is how many were played in vain: none if the card would not open."""
        self.requested, self._tried_s = False, now_s
        self.history = replace(self.history, failed_sweeps=self.history.failed_sweeps + sweeps)
        if sweeps:
            self._sounded_s = now_s
        else:
            self._failed_silently_s = now_s
        if self._wanted_s < math.inf:
            self._wanted_s = now_s + self._retry_s if self.history.failed_sweeps < MAX_FAILED_SWEEPS else math.inf
            self._retry_s = min(2 * self._retry_s, LONGEST_RETRY_S)

    def _obstacle(self, now_s: float, clock: time, synchronised: bool) -> str | None:
        """Why the time of day forbids the sweep that is due, if it does."""
        schedule = self.config.schedule
        needs_day = not (self.requested or schedule.day.whole_day or now_s < self._set_up_until_s)
        needs_clock = needs_day or (schedule.quiet_hours and not self.requested)
        if needs_clock and not (synchronised or schedule.trust_clock):  # it may be night, whatever the clock says
            return "clock"
        if schedule.is_quiet_at(clock):
            return "quiet_hours"
        return "day" if needs_day and clock not in schedule.day else None

    def _allowed_s(self) -> float:
        interval_s = self.config.sweep.min_interval_s
        # Without a pause after a silent failure, a flood of requests would start workers without end.
        return max(self._sounded_s + interval_s, self._failed_silently_s + min(interval_s, FIRST_RETRY_S))
