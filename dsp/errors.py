"""The errors of a measurement: either its input is wrong, or what was heard cannot be trusted."""

from wallsense.base.errors import InputError, WallsenseError

__all__ = ["InputError", "MeasurementError", "WallsenseError"]


class MeasurementError(WallsenseError):
    """A measurement failed or was refused. Commands exit with status 1."""
