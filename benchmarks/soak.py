"""Soak-test the service with many measurements in the virtual room, under random faults, moves and kills.

python benchmarks/soak.py --count 1000 --kills 30 --seed 1

One service process takes `--count` measurements, so that any leak shows. Then the service is killed `--kills` times, at
random moments of a measurement. The exit status is 1 if a result was lost or wrong, a process was left behind, or the
service's memory or number of descriptors grew.
"""

import argparse
import json
import random
import signal
import sys
import time
from collections import Counter, defaultdict
from pathlib import Path

import psutil
import zmq
from harness.soak_worker import FATAL_FAULTS, RECORDING_FAULTS

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

from running_service import IDLE, background, is_gone, service_folder, virtual_walls, wait_until

from wallsense.daemon.service.result_store import load_result
from wallsense.dsp.report import turn_deg

WORKER = [sys.executable, str(Path(__file__).parent / "harness" / "soak_worker.py")]
# The relative frequency of each fault.
FAULTS = {"none": 50, **dict.fromkeys(RECORDING_FAULTS, 5), **dict.fromkeys(FATAL_FAULTS, 3), "hang": 1}
FRESH_EVERY = 20  # one worker in this many starts as a new process, as every worker does on a device
MOVE_EVERY = 10  # measurements between moves of the speaker
SETTLING_FRACTION = 0.1  # memory should be level after this fraction of the run, and is read at this interval
ALLOWED_GROWTH_BYTES = 1 << 20  # growth of the service's memory from the first reading to the last
FOUND_WITHIN_M = 0.05  # largest error in distance of a wall that counts as found
FOUND_WITHIN_DEG = 10.0  # largest error in azimuth


class Soak:
    """Drives one service, and counts its outcomes by fault, its flaws, and its changes of placement."""

    def __init__(self, service, seed):
        self.service, self.random = service, random.Random(seed)
        self.outcomes, self.flaws = defaultdict(Counter), Counter(lost=0, wrong=0, left_behind=0)
        self.changes = Counter(moves=0, missed=0, false=0)
        self.walls, self.moved, self.last = (), False, None
        self.plan("none", False)
        self.start()
        self.subscriber = service.subscribe("walls")
        service.subscribe("", rcvhwm=1)  # a second subscriber, which never reads

    def start(self):
        self.service.start(command=[*WORKER, "serve", self.service.folder])

    def plan(self, fault, fresh):
        """Tell the next worker which fault to inject, and whether to start as a new process."""
        plan = {"fault": fault, "fresh": fresh, "seed": self.random.getrandbits(32)}
        (self.service.folder / "fault.json").write_text(json.dumps(plan))
        return plan

    def move(self):
        """Put the speaker in the open, by a wall or in a corner. It is never in the open twice in a row."""
        azimuth_deg = self.random.uniform(0, 360)
        count = self.random.choice((0, 1, 1, 2, 2, 2)) or (0 if self.walls else 1)
        self.walls = [(self.random.uniform(0.2, 1.7), (azimuth_deg + 90 * side) % 360) for side in range(count)]
        self.service.reload(virtual_walls(self.walls) | {"virtual.seed": None})
        self.moved = True

    def measure(self, fresh):
        """Ask for one measurement with a random fault, and count its outcome."""
        (fault,) = self.random.choices(list(FAULTS), list(FAULTS.values()))
        plan = self.plan(fault, fresh)
        with self.service.socket(zmq.DEALER) as stranger:  # a peer that sends a malformed request, then leaves
            stranger.send(self.random.randbytes(200))
            reply = self.service.ask("measure")
        if "error" in reply:
            self.outcomes[fault][reply["error"]["code"]] += 1
        else:
            self.outcomes[fault][self.judge(reply, plan)] += 1
        self.check_kept()

    def kill(self):
        """Kill the service at a random moment of a measurement, restart it, and check that no result was lost."""
        self.plan("none", self.random.random() < 0.5)
        started_s = time.monotonic()
        self.judge(self.service.ask("measure"), "before a kill")
        with self.service.send("measure"):
            time.sleep(self.random.uniform(0, 1.2 * (time.monotonic() - started_s)))
            helpers = self.service.descendants()
            self.service.stop(signal.SIGKILL)
        psutil.wait_procs(helpers, 3)
        self.flaws["left_behind"] += sum(not is_gone(helper) for helper in helpers)
        self.start()
        if (served := self.service.ask("latest"))["sequence"] > self.last["sequence"]:
            self.judge(served, "during a kill")
        while self.subscriber.poll(100):
            self.flaws["lost"] += self.service.next_on(self.subscriber)["sequence"] > served["sequence"]
        self.check_kept()

    def judge(self, report, circumstances):
        """Check that a report was published in sequence, and that its walls are true. Returns "right" or "WRONG"."""
        published = self.service.next_on(self.subscriber, lambda message: message["sequence"] >= report["sequence"])
        expected = self.last["sequence"] + 1 if self.last else 1
        self.flaws["lost"] += not published["sequence"] == report["sequence"] == expected
        self.changes.update(
            moves=self.moved, missed=self.moved > report["changed"], false=report["changed"] > self.moved
        )
        if report["changed"] > self.moved:
            print(f"FALSE MOVE: {circumstances}: from {self.last}\nto {report}", file=sys.stderr)
        self.last, self.moved = report, False
        found = [(wall["distance_m"], wall["azimuth_deg"]) for wall in report["walls"]]
        if len(found) == len(self.walls) and all(
            any(matches(candidate, true) for candidate in found) for true in self.walls
        ):
            return "right"
        self.flaws["wrong"] += 1
        print(f"WRONG: {circumstances}: true {self.walls}, found {found}, {report['warnings']}", file=sys.stderr)
        return "WRONG"

    def check_kept(self):
        """Count a loss unless the service both serves and has stored the last good result."""
        if self.last:
            served, stored = self.service.ask("latest"), load_result(self.service.state.parent)
            self.flaws["lost"] += not served["walls"] == stored.report["walls"] == self.last["walls"]

    def footprint(self):
        """The idle service's resident memory in bytes, and its number of open descriptors."""
        wait_until(lambda: not self.service.descendants())
        time.sleep(0.5)  # let ZeroMQ close the connections that this script's sockets left
        process = psutil.Process(self.service.process.pid)
        return process.memory_info().rss, process.num_fds()


def matches(found, true):
    return abs(found[0] - true[0]) <= FOUND_WITHIN_M and abs(turn_deg(found[1], true[1])) <= FOUND_WITHIN_DEG


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=1000, help="number of measurements (1000)")
    parser.add_argument("--kills", type=int, default=30, help="how often the service is killed afterwards (30)")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    settings = IDLE | {"sweep.level_dbfs": -18, "service.deadline_s": 10, "service.heartbeat_s": 1}
    with service_folder(settings) as service, background(*WORKER, "pool", service.folder):
        wait_until((service.folder / "pool").exists)
        soak, footprints = Soak(service, arguments.seed), []
        for number in range(arguments.count):
            if number % MOVE_EVERY == 0:
                soak.move()
            soak.measure(fresh=number % FRESH_EVERY == 0)
            if (number + 1) % max(round(SETTLING_FRACTION * arguments.count), 1) == 0:
                footprints.append(soak.footprint())
                print(
                    f"{number + 1}: {footprints[-1][0] / 1e6:.2f} MB, {footprints[-1][1]} descriptors", file=sys.stderr
                )
        for _ in range(arguments.kills):
            soak.kill()
    for fault, outcomes in sorted(soak.outcomes.items()):
        print(f"{fault:<15}", ", ".join(f"{count} {outcome}" for outcome, count in outcomes.most_common()))
    (first_bytes, first_descriptors), (last_bytes, last_descriptors) = footprints[0], footprints[-1]
    print(
        f"{first_bytes / 1e6:.2f} to {last_bytes / 1e6:.2f} MB, {first_descriptors} to {last_descriptors} descriptors"
    )
    print(f"{arguments.kills} kills; results: {dict(soak.flaws)}; changes of placement: {dict(soak.changes)}")
    grew = last_bytes - first_bytes > ALLOWED_GROWTH_BYTES or last_descriptors > first_descriptors
    return int(grew or soak.flaws.total() > 0)


if __name__ == "__main__":
    sys.exit(main())
