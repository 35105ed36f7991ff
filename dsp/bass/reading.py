"""One take's bass, divided by the calibration's: the pressure at the array, and the power that it implies."""

from dataclasses import dataclass

import numpy as np

from wallsense.dsp import fft
from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.bass.bands import BassBand
from wallsense.dsp.bass.load import CENTRES_HZ, Load, in_decibels
from wallsense.dsp.bass.onset import Onset
from wallsense.dsp.bass.reference import Reference
from wallsense.dsp.geometry import speed_of_sound
from wallsense.dsp.preprocessing.segment import BINS, SIZE, Segment, gate

WINDOW = SIZE // 4  # samples on either side of the emission, so that every second bin holds it all
LEAST_PLAYED = 0.05  # of the deconvolution's gain
UNPLAYED_DOUBT = 3.0  # of the pressure, times the share of a bin that was not played over the share that was
CALIBRATION_FLOOR = 0.01  # of the direct path's strongest bin: its error, which matters where the driver is weak
RESONANCES_HZ, RESONANCE_SD = np.array([[50.0], [80.0], [120.0], [180.0]]), 0.015  # about 2.5% in all, wherever it lies
LOW_HZ = 200.0  # below it, a changed chain shows most
LEAST_NEAR_FIELD = 0.6  # of the calibrated one: echoes add to it, and only a filter takes much away
MOST_NEGATIVE = 1.5  # deviations by which the power may seem to lie below zero
LEAST_LEVEL_SD, LEAST_PATH_SD_M = 0.03, 0.004


def passband_of(segment: Segment) -> Floats:
    """The deconvolution's gain [BINS], smoothed as the window smooths the responses."""
    if segment.bin_gains is None:
        return np.ones(BINS)
    click = fft.irfft(segment.bin_gains.astype(np.complex64), 2 * len(segment.bin_gains) - 2)
    lead = segment.device_size // 4
    around = np.take(click, np.arange(-lead, lead), mode="wrap")
    return _windowed(segment.spectra_of(around, lead)).real


@dataclass(frozen=True, slots=True, eq=False)
class Reading:
    reference: Reference
    onset: Onset
    pressure: Complexes  # [beams, bins], in units of the far field at 1 m
    doubt: Floats  # [bins]: the power of its error where little was played, or the driver is weak
    load: Load

    @classmethod
    def of(cls, heard: Complexes, passband: Floats, reference: Reference) -> "Reading":
        onset = reference.onsets.fit(heard, passband)
        played = np.clip(passband[reference.bins], LEAST_PLAYED, 1)
        spectra = _windowed(onset.undone(heard))[:, reference.bins]
        pressure = reference.model.beams @ (spectra / reference.far_field) / played
        driver = np.abs(reference.far_field).mean(0)
        size = np.maximum(np.abs(pressure[0]), np.abs(reference.model.direct).mean(0))
        doubt = (UNPLAYED_DOUBT * (1 / played - 1)) ** 2 + (CALIBRATION_FLOOR * size * driver.max() / driver) ** 2
        return cls(reference, onset, pressure, doubt, reference.model.fit(pressure, doubt))

    def power(self, chain: Complexes | float = 1.0, cut_sd_hz: float = 0.0) -> tuple[Floats, Floats]:
        """The power in each band and its deviation, if the take came through the filter `chain` [bins]."""
        pressure = self.pressure / chain
        power = self.load.power(pressure)
        errors = self.load.change(self._chain_errors(cut_sd_hz)[:, None] * pressure)
        variances = self.load.variances + np.sum(errors**2, 0) + (self.reference.near.distance_sd * (power - 1)) ** 2
        return power, np.sqrt(variances)

    def bands(self, chain: Complexes | float = 1.0, cut_sd_hz: float = 0.0) -> tuple[BassBand, ...]:
        return in_decibels(*self.power(chain, cut_sd_hz))

    def is_possible(self, chain: Complexes | float = 1.0) -> bool:
        """Whether any place could give such a bass. None feeds power into the cone, or cancels its near field."""
        power, sds = self.power(chain)
        weights = (self.reference.frequencies_hz < LOW_HZ) / (1 + self.doubt)
        lost = 1 - ((self.pressure / chain)[0] / self.load.free_field[0]).real
        near_field = 1 - weights @ lost / (weights.sum() + 1)
        return bool(near_field > LEAST_NEAR_FIELD and np.mean((power / sds)[CENTRES_HZ < LOW_HZ]) > -MOST_NEGATIVE)

    def _chain_errors(self, cut_sd_hz: float) -> Complexes:
        """[ways, bins]: one deviation of each way in which the loudspeaker may differ from its calibration.

        A near surface can pass for any of them, so they are not fitted. They only widen the deviation.
        """
        s = 1j * self.reference.frequencies_hz
        relative = s / RESONANCES_HZ
        resonances = RESONANCE_SD * (2 + np.sqrt(2) * relative) / (1 + np.sqrt(2) * relative + relative**2)
        level = np.full_like(s, np.hypot(self.onset.level_sd, LEAST_LEVEL_SD))
        path = 2 * np.pi * s * LEAST_PATH_SD_M / speed_of_sound(20.0)
        return np.vstack([resonances, self.reference.gate_errors, level, path, cut_sd_hz / s])


def _windowed(spectra: Complexes) -> Complexes:
    return gate(spectra, WINDOW, WINDOW, WINDOW // 4)
