"""Loading and saving a device's profile: a TOML file with its geometry and wiring, and WAV files with its calibration.

`profile_file.py` declares the TOML file and checks the geometry. This module joins that with the calibration, which it
refuses if a file is damaged or if the geometry has been edited since it was made. It also gives a profile its identity,
by which a stored result tells whether it was measured with the present profile.
"""

import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, fields, is_dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import numpy as np

from wallsense.base.arrays import Floats
from wallsense.base.errors import InputError
from wallsense.base.schema import FieldError, naming_source
from wallsense.calibration.profile_file import (
    RESPONSES,
    ArrayTable,
    BassTable,
    CalibrationTable,
    ListedLoudspeakerTable,
    LoudspeakerTable,
    PartnerTable,
    Point,
    ProfileFile,
    TiltTable,
    as_toml,
    loudspeakers_of,
    microphone_positions,
    parse_profile,
    preset_channels,
    with_inputs,
    with_outputs,
)
from wallsense.calibration.profile_migration import MIRROR, migrated, unmirrored_positions
from wallsense.drivers.audio_files import Audio, read_audio, write_audio
from wallsense.drivers.cards.boards import BOARDS
from wallsense.drivers.cards.channels import ChannelMap
from wallsense.drivers.files.saving import write_keeping_old
from wallsense.drivers.files.toml import read_toml, resolve_path
from wallsense.dsp.bass import response
from wallsense.dsp.device import FULL_RANGE_HZ, Calibration, DeviceModel
from wallsense.dsp.geometry import speed_of_sound
from wallsense.dsp.preprocessing.screening import MIN_SAMPLE_RATE
from wallsense.dsp.resampling import resample_calibration

DEFAULT_RATE_HZ = 48_000  # for a profile that gives neither a sample rate nor a board
DIRECT_RESPONSES = ("direct_path", "on_table")  # these have one channel for each microphone, and include travel time
MAX_MOVE_MM = 1.0  # a position may differ this much from the one at calibration, since it may have been rounded
HASH_DIGITS = 12  # the length of a checksum or an identity, in hexadecimal digits

Value = TypeVar("Value")


@dataclass(frozen=True, slots=True, eq=False)
class Profile:
    """A device, and how it is wired to its sound card."""

    model: DeviceModel
    channels: ChannelMap
    board: str | None = None  # the name of its preset, if it has one
    virtual: bool = False  # whether it was calibrated in the virtual room, and so says nothing about the real device

    @classmethod
    def of(cls, model: DeviceModel) -> "Profile":
        """The profile of a device whose microphones are on the first inputs, in order."""
        outputs = tuple(output for loudspeaker in model.loudspeakers for output in loudspeaker.outputs)
        return cls(model, replace(ChannelMap.in_order(len(model.microphones_m)), outputs=outputs))


def load_profile(
    path: str | Path, *, calibrated: bool = True, on_stale: Callable[[str], None] | None = None
) -> Profile:
    """Read a profile. The mirrored ring of a ReSpeaker preset from 0.1 is corrected, but the file is not changed.

    Args:
        calibrated: If false, only the geometry and the wiring are read.
        on_stale: A calibration that was made for another geometry is normally refused. If this is given, it is called
            with that loudspeaker's name instead, and the loudspeaker is left uncalibrated.

    Raises:
        InputError: naming the file and the key.
    """
    values = read_toml(Path(path))
    path = _follow_link(Path(path))
    file = parse_profile(values, path, with_calibrations=calibrated)
    with naming_source(path, "bad_profile"):
        profile = _uncalibrated_profile(file)
    if calibrated:
        profile = _with_calibrations(profile, file, path, on_stale)
    unmirrored_m = unmirrored_positions(profile.board, profile.model.microphones_m, profile.channels.inputs)
    if unmirrored_m is None or file.array.positions_m is None or file.array.inlets == "down":
        return profile

    # The calibration may show which way the inlets face, so it is read even if it was not asked for. A damaged one must
    # not keep the owner from calibrating again.
    evidence = profile
    if not calibrated:
        with suppress(InputError):
            whole_file = parse_profile(values, path, with_calibrations=True)
            evidence = _with_calibrations(profile, whole_file, path, on_stale=lambda _name: None)
    # A virtual calibration shows nothing about the inlets, because the virtual room builds its device from the profile.
    model = migrated(evidence.model, unmirrored_m, inlets_are_up=file.array.inlets == "up" or evidence.virtual)
    return replace(profile, model=model if calibrated else replace(profile.model, microphones_m=model.microphones_m))


def save_profile(profile: Profile, path: str | Path) -> Path | None:
    """Write a profile, and return where the one that it replaced is kept, if there was one.

    The WAV files are named after their contents, so they never overwrite another profile's. The TOML file is written
    last and in one step. So whenever this is interrupted, `path` holds either the old profile or the new one, whole.
    """
    path = _follow_link(Path(path))
    calibrations = [_save_calibration(device, path.parent, profile.virtual) for device in profile.model.each()]
    return write_keeping_old(path, as_toml(_file_for(profile, calibrations)).encode(errors="replace"))


def check_sample_rate(model: DeviceModel, path: Path) -> None:
    """Raise InputError if the profile's sample rate is too low to find walls. Such a profile still loads."""
    if model.sample_rate < MIN_SAMPLE_RATE:
        is_calibrated = any(loudspeaker.calibration.direct_path is not None for loudspeaker in model.loudspeakers)
        raise InputError(
            "bad_profile",
            f"{path}: sample_rate is {model.sample_rate}, which holds no sound above {model.sample_rate / 2:.0f} Hz. "
            "That is too little to tell echoes apart. Set a sample rate of 16000 or more that the card offers"
            + (", and calibrate again." if is_calibrated else "."),
        )


def _follow_link(path: Path) -> Path:
    """A profile's WAV files lie beside the real file, and not beside a symbolic link to it."""
    return Path(os.path.realpath(path)) if path.is_symlink() else path


# Loading


def _uncalibrated_profile(file: ProfileFile) -> Profile:
    array = file.array
    microphones_m = microphone_positions(array)
    preset = preset_channels(array.board, len(microphones_m))
    channels = with_inputs(preset, array, len(microphones_m))
    if not array.positions_m and not array.ring:
        # Some owners made up for 0.1's mirrored preset by listing its channels backwards. That mirrors today's preset.
        is_mirrored = unmirrored_positions(array.board, microphones_m, channels.inputs) is not None
        if is_mirrored != (array.inlets == "down"):
            microphones_m = microphones_m * MIRROR
    sample_rate = file.sample_rate or (BOARDS[array.board].sample_rate if array.board else DEFAULT_RATE_HZ)
    loudspeakers = loudspeakers_of(file, preset, sample_rate)
    tilt = file.tilt_deg or TiltTable()
    model = DeviceModel(
        sample_rate,
        microphones_m,
        loudspeakers,
        partner_outputs=file.partner.channels if file.partner else (),
        tilt_deg=(tilt.forward, tilt.left),
        fed_separately=bool(file.loudspeakers or file.partner),
    )
    return Profile(model, with_outputs(channels, file, loudspeakers), array.board)


def _with_calibrations(
    profile: Profile, file: ProfileFile, path: Path, on_stale: Callable[[str], None] | None
) -> Profile:
    calibrations, is_virtual = [], False
    for (key, table), device in zip(file.calibration_tables().items(), profile.model.each(), strict=True):
        try:
            with naming_source(path, "bad_profile"):
                calibrations.append(_read_calibration(key, table, device, path))
            is_virtual |= table.virtual
        except InputError as error:
            if on_stale is None or error.code != "stale_calibration":
                raise
            calibrations.append(Calibration())
            on_stale(device.loudspeaker.name)
    return replace(profile, model=profile.model.calibrated(calibrations), virtual=is_virtual)


def _read_calibration(key: str, table: CalibrationTable, device: DeviceModel, path: Path) -> Calibration:
    """The calibration of a device's only loudspeaker, at the device's sample rate. `key` is the table's name."""
    file_names = {name: getattr(table, name) for name in RESPONSES}
    files = {name: read_audio(resolve_path(file_name, path)) for name, file_name in file_names.items() if file_name}
    if not files:
        return Calibration(temperature_c=table.temperature_c)
    _check_geometry_is_unchanged(table, device, path)
    for name, audio in files.items():
        if getattr(table, f"{name}_checksum") not in (None, _checksum(audio)):
            advice = f"Restore it, or calibrate again. If you changed it yourself, delete {name}_checksum."
            problem = f"names {file_names[name]}, which is damaged: it fails its checksum"
            raise FieldError(f"{key}.{name}", f"{problem}. {advice}")
    rates = {audio.sample_rate for audio in files.values()}
    if len(rates) > 1:
        listed = " and ".join(f"{name} at {audio.sample_rate} Hz" for name, audio in files.items())
        raise FieldError(f"{key}.origin_sample", f"is ambiguous, with {listed}. Save them at one sample rate.")
    responses = {name: _responses(key, name, audio, table.origin_sample, device) for name, audio in files.items()}
    bass = table.bass or BassTable()
    calibration = Calibration(
        origin_sample=table.origin_sample,
        temperature_c=table.temperature_c,
        parallax=table.parallax,
        bass_model=_bass_model(f"{key}.bass", bass),
        bass_obstacle=bass.obstacle,
        **responses,
    )
    return resample_calibration(calibration, rates.pop(), device.sample_rate)


def _responses(table_key: str, name: str, audio: Audio, origin_sample: int, device: DeviceModel) -> Floats:
    """The impulse responses in one file, checked, and in the shape that `Calibration` gives for `name`."""
    key, samples, microphones = f"{table_key}.{name}", audio.samples, len(device.microphones_m)
    channels, length = samples.shape
    if not np.isfinite(samples).all() or not samples.any():
        raise FieldError(key, "is silent, or holds samples that are not numbers. Calibrate again.")
    arrival_sample: float = origin_sample
    if name in DIRECT_RESPONSES:
        furthest_m = np.linalg.norm(device.microphones_m - device.loudspeaker.position_m, axis=1).max()
        arrival_sample += furthest_m / speed_of_sound(20.0) * audio.sample_rate
    if arrival_sample >= length:
        raise FieldError(
            key,
            f"ends at sample {length}, before the sound is due at {arrival_sample:.0f}. "
            "Check origin_sample, and that the positions are in metres.",
        )
    if name in DIRECT_RESPONSES and channels != microphones:
        raise FieldError(key, f"has {channels} channels. Give one for each of the {microphones} microphones.")
    if name != "pickup":
        return samples
    if channels % microphones:
        raise FieldError(key, f"has {channels} channels. Give {microphones} for each angle, one for each microphone.")
    return samples.reshape(channels // microphones, microphones, length)


def _bass_model(key: str, table: BassTable) -> dict[str, float] | None:
    """The parameters in [calibration.bass], if it has any. Those of a plain box must all be there."""
    parameters = {name: getattr(table, name) for name in response.NAMES if getattr(table, name) is not None}
    if not parameters:
        return None
    for name in response.BOX.priors:
        if name not in parameters:
            raise FieldError(f"{key}.{name}", "is missing. Add it.")
    return parameters


def _check_geometry_is_unchanged(table: CalibrationTable, device: DeviceModel, path: Path) -> None:
    """Refuse a calibration that records other positions than the profile has now. One that records none is trusted."""

    def stale(then: str, now: str) -> InputError:
        return InputError(
            "stale_calibration",
            f"{path} was calibrated with {then}, but now {now}. The walls would be wrong. "
            "Run wallsense calibrate again, or put the geometry back.",
        )

    def check_position(part: str, then_mm: Point, now_m: Floats) -> None:
        then_m = np.array(then_mm) / 1000
        if 1000 * np.linalg.norm(then_m - now_m) > MAX_MOVE_MM:
            raise stale(f"{part} at {_rounded(then_m, 4)} m", f"gives its position as {_rounded(now_m, 4)} m")

    if table.made_for_loudspeaker_mm is not None:
        part = f"loudspeaker {device.loudspeaker.name}" if device.fed_separately else "the loudspeaker"
        check_position(part, table.made_for_loudspeaker_mm, device.loudspeaker.position_m)
    if table.made_for_microphones_mm is not None:
        if len(table.made_for_microphones_mm) != len(device.microphones_m):
            raise stale(f"{len(table.made_for_microphones_mm)} microphones", f"lists {len(device.microphones_m)}")
        for index, then_mm in enumerate(table.made_for_microphones_mm):
            check_position(f"microphone {index}", then_mm, device.microphones_m[index])


# Saving


def _file_for(profile: Profile, calibrations: list[CalibrationTable | None]) -> ProfileFile:
    """The tables of a profile. Wiring is left out where it is the same as the preset's."""
    model, channels = profile.model, profile.channels
    preset = preset_channels(profile.board, len(model.microphones_m))
    tables: list[dict[str, Any]] = [
        {"position_m": _rounded(each.position_m, 7), "range_hz": _unless_default(each.range_hz, FULL_RANGE_HZ)}
        for each in model.loudspeakers
    ]
    tables[0]["channel_count"] = _unless_default(channels.output_count, preset.output_count)
    file = ProfileFile(
        sample_rate=model.sample_rate,
        array=_array_table(profile, preset),
        tilt_deg=TiltTable(forward=model.tilt_deg[0], left=model.tilt_deg[1]) if any(model.tilt_deg) else None,
        partner=PartnerTable(channels=model.partner_outputs) if model.partner_outputs else None,
    )
    if not model.fed_separately:
        only = LoudspeakerTable(**tables[0], channels=_unless_default(channels.outputs, preset.outputs))
        return msgspec.structs.replace(file, loudspeaker=only, calibration=calibrations[0])
    listed = tuple(
        ListedLoudspeakerTable(**table, name=loudspeaker.name, channels=loudspeaker.outputs, calibration=calibration)
        for table, loudspeaker, calibration in zip(tables, model.loudspeakers, calibrations, strict=True)
    )
    return msgspec.structs.replace(file, loudspeakers=listed)


def _array_table(profile: Profile, preset: ChannelMap) -> ArrayTable:
    """The positions are written even if they are the preset's, because a calibration holds for no others."""
    microphones_m, channels = profile.model.microphones_m, profile.channels
    # A ring that really is upside down must say so, or loading would take it for 0.1's mirrored ring and correct it.
    is_upside_down = unmirrored_positions(profile.board, microphones_m, channels.inputs) is not None
    has_preset_inputs = (channels.inputs, channels.stated) == (preset.inputs, preset.stated)
    return ArrayTable(
        board=profile.board,
        inlets="down" if is_upside_down else None,
        positions_m=_rounded(microphones_m, 7),
        channels=None if has_preset_inputs else channels.inputs,
        loopback=_unless_default(channels.loopback, preset.loopback),
        channel_count=_unless_default(channels.input_count, preset.input_count),
    )


def _save_calibration(device: DeviceModel, folder: Path, is_virtual: bool) -> CalibrationTable | None:
    """Write the responses of a device's only loudspeaker, and return the table that names them, if it has any."""
    calibration = device.loudspeaker.calibration
    files: dict[str, Any] = {}
    for name in RESPONSES:
        responses = getattr(calibration, name)
        if responses is not None:
            audio = Audio(responses.reshape(-1, responses.shape[-1]), device.sample_rate)
            checksum = _checksum(audio)
            files[name], files[f"{name}_checksum"] = f"{name}-{checksum}.wav", checksum
            write_audio(folder / files[name], audio.samples, audio.sample_rate)
    if not files:
        return None
    bass = BassTable(obstacle=calibration.bass_obstacle, **(calibration.bass_model or {}))
    return CalibrationTable(
        **files,
        origin_sample=calibration.origin_sample,
        temperature_c=calibration.temperature_c,
        parallax=calibration.parallax,
        virtual=is_virtual,
        made_for_microphones_mm=_rounded(1000 * device.microphones_m.astype(float), 2),
        made_for_loudspeaker_mm=_rounded(1000 * device.loudspeaker.position_m.astype(float), 2),
        bass=_unless_default(bass, BassTable()),
    )


def _unless_default(value: Value, default: Value) -> Value | None:
    return None if value == default else value


def _rounded(positions: Floats, decimals: int) -> Any:
    """Positions as plain lists of rounded numbers. Adding zero turns -0.0 into 0.0."""
    return (positions.astype(float).round(decimals) + 0.0).tolist()


# Checksums and the identity. Both are stored in users' files, so what is hashed must never change.


def _checksum(audio: Audio) -> str:
    """A hash of the samples and not of the file, so that a file may be saved again in any format that keeps them."""
    samples = np.ascontiguousarray(audio.samples, "<f4")
    return _hash(repr((samples.shape, audio.sample_rate)).encode() + samples.tobytes())


def profile_identity(profile: Profile) -> str:
    """A short hash of the geometry, the wiring and the calibration. The file's path, layout and comments play no part.

    The fields of the first loudspeaker are hashed among those of the device, and a name counts only if the loudspeakers
    are fed separately. That is the form from which the identities in stored results were made.
    """
    device = _fields_to_hash(profile.model)
    del device["loudspeakers"]
    loudspeakers = [_fields_to_hash(each) for each in profile.model.loudspeakers]
    if device.pop("fed_separately", False):
        for hashed, loudspeaker in zip(loudspeakers, profile.model.loudspeakers, strict=True):
            hashed["name"] = loudspeaker.name
    first, *others = loudspeakers
    device["loudspeaker_m"] = first.pop("position_m")
    device |= first
    if others:
        device["others"] = tuple(sorted(other.items()) for other in others)
    return _hash(repr((sorted(device.items()), _hashable(profile.channels))).encode())


def _fields_to_hash(record: Any) -> dict[str, object]:
    """The fields of a dataclass that differ from their defaults, so that adding a field changes no identity."""
    values = {field: _hashable(getattr(record, field.name)) for field in fields(record)}
    return {field.name: value for field, value in values.items() if value != field.default}


def _hashable(value: object) -> object:
    """A value in a form whose `repr` is the same on every machine."""
    if isinstance(value, np.ndarray):
        return value.shape, hashlib.sha256((value.round(7) + 0.0).astype("<f4").tobytes()).hexdigest()
    if isinstance(value, tuple):
        return tuple(map(_hashable, value))
    if is_dataclass(value):
        return sorted(_fields_to_hash(value).items())
    return value


def _hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:HASH_DIGITS]
