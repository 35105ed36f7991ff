"""A filter for each loudspeaker, and each on its own channel in every export."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
import soundfile
import yaml
from camilladsp_model import applied, designed

from wallsense.base.errors import InputError
from wallsense.cli.main import main
from wallsense.daemon.follow import follow
from wallsense.daemon.follow_targets import OutputFile
from wallsense.drivers.players.camilladsp.join import joined
from wallsense.drivers.players.caps import capped_correction
from wallsense.drivers.players.export_settings import ExportSettings
from wallsense.dsp.correction.biquad import magnitude_db
from wallsense.dsp.correction.design import DEFAULTS, design_correction
from wallsense.dsp.correction.equaliser import Correction
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.report import BassBand, LoudspeakerReport, Report, Wall

HZ = np.geomspace(40, 1500, 50)
FRONT, REAR = LoudspeakerReport("front: #1", (2,), (0.15, 0, 0)), LoudspeakerReport("rear", (0,), (-0.15, 0, 0))
REPORT = Report(walls=(Wall(0.35, 180),), loudspeakers=(FRONT, REAR), partner_channels=(3,))
CORRECTION = design_correction(REPORT)
# A lone loudspeaker at the array's centre, as far from the wall as each of those.
ALONE = {
    "front": design_correction(Report(walls=(Wall(0.5, 180),))),
    "rear": design_correction(Report(walls=(Wall(0.2, 180),))),
}
BY_CHANNEL = [ALONE["rear"], CORRECTION, ALONE["front"], CORRECTION]
GAINS_DB = [[band.gain_db for band in own.filters] for own in BY_CHANNEL]
USERS_CONFIG = "# mine\ndevices:\n  capture: {type: Alsa, channels: %d}\npipeline:\n  - {type: Mixer, name: out}\n"


def correct(tmp_path, name, report=REPORT, *options):
    (tmp_path / "report.json").write_text(json.dumps(report.to_json("sweep")))
    assert main(["correct", str(tmp_path / "report.json"), "-o", str(tmp_path / name), *options]) == 0
    return tmp_path / name


def with_shared_preamp(own):
    return designed(replace(own, preamp_db=CORRECTION.preamp_db))


def test_each_gets_the_filter_for_its_own_place_and_all_share_one_preamp():
    assert [own.filters for own in CORRECTION.loudspeakers] == [ALONE["front"].filters, ALONE["rear"].filters]
    assert CORRECTION.preamp_db == min(own.preamp_db for own in ALONE.values())


def test_common_filter_suits_both_better_than_either_suits_the_other():
    front_db, rear_db, common_db = (magnitude_db(own.filters, HZ) for own in (*ALONE.values(), CORRECTION))
    assert max(np.std(common_db - front_db), np.std(common_db - rear_db)) < 0.6 * np.std(front_db - rear_db)


@pytest.mark.parametrize(("place_m", "cut_db"), [((-0.15, 0, 0), 6), ((-2, 0, 0), 0)], ids=["same cabinet", "remote"])
def test_driver_that_was_not_heard_borrows_the_bass_of_its_own_cabinet(place_m, cut_db):
    bass = tuple(BassBand(100 * 2 ** (step / 6), 6.0, 0.1) for step in range(19))
    report = Report(walls=(), loudspeakers=(replace(FRONT, bass=bass), replace(REAR, position_m=place_m, heard=False)))
    correction = design_correction(report, CorrectionSettings(target="free_field"))
    at_200_hz = [magnitude_db(own.filters, np.array([200]))[0] for own in correction.loudspeakers]
    assert at_200_hz == pytest.approx([-6, -cut_db], abs=0.5)


@pytest.mark.parametrize("before", ["", USERS_CONFIG % 4], ids=["whole", "joined"])
def test_camilladsp_gives_each_channel_its_filter(before, tmp_path):
    (tmp_path / "config.yml").write_text(before)
    text = correct(tmp_path, "config.yml").read_text()
    config = yaml.safe_load(text)
    assert [applied(config, channel) for channel in range(4)] == [with_shared_preamp(own) for own in BY_CHANNEL]
    assert not before or (text.startswith("# mine") and config["pipeline"][-1]["type"] == "Mixer")
    assert correct(tmp_path, "config.yml").read_text() == text
    assert "loudspeaker" not in correct(tmp_path, "config.yml", replace(REPORT, loudspeakers=())).read_text()


def test_camilladsp_that_mixes_the_outputs_from_fewer_channels_gets_the_common_filter():
    config = joined(yaml.safe_load(USERS_CONFIG % 2), CORRECTION)
    assert applied(config, 0) == applied(config, 1) == designed(CORRECTION)


def test_flat_correction_leaves_a_running_pipeline_as_it_is():
    running = joined(yaml.safe_load(USERS_CONFIG % 4), CORRECTION, version=2)
    silenced = tuple(replace(own, filters=()) for own in CORRECTION.loudspeakers)
    flat = joined(running, replace(CORRECTION, filters=(), preamp_db=0, loudspeakers=silenced), version=2)
    assert flat["pipeline"] == running["pipeline"]
    assert [applied(flat, channel) for channel in range(4)] == [([0], [])] * 4


def test_apo_selects_each_channel_counting_from_one(tmp_path):
    preamp, *blocks, last = correct(tmp_path, "eq.txt").read_text().split("Channel: ")
    assert (preamp, last) == (f"Preamp: {CORRECTION.preamp_db:.2f} dB\n", "all\n")
    gains_db = {
        int(channel): list(map(float, re.findall(r"Gain (\S+)", block)))
        for block in blocks
        for channel in block.splitlines()[0].split()
    }
    assert gains_db == dict(enumerate(GAINS_DB, 1))


def test_fir_has_a_channel_for_each_output(tmp_path):
    taps, rate = soundfile.read(correct(tmp_path, "fir.wav"))
    levels_db = 20 * np.log10(np.abs(np.exp(-2j * np.pi * np.outer(HZ, np.arange(len(taps))) / rate) @ taps))
    assert (
        pytest.approx(CORRECTION.preamp_db + np.array([magnitude_db(own.filters, HZ) for own in BY_CHANNEL]), abs=0.02)
        == levels_db.T
    )


def test_one_of_a_pair_leaves_the_balance_between_the_two_as_it_was(tmp_path):
    pair = replace(REPORT, loudspeakers=(REAR,), partner_channels=(1,))
    left, right = soundfile.read(correct(tmp_path, "fir.wav", pair))[0].T
    assert np.ptp(20 * np.log10(np.abs(np.fft.rfft(left)))) > 1
    assert (left == right).all()


def test_partner_that_is_corrected_elsewhere_gets_the_preamp_alone(tmp_path):
    config = yaml.safe_load(correct(tmp_path, "config.yml", REPORT, "--flat-partner").read_text())
    wanted = [with_shared_preamp(own) for own in (*BY_CHANNEL[:3], Correction())]
    assert [applied(config, channel) for channel in range(4)] == wanted

    followed = OutputFile(tmp_path / "followed.yml", ExportSettings(format="camilladsp"))
    follow([("correction", CORRECTION.to_json())], [followed], CorrectionSettings, flat_partner=True)
    assert yaml.safe_load(followed.path.read_text()) == config


@pytest.mark.parametrize("name", ["eq.txt", "fir.wav", "filter.json", "sink.conf", "config.yml"])
def test_our_own_export_is_replaced_with_no_copy(name, tmp_path):
    first = correct(tmp_path, name).read_bytes()
    assert correct(tmp_path, name, replace(REPORT, walls=(Wall(0.6, 90),))).read_bytes() != first
    assert {path.name for path in tmp_path.iterdir()} - {f".{name}.wallsense"} == {name, "report.json"}


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"filters": [{"type": "peaking", "frequency_hz": 200, "gain_db": 15, "q": 1}]}, "boosts by 15"),
        ({"channels": [2]}, "unknown form"),
        ({"channels": [10**9]}, "unknown form"),
        ({"channels": []}, "unknown form"),
    ],
)
def test_each_loudspeakers_filter_is_held_to_the_caps(change, complaint):
    message = CORRECTION.to_json()
    assert capped_correction(message, DEFAULTS) == CORRECTION
    message["loudspeakers"][1] |= change
    with pytest.raises(InputError, match=complaint):
        capped_correction(message, DEFAULTS)


@pytest.mark.parametrize("change", [{"channels": (3,)}, {"channels": (-1,)}, {"position_m": (0.1, 0)}])
def test_mistake_in_a_reports_loudspeaker_is_named(change, tmp_path, capsys):
    report = replace(REPORT, loudspeakers=(FRONT, replace(REAR, **change)))
    (tmp_path / "report.json").write_text(json.dumps(report.to_json("sweep")))
    assert main(["correct", str(tmp_path / "report.json")]) == 2
    assert f"loudspeakers[1].{next(iter(change))}" in capsys.readouterr().err
