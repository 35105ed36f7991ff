"""What the place does to a beam's bass, and so what the equaliser ahead of the beams must undo.

The report's bass was measured with one driver at a time, which in the bass sends the same in all directions. A wall
raises the power of such a source by reflecting its sound back onto it. A beam sends less to the wall, so it gains less,
and the plain equaliser would cut bass that is no longer there.

So the beam is taken as a monopole and a level dipole, which is all that a small cabinet can be in the bass. The power
that such a source radiates among its mirror images has a closed form, in spherical Bessel functions.
"""

from dataclasses import replace

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.dsp.correction.biquad import FREQUENCIES_HZ
from wallsense.dsp.correction.places import own_outputs
from wallsense.dsp.correction.power_gain import (
    MIN_POWER,
    Image,
    boundary_gain_db,
    image_pairs,
    loudspeaker_reports,
    mean_gain_db,
    power_gain_db,
    smoothing_waves_per_m,
)
from wallsense.dsp.correction.seat_gain import place_at_seat
from wallsense.dsp.correction.settings import LIMITS, CorrectionSettings
from wallsense.dsp.correction.target import Place
from wallsense.dsp.geometry import heading
from wallsense.dsp.report import Report
from wallsense.dsp.seat.measurement import SeatMeasurement
from wallsense.dsp.steering.beams import beam_power
from wallsense.dsp.steering.cabinet import AZIMUTHS_DEG, Drivers

TOP_HZ = 2 * LIMITS["highest_hz"][1]  # no setting lets the equaliser correct the place above this


def plain_place(report: Report, settings: CorrectionSettings, seat: SeatMeasurement | None = None) -> Place:
    """The place of the drivers playing together.

    The seat heard one driver at a time, and a beam has another midrange than they have. So a measurement there gives
    the room's modes, but not the level of the bass.
    """
    reports = loudspeaker_reports(report)
    place = Place(mean_gain_db([power_gain_db(own, settings) for own in reports], reports))
    outputs = own_outputs(seat, settings)
    return place_at_seat(place, reports[0], outputs, settings, modes_only=True) if outputs else place


def beam_gain_db(
    gains: Complexes, drivers: Drivers, report: Report, plain_db: Floats, settings: CorrectionSettings
) -> Floats:
    """The power [FREQUENCIES_HZ] of a beam with these gains [frequencies, drivers], in decibels against free field.

    `plain_db` is that of `plain_place`. What was measured beyond the prediction, such as a room's modes, counts as far
    as the beam is still a monopole.
    """
    in_bass = drivers.frequencies_hz < TOP_HZ
    frequencies_hz = drivers.frequencies_hz[in_bass]
    free_power = beam_power(gains, drivers.power)[in_bass] + 1e-30
    sent = drivers.sent(gains)[in_bass] / np.sqrt(free_power)[:, None]
    monopole, dipole = sent.mean(1), 2 * sent @ heading(AZIMUTHS_DEG) / len(AZIMUTHS_DEG)

    centred = replace(report, loudspeaker_m=tuple(drivers.centre_m.tolist()), loudspeakers=(), bass=())
    steering_db = directional_gain_db(centred, frequencies_hz, monopole, dipole)
    steering_db -= boundary_gain_db(centred, frequencies_hz)
    predicted_db = power_gain_db(centred, settings)
    monopole_share = np.interp(FREQUENCIES_HZ, frequencies_hz, np.minimum(np.abs(monopole) ** 2, 1))
    gain_db: Floats = predicted_db + monopole_share * (plain_db - predicted_db)
    return gain_db + np.interp(FREQUENCIES_HZ, frequencies_hz, steering_db)


def directional_gain_db(report: Report, frequencies_hz: Floats, monopole: Complexes, dipole: Complexes) -> Floats:
    """The gain [frequencies] that the image sources give a source whose power in free field is 1.

    Along a unit vector u, the source sends `monopole` [frequencies] plus u·`dipole` [frequencies, 3].
    """
    waves_per_m, weights = smoothing_waves_per_m(frequencies_hz)
    power = np.ones(len(frequencies_hz))
    for horizontal, vertical in list(image_pairs(report))[1:]:
        distance_m = np.hypot(horizontal.distance_m, vertical.distance_m) + 1e-9
        towards, mirror = _direction_and_mirror(horizontal)
        towards = towards * horizontal.distance_m / distance_m  # its upward part is of no account to a level dipole
        mirrored = dipole @ mirror
        along, mirrored_along = dipole.conj() @ towards, mirrored @ towards
        j0, j1, j1_over_x, j2 = _bessel(2 * np.pi * waves_per_m * distance_m) @ weights
        mutual = (
            np.abs(monopole) ** 2 * j0
            + 1j * (monopole.conj() * mirrored_along + monopole * along) * j1
            + np.sum(dipole.conj() * mirrored, 1) * j1_over_x
            - along * mirrored_along * j2
        )
        power += horizontal.strength * vertical.strength * mutual.real
    gain_db: Floats = 10 * np.log10(np.maximum(power, MIN_POWER))
    return gain_db


def _direction_and_mirror(image: Image) -> tuple[Floats, Floats]:
    """The unit vector [3] towards an image in walls, and the matrix [3, 3] that turns the source into that image."""
    offset, mirror = np.zeros(3), np.eye(3)
    for wall in image.walls:
        normal = heading(wall.azimuth_deg)
        offset += wall.distance_m * normal
        mirror = mirror @ (np.eye(3) - 2 * np.outer(normal, normal))
    # One image stands for both ways round a corner, and the other way has the transposed matrix.
    return offset / (np.linalg.norm(offset) + 1e-9), (mirror + mirror.T) / 2


def _bessel(x: Floats) -> Floats:
    """[4, ...]: the spherical Bessel functions j0, j1, j1/x and j2."""
    x = np.maximum(x, 1e-3)  # below this, rounding would spoil the differences
    j0 = np.sin(x) / x
    j1 = (j0 - np.cos(x)) / x
    return np.array([j0, j1, j1 / x, 3 * j1 / x - j0])
