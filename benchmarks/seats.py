"""Measure the bass at the seats of rooms with modes, with and without the correction. Prints a Markdown table.

python benchmarks/seats.py --count 40 --seed 1
python benchmarks/seats.py --builds --count 20 --seed 1

scoring/seats.py defines the error.
"""

import argparse
import os
from collections import Counter
from dataclasses import replace

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from scoring import builds
from scoring.seats import CENTRES_HZ, FREQUENCIES_HZ, WORSE_DB, Placement, band_levels_db, calibrated, error_db, record
from simulators.builds import CASES
from simulators.modal_rooms import DRIVERS

from wallsense.base.arrays import Floats
from wallsense.dsp.correction.biquad import magnitude_db
from wallsense.dsp.correction.design import design_correction
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.pipeline import locate_walls
from wallsense.dsp.report import Report

SETTINGS = {
    "Default": CorrectionSettings(),
    "`walls_only`": CorrectionSettings(walls_only=True),
    "`free_field`": CorrectionSettings(target="free_field"),
}
# Range of the ratio of the reverberation time in the bass to that in the midrange. In measured homes it is up to 2.2 at
# 63 Hz.
BASS_RINGING = (1.0, 2.2)


def levels_db(count: int, seed: int) -> dict[str, Floats]:
    """For each row of the table, the band levels in dB as [rooms, 2, bands]: before and after the correction.

    Box rooms and L-shaped rooms alternate, and the driver changes after every second room. A row that goes seat by
    seat has each seat in the place of a room.
    """
    random = np.random.default_rng(seed)
    devices = [(driver, calibrated(driver, random)) for driver in DRIVERS]
    rows: dict[str, list[list[Floats]]] = {}
    for index in range(count):
        (driver, model), place = devices[index // 2 % len(devices)], Placement.draw(random, l_shaped=index % 2 == 1)
        try:
            report = locate_walls(record(place.room, place.source_m, driver, random, random.uniform(0, 360)), model)
        except MeasurementError:
            report = Report(walls=())
        filters_db = {
            name: magnitude_db(design_correction(report, one).filters, FREQUENCIES_HZ) for name, one in SETTINGS.items()
        }
        power, default_db = place.seat_power(), filters_db["Default"]
        cases = {"None": (power, 0.0)} | {name: (power, filter_db) for name, filter_db in filters_db.items()}
        cases["Default, then nudged by 5 cm"] = (place.nudged(random).seat_power(), default_db)
        cases["Default, then 5 °C warmer"] = (place.warmed().seat_power(), default_db)
        cases["Default, L-shaped rooms" if index % 2 else "Default, box rooms"] = (power, default_db)
        for name, (seat_power, filter_db) in cases.items():
            rows.setdefault(name, []).append([band_levels_db(seat_power), band_levels_db(seat_power, filter_db)])
        for name, filter_db in (("None, seat by seat", 0.0), ("Default, seat by seat", default_db)):
            at_seats = [[band_levels_db(own), band_levels_db(own, filter_db)] for own in place.seat_powers()]
            rows.setdefault(name, []).extend(at_seats)
    return {name: np.array(rooms) for name, rooms in rows.items()}


def print_builds(count: int, seed: int) -> None:
    """Compare the loudspeaker builds in the same rooms, which ring in the bass. A refused take gets no correction."""
    random = np.random.default_rng(seed)
    places = [Placement.draw(random, index % 2 == 1).ringing(random.uniform(*BASS_RINGING)) for index in range(count)]
    models = {name: builds.calibrated(as_made, random).model for name, (as_made, _) in CASES.items()}
    errors_db: dict[str, list[Floats]] = {name: [] for name in CASES}
    remarks = {name: Counter[str]() for name in CASES}
    for place, turn_deg in zip(places, random.uniform(-30, 30, count), strict=True):
        place = replace(place, source_m=np.maximum(place.source_m, (0.35, 0.25, 0)))  # leave space for a deep cabinet
        for name, (_, at_home) in CASES.items():
            try:
                take = builds.record(place.room, place.source_m, at_home, random, turn_deg)
                report = locate_walls(take, models[name])
            except MeasurementError as refusal:
                report = Report(walls=(), warnings=(refusal.code,))
            if report.bass:
                remarks[name]["measured"] += 1
            remarks[name].update(warning for warning in report.warnings if "channel" not in warning)
            power = builds.seat_power(place, at_home, turn_deg)
            filter_db = magnitude_db(design_correction(report).filters, FREQUENCIES_HZ)
            errors_db[name].append(error_db(np.array([band_levels_db(power), band_levels_db(power, filter_db)])))
    print("| Build | Error before | After | Rooms made worse | Bass measured |\n|" + " --- |" * 5)
    for name, rooms_db in errors_db.items():
        before_db, after_db = np.transpose(rooms_db)
        worse, measured = np.sum(after_db > before_db + WORSE_DB), remarks[name].pop("measured", 0)
        print(f"| {name} | {np.median(before_db):.1f} dB | {np.median(after_db):.1f} dB | {worse} | {measured} |")
    for name, counts in remarks.items():
        for text, times in counts.most_common():
            print(f"\n{name}, {times} times: {text}", end="")
    print()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=40, help="number of rooms (40)")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--builds", action="store_true", help="compare loudspeaker builds, in rooms with ringing bass")
    arguments = parser.parse_args()
    if arguments.count < 1 or arguments.seed < 0:
        parser.error("--count must be at least 1, and --seed at least 0")
    if arguments.builds:
        print_builds(arguments.count, arguments.seed)
        return
    print("| Correction | Error | Highest band | Level to 200 Hz | Made worse |\n|" + " --- |" * 5)
    for name, rooms_db in levels_db(arguments.count, arguments.seed).items():
        (before_db, after_db), corrected_db = error_db(rooms_db).T, rooms_db[:, 1]
        peak_db, level_db = np.median(corrected_db.max(1)), np.median(corrected_db[:, CENTRES_HZ < 210].mean(1))
        worse = f"{np.sum(after_db > before_db + WORSE_DB)} of {len(after_db)}"
        print(f"| {name} | {np.median(after_db):.1f} dB | {peak_db:+.1f} dB | {level_db:+.1f} dB | {worse} |")


if __name__ == "__main__":
    main()
