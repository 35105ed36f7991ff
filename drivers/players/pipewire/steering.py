"""The filter graph of a PipeWire sink that steers: stereo in, and an output for each driver.

PipeWire's convolver cannot take a new filter while it plays. So the graph builds the warped FIR filter from its parts,
and a new steering changes nothing but gains:

    left  ─► equaliser ─► chain of all-passes ─┬─► bank a: a weighted sum of all taps for each driver ─┬─► a fade for
    right ─► equaliser ─► chain of all-passes ─┴─► bank b: the same, with other weights ───────────────┘   each output

The equaliser is the graph of `graph.py`, which has two banks of its own. Its fade and the outputs' fades move together.

The weights are the gains of mixers, but they cannot be used as they are. PipeWire 1.6.0 sets a negative gain to zero.
Version 0.3.65 ignores the gain of a mixer if only one of its gains is not zero. So a driver's weights are scaled to
within MAX_SWING, and OFFSET is added to each. What the offset adds is the same for every driver: OFFSET times the sum
of all taps. A last mixer takes that away again, and undoes the scaling.
"""

import math
import re
from collections.abc import Mapping, Sequence

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.base.errors import InputError
from wallsense.drivers.players.pipewire.graph import (
    BANKS,
    INVERT_CONTROLS,
    INVERT_LABEL,
    Graph,
    Node,
    corrections_by_channel,
    equaliser_bank,
    equaliser_graph,
)
from wallsense.dsp.correction.equaliser import Correction
from wallsense.dsp.steering.filters import INPUTS, Steering

MIXER_INPUTS = 8
MAX_MIXER_GAIN = 10.0
OFFSET, MAX_SWING = 5.0, 4.9  # the gains of the taps lie within MAX_SWING of OFFSET
DECIMALS = 6  # of the controls in a drop-in
# PipeWire has no first-order all-pass. A second-order one stands in for it, whose other corner lies this many times
# above the sample rate. At 48 kHz, that corner turns a 20 kHz tone by 0.14 degrees.
FAR_CORNER_RATES = 1000
MAX_RATE = 96_000  # PipeWire 1.6 limits the frequency of a biquad in a drop-in to 48 kHz
OUTPUT_FADE = re.compile(r"driver\d+_to_\d+\b")  # the name of a node that fades a driver's signal for one channel
MINUS_OFFSET = "minus_offset"  # the node that gives -OFFSET times the sum of all taps


def steering_graph(steering: Steering, channel_count: int) -> Graph:
    """The graph in the picture, with this many outputs. Both banks start with this steering."""
    if steering.sample_rate > MAX_RATE:
        raise InputError(
            "cannot_steer",
            f"PipeWire cannot steer at {steering.sample_rate} Hz. Set follow.sample_rate to {MAX_RATE} or less. It "
            "then resamples the music for the filter.",
        )
    graph = equaliser_graph(equalisers(steering))
    taps = _add_chains(graph, steering)
    offset = _add_sum(graph, "offset", taps, [OFFSET] * len(taps))
    graph.nodes[MINUS_OFFSET] = Node(INVERT_LABEL, INVERT_CONTROLS)
    graph.links.append((offset, f"{MINUS_OFFSET}:In"))
    sums_by_bank = [_add_bank(graph, bank, steering, taps) for bank in BANKS]

    graph.outputs = [None] * channel_count
    for name, index, channel in _outputs(steering):
        _add_mixer(graph, name, [sums[index] for sums in sums_by_bank], _fade_gains(0))
        graph.outputs[channel] = name
    return graph


# The parts whose controls are set or checked while the sink runs


def equalisers(steering: Steering) -> dict[str, Correction]:
    """What the equaliser of each input should apply, by its prefix."""
    return corrections_by_channel(steering.equaliser, INPUTS)


def chain_nodes(steering: Steering) -> dict[str, Node]:
    """The all-passes, by name. They depend only on the corners and the sample rate."""
    graph = Graph()
    _add_chains(graph, steering)
    return graph.nodes


def steering_bank(bank: str, steering: Steering) -> dict[str, Node]:
    """The nodes, by name, that make this bank play the steering: the equaliser's biquads, and the mixers."""
    graph = Graph()
    _add_bank(graph, bank, steering, _add_chains(Graph(), steering))
    mixers = {name: node for name, node in graph.nodes.items() if node.controls}
    return equaliser_bank(bank, equalisers(steering)) | mixers


def bank_weights(bank: str, steering: Steering, controls: Mapping[str, float]) -> Floats:
    """The weights [inputs, drivers, taps] that a bank plays, from the controls of a sink for these drivers."""
    places = [divmod(tap, MIXER_INPUTS) for tap in range(INPUTS * (len(steering.corners_hz) + 1))]
    weights = []
    for name in (f"{bank}{index}" for index in range(len(steering.drivers))):
        gains = np.array([controls[f"{name}_{mixer + 1}:Gain {port + 1}"] for mixer, port in places])
        weights.append(controls[f"{name}:Gain 1"] * (gains - OFFSET).reshape(INPUTS, -1))
    return np.stack(weights, axis=1)


def output_fades(steering: Steering, position: float) -> dict[str, Node]:
    """The mixers, by name, that give each output this fraction of bank b, and the rest of bank a."""
    return {name: _mixer(_fade_gains(position)) for name, _, _ in _outputs(steering)}


# Building the graph


def _outputs(steering: Steering) -> list[tuple[str, int, int]]:
    """For each output that plays: the name of its fade, the index of its driver, and its channel.

    The name holds both numbers, so that the controls of a running sink show how it is wired.
    """
    return [
        (f"driver{index}_to_{channel}", index, channel)
        for index, driver in enumerate(steering.drivers)
        for channel in driver.channels
    ]


def _fade_gains(position: float) -> list[float]:
    """At either end a single gain is left. It is 1, so it does not matter that version 0.3.65 ignores it."""
    return [1 - position, position]


def _add_chains(graph: Graph, steering: Steering) -> list[str]:
    """Add a chain after each equaliser, and return the nodes that give the taps: all of the left, then the right.

    Two sections make one biquad, which leads from one even tap to the next. Each odd tap is a branch off the even one
    before it, so that the error of FAR_CORNER_RATES does not add up along the chain.
    """
    corners_hz, rate = steering.corners_hz, steering.sample_rate
    all_taps = []
    for prefix in equalisers(steering):
        taps = [f"{prefix}sum"]
        for number, corner_hz in enumerate(corners_hz, 1):
            if number % 2:
                source, other_hz = taps[-1], float(FAR_CORNER_RATES * rate)
            else:
                source, other_hz = taps[-2], corners_hz[number - 2]
            taps.append(f"{prefix}tap_{number}_of_{len(corners_hz)}")  # so a chain of another length has other names
            graph.nodes[taps[-1]] = _all_pass(corner_hz, other_hz, rate)
            graph.links.append((source, f"{taps[-1]}:In"))
        all_taps += taps
    return all_taps


def _all_pass(first_hz: float, second_hz: float, rate: int) -> Node:
    """The biquad that equals two first-order all-passes with these corners."""
    mean_hz = math.sqrt(first_hz * second_hz)
    digital_hz = rate / math.pi * math.atan(math.pi * mean_hz / rate)  # PipeWire prewarps, and the chain does not
    return Node("bq_allpass", {"Freq": digital_hz, "Q": mean_hz / (first_hz + second_hz)}, decimals=9)


def _add_bank(graph: Graph, bank: str, steering: Steering, taps: Sequence[str]) -> list[str]:
    """Add the weighted sums of one bank, and return the node that gives each driver's."""
    sums = []
    for index, driver in enumerate(steering.drivers):
        weights = [weight for row in driver.weights for weight in row]
        scale = max(map(abs, weights)) / MAX_SWING
        if scale > MAX_MIXER_GAIN:
            raise InputError(
                "cannot_steer",
                f"The steering has a weight of {scale * MAX_SWING:.0f}, but PipeWire's mixers reach only "
                f"{MAX_MIXER_GAIN * MAX_SWING:.0f}. Lower steering.max_drive_db, or use another player.",
            )
        name = f"{bank}{index}"  # short, since the controls are set by name, in messages of limited size
        with_offset = _add_sum(graph, name, taps, [OFFSET + weight / (scale or 1) for weight in weights])
        _add_mixer(graph, name, [with_offset, MINUS_OFFSET], [scale, scale])
        sums.append(name)
    return sums


def _add_sum(graph: Graph, stem: str, sources: Sequence[str], gains: Sequence[float]) -> str:
    """Add a tree of mixers that sums any number of sources with these gains, and return the node at its root."""
    count = 0
    while len(sources) > 1:
        mixers = []
        for first in range(0, len(sources), MIXER_INPUTS):
            count += 1
            group = slice(first, first + MIXER_INPUTS)
            mixers.append(f"{stem}_{count}")
            _add_mixer(graph, mixers[-1], sources[group], gains[group])
        sources, gains = mixers, ()  # the mixers further up keep their default gains of 1
    return sources[0]


def _add_mixer(graph: Graph, name: str, sources: Sequence[str], gains: Sequence[float]) -> None:
    graph.nodes[name] = _mixer(gains)
    graph.links += [(source, f"{name}:In {number}") for number, source in enumerate(sources, 1)]


def _mixer(gains: Sequence[float]) -> Node:
    return Node("mixer", {f"Gain {number}": gain for number, gain in enumerate(gains, 1)}, DECIMALS)
