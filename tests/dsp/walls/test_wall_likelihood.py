"""The cells, the rays and the likelihood of a wall, each beside a plain calculation."""

from dataclasses import replace

import numpy as np
import pytest
from walls_helpers import DEVICE, MODEL

from wallsense.drivers.cards.virtual.acoustics import impulse_responses
from wallsense.drivers.cards.virtual.room import Table, bare_walls
from wallsense.dsp.deconvolution import Responses
from wallsense.dsp.geometry import heading, ring, speed_of_sound
from wallsense.dsp.preprocessing.inputs import preprocess
from wallsense.dsp.walls.cells import FilterBank
from wallsense.dsp.walls.echoes import Echoes
from wallsense.dsp.walls.likelihood import MODEL_ERROR, power
from wallsense.dsp.walls.planes import UP, Layout, trace_rays
from wallsense.dsp.walls.scene import explain_scene

SOURCE_M = np.array([0.05, 0.0, -0.09])
LAYOUT = Layout(ring(6, 0.035), SOURCE_M, 1.0, True, 0.0, np.zeros(1), 0.16)


def aligned(room):
    return preprocess(Responses(impulse_responses(DEVICE, room), 48_000), MODEL, speed_of_sound(20))


def planes(*walls):
    """From pairs of a distance in metres and an azimuth in degrees."""
    return np.array([(distance_m, np.radians(azimuth_deg), 0) for distance_m, azimuth_deg in walls])


def test_rays_are_as_long_as_the_way_from_each_image_source():
    rays = trace_rays(LAYOUT, planes((0.4, 0)), planes((0.2, 90)))[0]
    for path, image in enumerate(([0.75, 0.0], [0.75, 0.4])):
        for way, height in enumerate((-0.09, -0.23)):
            lengths = np.linalg.norm(LAYOUT.microphones_m - [*image, height], axis=1)
            assert rays[path, way]["flight"] == pytest.approx(lengths, abs=1e-5)
            assert rays[path, way]["amplitude"] == pytest.approx(1 / lengths, rel=1e-4)


def test_a_shelf_and_a_wall_return_one_corner_echo_from_the_image_in_both():
    rays = trace_rays(LAYOUT, planes((0.4, 0)), np.array([[0.3, 0, UP]]))[0, :, 0]
    assert rays[1]["flight"] == pytest.approx(np.linalg.norm(LAYOUT.microphones_m - [0.75, 0, 0.69], axis=1), abs=1e-5)
    assert not rays[2]["amplitude"].any()


def test_the_floor_is_not_heard_by_way_of_the_table():
    in_air, by_table = trace_rays(LAYOUT, np.array([[0.9, 0, -UP]]), np.zeros((0, 3)))[0, 0]
    assert in_air["flight"] == pytest.approx(np.linalg.norm(LAYOUT.microphones_m - [0.05, 0, -1.71], axis=1), abs=1e-5)
    assert not by_table["amplitude"].any()


@pytest.mark.parametrize(("between_deg", "echoes"), [(60, 0), (90, 1), (120, 2), (180, 2)])
def test_an_obtuse_corner_returns_no_echo_a_square_one_one_and_an_acute_one_two(between_deg, echoes):
    rays = trace_rays(LAYOUT, planes((0.4, 0)), planes((0.3, between_deg)))[0]
    assert np.count_nonzero(rays[1:, 0, 0]["amplitude"]) == echoes


def test_cells_are_samples_of_each_band_of_the_whitened_responses():
    alignment = aligned(bare_walls((0.4, 30)))
    bank = FilterBank.design(alignment, 2.0)
    cells, times = bank.analyse(alignment.responses).residual, bank.times
    for band, (first, last) in enumerate(zip(bank.bands.starts, bank.bands.starts[1:], strict=False)):
        analytic = np.fft.ifft(bank.bands.whitening[band] @ (alignment.responses * bank.long_filters[band]), 4096)
        plain = (analytic[:, times[first:last]] * np.exp(-1j * bank.bands.centres[band] * times[first:last])).T
        assert np.linalg.norm(cells[first:last] - plain) < 0.05 * np.linalg.norm(plain)


@pytest.fixture(scope="module")
def scene():
    room = replace(bare_walls((0.2, 170), (0.3, 80)), table=Table(0.16, 1.5))
    with pytest.MonkeyPatch.context() as patch:
        no_echoes = np.zeros((0, 3)), np.zeros(0), np.zeros(0)
        patch.setattr("wallsense.dsp.walls.scene.find_echoes", lambda alignment, _: Echoes(alignment, *no_echoes))
        return explain_scene([[aligned(room)]], 2.0)


def test_a_tight_corner_on_a_table_is_found_with_no_echo_proposed(scene):
    assert scene.support.residual.layout.table_m == pytest.approx(0.16, abs=0.01)
    found = np.array([wall.plane for wall in scene.walls])
    assert found[:, 0] == pytest.approx([0.2, 0.3], abs=0.01)
    assert heading(np.degrees(found[:, 1])) == pytest.approx(heading([170, 80]), abs=0.04)


def test_likelihood_is_the_fall_in_each_cells_power_beside_the_ringing(scene):
    (residual,) = scene.remainder.residuals
    rays = trace_rays(residual.layout, planes((0.5, 200)), scene.remainder.planes)
    option = np.array([[0.8], [0.4]])
    silence = replace(residual, cells=residual.cells._replace(residual=0 * residual.cells.residual))
    echo = -silence.subtract(rays, np.tile(option, len(residual.bank.bands.hops))).cells.residual
    heard = residual.cells._replace(residual=residual.cells.residual + 0.7 * echo)

    def counted(cells):
        """The power that is not put down to ringing."""
        patterns = heard.ringing_patterns[residual.bank.cell_bands]
        return power(cells) - heard.ringing_fractions * np.abs(np.sum(patterns.conj() * cells, 1)) ** 2

    floor = heard.floor + MODEL_ERROR * counted(echo)
    falls = np.log((counted(heard.residual) + floor) / (counted(heard.residual - echo) + floor))
    ratios = replace(residual, cells=heard).ratios(rays, option)[0, :, 0]
    assert np.log(ratios) == pytest.approx(np.add.reduceat(falls, residual.bank.bands.starts[:-1]), abs=0.01)
