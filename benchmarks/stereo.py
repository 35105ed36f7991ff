"""Measure a cabinet with two drivers, and a stereo pair, in simulated rooms. Prints Markdown tables.

python benchmarks/stereo.py takes --count 40 --music FOLDER
python benchmarks/stereo.py cost
python benchmarks/stereo.py moves --count 12
python benchmarks/stereo.py jack --minutes 2

takes  How many walls are found from sweeps, from stereo music and from mono music?
cost   How much more processor time does the analysis need for two drivers than for one?
moves  How soon does listening mode publish a turn of the speaker?
jack   What does the real service cost in real time?
"""

import argparse
import os
import sys
import time
from dataclasses import replace
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import psutil
from listening import DEBIAN_MUSIC, MAX_DISTANCE_M, SETTLING_S, TURN_DEG, WATCHED_S, WITHIN_S
from scoring.box_rooms import HEADER, Score
from simulators.furnishing import turned
from simulators.stereo_rooms import MODELS, RATE, make_card, make_scene, played
from simulators.streams import Session, audio_files, track

from wallsense.dsp.pipeline import warm_up
from wallsense.dsp.settings import Settings

COST_SCENES = 9  # scenes over which the median time is taken


def takes(arguments: argparse.Namespace, tracks: list[Path | None]) -> None:
    """Score single takes of each layout and kind of programme, using the tracks in rotation.

    With mono music, a pair reports only walls whose echoes arrive before the sound of any partner could.
    """
    print(HEADER, flush=True)
    rows = [("cabinet", "sweeps"), *((layout, kind) for kind in ("stereo", "mono") for layout in ("cabinet", "pair"))]
    for layout, kind in rows:
        score = Score()
        for index in range(arguments.count):
            path, random = tracks[index % len(tracks)], np.random.default_rng([arguments.seed, index])
            scene = make_scene(layout, played(layout, kind, path, random), random)
            if (faults := score.add(scene, Settings())) and arguments.list:
                print(layout, kind, index, path and path.stem, *faults, sep="; ", file=sys.stderr)
        print(score.row(f"{layout}, {kind}"), flush=True)


def cost(arguments: argparse.Namespace, tracks: list[Path | None]) -> None:
    """Time the analysis of the same rooms and programme, with one of the cabinet's drivers and with both."""
    print("| Played | One driver | Two | Ratio |\n| --- | --- | --- | --- |")
    for kind in ("sweeps", "stereo"):
        spent_s = np.zeros((COST_SCENES, 2))
        for index, column in np.ndindex(spent_s.shape):
            layout, random = ("single", "cabinet")[column], np.random.default_rng([arguments.seed, index])
            scene = make_scene(layout, played(layout, kind, tracks[index % len(tracks)], random), random)
            started_s = time.process_time()
            Score().add(scene, Settings())
            spent_s[index, column] = time.process_time() - started_s
        one_s, two_s = np.median(spent_s, 0)
        ratio = np.median(spent_s[:, 1] / spent_s[:, 0])
        print(f"| {kind} | {1000 * one_s:.0f} ms | {1000 * two_s:.0f} ms | {ratio:.2f} |", flush=True)


def moves(arguments: argparse.Namespace, tracks: list[Path | None]) -> None:
    """Listen before and after a turn of the speaker. In every second session the reference has a drifting clock."""
    print(f"| Played | Turns | Within {WITHIN_S:g} s | Median | Walls found | Ghosts | False changes | Of a core |")
    print("| --- " * 8 + "|")
    for layout, kind in ((layout, kind) for kind in ("stereo", "mono") for layout in ("cabinet", "pair")):
        score, delays_s, false_changes, cpu_loads = Score(), [], 0, []
        for index in range(arguments.count):
            random = np.random.default_rng([arguments.seed, index])
            programme = played(layout, kind, tracks[index % len(tracks)], random, SETTLING_S + WATCHED_S + 2)
            card = replace(make_card(layout, random), drift_ppm=index % 2 * random.uniform(-100, 100))
            session = Session(card, MODELS[layout], iter([programme]))
            for room, duration_s in ((card.room, SETTLING_S), (turned(card.room, TURN_DEG), WATCHED_S)):
                card.room, started_s = room, session.now_s
                detections = [(session.now_s - started_s, detection) for detection in session.run(duration_s)]
                faults = [
                    fault
                    for _, detection in detections
                    for fault in score.count(detection.report.walls, room.walls(), MAX_DISTANCE_M)
                ]
                false_changes += max(sum(detection.changed for _, detection in detections) - 1, 0)
                if arguments.list and (faults or len(detections) != 1):
                    print(layout, kind, index, [at_s for at_s, _ in detections], *faults, sep="; ", file=sys.stderr)
            delays_s.append(detections[0][0] if detections else np.inf)
            cpu_loads.append(session.cpu_s / session.now_s)
        cells = (
            f"{layout}, {kind}",
            len(delays_s),
            np.sum(np.array(delays_s) <= WITHIN_S),
            f"{np.median(delays_s):.1f} s",
            f"{len(score.errors)} of {score.walls}",
            score.ghosts,
            false_changes,
            f"{np.mean(cpu_loads):.1%}",
        )
        print(f"| {' | '.join(map(str, cells))} |", flush=True)


def jack(arguments: argparse.Namespace, tracks: list[Path | None]) -> None:
    """Measure the service, its worker and the audio child together, while they listen to a cabinet in stereo."""
    from harness.listening_jack import EXCERPT_S, cpu_s, resident_mb
    from stereo_in_room import listening_in_stereo

    random = np.random.default_rng(arguments.seed)
    programme = np.hstack([track(path, RATE, EXCERPT_S, random, 2) for path in tracks], dtype=np.float32)
    with listening_in_stereo(make_card("cabinet", random), MODELS["cabinet"], programme, waits=False) as (service, _):
        service.wait_for("walls")
        processes = [psutil.Process(service.process.pid), *service.descendants()]
        print("| Minute | Results | Share of a core | Resident |\n| --- | --- | --- | --- |")
        started_s, spent_s = time.monotonic(), cpu_s(processes)
        for minute in range(1, arguments.minutes + 1):
            time.sleep(60)
            cpu_load = (cpu_s(processes) - spent_s) / (time.monotonic() - started_s)
            resident = resident_mb(processes, jacks=False)
            print(f"| {minute} | {service.status()['sequence']} | {cpu_load:.1%} | {resident:.0f} MB |", flush=True)


def main() -> None:
    parts = {part.__name__: part for part in (takes, cost, moves, jack)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument(
        "--music", type=Path, default=DEBIAN_MUSIC, metavar="FOLDER", help="tracks to add to the synthesised music"
    )
    parser.add_argument("--count", type=int, default=40, help="scenes in each row (40)")
    parser.add_argument("--minutes", type=int, default=10, help="duration of `jack` (10)")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--list", action="store_true", help="list what went wrong on standard error")
    arguments = parser.parse_args()
    if arguments.count < 1 or arguments.minutes < 1 or arguments.seed < 0:
        parser.error("--count and --minutes must be at least 1, and --seed at least 0")
    warm_up()
    parts[arguments.part](arguments, [*audio_files(arguments.music), None])


if __name__ == "__main__":
    main()
