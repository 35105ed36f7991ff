"""Measure listening mode while a speaker that plays music is carried from one furnished home to the next.

python benchmarks/homes_listening.py ~/.cache/wallsense-homes --seed 1 --count 4 [--music FOLDER]

The homes and the columns are those of homes.py. Each home is judged by the last report that was published before the
speaker left it. If two homes in a row have much the same walls and bass, the listener rightly publishes no change.
"""

import argparse
import os
from itertools import chain, product
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from scoring.homes import Trial, figures_table
from simulators.homes.cabinets import CABINETS, SAMPLE_RATE
from simulators.homes.card import SolvedRoom
from simulators.homes.places import PLACES
from simulators.homes.store import Store
from simulators.homes.takes import calibrate, impulse_responses
from simulators.streams import Session, audio_files, track

STAY_S = 14.0  # time spent in each home


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="where solved scenes are kept")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--count", type=int, default=2, help="scenes for each place and cabinet (2)")
    parser.add_argument("--music", type=Path, help="a folder of tracks (default: synthesised music)")
    arguments = parser.parse_args()
    random, tracks = np.random.default_rng(arguments.seed), audio_files(arguments.music) or [None]
    stays = list(product(range(arguments.count), PLACES))
    trials, delays_s, repeats = [], [], 0
    for cabinet in CABINETS.values():
        store, card = Store(arguments.folder, cabinet), SolvedRoom()
        music = (track(tracks[random.integers(len(tracks))], SAMPLE_RATE, STAY_S + 1, random) for _ in stays)
        session = Session(card, calibrate(store).model, chain(music))
        latest_report = None
        for index, place in stays:
            solved, moved_s = store.home(place, arguments.seed, index), session.now_s
            card.move_to(impulse_responses(store, solved))
            detections = [(session.now_s, item) for item in session.run(STAY_S)]
            changes_s = [at_s - moved_s for at_s, item in detections if item.changed]
            latest_report = detections[-1][1].report if detections else latest_report
            trials.append(Trial(solved.truth, latest_report))
            delays_s += changes_s[:1]  # the first change is the move, and any more are repeats
            repeats += len(changes_s[1:])
    print(
        figures_table(
            {**{place: [trial for trial in trials if trial.truth.place == place] for place in PLACES}, "all": trials}
        )
    )
    print(
        f"\n{np.sum(np.array(delays_s) <= 10)} of {len(trials)} moves were published within 10 s, with a median of "
        f"{np.median(delays_s):.1f} s. {repeats} were published again."
    )


if __name__ == "__main__":
    main()
