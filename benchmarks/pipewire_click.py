"""How much a change of filter clicks in real PipeWire, under a 100 Hz tone that MPD plays.

    python benchmarks/pipewire_click.py [--count 20] [--seed 1] [--drivers 4]

The figure is a tone's largest step between two samples, divided by that of an equally loud steady tone. So 1 means no
click. The exit status is 1 if the figure passes 2 in any fade.

With --drivers, the filter is the steering of a round cabinet, under tones of 100 Hz and 1 kHz. The figure is then the
largest jump on any output, divided by the largest step of a 100 Hz tone as loud as the loudest output. So 0 means no
click. A block that a busy machine loses counts as a click too, so the exit status is 1 only if the median passes 2.
"""

import argparse
import math
import os
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

from random_filters import random_correction, random_tastes
from random_steerings import BASS_STEP, TONES_HZ, designed_steerings, largest_jump
from running_service import wait_until
from sound_session import FILTER_SINK, PERIOD, RATE, Session, is_unbroken, sound_session, step_ratio

from wallsense.drivers.players.export import export
from wallsense.drivers.players.export_settings import ExportSettings
from wallsense.drivers.players.pipewire import live
from wallsense.drivers.players.pipewire.drop_in import ALSA_ORDER
from wallsense.drivers.players.pipewire.graph import controls_of, equaliser_bank
from wallsense.dsp.correction.equaliser import Correction
from wallsense.dsp.steering.filters import Steering

MAX_STEP_RATIO = 2.0
PIPEWIRE = ExportSettings(format="pipewire")


def set_at_once(correction: Correction) -> None:
    """Change the filter with no fade, for comparison, by setting the controls of the bank that is playing."""
    sink = live._find_sink()
    bank = "b" if sink.controls["fade:Gain"] == 0 else "a"
    live._set_controls(sink.id, controls_of(equaliser_bank(bank, {"": correction})))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=20, help="changes of each kind")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--drivers", type=int, choices=range(2, 9), help="measure a steering for this many drivers")
    arguments = parser.parse_args()
    random = np.random.default_rng(arguments.seed)
    if arguments.drivers:
        steerings = designed_steerings(random, arguments.drivers, arguments.count + 1)
        worst = measure_steerings(steerings, random_tastes(random, arguments.count))
    else:
        worst = measure_corrections(random, arguments.count)
    return int(worst > MAX_STEP_RATIO)


def measure_steerings(steerings: list[Steering], tastes: list[Correction]) -> float:
    """Print the figures, and return the largest median of the kinds of change."""
    first, *moves = steerings
    kinds = {"a move": moves, "off or on": [moves[-1].switched_off(), moves[-1]] * math.ceil(len(moves) / 2)}
    kinds["the bass"] = [replace(moves[-1], filters=taste.filters) for taste in tastes]
    medians = []
    with sound_session(" ".join(ALSA_ORDER[: first.output_count])) as session:
        os.environ.update(session.environment)
        session.drop_in.write_bytes(export(first, PIPEWIRE, ALSA_ORDER[: first.output_count]))
        session.restart_pipewire()
        wait_until(lambda: FILTER_SINK in session.nodes())
        session.play(0.4 * np.sin(2 * np.pi * np.outer(np.arange(PERIOD), TONES_HZ) / RATE), length_s=40 * len(moves))
        session.steady_period()
        print(f"While it plays, PipeWire takes {pipewire_load(session):.1%} of a core.\n")
        print("| Change | Median jump | Largest | Median time | Longest |\n| --- | --- | --- | --- | --- |")
        for name, changes in kinds.items():
            ratios, times_s = [], []
            for steering in changes:
                start, started_s = session.now, time.monotonic()
                live.fade_to(steering)
                times_s.append(time.monotonic() - started_s)
                ratios.append(largest_jump(session.heard(start, session.now + 10 * PERIOD)) / BASS_STEP)
            medians.append(float(np.median(ratios)))
            times = f"{np.median(times_s):.1f} s | {max(times_s):.1f} s"
            print(f"| {name} | {medians[-1]:.2f} | {max(ratios):.2f} | {times} |")
    return max(medians)


def pipewire_load(session: Session, length_s: int = 10) -> float:
    """The processor time that the session's PipeWire takes for each second of sound."""
    (server,) = (child for child in psutil.Process().children() if child.name() == "pipewire")
    before_s = sum(server.cpu_times()[:2])
    session.heard(now := session.now, now + length_s * RATE)
    return (sum(server.cpu_times()[:2]) - before_s) / length_s


def measure_corrections(random: np.random.Generator, count: int) -> float:
    """Print the figures, and return the largest of any fade."""
    moves = [random_correction(random, random.integers(3)) for _ in range(count)]
    switches = [Correction((), moves[-1].preamp_db), moves[-1]] * (count // 2)
    kinds = {
        "a move, faded": (live.fade_to, moves),
        "off or on, faded": (live.fade_to, switches),
        "the bass, faded": (live.fade_to, random_tastes(random, count)),
        "a move, set at once": (set_at_once, moves),
    }
    worst = 0.0
    with sound_session() as session:
        os.environ.update(session.environment)
        session.drop_in.write_bytes(export(Correction(), PIPEWIRE))
        session.restart_pipewire()
        session.play_with_mpd()
        session.wait_to_hear(Correction())
        print("| Change | Median step | Largest | Median time | Longest | Left out for a lost block |")
        print("| --- | --- | --- | --- | --- | --- |")
        for name, (change, corrections) in kinds.items():
            ratios, times_s = [], []
            for correction in corrections:
                start, started_s = session.now, time.monotonic()
                change(correction)
                times_s.append(time.monotonic() - started_s)
                heard = session.heard(start - 2 * PERIOD, session.wait_to_hear(correction) + 10 * PERIOD)
                if change is set_at_once or is_unbroken(heard):  # a jump in level looks like a lost block
                    ratios.append(step_ratio(heard))
            steps = f"{np.median(ratios):.2f} | {max(ratios):.2f}"
            times = f"{np.median(times_s):.1f} s | {max(times_s):.1f} s"
            print(f"| {name} | {steps} | {times} | {len(corrections) - len(ratios)} of {len(corrections)} |")
            if change is not set_at_once:
                worst = max(worst, *ratios)
    return worst


if __name__ == "__main__":
    sys.exit(main())
