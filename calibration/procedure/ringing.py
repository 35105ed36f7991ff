"""The driver's ringing in the bass, which outlasts the gate of the take in the open."""

from dataclasses import replace

import numpy as np

from wallsense.calibration.procedure.open_take import OpenTake
from wallsense.dsp.bass.driver import fit_in_room, with_ringing
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.geometry import speed_of_sound
from wallsense.dsp.preprocessing.device_model.templates import REMOTE_M
from wallsense.dsp.preprocessing.low_band import LOW_HZ

REACHED_HZ = 50.0  # a sweep that begins above it shows too little of the driver's roll-off


def with_driver_ringing(model: DeviceModel, open_take: OpenTake) -> DeviceModel:
    """The direct path goes on past its gate as a model of the driver does, so the room's modes stay out of it."""
    known, heard, path_m = model.calibration, open_take.low_band, float(open_take.flights_m.mean())
    if known.direct_path is None or path_m > REMOTE_M or np.interp(REACHED_HZ, LOW_HZ, heard.passband.real) < 0.5:
        return model
    speed = speed_of_sound(open_take.temperature_c)
    driver = fit_in_room(heard, path_m / speed, open_take.gate / open_take.samples_per_m / speed)
    whole = with_ringing(known.direct_path, known.origin_sample, model.sample_rate, driver, heard.passband.real)
    after = ((0, 0), (0, whole.shape[1] - known.direct_path.shape[1]))
    on_table = None if known.on_table is None else whole + np.pad(known.on_table - known.direct_path, after)
    return replace(model, calibration=replace(known, direct_path=whole, on_table=on_table))
