"""Changing the filter in a running PipeWire, through its own tools, `pw-dump` and `pw-cli`."""

import json
import math
import subprocess
import time
from collections.abc import Mapping, Sequence

from wallsense.drivers.files.text import shortened
from wallsense.drivers.players.export_settings import ExportSettings
from wallsense.drivers.players.pipewire.graph import BANKS, FADE, SILENT_DB, SINK, bank_nodes, fade_db, graphs_for
from wallsense.dsp.correction.design import Correction
from wallsense.dsp.errors import InputError

PATIENCE_S = 5.0
LEAST_STEPS = 16  # each step rings the difference between the two filters a little
# What the banks' preamps differ by does not cancel. A full-scale 100 Hz tone moves 0.013 a sample at 48 kHz.
LARGEST_LEVEL_STEP = 0.002
STEP_S = 0.02  # about one block of audio: steps that fell within one would be heard as one
SAME_WITHIN = 1e-3  # controls are single precision
CONTROLS_A_CALL = 12  # pw-cli builds its message in 1 KiB, and drops a longer one
USUAL = ExportSettings()
RESTART = "systemctl --user restart pipewire"


def fade_to(correction: Correction, settings: ExportSettings = USUAL) -> bool:
    """Returns whether anything had to change."""
    node, controls = _find_sink()
    graphs = graphs_for(correction, settings)
    banks, prefixes = [_bank_controls(bank, graphs) for bank in BANKS], list(graphs)
    if not {*(prefix + FADE for prefix in prefixes), *banks[0], *banks[1]} <= controls.keys():
        raise _failed(f"runs an older graph of ours. Restart it once: {RESTART}")
    share = 0.0 if (now_db := controls[prefixes[0] + FADE]) <= SILENT_DB else 10 ** (now_db / 20)
    playing = round(share)
    if share != playing:  # a fade was cut short, so neither bank is free
        _fade(node, prefixes, share, playing, controls)
    if not _differences(banks[playing], controls):
        return share != playing
    idle = 1 - playing
    _set(node, _differences(banks[idle], controls))
    if _differences(banks[idle], controls := _find_sink()[1]):  # pw-cli's exit status does not tell
        raise _failed("did not take the new filter")
    _fade(node, prefixes, playing, idle, controls)
    return True


def _differences(wanted: Mapping[str, float], controls: Mapping[str, float]) -> dict[str, float]:
    return {name: value for name, value in wanted.items() if abs(controls.get(name, math.inf) - value) > SAME_WITHIN}


def _bank_controls(bank: str, graphs: Mapping[str, Correction]) -> dict[str, float]:
    nodes = [node for prefix, own in graphs.items() for node in bank_nodes(prefix + bank, own).items()]
    return {f"{name}:{control}": value for name, (_, controls) in nodes for control, value in controls.items()}


def _fade(node: int, prefixes: Sequence[str], start: float, end: float, controls: Mapping[str, float]) -> None:
    """All graphs in step. They share one preamp."""
    level_a, level_b = (10 ** (controls[f"{prefixes[0]}{bank}_preamp:Gain"] / 20) for bank in BANKS)
    steps = math.ceil(abs(end - start) * max(LEAST_STEPS, abs(level_a - level_b) / LARGEST_LEVEL_STEP))
    for remaining in reversed(range(steps)):
        due_s = time.monotonic() + STEP_S
        _set(node, {prefix + FADE: fade_db(end + (start - end) * remaining / steps) for prefix in prefixes})
        time.sleep(max(due_s - time.monotonic(), 0))


def _find_sink() -> tuple[int, dict[str, float]]:
    """Its number and its controls."""
    try:
        # What changes while pw-dump runs follows as further lists.
        for item in json.JSONDecoder().raw_decode(_run("pw-dump", "--no-colors"))[0]:
            info = item.get("info") or {}
            if (info.get("props") or {}).get("node.name") == SINK:
                words = [word for props in info["params"]["Props"] for word in props.get("params", ())]
                return item["id"], dict(zip(words[::2], words[1::2], strict=True))
    except (ValueError, TypeError, LookupError, AttributeError):
        raise _failed("describes its graph in an unknown form. Set follow.reload_command instead") from None
    raise _failed(
        f'has no sink "Boundary correction" yet. With the file in pipewire.conf.d, restart it once: {RESTART}'
    )


def _set(node: int, controls: Mapping[str, float]) -> None:
    pairs = [f'"{name}" {value:.6f}' for name, value in controls.items()]
    for first in range(0, len(pairs), CONTROLS_A_CALL):
        params = " ".join(pairs[first : first + CONTROLS_A_CALL])
        _run("pw-cli", "set-param", str(node), "Props", f"{{ params = [ {params} ] }}")


def _run(*command: str) -> str:
    try:
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, timeout=PATIENCE_S)
    except OSError as error:
        raise _failed(
            f"cannot be reached, since {command[0]} cannot be run ({error.strerror}). Install pipewire-bin"
        ) from None
    except subprocess.TimeoutExpired:
        raise _failed(f"gave {command[0]} no answer in {PATIENCE_S:g} s") from None
    if done.returncode:
        cause = shortened(done.stderr.decode(errors="replace").strip())
        raise _failed(f"cannot be reached ({cause}). Run the follower as the user whose session has the sound")
    return done.stdout.decode(errors="replace")


def _failed(cause: str) -> InputError:
    return InputError("player_unreachable", f"PipeWire {cause}.")
