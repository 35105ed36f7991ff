"""Compare microphone rings of several counts and radii, to show which array is worth building.

python benchmarks/arrays.py ~/.cache/wallsense-homes --seed 11 --count 3

Each ring gets a full calibration, and then measures in the same furnished homes, which are those of homes.py. Solving a
scene takes about 15 s. One solution serves all rings, and later runs read it from the folder. scoring/homes.py defines
the columns.
"""

import argparse
import os
import sys
from itertools import product
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from scoring.homes import Trial, figures_table
from simulators.homes.cabinets import RING_COUNTS, RING_RADII_M, WIDE_CABINETS
from simulators.homes.places import PLACES
from simulators.homes.store import Solved, Store
from simulators.homes.takes import calibrate, record

from wallsense.cli.terminal import progress
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.pipeline import locate_walls


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="where solved scenes are kept")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--count", type=int, default=2, help="scenes for each place and cabinet (2)")
    parser.add_argument("--cabinets", nargs="+", choices=WIDE_CABINETS, default=list(WIDE_CABINETS))
    arguments = parser.parse_args()
    if arguments.count < 1:
        parser.error("--count must be 1 or more")
    try:
        arguments.folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {arguments.folder}: {error.strerror}")
    return arguments


def try_array(store: Store, homes: list[Solved]) -> tuple[list[Trial], str]:
    """Calibrate the array and measure in each home. Returns the trials and the calibration's verdict.

    If the calibration is refused, every home counts as a refused take.
    """
    try:
        outcome = calibrate(store)
    except MeasurementError as error:
        return [Trial(home.truth, None) for home in homes], f"refused as {error.code}"
    trials = []
    for home in homes:
        try:
            trials.append(Trial(home.truth, locate_walls(record(store, home), outcome.model)))
        except MeasurementError:
            trials.append(Trial(home.truth, None))
    return trials, outcome.verdict


def main() -> None:
    arguments = parse_arguments()
    scenes = list(product(PLACES, range(arguments.count)))
    by_array: dict[str, list[Trial]] = {}
    by_count: dict[str, list[Trial]] = {}
    by_radius: dict[str, list[Trial]] = {}
    for name, count, radius_m in product(arguments.cabinets, RING_COUNTS, RING_RADII_M):
        store = Store(arguments.folder, WIDE_CABINETS[name].with_ring(count, radius_m))
        homes = [store.home(place, arguments.seed, index) for place, index in progress(scenes, f"Solving, {name}")]
        trials, verdict = try_array(store, homes)
        microphones, radius = f"{count} microphones", f"at {1000 * radius_m:g} mm"
        print(f"Calibration of the {name} cabinet, {microphones} {radius}: {verdict}", file=sys.stderr)
        for groups, key in ((by_array, f"{microphones} {radius}"), (by_count, microphones), (by_radius, radius)):
            groups.setdefault(key, []).extend(trials)
    print(figures_table(by_array | by_count | by_radius))


if __name__ == "__main__":
    main()
