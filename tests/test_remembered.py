"""What the tests compute only once would have come out the same the second time."""

from importlib import import_module

import numpy as np
from remembered import IN_THE_PRODUCT, remembered
from walls_helpers import take_in

from wallsense.drivers.cards.virtual.device import VirtualDevice
from wallsense.drivers.cards.virtual.room import living_room
from wallsense.dsp.correction.design import design_correction
from wallsense.dsp.pipeline import locate_walls


def test_measurement_and_filter_are_the_same_whether_they_are_computed_or_remembered(monkeypatch):
    def outcome():
        take = take_in(living_room((0.5, 150.0), (0.9, 240.0)))
        report = locate_walls(take, VirtualDevice().model())
        return take.recording.tobytes(), report, design_correction(report)

    first, recalled = outcome(), outcome()
    for module, name in IN_THE_PRODUCT:
        monkeypatch.setattr(f"{module}.{name}", getattr(import_module(module), name).__wrapped__)
    assert first == recalled == outcome()


def test_only_a_call_with_other_contents_is_computed_and_no_caller_can_spoil_the_result():
    calls = []

    @remembered
    def scaled(values, gain=2):
        calls.append(gain)
        return gain * values

    scaled(np.ones(2))[:] = 0
    assert scaled(np.ones(2)).tolist() == [2, 2]
    assert scaled(np.array([1.0, 5.0])).tolist() == [2, 10]
    assert scaled(np.ones(2), gain=3).tolist() == [3, 3]
    assert calls == [2, 2, 3]
