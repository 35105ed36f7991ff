"""What the calibration says of the bass. It is the same for every take of a device, so it is worked out once."""

from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.bass.driver import Driver, fit_gated, microphone_shares, with_ringing
from wallsense.dsp.bass.load import LoadModel
from wallsense.dsp.bass.near_field import NearField
from wallsense.dsp.bass.onset import OnsetFitter
from wallsense.dsp.bass.response import high_pass
from wallsense.dsp.device import FULL_RANGE_HZ, DeviceModel
from wallsense.dsp.geometry import speed_of_sound
from wallsense.dsp.limits import MOST_LOUDSPEAKERS
from wallsense.dsp.preprocessing.device_model.templates import REMOTE_M
from wallsense.dsp.preprocessing.low_band import LOW_HZ, LowBand
from wallsense.dsp.spectra import to_working_rate
from wallsense.dsp.sweep import START_HZ

KEPT = MOST_LOUDSPEAKERS + 2  # devices: each alone, and their sums
RANGE_HZ = np.geomspace(20, 1000, 400)  # over which a roll-off is sought
STOPBAND_POWER = 0.01  # beside the midrange: below it, the driver's model is trusted more than the stored samples
EDGE_SHARE, EDGE_ORDER = 0.64, 7  # a deconvolved sweep's band ends at this share of its start, and this steeply


class Reference:
    """The device in free field, at LOW_HZ.

    Attributes:
        direct_path: [microphones, bins], with all of the driver's ringing.
        far_field: [microphones, bins]: the loudspeaker's at 1 m, as each capsule would hear it.
        passband: [bins]: how much of the true response the calibration's sweep gave.
    """

    def __init__(self, device: DeviceModel, stored: Floats) -> None:
        known, rate = device.calibration, device.sample_rate
        origin, speed = known.origin_sample, speed_of_sound(20.0)
        origins = np.full(len(stored), origin)
        gated = LowBand.cut(stored, rate, origins, None)
        flight_s = float(np.linalg.norm(device.microphones_m - device.loudspeaker_m, axis=1).mean()) / speed
        first, last = (np.flatnonzero(stored.any(0))[[0, -1]] - origin) / rate
        passbands = _passbands(device.range_hz[0])
        fit = partial(fit_gated, flight_s=flight_s, gate_s=(first, last), known=known.bass_model)
        fits = [(fit(replace(gated, passband=one + 0j)), one) for one in passbands]
        self.driver, self.passband = min(fits, key=lambda fit: fit[0].misfit)
        whole = with_ringing(stored, origin, rate, self.driver, self.passband)

        near = NearField.of(device)
        self.model = LoadModel(near)
        self.direct_path = _modelled_in_stopband(LowBand.cut(whole, rate, origins, None).spectra, self.driver)
        near_over_far = near.direct(2 * np.pi * LOW_HZ / speed) * self.driver.near_over_far(
            self.driver.parameters, LOW_HZ
        )
        self.far_field = self.direct_path / near_over_far + 1e-30
        spectra = to_working_rate(whole, origin, rate)
        on_table = None if known.on_table is None else to_working_rate(known.on_table, origin, rate)
        self.onsets = OnsetFitter(spectra, on_table, rate)

    def first_reaches_hz(self, level_db: float) -> float:
        """The lowest frequency at which the sound that goes into the room has this level, beside the midrange's."""
        return float(RANGE_HZ[np.argmax(np.append(self.driver.far_gains(RANGE_HZ[:-1]), 1) > 10 ** (level_db / 20))])


def _modelled_in_stopband(direct_path: Complexes, driver: Driver) -> Complexes:
    """A gate leaves a small error at all frequencies. Far below the roll-off, that would outweigh the loudspeaker."""
    modelled = np.outer(microphone_shares(direct_path, driver), driver.direct_path)
    power = np.abs(high_pass(driver.parameters, LOW_HZ)) ** 2
    blended: Complexes = modelled + (direct_path - modelled) * power / (power + STOPBAND_POWER)
    return blended


def _passbands(lowest_hz: float) -> list[Floats]:
    """The passband [bins] of each sweep that the calibration may have used, since a profile does not say which.

    That sweep reached the deep bass, or began at 100 Hz, or began at the bottom of the loudspeaker's range.
    """
    starts_hz = [hz for hz in dict.fromkeys((START_HZ, lowest_hz)) if hz > FULL_RANGE_HZ[0]]
    edges = [1 / (1 + (EDGE_SHARE * hz / np.maximum(LOW_HZ, 1)) ** EDGE_ORDER) for hz in starts_hz]
    return [np.ones(len(LOW_HZ)), *edges]


@lru_cache(maxsize=KEPT)
def reference_for(device: DeviceModel) -> Reference | None:
    """None without a calibrated direct path, or for a loudspeaker in another cabinet, whose load cannot be heard."""
    direct_path = device.calibration.direct_path
    if direct_path is None or np.linalg.norm(device.loudspeaker_m) > REMOTE_M:
        return None
    return Reference(device, direct_path)
