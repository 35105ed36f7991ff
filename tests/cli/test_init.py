"""`wallsense init` writes files that the rest of the product accepts."""

import re

import numpy as np
import pytest

from wallsense.calibration.profile import load_profile
from wallsense.cli.main import main
from wallsense.daemon.config import load_config
from wallsense.drivers.cards.boards import BOARDS


@pytest.mark.parametrize("board", BOARDS)
def test_every_board_passes_the_doctor_in_a_virtual_room(tmp_path, capsys, board):
    assert main(["init", str(tmp_path / "new"), "--board", board, "--virtual"]) == 0
    assert "checked on hardware" in (tmp_path / "new/device.toml").read_text()
    assert main(["doctor", "--config", str(tmp_path / "new/wallsense.toml")]) == 0
    assert re.search(r"Walls: .*0\.8[456] m at 2[56]\d°", capsys.readouterr().out)


def test_options_reach_the_files_as_they_were_typed(tmp_path):
    name = 'My "card" $x\\\n[zmq]'
    assert main(["init", str(tmp_path), "--device", name, "--loudspeaker", "0.1", "0", "-0.05"]) == 0
    config = load_config(tmp_path / "wallsense.toml")
    assert (config.audio.backend, config.audio.input_device, config.audio.output_device) == ("portaudio", name, name)
    np.testing.assert_array_equal(load_profile(config.profile).model.loudspeaker.position_m, [0.1, 0, -0.05])


def test_comments_show_the_true_defaults_and_valid_examples(tmp_path):
    main(["init", str(tmp_path)])
    path = tmp_path / "wallsense.toml"
    text, plain = path.read_text(), load_config(path)
    uncommented, count = re.subn(r"(?m)^#(?=\w)", "", text)
    path.write_text(uncommented)
    assert count > 5
    assert load_config(path) == plain
    path.write_text(re.sub(r"(?m)^# .*: +(\w+ = )", r"\1", text))
    assert load_config(path).schedule.every_s == 86_400


def test_board_with_no_output_leaves_the_loudspeaker_to_another_card(tmp_path):
    for folder, options, output in (("a", [], None), ("b", ["--output-device", "hw:DAC"], "hw:DAC")):
        assert main(["init", str(tmp_path / folder), "--board", "minidsp-uma16", *options]) == 0
        audio = load_config(tmp_path / folder / "wallsense.toml").audio
        assert (audio.input_device, audio.output_device) == ("UMA16", output)


def test_respeaker_6mic_plays_on_all_its_outputs(tmp_path):
    main(["init", str(tmp_path), "--board", "respeaker-6mic"])
    assert load_profile(tmp_path / "device.toml").channels.playing == list(range(8))


def test_nothing_is_overwritten(tmp_path, capsys):
    (tmp_path / "wallsense.toml").write_text("mine")
    assert main(["init", str(tmp_path)]) == 2
    assert "[file_exists]" in capsys.readouterr().err
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"wallsense.toml": "mine"}


@pytest.mark.parametrize(
    ("options", "words"), [(["--board", "uma8"], "minidsp-uma8"), (["--loudspeaker", "0", "0", "-90"], "millimetres")]
)
def test_wrong_option_writes_nothing(tmp_path, capsys, options, words):
    assert main(["init", str(tmp_path), *options]) == 2
    assert words in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "command", [["doctor"], ["calibrate", "--quick", "--yes", "--level", "-20"]], ids=lambda c: c[0]
)
def test_music_is_paused_for_the_sweeps_that_follow(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    main(["init", "--virtual"])
    commands = "".join(
        f'{word}_command = ["sh", "-c", "echo {word} >> {tmp_path}/log"]\n' for word in ("pause", "resume")
    )
    (config := tmp_path / "wallsense.toml").write_text(
        config.read_text().replace("[player]\n", f"[player]\n{commands}")
    )
    assert main(command) == 0
    assert (tmp_path / "log").read_text().split() == ["pause", "resume"]


@pytest.mark.parametrize("command", ["init", "keygen"])
def test_escape_codes_in_a_folders_name_never_reach_the_terminal(tmp_path, capsys, command):
    assert main([command, str(tmp_path / "red\x1b[31m")]) == 0
    printed = capsys.readouterr().out
    assert "\x1b" not in printed
    assert "red\\x1b[31m" in printed
