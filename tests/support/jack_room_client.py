"""The process behind `JackRoom`: a JACK client that convolves what it is played with impulse responses."""

import os
import time
from dataclasses import dataclass
from multiprocessing.connection import Connection

import numpy as np

PAUSE_S = 0.1  # of silence, after which a sound counts as a new one
KEPT_S = 60  # of what was played


@dataclass
class LoseSamples:
    """From `at_s` into each sound, the recording skips `count` samples, with no status flag."""

    at_s: float = 0.7
    count: int = 100
    _held: object = None

    def __call__(self, block, since_s):
        held = np.zeros((len(block), self.count), np.float32) if self._held is None else self._held
        joined = np.hstack([held, block])
        self._held = joined[:, -self.count :]
        return block if since_s >= self.at_s else joined[:, : block.shape[1]]


@dataclass
class Gain:
    """Scales each channel, or all alike, from `at_s` into each sound."""

    gains: object
    at_s: float = 0.0

    def __call__(self, block, since_s):
        return block * np.reshape(self.gains, (-1, 1)) if since_s >= self.at_s else block


@dataclass
class Stall:
    """Holds up the whole graph once, which JACK reports as an xrun unless the card waits."""

    at_s: float = 0.5
    for_s: float = 0.4
    _armed: bool = False

    def __call__(self, block, since_s):
        if self._armed and since_s >= self.at_s:
            time.sleep(self.for_s)
        self._armed = since_s < self.at_s
        return block


class Room:
    def __init__(self, client, inputs, outputs):
        self.period, self.rate = client.blocksize, client.samplerate
        self.speakers = [client.inports.register(f"playback_{n}") for n in range(outputs)]
        self.microphones = [client.outports.register(f"capture_{n}") for n in range(inputs)]
        self.random = np.random.default_rng(0)
        self.previous = np.zeros((outputs, self.period), np.float32)
        self.history = []  # spectra of what was played, newest first
        self.damage = self.programme = self.fate = None
        self.due_s = 0.0
        self.played, self.sounds = [], 0
        self.now, self.began, self.ended = 0, 0, -self.rate

    def change(self, responses=None, **values):
        vars(self).update(values)
        if responses is not None:
            responses = responses.reshape(-1, *responses.shape[-2:]).astype(np.float32)
            padded = np.pad(responses, ((0, 0), (0, 0), (0, -responses.shape[-1] % self.period)))
            self.parts = np.fft.rfft(padded.reshape(*responses.shape[:2], -1, self.period), 2 * self.period)

    def process(self, _frames):
        """Uniformly partitioned overlap-save."""
        block, parts, programme = np.stack([port.get_array() for port in self.speakers]), self.parts, self.programme
        self._note(block)
        if programme is not None:
            rows = np.atleast_2d(programme).take(np.arange(self.period) + self.now, 1, mode="wrap")
            block[: len(rows)] += rows
        self.history = [np.fft.rfft(np.hstack([self.previous, block])), *self.history][: parts.shape[2]]
        self.previous = block
        history = np.array(self.history)[:, : len(parts)]
        spectra = np.einsum("oipb,pob->ib", parts[:, :, : len(history)], history)
        heard = np.fft.irfft(spectra)[:, self.period :]
        heard += 10 ** (self.noise_dbfs / 20) * self.random.standard_normal(heard.shape, np.float32)
        if damage := self.damage:
            heard = damage(heard, (self.now - self.began) / self.rate)
        for port, samples in zip(self.microphones, np.clip(heard, -1, 1), strict=True):
            port.get_array()[:] = samples
        self.now += self.period
        if self.waits:  # time that was lost is not made up for: ALSA's plugin could not follow
            self.due_s = max(self.due_s + self.period / self.rate, now_s := time.monotonic())
            time.sleep(self.due_s - now_s)

    def _note(self, block):
        if not block.any():
            return
        if self.now - self.ended > PAUSE_S * self.rate:
            self.began, self.sounds = self.now, self.sounds + 1
        self.ended = self.now + self.period
        if self.fate:
            os.kill(*self.fate)
            self.fate = None
        self.played.append(block.copy())
        del self.played[: -KEPT_S * self.rate // self.period]

    def answer(self, request):
        if request == "played":
            played, self.played = self.played, []
            return np.hstack([self.previous[:, :0], *played])
        if request == "lasted":
            return (self.ended - self.began) / self.rate
        return self.sounds if request == "sounds" else self.change(**request)


def connect():
    import jack

    jack.set_error_function(lambda _: None)
    jack.set_info_function(lambda _: None)
    deadline_s = time.monotonic() + 120
    while True:
        try:
            return jack.Client("room", use_exact_name=True, no_start_server=True)
        except jack.JackOpenError:
            if time.monotonic() > deadline_s:
                raise
            time.sleep(0.05)


def main():
    line = Connection(os.dup(0))
    request, client = line.recv(), connect()
    room = Room(client, request.pop("inputs"), request.pop("outputs"))
    room.change(**request)
    client.set_process_callback(room.process)
    client.activate()
    if room.waits:
        client.set_freewheel(True)
    line.send(None)
    try:
        while True:
            line.send(room.answer(line.recv()))
    except EOFError:
        if room.waits:
            client.set_freewheel(False)
        client.deactivate()
        client.close()


if __name__ == "__main__":
    main()
