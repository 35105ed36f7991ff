"""The model of an echo, and the search for echoes, against the virtual room's physics."""

import numpy as np
import pytest
from walls_helpers import DEVICE, MODEL

from wallsense.drivers.cards.virtual.acoustics import impulse_responses
from wallsense.drivers.cards.virtual.room import Boundary, Room, bare_walls
from wallsense.dsp.deconvolution import Responses
from wallsense.dsp.geometry import heading, image_in_wall, speed_of_sound
from wallsense.dsp.preprocessing.directivity import Polar
from wallsense.dsp.preprocessing.inputs import preprocess
from wallsense.dsp.spectra import SHORT, delay, resized
from wallsense.dsp.walls.echoes import find_echoes
from wallsense.dsp.walls.planes import Layout, own_rays, planes_of_images


def aligned(room, model=MODEL):
    return preprocess(Responses(impulse_responses(DEVICE, room), 48_000), model, speed_of_sound(20))


def test_microphone_facing_the_wall_hears_it_first():
    layout = Layout.of(aligned(bare_walls()))
    flights = own_rays(layout, planes_of_images(2 * heading([120]), layout))[0]["flight"]
    assert (flights.argmin(), flights.argmax()) == (2, 5)
    assert np.ptp(flights) == pytest.approx(0.07 * layout.samples_per_m, abs=0.2)


@pytest.mark.parametrize("azimuth", [15, 105, 165, 285])
def test_twelve_angles_predict_the_echo_midway_between_them_within_5_mm_of_path(azimuth):
    alignment = aligned(bare_walls((0.6, azimuth, 1.0)), DEVICE.model(12))
    rays = own_rays(Layout.of(alignment), np.array([[0.6, np.radians(azimuth), 0]]))[0]
    true = resized(alignment.reflections * delay(-rays["flight"]), SHORT) * alignment.weighting
    pulses = alignment.templates.polar.shapes_at(rays["emission"])
    echo = pulses * rays["amplitude"][:, None] * alignment.model_weighting
    slips = delay(np.linspace(-0.005, 0.005, 21) * alignment.samples_per_m, SHORT)
    assert min(np.linalg.norm(echo * slip - true) for slip in slips) < 0.15 * np.linalg.norm(true)


def test_lining_up_separates_a_pure_delay_from_the_shape():
    lags = 6 * (1 - np.cos(np.arange(12) * np.pi / 6))
    omega = np.linspace(0, np.pi, 257)
    spectra = ((1 - lags / 20)[:, None] * np.exp(-1j * np.outer(lags, omega)))[:, None].astype(np.complex64)
    assert Polar.line_up(spectra, np.sin(omega)).lags == pytest.approx(lags, abs=0.15)


@pytest.mark.parametrize(("distance_m", "azimuth"), [(0.513, 37), (0.9, 187), (1.666, 262)])
def test_an_echo_between_the_points_of_the_grid_is_found_where_its_image_lies(distance_m, azimuth):
    echoes = find_echoes(aligned(bare_walls((distance_m, azimuth, 0.8))), 2.0)
    strongest, image_m = echoes.reflectances.argmax(), image_in_wall(DEVICE.loudspeaker_m, distance_m, azimuth)
    assert echoes.ranges_m[strongest] == pytest.approx(np.linalg.norm(image_m), abs=0.008)
    assert np.linalg.norm((echoes.images_m[strongest] - image_m)[:2]) < 0.07 * np.linalg.norm(image_m)
    assert echoes.reflectances[strongest] == pytest.approx(0.8, abs=0.25)


def test_the_floors_echo_comes_from_straight_below():
    echoes = find_echoes(aligned(Room(floor=Boundary(0.7))), 2.0)
    assert echoes.images_m[echoes.reflectances.argmax()] == pytest.approx([0, 0, -1.31], abs=0.05)


def test_free_field_holds_no_echo():
    assert not len(find_echoes(aligned(Room()), 2.0).images_m)
