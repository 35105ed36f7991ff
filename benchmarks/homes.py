"""Walls and bass in furnished homes, solved as waves: calibrate, find, correct, and print the figures by place.

python benchmarks/homes.py ~/.cache/wallsense-homes --seed 1 --count 4

A scene takes about 10 s to solve, and is then read from the folder. Empty the folder after changing the solver, a
cabinet or a place. homes_figures.py defines the figures.
"""

import argparse
import os
import sys
from itertools import product
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from homes_cabinets import CABINETS, FRONT, REAR
from homes_figures import Trial, confidence_table, figures_table
from homes_places import PLACES
from homes_store import Solved, Store
from homes_takes import calibrate, record

from wallsense.cli.progress import progress
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.pipeline import locate_walls


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="where solved scenes are kept")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--count", type=int, default=2, help="scenes for each place and cabinet (2)")
    parser.add_argument("--cabinets", nargs="+", choices=CABINETS, default=list(CABINETS))
    parser.add_argument("--places", nargs="+", choices=PLACES, default=list(PLACES))
    parser.add_argument("--driver", choices=(FRONT, REAR), default=FRONT, help="the one that plays (front)")
    parser.add_argument("--no-table-take", action="store_true", help="calibrate without the take on a bare table")
    parser.add_argument("--solve-only", action="store_true", help="fill the folder, and stop")
    parser.add_argument("--each", action="store_true", help="also say what went wrong in each scene")
    arguments = parser.parse_args()
    if arguments.count < 1:
        parser.error("--count must be 1 or more")
    if lacking := [name for name in arguments.cabinets if arguments.driver not in CABINETS[name].drivers]:
        parser.error(f"the {lacking[0]} cabinet has no {arguments.driver} driver: choose another with --cabinets")
    try:
        arguments.folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {arguments.folder}: {error.strerror}")
    return arguments


def try_home(store: Store, solved: Solved, model: DeviceModel) -> tuple[Trial, str]:
    """The trial, and its faults in words."""
    try:
        trial = Trial(solved.truth, locate_walls(record(store, solved), model))
    except MeasurementError as error:
        return Trial(solved.truth, None), f"refused as {error.code}"
    faults = {"missed": trial.missed, "false": trial.false}
    words = [f"{fault} {w.distance_m:.2f} m at {w.azimuth_deg:.0f}°" for fault, walls in faults.items() for w in walls]
    return trial, ", ".join(words) or "right"


def main() -> None:
    arguments = parse_arguments()
    by_cabinet: dict[str, list[Trial]] = {}
    for name in arguments.cabinets:
        store = Store(arguments.folder, CABINETS[name], arguments.driver)
        store.calibration()
        wanted = progress(list(product(arguments.places, range(arguments.count))), f"Solving, {name} cabinet")
        homes = [store.home(place, arguments.seed, index) for place, index in wanted]
        if arguments.solve_only:
            continue
        outcome = calibrate(store, on_table=not arguments.no_table_take)
        print(f"Calibration of the {name} cabinet: {outcome.verdict}", file=sys.stderr)
        for solved in homes:
            trial, faults = try_home(store, solved, outcome.model)
            by_cabinet.setdefault(f"{name} cabinet", []).append(trial)
            if arguments.each:
                print(f"  {solved.name}: {faults}", file=sys.stderr)
    if trials := [trial for group in by_cabinet.values() for trial in group]:
        by_place = {place: [trial for trial in trials if trial.truth.place == place] for place in arguments.places}
        in_rooms = [trial for trial in trials if trial.truth.place != "bookcase"]
        print(figures_table({**by_place, **by_cabinet, "all but bookcase": in_rooms, "all": trials}))
        print(f"\n{confidence_table(trials)}")


if __name__ == "__main__":
    main()
