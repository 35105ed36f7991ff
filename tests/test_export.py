"""Each export, read as its player's documentation says and rebuilt from the Audio EQ Cookbook's coefficients."""

import io
import json
import re

import numpy as np
import pytest
import soundfile
import yaml

from wallsense.drivers.players.export import export
from wallsense.drivers.players.export_settings import ExportSettings
from wallsense.dsp.correction.design import Correction, design_correction
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.errors import InputError
from wallsense.dsp.report import Report, Surface, Wall

CORNER = Report(walls=(Wall(0.45, 180, 0.9), Wall(0.5, 270, 0.9)), surfaces=(Surface(0.5, None, 0.9),))
AUDIBLE_HZ = np.geomspace(20, 7000, 200)
NUMBER = r"(-?\d+(?:\.\d+)?)"
pytestmark = pytest.mark.parametrize("correction", [design_correction(CORNER), Correction()], ids=["corner", "flat"])


def cookbook_db(is_shelf, frequency_hz, gain_db, q, rate=48_000):
    a, omega = 10 ** (gain_db / 40), 2 * np.pi * frequency_hz / rate
    alpha, cosine = np.sin(omega) / (2 * q), np.cos(omega)
    if is_shelf:
        zero, pole, width = a + 1 - (a - 1) * cosine, a + 1 + (a - 1) * cosine, 2 * np.sqrt(a) * alpha
        top = a * np.array([zero + width, 2 * (a - 1 - (a + 1) * cosine), zero - width])
        bottom = [pole + width, -2 * (a - 1 + (a + 1) * cosine), pole - width]
    else:
        top, bottom = [1 + alpha * a, -2 * cosine, 1 - alpha * a], [1 + alpha / a, -2 * cosine, 1 - alpha / a]
    z = np.exp(2j * np.pi * AUDIBLE_HZ / rate)
    return 20 * np.log10(np.abs(np.polyval(top, z) / np.polyval(bottom, z)))


def assert_as_designed(response_db, correction, within_db=0.001):
    assert np.abs(response_db - correction.preamp_db - correction.response_db(AUDIBLE_HZ)).max() < within_db


def test_equalizer_apo(correction):
    first, *lines = export(correction, ExportSettings(format="apo")).decode("ascii").splitlines()
    response_db = float(re.fullmatch(f"Preamp: {NUMBER} dB", first)[1])
    for number, line in enumerate(lines, 1):
        pattern = f"Filter {number}: ON (PK|LSC) Fc {NUMBER} Hz Gain {NUMBER} dB Q {NUMBER}"
        kind, *values = re.fullmatch(pattern, line).groups()
        response_db += cookbook_db(kind == "LSC", *map(float, values))
    assert_as_designed(response_db, correction)


def test_camilladsp(correction):
    name = 'hw:"Küche" #1: \\{x}'
    settings = ExportSettings(format="camilladsp", sample_rate=44_100, channels=3, playback_device=name)
    config = yaml.safe_load(export(correction, settings))
    assert set(config) == {"devices", "filters", "pipeline"}
    assert config["devices"] == {
        "samplerate": 44_100,
        "chunksize": 1024,
        "enable_rate_adjust": True,
        "capture": {"type": "Alsa", "channels": 3, "device": "hw:Loopback,1"},
        "playback": {"type": "Alsa", "channels": 3, "device": name},
    }
    assert config["pipeline"] == [{"type": "Filter", "channels": [0, 1, 2], "names": list(config["filters"])}]
    response_db = 0
    for definition in config["filters"].values():
        given = definition["parameters"]
        assert set(given) == {"Gain": {"gain"}, "Biquad": {"type", "freq", "gain", "q"}}[definition["type"]]
        if definition["type"] == "Gain":
            response_db += given["gain"]
        else:
            is_shelf = {"Lowshelf": True, "Peaking": False}[given["type"]]
            response_db += cookbook_db(is_shelf, given["freq"], given["gain"], given["q"], 44_100)
    assert_as_designed(response_db, correction)


def test_json(correction):
    message = json.loads(export(correction, ExportSettings(format="json")))
    sections = (
        cookbook_db(f["type"] == "low_shelf", f["frequency_hz"], f["gain_db"], f["q"]) for f in message["filters"]
    )
    assert_as_designed(message["preamp_db"] + sum(sections), correction)
    assert Correction.from_json(message) == correction


@pytest.mark.parametrize("rate", [16_000, 44_100, 192_000])
def test_fir_has_the_designed_level_and_minimum_phase(correction, rate):
    if correction.filters:  # the narrowest sections ring longest
        correction = design_correction(CORNER, CorrectionSettings(highest_hz=200 if rate == 16_000 else 600))
    taps, file_rate = soundfile.read(io.BytesIO(export(correction, ExportSettings(format="wav", sample_rate=rate))))
    assert file_rate == rate
    spectrum = np.fft.rfft(taps, 16 * len(taps))
    level_db = np.interp(AUDIBLE_HZ, np.linspace(0, rate / 2, len(spectrum)), 20 * np.log10(np.abs(spectrum)))
    assert_as_designed(level_db, correction, 0.05)
    # By the argument principle, each zero outside the unit circle would leave the phase π lower at the end.
    assert np.unwrap(np.angle(spectrum))[[0, -1]] == pytest.approx([0, 0], abs=1e-6)


@pytest.mark.parametrize(
    "wrong", [{"format": "rew"}, {"channels": 0}, {"sample_rate": 48}, {"playback_device": "a\n  b: c"}]
)
def test_wrong_setting_is_refused(correction, wrong):
    with pytest.raises(InputError) as refusal:
        export(correction, ExportSettings(**wrong))
    assert refusal.value.code == "bad_setting"
