"""Put the loudspeakers' calibrations on one time origin and one level, as their sum under mono music needs.

Each is timed by its own peak when it is made. In the open take they played by one clock and at one volume.
"""

from dataclasses import replace

import numpy as np

from wallsense.calibration.procedure.outcome import Outcome
from wallsense.dsp import fft
from wallsense.dsp.arrays import Floats
from wallsense.dsp.deconvolution import deconvolve
from wallsense.dsp.device import Calibration
from wallsense.dsp.separation.turns import split_turns
from wallsense.dsp.spectra import delay
from wallsense.dsp.take import Take

LONGEST_LAG_S = 0.00025  # a calibration moved further would no longer begin at its origin
NEAR = np.arange(-64, 64)  # samples around a peak, from which it is interpolated
OVERSAMPLING = 64
LEAST_GAIN = 0.01  # beside the calibration: less is a loudspeaker that did not play


def balanced(outcome: Outcome, open_take: Take) -> Outcome:
    """The new calibrations follow those that were kept, or else meet in their middle."""
    if not outcome.parts:
        return outcome
    device, new = outcome.model, {part.model.name for part in outcome.parts}
    fits = {
        one.name: fit
        for one, turn in zip(device.loudspeakers, split_turns(open_take, device), strict=True)
        if turn and (fit := _fit(turn, one.calibration))[1] > LEAST_GAIN
    }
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


def _fit(turn: Take, known: Calibration) -> tuple[float, float]:
    """The sample of this turn's responses at which the loudspeaker emits, and its gain over the calibration."""
    if known.direct_path is None:
        return 0.0, 0.0
    responses, direct_path = np.diff(deconvolve(turn).samples), np.diff(known.direct_path)  # so that rumble has no say
    size = fft.fast_size(responses.shape[1] + direct_path.shape[1])
    likeness = fft.irfft(fft.rfft(responses, size) * fft.rfft(direct_path, size).conj(), size)
    peak = int(np.argmax(np.sum(likeness**2, 0)))
    near = fft.rfft(likeness.take(peak + NEAR, 1, mode="wrap"), len(NEAR))
    fine = np.abs(fft.irfft(near, OVERSAMPLING * len(NEAR))) * OVERSAMPLING
    lag = peak + NEAR[0] + np.median(fine.argmax(1)) / OVERSAMPLING + known.origin_sample
    return float(lag), float(np.median(fine.max(1) / np.sum(direct_path**2, 1)))


def _moved(known: Calibration, lag_samples: float, gain: float) -> Calibration:
    def move(responses: Floats) -> Floats:
        size = fft.fast_size(responses.shape[-1] + len(NEAR))
        moved = fft.irfft(fft.rfft(responses, size) * delay(lag_samples, size), size)
        return (gain * moved[..., : responses.shape[-1]]).astype(np.float32)

    return known.transformed(move)
