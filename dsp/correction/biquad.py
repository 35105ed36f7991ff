"""Equaliser sections as the Audio EQ Cookbook defines them, which is how every player here reads them."""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from wallsense.dsp.arrays import Complexes, Floats

BiquadType = Literal["peaking", "low_shelf", "high_shelf"]


@dataclass(frozen=True, slots=True)
class Biquad:
    type: BiquadType
    frequency_hz: float
    gain_db: float
    q: float

    def __post_init__(self) -> None:
        if self.type not in get_args(BiquadType):
            raise ValueError(f"There is no biquad of type {self.type!r}.")

    def response_db(self, frequencies_hz: Floats, sample_rate: int) -> Floats:
        level_db: Floats = 20 * np.log10(np.abs(self.response(frequencies_hz, sample_rate)))
        return level_db

    def response(self, frequencies_hz: Floats, sample_rate: int) -> Complexes:
        # The bilinear transform, with the section's own frequency kept in place.
        s = 1j * np.tan(np.pi * frequencies_hz / sample_rate) / np.tan(np.pi * self.frequency_hz / sample_rate)
        root = 10 ** (self.gain_db / 40)
        if self.type == "peaking":
            top, bottom = s * s + s * root / self.q + 1, s * s + s / (root * self.q) + 1
        else:
            slope = s * np.sqrt(root) / self.q
            top, bottom = root * (s * s + slope + root), root * s * s + slope + 1
            if self.type == "high_shelf":
                top, bottom = root**2 * bottom, top
        response: Complexes = top / bottom
        return response
