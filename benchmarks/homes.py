"""Measure wall finding and bass correction in furnished homes that are simulated with a wave solver.

python benchmarks/homes.py ~/.cache/wallsense-homes --seed 1 --count 4 [--takes none open walls table]

Each cabinet is calibrated, and then measures in each kind of place. scoring/homes.py defines the columns.

Solving a scene takes about 10 s, and later runs read it from the folder. Empty the folder after changing the solver, a
cabinet or a place.
"""

import argparse
import os
import sys
from dataclasses import replace
from itertools import chain, product
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from scoring.homes import Trial, confidence_table, figures_table
from simulators.homes.cabinets import CABINETS, FRONT, REAR, WIDE_CABINETS
from simulators.homes.places import PLACES
from simulators.homes.store import Solved, Store
from simulators.homes.takes import calibrate, record_in_turn

from wallsense.cli.terminal import progress
from wallsense.dsp.device import Calibration, DeviceModel
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.pipeline import locate_walls

TAKES = ("none", "open", "walls", "table")  # stages of a calibration; each includes the takes of those before it
ALL_CABINETS = CABINETS | WIDE_CABINETS


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="where solved scenes are kept")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--count", type=int, default=2, help="scenes for each place and cabinet (2)")
    parser.add_argument("--cabinets", nargs="+", choices=ALL_CABINETS, default=list(CABINETS))
    parser.add_argument("--places", nargs="+", choices=PLACES, default=list(PLACES))
    parser.add_argument(
        "--drivers", nargs="+", choices=(FRONT, REAR), default=[FRONT], help="drivers that play in turn (front)"
    )
    parser.add_argument("--ideal", action="store_true", help="use tidy homes, and the very unit that was calibrated")
    parser.add_argument(
        "--takes", nargs="+", choices=TAKES, default=["table"], help="stages of calibration to compare (table)"
    )
    parser.add_argument("--solve-only", action="store_true", help="only solve the scenes and store them in the folder")
    parser.add_argument("--each", action="store_true", help="also print what went wrong in each scene")
    arguments = parser.parse_args()
    if arguments.count < 1:
        parser.error("--count must be 1 or more")
    if lacking := [name for name in arguments.cabinets if set(arguments.drivers) - set(ALL_CABINETS[name].drivers)]:
        parser.error(f"the {lacking[0]} cabinet has no rear driver: choose another with --cabinets")
    try:
        arguments.folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {arguments.folder}: {error.strerror}")
    return arguments


def calibrated(stores: list[Store], takes: str) -> DeviceModel:
    """The device calibrated up to the stage `takes`. Each store is one driver, which gets an output of its own."""
    loudspeakers = []
    for output, store in enumerate(stores):
        outcome = calibrate(store, on_table=takes == "table")
        print(f"Calibration of the {store.cabinet.name} cabinet, {store.driver}: {outcome.verdict}", file=sys.stderr)
        own, known = outcome.model.loudspeakers[0], outcome.model.loudspeaker.calibration
        open_alone = replace(known, directivity=None, pickup=None, parallax=False)
        known = {"none": Calibration(), "open": open_alone}.get(takes, known)
        loudspeakers.append(replace(own, calibration=known, name=store.driver, outputs=(output,)))
    return DeviceModel(
        outcome.model.sample_rate, outcome.model.microphones_m, tuple(loudspeakers), fed_separately=len(stores) > 1
    )


def try_home(stores: list[Store], home: list[Solved], model: DeviceModel) -> tuple[Trial, str]:
    """Measure in one home. Returns the trial, and a description of its missed and false walls.

    `home` holds the scene as solved for each driver. The report is judged against the first driver's truth.
    """
    solved = home[0]
    try:
        trial = Trial(solved.truth, locate_walls(record_in_turn(list(zip(stores, home, strict=True))), model))
    except MeasurementError as error:
        return Trial(solved.truth, None), f"refused as {error.code}"
    faults = {"missed": trial.missed, "false": trial.false}
    words = [
        f"{fault} {wall.distance_m:.2f} m at {wall.azimuth_deg:.0f}°"
        for fault, walls in faults.items()
        for wall in walls
    ]
    return trial, ", ".join(words) or "right"


def tables(by_cabinet: dict[str, list[Trial]], places: list[str]) -> str:
    """The figures by place and by cabinet, followed by the table of confidences."""
    trials = list(chain(*by_cabinet.values()))
    by_place = {place: [trial for trial in trials if trial.truth.place == place] for place in places}
    in_rooms = [trial for trial in trials if trial.truth.place != "bookcase"]
    figures = figures_table({**by_place, **by_cabinet, "all but bookcase": in_rooms, "all": trials})
    return f"{figures}\n\n{confidence_table(trials)}"


def main() -> None:
    arguments = parse_arguments()
    results: dict[str, dict[str, list[Trial]]] = {takes: {} for takes in arguments.takes}
    for name in arguments.cabinets:
        stores = [Store(arguments.folder, ALL_CABINETS[name], driver, arguments.ideal) for driver in arguments.drivers]
        for store in stores:
            store.calibration()
        wanted = progress(list(product(arguments.places, range(arguments.count))), f"Solving, {name} cabinet")
        homes = [[store.home(place, arguments.seed, index) for store in stores] for place, index in wanted]
        if arguments.solve_only:
            continue
        for takes, by_cabinet in results.items():
            model = calibrated(stores, takes)
            for home in homes:
                trial, faults = try_home(stores, home, model)
                by_cabinet.setdefault(f"{name} cabinet", []).append(trial)
                if arguments.each:
                    print(f"  {home[0].name}, --takes {takes}: {faults}", file=sys.stderr)
    if arguments.solve_only:
        return
    for takes, by_cabinet in results.items():
        print(f"--takes {takes}\n\n{tables(by_cabinet, arguments.places)}\n")
    if len(results) > 1:
        print(figures_table({f"--takes {takes}": list(chain(*each.values())) for takes, each in results.items()}))


if __name__ == "__main__":
    main()
