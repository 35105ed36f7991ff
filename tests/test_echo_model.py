"""The model of one echo against the virtual room's physics, and its least squares against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from walls_helpers import DEVICE, MODEL

from wallsense.drivers.cards.virtual.responses import impulse_responses
from wallsense.drivers.cards.virtual.room import Table, bare_walls
from wallsense.dsp.deconvolution import Responses
from wallsense.dsp.echoes import normal_equations
from wallsense.dsp.echoes.evidence import weigh_echoes
from wallsense.dsp.echoes.model import DULL, GAIN, PARAMETERS, PATH, SIGNAL_OF, SLOPE_X, X, Y, Z, render, superpose
from wallsense.dsp.echoes.refinement import Fit
from wallsense.dsp.echoes.search import find_echoes
from wallsense.dsp.echoes.window import open_window
from wallsense.dsp.geometry import azimuth_of, heading, speed_of_sound
from wallsense.dsp.judging.second_look import take_second_look
from wallsense.dsp.judging.walls import Rules
from wallsense.dsp.preprocessing.alignment import align
from wallsense.dsp.preprocessing.directivity import Polar
from wallsense.dsp.preprocessing.segment import cut_segment
from wallsense.dsp.settings import Settings

RULES = Rules.of(MODEL, Settings())


def window_in(room, model=MODEL):
    segment = cut_segment(Responses(impulse_responses(DEVICE, room), 48_000))
    return open_window(align(segment, model, speed_of_sound(20)), 2.0)


def echo_from(image):
    echo = np.zeros(PARAMETERS)
    echo[PATH], echo[X : Z + 1], echo[GAIN] = np.linalg.norm(image), image / np.linalg.norm(image), 1
    return echo


def sound_of(window, echoes):
    rendered = render(window.model, np.atleast_2d(echoes))
    return superpose(rendered.starts, rendered.waves, window.samples.shape[1])


def columns_of(rendered, samples):
    return [
        superpose(rendered.starts[[e]], rendered.factors[[e], :, p, None] * rendered.signals[[e], :, kind], samples)
        for e in range(len(rendered.starts))
        for p, kind in enumerate(SIGNAL_OF)
    ]


@pytest.fixture(scope="module")
def window():
    return window_in(bare_walls())


def test_microphone_facing_the_wall_hears_it_first(window):
    arrivals = sound_of(window, echo_from(2 * heading(120))).argmax(1)
    assert (arrivals.argmin(), arrivals.argmax()) == (2, 5)
    assert np.ptp(arrivals) == pytest.approx(0.07 * window.model.samples_per_m, abs=1)


@pytest.mark.parametrize("azimuth", [15, 105, 165, 285])
def test_twelve_angles_predict_the_echo_midway_between_them_within_5_mm_of_path(azimuth):
    window = window_in(bare_walls((0.6, azimuth, 1.0)), DEVICE.model(12))
    echo = echo_from(1.2 * heading(azimuth) + DEVICE.loudspeaker_m)
    echo[PATH] += echo[PATH] - render(window.model, echo[None]).ranges_m[0]
    true = window.samples - window.direct_path
    nearby = [echo + slip_m * np.eye(PARAMETERS)[PATH] for slip_m in np.linspace(-0.005, 0.005, 21)]
    assert min(np.linalg.norm(sound_of(window, one) - true) for one in nearby) < 0.15 * np.linalg.norm(true)


def test_one_echo_that_stands_for_a_wall_and_its_corner_is_parted():
    fit = Fit(window_in(bare_walls((0.16, 0), (1.2, 90))))
    fit.add(np.array([echo_from(np.array(image)) for image in ([0.32, 0, -0.09], [0.2, 2.4, -0.09])]))
    fit.refine(10)
    images = [echo.range_m * echo.direction[:2] for echo in weigh_echoes(take_second_look(fit, RULES))]
    assert np.array(images) == pytest.approx(np.array([[0.32, 0], [0, 2.4], [0.32, 2.4]]), abs=0.03)


def test_two_echoes_on_either_side_of_one_wall_are_joined():
    fit = Fit(window_in(bare_walls((0.5, 195))))
    halves = np.array([echo_from(m * heading(deg) + DEVICE.loudspeaker_m) for m, deg in ((0.98, 175), (1.02, 220))])
    halves[:, PATH] += halves[:, PATH] - render(fit.model, halves).ranges_m
    halves[:, GAIN] = 0.7
    fit.add(halves)
    (echo,) = weigh_echoes(take_second_look(fit, RULES))
    assert (echo.range_m, azimuth_of(echo.direction)) == pytest.approx((np.hypot(1, 0.09), 195), rel=0.005)


def test_one_echo_that_stands_for_a_wall_and_its_image_in_the_table_is_parted():
    fit = Fit(window_in(replace(bare_walls((0.3, 40)), table=Table(0.15, 0.7))))
    fit.add(np.array([echo_from(np.array([0, 0, -0.21])), echo_from(0.6 * heading(40) + [0, 0, -0.15])]))
    fit.refine(10)
    ranges_m = [echo.range_m for echo in weigh_echoes(take_second_look(fit, RULES))]
    assert ranges_m == pytest.approx([0.21, np.hypot(0.6, 0.09), np.hypot(0.6, 0.21)], abs=0.005)


def test_a_wall_and_its_corner_are_not_joined():
    fit = find_echoes(window_in(bare_walls((0.25, 0), (1.2, 90))))
    assert len(take_second_look(fit, RULES).echoes) == len(fit.echoes) >= 3


def test_lining_up_separates_a_pure_delay_from_the_shape():
    lags = 6 * (1 - np.cos(np.arange(12) * np.pi / 6))
    omega = np.linspace(0, np.pi, 257)
    spectra = ((1 - lags / 20)[:, None] * np.exp(-1j * np.outer(lags, omega)))[:, None].astype(np.complex64)
    assert Polar.line_up(spectra, np.sin(omega)).lags == pytest.approx(lags, abs=0.15)


@pytest.mark.parametrize("parameter", [PATH, X, Y, GAIN, DULL, SLOPE_X])
def test_derivatives_match_finite_differences(parameter):
    omni = replace(MODEL, calibration=replace(MODEL.calibration, directivity=MODEL.calibration.directivity[[9]]))
    window = window_in(bare_walls(), omni)
    echo, step = echo_from(np.array([1.5, -2.0, -1.0])), 5e-4 * np.eye(PARAMETERS)[parameter]
    difference = (sound_of(window, echo + step) - sound_of(window, echo - step)) / 1e-3
    derivative = columns_of(render(window.model, echo[None]), window.samples.shape[1])[parameter]
    assert np.linalg.norm(derivative - difference) < 0.1 * np.linalg.norm(difference)


def test_banded_least_squares_matches_a_dense_solve(window):
    random = np.random.default_rng(3)
    echoes = np.array([echo_from(r * heading(random.uniform(0, 360))) for r in (0.1, 0.5, 0.6, 2.5, 2.55, 5.0)])
    rendered, samples = render(window.model, echoes), window.samples.shape[1]
    dense = np.array([*columns_of(rendered, samples), *window.direct_terms], np.float64).reshape(-1, 6 * samples)
    gram = dense @ dense.T
    columns = (rendered.starts, rendered.signals, rendered.factors, SIGNAL_OF)
    matrix, first = normal_equations.assemble(*columns, window.direct_terms)
    matrix[echoes.size :, echoes.size :] = gram[echoes.size :, echoes.size :]
    scales = np.sqrt(np.diag(gram)) + 1e-6
    assert np.tril(matrix / np.outer(scales, scales)) == pytest.approx(
        np.tril(gram / np.outer(scales, scales)), abs=1e-4
    )

    ridge, right = np.diag(0.05 * scales**2), random.standard_normal(len(gram)) * scales
    matrix += ridge
    normal_equations.factorise(matrix, first)
    solved = normal_equations.solve(matrix, first, right)
    assert solved * scales == pytest.approx(np.linalg.solve(gram + ridge, right) * scales, abs=0.01)
    variances = normal_equations.variances(matrix, first, np.tile(np.eye(PARAMETERS), (len(echoes), 1, 1)))
    assert variances.ravel() == pytest.approx(np.diag(np.linalg.inv(gram + ridge))[: echoes.size], rel=1e-3)
