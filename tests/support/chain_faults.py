"""What cards, drivers and amplifiers do to a recording [microphones, samples] at 48 kHz."""

import numpy as np
from scipy import ndimage, signal

RATE = 48_000
FORMANTS_HZ = np.array([450, 1400, 2500])


def lagging(recording, samples):
    """Each channel is late by its own number of samples, which may be fractional."""
    size = recording.shape[1] + 4096
    turns = np.exp(-2j * np.pi * np.outer(samples, np.fft.rfftfreq(size)))
    return np.fft.irfft(np.fft.rfft(recording, size) * turns, size)[:, : recording.shape[1]]


def made_from(recording, rate):
    """The stream has been resampled to this lower rate and back."""
    return signal.resample_poly(signal.resample_poly(recording, rate, RATE, 1), RATE, rate, 1)[:, : recording.shape[1]]


def with_treble(recording, gain_db, corner_hz):
    """A first-order treble control has been turned by this gain."""
    treble = signal.lfilter(*signal.butter(1, corner_hz, "high", fs=RATE), recording)
    return recording + (10 ** (gain_db / 20) - 1) * treble


def crossed_over(recording, corner_hz):
    """The sum of a fourth-order Linkwitz-Riley crossover's two ways."""
    ways = (signal.butter(2, corner_hz, kind, fs=RATE, output="sos") for kind in ("low", "high"))
    return sum(signal.sosfilt(np.vstack([way, way]), recording) for way in ways)


def filtered(recording, order, corner_hz, kind):
    """The sound has passed a Butterworth filter, whose `kind` is "low" or "high"."""
    return signal.sosfilt(signal.butter(order, corner_hz, kind, fs=RATE, output="sos"), recording)


def saturated(recording, distortion):
    """Capsules that saturate softly, with about this much third harmonic at the loudest moment."""
    ceiling = np.abs(recording).max() / np.sqrt(12 * distortion)
    return ceiling * np.tanh(recording / ceiling)


def limited(music, release_s):
    """A limiter that holds the peaks at the music's own rms."""
    fall = np.arange(len(music)) / (release_s * RATE)
    envelope = np.exp(np.maximum.accumulate(np.log(ndimage.maximum_filter1d(np.abs(music), 48) + 1e-9) + fall) - fall)
    return music * ndimage.uniform_filter1d(np.minimum(music.std() / envelope, 1), 48)


def coded(recording, signal_to_noise_db, random):
    """A sub-band codec ahead of the loudspeaker: noise in the band that plays, which follows its level."""
    return recording * (1 + 10 ** (-signal_to_noise_db / 20) * _band(recording.shape[1], 1300, random))


def with_noise(recording, level_db, random, talk=False):
    """A fan sounds from one side, or with `talk` syllables with three formants. The level is over the recording's."""
    times, count = np.arange(recording.shape[1]) / RATE, len(recording)
    sound = _band(len(times), 300, random, order=1)
    if talk:
        pulses = np.diff(np.floor(np.cumsum(130 + 25 * np.sin(9 * times)) / RATE), prepend=0)
        formants = [signal.lfilter(*signal.iirpeak(hz, 6, RATE), pulses) for hz in random.uniform(1, 1.4) * FORMANTS_HZ]
        sound = np.sum(formants, 0) * np.sin(13 * times + random.uniform(0, 3)) ** 2
    heard = lagging(np.tile(sound, (count, 1)), 5 * np.cos(random.uniform(0, 7) - 2 * np.pi * np.arange(count) / count))
    return recording + heard * recording.std() / heard.std() * 10 ** (level_db / 20)


def _band(size, top_hz, random, order=4):
    """Low-passed noise [size] with a standard deviation of 1."""
    noise = filtered(random.standard_normal(size), order, top_hz, "low")
    return noise / noise.std()


def slipped(recording, at):
    """The interleaved stream loses one value at sample `at`, so each channel carries its neighbour from there on."""
    return np.append(np.delete(recording.T.ravel(), at * len(recording)), 0).reshape(-1, len(recording)).T


def settling(recording, size):
    """The converters start with a DC offset of this size, which dies away over some 30 ms."""
    return np.clip(recording + size * np.exp(-np.arange(recording.shape[1]) / 1500), -1, 1)


def without_sign(recording):
    """Samples of 24 bits, stored in the low end of 32, have been read as 32 bits."""
    return ((recording * 2**23).astype(np.int32) & 0xFFFFFF) / 2**31


def offset_binary(recording):
    """Unsigned samples have been read as signed ones, which flips their top bit."""
    return np.where(recording < 0, recording + 1, recording - 1)
