"""Find the echoes: the ℓ1 solver proposes them on a grid, and the refinement takes them off it.

One penalty cannot serve echoes that lie 50 dB apart, so the residual is divided by its own local level before each
solve. The penalty is then a fixed number of standard deviations, and each round uncovers what the last one hid.
"""

import numpy as np

from wallsense.dsp.arrays import Booleans, Floats, Integers
from wallsense.dsp.echoes import normal_equations
from wallsense.dsp.echoes.model import GAIN, LEAD, MOST_LEVEL, PARAMETERS, PATH, TAPS, EchoModel, X, Z, render
from wallsense.dsp.echoes.refinement import Fit, local_power
from wallsense.dsp.echoes.window import EchoWindow
from wallsense.dsp.solver.lasso import solve_lasso
from wallsense.dsp.solver.operator import EchoOperator

ROUNDS = 3
STEPS_A_ROUND = 3
PENALTY = 5.2  # times the local level: the largest of a grid's worth of noise is about 5
GRID_STEP_M = 0.009  # between the path differences of neighbouring directions: a third of the shortest wavelength
MOST_RINGS = 6
KERNEL_LEAD, KERNEL_TAPS = 16, 40  # the heart of a pulse is enough to find it by
KERNEL_RANGE_M = 1.5  # the grid has one wavefront's curvature for all ranges
DIRECT_SAMPLES = 4  # after the direct sound arrives, in which nothing is an echo
ECHOES_A_METRE = 11  # of range: bounds the work where reverberation is dense
SAME_ECHO = 1.6  # samples, rms over the microphones
# What an echo needs in order to stay beside a stronger one, by the cosine between the two.
SIGNIFICANCE_BY_COSINE = {0.24: -1e9, 0.25: 4.0, 0.5: 4.0, 0.7: 12.0, 0.9: 20.0, 0.95: 1e9}
NEGLIGIBLE_REFLECTANCE = 0.15  # towards the loudspeaker's quietest side: nothing weaker can hide a wall
MODEL_ERROR = 0.03  # of the echoes already found: a residual this small is their misfit, and no new echo
KEPT_SIGNIFICANCE = 4.0


def find_echoes(window: EchoWindow) -> Fit:
    fit, grid = Fit(window), Grid(window)
    for _ in range(ROUNDS):
        proposed = grid.propose(fit)
        if not len(proposed):
            break
        fit.add(proposed)
        fit.refine(STEPS_A_ROUND)
        fit.fit_sensitivities()
        fit.keep(_worth_keeping(fit))
    fit.refine(STEPS_A_ROUND)
    return fit


class Grid:
    """Image sources a sample apart in range, on rings of direction from the horizon to the vertical."""

    def __init__(self, window: EchoWindow) -> None:
        model = window.model
        self.directions = _directions(model)
        range_m = window.nearest_m + KERNEL_RANGE_M
        kernels, lead = _kernels(model, self.directions, range_m)
        self.norms = np.linalg.norm(kernels, axis=(1, 2)) * range_m + 1e-30  # at 1 m
        kernels *= (range_m / self.norms)[:, None, None]
        self.first = LEAD - lead + round(model.radius_m * model.samples_per_m) + DIRECT_SAMPLES
        self.first_m = model.start_m + (self.first + lead) / model.samples_per_m
        self.operator = EchoOperator(kernels, round((window.furthest_m - self.first_m) * model.samples_per_m))
        self.lead = lead
        self.most = round(ECHOES_A_METRE * (window.furthest_m - window.nearest_m))
        self.negligible = NEGLIGIBLE_REFLECTANCE * self.norms.min() / np.maximum(window.path_m, 0.3) / PENALTY

    def propose(self, fit: Fit) -> Floats:
        level = np.sqrt(fit.local_level() ** 2 + MODEL_ERROR**2 * local_power(fit.modelled) + self.negligible**2)
        data = (fit.residual / level)[:, self.first : self.first + self.operator.samples]
        solution = solve_lasso(
            self.operator, data, PENALTY, tolerance=1e-3, nonnegative=True, max_rounds=3, max_support=150
        )
        directions, steps = np.nonzero(solution.coefficients)
        sizes = solution.coefficients[directions, steps]
        echoes = np.zeros((len(sizes), PARAMETERS))
        echoes[:, PATH] = self.first_m + steps / fit.model.samples_per_m
        echoes[:, X : Z + 1] = self.directions[directions]
        echoes[:, GAIN] = (sizes + PENALTY) * level[self.first + self.lead + steps]
        echoes[:, GAIN] *= echoes[:, PATH] / self.norms[directions]
        return echoes[_peaks(fit.model, echoes, sizes)[: max(self.most - len(fit.echoes), 0)]]


def _directions(model: EchoModel) -> Floats:
    step = max(GRID_STEP_M / model.radius_m, 1 / (2 * MOST_RINGS))
    flat = np.ptp(model.microphones_m[:, 2]) < GRID_STEP_M / 2
    rings = []
    for level in np.linspace(1, 0, min(max(round(0.8 / step), 2), MOST_RINGS) + 1):
        count = max(int(np.ceil(2 * np.pi * level / (step if level == 1 else 1.3 * step))), 24 if level == 1 else 1)
        angles = np.arange(count) * 2 * np.pi / count
        for side in (-1,) if flat or level == 1 else (-1, 1):
            height = np.full(count, side * np.sqrt(1 - level**2))
            rings.append(np.stack([level * np.cos(angles), level * np.sin(angles), height], 1))
    return np.concatenate(rings)


def _kernels(model: EchoModel, directions: Floats, range_m: float) -> tuple[Floats, int]:
    """Echoes from `range_m` as [directions, microphones, taps], and the tap at which they pass the centre."""
    echoes = np.zeros((len(directions), PARAMETERS))
    echoes[:, PATH], echoes[:, X : Z + 1], echoes[:, GAIN] = range_m, directions, 1.0
    rendered = render(model._replace(start_m=range_m), echoes)
    spread = int(np.ceil(model.radius_m * model.samples_per_m))
    lead = KERNEL_LEAD + spread
    taps = np.arange(KERNEL_TAPS + 2 * spread) - lead - rendered.starts[..., None]
    return np.take_along_axis(rendered.waves, np.clip(taps, 0, TAPS - 1), 2), lead


def _separations(model: EchoModel, echoes: Floats) -> Floats:
    """[echoes, echoes]: how far apart they arrive, in samples, rms over the microphones."""
    paths = (echoes[:, PATH, None] - echoes[:, X : Z + 1] @ model.microphones_m.T) * model.samples_per_m
    separations: Floats = np.sqrt(np.mean((paths[:, None] - paths) ** 2, 2))
    return separations


def _peaks(model: EchoModel, echoes: Floats, sizes: Floats) -> Integers:
    """An echo between grid points lights several. Keep the largest of each cluster, largest first."""
    near = _separations(model, echoes) < SAME_ECHO
    peaks = np.flatnonzero(~(near & (sizes > sizes[:, None])).any(1))
    return peaks[np.argsort(-sizes[peaks])]


def _worth_keeping(fit: Fit) -> Booleans:
    """Two echoes that share one arrival make each other uncertain, so of such a pair only the lesser goes."""
    gains, norms = fit.strengths()
    levels = fit.local_level()[fit.arrivals()]
    alone = gains * norms / levels
    among_others = gains / np.sqrt(fit.variances(fit.reflectance_sums()[:, None])[:, 0]) / levels
    likeness = normal_equations.cosines(fit.rendered.starts, fit.rendered.waves)
    needed = np.interp(np.abs(likeness), list(SIGNIFICANCE_BY_COSINE), list(SIGNIFICANCE_BY_COSINE.values()))
    yields = among_others[:, None] < needed
    possible = np.linalg.norm(fit.echoes[:, X:Z], axis=1) <= MOST_LEVEL
    keep: Booleans = possible & (alone > KEPT_SIGNIFICANCE) & ~(yields & (alone > alone[:, None])).any(1)
    return keep
