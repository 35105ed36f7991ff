"""A virtual device that goes where the guide says, as inexactly as a hand would put it."""

from dataclasses import replace

import numpy as np

from wallsense.calibration.procedure.steps import ON_TABLE, Setup, Step
from wallsense.calibration.profile import Profile
from wallsense.drivers.cards.virtual.from_profile import backend_from_profile
from wallsense.drivers.cards.virtual.room import Table, living_room
from wallsense.dsp.arrays import Floats

HAND_M, HAND_DEG = 0.002, 1.0
FOOT_M, TABLE_RADIUS_M = 0.07, 0.6  # the table lies this far under the lowest loudspeaker


class VirtualStand:
    """An `AudioBackend`, wired as the profile says."""

    def __init__(self, profile: Profile, setup: Setup, noise_dbfs: float) -> None:
        self._channels, self._setup, self._hand = profile.channels, setup, np.random.default_rng(0)
        self._card = backend_from_profile(profile.model, noise_dbfs=noise_dbfs)

    def place(self, step: Step) -> None:
        walls = []
        if step.azimuth_deg is not None:
            walls = [tuple(self._hand.normal((self._setup.wall_distance_m, step.azimuth_deg), (HAND_M, HAND_DEG)))]
        foot_m = FOOT_M + max(0.0, *(-float(one.position_m[2]) for one in self._setup.device.loudspeakers))
        table = Table(foot_m, TABLE_RADIUS_M) if step == ON_TABLE else None
        self._card.room = replace(living_room(*walls), table=table, temperature_c=self._setup.temperature_c)

    def play_and_record(self, excitation: Floats, tail_s: float) -> Floats:
        return self._channels.as_recorded(self._card.play_and_record(excitation, tail_s))
