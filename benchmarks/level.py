"""Test the search for the sweep's level on healthy devices: its cost and its false alarms. Prints a Markdown table.

python benchmarks/level.py --count 100 --seed 1 --noises FOLDER

The devices and rooms are those of accuracy.py, with a gain from -20 to +20 dB and noise from -80 to -60 dBFS. Each
search starts with no stored level. Afterwards the loudspeaker is muted, so that the microphones hear only household
sounds, which must not make the search raise the level.
"""

import argparse
import os
from collections import Counter
from dataclasses import replace
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from scoring.box_rooms import Score
from simulators.box_rooms import FAMILIES, TOLERANCE_DB, make_room
from simulators.imperfections import ImperfectBackend
from simulators.streams import Household, audio_files

from wallsense.base.arrays import Floats
from wallsense.calibration.level_search import LevelSearch
from wallsense.calibration.profile import Profile
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.pipeline import locate_walls
from wallsense.dsp.settings import SWEEP_S, Settings
from wallsense.dsp.sweep import TAIL_S
from wallsense.dsp.take import Take

# The families of box rooms that are used.
NAMES = [name for name, family in FAMILIES.items() if not (family.skewed or family.rough)]
MUTED_TAKES = 5  # searches with a muted loudspeaker, for each device


def try_device(index: int, seed: int, noises: list[Path], score: Score, counts: Counter[str]) -> float:
    """Run the searches on one device, and add to `score` and `counts`. Returns the level found, in dBFS."""
    random, family = np.random.default_rng([seed, index]), FAMILIES[NAMES[index % len(NAMES)]]
    device, room = replace(family.device, tolerance_db=TOLERANCE_DB, seed=index), make_room(family, random)
    gain_db, noise_dbfs = random.uniform(-20, 20), random.uniform(-80, -60)
    card = ImperfectBackend(device, room, gain_db=gain_db, noise_dbfs=noise_dbfs, distortion=0.02, seed=index)
    model = replace(family.device, housing=False).model(family.angles)
    profile, search = Profile.of(model), LevelSearch()
    sweep, recording = search.run(lambda played: card.play_and_record(played, TAIL_S), profile, SWEEP_S)
    try:
        walls = locate_walls(Take(recording, sweep, model.sample_rate), model).walls
    except MeasurementError:
        walls, score.refusals = (), score.refusals + 1
    score.count(walls, room.walls(), Settings().max_distance_m)
    counts["sweeps"] += len(search.readings)
    counts["unheard"] += search.readings[-1].snr_db is None
    counts["overloaded"] += any(reading.clipped or reading.distorted for reading in search.readings)

    card.gain_db, household = -200, Household(device, noises, random)

    def muted(played: Floats) -> Floats:
        return household.add_to(card.play_and_record(played, TAIL_S))

    for _ in range(MUTED_TAKES):
        (deaf := LevelSearch()).run(muted, profile, SWEEP_S)
        counts["louder"] += max(reading.level_dbfs for reading in deaf.readings) > deaf.readings[0].level_dbfs
    return search.level_dbfs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=100, help="number of devices (100)")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--noises", type=Path, metavar="FOLDER", help="recorded sounds to add to the synthesised ones")
    arguments = parser.parse_args()
    count, noises, score, counts = arguments.count, audio_files(arguments.noises), Score(), Counter[str]()
    levels_dbfs = [try_device(index, arguments.seed, noises, score, counts) for index in range(count)]
    rows = {
        "The level found: lowest, median and highest": "{:g}, {:g} and {:g} dBFS".format(
            *np.percentile(levels_dbfs, (0, 50, 100))
        ),
        "Sweeps in a first search": f"{counts['sweeps'] / count:.1f}",
        "Walls found at that level": f"{len(score.errors)} of {score.walls}, and {score.ghosts} false",
        "Refused, or not heard": f"{score.refusals} and {counts['unheard']} of {count}",
        "Taken for overloaded": f"{counts['overloaded']} of {count}",
        "Muted, yet it got louder": f"{counts['louder']} of {MUTED_TAKES * count}",
    }
    print("| Figure | Measured |\n| --- | --- |", *(f"| {name} | {value} |" for name, value in rows.items()), sep="\n")


if __name__ == "__main__":
    main()
