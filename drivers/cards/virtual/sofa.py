"""A sofa in the virtual room, with a measurement microphone on it, a player ahead of the card, and subwoofers.

The sofa hears the same images and the same plane waves of reverberation as the array, from further out. So its places
share their deep bass, whose waves are longer than the sofa, and differ more and more above it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.drivers.cards.virtual.acoustics import OPEN_SIDE_M
from wallsense.drivers.cards.virtual.backend import BLOCK_S, VirtualBackend, VirtualLoudspeaker, steered
from wallsense.drivers.cards.virtual.room import SIDES, Room
from wallsense.drivers.players.adapting import Playable, channel_corrections, channels_needed, playable_at
from wallsense.dsp import fft
from wallsense.dsp.correction.biquad import impulse_response
from wallsense.dsp.geometry import heading
from wallsense.dsp.report import turn_deg
from wallsense.dsp.resampling import resample
from wallsense.dsp.steering.filters import INPUTS, Steering
from wallsense.dsp.take import fed_to

# The places of a head: their middle, and how far they reach from it.
OUT_M, OUT_REACH_M = 2.25, 0.15  # from the array
ALONG_REACH_M = 0.6
UP_M, UP_REACH_M = 0.2, 0.1  # above the array
CLEARANCE_M = 0.3  # from a wall. In a small room, the sofa shrinks and comes nearer
# Each place after the first three moves on by these fractions of the sofa's depth, length and height. No two coincide.
STEPS = (0.7549, 0.6180, 0.5698)

CLOCK_RATIO = (4095, 4096)  # of the card's clock to the microphone's, which is 244 ppm fast

SUBWOOFER_HZ = (30.0, 100.0)  # the corners of its box and of its crossover
SUBWOOFER_DOWN_M = 0.6  # below the array
SUBWOOFER_APART_M = 0.9  # along the nearest wall, from the device to the first subwoofer and on to each further one


def head_position_m(room: Room, position: int) -> Floats:
    """[3]: a place on the sofa, from the array's centre. The first three are its middle and its two ends."""
    walls_m = [side.distance_m if (side := getattr(room, name)) else OPEN_SIDE_M for name in SIDES]
    needed_m = OUT_M + OUT_REACH_M + CLEARANCE_M
    # Of the sides that have room for it, the sofa stands on the one that the device faces most.
    side = max(range(4), key=lambda n: (min(walls_m[n], needed_m), -abs(turn_deg(90 * n - room.turn_deg, 0))))
    left_m, right_m = (max(walls_m[(side + turn) % 4] - CLEARANCE_M, walls_m[(side + turn) % 4] / 2) for turn in (1, 3))
    reach_m = min(ALONG_REACH_M, (left_m + right_m) / 2)
    middle_m = np.clip(0, reach_m - right_m, left_m - reach_m)

    out, along, up = (0, (0, 1, -1)[position], 0) if position < 3 else 2 * (np.multiply(STEPS, position) % 1) - 1
    out_m = (OUT_M + out * OUT_REACH_M) * min(walls_m[side] / needed_m, 1)
    out_deg = 90 * side - room.turn_deg
    position_m: Floats = out_m * heading(out_deg) + (middle_m + along * reach_m) * heading(out_deg + 90)
    position_m[2] = UP_M + up * UP_REACH_M
    return position_m


@dataclass(frozen=True, slots=True)
class _PointSource:
    """A radiator that is flat in every direction. A subwoofer's filters ring too long for a radiator to hold them."""

    def response(self, directions: Floats, frequencies_hz: Floats) -> Complexes:
        return np.ones((*directions.shape[:-1], len(frequencies_hz)), np.complex64)


class VirtualSofa:
    """Records what a virtual card plays, on its own loudspeakers and on a subwoofer for each of these channels."""

    def __init__(self, card: VirtualBackend, subwoofer_channels: Sequence[int] = ()) -> None:
        self.sample_rate = card.device.sample_rate
        self._card = card
        low_m = np.array([0.0, 0.0, -SUBWOOFER_DOWN_M])
        box = replace(card.device, loudspeaker=_PointSource(), loudspeaker_m=low_m, direct_path=None)
        self._subwoofers = [
            VirtualLoudspeaker(box, (channel,), number * SUBWOOFER_APART_M)
            for number, channel in enumerate(subwoofer_channels, 1)
        ]
        self._loudspeakers = [
            replace(loudspeaker, outputs=outputs)
            for loudspeaker in card.loudspeakers
            if (outputs := tuple(output for output in loudspeaker.outputs if output not in subwoofer_channels))
        ]
        self._responses: dict[tuple[VirtualLoudspeaker, int | None], Floats] = {}

    def record(self, played: Floats, position: int | None) -> Floats:
        """[samples]: what a microphone hears while the card plays [outputs, samples].

        The microphone is on the sofa. With no position, it is the first of the array.
        """
        responses: list[Floats] = []
        feeds: list[Floats] = []
        for source in (*self._loudspeakers, *self._subwoofers):
            feed = fed_to(source.outputs, played)
            if feed.any() or not feeds:
                responses.append(self._response(source, position))
                feeds.append(self._through_subwoofer(feed) if source in self._subwoofers else feed)
        recording: Floats = self._card.play_through(responses, feeds, played.shape[1])[0]
        return recording if position is None else resample(recording, *CLOCK_RATIO).clip(-1, 1)

    def _response(self, source: VirtualLoudspeaker, position: int | None) -> Floats:
        """[1, samples] from a loudspeaker to the microphone."""
        if (source, position) not in self._responses:
            heard = source
            if position is not None:
                head_m = head_position_m(self._card.room, position)[None]
                heard = replace(
                    source, device=replace(source.device, microphones_m=head_m, direct_path=None, parallax=True)
                )
            self._responses[source, position] = heard.responses(self._card.room, at_seat=position is not None)[:1]
        return self._responses[source, position]

    def _through_subwoofer(self, feed: Floats) -> Floats:
        size = fft.fast_size(len(feed) + self.sample_rate)
        box, crossover = (1j * self._card.device.frequencies_hz(size) / corner_hz for corner_hz in SUBWOOFER_HZ)
        response = box**2 / (1 + np.sqrt(2) * box + box**2) / (1 + np.sqrt(2) * crossover + crossover**2) ** 2
        return fft.irfft(fft.rfft(feed, size) * response.astype(np.complex64), size)[: len(feed)]


def through_player(music: Floats, playable: Playable, sample_rate: int) -> Floats:
    """What a player with this filter makes of its input [channels, samples]: the card's [outputs, samples]."""
    length = music.shape[1]
    if isinstance(playable, Steering):
        stereo = np.zeros((INPUTS, length + round(BLOCK_S * sample_rate)), np.float32)
        stereo[: len(music), :length] = music[:INPUTS]
        return np.hstack(list(steered([stereo], lambda: playable, sample_rate)))[:, :length]
    corrections = channel_corrections(playable_at(playable, [sample_rate]), channels_needed(playable, len(music)))
    played = np.zeros_like(music)
    for channel in np.flatnonzero(music.any(axis=1)):
        taps = impulse_response(corrections[channel], sample_rate).astype(np.float32)
        size = fft.fast_size(length + len(taps))
        played[channel] = fft.irfft(fft.rfft(music[channel], size) * fft.rfft(taps, size), size)[:length]
    return played
