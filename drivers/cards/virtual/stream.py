"""A programme that plays in a virtual room, block by block."""

import time
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from wallsense.drivers.cards.stream import Block, Stream
from wallsense.drivers.cards.virtual.backend import OVERSAMPLING, VirtualBackend
from wallsense.drivers.cards.virtual.responses import TAIL_S, impulse_responses
from wallsense.dsp import fft
from wallsense.dsp.arrays import Floats
from wallsense.dsp.preprocessing.segment import taper
from wallsense.dsp.resampling import interpolate

BLOCK_S = 0.25
GUARD = 256  # samples on either side of a block of the reference, for resampling it


@dataclass(eq=False)
class VirtualStream:
    """Changing the backend's attributes between blocks moves the device, or turns its volume after the reference.

    Its `drift_ppm` is that of a second device which records the reference, and a new `latency_s` is a slip.
    """

    backend: VirtualBackend
    programme: Iterable[Floats]  # in pieces of any length

    def blocks(self) -> Stream:
        rate = self.backend.device.sample_rate
        length = round(BLOCK_S * rate)
        tape: Floats = np.zeros(2 * rate, np.float32)  # the longest latency and the reverberation, then the block
        ahead: Floats = tape[:GUARD]
        placement, position, due_s = None, 0.0, time.monotonic()
        for piece in self.programme:
            ahead = np.concatenate([ahead, piece], dtype=np.float32)
            while len(ahead) >= length + GUARD:
                if placement != (placement := (self.backend.device, self.backend.room)):
                    responses = impulse_responses(*placement)
                    size = fft.fast_size(length + max(responses.shape[1], round(TAIL_S * rate)))
                    spectra = fft.rfft(responses, size)
                tape = np.concatenate([tape[length:], ahead[:length]])
                played = tape[: len(tape) - round(self.backend.latency_s * rate)][-size:]
                played = played + self.backend.distortion * played * played * (8 - 64 * played)
                heard = spectra * (fft.rfft(played, size) * np.float32(10 ** (self.backend.gain_db / 20)))
                heard = fft.irfft(heard + self.backend.noise(len(spectra), size), size)[:, -length:]
                reference, position = self._tapped(
                    np.concatenate([tape[-length - GUARD :], ahead[length:][:GUARD]]), position
                )
                ahead = ahead[length:]
                if self.backend.real_time:
                    due_s += BLOCK_S
                    time.sleep(max(due_s - time.monotonic(), 0))
                yield Block(heard.clip(-1, 1), reference)

    def _tapped(self, guarded: Floats, position: float) -> tuple[Floats, float]:
        """A block as the reference's clock samples it from `position` on, and the position in the next block."""
        if not self.backend.drift_ppm:
            return guarded[GUARD:-GUARD], position
        length, step = len(guarded) - 2 * GUARD, 1 / (1 + self.backend.drift_ppm * 1e-6)
        positions = np.arange(position, length, step)
        size = fft.fast_size(len(guarded))
        fine = fft.irfft(fft.rfft(guarded * taper(len(guarded), GUARD // 2, GUARD // 2), size), size * OVERSAMPLING)
        return OVERSAMPLING * interpolate(fine, (positions + GUARD) * OVERSAMPLING), positions[-1] + step - length
