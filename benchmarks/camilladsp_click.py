"""How much a change of filter clicks in a model of CamillaDSP. The program itself is not run.

    python benchmarks/camilladsp_click.py [--count 100] [--seed 1] [--rate 48000]

The figure is a tone's largest step between two samples, divided by that of an equally loud steady tone. So 1 means no
click. The exit status is 1 if the figure passes 2 in any glide.
"""

import argparse
import itertools
import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

from camilladsp_model import CHUNK, clicks
from random_filters import random_correction

from wallsense.drivers.players.camilladsp.join import joined, whole_config
from wallsense.drivers.players.camilladsp.live import glide
from wallsense.drivers.players.export_settings import ExportSettings

TONES_HZ = (30, 50, 100, 200, 1000)
MAX_STEP_RATIO = 2.0


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=100, help="changes from one random filter to another")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--rate", type=int, default=48_000)
    arguments = parser.parse_args()
    random = np.random.default_rng(arguments.seed)
    configs = [whole_config(random_correction(random), ExportSettings(sample_rate=arguments.rate))]
    for _ in range(arguments.count):
        configs.append(joined(configs[-1], random_correction(random, random.integers(3))))
    at_once = list(itertools.pairwise(configs))
    glides = [[before, *glide(before, after)] for before, after in at_once]
    glided = np.array([clicks(steps, TONES_HZ) for steps in glides])
    jumped = np.array([clicks(pair, TONES_HZ) for pair in at_once])

    print("| Tone | Glided: median | Largest | At once: median | Largest |\n| --- | --- | --- | --- | --- |")
    for index, tone_hz in enumerate(TONES_HZ):
        cells = [f"{np.median(ratios[:, index]):.2f} | {ratios[:, index].max():.2f}" for ratios in (glided, jumped)]
        print(f"| {tone_hz} Hz | {' | '.join(cells)} |")
    times_s = [len(steps) * max(CHUNK / arguments.rate, 0.02) for steps in glides]
    print(f"\nA glide takes {np.median(times_s):.1f} s, and {max(times_s):.1f} s at most.")
    return int(glided.max() > MAX_STEP_RATIO)


if __name__ == "__main__":
    sys.exit(main())
