"""No exported filter has a gain above 0 dB, at whatever rate it runs. The gains come from the Audio EQ Cookbook."""

import io
import re

import numpy as np
import pytest
import soundfile
import yaml
from camilladsp_model import cookbook
from camilladsp_server import CamillaDsp
from random_filters import with_headroom
from scipy.signal import freqz

from wallsense.daemon.follow_targets import RunningCamillaDsp
from wallsense.drivers.players.camilladsp import live
from wallsense.drivers.players.export import export
from wallsense.drivers.players.export_settings import ExportSettings
from wallsense.dsp.correction.equaliser import Biquad, Correction, LoudspeakerFilter

# A presence peak, made of two shelves. If a low rate drops or reshapes the second, the first boosts too much.
PRESENCE = with_headroom(Biquad("high_shelf", 3000, 8, 0.707), Biquad("high_shelf", 5000, -10, 0.707))
AT_NYQUIST = with_headroom(Biquad("high_shelf", 3999.9, 6, 0.707), Biquad("high_shelf", 8000, -6, 0.707))
ROUNDING_DB = 0.001
APO_KINDS = {"PK": "Peaking", "LSC": "Lowshelf", "HSC": "Highshelf"}


def peak_db(preamp_db, bands, rate):
    gain = np.ones(2000)
    for band in bands:
        top, bottom = cookbook(*band, rate)
        assert np.abs(np.roots(bottom)).max() < 1, f"{band} is unstable"
        gain *= np.abs(freqz(top, bottom, np.geomspace(10, rate / 2, len(gain)), fs=rate)[1])
    return preamp_db + 20 * np.log10(gain.max())


def camilladsp_peak_db(config):
    preamp, *bands = (config["filters"][name]["parameters"] for name in config["pipeline"][0]["names"])
    bands = [(band["type"], band["freq"], band["gain"], band["q"]) for band in bands]
    return peak_db(preamp["gain"], bands, config["devices"]["samplerate"])


def exported_peak_db(correction, form, rate):
    data = export(correction, ExportSettings(format=form, sample_rate=rate))
    if form == "wav":
        taps = soundfile.read(io.BytesIO(data))[0]
        return 20 * np.log10(np.abs(np.fft.rfft(taps, 8 * len(taps))).max())
    if form == "camilladsp":
        return camilladsp_peak_db(yaml.safe_load(data))
    if form == "apo":
        bands = re.findall(r"ON (\w+) Fc (\S+) Hz Gain (\S+) dB Q (\S+)", data.decode())
        return peak_db(float(data.split()[1]), [(APO_KINDS[kind], *map(float, rest)) for kind, *rest in bands], rate)
    preamp, *nodes = re.findall(r'= a_\w+ label = bq_(\w+) .*"Freq" = (\S+) "Q" = (\S+) "Gain" = (\S+)', data.decode())
    bands = [(kind.capitalize(), float(hz), float(gain_db), float(q)) for kind, hz, q, gain_db in nodes]
    return peak_db(float(preamp[3]), bands, rate)


@pytest.mark.parametrize("correction", [PRESENCE, AT_NYQUIST], ids=["presence", "at Nyquist"])
@pytest.mark.parametrize("form", ["wav", "camilladsp", "apo", "pipewire"])
def test_no_export_passes_its_preamp(correction, form):
    for rate in (8000, 11_025, 16_000, 22_050, 44_100, 192_000):
        assert exported_peak_db(correction, form, rate) < ROUNDING_DB, rate


def test_preamp_is_lowered_no_more_than_it_must_be_and_alike_for_all_loudspeakers():
    own = (LoudspeakerFilter("bright", (0,), PRESENCE.filters), LoudspeakerFilter("flat", (1,), ()))
    settings = ExportSettings(format="wav", sample_rate=8000)
    taps = soundfile.read(io.BytesIO(export(Correction((), PRESENCE.preamp_db, None, own), settings)))[0]
    levels_db = 20 * np.log10(np.abs(np.fft.rfft(taps, axis=0)))
    assert levels_db[[0, -1]] == pytest.approx(np.array([[-8, -8], [0, -8]]), abs=0.011)


def test_no_step_of_a_glide_passes_its_preamp_at_a_low_rate(monkeypatch):
    monkeypatch.setattr(live, "STEP_RANGE_S", (0, 0))
    devices = {"samplerate": 16_000, "chunksize": 1024, "capture": {"channels": 2}, "playback": {"channels": 2}}
    with CamillaDsp(3, {"devices": devices, "filters": None, "pipeline": []}).running() as dsp:
        RunningCamillaDsp(dsp.address, ExportSettings(), None).apply(PRESENCE)
    assert max(map(camilladsp_peak_db, dsp.uploads[::-10])) < 0.01  # the glide checks fewer frequencies
