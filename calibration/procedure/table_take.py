"""The optional take on a bare table, which gives the direct path as it is on furniture."""

from dataclasses import replace

import numpy as np

from wallsense.calibration.procedure import pulses
from wallsense.calibration.procedure.open_take import OpenTake, sound
from wallsense.calibration.procedure.pulses import LEAD, MILLISECOND
from wallsense.dsp.arrays import Complexes
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.spectra import delay, to_working_rate
from wallsense.dsp.take import Take

LEAST_ECHO_DB = -20.0  # beside the direct sound: less does no harm unmodelled
LATEST_ECHO = 3 * MILLISECOND  # after the direct sound: by way of a table half a metre below the driver
UNHEARD = (
    "The take on the table was left out, since it hardly differs from the open one. A driver that fires upward hears "
    "little of its table, and needs no such take."
)


def hear_table(take: Take, open_take: OpenTake) -> Complexes | None:
    """The direct path with its table [microphones, BINS], on the open take's time origin and level. None if unheard."""
    heard = sound(take, open_take.model(), open_take.temperature_c).responses
    early = round(float(open_take.flights_m.mean()) * open_take.samples_per_m) + LATEST_ECHO
    echo = pulses.envelope(heard - open_take.direct_path)[:early]
    if 10 * np.log10(echo.max() / pulses.envelope(open_take.direct_path).max()) < LEAST_ECHO_DB:
        return None
    gate = pulses.first_echo(pulses.envelope(heard), int(np.argmax(echo)), max(open_take.gate, early + LATEST_ECHO))
    return pulses.between(heard, -LEAD, gate)


def with_table(model: DeviceModel, on_table: Complexes, open_take: OpenTake) -> DeviceModel:
    """The takes before the wall may have turned a capsule over in `model`, or taken out a lag. The table's follows."""
    known = model.calibration
    assert known.direct_path is not None, "the open take gives one"
    fitted = to_working_rate(known.direct_path, known.origin_sample, model.sample_rate)
    likeness, moments = pulses.correlation(fitted * open_take.direct_path.conj())
    peaks = np.argmax(np.abs(likeness), 1)
    changes = np.sign(likeness[np.arange(len(peaks)), peaks, None]) * delay(moments[peaks])
    stored = pulses.stored(on_table * changes, open_take.gate, model.sample_rate)
    return replace(model, calibration=replace(known, on_table=stored))
