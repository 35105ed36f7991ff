"""Responses at the seat that are made of known parts: a driver's roll-off, room modes and nulls."""

import numpy as np
from scipy import signal

from wallsense.dsp.seat.bands import CENTRES_HZ, as_levels
from wallsense.dsp.seat.measurement import SeatOutput


def butterworth_db(order, corner_hz, kind="high"):
    return 20 * np.log10(abs(signal.freqs(*signal.butter(order, corner_hz, kind, analog=True), CENTRES_HZ)[1]))


def bell_db(centre_hz, gain_db, octaves=0.1):
    return gain_db * np.exp(-0.5 * (np.log2(CENTRES_HZ / centre_hz) / octaves) ** 2)


def heard(*positions_db, calibrated=True, **fields):
    """An output with these levels [bands] at its positions."""
    positions = tuple(as_levels(10 ** (level_db / 10)) for level_db in positions_db)
    return SeatOutput(positions=positions, calibrated=calibrated, **fields)


def at(hertz, curve):
    return np.interp(hertz, CENTRES_HZ, curve)
