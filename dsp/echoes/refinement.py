"""Fit the direct path and all echoes together, off the grid, by damped Gauss-Newton steps."""

import numpy as np

from wallsense.dsp.arrays import Booleans, Floats, Integers
from wallsense.dsp.echoes import normal_equations
from wallsense.dsp.echoes.model import (
    DULL,
    DULLED,
    GAIN,
    PARAMETERS,
    PATH,
    PULSE,
    SIGNAL_OF,
    SLOPE_X,
    SLOPE_Y,
    X,
    Z,
    render,
    superpose,
)
from wallsense.dsp.echoes.window import EchoWindow

DAMPING = 0.005  # of each parameter's own curvature
LONGEST_STEP = 0.7  # samples of delay at any microphone: beyond it a pulse is far from linear
LARGEST_DIRECTION = 1.5  # keeps a stray echo within its samples until it is dropped
# How hard the terms that excuse an echo's shape are pulled to zero, as shares of their own curvature.
PULLS = {DULL: 0.02, SLOPE_X: 0.1, SLOPE_Y: 0.1}
DIRECT_PULL = 1e-4
SENSITIVITY_PULL = 0.1
LOCAL_REACH = 16  # samples to each side, twice over, in which the residual's level is averaged


class Fit:
    """The echoes [count, PARAMETERS] in order of range, and what they and the direct path leave unexplained."""

    def __init__(self, window: EchoWindow) -> None:
        self.window = window
        self.model = window.model
        self.echoes = np.zeros((0, PARAMETERS))
        self._terms = window.direct_terms.reshape(len(window.direct_terms), -1)
        self._terms_gram = (self._terms @ self._terms.T).astype(np.float64)
        self._expected = (np.arange(len(self._terms)) < len(window.samples)).astype(np.float64)
        self.direct_amounts = self._expected.copy()
        self._update()

    def add(self, echoes: Floats) -> None:
        self.echoes = np.concatenate([self.echoes, echoes])
        self._update()

    def keep(self, chosen: Booleans) -> None:
        self.echoes = self.echoes[chosen]
        self._update()

    def refine(self, steps: int) -> None:
        for _ in range(steps):
            factor, first, gradient = self._linearise(DAMPING)
            step = normal_equations.solve(factor, first, gradient)
            self.direct_amounts = self.direct_amounts + step[self.echoes.size :]
            self._move(step[: self.echoes.size].reshape(-1, PARAMETERS))
            self._update()

    def fit_sensitivities(self) -> None:
        """Capsules differ by a dB or so, which a directivity file does not tell."""
        weights = 1 / self.local_level() ** 2
        energy = self.modelled**2 @ weights
        change = (self.residual * self.modelled) @ weights / (energy * (1 + SENSITIVITY_PULL) + len(weights) / 10)
        sensitivities = self.model.sensitivities * (1 + change)
        self.model = self.model._replace(sensitivities=sensitivities / sensitivities.mean())
        self._update()

    def local_level(self) -> Floats:
        """The rms of the residual around each sample: noise, and all that the model lacks."""
        return np.sqrt(np.maximum(local_power(self.residual), self.window.noise**2) + 1e-30)

    def arrivals(self) -> Integers:
        """The sample at which each echo reaches the array."""
        samples = np.rint((self.echoes[:, PATH] - self.model.start_m) * self.model.samples_per_m)
        return np.clip(samples, 0, self.residual.shape[1] - 1).astype(np.int64)

    def strengths(self) -> tuple[Floats, Floats]:
        """Each echo's gain as a multiple of the plain pulse, and that pulse's norm."""
        pulses = self.rendered.signals[:, :, PULSE]
        energies = np.einsum("emt,emt->e", pulses, pulses) + 1e-30
        return np.einsum("emt,emt->e", pulses, self.rendered.waves) / energies, np.sqrt(energies)

    def reflectance_sums(self) -> Floats:
        """[count, PARAMETERS]: the weighted sum of its parameters that gives each echo's strength."""
        pulses, dulled = self.rendered.signals[:, :, PULSE], self.rendered.signals[:, :, DULLED]
        sums = np.zeros_like(self.echoes)
        sums[:, GAIN] = 1
        sums[:, DULL] = np.einsum("emt,emt->e", pulses, dulled) / (np.einsum("emt,emt->e", pulses, pulses) + 1e-30)
        return sums

    def variances(self, sums: Floats) -> Floats:
        """For unit noise, the variances [count, sums] of weighted sums [count, sums, PARAMETERS] of each echo's own."""
        factor, first, _ = self._linearise(0.0)
        return normal_equations.variances(factor, first, sums)

    def _update(self) -> None:
        self.echoes = self.echoes[np.argsort(self.echoes[:, PATH])]
        self.rendered = render(self.model, self.echoes)
        samples = self.window.samples
        self.modelled = superpose(self.rendered.starts, self.rendered.waves, samples.shape[1])
        self.direct = (self.direct_amounts.astype(np.float32) @ self._terms).reshape(samples.shape)
        self.residual = samples - self.direct - self.modelled

    def _linearise(self, damping: float) -> tuple[Floats, Integers, Floats]:
        """The factor of the normal equations with its band, and their right-hand side."""
        columns = (self.rendered.starts, self.rendered.signals, self.rendered.factors, SIGNAL_OF)
        matrix, first = normal_equations.assemble(*columns, self.window.direct_terms)
        size = self.echoes.size
        matrix[size:, size:] = self._terms_gram
        gradient = np.zeros(len(matrix))
        normal_equations.correlate(*columns, self.residual, gradient)
        gradient[size:] = self._terms @ self.residual.ravel()

        shares = np.array([PULLS.get(parameter, 0.0) for parameter in range(PARAMETERS)])
        curvature = matrix.diagonal()
        pulls = curvature * np.concatenate([np.tile(shares, len(self.echoes)), np.full(len(self._terms), DIRECT_PULL)])
        gradient -= pulls * np.concatenate([self.echoes.ravel(), self.direct_amounts - self._expected])
        pulls[:size] += (damping + 1e-4) * curvature[:size]
        np.fill_diagonal(matrix, curvature + pulls + 1e-12 * curvature.max())
        normal_equations.factorise(matrix, first)
        return matrix, first, gradient

    def _move(self, steps: Floats) -> None:
        model = self.model
        delays = np.abs(steps[:, PATH]) + model.radius_m * np.linalg.norm(steps[:, X : Z + 1], axis=1)
        steps[:, : Z + 1] /= np.maximum(delays * model.samples_per_m / LONGEST_STEP, 1)[:, None]
        self.echoes += steps
        self.echoes[:, PATH] = np.clip(self.echoes[:, PATH], model.radius_m, self.window.furthest_m + 0.2)
        self.echoes[:, X:Z] /= np.maximum(np.linalg.norm(self.echoes[:, X:Z], axis=1) / LARGEST_DIRECTION, 1)[:, None]
        self.echoes[:, Z] = np.clip(self.echoes[:, Z], -LARGEST_DIRECTION, LARGEST_DIRECTION)


def local_power(samples: Floats) -> Floats:
    kernel = np.bartlett(4 * LOCAL_REACH + 1)
    return np.convolve(np.mean(samples**2, 0), kernel / kernel.sum(), "same")
