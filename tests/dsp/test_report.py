"""A report's JSON form, and the limits on the settings."""

import json

import numpy as np
import pytest

from wallsense.dsp.errors import InputError, MeasurementError
from wallsense.dsp.report import BassBand, Hearing, LoudspeakerReport, Report, Surface, Wall, failure_json
from wallsense.dsp.settings import Settings


def test_a_report_survives_json():
    report = Report(
        walls=(Wall(0.4121, 181.3, 0.88, 0.99, 0.002, 0.4),),
        surfaces=(Surface(0.17, None),),
        hearing=(Hearing(0.0, 2.0),),
        warnings=("A warning.",),
        loudspeaker_m=(0.0, 0.0, -0.09),
    )
    assert Report.from_json(report.to_json("take.wav")) == report


def test_json_has_the_released_keys_and_rounding():
    bass = (BassBand(np.float32(99), 0.456, 2.318),)
    report = Report(
        walls=(Wall(np.float64(0.41987), 170.678, 0.8804, distance_sd_m=0.00321),),
        surfaces=(Surface(0.008, None),),
        bass=bass,
        loudspeakers=(LoudspeakerReport("left", (0,), (0.0, 0.123456, -0.09), bass),),
    )
    bands = [{"frequency_hz": 99.0, "gain_db": 0.46, "gain_sd_db": 2.32}]
    shared = {"bass": bands, "roll_off_hz": None, "corner_hz": None, "directional_bass": False}
    wall = {"distance_m": 0.4199, "azimuth_deg": 170.68, "reflectance": 0.88, "confidence": 1.0}
    left = {"name": "left", "channels": [0], "position_m": [0.0, 0.123456, -0.09], "heard": True, "miswired": False}
    message = report.to_json("take.wav")
    assert message == json.loads(json.dumps(message))
    assert message == {
        "format": 1,
        "source": "take.wav",
        "placement": "wall",
        "warnings": [],
        "walls": [wall | {"distance_sd_m": 0.0032, "azimuth_sd_deg": None}],
        "surfaces": [{"if_below_m": 0.008, "if_above_m": None, "reflectance": 1.0, "confidence": 1.0}],
        "hearing": [],
        "cluttered": False,
        "loudspeaker_m": [0.0, 0.0, 0.0],
        **shared,
        "loudspeakers": [left | shared],
        "partner_channels": [],
    }


def test_json_with_a_wrong_field_is_refused_by_name():
    with pytest.raises(InputError, match=r"walls\[0\]\.distance_m is 420\. Give a number from 0.01 to 10, in metres"):
        Report.from_json({"walls": [{"distance_m": 420, "azimuth_deg": 0}]})


def test_an_azimuth_never_rounds_to_360():
    assert Report(walls=(Wall(1.0, 359.999),)).to_json("")["walls"][0]["azimuth_deg"] == 0


def test_a_failure_cannot_be_read_as_an_empty_room():
    failure = failure_json("take.wav", MeasurementError("clipped", "Too loud."))
    assert failure == {"format": 1, "source": "take.wav", "error": {"code": "clipped", "message": "Too loud."}}


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ({"max_distance_m": 2500}, "Give it in metres"),
        ({"max_distance_m": float("nan")}, "maximum distance is nan"),
        ({"temperature_c": 293}, "degrees Celsius"),
        ({"method": "music"}, "no method 'music'"),
    ],
)
def test_an_impossible_setting_is_named(setting, words):
    with pytest.raises(InputError, match=words):
        Settings(**setting)
