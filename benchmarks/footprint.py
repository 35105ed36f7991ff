"""What the service costs, all its processes together, measuring through PortAudio on JACK.

Memory is the sum of resident sets, so shared libraries count more than once. JACK, the shared memory that it maps
into its clients, and the room behind it are not counted.
"""

import argparse
import os
import re
import statistics
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import zmq

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

from jack_room import DEVICE
from running_service import CORNER, assert_walls, wait_until
from service_in_room import service_in_room

from wallsense.daemon.config import load_config
from wallsense.dsp.sweep import TAIL_S

SAMPLE_EVERY_MS = 20
BARE_START = f"""
import sounddevice
with sounddevice.RawStream(device="{DEVICE}", channels=(6, 2), latency=0.08) as stream:
    stream.read(1)
    print(flush=True)
"""


def bare_start_s():
    """Until a new process that uses PortAudio alone hears its first sample: no take can begin sooner."""
    started_s = time.monotonic()
    with subprocess.Popen(
        [sys.executable, "-c", BARE_START], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as bare:
        assert bare.stdout.readline(), "PortAudio alone cannot open the room"
        return time.monotonic() - started_s


def resident_mb(service):
    total_kib = 0
    for process in (psutil.Process(service.process.pid), *service.descendants()):
        with suppress(OSError):
            status = Path(f"/proc/{process.pid}/status").read_text()
            total_kib += sum(map(int, re.findall(r"Rss(?:Anon|File):\s*(\d+)", status)))
    return total_kib * 1024 / 1e6


def processor_s(service):
    """Of every thread, to the nanosecond: the usual counters tick only a hundred times a second."""
    threads = Path(f"/proc/{service.process.pid}/task").glob("*/schedstat")
    return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9


def measure(service, subscriber):
    """The seconds from request to publication, the peak memory, and the seconds that each status took."""
    sequence, asker = service.status()["sequence"], service.socket(zmq.REQ)
    peak_mb, answers_s, started_s = 0.0, [], time.monotonic()
    with service.send("measure") as caller:
        while not caller.poll(SAMPLE_EVERY_MS):
            asked_s = time.monotonic()
            asker.send(b'{"command": "status"}')
            service.receive(asker)
            answers_s.append(time.monotonic() - asked_s)
            peak_mb = max(peak_mb, resident_mb(service))
        reply = service.reply(caller)
    if "error" in reply:
        sys.exit(f"{reply['error']['message']} This benchmark needs an idle machine.")
    assert_walls(reply, CORNER)
    service.next_on(subscriber, lambda report: report["sequence"] > sequence)
    return time.monotonic() - started_s, peak_mb, answers_s


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=10, help="measurements")
    parser.add_argument("--idle", type=float, default=60, help="seconds between sweeps to watch")
    arguments = parser.parse_args()
    os.environ["PYTHONDONTWRITEBYTECODE"] = ""  # an installed package has its bytecode
    with service_in_room({"audio.device": DEVICE, "sweep.min_interval_s": 0}, waits=False) as (service, _):
        take_s = load_config(service.config).sweep.duration_s + TAIL_S
        subscriber = service.subscribe("walls")
        service.next_on(subscriber)
        service.subscribe("status")
        runs, bare_s = [], []
        for _ in range(arguments.count):
            wait_until(lambda: not service.descendants())
            bare_s.append(bare_start_s())
            runs.append(measure(service, subscriber))
        time.sleep(1)
        before_s = processor_s(service)
        time.sleep(arguments.idle)
        idle_share, idle_mb = (processor_s(service) - before_s) / arguments.idle, resident_mb(service)
    delays_s, peaks_mb, answers = zip(*runs, strict=True)
    answers_ms = [1000 * answer_s for answers_s in answers for answer_s in answers_s]
    rows = [
        ("memory between sweeps", idle_mb, 80, "MB"),
        ("processor between sweeps", 100 * idle_share, 0.1, "% of a core"),
        ("memory while measuring", max(peaks_mb), 350, "MB"),
        (f"request to result, less the {take_s:g} s take, median", statistics.median(delays_s) - take_s, 0.5, "s"),
        ("  and at worst", max(delays_s) - take_s, 1.5, "s"),
        (f"status meanwhile, median of {len(answers_ms)}", statistics.median(answers_ms), 50, "ms"),
        ("  and at worst", max(answers_ms), 50, "ms"),
    ]
    for name, value, limit, unit in rows:
        print(f"{name:<48}{value:8.3g} {unit:<12} {'within' if value <= limit else 'OVER'} {limit:g}")
    print(f"PortAudio alone takes {statistics.median(bare_s):.2f} s to start here.")
    return int(any(value > limit for _, value, limit, _ in rows))


if __name__ == "__main__":
    sys.exit(main())
