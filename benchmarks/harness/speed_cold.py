"""Measure the processor time and peak memory of `wallsense analyze` in a new process.

speed_floor.py is measured in the same way, to show how much of that cost is just loading the dependencies.
"""

import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

from wallsense.calibration.profile import Profile, save_profile
from wallsense.drivers.audio_files import write_audio
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.take import Take

ROUNDS = 7  # runs of each command, of which the median is taken
FLOOR = [sys.executable, str(Path(__file__).with_name("speed_floor.py"))]
# Runs a command, and prints its processor seconds and peak MB. A process inherits its parent's peak memory, so the
# command must be started by a small process like this one.
LAUNCHER = """
import resource, subprocess, sys
status = subprocess.run(sys.argv[1:], stdout=sys.stderr).returncode
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6)
sys.exit(status)
"""


class Cost(NamedTuple):
    seconds: float
    peak_mb: float


def cost_of(command: list[str]) -> Cost:
    """Run the command once and return its cost. Exits if the command fails."""
    # Allow cached bytecode, which an installed package has, as the libraries do.
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
    run = subprocess.run(
        [sys.executable, "-S", "-c", LAUNCHER, *command], env=environment, capture_output=True, text=True
    )
    if run.returncode:
        sys.exit(f"{' '.join(command)} failed:\n{run.stderr}")
    return Cost(*map(float, run.stdout.split()))


def cold_costs(take: Take, model: DeviceModel) -> tuple[Cost, Cost]:
    """The median cost of analysing the take, and the median cost of speed_floor.py.

    The two commands alternate. The first round only fills numba's disk cache, and is not counted.
    """
    with TemporaryDirectory() as folder:
        recording, sweep, profile = (Path(folder, name) for name in ("take.wav", "sweep.wav", "device.toml"))
        write_audio(recording, take.recording, take.sample_rate)
        write_audio(sweep, take.excitation, take.sample_rate)
        save_profile(Profile.of(model), profile)
        wallsense = str(Path(sys.executable).with_name("wallsense"))
        analyze = [wallsense, "analyze", str(recording), f"--profile={profile}", f"--excitation={sweep}", "--json"]
        rounds = [(cost_of(analyze), cost_of(FLOOR)) for _ in range(1 + ROUNDS)]
    ours, floor = np.median(rounds[1:], 0)
    return Cost(*ours), Cost(*floor)
