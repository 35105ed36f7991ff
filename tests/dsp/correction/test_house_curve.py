"""An owner's house curve, however it was saved."""

import numpy as np
import pytest

from wallsense.dsp.correction.design import design_correction
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.errors import InputError
from wallsense.dsp.report import Report

CURVE = "100 2.5\n200 0.0\n1000 0.0\n16000 -4.0\n"


@pytest.fixture
def designed(tmp_path):
    def design(content, **settings):
        (path := tmp_path / "house.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
        return design_correction(Report(walls=()), CorrectionSettings(house_curve=path, **settings))

    return design


@pytest.mark.parametrize("target", ["room", "free_field"])
def test_filter_follows_the_curve_in_the_bass_and_the_treble(designed, target):
    levels_db = designed(CURVE, target=target, lowest_hz=20).response_db(np.array([60.0, 141.0, 500.0, 4000.0, 8000.0]))
    assert levels_db == pytest.approx([2.5, 1.25, 0, -2, -3], abs=0.4)


@pytest.mark.parametrize(
    "saved",
    [
        CURVE.replace("\n", "\r\n").encode("utf-16"),
        "\ufeff" + CURVE.replace(" ", "\t").replace(".", ","),
        "Frequency,Level\n" + CURVE.replace(" ", ",").rstrip(),
        "* Measurement data saved by REW\n* Freq(Hz) SPL(dB) Phase(degrees)\n" + CURVE.replace("\n", " 0\n"),
        "100 77.5\n200 75\n\n1000 75\n16000 71\n",
    ],
)
def test_curve_gives_the_same_filter_however_it_was_saved(designed, saved):
    assert designed(saved) == designed(CURVE)


def test_caps_hold_for_the_curve_too(designed):
    hertz = np.geomspace(5, 20_000, 1000)
    levels_db = designed("20 15\n200 15\n400 0\n2000 0\n8000 -40\n", max_cut_db=10).response_db(hertz)
    assert -10.001 < levels_db.min() < -9
    assert 2.5 < levels_db.max() < 3.001
    assert levels_db[hertz < 60].max() < 0.001


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "fewer than two points"),
        ("20 6\n", "fewer than two points"),
        ("20 6\n80 3\n40 1\n", "line 3"),
        ("20 6\n40 loud\n80 0\n", "line 2"),
        ("20 6\n40 nan\n80 0\n", "line 2"),
    ],
)
def test_bad_curve_is_refused_with_its_cause(designed, content, cause):
    with pytest.raises(InputError, match=rf"house\.txt.*{cause}"):
        designed(content)
