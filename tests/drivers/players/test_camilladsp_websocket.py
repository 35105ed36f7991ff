"""Changing the filter of a running CamillaDSP. A mock of its websocket stands in for the program."""

import numpy as np
import pytest
import soundfile
import yaml
from camilladsp_model import applied, clicks, cookbook, designed
from camilladsp_server import CamillaDsp, with_every_option
from paths import DATA
from random_filters import FAR, NEAR, TILTED, random_correction, with_headroom
from running_service import WALLSENSE, background, running_service, wait_until
from scipy.signal import freqz

from wallsense.base.errors import InputError
from wallsense.daemon.follow_targets import RunningCamillaDsp
from wallsense.drivers.players.camilladsp import live
from wallsense.drivers.players.export_settings import ExportSettings
from wallsense.dsp.correction.biquad import magnitude_db
from wallsense.dsp.correction.equaliser import MAX_FILTERS, Biquad, Correction

SPLIT = {"type": "Mixer", "name": "split"}
DEVICES = {"samplerate": 48_000, "chunksize": 1024, "capture": {"channels": 2}, "playback": {"channels": 2}}
MIXER = {"channels": {"in": 2, "out": 2}, "mapping": [{"dest": 0, "sources": [{"channel": 0}]}]}
USERS_CONFIG = {"devices": DEVICES, "filters": None, "mixers": {"split": MIXER}, "pipeline": [SPLIT]}
EIGHT_SLOTS = yaml.safe_load((DATA / "players-2bf4acb/joined.yml").read_text())
TONES_HZ = (50, 100, 1000)


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setattr(live, "STEP_RANGE_S", (0, 0))


def apply_to(dsp, correction):
    """Apply the correction, and return the config from before followed by each one that was uploaded."""
    dsp.uploads, before = [], dsp.config
    RunningCamillaDsp(dsp.address, ExportSettings(), None).apply(correction)
    return [before, *dsp.uploads]


@pytest.mark.parametrize("version", [2, 3, 4, 5])
def test_filter_goes_in_ahead_of_the_mixer_and_only_once(version):
    with CamillaDsp(version, USERS_CONFIG).running() as dsp:
        apply_to(dsp, TILTED)
        assert apply_to(dsp, TILTED) == [dsp.config]
    *ours, theirs = dsp.config["pipeline"]
    assert [step.get("channels", step.get("channel")) for step in ours] == ([0, 1] if version == 2 else [[0, 1]])
    assert (theirs["name"], dsp.config["mixers"]) == ("split", with_every_option(USERS_CONFIG)["mixers"])
    assert applied(dsp.config) == designed(TILTED)


def test_no_change_clicks_from_the_first_filter_to_the_flat_one():
    random = np.random.default_rng(3)
    with CamillaDsp(4, USERS_CONFIG).running() as dsp:
        for correction in (NEAR, FAR, *(random_correction(random, shelves) for shelves in (2, 0)), Correction()):
            configs = apply_to(dsp, correction)
            assert applied(dsp.config) == designed(correction)
            assert clicks(configs, TONES_HZ).max() < 2 < clicks([configs[0], configs[-1]], TONES_HZ).max()


def test_change_of_preamp_does_not_click_in_a_tone_that_lies_in_a_deep_cut():
    cut = with_headroom(Biquad("peaking", 30, -12.0, 2.0))
    with CamillaDsp(4, USERS_CONFIG).running() as dsp:
        apply_to(dsp, cut)
        assert clicks(apply_to(dsp, Correction(cut.filters, -2.0)), [30]).max() < 2


def test_pipeline_stays_until_a_filter_needs_more_slots_than_it_has():
    with CamillaDsp(3, EIGHT_SLOTS).running() as dsp:
        for correction, count in ((FAR, 9), (NEAR, 9), (TILTED, 1 + MAX_FILTERS), (NEAR, 1 + MAX_FILTERS)):
            configs = apply_to(dsp, correction)
            assert (applied(dsp.config), len(dsp.config["pipeline"][0]["names"])) == (designed(correction), count)
            if correction == TILTED:  # the new pipeline resets the owner's filters, which we cannot help
                configs = [config | {"pipeline": config["pipeline"][:1]} for config in configs]
            assert clicks(configs, TONES_HZ).max() < 2


def test_peak_that_has_moved_a_little_glides_there_in_its_own_slot():
    moved = with_headroom(Biquad("peaking", 25, -1.0, 2.0), Biquad("peaking", 50, -6.5, 4.0))
    with CamillaDsp(3, USERS_CONFIG).running() as dsp:
        apply_to(dsp, with_headroom(NEAR.filters[1]))
        bands = [config["filters"]["wallsense_band_2"]["parameters"] for config in apply_to(dsp, moved)]
    assert {band["gain"] for band in bands} == {-6.5}
    assert np.all(np.diff([[band["freq"], -band["q"]] for band in bands], axis=0) > 0)
    assert len(bands) > 5


def test_boosts_that_cross_on_the_way_do_not_clip():
    def crossing(*centres_hz):
        return with_headroom(Biquad("peaking", centres_hz[0], 3, 10), Biquad("peaking", centres_hz[1], 3.1, 10))

    with CamillaDsp(3, USERS_CONFIG).running() as dsp:
        apply_to(dsp, crossing(100, 130))
        for config in apply_to(dsp, crossing(112, 80)):
            preamp, *bands = (config["filters"][name]["parameters"] for name in config["pipeline"][0]["names"])
            biquads = (cookbook(band["type"], band["freq"], band["gain"], band["q"], 48_000) for band in bands)
            gain = np.prod([freqz(*biquad, np.arange(70.0, 140), fs=48_000)[1] for biquad in biquads], 0)
            assert preamp["gain"] + 20 * np.log10(np.abs(gain).max()) < 0.05


def test_change_by_the_owner_during_a_glide_is_not_undone():
    with CamillaDsp(3, USERS_CONFIG).running() as dsp:
        dsp.after_upload = lambda: len(dsp.uploads) == 5 and dsp.config["devices"].update(chunksize=512)
        with pytest.raises(InputError, match="got another config"):
            apply_to(dsp, NEAR)
        assert clicks(apply_to(dsp, NEAR), TONES_HZ).max() < 2
    assert (applied(dsp.config), dsp.config["devices"]["chunksize"]) == (designed(NEAR), 512)


def test_shelf_above_a_slow_streams_treble_is_left_out():
    with CamillaDsp(3, USERS_CONFIG | {"devices": DEVICES | {"samplerate": 16_000}}).running() as dsp:
        apply_to(dsp, TILTED)
    assert applied(dsp.config) == designed(Correction(TILTED.filters[:-1], TILTED.preamp_db))


@pytest.mark.parametrize("rate", [44_100, 96_000, 50_000])
def test_fir_suits_the_running_rate_and_is_read_again(tmp_path, rate):
    conv = {"type": "Conv", "parameters": {"type": "Wav", "filename": str(tmp_path / "eq.wav")}}
    with CamillaDsp(
        3, USERS_CONFIG | {"devices": DEVICES | {"samplerate": rate}, "filters": {"fir": conv}}
    ).running() as dsp:
        for correction in (Correction(), TILTED, TILTED):
            RunningCamillaDsp(dsp.address, ExportSettings(format="wav"), tmp_path / "eq.wav").apply(correction)
            taps, _ = soundfile.read(dsp.config["filters"]["fir"]["parameters"]["filename"])
            level_db = 20 * np.log10(np.abs(freqz(taps, 1, TONES_HZ, fs=rate)[1]))
            assert level_db == pytest.approx(
                correction.preamp_db + magnitude_db(correction.filters, np.array(TONES_HZ)), abs=0.1
            )
    first, second = (config["filters"] for config in dsp.uploads)
    assert (first != second, list(second)) == (True, ["fir"])


def test_each_failure_is_named():
    with CamillaDsp(3, None).running() as dsp:
        target = RunningCamillaDsp(dsp.address, ExportSettings(), None)
        with pytest.raises(InputError, match="no config loaded"):
            target.apply(NEAR)
        dsp.config, dsp.refuses = USERS_CONFIG, True
        with pytest.raises(InputError, match="refused SetConfigJson"):
            target.apply(NEAR)
    with pytest.raises(InputError, match="cannot be reached"):
        target.apply(NEAR)


def test_follower_puts_the_filter_back_after_a_reload_and_a_restart_also_with_the_service_gone():
    dsp = CamillaDsp(4, USERS_CONFIG)
    with running_service() as service:
        with dsp.running():
            service.configure({"follow.websocket": dsp.address})
        published = designed(Correction.from_json(service.wait_for("correction")))
        with background(*WALLSENSE, "correct", "--follow", "--config", service.config):
            with dsp.running():
                assert wait_until(lambda: applied(dsp.config) == published)
                service.stop()
                dsp.reload()
                assert wait_until(lambda: applied(dsp.config) == published)
            with dsp.running():
                assert wait_until(lambda: applied(dsp.config) == published)
    assert [applied(config) for config in dsp.uploads].count(published) == 3
