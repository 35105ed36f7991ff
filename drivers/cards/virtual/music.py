"""Music to play in the virtual room: drums, a bass line, chords and a tune, made up bar by bar."""

from collections.abc import Iterator
from itertools import count

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.dsp import fft

LEVEL_DBFS = -26.0  # the music's rms level, roughly
MIX_RMS = 0.4  # the rms of a bar as it is mixed, before it is scaled to that level
STEPS_PER_BAR = 8  # A step is an eighth note.
MINOR_SCALE = np.array([0, 2, 3, 5, 7, 8, 10])  # in semitones above the key note
CHORD_ROOTS = (0, 5, 2, 6)  # the chord progression, in degrees of the scale, with one chord a bar
MIN_PAN_GAIN = 0.1  # A sound's gain on each output is drawn from between this and 1.
WAVETABLE_SAMPLES = 2048  # in one cycle of a note


def music(sample_rate: int, seed: int | None = 0, outputs: int = 0) -> Iterator[Floats]:
    """Bars without end. The seed sets the key, the tempo and the tune.

    Each bar is [samples], or with `outputs` it is [outputs, samples], and each sound is panned at random.
    """
    random = np.random.default_rng(seed)
    panning = np.random.default_rng(seed)  # It is separate, so that the number of outputs does not change the notes.
    beats_per_minute = random.uniform(90, 140)
    step_samples = round(sample_rate * 30 / beats_per_minute)
    key_hz = 55 * 2 ** random.uniform(0, 0.6)
    overhang = np.zeros((max(outputs, 1), STEPS_PER_BAR * step_samples), np.float32)  # what rings on into the next bar

    def note(degree: int, octave: int, steps: int, roll_off: float) -> Floats:
        pitch_hz = key_hz * 2 ** (octave + degree // 7 + MINOR_SCALE[degree % 7] / 12)
        return _plucked_note(pitch_hz, steps * step_samples, roll_off, sample_rate)

    for bar_number in count():
        root = CHORD_ROOTS[bar_number % len(CHORD_ROOTS)]
        # Each sound is the step at which it starts, and its samples. The chord comes first.
        sounds = [(0, 0.25 * note(root + interval, 2, STEPS_PER_BAR, 1.2)) for interval in (0, 2, 4)]
        for step in range(STEPS_PER_BAR):
            sounds.append((step, random.uniform(0.1, 0.25) * _drum(7000, 0.04, sample_rate, random)))  # hi-hat
            if step % 2 == 0:
                sounds.append((step, note(root, 0, 2, 2.0)))  # bass
            if step % 4 == 2:
                sounds.append((step, 0.7 * _drum(1500, 0.08, sample_rate, random)))  # snare
            if random.random() < 0.7:
                sounds.append((step, 0.4 * note(root + int(random.integers(8)), 3, 2, 1.4)))  # tune

        two_bars = np.hstack([overhang, np.zeros_like(overhang)])
        for step, sound in sounds:
            gains = panning.uniform(MIN_PAN_GAIN, 1, (len(two_bars), 1))
            start = step * step_samples
            panned = gains / np.sqrt(np.mean(gains**2)) * sound[: two_bars.shape[1] - start]
            two_bars[:, start : start + len(sound)] += panned
        bar, overhang = np.split(two_bars, 2, axis=1)
        yield (bar if outputs else bar[0]) * np.float32(10 ** (LEVEL_DBFS / 20) / MIX_RMS)


def _plucked_note(pitch_hz: float, length: int, roll_off: float, sample_rate: int) -> Floats:
    """[length] samples of a note whose nth harmonic has the amplitude 1 / n ** roll_off."""
    harmonics = np.arange(1, min(0.4 * sample_rate / pitch_hz, 40))
    cycle = np.fft.irfft(np.concatenate([[0], -0.5j * WAVETABLE_SAMPLES / harmonics**roll_off]), WAVETABLE_SAMPLES)
    samples = np.arange(length)
    phases = samples * (pitch_hz / sample_rate) % 1 * WAVETABLE_SAMPLES
    wave = np.interp(phases, np.arange(WAVETABLE_SAMPLES + 1), np.append(cycle, cycle[0]))
    attack = np.minimum(samples / (0.005 * sample_rate), 1)
    note: Floats = wave * attack * (1 - samples / length) ** 2
    return note


def _drum(centre_hz: float, decay_s: float, sample_rate: int, random: np.random.Generator) -> Floats:
    """[samples] of a decaying burst of noise, in a band a few octaves wide."""
    size = fft.fast_size(round(6 * decay_s * sample_rate))
    ratios = np.fft.rfftfreq(size, 1 / sample_rate) / centre_hz
    noise = fft.irfft(fft.rfft(random.standard_normal(size), size) * ratios / (1 + ratios**2), size)
    drum: Floats = noise / noise.std() * np.exp(-np.arange(size) / (decay_s * sample_rate))
    return drum
