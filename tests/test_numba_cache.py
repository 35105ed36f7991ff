"""numba's cache on a device: cold, damaged, and on a read-only install with no HOME."""

import asyncio
import os
import shutil
import subprocess
import sys
from contextlib import aclosing
from pathlib import Path
from types import SimpleNamespace

import pytest
from numba.core.caching import UserProvidedCacheLocator
from running_service import CORNER, VIRTUAL, assert_walls, in_own_mounts, service_folder

from wallsense.daemon.service.worker_process import run_job
from wallsense.dsp import pipeline

DSP = Path(pipeline.__file__).parent
STAND_IN = """
import sys, time, types
import numba
from numba.core import event
from wallsense.daemon.worker import numba_cache
from wallsense.daemon.worker.main import Events

@numba.njit(cache=True)
def answer():
    return 42

class SlowBoard(event.Listener):
    def on_start(self, _):
        time.sleep(float(sys.argv[1]))
        sys.argv[1] = 0
    def on_end(self, _):
        pass

event.register("numba:run_pass", SlowBoard())
sys.modules["wallsense.dsp.pipeline"] = types.SimpleNamespace(warm_up=answer, answer=answer)
events = Events()
events.enter("analysing")
numba_cache.load(events.compiling)
events.send(answer=answer())
"""


def test_compiling_outlasts_the_deadline_and_a_cache_cut_short_is_rebuilt(tmp_path, monkeypatch):
    """One tiny function stands in for the solver, which takes too long to compile."""

    async def stages(compiling_s):
        command, seen = [sys.executable, str(tmp_path / "stand_in.py"), str(compiling_s)], []
        job = SimpleNamespace(config=SimpleNamespace(service=(limits := SimpleNamespace(deadline_s=120))))
        async with aclosing(run_job(job, command)) as events:
            while "answer" not in (event := await anext(events)):
                seen.append(event["stage"])
                limits.deadline_s = 1 if compiling_s and len(seen) == 1 else 120  # short for the compiling alone
        return seen

    (tmp_path / "stand_in.py").write_text(STAND_IN)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    assert "compiling" in asyncio.run(stages(1.5))
    (index,) = (tmp_path / "cache").rglob("*.nbi")
    index.write_bytes(b"")
    assert "compiling" in asyncio.run(stages(0))
    assert asyncio.run(stages(0)) == ["analysing"]


@pytest.mark.parametrize("cache_is_read_only", [False, True])
def test_read_only_install_with_no_home_measures_from_the_cache(cache_is_read_only):
    # In a new process: this one may have loaded the code before a source file changed.
    subprocess.run([sys.executable, "-c", "from wallsense.dsp.pipeline import warm_up; warm_up()"], check=True)
    with service_folder(VIRTUAL | {"schedule.at_start": "never"}) as service:
        cache, given = service.folder / "precompiled", os.environ.get("NUMBA_CACHE_DIR")
        for package in DSP.rglob("__init__.py"):
            subfolder = UserProvidedCacheLocator.get_suitable_cache_subpath(str(package))
            if (warm := Path(given, subfolder) if given else package.with_name("__pycache__")).exists():
                shutil.copytree(warm, cache / subfolder, ignore=shutil.ignore_patterns("*.pyc", "*.tmp*"))
        kept = {name: os.environ[name] for name in ("PATH", "PYTHONPATH") if name in os.environ}
        service.environment = kept | {"NUMBA_CACHE_DIR": str(cache)}
        locked = [DSP.resolve(), *[cache] * cache_is_read_only]
        service.start(in_own_mounts("; ".join(f"mount -o bind,ro '{path}' '{path}'" for path in locked)))
        statuses, stages = service.subscribe("status"), set()
        service.next_on(statuses)
        assert_walls(service.ask("measure"), CORNER)
        service.next_on(statuses, lambda status: stages.add(status["stage"]) or status["sequence"])
        assert "analysing" in stages
        assert "compiling" not in stages
        assert (service.state.parent / "cache").exists() == cache_is_read_only
