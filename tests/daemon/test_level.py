"""How loud each command plays: it starts quietly, rises as far as it must, and stays safe whatever the volume does."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
import zmq
from running_service import CORNER, IDLE, assert_walls, service_folder

from wallsense.cli import calibrate_live, doctor
from wallsense.cli.main import main
from wallsense.daemon.config import load_config
from wallsense.daemon.level import KnownLevel
from wallsense.daemon.worker import measurement
from wallsense.drivers.audio_files import read_audio
from wallsense.drivers.cards.virtual.backend import VirtualBackend
from wallsense.drivers.cards.virtual.room import living_room


@pytest.fixture
def speaker(monkeypatch, capsys):
    """The commands in this process, on a card with a volume knob. `played` has each playing's peak in dBFS."""

    def play_and_record(excitation, tail_s):
        speaker.played.append(round(20 * np.log10(np.abs(excitation).max())))
        speaker.excitation = excitation
        return speaker.spoil(speaker.card.play_and_record(excitation, tail_s))

    def run(command, *words):
        speaker.played = []
        main([command, "--json", "--config", str(speaker.folder.config), *map(str, words)])
        return json.loads(capsys.readouterr().out)

    for module in (measurement, doctor, calibrate_live):
        monkeypatch.setattr(module, "open_backend", lambda *_: SimpleNamespace(play_and_record=play_and_record))
    monkeypatch.setattr(doctor, "list_devices", lambda: [])
    with service_folder(IDLE | {"sweep.duration_s": 1}) as folder:
        card = VirtualBackend(room=living_room(*CORNER))
        yield (speaker := SimpleNamespace(folder=folder, card=card, run=run, spoil=lambda heard: heard))


def known(speaker):
    return KnownLevel().recall(load_config(speaker.folder.config))


@pytest.mark.parametrize("command", ["measure", "doctor"])
def test_first_command_starts_quietly_and_the_next_starts_where_it_ended(speaker, command):
    speaker.run(command)
    assert speaker.played[0] == -50 < (found := speaker.played[-1]) < -24
    assert {finding["verdict"] for finding in speaker.run("doctor")["findings"]} == {"ok"}
    assert speaker.played[0] == found
    outcome = speaker.run("measure")
    assert speaker.played == [found]
    assert_walls(outcome, CORNER)
    assert (outcome["warnings"], outcome["level_dbfs"], "tried_dbfs" in outcome) == ([], found, False)


def test_measurement_is_no_louder_than_the_calibration_before_it(speaker):
    speaker.folder.configure({"audio.backend": "portaudio"})
    speaker.card.room, speaker.card.gain_db = living_room(), 20
    assert speaker.run("calibrate", "--quick", "--yes")["verdict"] == "pass"
    assert speaker.played[0] == -50 < (found := speaker.played[-1]) < -30
    speaker.run("measure")
    assert speaker.played == [found]


def test_volume_that_is_turned_down_for_a_while_does_not_raise_the_level_that_is_kept(speaker, tmp_path):
    KnownLevel().remember(load_config(speaker.folder.config), -18)
    speaker.card.gain_db = 30
    assert_walls(report := speaker.run("measure", "--save", tmp_path), CORNER)
    first, safe = speaker.played
    assert (first, report["level_dbfs"], report["tried_dbfs"]) == (-18, safe, [-18, safe])
    assert "At -18 dBFS the take overloaded" in report["warnings"][-1]
    assert 20 * np.log10(np.abs(read_audio(tmp_path / "excitation.wav").samples).max()) == pytest.approx(safe, abs=0.1)

    speaker.card.gain_db = -30
    for _ in range(2):
        assert_walls(report := speaker.run("measure"), CORNER)
        assert speaker.played[0] <= safe < speaker.played[-1] <= -12
        assert "too noisy" in report["warnings"][-1]
    speaker.card.gain_db = 30
    assert speaker.run("measure")["warnings"] == []
    assert max(speaker.played) <= safe


def test_volume_that_is_turned_up_lowers_the_level_though_nothing_overloads(speaker):
    KnownLevel().remember(load_config(speaker.folder.config), -20)
    speaker.card.gain_db, speaker.card.noise_dbfs = 5, -90
    assert (speaker.run("measure")["warnings"], speaker.played) == ([], [-20])
    assert known(speaker) < -30


@pytest.mark.parametrize("known_dbfs", [None, -39])
@pytest.mark.parametrize("command", ["measure", "doctor"])
@pytest.mark.parametrize("mute", ["loudspeaker", "microphones"])
def test_it_never_gets_louder_because_nothing_is_heard(speaker, known_dbfs, command, mute):
    KnownLevel().remember(load_config(speaker.folder.config), known_dbfs)
    speaker.card.gain_db, speaker.spoil = -200, lambda heard: heard * (mute == "loudspeaker")
    outcome = speaker.run(command)
    assert (set(speaker.played), known(speaker)) == ({known_dbfs or -50}, known_dbfs)
    assert {"loudspeaker": "no_direct_sound", "microphones": "silent"}[mute] in str(outcome)
    assert "never made louder while it is not heard" in str(outcome)


@pytest.mark.parametrize("gain_db", [35, -50])
def test_owners_level_is_the_only_one_played(speaker, gain_db):
    speaker.card.gain_db = gain_db
    speaker.run("measure", "--level", -20)
    assert speaker.played == [-20]
    speaker.folder.configure({"sweep.level_dbfs": -18})
    speaker.run("measure")
    assert speaker.played == [-18]
    assert not speaker.folder.state.parent.exists()


def test_overload_at_the_owners_level_lowers_one_that_is_kept_above_it(speaker):
    KnownLevel().remember(load_config(speaker.folder.config), -15)
    speaker.card.gain_db = 25
    assert speaker.run("measure", "--level", -20)["error"]["code"] == "clipped"
    assert known(speaker) < -20


@pytest.mark.parametrize("level", [30, 0.5, -61, "nan"])
def test_level_that_cannot_be_in_dbfs_is_refused_in_silence(speaker, level):
    assert (speaker.run("measure", "--level", level)["error"]["code"], speaker.played) == ("bad_setting", [])


@pytest.mark.parametrize("command", ["measure", "doctor"])
def test_sweep_stays_within_the_loudspeakers_range(speaker, command):
    text = speaker.folder.profile.read_text()
    speaker.folder.profile.write_text(text.replace("[loudspeaker]\n", "[loudspeaker]\nrange_hz = [400, 16000]\n"))
    assert not any(bad in str(speaker.run(command)) for bad in ("'error'", "'fault'"))
    power = np.abs(np.fft.rfft(speaker.excitation)) ** 2
    hertz = np.fft.rfftfreq(len(speaker.excitation), 1 / 48_000)
    assert power[(hertz < 300) | (hertz > 16_500)].sum() < 1e-4 * power.sum()


def config_of(folder, text=""):
    (folder / "wallsense.toml").write_text(f'profile = "device.toml"\n{text}')
    return load_config(folder / "wallsense.toml")


def test_level_that_version_0_2_stored_is_for_its_card_alone_and_damage_forgets_it(tmp_path):
    stored = b'{"format": 1, "audio": {"backend": "portaudio", "input_device": null, "output_device": null}, '
    stored += b'"level_dbfs": -30.0}\n'
    (tmp_path / "state").mkdir()
    (path := tmp_path / "state/level.json").write_bytes(stored)
    assert [KnownLevel().recall(config_of(tmp_path, text)) for text in ("", 'audio.device = "other"')] == [-30, None]
    for damaged in (b"", bytes(len(stored)), stored[:40], b"[]", stored.replace(b"-30.0", b'"x"')):
        path.write_bytes(damaged)
        assert KnownLevel().recall(config_of(tmp_path)) is None


def test_level_that_cannot_be_stored_lasts_for_this_run(tmp_path):
    (tmp_path / "state").touch()
    level, config = KnownLevel(), config_of(tmp_path)
    assert "cannot be stored" in level.remember(config, -30)
    assert level.recall(config) == -30


def test_service_rises_to_the_cap_in_noise_within_one_pause_and_starts_there_after_a_restart():
    settings = {"virtual.noise_dbfs": -47, "sweep.max_level_dbfs": -14, "sweep.duration_s": 0.25}
    with service_folder(IDLE | settings) as service:
        note = ["sh", "-c", 'echo "$1" >> "$0"', str(noted := service.folder / "player")]
        service.configure({"player.pause_command": [*note, "pause"], "player.resume_command": [*note, "resume"]})
        report = service.start().ask("measure")
        assert (report["level_dbfs"], report["tried_dbfs"], report["sequence"]) == (-14, [-50, -30, -14], 1)
        assert noted.read_text().split() == ["pause", "resume"]
        assert "Swept at -50, then -30, then -14 dBFS." in service.log
        service.stop()
        report = service.start().ask("measure")
        assert (report["level_dbfs"], "tried_dbfs" in report) == (-14, False)
        for fields in ({"level": -40}, {"level_dbfs": 30}, {"level_dbfs": -70}):
            (socket := service.socket(zmq.REQ)).send_json({"command": "measure", **fields})
            assert service.reply(socket)["error"]["code"] == "bad_request"
        assert service.status()["sequence"] == 2
