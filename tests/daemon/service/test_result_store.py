"""Which filter the service publishes after each result: the one for now, and no jitter."""

import asyncio
import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from paths import DATA

from wallsense.daemon.service.result_store import ResultStore
from wallsense.drivers.files.report import read_report
from wallsense.drivers.files.saving import stamp
from wallsense.dsp.correction.design import design_correction
from wallsense.dsp.correction.retuning import Tuning, is_surely_different
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.report import BassBand, Report, Wall

SETTINGS = CorrectionSettings()
CENTRES_HZ = 29 * 2 ** (np.arange(59) / 12)
CORNER = Report(walls=(Wall(0.3, 180), Wall(0.5, 270)))


def with_mode(frequency_hz, height_db=8.0, sd_db=1.0):
    """The same corner, in a room that has one strong mode."""
    gains_db = 4 + height_db * np.exp(-0.5 * (np.log2(CENTRES_HZ / frequency_hz) / 0.12) ** 2)
    bands = (BassBand(round(hz), round(gain_db, 2), sd_db) for hz, gain_db in zip(CENTRES_HZ, gains_db, strict=True))
    return replace(CORNER, bass=tuple(bands))


class Service:
    """The store, fed as a worker feeds it."""

    def __init__(self, folder, profile="first"):
        self.folder, self.profile = folder, profile
        self.store = ResultStore(folder, folder / "device.toml", SETTINGS)
        stored = self.store.newest
        checked = {"correction": stored and stored.correction, "profile": profile, "cap_warnings": []}
        asyncio.run(self.store.reconfigure(folder / "device.toml", SETTINGS, stored and stored.basis, checked))

    def hear(self, report, asked=False):
        """Whether the placement changed, and whether the published filter is this report's own."""
        new, standing = design_correction(report), self.store.standing
        differs = not standing or is_surely_different(Tuning(new, report), Tuning.from_json(standing))
        found = {"report": report.to_json("sweep"), "correction": new.to_json(), "differs": differs}
        profile = stamp(self.folder / "device.toml")
        asyncio.run(self.store.accept(found | {"profile": self.profile, "cap_warnings": []}, SETTINGS, profile, asked))
        message = self.store.message("correction")
        return message["changed"], message["filters"] == new.to_json()["filters"]


@pytest.mark.parametrize(
    "first",
    [with_mode(75, 5), CORNER, with_mode(90, 3, sd_db=6)],
    ids=["another room", "no bass measured", "a little music"],
)
def test_good_measurement_replaces_a_wrong_filter_though_the_walls_are_the_same(tmp_path, first):
    (service := Service(tmp_path)).hear(first)
    assert service.hear(with_mode(90)) == (False, True)
    assert read_report(tmp_path / "result.json").bass == with_mode(90).bass


@pytest.mark.parametrize(
    "later", [with_mode(90, 8.5), with_mode(60, sd_db=8), CORNER], ids=["inaudible", "vague", "no bass measured"]
)
def test_difference_that_is_inaudible_or_unsure_takes_effect_only_on_request(tmp_path, later):
    (service := Service(tmp_path)).hear(with_mode(90))
    assert [service.hear(later) for _ in range(4)] == [(False, False)] * 4
    assert service.hear(later, asked=True) == (False, True)


def test_small_audible_difference_counts_where_the_new_measurement_is_the_surer(tmp_path):
    vague, sure = with_mode(90, 4, sd_db=5), with_mode(90, 6, sd_db=2.5)
    (service := Service(tmp_path)).hear(vague)
    assert [service.hear(report)[1] for report in (sure, vague)] == [True, False]


def test_listener_that_has_heard_no_move_needs_a_larger_difference():
    standing, slightly, far = (Tuning(design_correction(one), one) for one in map(with_mode, (90,) * 3, (4, 6.5, 12)))
    assert is_surely_different(slightly, standing)
    assert [is_surely_different(new, standing, at_rest=True) for new in (slightly, far)] == [False, True]


def test_creep_of_the_walls_adds_up_across_requests(tmp_path):
    service = Service(tmp_path)
    moves = [service.hear(Report(walls=(Wall(0.5 + 0.012 * step, 0),)), asked=True)[0] for step in range(5)]
    assert moves == [True, False, False, True, False]


def test_profile_that_changed_while_the_service_was_stopped_is_noticed(tmp_path):
    Service(tmp_path).hear(with_mode(90))
    assert not (same := Service(tmp_path)).store.has_other_profile
    assert same.hear(with_mode(90, 8.5)) == (False, False)
    assert (other := Service(tmp_path, "second")).store.has_other_profile
    assert other.hear(with_mode(90, 8.5)) == (True, True)
    assert not other.store.has_other_profile


def test_doubtful_wall_changes_the_filter_at_once_only_after_a_start(tmp_path):
    doubtful = replace(CORNER, walls=(*CORNER.walls, Wall(0.7, 90, confidence=0.6)))
    (service := Service(tmp_path)).hear(CORNER)
    assert service.hear(doubtful) == (False, False)
    assert Service(tmp_path).hear(doubtful) == (False, True)


def test_result_that_names_no_profile_opens_whole_and_gives_way_to_the_next(tmp_path):
    shutil.copy(DATA / "result-format-1.json", tmp_path / "result.json")
    stored, service = json.loads((tmp_path / "result.json").read_text()), Service(tmp_path)
    assert (service.store.newest.basis, service.store.has_other_profile) == (stored["anchor"], False)
    assert service.hear(Report.from_json(stored["anchor"])) == (False, True)
