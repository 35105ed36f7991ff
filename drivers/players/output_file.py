"""Writing a correction to a file, and losing nothing of what someone else put there."""

import os
from pathlib import Path

from wallsense.drivers.files.atomic import write_atomically
from wallsense.drivers.files.backup import keep_copy
from wallsense.drivers.players.camilladsp.join import joined
from wallsense.drivers.players.export import export, is_export
from wallsense.drivers.players.export_settings import ExportSettings
from wallsense.drivers.players.signature import ORIGINAL
from wallsense.dsp.correction.design import Correction
from wallsense.dsp.text.reading import open_file

LARGEST_EXPORT_BYTES = 16 << 20  # a FIR of many channels can be longer, and is known by its header
ANY_SIZE = 1 << 63


def write_correction(path: Path, correction: Correction, settings: ExportSettings) -> Path | None:
    """Someone's CamillaDSP config is joined; any other file is replaced. Returns the copy of the original, if any."""
    old = _beginning(path)
    if old.strip() and settings.format == "camilladsp":
        from wallsense.drivers.players.camilladsp.config_file import LIMIT_BYTES, edit_file, is_whole_config_of_ours

        if len(old) > LIMIT_BYTES or not is_whole_config_of_ours(old):
            return edit_file(path, lambda config: joined(config, correction))
    if (new := export(correction, settings)) == old:
        return None
    original = keep_copy(path, ORIGINAL) if old and not is_export(old) else None
    write_atomically(path, new)
    return original


def _beginning(path: Path) -> bytes:
    if not os.path.isfile(path):  # noqa: PTH113 - `Path.is_file` raises for a closed folder, which writing will name
        return b""
    with open_file(path, ANY_SIZE) as file:
        return file.read(LARGEST_EXPORT_BYTES)
