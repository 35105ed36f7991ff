"""Run the real service in listening mode through JACK, and measure its cost and whether it loses audio.

It runs in real time. The sound comes from the tests' simulated room, which is a JACK client.
"""

import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil
from simulators.streams import track

sys.path.insert(0, str(Path(__file__).parents[2] / "tests" / "support"))

from jack_room import DEVICE
from listening_in_room import RATE, listening_in_room
from running_service import CORNER

from wallsense.base.arrays import Floats
from wallsense.drivers.cards.channels import ChannelMap
from wallsense.drivers.cards.lock import LOCK_VARIABLE
from wallsense.drivers.cards.portaudio.backend import PortAudioStream
from wallsense.drivers.cards.virtual.room import living_room

EXCERPT_S = 30.0  # length of the excerpt from each track
SAMPLE_TOLERANCE = (
    1e-3  # largest difference between samples that count as equal: ten times the rms of the loopback's noise
)


def through_jack(tracks: list[Path | None], minutes: int) -> None:
    """Print a row of figures each minute. They cover the service, its worker and the audio child together."""
    random = np.random.default_rng(0)
    programme = np.concatenate([track(path, RATE, EXCERPT_S, random) for path in tracks], dtype=np.float32)
    programme = programme[: 1 << len(programme).bit_length() - 1]  # a power of two, for a fast FFT
    with listening_in_room(living_room(*CORNER), programme, {"service.heartbeat_s": None}, waits=False) as (service, _):
        service.wait_for("walls")
        processes = [psutil.Process(service.process.pid), *service.descendants()]
        print("| Minute | Results | Flagged | Breaks | Share of a core | Resident | JACK's own | Load average |")
        print("| --- " * 8 + "|")
        breaks = _breaks(programme)
        started_s, spent_s = time.monotonic(), cpu_s(processes)
        for minute in range(1, minutes + 1):
            while time.monotonic() < started_s + 60 * minute:
                broken = next(breaks)
            status = service.status()
            cells = (
                minute,
                status["sequence"],
                status["dropouts"],
                broken,
                f"{(cpu_s(processes) - spent_s) / (time.monotonic() - started_s):.1%}",
                f"{resident_mb(processes, jacks=False):.0f} MB",
                f"{resident_mb(processes, jacks=True):.0f} MB",
                f"{psutil.getloadavg()[0]:.1f}",
            )
            print(f"| {' | '.join(map(str, cells))} |", flush=True)


def _breaks(programme: Floats) -> Iterator[int]:
    """After each block of the loopback, yield the number of discontinuities so far.

    A discontinuity is a block that does not continue the programme at the very sample where the last block ended.
    JACK's own flags cannot show this, because it flags every late cycle, whether or not audio was lost. The service
    gives out no audio, so this function opens the loopback a second time, through the same driver.
    """
    os.environ[LOCK_VARIABLE] += ".beside"
    count, position = 0, None
    for block in PortAudioStream(DEVICE, None, (6,), RATE, ChannelMap.in_order(6)).blocks():
        heard = block.reference[-RATE // 10 :] if position is None else block.reference  # a stream opens with silence
        if (
            position is None
            or np.abs(heard - programme.take(position + np.arange(len(heard)), mode="wrap")).max() > SAMPLE_TOLERANCE
        ):
            count += position is not None
            # Find the block in the programme, at the position with the least squared difference.
            size = len(programme)
            squared_errors = np.fft.rfft(programme**2) * np.fft.rfft(np.ones(len(heard)), size).conj()
            squared_errors -= 2 * np.fft.rfft(programme) * np.fft.rfft(heard, size).conj()
            position = int(np.argmin(np.fft.irfft(squared_errors, size)))
        position += len(heard)
        yield count


def resident_mb(processes: list[psutil.Process], jacks: bool) -> float:
    """The processes' resident memory in MB: JACK's shared buffers if `jacks` is true, and otherwise all the rest.

    The two are kept apart because every client maps the server's buffers, which exist with or without that client.
    """
    maps = (region for process in processes for region in process.memory_maps())
    return float(sum(region.rss for region in maps if region.path.startswith("/dev/shm/jack") == jacks)) / 1e6


def cpu_s(processes: list[psutil.Process]) -> float:
    """The processor time that the processes have used so far.

    It raises an error if one of them has ended, as the audio child does when the card is lost.
    """
    return float(sum(sum(process.cpu_times()[:2]) for process in processes))
