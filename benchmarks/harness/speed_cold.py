"""The processor time and peak memory of one cold `wallsense analyze`, and of speed_floor.py beside it."""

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

ROUNDS = 7
FLOOR = [sys.executable, str(Path(__file__).with_name("speed_floor.py"))]
# A process inherits its parent's peak memory, so a small one stands between.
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
    usual = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}  # an installed package has its bytecode, as the libraries do
    run = subprocess.run([sys.executable, "-S", "-c", LAUNCHER, *command], env=usual, capture_output=True, text=True)
    if run.returncode:
        sys.exit(f"{' '.join(command)} failed:\n{run.stderr}")
    return Cost(*map(float, run.stdout.split()))


def cold_costs(take: Take, model: DeviceModel) -> tuple[Cost, Cost]:
    """Of the analysis and of the floor, as medians. They take turns, after one round that fills numba's disk cache."""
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
