"""Talking to a running PipeWire, through its own tools: `pw-dump` to read, and `pw-cli` to set controls.

Changing the filter. The new filter is loaded into the idle bank of our sink's graph, and the input is faded over to
that bank, with no gap and no click. `graph.py` shows the graph.

Choosing the channels. Our sink should have the same channel positions as the sink that it plays to. PipeWire mixes
every stream to the positions of the sink that it enters. With other positions than the card's, our sink would
therefore drop a subwoofer, fold the rear channels into the front, or make up channels. With the same positions, a
program's sound is mixed exactly as it would be for the card, and is then only filtered.
"""

import json
import math
import subprocess
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.base.errors import InputError
from wallsense.base.text import shortened
from wallsense.drivers.players.adapting import channels_needed
from wallsense.drivers.players.export_settings import ExportSettings
from wallsense.drivers.players.pipewire.graph import (
    BANKS,
    FADE_CONTROL,
    OUTPUT_NAME,
    POSITION,
    SILENT_DB,
    SINK_NAME,
    Layout,
    bank_correction,
    bank_nodes,
    corrections_by_graph,
    fade_db,
    usual_layout,
)
from wallsense.dsp.correction.biquad import DESIGN_RATE, impulse_response
from wallsense.dsp.correction.equaliser import Correction

TIMEOUT_S = 5.0  # for each call of a tool
MAX_CONTROLS_PER_CALL = 12  # pw-cli builds its message in a buffer of 1 KiB, and drops one that is longer
CONTROL_TOLERANCE = 1e-3  # a control that is read back differs a little, because PipeWire keeps it in single precision
RESTART_COMMAND = "systemctl --user restart pipewire"

# A fade has at least this many steps, because each step makes the difference between the two filters ring a little.
MIN_FADE_STEPS = 16
FADE_STEP_S = 0.02  # about one block of audio. Steps that fell within the same block would be heard as one
# The largest jump between two samples that a change may cause, as a fraction of full scale. For comparison, a
# full-scale 100 Hz tone moves by up to 0.013 a sample at 48 kHz.
MAX_JUMP = 0.002


class _Sink(NamedTuple):
    """Our sink, as PipeWire showed it at one moment."""

    id: int
    controls: dict[str, float]  # by `NODE:CONTROL`
    is_playing: bool

    def has_values(self, controls: Mapping[str, float]) -> bool:
        return all(
            math.isclose(self.controls.get(name, math.inf), value, rel_tol=1e-6, abs_tol=CONTROL_TOLERANCE)
            for name, value in controls.items()
        )


# Changing the filter


def fade_to(correction: Correction) -> bool:
    """Make our running sink apply this correction. Returns whether that took a fade.

    Raises:
        InputError: `player_unreachable`, if PipeWire does not answer or its sink cannot take the correction.
    """
    sink = _find_sink()
    prefixes = [name.removesuffix(FADE_CONTROL) for name in sink.controls if name.endswith(FADE_CONTROL)]
    graphs = corrections_by_graph(prefixes, correction)
    wanted = [_bank_controls(bank, graphs) for bank in BANKS]
    needed = {prefix + FADE_CONTROL for prefix in graphs}.union(*wanted)
    if not graphs or not needed <= sink.controls.keys():
        raise _failure(
            "runs a sink of ours that lacks some of the nodes for this filter, so the old filter plays on. When the "
            f"drop-in is up to date, restart PipeWire once: {RESTART_COMMAND}"
        )
    prefixes = list(graphs)

    # The fade's position is the fraction of the input that bank b gets. So at 0 or 1 it is the active bank's index.
    position_db = sink.controls[prefixes[0] + FADE_CONTROL]
    position = 0.0 if position_db <= SILENT_DB else min(10 ** (position_db / 20), 1)
    active = round(position)
    idle = 1 - active
    was_interrupted = position != active
    if was_interrupted:  # both banks are audible, so the last fade has to be finished before either can change
        _fade(sink, prefixes, position, active)

    if not sink.has_values(wanted[active]):
        _set_controls(sink.id, wanted[idle])
        sink = _find_sink()  # pw-cli's exit status does not show whether the values arrived
        if sink.has_values(wanted[idle]):
            _fade(sink, prefixes, active, idle)
            return True
        if sink.is_playing:
            raise _failure("did not take the new filter")
    if not sink.is_playing:
        # Until a sink has played, PipeWire 1.6 accepts new values but goes on showing the old ones, so what we read
        # proves nothing. A silent sink cannot click, so both banks are simply set.
        _set_controls(sink.id, wanted[active] | wanted[idle])
    return was_interrupted


def _bank_controls(bank: str, graphs: Mapping[str, Correction]) -> dict[str, float]:
    """The values, by `NODE:CONTROL`, that make this bank of each graph apply that graph's correction."""
    return {
        f"{name}:{control}": value
        for prefix, correction in graphs.items()
        for name, node in bank_nodes(prefix + bank, correction).items()
        for control, value in node.controls.items()
    }


def _fade(sink: _Sink, prefixes: Sequence[str], start: float, end: int) -> None:
    """Move the fades of all graphs together from position `start` to `end`, which is 0 or 1.

    This returns only when the bank that was faded out has stopped ringing, so that it is safe to change.
    """
    responses = [_impulse_responses(prefix, sink) for prefix in prefixes]
    # Each step makes a jump of the step's size times the difference between the banks' impulse responses.
    difference = max(np.abs(bank_a - bank_b).max() for bank_a, bank_b in responses)
    steps = math.ceil(abs(end - start) * max(MIN_FADE_STEPS, difference / MAX_JUMP))
    for remaining in reversed(range(steps)):
        next_step_s = time.monotonic() + FADE_STEP_S
        position = end + (start - end) * remaining / steps
        _set_controls(sink.id, {prefix + FADE_CONTROL: fade_db(position) for prefix in prefixes})
        time.sleep(max(next_step_s - time.monotonic(), 0))
    faded_out = 1 - end
    time.sleep(max(_ringing_time_s(banks[faded_out]) for banks in responses))


def _impulse_responses(prefix: str, sink: _Sink) -> Floats:
    """The impulse responses of one graph's banks at DESIGN_RATE: [2, samples]."""
    return np.array([impulse_response(bank_correction(prefix + bank, sink.controls), DESIGN_RATE) for bank in BANKS])


def _ringing_time_s(impulse_response: Floats) -> float:
    """For how long a filter's output can still exceed MAX_JUMP after any full-scale input has stopped."""
    tail_sums = np.abs(impulse_response[::-1]).cumsum()
    return float(np.sum(tail_sums > MAX_JUMP)) / DESIGN_RATE


def _find_sink() -> _Sink:
    with _dump() as objects:
        if node := _node_named(objects, SINK_NAME):
            # The controls come as flat lists, in which names and values alternate.
            flat = [item for props in node["info"]["params"]["Props"] for item in props.get("params", ())]
            controls = dict(zip(flat[::2], flat[1::2], strict=True))
            return _Sink(node["id"], controls, is_playing=node["info"]["state"] == "running")
    raise _failure(
        'has no sink "Boundary correction" yet. When the drop-in is in pipewire.conf.d, restart PipeWire once: '
        + RESTART_COMMAND
    )


def _set_controls(node_id: int, controls: Mapping[str, float]) -> None:
    pairs = [f'"{name}" {value:.6f}' for name, value in controls.items()]
    for first in range(0, len(pairs), MAX_CONTROLS_PER_CALL):
        params = " ".join(pairs[first : first + MAX_CONTROLS_PER_CALL])
        _run_tool("pw-cli", "set-param", str(node_id), "Props", f"{{ params = [ {params} ] }}")


# Choosing the channels


def choose_layout(correction: Correction, settings: ExportSettings, old_layout: Layout) -> Layout:
    """The layout for a new drop-in: that of the sink that we play to, unless `settings.channels` asks for more.

    PipeWire cannot tell us that while it is starting, or while the card is unplugged. We then keep `old_layout`, which
    the drop-in has had so far, or else take the usual layout.
    """
    target_layout = _target_layout(settings.playback_device)
    if len(target_layout) >= (settings.channels or 1):
        return target_layout
    if not settings.channels and len(old_layout) >= channels_needed(correction):
        return old_layout
    return usual_layout(correction, settings)


def check_running_layout(wanted: Layout) -> None:
    """Raise InputError if our running sink has other channels than `wanted`. Only a restart can change them."""
    with _dump() as objects:
        running = _layout_of(objects, _node_named(objects, SINK_NAME))
    if running and wanted and set(running) != set(wanted):
        raise _failure(
            f"runs our sink with the channels {' '.join(running)}, but it needs {' '.join(wanted)}. "
            f"Restart it once: {RESTART_COMMAND}"
        )


def _target_layout(playback_device: str) -> Layout:
    """The layout of the sink that ours plays to. It is empty if PipeWire cannot tell."""
    with suppress(InputError), _dump() as objects:
        target = _default_target(objects) if playback_device == "default" else _node_named(objects, playback_device)
        return _layout_of(objects, target)
    return ()


def _default_target(objects: list[Any]) -> Any:
    """The sink that ours plays to when no device is named, or None if there is none.

    Our output's link is looked at first, because the default sink may be our own.
    """
    if output := _node_named(objects, OUTPUT_NAME):
        infos = [item.get("info") or {} for item in objects]
        linked_ids = {info["input-node-id"] for info in infos if info.get("output-node-id") == output["id"]}
        for item in objects:
            if item["id"] in linked_ids and _properties(item).get("media.class") == "Audio/Sink":
                return item
    for item in objects:
        for entry in item.get("metadata") or ():
            if entry["key"] == "default.audio.sink":
                name = entry["value"]["name"]
                return None if name == SINK_NAME else _node_named(objects, name)
    return None


def _layout_of(objects: list[Any], node: Any) -> Layout:
    """The positions of a node's input ports, which are what gets linked. It is empty if any of them is unknown."""
    if not node:
        return ()
    position_by_port = {
        port["port.id"]: port.get("audio.channel", "")
        for port in map(_properties, objects)
        if port.get("node.id") == node["id"] and port.get("port.direction") == "in"
    }
    positions = tuple(position for _, position in sorted(position_by_port.items()) if position)
    return positions if all(map(POSITION.fullmatch, positions)) else ()


# The tools


@contextmanager
def _dump() -> Iterator[list[Any]]:
    """All of PipeWire's objects: its nodes, ports, links and so on.

    If the block fails because a field is missing or has another type, that is raised as InputError.
    """
    try:
        # Only the first JSON list is read. pw-dump appends further ones for what changes while it runs.
        objects, _ = json.JSONDecoder().raw_decode(_run_tool("pw-dump", "--no-colors"))
        yield objects
    except (ValueError, TypeError, LookupError, AttributeError):
        raise _failure("describes its graph in an unknown form. Set follow.reload_command instead") from None


def _properties(item: Any) -> dict[str, Any]:
    return (item.get("info") or {}).get("props") or {}


def _node_named(objects: list[Any], name: str) -> Any:
    """The node with this name, or None."""
    return next((item for item in objects if _properties(item).get("node.name") == name), None)


def _run_tool(*command: str) -> str:
    """Run one of PipeWire's tools, and return what it prints."""
    try:
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            timeout=TIMEOUT_S,
        )
    except OSError as error:
        raise _failure(
            f"cannot be reached, because {command[0]} cannot be run ({error.strerror}). Install pipewire-bin"
        ) from None
    except subprocess.TimeoutExpired:
        raise _failure(f"did not answer {command[0]} within {TIMEOUT_S:g} s") from None
    if done.returncode:
        cause = shortened(done.stderr.strip())
        raise _failure(f"cannot be reached ({cause}). Run the follower as the user in whose session PipeWire runs")
    return done.stdout


def _failure(cause: str) -> InputError:
    return InputError("player_unreachable", f"PipeWire {cause}.")
