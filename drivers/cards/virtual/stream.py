"""A programme that plays in a virtual room, block by block."""

import time
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain

import numpy as np

from wallsense.drivers.cards.stream import Block, Stream
from wallsense.drivers.cards.virtual.backend import OVERSAMPLING, VirtualBackend
from wallsense.drivers.cards.virtual.responses import TAIL_S
from wallsense.dsp import fft
from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.preprocessing.segment import taper
from wallsense.dsp.resampling import interpolate
from wallsense.dsp.take import fed_to

BLOCK_S = 0.25
GUARD = 256  # samples on either side of a block of the reference, for resampling it


@dataclass(eq=False)
class VirtualStream:
    """Changing the backend's attributes between blocks moves the device, or turns its volume after the reference.

    Its `drift_ppm` is that of a second device which records the reference, and a new `latency_s` is a slip.
    """

    backend: VirtualBackend
    programme: Iterable[Floats]  # in pieces of any length: all [samples] for every source, or all [outputs, samples]

    def blocks(self) -> Stream:
        rate = self.backend.device.sample_rate
        length = round(BLOCK_S * rate)
        pieces = iter(self.programme)
        if (first := next(pieces, None)) is None:
            return
        tape: Floats = np.zeros((*first.shape[:-1], 2 * rate), np.float32)  # latency and reverberation, then the block
        ahead: Floats = tape[..., :GUARD]
        responses, position, due_s = None, 0.0, time.monotonic()
        for piece in chain([first], pieces):
            ahead = np.concatenate([ahead, piece], -1, dtype=np.float32)
            while ahead.shape[-1] >= length + GUARD:
                if responses is not (responses := self.backend.responses()):
                    size = fft.fast_size(length + max(round(TAIL_S * rate), *(each.shape[1] for each in responses)))
                    spectra = [fft.rfft(each, size) for each in responses]
                tape = np.concatenate([tape[..., length:], ahead[..., :length]], -1)
                heard = self._heard(tape[..., : 2 * rate - round(self.backend.latency_s * rate)][..., -size:], spectra)
                guarded = np.concatenate([tape[..., -length - GUARD :], ahead[..., length : length + GUARD]], -1)
                reference, position = self._tapped(guarded, position)
                ahead = ahead[..., length:]
                if self.backend.real_time:
                    due_s += BLOCK_S
                    time.sleep(max(due_s - time.monotonic(), 0))
                yield Block(heard[:, -length:].clip(-1, 1), reference)

    def _heard(self, played: Floats, spectra: list[Complexes]) -> Floats:
        """Through each source's responses, by a circular convolution."""
        size, gain = 2 * (spectra[0].shape[1] - 1), np.float32(10 ** (self.backend.gain_db / 20))
        heard = self.backend.noise(len(spectra[0]), size)
        for source, spectrum in zip(self.backend.sources, spectra, strict=True):
            fed = fed_to(source.outputs, played)
            driven = fed + self.backend.distortion * fed * fed * (8 - 64 * fed)
            heard = heard + spectrum * (fft.rfft(driven, size) * gain)
        return fft.irfft(heard, size)

    def _tapped(self, guarded: Floats, position: float) -> tuple[Floats, float]:
        """A block as the reference's clock samples it from `position` on, and the position in the next block."""
        if not self.backend.drift_ppm:
            return guarded[..., GUARD:-GUARD], position
        whole, step = guarded.shape[-1], 1 / (1 + self.backend.drift_ppm * 1e-6)
        length, size = whole - 2 * GUARD, fft.fast_size(whole)
        positions = np.arange(position, length, step)
        fine = fft.irfft(fft.rfft(guarded * taper(whole, GUARD // 2, GUARD // 2), size), size * OVERSAMPLING)
        tapped = np.apply_along_axis(interpolate, -1, fine, (positions + GUARD) * OVERSAMPLING)
        return OVERSAMPLING * tapped, positions[-1] + step - length
