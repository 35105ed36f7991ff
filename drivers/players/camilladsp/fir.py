"""A correction as a FIR for CamillaDSP: a WAV file that a Conv filter of the user's reads.

We only keep that filter pointing at the right file. A config is plain data here, and is never changed in place.
"""

import re
import zlib
from pathlib import Path
from typing import Any

from wallsense.base.text import shortened
from wallsense.drivers.players.camilladsp.config import (
    CannotJoin,
    Config,
    filters_of,
    is_our_name,
    matches,
    names_in,
    pipeline_of,
)
from wallsense.dsp.correction.equaliser import Correction

RATE_TOKEN = "$samplerate$"  # CamillaDSP replaces this in a file's name by the rate at which it runs
FIR_TAG = re.compile(r" ?\(wallsense [0-9a-f]{8}\)")  # what we append to the description of a Conv filter


def fir_path(output: Path, rate: int | str) -> Path:
    """The file beside `output` that holds the FIR for one sample rate, such as `NAME.48000.wav`.

    CamillaDSP plays a FIR's taps at whatever rate it runs, so each rate needs a file of its own.
    """
    return output.absolute().with_name(f"{output.stem}.{rate}{output.suffix}")


def with_fir(config: Any, folder: Path, output: Path, correction: Correction, rate: int | str = RATE_TOKEN) -> Config:
    """The config with each Conv filter that reads our FIR pointed at the file for `rate`.

    Our FIR is `output`, or its version for any rate. Relative file names in the config start at `folder`.

    CamillaDSP reads a FIR's file again only if the filter's definition has changed. So a checksum of the correction is
    appended to the filter's description.
    """
    stem, suffix = re.escape(output.stem), re.escape(output.suffix)
    filters, updated = filters_of(config), {}
    for name, definition in filters.items():
        path = _conv_file(definition, folder)
        if not path or path.parent.resolve() != output.parent.resolve():
            continue
        if re.fullmatch(rf"{stem}\.[0-9a-f]{{8}}{suffix}", path.name):
            raise CannotJoin(
                f"its filter {shortened(str(name))} reads {path.name}, a FIR from wallsense 0.1 that is no longer "
                f"updated. Set that filter's filename to {output}, and reload CamillaDSP"
            )
        if re.fullmatch(rf"{stem}(\.\d{{4,6}}|\.{re.escape(RATE_TOKEN)})?{suffix}", path.name):
            users_text = FIR_TAG.sub("", str(definition.get("description") or ""))
            description = f"{users_text} (wallsense {zlib.crc32(repr(correction).encode()):08x})".lstrip()
            parameters = definition["parameters"] | {"filename": str(fir_path(output, rate))}
            updated[name] = definition | {"description": description, "parameters": parameters}
    if not updated:
        raise CannotJoin(f"none of its Conv filters reads {output}. Add one, or use the format camilladsp")
    return dict(config, filters=filters | updated)


def is_bypassed(config: Config) -> bool:
    """Whether the sound goes past any of our filters, or past a Conv filter that reads our FIR.

    Such a Conv filter may also be in no step at all. That counts only if none of them is in one.
    """
    filters = filters_of(config)
    firs = [
        name
        for name in filters
        if isinstance(filters[name], dict) and FIR_TAG.search(str(filters[name].get("description")))
    ]
    steps = [step for step in pipeline_of(config) if any(is_our_name(name) or name in firs for name in names_in(step))]
    return not steps or any(step.get("bypassed") for step in steps)


def _conv_file(definition: Any, folder: Path) -> Path | None:
    """The file that a filter reads, or None if it is not a Conv filter that reads a file."""
    if not matches(definition, {"type": "Conv", "parameters": {}}):
        return None
    name = definition["parameters"].get("filename")
    return folder / name if isinstance(name, str) and name.isprintable() else None
