"""A lower bound on the cost of `wallsense analyze` in a new process.

It imports the dependencies, except PortAudio, and calls one numba function from the disk cache.
"""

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
