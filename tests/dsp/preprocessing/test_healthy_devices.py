"""A device that has no fault is neither blamed nor repaired."""

from dataclasses import replace

import numpy as np
import pytest
from chain_faults import crossed_over, filtered, made_from, with_treble
from scipy import signal
from simulators.designs import Drivers, Tweeter
from simulators.imperfections import ImperfectDevice
from walls_helpers import MODEL, take_in

from wallsense.drivers.cards.virtual.device import BOX, AnalyticRadiator
from wallsense.drivers.cards.virtual.room import living_room
from wallsense.dsp.bass.measurement import has_slipped
from wallsense.dsp.deconvolution import deconvolve
from wallsense.dsp.device import Calibration
from wallsense.dsp.geometry import ring
from wallsense.dsp.preprocessing.direct_sound import impossible_lags
from wallsense.dsp.preprocessing.inputs import preprocess
from wallsense.dsp.preprocessing.segment import cut_segment
from wallsense.dsp.spectra import delay
from wallsense.dsp.sweep import exponential_sweep
from wallsense.dsp.take import Take

ROOM = living_room((0.45, 160), (1.1, 250))
GEOMETRY = MODEL.with_loudspeaker(calibration=Calibration())


def test_capsules_that_differ_in_their_treble_are_not_late():
    for seed in range(4):
        unit = ImperfectDevice(tolerance_db=1.5, seed=seed)
        assert not preprocess(take_in(living_room(), unit), MODEL, 343.2).lags.any()


def test_a_resonance_that_lies_elsewhere_in_another_unit_is_no_filter_in_the_chain():
    take = take_in(ROOM)
    dip = signal.lfilter(*signal.iirpeak(4000, 6, 48_000), take.recording)
    assert preprocess(replace(take, recording=take.recording - 0.5 * dip), MODEL, 343.2).warnings == ()
    assert (
        "filter" in preprocess(replace(take, recording=with_treble(take.recording, 4, 3000)), MODEL, 343.2).warnings[0]
    )


@pytest.mark.parametrize("rate", [16_000, 48_000])
def test_microphones_that_hear_the_tweeter_first_match_their_calibration(rate):
    drivers = Drivers(BOX, 80.0, 0.7, None, (), Tweeter(AnalyticRadiator(), (0, -0.03, 0.025), "first-order", 4300.0))
    device = ImperfectDevice(sample_rate=rate, microphones_m=ring(4, 0.032), loudspeaker=drivers)
    alignment = preprocess(take_in(living_room(), device), device.model(), 343.2)
    assert not any("corrected" in warning or "left out" in warning for warning in alignment.warnings)


def test_a_microphone_that_first_hears_an_echo_is_not_late():
    arrivals, click = np.array([0, 0, 0, 0, 40.0, 40.0]), delay(np.zeros(6))
    shaded = click * np.array([1, 1, 1, 1, 0.5, 0.5])[:, None] + 0.4 * delay(40.0)
    assert not impossible_lags(arrivals, shaded).any()
    assert impossible_lags(arrivals, click * delay(arrivals)) == pytest.approx(arrivals)


def test_only_a_microphone_whose_bass_is_turned_over_too_is_inverted():
    """A near wall can leave the first pulse on the shaded microphones with the wrong sign, but never the bass."""
    take, shaded = take_in(ROOM), np.array([0, 0, 1, 1, 0, 0])[:, None]
    treble_turned = take.recording - 2 * shaded * filtered(take.recording, 1, 2500, "high")
    for recording, inverted in ((treble_turned, False), (take.recording * (1 - 2 * shaded), True)):
        warnings = preprocess(replace(take, recording=recording), MODEL, 343.2).warnings
        assert any("polarity" in warning for warning in warnings) == inverted


def test_with_no_calibration_a_dull_cabinet_is_no_low_sample_rate():
    take = take_in(ROOM)
    dull, resampled = filtered(take.recording, 4, 4000, "low"), made_from(take.recording, 12_000)
    assert preprocess(replace(take, recording=dull), GEOMETRY, 343.2).segment.edge_hz is None
    edge_hz = preprocess(replace(take, recording=resampled), GEOMETRY, 343.2).segment.edge_hz
    assert edge_hz == pytest.approx(6000, rel=0.12)


def test_with_no_calibration_the_sweeps_of_a_two_way_cabinet_agree():
    takes = [take_in(ROOM, seed=seed) for seed in range(5)]
    takes = [replace(take, recording=crossed_over(take.recording, 3000)) for take in takes]
    assert not any("left out" in warning for warning in preprocess(takes, GEOMETRY, 343.2).warnings)


def test_the_start_of_the_sweep_is_no_slip_though_the_bass_is_strong_there():
    sweep = exponential_sweep(48_000)
    flat = np.pad(sweep, (1000, 23_000))[None] + 1e-5 * np.random.default_rng(0).standard_normal((4, 120_000))
    lost = np.delete(flat, slice(20_000, 20_100), 1)  # at about 110 Hz
    healthy, slipped = (cut_segment(deconvolve(Take(heard, sweep, 48_000))).low_band for heard in (flat, lost))
    rising = 1 + 300 / (1j * np.arange(healthy.spectra.shape[1]) / 1.28 + 20)  # a causal boost, as a corner's
    assert not has_slipped(replace(healthy, spectra=healthy.spectra * rising), 28.0)
    assert has_slipped(replace(slipped, spectra=slipped.spectra * rising), 28.0)
