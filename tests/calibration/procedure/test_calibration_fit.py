"""The fit to takes in a living room, against the virtual device's anechoic truth."""

from dataclasses import replace

import numpy as np
import pyroomacoustics
import pytest
from calibration_takes import (
    DEVICE,
    GEOMETRY,
    RATE,
    SETUP,
    SWEEP,
    TRUE_WALLS,
    assert_finds,
    difference_db,
    heard_at,
    in_band,
    take_before,
)
from pyroomacoustics.directivities import CardioidFamily, DirectionVector
from simulators.imperfections import ImperfectBackend

from wallsense.calibration.procedure.fit import fit_turns, true_walls
from wallsense.calibration.procedure.outcome import conclude
from wallsense.calibration.procedure.steps import OPEN, AcceptedTakes, Step, accept
from wallsense.drivers.cards.virtual.device import VirtualDevice
from wallsense.dsp.pipeline import locate_walls
from wallsense.dsp.take import Take

TRUTH = DEVICE.model(24).loudspeaker.calibration


def fit(heard):
    return fit_turns(heard.open_take, list(heard.walls.values()))


def spectra(calibration, key):
    return in_band(getattr(calibration, key), calibration.origin_sample)


@pytest.fixture(scope="module")
def model():
    return fit(heard_at()).model


def test_direct_path_is_the_anechoic_one_and_ends_before_the_floor(model):
    calibration = model.loudspeaker.calibration
    assert difference_db(spectra(calibration, "direct_path"), spectra(TRUTH, "direct_path"))[0] < -35
    length_m = (calibration.direct_path.shape[1] - calibration.origin_sample) / RATE * 343.2
    assert 1.3 < length_m < 2 * 0.85 - 0.09


def test_pickup_is_the_anechoic_one_on_the_direct_paths_time_origin(model):
    calibration = model.loudspeaker.calibration
    origin_mm = difference_db(spectra(calibration, "direct_path"), spectra(TRUTH, "direct_path"))[1]
    for measured, true in zip(spectra(calibration, "pickup")[::2], spectra(TRUTH, "pickup")[::2], strict=True):
        misfit_db, delay_mm = difference_db(measured, true)
        assert misfit_db < -12
        assert abs(delay_mm - origin_mm) / 2 < 8


def test_pickup_holds_each_capsules_level_from_each_side_on_the_direct_paths_scale(model):
    def levels_db(calibration):
        direct = np.linalg.norm(spectra(calibration, "direct_path"))
        return 20 * np.log10(np.linalg.norm(spectra(calibration, "pickup"), axis=2) / direct)

    reflectance_error_db = 20 * np.log10(0.9 / 0.96)  # the virtual wall's reflectance over the one that is assumed
    errors_db = levels_db(model.loudspeaker.calibration) - levels_db(TRUTH) - reflectance_error_db
    assert np.ptp(levels_db(TRUTH), axis=1).min() > 3
    assert np.abs(errors_db).mean() < 0.5


@pytest.mark.parametrize("wall", [(0.3, 47.0), (0.9, 164.0), (1.7, 285.0)])
def test_profile_finds_walls_at_other_distances_and_angles(model, wall):
    assert_finds(model, wall)


def turning_error_left(heard, true_deg):
    fitted = [wall.azimuth_deg for wall in true_walls(list(heard.walls.values()), heard.open_take)[0]]
    return np.std(fitted - true_deg) / np.std(list(heard.walls) - true_deg)


def test_fit_beats_both_the_label_and_the_echo_when_the_device_itself_bends_echoes():
    heard, true_deg = heard_at(), np.array([azimuth for _, azimuth in TRUE_WALLS.values()])
    by_echo = np.std([take.apparent_deg for take in heard.walls.values()] - true_deg)
    assert turning_error_left(heard, true_deg) < 0.85 * min(1, by_echo / np.std(list(heard.walls) - true_deg))


def test_a_slip_of_the_hand_is_named_and_does_not_reach_the_profile():
    heard = heard_at()
    accept(Step.before_wall(60), take_before((0.55, 60.0)), SETUP, heard)
    accept(Step.before_wall(210), take_before((0.5, 224.0)), SETUP, heard)
    result = fit(heard)
    assert [note.split(" the wall")[0] for note in result.notes] == ["At 60°", "At 210°"]
    assert_finds(result.model, (1.0, 60.0))
    assert_finds(result.model, (1.0, 210.0))


@pytest.mark.parametrize("parallax", [True, False])
def test_takes_show_whether_each_microphone_has_its_own_ray(parallax):
    device, heard = VirtualDevice(parallax=parallax), AcceptedTakes()
    accept(OPEN, take_before(device=device), SETUP, heard)
    for azimuth in range(0, 360, 30):
        accept(Step.before_wall(azimuth), take_before((0.5, azimuth), device=device), SETUP, heard)
    model = fit(heard).model
    assert model.loudspeaker.calibration.parallax == parallax
    assert_finds(model, (0.25, 150.0), device, within_deg=1.0)


def test_half_a_circle_is_mirrored():
    result = fit(heard_at(range(0, 181, 30)))
    directivity = spectra(result.model.loudspeaker.calibration, "directivity")
    assert difference_db(directivity[-4], directivity[4])[0] < -25
    assert "mirrored" in result.notes[0]


def test_a_capsule_wired_backwards_gives_the_same_profile():
    def inverted(take):
        return replace(take, recording=take.recording * np.array([1, 1, -1, 1, 1, 1], np.float32)[:, None])

    heard, azimuths = AcceptedTakes(), (0, 90, 180, 270)
    accept(OPEN, inverted(take_before()), SETUP, heard)
    for azimuth in azimuths:
        accept(Step.before_wall(azimuth), inverted(take_before(TRUE_WALLS[azimuth])), SETUP, heard)
    upright, turned = (fit(each).model.loudspeaker.calibration for each in (heard_at(azimuths), heard))
    for key in ("direct_path", "pickup"):
        assert difference_db(spectra(turned, key), spectra(upright, key))[0] < -30


def test_in_pyroomacoustics_the_hands_error_is_fitted_out_and_walls_are_found():
    def take(distance_m, azimuth_deg):
        """The wall is the room's +x side, so the device is turned the other way."""
        angle, centre = np.radians(-azimuth_deg), np.array([6 - distance_m, 3.1, 1.2])
        turn = np.array([[np.cos(angle), np.sin(angle), 0], [-np.sin(angle), np.cos(angle), 0], [0, 0, 1]])
        room = pyroomacoustics.ShoeBox([6, 6.5, 2.7], RATE, materials=pyroomacoustics.Material(0.1), max_order=2)
        pattern = CardioidFamily(DirectionVector(-azimuth_deg % 360, 90), p=0.65)
        room.add_source(centre + GEOMETRY.loudspeaker.position_m, directivity=pattern)
        room.add_microphone_array((centre + GEOMETRY.microphones_m @ turn).T)
        room.compute_rir()
        responses = np.stack([row[0][:1500] for row in room.rir])
        return Take(ImperfectBackend().record(0.3 * responses / np.abs(responses).max(), SWEEP, 0.2), SWEEP, RATE)

    heard, true_deg = AcceptedTakes(), np.random.default_rng(0).normal(range(0, 360, 45), 1.5)
    accept(OPEN, take(3.0, 0), SETUP, heard)
    for azimuth, really_deg in zip(range(0, 360, 45), true_deg, strict=True):
        accept(Step.before_wall(azimuth), take(0.5, really_deg), SETUP, heard)
    assert turning_error_left(heard, true_deg) < 0.6
    outcome = conclude(heard, None)
    assert outcome.verdict == "pass"
    (wall,) = locate_walls(take(1.1, 200), outcome.model).walls
    assert wall.distance_m == pytest.approx(1.1, abs=0.005)
    assert wall.azimuth_deg == pytest.approx(200, abs=1)
