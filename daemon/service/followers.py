"""Keeps what the followers have reported, and says from that whether the music passes through the filter.

A report is about one filter, and is compared with the published one each time a status is made. So a status stops
saying `applied` in the moment that another filter is published, before any follower has heard of it.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

from wallsense.daemon.protocol.followers import (
    LOST_AFTER_S,
    MAX_FOLLOWERS,
    FollowerReport,
    FollowerStatus,
    PlayerStatus,
)
from wallsense.daemon.protocol.messages import Message
from wallsense.dsp.errors import MeasurementError

WORST_FIRST = ("failed", "bypassed", "lost", "changing", "none", "handed_over", "applied")
MAX_BEHIND_S = 10.0  # a follower that is idle takes up a new filter much sooner than this
FORGET_AFTER_S = 300.0  # a lost follower is dropped after this long, if another one still reports

MAY_PLAY_ON = "The player may still play the last filter, but it gets no new one."
START_ADVICE = "Start the follower: `wallsense correct --follow`, or the unit wallsense-correct."


class _Heard(NamedTuple):
    """A follower's last report. The times are on the monotonic clock."""

    report: FollowerReport
    at_s: float
    published_id: str | None  # of the filter that was published at that time
    same_since_s: float  # since when it has sent the same report, with the same filter published

    def is_lost(self, now_s: float) -> bool:
        return self.report.state == "stopped" or now_s - self.at_s > LOST_AFTER_S


class Followers:
    def __init__(self, published: Callable[[str], Message | None], clock: Callable[[], float] = time.monotonic) -> None:
        """`published` gives a topic's newest message."""
        self._published, self._clock = published, clock
        self._heard: dict[tuple[str, str], _Heard] = {}  # by name and player
        self._started_s = clock()

    def accept(self, report: FollowerReport) -> bool:
        """Returns whether the status has changed. Raises MeasurementError if there is no room for another follower."""
        before, now_s, key = self.status(), self._clock(), (report.name, report.player)
        last = self._heard.get(key)
        if last is None:
            self._make_room(report.name, now_s)
        heard = _Heard(report, now_s, self._published_id(report.topic), now_s)
        if last and not last.is_lost(now_s) and (last.report, last.published_id) == (report, heard.published_id):
            heard = last._replace(at_s=now_s)
        self._heard[key] = heard
        if report.state != "stopped":
            self._heard = {key: heard for key, heard in self._heard.items() if now_s - heard.at_s < FORGET_AFTER_S}
        return self.status() != before

    def status(self) -> PlayerStatus:
        now_s = self._clock()
        followers = [
            FollowerStatus(*key, *self._state_and_advice(heard, now_s)) for key, heard in sorted(self._heard.items())
        ]
        if not followers:  # just after a start, one that is running may not have been heard yet
            return PlayerStatus("none", START_ADVICE if now_s - self._started_s > LOST_AFTER_S else None)
        worst = min(followers, key=lambda follower: (WORST_FIRST.index(follower.state), not follower.advice))
        advice = worst.advice
        if advice and len(followers) > 1:
            advice = f"{worst.name}, {worst.player}: {advice}"
        return PlayerStatus(worst.state, advice, followers)

    def _make_room(self, name: str, now_s: float) -> None:
        """A new follower takes the place of a lost one of its name, which has been started again for another player."""
        lost = [key for key, heard in self._heard.items() if heard.is_lost(now_s)]
        for key in lost:
            if key[0] == name or len(self._heard) >= MAX_FOLLOWERS:
                del self._heard[key]
        if len(self._heard) >= MAX_FOLLOWERS:
            raise MeasurementError(
                "busy", f"{MAX_FOLLOWERS} followers report already, and the status lists no more. Stop one of them."
            )

    def _published_id(self, topic: str) -> str | None:
        published = self._published(topic)
        return published["filter_id"] if published else None

    def _state_and_advice(self, heard: _Heard, now_s: float) -> tuple[str, str | None]:
        report = heard.report
        if heard.is_lost(now_s):
            cause = "was stopped" if report.state == "stopped" else "no longer reports"
            return "lost", f"The follower {cause}. {MAY_PLAY_ON} {START_ADVICE}"
        if report.state in ("failed", "bypassed", "changing"):  # these hold for the next filter too, until we hear more
            return report.state, report.advice
        published_id = self._published_id(report.topic)
        if report.state != "waiting" and published_id and report.filter_id == published_id:
            return report.state, report.advice

        is_overdue = heard.published_id == published_id and heard.at_s - heard.same_since_s > MAX_BEHIND_S
        if (is_overdue or report.state == "waiting") and not published_id:
            return "none", f"The follower is running, and waits for the service to publish a {report.topic}."
        if is_overdue:
            return "failed", f"The follower has not taken up the published {report.topic}. See its log, or restart it."
        return "changing", None
