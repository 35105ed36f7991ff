"""The guided command: through its prompts against a virtual device, unattended, and through JACK."""

import io
import json
import re
import stat
import sys
from datetime import datetime, timedelta

import numpy as np
import pytest
from calibration_takes import DEVICE, GEOMETRY, SETUP, assert_finds, difference_db, in_band
from jack_room import DEVICE as CARD
from jack_room import JackRoom
from simulators.furnishing import turned
from walls_helpers import take_in

from wallsense.calibration.level_search import LevelSearch
from wallsense.calibration.procedure.guide import Guide
from wallsense.calibration.procedure.outcome import Outcome, Trial, trial_figures
from wallsense.calibration.procedure.steps import OPEN, Step
from wallsense.calibration.profile import Profile, load_profile, save_profile
from wallsense.cli.main import main
from wallsense.drivers.cards.virtual.acoustics import impulse_responses
from wallsense.drivers.cards.virtual.backend import VirtualBackend
from wallsense.drivers.cards.virtual.device import VirtualDevice, device_from_profile
from wallsense.drivers.cards.virtual.room import living_room
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.pipeline import locate_walls
from wallsense.dsp.report import Wall

FOUR_ANGLES = "--angles 0,90,180,270"
BOX = VirtualDevice()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_profile(Profile.of(GEOMETRY), tmp_path / "device.toml")
    configure(tmp_path, 'backend = "virtual"')
    return tmp_path


def configure(folder, audio):
    (folder / "wallsense.toml").write_text(f'profile = "device.toml"\n[sweep]\nduration_s = 0.5\n[audio]\n{audio}\n')


@pytest.fixture
def calibrate(monkeypatch, capsys):
    def run(options, typed="", *more):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(typed.encode())))
        return main(["calibrate", *options.split(), *more]), *capsys.readouterr()

    return run


def test_prompts_lead_to_a_profile_and_leave_no_recordings(folder, calibrate):
    status, result, dialogue = calibrate("", "\n" * 3 + "what\n" + "b\n" + "\n" * 11)
    assert status == 0
    assert re.findall(r"Take (\d+) of 13", dialogue) == [str(n) for n in (1, 2, 3, 4, *range(3, 14))]
    assert dialogue.index("Trying -50 dBFS") < dialogue.index("Trying -30 dBFS") < dialogue.index("Good")
    assert "PASS" in result
    assert not (folder / "device.takes").exists()
    model = load_profile("device.toml").model
    assert_finds(model, (0.9, 164.0), BOX)

    # The virtual room now makes its device from this profile. That must have the bass of the one that was calibrated.
    room = living_room((0.42, 170), (0.85, 260))
    before = locate_walls(take_in(room, BOX), BOX.model()).bass
    after = locate_walls(take_in(room, device_from_profile(model)), model).bass
    assert [band.gain_db for band in after] == pytest.approx([band.gain_db for band in before], abs=1)


def test_take_that_keeps_failing_gets_a_picture(folder, calibrate):
    configure(folder, 'backend = "virtual"\n[virtual]\nnoise_dbfs = -5')
    status, _, dialogue = calibrate("--quick --yes --level -20 --plot why.svg")
    assert (status, dialogue.split()[-1]) == (1, "[clipped]")
    assert all(words in (folder / "why.svg").read_text() for words in ("open: The recording clips", "microphone 0"))


def test_interrupted_run_resumes_from_private_takes(folder, calibrate):
    before = (folder / "device.toml").read_bytes()
    status, _, dialogue = calibrate(f"{FOUR_ANGLES} --level -20", "\n\n\nq\ny\n")
    assert status == 1
    assert "Run the same command to resume" in dialogue
    assert (folder / "device.toml").read_bytes() == before
    assert stat.S_IMODE((folder / "device.takes").stat().st_mode) == 0o700

    (folder / "device.takes/wall_000.wav").write_bytes(b"RIFF")
    status, _, dialogue = calibrate(f"{FOUR_ANGLES} --keep-takes kept", "y\n\n\n\n")
    assert status == 0
    assert re.findall(r"Take (\d) of 5", dialogue) == ["2", "4", "5"]
    assert "Trying" not in dialogue
    assert not (folder / "device.takes").exists()

    assert calibrate("--takes kept --wall-distance 0.5 --output again.toml")[0] == 0
    live, again = (load_profile(name).model.loudspeaker.calibration.pickup for name in ("device.toml", "again.toml"))
    assert again == pytest.approx(live, abs=1e-6)


@pytest.mark.parametrize("typed", ["\n\nq\n\n", "\n\nq\nn\n", "\n\n"], ids=["Enter", "no", "the input ends"])
def test_run_that_stops_stores_no_audio_unless_the_user_says_so(folder, calibrate, typed):
    status, _, dialogue = calibrate("--level -20", typed)
    assert (status, "They hold sound from the room" in dialogue) == (1, True)
    assert sorted(path.name for path in folder.iterdir()) == ["device.toml", "wallsense.toml"]


def test_no_audio_is_on_disk_while_it_runs(folder, calibrate):
    assert calibrate("--quick --level -20", "\n\n", "--turn-command", "sh -c 'ls >> seen'")[0] == 0
    assert "takes" not in (folder / "seen").read_text()


def test_it_says_so_before_it_sounds_in_the_quiet_hours(folder, calibrate):
    assert "quiet hours" not in calibrate("--level -20", "q\n")[2]
    hours = "-".join(f"{datetime.now() + timedelta(hours=offset):%H:%M}" for offset in (-2, 2))
    configure(folder, f'backend = "virtual"\n[schedule]\nquiet_hours = "{hours}"')
    dialogue = calibrate("--level -20", "q\n")[2]
    assert dialogue.index(f"These are the quiet hours, {hours}") < dialogue.index("press Enter")


def test_takes_of_another_geometry_are_not_resumed(folder, calibrate):
    assert "Run the same command to resume" in calibrate("--level -20", "\nq\ny\n")[2]
    save_profile(Profile.of(GEOMETRY.with_loudspeaker(position_m=np.array([0, 0, -0.2]))), folder / "device.toml")
    assert "Resume?" not in calibrate("--level -20", "q\n")[2]


def test_production_line_asks_nothing_and_turns_the_table(folder, calibrate):
    command = "sh -c 'echo $0 >> turns'"
    status, result, dialogue = calibrate(f"{FOUR_ANGLES} --yes --level -20 --json", "", "--turn-command", command)
    assert (status, json.loads(result)["verdict"]) == (0, "unchecked")
    assert (folder / "turns").read_text().split() == ["open", "0", "90", "180", "270"]
    assert "press Enter" not in dialogue


def test_take_on_a_table_comes_last_and_only_when_asked_for(folder, calibrate):
    assert calibrate("--quick --on-table --yes --level -20", "", "--turn-command", "sh -c 'echo $0 >> turns'")[0] == 0
    assert (folder / "turns").read_text().split() == ["open", "open", "on_table"]
    assert load_profile("device.toml").model.loudspeaker.calibration.on_table is not None


def test_plot_that_cannot_be_written_costs_neither_the_profile_nor_its_check(folder, calibrate):
    (folder / "full.png").symlink_to("/dev/full")
    status, result, dialogue = calibrate("--quick --level -20 --json --plot full.png", "\n\n")
    assert (status, json.loads(result)["verdict"]) == (2, "pass")
    assert "[cannot_write]" in dialogue
    assert load_profile("device.toml").model.loudspeaker.calibration.direct_path is not None
    assert not (folder / "device.takes").exists()


def test_turntable_that_fails_stops_the_run(folder, calibrate):
    status, _, dialogue = calibrate("--yes --turn-command false")
    assert status == 1
    assert "[turn_failed]" in dialogue


@pytest.mark.parametrize(
    ("options", "words"),
    [("--level -3", "max_level_dbfs"), ("--angles 0,30", "Nothing was measured"), ("--yes", "nobody turns")],
)
def test_what_cannot_work_is_refused_before_any_sound(folder, calibrate, options, words):
    configure(folder, 'device = "no such card"')
    status, _, dialogue = calibrate(options)
    assert status == 2
    assert words in dialogue


class Newcomer:
    """Does what the prompts say, but at first turns the device the wrong way."""

    def __init__(self, card):
        self.card, self.told, self.direction = card, [], 1

    def say(self, text):
        self.told.append(text)
        if "turn the device clockwise" in text:
            self.direction = -1
        if wall := re.search(r"centre ([\d.]+) m from", text):
            turn = re.search(r"(\d+)° clockwise", text)
            self.card.room = turned(living_room((float(wall[1]), 0)), self.direction * int(turn[1]) if turn else 0)

    def ask(self, question, answers):
        return answers[0]


def guide_for(card, **options):
    level = LevelSearch(fixed_dbfs=-15)
    return Guide(profile=Profile.of(GEOMETRY), setup=SETUP, backend=card, level=level, duration_s=0.5, **options)


def test_following_the_words_gives_the_right_azimuths_and_a_bad_take_is_repeated():
    card = VirtualBackend(DEVICE, living_room())
    newcomer = Newcomer(card)
    outcome = guide_for(card, dialogue=newcomer).run([OPEN, *map(Step.before_wall, range(0, 360, 45))])
    assert sum("wrong_way_round" in text for text in newcomer.told) == 1
    assert outcome.verdict == "pass"
    assert_finds(outcome.model, (1.0, 60.0))


@pytest.mark.parametrize(("attended", "tries"), [(False, 2), (True, 6)])
def test_run_gives_up_on_a_take_that_keeps_failing(attended, tries):
    card = VirtualBackend(DEVICE, living_room((0.4, 10)))
    newcomer = Newcomer(card)
    with pytest.raises(MeasurementError, match="open: Something"):
        guide_for(card, dialogue=newcomer, attended=attended).run([OPEN])
    assert sum("Take 1" in text for text in newcomer.told) == tries


def test_failed_check_offers_the_takes_that_missed(monkeypatch):
    card = VirtualBackend(DEVICE, living_room())
    newcomer, checked = Newcomer(card), []
    newcomer.direction = -1

    def conclude(heard, imported):
        checked.append(heard.walls[90])
        trials = [Trial(Wall(0.5, 90), None if len(checked) == 1 else Wall(0.5, 90), 0)]
        return Outcome(GEOMETRY, (), trial_figures(trials), trials)

    monkeypatch.setattr("wallsense.calibration.procedure.guide.conclude", conclude)
    assert guide_for(card, dialogue=newcomer).run([OPEN, *map(Step.before_wall, (0, 90))]).verdict == "pass"
    assert re.findall(r"Take (\d)", "".join(newcomer.told)) == ["1", "2", "3", "3"]
    assert checked[0] is not checked[1]


def test_quick_calibration_through_jack(folder, calibrate):
    configure(folder, f'device = "{CARD}"')
    with JackRoom(impulse_responses(DEVICE, living_room())) as room:
        status, result, _ = calibrate("--quick --yes --level -20")
        assert np.abs(room.played()).max() == pytest.approx(0.1, rel=0.01)
    assert status == 0
    assert "PASS" in result
    measured, true = load_profile("device.toml").model.loudspeaker.calibration, DEVICE.model(1).loudspeaker.calibration
    assert difference_db(*(in_band(known.direct_path, known.origin_sample) for known in (measured, true)))[0] < -35
