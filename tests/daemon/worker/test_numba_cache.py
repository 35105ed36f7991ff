"""The compiled code on a device: damaged, out of date, and on a read-only install with no HOME."""

import os
import shutil
import subprocess
import sys
import threading
import time
from itertools import pairwise
from pathlib import Path

import pytest
from running_service import CORNER, IDLE, assert_walls, in_own_mounts, service_folder

from wallsense.calibration.level_search import LevelSearch
from wallsense.cli.main import main
from wallsense.daemon.config import load_config
from wallsense.daemon.worker.measurement import Measurement, checked_profile, open_backend
from wallsense.drivers.cards.virtual.backend import VirtualBackend
from wallsense.dsp import pipeline
from wallsense.dsp.errors import MeasurementError

DSP = Path(pipeline.__file__).parent
LOOP = """
from wallsense.dsp.jit import compiled

@compiled
def answer(x):
    return x + 40
"""
INLINING_LOOP = """
from wallsense.dsp.jit import compiled
from helper import (
    add_offset,  # which is compiled (and inlined)
)

@compiled
def answer(x):
    return add_offset(x)
"""
HELPER = """
import constants as known
from wallsense.dsp.jit import compiled

@compiled
def add_offset(x):
    return x + known.OFFSET
"""
# One tiny function stands in for the solver. Each line of input is run, and asks for it anew.
ASKER = """
import importlib, os, sys, types
import loop
for line in sys.stdin:
    exec(line)
    answer = importlib.reload(loop).answer
    print(answer(2), "compiled" if answer.stats.cache_misses else "loaded", flush=True)
"""
IMPORTS = """
import sys, wallsense.daemon.worker.main
print([name for name in ("numpy",) if name in sys.modules])
import wallsense.daemon.worker.designers, wallsense.daemon.worker.measurement
print([name for name in ("numba", "pyfftw", "scipy") if name in sys.modules])
wallsense.daemon.worker.measurement.load_compiled_code()
print([name for name in ("numba.np.linalg", "scipy.linalg", "scipy.optimize") if name in sys.modules])
"""


@pytest.fixture
def ask(tmp_path):
    def ask(first=""):
        print(first, file=asker.stdin, flush=True)
        return asker.stdout.readline().strip()

    (tmp_path / "loop.py").write_text(LOOP)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    environment = {"XDG_CACHE_HOME": str(tmp_path / "users")}
    with subprocess.Popen([sys.executable, "-Bc", ASKER], cwd=tmp_path, env=environment, **pipes) as asker:
        yield ask


def test_damaged_or_outdated_code_is_never_run_and_is_rebuilt_once(ask, tmp_path):
    assert [ask(), ask()] == ["42 compiled", "42 loaded"]
    (path,) = tmp_path.rglob("*.nbc")
    whole = path.read_bytes()
    code = whole.index(b"\x7fELF")
    flipped = whole[: code + 99] + bytes([whole[code + 99] ^ 1]) + whole[code + 100 :]
    for damaged in (b"", whole[:code], whole[:code] + bytes(512) + whole[code + 512 :], flipped):
        path.write_bytes(damaged)
        assert [ask(), ask()] == ["42 compiled", "42 loaded"]
    (tmp_path / "loop.py").write_text(LOOP.replace("40", "50"))
    assert [ask(), ask()] == ["52 compiled", "52 loaded"]


def test_code_follows_every_file_that_it_is_made_from_and_no_other(ask, tmp_path):
    def after_writing(name, text):
        (tmp_path / name).write_text(text)
        return ask("importlib.invalidate_caches(); sys.modules.pop('helper', 0); sys.modules.pop('constants', 0)")

    assert ask() == "42 compiled"
    (tmp_path / "constants.py").write_text("OFFSET = 10")
    (tmp_path / "helper.py").write_text(HELPER)
    assert after_writing("loop.py", INLINING_LOOP) == "12 compiled"
    assert after_writing("unrelated.py", "OFFSET = 0") == "12 loaded"
    assert after_writing("constants.py", "OFFSET = 20") == "22 compiled"
    assert after_writing("helper.py", HELPER.replace("x +", "x *")) == "40 compiled"
    assert ask() == "40 loaded"


def test_likelihood_is_compiled_anew_when_its_intrinsics_its_constants_or_the_options_change(tmp_path):
    def digests():
        script = "from wallsense.dsp.walls.likelihood import likelihoods; print(likelihoods._cache._source_digests)"
        return subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path)

    copy = shutil.copytree(DSP, tmp_path / "wallsense/dsp", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "wallsense/__init__.py").touch()
    seen = [digests()]
    for name in ("walls/lanes.py", "echoes/rays.py", "jit.py", "correction/design.py"):
        (copy / name).write_text((copy / name).read_text() + "\nCHANGED = True\n")
        seen.append(digests())
    assert [before != after for before, after in pairwise(seen)] == [True, True, True, False]


def test_code_that_cannot_be_replaced_is_kept_in_the_next_folder(ask, tmp_path):
    ask()
    (path,) = tmp_path.rglob("*.nbc")
    path.unlink()
    path.mkdir()  # which not even root can read or write
    assert [ask(), ask()] == ["42 compiled", "42 loaded"]
    assert (tmp_path / "users/wallsense" / path.name).is_file()


def test_code_that_another_user_wrote_is_not_run(ask):
    assert [ask(), ask()] == ["42 compiled", "42 loaded"]
    assert ask("os.fstat = lambda _: types.SimpleNamespace(st_uid=os.geteuid() + 1)") == "42 compiled"


def test_sweep_waits_for_no_heavy_library_and_loading_needs_no_compiler():
    subprocess.run([sys.executable, "-c", "from wallsense.dsp.pipeline import warm_up; warm_up()"], check=True)
    assert subprocess.check_output([sys.executable, "-c", IMPORTS], text=True).split() == ["[]"] * 3


def test_rehearsal_leaves_a_take_nothing_to_work_out_of_the_profile_and_changes_no_result(monkeypatch):
    def recorded():
        measurement = Measurement(config, checked_profile(config), LevelSearch())
        measurement.record(open_backend(config, measurement.profile))
        return measurement

    with service_folder(IDLE) as folder:
        config = load_config(folder.config)
        unrehearsed, measurement = recorded().analyse().report, recorded()
    measurement.rehearse()
    monkeypatch.setattr("wallsense.dsp.bass.power.fit_gated", None)
    assert measurement.analyse().report == unrehearsed
    assert unrehearsed.bass


def test_command_that_fails_leaves_no_thread_at_work(monkeypatch):
    """Python would stop it dead at exit, perhaps with a lock of pyFFTW's in hand, and then wait for that lock."""

    def no_card(*_):
        raise MeasurementError("device_missing", "On purpose.")

    monkeypatch.setattr(VirtualBackend, "play_and_record", no_card)
    monkeypatch.setattr(pipeline, "warm_up", lambda: time.sleep(5))
    before = set(threading.enumerate())
    with service_folder(IDLE) as folder:
        assert main(["measure", "--config", str(folder.config)]) == 1
    assert not [thread for thread in set(threading.enumerate()) - before if thread.daemon]


def test_read_only_install_with_no_home_measures_without_compiling():
    # In a new process: this one may have loaded the code before a source file changed.
    subprocess.run([sys.executable, "-c", "from wallsense.dsp.pipeline import warm_up; warm_up()"], check=True)
    with service_folder(IDLE) as service:
        kept = ("PATH", "PYTHONPATH", "NUMBA_CACHE_DIR")
        service.environment = {name: os.environ[name] for name in kept if name in os.environ}
        locked = filter(None, [DSP, os.environ.get("NUMBA_CACHE_DIR")])
        service.start(in_own_mounts("; ".join(f"mount -o bind,ro '{path}' '{path}'" for path in locked)))
        statuses, stages = service.subscribe("status"), set()
        service.next_on(statuses)
        assert_walls(service.ask("measure"), CORNER)
        service.next_on(statuses, lambda status: stages.add(status["stage"]) or status["sequence"])
        assert "analysing" in stages
        assert "compiling" not in stages
