"""Which filter the service publishes after each result, and which stored results it opens."""

import asyncio
import json
import shutil
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from paths import DATA
from running_service import assert_walls, checked

from wallsense.daemon.jobs import Checked, Found
from wallsense.daemon.protocol.messages import decode, encode
from wallsense.daemon.service.result_store import ResultStore, load_result, save_result
from wallsense.daemon.worker.designers import Designers, Equaliser
from wallsense.drivers.files.report import read_report
from wallsense.drivers.files.saving import stamp
from wallsense.drivers.players.caps import capped_correction
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.errors import InputError
from wallsense.dsp.placement import PlacementTracker
from wallsense.dsp.report import BassBand, Report, Wall

FORMAT_1 = DATA / "result-format-1.json"  # as release 0.1 wrote it: never regenerate it
ANY_JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8),
    lambda inner: st.lists(inner) | st.dictionaries(st.text(max_size=4), inner),
    max_leaves=5,
)
SETTINGS = {"correction": CorrectionSettings().to_json()}
DESIGNERS = Designers({"correction": Equaliser(CorrectionSettings())})
CENTRES_HZ = 29 * 2 ** (np.arange(59) / 12)
CORNER = Report(walls=(Wall(0.3, 180), Wall(0.5, 270)))


def with_mode(frequency_hz, height_db=8.0, sd_db=1.0):
    """The same corner, in a room that has one strong mode."""
    gains_db = 4 + height_db * np.exp(-0.5 * (np.log2(CENTRES_HZ / frequency_hz) / 0.12) ** 2)
    bands = (BassBand(round(hz), round(gain_db, 2), sd_db) for hz, gain_db in zip(CENTRES_HZ, gains_db, strict=True))
    return replace(CORNER, bass=tuple(bands))


def store_in(folder):
    return ResultStore(folder, folder / "device.toml", SETTINGS)


class Service:
    """A store that has just started, and that is fed as a worker would feed it."""

    def __init__(self, folder, profile="first"):
        self.folder, self.profile, self.store = folder, profile, store_in(folder)
        stored = self.store.newest
        check = Checked(profile, stored.messages if stored else {}, warnings=[])
        asyncio.run(self.store.reconfigure(folder / "device.toml", SETTINGS, stored and stored.basis, check))

    def hear(self, report, asked=False):
        """Returns whether the placement changed, and whether the published filter is the one for this report."""
        new, current = DESIGNERS.design(report), self.store.current_designs
        differs = not current or bool(DESIGNERS.differing_topics(new, current))
        found = Found(report.to_json("sweep"), self.profile, new.messages, [], differs)
        asyncio.run(self.store.accept(found, SETTINGS, stamp(self.folder / "device.toml"), asked))
        message = self.store.message("correction")
        return message["changed"], message["filters"] == new.messages["correction"]["filters"]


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
    current, slightly, far = (DESIGNERS.design(with_mode(90, height_db)) for height_db in (4, 6.5, 12))
    assert DESIGNERS.differing_topics(slightly, current) == {"correction"}
    assert DESIGNERS.differing_topics(slightly, current, at_rest=True) == set()
    assert DESIGNERS.differing_topics(far, current, at_rest=True) == {"correction"}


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
    shutil.copy(FORMAT_1, tmp_path / "result.json")
    stored, service = json.loads((tmp_path / "result.json").read_text()), Service(tmp_path)
    assert (service.store.newest.basis, service.store.has_other_profile) == (stored["anchor"], False)
    assert service.hear(Report.from_json(stored["anchor"])) == (False, True)


def test_format_1_state_opens(tmp_path):
    shutil.copy(FORMAT_1, tmp_path / "result.json")
    store = store_in(tmp_path)
    walls = checked("walls", store.message("walls"))
    assert_walls(walls, [(0.42, 170), (0.85, 260)])
    assert (walls["sequence"], walls["confirmed"], walls["changed"]) == (2, False, False)
    assert store.message("correction") is None  # until a worker has held it to the caps
    stored, free_field = store.newest, {"correction": CorrectionSettings(target="free_field").to_json()}
    assert stored.messages_made_with(free_field) == {"correction": json.loads(FORMAT_1.read_text())["correction"]}
    assert stored.messages_made_with(SETTINGS) == {}
    check = Checked("a profile", stored.messages, warnings=[])
    asyncio.run(store.reconfigure(tmp_path / "device.toml", free_field, stored.basis, check))
    assert len(checked("correction", store.message("correction"))["filters"]) == 8
    save_result(tmp_path / "again", store.newest)
    assert load_result(tmp_path / "again") == store.newest


def test_loudspeakers_listed_while_the_service_was_stopped_replace_the_filter(tmp_path):
    shutil.copy(FORMAT_1, tmp_path / "result.json")
    store = store_in(tmp_path)
    listed = store.newest.anchor | {"loudspeakers": [{"name": "left", "channels": [0], "position_m": [0, 0, 0]}]}
    correction = store.newest.messages["correction"] | {"preamp_db": -2.0}
    asyncio.run(store.accept(Found(listed, "a profile", {"correction": correction}, [], differs=False), SETTINGS, None))
    assert (store.message("correction")["preamp_db"], store.message("correction")["changed"]) == (-2.0, True)


def test_result_from_the_future_has_no_age(tmp_path):
    stored = json.loads(FORMAT_1.read_text()) | {"measured_at": "2999-01-01T00:00:00.000Z"}
    (tmp_path / "result.json").write_text(json.dumps(stored))
    assert store_in(tmp_path).message("walls")["age_s"] is None


@pytest.mark.parametrize(
    ("text", "cause"),
    [("", "damaged"), ("{}", "lacks 'format'"), ('{"format": 2}', "format is 2"), ("\0" * 99, "text")],
)
def test_damaged_state_is_refused_with_its_cause(tmp_path, text, cause):
    (tmp_path / "result.json").write_text(text)
    with pytest.raises(InputError, match=cause):
        load_result(tmp_path)


@settings(max_examples=200)
@given(st.data())
def test_state_with_any_value_replaced_is_refused_or_can_be_served(tmp_path_factory, data):
    stored = holder = json.loads(FORMAT_1.read_text())
    while True:
        key = data.draw(st.sampled_from(sorted(holder) if isinstance(holder, dict) else range(len(holder))))
        if not (isinstance(holder[key], dict | list) and holder[key] and data.draw(st.integers(0, 3))):
            break
        holder = holder[key]
    holder[key] = data.draw(ANY_JSON)
    folder = tmp_path_factory.getbasetemp()
    (folder / "result.json").write_text(json.dumps(stored))
    store = store_in(folder)
    if store.newest is None:
        assert "passed over" in store.warning
    else:
        assert decode(encode(store.message("walls")))["sequence"] >= 1
        with suppress(InputError):
            assert encode(capped_correction(store.newest.messages["correction"], CorrectionSettings()).to_json())
        PlacementTracker(store.anchor).update(Report.from_json(store.newest.report))


def test_result_is_stored_under_the_released_keys(tmp_path):
    Service(tmp_path).hear(CORNER)
    stored, released = json.loads((tmp_path / "result.json").read_text()), json.loads(FORMAT_1.read_text())
    assert set(stored) == {*released, "basis", "profile", "seat_measured_at", "held_for"}
    assert (stored["format"], stored["correction_settings"]["target"]) == (1, "room")
