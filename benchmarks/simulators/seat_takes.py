"""A microphone at a seat in a room with modes, and what can go wrong with its recording of a sweep."""

import io
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import soundfile
from scipy import signal
from simulators.modal_rooms import RATE, ModalRoom, through_driver
from simulators.noises import bark

from wallsense.base.arrays import Floats

FULL_SCALE_DB = 115.0  # the sound pressure level of a tone that just clips the microphone
SUBWOOFER = np.vstack(
    [signal.butter(4, 28, "high", fs=RATE, output="sos"), signal.butter(4, 90, fs=RATE, output="sos")]
)


def random_room(random: np.random.Generator) -> ModalRoom:
    length_m, width_m = random.integers(45, 66) / 10, random.integers(33, 46) / 10
    return ModalRoom((length_m, width_m, 2.5), (0, 0), random.uniform(0.3, 0.9), bass_ringing=random.uniform(1, 1.8))


@dataclass(eq=False)
class Seat:
    """One loudspeaker or subwoofer, heard from 1 to 5 m away.

    Attributes:
        response: [samples] from the card's output to the microphone's input.
        distortion: The fraction of second and of third harmonic in the bass at -12 dBFS.
        rumble_db: The sound pressure level of the room's noise, which falls by 6 dB an octave and swells and fades.
    """

    response: Floats
    distortion: float
    rumble_db: float
    latency_s: float
    clock_ppm: float
    random: np.random.Generator

    @classmethod
    def at_random(cls, room: ModalRoom, is_subwoofer: bool, random: np.random.Generator) -> "Seat":
        source_m = np.array([random.uniform(0.3, 1), random.uniform(0.4, room.size_m[1] - 0.4), 0.8])
        head_m = source_m
        while not 1 <= np.linalg.norm(head_m - source_m) <= 5:
            head_m = np.array([*random.uniform(0.4, np.subtract(room.size_m[:2], 0.4)), 1.1])
        response = room.responses(source_m, head_m[None])[0]
        times_s = np.arange(len(response)) / RATE
        # The modes end at 800 Hz. Above them the reverberation is noise, and something may stand in the direct path.
        tail = random.standard_normal(len(response)) * np.exp(-room.damping * times_s) * (times_s > 0.03)
        tail *= np.sqrt(2 * room.damping * room.midrange_power / RATE)
        response += signal.sosfilt(signal.butter(4, 700, "high", fs=RATE, output="sos"), tail)
        response[times_s < (np.linalg.norm(head_m - source_m) + 0.2) / room.speed_m_s] *= random.choice([1, 1, 0.3])
        if is_subwoofer:
            response = signal.sosfilt(SUBWOOFER, response)
        else:
            response = through_driver(response, random.choice(["sealed", "ported"]), random.uniform(0.8, 1.6))
        loudest_db = random.uniform(95, 112)  # at 1 m, for a tone at full scale
        return cls(
            response * 10 ** ((loudest_db - FULL_SCALE_DB) / 20),
            distortion=random.uniform(0, 0.1),
            rumble_db=random.uniform(40, 56),
            latency_s=random.choice([0.05, 0.2, random.uniform(1, 3.9)]),
            clock_ppm=random.uniform(-400, 400),
            random=random,
        )

    def record(self, played: Floats, tail_s: float) -> Floats:
        """[samples]: the recording of [outputs, samples], until `tail_s` after they were given to the player."""
        feed = np.pad(played.sum(0), (round(self.latency_s * RATE), round(tail_s * RATE)))
        feed = feed[: played.shape[1] + round(tail_s * RATE)]
        excursion = 4 * signal.sosfilt(signal.butter(2, 70, fs=RATE, output="sos"), feed)
        feed = feed + self.distortion * (excursion**2 / 2 - excursion**3)
        heard = signal.fftconvolve(feed, self.response)[: len(feed)]
        # A linear interpolation would dull the treble, so the clock is applied at eight times the rate.
        fine = signal.resample_poly(heard.astype(np.float32), 8, 1)
        heard = fine.take(np.round(8 * np.arange(len(heard)) * (1 + self.clock_ppm / 1e6)).astype(int), mode="clip")
        return np.clip(heard + self._noise(len(heard)), -1, 1).astype(np.float32)

    def _noise(self, length: int) -> Floats:
        times_s = np.arange(length) / RATE
        rumble = signal.sosfilt(
            signal.butter(1, (15, 35), "band", fs=RATE, output="sos"), self.random.normal(size=length)
        )
        swell_db = 3 * np.sin(2 * np.pi * self.random.uniform(0.05, 0.3) * times_s + self.random.uniform(0, 7))
        hum = 0.2 * np.sin(2 * np.pi * 50 * times_s) + 0.1 * np.sin(2 * np.pi * 100 * times_s)
        noise = (rumble / rumble.std() * 10 ** (swell_db / 20) + hum) * 10 ** (
            (self.rumble_db - FULL_SCALE_DB - 3) / 20
        )
        return noise + 10 ** ((28 - FULL_SCALE_DB) / 20) * self.random.normal(size=length)


# Each fault takes a recording, the samples at which the sweep's bass begins and ends in it, and a generator.
Fault = Callable[[Floats, tuple[int, int], np.random.Generator], Floats]


def thud(random: np.random.Generator) -> Floats:
    """[samples] with a peak of 1: a heavy blow, and the room's ringing after it."""
    times_s = np.arange(RATE // 2) / RATE
    band = signal.butter(2, (25, random.uniform(80, 400)), "band", fs=RATE, output="sos")
    sound = signal.sosfilt(band, random.normal(size=len(times_s))) * np.exp(-times_s / random.uniform(0.03, 0.1))
    return sound / np.abs(sound).max()


def footsteps(random: np.random.Generator) -> Floats:
    return np.concatenate([np.pad(thud(random), (0, RATE // 10)) for _ in range(4)])


def with_sound(make: Callable[[np.random.Generator], Floats]) -> Fault:
    """The fault of a sound that begins during the bass, and peaks from 10 dB below the sweep to 15 dB above it."""

    def fault(recording: Floats, bass: tuple[int, int], random: np.random.Generator) -> Floats:
        sound = make(random) * np.abs(recording).max() * 10 ** (random.uniform(-10, 15) / 20)
        return recording + np.pad(sound, (random.integers(*bass), len(recording)))[: len(recording)]

    return fault


def lose_samples(recording: Floats, bass: tuple[int, int], random: np.random.Generator) -> Floats:
    return np.delete(recording, random.integers(*bass) + np.arange(random.choice([48, 256, 1024, 4096])))


def zero_samples(recording: Floats, bass: tuple[int, int], random: np.random.Generator) -> Floats:
    zeroed = recording.copy()
    zeroed[random.integers(*bass) :][: random.choice([256, 1024, 4096])] = 0
    return zeroed


def automatic_gain(recording: Floats, _: tuple[int, int], random: np.random.Generator) -> Floats:
    """A gain that falls at once to hold the loudest 10 to 20 dB of the sweep at one level, and recovers slowly."""
    block = RATE // 100
    peaks = np.abs(np.pad(recording, (0, -len(recording) % block))).reshape(-1, block).max(1)
    ceiling, recovery = peaks.max() * 10 ** (-random.uniform(10, 20) / 20), 10 ** (random.uniform(5, 30) / 2000)
    gains = [1.0]
    for peak in peaks:
        gains.append(min(gains[-1] * recovery, ceiling / peak, 1))
    return recording * np.interp(np.arange(len(recording)) / block, np.arange(len(gains)), gains)


def encoded(file_format: str) -> Fault:
    """What is left of a recording in a lossy format, at libsndfile's default quality."""

    def fault(recording: Floats, *_: object) -> Floats:
        file = io.BytesIO()
        soundfile.write(file, recording, RATE, format=file_format)
        file.seek(0)
        return soundfile.read(file)[0]

    return fault


def with_rumble(recording: Floats, bass: tuple[int, int], random: np.random.Generator) -> Floats:
    """Steady noise below 300 Hz, which is 6 dB louder than the sweep's bass."""
    noise = signal.sosfilt(signal.butter(4, 300, fs=RATE, output="sos"), random.normal(size=len(recording)))
    return recording + 2 * recording[slice(*bass)].std() * noise / noise.std()


# By its name: each fault, and the code that names it.
FAULTS: dict[str, tuple[Fault, str]] = {
    "Muted microphone": (lambda heard, *_: 0 * heard, "silent"),
    "Clipped by 3 dB": (lambda heard, *_: np.clip(1.41 * heard / np.abs(heard).max(), -1, 1), "clipped"),
    "Saturated": (lambda heard, *_: 0.1 * np.tanh(10 * heard / np.abs(heard).max()), "clipped"),
    "Begun 0.5 s late": (lambda heard, bass, _: heard[bass[0] + RATE // 2 :], "short"),
    "Ended 1 s early": (lambda heard, bass, _: heard[: bass[0] + 3 * RATE], "short"),
    "Loud rumble": (with_rumble, "too_noisy"),
    "Samples lost": (lose_samples, "dropout"),
    "Samples zeroed": (zero_samples, "dropout"),
    "A door": (with_sound(thud), "disturbed"),
    "Footsteps": (with_sound(footsteps), "disturbed"),
    "A bark": (with_sound(lambda random: bark(RATE, random)), "disturbed"),
    "Automatic gain": (automatic_gain, "gain_control"),
    "Saved as MP3": (encoded("MP3"), ""),
    "Saved as Ogg Vorbis": (encoded("OGG"), ""),
}
