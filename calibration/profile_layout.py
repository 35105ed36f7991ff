"""A profile's [array] table: where each microphone is, and on which channel.

A profile's [loudspeaker] or [[loudspeakers]], and its [partner]: where each is, and on which outputs.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.base.text import shortened
from wallsense.drivers.cards.boards import BOARDS
from wallsense.drivers.cards.channels import ChannelMap
from wallsense.drivers.files.toml import Table, is_number, is_point, list_of, toml_value
from wallsense.dsp.device import FULL_RANGE_HZ, DeviceModel, Loudspeaker
from wallsense.dsp.errors import InputError
from wallsense.dsp.geometry import heading
from wallsense.dsp.preprocessing.screening import MIN_SAMPLE_RATE
from wallsense.dsp.settings import MAX_LOUDSPEAKERS, OUTPUTS
from wallsense.dsp.sweep import NYQUIST_SHARE

MICROPHONES = (3, 64)  # fewer cannot tell a direction from its mirror image
CHANNELS = (0, 127)
ARRAY_RADIUS_M = 0.5  # the least array, written in centimetres, is larger than this
NARROWEST_M = 0.003  # rms across the array's narrowest side: half a sample's flight at 48 kHz
SAME_PLACE_M = 0.0005
ROUNDING_M = 0.001  # positions that were copied from a preset may have been rounded to the millimetre
LEFT_FOR_RIGHT = np.array([1, -1, 1])  # turns a flat board over, and keeps its front at the front
POINT = "[x, y, z] in metres, with decimal points"
METRES = "Positions are in metres, from the array's centre: 35 millimetres is 0.035."


class Layout(NamedTuple):
    board: str | None
    microphones_m: Floats  # [microphones, 3], as the profile gives them
    channels: ChannelMap
    inlets: str | None  # "up" or "down", if the profile says
    unmirrored_m: Floats | None  # where the microphones are with the inlets up, if the profile has 0.1's mirrored ring


def read_layout(top: Table) -> Layout:
    array = top.table("array", ("board", "inlets", "positions_m", "ring", "channels", "loopback", "channel_count"))
    board, inlets = array.text("board", None, BOARDS), array.text("inlets", None, ("up", "down"))
    if inlets and not board:
        raise array.error("inlets", "says which way a preset faces, but there is no board. Leave it out.")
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
    unmirrored_m = _unmirrored(board, microphones_m, channels)
    if "positions_m" not in array and "ring" not in array:
        # An owner who made up for 0.1's preset by listing the channels backwards has turned today's preset over.
        is_turned_over = unmirrored_m is not None
        if is_turned_over != (inlets == "down"):
            microphones_m = microphones_m * LEFT_FOR_RIGHT
    may_be_from_preset = "positions_m" in array and inlets != "down"
    return Layout(board, microphones_m, channels, inlets, unmirrored_m if may_be_from_preset else None)


def check_sample_rate(model: DeviceModel, path: Path) -> None:
    """Raise InputError if no take at the profile's rate could show a wall. Such a profile still loads."""
    if model.sample_rate < MIN_SAMPLE_RATE:
        is_calibrated = any(one.calibration.direct_path is not None for one in model.loudspeakers)
        raise InputError(
            "bad_profile",
            f"{path}: sample_rate is {model.sample_rate}, which holds no sound above {model.sample_rate / 2:.0f} Hz. "
            "That is too little to tell echoes apart. Set a sample rate of 16000 or more that the card offers"
            + (", and calibrate again." if is_calibrated else "."),
        )


def array_table(board: str | None, model: DeviceModel, channels: ChannelMap) -> dict[str, Any]:
    """The inverse of `read_layout`. Positions are always written: a calibration holds for no others."""
    preset = preset_channels(board, len(model.microphones_m))
    array: dict[str, Any] = {"board": board} if board else {}
    if _unmirrored(board, model.microphones_m, channels) is not None:
        array["inlets"] = "down"  # or these positions would be taken for those of 0.1, and be migrated
    array["positions_m"] = (model.microphones_m.astype(float).round(7) + 0.0).tolist()
    if (channels.inputs, channels.stated) != (preset.inputs, preset.stated):
        array["channels"] = channels.inputs
    for key, field in (("loopback", "loopback"), ("channel_count", "input_count")):
        if getattr(channels, field) != getattr(preset, field):
            array[key] = getattr(channels, field)
    return array


def preset_channels(board: str | None, microphones: int) -> ChannelMap:
    return BOARDS[board].channels if board else ChannelMap.in_order(microphones)


def _unmirrored(name: str | None, microphones_m: Floats, channels: ChannelMap) -> Floats | None:
    """Where the microphones are with the inlets up, if these positions are those of a preset that 0.1 had mirrored.

    They are compared by the card's channels, and may have been turned and shifted with the board. Any other
    positions give None: they are right already, or were measured by the owner.
    """
    board = BOARDS.get(name or "")
    if not board or not board.was_mirrored or not set(channels.inputs) <= set(board.channels.inputs):
        return None
    as_complex = np.array([1, 1j, 0])
    true = board.microphones_m[[board.channels.inputs.index(channel) for channel in channels.inputs]] @ as_complex
    given, mirrored = microphones_m @ as_complex, true.conj()
    turn = np.exp(1j * np.angle(np.vdot(mirrored - mirrored.mean(), given)))
    shift = np.mean(given - turn * mirrored)
    if np.abs(turn * mirrored + shift - given).max() > ROUNDING_M:
        return None
    placed = turn * true + shift
    return np.column_stack([placed.real, placed.imag, microphones_m[:, 2]]).round(7)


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


KEYS = ("position_m", "channels", "channel_count", "range_hz")
REACH_M = (10.0, 3.0)  # across and up: a loudspeaker shares a room with the array
LONGEST_NAME = 40
MIN_RANGE_HZ = 20.0
# The band that every sweep must cover. In simulated rooms, an uncalibrated device misses half of its walls once the
# sweep starts at 5 kHz, and the edge of a sweep that ends below 14 kHz can be mistaken for lost samples.
NEEDED_BAND_HZ = (3000.0, 14_500.0)
INVISIBLE = dict.fromkeys((0xA0, 0x200C, 0x200D))  # a no-break space and the joiners, which Persian and emoji need


class Loudspeakers(NamedTuple):
    own: list[Loudspeaker]
    parents: list[Table]  # for each, the table that holds its `calibration`
    partner_outputs: tuple[int, ...]
    channels: ChannelMap


def read_loudspeakers(top: Table, channels: ChannelMap, sample_rate: int) -> Loudspeakers:
    """`channels` has the board's outputs, and is returned with the profile's."""
    partner = top.table("partner", ("channels",))
    if "loudspeakers" in top:
        tables = parents = _listed(top)
        own = [_loudspeaker(table, _name(table, index), (index,), sample_rate) for index, table in enumerate(tables)]
        _check_names(tables, own)
    else:
        tables, parents = [top.table("loudspeaker", KEYS)], [top]
        own = [_loudspeaker(tables[0], "1", channels.outputs, sample_rate)]
    wired = [(table, one.outputs) for table, one in zip(tables, own, strict=True)]
    if "partner" in top:
        partner.require("channels")
        wired.append((partner, partner.integers("channels", (), OUTPUTS)))
    outputs = tuple(output for one in own for output in one.outputs)
    channels = replace(channels, outputs=outputs, output_count=_output_count(tables, channels.output_count))
    _check_wiring(wired, channels)
    return Loudspeakers(own, parents, partner.integers("channels", (), OUTPUTS), channels)


def loudspeaker_tables(model: DeviceModel, channels: ChannelMap, preset: ChannelMap) -> list[dict[str, Any]]:
    """The inverse of `read_loudspeakers`: a table for each of the device's own."""
    tables: list[dict[str, Any]] = []
    for one in model.loudspeakers:
        place = {"position_m": one.position_m.astype(float).round(7).tolist()}
        if one.range_hz != FULL_RANGE_HZ:
            place["range_hz"] = one.range_hz
        if model.fed_separately:
            tables.append({"name": one.name, **place, "channels": one.outputs})
        else:
            tables.append(place | ({} if channels.outputs == preset.outputs else {"channels": channels.outputs}))
    if channels.output_count != preset.output_count:
        tables[0]["channel_count"] = channels.output_count
    return tables


def check_loudspeaker(position_m: Any) -> str | None:
    """What is wrong with this as a loudspeaker's position, if anything."""
    shown = shortened(toml_value(position_m))
    if not is_point(position_m):
        return f"is {shown}. Give {POINT}."
    if np.hypot(*position_m[:2]) > REACH_M[0] or abs(position_m[2]) > REACH_M[1]:
        return f"is {shown}, too far from the array for one room. {METRES}"
    return None


def _listed(top: Table) -> list[Table]:
    if "loudspeaker" in top:
        raise top.error("loudspeaker", "and loudspeakers are both given. Keep [[loudspeakers]] for each of them.")
    if "calibration" in top:
        raise top.error("calibration", "belongs to no loudspeaker. Put [loudspeakers.calibration] under each.")
    if isinstance(top.values["loudspeakers"], dict):
        raise top.error("loudspeakers", "is one table. Head each loudspeaker [[loudspeakers]], with two brackets.")
    tables = top.tables("loudspeakers", ("name", *KEYS, "calibration"))
    if not 1 <= len(tables) <= MAX_LOUDSPEAKERS:
        raise top.error("loudspeakers", f"lists {len(tables)}. Give 1 to {MAX_LOUDSPEAKERS}.")
    for table in tables if len(tables) > 1 else ():
        table.require("position_m")
    return tables


def _loudspeaker(table: Table, name: str, usual_outputs: tuple[int, ...], sample_rate: int) -> Loudspeaker:
    position_m = table.values.get("position_m", [0, 0, 0])
    if complaint := check_loudspeaker(position_m):
        raise table.error("position_m", complaint)
    outputs = tuple(dict.fromkeys(table.integers("channels", usual_outputs, OUTPUTS)))
    return Loudspeaker(np.array(position_m, float), name=name, outputs=outputs, range_hz=_range(table, sample_rate))


def _range(table: Table, sample_rate: int) -> tuple[float, float]:
    """The band that the loudspeaker can safely take. It must leave enough to find walls with."""
    wanted = "the lowest and then the highest frequency in hertz, such as [80, 20000]"
    if not table.has("range_hz", lambda band: list_of(is_number)(band) and len(band) == 2, wanted):
        return FULL_RANGE_HZ
    low_hz, high_hz = map(float, table.values["range_hz"])
    if low_hz >= high_hz:
        raise table.wrong("range_hz", wanted)
    if low_hz < MIN_RANGE_HZ:
        raise table.wrong("range_hz", f"a lowest frequency of {MIN_RANGE_HZ:g} or more, in hertz")
    needed_high_hz = min(NEEDED_BAND_HZ[1], NYQUIST_SHARE * sample_rate / 2)
    needed_low_hz = min(NEEDED_BAND_HZ[0], needed_high_hz / 4)
    if low_hz > needed_low_hz or high_hz < needed_high_hz:
        raise table.error(
            "range_hz",
            f"is {toml_value(table.values['range_hz'])}, but finding walls needs a sweep that covers at least "
            f"{needed_low_hz:.0f} to {needed_high_hz:.0f} Hz. Give what the loudspeaker can take without harm, not "
            "what it plays well. If it cannot take that band, list it and its other drivers as one loudspeaker, "
            "and play through their crossover.",
        )
    return low_hz, high_hz


def _name(table: Table, index: int) -> str:
    name = table.text("name", str(index + 1))
    if len(name) > LONGEST_NAME or not name.translate(INVISIBLE).isprintable() or not name.strip():
        raise table.wrong("name", f"one line of at most {LONGEST_NAME} characters")
    return name


def _check_names(tables: Sequence[Table], own: Sequence[Loudspeaker]) -> None:
    firsts: dict[str, Table] = {}
    for table, one in zip(tables, own, strict=True):
        if (first := firsts.setdefault(one.name, table)) is not table:
            raise table.error("name", f"is {toml_value(one.name)}, as is that of {first.name}. Give each its own.")


def _output_count(tables: Sequence[Table], usual: int) -> int:
    """It is the card's, so any one loudspeaker may give it."""
    giving = [table for table in tables if "channel_count" in table]
    counts = [table.integer("channel_count", usual, (0, OUTPUTS[1] + 1)) for table in giving]
    for table, count in zip(giving, counts, strict=True):
        if count != counts[0]:
            raise table.wrong("channel_count", f"the card's, {counts[0]} in {giving[0].name}, or leave it out")
    return counts[0] if counts else usual


def _check_wiring(wired: Sequence[tuple[Table, tuple[int, ...]]], channels: ChannelMap) -> None:
    users: dict[int, Table] = {}
    for table, outputs in wired:
        if not outputs:
            raise table.wrong("channels", "at least one output to play on")
        if 0 < (count := channels.output_count) <= max(outputs):
            raise table.error("channels", f"names channel {max(outputs)}, but there are {count}. They count from 0.")
        if channels.repeats_pair and len(wired) > 1 and max(outputs) > 1:
            raise table.error("channels", f"names channel {max(outputs)}, but this board has only 0 and 1 of its own.")
        for output in outputs:
            if (user := users.setdefault(output, table)) is not table:
                advice = "Give each its own. Drivers that always play the same are one loudspeaker."
                raise table.error("channels", f"names output {output}, as {user.name} does. {advice}")
