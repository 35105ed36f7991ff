"""What the speaker is doing, or what is wrong and what to do, in words for its owner.

Several things can be true at once. The most pressing is the headline. Other troubles become notes below it. Facts that
need no action, and caps that hold back the taste, are shown below the chart.
"""

from collections.abc import Iterator
from typing import Literal, NamedTuple

from wallsense.daemon.protocol.messages import WAITING_FOR, Message
from wallsense.daemon.protocol.seat_run import UNDER_WAY
from wallsense.dsp.correction.settings import LIMITS
from wallsense.dsp.report import no_wall

PLACEMENTS = {
    "free": "an open space",
    "wall": "a place by a wall",
    "corner": "a corner",
    "alcove": "a place between walls",
}
DIRECTIONS = (
    "in front",
    "front left",
    "to the left",
    "back left",
    "behind",
    "back right",
    "to the right",
    "front right",
)
STAGES = {
    "starting": "A sweep is about to play. Please keep quiet for a few seconds.",
    "recording": "The sweep is playing. Please keep quiet.",
    "compiling": "The first measurement has to prepare its software, which can take some minutes.",
    "analysing": "Working out where the walls are.",
}
BASS_SOURCES = {
    "seat": "The bass was measured at your seat.",
    "measured": "The bass was measured at the speaker.",
    "predicted": "The bass was not measured. It is predicted from the walls.",
    "none": "The bass could be neither measured nor predicted here, so it is not corrected.",
}
PLAYER_FACTS = {
    "applied": "The music passes through the filter.",
    "changing": "The player is fading to the new filter.",
    "handed_over": "The filter has been handed to the player, which cannot say whether it uses it.",
}
NO_PLAYER = "No player has confirmed that it uses the filter."  # no fault, since a maker's own follower need not report
PLAYER_TROUBLES = {
    "bypassed": "The music goes past the filter",
    "failed": "The player does not have the filter",
    "lost": "The player no longer gets new filters",
}
UNSTEERED = {
    "no_wall": "No wall is near, so the sound goes evenly all round.",
    "cluttered": "The place is too cluttered to steer in, so the sound goes evenly all round.",
    "miswired": "The drivers are miswired, so the sound goes evenly all round.",
    "no_amount": "The steering is turned down, so the sound goes evenly all round.",
}


class _Statement(NamedTuple):
    tone: Literal["good", "busy", "paused", "problem"]
    headline: str
    detail: str


AWAY = _Statement(
    "problem",
    "The speaker's service is away",
    "The music keeps its last filter. This page carries on by itself when the service is back. If that takes over a "
    "minute, restart the speaker, or run `systemctl status wallsense` on it.",
)


def summary(status: Message | None, walls: Message | None, steering: Message | None) -> Message:
    """The arguments are those of the page's view. With no status, the service is away."""
    if status is None:
        return AWAY._asdict() | {"notes": [], "caps": [], "facts": [], "walls": _wall_words(walls)}
    first, *others = _statements(status, walls)
    notes = [f"{other.headline}. {other.detail}" for other in others if other.tone == "problem"]
    caps = [warning for warning in status["warnings"] if warning.startswith(tuple(LIMITS))]  # each names its key first
    notes += [
        warning for warning in (*status["warnings"], *(walls["warnings"] if walls else ())) if warning not in caps
    ]
    facts = list(_facts(status, steering)) if walls else []
    return first._asdict() | {
        "notes": list(dict.fromkeys(notes)),
        "caps": caps,
        "facts": facts,
        "walls": _wall_words(walls),
    }


def _statements(status: Message, walls: Message | None) -> Iterator[_Statement]:
    """All that could be the headline, with the most pressing first. There is always one."""
    if status["state"] == "measuring":
        yield _Statement("busy", "Measuring the room", STAGES.get(status["stage"], ""))
    if (status.get("seat_run") or {}).get("state") in UNDER_WAY:
        yield _Statement("busy", "Measuring at your seat", "Follow the steps on this page. The music is paused.")
    if error := status["last_error"]:
        headline = "The speaker cannot measure" if status["state"] == "listening" else "The last measurement failed"
        kept = " The filter from before stays in use." if walls else ""
        yield _Statement("problem", headline, f"{error['message']}{kept} [{error['code']}]")
    player = status.get("player", {})
    if player.get("state") in PLAYER_TROUBLES:
        yield _Statement("problem", PLAYER_TROUBLES[player["state"]], player["advice"] or "")

    if walls is None:
        yield _Statement("paused", "Not measured yet", _what_comes_next(status))
    elif not status["correction_enabled"]:
        yield _Statement("paused", "The correction is off", "The volume stays the same, so that you can compare.")
    elif status.get("held"):
        yield _Statement("paused", "Holding this sound", "New measurements do not change it until you release it.")
    else:
        place = "an enclosed place" if walls["cluttered"] else PLACEMENTS.get(walls["placement"], "its place")
        doubt = f" {NO_PLAYER}" if player.get("state") == "none" else ""
        yield _Statement("good", f"Tuned for {place}", _how_it_keeps_up(status) + doubt)


def _what_comes_next(status: Message) -> str:
    reason = status["waiting_for"]
    if reason in (None, "request"):
        return "Put the speaker where it is to stay, and press Measure now."
    return f"The speaker is waiting for {WAITING_FOR.get(reason, reason)}. Or press Measure now."


def _how_it_keeps_up(status: Message) -> str:
    if status["state"] == "listening":
        if (reason := status["waiting_for"]) in (None, "move"):
            return "It listens to its music, and retunes if it is moved."
        return f"It retunes by listening to its music, and is waiting for {WAITING_FOR.get(reason, reason)}."
    if not status["confirmed"]:
        return "This was measured before the last restart. If the speaker has been moved since, press Measure now."
    return "If you move the speaker, press Measure now."


def _facts(status: Message, steering: Message | None) -> Iterator[str]:
    if source := BASS_SOURCES.get(status.get("bass", "")):
        yield source
    if not status["correction_enabled"]:
        return
    if steering:
        yield UNSTEERED.get(steering["fallback"], "The sound is steered away from the walls.")
    if fact := PLAYER_FACTS.get(status.get("player", {}).get("state")):
        yield fact


def _wall_words(walls: Message | None) -> str:
    """The plan's caption, which also stands for it in a screen reader."""
    if walls is None:
        return ""
    found = [
        f"{wall['distance_m']:.2f} m {DIRECTIONS[round(wall['azimuth_deg'] / 45) % len(DIRECTIONS)]}"
        for wall in walls["walls"]
    ]
    if found:
        text = f"{'Walls' if len(found) > 1 else 'A wall'}: {', '.join(found)}."
    else:
        text = f"{no_wall([hearing['distance_m'] for hearing in walls['hearing']]).capitalize()}."
    return f"{text} The place is too cluttered to make out every wall." if walls["cluttered"] else text
