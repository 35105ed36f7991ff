"""Whether a loudspeaker that has no calibration yet hangs on the right output, by where its sound comes from."""

import numpy as np

from wallsense.dsp.arrays import Floats
from wallsense.dsp.deconvolution import deconvolve
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.geometry import speed_of_sound
from wallsense.dsp.preprocessing.direct_sound.fit import find_unknown_direct_sound
from wallsense.dsp.preprocessing.segment import cut_segment
from wallsense.dsp.spectra import delay
from wallsense.dsp.take import Take

LEAST_SPREAD_M = 0.005  # rms, of the paths to the microphones: with less, the sound comes from no side in particular
# A cabinet lengthens the paths but keeps their order, so places are compared by correlation alone.
SURE_CORRELATION = 0.9
CLEARLY_BETTER = 0.7  # than the profile's place: that is a quarter of a turn round the array


def check_wiring(take: Take, device: DeviceModel, name: str) -> None:
    """Raises MeasurementError if a take of this loudspeaker clearly comes from the place of another."""
    if not device.others or not np.isfinite(take.recording).all() or (heard_m := _paths_m(take)) is None:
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
    return float(np.corrcoef(heard_m, expected_m)[0, 1]) if min(heard_m.std(), expected_m.std()) > LEAST_SPREAD_M else 0
