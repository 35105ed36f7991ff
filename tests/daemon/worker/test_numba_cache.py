"""The compiled code on a device: damaged, out of date, and on a read-only install with no HOME."""

import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
from running_service import CORNER, IDLE, assert_walls, in_own_mounts, service_folder

from wallsense.dsp import pipeline

DSP = Path(pipeline.__file__).parent
LOOP = """
from wallsense.dsp.jit import compiled

@compiled
def answer(x):
    return x + 40
"""
INLINING_LOOP = """
from wallsense.dsp.jit import compiled
from helper import add_offset

@compiled
def answer(x):
    return add_offset(x)
"""
HELPER = """
import constants
from wallsense.dsp.jit import compiled

@compiled
def add_offset(x):
    return x + constants.OFFSET
"""
# A process in which one tiny function stands in for the solver. For each line of input, it runs that line, loads the
# function as a new process would, and prints its result and whether it had to be compiled.
ASKER = """
import importlib, os, sys, types
import loop
from wallsense.dsp import jit
for line in sys.stdin:
    exec(line)
    jit._source_digest.cache_clear()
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


@contextmanager
def asker_in(folder, **environment):
    """A function that has ASKER run a statement, and returns its answer, such as "42 loaded"."""

    def ask(statement=""):
        print(statement, file=asker.stdin, flush=True)
        return asker.stdout.readline().strip()

    (folder / "loop.py").write_text(LOOP)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    environment["XDG_CACHE_HOME"] = str(folder / "users")
    with subprocess.Popen([sys.executable, "-Bc", ASKER], cwd=folder, env=environment, **pipes) as asker:
        yield ask


@pytest.fixture
def ask(tmp_path):
    with asker_in(tmp_path) as ask:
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


def test_code_follows_the_functions_and_constants_that_it_takes_from_other_files(ask, tmp_path):
    def after_writing(name, text):
        (tmp_path / name).write_text(text)
        return ask("importlib.invalidate_caches(); sys.modules.pop('helper', 0); sys.modules.pop('constants', 0)")

    assert ask() == "42 compiled"
    (tmp_path / "constants.py").write_text("OFFSET = 10")
    (tmp_path / "helper.py").write_text(HELPER)
    assert after_writing("loop.py", INLINING_LOOP) == "12 compiled"
    assert after_writing("notes.txt", "OFFSET = 0") == "12 loaded"
    assert after_writing("constants.py", "OFFSET = 20") == "22 compiled"
    assert after_writing("helper.py", HELPER.replace("x +", "x *")) == "40 compiled"
    assert ask() == "40 loaded"


def test_code_is_compiled_anew_after_a_change_in_base_or_dsp_but_not_in_a_layer_above(tmp_path):
    package, program = tmp_path / "site/wallsense", tmp_path / "program"
    sources = {"dsp/jit.py": (DSP / "jit.py").read_text(), "dsp/walls/cells.py": "", "base/arrays.py": ""}
    for name, text in (sources | {"__init__.py": "", "cli/main.py": ""}).items():
        (package / name).parent.mkdir(parents=True, exist_ok=True)
        (package / name).write_text(text)
    program.mkdir()
    with asker_in(program, PYTHONPATH=str(package.parent)) as ask:
        assert ask() == "42 compiled"
        for name, outcome in [
            ("dsp/walls/cells.py", "compiled"),
            ("base/arrays.py", "compiled"),
            ("cli/main.py", "loaded"),
        ]:
            (package / name).write_text("CHANGED = True")
            assert (name, ask()) == (name, f"42 {outcome}")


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
