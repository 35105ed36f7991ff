"""A drop-in that adds a sink, whose filter can be changed without a click.

PipeWire clears a biquad's history when its controls change. So the graph has two banks of them, and only the one that
is fed nothing is ever changed:

    input ─┬─► fade ─┬───────────────────► bank b ─┐
           │         └─► invert ─┐                 ├─► sum
           └─────────────────────┴─► rest ► bank a ─┘

The fade comes before the banks. As far as they pass the treble alike, the edges that its steps make in their inputs
cancel in the sum. It is a single control, so the two shares add up to one whenever the audio thread reads it.

PipeWire runs a copy of that graph for each channel. Where the loudspeakers differ, each channel's is written out.

Putting a correction into a drop-in of ours that its owner has edited. Only the values of our filters change.
"""

import itertools
import json
import math
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import TypeAlias

from wallsense.drivers.players.channels import each_channel, empty_slots
from wallsense.drivers.players.export_settings import ExportSettings
from wallsense.drivers.players.pipewire import graph
from wallsense.drivers.players.pipewire.sinks import OUTPUT, SINK, Layout
from wallsense.dsp.correction.biquad import Biquad, BiquadType
from wallsense.dsp.correction.design import Correction
from wallsense.dsp.errors import InputError

BANKS = ("a", "b")
FADE = "fade:Gain"
SILENT_DB = -120.0  # the least that the control takes
LABELS: dict[BiquadType, str] = {"low_shelf": "bq_lowshelf", "peaking": "bq_peaking", "high_shelf": "bq_highshelf"}
# These two work in every version. In 0.3.65 a mixer with one input ignores its gain, and there is no `invert`.
GAIN_LABEL, GAIN = "bq_highshelf", {"Freq": 0.0, "Q": 1.0}  # a high shelf at 0 Hz
INVERT_LABEL, INVERT = "bq_allpass", {"Freq": 1000.0, "Q": 0.0}  # an all-pass of no Q

Nodes: TypeAlias = dict[str, tuple[str, Mapping[str, float]]]  # each name's label and controls


def bank_nodes(bank: str, correction: Correction) -> Nodes:
    """In series."""
    nodes: Nodes = {f"{bank}_preamp": (GAIN_LABEL, GAIN | {"Gain": correction.preamp_db})}
    for kind, label in LABELS.items():
        bands = (band for band in correction.filters if band.type == kind)
        for number, slot in enumerate((slot for slot in empty_slots(correction.filters) if slot.type == kind), 1):
            band = next(bands, slot)
            nodes[f"{bank}_{kind}_{number}"] = label, {"Freq": band.frequency_hz, "Q": band.q, "Gain": band.gain_db}
    return nodes


def bank_filter(bank: str, controls: Mapping[str, float]) -> Correction:
    """What a bank applies, from the controls of a running graph."""
    bands = []
    for kind in LABELS:
        for number in itertools.count(1):
            hz, gain_db, q = (controls.get(f"{bank}_{kind}_{number}:{name}") for name in ("Freq", "Gain", "Q"))
            if gain_db is None:
                break
            if hz and gain_db and q:
                bands.append(Biquad(kind, hz, gain_db, q))
    return Correction(tuple(bands), controls[f"{bank}_preamp:Gain"])


def fade_db(share: float) -> float:
    """The control's value that feeds bank b this share of the input, and bank a the rest."""
    return max(20 * math.log10(share), SILENT_DB) if share else SILENT_DB


def graphs_among(prefixes: Collection[str], correction: Correction) -> dict[str, Correction]:
    """What each graph of an existing sink should apply, by the prefix of its nodes' names. A lone one has no prefix.

    The result is empty if that sink cannot give the loudspeakers a filter each.
    """
    if "" in prefixes:
        return {} if correction.loudspeakers else {"": correction}
    return _graph_a_channel(correction, len(prefixes))


def _graph_a_channel(correction: Correction, count: int) -> dict[str, Correction]:
    return {f"ch{channel}_": own for channel, own in enumerate(each_channel(correction, count))}


def _graph(prefix: str, correction: Correction) -> tuple[Nodes, list[tuple[str, str]]]:
    """The nodes, and links from a node to a port."""
    a, b = bank_nodes("a", correction), bank_nodes("b", correction)
    nodes: Nodes = {
        "input": ("copy", {}),
        "fade": (GAIN_LABEL, GAIN | {"Gain": fade_db(0)}),
        "invert": (INVERT_LABEL, INVERT),
        "rest": ("mixer", {}),
        **a,
        **b,
        "sum": ("mixer", {}),
    }
    links = [("input", "fade:In"), ("fade", "invert:In"), ("input", "rest:In 1"), ("invert", "rest:In 2")]
    for port, chain in enumerate((["rest", *a], ["fade", *b]), 1):
        links += [(first, f"{second}:In") for first, second in itertools.pairwise(chain)]
        links.append((chain[-1], f"sum:In {port}"))
    named = {prefix + name: node for name, node in nodes.items()}
    return named, [(prefix + source, prefix + port) for source, port in links]


def drop_in(correction: Correction, settings: ExportSettings, layout: Layout) -> str:
    """For `pipewire.conf.d`."""
    filters = _graph_a_channel(correction, len(layout)) if correction.loudspeakers else {"": correction}
    graphs = {prefix: _graph(prefix, own) for prefix, own in filters.items()}
    inputs, outputs = (" ".join(f'"{prefix}{port}"' for prefix in graphs) for port in ("input:In", "sum:Out"))
    device = json.dumps(settings.playback_device, ensure_ascii=False)
    target = "" if settings.playback_device == "default" else f" target.object = {device}"
    lines = [
        "context.modules = [",
        "  { name = libpipewire-module-filter-chain",
        "    args = {",
        '      node.description = "Boundary correction"',
        '      media.name = "Boundary correction"',
        "      filter.graph = {",
        "        nodes = [",
        *(f"          {_node(name, *node)}" for nodes, _ in graphs.values() for name, node in nodes.items()),
        "        ]",
        "        links = [",
        *(
            f'          {{ output = "{source}:Out" input = "{port}" }}'
            for _, links in graphs.values()
            for source, port in links
        ),
        "        ]",
        f"        inputs = [ {inputs} ]",
        f"        outputs = [ {outputs} ]",
        "      }",
        f"      audio.channels = {len(layout)}",
        f"      audio.position = [ {' '.join(layout)} ]",
        f'      capture.props = {{ node.name = "{SINK}" media.class = Audio/Sink }}',
        f'      playback.props = {{ node.name = "{OUTPUT}" node.passive = true{target} }}',
        "    }",
        "  }",
        "]",
    ]
    return "\n".join(lines) + "\n"


def control_block(controls: Mapping[str, float]) -> str:
    values = " ".join(f'"{control}" = {value:.3f}' for control, value in controls.items())
    return f"{{ {values} }}"


def _node(name: str, label: str, controls: Mapping[str, float]) -> str:
    block = f" control = {control_block(controls)}" if controls else ""
    return f"{{ type = builtin name = {name} label = {label}{block} }}"


NODE_NAME = r'(?<![^\r\n])[^#\r\n]*\bname\s*=\s*"?'  # a line up to the name of a node, outside any comment
FIRST_NODE = re.compile(NODE_NAME + r"(ch\d+_|)a_preamp\b")  # of each graph, with its prefix


def holds_our_graph(data: bytes) -> bool:
    return bool(FIRST_NODE.search(data.decode(errors="replace")))


def with_correction(path: Path, data: bytes, correction: Correction) -> bytes:
    """`data` is what the file holds. Raises InputError, `cannot_join`, if its graph has no room for the correction."""
    text = data.decode(errors="surrogateescape")
    if not (graphs := graph.graphs_among(FIRST_NODE.findall(text), correction)):
        raise _refusal(path, "it has one filter for all channels, and the loudspeakers now have one each")
    for prefix, own in graphs.items():
        for bank in graph.BANKS:
            for name, (_, controls) in graph.bank_nodes(prefix + bank, own).items():
                node = rf"({NODE_NAME}{name}\b[^{{}}]*\bcontrol\s*=\s*)\{{[^{{}}]*\}}"
                text, found = re.subn(node, rf"\1{graph.control_block(controls)}", text)
                if controls["Gain"] and not found:
                    raise _refusal(path, f"it lacks the node {name}, which this filter needs")
    return text.encode(errors="surrogateescape")


def _refusal(path: Path, reason: str) -> InputError:
    return InputError(
        "cannot_join",
        f"Cannot add the correction to {path}, which has been edited: {reason}. The file is as it was. Move it out of "
        "its folder to get a new one, and make your edits again there.",
    )
