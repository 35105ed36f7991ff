"""What a calibration records of the geometry that it was made for, and whether the profile still has that geometry.

The record is in millimetres, so that a search and replace of a position in the profile leaves it alone.
"""

from typing import Any

import numpy as np

from wallsense.drivers.files.toml_table import Table, is_point, list_of
from wallsense.dsp.arrays import Floats
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.errors import InputError

MICROPHONES, LOUDSPEAKER = MADE_FOR = ("made_for_microphones_mm", "made_for_loudspeaker_mm")
POINT_MM = "[x, y, z] in millimetres"
TOLERANCE_MM = 1.0  # positions may be rounded to the millimetre


def geometry_record(model: DeviceModel) -> dict[str, Any]:
    return {MICROPHONES: _millimetres(model.microphones_m), LOUDSPEAKER: _millimetres(model.loudspeaker_m)}


def check_geometry(calibration: Table, model: DeviceModel) -> None:
    """A calibration with no record, as written by hand or by an earlier release, is taken on trust."""
    if calibration.has(LOUDSPEAKER, is_point, f"{POINT_MM}, or calibrate again"):
        part = f"loudspeaker {model.name}" if model.name else "the loudspeaker"
        _check_place(calibration, part, calibration.values[LOUDSPEAKER], model.loudspeaker_m)
    if calibration.has(MICROPHONES, list_of(is_point), f"{POINT_MM} for each microphone, or calibrate again"):
        rows = calibration.values[MICROPHONES]
        if len(rows) != len(model.microphones_m):
            raise _stale(calibration, f"{len(rows)} microphones", f"lists {len(model.microphones_m)}")
        for number, (then_mm, now_m) in enumerate(zip(rows, model.microphones_m, strict=True)):
            _check_place(calibration, f"microphone {number}", then_mm, now_m)


def _check_place(calibration: Table, part: str, then_mm: list[float], now_m: Floats) -> None:
    then_m = np.array(then_mm, float) / 1000
    if 1000 * np.linalg.norm(then_m - now_m) > TOLERANCE_MM:
        raise _stale(calibration, f"{part} at {_shown(then_m)}", f"gives its position as {_shown(now_m)}")


def _stale(calibration: Table, then: str, now: str) -> InputError:
    return InputError(
        "stale_calibration",
        f"{calibration.file} was calibrated with {then}, but now {now}. The walls would be wrong. "
        "Run wallsense calibrate again, or put the geometry back.",
    )


def _millimetres(positions_m: Floats) -> Any:
    return ((1000 * positions_m.astype(float)).round(2) + 0.0).tolist()


def _shown(position_m: Floats) -> str:
    return f"{(position_m.astype(float).round(4) + 0.0).tolist()} m"
