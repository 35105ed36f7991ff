"""The rules by which the listener publishes, with a finder whose answers are given."""

from dataclasses import dataclass, replace
from itertools import cycle
from types import SimpleNamespace

import numpy as np
import pytest
from seat_measurements import measurement, with_boom

from wallsense.daemon.protocol.messages import encode
from wallsense.daemon.seats import SeatPlace, Seats
from wallsense.daemon.worker import change_detector
from wallsense.daemon.worker.change_detector import DEFAULT_DESIGNERS, ChangeDetector
from wallsense.daemon.worker.designers import Designers
from wallsense.dsp.analysis import LabelledEcho
from wallsense.dsp.correction.equaliser import FLAT
from wallsense.dsp.cross_spectra import CrossSpectra, Framing
from wallsense.dsp.listening.estimator import Memory
from wallsense.dsp.report import BassBand, Hearing, Report, Wall
from wallsense.dsp.settings import Settings

NEAR, FAR, TURNED, CUPBOARD = Wall(0.4, 90), Wall(1.6, 180), Wall(0.4, 60), Wall(0.6, 0)
FRAMING = Framing(16_000)
PRECISION = np.full(FRAMING.radians.shape, 1e4, np.float32)


def clear_span(random):
    """The direct sound alone, at three microphones, with as much noise as its precision says."""
    noise = random.normal(0, np.sqrt(PRECISION / 2), (2, 3, *PRECISION.shape))
    cross = (PRECISION + noise[0] + 1j * noise[1]).astype(np.complex64)
    return CrossSpectra(FRAMING, cross[None], PRECISION[None, None].astype(np.complex64), 5)


@dataclass
class Answer:
    report: Report
    echoes: list


def report(*walls, hearing_m=2.0):
    return Report(walls=walls, hearing=(Hearing(0, hearing_m),))


def boomy(*walls):
    bands = tuple(BassBand(hz, 4.0 + 8 * (80 < hz < 110), 1.0) for hz in np.geomspace(30, 800, 58))
    return replace(report(*walls), bass=bands)


@pytest.fixture
def designers():
    return Designers(dict(DEFAULT_DESIGNERS.by_topic))


@pytest.fixture
def published(monkeypatch, designers):
    """Hears some spans, and returns (changed, walls) for each detection.

    The wall finder gives the answers in turn: first for the whole memory, and then for each half.
    """
    detector, memory = (
        ChangeDetector(SimpleNamespace(settings=Settings()), report(NEAR, FAR), True, designers),
        Memory(),
    )
    random = np.random.default_rng(0)

    def hear(*answers, echoes=(), spans=12):
        answers, news = cycle(answers), []
        monkeypatch.setattr(change_detector, "analyse", lambda *_: Answer(next(answers), echoes))
        for _ in range(spans):
            memory.add(clear_span(random))
            news.append(detector.consider(memory))
        return [(item.changed, item.report.walls) for item in news if item]

    hear.memory, hear.detector = memory, detector
    return hear


class FakeSteerer:
    def design(self, report, stored, seat):
        return {"fallback": None if report.walls else "no_wall"}

    def is_surely_different(self, new, current, at_rest):
        return False


def test_wall_that_a_beam_hides_is_given_up_once_and_then_sought_until_it_shows(published, designers):
    designers.by_topic["steering"] = FakeSteerer()
    assert published(report(TURNED), spans=3) == [(True, (TURNED,))]
    published.memory.forget()  # other echoes are heard, but the beam sends too little to the wall to find it
    assert published(report(hearing_m=0.3)) == [(True, ())]
    assert published(report(TURNED), spans=5) == [(True, (TURNED,))]
    published.memory.forget()
    assert published(report(hearing_m=0.3)) == []


def test_wall_that_is_gone_in_clear_air_is_a_change(published):
    assert published(report(NEAR)) == [(True, (NEAR,))]


def test_wall_that_sinks_into_the_noise_is_none_until_the_air_clears(published):
    assert published(report(NEAR, hearing_m=1.8)) == []
    assert published(report(NEAR)) == [(True, (NEAR,))]


def test_wall_whose_echo_lingers_is_not_gone(published):
    assert published(report(NEAR), echoes=[LabelledEcho(3.2, 200, 0.9, "faint")]) == []


def test_wall_that_the_finder_loses_while_the_echoes_stay_is_no_change(published):
    assert published(report(NEAR, FAR)) == published(report(NEAR)) == []


def test_wall_that_only_one_half_shows_is_not_published(published):
    both = report(NEAR, CUPBOARD, FAR)
    assert published(both, report(NEAR, FAR), both) == []


def test_two_placements_are_not_blended(published):
    assert published(report(Wall(0.4, 75)), report(NEAR), report(TURNED)) == []


@pytest.mark.parametrize(("wall", "changed"), [(Wall(1.8, 270), False), (CUPBOARD, True)])
def test_new_wall_at_rest_is_a_change_only_if_it_is_near(published, wall, changed):
    assert published(report(NEAR, FAR)) == []
    assert published(report(NEAR, wall, FAR)) == [(changed, (NEAR, wall, FAR))]


def test_bass_that_needs_another_filter_is_published_once_with_no_move(published):
    assert published(report(NEAR)) == [(True, (NEAR,))]
    assert published(boomy(NEAR), boomy(NEAR), report(NEAR)) == []  # one half does not show it
    assert published(boomy(NEAR), spans=130) == [(False, (NEAR,))]  # at rest, up to 60 spans pass between two looks
    assert published(report(NEAR), spans=70) == []


def test_second_design_that_differs_in_both_halves_is_published_though_the_equaliser_stays(published, designers):
    designers.by_topic["warnings"] = SimpleNamespace(
        design=lambda report, stored, seat: {"count": len(report.warnings)},
        is_surely_different=lambda new, current, at_rest: new.message != current.message,
    )
    assert published(report(NEAR)) == [(True, (NEAR,))]
    warned = replace(report(NEAR), warnings=("A warning.",))
    assert published(warned, warned, report(NEAR)) == []
    assert published(warned, spans=130) == [(False, (NEAR,))]


def test_memory_keeps_about_thirty_spans_in_ten_sums_and_halves_them_evenly():
    memory, random = Memory(), np.random.default_rng(0)
    for _ in range(70):
        memory.add(span := clear_span(random))
    earlier, later = (half.frames // span.frames for half in memory.halves)
    assert (len(memory), memory.age, memory.placement) == (10, 70, 0)
    assert 27 <= earlier + later <= 32
    assert abs(earlier - later) <= 4


def measured_at_the_seat(detector, stored):
    text = encode(measurement(with_boom(80)))
    place = SeatPlace(measured_at="then", report=stored, wiring=(), position_count=1, measurement_json=text)
    detector.seats = Seats((place,), place)


def test_seat_is_given_up_after_a_move_and_taken_up_on_coming_back(published):
    measured_at_the_seat(published.detector, report(NEAR, FAR))
    for walls, measured_at in (((NEAR,), None), ((TURNED, Wall(1.55, 150)), "then")):
        published.memory.forget()
        assert published(report(*walls), spans=8) == [(True, walls)]
        assert published.detector.seats.measured_at == measured_at


def test_seat_outlasts_a_wall_that_a_beam_hides_but_not_the_search_for_it(published, designers, monkeypatch):
    monkeypatch.setattr(change_detector, "SEARCH_SPANS", 12)
    designers.by_topic["steering"] = FakeSteerer()
    measured_at_the_seat(published.detector, report(NEAR))
    published(report(TURNED), spans=3)
    published.memory.forget()
    assert published(report(hearing_m=0.3)) == [(True, ())]
    assert published.detector.seats.measured_at == "then"
    assert published(report()) == [(False, ())]
    assert published.detector.seats.measured_at is None


def test_other_rooms_modes_end_the_seats_use_only_if_both_halves_show_them(published):
    def in_room(seed):
        gains_db = np.random.default_rng(seed).normal(0, 1.5, 40)
        return replace(
            report(NEAR, FAR), bass=tuple(BassBand(30 * 2 ** (n / 12), db, 0.7) for n, db in enumerate(gains_db))
        )

    measured_at_the_seat(published.detector, in_room(1))
    assert published(in_room(2), in_room(1), spans=3) == []
    assert published(in_room(2), spans=2) == [(False, (NEAR, FAR))]
    assert published.detector.seats.measured_at is None


def test_held_filter_stays_the_players_while_a_move_is_published_once(published):
    detector = published.detector
    assert published(report(NEAR)) == [(True, (NEAR,))]
    held, detector.filter_is_held = (detector.current, detector.published), True
    published.memory.forget()
    assert published(boomy(TURNED), spans=30) == [(True, (TURNED,))]
    assert (detector.current, detector.published) == held
    detector.filter_is_held = False
    assert published(boomy(TURNED), spans=40) == [(False, (TURNED,))]


def test_bass_that_was_heard_through_the_filter_before_a_change_of_taste_does_not_count(published):
    assert published(report(NEAR)) == [(True, (NEAR,))]
    published.detector.use(published.detector.current, FLAT, published.memory)
    assert published(boomy(NEAR), spans=32) == []  # as many as the memory holds
    assert published(boomy(NEAR), spans=50) == [(False, (NEAR,))]
