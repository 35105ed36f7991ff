"""Put the loudspeakers' calibrations on one time origin and one level, as their sum under mono music needs.

Each is timed by its own peak when it is made. In the open take they played by one clock and at one volume.
"""

from dataclasses import replace

import numpy as np

from wallsense.calibration.procedure.open_take import sound
from wallsense.calibration.procedure.outcome import Outcome
from wallsense.dsp import fft
from wallsense.dsp.arrays import Floats
from wallsense.dsp.device import Calibration, DeviceModel
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.preprocessing.segment import STRONGEST
from wallsense.dsp.separation.turns import split_turns
from wallsense.dsp.spectra import delay
from wallsense.dsp.take import Take

LONGEST_LAG_S = 0.00025  # a calibration moved further would no longer begin at its origin
GUARD = 128  # samples, so that a response that is moved does not wrap round
LEAST_GAIN = 0.01  # beside the calibration: less is a loudspeaker that did not play


def balanced(outcome: Outcome, open_take: Take) -> Outcome:
    """The new calibrations follow those that were kept, or else meet in their middle."""
    if not outcome.parts:
        return outcome
    device, new = outcome.model, {part.model.name for part in outcome.parts}
    turns = zip(device.each(), split_turns(open_take, device), strict=True)
    fits = {one.name: fit for one, turn in turns if (fit := _fit(turn, one)) and fit[1] > LEAST_GAIN}
    lag, gain = np.median([fit for name, fit in fits.items() if name not in new] or list(fits.values()), 0)
    calibrations, notes = [], list(outcome.notes)
    for one in device.loudspeakers:
        own_lag, own_gain = fits[one.name] if one.name in new else (lag, gain)
        if abs(late_s := (own_lag - lag) / device.sample_rate) > LONGEST_LAG_S:
            notes.append(
                f"Loudspeaker {one.name} is {1000 * late_s:+.1f} ms out of step with the others, by a delay or a "
                "second clock. Sweeps and stereo music will work, but mono music may not."
            )
            own_lag = lag
        moved = _moved(one.calibration, own_lag - lag, own_gain / gain) if one.name in new else one.calibration
        calibrations.append(moved)
    return replace(outcome, model=device.calibrated(calibrations), notes=notes)


def _fit(turn: Take | None, device: DeviceModel) -> tuple[float, float] | None:
    """The sample of this turn's responses at which the loudspeaker emits, and its gain over the calibration."""
    if turn is None or device.calibration.direct_path is None:
        return None
    try:
        heard = sound(turn, device, device.calibration.temperature_c)
    except MeasurementError:  # one that was not calibrated now may be silent, or no longer what it was
        return None
    segment, direct = heard.segment, heard.direct
    return segment.strongest_sample + (direct.emission - STRONGEST) * device.sample_rate / segment.rate, direct.level


def _moved(known: Calibration, lag_samples: float, gain: float) -> Calibration:
    def move(responses: Floats) -> Floats:
        size = fft.fast_size(responses.shape[-1] + GUARD)
        moved = fft.irfft(fft.rfft(responses, size) * delay(lag_samples, size), size)
        return (gain * moved[..., : responses.shape[-1]]).astype(np.float32)

    return known.transformed(move)
