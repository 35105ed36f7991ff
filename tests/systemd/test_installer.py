"""The installer, on a folder that stands in for the system. Programs that would change the real one are stubs."""

import os
import re
import shutil
import subprocess
import sys

import pytest
from camilladsp_configs import CROSSOVER
from paths import DATA, ROOT
from running_service import device_model

from wallsense.calibration.profile import Profile, load_profile, save_profile
from wallsense.daemon.protocol.endpoints import SERVICE, secret_path
from wallsense.drivers.players.export import export
from wallsense.drivers.players.export_settings import ExportSettings
from wallsense.dsp.correction.equaliser import Correction

# The start of each absolute path in the script, which is moved under the stand-in root.
SYSTEM_PATH = re.compile(r"(?<![\w}/])/(?=(etc|opt|var|run|usr)/)")
# These programs are stubs that only log their arguments.
LOGGED = ("systemctl", "chown", "userdel", "groupdel", "useradd", "groupadd", "usermod", "apt-get")
# These are the real programs.
HARMLESS = ("dirname", "rm", "rmdir", "find", "readlink", "env", "mktemp", "cp", "ln", "cat")
DROP_IN = "home/owner/.config/pipewire/pipewire.conf.d/wallsense.conf"
EXPORTED = export(Correction(), ExportSettings(format="pipewire"))


class System:
    """A stand-in root with a copy of the installer, whose PATH holds nothing but stubs and harmless programs."""

    def __init__(self, folder):
        self.root, self._programs, self._log = folder / "root", folder / "bin", folder / "log"
        self._script = self.write("src/systemd/install.sh", b"")
        self._script.write_text(SYSTEM_PATH.sub(f"{self.root}/", (ROOT / "systemd/install.sh").read_text()))
        self._programs.mkdir()
        for name in HARMLESS:
            (self._programs / name).symlink_to(shutil.which(name))
        for name in LOGGED:
            self.stub(self._programs / name, f'echo {name} "$@" >>{self._log}')
        self.stub(self._programs / "id", "echo 0")
        self.stub(self._programs / "install", "")
        self.stub(self._programs / "runuser", 'shift 3; exec "$@"')
        self.stub(self._programs / "getent", f"echo owner:x:1000:1000::{self.root}/home/owner:/bin/sh")
        self.stub(self.root / "usr/bin/python3", f'[ "$1" = -m ] || exec {sys.executable} "$@"')

    def stub(self, path, line):
        self.write(path, f"#!/bin/sh\n{line}\n".encode()).chmod(0o755)

    def write(self, name, data):
        (path := self.root / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
        return path

    def files(self):
        paths = (path for top in ("etc", "var", "home") for path in (self.root / top).rglob("*"))
        return {str(path.relative_to(self.root)): path.read_bytes() for path in paths if path.is_file()}

    def install(self, *options):
        """Run the installer. Returns what it printed, and the commands that the stubs logged."""
        command = ["/bin/sh", self._script, *options]
        done = subprocess.run(command, env={"PATH": os.fspath(self._programs)}, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout, self._log.read_text().splitlines()


@pytest.fixture
def system(tmp_path):
    """A system with the files of a service that has been set up, calibrated and used."""
    system = System(tmp_path)
    etc = system.write("etc/wallsense/wallsense.toml", b'profile = "device.toml"').parent
    for profile in (Profile.of(device_model()), load_profile(DATA / "profile_format_1/device.toml")):
        save_profile(profile, etc / "device.toml")
    for name in ("wallsense.old-1.toml", "device.failed.toml", "device.takes/open.wav", "keys.old-1/client.key"):
        system.write(etc / name, b"ours")
    system.write(secret_path(etc / "keys", SERVICE), b"ours")
    system.write("var/lib/wallsense/result.json", b"{}")
    (system.root / "var/lib/wallsense-correct").mkdir()
    system.write(DROP_IN, EXPORTED)
    return system


def test_purge_leaves_nothing_of_ours(system):
    system.install("--purge")
    assert system.files() == {}
    assert list(system.root.rglob("*wallsense*")) == []


def test_purge_keeps_and_names_all_that_a_player_reads_or_the_owner_made(system):
    theirs = {
        "var/lib/wallsense-correct/my config.yml": CROSSOVER.encode(),
        "var/lib/wallsense-correct/eq.48000.wav": export(Correction(), ExportSettings(format="wav")),
        "etc/wallsense/house curve.txt": b"80 2.5\n1000 0\n",
        "etc/wallsense/camilladsp.yml": CROSSOVER.encode(),
        DROP_IN: EXPORTED.replace(b"node.passive = true", b"target.object = crossover"),
    }
    for name, data in theirs.items():
        system.write(name, data)
    printed, commands = system.install("--purge")
    assert system.files() == theirs
    assert [name for name in theirs if f"{system.root}/{name}" not in printed] == []
    # The next user to be made gets the deleted user's number, and must not inherit the player's config with it.
    handing_over = f"chown -Rh --from=wallsense root {system.root}/var/lib/wallsense-correct"
    assert commands.index(handing_over) < commands.index("userdel wallsense")


@pytest.mark.parametrize("has_level", [True, False])
def test_level_that_a_trial_learnt_is_given_to_the_service(system, has_level):
    level = system.root / "var/lib/wallsense/level.json"
    for name in ("pyproject.toml", "README.md", "base", "calibration", "cli", "daemon", "drivers", "dsp"):
        system.write(f"src/{name}", b"")
    (system.root / "usr/local/bin").mkdir(parents=True)
    for name in ("pip", "python"):
        system.stub(f"opt/wallsense/bin/{name}", "")
    system.stub("opt/wallsense/bin/wallsense", f'[ "$1" != init ] || echo {{}} >{level}' if has_level else "")
    assert (f"chown -h wallsense: {level}" in system.install("--from", "trial")[1]) == has_level
