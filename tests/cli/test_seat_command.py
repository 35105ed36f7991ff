"""`wallsense seat` and the service's own run, with the real service in the virtual room. Also `correct --seat`."""

import io
import json
import re
import tempfile

import numpy as np
import pytest
import soundfile
from matplotlib.image import imread
from running_service import IDLE, running_service, service_folder
from seat_responses import bell_db, butterworth_db

from wallsense.cli.main import main
from wallsense.daemon.client import Client
from wallsense.daemon.worker.seat_guide import SeatGuide
from wallsense.daemon.worker.seat_sweeps import SeatSweeper
from wallsense.dsp.correction.biquad import magnitude_db
from wallsense.dsp.correction.equaliser import FLAT, Correction
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.seat.bands import CENTRES_HZ


@pytest.fixture(scope="module")
def started():
    with running_service() as service:
        service.wait_for("walls")
        yield service


@pytest.fixture
def service(started):
    yield started
    assert started.status()["correction_enabled"], "the command must leave the correction as it found it"


@pytest.fixture
def run(capsys, monkeypatch):
    """Runs the command with these lines typed, and returns its exit status, standard output and standard error."""

    def run(*words, typed=""):
        monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(typed.encode())))
        return main(list(map(str, words))), *capsys.readouterr()

    return run


def response_file(path, mode_hz=80, added_db=0):
    level_db = 75 + butterworth_db(4, 40) + bell_db(mode_hz, 10) + added_db
    np.savetxt(path, np.c_[CENTRES_HZ, level_db], "%.3f", header="Freq(Hz) SPL(dB)", comments="* ")
    return path


def gain_db(message, hertz):
    return magnitude_db(Correction.from_json(message).filters, np.array([hertz]))[0]


def test_guided_run_outlasts_a_bad_sweep_and_stores_and_proves_its_filter(service, run, tmp_path, monkeypatch):
    sweep, failures = SeatSweeper.sweep, iter([MeasurementError("disturbed", "A door slammed.")])

    def sweep_with_the_filter_off(self, position, through_player):
        assert through_player or not service.status()["correction_enabled"]
        if position == 1 and (failure := next(failures, None)):
            raise failure
        return sweep(self, position, through_player)

    monkeypatch.setattr(SeatSweeper, "sweep", sweep_with_the_filter_off)
    options = "--positions", 9, "--json", "--plot", tmp_path / "seat.png", "--export", tmp_path / "rew"
    status, printed, said = run("seat", "--config", service.config, *options, typed="\n\n\nf\n\n")
    assert (status, "A door slammed. [disturbed]" in said) == (0, True)
    (output,), (check,) = (json.loads(printed)[key] for key in ("outputs", "check"))
    assert (output["positions"], check["applied"]) == (2, "yes")
    assert output["expected_error_db"] < output["error_db"]
    assert service.status()["seat"] | {"measured_at": None} == {
        "state": "in_use", "positions": 2, "places": 1, "measured_at": None
    }  # fmt: skip
    assert imread(tmp_path / "seat.png").shape[:2] == (840, 1200)
    assert len(list((tmp_path / "rew").glob("*position*"))) == 2
    assert {path.suffix for path in service.state.parent.iterdir() if path.is_file()} == {".json"}


def at_rest(service):
    """The service's run, once it asks or has ended."""
    return service.wait_for("status", lambda status: status["seat_run"]["state"] != "working")["seat_run"]


def answer(service, choice):
    service.ask("answer_seat", answer={"step": at_rest(service)["step"], "choice": choice})
    return at_rest(service)


def test_service_guides_the_same_run_and_keeps_a_terminal_out(service, run):
    sequence = service.status()["sequence"]
    service.ask("start_seat", start={"positions": 3})
    shown = [at_rest(service)]
    assert service.status()["sequence"] == sequence, "nothing may sound before the first answer"
    for words in (["--yes"], ["--forget"]):
        assert "[busy]" in run("seat", "--config", service.config, *words)[2]

    shown.append(answer(service, "start"))
    assert (service.status()["sequence"], service.ask("correction")["filters"]) == (sequence + 1, [])
    assert not (service.state.parent / "correction.off").exists(), "a power cut would leave the filter off"
    assert {service.ask(command)["error"]["code"] for command in ("measure", "correction_on", "hold")} == {"busy"}
    shown += [answer(service, choice) for choice in ("measure", "finish", "measure")]
    titles = ["Before it starts", "Position 1 of 3", "Position 2 of 3", "The check", "Done"]
    assert [each["title"] for each in shown] == titles
    assert not re.search("Enter|--[a-z]", " ".join(sentence for each in shown for sentence in each["text"]))

    outcome = shown[-1]["outcome"]
    assert (shown[-1]["error"], outcome["in_use"], outcome["check"][0]["applied"]) == (None, True, "yes")
    assert "The player applies the filter." in shown[-1]["text"][-1]
    assert json.loads(run("seat", "--config", service.config, "--show", "--json")[1])["outputs"] == outcome["outputs"]
    assert service.ask("cancel_seat")["seat_run"] is None


def test_service_plays_for_a_recorder_and_says_how_many_files_that_makes(service):
    service.ask("start_seat", start={"heard_by": "recorder", "positions": 1, "check": True})
    off, on, done = (answer(service, choice) for choice in ("start", "play", "play"))
    assert ("filter off" in off["text"][1], "filter on" in on["text"][2]) == (True, True)
    assert (on["text"][0], done["text"][0]) == ("Stop the recording.",) * 2
    assert (done["state"], done["recordings"], done["outcome"]) == ("done", 2, None)


def test_player_that_ignores_the_filter_is_named(service, run, monkeypatch):
    monkeypatch.setattr(SeatGuide, "_published", lambda _: FLAT)
    status, printed, said = run("seat", "--config", service.config, "--check", "--yes", "--json")
    assert (status, "[not_applied]" in said) == (1, True)
    outcome = json.loads(printed)
    assert (outcome["error"]["code"], "does not apply the filter" in outcome["text"][-1]) == ("not_applied", True)


def test_refusal_is_printed_as_json(service, run, tmp_path):
    (empty := tmp_path / "empty.wav").touch()
    status, printed, _ = run("seat", "--config", service.config, "--json", "--recording", empty)
    assert (status, json.loads(printed)["error"]["code"]) == (2, "bad_audio")


def test_input_that_ends_leaves_the_filter_as_it_was(service, run):
    before = service.status()["seat"]
    status, _, said = run("seat", "--config", service.config, typed="\n")
    assert (status, "[stopped]" in said, service.status()["seat"]) == (1, True, before)


def test_responses_that_the_service_refuses_are_kept(service, run, monkeypatch, tmp_path):
    def refuse(*_):
        raise MeasurementError("speaker_moved", "It was moved.")

    monkeypatch.setattr(Client, "store_seat", refuse)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    status, _, said = run("seat", "--config", service.config, "--positions", 1, "--yes")
    (kept,) = tmp_path.glob("*/*position*")
    assert (status, f"kept in {kept.parent}" in said) == (1, True)


def test_recordings_of_play_do_in_place_of_a_microphone(service, run, monkeypatch, tmp_path):
    play, paths = SeatSweeper.play, []

    def play_to_a_recorder(self, through_player):
        play(self, through_player)
        paths.append(tmp_path / f"{len(paths)}.flac")
        soundfile.write(paths[-1], self.card.stop_recorder(0), 48_000, "PCM_24")

    monkeypatch.setattr(SeatSweeper, "play", play_to_a_recorder)
    assert run("seat", "--config", service.config, "--play", "--check", typed="\n\n")[0] == 0
    status, printed, _ = run("seat", "--config", service.config, "--check", "--json", "--recording", *paths)
    assert (status, json.loads(printed)["check"][0]["applied"]) == (0, "yes")


def test_files_are_stored_shown_and_forgotten(service, run, tmp_path):
    run("seat", "--config", service.config, "--forget", "--everywhere")
    own_db = gain_db(service.ask("correction"), 130)
    files = [response_file(tmp_path / f"{n}.txt", 130, bell_db(300 + 50 * n, 1)) for n in range(3)]
    assert run("seat", *files, "--calibrated", "--config", service.config)[0] == 0
    assert gain_db(service.ask("correction"), 130) < min(own_db - 3, -5)
    status, printed, _ = run("seat", "--show", "--config", service.config)
    assert (status, bool(re.search(r"in use.*\n(?s:.*)Loudspeaker +3 +\d\.\d dB +\d\.\d dB", printed))) == (0, True)
    assert "not measured" in run("seat", "--config", service.config, "--forget")[1]
    assert gain_db(service.ask("correction"), 130) == pytest.approx(own_db)


def test_errors_are_against_the_taste_that_a_request_has_set(service, run, tmp_path):
    def output(*words):
        return json.loads(run("seat", "--config", service.config, "--json", *words)[1])["outputs"][0]

    plain = output(response_file(tmp_path / "seat.txt"), "--calibrated")
    service.ask("set_taste", bass_db=-3, house_curve=[[100, -5], [400, 0]])
    lean = output("--show")
    service.ask("set_taste", reset=True)
    assert lean["error_db"] > plain["error_db"] + 3, "the same response is much further from so lean a target"
    assert lean["expected_error_db"] == pytest.approx(plain["expected_error_db"], abs=0.5)


@pytest.mark.parametrize(
    ("words", "code", "cause"),
    [
        ("--yes", "no_service", "give --export"),
        ("--check --export rew", "no_service", "Start it"),
        ("--export rew --positions 10", "bad_setting", "1 to 9"),
        ("--export rew --level -3", "bad_setting", "max_level_dbfs"),
        ("--show --forget", "bad_usage", "do not go together"),
        ("a.txt --microphone UMIK", "bad_usage", "--microphone and files"),
        ("--everywhere", "bad_usage", "--everywhere"),
        ("--export rew --microphone-calibration none.txt", "file_missing", "none.txt"),
        ("a.txt --export rew --loudspeaker subwoofer", "bad_usage", "seat.subwoofer_channels"),
    ],
)
def test_run_that_cannot_work_is_refused_before_any_sound(run, monkeypatch, words, code, cause):
    monkeypatch.delattr(SeatSweeper, "sweep")
    with service_folder(IDLE) as stopped:
        monkeypatch.chdir(stopped.folder)
        response_file(stopped.folder / "a.txt")
        status, _, said = run("seat", *words.split(), "--config", stopped.config)
    assert (status > 0, f"[{code}]" in said, cause in said) == (True, True, True), said


def test_quiet_hours_hold_at_the_seat(run):
    hours = [f"{start:02}:00-{(start + 12) % 24:02}:00" for start in (0, 12)]
    refusals = []
    for quiet_hours in hours:
        with service_folder(IDLE | {"schedule.quiet_hours": quiet_hours}) as stopped:
            said = run("seat", "--config", stopped.config, "--export", stopped.folder / "rew")[2]
            refusals.append(re.findall(r"\[(\w+)\]$", said.strip()))
    assert ["quiet_hours"] in refusals


def test_correct_subtracts_the_microphone_and_never_overwrites_a_position(run, tmp_path):
    (report := tmp_path / "report.json").write_text('{"walls": []}')
    microphone_db = bell_db(200, 4, 0.3)
    np.savetxt(calibration := tmp_path / "umik.txt", np.c_[CENTRES_HZ, microphone_db], "%.3f")
    seat = response_file(tmp_path / "seat.txt", added_db=microphone_db)
    raw, calibrated = (
        json.loads(run("correct", report, "--seat", seat, *options)[1])
        for options in ((), ("--microphone-calibration", calibration, "--plot", tmp_path / "seat.svg"))
    )
    assert gain_db(calibrated, 80) < -4
    assert gain_db(raw, 200) < -1.5 < -0.7 < gain_db(calibrated, 200)
    assert (tmp_path / "seat.svg").exists()

    before = seat.read_bytes()
    status, _, said = run("correct", report, "--seat", seat, "-o", seat)
    assert (status, "position 1 itself" in said, seat.read_bytes()) == (2, True, before)
    assert "needs a report" in run("correct", "--current", "--seat", seat, "--config", "none.toml")[2]
