"""Keeping the FIR files of a user's CamillaDSP config up to date."""

import numpy as np
import pytest
import soundfile
from camilladsp_configs import CROSSOVER, DEVICES, read
from random_filters import FAR, NEAR, TILTED
from scipy.signal import freqz

from wallsense.base.errors import InputError
from wallsense.daemon.follow_targets import targets_for
from wallsense.drivers.players.export_settings import ExportSettings, FollowConfig
from wallsense.dsp.correction.biquad import magnitude_db


@pytest.fixture
def path(tmp_path):
    return tmp_path / "config.yml"


def fir_target(path):
    """A target that writes eq.wav beside the CamillaDSP config at `path`, and keeps that config reading it."""
    follower = FollowConfig(
        output=path.with_name("eq.wav"), camilladsp_config=path, export=ExportSettings(format="wav")
    )
    return targets_for(follower)[0]


def test_fir_is_right_at_whatever_rate_the_stream_has(path):
    path.write_text(DEVICES + "filters: {fir: {type: Conv, parameters: {type: Wav, filename: eq.wav}}}")
    fir_target(path).apply(TILTED)
    tones_hz = np.array([45.0, 100, 200])
    for rate in (8000, 22_050, 44_100, 96_000, 352_800):
        taps, _ = soundfile.read(
            read(path)["filters"]["fir"]["parameters"]["filename"].replace("$samplerate$", str(rate))
        )
        level_db = 20 * np.log10(np.abs(freqz(taps, 1, tones_hz, fs=rate)[1]))
        assert level_db == pytest.approx(TILTED.preamp_db + magnitude_db(TILTED.filters, tones_hz), abs=0.1)

    path.write_text(path.read_text().replace("48000", "50000"))
    with pytest.raises(InputError, match="unusual rate of 50000"):
        fir_target(path).apply(TILTED)


@pytest.mark.parametrize(
    ("description", "name"),
    [
        ("", "eq.wav"),
        ("description:", "eq.$samplerate$.wav"),
        ("description: null", "eq.96000.wav"),
        ("description: my room  # ours", "eq.wav"),
        ("description: |\n            my room", "eq.wav"),
    ],
)
def test_each_new_fir_changes_the_conv_filters_definition_so_that_a_reload_reads_it(path, description, name):
    conv = f"    fir:\n        type: Conv\n        {description}\n        parameters: {{type: Wav, filename: {name}}}\n"
    path.write_text(
        text := CROSSOVER.replace("    spare", conv + conv.replace("fir", "room").replace("eq", "rew") + "    spare")
    )
    original, target, definitions = read(path), fir_target(path), []
    target.fir_rates = [48_000]
    for correction in (NEAR, FAR, FAR):
        target.apply(correction)
        definitions.append((config := read(path))["filters"].pop("fir"))
        assert config["filters"]["room"] == original["filters"]["room"]
        assert path.with_name("eq.48000.wav").read_bytes() == path.with_name("eq.wav").read_bytes()
    assert definitions[0] != definitions[1] == definitions[2]
    assert ("my room" in definitions[2]["description"], path.read_text().count("#")) == (
        "my" in description,
        text.count("#"),
    )
    assert [copy.read_text() for copy in path.parent.glob("*.before-wallsense*")] == [text]

    path.write_text(CROSSOVER)
    with pytest.raises(InputError, match="none of its Conv filters reads"):
        target.apply(NEAR)
