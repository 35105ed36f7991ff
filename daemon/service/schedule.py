"""Decides when the service sweeps: when it wants to, and when it may make a sound.

Whoever asks for a sweep expects it, so a request is served at any hour outside the quiet hours. A sweep that the
service decides on by itself waits for the day, except in the first minutes after it was set up. Failed sweeps are
counted in schedule.json, so that restarts cannot repeat them without end.

`Schedule` reads no clock. Its `now_s` is in seconds on a monotonic clock, and its `time_of_day` is local time.
"""

import ctypes
import math
import sys
from contextlib import suppress
from datetime import datetime, time
from pathlib import Path

from msgspec import Struct
from msgspec.structs import replace

from wallsense.base.schema import convert
from wallsense.base.text import read_text
from wallsense.daemon.config import Config
from wallsense.daemon.protocol.messages import decode, encode, to_message
from wallsense.drivers.files.saving import replace_atomically
from wallsense.drivers.players.pausing import BOOT_ID
from wallsense.dsp.errors import InputError, MeasurementError

FIRST_RETRY_S, MAX_RETRY_S = 1.0, 60.0  # the wait after a failure doubles from the first to the second
MAX_FAILED_SWEEPS = 3  # after this many in a row, the service waits to be asked
SET_UP_S = 300.0  # for this long after the very first start, someone is there and expects a sweep
MAX_HOLD_S = 15.0  # a request waits at most this long for the minimum interval. A later sweep would be a surprise

HISTORY_FILE = "schedule.json"
HISTORY_FORMAT = 1
MAX_HISTORY_BYTES = 4096

TIMESYNCD_FLAG = Path("/run/systemd/timesync/synchronized")
TIMEX_WORDS = 64  # the buffer for adjtimex(2), in C longs. It is larger than `struct timex` on any platform
TIMEX_MAXERROR_INDEX = 3  # the word that holds the kernel's bound on the clock's error, in microseconds
UNSYNCHRONISED_ERROR_US = 16_000_000  # that bound until an NTP client sets it. `timedatectl` makes the same test


class History(Struct, frozen=True, tag_field="format", tag=HISTORY_FORMAT):
    """The contents of schedule.json: what the schedule carries from one run of the service to the next."""

    boot_id: str
    place_is_unknown: bool  # nothing has been measured since the device was set up, or last had no power
    failed_sweeps: int = 0  # since the last good measurement

    def save(self, folder: Path) -> None:
        with suppress(OSError):  # the result store already warns of a disk that cannot be written
            replace_atomically(folder / HISTORY_FILE, encode(to_message(self)) + b"\n")


def load_history(folder: Path, never_measured: bool, can_store: bool = True) -> tuple[History, bool]:
    """Returns the history with which this run begins, and whether this is the first start after set-up.

    A mains speaker is unplugged to be moved. So after a new boot the place is unknown, and at least one more attempt
    to measure it is allowed.
    """
    boot_id, path = BOOT_ID.read_text().strip(), folder / HISTORY_FILE
    if not can_store:  # no sweep is wanted, since every later start would look the same and would sweep again
        return History(boot_id, place_is_unknown=False), False
    is_first_start = never_measured and not path.exists()
    try:
        stored = decode(read_text(path, MAX_HISTORY_BYTES))
        history = convert(stored, History, source=path, code="bad_state", strict=False)
    except (InputError, ValueError):
        history = History(boot_id, place_is_unknown=False)
    if history.boot_id != boot_id:
        failed_sweeps = min(history.failed_sweeps, MAX_FAILED_SWEEPS - 1)
        history = History(boot_id, place_is_unknown=True, failed_sweeps=failed_sweeps)
    if never_measured:
        history = replace(history, place_is_unknown=True)
    return history, is_first_start


def refuse_in_quiet_hours(config: Config, time_of_day: time) -> None:
    if config.schedule.is_quiet_at(time_of_day):
        hours = config.schedule.quiet_hours
        raise MeasurementError(
            "quiet_hours", f"No sweep plays in the quiet hours, {hours}. Ask later, or change schedule.quiet_hours."
        )


class Schedule:
    """Says when the next sweep is due. The caller tells it of each request, success and failure.

    Attributes:
        history: For the caller to save whenever it has changed.
        requested: Whether someone is waiting for a sweep.
    """

    def __init__(
        self, config: Config, now_s: float, history: History, is_first_start: bool, result_age_s: float | None
    ) -> None:
        self.config = config
        self.history = history
        self.requested = False
        self._set_up_until_s = now_s + SET_UP_S if is_first_start else -math.inf
        self._last_attempt_s = now_s - (result_age_s or 0)
        self._last_sound_s = -math.inf if result_age_s is None else self._last_attempt_s
        self._last_silent_failure_s = -math.inf
        # When the service wants a sweep without being asked, apart from those of `schedule.every_s`.
        self._wanted_s = now_s if config.schedule.at_start == "always" else math.inf
        self._retry_s = FIRST_RETRY_S
        if history.place_is_unknown:
            self.doubt_place(now_s)

    def next_sweep(self, now_s: float, time_of_day: time, synchronised: bool = True) -> tuple[float, str]:
        """Returns the seconds until a sweep is due, and the status's `waiting_for`.

        The wait is infinite if none is planned, or if the time of day forbids it. `synchronised` says whether the
        time of day can be trusted.
        """
        every_s = self.config.schedule.every_s
        due_s, reason = min(
            (math.inf, "request"),
            (now_s if self.requested else math.inf, "interval"),
            (self._wanted_s, "retry"),
            (self._last_attempt_s + every_s if every_s else math.inf, "schedule"),
            key=lambda candidate: candidate[0],
        )
        if due_s <= now_s and (obstacle := self._obstacle(now_s, time_of_day, synchronised)):
            return math.inf, obstacle
        return max(due_s - now_s, self._allowed_from_s() - now_s, 0), reason

    def request(self, now_s: float, time_of_day: time) -> None:
        """Raises MeasurementError if no sweep may play soon."""
        refuse_in_quiet_hours(self.config, time_of_day)
        wait_s = self._allowed_from_s() - now_s
        if wait_s > MAX_HOLD_S:
            raise MeasurementError(
                "too_soon",
                f"Sweeps are kept {self.config.sweep.min_interval_s:g} s apart. Ask again in {math.ceil(wait_s)} s.",
            )
        self.requested = True

    def doubt_place(self, now_s: float) -> None:
        """Mark the place as unknown, and plan a sweep unless the config forbids that or too many have failed."""
        self.history = replace(self.history, place_is_unknown=True)
        if self.config.schedule.at_start != "never" and self.history.failed_sweeps < MAX_FAILED_SWEEPS:
            self._wanted_s = now_s

    def place_found(self) -> None:
        """A sweep or the listener has given a result."""
        self.history = History(self.history.boot_id, place_is_unknown=False)
        self._wanted_s = math.inf

    def reconfigure(self, config: Config, now_s: float) -> None:
        """Someone may have mended the config, so an unknown place gets its full number of attempts again."""
        self.config = config
        if self.history.place_is_unknown:
            self.history = replace(self.history, failed_sweeps=0)
            self._retry_s, self._wanted_s = FIRST_RETRY_S, math.inf
            self.doubt_place(now_s)

    def succeeded(self, now_s: float) -> None:
        self.requested = False
        self._last_attempt_s = self._last_sound_s = now_s
        self.place_found()

    def failed(self, now_s: float, sweeps: int) -> None:
        """`sweeps` is how many were played in vain. It is 0 if, for example, the card could not be opened."""
        self.requested, self._last_attempt_s = False, now_s
        self.history = replace(self.history, failed_sweeps=self.history.failed_sweeps + sweeps)
        if sweeps:
            self._last_sound_s = now_s
        else:
            self._last_silent_failure_s = now_s
        if self._wanted_s < math.inf:
            self._wanted_s = now_s + self._retry_s if self.history.failed_sweeps < MAX_FAILED_SWEEPS else math.inf
            self._retry_s = min(2 * self._retry_s, MAX_RETRY_S)

    def _obstacle(self, now_s: float, time_of_day: time, synchronised: bool) -> str | None:
        """Why the time of day forbids the sweep that is due, if it does."""
        schedule = self.config.schedule
        needs_day = not (self.requested or schedule.day.whole_day or now_s < self._set_up_until_s)
        needs_clock = needs_day or (schedule.quiet_hours and not self.requested)
        if needs_clock and not (synchronised or schedule.trust_clock):  # it may be night, whatever the clock says
            return "clock"
        if schedule.is_quiet_at(time_of_day):
            return "quiet_hours"
        return "day" if needs_day and time_of_day not in schedule.day else None

    def _allowed_from_s(self) -> float:
        """The earliest time that the minimum interval allows for a sweep."""
        interval_s = self.config.sweep.min_interval_s
        # Without a pause after a silent failure too, a flood of requests would start workers without end.
        return max(self._last_sound_s + interval_s, self._last_silent_failure_s + min(interval_s, FIRST_RETRY_S))


class WallClock:
    """The time of day, and whether it can be trusted. A board with no battery starts at the time when it stopped."""

    def __init__(self) -> None:
        self._synchronised = False

    def time_of_day(self) -> time:
        return datetime.now().time()

    @property
    def synchronised(self) -> bool:
        """Once true, this stays true: a clock that loses its time server drifts by seconds, and not by hours."""
        self._synchronised = self._synchronised or _kernel_is_synchronised() or TIMESYNCD_FLAG.exists()
        return self._synchronised


def _kernel_is_synchronised() -> bool:
    if sys.platform != "linux":
        return True
    timex = (ctypes.c_long * TIMEX_WORDS)()  # with all fields zero, the call only reads the clock's state
    return ctypes.CDLL(None).adjtimex(timex) >= 0 and timex[TIMEX_MAXERROR_INDEX] < UNSYNCHRONISED_ERROR_US
