"""How much a change of filter clicks in a model of CamillaDSP. The program itself is not run.

    python benchmarks/camilladsp_click.py [--count 100] [--seed 1] [--rate 48000] [--drivers 4 | --bass]

The figure is a tone's largest step between two samples, divided by that of an equally loud steady tone. So 1 means no
click. The exit status is 1 if the figure passes 2 in any glide.

With --drivers, the filter is the steering of a round cabinet, under tones of 100 Hz and 1 kHz. The figure is then the
largest jump on any output, divided by the largest step of a 100 Hz tone as loud as the loudest output. So 0 means no
click.
"""

import argparse
import itertools
import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

from camilladsp_model import CHUNK, clicks, tones_through
from random_filters import random_correction, random_tastes
from random_steerings import BASS_STEP, designed_steerings, largest_jump
from random_steerings import TONES_HZ as STEERING_TONES_HZ

from wallsense.drivers.players.camilladsp.join import joined, whole_config
from wallsense.drivers.players.camilladsp.live import glide, steer
from wallsense.drivers.players.camilladsp.steering import joined_steering, whole_steering_config
from wallsense.drivers.players.export_settings import ExportSettings
from wallsense.dsp.correction.equaliser import Correction
from wallsense.dsp.steering.filters import Steering

TONES_HZ = (30, 50, 100, 200, 1000)
MAX_STEP_RATIO = 2.0


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=100, help="changes from one random filter to another")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--rate", type=int, default=48_000)
    parser.add_argument("--drivers", type=int, choices=range(2, 9), help="measure a steering for this many drivers")
    parser.add_argument("--bass", action="store_true", help="change only bass_db, as a slider does")
    arguments = parser.parse_args()
    random = np.random.default_rng(arguments.seed)
    if arguments.drivers:
        worst = measure_steerings(designed_steerings(random, arguments.drivers, arguments.count + 1, arguments.rate))
    else:
        if arguments.bass:
            corrections = random_tastes(random, arguments.count + 1)
        else:
            corrections = [random_correction(random)]
            corrections += [random_correction(random, random.integers(3)) for _ in range(arguments.count)]
        worst = measure_corrections(corrections, arguments.rate)
    return int(worst > MAX_STEP_RATIO)


def measure_steerings(steerings: list[Steering]) -> float:
    """Print the figures, and return the largest of any fade."""
    rate = steerings[0].sample_rate
    config = whole_steering_config(steerings[0], ExportSettings(sample_rate=rate))
    faded, jumped, times_s = [], [], []
    for steering in steerings[1:]:
        steps = [config, *steer(config, steering, version=4)]
        for ratios, configs in ((faded, steps), (jumped, [config, joined_steering(config, steering)])):
            ratios.append(largest_jump(tones_through(configs, STEERING_TONES_HZ), rate=rate) / BASS_STEP)
        times_s.append(len(steps) * max(CHUNK / rate, 0.02))
        config = steps[-1]
    print("| Change | Median jump | Largest |\n| --- | --- | --- |")
    for name, ratios in (("Faded", faded), ("At once", jumped)):
        print(f"| {name} | {np.median(ratios):.2f} | {max(ratios):.2f} |")
    print(f"\nA fade takes {np.median(times_s):.1f} s, and {max(times_s):.1f} s at most, if uploads take no time.")
    return max(faded)


def measure_corrections(corrections: list[Correction], rate: int) -> float:
    """Print the figures, and return the largest of any glide."""
    configs = [whole_config(corrections[0], ExportSettings(sample_rate=rate))]
    for correction in corrections[1:]:
        configs.append(joined(configs[-1], correction))
    at_once = list(itertools.pairwise(configs))
    glides = [[before, *glide(before, after)] for before, after in at_once]
    glided = np.array([clicks(steps, TONES_HZ) for steps in glides])
    jumped = np.array([clicks(pair, TONES_HZ) for pair in at_once])

    print("| Tone | Glided: median | Largest | At once: median | Largest |\n| --- | --- | --- | --- | --- |")
    for index, tone_hz in enumerate(TONES_HZ):
        cells = [f"{np.median(ratios[:, index]):.2f} | {ratios[:, index].max():.2f}" for ratios in (glided, jumped)]
        print(f"| {tone_hz} Hz | {' | '.join(cells)} |")
    times_s = [len(steps) * max(CHUNK / rate, 0.02) for steps in glides]
    print(f"\nA glide takes {np.median(times_s):.1f} s, and {max(times_s):.1f} s at most.")
    return float(glided.max())


if __name__ == "__main__":
    sys.exit(main())
