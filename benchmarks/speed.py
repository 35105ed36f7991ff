"""What a whole take costs, from samples to report.

python benchmarks/speed.py --families room table rough homes --count 30

A warm take is compared with a bare FFT and inverse FFT of six channels, so that the ratio depends little on the
machine. A cold start is one `wallsense analyze` of the family's first scene. It is compared with a baseline script
that only imports the same libraries and calls one cached numba function. The family `homes` is the tests' furnished
homes. The exit status is 1 if a cold start exceeds its limit of time or memory.
"""

import argparse
import os
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

import furnished
import numpy as np
import pyfftw
from harness.speed_cold import cold_costs
from simulators.box_rooms import FAMILIES, make_scene

from wallsense.dsp.device import DeviceModel
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.pipeline import locate_walls
from wallsense.dsp.take import Take

SHAPE = (6, 1 << 17)
REPEATS = 3
HOMES = "homes"
MAX_COLD_TIME, MAX_COLD_MEMORY = 1.25, 1.2  # relative to the baseline script

Case = tuple[Take, DeviceModel]


def bare_transforms(dtype: type) -> Callable[[], None]:
    """A forward and an inverse transform by FFTW alone: planned beforehand, with no copy and no scaling."""
    samples = pyfftw.empty_aligned(SHAPE, dtype)
    spectra = pyfftw.empty_aligned((SHAPE[0], SHAPE[1] // 2 + 1), np.result_type(dtype, np.complex64))
    forward = pyfftw.FFTW(samples, spectra, flags=("FFTW_ESTIMATE",))
    backward = pyfftw.FFTW(spectra, samples.copy(), direction="FFTW_BACKWARD", flags=("FFTW_ESTIMATE",))
    samples[:] = np.random.default_rng(0).standard_normal(SHAPE)

    def run() -> None:
        forward.execute()
        backward.execute()

    return run


def cpu_ms(work: Callable[[], object]) -> float:
    """The least processor time of a few runs, in milliseconds."""
    times = []
    for _ in range(REPEATS):
        started = time.process_time()
        work()
        times.append(time.process_time() - started)
    return 1000 * min(times)


def cases_of(family: str, count: int) -> list[Case]:
    """A family's scenes, less those that are refused. A refusal stops early, and would flatter the figures."""
    if family == HOMES:
        cases = [(furnished.take(*home), furnished.model(home[0])) for home in furnished.HOMES[:count]]
    else:
        cases = [(scene.take, scene.model) for scene in (make_scene(family, 1, index) for index in range(count))]
    accepted = []
    for index, case in enumerate(cases):
        try:
            locate_walls(*case)
            accepted.append(case)
        except MeasurementError as error:
            print(f"Scene {index} of {family} is left out: it was refused as {error.code}.", file=sys.stderr)
    return accepted or sys.exit(f"No scene of {family} is left to measure.")


def print_warm(families: dict[str, list[Case]]) -> None:
    bare = [bare_transforms(np.float64), bare_transforms(np.float32)]
    print("| Scenes | A take: median, slowest | Bare, double | Ratio | Bare, single | Ratio |\n" + "| --- " * 6 + "|")
    for name, cases in families.items():
        rows = [[cpu_ms(work) for work in (partial(locate_walls, *case), *bare)] for case in cases]
        (take, double, single), slowest = np.median(rows, 0), np.max(rows, 0)[0]
        print(
            f"| {name} | {take:.0f} ms, {slowest:.0f} ms | {double:.1f} ms | {take / double:.1f} "
            f"| {single:.1f} ms | {take / single:.1f} |",
            flush=True,
        )


def print_cold(families: dict[str, list[Case]]) -> bool:
    """Returns whether every cold start kept within its limits."""
    print(f"| Cold | Time | Baseline | Ratio, ≤ {MAX_COLD_TIME} | Memory | Baseline | Ratio, ≤ {MAX_COLD_MEMORY} | |")
    print("| --- " * 8 + "|")
    within = []
    for name, cases in families.items():
        ours, baseline = cold_costs(*cases[0])
        time_ratio, memory_ratio = np.divide(ours, baseline)
        within.append(time_ratio <= MAX_COLD_TIME and memory_ratio <= MAX_COLD_MEMORY)
        print(
            f"| {name} | {ours.seconds:.2f} s | {baseline.seconds:.2f} s | {time_ratio:.2f} | {ours.peak_mb:.0f} MB "
            f"| {baseline.peak_mb:.0f} MB | {memory_ratio:.2f} | {'within' if within[-1] else 'OVER'} |",
            flush=True,
        )
    return all(within)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    usual = ["room", "table", "rough", HOMES]
    parser.add_argument("--families", nargs="+", choices=[*FAMILIES, HOMES], default=usual, metavar="NAME")
    parser.add_argument("--count", type=int, default=30, help="scenes of each family, for the warm figure (30)")
    arguments = parser.parse_args()
    families = {name: cases_of(name, arguments.count) for name in arguments.families}
    print_warm(families)
    print()
    return 0 if print_cold(families) else 1


if __name__ == "__main__":
    sys.exit(main())
