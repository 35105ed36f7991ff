"""Measure how many walls are found in simulated rooms, and how accurately. Prints a Markdown table.

python benchmarks/accuracy.py --families room table --count 100 --seed 1 --list

Each row is one family of scenes. scoring/box_rooms.py defines the columns.
"""

import argparse
import os
import sys

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from scoring.box_rooms import HEADER, Score, described
from simulators.box_rooms import FAMILIES, make_scene

from wallsense.dsp.settings import DEFAULT_METHOD, METHODS, Settings


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="families:\n" + "\n".join(f"  {name:12} {family.summary}" for name, family in FAMILIES.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES), metavar="NAME")
    parser.add_argument("--count", type=int, default=100, help="scenes in each family (100)")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--method", choices=METHODS, default=DEFAULT_METHOD)
    parser.add_argument(
        "--list", action="store_true", help="list each missed or false wall, and each refusal, on stderr"
    )
    arguments = parser.parse_args()
    if arguments.count < 1 or arguments.seed < 0:
        parser.error("--count must be at least 1, and --seed at least 0")

    print(HEADER, flush=True)
    for name in arguments.families:
        score = Score()
        for index in range(arguments.count):
            scene = make_scene(name, arguments.seed, index)
            faults = score.add(scene, Settings(method=arguments.method))
            if faults and arguments.list:
                truth = "; ".join(map(described, scene.walls))
                print(f"{name} {index}: {'; '.join(faults)}\n    truth {truth}; {scene.description}", file=sys.stderr)
        print(score.row(name), flush=True)


if __name__ == "__main__":
    main()
