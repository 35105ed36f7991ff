"""The list of things that are designed from a report: the equaliser, and the steering.

Each design has a topic. The worker designs a message for it, and the service stores that in result.json, publishes it
with each result, and gives it in reply to a request with the topic's name. Neither knows more of a design than its
entry here, so adding one takes an entry in DESIGNS and a `Designer`, as `worker/designers.py` describes.

All designs are made from the same report, and are replaced together. So one that builds on another never lags behind.
This module imports no numpy, since the service and the client read the list too.
"""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any, TypeAlias

from wallsense.daemon.config import Config
from wallsense.dsp.report import Report
from wallsense.dsp.steering.filters import Steering

CORRECTION = "correction"  # the equaliser's topic
STEERING = "steering"
FALLBACKS = {  # each value of a steering's `fallback`, in words
    "no_wall": "all alike since no wall is near",
    "cluttered": "all alike since the place is cluttered",
    "miswired": "all alike since they are miswired",
    "no_amount": "all alike since steering.amount is 0",
}

Json: TypeAlias = dict[str, Any]
ByTopic: TypeAlias = dict[str, Json]


@dataclass(frozen=True, slots=True, kw_only=True)
class Design:
    """One kind of thing that is designed from a report.

    Attributes:
        topic: The name under which its message is published, requested and stored.
        settings: Picks from the config all that the design depends on, or gives None if the config leaves it out.
            The settings are stored with the message. When they change, the message is held back until a worker has
            designed it again.
        designer: "module:function", where the function takes a profile and a config and returns a `Designer`. It is
            named, and not imported, because only a worker may load it.
        switched_off: Turns a message into the one that is published while the correction is switched off.
        describe: Sums up a message in a few words, for `wallsense watch`.
    """

    topic: str
    settings: Callable[[Config], Json | None]
    designer: str
    switched_off: Callable[[Json], Json]
    describe: Callable[[Json], str]


@dataclass(frozen=True, slots=True)
class DesignSet:
    """A report, and each design's message for it."""

    report: Report
    messages: ByTopic


def _correction_settings(config: Config) -> Json:
    subwoofers = list(config.seat.subwoofer_channels)
    return config.correction.to_json() | ({"subwoofer_channels": subwoofers} if subwoofers else {})


def _without_filters(correction: Json) -> Json:
    """The preamp stays, so that a comparison by ear is fair: the louder of two sounds always seems the better."""
    flat: Json = correction | {"filters": []}
    if "loudspeakers" in correction:
        flat["loudspeakers"] = [loudspeaker | {"filters": []} for loudspeaker in correction["loudspeakers"]]
    return flat


def _describe_correction(correction: Json) -> str:
    if correction["filters"]:
        loudspeakers = sum("kind" not in listed for listed in correction.get("loudspeakers", ()))
        for_each = f" for each of {loudspeakers} loudspeakers" if loudspeakers > 1 else ""
        text = f"{len(correction['filters'])} filters{for_each}, preamp {correction['preamp_db']:.1f} dB"
    elif any(listed["filters"] for listed in correction.get("loudspeakers", ())):
        text = f"filters for some outputs, preamp {correction['preamp_db']:.1f} dB"
    else:
        text = "flat" if correction["enabled"] else "switched off"
    if correction["facing_azimuth_deg"] is not None:
        text += f", face {correction['facing_azimuth_deg']:.0f} deg"
    return text


def _steering_settings(config: Config) -> Json | None:
    """The steering holds an equaliser of its own, and is designed for the player's rate."""
    if not config.steering.enabled:
        return None
    rate = config.follow.export.sample_rate
    return asdict(config.steering) | {"correction": config.correction.to_json(), "sample_rate": rate}


def _unsteered(steering: Json) -> Json:
    """The response stays, to show what the equaliser would do. The beam goes, since it is no longer sent."""
    kept = {field: value for field, value in steering.items() if field != "beam"}
    return kept | Steering.from_json(steering).switched_off().to_json()


def _describe_steering(steering: Json) -> str:
    if not steering["enabled"]:
        return "switched off"
    state = FALLBACKS.get(steering["fallback"], "all alike") if steering["fallback"] else "steered away from the walls"
    return f"{len(steering['drivers'])} drivers, {state}, front {steering['front_azimuth_deg']:.0f} deg"


DESIGNS = [
    Design(
        topic=CORRECTION,
        settings=_correction_settings,
        designer="wallsense.daemon.worker.designers:Equaliser.from_config",
        switched_off=_without_filters,
        describe=_describe_correction,
    ),
    Design(
        topic=STEERING,
        settings=_steering_settings,
        designer="wallsense.daemon.worker.designers:Steerer.from_config",
        switched_off=_unsteered,
        describe=_describe_steering,
    ),
]


def design_of(topic: str) -> Design:
    return next(design for design in DESIGNS if design.topic == topic)


def design_settings(config: Config) -> ByTopic:
    """The settings of each design that the config asks for."""
    settings = {design.topic: design.settings(config) for design in DESIGNS}
    return {topic: values for topic, values in settings.items() if values is not None}
