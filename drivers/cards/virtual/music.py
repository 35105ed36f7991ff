"""Music to play in the virtual room: drums, a bass, chords and a tune, made up bar by bar."""

from collections.abc import Iterator
from itertools import count

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.dsp import fft

LEVEL_DBFS = -26.0  # rms
STEPS = 8  # to a bar
SCALE = np.array([0, 2, 3, 5, 7, 8, 10])  # minor, in semitones
PROGRESSION = (0, 5, 2, 6)  # degrees of the scale
MIN_PAN = 0.1  # of a sound's gain on one output, beside the most on another
PERIOD = 2048  # samples in the table of one cycle of a note


def music(sample_rate: int, seed: int | None = 0, outputs: int = 0) -> Iterator[Floats]:
    """Bars without end: [samples], or [outputs, samples] with each sound panned. The seed sets key, tempo and tune."""
    random, panning = np.random.default_rng(seed), np.random.default_rng(seed)
    step = round(sample_rate * 30 / random.uniform(90, 140))
    key_hz = 55 * 2 ** random.uniform(0, 0.6)
    ringing = np.zeros((max(outputs, 1), STEPS * step), np.float32)

    def note(degree: int, octave: int, steps: int, brightness: float) -> Floats:
        pitch_hz = key_hz * 2 ** (octave + degree // 7 + SCALE[degree % 7] / 12)
        return _note(pitch_hz, steps * step, brightness, sample_rate)

    for number in count():
        root = PROGRESSION[number % len(PROGRESSION)]
        sounds = [(0, 0.25 * note(root + third, 2, STEPS, 1.2)) for third in (0, 2, 4)]
        for beat in range(STEPS):
            sounds.append((beat, random.uniform(0.1, 0.25) * _drum(7000, 0.04, sample_rate, random)))
            if beat % 2 == 0:
                sounds.append((beat, note(root, 0, 2, 2.0)))
            if beat % 4 == 2:
                sounds.append((beat, 0.7 * _drum(1500, 0.08, sample_rate, random)))
            if random.random() < 0.7:
                sounds.append((beat, 0.4 * note(root + int(random.integers(8)), 3, 2, 1.4)))
        bars = np.hstack([ringing, np.zeros_like(ringing)])
        for beat, sound in sounds:
            pan = panning.uniform(MIN_PAN, 1, (len(bars), 1))
            panned = pan / np.sqrt(np.mean(pan**2)) * sound[: bars.shape[1] - beat * step]
            bars[:, beat * step :][:, : len(sound)] += panned
        bar, ringing = np.split(bars, 2, 1)
        yield (bar if outputs else bar[0]) * np.float32(10 ** (LEVEL_DBFS / 20) / 0.4)


def _note(pitch_hz: float, length: int, slope: float, sample_rate: int) -> Floats:
    """Plucked, with harmonics that fall as this power of their number."""
    harmonics = np.arange(1, min(0.4 * sample_rate / pitch_hz, 40))
    cycle = np.fft.irfft(np.concatenate([[0], -0.5j * PERIOD / harmonics**slope]), PERIOD)
    steps = np.arange(length)
    wave = np.interp(steps * (pitch_hz / sample_rate) % 1 * PERIOD, np.arange(PERIOD + 1), np.append(cycle, cycle[0]))
    note: Floats = wave * np.minimum(steps / (0.005 * sample_rate), 1) * (1 - steps / length) ** 2
    return note


def _drum(centre_hz: float, decay_s: float, sample_rate: int, random: np.random.Generator) -> Floats:
    """A burst of noise, a few octaves wide."""
    size = fft.fast_size(round(6 * decay_s * sample_rate))
    ratios = np.fft.rfftfreq(size, 1 / sample_rate) / centre_hz
    noise = fft.irfft(fft.rfft(random.standard_normal(size), size) * ratios / (1 + ratios**2), size)
    drum: Floats = noise / noise.std() * np.exp(-np.arange(size) / (decay_s * sample_rate))
    return drum
