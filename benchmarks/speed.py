"""What a whole take costs, from samples to report, beside a bare FFT and inverse FFT of six channels.

python benchmarks/speed.py --families room table rough --count 30
"""

import argparse
import os
import time
from collections.abc import Callable
from functools import partial

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pyfftw
from scenes import FAMILIES, make_scene

from wallsense.dsp.pipeline import locate_walls

SHAPE = (6, 1 << 17)
REPEATS = 3


def bare_transforms(dtype: type) -> Callable[[], None]:
    """FFTW alone: planned beforehand, with no copy and no scaling."""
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
    times = []
    for _ in range(REPEATS):
        started = time.process_time()
        work()
        times.append(time.process_time() - started)
    return 1000 * min(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=["room", "table", "rough"], metavar="NAME")
    parser.add_argument("--count", type=int, default=30)
    arguments = parser.parse_args()
    bare = [bare_transforms(np.float64), bare_transforms(np.float32)]
    print("| Scenes | A take: median, slowest | Bare, double | Ratio | Bare, single | Ratio |\n" + "| --- " * 6 + "|")
    for name in arguments.families:
        rows = []
        for index in range(arguments.count):
            scene = make_scene(name, 1, index)
            rows.append([cpu_ms(work) for work in (partial(locate_walls, scene.take, scene.model), *bare)])
        (take, double, single), slowest = np.median(rows, 0), np.max(rows, 0)[0]
        print(
            f"| {name} | {take:.0f} ms, {slowest:.0f} ms | {double:.1f} ms | {take / double:.1f} "
            f"| {single:.1f} ms | {take / single:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
