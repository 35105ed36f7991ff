"""A profile that lists its loudspeakers."""

from dataclasses import replace

import numpy as np
import pytest
import soundfile
from walls_helpers import assert_walls, take_in

from wallsense.calibration.profile import load_profile, save_profile
from wallsense.drivers.cards.virtual.device import VirtualDevice
from wallsense.drivers.cards.virtual.room import living_room
from wallsense.drivers.files.excitation import Excitation
from wallsense.dsp.device import Calibration, levelled
from wallsense.dsp.errors import InputError
from wallsense.dsp.pipeline import locate_walls
from wallsense.dsp.resampling import resample_model
from wallsense.dsp.separation.turns import in_turn
from wallsense.dsp.sweep import exponential_sweep

ARRAY = '[array]\nboard = "paper"\n'
LEFT = '[[loudspeakers]]\nname = "left"\nposition_m = [0.03, 0.05, -0.09]\nchannels = [0]\n'
RIGHT = '[[loudspeakers]]\nname = "right \\"ü\\""\nposition_m = [0.03, -0.05, -0.09]\nchannels = [3, 1]\n'
PARTNER = "[partner]\nchannels = [2]\n"
PLAIN = "[[loudspeakers]]\nposition_m = [0, 0, 0]\n"


@pytest.fixture
def load(tmp_path):
    def load(text, array=ARRAY):
        (tmp_path / "device.toml").write_text(array + text)
        return load_profile(tmp_path / "device.toml")

    return load


def calibrated(profile):
    """The profile with a direct path for each loudspeaker, which is one sample later than that of the one before."""
    pulses = [np.eye(6, 256, 70 + n, np.float32) for n in range(len(profile.model.loudspeakers))]
    return replace(profile, model=profile.model.calibrated([Calibration(48, direct_path=pulse) for pulse in pulses]))


def test_each_loudspeaker_keeps_its_place_outputs_and_calibration_through_saving(load, tmp_path):
    save_profile(calibrated(load(LEFT + RIGHT + "channel_count = 6\n" + PARTNER)), tmp_path / "saved.toml")
    profile = load_profile(tmp_path / "saved.toml")
    left, right = profile.model.loudspeakers
    assert [(left.name, left.outputs), (right.name, right.outputs)] == [("left", (0,)), ('right "ü"', (3, 1))]
    assert right.position_m.tolist() == [0.03, -0.05, -0.09]
    assert [one.calibration.direct_path[0].argmax() for one in (left, right)] == [70, 71]
    assert (profile.model.partner_outputs, profile.channels.output_count) == ((2,), 6)
    assert profile.channels.playing == [0, 1, 3]


@pytest.mark.parametrize("name", ["\N{MAN}\N{ZERO WIDTH JOINER}\N{WRENCH}", "no.\N{NO-BREAK SPACE}1"])
def test_name_may_hold_joiners_and_no_break_spaces(load, name):
    assert load(LEFT.replace("left", name)).model.loudspeaker.name == name


def test_names_and_outputs_default_to_the_order_of_the_list(load):
    listed = [(one.name, one.outputs) for one in load(PLAIN * 8).model.loudspeakers]
    assert listed == [(str(n + 1), (n,)) for n in range(8)]


def test_plain_loudspeaker_may_have_a_partner(load, tmp_path):
    save_profile(load("[loudspeaker]\nchannels = [1]\n" + PARTNER), tmp_path / "saved.toml")
    model = load_profile(tmp_path / "saved.toml").model
    assert (model.loudspeaker.outputs, model.partner_outputs, model.output_count) == ((1,), (2,), 3)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        (PLAIN * 9, "lists 9. Give 1 to 8"),
        (LEFT + "[loudspeaker]\n", "both given"),
        (LEFT + "[calibration]\n", r"Put \[loudspeakers.calibration\] under each"),
        ('[loudspeakers]\nname = "left"\n', "two brackets"),
        (LEFT + LEFT.replace("[0]", "[1]"), r'loudspeakers\[1\].name is "left", as is that of loudspeakers\[0\]'),
        (LEFT + RIGHT.replace("3, 1", "0"), r"loudspeakers\[1\].channels names output 0, as loudspeakers\[0\] does"),
        (LEFT + "[partner]\nchannels = [0]\n", "partner.channels names output 0"),
        (LEFT + "[partner]\n", "partner.channels is missing"),
        (LEFT + "[[loudspeakers]]\n", r"loudspeakers\[1\].position_m is missing"),
        (LEFT.replace("left", "a\\nb"), "one line"),
        (LEFT.replace("[0]", "[]"), "at least one output"),
        (LEFT + "channel_count = 2\n" + RIGHT, "names channel 3, but there are 2"),
        (LEFT + "channel_count = 4\n" + RIGHT + "channel_count = 6\n", "Give the card's, 4"),
        (LEFT + RIGHT + "[loudspeakers.calibration]\norigin = 1\n", r"loudspeakers\[1\].calibration.origin is not"),
    ],
)
def test_mistake_is_named(load, text, complaint):
    with pytest.raises(InputError, match=complaint):
        load(text)


def test_moved_loudspeaker_is_named_and_alone_loses_its_calibration(load, tmp_path):
    save_profile(calibrated(load(LEFT + RIGHT)), path := tmp_path / "saved.toml")
    path.write_text(path.read_text().replace("[0.03, 0.05, -0.09]", "[0.03, 0.06, -0.09]"))
    with pytest.raises(InputError, match="calibrated with loudspeaker left at"):
        load_profile(path)
    profile = load_profile(path, on_stale=(stale := []).append)
    assert stale == ["left"]
    assert [one.calibration.direct_path is None for one in profile.model.loudspeakers] == [True, False]


def test_loudspeakers_take_turns_and_the_partner_rests(load):
    profile = load(LEFT + RIGHT + PARTNER)
    played = profile.channels.as_played(in_turn(np.ones(1000, np.float32), profile.model), 4)
    spans = {output: np.flatnonzero(row)[[0, -1]].tolist() for output, row in enumerate(played) if row.any()}
    assert spans == {0: [0, 999], 1: [25_000, 25_999], 3: [25_000, 25_999]}


def test_board_that_repeats_its_pair_repeats_each_loudspeaker(load):
    board = '[array]\nboard = "respeaker-6mic"\n'
    played = load(PLAIN * 2, board).channels.as_played(np.array([[1.0], [2.0]]), 8)
    assert played[:, 0].tolist() == [1, 2] * 4
    with pytest.raises(InputError, match="only 0 and 1"):
        load(PLAIN * 3, board)


def test_excitation_file_gives_each_output_its_channel(load, tmp_path):
    played = np.pad(np.diag([0.1, 0.2, 0.3, 0.4]), ((0, 0), (9, 9))).astype(np.float32)
    soundfile.write(path := tmp_path / "played.wav", played.T, 48_000, "FLOAT")

    def read(text):
        return Excitation(path, load(text).model).for_recording(np.zeros((6, 99)), 48_000)

    # One silent sample is kept at each end, as a sweep has.
    assert read(LEFT + PARTNER) == pytest.approx(np.pad(np.diag([0.1, 0, 0.3]), ((0, 0), (1, 1))))
    assert read("") == pytest.approx([0, 0.025, 0.05, 0.075, 0.1, 0])
    with pytest.raises(InputError, match="has 4 channels, but loudspeaker left plays output 4"):
        read(LEFT.replace("[0]", "[4]"))


def test_each_loudspeaker_keeps_its_safe_range_through_every_change_of_the_device(load, tmp_path):
    profile = calibrated(load(LEFT + "range_hz = [150, 16000]\n" + RIGHT))
    save_profile(profile, path := tmp_path / "saved.toml")
    model = replace(load_profile(path).model, tilt_deg=(10.0, 0.0))
    for changed in (model, model.keeping([0, 2, 4]), resample_model(model, 44_100), levelled(model)):
        assert [one.range_hz for one in changed.loudspeakers] == [(150, 16_000), (28, 20_000)]
    assert path.read_text().count("range_hz") == 1


@pytest.mark.parametrize(
    ("band", "complaint"),
    [
        ("80", "the lowest and then the highest"),
        ('[80, "20k"]', "the lowest and then the highest"),
        ("[20000, 80]", "the lowest and then the highest"),
        ("[0.08, 20]", "20 or more, in hertz"),
        ("[30, 200]", "at least 3000 to 14500 Hz"),
        ("[6000, 20000]", "at least 3000 to 14500 Hz"),
    ],
)
def test_range_that_cannot_be_swept_is_refused_with_its_cause(load, band, complaint):
    with pytest.raises(InputError, match=rf"loudspeaker\.range_hz is .*{complaint}"):
        load(f"[loudspeaker]\nrange_hz = {band}\n")


@pytest.mark.parametrize(("rate", "low_hz"), [(48_000, 3000), (16_000, 1900)])
def test_highest_start_that_is_accepted_still_finds_the_walls(load, rate, low_hz):
    loudspeaker = f"[loudspeaker]\nposition_m = [0, 0, -0.09]\nrange_hz = [{low_hz}, 20000]\n"
    model = load(loudspeaker, f"sample_rate = {rate}\n{ARRAY}").model
    room, sweep = (
        living_room((0.5, 140), (0.9, 230)),
        exponential_sweep(rate, 2, -20, start_hz=model.loudspeaker.range_hz[0]),
    )
    report = locate_walls(take_in(room, VirtualDevice(sample_rate=rate), sweep), model)
    assert_walls(report, room.walls(2), 0.05, 10)
