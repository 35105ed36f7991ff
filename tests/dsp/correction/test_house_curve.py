"""An owner's house curve, however it was saved, and given as points."""

import json

import numpy as np
import pytest

from wallsense.base.house_curve import read_house_curve
from wallsense.dsp.correction.biquad import FREQUENCIES_HZ, magnitude_db
from wallsense.dsp.correction.design import design_correction, design_equaliser
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.correction.target import taste_db
from wallsense.dsp.errors import InputError
from wallsense.dsp.report import Report

CURVE = "100 2.5\n200 0.0\n1000 0.0\n16000 -4.0\n"
POINTS = [[100, 2.5], [200, 0], [1000, 0], [16_000, -4]]


@pytest.fixture
def designed(tmp_path):
    def design(content, **settings):
        (path := tmp_path / "house.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
        return design_correction(Report(walls=()), CorrectionSettings(house_curve=path, **settings))

    return design


@pytest.mark.parametrize("target", ["room", "free_field"])
def test_filter_follows_the_curve_in_the_bass_and_the_treble(designed, target):
    levels_db = magnitude_db(
        designed(CURVE, target=target, lowest_hz=20).filters, np.array([60.0, 141.0, 500.0, 4000.0, 8000.0])
    )
    assert levels_db == pytest.approx([2.5, 1.25, 0, -2, -3], abs=0.4)


@pytest.mark.parametrize(
    "saved",
    [
        CURVE.replace("\n", "\r\n").encode("utf-16"),
        "\ufeff" + CURVE.replace(" ", "\t").replace(".", ","),
        "Frequency,Level\n" + CURVE.replace(" ", ",").rstrip(),
        "* Measurement data saved by REW\n* Freq(Hz) SPL(dB) Phase(degrees)\n" + CURVE.replace("\n", " 0\n"),
        "100 77.5\n200 75\n\n1000 75\n16000 71\n",
        CURVE.replace("\n", ",\n"),
        CURVE.replace(" ", ";").replace("\n", ";\n"),
        "NAME\n2 dB more\nDEVICENAME\nRoom 2\nBREAKPOINTS\n" + CURVE + "LOWLIMITHZ\n13\nHIGHLIMITHZ\n24000",
        "Version 2\nTarget frequency\nflat at 1 kHz\n" + CURVE.replace("\n200", "\nMidrange\n#150 1\n200") + "Draft 3",
        "Target frequency response\n" + CURVE.replace("\n", " 0\n"),
        "1 100 2.5\n2 200 0\n3 1000 0\n4 16000 -4\n",
        ",Hz,dB\n30,100,2.5\n41,200,0\n55,1000,0\n90,16000,-4\n",
        "Gain [dB]\tFrequency [Hz]\n2.5\t100\n0\t200\n0\t1000\n-4\t16000\n",
        "Freq (Hz) Phase (deg) SPL (dB)\n100 10 2.5\n200 5 0\n1000 0 0\n16000 -90 -4\n",
        "level,freq,\n2.5,100,0\n0,200,1\n0,1000,2\n-4,16000,3\n",
        "100,0, 2,5\n200,0, 0,0\n1000,0, 0,0\n16000,0, -4,0\n",
        "kHz;dB\n0,1;2,5\n0,2;0\n1;0\n16;-4\n",
    ],
)
def test_curve_gives_the_same_filter_however_it_was_saved(designed, saved):
    assert designed(saved) == designed(CURVE)


def test_caps_hold_for_the_curve_too(designed):
    hertz = np.geomspace(5, 20_000, 1000)
    levels_db = magnitude_db(designed("20 15\n200 15\n400 0\n2000 0\n8000 -40\n", max_cut_db=10).filters, hertz)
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
        ("x20 6\n40 3\n80 0\n", "line 1 is not a row"),
        ("2O 6\n40 3\n80 0\n", "line 1 is not a row"),
        ("20 6\nforty 3\n80 0\n", "line 2 is not a row"),
        ("20 6\n80 0\nlOOO -1\n", "line 3 is not a row"),
        ("20,6\n80,0\n#REF!,-1\n", "line 3 is not a row"),
        ("Hz;dB\nabout 20;6\n40;3\n80;0\n", "line 2 is not a row"),
        ("20;6\n;3\n80;0\n", "line 2 is not a row"),
        ("20 Hz 6 dB\n80 Hz 0 dB\n", "line 1 is not a row"),
        (",Hz\n0,20\n1,80\n", "no level"),
        ("0.1 2.5\n0.2 0\n16 -4\n", "from 0.1 to 16 Hz.*kilohertz"),
        ("-3 20\n0 80\n", "line 1"),
        ("0 20\n3 80\n", "another column"),
        ("20,0,6,5\n80,0,0,0\n", "columns or the decimals"),
        ("Hz,Phase\n20,6\n80,0\n", "no level"),
    ],
)
def test_bad_curve_is_refused_with_its_cause(designed, content, cause):
    with pytest.raises(InputError, match=rf"house\.txt.*{cause}"):
        designed(content)


def crossover_target(low_hz, high_hz, top_hz=20_000):
    """A driver's band between fourth-order Linkwitz-Riley slopes, at 75 dB."""
    hertz = np.geomspace(20, top_hz, 60)
    levels_db = 75 - 20 * np.log10((1 + (low_hz / hertz) ** 4) * (1 + (hertz / high_hz) ** 4))
    return "".join(f"{point:.1f} {level:.2f}\n" for point, level in zip(hertz, levels_db, strict=True))


@pytest.mark.parametrize(
    "band_hz", [(15, 80, 200), (15, 80), (50, 2500), (300, 3000), (2000, 40_000)], ids=lambda band: str(band[:2])
)
def test_target_for_one_driver_is_refused(designed, band_hz):
    with pytest.raises(InputError, match="target for one driver"):
        designed(crossover_target(*band_hz))


@pytest.mark.parametrize(
    ("content", "expected_db"),
    [("20 6.0\n80 0.0\n", [6, 3, 0, 0]), (crossover_target(40, 1e6), [-24.6, -6, -0.5, 0])],
    ids=["bass alone", "small loudspeaker"],
)
def test_curve_may_end_in_the_bass_or_roll_off_there(tmp_path, content, expected_db):
    (path := tmp_path / "house.txt").write_text(content)
    curve_db = taste_db(CorrectionSettings(house_curve=path).with_curve_read(read_house_curve))
    assert np.interp([20, 40, 80, 5000], FREQUENCIES_HZ, curve_db) == pytest.approx(expected_db, abs=0.1)


@pytest.mark.parametrize("points", [POINTS, np.array(POINTS)], ids=["lists", "array"])
def test_points_give_the_same_filter_as_their_file(designed, points):
    assert design_correction(Report(walls=()), CorrectionSettings(house_curve=points)) == designed(CURVE)


def test_settings_store_points_as_points_and_a_path_as_text(tmp_path):
    settings = CorrectionSettings(house_curve=POINTS, bass_db=np.float64(2))
    assert settings.to_json()["house_curve"] == POINTS
    assert CorrectionSettings.from_json(json.loads(json.dumps(settings.to_json()))) == settings
    stored = CorrectionSettings(house_curve=tmp_path / "house.txt").to_json()
    assert stored["house_curve"] == f"{tmp_path}/house.txt"
    assert CorrectionSettings.from_json(stored).house_curve_path == tmp_path / "house.txt"


def test_file_that_is_not_read_is_never_taken_for_a_flat_curve():
    with pytest.raises(ValueError, match=r"house\.txt has not been read"):
        design_equaliser(Report(walls=()), CorrectionSettings(house_curve="house.txt"))


@pytest.mark.parametrize(
    ("points", "cause"),
    [
        ([], "fewer than two points"),
        ([20, 6, 80, 0], "list of pairs"),
        ([(20, 6, 0), (80, 0, 0)], "list of pairs"),
        ([(20, "loud"), (80, 0)], "list of pairs"),
        (3, "list of pairs"),
        ([(20, float("nan")), (80, 0)], "not finite"),
        ([(80, 0), (20, 6)], "must rise"),
        ([(-20, 6), (80, 0)], "must rise"),
        ([(20, 0), (80, 0), (320, -48)], "at 20 Hz it lies 48 dB above.*one driver"),
        ([(250, 0), (4000, -48)], "at 250 Hz it lies 24 dB above.*one driver"),
    ],
)
def test_bad_points_are_refused_with_their_cause(points, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        CorrectionSettings(house_curve=points)
    assert refusal.value.code == "bad_house_curve"
