"""Race the ℓ1 solver against celer, skglm and scikit-learn, on one thread, warm, and to the same duality gap.

The rivals are given the dense matrix for nothing, and pay for a Gram matrix only if they use one. Our time includes
building the operator. Exits with status 1 if a target is missed.
"""

import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from unittest import mock

import numpy as np
from harness.solver_rivals import Solve, certify, dense_matrix, rivals
from threadpoolctl import threadpool_limits

from wallsense.base.arrays import Floats
from wallsense.drivers.cards.virtual.acoustics import impulse_responses
from wallsense.drivers.cards.virtual.device import CHAMBER_C, ORIGIN_SAMPLE, VirtualDevice
from wallsense.drivers.cards.virtual.room import Room, living_room
from wallsense.dsp.geometry import speed_of_sound
from wallsense.dsp.paper import Dictionary, Grid
from wallsense.dsp.solver import EchoOperator, max_penalty, solve_lasso

GAP = 1e-6
PENALTY_FRACTION = 0.05  # of λmax
NOISE_RATIO = 0.1  # the noise's rms over the echoes': 20 dB down
TIMING_S, PASSES = 0.1, 5  # solvers take turns, each repeating for this long, and the shortest time counts
GIVE_UP_S = 4.0  # a variant this slow is not tried at a tighter tolerance
SLOW_S = 0.5  # a solve this long is timed only once, since it averages out short disturbances by itself
OURS = "wallsense"
ROOMS = (
    living_room((0.5, 180)),
    living_room((0.48, 37), (0.55, 127)),
    living_room((0.42, 200), (0.6, 290), (1.7, 20)),
)


@dataclass(frozen=True)
class Problem:
    kernels: Floats
    ranges: int
    data: Floats
    penalty: float

    def solve(self, tolerance: float) -> Floats:
        operator = EchoOperator(self.kernels, self.ranges)
        return solve_lasso(operator, self.data, self.penalty, tolerance=tolerance).coefficients.ravel()


@dataclass(frozen=True)
class Entry:
    variant: str
    objective: float
    gap: float
    work: Callable[[], object]


def pose(directions: int, ranges: int, first_range_m: float) -> list[Problem]:
    """The echoes of virtual rooms, with floor, ceiling and noise, and no wall placed on the grid."""
    device, random = VirtualDevice(), np.random.default_rng(0)
    speed = speed_of_sound(CHAMBER_C)
    grid = Grid(directions=directions, ranges=ranges, first_range_m=first_range_m, speed_m_s=speed, pulse_samples=50)
    dictionary = Dictionary(device.model(), grid, "directive", unit_columns=True)
    direct = impulse_responses(device, Room())
    problems = []
    for room in ROOMS:
        data = dictionary.window(impulse_responses(device, room)[:, : direct.shape[1]] - direct, ORIGIN_SAMPLE)
        data = data / np.linalg.norm(data) + random.normal(0, NOISE_RATIO / np.sqrt(data.size), data.shape)
        penalty = PENALTY_FRACTION * max_penalty(dictionary.operator, data)
        problems.append(Problem(dictionary.operator.kernels, ranges, data, penalty))
    return problems


def best_time(work: Callable[[], object]) -> float:
    times: list[float] = []
    while sum(times) < TIMING_S:
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def best_times(works: list[Callable[[], object]]) -> Floats:
    """The shortest time [works] of each, in seconds. They take turns, so that a busy spell does not hit just one."""
    seconds = [best_time(work) for work in works]
    for _ in range(PASSES - 1):
        seconds = [t if t > SLOW_S else min(t, best_time(work)) for t, work in zip(seconds, works, strict=True)]
    return np.array(seconds)


def peak_memory(work: Callable[[], object]) -> int:
    """The peak in bytes. A new thread gets FFT buffers of its own, of just the size needed, so they are counted too."""
    tracemalloc.start()
    with mock.patch("wallsense.dsp.fft.BUFFER_BYTES", 0), ThreadPoolExecutor(1) as pool:
        pool.submit(work).result()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def best_of(variants: dict[str, Solve], check: Callable[[Floats], tuple[float, float]]) -> Entry:
    """The quickest variant, each at the loosest of its own tolerances that closes the gap.

    Should none close it, the last attempt stands. Its time is then too short, which can only count against us.
    """
    closed = []
    for variant, solve in variants.items():
        for tolerance in GAP * np.array([10, 1, 0.1, 0.01, 0.001]):
            start = time.process_time()
            solution = solve(tolerance)
            seconds = time.process_time() - start
            entry = Entry(variant, *check(solution), partial(solve, tolerance))
            if entry.gap <= GAP:
                closed.append((seconds if seconds > SLOW_S else best_time(entry.work), entry))
            if entry.gap <= GAP or seconds > GIVE_UP_S:
                break
    return min(closed, key=lambda pair: pair[0])[1] if closed else replace(entry, variant=f"{variant}, stopped early")


def race(title: str, problems: list[Problem]) -> tuple[float, float]:
    """Print every result. Return the speed-up, and the dense matrix's size over our memory.

    The speed-up is the total time of each room's fastest rival over our total time.
    """
    matrix = dense_matrix(problems[0].kernels, problems[0].ranges)
    print(f"\n{title}: {matrix.shape[0]} × {matrix.shape[1]}, dense matrix {matrix.nbytes / 1e6:.1f} MB")
    print(f"{'room':<5}{'solver':<25}{'ms':>9}{'own MB':>9}{'objective':>13}{'gap':>8}  best variant")
    ours, theirs, our_bytes = [], [], 0
    for number, problem in enumerate(problems, 1):
        data = problem.data.ravel()
        entrants = {OURS: {"": problem.solve}} | rivals(matrix, data, problem.penalty)
        check = partial(certify, matrix, data, problem.penalty)
        entries = {name: best_of(variants, check) for name, variants in entrants.items()}
        seconds = dict(zip(entries, best_times([entry.work for entry in entries.values()]), strict=True))
        memory = {name: peak_memory(entry.work) for name, entry in entries.items()}
        for name, entry in entries.items():
            print(
                f"{number:<5}{name:<25}{seconds[name] * 1e3:9.2f}{memory[name] / 1e6:9.2f}"
                f"{entry.objective:13.9f}{entry.gap:8.0e}  {entry.variant}",
                flush=True,
            )
        our_bytes = max(our_bytes, memory[OURS])
        ours.append(seconds.pop(OURS))
        theirs.append(min(seconds.values()))
    print("Speed-up in each room:", ", ".join(f"{ratio:.1f}" for ratio in np.divide(theirs, ours)))
    return sum(theirs) / sum(ours), matrix.nbytes / our_bytes


def growth(small: list[Problem], large: list[Problem]) -> float:
    """Our total time for the large problems over that for the small ones."""
    seconds = best_times([partial(problem.solve, GAP) for problem in small + large])
    return float(seconds[len(small) :].sum() / seconds[: len(small)].sum())


def main() -> int:
    warnings.simplefilter("ignore")  # rivals warn at loose tolerances, and every result is certified anyway
    paper, two_metres = pose(12, 78, 0.72), pose(36, 560, 0.25)
    with threadpool_limits(1):
        small, large = race("The paper's grid", paper), race("Walls to 2 m at 10°", two_metres)
        figures = [
            ("Speed-up on the paper's grid", small[0], ">=", 8),
            ("Speed-up on walls to 2 m", large[0], ">=", 100),
            ("Dense matrix over our memory there", large[1], ">=", 50),
            ("Time for 10× the ranges, 936 to 9,360", growth(paper, pose(12, 780, 0.72)), "<=", 15),
            ("Time for 10× the ranges, 2,016 to 20,160", growth(pose(36, 56, 0.8), two_metres), "<=", 15),
            ("Time for 10× the directions, 936 to 9,360", growth(paper, pose(120, 78, 0.72)), "<=", 15),
        ]
    print()
    met = [value >= target if sign == ">=" else value <= target for _, value, sign, target in figures]
    for (name, value, sign, target), good in zip(figures, met, strict=True):
        print(f"{name:<44}{value:8.1f}  {sign} {target:<4} {'met' if good else 'MISSED'}")
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
