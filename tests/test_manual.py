"""The README and Getting started work as typed, on the virtual device, and the manual's links lead somewhere."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
from matplotlib.image import imread
from paths import ROOT
from running_service import PATIENCE_S, wait_until
from sound_session import CHORD_HZ, CHORD_LEVEL, PERIOD, RATE, TRACK_S, sound_session

from wallsense.daemon.client import Client
from wallsense.daemon.config import load_config
from wallsense.dsp.correction.equaliser import Correction

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
INSTALLS = re.compile(r"make |sudo apt-get |python3 -m venv |\S*pip install |export PATH=|\. \.venv/")  # left to CI


def commands_of(page):
    blocks = re.findall(r"(?s)```sh\n(.*?)```", (ROOT / page).read_text("utf-8"))
    return [line for block in blocks for line in block.splitlines() if not INSTALLS.match(line)]


class Terminal:
    """Runs a line at a time in a home of its own, with Enter pressed at every question."""

    def __init__(self, home, environment):
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        self.home, self.folder, self.jobs = home, home, []
        self.environment = os.environ | environment | {"HOME": str(home), "PATH": path}

    def type(self, line):
        options = {"shell": True, "cwd": self.folder, "env": self.environment, "text": True}
        if line.startswith("cd ~/"):
            self.folder = self.home / line.removeprefix("cd ~/")
        elif line.endswith("&"):
            self.jobs.append(subprocess.Popen(f"exec {line.removesuffix('&')}", **options))
        else:
            done = subprocess.run(line, input="\n" * 20, capture_output=True, timeout=PATIENCE_S, **options)
            assert done.returncode == 0, f"{line}\n{done.stdout}{done.stderr}"
            return done.stdout
        return ""

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for job in reversed(self.jobs):
            job.terminate()
            job.wait(PATIENCE_S)


def test_readme_commands_follow_a_move_and_a_turn_and_draw_the_corner(tmp_path):
    printed = "".join(Terminal(tmp_path, {}).type(line) for line in commands_of("README.md"))
    rows = re.findall(r"(?m)^\d +(\S+) m at +(\S+) deg +(\S+) m at +(\S+) deg", printed)
    true, found = np.hsplit(np.array(rows, float), 2)
    corner, moved, turned = [[0.42, 170], [0.85, 260]], [[0.62, 170], [0.85, 260]], [[0.62, 140], [0.85, 230]]
    assert true.tolist() == [*corner, *moved, *turned, *corner, [0.42, 95], [0.85, 185], *corner]
    assert np.all(np.abs(found - true) < (0.02, 3))
    assert imread(tmp_path / "demo.png").shape == imread(ROOT / "docs/images/demo.png").shape


def test_getting_started_ends_with_music_playing_through_the_correction():
    printed = {}
    with sound_session() as session, Terminal(session.folder / "home", session.environment) as terminal:
        terminal.home.mkdir()
        (terminal.home / ".config").symlink_to(session.environment["XDG_CONFIG_HOME"])
        for line in commands_of("docs/getting-started.md"):
            if line == "systemctl --user restart pipewire":
                session.restart_pipewire()
                continue
            if line.startswith("pw-play"):
                chord = CHORD_LEVEL * np.sin(2 * np.pi * np.outer(np.arange(PERIOD), CHORD_HZ) / RATE).sum(1)
                song = np.tile(chord[:, None], (TRACK_S * RATE // PERIOD, 2))
                soundfile.write(terminal.folder / "song.flac", song, RATE)
            printed[line] = terminal.type(line)
            if line.startswith("wallsense serve"):
                client = Client.from_config(load_config(terminal.folder / "wallsense.toml"))
                wait_until((terminal.folder / "state/result.json").exists)
            if line.startswith("wallsense correct --o"):
                session.wait_to_hear(Correction.from_json(client.correction()))
        assert len(client.correction()["filters"]) >= 5
        assert [job.poll() for job in terminal.jobs] == [None] * 3

    assert "[not_calibrated]" in printed["wallsense doctor"]
    assert "PASS" in printed["wallsense calibrate"]
    assert "in a corner" in printed["wallsense measure"]
    assert "corner" in printed["wallsense status"]


def anchors_of(page):
    headings = re.findall(r"(?m)^#+ (.*)", without_code(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def without_code(page):
    return re.sub(r"(?s)```.*?```", "", page.read_text("utf-8"))


def links_of(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", without_code(page)):
        yield (page.parent / target).resolve() if target else page, anchor


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    links = list(links_of(page))
    assert [target for target, _ in links if not target.exists()] == []
    assert [(target, anchor) for target, anchor in links if anchor and anchor not in anchors_of(target)] == []


def test_readme_lists_every_page():
    assert {page.resolve() for page in PAGES[1:]} <= {target for target, _ in links_of(PAGES[0])}
