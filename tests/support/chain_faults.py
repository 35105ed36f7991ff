"""What cards, drivers and amplifiers do to a recording [microphones, samples] at 48 kHz."""

import numpy as np
from scipy import signal

RATE = 48_000


def lagging(recording, samples):
    size = recording.shape[1] + 4096
    turns = np.exp(-2j * np.pi * np.outer(samples, np.fft.rfftfreq(size)))
    return np.fft.irfft(np.fft.rfft(recording, size) * turns, size)[:, : recording.shape[1]]


def made_from(recording, rate):
    return signal.resample_poly(signal.resample_poly(recording, rate, RATE, 1), RATE, rate, 1)[:, : recording.shape[1]]


def with_treble(recording, gain_db, corner_hz):
    treble = signal.lfilter(*signal.butter(1, corner_hz, "high", fs=RATE), recording)
    return recording + (10 ** (gain_db / 20) - 1) * treble


def crossed_over(recording, corner_hz):
    """The sum of a fourth-order Linkwitz-Riley crossover's two ways."""
    ways = (signal.butter(2, corner_hz, kind, fs=RATE, output="sos") for kind in ("low", "high"))
    return sum(signal.sosfilt(np.vstack([way, way]), recording) for way in ways)


def filtered(recording, order, corner_hz, kind):
    return signal.sosfilt(signal.butter(order, corner_hz, kind, fs=RATE, output="sos"), recording)


def settling(recording, size):
    """The converters start from the rail."""
    return np.clip(recording + size * np.exp(-np.arange(recording.shape[1]) / 1500), -1, 1)


def without_sign(recording):
    """24 bits in the low end of 32, read as 32."""
    return ((recording * 2**23).astype(np.int32) & 0xFFFFFF) / 2**31


def offset_binary(recording):
    return np.where(recording < 0, recording + 1, recording - 1)
