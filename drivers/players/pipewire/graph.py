"""The PipeWire drop-in: a config file that adds a sink, whose filter can be changed without a click.

PipeWire clears a biquad's state when its controls change. So the sink's filter graph has two banks of biquads, and a
fade between them. A new filter is loaded into the bank that gets no input, and the input is then faded over to it:

    input ─┬─► fade ─┬───────────────────► bank b ─┐
           │         └─► invert ─┐                 ├─► sum
           └─────────────────────┴─► rest ► bank a ─┘

Bank b gets the input times the fade's gain, and bank a gets the rest. The fade is a single control, so the two parts
add up to the whole input whenever the audio thread reads it. The fade comes before the banks. Each of its steps makes
opposite jumps in their inputs, and these cancel in the sum as far as both banks have the same gain in the treble.

PipeWire runs a copy of the graph for each channel. If the loudspeakers have different filters, the drop-in instead
spells out a graph for each channel, and the names of the nodes get the prefixes `ch0_`, `ch1_` and so on.
"""

import itertools
import json
import math
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import NamedTuple, TypeAlias

from wallsense.base.errors import InputError
from wallsense.drivers.players.adapting import channel_corrections, channels_needed, empty_slots
from wallsense.drivers.players.export_settings import DEFAULT_CHANNELS, ExportSettings
from wallsense.dsp.correction.equaliser import Biquad, BiquadType, Correction

# The position of each channel, such as ("FL", "FR"), in the order of the card's outputs. It is empty if unknown.
Layout: TypeAlias = tuple[str, ...]

SINK_NAME = "effect_input.wallsense"  # the node that programs play into
OUTPUT_NAME = "effect_output.wallsense"  # the node that plays the filtered sound to the card
BANKS = ("a", "b")
FADE_CONTROL = "fade:Gain"
SILENT_DB = -120.0  # the lowest gain that the fade's control accepts

BIQUAD_LABELS: dict[BiquadType, str] = {
    "low_shelf": "bq_lowshelf",
    "peaking": "bq_peaking",
    "high_shelf": "bq_highshelf",
}
# A gain and an inverter are made from biquads, which work in every version of PipeWire. Version 0.3.65 has no `invert`,
# and its mixer ignores the gain if it has only one input.
GAIN_LABEL, GAIN_CONTROLS = "bq_highshelf", {"Freq": 0.0, "Q": 1.0}  # a high shelf at 0 Hz is a plain gain
INVERT_LABEL, INVERT_CONTROLS = "bq_allpass", {"Freq": 1000.0, "Q": 0.0}  # an all-pass with a Q of 0 inverts

# ALSA's order of channels. Stereo, quad, 5.0, 5.1 and 7.1 are its first 2, 4, 5, 6 and 8.
ALSA_ORDER = ("FL", "FR", "RL", "RR", "FC", "LFE", "SL", "SR")
OTHER_LAYOUTS = {1: ("MONO",), 3: ("FL", "FR", "LFE"), 7: (*ALSA_ORDER[:6], "RC")}
POSITION = re.compile(r"(?!UNK)[A-Z][A-Z0-9]*")  # the name of any position but "unknown"

# Patterns for reading a drop-in that its user may have edited.
UNCOMMENTED = r"(?<![^\r\n])[^#\r\n]*"  # a line from its start, with any line ending, as long as no comment has begun
BEFORE_NODE_NAME = UNCOMMENTED + r'\bname\s*=\s*"?'
GRAPH_PREFIX = re.compile(BEFORE_NODE_NAME + r"(ch\d+_|)a_preamp\b")  # matches once for each of our graphs
DECLARED_POSITIONS = re.compile(UNCOMMENTED + r"audio\.position\s*=\s*\[([^\]]*)\]")


class Node(NamedTuple):
    label: str  # which of PipeWire's built-in filters this is
    controls: Mapping[str, float]


# The graph


def bank_nodes(bank: str, correction: Correction) -> dict[str, Node]:
    """The nodes of a bank that applies this correction, by name and in the order in which the sound passes them.

    `bank` is "a" or "b", after the graph's prefix.
    """
    nodes = {f"{bank}_preamp": Node(GAIN_LABEL, GAIN_CONTROLS | {"Gain": correction.preamp_db})}
    for kind, label in BIQUAD_LABELS.items():
        bands = [band for band in correction.filters if band.type == kind]
        slots = [slot for slot in empty_slots(correction.filters) if slot.type == kind]
        for number, band in enumerate(bands + slots[len(bands) :], 1):
            controls = {"Freq": band.frequency_hz, "Q": band.q, "Gain": band.gain_db}
            nodes[f"{bank}_{kind}_{number}"] = Node(label, controls)
    return nodes


def bank_correction(bank: str, controls: Mapping[str, float]) -> Correction:
    """The correction that a bank applies, from a running sink's controls. Their names are `NODE:CONTROL`."""
    bands = []
    for kind in BIQUAD_LABELS:
        for number in itertools.count(1):
            hz, gain_db, q = (controls.get(f"{bank}_{kind}_{number}:{name}") for name in ("Freq", "Gain", "Q"))
            if gain_db is None:
                break
            if hz and gain_db and q:
                bands.append(Biquad(kind, hz, gain_db, q))
    return Correction(tuple(bands), controls[f"{bank}_preamp:Gain"])


def fade_db(fraction: float) -> float:
    """The value of the fade's control that feeds this fraction of the input to bank b, and the rest to bank a."""
    return max(20 * math.log10(fraction), SILENT_DB) if fraction else SILENT_DB


def corrections_by_graph(prefixes: Collection[str], correction: Correction) -> dict[str, Correction]:
    """What each graph of an existing sink should apply, by the graph's prefix. A graph for all channels has prefix "".

    The result is empty if the sink has one graph for all channels, but the loudspeakers need one each.
    """
    if "" in prefixes:
        return {} if correction.loudspeakers else {"": correction}
    return _corrections_by_channel(correction, len(prefixes))


def _corrections_by_channel(correction: Correction, count: int) -> dict[str, Correction]:
    return {f"ch{channel}_": filters for channel, filters in enumerate(channel_corrections(correction, count))}


def _graph(correction: Correction) -> tuple[dict[str, Node], list[tuple[str, str]]]:
    """The nodes of one graph by name, and its links. Each link leads from a node's output to a `NODE:PORT`."""
    bank_a, bank_b = bank_nodes("a", correction), bank_nodes("b", correction)
    nodes = {
        "input": Node("copy", {}),
        "fade": Node(GAIN_LABEL, GAIN_CONTROLS | {"Gain": fade_db(0)}),
        "invert": Node(INVERT_LABEL, INVERT_CONTROLS),
        "rest": Node("mixer", {}),
        **bank_a,
        **bank_b,
        "sum": Node("mixer", {}),
    }
    links = [("input", "fade:In"), ("fade", "invert:In"), ("input", "rest:In 1"), ("invert", "rest:In 2")]
    for chain, sum_port in ((["rest", *bank_a], "sum:In 1"), (["fade", *bank_b], "sum:In 2")):
        links += [(first, f"{second}:In") for first, second in itertools.pairwise(chain)]
        links.append((chain[-1], sum_port))
    return nodes, links


# A new drop-in


def drop_in(correction: Correction, settings: ExportSettings, layout: Layout) -> str:
    """The text of a file for `pipewire.conf.d`. Both banks start with this correction."""
    graphs = _corrections_by_channel(correction, len(layout)) if correction.loudspeakers else {"": correction}
    node_lines, link_lines = [], []
    for prefix, graph_correction in graphs.items():
        nodes, links = _graph(graph_correction)
        node_lines += [_node_text(prefix + name, node) for name, node in nodes.items()]
        link_lines += [f'{{ output = "{prefix}{source}:Out" input = "{prefix}{port}" }}' for source, port in links]
    inputs = " ".join(f'"{prefix}input:In"' for prefix in graphs)
    outputs = " ".join(f'"{prefix}sum:Out"' for prefix in graphs)
    target = ""
    if settings.playback_device != "default":
        target = f" target.object = {json.dumps(settings.playback_device, ensure_ascii=False)}"
    next_line = "\n          "
    return f"""\
context.modules = [
  {{ name = libpipewire-module-filter-chain
    args = {{
      node.description = "Boundary correction"
      media.name = "Boundary correction"
      filter.graph = {{
        nodes = [
          {next_line.join(node_lines)}
        ]
        links = [
          {next_line.join(link_lines)}
        ]
        inputs = [ {inputs} ]
        outputs = [ {outputs} ]
      }}
      audio.channels = {len(layout)}
      audio.position = [ {" ".join(layout)} ]
      capture.props = {{ node.name = "{SINK_NAME}" media.class = Audio/Sink }}
      playback.props = {{ node.name = "{OUTPUT_NAME}" node.passive = true{target} }}
    }}
  }}
]
"""


def usual_layout(correction: Correction, settings: ExportSettings) -> Layout:
    """The layout that most cards with `settings.channels` have.

    If the loudspeakers need more channels than that, it is as many of the first outputs of a 7.1 card as they need.
    """
    count = settings.channels or DEFAULT_CHANNELS
    needed = channels_needed(correction)
    if needed > count:
        return ALSA_ORDER[:needed]
    return OTHER_LAYOUTS.get(count, ALSA_ORDER[:count])


def _node_text(name: str, node: Node) -> str:
    controls = f" control = {_controls_text(node.controls)}" if node.controls else ""
    return f"{{ type = builtin name = {name} label = {node.label}{controls} }}"


def _controls_text(controls: Mapping[str, float]) -> str:
    values = " ".join(f'"{control}" = {value:.3f}' for control, value in controls.items())
    return f"{{ {values} }}"


# An existing drop-in


def holds_our_graph(data: bytes) -> bool:
    return bool(GRAPH_PREFIX.search(data.decode(errors="replace")))


def declared_layout(data: bytes) -> Layout:
    """The layout that a drop-in gives its sink."""
    found = DECLARED_POSITIONS.search(data.decode(errors="replace"))
    return tuple(POSITION.findall(found[1])) if found else ()


def joined_drop_in(path: Path, data: bytes, correction: Correction) -> bytes:
    """`data`, a drop-in that its user has edited, with the controls of our banks set to this correction.

    Nothing else in it changes. Raises InputError, `cannot_join`, if it lacks any node of the banks. `path` is only for
    that message.
    """
    text = data.decode(errors="surrogateescape")  # any bytes survive the way back
    graphs = corrections_by_graph(GRAPH_PREFIX.findall(text), correction)
    if not graphs:
        raise _refusal(path, "it has one filter for all channels, but the loudspeakers now need one each")
    for (prefix, graph_correction), bank in itertools.product(graphs.items(), BANKS):
        for name, node in bank_nodes(prefix + bank, graph_correction).items():
            up_to_controls = rf"{BEFORE_NODE_NAME}{name}\b[^{{}}]*\bcontrol\s*=\s*"
            text, found = re.subn(rf"({up_to_controls})\{{[^{{}}]*\}}", rf"\1{_controls_text(node.controls)}", text)
            if not found:
                raise _refusal(path, f"it lacks the node {name}")
    return text.encode(errors="surrogateescape")


def _refusal(path: Path, reason: str) -> InputError:
    return InputError(
        "cannot_join",
        f"Cannot add the correction to {path}, which has been edited: {reason}. The file was not changed. Move it out "
        "of its folder to get a new one, make your edits again in that, and restart PipeWire.",
    )
