"""A virtual speaker with a real kernel, systemd and ALSA, 512 MB, and no network.

Its clock counts instructions, so it is one core at 10⁹ instructions a second however busy the host is.
"""

import json
import os
import shlex
import socket
import subprocess
import time
from contextlib import contextmanager
from functools import partial

from images import BASE, FOLDER

from wallsense.drivers.processes import die_with_parent

PATIENCE_S = 1800  # of the host's time
QEMU = "qemu-system-x86_64 -nodefaults -display none -no-reboot -nic none -accel tcg -cpu Nehalem -m 512"
CLOCK = "shift=0,sleep=off"  # idle time is skipped
KERNEL = "root=/dev/vda console=ttyS0 quiet mitigations=off norandmaps"  # the last two spare the emulator much work
ASK_STATUS = """/opt/wallsense/bin/python -c '
import zmq
socket = zmq.Context().socket(zmq.REQ)
socket.linger = 0
socket.connect("ipc:///run/wallsense/control.sock")
socket.send_json({"command": "status"})
print(socket.recv_string() if socket.poll(5000) else {})'
"""  # in a fifth of the time that `wallsense status` takes


class Machine:
    def __init__(self, disk):
        self._disk = disk

    def boot(self):
        (kernel,), (initrd,) = BASE.glob("boot/vmlinuz-*"), BASE.glob("boot/initrd.img-*")
        ours, theirs = socket.socketpair()
        command = [
            *QEMU.split(),
            *("-icount", CLOCK, "-kernel", kernel, "-initrd", initrd, "-append", KERNEL),
            *("-serial", f"file:{self._disk.with_suffix('.log')}"),
            *("-drive", f"file={self._disk},format=raw,if=virtio,cache=unsafe"),
            *("-drive", f"file={FOLDER / 'upgrade.tar'},format=raw,if=virtio,readonly=on"),
            *("-chardev", f"socket,id=agent,fd={theirs.fileno()}", "-device", "virtio-serial"),
            *("-device", "virtserialport,chardev=agent,name=agent"),
        ]
        with ours, theirs:
            tie = partial(die_with_parent, os.getpid())
            self.process = subprocess.Popen(command, pass_fds=[theirs.fileno()], preexec_fn=tie)
            ours.settimeout(PATIENCE_S)
            self._line = ours.makefile("rw")
        assert json.loads(self._line.readline()) == "booted"
        self.attempt("systemctl is-system-running --wait")

    def boot_again(self):
        """Once it has gone down by itself."""
        self.process.wait(PATIENCE_S)
        self._line.close()
        self.boot()

    def attempt(self, script):
        print(json.dumps(script), file=self._line, flush=True)
        return subprocess.CompletedProcess(script, *json.loads(self._line.readline()))

    def run(self, script):
        done = self.attempt(script)
        assert done.returncode == 0, f"{script}\n{done.stdout}{done.stderr}\n{self.log()[-3000:]}"
        return done.stdout.strip()

    def wallsense(self, words):
        """What the command prints with `--json`, for the owner."""
        return json.loads(self.attempt(as_owner(f"wallsense {words} --json")).stdout or "{}")

    def status(self):
        return json.loads(self.run(ASK_STATUS))

    def wait_for_status(self, accept):
        deadline_s = time.monotonic() + PATIENCE_S
        while not ("state" in (status := self.status()) and accept(status)):
            assert time.monotonic() < deadline_s, f"{status}\n{self.log()[-3000:]}"
            self.run("sleep 3")
        return status

    def unit(self, name):
        return self.run(f"systemctl show --value -p {name} wallsense")

    def log(self):
        return self.attempt("journalctl -b -u wallsense -o short-monotonic").stdout

    def sounds(self):
        """How many the loudspeaker has made since the boot."""
        return int(self.run("cat /run/sounding 2>/dev/null | wc -l"))


def as_owner(script):
    return f"runuser -u owner -- env XDG_RUNTIME_DIR=/run/user/1000 sh -ec {shlex.quote(script)}"


@contextmanager
def booted(image):
    """On a copy, which is thrown away."""
    subprocess.run(["cp", "--sparse=always", image, disk := image.with_suffix(".disk")], check=True)
    machine = Machine(disk)
    try:
        machine.boot()
        yield machine
    finally:
        machine.process.kill()
        machine.process.wait()
        disk.unlink()
