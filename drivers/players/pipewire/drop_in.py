"""The PipeWire drop-in: a config file that adds our sink. It is written anew, or joined if its user has edited it.

The sink has the same name whether it plays a correction or a steering, so that no player needs another setting.
"""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TypeAlias

from wallsense.base.errors import InputError
from wallsense.drivers.players.adapting import LOUDER_UNSTEERED, Playable, channel_groups, channels_needed, of_kind
from wallsense.drivers.players.export_settings import DEFAULT_CHANNELS, ExportSettings
from wallsense.drivers.players.pipewire.graph import (
    BANKS,
    Fitting,
    Graph,
    Node,
    corrections_by_channel,
    equaliser_graph,
    fit_to_sink,
)
from wallsense.drivers.players.pipewire.steering import (
    OUTPUT_FADE,
    chain_nodes,
    output_fades,
    steering_bank,
    steering_graph,
)
from wallsense.drivers.players.slots import too_few_slots, warn_once
from wallsense.dsp.correction.equaliser import Correction
from wallsense.dsp.steering.filters import Steering

# The position of each channel, such as ("FL", "FR"), in the order of the card's outputs. It is empty if unknown.
Layout: TypeAlias = tuple[str, ...]

SINK_NAME = "effect_input.wallsense"  # the node that programs play into
OUTPUT_NAME = "effect_output.wallsense"  # the node that plays the filtered sound to the card

# ALSA's order of channels. Stereo, quad, 5.0, 5.1 and 7.1 are its first 2, 4, 5, 6 and 8.
ALSA_ORDER = ("FL", "FR", "RL", "RR", "FC", "LFE", "SL", "SR")
OTHER_LAYOUTS = {1: ("MONO",), 3: ("FL", "FR", "LFE"), 7: (*ALSA_ORDER[:6], "RC")}
MAX_CHANNELS = 64  # of a stream in PipeWire
POSITION = re.compile(r"(?!UNK)[A-Z][A-Z0-9]*")  # the name of any position but "unknown"

RENEWAL = "out of its folder to get a new one, make your edits again in that, and restart PipeWire"

# Patterns for reading a drop-in that its user may have edited.
UNCOMMENTED = r"(?<![^\r\n])[^#\r\n]*"  # a line from its start, with any line ending, as long as no comment has begun
COMMENT = r"#[^\r\n]*"
NAME_KEY = r'\bname\s*=\s*"?'
NODE_NAME = re.compile(rf"{COMMENT}|{NAME_KEY}(\w+)")
NODE_CONTROLS = re.compile(rf"{COMMENT}|(?P<head>{NAME_KEY}(?P<name>\w+)\b[^{{}}]*\bcontrol\s*=\s*)\{{[^{{}}]*\}}")
FIRST_NODE = re.compile(r"(ch\d+_|)a_preamp")  # each of our equalisers has one, and this gives its prefix
DECLARED_POSITIONS = re.compile(UNCOMMENTED + r"audio\.position\s*=\s*\[([^\]]*)\]")
DECLARED_RATE = re.compile(UNCOMMENTED + r'audio\.rate\s*=\s*"?([0-9]+)')


# A new drop-in


def drop_in(playable: Playable, settings: ExportSettings, layout: Layout, by_channel: bool = False) -> str:
    """The text of a file for `pipewire.conf.d`, whose output has this layout. Both banks start with this filter.

    `by_channel` asks for an equaliser for each channel, even if one for all would do.
    """
    stream = [f"audio.channels = {len(layout)}", f"audio.position = [ {' '.join(layout)} ]"]
    capture = f'node.name = "{SINK_NAME}" media.class = Audio/Sink'
    playback = f'node.name = "{OUTPUT_NAME}" node.passive = true'
    if isinstance(playable, Steering):
        graph = steering_graph(playable, len(layout))
        stream.append(f"audio.rate = {playable.sample_rate}")  # the all-passes are right for this rate alone
        capture += " audio.channels = 2 audio.position = [ FL FR ]"
        playback += " stream.dont-remix = true"  # each output is one driver's, whatever its position is called
    else:
        has_own_filters = any(group.label for group in channel_groups(playable, len(layout)))
        by_channel = by_channel or has_own_filters or bool(of_kind(playable, "loudspeaker"))
        graph = equaliser_graph(corrections_by_channel(playable, len(layout)) if by_channel else {"": playable})
    if settings.playback_device != "default":
        playback += f" target.object = {json.dumps(settings.playback_device, ensure_ascii=False)}"
    next_line = "\n      "
    return f"""\
context.modules = [
  {{ name = libpipewire-module-filter-chain
    args = {{
      node.description = "Boundary correction"
      media.name = "Boundary correction"
{_graph_text(graph)}
      {next_line.join(stream)}
      capture.props = {{ {capture} }}
      playback.props = {{ {playback} }}
    }}
  }}
]
"""


def usual_layout(playable: Playable, settings: ExportSettings) -> Layout:
    """The layout that most cards with `settings.channels` have.

    If the loudspeakers need more channels than that, it is as many of the first outputs of a 7.1 card as they need.
    Drivers beyond those can only be on a card that numbers its outputs.
    """
    count = settings.channels or DEFAULT_CHANNELS
    needed = channels_needed(playable)
    if isinstance(playable, Steering) and needed > len(ALSA_ORDER):
        if needed > MAX_CHANNELS:
            raise InputError(
                "cannot_steer",
                f"A driver is on channel {needed - 1}, but PipeWire has only {MAX_CHANNELS} channels. Use lower ones.",
            )
        return tuple(f"AUX{channel}" for channel in range(needed))
    if needed > count:
        return ALSA_ORDER[:needed]
    return OTHER_LAYOUTS.get(count, ALSA_ORDER[:count])


def _graph_text(graph: Graph) -> str:
    nodes = [_node_text(name, node) for name, node in graph.nodes.items()]
    links = [f'{{ output = "{source}:Out" input = "{port}" }}' for source, port in graph.links]
    inputs = [f'"{name}:In"' for name in graph.inputs]
    outputs = [f'"{name}:Out"' if name else "null" for name in graph.outputs]
    next_line = "\n          "
    return f"""\
      filter.graph = {{
        nodes = [
          {next_line.join(nodes)}
        ]
        links = [
          {next_line.join(links)}
        ]
        inputs = [ {" ".join(inputs)} ]
        outputs = [ {" ".join(outputs)} ]
      }}"""


def _node_text(name: str, node: Node) -> str:
    controls = f" control = {_controls_text(node)}" if node.controls else ""
    return f"{{ type = builtin name = {name} label = {node.label}{controls} }}"


def _controls_text(node: Node) -> str:
    values = " ".join(f'"{control}" = {value:.{node.decimals}f}' for control, value in node.controls.items())
    return f"{{ {values} }}"


# An existing drop-in


def holds_our_graph(data: bytes) -> bool:
    return graph_count(data) > 0


def graph_count(data: bytes) -> int:
    """How many of our equalisers a drop-in holds."""
    return len(_prefixes_in(data.decode(errors="replace")))


def holds_steering_graph(data: bytes) -> bool:
    return bool(_output_fades_in(data.decode(errors="replace")))


def declared_layout(data: bytes) -> Layout:
    """The layout that a drop-in gives its output."""
    found = DECLARED_POSITIONS.search(data.decode(errors="replace"))
    return tuple(POSITION.findall(found[1])) if found else ()


def joined_drop_in(path: Path, data: bytes, playable: Playable) -> bytes:
    """`data`, a drop-in that its user has edited, with the controls of our banks set to this filter.

    Nothing else in it changes, so a correction for which it has too few nodes is fitted to them. Raises InputError,
    `cannot_join`, if its graph cannot play the filter. `path` is only for the messages.
    """
    text = data.decode(errors="surrogateescape")  # any bytes survive the way back
    present = {found["name"] for found in NODE_CONTROLS.finditer(text) if found["name"]}
    if isinstance(playable, Steering):
        nodes, is_whole = _steering_nodes(path, text, playable), True
    else:
        banks, is_whole = _fitting(path, text, present, len(declared_layout(data)), playable)
        nodes = {name: node for bank in banks for name, node in bank.items()}
    if missing := [name for name in nodes if name not in present]:
        raise _refusal(path, f"it lacks the node {missing[0]}")
    if not is_whole:
        warn_once(too_few_slots(f"{path}, which has been edited,", f"move the file {RENEWAL}"))

    def with_new_controls(found: re.Match[str]) -> str:
        return found["head"] + _controls_text(nodes[found["name"]]) if found["name"] in nodes else found[0]

    return NODE_CONTROLS.sub(with_new_controls, text).encode(errors="surrogateescape")


def _fitting(path: Path, text: str, node_names: set[str], channel_count: int, correction: Correction) -> Fitting:
    if _output_fades_in(text):
        raise _refusal(path, f"it steers. {LOUDER_UNSTEERED}, so turn the volume down before you go on")
    fitting = fit_to_sink(correction, _prefixes_in(text), node_names, channel_count)
    if not fitting:
        raise _refusal(path, "it has one filter for all channels, but the loudspeakers now need one each")
    return fitting


def _steering_nodes(path: Path, text: str, steering: Steering) -> Mapping[str, Node]:
    outputs = _output_fades_in(text)
    if not outputs:
        raise _refusal(path, "its graph is an equaliser, which cannot steer")
    if outputs != output_fades(steering, 0).keys():
        raise _refusal(path, "its outputs are not those of the profile's drivers")
    rate = DECLARED_RATE.search(text)
    if not rate or rate[1] != str(steering.sample_rate):
        raise _refusal(path, f"its audio.rate is not {steering.sample_rate}, for which the steering was designed")
    banks = {name: node for bank in BANKS for name, node in steering_bank(bank, steering).items()}
    return chain_nodes(steering) | banks


def _prefixes_in(text: str) -> list[str]:
    """The prefix of each of our equalisers."""
    return [found[1] for name in NODE_NAME.findall(text) if (found := FIRST_NODE.fullmatch(name))]


def _output_fades_in(text: str) -> set[str]:
    return set(filter(OUTPUT_FADE.fullmatch, NODE_NAME.findall(text)))


def _refusal(path: Path, reason: str) -> InputError:
    return InputError(
        "cannot_join",
        f"Cannot add the correction to {path}, which has been edited: {reason}. The file was not changed. "
        f"Move it {RENEWAL}.",
    )
