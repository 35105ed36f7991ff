"""Equaliser sections as the Audio EQ Cookbook defines them, which is how every player here reads them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from wallsense.dsp.arrays import Complexes, Floats

BiquadType = Literal["peaking", "low_shelf", "high_shelf"]
DESIGN_RATE = 48_000  # the sections that correct the bass lie so low that another rate hardly changes them
SHELF_Q = 0.707  # the one value that all players agree on: some ignore a shelf's Q, and use this


@dataclass(frozen=True, slots=True)
class Biquad:
    type: BiquadType
    frequency_hz: float
    gain_db: float
    q: float

    def __post_init__(self) -> None:
        if self.type not in get_args(BiquadType):
            raise ValueError(f"There is no biquad of type {self.type!r}.")

    def response_db(self, frequencies_hz: Floats, sample_rate: int = DESIGN_RATE) -> Floats:
        return decibels(self.response(frequencies_hz, sample_rate))

    def response(self, frequencies_hz: Floats, sample_rate: int = DESIGN_RATE) -> Complexes:
        return section_response(
            self.type, np.array([self.frequency_hz, self.gain_db, self.q]), frequencies_hz, sample_rate
        )


def section_response(kind: BiquadType, tuning: Floats, frequencies_hz: Floats, sample_rate: int) -> Complexes:
    """[..., frequencies], for a `tuning` [3, ...] of frequency, gain and Q."""
    frequency_hz, gain_db, q = tuning[..., None]
    # The bilinear transform, with the section's own frequency kept in place.
    s = 1j * np.tan(np.pi * frequencies_hz / sample_rate) / np.tan(np.pi * frequency_hz / sample_rate)
    root = 10 ** (gain_db / 40)
    if kind == "peaking":
        top, bottom = s * s + s * root / q + 1, s * s + s / (root * q) + 1
    else:
        slope = s * np.sqrt(root) / q
        low, high = s * s + slope + root, root * s * s + slope + 1
        top, bottom = (root * low, high) if kind == "low_shelf" else (root * high, low)
    response: Complexes = top / bottom
    return response


def in_series(filters: Iterable[Biquad], frequencies_hz: Floats, sample_rate: int = DESIGN_RATE) -> Complexes:
    response = np.ones(len(frequencies_hz), complex)
    for section in filters:
        response *= section.response(frequencies_hz, sample_rate)
    return response


def decibels(response: Complexes) -> Floats:
    level_db: Floats = 20 * np.log10(np.abs(response))
    return level_db
