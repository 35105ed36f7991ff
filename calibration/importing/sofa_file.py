"""Opening a SOFA file that may be damaged, and reading its numbers within limits."""

import math
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from wallsense.calibration.importing.reading import unreadable
from wallsense.dsp.arrays import Floats
from wallsense.dsp.errors import InputError
from wallsense.dsp.text.number_table import LARGEST
from wallsense.dsp.text.reading import shortened

MOST_VALUES = 20_000_000  # a small file can claim any size
# One wrong byte can send the HDF5 library into an endless loop, which not even Ctrl-C ends. So a child tries it first.
TRIAL = """import resource, sys, time, netCDF4
resource.setrlimit(resource.RLIMIT_CPU, [int(time.process_time() + float(sys.argv[2])) + 1] * 2)
netCDF4.Dataset(sys.argv[1])"""
TRIAL_S = 3.0  # of the processor's time; opening takes a hundredth of that


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """Whatever is missing from the file, or of the wrong kind, becomes a refusal."""
    try:
        import sofar
    except ImportError:
        raise InputError("missing_extra", "SOFA files need sofar. Install it with: pip install sofar") from None
    try:
        if _stops_the_library(path):
            raise ValueError("it is damaged")
        with sofar.SofaStream(str(path)) as file:
            yield file
    except (OSError, AttributeError, ValueError, LookupError, TypeError, RuntimeError) as error:
        raise unreadable(path, f"it is no complete SOFA file ({shortened(str(error))}).") from None


def numbers(variable: Any, *index: int | slice) -> Floats:
    """The whole variable, or its part at `index`. Raises ValueError, for `opened` to explain."""
    if not 0 < math.prod(variable.shape) <= (math.inf if index else MOST_VALUES):
        raise ValueError(f"{variable.name} is empty, or far too large")
    values: Floats = np.ma.filled(np.ma.asarray(variable[index or ...], np.float64), np.nan)
    if not (np.abs(values) < LARGEST).all():
        raise ValueError(f"{variable.name} has a value that is missing or far too large")
    return values


def _stops_the_library(path: Path) -> bool:
    command = [sys.executable, "-P", "-c", TRIAL, str(path), str(TRIAL_S)]
    return subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True).returncode < 0
