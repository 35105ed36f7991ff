"""What the follower tells the service. A mock of CamillaDSP's websocket stands in for the player."""

import signal
import threading
from types import SimpleNamespace

import pytest
import yaml
from camilladsp_model import applied, designed
from camilladsp_server import CamillaDsp
from paths import DATA
from random_filters import FULL, NEAR
from running_service import WALLSENSE, background, running_service, wait_until

from wallsense.cli.main import main
from wallsense.daemon import follow_targets
from wallsense.daemon.client import Client
from wallsense.daemon.follow import follow
from wallsense.daemon.follow_reports import Reporter
from wallsense.daemon.follow_targets import OutputFile, RunningCamillaDsp
from wallsense.daemon.protocol.messages import encode, parse_request
from wallsense.daemon.service import systemd
from wallsense.drivers.players.camilladsp import live
from wallsense.drivers.players.caps import WIDEST_CAPS
from wallsense.drivers.players.export_settings import ExportSettings
from wallsense.dsp.correction.equaliser import Biquad, Correction
from wallsense.dsp.correction.settings import CorrectionSettings

DEVICES = {"samplerate": 48_000, "chunksize": 1024, "capture": {"channels": 2}, "playback": {"channels": 2}}
BARE = {"devices": DEVICES, "filters": None, "pipeline": []}
SMALL = Correction((Biquad("peaking", 60, -1.0, 1.0),))
TICK = ("tick", {})
STATUS = {"state": "idle", "started_at": "today", "player": {}}


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setattr(live, "STEP_RANGE_S", (0, 0))
    monkeypatch.setattr(follow_targets.RunningCamillaDsp, "check_every_s", 0)


def message(correction, filter_id):
    return "correction", correction.to_json() | {"filter_id": filter_id}


def said(reporter):
    return reporter.report["state"], reporter.report["filter_id"]


def test_status_follows_a_switch_a_restart_of_the_service_and_the_followers_end():
    with CamillaDsp(4, BARE).running() as dsp, running_service() as service:

        def wait_for(state):
            return service.wait_for("status", lambda status: status["player"]["state"] == state)["player"]

        service.configure({"follow.websocket": dsp.address})
        service.wait_for("correction")
        service.ask("correction_off")
        with background(*WALLSENSE, "correct", "--follow", "--config", service.config) as follower:
            assert [one["player"] for one in wait_for("applied")["followers"]] == [f"CamillaDSP at {dsp.address}"]
            assert service.ask("correction_on")["player"]["state"] == "changing"
            wait_for("applied")
            assert applied(dsp.config) == designed(Correction.from_json(service.ask("correction")))

            service.stop()
            service.configure({"schedule.at_start": "never"})
            statuses = service.subscribe("status")
            service.start(wait=False)
            while (player := service.next_on(statuses)["player"])["state"] != "applied":
                assert (player["state"] in ("none", "changing"), player["advice"]) == (True, None)

            follower.send_signal(signal.SIGTERM)
            assert follower.wait(60) == 0
            assert "was stopped" in wait_for("lost")["advice"]


def test_camilladsp_is_changing_during_each_glide_and_its_faults_are_named():
    reporter, during = Reporter(), set()

    def messages():
        assert said(reporter) == ("waiting", None)
        yield message(SMALL, "a")
        assert said(reporter) == ("applied", "a")
        dsp.after_upload = lambda: len(dsp.uploads) > 1 and during.add(said(reporter))
        dsp.reload()
        dsp.uploads.clear()
        yield TICK
        assert (during, said(reporter)) == ({("changing", "a")}, ("applied", "a"))

        for dsp.state, state in {"Starting": "changing", "Paused": "applied", "Stalled": "applied"}.items():
            yield TICK
            assert said(reporter) == (state, "a")
        dsp.config["pipeline"][0]["bypassed"] = True
        yield TICK
        assert said(reporter) == ("bypassed", "a")
        dsp.config, dsp.stop_reason = None, {"PlaybackError": "No such device"}
        yield TICK
        assert said(reporter) == ("failed", "a")
        assert "has stopped playing (PlaybackError: No such device)" in reporter.report["advice"]

        dsp.reload()
        yield message(Correction((Biquad("peaking", 200, 5, 1),), -5), "loud")
        assert said(reporter) == ("failed", "loud")
        assert "max_boost_db is 3" in reporter.report["advice"]
        yield message(SMALL, "a")
        assert (said(reporter), reporter.report["advice"]) == (("applied", "a"), None)

    with CamillaDsp(4, BARE).running() as dsp:
        follow(
            messages(), [RunningCamillaDsp(dsp.address, ExportSettings(), None)], CorrectionSettings, reporter=reporter
        )


def test_camilladsp_with_too_few_slots_or_an_unused_fir_does_not_count_as_applied(tmp_path):
    config = yaml.safe_load((DATA / "players-ad627f1/whole.yml").read_text())
    config["filters"]["mine"] = {"type": "Conv", "parameters": {"type": "Wav", "filename": str(tmp_path / "eq.wav")}}
    config["pipeline"][0]["names"].append("mine")
    with CamillaDsp(3, config).running() as dsp:
        state, advice = RunningCamillaDsp(dsp.address, ExportSettings(), None).apply(FULL)
        assert (state, "no room for the whole filter" in advice) == ("failed", True)
        fir = RunningCamillaDsp(dsp.address, ExportSettings(format="wav"), tmp_path / "eq.wav")
        dsp.config["pipeline"][0]["names"] = ["mine"]
        assert fir.apply(NEAR).state == "applied"
        dsp.config["pipeline"] = []
        assert fir.apply(NEAR).state == "bypassed"


def test_file_is_only_handed_over_and_its_failure_does_not_hide_what_the_player_holds(tmp_path):
    def reported(*targets):
        follow([message(SMALL, "a")], targets, lambda: WIDEST_CAPS, reporter=(reporter := Reporter()))
        return reporter.report["state"], reporter.report["advice"]

    failing = OutputFile(tmp_path / "filter.json", ExportSettings(), ("false",))
    assert reported(OutputFile(tmp_path / "filter.json", ExportSettings(), ("true",))) == ("handed_over", None)
    state, advice = reported(failing)
    assert (state, "follow.reload_command" in advice) == ("failed", True)
    with CamillaDsp(4, BARE).running() as dsp:
        assert reported(failing, RunningCamillaDsp(dsp.address, ExportSettings(), None)) == ("applied", advice)


def test_any_text_fits_into_a_request_and_keeps_its_end():
    reporter = Reporter("/" + "🎵" * 300 + "/filter.txt")
    reporter.say("failed", "correction", "🎵" * 9000, "Cannot write \udcff\n" + "🎵" * 3000 + ". Make the folder.")
    report = parse_request([encode({"command": "report", "follower": reporter.report})]).follower
    assert (report.player[-11:], report.advice[-16:]) == ("/filter.txt", "Make the folder.")


def test_following_goes_on_while_a_report_hangs(tmp_path):
    asked, released = threading.Event(), threading.Event()
    client = SimpleNamespace(status=lambda: STATUS, report=lambda _: (asked.set(), released.wait()))

    def messages():
        yield "status", STATUS
        wait_until(asked.is_set)
        yield message(Correction((), -2), "a")

    with (reporter := Reporter()).sending(client):
        file = OutputFile(tmp_path / "filter.txt", ExportSettings(format="apo"))
        follow(messages(), [file], CorrectionSettings, reporter=reporter)
        assert file.path.read_text() == "Preamp: -2.00 dB\n"
        released.set()


@pytest.mark.parametrize(
    ("options", "status", "is_told"),
    [
        (["--control", "ipc://none"], STATUS, True),
        ([], STATUS, False),
        (["--control", "ipc://none"], STATUS | {"started_at": "yesterday"}, False),
        (["--control", "ipc://none"], {"state": "idle", "started_at": "today"}, False),
    ],
    ids=["both endpoints", "only the publish endpoint", "another service's control endpoint", "an older service"],
)
def test_only_the_service_that_is_followed_gets_reports(options, status, is_told, tmp_path, monkeypatch):
    reports = []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("wallsense.daemon.follow.newest_filters", lambda *_: [("status", status), message(SMALL, "a")])
    monkeypatch.setattr(Client, "status", lambda _: STATUS)
    monkeypatch.setattr(Client, "report", lambda _, report: reports.append(report["state"]))
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setattr(systemd, "start_logging", lambda: None)
    monkeypatch.setattr("wallsense.daemon.follow_reports.FAREWELL_S", 60)
    assert main(["correct", "--follow", "--publish", "ipc://none", "-o", "filter.json", *options]) == 0
    assert ((tmp_path / "filter.json").exists(), reports[-1:]) == (True, ["stopped"] if is_told else [])
