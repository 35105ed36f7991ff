"""The settings of the search for walls, and the limits on sweeps and devices that several layers share.

Free of numpy, so that the service can check a config or a report without loading it.
"""

from dataclasses import dataclass
from typing import Annotated

from wallsense.base.errors import InputError
from wallsense.base.schema import between, one_of

DEFAULT_METHOD = "refined"
METHODS = (DEFAULT_METHOD, "l1", "l1-omni", "cc-das", "cc-das-omni", "gcc-phat")  # the others are the paper's
MIN_DISTANCE_M = 0.15  # the nearest wall that the paper's methods look for
MAX_DISTANCE_RANGE_M = (0.3, 6.0)  # limits `max_distance_m`. Beyond 6 m, single echoes are lost in the reverberation
TEMPERATURE_RANGE_C = (-20.0, 60.0)

LEVEL_RANGE_DBFS = (-60.0, 0.0)  # the peak levels that a sweep may have
DEFAULT_CAP_DBFS = -12.0  # the loudest sweep, unless the config sets another cap
SWEEP_S = 2.0  # the default duration: long enough to measure the bass, while a take with its tail stays under 3 s

MAX_LOUDSPEAKERS = 8
CHANNEL_RANGE = (0, 127)  # the numbers that a sound card's inputs and outputs may have


@dataclass(frozen=True, slots=True, kw_only=True)
class Settings:
    """How walls are searched for. These are also the keys of the config's [analysis] table.

    Attributes:
        method: One of METHODS.
        max_distance_m: The distance of the furthest wall to look for.
        temperature_c: The air's temperature. If it is None, the air is taken to be within a few degrees of what it
            was at calibration.
    """

    method: Annotated[str, one_of(METHODS)] = DEFAULT_METHOD
    max_distance_m: Annotated[float, between(*MAX_DISTANCE_RANGE_M)] = 2.0
    temperature_c: Annotated[float, between(*TEMPERATURE_RANGE_C)] | None = None

    def __post_init__(self) -> None:
        """Checks settings that come from Python or from the command line, where no annotation is enforced."""
        if self.method not in METHODS:
            raise InputError("bad_setting", f"There is no method {self.method!r}. Choose from {', '.join(METHODS)}.")
        _require_within("The maximum distance", self.max_distance_m, MAX_DISTANCE_RANGE_M, "metres")
        if self.temperature_c is not None:
            _require_within("The temperature", self.temperature_c, TEMPERATURE_RANGE_C, "degrees Celsius")


def _require_within(name: str, value: float, limits: tuple[float, float], unit: str) -> None:
    minimum, maximum = limits
    if not minimum <= value <= maximum:
        raise InputError("bad_setting", f"{name} is {value:g}. Give it in {unit}, from {minimum:g} to {maximum:g}.")
