"""What the guide makes of the player's state, of a second run, and of the taste. The service and the card are mocks."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest
from running_service import service_folder

from wallsense.daemon.config import load_config
from wallsense.daemon.worker import seat_outcome, seat_player
from wallsense.daemon.worker.seat_guide import SeatGuide
from wallsense.daemon.worker.seat_player import SeatPlayer
from wallsense.daemon.worker.seat_sweeps import SeatSweeper
from wallsense.dsp.correction.biquad import FREQUENCIES_HZ
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.correction.target import taste_db
from wallsense.dsp.errors import InputError, MeasurementError

LOST = {"state": "lost", "advice": "The follower was stopped."}


@pytest.fixture(scope="module")
def config():
    with service_folder({"audio.output_device": "card"}) as folder:
        yield load_config(folder.config)


class Clock:
    now_s = 0.0

    def monotonic(self):
        return self.now_s

    def sleep(self, duration_s):
        self.now_s += duration_s


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(seat_player, "time", clock := Clock())
    return clock


class Home:
    """The service, the owner and the controls. `on_question` is called as the owner reads each question."""

    is_attended = True

    def __init__(self):
        self.player, self.is_on = {"state": "applied"}, True
        self.questions, self.plays = [], 0
        self.on_question = self.on_play = lambda: None

    def status(self):
        return {"correction_enabled": self.is_on, "player": self.player}

    def ask(self, question, hints=()):
        self.questions.append(question)
        self.on_question()
        return next(iter(question.choices))

    def play(self, through_player):
        self.plays += 1
        self.on_play()

    def switch(self, enabled):
        self.is_on = enabled

    def taking_over(self):
        return nullcontext()

    def say(self, _):
        pass

    working = get_consent = before_sound = say


@pytest.fixture
def home(monkeypatch, clock):
    monkeypatch.setattr(SeatSweeper, "play", (home := Home()).play)
    monkeypatch.setattr(SeatSweeper, "find_recorder_level", lambda *_: None)
    return home


@pytest.mark.parametrize(
    ("state", "waited_s"), [("applied", 2), ("none", 10), ("handed_over", 10), ("bypassed", 10), ("lost", 10)]
)
def test_settling_time_is_only_for_a_player_that_cannot_confirm(config, clock, state, waited_s):
    player = SeatPlayer(config, lambda: {"player": {"state": "changing" if clock.now_s < 2 else state}})
    player.note_change()
    player.wait(lambda label: None)
    assert clock.now_s == pytest.approx(waited_s, abs=0.3)


def test_player_that_never_finishes_changing_is_named(config, clock):
    with pytest.raises(MeasurementError, match="still changing its filter after 60 s"):
        SeatPlayer(config, lambda: {"player": {"state": "changing"}}).wait(lambda label: None)


@pytest.mark.parametrize(
    ("player_device", "is_check", "is_said"),
    [(None, False, True), ("card", False, True), ("corrected", False, False), ("corrected", True, True)],
)
def test_lost_follower_is_mentioned_unless_the_sweeps_go_past_the_player(config, player_device, is_check, is_said):
    config = replace(config, seat=replace(config.seat, player_device=player_device))
    doubt = SeatPlayer(config, lambda: {"player": LOST}).doubt(through_player=is_check)
    assert (doubt or "").startswith(LOST["advice"]) == is_said


def test_follower_that_is_lost_after_the_question_gets_a_new_question_before_any_sweep(config, home):
    plays_before = []

    def lose_the_follower():
        home.player = LOST
        plays_before.append(home.plays)

    home.on_question = lose_the_follower
    assert SeatGuide(config, home, home, home).play(1, is_check=True) == 2
    assert plays_before == [0, 0, 1]
    assert [LOST["advice"] in question.text[-1] for question in home.questions] == [False, True, True]


def test_sweep_during_which_someone_switches_the_filter_is_repeated(config, home):
    home.on_play = lambda: home.plays == 1 and home.switch(True)
    SeatGuide(config, home, home, home).play(1, is_check=True)
    assert [question.error and question.error.code for question in home.questions] == [None, "disturbed", None]


def test_second_run_is_refused_while_the_first_asks(config, home):
    def start_another():
        with pytest.raises(MeasurementError, match="being measured already"):
            SeatGuide(config, None, other := Home(), other).play(1, is_check=False)

    home.on_question = start_another
    SeatGuide(config, home, home, home).play(1, is_check=True)
    assert (len(home.questions), home.plays) == (2, 2)


def test_missing_microphone_is_named_before_any_question(config, home, monkeypatch):
    monkeypatch.setattr("wallsense.daemon.worker.seat_cards.list_devices", list)
    home.get_consent = home.taking_over = None
    with pytest.raises(InputError, match=r"seat\.microphone in .*wallsense\.toml"):
        SeatGuide(config, home, home, home).measure(3, is_check=False)


def test_house_curve_that_only_the_service_has_is_taken_from_its_target():
    in_use = CorrectionSettings(bass_db=-2, strength=0.5, house_curve=((40, 6), (300, 0)))
    frequencies_hz = np.geomspace(20, 2000, 160)
    target_db = np.interp(frequencies_hz, FREQUENCIES_HZ, taste_db(in_use)).round(2)
    taste = {"bass_db": -2, "strength": 0.5, "house_curve": "mine", "from_config": False}
    message = {"response": {"frequencies_hz": frequencies_hz.tolist(), "target_db": target_db.tolist()}}
    settings = seat_outcome._with_taste(CorrectionSettings(house_curve="unreadable.txt"), taste, message)
    assert (settings.bass_db, settings.strength) == (-2, 0.5)
    assert taste_db(settings) == pytest.approx(taste_db(in_use), abs=0.05)
