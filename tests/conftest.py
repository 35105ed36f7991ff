"""Settings for every test.

Property tests have a fixed seed. Tests are kept apart from this machine's own card lock and PipeWire. In CI, which
installs every tool, a test that skips counts as failed.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # It must be set before numpy loads.

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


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
