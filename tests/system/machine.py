"""A virtual speaker with a real kernel, systemd and ALSA, 512 MB, and no network.

Its clock counts instructions. So however busy the host is, the guest sees one core that does 10⁹ of them a second.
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
"""  # This takes a fifth of the time that `wallsense status` does.


class Machine:
    """A guest that runs the host's shell scripts as root, through guest/agent.py."""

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
        """Wait until the guest has gone down by itself, and boot it again."""
        self.process.wait(PATIENCE_S)
        self._line.close()
        self.boot()

    def attempt(self, script):
        """Run a script that may fail."""
        print(json.dumps(script), file=self._line, flush=True)
        return subprocess.CompletedProcess(script, *json.loads(self._line.readline()))

    def run(self, script):
        """Run a script that must succeed, and return what it printed."""
        done = self.attempt(script)
        assert done.returncode == 0, f"{script}\n{done.stdout}{done.stderr}\n{self.log()[-3000:]}"
        return done.stdout.strip()

    def wallsense(self, words):
        """Run a wallsense command as the owner, and return what it prints with `--json`."""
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
        """One of systemd's properties of the service."""
        return self.run(f"systemctl show --value -p {name} wallsense")

    def log(self):
        return self.attempt("journalctl -b -u wallsense -o short-monotonic").stdout

    def sounds(self):
        """How many sounds the loudspeaker has made since the boot."""
        return int(self.run("cat /run/sounding 2>/dev/null | wc -l"))


def as_owner(script):
    return f"runuser -u owner -- env XDG_RUNTIME_DIR=/run/user/1000 sh -ec {shlex.quote(script)}"


@contextmanager
def booted(image):
    """A machine that runs on a copy of the image, which is thrown away afterwards."""
    subprocess.run(["cp", "--sparse=always", image, disk := image.with_suffix(".disk")], check=True)
    machine = Machine(disk)
    try:
        machine.boot()
        yield machine
    finally:
        machine.process.kill()
        machine.process.wait()
        disk.unlink()
