"""One solved scene serves every microphone ring, and only confident walls are counted as sure."""

import json
from dataclasses import asdict
from itertools import product

import numpy as np
import pytest
import soundfile
from scoring.homes import Trial, figures
from simulators.homes.cabinets import RING_COUNTS, RING_RADII_M, WIDE_CABINETS
from simulators.homes.store import STORED_RATE, Store
from simulators.homes.truth import THIRD_OCTAVES_HZ, Face, Truth
from simulators.waves.solids import distances_m

from wallsense.dsp.report import Report, Wall

TRUTH = Truth("stand", (Face("wall", 0.5, 180.0, True),), None, (1.0,) * len(THIRD_OCTAVES_HZ))


@pytest.mark.parametrize("cabinet", WIDE_CABINETS.values(), ids=list(WIDE_CABINETS))
def test_each_ring_hears_the_probes_at_its_own_places_on_top_of_the_cabinet(cabinet, tmp_path):
    assert distances_m([cabinet.body], cabinet.probes_m) == pytest.approx(0, abs=1e-6)
    folder = Store(tmp_path, cabinet).folder
    folder.mkdir()
    # Store each probe's coordinates as its response, so that loading shows which probes were chosen.
    soundfile.write(folder / "scene.wav", cabinet.probes_m.T, STORED_RATE, "FLOAT")
    (folder / "scene.json").write_text(json.dumps(asdict(TRUTH)))
    for count, radius_m in product(RING_COUNTS, RING_RADII_M):
        x, y, _ = Store(tmp_path, cabinet.with_ring(count, radius_m)).load("scene").response.T
        assert x + 1j * y == pytest.approx(radius_m * np.exp(2j * np.pi * np.arange(count) / count), abs=1e-6)


def test_only_walls_from_a_confidence_of_0_8_count_as_sure():
    true, false, unsure = Wall(0.5, 180, confidence=0.8), Wall(1.0, 90, confidence=0.9), Wall(1.0, 0, confidence=0.7)
    reports = [Report(walls=(true, false, unsure)), Report(walls=(true,)), Report(walls=(true,)), None]
    counted = figures([Trial(TRUTH, report) for report in reports])
    assert [counted[name] for name in ("False", "Sure false", "Sure", "Sure true")] == [0.5, 0.25, 4, 0.75]
