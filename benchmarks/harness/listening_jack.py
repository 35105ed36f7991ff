"""The real service listening to the tests' room behind JACK, in real time: its cost, and whether it loses a block."""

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

EXCERPT_S = 30.0
SAME = 1e-3  # ten times the rms of the loopback's noise


def through_jack(tracks: list[Path | None], minutes: int) -> None:
    """The figures cover the service, its worker and the audio child together."""
    random = np.random.default_rng(0)
    programme = np.concatenate([track(path, RATE, EXCERPT_S, random) for path in tracks], dtype=np.float32)
    programme = programme[: 1 << len(programme).bit_length() - 1]  # which transforms quickly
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
    """How many blocks so far did not carry on, to the sample, where the last one ended.

    JACK flags every late cycle, whether or not it lost anything. The service gives out no audio, so this opens
    the loopback a second time through the same driver.
    """
    os.environ[LOCK_VARIABLE] += ".beside"
    count, position = 0, None
    for block in PortAudioStream(DEVICE, None, (6,), RATE, ChannelMap.in_order(6)).blocks():
        heard = block.reference[-RATE // 10 :] if position is None else block.reference  # a stream opens in silence
        if (
            position is None
            or np.abs(heard - programme.take(position + np.arange(len(heard)), mode="wrap")).max() > SAME
        ):
            count += position is not None
            size = len(programme)
            misfits = np.fft.rfft(programme**2) * np.fft.rfft(np.ones(len(heard)), size).conj()
            misfits -= 2 * np.fft.rfft(programme) * np.fft.rfft(heard, size).conj()
            position = int(np.argmin(np.fft.irfft(misfits, size)))
        position += len(heard)
        yield count


def resident_mb(processes: list[psutil.Process], jacks: bool) -> float:
    """Every client of JACK maps the server's buffers, which exist with or without it."""
    maps = (region for process in processes for region in process.memory_maps())
    return float(sum(region.rss for region in maps if region.path.startswith("/dev/shm/jack") == jacks)) / 1e6


def cpu_s(processes: list[psutil.Process]) -> float:
    """It raises if one of them has ended, as the audio child does when the card is lost."""
    return float(sum(sum(process.cpu_times()[:2]) for process in processes))
