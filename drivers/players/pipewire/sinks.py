"""Asking a running PipeWire, through its own tools, `pw-dump` and `pw-cli`.

Which channels our sink has: the same as the sink that it plays to.

PipeWire mixes every stream to the channel positions of the sink that it enters. With other positions than the card's,
our sink would therefore drop a subwoofer, fold the rear channels into the front, or make up channels. With the same
positions, a program's sound is mixed exactly as it would be for the card, and then only filtered.
"""

import json
import re
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeAlias

from wallsense.base.text import shortened
from wallsense.drivers.players.channels import channels_needed
from wallsense.drivers.players.export_settings import DEFAULT_CHANNELS, ExportSettings
from wallsense.dsp.correction.design import Correction
from wallsense.dsp.errors import InputError

PATIENCE_S = 5.0
RESTART = "systemctl --user restart pipewire"


@contextmanager
def dumped() -> Iterator[list[Any]]:
    """Every node, port, link and so on. A field that turns out to be missing inside the block raises InputError."""
    try:
        # What changes while pw-dump runs follows as further lists.
        yield json.JSONDecoder().raw_decode(run_tool("pw-dump", "--no-colors"))[0]
    except (ValueError, TypeError, LookupError, AttributeError):
        raise failed("describes its graph in an unknown form. Set follow.reload_command instead") from None


def properties(item: Any) -> dict[str, Any]:
    return (item.get("info") or {}).get("props") or {}


def node_named(items: list[Any], name: str) -> Any:
    """None if there is no such node."""
    return next((item for item in items if properties(item).get("node.name") == name), None)


def run_tool(*command: str) -> str:
    try:
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, timeout=PATIENCE_S)
    except OSError as error:
        raise failed(
            f"cannot be reached, since {command[0]} cannot be run ({error.strerror}). Install pipewire-bin"
        ) from None
    except subprocess.TimeoutExpired:
        raise failed(f"gave {command[0]} no answer in {PATIENCE_S:g} s") from None
    if done.returncode:
        cause = shortened(done.stderr.decode(errors="replace").strip())
        raise failed(f"cannot be reached ({cause}). Run the follower as the user whose session has the sound")
    return done.stdout.decode(errors="replace")


def failed(cause: str) -> InputError:
    return InputError("player_unreachable", f"PipeWire {cause}.")


Layout: TypeAlias = tuple[str, ...]  # a position for each channel, in the order of the card's outputs. Empty if unknown

SINK, OUTPUT = "effect_input.wallsense", "effect_output.wallsense"  # the names of our two nodes
ALSA_ORDER = ("FL", "FR", "RL", "RR", "FC", "LFE", "SL", "SR")  # stereo, quad, 5.0, 5.1 and 7.1 are its beginnings
OTHER_LAYOUTS = {1: ("MONO",), 3: ("FL", "FR", "LFE"), 7: (*ALSA_ORDER[:6], "RC")}
POSITION = re.compile(r"(?!UNK)[A-Z][A-Z0-9]*")
DECLARED = re.compile(rb"(?<![^\r\n])[^#\r\n]*audio\.position\s*=\s*\[([^\]]*)\]")


def layout_for(correction: Correction, settings: ExportSettings, old_drop_in: bytes = b"") -> Layout:
    """That of the sink that we play to, unless `settings.channels` asks for more.

    PipeWire cannot say while it is starting or the card is unplugged. The layout of the drop-in that is being replaced
    then stays, or else the usual one is taken.
    """
    if len(found := _target_layout(settings.playback_device)) >= (settings.channels or 1):
        return found
    if not settings.channels and len(old := declared_layout(old_drop_in)) >= channels_needed(correction):
        return old
    return usual_layout(correction, settings)


def usual_layout(correction: Correction, settings: ExportSettings) -> Layout:
    """What most cards with `settings.channels` have, or the first outputs of a card that reaches every loudspeaker."""
    count = settings.channels or DEFAULT_CHANNELS
    if (needed := channels_needed(correction)) > count:
        return ALSA_ORDER[:needed]
    return OTHER_LAYOUTS.get(count, ALSA_ORDER[:count])


def declared_layout(drop_in: bytes) -> Layout:
    found = DECLARED.search(drop_in)
    return tuple(POSITION.findall(found[1].decode(errors="replace"))) if found else ()


def running_layout() -> Layout:
    """That of our sink, which keeps the one that it was started with. Raises InputError if PipeWire cannot be asked."""
    with dumped() as items:
        return _layout_of(items, node_named(items, SINK))


def _target_layout(playback_device: str) -> Layout:
    with suppress(InputError), dumped() as items:
        target = _default_target(items) if playback_device == "default" else node_named(items, playback_device)
        return _layout_of(items, target)
    return ()


def _default_target(items: list[Any]) -> Any:
    """The node that our output is linked to, which tells even when we are the default sink. Else the default sink."""
    if output := node_named(items, OUTPUT):
        links = (item.get("info") or {} for item in items)
        linked = {link["input-node-id"] for link in links if link.get("output-node-id") == output["id"]}
        for item in items:
            if item["id"] in linked and properties(item).get("media.class") == "Audio/Sink":
                return item
    entries = (entry for item in items for entry in item.get("metadata") or ())
    name = next((entry["value"]["name"] for entry in entries if entry["key"] == "default.audio.sink"), SINK)
    return None if name == SINK else node_named(items, name)


def _layout_of(items: list[Any], node: Any) -> Layout:
    """Read from the node's input ports, since those are what gets linked."""
    ports = (own for own in map(properties, items) if node and own.get("node.id") == node["id"])
    inputs = {port["port.id"]: port.get("audio.channel", "") for port in ports if port.get("port.direction") == "in"}
    positions = tuple(inputs[number] for number in sorted(inputs) if inputs[number])
    return positions if all(map(POSITION.fullmatch, positions)) else ()
