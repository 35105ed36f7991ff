"""The least that a cold `wallsense analyze` could cost: the dependencies but PortAudio, and a cached numba function."""

import numba
import numpy as np
import pyfftw  # noqa: F401
import scipy  # noqa: F401
import soundfile  # noqa: F401
import zmq  # noqa: F401


@numba.njit(cache=True)
def total(values: np.ndarray) -> float:
    return values.sum()


if __name__ == "__main__":
    total(np.ones(8))
