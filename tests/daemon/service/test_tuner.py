"""Taste, hold and history, with the real stores and designers in this process."""

import asyncio
import json
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
from paths import DATA
from round_speaker import model_with
from running_service import IDLE, checked, service_folder
from seat_measurements import measurement, with_boom

from wallsense.calibration.profile import Profile, save_profile
from wallsense.daemon.choices import Choices, load_choices, with_choices
from wallsense.daemon.config import load_config
from wallsense.daemon.designs import design_settings
from wallsense.daemon.jobs import Check, Found, Listen
from wallsense.daemon.protocol.messages import decode, encode, parse_request
from wallsense.daemon.service import history, loops, tuner
from wallsense.daemon.service.history import FilterHistory, load_history
from wallsense.daemon.service.summaries import gain_db
from wallsense.daemon.state_files import DISK, LateWriter
from wallsense.daemon.worker.main import _check
from wallsense.drivers.files.saving import stamp
from wallsense.dsp.correction.biquad import magnitude_db
from wallsense.dsp.correction.equaliser import Biquad, Correction
from wallsense.dsp.errors import InputError, MeasurementError
from wallsense.dsp.report import LoudspeakerReport, Report, Wall

CORNER, WALL = Report(walls=(Wall(0.3, 180), Wall(0.4, 270))), Report(walls=(Wall(0.8, 90),))
BOOM = measurement(with_boom(90))


async def check_here(job):
    return _check(job)


class Speaker:
    """A tuner that is fed as the service would feed it."""

    def __init__(self, folder, run):
        self.folder, self.run, self.tuner = folder, run, None

    def restart(self, settings=None):
        if self.tuner:
            self.tuner.save()
            DISK.submit(int).result()
        self.folder.configure(settings or {})
        self.tuner = tuner.Tuner(load_config(self.folder.config))
        self.tuner.worker.check = check_here
        self.store = self.tuner.store
        return self.reload({})

    def reload(self, settings):
        self.folder.configure(settings)
        self.run(self.tuner.reconfigure(load_config(self.folder.config)))
        return self

    def found(self, report):
        seats = self.tuner.seat_store.seats
        made = _check(Check(self.tuner.config, report, seats=seats, moved=True))
        return Found(report.to_json("sweep"), made.profile, made.messages, [], True, None, made.seat_measured_at)

    def hear(self, report):
        """Returns the filters that are then published."""

        async def accept():
            config = self.tuner.config
            await self.store.accept(self.found(report), design_settings(config), stamp(config.profile), asked=True)
            self.tuner.note_result()

        self.run(accept())
        return self.filters

    def ask(self, command, **fields):
        """Returns the filters that are then published."""
        request = parse_request([encode({"command": command, **fields})])
        self.tuner.screen(request)
        self.run(self.tuner.carry_out([request]))
        return self.filters

    @property
    def filters(self):
        message = self.store.message("correction")
        return message and Correction.from_json(message).filters

    @property
    def entries(self):
        return checked("history", decode(encode(self.tuner.history.message(self.tuner.choices.config))))["entries"]


@pytest.fixture
def speaker(monkeypatch):
    monkeypatch.setattr(tuner, "run_check", check_here)
    with service_folder(IDLE) as folder, asyncio.Runner() as runner:
        yield Speaker(folder, runner.run).restart()
        DISK.submit(int).result()


def level_db(filters, frequency_hz):
    return magnitude_db(filters, np.array([frequency_hz]))[0]


def test_bass_is_heard_outlasts_a_restart_and_gives_way_to_a_later_edit_of_the_same_key(speaker):
    plain, text = speaker.hear(CORNER), speaker.folder.config.read_text()
    less = speaker.ask("set_taste", bass_db=-3, strength=1)
    assert [level_db(less, hz) - level_db(plain, hz) for hz in (60, 2000)] == pytest.approx([-3, 0], abs=0.4)
    assert (speaker.restart().filters, speaker.folder.config.read_text()) == (less, text)

    speaker.restart({"correction.strength": 0.5})
    assert with_choices(load_config(speaker.folder.config)) == speaker.tuner.config
    assert (speaker.tuner.config.correction.bass_db, speaker.tuner.config.correction.strength) == (-3, 0.5)
    speaker.reload({"correction.bass_db": 1})
    assert (speaker.tuner.config.correction.bass_db, speaker.tuner.choices.taste_status().from_config) == (1, True)
    assert speaker.restart({"correction.bass_db": None, "correction.strength": None}).filters == plain
    assert [entry["cause"] for entry in speaker.entries] == ["config"] * 3 + ["taste", "first"]


def test_taste_can_be_set_before_any_result_and_no_strength_keeps_the_volume(speaker):
    assert (speaker.ask("set_taste", strength=0), speaker.store.bass_source) == (None, None)
    assert (speaker.hear(CORNER), speaker.store.message("correction")["preamp_db"]) == ((), -3)
    assert (speaker.tuner.choices.taste_status().strength, speaker.store.bass_source) == (0, "predicted")
    with pytest.raises(InputError, match="target for one driver"):
        speaker.ask("set_taste", house_curve=[[20, 40], [1000, 0]])
    with pytest.raises(MeasurementError, match="steering is not enabled"):
        speaker.ask("set_steering", amount=0.5)


def test_held_filter_outlasts_results_and_a_restart_but_follows_the_taste(speaker):
    with pytest.raises(MeasurementError, match="no filter to hold"):
        speaker.ask("hold")
    at_wall, in_corner = speaker.hear(WALL), speaker.hear(CORNER)
    speaker.ask("hold")
    assert (speaker.hear(WALL), speaker.store.has_moved_while_held) == (in_corner, True)
    assert speaker.store.message("walls")["placement"] == "wall"
    assert (speaker.hear(CORNER), speaker.store.has_moved_while_held) == (in_corner, False)
    assert (speaker.restart().hear(WALL), speaker.store.held) == (in_corner, True)
    assert level_db(speaker.ask("set_taste", bass_db=-2), 60) == pytest.approx(level_db(in_corner, 60) - 2, abs=0.4)
    assert speaker.ask("set_taste", reset=True) == in_corner
    assert (speaker.ask("release"), speaker.store.held) == (at_wall, False)
    assert [entry["cause"] for entry in speaker.entries] == ["release", "moved", "first"]


def test_undo_retraces_what_was_heard_and_holds_only_a_filter_from_another_measurement(speaker):
    at_wall, in_corner = speaker.hear(WALL), speaker.hear(CORNER)
    *_, less = (speaker.ask("set_taste", bass_db=bass_db) for bass_db in (-1, -2, -3))
    newest, _, _ = speaker.entries
    stated = re.fullmatch(r"Bass set to -3 dB\. The filter changed by up to (\S+) dB, at (\d+) Hz\.", newest["summary"])
    assert (float(stated[1]), int(stated[2]) < 100) == (pytest.approx(3, abs=0.4), True)
    assert (speaker.ask("go_back"), speaker.store.held, speaker.tuner.choices.overridden) == (in_corner, False, ())
    speaker.ask("set_taste", house_curve=[[50, -2], [200, 0]], house_curve_name="Lean")
    assert speaker.restart().ask("go_back") == in_corner
    assert (speaker.ask("go_back"), speaker.store.held, speaker.store.has_moved_while_held) == (at_wall, True, True)
    with pytest.raises(MeasurementError, match="nothing before the present filter"):
        speaker.ask("go_back")
    assert (speaker.ask("go_back", entry=newest["id"]), speaker.store.has_moved_while_held) == (less, False)
    listed = [(entry["current"], entry["taste"]["house_curve"], entry["placement"]) for entry in speaker.entries]
    assert listed == [(False, "Lean", "corner"), (True, None, "corner"), (False, None, "corner"), (False, None, "wall")]


def test_seat_can_be_undone_and_is_measured_during_a_hold_for_where_the_speaker_is(speaker):
    own, for_seat = speaker.hear(CORNER), speaker.ask("store_seat", measurement=BOOM)
    assert (speaker.ask("go_back"), speaker.restart().filters) == (own, own)
    assert (speaker.tuner.seat_store.status().state, speaker.store.bass_source) == ("held", "predicted")
    assert (speaker.ask("release"), speaker.store.bass_source) == (for_seat, "seat")
    assert (speaker.ask("forget_seat"), speaker.ask("go_back"), speaker.restart().filters) == (own, for_seat, for_seat)
    assert (speaker.store.bass_source, speaker.hear(WALL)) == ("seat", for_seat)

    speaker.ask("store_seat", measurement=BOOM)
    assert [place.report.placement for place in speaker.tuner.seat_store.places] == ["wall"]
    assert (speaker.store.held, speaker.store.has_moved_while_held) == (True, False)


def test_filter_that_breaks_todays_caps_or_is_for_other_outputs_is_refused(speaker):
    speaker.hear(CORNER)
    capped = speaker.reload({"correction.max_cut_db": 2}).filters
    with pytest.raises(MeasurementError, match=r"correction\.max_cut_db is 2"):
        speaker.ask("go_back")
    assert (speaker.ask("hold"), speaker.entries[0]["current"]) == (capped, True)
    speaker.hear(replace(CORNER, loudspeakers=(LoudspeakerReport("left", (1,), (0, 0, 0)),)))
    assert not speaker.store.held
    with pytest.raises(MeasurementError, match="profile with other outputs"):
        speaker.ask("go_back")


def test_front_is_turned_and_the_turn_is_undone(speaker):
    save_profile(Profile.of(model_with(3)), speaker.folder.profile)
    speaker.restart({"steering.enabled": True}).hear(WALL)
    before = speaker.store.message("steering")
    speaker.ask("set_steering", front_deg=300)
    assert (before["front_azimuth_deg"], speaker.store.message("steering")["front_azimuth_deg"]) == (270, 300)
    assert (speaker.entries[0]["summary"], speaker.entries[0]["steering"]["front_deg"]) == (
        "Front turned to 300°.",
        300,
    )
    speaker.ask("go_back")
    assert speaker.store.message("steering")["drivers"] == before["drivers"]


def test_listeners_result_that_crosses_a_change_of_taste_is_dropped(speaker, monkeypatch):
    speaker.hear(CORNER)
    listening = loops.ListeningLoop(speaker.tuner, lambda: None, lambda: None)
    stale, told = speaker.found(WALL), []

    async def worker(job, later_jobs):
        await speaker.tuner.carry_out([parse_request([b'{"command": "set_taste", "bass_db": 2}'])])
        listening.update()
        told.append(await later_jobs.get())
        yield stale

    monkeypatch.setattr(loops, "run_job", worker)
    speaker.run(listening._listen(end_after_compiling=False))
    assert (type(told[0]), told[0].config.correction.bass_db) == (Listen, 2)
    assert Correction.from_json(told[0].published).filters == speaker.filters
    assert speaker.store.message("walls")["placement"] == "corner"


def test_history_is_bounded_in_count_and_bytes_and_can_always_undo_once(tmp_path, monkeypatch):
    shutil.copy(DATA / "history-format-1.json", tmp_path / "history.json")
    kept = FilterHistory(tmp_path)
    setup = kept.current.setup

    def ids_after(count):
        for number in range(count):
            kept.record(history.replace(setup, sound=str(number)), "measured", "")
        return [entry["id"] for entry in kept.message(setup.preferences)["entries"]]

    ids = ids_after(25)
    assert ids == list(range(ids[0], ids[0] - 20, -1))
    monkeypatch.setattr(history, "MAX_ENTRIES_BYTES", 1)
    kept.return_to(oldest := kept.entry(ids[-1]), oldest.setup)
    assert ids_after(1) == [ids[0] + 1, oldest.id]


def test_format_1_files_open_and_an_entry_can_be_used(speaker):
    """The samples are as the first release with a history wrote them: never regenerate them."""
    speaker.hear(WALL)
    speaker.tuner.save()
    DISK.submit(int).result()
    for name in ("history", "choices"):
        shutil.copy(DATA / f"{name}-format-1.json", speaker.folder.state.with_name(f"{name}.json"))
    taste = speaker.restart().tuner.choices.taste_status()
    assert (taste.bass_db, taste.house_curve, any(speaker.tuner.warnings)) == (2, "warm.txt", False)
    first = json.loads((DATA / "history-format-1.json").read_text())["entries"][-1]
    assert speaker.ask("go_back", entry=1) == Correction.from_json(first["setup"]["correction"]).filters


@pytest.mark.parametrize(
    ("name", "spoil", "cause"),
    [
        ("history", lambda text: text.replace('"distance_m": ', '"distance_m": 9', 1), "distance_m"),
        ("choices", lambda text: text[:50], "damaged"),
    ],
)
def test_damaged_file_is_warned_of_and_set_aside(speaker, name, spoil, cause):
    path = speaker.folder.state.with_name(f"{name}.json")
    path.write_text(text := spoil((DATA / f"{name}-format-1.json").read_text()))
    assert cause in "".join(filter(None, speaker.restart().tuner.warnings))
    assert with_choices(config := load_config(speaker.folder.config)) == config
    speaker.hear(WALL)
    speaker.ask("set_taste", reset=True)
    assert not any(speaker.restart().tuner.warnings)
    assert path.with_name(f"{name}.json.set-aside").read_text() == text
    assert (load_choices(path.parent), load_history(path.parent).current) == (Choices.none(config), 1)


def test_slider_that_never_rests_costs_under_a_thousand_writes_a_day():
    now_s, written_at_s = 0, []
    writer = LateWriter(lambda: written_at_s.append(now_s), clock=lambda: now_s)
    while now_s < 86_400:
        writer.flush()
        now_s += writer.wait_s
    assert written_at_s[:30] == list(range(0, 60, 2))
    assert (len(written_at_s) < 1000, max(np.diff(written_at_s))) == (True, 120)


@pytest.mark.parametrize("kind", ["low_shelf", "peaking", "high_shelf"])
def test_gain_without_numpy_is_the_digital_filters(kind):
    filters, frequencies_hz = [Biquad(kind, 150, -7, 0.9)], np.geomspace(20, 2000, 30)
    expected_db = magnitude_db(filters, frequencies_hz)
    assert [gain_db(filters, hz) for hz in frequencies_hz] == pytest.approx(expected_db, abs=0.01)
