"""An owner's house curve, however it was saved."""

import numpy as np
import pytest

from wallsense.base.house_curve import house_curve_db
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
        "kHz;dB\n0,1;2,5\n0,2;0\n1;0\n16;-4\n",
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
    assert house_curve_db(path, np.array([20.0, 40.0, 80.0, 5000.0])) == pytest.approx(expected_db, abs=0.1)
