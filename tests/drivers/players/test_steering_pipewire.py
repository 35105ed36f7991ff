"""Real PipeWire plays a steering as it was designed, and changes to another with no gap and no click."""

import itertools
import re
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pytest
from random_filters import FAR, NEAR
from random_steerings import (
    BASS_STEP,
    CORNERS_HZ,
    TONES_HZ,
    by_output,
    designed_steerings,
    largest_jump,
    random_steering,
)
from running_service import PATIENCE_S, VIRTUAL, WALLSENSE, service_folder, virtual_walls, wait_until
from sound_session import FILTER_SINK, PERIOD, RATE, sound_session

from wallsense.base.errors import InputError
from wallsense.calibration.profile import Profile, save_profile
from wallsense.daemon.client import Client
from wallsense.daemon.follow_targets import targets_for
from wallsense.drivers.cards.virtual.device import round_speaker
from wallsense.drivers.players.export import export, write_correction
from wallsense.drivers.players.export_settings import ExportSettings, FollowConfig
from wallsense.drivers.players.pipewire import live
from wallsense.drivers.players.pipewire.live import fade_to
from wallsense.drivers.players.pipewire.steering import bank_weights
from wallsense.dsp.report import turn_deg
from wallsense.dsp.steering.filters import Steering
from wallsense.dsp.steering.warped import responses

PIPEWIRE = ExportSettings(format="pipewire")
PAIR = ((0,), (1,))
FIRST, SECOND = random_steering(1, PAIR), random_steering(2, PAIR, FAR.filters)
TONES = 0.4 * np.sin(2 * np.pi * np.outer(np.arange(PERIOD), TONES_HZ) / RATE)
ATTEMPTS = 8  # a busy machine loses a block now and then. A gap or click that we caused would be in every attempt


@pytest.fixture
def open_session(monkeypatch):
    """Gives a function that starts PipeWire, with a loudspeaker of some layout and no sink of ours."""
    with ExitStack() as stack:

        def opened(layout):
            session = stack.enter_context(sound_session(layout))
            for name, value in session.environment.items():
                monkeypatch.setenv(name, value)
            session.restart_pipewire()
            session.wait_for_speaker()
            return session

        yield opened


def restart(session):
    session.restart_pipewire()
    session.wait_for_speaker()
    wait_until(lambda: FILTER_SINK in session.nodes())


def start_with(session, playable):
    write_correction(session.drop_in, playable, PIPEWIRE)
    restart(session)


def test_weights_survive_a_pipewire_that_limits_its_controls():
    """PipeWire 1.6.0 keeps a mixer's gains from 0 to 10, and 0.3.65 needs two of them to be other than 0."""
    driver = replace(FIRST.drivers[0], weights=((-45.0, *[0.0] * 48), (0.0,) * 49))
    text = export(replace(FIRST, drivers=(driver, FIRST.drivers[1])), PIPEWIRE).decode()
    for name, controls in re.findall(r"name = (\w+) label = mixer control = \{(.*?)\}", text):
        gains = np.array(re.findall(r"= (\S+)", controls), float)
        assert 0 <= gains.min() <= gains.max() <= 10, name
        assert np.count_nonzero(gains) > 1 or gains.max() == 1, name


@pytest.mark.parametrize(
    ("steering", "cause"),
    [
        (replace(FIRST, drivers=(replace(FIRST.drivers[0], weights=((60.0,) * 49,) * 2),) * 2), "weight of 60"),
        (random_steering(1, rate=192_000), "Set follow.sample_rate to 96000"),
        (random_steering(1, [(0,), (64,)]), "only 64 channels"),
    ],
    ids=["weight", "rate", "channel"],
)
def test_what_pipewire_cannot_play_is_refused(steering, cause):
    with pytest.raises(InputError, match=cause):
        export(steering, PIPEWIRE)


@pytest.mark.parametrize(
    ("layout", "make_steering"),
    [
        ("FL FR RL RR FC LFE SL SR", lambda: designed_steerings(np.random.default_rng(1), 8, 1)[0]),
        ("FL FR FC LFE SL SR", lambda: random_steering(3, [(4,), (0, 5), (2,)])),
        ("AUX0 AUX1 AUX2 AUX3 AUX4", lambda: random_steering(3, [(3,), (2,)])),
    ],
    ids=["a design for eight drivers", "three drivers on 5.1", "numbered outputs"],
)
def test_each_input_reaches_each_output_as_designed_and_the_rest_is_silent(open_session, layout, make_steering):
    session, steering = open_session(layout), make_steering()
    start_with(session, steering)
    # The left input has every other multiple of 50 Hz up to 20 kHz, and the right has those between.
    bins = np.arange(1, 401)
    spectrum = np.zeros((PERIOD // 2 + 1, 2), complex)
    spectrum[bins, bins % 2] = 20 * np.exp(2j * np.pi * np.random.default_rng(0).random(400)) / np.sqrt(bins)
    session.play(np.fft.irfft(spectrum, axis=0))

    measured = np.fft.rfft(session.steady_period(), axis=0)[bins] / spectrum[bins, bins % 2, None]
    designed = by_output(responses(steering, 50.0 * bins), steering, len(layout.split()))[bins % 2, :, bins - 1]
    delays = np.exp(-2j * np.pi * np.outer(np.arange(PERIOD), bins) / PERIOD)  # the recording starts at any sample
    error = min(np.abs(measured - designed * delay[:, None]).max() for delay in delays) / np.abs(designed).max()
    print(f"largest error {20 * np.log10(error):.0f} dB")  # for the docs; shown with -rP
    assert error < 0.003
    assert not measured[:, ~designed.any(0)].any()


def wait_to_hear(session, steering):
    """Wait until both tones have the levels that this steering gives them on each output."""
    designed = 0.4 * np.abs(responses(steering, np.array(TONES_HZ, float))[[0, 1], :, [0, 1]])

    def is_heard():
        levels = 2 * np.abs(np.fft.rfft(session.steady_period(), axis=0))[np.array(TONES_HZ) // 50] / PERIOD
        return np.abs(levels[:, : len(steering.drivers)] - designed).max() < 0.005 * designed.max()

    wait_until(is_heard)


def test_change_and_switch_have_no_gap_or_click_under_a_bass_and_a_midrange_tone(open_session):
    session = open_session("FL FR")
    start_with(session, FIRST)
    session.play(TONES)
    wait_to_hear(session, FIRST)

    def jumps(*steerings):
        """Go back and forth between two steerings, and yield the largest jump of each fade."""
        for _, steering in zip(range(ATTEMPTS), itertools.cycle(steerings)):
            start = session.now
            if fade_to(steering):
                wait_to_hear(session, steering)
                yield largest_jump(session.heard(start, session.now))

    off = SECOND.switched_off()
    for there, back in ((SECOND, FIRST), (off, SECOND), (SECOND, off)):
        assert any(jump < 2 * BASS_STEP for jump in jumps(there, back))  # two steps may fall into one block of audio


def test_real_follower_keeps_pipewire_in_step_with_the_real_service(open_session):
    """Only the room is simulated."""
    session = open_session("FL FR RL RR")
    with service_folder(VIRTUAL | {"steering.enabled": True}, session.environment) as service:

        def published():
            return Steering.from_json(Client(service.publish, service.control, timeout_s=PATIENCE_S).steering())

        save_profile(Profile.of(round_speaker(3)), service.profile)
        service.start().wait_for("steering")
        session.start(*WALLSENSE, "correct", "--follow", "--config", service.config, "--output", session.drop_in)
        wait_until(session.drop_in.exists)
        restart(session)
        session.play(TONES)
        wait_to_hear(session, before := published())

        service.reload(virtual_walls([(0.4, 30.0)]))
        assert service.ask("measure")["changed"]
        wait_to_hear(session, after := published())
        assert abs(turn_deg(before.front_azimuth_deg, after.front_azimuth_deg)) > 90
        assert service.command("steer", "--off").returncode == 0
        wait_to_hear(session, after.switched_off())
        assert service.command("steer", "--current").stderr.startswith("The correction is switched off")


def test_fade_that_was_cut_short_is_finished(open_session, monkeypatch):
    session = open_session("FL FR")
    start_with(session, FIRST)
    session.play(TONES)
    wait_to_hear(session, FIRST)
    monkeypatch.setattr(live, "STEERING_FADE_STEPS", 20)

    def dying(node_id, controls, real=live._set_controls):
        real(node_id, controls)
        if controls.get("ch0_fade:Gain", -120) > -4:
            raise SystemExit

    with monkeypatch.context() as patch, pytest.raises(SystemExit):  # noqa: PT012
        patch.setattr(live, "_set_controls", dying)
        fade_to(SECOND)
    assert fade_to(SECOND)
    wait_to_hear(session, SECOND)
    assert not fade_to(SECOND)


def test_new_bass_takes_a_few_calls_and_leaves_the_weights_as_they_are(open_session, monkeypatch):
    session = open_session("FL FR")
    start_with(session, FIRST)
    session.play(TONES)
    wait_to_hear(session, FIRST)
    played = bank_weights("a", FIRST, live._find_sink().controls)
    assert played == pytest.approx(np.array([driver.weights for driver in FIRST.drivers]).swapaxes(0, 1), abs=1e-5)

    calls, run_tool = [], live.run_tool
    monkeypatch.setattr(live, "run_tool", lambda *words: calls.append(words) or run_tool(*words))
    shelf, *peaks = FIRST.filters
    louder = replace(FIRST, filters=(replace(shelf, gain_db=shelf.gain_db + 2), *peaks))
    assert fade_to(louder)
    wait_to_hear(session, louder)
    assert 5 < len(calls) < 12  # 2 dB in steps of about 0.3 dB


def test_follower_asks_for_a_restart_to_start_steering_and_never_stops_it_by_itself(open_session):
    session = open_session("FL FR")
    file, running = targets_for(FollowConfig(output=session.drop_in, export=PIPEWIRE))
    start_with(session, NEAR)
    file.apply(FIRST)
    with pytest.raises(InputError, match=r"old filter plays on.* restart pipewire"):
        running.apply(FIRST)
    restart(session)
    session.play(TONES)
    running.apply(FIRST)
    assert session.nodes().count(FILTER_SINK) == 1

    steering_file = session.drop_in.read_bytes()
    for target in (file, running):
        with pytest.raises(InputError, match=r"10 dB louder.* volume down") as refusal:
            target.apply(NEAR)
        assert refusal.value.code == "still_steering"
    other_chain = replace(FIRST, corners_hz=CORNERS_HZ[::-1])
    for other in (random_steering(1, [(1,), (0,)]), random_steering(1, PAIR, rate=44_100), other_chain):
        with pytest.raises(InputError, match="restart pipewire"):
            running.apply(other)
    assert session.drop_in.read_bytes() == steering_file
    wait_to_hear(session, FIRST)


def test_follower_names_a_card_with_too_few_outputs(open_session):
    session, steering = open_session("FL FR"), random_steering(1)
    start_with(session, steering)
    _, running = targets_for(FollowConfig(output=session.drop_in, export=PIPEWIRE))
    with pytest.raises(InputError, match="the channels FL FR, but the drivers need 4"):
        running.apply(steering)


def test_subwoofer_that_the_owner_adds_to_the_drop_in_stays_there(open_session):
    """The edits are those of docs/players.md."""
    session = open_session("FL FR LFE")
    write_correction(session.drop_in, FIRST, PIPEWIRE)
    node = '{ type = builtin name = sub label = mixer control = { "Gain 1" = 0.5 "Gain 2" = 0.5 } }'
    links = '{ output = "ch0_sum:Out" input = "sub:In 1" } { output = "ch1_sum:Out" input = "sub:In 2" }'
    text = session.drop_in.read_text().replace("nodes = [", f"nodes = [ {node}").replace(" null ", ' "sub:Out" ')
    session.drop_in.write_text(text.replace("links = [", f"links = [ {links}"))
    flat = replace(SECOND, filters=())
    start_with(session, flat)
    session.play(TONES)
    wait_to_hear(session, flat)
    subwoofer = 2 * np.abs(np.fft.rfft(session.steady_period()[:, 2]))[np.array(TONES_HZ) // 50] / PERIOD
    assert subwoofer == pytest.approx(0.4 * 0.5 * 10 ** (-6 / 20), rel=0.001)


@pytest.mark.parametrize(
    ("written", "wanted", "cause"),
    [
        (NEAR, FIRST, "an equaliser, which cannot steer"),
        (FIRST, NEAR, "it steers.* turn the volume down"),
        (FIRST, random_steering(1), "not those of the profile's drivers"),
        (FIRST, random_steering(1, PAIR, rate=44_100), "audio.rate is not 44100"),
    ],
    ids=["starts to steer", "stops steering", "other drivers", "other rate"],
)
def test_edited_drop_in_that_cannot_play_the_filter_is_left_alone(tmp_path, written, wanted, cause):
    path = tmp_path / "wallsense.conf"
    path.write_bytes(edited := export(written, PIPEWIRE) + b"# mine\n")
    with pytest.raises(InputError, match=cause):
        write_correction(path, wanted, PIPEWIRE)
    assert path.read_bytes() == edited


def test_edited_drop_in_gets_the_values_of_a_new_one_and_keeps_the_rest(tmp_path):
    def edited(steering):
        body = export(steering, PIPEWIRE).partition(b"\n")[2]
        return body.replace(b"Boundary correction", b"Kitchen").replace(b"\n", b"\r\n")

    path = tmp_path / "wallsense.conf"
    path.write_bytes(edited(FIRST))
    write_correction(path, SECOND, PIPEWIRE)
    assert path.read_bytes() == edited(SECOND)
