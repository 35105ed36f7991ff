"""When the service makes a sound, on a made-up clock."""

import math
import struct
from datetime import time
from itertools import pairwise
from types import SimpleNamespace

import pytest

from wallsense.daemon.config import load_config
from wallsense.daemon.service import schedule as schedule_module
from wallsense.daemon.service.schedule import History, Schedule, load_history
from wallsense.dsp.errors import MeasurementError

NOON, NIGHT = time(12), time(3)


@pytest.fixture
def schedule(tmp_path):
    """Makes the schedule of a service that starts with a result of the given age, or with none."""

    def make(text="", age_s=None, history=None):
        (tmp_path / "wallsense.toml").write_text(f'profile = "device.toml"\n{text}')
        started = (history, False) if history else (History("boot", age_s is None), age_s is None)
        return Schedule(load_config(tmp_path / "wallsense.toml"), 0.0, *started, age_s)

    return make


def failing_attempts(schedule, sounded, now_s=0.0):
    """The times of up to 30 attempts, if every one fails."""
    times = []
    while len(times) < 30 and (now_s := now_s + schedule.next_sweep(now_s, NOON)[0]) < math.inf:
        times.append(now_s)
        schedule.failed(now_s, int(sounded))
    return times


def test_silent_retries_back_off_to_a_minute_and_never_stop(schedule):
    gaps = [b - a for a, b in pairwise(failing_attempts(schedule(), sounded=False))]
    assert gaps == [1, 2, 4, 8, 16, 32] + [60] * 23


def test_audible_retries_are_few_and_keep_the_interval_then_it_waits_to_be_asked(schedule):
    planned = schedule()
    assert failing_attempts(planned, sounded=True) == [0, 10, 20]
    assert planned.next_sweep(1e6, NOON) == (math.inf, "request")
    planned.request(1e6, NOON)
    assert failing_attempts(planned, sounded=True, now_s=1e6) == [1e6]


def test_failed_request_is_not_retried_when_there_is_a_result(schedule):
    planned = schedule(age_s=100)
    planned.request(0, NOON)
    assert failing_attempts(planned, sounded=False) == [0]


@pytest.mark.parametrize(
    ("at_start", "age_s", "wait_s"),
    [
        ("if_unknown", None, 0),
        ("if_unknown", 100, math.inf),
        ("always", 100, 0),
        ("always", 4, 6),
        ("never", None, math.inf),
    ],
)
def test_sweep_at_start(schedule, at_start, age_s, wait_s):
    assert schedule(f'schedule.at_start = "{at_start}"', age_s).next_sweep(0, NOON)[0] == wait_s


def test_early_request_is_held_for_a_short_interval_and_refused_for_a_long_one(schedule):
    held = schedule(age_s=3)
    held.request(0, NOON)
    assert held.next_sweep(0, NOON) == (7, "interval")
    with pytest.raises(MeasurementError, match="Ask again in 597 s"):
        schedule("sweep.min_interval_s = 600", age_s=3).request(0, NOON)


def test_schedule_counts_from_the_stored_result_and_then_from_each_sweep(schedule):
    planned = schedule("schedule.every_s = 3600", age_s=600)
    assert planned.next_sweep(0, NOON) == (3000, "schedule")
    planned.succeeded(1000)
    assert planned.next_sweep(1000, NOON) == (3600, "schedule")


@pytest.mark.parametrize(
    ("hours", "quiet", "loud"),
    [
        ("22:00-07:30", [time(22), time(0), time(7, 29)], [time(7, 30), time(21, 59)]),
        ("13:00-15:00", [time(13), time(14, 59)], [time(12, 59), time(15), time(0)]),
        ("21:00 – 24:00", [time(23, 59)], [time(0)]),
    ],
)
def test_quiet_hours_put_off_its_own_sweeps_and_refuse_requests(schedule, hours, quiet, loud):
    planned = schedule(f'schedule.quiet_hours = "{hours}"')
    for hour in quiet:
        assert planned.next_sweep(0, hour) == (math.inf, "quiet_hours")
        with pytest.raises(MeasurementError, match="quiet hours"):
            planned.request(0, hour)
    assert [planned.next_sweep(0, hour)[0] for hour in loud] == [0] * len(loud)


def test_its_own_sweeps_wait_for_a_synchronised_clock_if_there_are_quiet_hours(schedule):
    night = 'schedule.quiet_hours = "22:00-07:30"\n'
    unsure = schedule(night)
    assert unsure.next_sweep(0, NOON, synchronised=False) == (math.inf, "clock")
    unsure.request(0, NOON)
    for free in (unsure, schedule(), schedule(night + "schedule.trust_clock = true")):
        assert free.next_sweep(0, NOON, synchronised=False)[0] == 0


def test_card_that_comes_free_at_night_gets_its_sweep_only_in_the_first_minutes_after_set_up(schedule):
    planned = schedule()
    assert planned.next_sweep(200, NIGHT, synchronised=False)[0] == 0
    planned.failed(200, 0)
    assert planned.next_sweep(3600, NIGHT) == (math.inf, "day")
    assert planned.next_sweep(3600, NOON, synchronised=False) == (math.inf, "clock")
    assert planned.next_sweep(3600, NOON)[0] == 0


@pytest.mark.parametrize("text", ["", 'schedule.at_start = "always"', "schedule.every_s = 60"])
def test_every_later_sweep_of_its_own_waits_for_the_day_and_a_request_does_not(schedule, text):
    planned = schedule(text, age_s=100, history=History("boot", not text))
    waits = [planned.next_sweep(0, hour) for hour in (time(20), NIGHT, time(8, 59), time(9), time(19, 59))]
    assert [wait_s for wait_s, _ in waits] == [math.inf] * 3 + [0] * 2
    planned.request(0, NIGHT)
    assert planned.next_sweep(0, NIGHT, synchronised=False)[0] == 0


def test_owner_may_set_the_day_and_a_whole_one_needs_no_clock(schedule):
    unknown = History("boot", True)
    assert schedule('schedule.day = "22:00-04:00"', 100, unknown).next_sweep(0, NIGHT)[0] == 0
    assert schedule('schedule.day = "00:00-24:00"', 100, unknown).next_sweep(0, NIGHT, synchronised=False)[0] == 0


@pytest.fixture
def start(tmp_path, monkeypatch, schedule):
    """Starts the schedule in a named boot, with the history on disk. Returns how many measurements it attempts."""
    monkeypatch.setattr(schedule_module, "BOOT_ID", boot_file := tmp_path / "boot_id")

    def run(boot, age_s, clock=NOON, works=False, sweeps=1):
        boot_file.write_text(f"{boot}\n")
        planned = Schedule(schedule().config, 0.0, *load_history(tmp_path, age_s is None), age_s)
        planned.history.save(tmp_path)
        times, now_s = [], 0.0
        while (now_s := now_s + planned.next_sweep(now_s, clock)[0]) < math.inf:
            times.append(now_s)
            planned.succeeded(now_s) if works else planned.failed(now_s, sweeps)
            planned.history.save(tmp_path)
        return len(times)

    return run


def test_spoilt_takes_cost_three_sweeps_and_then_one_a_boot_by_day(start):
    assert [start("a", None, NIGHT), start("a", None), start("b", None, NIGHT), start("b", None)] == [3, 0, 0, 1]
    assert [start("b", None), start("c", None)] == [0, 1]


def test_search_for_a_level_uses_up_the_allowance_too(start):
    assert start("a", None, sweeps=3) == 1


def test_place_is_confirmed_once_after_a_boot_and_never_after_a_restart(start):
    assert [start("a", None, works=True), start("a", 100, works=True)] == [1, 0]
    assert [start("b", 100, NIGHT), start("b", 100, works=True), start("b", 100, works=True)] == [0, 1, 0]


def test_history_keeps_its_form_on_disk(start, tmp_path):
    stored = b'{"format": 1, "boot_id": "a", "place_is_unknown": true, "failed_sweeps": 2}\n'
    (tmp_path / "schedule.json").write_bytes(stored)
    assert start("a", 100) == 1
    assert (tmp_path / "schedule.json").read_bytes() == stored.replace(b"2", b"3")


@pytest.mark.parametrize("stored", [None, b"", b"[]", b'{"boot_id": "a"}'])
def test_result_with_no_readable_history_is_served_in_silence(start, tmp_path, stored):
    if stored is not None:
        (tmp_path / "schedule.json").write_bytes(stored)
    assert [start("b", 100), start("c", 100, works=True)] == [0, 1]


@pytest.mark.parametrize(
    ("state", "maxerror_us", "expected"), [(5, 16_000_000, False), (5, 2500, True), (-1, 0, False)]
)
def test_clock_is_trusted_once_the_kernel_bounds_its_error(monkeypatch, tmp_path, state, maxerror_us, expected):
    def adjtimex(timex):
        assert not any(timex)  # anything else would set the clock
        struct.pack_into("illl", timex, 0, 0, 0, 0, maxerror_us)  # modes, offset, freq, maxerror: adjtimex(2)
        return state

    monkeypatch.setattr(schedule_module, "TIMESYNCD_FLAG", tmp_path / "none")
    monkeypatch.setattr(schedule_module.ctypes, "CDLL", lambda _: SimpleNamespace(adjtimex=adjtimex))
    assert (wall_clock := schedule_module.WallClock()).synchronised is expected
    maxerror_us = 16_000_000  # the server is lost
    assert wall_clock.synchronised is expected
