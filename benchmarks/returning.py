"""Is a measurement at the seat used where it was made, and only there? Prints a Markdown table.

python benchmarks/returning.py --count 36 --seed 2

Each place lies in a corner, by one wall or in the middle of a room with modes. The measurement is bound to a report
from there. Then the speaker is left, put back or moved, and a second report decides whether the measurement is used.
A cell's first number counts the trials in which it stays in use. The second counts those in which it would come back
into use, if the speaker had been elsewhere in between.
"""

import argparse
import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from scoring.seats import DISTORTION, GEOMETRY, NOISE_DBFS, SWEEP, TUNING, Placement, calibrated, responses
from simulators.imperfections import ImperfectBackend
from simulators.modal_rooms import DRIVERS, RATE
from simulators.noises import bark, knock
from simulators.streams import track

from wallsense.base.arrays import Floats
from wallsense.daemon.worker.listening import Listener
from wallsense.drivers.cards.backend import Block
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.pipeline import locate_walls
from wallsense.dsp.placement import PlacementTracker
from wallsense.dsp.report import Report
from wallsense.dsp.seat.place import has_left, recognise
from wallsense.dsp.settings import Settings
from wallsense.dsp.sweep import TAIL_S
from wallsense.dsp.take import Take

ROOMS = 8  # the places share this many rooms, since a room's modes take seconds to find
MUSIC_S = 10
NOISIER_DB = 10.0  # a room with music and people in it, against one that is kept quiet for a sweep
BLOCK = RATE // 4  # samples
PUT_BACK_M, PUT_BACK_DEG = (0.05, 0.08), (10, 30)
MOVED_M = (0.3, 0.5)
CLEARANCE_M = 0.12  # from the speaker's centre to a wall


class Trial(NamedTuple):
    event: str  # what happened to the speaker
    method: str  # how the second report was measured
    stored: Report
    report: Report


def trials(count: int, seed: int) -> Iterator[Trial]:
    """Trials with a refused take are left out."""
    random = np.random.default_rng(seed)
    devices = [(driver, calibrated(driver, random), calibrated(driver, random, turns=4)) for driver in DRIVERS]
    rooms = [Placement.draw(random, l_shaped=index % 4 == 3).room for index in range(ROOMS)]
    for index in range(count):
        room, other_room = (rooms[choice] for choice in random.choice(ROOMS, 2, replace=False))
        place = replace(Placement.draw(random, l_shaped=False), room=room)
        middle_m = np.minimum(room.size_m, other_room.size_m) / 2
        far_axes = [[], [1], [0, 1]][index % 3]  # along which the speaker stands far from the walls
        place.source_m[far_axes] = middle_m[far_axes] + random.uniform(-0.2, 0.2, len(far_axes))
        yield from _trials_at(place, replace(place, room=other_room), *devices[index % len(devices)], random)


def _trials_at(
    place: Placement,
    twin: Placement,
    driver: str,
    model: DeviceModel,
    new_model: DeviceModel,
    random: np.random.Generator,
) -> Iterator[Trial]:
    facing_deg = random.uniform(0, 360)

    def heard_at(where: Placement, turn_deg: float = 0.0) -> Floats:
        tuning = 1 + random.uniform(-TUNING, TUNING)
        return responses(where.room, where.source_m, driver, tuning, facing_deg + random.choice([-1, 1]) * turn_deg)

    def shifted(range_m: tuple[float, float]) -> Placement:
        while True:
            there = place.nudged(random, random.uniform(*range_m))
            if place.room.holds(there.source_m, CLEARANCE_M):
                return there

    def record(heard: Floats, played: Floats, noise_dbfs: float) -> Floats:
        card = ImperfectBackend(noise_dbfs=noise_dbfs, distortion=DISTORTION, seed=int(random.integers(2**32)))
        return card.record(heard, played, TAIL_S)

    def swept(heard: Floats, device: DeviceModel, is_disturbed: bool = False) -> Report | None:
        recording = record(heard, SWEEP, NOISE_DBFS)
        if is_disturbed:  # by a sound that is as loud as the sweep
            sound, start = (knock, bark)[random.integers(2)](RATE, random)[:RATE], random.integers(RATE)
            recording[:, start : start + len(sound)] += sound * np.abs(recording).max()
        try:
            return locate_walls(Take(recording, SWEEP, RATE), device)
        except MeasurementError:
            return None

    def listened(heard: Floats) -> Report | None:
        """The listener's first report, which is its noisiest."""
        music = track(None, RATE, MUSIC_S, random)[: MUSIC_S * RATE] / 2
        recording, listener = record(heard, music, NOISE_DBFS + NOISIER_DB), Listener(model, Settings(), None, False)
        blocks = (Block(recording[:, n : n + BLOCK], music[n : n + BLOCK]) for n in range(0, len(music), BLOCK))
        return next((detection.report for block in blocks for detection in listener.hear(block)), None)

    first = heard_at(place)
    with_bass, without_bass, from_music = swept(first, model), swept(first, GEOMETRY), listened(first)
    events = {
        "At rest, 5 °C warmer": heard_at(place.warmed()),
        "Put back within 5 to 8 cm, turned by 10 to 30°": heard_at(shifted(PUT_BACK_M), random.uniform(*PUT_BACK_DEG)),
        "Moved by 30 to 50 cm": heard_at(shifted(MOVED_M)),
        "The same spot in another room": heard_at(twin),
    }
    for event, heard in events.items():
        by_listener = listened(heard)
        methods = {
            "Sweep": (with_bass, swept(heard, model)),
            "Sweep after a new calibration": (with_bass, swept(heard, new_model)),
            "Sweep with a knock or a bark": (with_bass, swept(heard, model, is_disturbed=True)),
            "Music": (with_bass, by_listener),
            "Music both times": (from_music, by_listener),
            "Sweeps with no bass measured": (without_bass, swept(heard, GEOMETRY)),
        }
        yield from (Trial(event, method, stored, new) for method, (stored, new) in methods.items() if stored and new)


def print_table(all_trials: Iterable[Trial]) -> None:
    cells: dict[str, dict[str, Counter[str]]] = defaultdict(lambda: defaultdict(Counter))
    for event, method, stored, report in all_trials:
        kept = not has_left(stored, report, moved=PlacementTracker(stored).update(report))
        back = recognise([stored], report, moved=True) is not None
        cells[method][event].update(kept=int(kept), back=int(back), trials=1)
    events = list(dict.fromkeys(event for row in cells.values() for event in row))
    print(f"| Second report | {' | '.join(events)} |\n|" + " --- |" * (1 + len(events)))
    for method, row in cells.items():
        counts = (f"{row[event]['kept']}, {row[event]['back']} of {row[event]['trials']}" for event in events)
        print(f"| {method} | {' | '.join(counts)} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=36, help="places (36)")
    parser.add_argument("--seed", type=int, default=2)
    arguments = parser.parse_args()
    print_table(trials(arguments.count, arguments.seed))


if __name__ == "__main__":
    main()
