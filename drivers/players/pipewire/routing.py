"""Where the sound goes in a running PipeWire: the sink that ours plays to, its channels, and what plays past us.

Our sink should have the same channel positions as the sink that it plays to. PipeWire mixes every stream to the
positions of the sink that it enters. With other positions than the card's, our sink would therefore drop a subwoofer,
fold the rear channels into the front, or make up channels. With the same positions, a program's sound is mixed exactly
as it would be for the card, and is then only filtered. A sink that steers is stereo, and it is its output that has the
card's positions.

`objects` is always what `tools.dump` gives.
"""

from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from wallsense.base.errors import InputError
from wallsense.base.text import shortened
from wallsense.drivers.players.adapting import Playable, channels_needed
from wallsense.drivers.players.export_settings import ExportSettings
from wallsense.drivers.players.pipewire.drop_in import OUTPUT_NAME, POSITION, SINK_NAME, Layout, usual_layout
from wallsense.drivers.players.pipewire.tools import RESTART_COMMAND, dump, failure, node_named, properties
from wallsense.dsp.steering.filters import Steering

SINK_CLASS, STREAM_CLASS = "Audio/Sink", "Stream/Output/Audio"
NO_MUSIC_ROLES = ("Notification", "Accessibility", "Communication", "Test")  # values of a stream's `media.role`
SWEEP_MODULE = b"wallsense.drivers.cards.portaudio.child"  # on the command line of the process that plays our sweeps


# The channels


def choose_layout(playable: Playable, settings: ExportSettings, old_layout: Layout) -> Layout:
    """The layout for a new drop-in: that of the sink that we play to, unless more channels are needed.

    `settings.channels` may ask for more, and a steering needs an output for each driver.

    PipeWire cannot tell us that layout while it is starting, or while the card is unplugged. We then keep `old_layout`,
    which the drop-in has had so far, or else take the usual layout.
    """
    target_layout = _target_layout(settings.playback_device)
    min_channels = max(settings.channels or 1, playable.output_count if isinstance(playable, Steering) else 1)
    if len(target_layout) >= min_channels:
        return target_layout
    if not settings.channels and len(old_layout) >= channels_needed(playable):
        return old_layout
    return usual_layout(playable, settings)


def check_running_layout(objects: list[Any], wanted: Layout) -> None:
    """Raise InputError if our running sink has other channels than `wanted`. Only a restart can change them."""
    _check_restarted(layout_of(objects, node_named(objects, SINK_NAME)), wanted)


def check_running_outputs(objects: list[Any], steering: Steering, wanted: Layout, playback_device: str) -> None:
    """Raise InputError if the card cannot reach every driver, or if our output has other channels than `wanted`."""
    running = layout_of(objects, node_named(objects, OUTPUT_NAME), direction="out")
    card = layout_of(objects, target_sink(objects, playback_device))
    if card and len(card) < steering.output_count:
        raise failure(
            f"plays the steering to a sink with the channels {' '.join(card)}, but the drivers need "
            f"{steering.output_count}, so some are silent. Choose a profile of the card that has all its outputs, or "
            "name the right sink as follow.playback_device"
        )
    _check_restarted(running, wanted)


def _check_restarted(running: Layout, wanted: Layout) -> None:
    if running and wanted and set(running) != set(wanted):
        raise failure(
            f"runs our sink with the channels {' '.join(running)}, but it needs {' '.join(wanted)}. "
            f"Restart it once: {RESTART_COMMAND}"
        )


def _target_layout(playback_device: str) -> Layout:
    """The layout of the sink that ours plays to. It is empty if PipeWire cannot tell."""
    with suppress(InputError), dump() as objects:
        return layout_of(objects, target_sink(objects, playback_device))
    return ()


def target_sink(objects: list[Any], playback_device: str) -> Any:
    """The sink that ours plays to, or None if there is none."""
    return _default_target(objects) if playback_device == "default" else node_named(objects, playback_device)


def _default_target(objects: list[Any]) -> Any:
    """The sink that ours plays to when no device is named, or None if there is none.

    Our output's link is looked at first, because the default sink may be our own.
    """
    if output := node_named(objects, OUTPUT_NAME):
        infos = [item.get("info") or {} for item in objects]
        linked_ids = {info["input-node-id"] for info in infos if info.get("output-node-id") == output["id"]}
        for item in objects:
            if item["id"] in linked_ids and properties(item).get("media.class") == SINK_CLASS:
                return item
    for item in objects:
        for entry in item.get("metadata") or ():
            if entry["key"] == "default.audio.sink":
                name = entry["value"]["name"]
                return None if name == SINK_NAME else node_named(objects, name)
    return None


def layout_of(objects: list[Any], node: Any, direction: str = "in") -> Layout:
    """The positions of a node's ports, which are what gets linked. It is empty if any of them is unknown."""
    if not node:
        return ()
    position_by_port = {
        port["port.id"]: port.get("audio.channel", "")
        for port in map(properties, objects)
        if port.get("node.id") == node["id"] and port.get("port.direction") == direction
    }
    positions = tuple(position for _, position in sorted(position_by_port.items()) if position)
    return positions if all(map(POSITION.fullmatch, positions)) else ()


# The music's way


def programs_past_our_sink(objects: list[Any], playback_device: str) -> list[str]:
    """The names of the programs that play to our loudspeakers, but not through our sink.

    There are none if any program does play through it. A stream that is open may carry only silence, which the dump
    does not show, so the one that passes our sink is taken for the music.
    """
    ours, target = node_named(objects, SINK_NAME), target_sink(objects, playback_device)
    if not ours or not target:
        return []
    feeds = _feeds(objects)
    sinks = {item["id"] for item in objects if properties(item).get("media.class") == SINK_CLASS}
    behind_us = _reached_from(target["id"], feeds) & sinks  # the card, and any crossover ahead of it
    names = set()
    for stream in objects:
        if _plays_music(objects, stream):
            reached = _reached_from(stream["id"], feeds)
            if ours["id"] in reached:
                return []
            if reached & behind_us:
                names.add(shortened(str(properties(stream).get("application.name") or properties(stream)["node.name"])))
    return sorted(names)


def _feeds(objects: list[Any]) -> dict[int, set[int]]:
    """The nodes that each node's sound goes to, by their ids.

    A filter or a loopback is two nodes with no link between them. They share a `node.link-group`.
    """
    feeds, outputs = defaultdict(set), defaultdict(set)
    for item in objects:
        if properties(item).get("media.class") == STREAM_CLASS and (group := properties(item).get("node.link-group")):
            outputs[group].add(item["id"])
    for item in objects:
        if "output-node-id" in (info := item.get("info") or {}):
            feeds[info["output-node-id"]].add(info["input-node-id"])
        elif group := properties(item).get("node.link-group"):
            feeds[item["id"]] |= outputs[group]
    return feeds


def _reached_from(node_id: int, feeds: Mapping[int, set[int]]) -> set[int]:
    reached = {node_id}
    while further := {fed for node in reached for fed in feeds.get(node, ())} - reached:
        reached |= further
    return reached


def _plays_music(objects: list[Any], item: Any) -> bool:
    """Whether this object is a program's stream that is neither paused nor muted, and is no alert or sweep of ours."""
    given = properties(item)
    if given.get("media.class") != STREAM_CLASS or "node.link-group" in given:
        return False
    if item["info"].get("state") != "running":  # a client, such as MPD's, may have the class too, but has no state
        return False
    for controls in item["info"].get("params", {}).get("Props") or ():
        if controls.get("mute") or controls.get("volume") == 0 or not any(controls.get("channelVolumes") or [1]):
            return False
    client: Any = next((other for other in objects if other["id"] == given.get("client.id")), {})
    return given.get("media.role") not in NO_MUSIC_ROLES and not _is_our_sweep(properties(client) | given)


def _is_our_sweep(given: Mapping[str, Any]) -> bool:
    try:
        return SWEEP_MODULE in Path(f"/proc/{int(given['application.process.id'])}/cmdline").read_bytes().split(b"\0")
    except (OSError, KeyError, ValueError):
        return False
