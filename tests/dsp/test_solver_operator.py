"""The operator Φ, against the matrix that the paper's sums define."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from wallsense.dsp.device import Calibration, DeviceModel, Loudspeaker
from wallsense.dsp.geometry import ring
from wallsense.dsp.paper import Dictionary, Grid
from wallsense.dsp.solver import EchoOperator

RATE, SPEED, RADIUS = 48_000, 343.0, 0.035
shapes = st.tuples(st.integers(1, 7), st.integers(1, 5), st.integers(1, 20), st.integers(1, 40))


def matrix_from_the_papers_sums(v, microphones, ranges):
    """h[n, m] = Σ μ[n − n_h, (mP − p) mod MP] Σ v[n_h − q, p] s[q, p], with p over all M·P directions."""
    directions, pulse_samples = v.shape
    mu = [math.ceil(RATE * RADIUS / SPEED * (1 - math.cos(2 * math.pi * p / directions))) for p in range(directions)]
    matrix = np.zeros((microphones, ranges + pulse_samples + max(mu) - 1, directions, ranges))
    for m, p, q in np.ndindex(microphones, directions, ranges):
        for n_h in range(q, q + pulse_samples):
            matrix[m, n_h + mu[(m * directions // microphones - p) % directions], p, q] += v[p, n_h - q]
    return matrix.reshape(-1, directions * ranges)


@pytest.mark.parametrize(("microphones", "upsampling", "pulse_samples", "ranges"), [(6, 2, 50, 78), (4, 3, 17, 9)])
def test_operator_and_adjoint_match_the_papers_sums(microphones, upsampling, pulse_samples, ranges):
    random, directions = np.random.default_rng(0), microphones * upsampling
    # A common peak gives the responses an arrival to be lined up by, as a loudspeaker's have.
    v = random.normal(size=(directions, pulse_samples)) + 10 * (np.arange(pulse_samples) == 5)
    model = DeviceModel(RATE, ring(microphones, RADIUS), (Loudspeaker(np.zeros(3), Calibration(directivity=v)),))
    grid = Grid(
        directions=directions,
        ranges=ranges,
        first_range_m=0.7,
        speed_m_s=SPEED,
        pulse_samples=pulse_samples,
        whole_samples=True,
    )
    operator = Dictionary(model, grid, "directive", unit_columns=False).operator
    matrix = matrix_from_the_papers_sums(v, microphones, ranges)
    s, h = random.normal(size=(directions, ranges)), random.normal(size=len(matrix))
    for ours, dense in (
        (operator.forward(s), matrix @ s.ravel()),
        (operator.adjoint(h.reshape(microphones, -1)), matrix.T @ h),
    ):
        assert np.linalg.norm(ours.ravel() - dense) < 1e-4 * np.linalg.norm(dense)


@given(shapes, st.sampled_from([(np.float64, 1e-12), (np.float32, 1e-5)]))
def test_adjoint_satisfies_the_inner_product_identity(shape, precision):
    random, (directions, _, _, ranges), (dtype, tolerance) = np.random.default_rng(shape), shape, precision
    operator = EchoOperator(random.normal(size=shape[:3]).astype(dtype), ranges)
    s, h = random.normal(size=(directions, ranges)), random.normal(size=(operator.microphones, operator.samples))
    forward = operator.forward(s)
    scale = np.linalg.norm(forward) * np.linalg.norm(h)
    assert np.sum(forward * h) == pytest.approx(np.sum(s * operator.adjoint(h)), abs=tolerance * scale)


def test_arrays_of_the_wrong_shape_are_refused():
    with pytest.raises(ValueError, match="directions, microphones, taps"):
        EchoOperator(np.ones((3, 4)), 5)
    with pytest.raises(ValueError, match=r"\(2, 8\), got \(2, 7\)"):
        EchoOperator(np.ones((3, 2, 4)), 5).adjoint(np.ones((2, 7)))
