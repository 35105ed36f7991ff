"""A programme that plays in a virtual room, block by block."""

from collections.abc import Iterable, Iterator

import numpy as np

from wallsense.drivers.cards.backend import Block, Stream
from wallsense.drivers.cards.virtual.backend import VirtualBackend
from wallsense.drivers.cards.virtual.responses import TAIL_S
from wallsense.dsp import fft
from wallsense.dsp.arrays import Floats
from wallsense.dsp.take import fed_to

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
