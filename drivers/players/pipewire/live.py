"""Changing the filter of our sink in a running PipeWire.

The new filter is loaded into the idle bank of our sink's graph, and the input is faded over to that bank, with no gap
and no click. `graph.py` shows the graph, and `steering.py` what a steering adds.
"""

import math
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.base.errors import InputError
from wallsense.drivers.players.adapting import (
    FADE_FREQUENCIES_HZ,
    LOUDER_UNSTEERED,
    STEERING_FADE_STEPS,
    Playable,
    fade_steps,
)
from wallsense.drivers.players.pipewire.drop_in import SINK_NAME
from wallsense.drivers.players.pipewire.graph import (
    BANKS,
    FADE_CONTROL,
    SILENT_DB,
    bank_correction,
    controls_of,
    fade_db,
    fit_to_sink,
)
from wallsense.drivers.players.pipewire.routing import layout_of
from wallsense.drivers.players.pipewire.steering import (
    OUTPUT_FADE,
    bank_weights,
    chain_nodes,
    equalisers,
    output_fades,
    steering_bank,
)
from wallsense.drivers.players.pipewire.tools import RESTART_COMMAND, dump, failure, node_named, run_tool
from wallsense.drivers.players.slots import too_few_slots, warn_once
from wallsense.dsp.correction.biquad import DESIGN_RATE, impulse_response
from wallsense.dsp.correction.equaliser import Correction
from wallsense.dsp.steering.filters import Steering
from wallsense.dsp.steering.warped import tap_responses

# pw-cli builds its message in a buffer of 1 KiB, and drops one that is longer. This much of it is left for controls.
MAX_MESSAGE_BYTES = 960
CONTROL_TOLERANCE = 1e-3  # a control that is read back differs a little, because PipeWire keeps it in single precision
MAX_ROUNDING = 2e-6  # the same for a control below 10, such as a mixer's gain
TOO_FEW_SLOTS = too_few_slots(
    "Our running sink in PipeWire", f"restart PipeWire once when the drop-in is up to date: {RESTART_COMMAND}"
)

# Each step makes the difference between the two equalisers ring a little, so a large one is spread over this many.
EQUALISER_FADE_STEPS = 16
FADE_STEP_S = 0.02  # about one block of audio. Steps that fell within the same block would be heard as one
# The largest jump between two samples that a change may cause, as a fraction of full scale. For comparison, a
# full-scale 100 Hz tone moves by up to 0.013 a sample at 48 kHz.
MAX_JUMP = 0.002
# A tone in a deep cut moves much less than that, and hides less. So a jump is also held to this fraction of the largest
# step that the filter leaves to any full-scale tone from LOWEST_TONE_HZ up.
MAX_RELATIVE_JUMP, LOWEST_TONE_HZ = 0.4, 100.0
MIN_JUMP = 0.0003  # that limit in a cut of 24 dB. It keeps a fade from taking minutes, whatever the sink holds


class _Sink(NamedTuple):
    """Our sink, as PipeWire showed it at one moment."""

    id: int
    controls: dict[str, float]  # by `NODE:CONTROL`
    is_playing: bool
    channel_count: int  # 0 until it has been given its ports

    def has_values(self, controls: Mapping[str, float]) -> bool:
        return all(
            math.isclose(self.controls.get(name, math.inf), value, rel_tol=1e-6, abs_tol=CONTROL_TOLERANCE)
            for name, value in controls.items()
        )

    def unlike(self, controls: Mapping[str, float]) -> dict[str, float]:
        """Those of these controls that have to be set. Of a steering's hundreds, a new taste changes only a few."""
        return {name: value for name, value in controls.items() if abs(self.controls[name] - value) > MAX_ROUNDING}


class _Plan(NamedTuple):
    """The controls that make our sink play one filter. All are by `NODE:CONTROL`."""

    prefixes: list[str]  # of the equaliser's graphs
    banks: list[dict[str, float]]  # the values with which bank a would play it, and those for bank b
    # The values that put every fade at a position. That is bank b's share, so 0 or 1 is the active bank's index.
    fades_at: Callable[[float], dict[str, float]]
    steering: Steering | None = None
    is_whole: bool = True  # False if the sink has room only for an approximation of the filter


class Holding(NamedTuple):
    """How our sink stands to one filter."""

    is_held: bool  # it shows the filter's values, or the nearest that fit, in a bank that plays alone
    is_whole: bool  # it has room for the whole filter
    is_playing: bool


def holding(objects: list[Any], playable: Playable) -> Holding:
    """Whether our sink holds this filter, by a dump. Raises InputError as `fade_to` does."""
    sink = _sink_among(objects)
    plan = _plan_for(sink, playable)
    position = _position(sink, plan)
    is_held = position in (0, 1) and sink.has_values(plan.banks[round(position)] | plan.fades_at(position))
    return Holding(is_held, plan.is_whole, sink.is_playing)


def fade_to(playable: Playable, on_change: Callable[[], None] = lambda: None) -> bool:
    """Make our running sink play this correction or steering. Returns whether that took a fade.

    `on_change` is called before the sound starts to change.

    Raises:
        InputError: `player_unreachable`, if PipeWire does not answer or its sink cannot take the filter.
            `still_steering`, if the sink steers, and is given a plain correction.
    """
    sink = _find_sink()
    plan = _plan_for(sink, playable)
    if not plan.is_whole:
        warn_once(TOO_FEW_SLOTS)

    position = _position(sink, plan)
    active = round(position)
    idle = 1 - active
    was_interrupted = position != active
    if was_interrupted:  # both banks are audible, so the last fade has to be finished before either can change
        on_change()
        _fade(sink, plan, position, active)

    if not sink.has_values(plan.banks[active]):
        _set_controls(sink.id, sink.unlike(plan.banks[idle]) if sink.is_playing else plan.banks[idle])
        sink = _find_sink()  # pw-cli's exit status does not show whether the values arrived
        if sink.has_values(plan.banks[idle]):
            on_change()
            _fade(sink, plan, active, idle)
            return True
        if sink.is_playing:
            raise failure("did not take the new filter")
    if not sink.is_playing:
        # Until a sink has played, PipeWire 1.6 accepts new values but goes on showing the old ones, so what we read
        # proves nothing. A silent sink cannot click, so both banks are simply set.
        _set_controls(sink.id, plan.banks[active] | plan.banks[idle])
    return was_interrupted


def _plan_for(sink: _Sink, playable: Playable) -> _Plan:
    plan = _steering_plan(sink, playable) if isinstance(playable, Steering) else _equaliser_plan(sink, playable)
    if not plan.prefixes or not set(plan.fades_at(0)).union(*plan.banks) <= sink.controls.keys():
        raise _outdated_sink()
    return plan


def _position(sink: _Sink, plan: _Plan) -> float:
    """Bank b's share of the sound."""
    position_db = sink.controls[plan.prefixes[0] + FADE_CONTROL]
    return 0.0 if position_db <= SILENT_DB else min(10 ** (position_db / 20), 1)


def _equaliser_plan(sink: _Sink, correction: Correction) -> _Plan:
    if _output_fades_in(sink.controls):
        raise InputError(
            "still_steering",
            f"PipeWire still plays the last steering, which is no longer updated. {LOUDER_UNSTEERED}. When the drop-in "
            f"holds the plain correction, turn the volume down and restart PipeWire: {RESTART_COMMAND}.",
        )
    prefixes = [name.removesuffix(FADE_CONTROL) for name in sink.controls if name.endswith(FADE_CONTROL)]
    node_names = {name.partition(":")[0] for name in sink.controls}
    fitting = fit_to_sink(correction, prefixes, node_names, sink.channel_count)
    if not fitting:
        raise _outdated_sink()
    banks = [controls_of(nodes) for nodes in fitting.banks]
    return _Plan(prefixes, banks, lambda position: _input_fades(prefixes, position), is_whole=fitting.is_whole)


def _steering_plan(sink: _Sink, steering: Steering) -> _Plan:
    prefixes = list(equalisers(steering))

    def fades_at(position: float) -> dict[str, float]:
        # The inputs' fades come last, because the position is read from them. If a step should take several calls and
        # be cut short, the fade then counts as unfinished.
        return controls_of(output_fades(steering, position)) | _input_fades(prefixes, position)

    has_same_outputs = _output_fades_in(sink.controls) == _output_fades_in(fades_at(0))
    if not has_same_outputs or not sink.has_values(controls_of(chain_nodes(steering))):
        raise _outdated_sink()
    banks = [controls_of(steering_bank(bank, steering)) for bank in BANKS]
    return _Plan(prefixes, banks, fades_at, steering)


def _input_fades(prefixes: list[str], position: float) -> dict[str, float]:
    return {prefix + FADE_CONTROL: fade_db(position) for prefix in prefixes}


def _output_fades_in(controls: Mapping[str, float]) -> set[str]:
    return {found[0] for name in controls if (found := OUTPUT_FADE.match(name))}


def _outdated_sink() -> InputError:
    return failure(
        "runs a sink of ours that lacks some of the nodes for this filter, so the old filter plays on. When the "
        f"drop-in is up to date, restart PipeWire once: {RESTART_COMMAND}"
    )


def _fade(sink: _Sink, plan: _Plan, start: float, end: int) -> None:
    """Move all fades together from position `start` to `end`, which is 0 or 1.

    This returns only when the bank that was faded out has stopped ringing, so that it is safe to change.
    """
    responses = [_impulse_responses(prefix, sink) for prefix in plan.prefixes]
    # Each step makes a jump of the step's size times the difference between the banks' impulse responses.
    jumps = max(np.abs(banks[0] - banks[1]).max() / _max_jump(banks) for banks in responses)
    spectra = np.fft.rfft(responses)[:, :, None, None]  # each graph has one input and one output
    ringing = max(fade_steps(first, second, EQUALISER_FADE_STEPS) for first, second in spectra)
    steps = math.ceil(abs(end - start) * max(1, jumps, ringing, _steps_for_weights(sink, plan.steering)))
    for remaining in reversed(range(steps)):
        next_step_s = time.monotonic() + FADE_STEP_S
        _set_controls(sink.id, plan.fades_at(end + (start - end) * remaining / steps))
        time.sleep(max(next_step_s - time.monotonic(), 0))
    faded_out = 1 - end
    time.sleep(max(_ringing_time_s(banks[faded_out]) for banks in responses))


def _steps_for_weights(sink: _Sink, steering: Steering | None) -> int:
    if not steering:
        return 0
    rate = steering.sample_rate
    taps = tap_responses(steering.corners_hz, FADE_FREQUENCIES_HZ[rate / 2 > FADE_FREQUENCIES_HZ], rate)
    first, second = (bank_weights(bank, steering, sink.controls) @ taps for bank in BANKS)
    return fade_steps(first, second, STEERING_FADE_STEPS)


def _impulse_responses(prefix: str, sink: _Sink) -> Floats:
    """The impulse responses of one graph's banks at DESIGN_RATE: [2, samples]."""
    return np.array([impulse_response(bank_correction(prefix + bank, sink.controls), DESIGN_RATE) for bank in BANKS])


def _max_jump(impulse_responses: Floats) -> float:
    """The largest jump between two samples that stays hidden after either of these filters, [2, samples]."""
    frequencies_hz = np.fft.rfftfreq(impulse_responses.shape[1], 1 / DESIGN_RATE)
    tone_steps = np.abs(np.fft.rfft(impulse_responses)) * 2 * np.pi * frequencies_hz / DESIGN_RATE
    smallest_step = tone_steps[:, frequencies_hz >= LOWEST_TONE_HZ].min()
    return float(np.clip(MAX_RELATIVE_JUMP * smallest_step, MIN_JUMP, MAX_JUMP))


def _ringing_time_s(impulse_response: Floats) -> float:
    """For how long a filter's output can still exceed MAX_JUMP after any full-scale input has stopped."""
    tail_sums = np.abs(impulse_response[::-1]).cumsum()
    return float(np.sum(tail_sums > MAX_JUMP)) / DESIGN_RATE


def _find_sink() -> _Sink:
    with dump() as objects:
        return _sink_among(objects)


def _sink_among(objects: list[Any]) -> _Sink:
    if node := node_named(objects, SINK_NAME):
        # The controls come as flat lists, in which names and values alternate.
        flat = [item for props in node["info"]["params"]["Props"] for item in props.get("params", ())]
        controls = dict(zip(flat[::2], flat[1::2], strict=True))
        return _Sink(node["id"], controls, node["info"]["state"] == "running", len(layout_of(objects, node)))
    raise failure(
        'has no sink "Boundary correction" yet. When the drop-in is in pipewire.conf.d, restart PipeWire once: '
        + RESTART_COMMAND
    )


def _set_controls(node_id: int, controls: Mapping[str, float]) -> None:
    for names in _batches(controls):
        params = " ".join(f'"{name}" {controls[name]:.6f}' for name in names)
        run_tool("pw-cli", "set-param", str(node_id), "Props", f"{{ params = [ {params} ] }}")


def _batches(names: Iterable[str]) -> list[list[str]]:
    """Divide the names of controls among as few messages as will hold them, in their order."""
    batches: list[list[str]] = []
    free_bytes = 0
    for name in names:
        size = 8 + 8 * (len(name) // 8 + 1) + 16  # a header, the name with its final zero in blocks of 8, and the value
        if size > free_bytes:
            batches.append([])
            free_bytes = MAX_MESSAGE_BYTES
        batches[-1].append(name)
        free_bytes -= size
    return batches
