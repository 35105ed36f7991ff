"""What the take in the open says of the loudspeaker's bass: its own response, and whether it can be measured."""

from dataclasses import replace

import numpy as np

from wallsense.calibration.procedure.open_take import OpenTake
from wallsense.dsp.arrays import Complexes
from wallsense.dsp.bass.driver import Driver, fit_in_room, with_ringing
from wallsense.dsp.bass.obstacles import EXPLANATIONS, find_obstacle
from wallsense.dsp.bass.slip import is_compressed
from wallsense.dsp.correction.design import Correction
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.geometry import speed_of_sound
from wallsense.dsp.preprocessing.device_model.templates import REMOTE_M
from wallsense.dsp.preprocessing.low_band import LOW_HZ
from wallsense.dsp.sweep import swept_band_hz

REACHED_HZ = 50.0  # a sweep that begins above it shows too little of the driver's roll-off
THROUGH_PRICE = 4.0  # in chi-squared: how much better a take must fit with our filter in its path


def with_bass(model: DeviceModel, open_take: OpenTake) -> DeviceModel:
    """The direct path goes on past its gate as a model of the driver does, so the room's modes stay out of it."""
    known, heard = model.calibration, open_take.low_band
    if known.direct_path is None or not _shows_driver(open_take):
        return model
    driver = _fit(open_take)
    whole = with_ringing(known.direct_path, known.origin_sample, model.sample_rate, driver, heard.passband.real)
    after = ((0, 0), (0, whole.shape[1] - known.direct_path.shape[1]))
    on_table = None if known.on_table is None else whole + np.pad(known.on_table - known.direct_path, after)
    obstacle = "compressor" if is_compressed(heard, swept_band_hz(model.range_hz)[0], _flight_s(open_take)) else None
    known = replace(known, direct_path=whole, on_table=on_table, bass_model=driver.named, bass_obstacle=obstacle)
    return replace(model, calibration=known)


def bass_notes(model: DeviceModel) -> list[str]:
    """Why this loudspeaker's bass will not be measured, and what to do about it. Nothing, if it will be."""
    obstacle = find_obstacle(model)
    return [f"{EXPLANATIONS[obstacle].warning} {EXPLANATIONS[obstacle].remedy}"] if obstacle else []


def check_uncorrected(open_take: OpenTake, published: Correction) -> None:
    """Raise if the take passed the filter that the player has. The profile would keep it as part of the loudspeaker."""
    ours = published.filter_for(open_take.device.outputs)
    if ours is None or not _shows_driver(open_take):
        return
    if _fit(open_take, ours(LOW_HZ)).misfit + THROUGH_PRICE < _fit(open_take).misfit:
        raise MeasurementError(
            "through_correction",
            "The sweep passes through wallsense's own correction, which the profile would take for the loudspeaker's "
            "response. Run `wallsense correct --off`, or take the exported filter out of the player, and calibrate "
            "again.",
        )


def _shows_driver(open_take: OpenTake) -> bool:
    reaches_down = np.interp(REACHED_HZ, LOW_HZ, open_take.low_band.passband.real) >= 0.5
    return bool(reaches_down and open_take.flights_m.mean() <= REMOTE_M)


def _fit(open_take: OpenTake, through: Complexes | float = 1.0) -> Driver:
    first_echo_s = open_take.gate / open_take.samples_per_m / speed_of_sound(open_take.temperature_c)
    return fit_in_room(open_take.low_band, _flight_s(open_take), first_echo_s, through)


def _flight_s(open_take: OpenTake) -> float:
    return float(open_take.flights_m.mean()) / speed_of_sound(open_take.temperature_c)
