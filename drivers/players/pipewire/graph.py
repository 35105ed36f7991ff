"""The filter graph of our PipeWire sink: an equaliser that can be changed without a click.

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
import math
import re
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from wallsense.drivers.players.adapting import channel_corrections, of_kind
from wallsense.drivers.players.slots import SLOTS, SlotCounts, empty_slots, fitted_to
from wallsense.dsp.correction.equaliser import Biquad, BiquadType, Correction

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


class Node(NamedTuple):
    label: str  # which of PipeWire's built-in filters this is
    controls: Mapping[str, float]
    decimals: int = 3  # of the controls in a drop-in


@dataclass
class Graph:
    nodes: dict[str, Node] = field(default_factory=dict)  # by name
    links: list[tuple[str, str]] = field(default_factory=list)  # each from a node's output to a `NODE:PORT`
    inputs: list[str] = field(default_factory=list)  # the node that each channel enters
    outputs: list[str | None] = field(default_factory=list)  # the node that each channel leaves, or None for silence


def equaliser_graph(graphs: Mapping[str, Correction]) -> Graph:
    """The graph in the picture, once for each prefix in `graphs`. Both banks start with that prefix's correction."""
    whole = Graph()
    for prefix, correction in graphs.items():
        nodes, links = _graph(correction)
        whole.nodes |= {prefix + name: node for name, node in nodes.items()}
        whole.links += [(prefix + source, prefix + port) for source, port in links]
        whole.inputs.append(f"{prefix}input")
        whole.outputs.append(f"{prefix}sum")
    return whole


def equaliser_bank(bank: str, graphs: Mapping[str, Correction], slots: SlotCounts = SLOTS) -> dict[str, Node]:
    """The nodes, by name, that make this bank of each graph apply that graph's correction."""
    banks = (_bank_nodes(prefix + bank, correction, slots) for prefix, correction in graphs.items())
    return {name: node for nodes in banks for name, node in nodes.items()}


def controls_of(nodes: Mapping[str, Node]) -> dict[str, float]:
    """The values of these nodes' controls, by `NODE:CONTROL`."""
    return {f"{name}:{control}": value for name, node in nodes.items() for control, value in node.controls.items()}


def _bank_nodes(bank: str, correction: Correction, slots: SlotCounts = SLOTS) -> dict[str, Node]:
    """The nodes of a bank that applies this correction, by name and in the order in which the sound passes them.

    `bank` is "a" or "b", after the graph's prefix.
    """
    nodes = {f"{bank}_preamp": Node(GAIN_LABEL, GAIN_CONTROLS | {"Gain": correction.preamp_db})}
    for kind, label in BIQUAD_LABELS.items():
        bands = [band for band in correction.filters if band.type == kind]
        empty = [slot for slot in empty_slots(correction.filters, slots) if slot.type == kind]
        for number, band in enumerate(bands + empty[len(bands) :], 1):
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


class Fitting(NamedTuple):
    """How an existing sink plays a correction."""

    banks: list[dict[str, Node]]  # the nodes, by name, with which bank a would play it, and those for bank b
    is_whole: bool  # whether every channel gets its own filter in full


def fit_to_sink(
    correction: Correction, prefixes: Collection[str], node_names: Collection[str], channel_count: int
) -> Fitting | None:
    """The nearest to a correction that a sink with these graphs and nodes can play.

    A graph for all channels has the prefix "", and applies the common filter. That will do for a subwoofer, which had
    it before it was measured. The result is None if the device's own loudspeakers need a graph each.
    """
    slots = _slots_among(node_names)
    if "" not in prefixes:
        wanted = corrections_by_channel(correction, len(prefixes))
        graphs = corrections_by_channel(fitted_to(slots, correction), len(prefixes))
        is_whole = graphs == wanted
    elif of_kind(correction, "loudspeaker"):
        return None
    else:
        graphs = {"": fitted_to(slots, Correction(correction.filters, correction.preamp_db))}
        is_whole = set(channel_corrections(correction, max(channel_count, 1))) == {graphs[""]}
    return Fitting([equaliser_bank(bank, graphs, slots) for bank in BANKS], is_whole)


def _slots_among(node_names: Collection[str]) -> SlotCounts:
    """The slots that each bank of a sink should have, going by the highest numbers in these names."""
    slots: SlotCounts = Counter({"low_shelf": 1})  # any filter may need this one
    for kind in BIQUAD_LABELS:
        for name in node_names:
            if found := re.fullmatch(rf"(ch\d+_)?[ab]_{kind}_([0-9]{{1,2}})", name):
                slots[kind] = max(slots[kind], int(found[2]))
    return slots


def corrections_by_channel(correction: Correction, count: int) -> dict[str, Correction]:
    """What the graph of each of `count` channels should apply, by the graph's prefix."""
    return {f"ch{channel}_": filters for channel, filters in enumerate(channel_corrections(correction, count))}


def _graph(correction: Correction) -> tuple[dict[str, Node], list[tuple[str, str]]]:
    """The nodes and the links of one graph, with no prefix."""
    bank_a, bank_b = _bank_nodes("a", correction), _bank_nodes("b", correction)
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
