"""Calibrating a cabinet with two drivers, which both play in every take."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from two_drivers import FRONT, GEOMETRY, MODEL, REAR, card
from walls_helpers import take_in

from wallsense.calibration.level_search import LevelSearch
from wallsense.calibration.procedure.guide import Guide
from wallsense.calibration.procedure.pulses import even_circle
from wallsense.calibration.procedure.steps import OPEN, OPEN_AGAIN, SavedTakes, Setup
from wallsense.calibration.profile import Profile, load_profile, save_profile
from wallsense.cli.main import main
from wallsense.drivers.audio_files import write_audio
from wallsense.drivers.cards.virtual.room import living_room
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.pipeline import locate_walls
from wallsense.dsp.separation.turns import in_turn
from wallsense.dsp.sweep import exponential_sweep

RATE = MODEL.sample_rate
SWEEP = exponential_sweep(RATE, 0.4)
PLAYED = in_turn(SWEEP, MODEL)[::-1]  # the rear one first
FROM_TAKES = ["calibrate", "--geometry", "device.toml", "--takes", ".", "--json"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_profile(Profile.of(GEOMETRY), "device.toml")


def record(name, room, played=PLAYED, latency_s=0.3, **options):
    write_audio(Path("excitation.wav"), played, RATE)
    recording = card(room, latency_s=latency_s, noise_dbfs=-80, **options).play_and_record(played, latency_s + 0.3)
    write_audio(Path(f"{name}.wav"), recording, RATE)


def midrange(model):
    """The direct path's spectrum from its origin, between 1 and 8 kHz."""
    calibration = model.loudspeaker.calibration
    times_s = (np.arange(calibration.direct_path.shape[1]) - calibration.origin_sample) / RATE
    return calibration.direct_path @ np.exp(-2j * np.pi * np.outer(times_s, [1000, 2000, 4000, 8000]))


class Answers:
    def __init__(self, *answers):
        self.answers, self.told = list(answers), []

    def say(self, text):
        self.told.append(text)

    def ask(self, question, answers):
        return self.answers.pop(0)


def test_one_round_of_turns_lets_each_driver_find_a_wall(capsys):
    record("open", living_room(), latency_s=1.1)  # more than a whole turn
    for azimuth in range(0, 181, 45):
        record(f"wall_{azimuth:03}", living_room((0.5, azimuth)))
    assert main([*FROM_TAKES, "--wall-distance", "0.5"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert [(one["name"], one["verdict"]) for one in result["loudspeakers"]] == [("front", "pass"), ("rear", "pass")]
    for driver, model in zip((FRONT, REAR), load_profile("device.toml").model.each(), strict=True):
        (wall,) = locate_walls(take_in(living_room((0.8, 110)), driver), model).walls
        assert (wall.distance_m, wall.azimuth_deg) == (pytest.approx(0.8, abs=0.01), pytest.approx(110, abs=3))


def test_one_driver_can_be_calibrated_again_alone():
    save_profile(Profile.of(MODEL), "device.toml")
    record("open", living_room(), gain_db=-6)
    assert main([*FROM_TAKES, "--loudspeaker", "rear"]) == 0
    front, rear = load_profile("device.toml").model.each()
    assert np.array_equal(front.loudspeaker.calibration.directivity, MODEL.loudspeakers[0].calibration.directivity)
    assert rear.loudspeaker.calibration.directivity is None
    assert midrange(rear) == pytest.approx(midrange(MODEL.each()[1]), rel=0.1)


def test_import_goes_to_the_driver_that_is_named():
    Path("polar").mkdir()
    for step, response in enumerate(REAR.model(12).loudspeaker.calibration.directivity):
        write_audio(Path("polar", f"{30 * step}.wav"), np.pad(response, 333), RATE)
    assert main([*FROM_TAKES[:3], "--directivity", "polar", "--no-takes", "--loudspeaker", "rear"]) == 0
    front, rear = (one.calibration.directivity for one in load_profile("device.toml").model.loudspeakers)
    assert front is None
    assert np.linalg.norm(rear[len(rear) // 2]) > 2 * np.linalg.norm(rear[0])


def test_drivers_keep_their_relative_timing_and_level():
    """The profile puts the rear driver 15 mm too low, which alone would make it seem early."""
    misplaced = replace(GEOMETRY.loudspeakers[1], position_m=REAR.loudspeaker_m - [0, 0, 0.015])
    save_profile(Profile.of(replace(GEOMETRY, loudspeakers=(GEOMETRY.loudspeakers[0], misplaced))), "device.toml")
    record("open", living_room(), latency_s=0.01)
    assert main(FROM_TAKES) == 0
    front, rear = map(midrange, load_profile("device.toml").model.each())
    true_front, true_rear = map(midrange, MODEL.each())
    assert rear / front == pytest.approx(true_rear / true_front, rel=0.05)


@pytest.mark.parametrize(
    ("played", "wiring", "options", "status", "complaint"),
    [
        (PLAYED, {"front": (5,)}, [], 1, "Loudspeaker front: The microphones did not hear"),
        (PLAYED, {"front": (1,), "rear": (0,)}, [], 1, "comes from where the profile puts loudspeaker rear"),
        (SWEEP, {}, [], 2, "one at a time"),
        (PLAYED * [[1], [0]], {}, [], 2, "nothing for loudspeaker rear"),
        (PLAYED, {}, ["--loudspeaker", "back"], 2, "It lists front, rear"),
        (PLAYED, {}, ["--directivity", "polar"], 2, "Give --loudspeaker"),
    ],
    ids=["dead", "swapped", "together", "not played", "no such name", "whose import"],
)
def test_refusal_names_its_cause(played, wiring, options, status, complaint, capsys):
    record("open", living_room(), played, **wiring)
    assert main([*FROM_TAKES[:-1], *options]) == status
    assert complaint in capsys.readouterr().err


def test_interrupted_run_resumes_with_both_drivers():
    profile = Profile.of(GEOMETRY)
    options = {"profile": profile, "setup": Setup(GEOMETRY, 0.5, 20.0), "saved": SavedTakes(Path("kept"), profile)}
    options |= {"backend": card(living_room()), "duration_s": 0.4, "level": LevelSearch(fixed_dbfs=-15)}
    with pytest.raises(MeasurementError, match="Stopped"):
        (stopped := Guide(dialogue=Answers("m", "q"), **options)).run([OPEN, OPEN_AGAIN])
    options["saved"].store(stopped.excitation, stopped.recordings)
    outcome = Guide(dialogue=(again := Answers("y", "m")), **options).run([OPEN, OPEN_AGAIN])
    assert [part.verdict for part in outcome.parts] == ["pass", "pass"]
    assert "Take 1" not in "".join(again.told)
    rewired = replace(
        GEOMETRY, loudspeakers=(GEOMETRY.loudspeakers[0], replace(GEOMETRY.loudspeakers[1], outputs=(2,)))
    )
    assert not SavedTakes(Path("kept"), Profile.of(rewired)).resumable()


@pytest.mark.parametrize(("microphones", "angles"), [(6, 72), (16, 64), (64, 16)])
def test_pickup_at_every_angle_fits_in_one_file(microphones, angles):
    assert len(even_circle(np.arange(0, 360, 10.0), microphones)) == angles
