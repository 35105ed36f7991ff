"""CamillaDSP reads a FIR again only when its file's name changes, so each new FIR gets a copy with its own name."""

import hashlib
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from wallsense.drivers.files.atomic import write_atomically
from wallsense.drivers.players.camilladsp.config import CannotJoin, Config, includes, parts
from wallsense.drivers.players.export import export
from wallsense.drivers.players.export_settings import ExportSettings
from wallsense.dsp.correction.design import Correction

DIGITS = 8
KEPT_COPIES = 16  # a config that someone saved from the running program may still name an earlier one


def write_copy(output: Path, correction: Correction, settings: ExportSettings) -> Path:
    """Beside `output`, as `NAME.1f2e3d4c.wav`."""
    digest = hashlib.sha256(repr((correction, settings.sample_rate, settings.channels)).encode()).hexdigest()[:DIGITS]
    copy = output.absolute().with_name(f"{output.stem}.{digest}{output.suffix}")
    if not copy.exists():
        write_atomically(copy, export(correction, settings))
        with suppress(OSError):
            others = [
                path for path in copy.parent.iterdir() if path != copy and _copy_form(output).fullmatch(path.name)
            ]
            for path in sorted(others, key=lambda path: -path.stat().st_mtime_ns)[KEPT_COPIES - 1 :]:
                path.unlink()
    return copy


def reading(config: Any, folder: Path, output: Path, copy: Path) -> Config:
    """The config, with every filter that reads `output` or a copy of it reading `copy`. Names start at `folder`."""

    def reads_ours(definition: Any) -> bool:
        name = includes(definition, {"type": "Conv", "parameters": {}}) and definition["parameters"].get("filename")
        if not isinstance(name, str) or not name.isprintable():
            return False
        path = folder / name
        is_named_so = path.name == output.name or bool(_copy_form(output).fullmatch(path.name))
        return is_named_so and path.parent.resolve() == output.parent.resolve()

    filters = parts(config)[0]
    renamed = {
        name: definition | {"parameters": definition["parameters"] | {"filename": str(copy)}}
        for name, definition in filters.items()
        if reads_ours(definition)
    }
    if not renamed:
        raise CannotJoin(f"none of its Conv filters reads {output}. Add one, or use the format camilladsp")
    return dict(config, filters=filters | renamed)


def names_a_copy(text: str, output: Path) -> bool:
    return bool(_copy_form(output).search(text))


def _copy_form(output: Path) -> re.Pattern[str]:
    return re.compile(rf"{re.escape(output.stem)}\.[0-9a-f]{{{DIGITS}}}{re.escape(output.suffix)}")
