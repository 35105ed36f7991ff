"""Keeps what the followers have reported, and says from that whether the music passes through the filter."""

from collections.abc import Callable

from wallsense.daemon.protocol.followers import FollowerReport, PlayerStatus
from wallsense.daemon.protocol.messages import Message


class Followers:
    def __init__(self, published: Callable[[str], Message | None]) -> None:
        """`published` gives a topic's newest message."""
        self._published = published

    def accept(self, report: FollowerReport) -> bool:
        """Returns whether the status has changed."""
        return False

    def status(self) -> PlayerStatus:
        return PlayerStatus("none")
