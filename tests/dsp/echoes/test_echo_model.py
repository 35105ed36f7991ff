"""The model of one echo against the virtual room's physics, and its least squares against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from walls_helpers import DEVICE, MODEL

from wallsense.drivers.cards.virtual.responses import impulse_responses
from wallsense.drivers.cards.virtual.room import bare_walls
from wallsense.dsp.deconvolution import Responses
from wallsense.dsp.echoes import normal_equations
from wallsense.dsp.echoes.model import DULL, GAIN, PARAMETERS, PATH, SIGNAL_OF, SLOPE_X, X, Y, Z, render, superpose
from wallsense.dsp.echoes.window import open_window
from wallsense.dsp.geometry import heading, speed_of_sound
from wallsense.dsp.preprocessing.alignment import align
from wallsense.dsp.preprocessing.directivity import Polar
from wallsense.dsp.preprocessing.segment import cut_segment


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
