"""Each export, read as its player's documentation says and rebuilt from the Audio EQ Cookbook's coefficients."""

import io
import json
import re

import numpy as np
import pytest
import soundfile
import yaml
from camilladsp_model import cookbook
from random_filters import TILTED

from wallsense.base.errors import InputError
from wallsense.drivers.players.export import export, is_export
from wallsense.drivers.players.export_settings import ExportSettings
from wallsense.dsp.correction.biquad import magnitude_db
from wallsense.dsp.correction.design import design_correction
from wallsense.dsp.correction.equaliser import Correction
from wallsense.dsp.report import Report, Surface, Wall

CORNER = Report(walls=(Wall(0.45, 180, 0.9), Wall(0.5, 270, 0.9)), surfaces=(Surface(0.5, None, 0.9),))
AUDIBLE_HZ = np.geomspace(20, 7000, 200)
NUMBER = r"(-?\d+(?:\.\d+)?)"
pytestmark = pytest.mark.parametrize(
    "correction", [design_correction(CORNER), TILTED, Correction()], ids=["corner", "tilted", "flat"]
)


def cookbook_db(kind, frequency_hz, gain_db, q, rate=48_000):
    top, bottom = cookbook(kind, frequency_hz, gain_db, q, rate)
    z = np.exp(2j * np.pi * AUDIBLE_HZ / rate)
    return 20 * np.log10(np.abs(np.polyval(top, z) / np.polyval(bottom, z)))


def assert_as_designed(response_db, correction, within_db=0.001, rate=48_000):
    assert (
        np.abs(response_db - correction.preamp_db - magnitude_db(correction.filters, AUDIBLE_HZ, rate)).max()
        < within_db
    )


def test_equalizer_apo(correction):
    first, *lines = export(correction, ExportSettings(format="apo")).decode("ascii").splitlines()
    response_db = float(re.fullmatch(f"Preamp: {NUMBER} dB", first)[1])
    for number, line in enumerate(lines, 1):
        pattern = f"Filter {number}: ON (PK|LSC|HSC) Fc {NUMBER} Hz Gain {NUMBER} dB Q {NUMBER}"
        kind, *values = re.fullmatch(pattern, line).groups()
        response_db += cookbook_db({"PK": "Peaking", "LSC": "Lowshelf", "HSC": "Highshelf"}[kind], *map(float, values))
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
            response_db += cookbook_db(given["type"], given["freq"], given["gain"], given["q"], 44_100)
    assert_as_designed(response_db, correction, rate=44_100)


def test_json(correction):
    message = json.loads(export(correction, ExportSettings(format="json")))
    sections = (
        cookbook_db(f["type"].replace("_", "").capitalize(), f["frequency_hz"], f["gain_db"], f["q"])
        for f in message["filters"]
    )
    assert_as_designed(message["preamp_db"] + sum(sections), correction)
    assert Correction.from_json(message) == correction


@pytest.mark.parametrize("rate", [16_000, 44_100, 192_000])
def test_fir_has_the_designed_level_and_minimum_phase(correction, rate):
    taps, file_rate = soundfile.read(io.BytesIO(export(correction, ExportSettings(format="wav", sample_rate=rate))))
    assert file_rate == rate
    spectrum = np.fft.rfft(taps, 16 * len(taps))
    level_db = np.interp(AUDIBLE_HZ, np.linspace(0, rate / 2, len(spectrum)), 20 * np.log10(np.abs(spectrum)))
    playable = tuple(band for band in correction.filters if band.frequency_hz < rate / 2)
    assert_as_designed(level_db, Correction(playable, correction.preamp_db), 0.05, rate)
    # By the argument principle, each zero outside the unit circle would leave the phase π lower at the end.
    assert np.unwrap(np.angle(spectrum))[[0, -1]] == pytest.approx([0, 0], abs=1e-6)


@pytest.mark.parametrize("form", ["apo", "camilladsp", "pipewire", "wav", "json"])
def test_export_is_known_as_ours(correction, form):
    assert is_export(export(correction, ExportSettings(format=form)))


@pytest.mark.parametrize(
    "wrong", [{"format": "rew"}, {"channels": 0}, {"sample_rate": 48}, {"playback_device": "a\n  b: c"}]
)
def test_wrong_setting_is_refused(correction, wrong):
    with pytest.raises(InputError) as refusal:
        export(correction, ExportSettings(**wrong))
    assert refusal.value.code == "bad_setting"
