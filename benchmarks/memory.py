"""Compare a worker's real peak memory with the estimate by which the service refuses a config.

python benchmarks/memory.py --count 12 --seed 1

The real service measures in the virtual room, with random devices and sweeps. The compiled code is already cached, so
the estimate is shown without its allowance for the compiler. The peak is the kernel's high-water mark of the worker's
resident set, less the pages of its libraries. The exit status is 1 if a random case's peak exceeds its estimate.
"""

import argparse
import re
import sys
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

from running_service import IDLE, service_folder

from wallsense.calibration.profile import Profile, save_profile
from wallsense.daemon.config import load_config
from wallsense.daemon.worker.measurement import COMPILER_MB, estimate_mb
from wallsense.drivers.cards.virtual.device import BOX, VirtualDevice
from wallsense.drivers.processes import MB, worker_limit_mb
from wallsense.dsp.device import DeviceModel, Loudspeaker
from wallsense.dsp.geometry import heading, ring
from wallsense.dsp.pipeline import warm_up

SAMPLE_EVERY_MS = 5  # interval between readings of the worker's memory


class Case(NamedTuple):
    """The size of a device and of its measurement."""

    microphones: int
    loudspeakers: int
    sample_rate: int
    count: int  # number of sweeps
    duration_s: float  # length of each sweep


# The values from which each field of a random case is drawn.
CHOICES = Case(
    (4, 6, 7, 12, 16, 24), (1, 1, 2, 3, 6), (16_000, 44_100, 96_000, 192_000), (1, 2, 3, 5, 8), (1.0, 2.0, 3.0, 5.0)
)
# The default measurement, and a stereo device with its longest measurement.
FIXED_CASES = (Case(6, 1, 48_000, 1, 2.0), Case(8, 2, 48_000, 8, 5.0))


def profile_of(case):
    """The profile of a cabinet whose loudspeakers are evenly spaced around it."""
    microphones_m, loudspeakers = ring(case.microphones, 0.035), []
    for output in range(case.loudspeakers):
        azimuth_deg = 360 * output / case.loudspeakers
        device = VirtualDevice(
            sample_rate=case.sample_rate,
            microphones_m=microphones_m,
            loudspeaker_m=0.07 * heading(azimuth_deg) - (0, 0, 0.09),
            loudspeaker=replace(BOX, axis_deg=azimuth_deg),
        )
        loudspeakers.append(
            Loudspeaker(device.loudspeaker_m, device.model().loudspeaker.calibration, f"side{output}", (output,))
        )
    return Profile.of(DeviceModel(case.sample_rate, microphones_m, tuple(loudspeakers), fed_separately=True))


def measure(service):
    """Ask the service for one measurement. Returns the reply, and the worker's peak memory in MB."""
    peak_kib = 0
    with service.send("measure") as caller:
        while not caller.poll(SAMPLE_EVERY_MS):
            for worker in service.descendants():
                with suppress(OSError, KeyError):  # the worker has just ended
                    kib = dict(re.findall(r"(\w+):\s*(\d+) kB", Path(f"/proc/{worker.pid}/status").read_text()))
                    peak_kib = max(peak_kib, int(kib["VmHWM"]) - int(kib["RssFile"]))
        return service.reply(caller), peak_kib * 1024 / MB


def compare(case):
    """Print the case's row, and return the ratio of estimate to peak, or None if the service would refuse the case."""
    with service_folder(IDLE | {"sweep.count": case.count, "sweep.duration_s": case.duration_s}) as service:
        config, profile = load_config(service.config), profile_of(case)
        needed_mb = estimate_mb(config.sweep, config.analysis, profile)
        if needed_mb > worker_limit_mb(config.service.max_memory_mb):
            return None
        save_profile(profile, service.profile)
        reply, peak_mb = measure(service.start())
    estimated_mb = needed_mb - COMPILER_MB
    outcome = reply["error"]["code"] if "error" in reply else f"{len(reply['walls'])} walls"
    print(*(f"{value:>13g}" for value in (*case, round(peak_mb), round(estimated_mb))), f"  {outcome}", flush=True)
    return estimated_mb / peak_mb


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=12, help="random cases, not counting refused ones (12)")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    warm_up()
    print(*(f"{name:>13}" for name in (*Case._fields, "peak MB", "estimate MB")))
    for case in FIXED_CASES:
        compare(case)
    random, ratios = np.random.default_rng(arguments.seed), []
    while len(ratios) < arguments.count:
        if ratio := compare(Case(*(random.choice(values).item() for values in CHOICES))):
            ratios.append(ratio)
    print(f"In the random cases, the estimate is {min(ratios):.2f} to {max(ratios):.2f} times the peak.")
    return int(min(ratios) < 1)


if __name__ == "__main__":
    sys.exit(main())
