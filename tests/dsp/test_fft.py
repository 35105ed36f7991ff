"""The FFTs against numpy's."""

import numpy as np
import pytest

from wallsense.dsp import fft


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_results_outlast_later_transforms_of_any_size(dtype):
    random = np.random.default_rng(0)
    shapes = [(6, 512), (100,), (2, 3, 64), (2, fft.BUFFER_BYTES // 8), (6, 512)]
    signals = [random.normal(size=shape).astype(dtype) for shape in shapes]
    spectra = [fft.rfft(signal, signal.shape[-1]) for signal in signals]
    back = [fft.irfft(spectrum, shape[-1]) for spectrum, shape in zip(spectra, shapes, strict=True)]
    for signal, spectrum, samples in zip(signals, spectra, back, strict=True):
        assert samples.dtype == dtype
        assert np.abs(spectrum - np.fft.rfft(signal)).max() < 1e-5 * np.sqrt(signal.shape[-1])
        assert np.abs(samples - signal).max() < 1e-5
