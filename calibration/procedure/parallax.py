"""Each microphone's ray leaves the loudspeaker at its own angle. Where the lag varies with that, the echo is tilted.

Real rooms do this. Takes from a simulator that sends one ray to the whole array do not, and the takes show which.
"""

from collections.abc import Sequence

import numpy as np

from wallsense.calibration.procedure import circle
from wallsense.calibration.procedure.open_take import OpenTake
from wallsense.calibration.procedure.wall_take import WallTake, paths_m
from wallsense.dsp.arrays import Floats
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.geometry import azimuth_of, image_in_wall
from wallsense.dsp.report import Wall

LOG_ODDS = 1.0  # in favour of parallax, before any take is heard
SLOPE_DOUBT = 0.3  # the share by which a slope between two measured angles may be wrong


def tilts_deg(azimuths_deg: Floats, lags: Floats, takes: Sequence[WallTake], open_take: OpenTake) -> Floats:
    """How far parallax would turn each take's echo, for a loudspeaker with these lags around the circle."""
    taped_deg = np.array([take.taped.azimuth_deg for take in takes])
    per_deg = np.subtract(*(circle.interpolate(azimuths_deg, lags, taped_deg + turn) for turn in (0.5, -0.5)))
    offsets_m = np.degrees(per_deg) / open_take.samples_per_m  # of the apparent source, across the ray
    tilts: Floats = -np.degrees(offsets_m / [paths_m(open_take.device, take.taped)[0] for take in takes])
    return tilts


def emission_deg(device: DeviceModel, wall: Wall) -> Floats:
    """The azimuth in which the ray to each microphone leaves the loudspeaker."""
    images = [image_in_wall(position, wall.distance_m, wall.azimuth_deg) for position in device.microphones_m]
    return np.array([azimuth_of(image - device.loudspeaker_m) for image in images])
