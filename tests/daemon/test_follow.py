"""`wallsense correct --follow`: when it writes, when it reloads, and what it does when either fails."""

import json
import re
import signal
import subprocess
from contextlib import chdir
from types import SimpleNamespace

import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st
from running_service import (
    VIRTUAL,
    WALLSENSE,
    background,
    is_gone,
    running_service,
    service_folder,
    virtual_walls,
    wait_until,
)

from wallsense.cli.main import main
from wallsense.daemon import follow as following
from wallsense.daemon import follow_targets
from wallsense.daemon.service import systemd
from wallsense.drivers.players.caps import capped_correction
from wallsense.drivers.players.export_settings import ExportSettings, FollowConfig
from wallsense.dsp.correction.design import design_correction
from wallsense.dsp.correction.equaliser import MAX_FILTERS, Biquad, Correction
from wallsense.dsp.correction.settings import LIMITS, CorrectionSettings
from wallsense.dsp.report import Report, Surface, Wall

APO = ExportSettings(format="apo")
HEARTBEAT = ("status", {"state": "idle"})


def correction(preamp_db, facing_deg=None):
    return "correction", Correction((), preamp_db, facing_deg).to_json()


def follow(messages, output, settings, reload_command):
    following.follow(messages, [follow_targets.OutputFile(output, settings, reload_command)], CorrectionSettings)


def appending(source, log):
    """A reload command that appends the content of `source` to `log`."""
    return ["sh", "-c", 'cat "$1" >> "$2"', "sh", str(source), str(log)]


def test_file_follows_the_real_service_and_only_a_move_reloads():
    with running_service(VIRTUAL | {"schedule.every_s": 1}) as service:
        output, reloads = service.folder / "filter; $(x).json", service.folder / "reloads"
        reloads.touch()
        service.configure({"follow.output": output.name, "follow.reload_command": appending(output, reloads)})
        with background(*WALLSENSE, "correct", "--follow", "--config", service.config) as follower:
            wait_until(lambda: "facing" in reloads.read_text())
            first = output.read_text()
            assert json.loads(first)["filters"] == service.wait_for("correction")["filters"]

            sequence = service.status()["sequence"]
            assert service.wait_for("walls", lambda report: report["sequence"] > sequence)["changed"] is False
            service.reload(virtual_walls([(0.25, 20.0)]))
            wait_until(lambda: reloads.read_text().count("facing") > 1)
            follower.send_signal(signal.SIGTERM)
            assert follower.wait(60) == 0
        assert json.loads(output.read_text())["facing_azimuth_deg"] == pytest.approx(200, abs=4)
        assert reloads.read_text() == first + output.read_text()


def test_follower_that_was_suspended_reloads_once_with_the_newest_filter():
    with running_service() as service:
        output, reloads = service.folder / "filter.json", service.folder / "reloads"
        reloads.touch()
        service.configure({"follow.output": output.name, "follow.reload_command": appending(output, reloads)})
        with background(*WALLSENSE, "correct", "--follow", "--config", service.config) as follower:

            def applied_after_suspension(switches, settings):
                """Change the filter while the follower is stopped. Returns every file that it then had reloaded."""
                follower.send_signal(signal.SIGSTOP)
                reloads.write_text("")
                for number in range(switches):
                    service.ask("correction_on" if number % 2 else "correction_off")
                service.reload(settings)
                filters = service.ask("correction")["filters"]
                follower.send_signal(signal.SIGCONT)
                wait_until(lambda: json.loads(output.read_text())["filters"] == filters)
                wait_until(lambda: reloads.read_text().endswith(output.read_text()))
                return reloads.read_text()

            wait_until(lambda: "facing" in reloads.read_text())
            assert applied_after_suspension(12, {"correction.strength": 0.8}) == output.read_text()
            # So many switches fill the service's queue, so that it drops the message with the newest filter.
            assert applied_after_suspension(400, {"correction.strength": 0.5}) == output.read_text()


@pytest.mark.parametrize(
    ("keys", "options", "written", "beginning"),
    [
        ({"follow.output": "w.conf"}, [], "w.conf", "context.modules"),
        ({"follow.output": "w.TXT"}, [], "w.TXT", "Preamp"),
        ({"follow.output": "w.conf", "follow.format": "apo"}, [], "w.conf", "Preamp"),
        ({"follow.output": "w.json", "follow.format": "apo"}, [], "w.json", "Preamp"),
        ({"follow.output": "w.conf"}, ["-o", "other.txt"], "other.txt", "Preamp"),
    ],
)
def test_output_in_the_config_gets_the_format_of_its_suffix(keys, options, written, beginning, monkeypatch):
    monkeypatch.setattr(following, "newest_filters", lambda *_: [correction(-1)])
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setattr(systemd, "start_logging", lambda: None)
    with service_folder(keys) as place, chdir(place.folder):
        assert main(["correct", "--follow", "--config", str(place.config), *options]) == 0
        assert re.sub("#.*\n", "", (place.folder / written).read_text()).startswith(beginning)


@pytest.mark.parametrize(
    ("config", "expected"),
    [
        (FollowConfig(export=ExportSettings(format="pipewire")), list(range(10))),
        (FollowConfig(websocket="ws://127.0.0.1:1"), list(range(10))),
        (FollowConfig(websocket="ws://127.0.0.1:1", export=ExportSettings(format="wav")), [9]),
        (FollowConfig(export=ExportSettings(format="pipewire"), reload_command=("true",)), [9]),
    ],
    ids=["PipeWire", "CamillaDSP", "a FIR", "a reload"],
)
def test_moving_slider_reaches_a_player_that_fades_and_a_backlog_is_one_change(config, expected, monkeypatch):
    clock = SimpleNamespace(now_s=0.0, monotonic=lambda: clock.now_s)
    monkeypatch.setattr(following, "time", clock)

    def received(*_):
        for numbers in [[number] for number in range(10)] + [[]] * 5 + [range(10, 30)] + [[]] * 5:
            yield from (("correction", {"number": number}) for number in numbers)
            clock.now_s += 0.2
            yield "tick", {}

    messages = following.newest_filters(SimpleNamespace(subscribe_with_ticks=received), config)
    assert [message["number"] for topic, message in messages if topic == "correction"] == [*expected, 29]


def test_turn_on_the_spot_does_not_reload_a_player(tmp_path):
    output, log = tmp_path / "filter.txt", tmp_path / "log"
    follow([correction(-1, 10), HEARTBEAT, correction(-1, 90), correction(-2, 90)], output, APO, appending(output, log))
    assert log.read_text() == "Preamp: -1.00 dB\nPreamp: -2.00 dB\n"


def test_unknown_message_leaves_the_file_alone(tmp_path, caplog):
    odd = [
        {"format": 2},
        {"preamp_db": "loud"},
        {"filters": [{"type": "notch", "frequency_hz": 1, "gain_db": 1, "q": 1}]},
    ]
    follow([correction(-1), *(("correction", correction(-2)[1] | m) for m in odd)], tmp_path / "f.txt", APO, ())
    assert (tmp_path / "f.txt").read_text() == "Preamp: -1.00 dB\n"
    assert caplog.text.count("was not applied") == 3


@pytest.mark.parametrize(
    ("bands", "preamp_db", "cause"),
    [
        ([("peaking", 200, 60, 1)], -60, "gain_db is 60"),
        ([("peaking", 200, 2, 1), ("peaking", 210, 2, 1)], -4, "max_boost_db is 3"),
        ([("peaking", 200, -15, 1), ("peaking", 210, -15, 1)], 0, "max_cut_db is 24"),
        ([("low_shelf", 60, 2, 0.707)], -2, "below correction.lowest_hz"),
        ([("peaking", 400, 2, 2)], 0, "preamp of 0 dB for a boost of 2.0 dB"),
        ([], 12, "<= 0.0 - at `$.preamp_db`"),
        ([("peaking", 200, -1, -1)], 0, "> 0.0 - at `$.filters[0].q`"),
        ([("peaking", 200, -1, 1)] * (MAX_FILTERS + 1), 0, f"length <= {MAX_FILTERS} - at `$.filters`"),
    ],
)
def test_filter_outside_the_caps_never_reaches_the_player(tmp_path, caplog, bands, preamp_db, cause):
    wild = Correction(tuple(Biquad(*band) for band in bands), preamp_db).to_json()
    follow([correction(-1), ("correction", wild), HEARTBEAT], tmp_path / "f.txt", APO, ())
    assert (tmp_path / "f.txt").read_text() == "Preamp: -1.00 dB\n"
    assert cause in caplog.text


@given(
    st.lists(st.builds(Wall, st.floats(0.02, 2), st.floats(0, 359), st.floats(0, 1)), max_size=4),
    st.lists(st.builds(Surface, st.floats(0.02, 2), st.none(), st.floats(0, 1)), max_size=2),
    st.builds(CorrectionSettings, **{name: st.floats(*limits) for name, limits in LIMITS.items()}),
)
def test_every_designed_filter_passes_its_own_caps(walls, surfaces, caps):
    designed = design_correction(Report(walls=tuple(walls), surfaces=tuple(surfaces)), caps)
    assert capped_correction(designed.to_json(), caps) == designed


def test_failed_write_and_reload_are_tried_again_until_they_work(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(following, "RETRY_RANGE_S", (0, 0))
    output, log = tmp_path / "late/filter.txt", tmp_path / "later/log"

    def messages():
        yield correction(-1)
        for path in (output, log):
            path.parent.mkdir()
            yield HEARTBEAT
        yield HEARTBEAT

    follow(messages(), output, APO, appending(output, log))
    assert [record.args[-1] for record in caplog.records if record.levelname == "WARNING"] == [
        "cannot_write",
        "reload_failed",
    ]
    assert log.read_text() == "Preamp: -1.00 dB\n"


def test_retries_back_off_and_no_shell_is_used(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(following, "RETRY_RANGE_S", (3600, 3600))
    follow([correction(-1), HEARTBEAT, HEARTBEAT], tmp_path / "f.txt", APO, [f"touch {tmp_path}/ran"])
    assert caplog.text.count("cannot be run") == 1
    assert not (tmp_path / "ran").exists()


def test_reload_that_hangs_is_ended_with_its_children(tmp_path, monkeypatch, caplog):
    children = []

    def started(*arguments, real=subprocess.Popen, **options):
        process = real(*arguments, **options)
        children.extend(wait_until(psutil.Process(process.pid).children))
        return process

    monkeypatch.setattr(follow_targets, "RELOAD_DEADLINE_S", 0.05)
    monkeypatch.setattr(subprocess, "Popen", started)
    follow([correction(-1)], tmp_path / "f.txt", APO, ["sh", "-c", "sleep 300; true"])
    assert "did not end within" in caplog.text
    assert wait_until(lambda: is_gone(children[0]))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ([], "needs a file"),
        (["--websocket", "localhost"], "ws://HOST:PORT"),
        (["-o", "missing/f"], "Cannot write"),
        (["-o", "f", "--strength", "1"], "correction.strength"),
    ],
)
def test_wrong_usage_is_refused_at_once(options, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["correct", "--follow", "--publish", "ipc://none.sock", *options]) == 2
    assert cause in capsys.readouterr().err
