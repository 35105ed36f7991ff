"""Finding the microphones among a card's channels."""

from functools import cache

import numpy as np
import pytest
from simulators.imperfections import LOUDSPEAKERS, ImperfectDevice

from wallsense.drivers.cards.boards import BOARDS
from wallsense.drivers.cards.channels import ChannelMap
from wallsense.drivers.cards.virtual.backend import VirtualBackend
from wallsense.drivers.cards.virtual.room import Room, living_room
from wallsense.dsp.errors import InputError, MeasurementError
from wallsense.dsp.sweep import exponential_sweep

RESPEAKER = BOARDS["respeaker-6mic"]
SWEEP = exponential_sweep(48_000, 0.5, -18)
SCENES = {
    "corner": ({}, living_room((0.2, 180), (0.3, 270)), -70),
    "noisy": ({}, living_room((1.0, 45)), -45),
    "free field": ({}, Room(), -90),
    "housed": (
        {"loudspeaker": LOUDSPEAKERS["directional"], "housing": True, "tolerance_db": 1.5},
        living_room((0.5, 0)),
        -70,
    ),
}


@cache
def microphones(scene="corner"):
    """What the ReSpeaker's six microphones record of the sweep, [6, samples]."""
    changes, room, noise_dbfs = SCENES[scene]
    device = ImperfectDevice(microphones_m=RESPEAKER.microphones_m, **changes)
    return VirtualBackend(device, room, noise_dbfs=noise_dbfs).play_and_record(SWEEP, 0.5)


def spares(*gains, noise_dbfs=-85):
    """Channels [gains, samples] that carry a wired copy of the sweep at these gains, over their own noise."""
    length = microphones().shape[1]
    hiss = 10 ** (noise_dbfs / 20) * np.random.default_rng(2).standard_normal((len(gains), length))
    return (np.outer(gains, np.pad(SWEEP, (1000, length - len(SWEEP) - 1000))) + hiss).astype(np.float32)


@pytest.mark.parametrize("scene", SCENES)
@pytest.mark.parametrize("gains", [(1, 1), (1, 0), (0, 0), (0.3, 0.3), (4, 4)], ids=str)
def test_every_rotation_is_undone_whatever_the_loopback_carries(scene, gains):
    recording = np.vstack([microphones(scene), spares(*gains)])
    for shift in (0, 2, 4, 6):
        np.testing.assert_array_equal(RESPEAKER.channels.microphones(np.roll(recording, shift, 0)), microphones(scene))


def test_one_dead_capsule_is_not_taken_for_the_loopback():
    recording = np.vstack([microphones(), spares(1, 0)])
    recording[3] = 0
    assert RESPEAKER.channels.rotation(np.roll(recording, 4, 0)) == 4


def test_a_dead_pair_makes_the_rotation_unknown():
    recording = np.vstack([microphones(), spares(0, 0)])
    recording[2:4] = spares(0, 0)[::-1]
    with pytest.raises(MeasurementError, match=r"channels \[0, 1, 4, 5\] sound like") as caught:
        RESPEAKER.channels.microphones(recording)
    assert caught.value.code == "loopback_not_found"


def test_six_channels_of_a_rotating_board_do_only_if_all_are_microphones():
    assert RESPEAKER.channels.locate(microphones()) == [0, 1, 2, 3, 4, 5]
    with pytest.raises(InputError, match="Record all 8"):
        RESPEAKER.channels.locate(np.vstack([spares(1, 1), microphones()[:4]]))


@pytest.mark.parametrize(
    "extra",
    [
        lambda: 0 * spares(0, 0),
        lambda: spares(1, 0),
        lambda: spares(0, noise_dbfs=-30),
        lambda: spares(*[0] * 10, noise_dbfs=-70),
    ],
    ids=["zeros", "loopback", "loud noise", "ten unused"],
)
def test_spare_channels_are_passed_over_before_or_after(extra):
    plain = ChannelMap.in_order(6)
    np.testing.assert_array_equal(plain.microphones(np.vstack([microphones(), extra()])), microphones())
    np.testing.assert_array_equal(plain.microphones(np.vstack([extra(), microphones()])), microphones())


def test_channels_repeated_to_fill_a_count_are_spare():
    assert ChannelMap.in_order(6).locate(np.vstack([microphones(), microphones()[:2]])) == [0, 1, 2, 3, 4, 5]


@pytest.mark.parametrize(
    ("count", "recording"),
    [
        (4, microphones),
        (6, lambda: microphones()[:2]),
        (6, lambda: np.roll(np.vstack([microphones(), spares(1, 1)]), 4, 0)),
    ],
    ids=["too many microphones", "too few channels", "a gap among them"],
)
def test_channel_count_that_fits_nothing_is_named(count, recording):
    with pytest.raises(InputError, match=rf"take.wav has \d channels, .* {count} microphones.*array.channels"):
        ChannelMap.in_order(count).microphones(recording(), "take.wav")


def test_stated_channels_are_taken_in_their_order():
    np.testing.assert_array_equal(ChannelMap(inputs=(4, 0, 2)).microphones(microphones()), microphones()[[4, 0, 2]])


@pytest.mark.parametrize(
    ("board", "channel", "position_mm"),
    [
        ("paper", 1, (17.5, 30.3)),
        ("respeaker-6mic", 0, (-23.2, -40.1)),
        ("respeaker-usb-4mic", 2, (0, -32)),
        ("minidsp-uma8", 0, (0, 0)),
        ("minidsp-uma8", 2, (37.2, 21.5)),
        ("matrix-voice", 3, (12.0, 36.4)),
        ("matrix-voice", 7, (-26.6, -27.6)),
        ("matrix-creator", 1, (-20.1, -48.5)),
    ],
)
def test_preset_puts_a_channel_where_the_board_has_it(board, channel, position_mm):
    preset = BOARDS[board]
    position_m = preset.microphones_m[preset.channels.inputs.index(channel)]
    np.testing.assert_allclose(1000 * position_m, (*position_mm, 0), atol=0.1)


def test_microphones_on_neighbouring_channels_are_not_copied():
    recording = np.arange(80, dtype=np.float32).reshape(8, 10)
    microphones = ChannelMap(inputs=(2, 3, 4, 5)).microphones(recording)
    assert microphones[:, 0].tolist() == [20, 30, 40, 50]
    assert np.shares_memory(microphones, recording)


@pytest.mark.parametrize("ceiling", [1.0, 0.7])
@pytest.mark.parametrize("over_db", [3, 10])
def test_overload_does_not_hide_the_rotation(over_db, ceiling):
    """Only some microphones clip, or each in its own way, so their spectrograms no longer match."""
    loud = (microphones() * ceiling * 10 ** (over_db / 20) / np.abs(microphones()).max()).clip(-ceiling, ceiling)
    assert RESPEAKER.channels.rotation(np.roll(np.vstack([loud, spares(1, 1)]), 2, 0)) == 2


def test_muted_loudspeaker_is_not_blamed_on_the_loopback():
    with pytest.raises(MeasurementError) as caught:
        RESPEAKER.channels.microphones(spares(0, 0, 1, 1, 0, 0, 0, 0))
    assert caught.value.code == "no_direct_sound"
