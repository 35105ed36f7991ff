"""Streams through the real PortAudio, on a JACK server with a room behind it."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import islice

import numpy as np
from jack_room import ALSA_DEVICE, DEVICE, JackRoom
from listening_helpers import RATE, ROOM, tune
from listening_in_room import with_loopback

from wallsense.drivers.cards.boards import BOARDS
from wallsense.drivers.cards.channels import ChannelMap
from wallsense.drivers.cards.lock import card_lock
from wallsense.drivers.cards.portaudio.backend import PortAudioStream
from wallsense.drivers.cards.portaudio.child import MAX_QUEUED_S, AudioChild, CaptureQueue

STEPS = 30_011  # a prime, so that no lost block is a whole number of ramps
RAMP = np.arange(STEPS, dtype=np.float32) / 2**15


def blocks_lasting(stream, samples):
    """The next blocks, until they hold this many samples. On a busy machine the card runs slow, and they are short."""
    blocks = []
    while sum(min(block.microphones.shape[1], len(block.reference)) for block in blocks) < samples:
        blocks.append(next(stream))
    return blocks


def test_reference_at_48_khz_comes_at_the_16_of_the_microphones():
    with JackRoom(np.array([[0.5], [0.5], [0.5], [1.0]]), noise_dbfs=-200, alsa=True) as card:
        card.set_programme(0.5 * np.sin(2 * np.pi * np.arange(RATE) / 48, dtype=np.float32))
        stream = PortAudioStream(f"plug:{ALSA_DEVICE}", DEVICE, (3,), 16_000, ChannelMap.in_order(3)).blocks()
        with closing(stream):
            next(stream)
            blocks = blocks_lasting(stream, 16_000)
    for samples in (np.hstack([b.microphones[0] for b in blocks]), np.hstack([b.reference for b in blocks])):
        assert abs(np.argmax(np.abs(np.fft.rfft(samples, 16_000))) - 1000) <= 3


def test_two_devices_lose_no_sample_and_yield_the_card_to_whoever_waits():
    def take_card():
        with card_lock(60):
            return True

    with JackRoom(np.array([[0.5], [0.5], [0.5], [1.0]]), noise_dbfs=-200, alsa=True) as card:
        card.set_programme(RAMP)
        stream = PortAudioStream(DEVICE, ALSA_DEVICE, (3,), RATE, ChannelMap.in_order(3)).blocks()
        with closing(stream), ThreadPoolExecutor() as pool:
            list(islice(stream, 3))
            blocks = blocks_lasting(stream, RATE)
            taken = pool.submit(take_card)
            assert len(list(islice(stream, 200))) < 200
            assert taken.result()
        assert card.sounds() == 0
    for samples in (2 * np.hstack([b.microphones[1] for b in blocks]), np.hstack([b.reference for b in blocks])):
        breaks = np.count_nonzero(np.diff(np.round(samples * 2**15)) % STEPS != 1)
        assert len(samples) > RATE // 2
        assert breaks <= 2 * sum(block.dropouts for block in blocks)  # a busy machine may lose some, if it says so


def test_rotated_board_is_put_back_in_order_by_its_loopback():
    wired = with_loopback(ROOM)[[0, 1, 2, 3, 4, 5, 6, 6]]
    with JackRoom(np.roll(wired, 4, 0), noise_dbfs=-120) as card:
        card.set_programme(tune(5))
        stream = PortAudioStream(DEVICE, None, (6,), RATE, BOARDS["respeaker-6mic"].channels).blocks()
        with closing(stream):
            block = next(block for block in islice(stream, 200) if block.reference.any())
    stretches = np.lib.stride_tricks.sliding_window_view(np.tile(tune(5), 2), 8)
    assert np.abs(stretches - block.reference[:8]).max(1).min() < 1e-5


def test_blocks_are_long_only_while_the_reader_wants_that(monkeypatch):
    asked, wishes = [], iter([False, True, False])
    send = AudioChild.send
    monkeypatch.setattr(AudioChild, "send", lambda child, message: asked.append(message) or send(child, message))
    with JackRoom(np.ones((2, 1))):
        channels = ChannelMap.in_order(1)
        stream = PortAudioStream(DEVICE, None, (1,), RATE, channels, wants_long_blocks=lambda: next(wishes)).blocks()
        with closing(stream):
            assert all(block.microphones.size for block in islice(stream, 3))
    assert asked[-3:] == [0.25, 1.0, 0.25]


def test_queue_that_nobody_empties_stays_bounded_and_counts_its_losses():
    queue, second = CaptureQueue(1, 100), bytes(400)
    for _ in range(20):
        queue.callback(second, 100, None, None)
    samples, dropouts = queue.drain()
    kept_s = len(samples) // len(second)
    assert kept_s <= MAX_QUEUED_S + 1
    assert kept_s + len(dropouts) == 20
