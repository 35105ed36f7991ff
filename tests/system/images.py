"""Disk images of a Debian speaker on which `systemd/install.sh` has run. What does not change is built only once."""

import hashlib
import os
import re
import shutil
import subprocess
import sys
import tomllib
from itertools import islice
from pathlib import Path

import numpy as np
import soundfile
from running_service import CORNER, ROOT

from wallsense.drivers.cards.virtual.acoustics import impulse_responses
from wallsense.drivers.cards.virtual.device import VirtualDevice
from wallsense.drivers.cards.virtual.music import music
from wallsense.drivers.cards.virtual.room import living_room

HERE = Path(__file__).parent
FOLDER = Path(os.environ.get("WALLSENSE_IMAGES", ROOT / "build/system"))
BASE = FOLDER / "base"
LAST_RELEASE = "ad627f1"
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
# This script runs on the last release too, so it may import only names that exist in both.
INSTALL = """
/home/owner/wallsense/systemd/install.sh --board paper --device hw:Array,1 --output-device hw:Speaker,0
adduser owner wallsense
/opt/wallsense/bin/python -c '
from wallsense.calibration.profile import Profile, save_profile
from wallsense.drivers.cards.virtual.device import VirtualDevice
save_profile(Profile.of(VirtualDevice().model()), "/etc/wallsense/device.toml")'
"""


def run(*command, **options):
    return subprocess.run(command, check=True, **options)


def present():
    """The image of the checkout as it stands. This also makes `upgrade.tar`, of the checkout and its compiled code."""
    listed = run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT, capture_output=True)
    root = _prepared_root(run("tar", "c", "--null", "-T-", cwd=ROOT, input=listed.stdout, capture_output=True).stdout)
    _chroot(root, INSTALL)
    _chroot(root, "find opt/wallsense -name '*.nbc' | tar cf upgrade.tar home/owner/wallsense -T-")
    shutil.move(root / "upgrade.tar", FOLDER / "upgrade.tar")
    return _pack(root, FOLDER / "present.img")


def last_release():
    """The image of the last release. It has the wheels for the upgrade too, so it is rebuilt for a new dependency."""
    sources = (Path(__file__), ROOT / "pyproject.toml", *sorted(HERE.glob("guest/*.*")))
    recipe = b"".join(path.read_bytes() for path in sources)
    if not (image := FOLDER / f"release-{hashlib.sha256(recipe).hexdigest()[:8]}.img").exists():
        for stale in FOLDER.glob("release-*.img"):
            stale.unlink()
        root = _prepared_root(run("git", "archive", LAST_RELEASE, cwd=ROOT, capture_output=True).stdout)
        _chroot(root, INSTALL)
        _pack(root, image)
    return image


def _prepared_root(checkout):
    """A Debian root with the guest's scripts, a room, some music, and this tar archive of a checkout unpacked."""
    FOLDER.mkdir(parents=True, exist_ok=True)
    if not BASE.exists():
        run(HERE / "build_base.sh", BASE)
    shutil.rmtree(root := FOLDER / "root", ignore_errors=True)
    run("cp", "-a", BASE, root)
    shutil.copytree(HERE / "guest", root / "srv/guest")
    shutil.copytree(_wheels(), root / "srv/wheels")
    _chroot(root, "sh /srv/guest/prepare.sh")
    (root / "home/owner/wallsense").mkdir()
    run("tar", "x", "-C", root / "home/owner/wallsense", input=checkout)

    shared = re.search(r"(?s)```\n( *pcm\.speaker_mix.*?)```", (ROOT / "docs/boards.md").read_text())[1]
    (root / "etc/asound.conf").write_text(shared.replace("hw:DAC", "hw:Speaker"))
    np.save(root / "srv/room.npy", impulse_responses(VirtualDevice(), living_room(*CORNER)))
    (root / "srv/music").mkdir()
    soundfile.write(root / "srv/music/song.flac", np.concatenate(list(islice(music(48_000), 60))), 48_000)
    return root


def _wheels():
    """Download the wheels for the guest's Python, since neither the chroot nor the guest has a network."""
    project, (python,) = PROJECT["project"], BASE.glob("usr/lib/python3.*")
    wanted = [*project["dependencies"], *project["optional-dependencies"]["plot"], *PROJECT["build-system"]["requires"]]
    options = ["--quiet", "--only-binary=:all:", f"--python-version={python.name.removeprefix('python')}"]
    run(sys.executable, "-m", "pip", "download", *options, "--dest", FOLDER / "wheels", *wanted)
    return FOLDER / "wheels"


def _chroot(root, script):
    """Run a shell script inside this root, with no network."""
    mounts = 'mount -t proc none "$0/proc"; mount -t tmpfs none "$0/run"; exec chroot "$0" sh -ec "$1"'
    script = f"set -a; . /etc/environment; set +a; {script}"
    clean = {"PATH": "/usr/local/bin:/usr/sbin:/usr/bin", "HOME": "/root", "LANG": "C.UTF-8"}
    run("unshare", "--mount", "--net", "sh", "-ec", mounts, root, script, env=clean)


def _pack(root, image):
    """Make an ext4 image of this root, and delete the root."""
    (draft := image.with_suffix(".part")).unlink(missing_ok=True)
    run("mke2fs", "-q", "-t", "ext4", "-E", "lazy_itable_init=0", "-d", root, draft, "4G")
    shutil.rmtree(root)
    return draft.replace(image)
