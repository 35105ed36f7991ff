"""Editing someone's CamillaDSP config file."""

import codecs
from collections.abc import Callable
from pathlib import Path
from typing import Any

from wallsense.drivers.files.atomic import write_atomically
from wallsense.drivers.files.kept_copy import keep_copy
from wallsense.drivers.files.text import open_file, read_to_end
from wallsense.drivers.players.camilladsp import config_text, fir
from wallsense.drivers.players.camilladsp.config import (
    PREFIX,
    CannotJoin,
    Config,
    is_own_step,
    joined,
    own_names,
    parts,
)
from wallsense.drivers.players.signature import ORIGINAL, has_heading
from wallsense.dsp.correction.design import Correction
from wallsense.dsp.errors import InputError

LIMIT_BYTES = 256 << 10
WHOLE_CONFIG_DEVICES = {"samplerate", "chunksize", "enable_rate_adjust", "capture", "playback"}
WHOLE_CONFIG_DEVICE = {"type", "channels", "device"}


def join_file(path: Path, correction: Correction) -> Path | None:
    """Put the correction in. Returns the copy of the original, if this was the first time."""

    def edit(text: str, config: Any) -> tuple[str, bool]:
        wanted = joined(config, correction)
        is_first = not any(name.startswith(PREFIX) for name in own_names(config))
        return text if wanted == config else config_text.with_own_part(text, config, wanted), is_first

    return _edit(path, edit)


def rename_fir_in_file(path: Path, output: Path, copy: Path) -> Path | None:
    """Have the filters that read `output` read this copy of it. Returns as `join_file` does."""

    def edit(text: str, config: Any) -> tuple[str, bool]:
        wanted = fir.reading(config, path.parent, output, copy)
        is_first = not fir.names_a_copy(text, output)
        return text if wanted == config else config_text.with_file_names(text, wanted), is_first

    return _edit(path, edit)


def is_whole_config_of_ours(data: bytes) -> bool:
    """Not once its owner has added anything, such as a crossover: then it is joined like any other."""
    try:
        return has_heading(data) and _holds_nothing_else(config_text.from_text(data.decode()))
    except (CannotJoin, UnicodeDecodeError):
        return False


def read_bytes(path: Path) -> bytes:
    with open_file(path, LIMIT_BYTES) as file:
        return read_to_end(file, path, LIMIT_BYTES)


def _holds_nothing_else(config: Config) -> bool:
    (filters, pipeline), devices = parts(config), config["devices"]
    ends = (devices["capture"], devices.get("playback"))
    return (
        set(config) <= {"devices", "filters", "pipeline"}
        and set(devices) <= WHOLE_CONFIG_DEVICES
        and all(isinstance(end, dict) and set(end) == WHOLE_CONFIG_DEVICE for end in ends)
        and set(filters) <= {"preamp", *own_names(config)}
        and (len(pipeline) == 1 or all(is_own_step(step, own_names(config)) for step in pipeline))
    )


def _edit(path: Path, edit: Callable[[str, Any], tuple[str, bool]]) -> Path | None:
    data = read_bytes(path)
    try:
        text = data.decode("utf-8-sig")
        edited, is_first = edit(text, config_text.from_text(text))
    except UnicodeDecodeError:
        raise _refusal(path, "it is not in UTF-8, which CamillaDSP needs too") from None
    except CannotJoin as reason:
        raise _refusal(path, str(reason)) from None
    if edited == text:
        return None
    original = keep_copy(path, ORIGINAL) if is_first else None
    write_atomically(path, codecs.BOM_UTF8 * data.startswith(codecs.BOM_UTF8) + edited.encode())
    return original


def _refusal(path: Path, reason: str) -> InputError:
    return InputError("cannot_join", f"Cannot add the correction to {path}: {reason}. The file is as it was.")
