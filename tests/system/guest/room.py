"""The room between two snd-aloop cards.

What is played on the card `Speaker` is convolved with the room's responses, and can be recorded from the card `Array`.
The last channel of `Array` is a plain copy of what was played, which serves as a loopback.
"""

import subprocess
from pathlib import Path

import numpy as np

BLOCK, SIZE = 2048, 4096
ALSA = ["-q", "-t", "raw", "-r", "48000", "--fatal-errors", "--period-size=1024"]
SOUNDING = Path("/run/sounding")  # This file gains a line whenever a sound starts

responses = np.load("/srv/room.npy")
responses = np.pad(responses, ((0, 0), (0, -responses.shape[1] % BLOCK))).reshape(len(responses), -1, BLOCK)
partitions = np.fft.rfft(responses, SIZE).astype(np.complex64)  # overlap-save
history = np.zeros(partitions.shape[1:], np.complex64)
noise = 3e-4 * np.random.default_rng(0).standard_normal((64, len(responses), BLOCK))
speaker = subprocess.Popen(["arecord", *ALSA, "-Dhw:Speaker,1", "-fS16_LE", "-c2"], stdout=subprocess.PIPE)
array = subprocess.Popen(
    ["aplay", *ALSA, "-Dhw:Array,0", "-fS32_LE", f"-c{len(responses) + 1}", "--buffer-size=6144"],
    stdin=subprocess.PIPE,
    bufsize=0,
)
fed, count = np.zeros(SIZE), 0
while len(data := speaker.stdout.read(4 * BLOCK)) == 4 * BLOCK:
    fed, count = np.concatenate([fed[BLOCK:], np.frombuffer(data, np.int16)[::2] / 2**15]), count + 1
    if fed.any() and not history.any():
        with SOUNDING.open("a") as log:
            print(count, file=log)
    history = np.vstack([np.fft.rfft(fed).astype(np.complex64), history[:-1]])
    heard = noise[count % len(noise)]
    if history.any():
        heard = heard + np.fft.irfft((partitions * history).sum(1))[:, BLOCK:]
    array.stdin.write((np.vstack([heard, fed[BLOCK:]]).T.clip(-1, 1) * (2**31 - 1)).astype(np.int32).tobytes())
