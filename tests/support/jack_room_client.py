"""The process behind `JackRoom`, and the kinds of damage that it can do to a recording.

It is a JACK client that convolves what it is played with impulse responses, and offers the result for recording. It
takes requests from `JackRoom` on standard input, which is a socket.

A damage is a callable `damage(block, since_s)` that returns the spoilt block [inputs, samples]. `since_s` is the card's
time since the latest sound began.
"""

import ctypes.util
import fcntl
import os
import tempfile
import time
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np

PAUSE_S = 0.1  # After this much silence, a sound counts as a new one.
KEPT_S = 60  # how much of what was played is kept for the test to fetch
CONNECT_TIMEOUT_S = 120

# While a client of JACK 2 opens, it listens on a socket that is named after the client alone, whatever its server. So
# two clients of the same name must not open at the same moment, even on two servers: one of them would find no card.
# The rooms' own clients take turns by this lock, and `keep_portaudio_apart` sees to the product's.
OPENING_LOCK = Path(tempfile.gettempdir(), f"wallsense-test-{os.getuid()}-opening.lock")
PORTAUDIO_NAMES = 10  # how many names each server has for its PortAudio clients
UNUSED_UUID = (2 << 32) + 10**9  # Each reservation needs a client id. JACK's own count up from 2 << 32.


@dataclass
class LoseSamples:
    """From `at_s` into each sound, the recording skips `count` samples, and the card does not flag it."""

    at_s: float = 0.7
    count: int = 100
    _held: object = None

    def __call__(self, block, since_s):
        """Until `at_s` the recording is delayed by `count` samples. Taking that delay away skips them."""
        held = np.zeros((len(block), self.count), np.float32) if self._held is None else self._held
        joined = np.hstack([held, block])
        self._held = joined[:, -self.count :]
        return block if since_s >= self.at_s else joined[:, : block.shape[1]]


@dataclass
class Gain:
    """From `at_s` into each sound, the channels are scaled by one gain, or by one gain each."""

    gains: object
    at_s: float = 0.0

    def __call__(self, block, since_s):
        return block * np.reshape(self.gains, (-1, 1)) if since_s >= self.at_s else block


@dataclass
class Hiss:
    """One channel has white noise of this rms level."""

    channel: int
    level_dbfs: float

    def __call__(self, block, since_s):
        noise = np.random.default_rng(round(since_s * 1e3)).standard_normal(block.shape[1])
        block[self.channel] += 10 ** (self.level_dbfs / 20) * noise
        return block


@dataclass
class Compress:
    """Automatic gain control: each channel's gain glides towards the one that would hold its level steady."""

    gains: object = 1.0

    def __call__(self, block, since_s):
        wanted = np.minimum(0.1 / (block.std(1) + 1e-9), 3)
        ramp = np.linspace(self.gains * np.ones(len(block)), (self.gains + wanted) / 2, block.shape[1], axis=1)
        self.gains = ramp[:, -1]
        return block * ramp


@dataclass
class Stall:
    """At `at_s` into each sound, the room holds up JACK's graph. That is an xrun, unless the card is one that waits."""

    at_s: float = 0.5
    for_s: float = 0.4
    _armed: bool = False

    def __call__(self, block, since_s):
        if self._armed and since_s >= self.at_s:
            time.sleep(self.for_s)
        self._armed = since_s < self.at_s
        return block


class Room:
    """The card's ports, and the acoustics between them. Times are counted in frames since the card was plugged in."""

    def __init__(self, client, inputs, outputs):
        self.period, self.rate = client.blocksize, client.samplerate
        self.speakers = [client.inports.register(f"playback_{n}") for n in range(outputs)]
        self.microphones = [client.outports.register(f"capture_{n}") for n in range(inputs)]
        self.random = np.random.default_rng(0)
        self.previous_block = np.zeros((outputs, self.period), np.float32)
        self.spectra = []  # of the blocks that were played, with the newest first
        self.damage = self.programme = None
        self.signal_at_sound = None  # a process id and the signal to send it
        self.played = []
        self.sounds = 0
        self.sound_began_s = None  # by the system's monotonic clock
        self.now, self.sound_began, self.sound_ended = 0, 0, -self.rate

    def answer(self, request):
        """A request is the name of something to report, or a dict of settings to change."""
        if request == "played":
            played, self.played = self.played, []
            return np.hstack([self.previous_block[:, :0], *played])
        if request == "sound_length_s":
            return (self.sound_ended - self.sound_began) / self.rate
        if request in ("sounds", "sound_began_s"):
            return getattr(self, request)
        return self.change(**request)

    def change(self, responses=None, **settings):
        vars(self).update(settings)
        if responses is not None:
            responses = responses.reshape(-1, *responses.shape[-2:]).astype(np.float32)
            padded = np.pad(responses, ((0, 0), (0, 0), (0, -responses.shape[-1] % self.period)))
            # [outputs, inputs, partitions, bins]
            self.partitions = np.fft.rfft(padded.reshape(*responses.shape[:2], -1, self.period), 2 * self.period)

    def process(self, _frames):
        """JACK's callback. The main thread may change a setting at any moment, so each is read only once."""
        block = np.stack([port.get_array() for port in self.speakers])
        self._note_sound(block)
        if (programme := self.programme) is not None:
            rows = np.atleast_2d(programme).take(np.arange(self.period) + self.now, 1, mode="wrap")
            block[: len(rows)] += rows
        heard = self._convolve(block)
        heard += 10 ** (self.noise_dbfs / 20) * self.random.standard_normal(heard.shape, np.float32)
        if damage := self.damage:
            heard = damage(heard, (self.now - self.sound_began) / self.rate)
        for port, samples in zip(self.microphones, np.clip(heard, -1, 1), strict=True):
            port.get_array()[:] = samples
        self.now += self.period

    def _convolve(self, block):
        """What the microphones hear during this block, [inputs, samples], by uniformly partitioned overlap-save."""
        partitions = self.partitions
        newest = np.fft.rfft(np.hstack([self.previous_block, block]))
        self.spectra = [newest, *self.spectra][: partitions.shape[2]]
        self.previous_block = block
        spectra = np.array(self.spectra)[:, : len(partitions)]
        return np.fft.irfft(np.einsum("oipb,pob->ib", partitions[:, :, : len(spectra)], spectra))[:, self.period :]

    def _note_sound(self, block):
        if not block.any():
            return
        if self.now - self.sound_ended > PAUSE_S * self.rate:
            self.sounds += 1
            self.sound_began, self.sound_began_s = self.now, time.monotonic()
        self.sound_ended = self.now + self.period
        if self.signal_at_sound:
            os.kill(*self.signal_at_sound)
            self.signal_at_sound = None
        self.played.append(block.copy())
        del self.played[: -KEPT_S * self.rate // self.period]


class Clock:
    """A client without ports, which holds a freewheeling JACK back to real time by sleeping in every cycle.

    The room must not do the sleeping itself, because it would then be the client that ends each cycle. If JACK 2
    rewires such a client while it is preempted at that point, its new neighbour is woken once too often. For a while
    the two then run out of order, and blocks are skipped and repeated without any xrun.
    """

    def __init__(self):
        self.client = connect("clock")
        self._due_s = 0.0
        self.client.set_process_callback(self._sleep)
        self.client.activate()

    def _sleep(self, frames):
        now_s = time.monotonic()
        # Lost time is not made up for, since a client of ALSA's plugin could not follow a burst of cycles.
        self._due_s = max(self._due_s + frames / self.client.samplerate, now_s)
        time.sleep(self._due_s - now_s)


class Microphone:
    """A second device, which only records. Both its channels hold the room's first input, as a UMIK-1's two are one."""

    def __init__(self):
        self.client = connect("microphone")
        self._capsule = self.client.inports.register("capsule")
        self._channels = [self.client.outports.register(f"capture_{n}") for n in range(2)]
        self.client.set_process_callback(self._copy)
        self.client.activate()
        self.client.connect("room:capture_0", self._capsule)

    def _copy(self, _frames):
        for port in self._channels:
            port.get_array()[:] = self._capsule.get_array()


def connect(name):
    """A new JACK client, as soon as the server is up."""
    import jack

    jack.set_error_function(lambda _: None)
    jack.set_info_function(lambda _: None)
    deadline_s = time.monotonic() + CONNECT_TIMEOUT_S
    while True:
        try:
            with OPENING_LOCK.open("w") as lock:
                fcntl.flock(lock, fcntl.LOCK_EX)
                return jack.Client(name, use_exact_name=True, no_start_server=True)
        except jack.JackOpenError:
            if time.monotonic() > deadline_s:
                raise
            time.sleep(0.05)


def keep_portaudio_apart(client, server_number):
    """Make this server give PortAudio's clients names that no other server gives.

    They all ask for the name "PortAudio". If that is taken, JACK tries "PortAudio-01", then "PortAudio-02", and so on.
    So each server reserves the names that belong to the servers before it. The `jack` module has no call for that.
    """
    import jack

    library = ctypes.CDLL(ctypes.util.find_library("jack"))
    handle = ctypes.c_void_p(int(jack._ffi.cast("uintptr_t", client._ptr)))
    for number in range(server_number * PORTAUDIO_NAMES):
        name = f"PortAudio-{number:02}" if number else "PortAudio"
        # A name that a waiting client has taken already is refused, and that does no harm.
        library.jack_reserve_client_name(handle, name.encode(), str(UNUSED_UUID + number).encode())


def main():
    requests = Connection(os.dup(0))
    settings = requests.recv()
    client = connect("room")
    keep_portaudio_apart(client, settings.pop("server_number"))
    room = Room(client, settings.pop("inputs"), settings.pop("outputs"))
    clock = Clock() if settings.pop("waits") else None
    has_microphone = settings.pop("microphone")
    room.change(**settings)
    client.set_process_callback(room.process)
    client.activate()
    microphone = Microphone() if has_microphone else None
    if clock:
        client.set_freewheel(True)
    requests.send(None)
    try:
        while True:
            requests.send(room.answer(requests.recv()))
    except EOFError:
        if clock:
            client.set_freewheel(False)
            clock.client.close()
        if microphone:
            microphone.client.close()
        client.deactivate()
        client.close()


if __name__ == "__main__":
    main()
