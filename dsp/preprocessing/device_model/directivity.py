"""The loudspeaker's response between the angles at which it was measured.

Sound reaches the rear later than the front, so a plain blend of two responses is a comb filter.
Each is therefore split into a lag and a shape that starts on time, and the two are interpolated apart.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wallsense.dsp import fft
from wallsense.dsp.arrays import Complexes, Floats, Integers
from wallsense.dsp.spectra import delay

OVERSAMPLING = 8


def lags_behind(spectra: Complexes, others: Complexes) -> Floats:
    """By how many samples each row of `spectra` follows its like in `others`."""
    size = 2 * (spectra.shape[1] - 1) * OVERSAMPLING
    likeness = fft.irfft(spectra * others.conj(), size)
    lags: Floats = ((likeness.argmax(1) + size // 2) % size - size // 2) / OVERSAMPLING
    return lags


def arrival_lags(spectra: Complexes) -> Floats:
    """How many samples later than the loudest each of a circle of responses [angles, bins] arrives.

    Neighbours are alike even where front and rear are not, so lags are summed from one to the next.
    """
    steps = lags_behind(np.roll(spectra, -1, 0), spectra)
    steps -= steps.mean()  # a full turn must end where it began
    lags = np.cumsum(steps) - steps
    relative: Floats = lags - lags[np.argmax(np.sum(np.abs(spectra) ** 2, 1))]
    return relative


@dataclass(frozen=True, eq=False)
class Polar:
    """Responses around the circle, at even steps from the front, at 1 m."""

    shapes: Complexes  # [angles, microphones or 1, bins]
    lags: Floats  # [angles], in samples
    parallax: bool = False  # as in `Calibration`
    doubt: float = 0.0  # the chance that it is all wrong: 0 if it was measured, 1 if nothing is known of it

    @classmethod
    def line_up(cls, spectra: Complexes, band: Floats) -> "Polar":
        """From [angles, microphones or 1, bins], judging arrivals within `band`."""
        mean = spectra.mean(1)
        level = np.sqrt(np.mean(np.abs(mean) ** 2, 0))
        lags = arrival_lags((mean * (band / (level + 0.1 * level.mean() + 1e-30))).astype(np.complex64))
        return cls(spectra * delay(-lags, 2 * (spectra.shape[-1] - 1))[:, None], lags)

    @classmethod
    def uniform(cls, pulse: Complexes) -> "Polar":
        return cls(pulse[None, None].astype(np.complex64), np.zeros(1))

    @cached_property
    def mean(self) -> Complexes:
        """[bins], over all angles and microphones."""
        return np.asarray(self.shapes.mean((0, 1)))

    @cached_property
    def rms(self) -> Floats:
        """[bins], likewise."""
        return np.asarray(np.sqrt(np.mean(np.abs(self.shapes) ** 2, (0, 1))))

    @cached_property
    def axis_rad(self) -> float:
        """The azimuth in which the loudspeaker is loudest."""
        energies = np.sum(np.abs(self.shapes) ** 2, (1, 2))
        return float(np.angle(energies @ np.exp(2j * np.pi * np.arange(len(energies)) / len(energies))))

    def towards(self, rays: Floats) -> Complexes:
        """Roughly, for unit rays [count, 3]: the measured response that lies as far off axis, on the same side."""
        turned = (rays[:, 0] + 1j * rays[:, 1]) * np.exp(-1j * self.axis_rad)
        azimuths = self.axis_rad + np.copysign(np.arccos(turned.real.clip(-1, 1)), turned.imag)
        nearest: Integers = np.rint(azimuths / (2 * np.pi) * len(self.lags)).astype(int) % len(self.lags)
        return self.spectra()[nearest]

    def shapes_at(self, turns: Floats) -> Complexes:
        """[..., microphones, bins], for the turns from the front [..., microphones] at which their rays leave."""
        count, capsules = len(self.shapes), np.arange(turns.shape[-1]) % self.shapes.shape[1]
        below, between = np.divmod(turns * count, 1)
        one, other = (self.shapes[(below.astype(int) + step) % count, capsules] for step in (0, 1))
        shapes: Complexes = one + between[..., None].astype(np.float32) * (other - one)
        return shapes

    def spectra(self) -> Complexes:
        """[angles, bins], with their lags put back."""
        spectra: Complexes = self.shapes.mean(1) * delay(self.lags, 2 * (self.shapes.shape[-1] - 1))
        return spectra
