"""Reading a device profile."""

import shutil
from contextlib import suppress

import numpy as np
import pytest
import soundfile
import tomlkit
from hypothesis import given
from hypothesis import strategies as st
from paths import PROFILE_FORMAT_1

from wallsense.calibration.profile import load_profile, profile_identity
from wallsense.drivers.cards.channels import ChannelMap
from wallsense.dsp.errors import InputError

TRIANGLE = "array.positions_m = [[0.04, 0, 0], [0, 0.04, 0], [-0.04, 0, 0]]\n"


@pytest.fixture
def load(tmp_path):
    shutil.copytree(PROFILE_FORMAT_1, tmp_path, dirs_exist_ok=True)

    def load(text):
        (tmp_path / "mine.toml").write_text(text)
        return load_profile(tmp_path / "mine.toml")

    return load


def test_profile_of_format_1_keeps_loading():
    profile = load_profile(PROFILE_FORMAT_1 / "device.toml")
    model, calibration = profile.model, profile.model.loudspeaker.calibration
    assert (model.sample_rate, calibration.origin_sample, calibration.temperature_c, calibration.parallax) == (
        16_000,
        8,
        22.5,
        True,
    )
    assert model.microphones_m.tolist() == [[0.04, 0, 0], [-0.02, 0.035, 0], [-0.02, -0.035, 0]]
    assert model.loudspeaker.position_m.tolist() == [0.01, 0, -0.08]
    assert profile.channels == ChannelMap(inputs=(3, 1, 2), loopback=(5,), input_count=6, outputs=(1,), output_count=2)
    assert calibration.directivity[:, 8].tolist() == [1, 0.5, 0.25, 0.5]
    assert calibration.direct_path[:, 12].tolist() == [0.5, 0.625, 0.75]
    assert (16 * calibration.pickup[..., 8]).tolist() == [[1, 2, 3], [4, 5, 6], [7, 8, 9], [10, 11, 12]]


@pytest.mark.parametrize(
    ("text", "identity"),
    [
        ((PROFILE_FORMAT_1 / "device.toml").read_text(), "b176c7127d5d"),
        ('array.board = "respeaker-6mic"\npartner.channels = [1]\ntilt_deg.forward = 10', "4a6ae06410bb"),
        (
            TRIANGLE + 'loudspeakers = [{name = "2", position_m = [0, 0, 0]}, {name = "1", position_m = [0, 1, 0]}]',
            "d732fd175f73",
        ),
    ],
    ids=["calibrated", "partner", "listed"],
)
def test_identity_is_the_one_in_stored_results(load, text, identity):
    """With another identity, the service would take its stored result for that of another device, and sweep again."""
    assert profile_identity(load(text)) == identity


def test_damaged_calibration_table_is_no_obstacle_to_reading_the_geometry(tmp_path):
    (path := tmp_path / "a.toml").write_text(TRIANGLE + 'calibration = {origin_sample = "x", lost = 1}')
    assert len(load_profile(path, calibrated=False).model.microphones_m) == 3


def test_keys_about_files_are_ignored_where_no_file_is_named(load):
    text = TRIANGLE + "calibration = {temperature_c = 25, made_for_loudspeaker_mm = [], bass.cone_hz = -1}"
    assert load(text).model.loudspeaker.calibration.temperature_c == 25


def test_ring_may_start_anywhere_and_run_clockwise(load):
    model = load("array.ring = {count = 4, radius_m = 0.05, first_deg = 90, clockwise = true}").model
    np.testing.assert_allclose(model.microphones_m[:, :2], [[0, 0.05], [0.05, 0], [0, -0.05], [-0.05, 0]], atol=1e-12)


def test_board_gives_its_rate_and_wiring(load):
    profile = load('array.board = "respeaker-usb-4mic"')
    assert (profile.model.sample_rate, profile.channels.inputs) == (16_000, (1, 2, 3, 4))


def test_empty_loopback_turns_the_search_for_a_rotation_off(load):
    assert load('array.board = "respeaker-6mic"').channels.rotates
    assert not load('array = {board = "respeaker-6mic", loopback = []}').channels.rotates


@pytest.mark.parametrize(("given", "other"), [("directivity", "direct_path"), ("direct_path", "directivity")])
def test_either_response_may_stand_alone(load, given, other):
    calibration = load(
        f'{TRIANGLE}calibration = {{{given} = "{given}.wav", origin_sample = 8}}'
    ).model.loudspeaker.calibration
    assert getattr(calibration, given) is not None
    assert getattr(calibration, other) is None
    assert not calibration.parallax


def test_responses_at_another_rate_keep_their_timing_and_level(load, tmp_path):
    impulse = np.zeros((512, 3))
    impulse[148] = 0.5
    soundfile.write(tmp_path / "cd.wav", impulse, 44_100, "FLOAT")
    calibration = load(
        TRIANGLE + 'calibration = {direct_path = "cd.wav", origin_sample = 141}'
    ).model.loudspeaker.calibration
    frequencies_hz = np.array([500, 4000, 15_000])
    times_s = (np.arange(calibration.direct_path.shape[1]) - calibration.origin_sample) / 48_000
    response = np.exp(-2j * np.pi * np.outer(frequencies_hz, times_s)) @ calibration.direct_path[0]
    np.testing.assert_allclose(response, 0.5 * np.exp(-2j * np.pi * frequencies_hz * 7 / 44_100), atol=1e-3)


def test_paths_are_relative_to_the_file_that_a_link_points_to(tmp_path):
    (tmp_path / "link.toml").symlink_to(PROFILE_FORMAT_1 / "device.toml")
    assert load_profile(tmp_path / "link.toml").model.loudspeaker.calibration.pickup.shape == (4, 3, 32)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "array places no microphones"),
        ("format = 2\nfuture = 1", "format 2.*Upgrade"),
        ('profile = "device.toml"', "is a config"),
        ("sample_rate = 48\n" + TRIANGLE, "sample_rate is 48. Give a whole number from 8000"),
        ("array.position_m = []", r"array.position_m is not a known key. Did you mean positions_m\?"),
        (TRIANGLE + "origin_sample = 8", r"origin_sample is not a known key. It belongs in \[calibration\]"),
        (TRIANGLE + "[[loudspeaker]]", r"Give a table, headed \[loudspeaker\]"),
        (TRIANGLE.replace(", [-0.04, 0, 0]", ""), "positions_m lists 2. Give 3 to 64"),
        ('array.board = "respeaker"', '"respeaker-6mic"'),
        (TRIANGLE.replace("0.04", "40"), "40 m out.*millimetres"),
        ("array.ring = {count = 6, radius_m = 3.5}", "3.5 m out"),
        (TRIANGLE + "loudspeaker.position_m = [0, 0, -90]", "loudspeaker.position_m .*millimetres"),
        (TRIANGLE + "loudspeaker.position_m = [0, 0, -9]", "too far"),
        (TRIANGLE + "loudspeaker.position_m = [0,1, 0, 0]", "decimal points"),
        (TRIANGLE.replace("0.04", "nan"), "decimal points"),
        (TRIANGLE.replace("[0, 0.04, 0]", "[0, 0, 0.04]"), "on a line"),
        (TRIANGLE.replace("]]", "], [0, 0.04, 0]]"), "microphones 1 and 3 in one place"),
        (TRIANGLE + "array.ring = {count = 3, radius_m = 0.1}", "Keep one"),
        (TRIANGLE + "array.channels = [0, 1]", "each of 3 microphones"),
        (TRIANGLE + "array.channels = [0, 1, 1]", "twice"),
        (TRIANGLE + "array.channels = [1, 2, 3]\narray.channel_count = 3", "count from 0"),
        (TRIANGLE + "loudspeaker.channels = []", "at least one"),
        (TRIANGLE + 'calibration.direct_path = "none.wav"', "no file .*none.wav"),
        (TRIANGLE + 'calibration.direct_path = "directivity.wav"', "has 4 channels"),
        (TRIANGLE + 'calibration.pickup = "directivity.wav"', "has 4 channels"),
        (TRIANGLE + 'calibration = {directivity = "directivity.wav", origin_sample = 48}', "ends at sample 32"),
        (TRIANGLE + 'calibration.directivity = "silent.wav"', "is silent"),
        (TRIANGLE + 'calibration = {directivity = "silent.wav", pickup = "pickup.wav"}', "44100 Hz and .* 16000 Hz"),
        (TRIANGLE + "calibration.temperature_c = 68", "temperature_c is 68"),
    ],
)
def test_mistake_is_named(load, tmp_path, text, words):
    soundfile.write(tmp_path / "silent.wav", np.zeros(64), 44_100)
    with pytest.raises(InputError, match=words):
        load(text)


KEYS = [
    "format",
    "sample_rate",
    *(f"array.{key}" for key in ("board", "positions_m", "ring", "channels", "loopback", "channel_count")),
    *(f"loudspeaker.{key}" for key in ("position_m", "channels", "channel_count")),
    *(f"calibration.{key}" for key in ("directivity", "origin_sample", "temperature_c", "parallax")),
]
VALUES = st.recursive(
    st.integers() | st.floats() | st.booleans() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.sampled_from(["count", "radius_m"]), inner),
    max_leaves=10,
)


@pytest.mark.parametrize("key", KEYS)
@given(value=VALUES)
def test_any_value_loads_or_is_refused_by_name(tmp_path_factory, key, value):
    path = tmp_path_factory.getbasetemp() / "fuzzed.toml"
    tables = {"array": {"board": "paper"}}
    name, _, key = key.rpartition(".")
    (tables.setdefault(name, {}) if name else tables)[key] = value
    path.write_text(tomlkit.dumps(tables), "utf-8")
    with suppress(InputError):
        model = load_profile(path).model
        assert np.isfinite([*model.microphones_m, model.loudspeaker.position_m]).all()
