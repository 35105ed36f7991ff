"""The correction's JSON form, against the manual and against what a release has stored."""

import json
import subprocess
import sys

import numpy as np
import pytest
from paths import ROOT

from wallsense.dsp.correction.equaliser import MAX_FILTERS, Biquad, Correction, LoudspeakerFilter

CUT = {"type": "peaking", "frequency_hz": 54.1, "gain_db": -5.35, "q": 6.482}
MESSAGE = {"format": 1, "preamp_db": -3.0, "filters": [CUT], "facing_azimuth_deg": None}


def test_message_has_the_manuals_keys_in_their_order_and_lists_loudspeakers_only_if_there_are_several():
    filters = (Biquad("peaking", np.float64(54.1), -5.35, 6.482),)
    assert json.dumps(Correction(filters, -3.0).to_json()) == json.dumps(MESSAGE)
    several = Correction(filters, -3.0, None, (LoudspeakerFilter("left", (0,), filters),))
    listed = {"loudspeakers": [{"name": "left", "channels": [0], "filters": [CUT]}], "partner_channels": []}
    assert list(several.to_json().items()) == list((MESSAGE | listed).items())
    assert Correction.from_json(MESSAGE | listed | {"sequence": 7}) == several


def test_only_a_partner_or_a_subwoofer_says_its_kind():
    listed = (LoudspeakerFilter("left", (0,), ()), LoudspeakerFilter("bass", (2,), (), "subwoofer"))
    message = Correction(loudspeakers=listed).to_json()
    assert [entry.get("kind") for entry in message["loudspeakers"]] == [None, "subwoofer"]
    assert Correction.from_json(message).loudspeakers == listed


def test_stored_filters_with_fixed_frequencies_open_whole():
    stored = json.loads((ROOT / "tests/data/result-format-1.json").read_text("utf-8"))["correction"]
    assert len(stored["filters"]) == 8
    assert Correction.from_json(stored).to_json() == stored


@pytest.mark.parametrize("name", ["preamp_db", "filters", "facing_azimuth_deg"])
def test_message_that_lacks_a_field_is_not_read_as_flat(name):
    with pytest.raises(ValueError, match=name):
        Correction.from_json({key: value for key, value in MESSAGE.items() if key != name})


@pytest.mark.parametrize(
    ("change", "field"),
    [
        ({"preamp_db": 1}, "preamp_db"),
        ({"facing_azimuth_deg": 360}, "facing_azimuth_deg"),
        ({"filters": [CUT | {"type": "notch"}]}, "type"),
        ({"filters": [CUT | {"q": 0}]}, "q"),
        ({"filters": [CUT] * (MAX_FILTERS + 1)}, "filters"),
        ({"partner_channels": [128]}, "partner_channels"),
    ],
)
def test_value_beyond_its_limits_is_named(change, field):
    with pytest.raises(ValueError, match=rf"at `.*\.{field}"):
        Correction.from_json(MESSAGE | change)


def test_message_and_settings_load_without_numpy():
    modules = "wallsense.dsp.correction.equaliser, wallsense.dsp.correction.settings"
    script = f"import sys, {modules}; print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "False"
