"""Which measurements at the seat the service keeps, what it says of them, and which stored files it opens."""

import asyncio
import json
import shutil

import pytest
from paths import DATA
from seat_measurements import measurement, with_boom

from wallsense.daemon.jobs import Found
from wallsense.daemon.protocol.messages import encode, parse_request
from wallsense.daemon.service import changes, seat_store
from wallsense.daemon.service.changes import Changes
from wallsense.daemon.service.result_store import ResultStore
from wallsense.daemon.service.seat_store import SeatStore, load_places, save_places
from wallsense.daemon.state_files import DISK
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.report import Report, Wall

FORMAT_1 = DATA / "seats-format-1.json"  # as the first release with a seat wrote it: never regenerate it


def corner(distance_m):
    return Report(walls=(Wall(distance_m, 180), Wall(0.3, 270)))


def request(command, **fields):
    return parse_request([encode({"command": command, **fields})])


class Service:
    """The two stores, fed as the service and its workers would feed them. The designs only count the results."""

    def __init__(self, folder, **correction):
        self.settings = {"correction": CorrectionSettings(**correction).to_json()}
        self.results = ResultStore(folder, folder / "device.toml", self.settings)
        self.store, self.count = SeatStore(folder, self.results), 0
        self.store.wiring = ((0,), ())

    def hear(self, report, seats=None):
        """Returns the state of the seat."""
        seats, self.count = (seats or self.store.seats).after(report, moved=True), self.count + 1
        messages = {"correction": {"count": self.count}}
        found = Found(report.to_json("sweep"), "a profile", messages, [], False, None, seats.measured_at)
        asyncio.run(self.results.accept(found, self.settings, None))
        self.store.places = seats.places
        self.store.note_use()
        return self.store.status().state

    def change(self, command, **fields):
        seats = self.store.changed_by(request(command, **fields))
        asyncio.run(self.store.save(seats.places))
        DISK.submit(int).result()  # however slow the disk is
        return self.hear(Report.from_json(self.results.newest.basis), seats)

    def measure_at(self, distance_m):
        self.hear(corner(distance_m))
        return self.change("store_seat", measurement=measurement(with_boom(80)))

    @property
    def distances_m(self):
        return [place.report.walls[0].distance_m for place in self.store.places]


@pytest.fixture(autouse=True)
def ticking_clock(monkeypatch):
    """These tests store faster than a real worker designs, and so could do it twice in a millisecond."""
    times = (f"2027-01-01T00:00:{second:02}.000Z" for second in range(60))
    monkeypatch.setattr(seat_store, "timestamp", lambda: next(times))


def test_place_that_was_used_longest_ago_gives_way_to_a_fifth(tmp_path):
    service = Service(tmp_path)
    assert [service.measure_at(distance_m) for distance_m in (0.3, 0.6, 0.9, 1.2)] == ["in_use"] * 4
    assert service.hear(corner(0.35)) == "in_use"
    service.measure_at(1.5)
    assert service.distances_m == Service(tmp_path).distances_m == [1.5, 0.3, 1.2, 0.9]


def test_new_measurement_replaces_that_of_its_place_and_forgetting_spares_the_others(tmp_path):
    service = Service(tmp_path)
    for distance_m in (0.6, 1.2, 1.25):
        service.measure_at(distance_m)
    assert service.distances_m == [1.25, 0.6]
    assert (service.change("forget_seat"), service.distances_m) == ("elsewhere", [0.6])
    assert (service.change("forget_seat", everywhere=True), Service(tmp_path).distances_m) == ("none", [])


def test_creep_adds_up(tmp_path):
    (service := Service(tmp_path)).measure_at(0.5)
    states = [service.hear(corner(0.5 + 0.04 * step)) for step in range(1, 6)]
    assert states == ["in_use"] * 3 + ["elsewhere"] * 2


def test_another_measurement_replaces_the_designs_though_nothing_else_would(tmp_path):
    (service := Service(tmp_path)).measure_at(0.5)
    service.hear(corner(0.5))
    assert service.results.message("correction")["count"] == 2


def test_walls_only_keeps_the_measurement_but_does_not_claim_to_use_it(tmp_path):
    service = Service(tmp_path, walls_only=True)
    assert service.measure_at(0.5) == "ignored"
    assert service.results.message("correction")["seat_measured_at"] is None
    with pytest.raises(MeasurementError, match="walls_only"):
        service.store.message()
    assert Service(tmp_path).store.status().state == "in_use"


def test_format_1_opens_and_is_written_back_whole(tmp_path):
    shutil.copy(FORMAT_1, tmp_path / "seats.json")
    (place,) = load_places(tmp_path)
    assert (place.position_count, place.wiring, place.report.placement) == (3, ((0,), ()), "corner")
    assert max(place.measurement.outputs[0].positions[0]) == 12
    save_places(tmp_path, [place])
    (written,), (released,) = (json.loads(path.read_text())["places"] for path in (tmp_path / "seats.json", FORMAT_1))
    assert written["measurement"] == released["measurement"]
    assert load_places(tmp_path)[0].report == place.report


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (FORMAT_1.read_text()[:999], "damaged"),
        ('{"format": 2}', "format is 2"),
        (r'{"format": 1, "places": "\udc80"}', "not valid Unicode"),
        (FORMAT_1.read_text().replace("12.0", "999"), r"places[0].measurement.outputs[0].positions"),
    ],
    ids=["cut short", "newer", "half a letter", "out of range"],
)
def test_damaged_file_is_warned_of_and_set_aside_by_the_next(tmp_path, text, cause):
    (tmp_path / "seats.json").write_text(text)
    service = Service(tmp_path)
    assert cause in service.store.warnings[0]
    assert (service.measure_at(0.5), any(service.store.warnings)) == ("in_use", False)
    assert (tmp_path / "seats.json.set-aside").read_text() == text


def test_measurement_that_cannot_be_stored_is_used_with_a_warning(tmp_path):
    service = Service(tmp_path)
    (tmp_path / "seats.json").mkdir()
    assert service.measure_at(0.5) == "in_use"
    assert "a restart will undo it" in service.store.warnings[0]


def test_flood_of_changes_is_turned_away_until_the_hour_is_over(monkeypatch):
    queue, forget = Changes(carry_out=None), request("forget_seat")
    for _ in range(30):
        queue.submit(forget, lambda reply: None)
        queue.release({})
    with pytest.raises(MeasurementError, match="30 changes an hour"):
        queue.submit(forget, print)
    monkeypatch.setattr(changes, "HOUR_S", 0)
    queue.submit(forget, print)
