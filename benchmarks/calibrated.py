"""Measure how well a device finds walls with the profile that `wallsense calibrate` makes. Prints a Markdown table.

python benchmarks/calibrated.py --count 100 --seed 1

scoring/box_rooms.py defines the columns.
"""

import argparse
import os
from dataclasses import replace

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from scoring.box_rooms import HEADER, Score
from simulators.box_rooms import FAMILIES, Scene, make_room

from wallsense.calibration.procedure.guide import HAND_DEG, HAND_M
from wallsense.calibration.procedure.outcome import conclude
from wallsense.calibration.procedure.steps import OPEN, AcceptedTakes, Setup, Step, accept
from wallsense.drivers.cards.virtual.backend import VirtualBackend
from wallsense.drivers.cards.virtual.room import Room, living_room
from wallsense.dsp.settings import Settings
from wallsense.dsp.sweep import TAIL_S, exponential_sweep
from wallsense.dsp.take import Take

DEVICES = ("housed", "directional", "asymmetric")  # the families of box rooms whose devices are tried
DISTANCE_M = 0.5  # from the array to the wall during calibration
TOLERANCE_DB = 1.0  # standard deviation of the capsules' sensitivity


def score_device(name: str, count: int, seed: int) -> dict[str, Score]:
    """Calibrate one device, and score the same takes with three profiles.

    The quick profile comes from the take in the open alone. The full one adds 12 takes in front of a wall. The anechoic
    one is the simulator's own model of the device, so it has no calibration error.
    """
    random = np.random.default_rng(seed)
    device = replace(FAMILIES[name].device, tolerance_db=TOLERANCE_DB, seed=seed)
    sweep, card = exponential_sweep(device.sample_rate), VirtualBackend(device, seed=seed)

    def take(room: Room) -> Take:
        card.room, card.gain_db = room, random.uniform(-1, 1)
        return Take(card.play_and_record(sweep, TAIL_S), sweep, device.sample_rate)

    setup, heard = Setup(device.model(1), DISTANCE_M, 20.0), AcceptedTakes()
    accept(OPEN, take(living_room()), setup, heard)
    models = {"quick": conclude(heard, None).model}
    for azimuth_deg in range(0, 360, 30):
        wall = tuple(random.normal((DISTANCE_M, azimuth_deg), (HAND_M, HAND_DEG)))
        accept(Step.before_wall(azimuth_deg), take(living_room(wall)), setup, heard)
    models |= {"12 turns": conclude(heard, None).model, "anechoic": device.model()}

    scores = {label: Score() for label in models}
    for _ in range(count):
        room = make_room(FAMILIES["room"], random)
        recorded = take(room)
        for label, model in models.items():
            scores[label].add(Scene(recorded, model, room.walls(), ""), Settings())
    return scores


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=100, help="rooms for each device (100)")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    print(HEADER, flush=True)
    for name in DEVICES:
        for label, score in score_device(name, arguments.count, arguments.seed).items():
            print(score.row(f"{name}, {label}"), flush=True)


if __name__ == "__main__":
    main()
