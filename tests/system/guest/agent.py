"""Runs the host's commands: a line of JSON comes over a virtual serial port, and one goes back."""

import json
import os
import subprocess

port = os.open("/dev/virtio-ports/agent", os.O_RDWR)
with os.fdopen(port, "r") as commands, os.fdopen(os.dup(port), "w") as replies:
    print(json.dumps("booted"), file=replies, flush=True)
    for line in commands:
        shell = ["sh", "-ec", json.loads(line)]
        done = subprocess.run(shell, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace")
        print(json.dumps([done.returncode, done.stdout, done.stderr]), file=replies, flush=True)
