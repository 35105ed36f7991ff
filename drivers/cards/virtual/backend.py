"""A sound card that plays into a virtual room.

A programme that plays in a virtual room, block by block.

A virtual device that sounds as a profile says a real one does, so that any profile works in the virtual room.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.drivers.cards.backend import Block, Stream
from wallsense.drivers.cards.virtual.acoustics import TAIL_S, Source
from wallsense.drivers.cards.virtual.device import BOX, ORIGIN_SAMPLE, VirtualDevice, flight
from wallsense.drivers.cards.virtual.room import Room
from wallsense.dsp import fft
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.geometry import azimuth_of, speed_of_sound
from wallsense.dsp.take import fed_to

RUMBLE_HZ = (30.0, 300.0)  # between these a room's noise falls by 6 dB an octave; above, it is white


@dataclass(eq=False)
class VirtualBackend:
    """An `AudioBackend`. Any attribute may be changed between takes; a new `room` moves the device.

    Attributes:
        latency_s: The least latency. Each take adds up to `jitter_s`, in fractions of a sample too.
        noise_dbfs: The rms of each channel's noise, whatever the gain.
        seed: None for different noise in every process.
        outputs: Those that feed `device`.
        others: Its further loudspeakers, and its partner.
    """

    device: VirtualDevice = field(default_factory=VirtualDevice)
    room: Room = field(default_factory=Room)
    latency_s: float = 0.02
    jitter_s: float = 0.01
    noise_dbfs: float = -70.0
    gain_db: float = 0.0
    seed: int | None = 0
    outputs: tuple[int, ...] = (0,)
    others: tuple[Source, ...] = ()

    def __post_init__(self) -> None:
        self._random = np.random.default_rng(self.seed)
        self._known: dict[tuple[VirtualDevice, tuple[Source, ...], Room], list[Floats]] = {}

    @property
    def sources(self) -> tuple[Source, ...]:
        return (Source(self.device, self.outputs), *self.others)

    def responses(self) -> list[Floats]:
        """[microphones, samples] for each of `sources`. It is the same list until something has moved."""
        if (placement := (self.device, self.others, self.room)) not in self._known:
            self._known = {placement: [source.responses(self.room) for source in self.sources]}
        return self._known[placement]

    def play_and_record(self, excitation: Floats, tail_s: float) -> Floats:
        playing = [index for index, source in enumerate(self.sources) if excitation.ndim > 1 or not source.apart_m]
        responses = [self.responses()[index] for index in playing]
        feeds = [fed_to(self.sources[index].outputs, excitation) for index in playing]
        return self.play_through(responses, feeds, excitation.shape[-1] + round(tail_s * self.device.sample_rate))

    def play_through(self, responses: Sequence[Floats], feeds: Sequence[Floats], length: int) -> Floats:
        """So many samples of what is heard when each of these loudspeakers is fed its signal."""
        latency = (self.latency_s + self._random.uniform(0, self.jitter_s)) * self.device.sample_rate
        ringing = max(own.shape[1] for own in responses)
        size = fft.fast_size(max(length, round(len(feeds[0]) + ringing + latency) + 1))
        chain = 10 ** (self.gain_db / 20) * np.exp(-1j * np.pi * latency * np.linspace(0, 1, size // 2 + 1))
        spectra = np.zeros((len(responses[0]), len(chain)), np.complex64)
        for own, fed in zip(responses, feeds, strict=True):
            sent = (fft.rfft(fed.astype(np.float32), size) * chain).astype(np.complex64)
            for spectrum, response in zip(spectra, own, strict=True):  # one microphone at a time, to spare memory
                spectrum += fft.rfft(response.astype(np.float32), size) * sent
        spectra += self.noise(len(spectra), size)
        recording = np.empty((len(spectra), length), np.float32)
        for channel, spectrum in zip(recording, spectra, strict=True):
            channel[:] = np.clip(fft.irfft(spectrum, size)[:length], -1, 1)
        return recording

    def noise(self, channels: int, size: int) -> Complexes:
        shape = 1 / np.clip(self.device.frequencies_hz(size), *RUMBLE_HZ)
        shape *= 10 ** (self.noise_dbfs / 20) * np.sqrt(size / 2 / np.mean(shape**2))
        white = self._random.standard_normal((channels, 2 * len(shape)), np.float32).view(np.complex64)
        noise: Complexes = np.multiply(white, shape.astype(np.float32), out=white)
        return noise


BLOCK_S = 0.25
HISTORY_S = 2  # holds the latency, the reverberation and a block


def virtual_stream(backend: VirtualBackend, programme: Iterable[Floats]) -> Stream:
    """The programme comes in pieces of any length: all [samples] for every source, or all [outputs, samples].

    Changing the backend between blocks moves the device, turns its volume after the reference, or slips its latency.
    """
    rate, responses, history = backend.device.sample_rate, None, None
    length = round(BLOCK_S * rate)
    for block in in_blocks(programme, length):
        if responses is not (responses := backend.responses()):
            size = fft.fast_size(length + max(round(TAIL_S * rate), *(each.shape[1] for each in responses)))
            spectra = [fft.rfft(each, size) for each in responses]
        if history is None:
            history = np.zeros((*block.shape[:-1], HISTORY_S * rate), np.float32)
        history = np.concatenate([history[..., length:], block], -1)
        played = history[..., : HISTORY_S * rate - round(backend.latency_s * rate)][..., -size:]
        heard, gain = backend.noise(len(spectra[0]), size), np.float32(10 ** (backend.gain_db / 20))
        for source, spectrum in zip(backend.sources, spectra, strict=True):
            heard = heard + spectrum * (fft.rfft(fed_to(source.outputs, played), size) * gain)
        yield Block(fft.irfft(heard, size)[:, -length:].clip(-1, 1), block)


def in_blocks(pieces: Iterable[Floats], length: int) -> Iterator[Floats]:
    rest: list[Floats] = []
    for piece in pieces:
        samples = np.concatenate([*rest, piece], -1, dtype=np.float32)
        *blocks, last = np.split(samples, range(length, samples.shape[-1] + 1, length), -1)
        yield from blocks
        rest = [last]


LAG_STEPS = 8  # to a sample
PARTNER_APART_M, PARTNER_DELAY_S = 1.6, 0.002


@dataclass(frozen=True, slots=True, eq=False)
class MeasuredLoudspeaker:
    """Off the horizontal plane, it takes the response at the same angle from the front."""

    responses: Floats  # [angles, samples], emitting at `ORIGIN_SAMPLE`
    lags: Floats  # [angles]: how many samples after each the next one arrives

    def response(self, directions: Floats, frequencies_hz: Floats) -> Complexes:
        angles, bins = len(self.responses), len(frequencies_hz)
        turns = np.copysign(np.arccos(np.clip(directions[..., 0], -1, 1)), directions[..., 1]) / (2 * np.pi)
        before = np.floor(turns * angles).astype(int)
        share = (turns * angles - before)[..., None]
        lag = self.lags[before % angles][..., None]
        cycles_a_sample = np.linspace(0, 0.5, bins)
        first, second = (fft.rfft(self.responses[(before + step) % angles], 2 * bins - 2) for step in (0, 1))
        blend = (1 - share) * first + share * second * flight(-lag, cycles_a_sample, 1.0)
        response: Complexes = blend * flight(share * lag - ORIGIN_SAMPLE, cycles_a_sample, 1.0)
        return response.astype(np.complex64)


def backend_from_profile(model: DeviceModel, **options: Any) -> VirtualBackend:
    """A card that feeds each of the profile's loudspeakers, and a partner that is like the first."""
    peak = max(map(_peak, model.each()))  # one for all, so that they keep their balance
    first, *others = (Source(device_from_profile(one, peak), one.loudspeaker.outputs) for one in model.each())
    if model.partner_outputs:
        others.append(Source(first.device, model.partner_outputs, PARTNER_APART_M, PARTNER_DELAY_S))
    return VirtualBackend(first.device, outputs=first.outputs, others=tuple(others), **options)


def device_from_profile(model: DeviceModel, peak: float | None = None) -> VirtualDevice:
    """With one loudspeaker's geometry, directivity and direct path. Without those, it is a small box.

    A profile's level is arbitrary, and the virtual card must not clip. So its `peak` becomes a gain of 1.
    """
    device = VirtualDevice(
        sample_rate=model.sample_rate, microphones_m=model.microphones_m, loudspeaker_m=model.loudspeaker.position_m
    )
    known = model.loudspeaker.calibration
    if (directivity := _directivity(model)) is None:
        outwards_deg = azimuth_of(model.loudspeaker.position_m) if model.fed_separately else 0.0
        return replace(device, loudspeaker=replace(BOX, axis_deg=outwards_deg))
    size = fft.fast_size(2 * directivity.shape[1])
    spectra, scale = fft.rfft(directivity, size), 1 / (peak or _peak(model))
    likeness = fft.irfft(np.roll(spectra, -1, 0) * spectra.conj() * scale**2, size * LAG_STEPS)
    lags = (likeness.argmax(1) / LAG_STEPS + size / 2) % size - size / 2
    direct_path = None if known.direct_path is None else _from_origin(known.direct_path, known.origin_sample) * scale
    loudspeaker = MeasuredLoudspeaker(directivity * scale, lags)
    return replace(device, loudspeaker=loudspeaker, direct_path=direct_path, parallax=known.parallax)


def _directivity(model: DeviceModel) -> Floats | None:
    """[angles, samples]. Where none was measured, the direct path stands in for it."""
    known = model.loudspeaker.calibration
    if known.directivity is not None:
        return _from_origin(known.directivity, known.origin_sample)
    if known.direct_path is None:
        return None
    path_m = float(np.linalg.norm(model.microphones_m[0] - model.loudspeaker.position_m))
    flight_samples = round(path_m / speed_of_sound(known.temperature_c) * model.sample_rate)
    return _from_origin(known.direct_path[:1], known.origin_sample + flight_samples) * path_m


def _peak(model: DeviceModel) -> float:
    if (directivity := _directivity(model)) is None:
        return 0.0
    return float(np.abs(fft.rfft(directivity, fft.fast_size(2 * directivity.shape[1]))).max())


def _from_origin(responses: Floats, origin_sample: int) -> Floats:
    """Cut or padded, so that `origin_sample` becomes `ORIGIN_SAMPLE`."""
    return np.pad(responses.astype(np.float32), ((0, 0), (ORIGIN_SAMPLE, 0)))[:, origin_sample:]
