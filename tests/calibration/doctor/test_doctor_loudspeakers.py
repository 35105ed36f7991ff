"""`wallsense init` and the doctor, for a cabinet with two drivers."""

import pytest
from two_drivers import GEOMETRY, MODEL, card

from wallsense.calibration.doctor.diagnosis import Probe, diagnose_each
from wallsense.calibration.profile import Profile, load_profile
from wallsense.cli.main import main
from wallsense.drivers.cards.virtual.room import living_room
from wallsense.dsp.separation.turns import alone
from wallsense.dsp.settings import Settings

PROBE = Probe(MODEL.sample_rate, 0.4, -12.0)


def faults(model, **wiring):
    backend = card(living_room((0.3, 170)), **wiring)
    recordings = [backend.play_and_record(alone(PROBE.excitation(), one, model), 0) for one in model.loudspeakers]
    findings, _ = diagnose_each(recordings, PROBE, Profile.of(model), Settings())
    return [(found.message.partition(":")[0], found.code) for found in findings if found.verdict == "fault"]


@pytest.mark.parametrize("model", [MODEL, GEOMETRY], ids=["calibrated", "new"])
def test_doctor_names_swapped_drivers(model):
    named = [("Loudspeaker front", "wrong_output"), ("Loudspeaker rear", "wrong_output")]
    assert faults(model, front=(1,), rear=(0,)) == named


@pytest.mark.parametrize("model", [MODEL, GEOMETRY], ids=["calibrated", "new"])
def test_doctor_names_the_dead_driver_alone(model):
    assert faults(model, rear=(5,)) == [("Loudspeaker rear", "no_direct_sound")]


def test_init_lists_loudspeakers_and_a_partner_that_pass_the_doctor(tmp_path, capsys):
    places = ["--loudspeaker", "0.03", "0.05", "-0.09", "--loudspeaker", "0.03", "-0.05", "-0.09"]
    assert main(["init", str(tmp_path), "--virtual", *places, "--partner"]) == 0
    model = load_profile(tmp_path / "device.toml").model
    assert [(one.outputs, one.position_m[1]) for one in model.loudspeakers] == [((0,), 0.05), ((1,), -0.05)]
    assert model.partner_outputs == (2,)
    assert main(["doctor", "--config", str(tmp_path / "wallsense.toml")]) == 0
    assert "no directivity for loudspeaker 2" in " ".join(capsys.readouterr().out.split())
