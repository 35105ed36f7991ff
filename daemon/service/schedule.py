"""When the service may make a sound, and when it wants to. Times are seconds on a monotonic clock."""

import math
from datetime import time

from wallsense.daemon.config import Config
from wallsense.dsp.errors import MeasurementError

FIRST_RETRY_S = 1.0
LONGEST_RETRY_S = 60.0
AUDIBLE_ATTEMPTS = 3  # that fail in a row, before the service waits to be asked
LONGEST_HOLD_S = 15.0  # a request is held this long for the least interval; a later sweep would surprise


def refuse_in_quiet_hours(config: Config, clock: time) -> None:
    if (hours := config.schedule.quiet_hours) and clock in hours:
        raise MeasurementError(
            "quiet_hours", f"No sweep plays in the quiet hours, {hours}. Ask later, or change schedule.quiet_hours."
        )


class Schedule:
    def __init__(self, config: Config, now_s: float, awaits_first: bool, result_age_s: float | None) -> None:
        self.config = config  # may be replaced at any time
        self.requested = False  # whether someone is waiting for a sweep
        self._tried_s = now_s - (result_age_s or 0)
        self._sounded_s = -math.inf if result_age_s is None else self._tried_s
        self._failed_silently_s = -math.inf
        self._wanted_s = math.inf  # when the service will try of its own accord
        self._retry_s = FIRST_RETRY_S
        self._audible_failures = 0
        if config.schedule.at_start == "always":
            self._wanted_s = now_s
        elif awaits_first:
            self.start_afresh(now_s)

    def start_afresh(self, now_s: float) -> None:
        """Try for a first result with a full allowance of attempts, as after someone has mended the config."""
        self._retry_s, self._audible_failures = FIRST_RETRY_S, 0
        self._wanted_s = math.inf if self.config.schedule.at_start == "never" else now_s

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
        hours = self.config.schedule.quiet_hours
        # It may be night, whatever the clock says. Whoever asks for a sweep knows better than the service does.
        if due_s <= now_s and hours and not (synchronised or self.config.schedule.trust_clock or self.requested):
            return math.inf, "clock"
        if due_s <= now_s and hours and clock in hours:
            return math.inf, "quiet_hours"
        return max(due_s - now_s, self._allowed_s() - now_s, 0), reason

    def succeeded(self, now_s: float) -> None:
        self.requested, self._wanted_s = False, math.inf
        self._tried_s = self._sounded_s = now_s

    def failed(self, now_s: float, sounded: bool) -> None:
        self.requested, self._tried_s = False, now_s
        if sounded:
            self._sounded_s = now_s
            self._audible_failures += 1
        else:
            self._failed_silently_s = now_s
        if self._wanted_s < math.inf:
            self._wanted_s = now_s + self._retry_s if self._audible_failures < AUDIBLE_ATTEMPTS else math.inf
            self._retry_s = min(2 * self._retry_s, LONGEST_RETRY_S)

    def _allowed_s(self) -> float:
        interval_s = self.config.sweep.min_interval_s
        # Without a pause after a silent failure, a flood of requests would start workers without end.
        return max(self._sounded_s + interval_s, self._failed_silently_s + min(interval_s, FIRST_RETRY_S))
