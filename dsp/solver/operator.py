"""The paper's Φ, from image sources on a polar grid to the microphones' responses, without its matrix."""

from functools import cached_property

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.dsp.fft import fast_size, irfft, rfft
from wallsense.dsp.jit import compiled


class EchoOperator:
    """Column (p, q) of Φ is `kernels[p]`, delayed by q samples.

    A kernel holds both the loudspeaker's response towards one direction and each microphone's delay from
    it, so the array may have any shape. Transforms run in the kernels' precision.

    Args:
        kernels: [directions, microphones, taps].
        ranges: The number of delays, one sample apart.

    Attributes:
        gram_table: Empty, or all of ΦᵀΦ: [a, taps − 1 + lag, b] is column (a, q) times column (b, q + lag), for any q.
    """

    def __init__(self, kernels: Floats, ranges: int) -> None:
        if kernels.ndim != 3 or kernels.size == 0 or ranges < 1:
            raise ValueError(f"Expected [directions, microphones, taps] and a range, got {kernels.shape} and {ranges}.")
        self.kernels = kernels if kernels.dtype == np.float32 else np.asarray(kernels, np.float64)
        self.directions, self.microphones, self.taps = kernels.shape
        self.ranges = int(ranges)
        self.samples = self.ranges + self.taps - 1
        self.gram_table: Floats = np.zeros((0, 0, 0))
        self._size = fast_size(self.samples)
        self._spectra = rfft(self.kernels, self._size)

    @cached_property
    def flat_kernels(self) -> Floats:
        """[directions, taps · microphones] in double precision, as the solver reads them."""
        return np.array(self.kernels.transpose(0, 2, 1), np.float64, order="C").reshape(self.directions, -1)

    def tabulate(self) -> None:
        """Fill `gram_table`, which spares the solver its transforms. It pays on few directions and many solves."""
        self.gram_table = _cross_correlate(self.flat_kernels, self.microphones)

    def forward(self, sources: Floats) -> Floats:
        """Φs: [directions, ranges] to [microphones, samples]."""
        spectra = self._transform(sources, (self.directions, self.ranges))
        return irfft(np.einsum("pmf,pf->mf", self._spectra, spectra), self._size)[:, : self.samples]

    def adjoint(self, responses: Floats) -> Floats:
        """Φᵀh, a matched filter and delay-and-sum: [microphones, samples] to [directions, ranges]."""
        spectra = self._transform(responses, (self.microphones, self.samples))
        return irfft(_match(self._spectra, spectra), self._size)[:, : self.ranges]

    def _transform(self, signals: Floats, shape: tuple[int, int]) -> Complexes:
        if signals.shape != shape:
            raise ValueError(f"Expected an array of shape {shape}, got {signals.shape}.")
        return rfft(signals.astype(self.kernels.dtype, copy=False), self._size)


@compiled
def _match(kernels: Complexes, responses: Complexes) -> Complexes:
    """The cross-spectra [directions, bins], summed over the microphones."""
    directions, microphones, bins = kernels.shape
    matched = np.zeros((directions, bins), kernels.dtype)
    for direction in range(directions):
        for microphone in range(microphones):
            for index in range(bins):
                matched[direction, index] += (
                    kernels[direction, microphone, index].conjugate() * responses[microphone, index]
                )
    return matched


@compiled
def _cross_correlate(kernels: Floats, microphones: int) -> Floats:
    """Two kernels against four at a time, which keeps the sums in registers. For short kernels that beats an FFT."""
    directions, length = kernels.shape
    taps, last = length // microphones, directions - 1
    table = np.empty((directions, 2 * taps - 1, directions))
    for a in range(0, directions, 2):
        for b in range(0, directions, 4):
            early, late = (a, min(a + 1, last)), (b, min(b + 1, last), min(b + 2, last), min(b + 3, last))
            for lag in range(taps):
                shift = np.uint64(lag * microphones)
                xp = xq = xr = xs = yp = yq = yr = ys = 0.0
                for i in range(np.uint64(length) - shift):
                    x, y = kernels[early[0], i + shift], kernels[early[1], i + shift]
                    p, q, r, s = kernels[late[0], i], kernels[late[1], i], kernels[late[2], i], kernels[late[3], i]
                    xp, xq, xr, xs = xp + x * p, xq + x * q, xr + x * r, xs + x * s
                    yp, yq, yr, ys = yp + y * p, yq + y * q, yr + y * r, ys + y * s
                for place, product in enumerate((xp, xq, xr, xs, yp, yq, yr, ys)):
                    one, other = early[place // 4], late[place % 4]
                    table[one, taps - 1 + lag, other] = table[other, taps - 1 - lag, one] = product
    return table
