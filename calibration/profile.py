"""The device profile: a TOML file with the geometry and wiring, and WAV files with the calibration."""

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from wallsense.calibration.profile_layout import layout_tables, read_layout
from wallsense.calibration.profile_made_for import MADE_FOR, check_geometry, geometry_record
from wallsense.drivers.cards.boards import BOARDS
from wallsense.drivers.cards.channels import ChannelMap
from wallsense.drivers.files.atomic import write_atomically
from wallsense.drivers.files.audio import RATE_RANGE_HZ, read_audio, write_audio
from wallsense.drivers.files.backup import keep_numbered_copy
from wallsense.drivers.files.text import read_toml
from wallsense.drivers.files.toml_table import Table, is_number, toml_value
from wallsense.dsp.arrays import Floats
from wallsense.dsp.device import Calibration, DeviceModel
from wallsense.dsp.errors import InputError
from wallsense.dsp.geometry import speed_of_sound
from wallsense.dsp.resampling import resample_calibration
from wallsense.dsp.settings import TEMPERATURE_RANGE_C

PROFILE_FORMAT = 1
DEFAULT_RATE_HZ = 48_000
RESPONSES = ("directivity", "direct_path", "pickup", "on_table")
PER_MICROPHONE = ("direct_path", "on_table")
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
        return cls(model, ChannelMap.in_order(len(model.microphones_m)))


def load_profile(path: str | Path, *, calibrated: bool = True) -> Profile:
    """Read a profile, or with `calibrated=False` only its geometry and wiring.

    Raises:
        InputError: naming the file and the key.
    """
    path = Path(path)
    values = read_toml(path)
    if is_number(values.get("format")) and values["format"] > PROFILE_FORMAT:
        raise InputError(
            "newer_format",
            f"{path} has format {values['format']}, and this wallsense reads up to {PROFILE_FORMAT}. Upgrade it.",
        )
    if "profile" in values and "array" not in values:
        raise InputError("bad_profile", f"{path} is a config. Give the file that its `profile` key names.")
    home = Path(os.path.realpath(path)) if path.is_symlink() else path
    top = Table(values, ("format", "sample_rate", "array", "loudspeaker", "calibration"), home, "bad_profile")
    top.integer("format", PROFILE_FORMAT, (1, PROFILE_FORMAT))
    board, microphones_m, loudspeaker_m, channels = read_layout(top)
    rate = top.integer("sample_rate", BOARDS[board].sample_rate if board else DEFAULT_RATE_HZ, RATE_RANGE_HZ)
    geometry = DeviceModel(rate, microphones_m, loudspeaker_m)
    if not calibrated:
        return Profile(geometry, channels, board)
    table = top.table("calibration", (*RESPONSES, *CONDITIONS, *MADE_FOR, "virtual"))
    model = DeviceModel(rate, microphones_m, loudspeaker_m, _read_calibration(table, geometry))
    return Profile(model, channels, board, table.flag("virtual", False))


def save_profile(profile: Profile, path: str | Path) -> Path | None:
    """Write a profile, and return where the one that it replaced is kept, if there was one.

    The WAV files are named after their contents, so they never overwrite another profile's. The TOML file comes
    last and in one step. Whenever this is cut short, `path` holds the old profile or the new one, whole.
    """
    path = Path(os.path.realpath(path)) if Path(path).is_symlink() else Path(path)
    model, known = profile.model, profile.model.calibration
    files: dict[str, Any] = {}
    for key in RESPONSES:
        if (responses := getattr(known, key)) is not None:
            channels = np.ascontiguousarray(responses.reshape(-1, responses.shape[-1]), np.float32)
            digest = hashlib.sha256(repr((channels.shape, model.sample_rate)).encode() + channels.tobytes())
            files[key] = f"{key}-{digest.hexdigest()[:12]}.wav"
            write_audio(path.parent / files[key], channels, model.sample_rate)
    tables = layout_tables(profile.board, model, profile.channels)
    if files:
        tables["calibration"] = files | {key: getattr(known, key) for key in CONDITIONS}
        tables["calibration"] |= {"virtual": profile.virtual} | geometry_record(model)
    lines = [f"format = {PROFILE_FORMAT}", f"sample_rate = {model.sample_rate}"]
    for name, table in tables.items():
        lines += ["", f"[{name}]", *(f"{key} = {_spread(value)}" for key, value in table.items())]
    text = "\n".join([*lines, ""]).encode()
    kept = keep_numbered_copy(path, text)
    write_atomically(path, text)
    return kept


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
    rates = {audio.sample_rate for audio in files.values()}
    if len(rates) > 1:
        listed = " and ".join(f"{key} at {audio.sample_rate} Hz" for key, audio in files.items())
        raise table.error("origin_sample", f"is ambiguous, with {listed}. Save them at one sample rate.")
    rate, microphones = rates.pop(), len(geometry.microphones_m)
    flight_s = np.linalg.norm(geometry.microphones_m - geometry.loudspeaker_m, axis=1).max() / speed_of_sound(20.0)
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
    calibration = Calibration(origin_sample=origin_sample, temperature_c=temperature_c, parallax=parallax, **responses)
    return resample_calibration(calibration, rate, geometry.sample_rate)


def _check_responses(table: Table, key: str, samples: Floats, arrival_sample: float) -> None:
    if not np.isfinite(samples).all() or not samples.any():
        raise table.error(key, "is silent, or holds samples that are not numbers. Calibrate again.")
    if arrival_sample >= samples.shape[1]:
        raise table.error(
            key,
            f"ends at sample {samples.shape[1]}, before the sound is due at {arrival_sample:.0f}. "
            "Check origin_sample, and that the positions are in metres.",
        )
