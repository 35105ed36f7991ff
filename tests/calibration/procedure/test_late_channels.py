"""The takes before the wall tell a late channel from a cabinet that only sounds as if it had one."""

from dataclasses import replace

import numpy as np
import pytest
from calibration_takes import DEVICE, GEOMETRY, SETUP, TRUE_WALLS, assert_finds, difference_db, in_band, take_before
from chain_faults import lagging
from simulators.imperfections import ImperfectBackend, ImperfectDevice

from wallsense.calibration.procedure.fit import fit_turns
from wallsense.calibration.procedure.open_take import with_table
from wallsense.calibration.procedure.steps import ON_TABLE, OPEN, AcceptedTakes, Setup, Step, accept
from wallsense.drivers.cards.virtual.device import SENSITIVITY
from wallsense.drivers.cards.virtual.room import Table, living_room
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.geometry import ring
from wallsense.dsp.pipeline import locate_walls

QUARTERS = (0, 90, 180, 270)
PAIR = np.array([0, 0, 0, 0, 1, 1])


def late(take, lags):
    return replace(take, recording=lagging(take.recording, lags).astype(np.float32))


def heard_with(lags, azimuths=QUARTERS, device=DEVICE):
    heard = AcceptedTakes()
    accept(OPEN, late(take_before(device=device), lags), SETUP, heard)
    for azimuth in azimuths:
        accept(Step.before_wall(azimuth), late(take_before(TRUE_WALLS[azimuth], device=device), lags), SETUP, heard)
    return heard


def fit(heard):
    return fit_turns(heard.open_take, list(heard.walls.values()))


def assert_alike(one, other, key):
    spectra = (
        in_band(getattr(each.loudspeaker.calibration, key), each.loudspeaker.calibration.origin_sample)
        for each in (one, other)
    )
    assert difference_db(*spectra)[0] < -20


@pytest.fixture(scope="module")
def healthy():
    return fit(heard_with(0 * PAIR))


@pytest.mark.parametrize("lags", [PAIR, 12 * PAIR, 64 * PAIR, 3 * (np.arange(6) % 2)], ids=str)
def test_a_converters_lag_is_kept_out_of_the_profile_and_corrected_in_each_measurement(healthy, lags):
    heard = heard_with(lags)
    result = fit(heard)
    assert sum("lags the others" in note for note in (*heard.open_take.notes, *result.notes)) == 1
    assert_alike(result.model, healthy.model, "direct_path")
    assert_alike(result.model, healthy.model, "pickup")
    report = locate_walls(late(take_before((0.9, 90.0)), lags), result.model)
    assert report.walls[0].azimuth_deg == pytest.approx(90, abs=2)
    assert "lags the others" in report.warnings[0]


def test_a_cabinet_that_delays_the_direct_sound_on_two_microphones_has_no_late_channel():
    """The direct sound is the same as that of a device with late channels, but the echoes are not."""
    bent = lagging(ImperfectDevice().model().loudspeaker.calibration.direct_path, 3 * PAIR).astype(np.float32)
    device = ImperfectDevice(direct_path=bent / SENSITIVITY)
    heard = heard_with(0 * PAIR, device=device)
    result = fit(heard)
    assert not any("lags" in note for note in (*heard.open_take.notes, *result.notes))
    assert_finds(result.model, (0.9, 90.0), device)


@pytest.mark.parametrize("azimuths", [(0, 60, 120, 180), (0, 90, 180)], ids=str)
def test_a_housing_that_is_heard_from_one_side_only_is_no_late_channel(azimuths):
    assert not any("lags" in note for note in fit(heard_with(0 * PAIR, azimuths)).notes)


def test_the_take_on_a_table_loses_the_lag_too(healthy):
    def on_table(lags):
        heard, sweep = heard_with(lags), take_before().excitation
        card = ImperfectBackend(DEVICE, replace(living_room(), table=Table()))
        take = replace(take_before(), recording=card.play_and_record(sweep, 0.2))
        accept(ON_TABLE, late(take, lags), SETUP, heard)
        return with_table(fit(heard).model, heard.on_table, heard.open_take)

    assert_alike(on_table(3 * PAIR), on_table(0 * PAIR), "on_table")


@pytest.mark.parametrize(("radius_m", "azimuth"), [(0.032, 90), (0.055, 60), (0.055, 90)])
def test_a_mirrored_ring_of_four_is_named(radius_m, azimuth):
    device, heard = ImperfectDevice(microphones_m=ring(4, radius_m)), AcceptedTakes()
    setup = Setup(replace(GEOMETRY, microphones_m=device.microphones_m * [1, -1, 1]), 0.5, 20.0)
    accept(OPEN, take_before(device=device), setup, heard)
    with pytest.raises(MeasurementError) as caught:
        accept(Step.before_wall(azimuth), take_before((0.5, azimuth), device=device), setup, heard)
    assert caught.value.code == "wrong_way_round"
