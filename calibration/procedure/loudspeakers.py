"""Loudspeakers that are not in the array's cabinet, as when the array lies on a shelf between two.

They cannot be turned before a wall with it, so their calibration is the direct path alone.

Whether a loudspeaker that has no calibration yet hangs on the right output, by where its sound comes from.
"""

from collections.abc import Sequence

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.dsp.deconvolution import deconvolve
from wallsense.dsp.device import REMOTE_M, Calibration, DeviceModel
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.geometry import speed_of_sound
from wallsense.dsp.preprocessing.direct_sound import find_unknown_direct_sound
from wallsense.dsp.preprocessing.segment import cut_segment
from wallsense.dsp.settings import Settings
from wallsense.dsp.spectra import delay
from wallsense.dsp.take import Take

NEAR_WALL_M = 0.55  # from the array: the echo of a further wall comes late enough to be cut from the direct path


def remote_note(devices: Sequence[DeviceModel]) -> str:
    """Why these loudspeakers, given as `DeviceModel.each` does, get fewer takes."""
    names = " and ".join(device.loudspeaker.name for device in devices)
    if len(devices) > 1:
        return (
            f"Loudspeakers {names} are over {REMOTE_M:g} m from the array, and cannot be turned with it. They are "
            "calibrated from the takes in the open alone."
        )
    subject = f"Loudspeaker {names}" if devices[0].fed_separately else "The loudspeaker"
    return (
        f"{subject} is over {REMOTE_M:g} m from the array, and cannot "
        "be turned with it. It is calibrated from the takes in the open alone."
    )


def check_clear_of_walls(take: Take, device: DeviceModel, temperature_c: float) -> None:
    """Raise if the open take of a device whose loudspeakers are all remote holds a wall close to the array.

    From afar, such a wall's echo follows the direct sound so closely that no gate parts them. It would become part of
    the profile, and the wall would never be reported. Only its direction gives it away, so the wall finder is asked.
    """
    if not all(one.is_remote for one in device.loudspeakers):
        return  # the open take of one in the cabinet shows such a wall plainly
    from wallsense.dsp.pipeline import locate_walls  # `init` need not wait for it to load

    geometry = device.calibrated([Calibration() for _ in device.loudspeakers])
    report = locate_walls(take, geometry, Settings(temperature_c=temperature_c))
    near_m = [wall.distance_m for wall in report.walls]
    if min(near_m, default=np.inf) < NEAR_WALL_M:
        raise MeasurementError(
            "not_in_the_open",
            f"There is a wall {min(near_m):.2f} m from the array. It would become part of the profile, and never be "
            "reported. Move the array and the loudspeakers away from it together. If they cannot be moved, leave them "
            "uncalibrated: wallsense measure finds walls without.",
        )


MIN_SPREAD_M = 0.005  # rms, of the paths to the microphones: with less, the sound comes from no side in particular
# A cabinet lengthens the paths but keeps their order, so places are compared by correlation alone.
SURE_CORRELATION = 0.9
CLEARLY_BETTER = 0.7  # than the profile's place: that is a quarter of a turn round the array


def check_wiring(take: Take, device: DeviceModel, name: str) -> None:
    """Raises MeasurementError if a take of this loudspeaker clearly comes from the place of another."""
    if (
        not device.has_several_loudspeakers
        or not np.isfinite(take.recording).all()
        or (heard_m := _paths_m(take)) is None
    ):
        return
    likeness = {
        one.name: _correlation(heard_m, np.linalg.norm(device.microphones_m - one.position_m, axis=1))
        for one in device.loudspeakers
    }
    best = max(likeness, key=likeness.__getitem__)
    if likeness[best] > max(SURE_CORRELATION, likeness[name] + CLEARLY_BETTER):
        raise MeasurementError(
            "wrong_output",
            f"It sounds from where the profile puts loudspeaker {best}. Check the wiring, and the channels and "
            "positions of the loudspeakers and the microphones.",
        )


def _paths_m(take: Take) -> Floats | None:
    """To each microphone, but for a common length. None if nothing is heard."""
    segment = cut_segment(deconvolve(take))
    try:
        direct = find_unknown_direct_sound(segment, delay(np.zeros(len(segment.spectra))))
    except MeasurementError:
        return None
    return direct.arrivals * (speed_of_sound(20.0) / segment.rate)


def _correlation(heard_m: Floats, expected_m: Floats) -> float:
    return float(np.corrcoef(heard_m, expected_m)[0, 1]) if min(heard_m.std(), expected_m.std()) > MIN_SPREAD_M else 0
