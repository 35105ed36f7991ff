"""Measure how soon the real service publishes a change of taste, and what that costs in memory. Prints a table.

python benchmarks/taste.py
python benchmarks/taste.py --drivers 6

The time runs from the request to the new message at a subscriber. On a busy machine, the processor time says more.
"""

import argparse
import statistics
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

import psutil
from round_speaker import model_with
from running_service import VIRTUAL, service_folder, wait_until

from wallsense.calibration.profile import Profile, save_profile
from wallsense.daemon.client import Client

MOVES = 24


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--drivers", type=int, help="steer so many drivers")
    drivers = parser.parse_args().drivers
    with service_folder(VIRTUAL | {"steering.enabled": bool(drivers), "service.heartbeat_s": 5}) as service:
        if drivers:
            save_profile(Profile.of(model_with(drivers)), service.profile)
        subscriber = service.start().subscribe("correction")
        service.next_on(subscriber)
        wait_until(lambda: not service.descendants())
        client, process = Client(service.publish, service.control), psutil.Process(service.process.pid)

        def processor_s():
            return sum(sum(each.cpu_times()[:2]) for each in (process, *service.descendants()))

        def change(bass_db):
            """The seconds that it took, by the clock and of processor time."""
            used_s, started_s = processor_s(), time.monotonic()
            client.set_taste(bass_db=bass_db)
            service.receive(subscriber)
            return time.monotonic() - started_s, processor_s() - used_s

        before_mb, cold = process.memory_info().rss / 1e6, change(-0.25)
        warm = [change(move / 2 - 6) for move in range(MOVES)]
        worker_mb = service.descendants()[0].memory_info().rss / 1e6
        while service.descendants():
            time.sleep(1)
        print("| Change | Time | Processor time |\n| --- | --- | --- |")
        print("| With no worker | {:.2f} s | {:.2f} s |".format(*cold))
        for name, pick in (("median", statistics.median), ("worst", max)):
            print("| With a warm worker, {} | {:.2f} s | {:.2f} s |".format(name, *map(pick, zip(*warm, strict=True))))
        print(f"\nThe warm worker has {worker_mb:.0f} MB resident.")
        print(f"The service has {before_mb:.1f} MB before, and {process.memory_info().rss / 1e6:.1f} MB afterwards.")


if __name__ == "__main__":
    main()
