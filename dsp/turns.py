"""Loudspeakers that play one after another, within one take."""

import numpy as np

from wallsense.dsp.arrays import Floats
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.sweep import TAIL_S


def in_turn(sweep: Floats, device: DeviceModel) -> Floats:
    """The excitation that gives each loudspeaker this sweep, once the last has died away. A partner stays silent.

    It is [outputs, samples], or the sweep itself for a loudspeaker that the profile does not list by name.
    """
    if not device.name:
        return sweep
    turn = len(sweep) + round(TAIL_S * device.sample_rate)
    excitation = np.zeros((device.output_count, len(device.others) * turn + len(sweep)), sweep.dtype)
    for index, loudspeaker in enumerate(device.loudspeakers):
        excitation[list(loudspeaker.outputs), index * turn : index * turn + len(sweep)] = sweep
    return excitation
