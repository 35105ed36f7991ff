"""Takes in the virtual room, and the comparison of a report with the room that it came from."""

import numpy as np
from simulators.imperfections import ImperfectBackend

from wallsense.drivers.cards.virtual.device import VirtualDevice
from wallsense.dsp.report import turn_deg
from wallsense.dsp.sweep import TAIL_S, exponential_sweep
from wallsense.dsp.take import Take

DEVICE = VirtualDevice()
MODEL = DEVICE.model()


def take_in(room, device=DEVICE, excitation=None, **card):
    """A take of the device's sweep, or of this excitation. `card` gives the faults of an `ImperfectBackend`."""
    excitation = exponential_sweep(device.sample_rate) if excitation is None else excitation
    recording = ImperfectBackend(device, room, **card).play_and_record(excitation, TAIL_S)
    return Take(recording, excitation, device.sample_rate)


def assert_walls(report, truth, within_m=0.01, within_deg=2.0):
    """The report must hold the true walls and no others, nearest first."""
    assert len(report.walls) == len(truth), report.walls
    assert np.all(np.diff([wall.distance_m for wall in report.walls]) >= 0)
    for true in truth:
        wall = min(report.walls, key=lambda found: abs(turn_deg(found.azimuth_deg, true.azimuth_deg)))
        assert abs(wall.distance_m - true.distance_m) <= within_m, (wall, true)
        assert abs(turn_deg(wall.azimuth_deg, true.azimuth_deg)) <= within_deg, (wall, true)
