"""The device profile: a TOML file with the geometry and wiring, and WAV files with the calibration.

A short name for what a profile says, so that a stored result can tell which profile it was made with.
"""

import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, fields, is_dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.calibration.profile_geometry import MADE_FOR, check_geometry, geometry_record, migrated
from wallsense.calibration.profile_layout import (
    Layout,
    array_table,
    loudspeaker_tables,
    preset_channels,
    read_layout,
    read_loudspeakers,
)
from wallsense.drivers.audio_files import RATE_RANGE_HZ, read_audio, write_audio
from wallsense.drivers.cards.boards import BOARDS
from wallsense.drivers.cards.channels import ChannelMap
from wallsense.drivers.files.saving import write_keeping_old
from wallsense.drivers.files.toml import Table, is_number, read_toml, toml_value
from wallsense.dsp.bass import response
from wallsense.dsp.device import BASS_OBSTACLES, Calibration, DeviceModel
from wallsense.dsp.errors import InputError
from wallsense.dsp.geometry import speed_of_sound
from wallsense.dsp.resampling import resample_calibration
from wallsense.dsp.settings import TEMPERATURE_RANGE_C

PROFILE_FORMAT = 1
DEFAULT_RATE_HZ = 48_000
TILT_RANGE_DEG = (-90, 90)
RESPONSES = ("directivity", "direct_path", "pickup", "on_table")
PER_MICROPHONE = ("direct_path", "on_table")
CHECKSUMS = {key: f"{key}_checksum" for key in RESPONSES}
TOP_KEYS = ("format", "sample_rate", "tilt_deg", "array", "loudspeaker", "loudspeakers", "partner", "calibration")
CONDITIONS = ("origin_sample", "temperature_c", "parallax")


@dataclass(frozen=True, slots=True, eq=False)
class Profile:
    model: DeviceModel
    channels: ChannelMap
    board: str | None = None
    virtual: bool = False  # whether it was calibrated in the virtual room, and so knows nothing of the real device

    @classmethod
    def of(cls, model: DeviceModel) -> "Profile":
        """With the microphones on the first channels, in order."""
        outputs = tuple(output for one in model.loudspeakers for output in one.outputs)
        return cls(model, replace(ChannelMap.in_order(len(model.microphones_m)), outputs=outputs))


def load_profile(
    path: str | Path, *, calibrated: bool = True, on_stale: Callable[[str], None] | None = None
) -> Profile:
    """Read a profile, or with `calibrated=False` only its geometry and wiring.

    A calibration that is for another geometry is refused, or else left out after `on_stale` is told whose it was.
    The mirrored ring of a ReSpeaker preset from 0.1 is put right, and the file is left as it is.

    Raises:
        InputError: naming the file and the key.
    """
    profile, parents, layout = _read_geometry(Path(path))
    if calibrated:
        profile = _with_calibrations(profile, parents, on_stale)
    if layout.unmirrored_m is None:
        return profile
    known = profile
    if not calibrated:  # the calibration may show which way the inlets face, but a damaged one must not be in the way
        with suppress(InputError):
            known = _with_calibrations(profile, parents, lambda _name: None)
    # The virtual room builds its device from the profile, so it confirms any ring.
    model = migrated(known.model, layout.unmirrored_m, inlets_are_up=layout.inlets == "up" or known.virtual)
    return replace(profile, model=model if calibrated else replace(profile.model, microphones_m=model.microphones_m))


def _with_calibrations(profile: Profile, parents: list[Table], on_stale: Callable[[str], None] | None) -> Profile:
    calibrations, virtual = [], False
    for parent, geometry in zip(parents, profile.model.each(), strict=True):
        table = parent.table(
            "calibration", (*RESPONSES, *CHECKSUMS.values(), *CONDITIONS, *MADE_FOR, "virtual", "bass")
        )
        try:
            calibrations.append(_read_calibration(table, geometry))
            virtual |= table.flag("virtual", False)
        except InputError as error:
            if on_stale is None or error.code != "stale_calibration":
                raise
            calibrations.append(Calibration())
            on_stale(geometry.loudspeaker.name)
    return replace(profile, model=profile.model.calibrated(calibrations), virtual=virtual)


def _read_geometry(path: Path) -> tuple[Profile, list[Table], Layout]:
    """The profile as it is written, the table that holds each loudspeaker's calibration, and the array's layout."""
    values = read_toml(path)
    if is_number(values.get("format")) and values["format"] > PROFILE_FORMAT:
        raise InputError(
            "newer_format",
            f"{path} has format {values['format']}, and this wallsense reads up to {PROFILE_FORMAT}. Upgrade it.",
        )
    if "profile" in values and "array" not in values:
        raise InputError("bad_profile", f"{path} is a config. Give the file that its `profile` key names.")
    home = Path(os.path.realpath(path)) if path.is_symlink() else path
    top = Table(values, TOP_KEYS, home, "bad_profile")
    top.integer("format", PROFILE_FORMAT, (1, PROFILE_FORMAT))
    layout = read_layout(top)
    board, microphones_m, channels = layout.board, layout.microphones_m, layout.channels
    rate = top.integer("sample_rate", BOARDS[board].sample_rate if board else DEFAULT_RATE_HZ, RATE_RANGE_HZ)
    own, parents, partner_outputs, channels = read_loudspeakers(top, channels, rate)
    fed_separately = "loudspeakers" in top or "partner" in top
    tilt = top.table("tilt_deg", ("forward", "left"))
    tilt_deg = (tilt.number("forward", 0.0, TILT_RANGE_DEG), tilt.number("left", 0.0, TILT_RANGE_DEG))
    model = DeviceModel(rate, microphones_m, tuple(own), partner_outputs, tilt_deg, fed_separately)
    return Profile(model, channels, board), parents, layout


def save_profile(profile: Profile, path: str | Path) -> Path | None:
    """Write a profile, and return where the one that it replaced is kept, if there was one.

    The WAV files are named after their contents, so they never overwrite another profile's. The TOML file comes
    last and in one step. Whenever this is cut short, `path` holds the old profile or the new one, whole.
    """
    path = Path(os.path.realpath(path)) if Path(path).is_symlink() else Path(path)
    model, channels = profile.model, profile.channels
    tables = [("[array]", array_table(profile.board, model, channels))]
    places = loudspeaker_tables(model, channels, preset_channels(profile.board, len(model.microphones_m)))
    for place, one in zip(places, model.each(), strict=True):
        tables.append(("[[loudspeakers]]" if model.fed_separately else "[loudspeaker]", place))
        if files := _write_responses(one, path.parent):
            conditions = {key: getattr(one.loudspeaker.calibration, key) for key in CONDITIONS} | {
                "virtual": profile.virtual
            }
            name = "loudspeakers.calibration" if model.fed_separately else "calibration"
            tables.append((f"[{name}]", files | conditions | geometry_record(one)))
            if bass := _bass_table(one.loudspeaker.calibration):
                tables.append((f"[{name}.bass]", bass))
    if any(model.tilt_deg):
        tables.append(("[tilt_deg]", dict(zip(("forward", "left"), model.tilt_deg, strict=True))))
    if model.partner_outputs:
        tables.append(("[partner]", {"channels": model.partner_outputs}))
    lines = [f"format = {PROFILE_FORMAT}", f"sample_rate = {model.sample_rate}"]
    for heading, table in tables:
        lines += ["", heading, *(f"{key} = {_spread(value)}" for key, value in table.items())]
    return write_keeping_old(path, "\n".join([*lines, ""]).encode())


def _write_responses(model: DeviceModel, folder: Path) -> dict[str, Any]:
    """Returns each file's name and checksum, by their keys."""
    files: dict[str, Any] = {}
    for key in RESPONSES:
        if (responses := getattr(model.loudspeaker.calibration, key)) is not None:
            channels = responses.reshape(-1, responses.shape[-1])
            checksum = _checksum(channels, model.sample_rate)
            files |= {key: f"{key}-{checksum}.wav", CHECKSUMS[key]: checksum}
            write_audio(folder / files[key], channels, model.sample_rate)
    return files


def _checksum(channels: Floats, sample_rate: int) -> str:
    """Of the samples, so that a file may be saved again in any form that keeps them."""
    samples = np.ascontiguousarray(channels, "<f4")
    return hashlib.sha256(repr((samples.shape, sample_rate)).encode() + samples.tobytes()).hexdigest()[:12]


def _spread(value: Any) -> str:
    """A list of lists gets a line for each."""
    if isinstance(value, list) and value and isinstance(value[0], list):
        return "[\n" + "".join(f"    {toml_value(row)},\n" for row in value) + "]"
    return toml_value(value)


def _read_calibration(table: Table, geometry: DeviceModel) -> Calibration:
    temperature_c = table.number("temperature_c", 20.0, TEMPERATURE_RANGE_C)
    origin_sample = table.integer("origin_sample", 0, (0, np.inf))
    parallax = table.flag("parallax", False)
    files = {key: read_audio(path) for key in RESPONSES if (path := table.path(key, None))}
    if not files:
        return Calibration(temperature_c=temperature_c)
    check_geometry(table, geometry)
    for key, audio in files.items():
        if CHECKSUMS[key] in table and table.text(CHECKSUMS[key], "") != _checksum(*audio):
            advice = f"Restore it, or calibrate again. If you changed it yourself, delete {CHECKSUMS[key]}."
            raise table.error(key, f"names {table.values[key]}, which is damaged: it fails its checksum. {advice}")
    rates = {audio.sample_rate for audio in files.values()}
    if len(rates) > 1:
        listed = " and ".join(f"{key} at {audio.sample_rate} Hz" for key, audio in files.items())
        raise table.error("origin_sample", f"is ambiguous, with {listed}. Save them at one sample rate.")
    rate, microphones = rates.pop(), len(geometry.microphones_m)
    flight_s = np.linalg.norm(geometry.microphones_m - geometry.loudspeaker.position_m, axis=1).max() / speed_of_sound(
        20.0
    )
    for key, (samples, _) in files.items():
        _check_responses(table, key, samples, origin_sample + (flight_s * rate if key in PER_MICROPHONE else 0))
    responses = {key: audio.samples for key, audio in files.items()}
    for key in PER_MICROPHONE:
        if key in files and (count := len(responses[key])) != microphones:
            raise table.error(key, f"has {count} channels. Give one for each of the {microphones} microphones.")
    if "pickup" in files:
        if (count := len(responses["pickup"])) % microphones:
            raise table.error("pickup", f"has {count} channels. Give {microphones}, one a microphone, for each angle.")
        responses["pickup"] = responses["pickup"].reshape(count // microphones, microphones, -1)
    bass = table.table("bass", (*response.NAMES, "obstacle"))
    calibration = Calibration(
        origin_sample=origin_sample,
        temperature_c=temperature_c,
        parallax=parallax,
        bass_model=_read_bass_model(bass),
        bass_obstacle=bass.text("obstacle", None, BASS_OBSTACLES),
        **responses,
    )
    return resample_calibration(calibration, rate, geometry.sample_rate)


def _bass_table(known: Calibration) -> dict[str, Any]:
    obstacle = {"obstacle": known.bass_obstacle} if known.bass_obstacle else {}
    return {**obstacle, **(known.bass_model or {})}


def _read_bass_model(table: Table) -> dict[str, float] | None:
    limits = zip(response.NAMES, response.MINIMA, response.MAXIMA, strict=True)
    model = {name: table.number(name, 0.0, (low, high)) for name, low, high in limits if name in table}
    if model:
        table.require(*response.BOX.priors)
    return model or None


def _check_responses(table: Table, key: str, samples: Floats, arrival_sample: float) -> None:
    if not np.isfinite(samples).all() or not samples.any():
        raise table.error(key, "is silent, or holds samples that are not numbers. Calibrate again.")
    if arrival_sample >= samples.shape[1]:
        raise table.error(
            key,
            f"ends at sample {samples.shape[1]}, before the sound is due at {arrival_sample:.0f}. "
            "Check origin_sample, and that the positions are in metres.",
        )


def profile_identity(profile: Profile) -> str:
    """It follows the geometry, the wiring and the calibration, and not the file's place, layout or comments."""
    return hashlib.sha256(repr(_contents((profile.model, profile.channels))).encode()).hexdigest()[:12]


def _contents(value: object) -> object:
    """Fields that have their default are left out, so that a release which adds one keeps every identity."""
    if isinstance(value, np.ndarray):
        return value.shape, hashlib.sha256((value.round(7) + 0.0).astype("<f4").tobytes()).hexdigest()
    if isinstance(value, tuple):
        return tuple(map(_contents, value))
    if is_dataclass(value):
        named = ((field, _contents(getattr(value, field.name))) for field in fields(value))
        return sorted((field.name, contents) for field, contents in named if contents != field.default)
    return value
