"""The parsers of requests and of the state file, and the guard for stored store of earlier releases."""

import asyncio
import json
import re
import shutil
from contextlib import suppress

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from paths import DATA, ROOT
from running_service import assert_walls, checked

from wallsense.daemon.protocol.messages import Request, decode, encode, parse_request
from wallsense.daemon.service.result_store import ResultStore, load_result, save_result
from wallsense.drivers.players.caps import capped_correction
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.errors import InputError, MeasurementError
from wallsense.dsp.placement import Placement
from wallsense.dsp.report import Report

FORMAT_1 = DATA / "result-format-1.json"  # as release 0.1 wrote it: never regenerate it
SCALARS = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8)
JSON = st.recursive(SCALARS, lambda inner: st.lists(inner) | st.dictionaries(st.text(max_size=4), inner), max_leaves=5)
REQUESTS = st.fixed_dictionaries({"command": st.just("measure") | JSON}, optional={"level_dbfs": JSON, "id": JSON})


@settings(max_examples=200)
@given(st.binary() | (JSON | REQUESTS).map(lambda value: json.dumps(value).encode()))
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
    for name, sample in zip(("walls", "correction", "status", "failure"), samples, strict=True):
        checked(name, json.loads(sample))


def store_in(folder):
    return ResultStore(folder, folder / "device.toml", CorrectionSettings())


def from_worker(correction, **more):
    return {"correction": correction, "profile": "a profile", "cap_warnings": [], "differs": False, **more}


def test_format_1_state_opens(tmp_path):
    shutil.copy(FORMAT_1, tmp_path / "result.json")
    store = store_in(tmp_path)
    walls = checked("walls", store.message("walls"))
    assert_walls(walls, [(0.42, 170), (0.85, 260)])
    assert (walls["sequence"], walls["confirmed"], walls["changed"]) == (2, False, False)
    assert store.message("correction") is None  # until a worker has held it to the caps
    stored, settings = store.newest, CorrectionSettings(target="free_field")
    assert (stored.correction_for(settings), stored.correction_for(CorrectionSettings())) == (stored.correction, None)
    asyncio.run(store.reconfigure(tmp_path / "device.toml", settings, stored.basis, from_worker(stored.correction)))
    assert len(checked("correction", store.message("correction"))["filters"]) == 8
    save_result(tmp_path / "again", store.newest)
    assert load_result(tmp_path / "again") == store.newest


def test_loudspeakers_listed_while_the_service_was_stopped_replace_the_filter(tmp_path):
    shutil.copy(FORMAT_1, tmp_path / "result.json")
    store = store_in(tmp_path)
    listed = store.newest.anchor | {"loudspeakers": [{"name": "left", "channels": [0], "position_m": [0, 0, 0]}]}
    found = from_worker(store.newest.correction | {"preamp_db": -1.0}, report=listed)
    asyncio.run(store.accept(found, CorrectionSettings(), None))
    assert (store.message("correction")["preamp_db"], store.message("correction")["changed"]) == (-1.0, True)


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
    holder[key] = data.draw(JSON)
    folder = tmp_path_factory.getbasetemp()
    (folder / "result.json").write_text(json.dumps(stored))
    store = store_in(folder)
    if store.newest is None:
        assert "passed over" in store.warning
    else:
        assert decode(encode(store.message("walls")))["sequence"] >= 1
        with suppress(InputError):
            assert encode(capped_correction(store.newest.correction, CorrectionSettings()).to_json())
        Placement(Report.from_json(store.newest.anchor)).update(Report.from_json(store.newest.report))
