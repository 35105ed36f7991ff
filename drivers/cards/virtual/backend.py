"""A sound card that plays into a virtual room. It makes takes and streams, as a real card does.

The card feeds one or more loudspeakers. It convolves what each is fed with that loudspeaker's impulse responses in the
room, and then adds what a real card would: latency, gain, noise and clipping. `backend_from_profile` sets one up to
stand in for the device of any profile.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.drivers.cards.backend import Block, Stream
from wallsense.drivers.cards.virtual.acoustics import TAIL_S, impulse_responses
from wallsense.drivers.cards.virtual.device import VirtualDevice, device_from_profile, peak_gain
from wallsense.drivers.cards.virtual.room import SIDES, Room
from wallsense.dsp import fft
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.geometry import heading
from wallsense.dsp.steering.filters import INPUTS, Steering
from wallsense.dsp.steering.warped import impulse_responses as impulse_responses_of
from wallsense.dsp.take import fed_to

RUMBLE_HZ = (30.0, 300.0)  # Between these frequencies the room's noise falls by 6 dB an octave. Elsewhere it is flat.

BLOCK_S = 0.25  # the length of a stream's blocks
HISTORY_S = 2  # how much of the programme a stream keeps. It must cover the latency, the reverberation and a block.

# A partner is the other speaker of a stereo pair.
PARTNER_APART_M = 1.6  # how far from the device a profile's partner is put
PARTNER_DELAY_S = 0.002  # how much later than the device it plays
MAX_PARTNER_FRACTION = 0.8  # of the distance to the side wall. In a narrow room, a partner stands no further out.


@dataclass(frozen=True, slots=True, eq=False)
class VirtualLoudspeaker:
    """A loudspeaker that the virtual card feeds: one of the device's own, or its partner.

    Attributes:
        device: The array with this loudspeaker alone.
        outputs: The card's outputs that feed it.
        apart_m: For a partner, how far along the nearest wall it is moved from its place in `device`. Otherwise 0.
        delay_s: How late it plays.
    """

    device: VirtualDevice
    outputs: tuple[int, ...] = (0,)
    apart_m: float = 0.0
    delay_s: float = 0.0

    def responses(self, room: Room, at_seat: bool = False) -> Floats:
        """Its impulse responses in this room, [microphones, samples]. `impulse_responses` explains `at_seat`."""
        device = self.device
        if self.apart_m:
            device = replace(device, loudspeaker_m=device.loudspeaker_m + self._offset_m(room), direct_path=None)
        delay_samples = round(self.delay_s * device.sample_rate)
        return np.pad(impulse_responses(device, room, at_seat), ((0, 0), (delay_samples, 0)))

    def _offset_m(self, room: Room) -> Floats:
        """A partner's displacement [3]: along the nearest wall, towards the side that has more room."""
        sides = [getattr(room, name) for name in SIDES]
        distances_m = [side.distance_m if side else np.inf for side in sides]
        nearest = int(np.argmin(distances_m))
        roomier = max((nearest + 1) % 4, (nearest - 1) % 4, key=lambda side: distances_m[side])
        apart_m = min(self.apart_m, MAX_PARTNER_FRACTION * distances_m[roomier])
        offset_m: Floats = apart_m * heading(90 * roomier - room.turn_deg)
        return offset_m


@dataclass(eq=False)
class VirtualBackend:
    """The `AudioBackend` for a virtual room. Any attribute may change between takes. A new `room` moves the device.

    Attributes:
        device: The array with its first loudspeaker.
        latency_s: The minimum latency.
        jitter_s: Each take's latency is longer by a random time up to this, which need not be a whole sample.
        noise_dbfs: The rms level of each channel's noise. The gain does not change it.
        gain_db: The gain between what is played and what is recorded, as of a volume control.
        seed: The seed of the noise and the jitter, or None for different ones in every process.
        outputs: The card's outputs that feed the first loudspeaker.
        others: The device's further loudspeakers, and its partner.
    """

    device: VirtualDevice = field(default_factory=VirtualDevice)
    room: Room = field(default_factory=Room)
    latency_s: float = 0.02
    jitter_s: float = 0.01
    noise_dbfs: float = -70.0
    gain_db: float = 0.0
    seed: int | None = 0
    outputs: tuple[int, ...] = (0,)
    others: tuple[VirtualLoudspeaker, ...] = ()

    def __post_init__(self) -> None:
        self._random = np.random.default_rng(self.seed)
        self._placement: tuple[VirtualDevice, tuple[VirtualLoudspeaker, ...], Room] | None = None
        self._responses: list[Floats] = []  # for that placement

    @property
    def loudspeakers(self) -> tuple[VirtualLoudspeaker, ...]:
        return (VirtualLoudspeaker(self.device, self.outputs), *self.others)

    def responses(self) -> list[Floats]:
        """[microphones, samples] for each of `loudspeakers`. The same list is returned until something has moved."""
        placement = (self.device, self.others, self.room)
        if placement != self._placement:
            self._responses = [loudspeaker.responses(self.room) for loudspeaker in self.loudspeakers]
            self._placement = placement
        return self._responses

    def play_and_record(self, excitation: Floats, tail_s: float) -> Floats:
        responses, feeds = [], []
        for loudspeaker, its_responses in zip(self.loudspeakers, self.responses(), strict=True):
            if excitation.ndim > 1 or not loudspeaker.apart_m:  # An excitation without rows does not reach a partner.
                responses.append(its_responses)
                feeds.append(fed_to(loudspeaker.outputs, excitation))
        return self.play_through(responses, feeds, excitation.shape[-1] + round(tail_s * self.device.sample_rate))

    def play_through(self, responses: Sequence[Floats], feeds: Sequence[Floats], length: int) -> Floats:
        """The recording, [microphones, length], of each feed [samples] through its responses [microphones, samples]."""
        latency_samples = (self.latency_s + self._random.uniform(0, self.jitter_s)) * self.device.sample_rate
        response_samples = max(each.shape[1] for each in responses)
        size = fft.fast_size(max(length, round(len(feeds[0]) + response_samples + latency_samples) + 1))
        bins = size // 2 + 1
        gain_and_delay = 10 ** (self.gain_db / 20) * np.exp(-1j * np.pi * latency_samples * np.linspace(0, 1, bins))

        # The transforms take one microphone at a time, to save memory.
        spectra = np.zeros((len(responses[0]), bins), np.complex64)
        for its_responses, feed in zip(responses, feeds, strict=True):
            played = (fft.rfft(feed.astype(np.float32), size) * gain_and_delay).astype(np.complex64)
            for spectrum, response in zip(spectra, its_responses, strict=True):
                spectrum += fft.rfft(response.astype(np.float32), size) * played
        spectra += self.noise(len(spectra), size)
        recording = np.empty((len(spectra), length), np.float32)
        for channel, spectrum in zip(recording, spectra, strict=True):
            channel[:] = np.clip(fft.irfft(spectrum, size)[:length], -1, 1)
        return recording

    def noise(self, channels: int, size: int) -> Complexes:
        """The spectra [channels, bins] of fresh noise, for a real FFT of this size."""
        amplitudes = 1 / np.clip(self.device.frequencies_hz(size), *RUMBLE_HZ)
        amplitudes *= 10 ** (self.noise_dbfs / 20) * np.sqrt(size / 2 / np.mean(amplitudes**2))
        white = self._random.standard_normal((channels, 2 * len(amplitudes)), np.float32).view(np.complex64)
        noise: Complexes = np.multiply(white, amplitudes.astype(np.float32), out=white)
        return noise


def backend_from_profile(model: DeviceModel, **options: Any) -> VirtualBackend:
    """A card that feeds each of a profile's loudspeakers. If the profile has a partner, that is a copy of the first."""
    reference_gain = max(map(peak_gain, model.each()))  # It is common to all, so that they keep their balance.
    first, *others = (
        VirtualLoudspeaker(device_from_profile(single, reference_gain), single.loudspeaker.outputs)
        for single in model.each()
    )
    if model.partner_outputs:
        others.append(VirtualLoudspeaker(first.device, model.partner_outputs, PARTNER_APART_M, PARTNER_DELAY_S))
    return VirtualBackend(first.device, outputs=first.outputs, others=tuple(others), **options)


def virtual_stream(backend: VirtualBackend, programme: Iterable[Floats]) -> Stream:
    """The stream that the card records while a programme plays, with the programme itself as the reference.

    The programme comes in pieces of any length. Either all are [samples], which every loudspeaker plays, or all are
    [outputs, samples]. The backend may be changed between blocks: a new room moves the device, a new gain turns a
    volume control that the reference does not show, and a new latency makes the stream slip.
    """
    rate = backend.device.sample_rate
    block_samples, history_samples = round(BLOCK_S * rate), HISTORY_S * rate
    responses, history = None, None
    for block in in_blocks(programme, block_samples):
        if responses is not backend.responses():
            responses = backend.responses()
            response_samples = max(round(TAIL_S * rate), *(each.shape[1] for each in responses))
            size = fft.fast_size(block_samples + response_samples)
            transfer_functions = [fft.rfft(each, size) for each in responses]
        if history is None:
            history = np.zeros((*block.shape[:-1], history_samples), np.float32)
        history = np.concatenate([history[..., block_samples:], block], axis=-1)

        # Convolve by overlap-save, with the part of the programme that has reached the loudspeakers by now.
        played = history[..., : history_samples - round(backend.latency_s * rate)][..., -size:]
        gain = np.float32(10 ** (backend.gain_db / 20))
        spectra = backend.noise(len(transfer_functions[0]), size)
        for loudspeaker, transfer_function in zip(backend.loudspeakers, transfer_functions, strict=True):
            spectra = spectra + transfer_function * (fft.rfft(fed_to(loudspeaker.outputs, played), size) * gain)
        yield Block(fft.irfft(spectra, size)[:, -block_samples:].clip(-1, 1), block)


def steered(stereo: Iterable[Floats], steering_now: Callable[[], Steering], sample_rate: int) -> Iterator[Floats]:
    """What a player makes of stereo pieces [2, samples]: blocks [outputs, samples] through its steering.

    `steering_now` is asked before each block. When its answer changes, that block fades from the old one to the new.
    """
    block_samples = round(BLOCK_S * sample_rate)
    size = fft.fast_size(2 * block_samples)
    history, steering = np.zeros((INPUTS, size), np.float32), None
    filters: list[Complexes] = []  # the newest, and the one before it during a fade
    for block in in_blocks(stereo, block_samples):
        history = np.concatenate([history[:, block_samples:], block], axis=1)
        filters = filters[-1:]
        if (wanted := steering_now()) != steering:
            steering, taps = wanted, impulse_responses_of(wanted, sample_rate)[..., : size - block_samples]
            filters.append(np.zeros((INPUTS, wanted.output_count, size // 2 + 1), np.complex64))
            for driver, spectra in zip(wanted.drivers, fft.rfft(taps, size).swapaxes(0, 1), strict=True):
                filters[-1][:, list(driver.channels)] = spectra[:, None]
        spectra = fft.rfft(history, size)[:, None]
        played = [fft.irfft(np.sum(spectra * each, 0), size)[:, -block_samples:] for each in filters]
        yield played[0] + (played[-1] - played[0]) * np.linspace(0, 1, block_samples, dtype=np.float32)


def in_blocks(pieces: Iterable[Floats], length: int) -> Iterator[Floats]:
    """The same samples in blocks [..., length]. Those that are left over at the end are dropped."""
    left_over: list[Floats] = []
    for piece in pieces:
        samples = np.concatenate([*left_over, piece], axis=-1, dtype=np.float32)
        *blocks, rest = np.split(samples, range(length, samples.shape[-1] + 1, length), axis=-1)
        yield from blocks
        left_over = [rest]
