"""Values become declared records, and a refusal says which key is wrong and what to give."""

import math
from dataclasses import dataclass
from typing import Annotated, Literal

import pytest
from msgspec import Meta, Struct

from wallsense.base.errors import InputError
from wallsense.base.schema import FieldError, Text, between, convert, keys_of, wanted

KEYS = "name, box, gain_db, outputs, serial, trims_db, drivers"


class Driver(Struct):
    size_mm: Annotated[float, between(20, 500)]
    band_hz: tuple[float, float] = (20, 200)

    def __post_init__(self):
        if self.band_hz[0] > self.band_hz[1]:
            raise FieldError.wrong("band_hz", self.band_hz, "the lower frequency first")


@dataclass
class Speaker:
    name: Text = "one"
    box: Literal["closed", "ported"] = "closed"
    gain_db: float | None = None
    outputs: Annotated[tuple[Annotated[int, Meta(ge=0)], ...], Meta(max_length=2)] = ()
    serial: Annotated[int, wanted("the number on the back")] = 0
    trims_db: dict[str, float] | None = None
    drivers: tuple[Driver, ...] = ()


def speaker_from(values, **options):
    return convert(values, Speaker, source="a.toml", code="bad_config", **options)


def test_values_become_records_with_their_defaults():
    values = {"outputs": [0, 1.0], "drivers": [{"size_mm": 100}]}
    assert speaker_from(values) == Speaker(outputs=(0, 1), drivers=(Driver(100.0),))


def test_unknown_keys_are_ignored_on_request():
    assert speaker_from({"new": 1, "drivers": [{"size_mm": 30, "new": 2}]}, strict=False).drivers == (Driver(30),)


def test_table_may_have_other_keys_than_its_dataclass():
    table = keys_of(Speaker, gain_db=None, name=int, colour=Text)
    given = {"name": 3, "colour": "red", "box": "ported"}
    assert convert(given, table, source="a.toml", code="bad_config") == given
    with pytest.raises(InputError, match="gain_db is not a known key"):
        convert({"gain_db": 0}, table, source="a.toml", code="bad_config")


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"nmae": 1}, "nmae is not a known key. Did you mean name?"),
        ({"size_mm": 1}, f"size_mm is not a known key. It belongs in [[drivers]]. The keys here are {KEYS}."),
        (
            {"drivers": [{"box": 1}]},
            "drivers[0].box is not a known key. It belongs at the top, above every table. "
            "The keys here are size_mm, band_hz.",
        ),
        ({"drivers": [{"x": 1}]}, "drivers[0].x is not a known key. The keys here are size_mm, band_hz."),
        ({"drivers": [{}]}, "drivers[0].size_mm is missing. Add it."),
        ({"drivers": [{"size_mm": 5}]}, "drivers[0].size_mm is 5. Give a number from 20 to 500, in millimetres."),
        ({"drivers": [3]}, "drivers is [3]. Give a list of tables with the keys size_mm, band_hz."),
        (
            {"drivers": [{"size_mm": 50, "band_hz": [9, 1]}]},
            "drivers[0].band_hz is [9.0, 1.0]. Give the lower frequency first.",
        ),
        ({"gain_db": "3 dB"}, 'gain_db is "3 dB". Give a number, in decibels, with no quotes and no unit.'),
        ({"gain_db": math.nan}, "gain_db is nan. Give a number, in decibels."),
        ({"gain_db": 1 << 20_000}, "gain_db is too large to show. Give a number, in decibels."),
        ({"gain_db": True}, "gain_db is true. Give a number, in decibels."),
        ({"trims_db": {"a": math.inf}}, 'trims_db is {"a": Infinity}. Give a table of numbers, in decibels.'),
        ({"trims_db": {"a": "b"}}, 'trims_db is {"a": "b"}. Give a table of numbers, in decibels.'),
        ({"outputs": [0, -1]}, "outputs is [0, -1]. Give a list of 0 to 2 whole numbers of 0 or more."),
        ({"outputs": [0, 1, 2]}, "outputs lists 3. Give 0 to 2."),
        ({"box": "\ud800"}, 'box is "\\ud800". Give one of "closed", "ported".'),
        ({"name": ""}, 'name is "". Give text in quotes.'),
        ({"serial": 1.5}, "serial is 1.5. Give the number on the back."),
    ],
    ids=lambda case: case[:24] if isinstance(case, str) else "",
)
def test_refusal_names_the_source_the_key_and_the_remedy(values, message):
    with pytest.raises(InputError) as refusal:
        speaker_from(values)
    assert (refusal.value.code, refusal.value.message) == ("bad_config", f"a.toml: {message}")
