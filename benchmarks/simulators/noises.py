"""Synthetic household sounds with which to disturb a virtual take."""

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.drivers.cards.virtual.device import VirtualDevice, unit_vectors
from wallsense.dsp import fft


def knock(sample_rate: int, random: np.random.Generator) -> Floats:
    """A knock [samples] with a peak of 1: a click, and the ringing of a few modes of wood."""
    times_s = np.arange(round(0.08 * sample_rate)) / sample_rate
    modes_hz = random.uniform(150, 2500, (6, 1))
    ringing = np.sum(np.sin(2 * np.pi * modes_hz * times_s) * np.exp(-times_s * modes_hz / 8), 0)
    return _peaking_at_one(ringing + 2 * random.normal(size=len(times_s)) * np.exp(-times_s / 0.002))


def bark(sample_rate: int, random: np.random.Generator) -> Floats:
    """A bark [samples] with a peak of 1: a fifth of a second of a hoarse voice whose pitch rises and falls."""
    progress = np.linspace(0, 1, round(0.2 * sample_rate))
    pitch_hz = random.uniform(300, 550) * (1 + 0.4 * np.sin(np.pi * progress))
    phase = 2 * np.pi * np.cumsum(pitch_hz) / sample_rate
    harmonics = np.arange(1, int(min(7000, sample_rate / 2) / pitch_hz.max()) + 1)[:, None]
    voice = np.sum(np.sin(harmonics * phase) / (1 + (harmonics * pitch_hz / 1500) ** 2), 0)
    return _peaking_at_one(
        voice * (1 + 0.3 * random.normal(size=len(progress))) * np.sqrt(progress) * (1 - progress) ** 2
    )


def disturbed(
    recording: Floats, sound: Floats, device: VirtualDevice, random: np.random.Generator, at_s: float
) -> Floats:
    """The recording [microphones, samples] with `sound` added at `at_s`, from 1 m away in a random direction."""
    size = fft.fast_size(len(sound) + device.sample_rate // 100)
    heard = device.receive(unit_vectors(random.normal(size=3)), device.frequencies_hz(size), 20.0)
    mixed = recording.copy()
    stretch = mixed[:, round(at_s * device.sample_rate) :][:, :size]
    stretch += fft.irfft(heard * fft.rfft(sound, size), size)[:, : stretch.shape[1]]
    return np.clip(mixed, -1, 1)


def _peaking_at_one(sound: Floats) -> Floats:
    scaled: Floats = (sound / np.abs(sound).max()).astype(np.float32)
    return scaled
