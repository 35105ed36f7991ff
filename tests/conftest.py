"""Settings for every test.

Property tests have a fixed seed. Tests are kept apart from this machine's own card lock and PipeWire. In CI, which
installs every tool, a test that skips counts as failed. Costly results are shared as support/remembered.py explains.
"""

import ctypes
import gc
import os
import tempfile
from contextlib import suppress
from importlib import import_module

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # It must be set before numpy loads.

import pytest
from hypothesis import settings
from remembered import FOLDER_VARIABLE, IN_THE_PRODUCT, remembered

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3  # of mallopt(3)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def pytest_configure(config):
    trade_memory_for_speed()
    if not hasattr(config, "workerinput"):  # The workers start later, and inherit the variable.
        folder = tempfile.TemporaryDirectory(prefix="wallsense-results-")
        config.add_cleanup(folder.cleanup)
        os.environ[FOLDER_VARIABLE] = folder.name


def trade_memory_for_speed():
    """Collect garbage less often, and keep the pages of freed arrays for the next ones. Child processes do neither."""
    gc.set_threshold(50_000)
    with suppress(AttributeError):  # Only glibc has this function.
        ctypes.CDLL(None).mallopt(M_MMAP_THRESHOLD, 256 << 20)
        ctypes.CDLL(None).mallopt(M_TRIM_THRESHOLD, 512 << 20)


def pytest_collection_modifyitems(items):
    """The manual's commands take long and mostly wait, so they go first. At the end they would leave the cores idle."""
    items.sort(key=lambda item: item.path.name != "test_manual.py")


def pytest_collection_finish():
    gc.freeze()  # The garbage collector need not search the libraries and the tests again and again.


@pytest.fixture(autouse=True, scope="session")
def remembering_product():
    with pytest.MonkeyPatch.context() as patch:
        for module, name in IN_THE_PRODUCT:
            patch.setattr(f"{module}.{name}", remembered(getattr(import_module(module), name)))
        yield


@pytest.fixture(autouse=True, scope="session")
def own_card_lock(tmp_path_factory):
    """Give each test process a lock file of its own, so that it waits for no other test and no installed service."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("WALLSENSE_LOCK", str(tmp_path_factory.mktemp("lock") / "card.lock"))
        yield


@pytest.fixture(autouse=True, scope="session")
def no_desktop_sound(tmp_path_factory):
    """Hide this machine's PipeWire, so that an export does not take its channels from a real card."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PIPEWIRE_RUNTIME_DIR", str(tmp_path_factory.mktemp("pipewire")))
        yield


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return fail_if_skipped_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return fail_if_skipped_in_ci((yield))


def fail_if_skipped_in_ci(report):
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"CI installs every tool, yet this skipped: {report.longrepr}"
    return report
