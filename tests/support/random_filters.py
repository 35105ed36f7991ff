"""Corrections for the players' tests: four fixed ones, and random ones of every shape that a design can have."""

from dataclasses import replace

import numpy as np

from wallsense.dsp.correction.biquad import magnitude_db
from wallsense.dsp.correction.design import design_correction
from wallsense.dsp.correction.equaliser import MAX_PEAKS, Biquad, Correction
from wallsense.dsp.correction.settings import LIMITS, CorrectionSettings
from wallsense.dsp.report import Report, Surface, Wall

CHECKED_HZ = np.geomspace(5, 23_000, 4000)
CORNER = Report(walls=(Wall(0.45, 180, 0.9), Wall(0.7, 270, 0.9)), surfaces=(Surface(0.8, None, 0.9),))


def with_headroom(*bands):
    """A correction of these biquads, whose preamp is just low enough for their peak gain."""
    bands = tuple(Biquad(band.type, *map(float, (band.frequency_hz, band.gain_db, band.q))) for band in bands)
    peak_db = magnitude_db(bands, CHECKED_HZ).max()
    return Correction(bands, -float(np.ceil(100 * max(peak_db, 0))) / 100)


def random_correction(random, high_shelves=0):
    """Up to one low shelf, one to MAX_PEAKS peaks, and this many high shelves. They cut no deeper than a design."""

    def band(kind, hz, gain_db, q):
        frequency_hz, q = (float(np.exp(random.uniform(*np.log(limits)))) for limits in (hz, q))
        return Biquad(kind, round(frequency_hz, 1), round(random.uniform(*gain_db), 2), round(q, 3))

    shelf_q = (0.707, 0.707)
    bands = (
        *(band("low_shelf", (30, 200), (-8, 3), shelf_q) for _ in range(random.integers(2))),
        *(band("peaking", (25, 700), (-10, 3), (0.5, 10)) for _ in range(random.integers(1, MAX_PEAKS + 1))),
        *(band("high_shelf", (1000, 10_000), (-4, 2), shelf_q) for _ in range(high_shelves)),
    )
    max_cut_db = LIMITS["max_cut_db"][1]
    scale = max_cut_db / max(-magnitude_db(bands, CHECKED_HZ).min(), max_cut_db)
    return with_headroom(*(replace(one, gain_db=round(scale * one.gain_db, 2)) for one in bands))


def random_tastes(random, count):
    """The designs for a corner as its owner moves the bass slider, by 0.5 to 6 dB at a time."""
    bass_db, designs = 0.0, []
    for _ in range(count):
        step_db = random.choice([0.5, 1, 2, 6]) * random.choice([-1, 1])
        bass_db += step_db if abs(bass_db + step_db) <= 6 else -step_db
        designs.append(design_correction(CORNER, CorrectionSettings(bass_db=float(bass_db))))
    return designs


# NEAR has a low shelf, as beside a wall. FAR has only narrow peaks, which ring for long. TILTED has high shelves too.
NEAR = with_headroom(
    Biquad("low_shelf", 80, -4.0, 0.707), Biquad("peaking", 47.3, -6.5, 6.0), Biquad("peaking", 210, 1.5, 1.0)
)
FAR = with_headroom(Biquad("peaking", 30, 3.0, 8.0), Biquad("peaking", 58.1, -8.0, 3.0))
TILTED = with_headroom(
    *NEAR.filters[::2], Biquad("high_shelf", 2000, 1.0, 0.707), Biquad("high_shelf", 10_000, -3.0, 0.707)
)
# FULL takes every slot, as a measurement at the seat may: narrow cuts for the room's modes, and boosts between them.
FULL = with_headroom(
    Biquad("low_shelf", 60, -3.0, 0.707),
    *(
        Biquad("peaking", round(hz, 1), *[(-8.0 + number / 4, 8.0), (-4.0, 5.0), (3.0, 5.0)][number % 3])
        for number, hz in enumerate(np.geomspace(45, 700, MAX_PEAKS))
    ),
    *TILTED.filters[2:],
)
