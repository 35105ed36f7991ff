import pytest

from wallsense.dsp.errors import InputError, MeasurementError
from wallsense.dsp.report import Hearing, Report, Surface, Wall, failure_json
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
