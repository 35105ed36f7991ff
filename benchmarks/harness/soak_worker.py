"""The processes that soak.py runs: the service, and workers that inject the fault named in `fault.json`.

Most of a worker's cost is loading numba, which would make a long soak slow. So a pool process loads it once. The
service starts a stub in place of each worker, and the stub hands its standard input and output to the pool. The pool
forks, and the fork runs the real worker until the stub ends.
"""

import json
import os
import socket
import sys
import time
from pathlib import Path

from wallsense.drivers.processes import die_with_parent

# Faults that damage the recording.
RECORDING_FAULTS = ("clipped", "muted", "cut", "lost samples", "gain control", "dead capsule", "noisy capsule", "knock")
FATAL_FAULTS = ("no card", "card lost", "crash", "hang")  # faults that leave no recording at all


class FaultyCard:
    """Wraps a sound card, and injects one fault into its takes."""

    def __init__(self, card, fault, seed):
        self.card, self.fault, self.seed = card, fault, seed

    def play_and_record(self, excitation, tail_s):
        import numpy as np

        from wallsense.dsp.errors import MeasurementError

        if self.fault in ("no card", "card lost"):
            raise MeasurementError("device_missing" if self.fault == "no card" else "device_lost", "On purpose.")
        if self.fault == "crash":
            os.kill(os.getpid(), 9)
        if self.fault == "hang":
            time.sleep(3600)
        heard, random = self.card.play_and_record(excitation, tail_s), np.random.default_rng(self.seed)
        at, capsule = random.integers(len(excitation)), random.integers(len(heard))
        match self.fault:
            case "clipped":
                heard *= random.uniform(1.2, 10) / np.abs(heard).max()
            case "muted":
                heard[:] = 0
            case "cut":
                heard[:, at:] = 0
            case "lost samples":
                heard = np.delete(heard, np.arange(at, at + round(2 ** random.uniform(0, 11))), axis=1)
            case "gain control":
                window = np.hanning(random.integers(500, 5000))
                level = np.sqrt(np.convolve(heard[capsule] ** 2, window / window.sum(), "same"))
                heard *= np.minimum(0.05 / level, 30)
            case "dead capsule":
                heard[capsule] = 0
            case "noisy capsule":
                heard[capsule] += 10 ** (random.uniform(-50, -15) / 20) * random.standard_normal(heard.shape[1])
            case "knock":
                heard[:, at : at + 2000] += 0.2 * random.standard_normal(2000) * np.exp(-np.arange(2000) / 300)
        return np.clip(heard, -1, 1)


def work(plan):
    """Run the real worker in this process, with the plan's fault injected into its sound card."""
    from wallsense.daemon.worker import main as worker
    from wallsense.daemon.worker import measurement

    open_backend = measurement.open_backend
    measurement.open_backend = lambda *settings: FaultyCard(open_backend(*settings), plan["fault"], plan["seed"])
    worker.main()


def stub(folder):
    """Stand in for a worker: hand this process's pipes to the pool, and wait until the pool's fork has ended.

    If the plan asks for a fresh worker, the real worker runs here instead.
    """
    die_with_parent(int(sys.argv[-1]))
    plan = json.loads((folder / "fault.json").read_text())
    if plan["fresh"]:
        work(plan)
    with socket.socket(socket.AF_UNIX) as connection:
        connection.connect(str(folder / "pool"))
        socket.send_fds(connection, [json.dumps(plan).encode()], [0, 1])
        connection.recv(1)


def pool(folder):
    """Load numba once, then fork a real worker for each stub that connects."""
    import signal
    import threading

    from wallsense.daemon.worker import main as worker  # noqa: F401
    from wallsense.daemon.worker.measurement import load_compiled_code

    die_with_parent(os.getppid())
    load_compiled_code()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    with socket.create_server(str(folder / "pool"), family=socket.AF_UNIX) as listener:
        while True:
            with listener.accept()[0] as connection:
                plan, pipes, *_ = socket.recv_fds(connection, 4096, 2)
                if pipes and not os.fork():
                    for number, pipe in enumerate(pipes):
                        os.dup2(pipe, number)
                    threading.Thread(target=lambda: (connection.recv(1), os._exit(1)), daemon=True).start()
                    sys.argv.append(str(os.getppid()))
                    work(json.loads(plan))
                for pipe in pipes:
                    os.close(pipe)


def serve(folder):
    """Run the real service, with stubs as its workers."""
    from wallsense.daemon.config import load_config
    from wallsense.daemon.service import main as service
    from wallsense.daemon.service import worker_process
    from wallsense.daemon.service.systemd import start_logging

    start_logging()
    worker_process.WORKER_COMMAND = (sys.executable, __file__, "stub", str(folder))
    service.serve(load_config(folder / "wallsense.toml"))


if __name__ == "__main__":
    {"serve": serve, "pool": pool, "stub": stub}[sys.argv[1]](Path(sys.argv[2]))
