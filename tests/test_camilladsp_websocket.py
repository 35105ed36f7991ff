"""Following into a running CamillaDSP, which a stand-in plays."""

import pytest
import soundfile
from camilladsp_server import CamillaDsp
from running_service import WALLSENSE, background, running_service, wait_until

from wallsense.drivers.players.export_settings import ExportSettings
from wallsense.drivers.players.targets import RunningCamillaDsp
from wallsense.dsp.correction.design import Correction, design_correction
from wallsense.dsp.errors import InputError
from wallsense.dsp.report import Report, Wall

NEAR = design_correction(Report(walls=(Wall(0.3, 180, 0.9),)))
SPLIT = {"type": "Mixer", "name": "split"}
OWNERS = {"devices": {"capture": {"channels": 2}}, "filters": None, "mixers": {"split": {}}, "pipeline": [SPLIT]}


def band_gains_db(dsp):
    filters = dsp.config["filters"] or {}
    return [filters[name]["parameters"]["gain"] for name in sorted(filters) if "band" in name]


@pytest.mark.parametrize("version", [2, 3, 4, 5])
def test_filter_goes_in_ahead_of_the_mixer_and_only_once(version):
    with CamillaDsp(version, OWNERS).running() as dsp:
        for _ in range(2):
            RunningCamillaDsp(dsp.address, ExportSettings(), None).apply(NEAR)
    *ours, theirs = dsp.config["pipeline"]
    assert [step.get("channels", step.get("channel")) for step in ours] == ([0, 1] if version == 2 else [[0, 1]])
    assert (theirs["name"], dsp.config["mixers"], dsp.uploads) == ("split", OWNERS["mixers"], 1)
    assert band_gains_db(dsp) == [band.gain_db for band in NEAR.filters]


def test_fir_is_given_under_a_new_name(tmp_path):
    conv = {"type": "Conv", "parameters": {"type": "Wav", "filename": str(tmp_path / "eq.wav")}}
    with CamillaDsp(3, OWNERS | {"filters": {"fir": conv}}).running() as dsp:
        for preamp_db, first_tap in ((-20, 0.1), (0, 1)):
            RunningCamillaDsp(dsp.address, ExportSettings(format="wav"), tmp_path / "eq.wav").apply(
                Correction((), preamp_db)
            )
            assert soundfile.read(dsp.config["filters"]["fir"]["parameters"]["filename"])[0][0] == pytest.approx(
                first_tap
            )
    assert (dsp.uploads, list(dsp.config["filters"])) == (2, ["fir"])


def test_each_failure_is_named():
    with CamillaDsp(3, None).running() as dsp:
        target = RunningCamillaDsp(dsp.address, ExportSettings(), None)
        with pytest.raises(InputError, match="no config loaded"):
            target.apply(NEAR)
        dsp.config, dsp.refuses = OWNERS, True
        with pytest.raises(InputError, match="refused SetConfigJson"):
            target.apply(NEAR)
    with pytest.raises(InputError, match="cannot be reached"):
        target.apply(NEAR)


def test_follower_puts_the_filter_back_after_a_reload_and_a_restart_also_with_the_service_gone():
    dsp = CamillaDsp(4, OWNERS)
    with running_service() as service:
        with dsp.running():
            service.configure({"follow.websocket": dsp.address})
        published = [band["gain_db"] for band in service.wait_for("correction")["filters"]]
        with background(*WALLSENSE, "correct", "--follow", "--config", service.config):
            with dsp.running():
                assert wait_until(lambda: band_gains_db(dsp)) == published
                service.stop()
                dsp.reload()
                assert wait_until(lambda: band_gains_db(dsp)) == published
            with dsp.running():
                assert wait_until(lambda: band_gains_db(dsp)) == published
    assert dsp.uploads == 3
