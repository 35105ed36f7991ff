"""The follower: a subscriber that keeps a player's filter the same as the service's correction, or its steering.

`follow` gives every new filter to each target of `follow_targets.py`. A target that fails is tried again later. One
that can lose its filter, as a player does when it restarts, is checked at intervals. What has become of the filter is
told to the service, by way of `follow_reports.py`.

A steering includes the correction, and takes its place in every target. The follower never goes the other way, because
the music would suddenly be much louder. It leaves the last steering where it is, and tells the owner what to do.
"""

import logging
import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from wallsense.base.errors import InputError
from wallsense.daemon.client import TICK, Client
from wallsense.daemon.designs import CORRECTION, STEERING
from wallsense.daemon.follow_reports import Reporter
from wallsense.daemon.follow_targets import Outcome, Target
from wallsense.daemon.protocol.messages import Message
from wallsense.drivers.players.adapting import Playable, with_flat_partner
from wallsense.drivers.players.caps import capped_correction, capped_steering
from wallsense.drivers.players.export_settings import FollowConfig
from wallsense.dsp.correction.equaliser import Correction
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.steering.settings import SteeringSettings

# The wait before a failed update is tried again doubles from the first value up to the second. Failing is normal at
# boot, when the player may come up later than the follower.
RETRY_RANGE_S = (2.0, 300.0)
# Changes that follow each other faster than the first value count as one. If they never stop, one is still passed on as
# often as the second says. A player that fades gets each at once, so that a slider is heard while it moves.
SETTLE_RANGE_S, FADING_SETTLE_RANGE_S = (0.3, 5.0), (0.0, 0.3)
STEERING_WAIT_S = 3.0  # the service sends a steering with each correction, so one that is later than this is missing
SHARED_FIELDS = ("sequence", "enabled")  # these are the same in a correction and in the steering that came with it
NO_STEERING = (
    "The service publishes no steering, so the player's filter is not updated. Set steering.enabled in the service's "
    "config, and reload the service."
)
WAITING, CHANGING = Outcome("waiting"), Outcome("changing")

log = logging.getLogger(__name__)


def newest_filters(client: Client, config: FollowConfig) -> Iterator[tuple[str, Message]]:
    """The messages for `follow`, with ticks, and without those that a newer one of their topic has overtaken.

    A message is held back at least until no other is waiting. So however many changes come during a fade, only one more
    fade follows.
    """
    settle_s, max_settle_s = FADING_SETTLE_RANGE_S if config.fades else SETTLE_RANGE_S
    held: dict[str, Message] = {}
    settled_at_s, overdue_at_s = 0.0, math.inf
    for topic, message in client.subscribe_with_ticks(CORRECTION, STEERING, "status"):
        now_s = time.monotonic()
        if topic != TICK:
            held[topic], overdue_at_s = message, min(overdue_at_s, now_s + max_settle_s)
        if topic not in (TICK, "status"):
            settled_at_s = now_s + settle_s
        if (topic == TICK and now_s >= settled_at_s) or now_s >= overdue_at_s:
            yield from held.items()
            yield TICK, {}
            held, overdue_at_s = {}, math.inf


def follow(
    messages: Iterable[tuple[str, Message]],
    targets: Sequence[Target],
    caps: Callable[[], CorrectionSettings],
    flat_partner: bool = False,
    steering: Callable[[], SteeringSettings] = SteeringSettings,
    reporter: Reporter | None = None,
) -> None:
    """Give each target the first filter among `messages`, and then each one that differs from the last.

    Args:
        messages: Pairs of topic and message. Retries and checks happen only after a message of some topic, so it must
            yield regularly.
        caps: Called for each filter. One that exceeds its result is not applied.
        steering: Called after each message. While its result is `enabled`, the filter is the steering, which must
            also keep to these settings. Otherwise it is the correction.
        reporter: Is told what the targets hold, whenever that changes.
    """
    reporter = reporter or Reporter()
    updaters = [_Updater(target) for target in targets]
    newest: dict[str, Message] = {}
    last_read: Message | None = None
    followed_topic, refusal = CORRECTION, None
    steering_watch = _SteeringWatch()

    def report() -> None:
        cause = NO_STEERING if steering_watch.is_missing else refusal
        state, advice = Outcome("failed", cause) if cause else _outcome_of(updaters)
        reporter.say(state, followed_topic, newest.get(followed_topic, {}).get("filter_id"), advice)

    for topic, message in messages:
        newest[topic] = message
        settings = steering()
        followed_topic = STEERING if settings.enabled else CORRECTION
        followed = newest.get(followed_topic)
        if followed is not None and followed is not last_read:
            last_read, refusal = followed, None
            try:
                playable = _checked(followed, caps(), settings, flat_partner)
            except InputError as error:
                log.warning("%s [%s]", error.message, error.code)
                refusal = f"{error.message} The follower checks each filter against its own config."
            else:
                for updater in updaters:
                    updater.set_wanted(playable)
        if message.get("state") == "unreachable":
            log.warning("The service does not answer. The filter stays as it is until it does.")
        elif topic == "status":
            reporter.note_status(message)
        if topic not in (CORRECTION, STEERING):  # between these two, the other one may be just about to come
            steering_watch.update(newest, settings.enabled)
        report()
        for updater in updaters:
            updater.update_if_due(report)
        report()


def _checked(message: Message, caps: CorrectionSettings, steering: SteeringSettings, flat_partner: bool) -> Playable:
    if steering.enabled:
        return capped_steering(message, caps, steering)
    correction = capped_correction(message, caps)
    return with_flat_partner(correction) if flat_partner else correction


@dataclass
class _SteeringWatch:
    """Warns once when the service goes on publishing its correction, but not the steering that we follow."""

    is_behind: bool = False
    is_missing: bool = False  # it has been behind for too long
    warn_at_s: float = math.inf  # on the monotonic clock

    def update(self, newest: Mapping[str, Message], is_followed: bool) -> None:
        correction, steering = newest.get(CORRECTION), newest.get(STEERING, {})
        if not is_followed or not correction or all(steering.get(key) == correction.get(key) for key in SHARED_FIELDS):
            self.is_behind = self.is_missing = False
        elif not self.is_behind:
            self.is_behind, self.warn_at_s = True, time.monotonic() + STEERING_WAIT_S
        elif time.monotonic() >= self.warn_at_s:
            self.is_missing, self.warn_at_s = True, math.inf
            log.warning("%s [no_result]", NO_STEERING)


@dataclass
class _Updater:
    """Keeps track of the filter that one target should hold, and of when to apply it next."""

    target: Target
    wanted: Playable | None = None
    due_s: float = math.inf  # on the monotonic clock
    retry_wait_s: float = 0.0
    outcome: Outcome = WAITING
    last_advice: str | None = None  # that was logged

    def set_wanted(self, playable: Playable) -> None:
        # Turning the speaker must not cause a reload of the same correction, which can interrupt the music.
        if isinstance(playable, Correction) and not self.target.holds_facing:
            playable = replace(playable, facing_azimuth_deg=None)
        if playable != self.wanted:
            self.wanted = playable
            self.due_s = time.monotonic()
            self.retry_wait_s = RETRY_RANGE_S[0]
            if not self.outcome.advice:  # a fault is likely to stay, so it is reported until the target says otherwise
                self.outcome = CHANGING

    def update_if_due(self, report: Callable[[], None]) -> None:
        """`report` is called when a player's sound starts to change, since the update then takes a while."""
        if self.wanted is None:
            return
        if time.monotonic() < self.due_s and not self.target.has_lost(self.wanted):
            return

        def on_change() -> None:
            if self.outcome.state != "bypassed":
                self.outcome = CHANGING
                report()

        wait_s = self.target.check_every_s
        try:
            self.outcome = self.target.apply(self.wanted, on_change)
            if self.outcome.state == "bypassed" and self.outcome.advice != self.last_advice:
                log.warning("%s", self.outcome.advice)
        except InputError as error:
            self.outcome = Outcome("failed", error.message)
            if error.message != self.last_advice:  # logged only once, because a player can be off for months
                log.warning("%s The follower will try again. [%s]", error.message, error.code)
            wait_s = min(wait_s, self.retry_wait_s)
            self.retry_wait_s = min(2 * self.retry_wait_s, RETRY_RANGE_S[1])
        self.last_advice = self.outcome.advice
        self.due_s = time.monotonic() + wait_s


def _outcome_of(updaters: Sequence[_Updater]) -> Outcome:
    """A running player knows what is heard, so its state counts before a file's. The advice is that of both."""
    deciding = max(updaters, key=lambda updater: updater.target.is_player)
    advice = " ".join(dict.fromkeys(filter(None, (updater.outcome.advice for updater in updaters))))
    return Outcome(deciding.outcome.state, advice or None)
