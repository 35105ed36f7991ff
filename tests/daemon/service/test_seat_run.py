"""However a run at the seat ends, the speaker is as it was found. A script stands in for the guide."""

import asyncio
import os
import signal
import sys
from contextlib import asynccontextmanager
from dataclasses import replace
from datetime import time

import pytest
from running_service import PATIENCE_S, service_folder

from wallsense.daemon.config import Hours, load_config
from wallsense.daemon.designs import design_settings
from wallsense.daemon.protocol.messages import Request
from wallsense.daemon.protocol.seat_run import SeatRunAnswer
from wallsense.daemon.service import seat_run
from wallsense.daemon.service.result_store import ResultStore, is_switched_on
from wallsense.dsp.errors import MeasurementError

# It notes each sweep, and the fade that SIGTERM asks for. With "hang", its sweep never ends.
GUIDE = """
import json, os, pickle, signal, sys

def send(event, **fields):
    print(json.dumps({"event": event, **fields}), flush=True)
    return sys.stdin.buffer.read1()

def note(word):
    print(word, file=open(sys.argv[1], "a"), flush=True)

def fade(*_):
    note("fade")
    os._exit(0)

sys.stdin.buffer.read1()
send("takeover")
send("switch", enabled=os.path.exists(sys.argv[2]))
while True:
    choice = pickle.loads(send("question", title=str(os.getpid()), text=[], choices={"play": "", "hang": ""}))
    if b"quiet_hours" in send("sounding", duration_s=0):
        send("ended", state="failed", text=[], error={"code": "quiet_hours", "message": ""})
    note("sweep")
    if choice == "hang":
        signal.signal(signal.SIGTERM, fade)
        send("working", label="Sweeping")
        signal.pause()
"""


class Speaker:
    """A service's parts, of which the sweep loop only counts who has paused it."""

    def __init__(self, folder):
        self.heard = folder.folder / "heard"
        self.heard.touch()
        commands = {name: ["sh", "-c", f'echo {name} >> "$0"', str(self.heard)] for name in ("pause", "resume")}
        folder.configure({f"player.{name}_command": command for name, command in commands.items()})
        self.config = load_config(folder.config)
        self.pauses = 0

    def start_up(self):
        self.store = ResultStore(self.config.state_dir, self.config.profile, design_settings(self.config))
        self.run = seat_run.SeatRun(lambda: self.config, self.store, self, lambda *topics: None)
        self.task = asyncio.create_task(self.run.run())
        self.run.take(Request("start_seat"))

    @asynccontextmanager
    async def paused(self):
        self.pauses += 1
        yield
        self.pauses -= 1

    def filter_changed(self):
        pass

    def answer(self, step, choice):
        self.run.take(Request("answer_seat", answer=SeatRunAnswer(step, choice)))

    async def until(self, is_reached):
        async with asyncio.timeout(PATIENCE_S):
            while not is_reached(self.run.status()):
                await asyncio.sleep(0.002)
        return self.run.status()

    async def at_rest(self):
        return await self.until(lambda status: status.state != "working")

    async def in_endless_sweep(self):
        self.answer((await self.at_rest()).step, "hang")
        await self.until(lambda status: status.text == ["Sweeping…"])

    async def assert_restored(self, *heard, is_on=True):
        await self.until(lambda _: not self.pauses)
        assert self.heard.read_text().split() == ["pause", *heard, "resume"]
        assert (self.store.enabled, is_switched_on(self.config.state_dir)) == (is_on, is_on)


@pytest.fixture
def speaker(monkeypatch):
    with service_folder() as folder:
        speaker = Speaker(folder)
        off_file = speaker.config.state_dir / "correction.off"  # the script switches to the opposite of what is stored
        command = sys.executable, "-I", "-S", "-c", GUIDE, str(speaker.heard), str(off_file)
        monkeypatch.setattr(seat_run, "GUIDE_COMMAND", command)
        yield speaker


def refusal(act, *arguments):
    with pytest.raises(MeasurementError) as raised:
        act(*arguments)
    return raised.value.code


def test_only_the_first_answer_to_the_newest_question_plays(speaker):
    async def scene():
        speaker.start_up()
        assert refusal(speaker.answer, 1, "play") == "stale_answer"
        first = await speaker.at_rest()
        assert refusal(speaker.run.take, Request("start_seat")) == "busy"
        assert refusal(speaker.answer, first.step, "louder") == "bad_request"
        speaker.answer(first.step, "play")
        assert refusal(speaker.answer, first.step, "play") == "stale_answer"
        second = await speaker.at_rest()
        assert refusal(speaker.answer, first.step, "play") == "stale_answer"
        speaker.run.take(Request("cancel_seat"))
        assert refusal(speaker.answer, second.step, "play") == "stale_answer"
        assert (await speaker.at_rest()).state == "cancelled"
        await speaker.assert_restored("sweep")

        speaker.run.take(Request("start_seat"))
        assert (await speaker.at_rest()).step > second.step
        speaker.task.cancel()
        await asyncio.wait([speaker.task])

    asyncio.run(scene())


@pytest.mark.parametrize("is_on", [True, False])
@pytest.mark.parametrize("ending", ["cancel", "stop"])
def test_sweep_fades_before_the_music_resumes_and_no_switch_is_stored(speaker, ending, is_on):
    async def scene():
        if not is_on:
            speaker.config.state_dir.mkdir()
            (speaker.config.state_dir / "correction.off").touch()
        speaker.start_up()
        await speaker.in_endless_sweep()
        assert (speaker.store.enabled, is_switched_on(speaker.config.state_dir)) == (not is_on, is_on)
        assert speaker.pauses == 1
        if ending == "cancel":
            speaker.run.take(Request("cancel_seat"))
            assert (await speaker.at_rest()).state == "cancelled"
        else:
            speaker.task.cancel()
            await asyncio.wait([speaker.task])
        await speaker.assert_restored("sweep", "fade", is_on=is_on)

    asyncio.run(scene())


def test_guide_that_is_killed_while_it_asks_fails_the_run(speaker):
    async def scene():
        speaker.start_up()
        os.kill(int((await speaker.at_rest()).title), signal.SIGKILL)
        ended = await speaker.until(lambda status: status.state == "failed")
        assert (ended.error.code, "signal 9" in ended.error.message) == ("worker_crashed", True)
        await speaker.assert_restored()

    asyncio.run(scene())


def test_owner_who_walks_away_gets_the_music_back(speaker, monkeypatch):
    async def scene():
        speaker.start_up()
        assert (await speaker.until(lambda status: status.state == "failed")).error.code == "stopped"
        await speaker.assert_restored()

    monkeypatch.setattr(seat_run, "MAX_ANSWER_S", 0.01)
    asyncio.run(scene())


def test_guide_that_hangs_is_ended(speaker, monkeypatch):
    async def scene():
        speaker.start_up()
        await speaker.at_rest()
        next_line = seat_run.next_line

        def impatient_once_it_sweeps(child, stage, deadline_s):
            return next_line(child, stage, 0.05 if speaker.run.status().text == ["Sweeping…"] else deadline_s)

        monkeypatch.setattr(seat_run, "next_line", impatient_once_it_sweeps)
        speaker.answer(speaker.run.status().step, "hang")
        assert (await speaker.at_rest()).error.code == "worker_timeout"
        await speaker.assert_restored("sweep", "fade")

    asyncio.run(scene())


def test_quiet_hours_that_begin_during_a_run_end_it_and_refuse_the_next(speaker):
    async def scene():
        speaker.start_up()
        step = (await speaker.at_rest()).step
        always = replace(speaker.config.schedule, quiet_hours=Hours(time(0), time(0)))
        speaker.config = replace(speaker.config, schedule=always)
        speaker.answer(step, "play")
        assert (await speaker.at_rest()).error.code == "quiet_hours"
        await speaker.assert_restored()
        assert refusal(speaker.run.take, Request("start_seat")) == "quiet_hours"

    asyncio.run(scene())
