"""A profile's [array] table: where each microphone is, and on which channel."""

from dataclasses import replace
from typing import Any

import numpy as np

from wallsense.drivers.cards.boards import BOARDS
from wallsense.drivers.cards.channels import ChannelMap
from wallsense.drivers.files.toml_table import Table, is_point
from wallsense.dsp.arrays import Floats
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.geometry import heading

MICROPHONES = (3, 64)  # fewer cannot tell a direction from its mirror image
CHANNELS = (0, 127)
ARRAY_RADIUS_M = 0.5  # the least array, written in centimetres, is larger than this
NARROWEST_M = 0.003  # rms across the array's narrowest side: half a sample's flight at 48 kHz
SAME_PLACE_M = 0.0005
POINT = "[x, y, z] in metres, with decimal points"
METRES = "Positions are in metres, from the array's centre: 35 millimetres is 0.035."


def read_layout(top: Table) -> tuple[str | None, Floats, ChannelMap]:
    """The board, the microphones' positions, and the channels."""
    array = top.table("array", ("board", "positions_m", "ring", "channels", "loopback", "channel_count"))
    board = array.text("board", None, BOARDS)
    if "positions_m" in array and "ring" in array:
        raise array.error("ring", "and positions_m are both given. Keep one.")
    if "positions_m" in array:
        microphones_m = _checked(array, "positions_m", _positions(array))
    elif "ring" in array:
        microphones_m = _checked(array, "ring", _ring(array))
    elif board:
        microphones_m = BOARDS[board].microphones_m.copy()
    else:
        raise top.error("array", "places no microphones. Give positions_m, ring or board, or run wallsense init.")
    channels = _channels(array, preset_channels(board, len(microphones_m)))
    if len(channels.inputs) != len(microphones_m):
        raise array.error(
            "channels", f"needs one channel for each of {len(microphones_m)} microphones, not {list(channels.inputs)}."
        )
    return board, microphones_m, channels


def array_table(board: str | None, model: DeviceModel, channels: ChannelMap) -> dict[str, Any]:
    """The inverse of `read_layout`. Positions are always written: a calibration holds for no others."""
    preset = preset_channels(board, len(model.microphones_m))
    array: dict[str, Any] = {"board": board} if board else {}
    array["positions_m"] = (model.microphones_m.astype(float).round(7) + 0.0).tolist()
    if (channels.inputs, channels.stated) != (preset.inputs, preset.stated):
        array["channels"] = channels.inputs
    for key, field in (("loopback", "loopback"), ("channel_count", "input_count")):
        if getattr(channels, field) != getattr(preset, field):
            array[key] = getattr(channels, field)
    return array


def preset_channels(board: str | None, microphones: int) -> ChannelMap:
    return BOARDS[board].channels if board else ChannelMap.in_order(microphones)


def _positions(array: Table) -> Floats:
    rows = array.values["positions_m"]
    if not isinstance(rows, list) or not all(map(is_point, rows)):
        raise array.wrong("positions_m", f"a list with one {POINT}, for each microphone")
    if not MICROPHONES[0] <= len(rows) <= MICROPHONES[1]:
        raise array.error("positions_m", f"lists {len(rows)} microphones. Give {MICROPHONES[0]} to {MICROPHONES[1]}.")
    return np.array(rows, float)


def _ring(array: Table) -> Floats:
    ring = array.table("ring", ("count", "radius_m", "first_deg", "clockwise"))
    ring.require("count", "radius_m")
    count = ring.integer("count", 0, MICROPHONES)
    step_deg = (-360 if ring.flag("clockwise", False) else 360) / count
    azimuths_deg = ring.number("first_deg", 0.0, (-360, 360)) + step_deg * np.arange(count)
    return ring.number("radius_m", 0.0, (0, np.inf)) * heading(azimuths_deg)


def _checked(array: Table, key: str, microphones_m: Floats) -> Floats:
    reach_m = np.linalg.norm(microphones_m, axis=1).max()
    if reach_m > ARRAY_RADIUS_M:
        raise array.error(key, f"puts a microphone {reach_m:.3g} m out, past the limit of {ARRAY_RADIUS_M} m. {METRES}")
    flat_m = microphones_m[:, :2] - microphones_m[:, :2].mean(0)
    if np.linalg.svd(flat_m, compute_uv=False)[-1] / np.sqrt(len(flat_m)) < NARROWEST_M:
        raise array.error(
            key,
            "puts the microphones on a line or a point, seen from above, so a wall could lie on either side. "
            f"The array must spread in both x and y. {METRES}",
        )
    gaps_m = np.linalg.norm(microphones_m[:, None] - microphones_m, axis=-1)
    if len(twins := np.argwhere(np.triu(gaps_m < SAME_PLACE_M, 1))):
        raise array.error(key, f"puts microphones {twins[0, 0]} and {twins[0, 1]} in one place. Check the signs.")
    return microphones_m


def _channels(array: Table, preset: ChannelMap) -> ChannelMap:
    channels = replace(
        preset,
        inputs=array.integers("channels", preset.inputs, CHANNELS),
        stated=preset.stated or "channels" in array,
        loopback=array.integers("loopback", preset.loopback, CHANNELS),
        input_count=array.integer("channel_count", preset.input_count, (0, CHANNELS[1] + 1)),
    )
    used = channels.inputs + channels.loopback
    if len(set(used)) < len(used):
        raise array.error("channels", f"and loopback name a channel twice: {list(used)}. Give each its own.")
    if 0 < (count := channels.input_count) <= max(used, default=0):
        raise array.error("channels", f"names channel {max(used)}, but there are {count}. They count from 0.")
    # With the loopback switched off, nothing shows a rotation: that is for a driver known to keep its order.
    return replace(channels, rotates=channels.rotates and bool(channels.loopback))
