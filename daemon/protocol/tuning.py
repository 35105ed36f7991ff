"""What the owner may set while the service runs: the commands, what the status says of it, and that in words."""

from collections.abc import Mapping
from typing import Annotated, Any

from msgspec import Meta, Struct

from wallsense.base.schema import between, wanted
from wallsense.base.text import printable
from wallsense.daemon.protocol.followers import PLAYER_STATES
from wallsense.dsp.correction.settings import LIMITS as TASTE_LIMITS
from wallsense.dsp.steering.settings import LIMITS as STEERING_LIMITS

SETTINGS = {  # each command that sets something, with the fields that it takes beside `reset`
    "set_taste": ("bass_db", "strength", "house_curve", "house_curve_name"),
    "set_steering": ("amount", "front_deg", "swap_sides"),
}
TUNING_COMMANDS = (*SETTINGS, "hold", "release", "go_back")
MAX_CURVE_POINTS = 600  # a design reads a house curve at fewer frequencies than this
MAX_CURVE_NAME = 100  # characters
BASS_SOURCES = {  # each value of a status's `bass`, in words
    "seat": "measured at the seat",
    "measured": "measured by the speaker",
    "predicted": "predicted from the walls, and not measured",
    "none": "neither measured nor predicted, so the filter holds only the taste",
}

BassDb = Annotated[float, between(*TASTE_LIMITS["bass_db"])]
Strength = Annotated[float, between(*TASTE_LIMITS["strength"])]
Curve = Annotated[
    tuple[tuple[float, float], ...],
    Meta(max_length=MAX_CURVE_POINTS, description="Pairs of hertz and decibels. An empty list is no curve"),
    wanted("pairs of hertz and decibels, such as [[20, 6], [200, 0]]"),
]
CurveName = Annotated[str, Meta(min_length=1, max_length=MAX_CURVE_NAME)]
Amount = Annotated[float, between(*STEERING_LIMITS["amount"])]
FrontDeg = Annotated[float, between(*STEERING_LIMITS["front_deg"])]
_FromConfig = Annotated[bool, Meta(description="False if a request has set any of these to other than the config's")]


class TasteStatus(Struct, frozen=True):
    """The owner's taste, as the designs use it."""

    bass_db: BassDb
    strength: Strength
    house_curve: Annotated[str | None, Meta(description="Its name. Null if there is none")]
    from_config: _FromConfig


class SteeringStatus(Struct, frozen=True):
    """The settings of the steering that a request can change."""

    amount: Amount
    front_deg: Annotated[FrontDeg | None, Meta(description="Null for the direction away from the walls")]
    swap_sides: bool
    from_config: _FromConfig


def describe_taste(taste: Mapping[str, Any]) -> str:
    """A status's `taste` as one printable line."""
    curve = f"house curve {taste['house_curve']}" if taste["house_curve"] else "no house curve"
    return printable(f"bass {signed_db(taste['bass_db'])}, strength {taste['strength']:.0%}, {curve}{_origin(taste)}.")


def describe_steering(steering: Mapping[str, Any]) -> str:
    """A status's `steering` as one line."""
    front = "away from the walls" if steering["front_deg"] is None else f"at {steering['front_deg']:g} deg"
    sides = ", sides swapped" if steering["swap_sides"] else ""
    return f"amount {steering['amount']:.0%}, front {front}{sides}{_origin(steering)}."


def describe_held(held: bool) -> str:
    """A status's `held` as one line."""
    if held:
        return "held, so no measurement replaces the filter. Run `wallsense hold --release` to end that."
    return "not held, so the filter follows the measurements."


def describe_bass(bass: str | None) -> str:
    """A status's `bass` as one printable line."""
    return printable(f"{BASS_SOURCES.get(bass, bass)}.") if bass else "not measured yet."


def describe_player(player: Mapping[str, Any]) -> str:
    """A status's `player` as one printable line."""
    return printable(f"{PLAYER_STATES.get(player['state'], player['state'])}. {player.get('advice') or ''}".strip())


def signed_db(level_db: float) -> str:
    """Such as +2 dB, -0.5 dB or 0 dB."""
    return f"{round(level_db, 2):+g} dB" if round(level_db, 2) else "0 dB"


def _origin(settings: Mapping[str, Any]) -> str:
    return ", as in the config" if settings["from_config"] else ""
