"""Made-up measurements at the seat, as messages."""

import math

from wallsense.dsp.seat.measurement import BAND_COUNT, BANDS_AN_OCTAVE, FIRST_BAND_HZ


def with_boom(frequency_hz, positions=1, **fields):
    """An output that is flat at every position, but for a peak of 12 dB."""
    octaves = (band / BANDS_AN_OCTAVE - math.log2(frequency_hz / FIRST_BAND_HZ) for band in range(BAND_COUNT))
    levels_db = [round(12 * math.exp(-0.5 * (octave / 0.2) ** 2), 1) for octave in octaves]
    return {
        "name": "",
        "channels": [],
        "kind": "loudspeaker",
        "calibrated": True,
        "positions": [levels_db] * positions,
        **fields,
    }


def measurement(*outputs):
    return {"outputs": list(outputs)}


def largest_measurement():
    """Every list is full, and every level and every letter takes as many bytes as it can."""
    positions = [[-299.9] * BAND_COUNT] * 9
    name = "\N{SPEAKER}" * 200
    return measurement(
        *(with_boom(100, name=name, channels=[n], positions=9) | {"positions": positions} for n in range(10))
    )
