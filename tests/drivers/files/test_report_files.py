"""Reports in our own stored files, with every field, and with slips of the keyboard."""

import json

import pytest
from paths import DATA

from wallsense.drivers.files.report import read_report
from wallsense.dsp.errors import InputError
from wallsense.dsp.report import BassBand, Hearing, Report, Surface, Wall

RESULT = DATA / "result-format-1.json"
WALL = {"distance_m": 0.4, "azimuth_deg": 180}
FULL = Report(
    walls=(Wall(0.3, 10, 0.8, 0.6, 0.002, 0.5),),
    surfaces=(Surface(None, 1.2, 0.7, 0.9),),
    hearing=(Hearing(0, 1.5),),
    warnings=("noisy",),
    bass=(BassBand(100.0, 4.5, 0.3), BassBand(200.0, -1.0, 0.2)),
    loudspeaker_m=(0.0, 0.1, -0.2),
)


@pytest.fixture
def read(tmp_path):
    def read(message):
        (tmp_path / "report.json").write_text(json.dumps(message))
        return read_report(tmp_path / "report.json")

    return read


def test_every_field_is_carried(read):
    assert read(FULL.to_json("sweep")) == FULL


def test_stored_result_gives_the_report_that_its_filter_is_for(read):
    stored = json.loads(RESULT.read_text())
    assert read_report(RESULT) == Report.from_json(stored["anchor"])
    assert read(stored | {"anchor": FULL.to_json("sweep")}) == FULL
    with pytest.raises(InputError, match="update wallsense"):
        read(stored | {"format": 2})


def test_saved_take_gives_its_outcome(read):
    assert read({"format": 1, "command": [], "outcome": FULL.to_json("sweep")}) == FULL
    with pytest.raises(InputError, match=r"failed measurement \(clipped\)"):
        read({"format": 1, "outcome": {"error": {"code": "clipped"}}})


@pytest.mark.parametrize(
    ("message", "typed", "meant"),
    [
        ({"walls": [WALL | {"reflectence": 0.3}]}, "reflectence", "reflectance"),
        ({"walls": [WALL | {"REFLECTANCE": 0.3}]}, "REFLECTANCE", "reflectance"),
        ({"walls": [WALL | {"reflection": 0.3}]}, "reflection", "reflectance"),
        ({"wall": [WALL]}, "wall", "walls"),
        ({"walls": [], "surface": [{"if_below_m": 1}]}, "surface", "surfaces"),
        ({"walls": [], "surfaces": [{"if_above_m": 1, "below_m": 1}]}, "below_m", "if_below_m"),
        ({"walls": [], "loudspeaker": [0, 0, 1]}, "loudspeaker", "loudspeaker_m"),
    ],
)
def test_near_miss_is_named(read, message, typed, meant):
    with pytest.raises(InputError, match=rf"{typed} is not a known key. Did you mean {meant}\?"):
        read(message)


def test_fields_of_a_later_release_or_of_the_user_are_passed_over(read):
    wall = WALL | {"reflectance": 0.5, "reflectance_sd": 0.1, "name": "north"}
    assert read({"walls": [wall], "source": "me", "room": "kitchen"}).walls == (Wall(0.4, 180, 0.5),)


@pytest.mark.parametrize(
    ("band", "words"),
    [
        ({"gain_db": 60}, "gain_db is 60"),
        ({"gain_sd_db": 0}, "gain_sd_db is 0"),
        ({"gain_db": None}, "gain_db is missing"),
    ],
)
def test_bad_bass_band_is_named(read, band, words):
    with pytest.raises(InputError, match=rf"bass\[0\]\.{words}"):
        read({"walls": [], "bass": [{"frequency_hz": 100, "gain_db": 3, "gain_sd_db": 0.5} | band]})


def test_table_may_be_millimetres_below_the_array_but_not_at_a_negative_distance(read):
    assert read({"walls": [], "surfaces": [{"if_below_m": 0.008}]}).surfaces == (Surface(0.008, None),)
    with pytest.raises(InputError, match=r"surfaces\[0\] has a distance of -0.8 m"):
        read({"walls": [], "surfaces": [{"if_below_m": -0.8}]})
