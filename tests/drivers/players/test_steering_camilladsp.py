"""A steering in a model of CamillaDSP: what each channel plays, how it changes, and what becomes of a user's file."""

import json
from dataclasses import replace

import numpy as np
import pytest
import yaml
from camilladsp_configs import read
from camilladsp_model import impulse_responses, tones_through
from camilladsp_server import CamillaDsp, channels_fit, with_every_option
from paths import ROOT
from random_filters import FAR, NEAR
from random_steerings import BASS_STEP, TONES_HZ, by_output, largest_jump, random_steering

from wallsense.base.errors import InputError
from wallsense.daemon.follow_targets import OutputFile, RunningCamillaDsp, targets_for
from wallsense.drivers.files import saving
from wallsense.drivers.players.camilladsp import live
from wallsense.drivers.players.camilladsp.join import joined
from wallsense.drivers.players.camilladsp.steering import joined_steering
from wallsense.drivers.players.export import export, write_correction
from wallsense.drivers.players.export_settings import ExportSettings, FollowConfig
from wallsense.dsp.correction.equaliser import Biquad
from wallsense.dsp.steering.filters import Steering
from wallsense.dsp.steering.warped import responses

CAMILLADSP = ExportSettings(format="camilladsp")
OWN_CHANNELS = ((2,), (3,))
FIRST, SECOND = random_steering(1, OWN_CHANNELS), random_steering(2, OWN_CHANNELS, FAR.filters)
# The drivers are on channels 2 and 3, and the owner's mixer leads those to a stereo card.
USERS = """\
# Küche
devices:
    samplerate: 48000
    chunksize: 1024
    capture: {type: Alsa, channels: 4, device: 'hw:Loopback,1'}
    playback: {type: Alsa, channels: 2, device: "hw:DAC"}

filters:
    trim: {type: Gain, parameters: {gain: -6}}  # the amplifier is too strong

mixers:  # to the card
    card:
        channels: {in: 4, out: 2}
        mapping:
        - {dest: 0, sources: [{channel: 2}]}
        - {dest: 1, sources: [{channel: 3}]}

pipeline:
- type: Mixer
  name: card
- {type: Filter, channels: [0, 1], names: [trim]}
"""
NO_MIXER = USERS[: USERS.index("mixers:")].replace("channels: 4", "channels: 2").replace('2, device: "', '4, device: "')
NO_MIXER += "pipeline:\n- {type: Filter, channels: [2, 3], names: [trim]}\n"
TRIM = 10 ** (-6 / 20)
FREQUENCIES_HZ = np.geomspace(20, 20_000, 60)


def responses_of(config):
    """[captured channels, playback channels, frequencies]."""
    firs = impulse_responses(config)
    times_s = np.arange(firs.shape[-1]) / config["devices"]["samplerate"]
    return firs @ np.exp(-2j * np.pi * np.outer(times_s, FREQUENCIES_HZ))


def assert_plays(config, steering):
    """Check a config like USERS, whose card gets the two drivers."""
    assert channels_fit(config)
    assert responses_of(config)[:2] == pytest.approx(TRIM * responses(steering, FREQUENCIES_HZ), abs=2e-4)


def users_config(version=4):
    config = yaml.safe_load(USERS)
    if version == 2:
        config["pipeline"][1:] = [{"type": "Filter", "channel": channel, "names": ["trim"]} for channel in (0, 1)]
    return config


@pytest.mark.parametrize(
    ("channels", "captured", "rate"),
    [([(0,), (3,), (1, 4)], 2, 48_000), ([(4,), (2,)], 5, 44_100)],
    ids=["from channel 0", "channels of their own"],
)
def test_new_config_plays_the_design_and_passes_a_sweep_to_each_driver_alone(channels, captured, rate):
    steering = random_steering(3, channels, rate=rate)
    config = yaml.safe_load(export(steering, replace(CAMILLADSP, sample_rate=rate)))
    assert channels_fit(config)
    played = responses_of(config)
    assert played.shape[:2] == (captured, 5)
    assert played[:2] == pytest.approx(by_output(responses(steering, FREQUENCIES_HZ), steering, 5), abs=2e-4)
    assert np.abs(played[2:] - np.eye(5)[2:captured, :, None]).max(initial=0) < 1e-9


def test_config_in_the_manual_leads_three_drivers_to_the_card():
    example = (ROOT / "docs/players.md").read_text("utf-8").partition("```yaml\n")[2].partition("```")[0]
    steering = random_steering(1, [(2,), (3,), (4,)])
    config = joined_steering(yaml.safe_load(example), steering)
    assert channels_fit(config)
    assert responses_of(config)[:2, :3] == pytest.approx(responses(steering, FREQUENCIES_HZ), abs=2e-4)


@pytest.mark.parametrize("line_ending", ["\n", "\r\n"])
@pytest.mark.parametrize("text", [USERS, NO_MIXER], ids=["with a mixer", "with none"])
def test_only_our_lines_of_a_users_file_change(tmp_path, text, line_ending):
    path, original = tmp_path / "config.yml", text.replace("\n", line_ending).encode()
    path.write_bytes(original)
    for steering in (FIRST, SECOND):
        write_correction(path, steering, CAMILLADSP)
    designed = TRIM * responses(SECOND, FREQUENCIES_HZ)
    assert responses_of(read(path))[:2, -2:] == pytest.approx(designed, abs=2e-4)
    theirs = [line for line in path.read_bytes().splitlines(keepends=True) if b"wallsense_" not in line]
    assert b"".join(theirs).removesuffix(f"{line_ending}mixers:{line_ending}".encode()) == original
    assert (tmp_path / "config.yml.before-wallsense").read_bytes() == original


def test_steering_and_correction_take_each_others_place_so_nothing_is_filtered_twice(tmp_path):
    path = tmp_path / "config.yml"
    path.write_text(USERS)
    write_correction(path, NEAR, CAMILLADSP)
    corrected = path.read_text()
    write_correction(path, FIRST, CAMILLADSP)
    assert_plays(read(path), FIRST)
    write_correction(path, NEAR, CAMILLADSP)
    assert path.read_text() == corrected


def test_section_of_mixers_that_held_only_ours_is_left_empty(tmp_path):
    path = tmp_path / "config.yml"
    path.write_text(NO_MIXER.replace("channels: 2", "channels: 4"))
    for playable in (FIRST, NEAR, FIRST, NEAR):
        write_correction(path, playable, CAMILLADSP)
    assert read(path)["mixers"] is None
    assert channels_fit(read(path))


@pytest.mark.parametrize("save", [yaml.safe_dump, json.dumps], ids=["as camillagui does", "as JSON"])
def test_file_that_was_saved_again_is_left_alone_until_the_steering_changes(tmp_path, save):
    path = tmp_path / "config.yml"
    saved = save(json.loads(json.dumps(with_every_option(joined_steering(users_config(), FIRST)))))
    path.write_text(saved)
    write_correction(path, FIRST, CAMILLADSP)
    assert path.read_text() == saved
    write_correction(path, SECOND, CAMILLADSP)
    assert_plays(read(path), SECOND)


@pytest.mark.parametrize(
    "taps",
    [
        " [1.0,\n  " + " 0.0 ,\n  " * 20 + " 0.5]  # mine",
        "\n      - 1.00" + "\n      - 0.0" * 20,
        "\n      - 1.0" + "\n      - 0.0" * 20 + "\n      # the echo\n      - 1\n      - 0.5  # the last",
    ],
    ids=["in brackets", "one a line", "with comments"],
)
def test_taps_of_the_users_own_fir_stay_as_they_were_typed(tmp_path, taps):
    path, own = tmp_path / "config.yml", f"    own:\n     type: Conv\n     parameters:\n      values:{taps}\n"
    path.write_text(USERS.replace("filters:\n", f"filters:\n{own}"))
    write_correction(path, FIRST, CAMILLADSP)
    assert own in path.read_text()
    assert_plays(read(path), FIRST)


def test_mistake_after_a_list_of_taps_is_reported_at_its_own_line(tmp_path):
    path = tmp_path / "config.yml"
    path.write_text("values:" + "\n- 0.5" * 30 + "\na: b: c\n")
    with pytest.raises(InputError, match="not valid YAML at line 32"):
        write_correction(path, FIRST, CAMILLADSP)


@pytest.mark.parametrize(
    ("text", "steering", "cause"),
    [
        (USERS, random_steering(1, [(2,), (4,)]), "gives out 5 channels, but what follows takes 4"),
        (NO_MIXER.replace("channels: 4", "channels: 2"), FIRST, "gives out 4 channels, but what follows takes 2"),
        (USERS.replace("name: card", "name: lost"), FIRST, "no mixer lost with a `channels.in`"),
        (USERS.replace("channels: 4", "channels: 1"), FIRST, "needs stereo"),
        (USERS.replace("channels: 4", "channels: $channels$"), FIRST, "needs stereo"),
        (USERS.replace("48000", "$samplerate$"), FIRST, "for one sample rate"),
    ],
    ids=["narrow mixer", "narrow card", "missing mixer", "mono", "any channels", "any rate"],
)
def test_config_that_does_not_fit_is_refused_and_left_alone(tmp_path, text, steering, cause):
    path = tmp_path / "config.yml"
    path.write_text(text)
    with pytest.raises(InputError, match=cause) as refusal:
        write_correction(path, steering, CAMILLADSP)
    assert (refusal.value.code, path.read_text()) == ("cannot_join", text)


def test_steering_is_not_taken_out_of_a_config_that_would_not_start_without_it(tmp_path):
    path = tmp_path / "config.yml"
    path.write_text(NO_MIXER)
    write_correction(path, FIRST, CAMILLADSP)
    with pytest.raises(InputError, match="captures 2 channels, and only the steering makes"):
        write_correction(path, NEAR, CAMILLADSP)


def test_follower_notices_a_file_that_was_rewritten_without_the_steering(tmp_path, monkeypatch):
    monkeypatch.setattr(saving, "SETTLE_S", 0)
    file = OutputFile(tmp_path / "config.yml", CAMILLADSP)
    file.path.write_text(USERS)
    file.apply(FIRST)
    assert not file.has_lost(FIRST)
    file.path.write_text(USERS)
    assert file.has_lost(FIRST)


# While it plays


def series(start, steering):
    return [start, *live.steer(start, steering, 4)]


def test_change_and_switch_do_not_click_and_never_rebuild_the_pipeline():
    configs = [joined_steering(users_config(), FIRST)]
    for steering in (SECOND, SECOND.switched_off(), SECOND):
        configs = series(configs[-1], steering)
        assert all(config[key] == configs[0][key] for config in configs for key in ("pipeline", "mixers"))
        assert largest_jump(tones_through(configs, TONES_HZ)) < BASS_STEP
        assert_plays(configs[-1], steering)
        assert series(configs[-1], steering) == [configs[-1]]
    at_once = [configs[-1], joined_steering(configs[-1], FIRST)]
    assert largest_jump(tones_through(at_once, TONES_HZ)) > 5 * BASS_STEP


def test_slightly_different_weights_take_a_short_fade_with_no_click():
    quieter = replace(
        FIRST, drivers=tuple(replace(one, weights=(0.95 * np.array(one.weights)).tolist()) for one in FIRST.drivers)
    )
    quieter = Steering.from_json(quieter.to_json())
    configs = series(joined_steering(users_config(), FIRST), quieter)
    assert len(configs) < 30
    assert largest_jump(tones_through(configs, TONES_HZ)) < BASS_STEP / 2
    assert_plays(configs[-1], quieter)


@pytest.mark.parametrize("uploads", [2, 60, 120], ids=["while loading", "early", "late"])
def test_fade_that_was_cut_short_goes_on_to_yet_another_steering_with_no_click(uploads):
    cut_short = series(joined_steering(users_config(), FIRST), random_steering(2, OWN_CHANNELS))[:uploads]
    configs = cut_short + series(cut_short[-1], third := random_steering(3, OWN_CHANNELS))
    assert largest_jump(tones_through(configs, TONES_HZ)) < BASS_STEP
    assert_plays(configs[-1], third)


def test_boost_that_the_weights_leave_room_for_keeps_its_level_and_glides_with_no_click():
    def boosting(frequency_hz):
        filters = (Biquad("peaking", frequency_hz, 3.0, 1.0),)
        return replace(FIRST.switched_off(), filters=filters, preamp_db=0.0)

    configs = series(joined_steering(users_config(), boosting(100.0)), boosting(200.0))
    assert largest_jump(tones_through(configs, TONES_HZ)) < BASS_STEP
    assert_plays(configs[-1], boosting(200.0))


@pytest.mark.parametrize("version", [2, 3, 4])
def test_running_camilladsp_gets_the_steering_and_gets_it_again_after_a_reload(version, monkeypatch):
    monkeypatch.setattr(live, "STEP_RANGE_S", (0.001, 0.001))
    monkeypatch.setattr(live, "STEERING_FADE_STEPS", 4)
    with CamillaDsp(version, joined(users_config(version), NEAR)).running() as player:
        target, moved = RunningCamillaDsp(player.address, CAMILLADSP, None), random_steering(2, OWN_CHANNELS)
        for steering in (FIRST, moved):
            target.apply(steering)
            assert_plays(player.config, steering)
        uploads = len(player.uploads)
        target.apply(moved)
        with pytest.raises(InputError, match=r"10 dB louder.* volume down"):
            target.apply(NEAR)
        assert len(player.uploads) == uploads
        player.reload()
        target.apply(moved)
        assert_plays(player.config, moved)


def test_steering_never_goes_into_the_file_of_a_users_conv_filter(tmp_path):
    config = FollowConfig(
        output=tmp_path / "fir.wav", camilladsp_config=tmp_path / "config.yml", export=ExportSettings(format="wav")
    )
    with pytest.raises(InputError, match=r"name the config as follow\.output"):
        targets_for(config)[0].apply(FIRST)
    assert not list(tmp_path.iterdir())
