"""The correction as a FIR that CamillaDSP reads.

It plays a FIR at whatever rate it runs, so there is a copy for each rate. It reads one again only when its filter's
definition changes, so the description names the correction.
"""

import re
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

from wallsense.drivers.players.camilladsp.config import CannotJoin, Config, includes, parts
from wallsense.drivers.players.export_settings import ExportSettings
from wallsense.drivers.players.output_file import write_correction
from wallsense.dsp.correction.design import Correction

RATES = (8000, 16_000, 32_000, *(round(base * 2**octave) for base in (44_100, 48_000) for octave in range(-2, 4)))
ANY_RATE = "$samplerate$"  # in a file's name, CamillaDSP puts its rate for this
MARK = re.compile(r" ?\(wallsense [0-9a-f]{8}\)")


def write_copy(output: Path, correction: Correction, settings: ExportSettings, rate: int) -> None:
    write_correction(_copy(output, rate), correction, replace(settings, sample_rate=rate))


def reading(config: Any, folder: Path, output: Path, correction: Correction, rate: int | str = ANY_RATE) -> Config:
    """The config, with the copy for `rate` in place of `output` or any other copy. File names start at `folder`."""
    # An earlier release named its copies by eight hexadecimal digits.
    labels = rf"\.(\d{{4,6}}|{re.escape(ANY_RATE)}|[0-9a-f]{{8}})"
    ours = re.compile(rf"{re.escape(output.stem)}({labels})?{re.escape(output.suffix)}")

    def reads_ours(definition: Any) -> bool:
        name = includes(definition, {"type": "Conv", "parameters": {}}) and definition["parameters"].get("filename")
        if not isinstance(name, str) or not name.isprintable():
            return False
        return bool(ours.fullmatch(Path(name).name)) and (folder / name).parent.resolve() == output.parent.resolve()

    def updated(definition: Config) -> Config:
        theirs = MARK.sub("", str(definition.get("description") or ""))
        description = f"{theirs} (wallsense {zlib.crc32(repr(correction).encode()):08x})".lstrip()
        parameters = definition["parameters"] | {"filename": str(_copy(output, rate))}
        return definition | {"description": description, "parameters": parameters}

    filters = parts(config)[0]
    if not (new := {name: updated(definition) for name, definition in filters.items() if reads_ours(definition)}):
        raise CannotJoin(f"none of its Conv filters reads {output}. Add one, or use the format camilladsp")
    return dict(config, filters=filters | new)


def _copy(output: Path, rate: int | str) -> Path:
    """Beside it, as `NAME.48000.wav`."""
    return output.absolute().with_name(f"{output.stem}.{rate}{output.suffix}")
