"""A JACK server with a room behind it, which PortAudio sees as a duplex sound card named "room".

    with JackRoom(responses) as room:       # also sets os.environ, for this process's children
        PortAudioBackend("room", "room", 48_000, channels).play_and_record(sweep, 0.5)

The room runs in a process of its own (jack_room_client.py), so a busy test cannot starve it. By default JACK
freewheels, and that process holds it back to real time. On a busy machine the card therefore waits for JACK's clients,
and loses no samples. It cannot wait for a program that uses ALSA's plugin, so such a program may see a dropout.
"""

import fcntl
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from unittest import mock

import pytest
from system_tools import require_library, require_program

from wallsense.drivers.processes import die_with_parent

DEVICE = "room"
ALSA_DEVICE = "alsa_card"
MICROPHONE_DEVICE = "microphone"
PERIOD = 2048  # frames
# The tests share this many names for their servers. JACK has eight slots on a machine, and a server that was killed
# keeps its slot until its name is used again.
SERVER_NAMES = 6
CLIENT_TIMEOUT_MS = 300  # The server waits ten times this for a client that is slow, or was killed.
PATIENCE_S = 120  # Only a failing test waits this long.


class JackRoom:
    """A sound card whose inputs hear its outputs through impulse responses.

    Args:
        responses: [inputs, samples] from output 0 alone, or [outputs, inputs, samples].
        alsa: Whether the same card is also the device `ALSA_DEVICE`, reached through ALSA as on a real board.
        microphone: Whether the first input can also be recorded from another device, `MICROPHONE_DEVICE`.
        running: If false, there is no card until `start`.
        waits: If false, the card keeps to the clock as a real one does, and flags each block that is late.
    """

    def __init__(
        self,
        responses,
        sample_rate=48_000,
        *,
        outputs=2,
        noise_dbfs=-80.0,
        alsa=False,
        running=True,
        waits=True,
        microphone=False,
    ):
        require_program("jackd", "jackd2")
        require_library("portaudio", "libportaudio2")
        if alsa:
            _require_alsa_plugin()
        self.sample_rate = sample_rate
        self._shape = {"inputs": responses.shape[-2], "outputs": outputs}
        self._options = {"waits": waits, "microphone": microphone}
        self._state = {"responses": responses, "noise_dbfs": noise_dbfs}
        self._alsa, self._running = alsa, running
        self._server = self._client = None

    def __enter__(self):
        with ExitStack() as stack:
            self._number, self.name = _claim_name(stack)
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            (folder / "alsa.conf").write_text(_alsa_config(**self._shape) if self._alsa else "")
            self.environment = {
                "JACK_DEFAULT_SERVER": self.name,
                "JACK_NO_START_SERVER": "1",
                "JACK_NO_AUDIO_RESERVATION": "1",
                "ALSA_CONFIG_PATH": f"/usr/share/alsa/alsa.conf:{folder}/alsa.conf",
                "WALLSENSE_LOCK": str(folder / "card.lock"),
            }
            stack.enter_context(mock.patch.dict(os.environ, self.environment))
            stack.callback(self._leave)
            if self._running:
                self.start()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def start(self):
        """Plug the card in, under the same name and with the same room as before."""
        options = f"-n {self.name} --no-realtime --sync -t {CLIENT_TIMEOUT_MS}"
        options += f" -d dummy -r {self.sample_rate} -p {PERIOD}"
        self._server = _spawn(["jackd", *options.split()], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        ours, theirs = socket.socketpair()
        with theirs:
            self._client = _spawn([sys.executable, Path(__file__).with_name("jack_room_client.py")], stdin=theirs)
        self._requests = Connection(ours.detach())
        self._ask(self._shape | self._state | self._options | {"server_number": self._number})

    def stop(self):
        """Unplug the card by shutting JACK down in good order, so that its clients are told."""
        if self._client:
            self._requests.close()
        for process, number in ((self._client, 0), (self._server, signal.SIGTERM)):  # The room ends by itself.
            if process:
                self.thaw()
                process.send_signal(number)
                with suppress(subprocess.TimeoutExpired):
                    process.wait(5)
                process.kill()
                process.wait()
        self._client = None

    def kill(self):
        """Pull the card out with no warning."""
        for process in filter(None, (self._server, self._client)):
            process.kill()
        self.stop()

    def restart(self):
        self.stop()
        self.start()

    def freeze(self):
        """Make the card hang, until `thaw`."""
        self._server.send_signal(signal.SIGSTOP)

    def thaw(self):
        self._server.send_signal(signal.SIGCONT)

    def fail_in_next_sound(self, number):
        """Send the server this signal as soon as the next block that is not silent is played."""
        self._ask({"signal_at_sound": (self._server.pid, number)})

    def set_responses(self, responses):
        """Move the speaker. This works while it plays, too."""
        self._change(responses=responses)

    def set_noise(self, noise_dbfs):
        self._change(noise_dbfs=noise_dbfs)

    def set_damage(self, damage):
        """Spoil each recorded block with one of the damages in jack_room_client.py, or with none for None."""
        self._change(damage=damage)

    def set_programme(self, samples):
        """Loop these samples as a music player would: on output 0, or with row n on output n. None stops them."""
        self._change(programme=samples)

    def played(self):
        """What the card was given since the last call, [outputs, samples], without the blocks that were silent."""
        return self._ask("played")

    def sounds(self):
        """How many times sound has begun after silence, since the card was plugged in."""
        return self._ask("sounds")

    def sound_began_s(self):
        """The value of `time.monotonic()` when the card was given the first block of the latest sound."""
        return self._ask("sound_began_s")

    def wait_for_sound(self, count=1, lasting_s=0.0):
        """Wait until `sounds()` reaches `count`, and the latest sound has lasted this long by the card's clock."""
        deadline_s = time.monotonic() + PATIENCE_S
        while self.sounds() < count or self._ask("sound_length_s") < lasting_s:
            assert time.monotonic() < deadline_s, "nothing was played"
            time.sleep(0.01)

    def _change(self, **changes):
        self._state |= changes
        if self._client:
            self._ask(changes)

    def _ask(self, request):
        self._requests.send(request)
        assert self._requests.poll(PATIENCE_S), "the room does not answer"
        return self._requests.recv()

    def _leave(self):
        self.stop()
        if self._server and self._server.returncode:  # Only a clean exit frees JACK's slot and shared memory.
            self.start()
            self.stop()


def hide_portaudio(folder, monkeypatch):
    """Make Python processes that start from now on find no shared library, as on a machine without PortAudio."""
    (folder / "sitecustomize.py").write_text("import ctypes.util\nctypes.util.find_library = lambda name: None\n")
    monkeypatch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)


def _spawn(command, **streams):
    return subprocess.Popen(command, preexec_fn=partial(die_with_parent, os.getpid()), process_group=0, **streams)


def _claim_name(stack):
    """The number and name of a server that no other test is using. They are held until `stack` closes."""
    while True:
        for number in range(SERVER_NAMES):
            name = f"wallsense-test-{os.getuid()}-{number}"
            claim = Path(tempfile.gettempdir(), f"{name}.lock").open("w")  # noqa: SIM115
            try:
                fcntl.flock(claim, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                claim.close()
            else:
                stack.enter_context(claim)
                return number, name
        time.sleep(0.2)


def _alsa_config(inputs, outputs):
    """The definition of a PCM that reaches the room through ALSA's JACK plugin."""
    playback = " ".join(f'{n} "{DEVICE}:playback_{n}"' for n in range(outputs))
    capture = " ".join(f'{n} "{DEVICE}:capture_{n}"' for n in range(inputs))
    return f"pcm.{ALSA_DEVICE} {{ type jack playback_ports {{ {playback} }} capture_ports {{ {capture} }} }}\n"


def _require_alsa_plugin():
    if not any(Path("/usr/lib").glob("*/alsa-lib/libasound_module_pcm_jack.so")):
        pytest.skip("needs ALSA's jack plugin: apt-get install libasound2-plugins")
