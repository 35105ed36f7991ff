"""A player that was set up with seven peaks gets more if it can, and otherwise the nearest filter that fits."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
import yaml
from camilladsp_configs import read
from camilladsp_model import applied, designed
from paths import DATA
from random_filters import FULL, NEAR, random_correction

from wallsense.drivers.players.camilladsp.join import joined
from wallsense.drivers.players.export import write_correction
from wallsense.drivers.players.export_settings import ExportSettings
from wallsense.drivers.players.slots import fitted_to, warn_once
from wallsense.dsp.correction.biquad import magnitude_db
from wallsense.dsp.correction.equaliser import MAX_FILTERS, Biquad, Correction, LoudspeakerFilter

SEVEN_PEAKS = Counter(low_shelf=1, peaking=7, high_shelf=2)
HZ, BASS_HZ = np.geomspace(1, 23_900, 6000), np.geomspace(20, 1000, 500)
NODE = re.compile(r'name = a_(\w+)_\d+ .*"Freq" = (\S+) "Q" = (\S+) "Gain" = (\S+)')


@pytest.fixture(autouse=True)
def nothing_said_yet():
    warn_once.cache_clear()


def error_db(bands, original):
    return np.sqrt(np.mean((magnitude_db(bands, BASS_HZ) - magnitude_db(original.filters, BASS_HZ)) ** 2))


def test_fewer_peaks_boost_no_more_and_no_lower_and_beat_leaving_out_the_smallest():
    random = np.random.default_rng(11)
    originals = [FULL, *(random_correction(random, number % 3) for number in range(12))]
    refitted_db, pruned_db = [], []
    for original in originals:
        fitted = fitted_to(SEVEN_PEAKS, original)
        peaks = sorted((b for b in original.filters if b.type == "peaking"), key=lambda b: b.gain_db**2 / b.q)
        if len(peaks) <= 7:
            assert fitted == original
            continue
        assert Counter(band.type for band in fitted.filters) <= SEVEN_PEAKS
        original_db, fitted_db = (magnitude_db(one.filters, HZ) for one in (original, fitted))
        assert fitted.preamp_db == pytest.approx(original.preamp_db, abs=0.011)
        assert fitted_db.max() + fitted.preamp_db < 0.001
        assert fitted_db[np.cumsum(original_db > 0) == 0].max(initial=0) < 0.05
        assert fitted_db.min() > original_db.min() - 0.05
        refitted_db.append(error_db(fitted.filters, original))
        pruned_db.append(error_db(set(original.filters) - set(peaks[:-7]), original))
    assert np.mean(refitted_db) < 0.7 * np.mean(pruned_db)


@pytest.mark.parametrize(("release", "treble_db"), [("2bf4acb", 0), ("ad627f1", -2)])
def test_edited_drop_in_keeps_its_nodes_and_says_once_how_to_get_more(tmp_path, caplog, release, treble_db):
    """The first of these releases had no high shelves."""
    path = tmp_path / "wallsense.conf"
    path.write_text(old := (DATA / f"players-{release}/pipewire.conf").read_text().replace("[ FL FR ]", "[ RL RR ]"))

    def written(correction):
        write_correction(path, correction, ExportSettings(format="pipewire"))
        assert re.sub(r"control = .*", "", path.read_text()) == re.sub(r"control = .*", "", old)
        nodes = NODE.findall(path.read_text())
        return [Biquad(kind, float(hz), float(gain), float(q)) for kind, hz, q, gain in nodes if float(gain)]

    assert (written(NEAR), caplog.messages) == (list(NEAR.filters), [])
    for _ in range(2):
        bands = written(FULL)
        assert error_db(bands, FULL) < 0.4 * error_db((), FULL)
        assert magnitude_db(bands, np.array([20_000.0])) == pytest.approx(treble_db, abs=0.8)
    (message,) = caplog.messages
    assert re.search(r"wallsense\.conf.* move the file out of its folder", message)


def test_camilladsp_pipeline_grows_once_for_all_loudspeakers():
    def stereo(left, right):
        return Correction((), -3.0, None, (LoudspeakerFilter("l", (0,), left), LoudspeakerFilter("r", (1,), right)))

    config = joined(read(DATA / "players-ad627f1/whole.yml"), stereo((), NEAR.filters))
    for step in config["pipeline"]:
        del step["names"][9:-2]  # the peaks after the seventh
    assert joined(config, stereo(NEAR.filters, ()))["pipeline"] == config["pipeline"]

    grown = joined(config, stereo(FULL.filters, NEAR.filters))
    assert applied(grown, 0) == designed(replace(FULL, preamp_db=-3.0))
    assert [len(step["names"]) for step in grown["pipeline"]] == [1 + MAX_FILTERS] * 2
    assert joined(grown, stereo(NEAR.filters, FULL.filters))["pipeline"] == grown["pipeline"]


def test_camilladsp_step_that_also_runs_a_filter_of_the_users_stays_as_it_is(tmp_path, caplog):
    config = read(DATA / "players-ad627f1/whole.yml")
    config["filters"]["mine"] = {"type": "Gain", "parameters": {"gain": -1}}
    config["pipeline"][0]["names"].append("mine")
    (path := tmp_path / "config.yml").write_text(yaml.dump(config))
    with_subwoofer = replace(FULL, loudspeakers=(LoudspeakerFilter("bass", (1,), NEAR.filters, "subwoofer"),))
    for correction in (FULL, with_subwoofer):
        write_correction(path, correction, ExportSettings(format="camilladsp"))
        assert (read(path)["pipeline"], applied(read(path))) == (
            config["pipeline"],
            designed(fitted_to(SEVEN_PEAKS, FULL)),
        )
    (message,) = caplog.messages
    assert "take your own filters out" in message
