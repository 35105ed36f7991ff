"""Choosing the sweep's level: one more try after noise or overload, within the cap and outside quiet hours."""

import json
from datetime import time
from types import SimpleNamespace

import numpy as np
import pytest
from running_service import CORNER, IDLE, assert_walls, service_folder

from wallsense.cli.main import main
from wallsense.daemon.config import load_config
from wallsense.daemon.level import Attempt, Reading, SweepLevel
from wallsense.daemon.worker import measurement
from wallsense.daemon.worker.level_meter import read_level
from wallsense.drivers.cards.virtual.backend import VirtualBackend
from wallsense.drivers.cards.virtual.room import living_room
from wallsense.drivers.files.audio import read_audio
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.sweep import exponential_sweep

NOISY = {"virtual.noise_dbfs": -21}


@pytest.fixture
def speaker(monkeypatch, capsys):
    """`wallsense measure` in this process, on a card with a volume knob. `played` has each sweep's peak."""

    def play_and_record(excitation, tail_s):
        speaker.played.append(round(20 * np.log10(np.abs(excitation).max())))
        return speaker.spoil(speaker.card.play_and_record(excitation, tail_s))

    def measure(*words):
        speaker.played = []
        main(["measure", "--json", "--config", str(speaker.folder.config), *map(str, words)])
        return json.loads(capsys.readouterr().out)

    monkeypatch.setattr(measurement, "open_backend", lambda *_: SimpleNamespace(play_and_record=play_and_record))
    with service_folder(IDLE | {"sweep.duration_s": 1}) as folder:
        card = VirtualBackend(room=living_room(*CORNER))
        yield (speaker := SimpleNamespace(folder=folder, card=card, measure=measure, spoil=lambda heard: heard))


@pytest.mark.parametrize("ceiling", [lambda x: np.clip(x, -1, 1), np.tanh], ids=["hard", "soft"])
@pytest.mark.parametrize(("over_db", "duration_s"), [(3, 1), (11, 0.5), (17, 2), (26, 3)])
def test_one_step_leaves_an_overload_6_to_13_db_under_the_ceiling(ceiling, over_db, duration_s):
    heard = VirtualBackend(room=living_room(*CORNER)).play_and_record(exponential_sweep(48_000, duration_s, -18), 0.5)
    heard *= 10 ** (over_db / 20) / np.abs(heard).max()
    reading = read_level(0.3 * ceiling(heard)[None], MeasurementError("clipped", ""), 2.0)
    assert -13 < over_db + reading.step_db < -6


def test_level_follows_the_volume_knob_down_and_up_and_is_remembered(speaker, tmp_path):
    speaker.card.gain_db = 35
    assert_walls(report := speaker.measure("--save", tmp_path), CORNER)
    first, lower = speaker.played
    assert (first, report["level_dbfs"], report["tried_dbfs"]) == (-18, lower, [-18, lower])
    assert "At -18 dBFS the microphones overloaded" in report["warnings"][-1]
    saved = read_audio(tmp_path / "excitation.wav").samples
    assert 20 * np.log10(np.abs(saved).max()) == pytest.approx(lower, abs=0.1)
    assert (speaker.measure()["warnings"], speaker.played) == ([], [lower])

    speaker.card.gain_db = -30
    assert_walls(speaker.measure(), CORNER)
    assert speaker.played[0] == lower < speaker.played[1] <= -12


@pytest.mark.parametrize("gain_db", [35, -50])
def test_owners_level_stays(speaker, gain_db):
    speaker.card.gain_db = gain_db
    speaker.measure("--level", -20)
    assert speaker.played == [-20]
    speaker.folder.configure({"sweep.level_dbfs": -18})
    speaker.measure()
    assert speaker.played == [-18]
    assert not speaker.folder.state.parent.exists()


def test_deaf_microphones_never_make_it_louder_than_at_first(speaker):
    speaker.folder.configure({"sweep.max_level_dbfs": 0})
    speaker.card.gain_db = -200
    assert "error" in speaker.measure()
    assert speaker.played == [-18]


def test_noisy_report_stands_if_the_second_take_fails(speaker):
    speaker.card.gain_db, speaker.spoil = -50, lambda heard: heard * (len(speaker.played) == 1)
    report = speaker.measure()
    assert (speaker.played, report["level_dbfs"]) == ([-18, -12], -18)
    assert "That failed" in report["warnings"][-1]
    assert not speaker.folder.state.parent.exists()


def config_of(folder, text=""):
    (folder / "wallsense.toml").write_text(f'profile = "device.toml"\n{text}')
    return load_config(folder / "wallsense.toml")


def clipped(level_dbfs):
    return Attempt(level_dbfs, Reading(0.0, "overload", -12), error=MeasurementError("clipped", "It clips."))


def served(level_dbfs, peak_dbfs):
    return Attempt(level_dbfs, Reading(peak_dbfs), {"warnings": []})


def test_quiet_hours_that_have_begun_forbid_the_second_try(tmp_path):
    config = config_of(tmp_path, 'schedule.quiet_hours = "22:00-07:00"')
    assert [SweepLevel().second(config, None, clipped(-18), at) for at in (time(21, 59), time(22))] == [-30, None]


@pytest.mark.parametrize(
    ("second", "next_dbfs"),
    [(served(-30, -9), -30), (clipped(-30), -30), (served(-30, -28), -18)],
    ids=["served", "still too loud", "it was a knock"],
)
def test_only_a_level_that_proved_better_is_remembered(tmp_path, second, next_dbfs):
    SweepLevel().conclude(config := config_of(tmp_path), clipped(-18), second)
    assert SweepLevel().first(config) == next_dbfs


def test_remembered_level_yields_to_the_owner_the_cap_another_card_and_damage(tmp_path):
    SweepLevel().conclude(config_of(tmp_path), clipped(-18), served(-30, -9))
    texts = {"sweep.level_dbfs = -20": -20, "sweep.max_level_dbfs = -40": -40, 'audio.device = "other"': -18, "": -30}
    assert {text: SweepLevel().first(config_of(tmp_path, text)) for text in texts} == texts
    stored = (path := tmp_path / "state/level.json").read_bytes()
    for damaged in (b"", bytes(len(stored)), stored[:40], b"[]", stored.replace(b"-30", b'"x"')):
        path.write_bytes(damaged)
        assert SweepLevel().first(config_of(tmp_path)) == -18


def test_level_that_cannot_be_stored_lasts_for_this_run(tmp_path):
    (tmp_path / "state").touch()
    level, config = SweepLevel(), config_of(tmp_path)
    assert "cannot be stored" in level.conclude(config, clipped(-18), served(-30, -9)).report["warnings"][0]
    assert level.first(config) == -30


def test_service_goes_up_to_the_cap_in_noise_pausing_for_each_sweep_and_starts_there_after_a_restart():
    with service_folder(IDLE | NOISY | {"sweep.max_level_dbfs": -14, "sweep.duration_s": 0.25}) as service:
        note = ["sh", "-c", 'echo "$1" >> "$0"', str(noted := service.folder / "player")]
        service.configure({"player.pause_command": [*note, "pause"], "player.resume_command": [*note, "resume"]})
        report = service.start().ask("measure")
        assert (report["level_dbfs"], report["tried_dbfs"], report["sequence"]) == (-14, [-18, -14], 1)
        assert noted.read_text().split() == ["pause", "resume"] * 2
        assert "At -18 dBFS the take was too noisy. Trying -14 dBFS." in service.log
        service.stop()
        report = service.start().ask("measure")
        assert (report["level_dbfs"], "tried_dbfs" in report) == (-14, False)
