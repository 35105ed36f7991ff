"""Parsing requests, and the schemas of all messages."""

import json
import re

import pytest
import schemas
from hypothesis import example, given, settings
from hypothesis import strategies as st
from jsonschema import ValidationError
from paths import ROOT
from running_service import checked
from seat_measurements import largest_measurement, measurement, with_boom

from wallsense.daemon.protocol.messages import Request, decode, encode, parse_request
from wallsense.dsp.errors import MeasurementError

ANY_JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8),
    lambda inner: st.lists(inner) | st.dictionaries(st.text(max_size=4), inner),
    max_leaves=5,
)
REQUESTS = st.fixed_dictionaries(
    {"command": st.just("measure") | ANY_JSON}, optional={"level_dbfs": ANY_JSON, "id": ANY_JSON}
)


@settings(max_examples=200)
@given(st.binary() | (ANY_JSON | REQUESTS).map(lambda value: json.dumps(value).encode()))
@example(b"[" * 4000)
@example(b'{"command": "measure", "level_dbfs": 1e999}')
@example(b'{"command": "measure", "level_dbfs": ' + b"9" * 4000 + b"}")
@example(b'{"command": "measure", "level_dbfs": true}')
def test_any_frame_is_a_request_that_fits_the_schema_or_is_refused(frame):
    try:
        request = parse_request([frame])
    except MeasurementError as refusal:
        reply = decode(encode(refusal.to_json()))
    else:
        sent = checked("request", json.loads(frame))
        assert request == Request(sent["command"], sent.get("level_dbfs"))
        encode({"level_dbfs": request.level_dbfs and float(request.level_dbfs)})  # it is finite
        return
    assert reply["code"] == "bad_request"


@given(st.sampled_from(["measure", "latest", "status"]), st.floats(-60, 0) | st.none(), st.text(max_size=50))
def test_any_valid_request_is_taken_whatever_else_it_holds(command, level_dbfs, other):
    frame = json.dumps({"command": command, "level_dbfs": level_dbfs, "other": other}).encode()
    assert parse_request([frame]) == Request(command, level_dbfs)


@pytest.mark.parametrize("field", ["level", "Level", "level_db", "levelDbfs", "dBFS", "db", "gain", "vol"])
def test_slip_for_the_level_is_refused_and_other_fields_are_not(field):
    with pytest.raises(MeasurementError, match=f"no field '{field}'"):
        parse_request([encode({"command": "measure", field: -40})])
    others = dict.fromkeys(("id", "request_id", "client", "format", "reason", "source", "timeout_s", "save"), 1)
    assert parse_request([encode({"command": "measure", **others})]) == Request("measure")


def test_samples_in_the_manual_fit_their_schemas():
    samples = re.findall(r"(?s)```json\n(.*?)```", (ROOT / "docs/protocol.md").read_text())
    for name, sample in zip(("walls", "correction", "steering", "status", "failure"), samples, strict=True):
        checked(name, json.loads(sample))


@pytest.mark.parametrize("name", schemas.MESSAGES)
def test_schemas_are_up_to_date(name):
    is_up_to_date = (schemas.FOLDER / f"{name}.json").read_text() == schemas.schema_text(name)
    assert is_up_to_date, f"docs/schemas/{name}.json is out of date. Run: .venv/bin/python tests/support/schemas.py"


def test_schemas_allow_unknown_fields_and_hold_the_limits():
    walls = json.loads(re.search(r"(?s)```json\n(.*?)```", (ROOT / "docs/protocol.md").read_text())[1])
    (wall,) = walls["walls"]
    checked("walls", walls | {"new": 1, "walls": [wall | {"new": 1}]})
    for wrong in ({"azimuth_deg": 360}, {"azimuth_deg": -1}, {"reflectance": 1.1}, {"distance_m": 0}):
        with pytest.raises(ValidationError):
            checked("walls", walls | {"walls": [wall | wrong]})
    for field in ("sequence", "hearing", "placement"):
        with pytest.raises(ValidationError):
            checked("walls", {key: value for key, value in walls.items() if key != field})


def test_bad_request_names_the_field_and_its_limits():
    with pytest.raises(MeasurementError, match=r"level_dbfs is 30\. Give a number from -60 to 0"):
        parse_request([b'{"command": "measure", "level_dbfs": 30}'])


@pytest.mark.parametrize(
    ("outputs", "cause"),
    [
        (None, "measurement is missing"),
        ([], "outputs lists 0"),
        ([with_boom(80, positions=10)], "positions lists 10"),
        ([with_boom(80, channels=[0, 1]), with_boom(80, channels=[1], kind="partner")], "repeats channel 1"),
        ([with_boom(80), with_boom(80, channels=[1])], r"outputs\[0\].channels is empty"),
        ([with_boom(80, kind="subwoofer")], "List its channels"),
        ([with_boom(80) | {"positions": [[None] * 248]}], "no level at all"),
    ],
)
def test_malformed_measurement_at_the_seat_is_refused_with_its_cause(outputs, cause):
    request = {"command": "store_seat", "measurement": None if outputs is None else measurement(*outputs)}
    with pytest.raises(MeasurementError, match=cause) as refusal:
        parse_request([encode(request)])
    assert refusal.value.code == "bad_request"


def test_only_a_measurement_at_the_seat_may_be_large():
    store, status = (
        encode({"command": name, "measurement": largest_measurement()}) for name in ("store_seat", "status")
    )
    assert parse_request([store]).measurement.position_count == 9
    for frame in (status, store.ljust(230_000)):
        with pytest.raises(MeasurementError, match="at most 4096 bytes, or 229376 for store_seat"):
            parse_request([frame])


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"command": "set_taste", "treble": 2}, "sets nothing"),
        ({"command": "set_taste", "amount": 1}, "sets nothing"),
        ({"command": "set_taste", "bass_db": 1, "strenght": 0}, "no field 'strenght'"),
        ({"command": "set_taste", "bass_db": 7}, "from -6 to 6"),
        ({"command": "set_taste", "bass_db": 1, "house_curve_name": "x"}, "names no curve"),
        ({"command": "set_taste", "house_curve": "/etc/house.txt"}, "pairs of hertz and decibels"),
        ({"command": "set_taste", "house_curve": [[1, 0]] * 601}, "lists 601"),
        ({"command": "set_steering", "enabled": True}, "sets nothing"),
    ],
)
def test_setting_that_is_misspelt_or_out_of_range_is_refused(fields, cause):
    with pytest.raises(MeasurementError, match=cause):
        parse_request([encode(fields)])


def test_null_front_is_a_setting_and_the_longest_curve_fits():
    assert parse_request([b'{"command": "set_steering", "front_deg": null, "id": 7}']).settings == {"front_deg": None}
    points = [[1234.5678901234567, -1.2345678901234567e-05]] * 600
    assert len(parse_request([encode({"command": "set_taste", "house_curve": points})]).house_curve) == 600
