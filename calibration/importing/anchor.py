"""Put an imported directivity on the direct path's time origin and level."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wallsense.calibration.importing.imported import NORMALISED_TO_FRONT, Imported
from wallsense.calibration.procedure import circle, parallax, pulses
from wallsense.calibration.procedure.fit import (
    Fit,
    at_one_metre,
    in_one_polarity,
    rays_deg,
    tape_error,
    with_directivity,
)
from wallsense.calibration.procedure.late_channels import in_step
from wallsense.calibration.procedure.open_take import OpenTake
from wallsense.calibration.procedure.wall_take import WallTake
from wallsense.dsp import fft
from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.geometry import speed_of_sound
from wallsense.dsp.report import Wall
from wallsense.dsp.spectra import NOMINAL_RATE, SHORT, SHORT_BINS, delay, resized, to_working_rate

OVERSAMPLING = 16
LEAST_LIKENESS = 0.5  # the share of the echo's energy that the import explains; another loudspeaker's explains less
TURN_SD_DEG = 2.0  # of an echo from its label: the hand and the housing together
DAMPING = 1e-3  # of the strongest band's power: a weaker band keeps the gain of the whole


def anchor_to_wall(imported: Imported, open_take: OpenTake, takes: Sequence[WallTake]) -> Fit:
    """The wall's echo also shows how the capsules differ from the microphone that measured the import."""
    noted = open_take.lags.any()  # the open take has said so itself
    open_take, takes = in_step(*in_one_polarity(open_take, takes))
    walls = tuple(Wall(take.taped.distance_m, take.apparent_deg) for take in takes)
    heard = np.stack([at_one_metre(take, wall, open_take).mean(0) for take, wall in zip(takes, walls, strict=True)])
    expected = _at(imported, np.array([take.taped.azimuth_deg for take in takes]))
    shift = _delay_and_gain(heard, expected)
    heard, expected = pulses.in_band(heard), pulses.in_band(expected) * shift
    expected *= delay(np.array([_lag(*pair)[0] for pair in zip(heard, expected, strict=True)]), SHORT)  # the hand's

    hats = pulses.smooth_bands(SHORT)
    power = hats @ np.sum(np.abs(expected) ** 2, 0)
    damping = DAMPING * power.max()
    colour = ((hats @ np.sum(heard * expected.conj(), 0) + damping) / (power + damping)) @ hats
    likeness = 1 - np.sum(np.abs(heard - expected * colour) ** 2) / np.sum(np.abs(heard) ** 2)
    if likeness < LEAST_LIKENESS:
        cause = "Check that it is this loudspeaker's, and that its 0° is the device's front."
        raise MeasurementError(
            "import_mismatch",
            f"The imported directivity explains only {max(likeness, 0):.0%} of the wall's echo. "
            + (NORMALISED_TO_FRONT if NORMALISED_TO_FRONT in imported.notes else cause),
        )
    directivity = imported.spectra * shift * colour
    tape = tape_error(open_take, imported.azimuths_deg, directivity)
    return Fit(
        with_directivity(open_take.model(), directivity, None, _has_parallax(imported, open_take, takes)),
        tape,
        (*(() if noted else open_take.lag_notes()), *imported.notes),
    )


def anchor_to_direct_path(imported: Imported, model: DeviceModel) -> Fit:
    """With no take before a wall, match the direct sound: the profile's own or, failing that, a click."""
    known, rate = model.calibration, model.sample_rate
    lengths_m = np.linalg.norm(model.microphones_m - model.loudspeaker_m, axis=1)
    heard = np.ones((len(lengths_m), SHORT_BINS), np.complex128)
    if known.direct_path is not None:
        flights = lengths_m / speed_of_sound(known.temperature_c) * NOMINAL_RATE
        spectra = to_working_rate(known.direct_path, known.origin_sample, rate) * delay(-flights)
        heard = resized(spectra, SHORT) * np.maximum(lengths_m, 0.01)[:, None]
        padded = np.pad(known.direct_path, ((0, 0), (pulses.origin_sample(rate), 0)))
        model = replace(model, calibration=replace(known, direct_path=padded[:, known.origin_sample :]))
    sides = rays_deg(model, imported.azimuths_deg, imported.spectra)
    shift = _delay_and_gain(np.concatenate([heard, heard]), _at(imported, sides.ravel()))
    note = "No take before a wall timed the import, so every distance may be off by a few centimetres."
    return Fit(with_directivity(model, imported.spectra * shift), None, (*imported.notes, note))


def _has_parallax(imported: Imported, open_take: OpenTake, takes: Sequence[WallTake]) -> bool:
    tilts = parallax.tilts_deg(imported.azimuths_deg, circle.lags_of(imported.spectra), takes, open_take)
    turns = np.array([take.apparent_deg - take.taped.azimuth_deg for take in takes])
    return bool(np.sum(turns**2 - (turns - tilts) ** 2) / (2 * TURN_SD_DEG**2) + parallax.LOG_ODDS > 0)


def _at(imported: Imported, azimuths_deg: Floats) -> Complexes:
    lags = circle.lags_of(imported.spectra)
    return circle.resample(imported.azimuths_deg, imported.spectra[:, None], lags, azimuths_deg)[:, 0]


def _delay_and_gain(heard: Complexes, expected: Complexes) -> Complexes:
    """The filter, flat and of either polarity, that best takes one set of pulses [pulses, bins] to another."""
    heard, expected = pulses.in_band(heard), pulses.in_band(expected)
    lag, sign = _lag(heard, expected)
    shift: Complexes = sign * np.linalg.norm(heard) / np.linalg.norm(expected) * delay(lag, SHORT)
    return shift


def _lag(heard: Complexes, expected: Complexes) -> tuple[float, float]:
    size = SHORT * OVERSAMPLING
    likeness = fft.irfft(np.atleast_2d(heard * expected.conj()).sum(0), size)
    best = np.argmax(np.abs(likeness))
    return float(pulses.times(size)[best]) / OVERSAMPLING, float(np.sign(likeness[best]))
