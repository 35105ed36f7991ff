"""What docs/architecture.md and docs/api.md promise of the code."""

import ast
import importlib
import re
import subprocess
import sys
import tomllib
from graphlib import TopologicalSorter

import pytest
import soundfile
from paths import ROOT
from walls_helpers import MODEL, take_in

from wallsense.calibration.profile import Profile, save_profile
from wallsense.drivers.cards.virtual.room import living_room

LAYERS = ("base", "dsp", "drivers", "calibration", "daemon", "cli")
SOURCES = [path.relative_to(ROOT) for layer in LAYERS for path in (ROOT / layer).rglob("*.py")]
HEAVY = {"matplotlib", "numba", "numpy", "pyfftw", "ruamel", "scipy", "sounddevice", "soundfile", "websockets"}
API = (ROOT / "docs" / "api.md").read_text("utf-8")


def module_of(path):
    return ".".join(("wallsense", *path.with_suffix("").parts))


def modules_in(daemon_folder):
    paths = [path for path in SOURCES if path.parts[:2] == ("daemon", daemon_folder)]
    assert paths
    return paths


def all_imports_of(path):
    """Also those inside functions."""
    for node in ast.walk(ast.parse((ROOT / path).read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def imports_of(path):
    return (name for name in all_imports_of(path) if name.startswith("wallsense."))


def test_imports_point_one_way():
    graph = {module_of(path): set(imports_of(path)) for path in SOURCES}
    TopologicalSorter(graph).prepare()  # raises on a cycle
    layer = {name: LAYERS.index(name.split(".")[1]) for name in {*graph}.union(*graph.values())}
    assert [(user, used) for user in graph for used in graph[user] if layer[used] > layer[user]] == []


def test_the_folders_of_dsp_import_only_from_those_listed_above_them():
    """Also by way of the files that lie beside them."""
    manual = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    order = re.findall(r"`(\w+)/`", "".join(re.findall(r"&emsp;[^|]*", manual.split("| `dsp/`")[1].split("\n| `")[0])))
    assert set(order) == {path.parts[1] for path in SOURCES if path.parts[0] == "dsp" and len(path.parts) > 2}
    paths = {module_of(path): path for path in SOURCES}
    for rank, folder in enumerate(order):
        reached = {name for name in paths if name.startswith(f"wallsense.dsp.{folder}.")}
        while further := {name for module in reached for name in imports_of(paths[module]) if name in paths} - reached:
            reached |= further
        assert (folder, {name.split(".")[2] for name in reached} & set(order[rank + 1 :])) == (folder, set())


def test_every_folder_of_source_is_packaged():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["setuptools"]["packages"]
    assert set(listed) == {module_of(path.parent) for path in SOURCES}


def test_quick_subset_names_only_tests_that_exist():
    listed = re.search(r"(?s)QUICK := \$\(addprefix tests/,(.*?)\)", (ROOT / "Makefile").read_text("utf-8"))[1]
    assert [name for name in listed.replace("\\", "").split() if not any((ROOT / "tests").glob(name))] == []


def test_service_and_worker_share_nothing_but_what_lies_beside_them():
    for user, other in (("service", "worker"), ("worker", "service"), ("protocol", "service"), ("protocol", "worker")):
        used = {name for path in modules_in(user) for name in imports_of(path)}
        assert [name for name in used if name.startswith(f"wallsense.daemon.{other}")] == []


def test_service_protocol_and_web_folders_and_the_client_reach_nothing_heavy():
    """Also through imports inside functions, which merely loading them would not show."""
    paths = {module_of(path): path for path in SOURCES}
    reached = {module_of(path) for path in (*modules_in("service"), *modules_in("protocol"), *modules_in("web"))}
    reached.add("wallsense.daemon.client")
    while further := {name for module in reached for name in imports_of(paths[module]) if name in paths} - reached:
        reached |= further
    assert "wallsense.dsp.report" in reached
    assert [name for name in reached if HEAVY & {used.split(".")[0] for used in all_imports_of(paths[name])}] == []


@pytest.mark.parametrize("words", ["", "serve", "status", "correct", "steer", "web"])
def test_help_loads_nothing_heavy(words):
    command = [sys.executable, "-X", "importtime", "-m", "wallsense.cli", *words.split(), "--help"]
    loaded = set(re.findall(r"\| +(\w+)", subprocess.run(command, capture_output=True, text=True, check=True).stderr))
    assert "wallsense" in loaded
    assert not loaded & HEAVY


def test_sweep_does_not_wait_for_numba_to_load():
    """The worker imports this module before the sweep, and numba while the sweep plays."""
    script = "import sys, wallsense.daemon.worker.measurement; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_every_listed_name_exists():
    rows = re.findall(r"(?m)^\| `(wallsense[\w.]+)` \| ([^|]+) \|", API)
    names = [(module, name) for module, cell in rows for name in re.findall(r"\w+", cell)]
    assert len(rows) == API.count("\n| `wallsense.") > 0
    assert [(module, name) for module, name in names if not hasattr(importlib.import_module(module), name)] == []


def test_python_example_prints_the_wall(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    take = take_in(living_room((0.6, 200)))
    save_profile(Profile.of(MODEL), "device.toml")
    soundfile.write("take.wav", take.recording.T, take.sample_rate, "FLOAT")
    soundfile.write("sweep.wav", take.excitation, take.sample_rate, "FLOAT")
    exec(re.search(r"(?s)```python\n(.*?)```", API)[1], {})
    assert [float(word) for word in capsys.readouterr().out.split()] == pytest.approx([0.6, 200], rel=0.01)


def test_analysing_a_file_does_not_wait_for_the_designs_or_the_service_to_load():
    script = "import sys, wallsense.cli.analyze; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert {"wallsense.daemon", "wallsense.dsp.correction.design", "wallsense.dsp.steering"} & set(loaded) == set()
