"""A device that leans, or lies on its side. Walls are upright, so all else works in a frame that is level."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from wallsense.dsp.device import DeviceModel
from wallsense.dsp.report import Report

SLIGHT_DEG = 30.0  # up to this, the calibrated plane is near enough to the horizon for its directivity to hold
STEEP_DEG = 60.0  # from this, a wall and its mirror image in the array's plane sound much alike
TOUCHING_M = 0.05  # from the outermost microphone: a cabinet's rim is nearer, and a speaker is seldom put as near
ON_EDGE = "The array stands nearly on edge, so azimuths are rough, and may be mirrored in its plane."
MAY_BE_TILTED = (
    "A wall touches the cabinet, and nothing is heard under it. If the device lies on its side, that wall is its "
    "table: give tilt_deg in the profile."
)


@lru_cache(maxsize=2)  # later steps keep their tables for as long as they meet the same object
def levelled(device: DeviceModel) -> DeviceModel:
    """With its positions as they lie in the room, and only the responses that still hold there."""
    if not (angle_deg := np.hypot(*device.tilt_deg)):
        return device
    forward, left = np.divide(device.tilt_deg, angle_deg)
    cross = np.array([[0, 0, forward], [0, 0, left], [-forward, -left, 0]])
    rotation = np.eye(3) + np.sin(np.radians(angle_deg)) * cross + (1 - np.cos(np.radians(angle_deg))) * cross @ cross
    loudspeakers = []
    for one in device.loudspeakers:
        known = replace(one.calibration, on_table=None)
        known = known if angle_deg <= SLIGHT_DEG else replace(known, directivity=None, pickup=None)
        loudspeakers.append(replace(one, position_m=rotation @ one.position_m, calibration=known))
    return replace(
        device, microphones_m=device.microphones_m @ rotation.T, loudspeakers=tuple(loudspeakers), tilt_deg=(0.0, 0.0)
    )


def with_tilt_warning(report: Report, device: DeviceModel) -> Report:
    if np.hypot(*device.tilt_deg) >= STEEP_DEG:
        return replace(report, warnings=(*report.warnings, ON_EDGE))
    reach_m = np.linalg.norm(device.microphones_m, axis=1).max() + TOUCHING_M
    stands = any(surface.if_above_m is None for surface in report.surfaces)
    # Only a profile with a directivity hears a table surely enough for its absence to mean something.
    hears_tables = device.loudspeakers[0].calibration.has_directivity
    if report.walls and report.walls[0].distance_m < reach_m and not stands and hears_tables:
        return replace(report, warnings=(*report.warnings, MAY_BE_TILTED))
    return report
