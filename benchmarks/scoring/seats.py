"""Simulate a device in rooms with modes: its calibration, its takes, and the bass that is heard at the seats.

The bass is judged by its level in sixth-octave bands from 50 to 500 Hz, averaged over the seats and relative to the
midrange. The error is the rms of those levels, so a flat response has none.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from simulators.imperfections import ImperfectBackend
from simulators.modal_rooms import CELL_M, RATE, ModalRoom, through_driver

from wallsense.base.arrays import Floats
from wallsense.calibration.procedure.outcome import Outcome, conclude
from wallsense.calibration.procedure.steps import OPEN, AcceptedTakes, Setup, Step, accept
from wallsense.dsp.device import DeviceModel, Loudspeaker
from wallsense.dsp.geometry import ring
from wallsense.dsp.sweep import TAIL_S, exponential_sweep
from wallsense.dsp.take import Take

GEOMETRY = DeviceModel(RATE, ring(6, 0.035), (Loudspeaker(np.array([0.0, 0.0, -0.09])),))
SWEEP = exponential_sweep(RATE)
SENSITIVITY = 0.1  # amplitude recorded at 1 m, relative to the amplitude played
NOISE_DBFS = -65.0
DISTORTION = 0.02  # amplitude of the second and of the third harmonic, relative to the fundamental
TUNING = 0.03  # the driver's corner frequencies vary by up to this fraction from take to take
WORKSHOP = ModalRoom((5.2, 4.1, 2.6))  # the room in which devices are calibrated
OPEN_M = np.array([2.3, 1.8, 1.1])  # the cone's position in the workshop for the take in the open
WALL_M = 0.5  # the distance to the wall for the other calibration takes
FREQUENCIES_HZ = np.arange(46.0, 531.0)  # steps of 1 Hz resolve the modes, which are about 4 Hz wide
CENTRES_HZ = 500 * 2 ** (np.arange(-20, 1) / 6)  # centres of the sixth-octave bands
# [bands, frequencies]: which frequencies lie in each band.
BANDS = np.abs(np.log2(FREQUENCIES_HZ / CENTRES_HZ[:, None])) < 1 / 12
SEATS = 8  # number of seats in a room
SEAT_CLEARANCE_M = 0.5  # least distance from a seat to a wall
SEAT_DISTANCE_M = 1.2  # least distance from a seat to the loudspeaker
WORSE_DB = 0.3  # a room or a seat counts as made worse if its error rises by more than this
WARMER = 1.0085  # factor by which the speed of sound rises in air that is 5 °C warmer


@dataclass(frozen=True, slots=True, eq=False)
class Placement:
    """A room, with the loudspeaker's position [3] and the seats' positions [seats, 3] in metres."""

    room: ModalRoom
    source_m: Floats
    seats_m: Floats

    @classmethod
    def draw(cls, random: np.random.Generator, l_shaped: bool) -> "Placement":
        """A random placement. The loudspeaker stands 0.2 to 0.8 m from one wall, and 0.2 to 1.3 m from another."""
        plan_m = random.uniform((4.5, 4.2), (6.5, 5.5)) if l_shaped else random.uniform((3.3, 2.9), (6.5, 5.0))
        plan_m, notch_m = CELL_M * np.round(
            np.array([plan_m, plan_m * random.uniform(0.3, 0.45, 2) * l_shaped]) / CELL_M
        )
        room = ModalRoom((*plan_m, random.uniform(2.4, 3)), tuple(notch_m), random.uniform(0.35, 0.6))
        source_m = np.exp(random.uniform(np.log([0.2, 0.2, 0.5]), np.log([0.8, 1.3, 1.3])))
        seats_m = [
            seat_m
            for seat_m in random.uniform((0, 0, 1), (*plan_m, 1.6), (400, 3))
            if room.holds(seat_m, SEAT_CLEARANCE_M) and np.linalg.norm(seat_m - source_m) > SEAT_DISTANCE_M
        ]
        return cls(room, source_m, np.array(seats_m[:SEATS]))

    def nudged(self, random: np.random.Generator, by_m: float = 0.05) -> "Placement":
        """The placement with the loudspeaker moved by `by_m` in a random horizontal direction."""
        turn = random.uniform(0, 2 * np.pi)
        return replace(self, source_m=self.source_m + by_m * np.array([np.cos(turn), np.sin(turn), 0]))

    def ringing(self, times: float) -> "Placement":
        """The placement in a room whose reverberation time in the deep bass is `times` that of the midrange."""
        return replace(self, room=replace(self.room, bass_ringing=times))

    def warmed(self) -> "Placement":
        """The placement with the air 5 °C warmer, which raises the frequency of every mode."""
        return replace(self, room=replace(self.room, speed_m_s=WARMER * self.room.speed_m_s))

    def seat_powers(self) -> Floats:
        """The power [seats, FREQUENCIES_HZ] at each seat, as a ratio to the midrange, for a flat driver."""
        return np.abs(self.room.pressure(self.source_m, self.seats_m, FREQUENCIES_HZ)) ** 2 / self.room.midrange_power

    def seat_power(self) -> Floats:
        """The mean of `seat_powers`."""
        return self.seat_powers().mean(0)


def band_levels_db(power: Floats, filter_db: Floats | float = 0.0) -> Floats:
    """The level in dB in each band of CENTRES_HZ, from the power and a filter's gain at FREQUENCIES_HZ."""
    return 10 * np.log10(BANDS @ (power * 10 ** (filter_db / 10)) / BANDS.sum(1))


def error_db(levels_db: Floats) -> Floats:
    """The rms of band levels [..., bands], which is their deviation from a flat response in dB."""
    return np.sqrt(np.mean(np.square(levels_db), -1))


def turned(offsets_m: ArrayLike, turn_deg: float) -> Floats:
    """Offsets [..., 3] in the device's frame, rotated into the room's frame."""
    cos, sin = np.cos(np.radians(turn_deg)), np.sin(np.radians(turn_deg))
    return np.asarray(offsets_m) @ np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])


def responses(room: ModalRoom, source_m: Floats, driver: str, tuning: float = 1.0, turn_deg: float = 0.0) -> Floats:
    """Impulse responses [microphones, samples] of a driver in the room. `tuning` scales its corner frequencies."""
    array_m = turned(GEOMETRY.microphones_m - GEOMETRY.loudspeaker.position_m, turn_deg)
    # A delay, so that pre-ringing does not wrap to the end.
    heard = np.roll(room.responses(source_m, source_m + array_m), 200, 1)
    return SENSITIVITY * through_driver(heard, driver, tuning)


def record(room: ModalRoom, source_m: Floats, driver: str, random: np.random.Generator, turn_deg: float = 0.0) -> Take:
    """A take with rumble and distortion, and with the driver's tuning slightly off at random."""
    card = ImperfectBackend(noise_dbfs=NOISE_DBFS, distortion=DISTORTION, seed=int(random.integers(2**32)))
    heard = responses(room, source_m, driver, 1 + random.uniform(-TUNING, TUNING), turn_deg)
    return Take(card.record(heard, SWEEP, TAIL_S), SWEEP, RATE)


def calibrated(driver: str, random: np.random.Generator, turns: int = 12) -> DeviceModel:
    """The model from calibrating a device with this driver, with `turns` takes in front of a wall."""
    return calibrated_by(lambda room, source_m, turn_deg: record(room, source_m, driver, random, turn_deg), turns).model


def calibrated_by(take_at: Callable[[ModalRoom, Floats, float], Take], turns: int) -> Outcome:
    """Calibrate in the workshop, which has modes of its own, with the takes that `take_at` makes.

    `take_at` is given the room, the cone's position in metres, and the angle in degrees by which the device is turned.
    """
    setup, heard = Setup(GEOMETRY, WALL_M, 20.0), AcceptedTakes()
    accept(OPEN, take_at(WORKSHOP, OPEN_M, 0.0), setup, heard)
    for azimuth_deg in np.arange(turns) * 360 // max(turns, 1):
        take = take_at(WORKSHOP, np.array([WALL_M, *OPEN_M[1:]]), 180 - azimuth_deg)
        accept(Step.before_wall(int(azimuth_deg)), take, setup, heard)
    return conclude(heard, None)
