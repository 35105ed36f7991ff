"""What a caller may choose about the search for walls. Free of numpy, so that a config can be checked cheaply.

How large a device may be. Free of numpy, so that a report can be checked cheaply.
"""

from dataclasses import dataclass

from wallsense.dsp.errors import InputError

DEFAULT_METHOD = "refined"
METHODS = (DEFAULT_METHOD, "l1", "l1-omni", "cc-das", "cc-das-omni", "gcc-phat")
MIN_DISTANCE_M = 0.15
MAX_DISTANCE_RANGE_M = (0.3, 6.0)  # further out, reverberation is too dense to hold single echoes
TEMPERATURE_RANGE_C = (-20.0, 60.0)
LEVEL_RANGE_DBFS = (-60.0, 0.0)  # of the sweep's peak
DEFAULT_CAP_DBFS = -12.0
SWEEP_S = 2.0  # long enough to drive the bass; with its tail, a take stays under 3 s


@dataclass(frozen=True, slots=True, kw_only=True)
class Settings:
    method: str = DEFAULT_METHOD
    max_distance_m: float = 2.0
    temperature_c: float | None = None  # None: as at calibration, give or take a few degrees

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise InputError("bad_setting", f"There is no method {self.method!r}. Choose from {', '.join(METHODS)}.")
        _require_within("The maximum distance", self.max_distance_m, MAX_DISTANCE_RANGE_M, "metres")
        if self.temperature_c is not None:
            _require_within("The temperature", self.temperature_c, TEMPERATURE_RANGE_C, "degrees Celsius")


def _require_within(name: str, value: float, limits: tuple[float, float], unit: str) -> None:
    if not limits[0] <= value <= limits[1]:
        raise InputError("bad_setting", f"{name} is {value:g}. Give it in {unit}, from {limits[0]:g} to {limits[1]:g}.")


MAX_LOUDSPEAKERS = 8
OUTPUTS = (0, 127)
