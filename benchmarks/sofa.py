"""Measure what a measurement at the seat gains at positions that were not measured. Prints a Markdown table.

python benchmarks/sofa.py --count 40 --seed 1
python benchmarks/sofa.py --real FOLDER

Simulated, the sofa stands in the rooms of seats.py, and scoring/seats.py defines the error. FOLDER holds real responses
as text, named LOUDSPEAKER_POSITION.txt, with at least six positions for each loudspeaker.
"""

import argparse
import os
from collections import defaultdict
from dataclasses import replace
from itertools import combinations
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from scoring.seats import (
    CENTRES_HZ,
    FREQUENCIES_HZ,
    SEAT_CLEARANCE_M,
    SEAT_DISTANCE_M,
    WORSE_DB,
    Placement,
    band_levels_db,
    calibrated,
    error_db,
    record,
)
from simulators.modal_rooms import DRIVERS, RATE, TOP_MODE_HZ, through_driver

from wallsense.base.arrays import Floats
from wallsense.calibration.importing.seat_files import read_response
from wallsense.dsp.correction.biquad import magnitude_db
from wallsense.dsp.correction.design import design_correction
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.pipeline import locate_walls
from wallsense.dsp.report import Report
from wallsense.dsp.seat import bands
from wallsense.dsp.seat.measurement import Levels, SeatMeasurement, SeatOutput

SOFA_M, HEAD_M = 1.4, np.array([0.15, 0.1])  # the sofa's length, and how far a head strays forwards and upwards
MEASURED, SCORED = 9, 6  # positions
BASS_RINGING = (1.0, 2.2)  # as in seats.py
MEASURED_HZ = np.arange(15, 0.8 * TOP_MODE_HZ, 0.5)  # higher up, the midrange is taken to be flat
MIDRANGE_SD_DB = 1.0  # of that midrange's level, from position to position
PHONE_HZ = 100.0  # the corner of an uncalibrated microphone's second-order high-pass
# Each row's number of positions, and whether its microphone is calibrated.
ROWS = {"1 position": (1, True), "3 positions": (3, True), "9 positions": (9, True), "3, with a phone": (3, False)}
REAL_FROM_HZ = 78.0  # below this, a real loudspeaker's unknown roll-off would count as an error


def draw_sofa(place: Placement, random: np.random.Generator) -> Floats:
    """Positions [MEASURED + SCORED, 3] for a head. The first is near the middle, and each three span the sofa."""
    count = MEASURED + SCORED
    while True:
        along_m = SOFA_M * (((np.arange(count) + 1) % 3 + random.random(count)) / 3 - 0.5)
        offsets_m = np.column_stack([along_m, HEAD_M * random.uniform(-1, 1, (count, 2))])
        axes = [0, 1, 2] if random.random() < 0.5 else [1, 0, 2]  # along either wall
        heads_m = (*random.uniform(0, place.room.size_m[:2]), 1.05) + offsets_m[:, axes]
        is_far = np.linalg.norm(heads_m - place.source_m, axis=1).min() > SEAT_DISTANCE_M
        if is_far and all(place.room.holds(head_m, SEAT_CLEARANCE_M / 2) for head_m in heads_m):
            return heads_m


def measured(place: Placement, heads_m: Floats, driver: str, random: np.random.Generator) -> Floats:
    """The powers [positions, bands] that a flat microphone hears, with the driver's roll-off."""
    impulse = np.eye(1, 2 * RATE)[0]
    own = np.interp(
        MEASURED_HZ, np.fft.rfftfreq(2 * RATE, 1 / RATE), abs(np.fft.rfft(through_driver(impulse, driver, 1)))
    )
    powers = abs(own * place.room.pressure(place.source_m, heads_m, MEASURED_HZ)) ** 2 / place.room.midrange_power
    in_bands = np.array([bands.band_powers(MEASURED_HZ, power) for power in powers])
    midranges = 10 ** (random.normal(0, MIDRANGE_SD_DB, (len(heads_m), 1)) / 10)
    return np.where(MEASURED_HZ[-1] < bands.CENTRES_HZ, midranges, in_bands)


def filter_db(report: Report, positions: list[Levels], is_calibrated: bool, frequencies_hz: Floats) -> Floats:
    seat = SeatMeasurement((SeatOutput(positions=tuple(positions), calibrated=is_calibrated),)) if positions else None
    return magnitude_db(design_correction(report, seat=seat).filters, frequencies_hz)


def print_simulated(count: int, seed: int) -> None:
    random = np.random.default_rng(seed)
    devices = [(driver, calibrated(driver, random)) for driver in DRIVERS]
    errors_db = defaultdict(list)  # by row, [rooms, 2 + SCORED]: the sofa's mean, the room's, and each head's
    for index in range(count):
        driver, model = devices[index // 2 % len(devices)]
        place = Placement.draw(random, l_shaped=index % 2 == 1).ringing(random.uniform(*BASS_RINGING))
        try:
            report = locate_walls(record(place.room, place.source_m, driver, random, random.uniform(0, 360)), model)
        except MeasurementError:
            report = Report(walls=())
        heads_m = draw_sofa(place, random)
        heard = measured(place, heads_m[:MEASURED], driver, random)
        filters_db = {"No filter": 0.0, "The speaker alone": filter_db(report, [], True, FREQUENCIES_HZ)}
        for name, (positions, is_calibrated) in ROWS.items():
            microphone = 1 if is_calibrated else 1 / (1 + (PHONE_HZ / bands.CENTRES_HZ) ** 4)
            levels = [bands.as_levels(powers * microphone) for powers in heard[:positions]]
            filters_db[name] = filter_db(report, levels, is_calibrated, FREQUENCIES_HZ)
        at_heads = replace(place, seats_m=heads_m[MEASURED:]).seat_powers()
        for name, gain_db in filters_db.items():
            powers = (at_heads.mean(0), place.seat_power(), *at_heads)
            errors_db[name].append([error_db(band_levels_db(power, gain_db)) for power in powers])
    print("| Designed from | The sofa's mean | One seat on it | The room's mean | Sofas made worse |\n|" + " --- |" * 5)
    before_db = np.array(errors_db["No filter"])[:, 0]
    for name, rows in errors_db.items():
        sofa_db, room_db, *heads_db = np.transpose(rows)
        medians = " | ".join(f"{np.median(values_db):.1f} dB" for values_db in (sofa_db, heads_db, room_db))
        print(f"| {name} | {medians} | {np.sum(sofa_db > before_db + WORSE_DB)} of {count} |")


def print_real(folder: Path) -> None:
    """Each set of three positions is scored in turn. The filter is made from the others, or from each one of them."""
    by_loudspeaker = defaultdict(list)
    for path in sorted(folder.glob("*_*.txt")):
        by_loudspeaker[path.stem.rpartition("_")[0]].append(read_response(path))
    in_band = np.abs(np.log2(bands.CENTRES_HZ / CENTRES_HZ[CENTRES_HZ > REAL_FROM_HZ, None])) < 1 / 12
    errors_db = defaultdict(list)  # by row: the error of the three's mean, that with no filter, and each one's
    for positions in by_loudspeaker.values():
        powers = bands.powers_of(SeatOutput(positions=tuple(positions)))
        powers = np.nan_to_num(powers / np.array([[bands.midrange_power(own)] for own in powers]))

        def errors(scored: tuple[int, ...], gain_db: Floats | float, powers: Floats = powers) -> Floats:
            heard = np.vstack([powers[list(scored)].mean(0), powers[list(scored)]]) * 10 ** (gain_db / 10)
            return error_db(10 * np.log10(heard @ in_band.T / in_band.sum(1)))

        numbers = range(len(positions))
        for name, size in (("No filter", 0), ("1 position", 1), ("3 positions", 3)):
            for given in combinations(numbers, size):
                gain_db = filter_db(Report(walls=()), [positions[n] for n in given], False, bands.CENTRES_HZ)
                for scored in combinations(sorted(set(numbers) - set(given)), 3):
                    errors_db[name].append([errors(scored, 0.0)[0], *errors(scored, gain_db)])
    print("| Designed from | The mean of three other positions | One of them | Made worse |\n|" + " --- |" * 4)
    for name, rows in errors_db.items():
        before_db, mean_db, *each_db = np.transpose(rows)
        worse = f"{np.sum(mean_db > before_db + WORSE_DB)} of {len(rows)}"
        print(f"| {name} | {np.median(mean_db):.1f} dB | {np.median(each_db):.1f} dB | {worse} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=40, help="number of rooms (40)")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--real", type=Path, metavar="FOLDER", help="score real responses instead")
    arguments = parser.parse_args()
    if arguments.count < 1 or arguments.seed < 0:
        parser.error("--count must be at least 1, and --seed at least 0")
    if arguments.real:
        print_real(arguments.real)
    else:
        print_simulated(arguments.count, arguments.seed)


if __name__ == "__main__":
    main()
