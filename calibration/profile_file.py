"""The profile's TOML file: its tables, and the geometry and wiring that they describe. See docs/profile.md.

The records below declare every key with its default and its limits, and serve both for reading and for writing. A key
whose default is None is optional, and is left out when the file is written. After the records come the functions that
turn the tables into positions and channels, and refuse values that are valid alone but not together. They raise
`FieldError`, to which `profile.py` adds the file's name.
"""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
import numpy as np
from msgspec import Meta, Struct

from wallsense.base.arrays import Floats
from wallsense.base.errors import InputError
from wallsense.base.schema import FieldError, Text, between, convert, one_of, shown, wanted
from wallsense.drivers.audio_files import RATE_RANGE_HZ
from wallsense.drivers.cards.boards import BOARDS
from wallsense.drivers.cards.channels import ChannelMap
from wallsense.dsp.bass import response
from wallsense.dsp.device import BASS_OBSTACLES, FULL_RANGE_HZ, Loudspeaker
from wallsense.dsp.geometry import heading
from wallsense.dsp.settings import CHANNEL_RANGE, MAX_LOUDSPEAKERS, TEMPERATURE_RANGE_C
from wallsense.dsp.sweep import NYQUIST_SHARE

PROFILE_FORMAT = 1
RESPONSES = ("directivity", "direct_path", "pickup", "on_table")  # the keys of [calibration] that name a WAV file
KEYS_ABOUT_RESPONSES = (
    *(f"{name}_checksum" for name in RESPONSES),
    "made_for_microphones_mm",
    "made_for_loudspeaker_mm",
    "bass",
)

MIN_MICROPHONES, MAX_MICROPHONES = 3, 64  # two microphones cannot tell a direction from its mirror image
MAX_ARRAY_RADIUS_M = 0.5  # even the smallest array exceeds this if its positions are mistakenly given in centimetres
MIN_ARRAY_SPREAD_M = 0.003  # the rms spread in the array's narrowest direction: sound's travel in half a 48 kHz sample
MIN_MICROPHONE_GAP_M = 0.0005  # two microphones that are closer than this have been given the same position

# A loudspeaker is in the same room as the array.
MAX_LOUDSPEAKER_DISTANCE_M, MAX_LOUDSPEAKER_HEIGHT_M = 10.0, 3.0  # horizontally, and above or below the array
MIN_RANGE_HZ = 20.0  # the lowest frequency that `range_hz` may start at
# The band that every sweep must cover. In simulated rooms, an uncalibrated device misses half of its walls once the
# sweep starts at 5 kHz, and the end of a sweep that stops below 14 kHz can be mistaken for lost samples.
NEEDED_BAND_HZ = (3000.0, 14_500.0)
MAX_NAME_CHARACTERS = 40
# A name may hold these, though Python calls them unprintable: a no-break space, and the joiners of Persian and emoji.
INVISIBLE_BUT_ALLOWED = "\u00a0\u200c\u200d"

WANTED_POINT = "[x, y, z] in metres, with decimal points"
WANTED_RANGE = "the lowest and then the highest frequency in hertz, such as [80, 20000]"
WANTED_NAME = f"one line of at most {MAX_NAME_CHARACTERS} characters"
METRES_HINT = "Positions are in metres, from the array's centre: 35 millimetres is 0.035."

Point = tuple[float, float, float]
Channels = tuple[Annotated[int, between(*CHANNEL_RANGE)], ...]
ChannelCount = Annotated[int, between(0, CHANNEL_RANGE[1] + 1)]  # 0 opens as many as are needed
Positions = Annotated[
    list[Point],
    Meta(min_length=MIN_MICROPHONES, max_length=MAX_MICROPHONES),
    wanted(f"a list with one {WANTED_POINT}, for each microphone"),
]


class RingTable(Struct, frozen=True, kw_only=True):
    """Microphones that are evenly spaced on a level circle."""

    count: Annotated[int, between(MIN_MICROPHONES, MAX_MICROPHONES)]
    radius_m: Annotated[float, Meta(ge=0)]
    first_deg: Annotated[float, between(-360, 360)] = 0.0
    clockwise: bool = False


class ArrayTable(Struct, frozen=True, kw_only=True):
    """Where each microphone is, and on which input. The board's preset supplies whatever is not given."""

    board: Annotated[str, one_of(BOARDS)] | None = None
    inlets: Literal["up", "down"] | None = None
    positions_m: Positions | None = None
    ring: RingTable | None = None
    channels: Channels | None = None
    loopback: Channels | None = None
    channel_count: ChannelCount | None = None


# [calibration.bass] has the key `obstacle`, and a key for each parameter of the bass model, with that one's limits.
BassTable: Any = msgspec.defstruct(
    "BassTable",
    [
        ("obstacle", Annotated[str, one_of(BASS_OBSTACLES)] | None, None),
        *(
            (name, Annotated[float, between(float(minimum), float(maximum))] | None, None)
            for name, minimum, maximum in zip(response.NAMES, response.MINIMA, response.MAXIMA, strict=True)
        ),
    ],
    frozen=True,
)


class CalibrationTable(Struct, frozen=True, kw_only=True):
    """The names of one loudspeaker's response files, and the conditions under which they were measured."""

    directivity: Text | None = None
    directivity_checksum: Text | None = None
    direct_path: Text | None = None
    direct_path_checksum: Text | None = None
    pickup: Text | None = None
    pickup_checksum: Text | None = None
    on_table: Text | None = None
    on_table_checksum: Text | None = None
    origin_sample: Annotated[int, Meta(ge=0)] = 0
    temperature_c: Annotated[float, between(*TEMPERATURE_RANGE_C)] = 20.0
    parallax: bool = False
    virtual: bool = False
    # The geometry at calibration. It is in millimetres, so that a search and replace of a position leaves it alone.
    made_for_microphones_mm: (
        Annotated[list[Point], wanted("[x, y, z] in millimetres for each microphone, or calibrate again")] | None
    ) = None
    made_for_loudspeaker_mm: Annotated[Point, wanted("[x, y, z] in millimetres, or calibrate again")] | None = None
    bass: BassTable | None = None


class LoudspeakerTable(Struct, frozen=True, kw_only=True):
    """[loudspeaker]: where a device's only loudspeaker is, and on which outputs."""

    position_m: Annotated[Point, wanted(WANTED_POINT)] | None = None
    range_hz: Annotated[tuple[float, float], wanted(WANTED_RANGE)] | None = None
    channels: Channels | None = None
    channel_count: ChannelCount | None = None


class ListedLoudspeakerTable(LoudspeakerTable, frozen=True):
    """One of the [[loudspeakers]], which also has its own name and calibration."""

    name: Annotated[str, wanted(WANTED_NAME)] | None = None
    calibration: CalibrationTable | None = None


class TiltTable(Struct, frozen=True, kw_only=True):
    forward: Annotated[float, between(-90, 90)] = 0.0
    left: Annotated[float, between(-90, 90)] = 0.0


class PartnerTable(Struct, frozen=True, kw_only=True):
    channels: Channels


LoudspeakerList = Annotated[
    tuple[ListedLoudspeakerTable, ...],
    Meta(min_length=1, max_length=MAX_LOUDSPEAKERS),
    wanted("a table for each loudspeaker, headed [[loudspeakers]] with two brackets"),
]


class ProfileFile(Struct, frozen=True, kw_only=True):
    """The whole file. It has either `loudspeaker` and `calibration`, or `loudspeakers`."""

    format: Annotated[int, between(1, PROFILE_FORMAT)] = PROFILE_FORMAT
    sample_rate: Annotated[int, between(*RATE_RANGE_HZ)] | None = None
    array: ArrayTable = ArrayTable()
    loudspeaker: LoudspeakerTable | None = None
    calibration: CalibrationTable | None = None
    loudspeakers: LoudspeakerList | None = None
    tilt_deg: TiltTable | None = None
    partner: PartnerTable | None = None

    def loudspeaker_tables(self) -> dict[str, LoudspeakerTable]:
        """The table of each loudspeaker, under the key by which a message names it."""
        if self.loudspeakers:
            return {f"loudspeakers[{index}]": table for index, table in enumerate(self.loudspeakers)}
        return {"loudspeaker": self.loudspeaker or LoudspeakerTable()}

    def calibration_tables(self) -> dict[str, CalibrationTable]:
        """The calibration of each loudspeaker, in the same order. It is empty for one that has none."""
        if self.loudspeakers:
            tables = {f"loudspeakers[{index}].calibration": t.calibration for index, t in enumerate(self.loudspeakers)}
        else:
            tables = {"calibration": self.calibration}
        return {key: table or CalibrationTable() for key, table in tables.items()}


def parse_profile(values: dict[str, Any], path: Path, *, with_calibrations: bool) -> ProfileFile:
    """Check the parsed TOML of a profile against the records. Raises InputError, naming the file and the key.

    Without `with_calibrations`, the calibration tables are taken to be empty, so that a damaged one is no obstacle.
    """
    version = values.get("format")
    if isinstance(version, int | float) and version > PROFILE_FORMAT:
        problem = f"has format {shown(version)}, and this wallsense reads up to {PROFILE_FORMAT}"
        raise InputError("newer_format", f"{path} {problem}. Upgrade it.")
    if "profile" in values and "array" not in values:
        raise InputError("bad_profile", f"{path} is a config. Give the file that its `profile` key names.")
    values = _without_unused_keys(values, with_calibrations)
    return convert(values, ProfileFile, source=path, code="bad_profile", is_toml=True)


def _without_unused_keys(table: Any, with_calibrations: bool) -> Any:
    """The top table or a loudspeaker's, without the keys of its calibration that will not be used, and so may be wrong.

    A calibration that names no file has no use for checksums, its geometry or a bass model.
    """
    if not isinstance(table, dict):
        return table
    table = dict(table)
    if isinstance(table.get("loudspeakers"), list):
        table["loudspeakers"] = [_without_unused_keys(each, with_calibrations) for each in table["loudspeakers"]]
    calibration = table.get("calibration")
    if calibration is not None and not with_calibrations:
        table["calibration"] = {}
    elif isinstance(calibration, dict) and not any(name in calibration for name in RESPONSES):
        table["calibration"] = {key: value for key, value in calibration.items() if key not in KEYS_ABOUT_RESPONSES}
    return table


def as_toml(file: ProfileFile) -> str:
    """The text of a profile. A number in it may be one of numpy's."""
    import tomlkit  # only writing needs it, and most commands only read a profile

    return tomlkit.dumps(_for_tomlkit(msgspec.to_builtins(file, enc_hook=lambda number: number.item())))


def _for_tomlkit(value: Any) -> Any:
    """Leave out the keys that are None, which TOML cannot hold, and put each point of a list on its own line."""
    import tomlkit

    if isinstance(value, dict):
        return {key: _for_tomlkit(item) for key, item in value.items() if item is not None}
    if not isinstance(value, list | tuple):
        return value
    items = [_for_tomlkit(item) for item in value]
    return tomlkit.item(items).multiline(True) if items and isinstance(items[0], list) else items


# The array


def microphone_positions(array: ArrayTable) -> Floats:
    """The positions that the table gives, or else those of its board's preset: [microphones, 3], in metres."""
    if array.inlets and not array.board:
        raise FieldError("array.inlets", "says which way a preset faces, but there is no board. Leave it out.")
    if array.positions_m and array.ring:
        raise FieldError("array.ring", "and positions_m are both given. Keep one.")
    if array.positions_m:
        return _checked_positions("array.positions_m", np.array(array.positions_m, float))
    if ring := array.ring:
        step_deg = (-360 if ring.clockwise else 360) / ring.count
        azimuths_deg = ring.first_deg + step_deg * np.arange(ring.count)
        return _checked_positions("array.ring", ring.radius_m * heading(azimuths_deg))
    if array.board:
        return BOARDS[array.board].microphones_m.copy()
    raise FieldError("array", "places no microphones. Give positions_m, ring or board, or run wallsense init.")


def _checked_positions(key: str, microphones_m: Floats) -> Floats:
    radius_m = np.linalg.norm(microphones_m, axis=1).max()
    if radius_m > MAX_ARRAY_RADIUS_M:
        problem = f"puts a microphone {radius_m:.3g} m out, past the limit of {MAX_ARRAY_RADIUS_M} m"
        raise FieldError(key, f"{problem}. {METRES_HINT}")
    from_above_m = microphones_m[:, :2] - microphones_m[:, :2].mean(0)
    narrowest_spread_m = np.linalg.svd(from_above_m, compute_uv=False)[-1] / np.sqrt(len(microphones_m))
    if narrowest_spread_m < MIN_ARRAY_SPREAD_M:
        raise FieldError(
            key,
            "puts the microphones on a line or a point, seen from above, so a wall could lie on either side. "
            f"The array must spread in both x and y. {METRES_HINT}",
        )
    gaps_m = np.linalg.norm(microphones_m[:, None] - microphones_m, axis=-1)
    coinciding_pairs = np.argwhere(np.triu(gaps_m < MIN_MICROPHONE_GAP_M, 1))
    if len(coinciding_pairs):
        first, second = coinciding_pairs[0]
        raise FieldError(key, f"puts microphones {first} and {second} in one place. Check the signs.")
    return microphones_m


def preset_channels(board: str | None, microphones: int) -> ChannelMap:
    """The wiring that holds where a profile gives none: the board's, or else the first inputs in order."""
    return BOARDS[board].channels if board else ChannelMap.in_order(microphones)


def with_inputs(preset: ChannelMap, array: ArrayTable, microphones: int) -> ChannelMap:
    """The preset's wiring, with the inputs that the table gives in place of its own."""
    inputs = preset.inputs if array.channels is None else array.channels
    loopback = preset.loopback if array.loopback is None else array.loopback
    count = preset.input_count if array.channel_count is None else array.channel_count
    used = inputs + loopback
    if len(set(used)) < len(used):
        raise FieldError("array.channels", f"and loopback name a channel twice: {list(used)}. Give each its own.")
    _check_channels_exist("array.channels", used, count)
    if len(inputs) != microphones:
        problem = f"needs one channel for each of {microphones} microphones, not {list(inputs)}."
        raise FieldError("array.channels", problem)
    return replace(
        preset,
        inputs=inputs,
        stated=preset.stated or array.channels is not None,
        loopback=loopback,
        input_count=count,
        # Only the loopback can reveal rotated channels. An owner empties it for a driver that keeps their order.
        rotates=preset.rotates and bool(loopback),
    )


def _check_channels_exist(key: str, channels: tuple[int, ...], count: int) -> None:
    """A count of 0 means that as many channels are opened as are needed."""
    last = max(channels, default=0)
    if 0 < count <= last:
        raise FieldError(key, f"names channel {last}, but there are {count}. They count from 0.")


# The loudspeakers


def loudspeakers_of(file: ProfileFile, preset: ChannelMap, sample_rate: int) -> tuple[Loudspeaker, ...]:
    """The device's own loudspeakers, without their calibrations."""
    if not file.loudspeakers:
        return (_loudspeaker("loudspeaker", file.loudspeaker or LoudspeakerTable(), preset.outputs, sample_rate),)
    if file.loudspeaker:
        raise FieldError("loudspeaker", "and loudspeakers are both given. Keep [[loudspeakers]] for each of them.")
    if file.calibration:
        raise FieldError("calibration", "belongs to no loudspeaker. Put [loudspeakers.calibration] under each.")
    loudspeakers = []
    keys_by_name: dict[str, str] = {}
    for index, table in enumerate(file.loudspeakers):
        key = f"loudspeakers[{index}]"
        if table.position_m is None and len(file.loudspeakers) > 1:
            raise FieldError(f"{key}.position_m", "is missing. Add it.")
        name = str(index + 1) if table.name is None else _checked_name(f"{key}.name", table.name)
        if name in keys_by_name:
            raise FieldError(f"{key}.name", f"is {shown(name)}, as is that of {keys_by_name[name]}. Give each its own.")
        keys_by_name[name] = key
        loudspeakers.append(replace(_loudspeaker(key, table, (index,), sample_rate), name=name))
    return tuple(loudspeakers)


def _loudspeaker(key: str, table: LoudspeakerTable, default_outputs: tuple[int, ...], sample_rate: int) -> Loudspeaker:
    position_m = table.position_m or (0.0, 0.0, 0.0)
    check_loudspeaker_position(f"{key}.position_m", position_m)
    if table.range_hz:
        _check_range(f"{key}.range_hz", table.range_hz, sample_rate)
    outputs = default_outputs if table.channels is None else tuple(dict.fromkeys(table.channels))
    return Loudspeaker(np.array(position_m, float), outputs=outputs, range_hz=table.range_hz or FULL_RANGE_HZ)


def check_loudspeaker_position(key: str, position_m: Point) -> None:
    """Raise FieldError, naming `key`, unless a loudspeaker could stand there."""
    if not np.isfinite(position_m).all():
        raise FieldError.wrong(key, position_m, WANTED_POINT)
    x_m, y_m, z_m = position_m
    if np.hypot(x_m, y_m) > MAX_LOUDSPEAKER_DISTANCE_M or abs(z_m) > MAX_LOUDSPEAKER_HEIGHT_M:
        raise FieldError(key, f"is {shown(position_m)}, too far from the array for one room. {METRES_HINT}")


def _check_range(key: str, range_hz: tuple[float, float], sample_rate: int) -> None:
    """The sweep stays within the band that the loudspeaker can safely take. That must leave enough to find walls."""
    low_hz, high_hz = range_hz
    if low_hz >= high_hz:
        raise FieldError.wrong(key, range_hz, WANTED_RANGE)
    if low_hz < MIN_RANGE_HZ:
        raise FieldError.wrong(key, range_hz, f"a lowest frequency of {MIN_RANGE_HZ:g} or more, in hertz")
    # At a low sample rate, the top two octaves that the card can play are enough.
    needed_high_hz = min(NEEDED_BAND_HZ[1], NYQUIST_SHARE * sample_rate / 2)
    needed_low_hz = min(NEEDED_BAND_HZ[0], needed_high_hz / 4)
    if low_hz > needed_low_hz or high_hz < needed_high_hz:
        raise FieldError(
            key,
            f"is {shown(range_hz)}, but finding walls needs a sweep that covers at least "
            f"{needed_low_hz:.0f} to {needed_high_hz:.0f} Hz. Give what the loudspeaker can take without harm, not "
            "what it plays well. If it cannot take that band, list it and its other drivers as one loudspeaker, "
            "and play through their crossover.",
        )


def _checked_name(key: str, name: str) -> str:
    is_printable = all(character.isprintable() or character in INVISIBLE_BUT_ALLOWED for character in name)
    if not is_printable or not name.strip() or len(name) > MAX_NAME_CHARACTERS:
        raise FieldError.wrong(key, name, WANTED_NAME)
    return name


def with_outputs(channels: ChannelMap, file: ProfileFile, loudspeakers: tuple[Loudspeaker, ...]) -> ChannelMap:
    """The wiring, with the outputs of these loudspeakers. No output may feed two of them, or also the partner."""
    tables = file.loudspeaker_tables()
    count = _output_count(tables, channels.output_count)
    outputs_by_table = {key: loudspeaker.outputs for key, loudspeaker in zip(tables, loudspeakers, strict=True)}
    if file.partner:
        outputs_by_table["partner"] = file.partner.channels
    table_by_output: dict[int, str] = {}
    for table, outputs in outputs_by_table.items():
        key = f"{table}.channels"
        if not outputs:
            raise FieldError.wrong(key, outputs, "at least one output to play on")
        _check_channels_exist(key, outputs, count)
        if channels.repeats_pair and len(outputs_by_table) > 1 and max(outputs) > 1:
            raise FieldError(key, f"names channel {max(outputs)}, but this board has only 0 and 1 as separate outputs.")
        for output in outputs:
            first_table = table_by_output.setdefault(output, table)
            if first_table != table:
                advice = "Give each its own. Drivers that always play the same are one loudspeaker."
                raise FieldError(key, f"names output {output}, as {first_table} does. {advice}")
    own_outputs = tuple(output for loudspeaker in loudspeakers for output in loudspeaker.outputs)
    return replace(channels, outputs=own_outputs, output_count=count)


def _output_count(tables: dict[str, LoudspeakerTable], default: int) -> int:
    """How many outputs to open. That belongs to the card, so any loudspeaker may give it, but they must agree."""
    given = [(key, table.channel_count) for key, table in tables.items() if table.channel_count is not None]
    if not given:
        return default
    first_key, first_count = given[0]
    for key, count in given:
        if count != first_count:
            advice = f"the card's, {first_count} in {first_key}, or leave it out"
            raise FieldError.wrong(f"{key}.channel_count", count, advice)
    return first_count
