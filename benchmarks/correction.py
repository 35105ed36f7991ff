"""How much of a room's boundary gain the correction removes, against an exact modal sum. Prints a Markdown table.

python benchmarks/correction.py --count 30 --seed 1
"""

import argparse
import math
import os
from dataclasses import dataclass, replace

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from simulators.modal_sum import radiated_power

from wallsense.drivers.cards.virtual.backend import VirtualBackend
from wallsense.drivers.cards.virtual.device import VirtualDevice
from wallsense.drivers.cards.virtual.room import Boundary, Room
from wallsense.dsp.arrays import Floats
from wallsense.dsp.correction.design import Correction, design_correction
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.pipeline import locate_walls
from wallsense.dsp.report import Report, Surface, Wall
from wallsense.dsp.sweep import TAIL_S, exponential_sweep
from wallsense.dsp.take import Take

EDGES_HZ = np.geomspace(50, 500, 6)  # of bands two thirds of an octave wide
FREQUENCIES_HZ = np.arange(50, 500, 0.5)  # several to a mode's width
UNCORRECTED = "none"


@dataclass(frozen=True, slots=True, eq=False)
class Placement:
    size_m: Floats
    source_m: Floats  # from a corner of the floor
    reverberation_s: float

    @classmethod
    def draw(cls, random: np.random.Generator) -> "Placement":
        size_m = random.uniform((4.0, 3.5, 2.4), (8.0, 6.0, 3.0))
        return cls(size_m, random.uniform((0.15, 0.15, 0.3), (1.2, 1.2, 1.2)), random.uniform(0.3, 0.6))

    @property
    def reflectance(self) -> float:
        """Of every boundary, from Eyring's formula for the reverberation time."""
        area_m2 = 2 * float(self.size_m @ np.roll(self.size_m, 1))
        return math.exp(-0.161 * np.prod(self.size_m) / (2 * area_m2 * self.reverberation_s))


def errors_db(placement: Placement, random: np.random.Generator) -> dict[str, float]:
    """The rms, over the bands, of the radiated power against free field, with each correction."""
    power = radiated_power(placement.size_m, placement.source_m, placement.reverberation_s, FREQUENCIES_HZ)
    x, y, z = placement.source_m
    walls = Report(walls=(Wall(x, 180, placement.reflectance), Wall(y, 270, placement.reflectance)))
    heard, dull = (_measured(placement, dull_above_hz, random) for dull_above_hz in (math.inf, 5000.0))
    corrections = {
        UNCORRECTED: Correction(),
        "from the two walls": design_correction(walls),
        "from the two walls and the floor": design_correction(
            replace(walls, surfaces=(Surface(z, None, placement.reflectance),))
        ),
        "from a recording's walls": design_correction(heard, CorrectionSettings(walls_only=True)),
        "from a recording": design_correction(heard),
        "from a recording, every wall dull above 5 kHz": design_correction(dull),
    }
    return {name: band_error_db(power, correction) for name, correction in corrections.items()}


def band_error_db(power: Floats, correction: Correction) -> float:
    corrected = power * 10 ** (correction.response_db(FREQUENCIES_HZ) / 10)
    sums, counts = (np.histogram(FREQUENCIES_HZ, EDGES_HZ, weights=weights)[0] for weights in (corrected, None))
    levels_db = 10 * np.log10(sums / counts)
    return float(np.sqrt(np.mean(levels_db**2)))


def _measured(placement: Placement, dull_above_hz: float, random: np.random.Generator) -> Report:
    """The whole chain: a sweep in the same room, and whatever is reported of it. A refusal leaves the filter flat."""
    device = VirtualDevice()
    behind_m = placement.source_m - device.loudspeaker_m
    back, right, floor, front, left, ceiling = (
        Boundary(distance_m, placement.reflectance, math.inf if index % 3 == 2 else dull_above_hz)
        for index, distance_m in enumerate((*behind_m, *(placement.size_m - behind_m)))
    )
    room = Room(front=front, left=left, back=back, right=right, floor=floor, ceiling=ceiling)
    room = replace(room, turn_deg=random.uniform(0, 360), reverberation_s=placement.reverberation_s)
    seed = int(random.integers(2**32))
    backend = VirtualBackend(replace(device, tolerance_db=0.5, seed=seed), room, seed=seed)
    sweep = exponential_sweep(device.sample_rate)
    try:
        return locate_walls(Take(backend.play_and_record(sweep, TAIL_S), sweep, device.sample_rate), device.model())
    except MeasurementError:
        return Report(walls=())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=30, help="rooms (30)")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    if arguments.count < 1 or arguments.seed < 0:
        parser.error("--count must be at least 1, and --seed at least 0")
    random = np.random.default_rng(arguments.seed)
    rooms = [errors_db(Placement.draw(random), random) for _ in range(arguments.count)]

    before_db = np.array([room[UNCORRECTED] for room in rooms])
    print("| Correction | Median rms error | Of the uncorrected | Largest | Rooms made worse |\n|" + " --- |" * 5)
    for name in rooms[0]:
        after_db = np.array([room[name] for room in rooms])
        share, worse = np.median(after_db) / np.median(before_db), np.sum(after_db > before_db)
        cells = f"{np.median(after_db):.2f} dB | {share:.0%} | {after_db.max():.2f} dB | {worse} of {len(rooms)}"
        print(f"| {name} | {cells} |")


if __name__ == "__main__":
    main()
