"""Changing the filter in a running PipeWire, with no gap and no click."""

import math
import time
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.drivers.players.pipewire import graph
from wallsense.drivers.players.pipewire.graph import BANKS, FADE, SILENT_DB
from wallsense.drivers.players.pipewire.sinks import RESTART, SINK, dumped, failed, node_named, run_tool
from wallsense.dsp.correction.biquad import DESIGN_RATE
from wallsense.dsp.correction.design import Correction

MIN_STEPS = 16  # each step rings the difference between the two filters a little
# Of full scale: the most that a change may add to one sample. A 100 Hz tone moves 0.013 a sample at 48 kHz.
LARGEST_JUMP = 0.002
STEP_S = 0.02  # about one block of audio: steps that fell within one would be heard as one
SAME_WITHIN = 1e-3  # controls are single precision
CONTROLS_A_CALL = 12  # pw-cli builds its message in 1 KiB, and drops a longer one
NO_ROOM = (
    "runs an older graph of ours, with no room for this filter or its house curve, and keeps its present filter. "
    f"Restart it once: {RESTART}"
)


class _Sink(NamedTuple):
    id: int
    controls: dict[str, float]
    is_playing: bool

    def holds(self, controls: Mapping[str, float]) -> bool:
        return all(
            math.isclose(self.controls.get(name, math.inf), value, rel_tol=1e-6, abs_tol=SAME_WITHIN)
            for name, value in controls.items()
        )


def fade_to(correction: Correction) -> bool:
    """Returns whether there was a fade."""
    sink = _find_sink()
    running = [name.removesuffix(FADE) for name in sink.controls if name.endswith(FADE)]
    if not (graphs := graph.graphs_among(running, correction)):
        raise failed(NO_ROOM)
    banks, prefixes = [_bank_controls(bank, graphs, sink) for bank in BANKS], list(graphs)
    share = 0.0 if (now_db := sink.controls[prefixes[0] + FADE]) <= SILENT_DB else min(10 ** (now_db / 20), 1)
    fed, idle = round(share), 1 - round(share)
    if share != fed:  # a fade was cut short, so neither bank is free
        _fade(sink, prefixes, share, fed)
    if not sink.holds(banks[fed]):
        _set(sink.id, banks[idle])
        if (sink := _find_sink()).holds(banks[idle]):  # pw-cli's exit status does not tell
            _fade(sink, prefixes, fed, idle)
            return True
        if sink.is_playing:
            raise failed("did not take the new filter")
    if not sink.is_playing:
        # Until its sink has played, PipeWire 1.6 takes new values but shows the old. So what it shows proves nothing.
        _set(sink.id, banks[fed] | banks[idle])
    return share != fed


def _bank_controls(bank: str, graphs: Mapping[str, Correction], sink: _Sink) -> dict[str, float]:
    """Those that the sink has. An earlier release's graph has no high shelves, and serves until one is needed."""
    controls: dict[str, float] = {}
    for prefix, own in graphs.items():
        for name, (_, values) in graph.bank_nodes(prefix + bank, own).items():
            if f"{name}:Gain" in sink.controls:
                controls |= {f"{name}:{control}": value for control, value in values.items()}
            elif values["Gain"] or prefix + FADE not in sink.controls:
                raise failed(NO_ROOM)
    return controls


def _fade(sink: _Sink, prefixes: Sequence[str], start: float, end: int) -> None:
    """All graphs in step. It returns once the bank that was faded out has fallen silent, and may be changed."""
    responses = [_impulse_responses(prefix, sink) for prefix in prefixes]
    unlike = max(np.abs(a - b).max() for a, b in responses)  # the part of a step's edge that does not cancel
    steps = math.ceil(abs(end - start) * max(MIN_STEPS, unlike / LARGEST_JUMP))
    for remaining in reversed(range(steps)):
        due_s = time.monotonic() + STEP_S
        _set(sink.id, {prefix + FADE: graph.fade_db(end + (start - end) * remaining / steps) for prefix in prefixes})
        time.sleep(max(due_s - time.monotonic(), 0))
    time.sleep(max(_ringing_s(both[1 - end]) for both in responses))


def _impulse_responses(prefix: str, sink: _Sink) -> list[Floats]:
    """Of the two banks, at one length."""
    both = [graph.bank_filter(prefix + bank, sink.controls).impulse_response(DESIGN_RATE) for bank in BANKS]
    return [np.pad(response, (0, max(map(len, both)) - len(response))) for response in both]


def _ringing_s(response: Floats) -> float:
    """For how long a filter's output can exceed the largest jump, once a full-scale input has stopped."""
    return float(np.sum(np.abs(response[::-1]).cumsum() > LARGEST_JUMP)) / DESIGN_RATE


def _find_sink() -> _Sink:
    with dumped() as items:
        if node := node_named(items, SINK):
            words = [word for props in node["info"]["params"]["Props"] for word in props.get("params", ())]
            return _Sink(
                node["id"], dict(zip(words[::2], words[1::2], strict=True)), node["info"]["state"] == "running"
            )
    raise failed(f'has no sink "Boundary correction" yet. With the file in pipewire.conf.d, restart it once: {RESTART}')


def _set(node: int, controls: Mapping[str, float]) -> None:
    pairs = [f'"{name}" {value:.6f}' for name, value in controls.items()]
    for first in range(0, len(pairs), CONTROLS_A_CALL):
        params = " ".join(pairs[first : first + CONTROLS_A_CALL])
        run_tool("pw-cli", "set-param", str(node), "Props", f"{{ params = [ {params} ] }}")
