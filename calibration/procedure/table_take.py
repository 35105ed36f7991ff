"""The optional take on a bare table, which gives the direct path as it is on furniture."""

from dataclasses import replace

import numpy as np

from wallsense.calibration.procedure import pulses
from wallsense.calibration.procedure.open_take import (
    LEAST_SHARE,
    LOOK_BACK,
    OpenTake,
    peak_over_noise_db,
    require_quiet,
)
from wallsense.calibration.procedure.pulses import LEAD, MILLISECOND
from wallsense.dsp import fft
from wallsense.dsp.arrays import Complexes
from wallsense.dsp.deconvolution import deconvolve
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.preprocessing.screening import screen
from wallsense.dsp.preprocessing.segment import SIZE, STRONGEST, cut_segment, delay
from wallsense.dsp.take import Take

SHIFTS = np.arange(-8, 8, 1 / 16)  # samples by which a table's echo may have moved the first peak
MOST_MISFIT_DB = -12.0  # of the rising edge, against the open take's
LEAST_ECHO_DB = -20.0  # beside the direct sound: a table under the cabinet returns far more
LATEST_ECHO = 3 * MILLISECOND  # after the direct sound: by way of a table half a metre below the driver


def hear_table(take: Take, open_take: OpenTake) -> Complexes:
    """The direct path with its table [microphones, BINS], on the open take's time origin and level."""
    screen(take)
    spectra = cut_segment(deconvolve(take)).spectra
    flights = open_take.flights_m * open_take.samples_per_m
    power = pulses.envelope(spectra * delay(flights.mean() - flights))
    require_quiet(peak_over_noise_db(power))
    peak = STRONGEST - LOOK_BACK + pulses.first_peak(power[STRONGEST - LOOK_BACK :], LEAST_SHARE * power.max())
    heard = _on_rising_edge(spectra * delay(flights.mean() - peak), open_take.direct_path)

    early = round(flights.mean()) + LATEST_ECHO
    echo = pulses.envelope(heard - open_take.direct_path)[:early]
    if 10 * np.log10(echo.max() / pulses.envelope(open_take.direct_path).max()) < LEAST_ECHO_DB:
        raise MeasurementError(
            "unclear_echo", "No table is heard. Stand the device in the middle of a large, bare, hard table."
        )
    gate = pulses.first_echo(pulses.envelope(heard), int(np.argmax(echo)), max(open_take.gate, early + LATEST_ECHO))
    return pulses.between(heard, -LEAD, gate)


def with_table(model: DeviceModel, on_table: Complexes, open_take: OpenTake) -> DeviceModel:
    stored = pulses.stored(on_table, open_take.gate, model.sample_rate)
    return replace(model, calibration=replace(model.calibration, on_table=stored))


def _on_rising_edge(heard: Complexes, direct_path: Complexes) -> Complexes:
    """Time and scale `heard` by what comes before each microphone's first peak, which no table can have reached."""
    expected = np.roll(fft.irfft(pulses.in_band(direct_path), SIZE), LEAD, 1)[:, : 3 * LEAD]
    sizes = np.abs(expected)
    onsets = np.argmax(sizes > 0.5 * sizes.max(1, keepdims=True), 1)
    rising = np.arange(expected.shape[1]) <= onsets[:, None] + 1
    filtered, edge = pulses.in_band(heard), expected[rising]
    shifted = np.stack([fft.irfft(filtered * delay(LEAD + shift), SIZE)[:, : 3 * LEAD][rising] for shift in SHIFTS])
    likeness = shifted @ edge / np.linalg.norm(shifted, axis=1) / np.linalg.norm(edge)
    best = int(np.argmax(likeness))
    if (misfit_db := 10 * np.log10(1 - likeness[best] ** 2 + 1e-12)) > MOST_MISFIT_DB:
        raise MeasurementError(
            "direct_sound_changed",
            f"The direct sound begins {misfit_db:.0f} dB unlike the open take's. Use the same device and settings, "
            "with nothing but the table within reach.",
        )
    matched: Complexes = heard * delay(SHIFTS[best]) * (edge @ edge / (shifted[best] @ edge))
    return matched
