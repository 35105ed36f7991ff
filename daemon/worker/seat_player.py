"""What a measurement at the seat knows of the player: when it has changed its filter, and whether one may be stuck.

Both come from the status's `player`, which says what the followers have reported.
"""

import math
import time
from collections.abc import Callable

from wallsense.daemon.config import Config
from wallsense.daemon.protocol.followers import PLAYER_STATES
from wallsense.daemon.protocol.messages import Message
from wallsense.dsp.errors import MeasurementError

POLL_S = 0.2
MAX_CHANGE_S = 60.0  # a player that is still changing after this long, and after `seat.settle_s`, is taken to be stuck
MAY_BE_STUCK = ("lost", "failed")


class SeatPlayer:
    """The real player. `status` gives the service's status."""

    def __init__(self, config: Config, status: Callable[[], Message]) -> None:
        self._config, self._status = config, status
        self._changed_at_s = -math.inf  # on the monotonic clock

    def note_change(self) -> None:
        """Call this when the service has published another filter."""
        self._changed_at_s = time.monotonic()

    def wait(self, working: Callable[[str], None]) -> None:
        """Wait until the player has the published filter. One that cannot say so gets `seat.settle_s` for that.

        Raises:
            MeasurementError: `player_unreachable`, if the player never finishes changing.
        """
        settle_s = self._config.seat.settle_s
        limit_s, started_s = max(settle_s, MAX_CHANGE_S), time.monotonic()
        while (state := self._player()["state"]) != "applied":
            if state != "changing" and time.monotonic() >= self._changed_at_s + settle_s:
                return
            if time.monotonic() > started_s + limit_s:
                raise MeasurementError(
                    "player_unreachable",
                    f"The player was still changing its filter after {limit_s:.0f} s. See the follower's log.",
                )
            working("Waiting for the player to change its filter")
            time.sleep(POLL_S)

    def doubt(self, through_player: bool) -> str | None:
        """Sentences for the owner, if the next sweeps may pass through a filter that is stuck in the player."""
        player = self._player()
        # A player with a device of its own is not on the sweeps' route. Otherwise the config does not tell.
        goes_past = self._config.seat.player_device not in (None, self._config.audio.output_device)
        if player["state"] not in MAY_BE_STUCK or (goes_past and not through_player):
            return None
        cause = player.get("advice") or f"{PLAYER_STATES[player['state']].capitalize()}."
        if through_player:
            return f"{cause} Until that is mended, the check may hear an old filter, or none."
        return (
            f"{cause} An old filter may be stuck in the player. If the sweeps pass through the player, mend that "
            "first, or the old filter will be in the measurement. If they go straight to the sound card, carry on."
        )

    def _player(self) -> Message:
        player: Message = self._status().get("player", {"state": "none"})
        return player
