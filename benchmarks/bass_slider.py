"""How soon a change of `bass_db` is heard, from the moment that it is published.

    python benchmarks/bass_slider.py [--player pipewire|camilladsp] [--drivers 4] [--count 2]

The real follower subscribes to a socket that stands in for the service. PipeWire is real, and plays a 50 Hz tone into
a recorded sink. CamillaDSP is a mock, whose uploads are timed and then played by a model. With --drivers, the filter is
the steering of a round cabinet. The speaker stands in a corner. "All heard" is 95% of the change.

Other work on the machine stretches the times. It does not change the number of calls, which are runs of PipeWire's
tools for the fade or uploads to CamillaDSP. Nor does it much change the processor time, which is that of the follower
with its tools or with the mock.
"""

import argparse
import os
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import zmq

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

from camilladsp_model import CHUNK, tones_through
from camilladsp_server import CamillaDsp
from random_filters import CORNER
from running_service import wait_until
from sound_session import FILTER_SINK, PERIOD, RATE, sound_session

from wallsense.daemon.client import Client
from wallsense.daemon.follow import follow, newest_filters
from wallsense.daemon.follow_reports import Reporter
from wallsense.daemon.follow_targets import targets_for
from wallsense.daemon.protocol.messages import Message, encode
from wallsense.drivers.cards.virtual.device import round_speaker
from wallsense.drivers.players.adapting import Playable
from wallsense.drivers.players.camilladsp.join import whole_config
from wallsense.drivers.players.camilladsp.steering import whole_steering_config
from wallsense.drivers.players.export import export
from wallsense.drivers.players.export_settings import ExportSettings, FollowConfig
from wallsense.drivers.players.pipewire import live
from wallsense.drivers.players.pipewire.drop_in import ALSA_ORDER
from wallsense.dsp.correction.design import design_correction
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.steering.cabinet import prepare_drivers
from wallsense.dsp.steering.design import design_steering
from wallsense.dsp.steering.filters import Steering
from wallsense.dsp.steering.settings import SteeringSettings

CHANGES_DB = (0.5, 2.0, 6.0)  # each from 0 dB and back
DRAG_DB, DRAG_STEP_S = (0.5, 2.0, 6.0, 2.0) * 5, 0.2  # a slider that is moved to and fro
TONE_HZ = 50


class PipeWire:
    def __init__(self, first: Playable, stack: ExitStack) -> None:
        layout = ALSA_ORDER[: first.output_count if isinstance(first, Steering) else 2]
        self._session = session = stack.enter_context(sound_session(" ".join(layout)))
        self.config = FollowConfig(output=session.drop_in, export=ExportSettings(format="pipewire"))
        os.environ.update(session.environment)
        session.drop_in.write_bytes(export(first, self.config.export, layout))
        session.restart_pipewire()
        wait_until(lambda: FILTER_SINK in session.nodes())
        session.play(0.4 * np.sin(2 * np.pi * np.outer(np.arange(PERIOD), [TONE_HZ] * 2) / RATE), length_s=300)
        session.steady_period()
        run_tool = live.run_tool

        def counted(*command: str) -> str:
            self.calls += 1
            return run_tool(*command)

        live.run_tool = counted
        self.mark()

    def mark(self) -> None:
        self._start, self.calls = self._session.now, 0

    def levels(self) -> tuple[np.ndarray, np.ndarray]:
        """Times since the mark, and the tone's level at each."""
        count = (self._session.now - self._start) // PERIOD + 10
        periods = self._session.heard(self._start, self._start + count * PERIOD).reshape(count, -1)
        return np.arange(1, count + 1) * PERIOD / RATE, periods.std(axis=1)


class MockCamillaDsp:
    def __init__(self, first: Playable, stack: ExitStack) -> None:
        whole = whole_steering_config if isinstance(first, Steering) else whole_config
        self._dsp = stack.enter_context(CamillaDsp(4, whole(first, ExportSettings())).running())
        self._dsp.after_upload = lambda: self._times_s.append(time.monotonic() - self._start_s)
        self.config = FollowConfig(websocket=self._dsp.address)
        self.mark()

    @property
    def calls(self) -> int:
        return len(self._times_s)

    def mark(self) -> None:
        self._start_s, self._times_s, self._before, self._dsp.uploads = time.monotonic(), [], self._dsp.config, []

    def levels(self) -> tuple[np.ndarray, np.ndarray]:
        heard = tones_through([self._before, *self._dsp.uploads], (TONE_HZ, TONE_HZ))
        levels = heard.reshape(-1, CHUNK, heard.shape[1])[: self.calls + 1, :PERIOD].std(axis=(1, 2))
        return np.array([0, *self._times_s]) + CHUNK / RATE, levels


class StandIn:
    """Publishes designs as the service does, to a follower that runs in a thread."""

    def __init__(self, designs: dict[float, Playable], config: FollowConfig, stack: ExitStack) -> None:
        endpoint = f"ipc://{stack.enter_context(tempfile.TemporaryDirectory())}/publish"
        self._socket = stack.enter_context(zmq.Context.instance().socket(zmq.XPUB))
        self._socket.bind(endpoint)
        self._designs, self._sequence, self._reporter = designs, 0, Reporter()
        is_steered = isinstance(designs[0.0], Steering)
        self._topic = "steering" if is_steered else "correction"
        has_ended = threading.Event()

        def messages() -> Iterator[tuple[str, Message]]:
            for message in newest_filters(Client(endpoint, endpoint, timeout_s=3600), config):
                if has_ended.is_set():
                    return
                yield message

        steering = SteeringSettings(enabled=is_steered)
        given = messages(), targets_for(config), CorrectionSettings, False, lambda: steering, self._reporter
        (thread := threading.Thread(target=follow, args=given, daemon=True)).start()
        stack.callback(thread.join)
        stack.callback(has_ended.set)
        while self._socket.recv()[1:] != self._topic.encode():
            pass
        self.wait_until_applied(self.publish(0.0))

    def publish(self, bass_db: float) -> str:
        """Returns the message's `filter_id`."""
        self._sequence += 1
        message = self._designs[bass_db].to_json() | {"sequence": self._sequence, "filter_id": str(self._sequence)}
        self._socket.send_multipart([self._topic.encode(), encode(message)])
        return str(self._sequence)

    def wait_until_applied(self, filter_id: str) -> None:
        wait_until(lambda: self._reporter.report.items() >= {"state": "applied", "filter_id": filter_id}.items())


def crossing_s(times_s: np.ndarray, levels: np.ndarray, fraction: float) -> float:
    """When the level has made this fraction of its change. Counting those that fall short forgives a lost block."""
    before, after = levels[0], levels[-1]
    return float(times_s[min(np.sum((levels - before) / (after - before) < fraction), len(times_s) - 1)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--player", choices=("pipewire", "camilladsp"), default="pipewire")
    parser.add_argument("--drivers", type=int, choices=range(2, 9), help="measure a steering for this many drivers")
    parser.add_argument("--count", type=int, default=2, help="how often each change is made and taken back")
    arguments = parser.parse_args()
    drivers = arguments.drivers and prepare_drivers(round_speaker(arguments.drivers), RATE)
    tastes = {bass_db: CorrectionSettings(bass_db=bass_db) for bass_db in (0.0, *CHANGES_DB)}
    designs = {
        bass_db: design_steering(CORNER, drivers, correction=taste) if drivers else design_correction(CORNER, taste)
        for bass_db, taste in tastes.items()
    }
    with ExitStack() as stack:
        player = (PipeWire if arguments.player == "pipewire" else MockCamillaDsp)(designs[0.0], stack)
        service = StandIn(designs, player.config, stack)
        print("| Change | Half heard | All heard | `applied` | Calls | Processor time |\n" + "| --- " * 6 + "|")
        for change_db in CHANGES_DB:
            rows = []
            for bass_db in (change_db, 0.0) * arguments.count:
                player.mark()
                start_s, used_s = time.monotonic(), sum(os.times()[:4])
                service.wait_until_applied(service.publish(bass_db))
                applied_s, used_s = time.monotonic() - start_s, sum(os.times()[:4]) - used_s
                times_s, levels = player.levels()
                heard_s = (crossing_s(times_s, levels, fraction) for fraction in (0.5, 0.95))
                rows.append((*heard_s, applied_s, player.calls, used_s))
            *times_s, calls, used_s = np.median(rows, axis=0)
            times = " | ".join(f"{time_s:.1f} s" for time_s in times_s)
            print(f"| {change_db:g} dB | {times} | {calls:.0f} | {used_s:.1f} s |")

        player.mark()
        start_s, first_call_s = time.monotonic(), np.inf
        for bass_db in DRAG_DB:
            time.sleep(DRAG_STEP_S)
            last, last_s = service.publish(bass_db), time.monotonic()
            first_call_s = min(first_call_s, last_s - start_s - DRAG_STEP_S if player.calls else np.inf)
        service.wait_until_applied(last)
        begun = f"began to follow within {first_call_s:.1f} s" if first_call_s < np.inf else "got nothing meanwhile"
        print(f"\nIn a run of {len(DRAG_DB)} changes, {DRAG_STEP_S:g} s apart, the player {begun}.")
        print(f"The last was applied after {time.monotonic() - last_s:.1f} s.")


if __name__ == "__main__":
    main()
