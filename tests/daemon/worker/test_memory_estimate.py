"""A measurement that cannot fit in memory is refused, with advice that works."""

import re

import numpy as np
import pytest
from running_service import IDLE, service_folder

from wallsense.calibration.profile import Profile
from wallsense.daemon.config import load_config
from wallsense.daemon.worker.measurement import check_memory
from wallsense.dsp.device import Calibration, DeviceModel, Loudspeaker
from wallsense.dsp.errors import InputError
from wallsense.dsp.geometry import ring


@pytest.fixture
def refusal(tmp_path, monkeypatch):
    def refusal(microphones, loudspeakers, sample_rate, machine_mb=4000, **sweep):
        """The message, or None if the measurement fits."""
        monkeypatch.setattr("os.sysconf", {"SC_PHYS_PAGES": machine_mb * 250, "SC_PAGE_SIZE": 4000}.get)
        path = tmp_path / "wallsense.toml"
        path.write_text('profile = "device.toml"\n' + "".join(f"sweep.{key} = {sweep[key]}\n" for key in sweep))
        drivers = [Loudspeaker(np.array([0, 0, -0.1]), Calibration(), f"s{n}", (n,)) for n in range(loudspeakers)]
        try:
            check_memory(
                load_config(path),
                Profile.of(DeviceModel(sample_rate, ring(microphones, 0.04), tuple(drivers), fed_separately=True)),
            )
        except InputError as error:
            return f"{error} [{error.code}]"
        return None

    return refusal


def test_stereo_with_eight_microphones_fits_with_the_most_and_longest_sweeps(refusal):
    assert refusal(8, 2, 48_000, count=8, duration_s=5) is None


def test_small_board_takes_the_default_sweep_but_not_what_a_larger_one_does(refusal):
    assert refusal(8, 2, 48_000, machine_mb=416) is None  # what a Pi Zero 2 has, less its video memory
    assert "the limit is 312 MB" in refusal(8, 2, 48_000, machine_mb=416, count=8, duration_s=5)


@pytest.mark.parametrize(
    ("device", "lowered"),
    [((12, 2, 96_000), {"count"}), ((16, 4, 96_000), {"count", "duration_s"})],
)
def test_refusal_names_settings_that_fit(refusal, device, lowered):
    """The recordings alone would take 405 MB and 1,080 MB."""
    sweep = {"count": 8, "duration_s": 5}
    advised = dict(re.findall(r"sweep\.(\w+) to ([\d.]+)", refusal(*device, **sweep)))
    assert set(advised) == lowered
    assert refusal(*device, **sweep | advised) is None


def test_largest_device_is_told_that_only_its_profile_can_help(refusal):
    message = refusal(64, 8, 384_000, count=8, duration_s=5)
    assert re.search(r"Lower sample_rate, or list fewer channels, in \S+device.toml. \[too_much_memory\]", message)
    recordings_mb = 8 * 64 * 8 * 5.5 * 384_000 * 4 / 1e6
    assert float(re.search(r"about (\d+) MB", message)[1]) > recordings_mb


def test_every_way_to_measure_refuses_what_cannot_fit_until_the_limit_is_raised():
    with service_folder(IDLE | {"sweep.count": 8, "sweep.duration_s": 5, "service.max_memory_mb": 256}) as service:
        for words in (["serve", "--check"], ["serve"], ["measure"]):
            done = service.command(*words)
            assert done.returncode == 2
            assert "too_much_memory" in done.stderr
            assert "raise service.max_memory_mb" in done.stderr
        service.configure({"service.max_memory_mb": 1000})
        assert service.command("serve", "--check").returncode == 0
