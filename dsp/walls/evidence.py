"""The evidence for one more plane, in what the direct sound and the planes found so far leave unexplained.

A `Residual` is that remainder for one loudspeaker. `Evidence` joins those of all loudspeakers. Neither is ever changed:
subtracting a plane gives a new one, so the search can try several explanations from one start.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.dsp.preprocessing.alignment import Alignment
from wallsense.dsp.walls import priors
from wallsense.dsp.walls.cells import WEIGHT_STEP_M, FilterBank, cell_weights
from wallsense.dsp.walls.echoes import MARGIN_M
from wallsense.dsp.walls.likelihood import Cells, likelihoods, power, subtract
from wallsense.dsp.walls.planes import UP, Layout, Rays, distances_when_turned, trace_rays

MAX_LOG_RATIO = 88  # in one band: single precision holds no more, and many microphones can give more
# The bands of 1.2 and 2.5 kHz, in which a curtain still reflects and a small object does not.
MIDRANGE_BANDS = slice(2, 4)


@dataclass(frozen=True, slots=True, eq=False)
class Residual:
    """What is not yet explained of one loudspeaker's responses, and the model of that loudspeaker's echoes."""

    bank: FilterBank
    cells: Cells
    direct: Complexes  # [cells, microphones]: the direct sound in free field
    noise: Floats  # [cells]: their power when nothing plays
    cell_weights: Floats  # see `cells.cell_weights`
    layout: Layout
    pulses: Complexes  # see `FilterBank.tabulate`
    directivity_uncertainty: float  # the probability that the directivity is wrong
    # [paths, bands]: the gain of each path. It is 1 for a plane's own echo, and the reflectance of the other surface
    # for a double bounce.
    path_gains: Floats
    shielding: float = 1.0  # the factor by which every echo is louder than `pulses` make it

    @classmethod
    def of(cls, alignment: Alignment, max_distance_m: float) -> "Residual":
        """The whole responses, with nothing subtracted yet."""
        layout, polar = Layout.of(alignment), alignment.templates.polar
        max_path_m = float(np.linalg.norm(layout.loudspeaker_m)) + 2 * max_distance_m + MARGIN_M
        bank = FilterBank.design(alignment, max_path_m)
        cells = bank.analyse(alignment.responses)
        return cls(
            bank=bank,
            cells=cells,
            direct=bank.analyse_model(alignment.templates.direct_path),
            noise=cells.floor,
            cell_weights=cell_weights(bank.bands, cells, alignment.samples_per_m),
            layout=layout,
            pulses=bank.tabulate(polar.shapes),
            directivity_uncertainty=polar.error_probability,
            path_gains=np.ones((1, len(bank.filters))),
        )

    @property
    def prior(self) -> priors.ReflectancePrior:
        return priors.reflectance_prior(self.directivity_uncertainty, bool(self.layout.table_m))

    def ratios(self, rays: Rays, options: Floats, bands: int | None = None, planted: bool = False) -> Floats:
        """The likelihood ratios [reflectors, bands, options]: see `likelihoods`. Only the lowest `bands` count."""
        gains = self.path_gains[:, :bands] * self.shielding
        return likelihoods(self.bank.bands, self.pulses, self.cells, rays, gains, options, planted)

    def weights(self, distances_m: Floats) -> Floats:
        """[reflectors, bands]: how many observations a cell is worth, at the echo of a wall at each distance."""
        return self.cell_weights.take((distances_m / WEIGHT_STEP_M).astype(int), 0, mode="clip")

    def weighted(self, ratios: Floats, distances_m: Floats) -> Floats:
        """Likelihood ratios [reflectors, bands, options], with each cell counted as often as `weights` says."""
        # numpy vectorises exp and log, but not a power.
        with np.errstate(divide="ignore"):
            logs: Floats = np.log(ratios)
        logs *= self.weights(distances_m)[..., None]
        logs[logs > MAX_LOG_RATIO] = MAX_LOG_RATIO
        return np.exp(logs, out=logs)

    def log_ratios(self, rays: Rays, distances_m: Floats, bands: int | None = None) -> Floats:
        """The log likelihood ratios [plane or object, reflectors], averaged over the unknown reflectances."""
        ratios = self.ratios(rays, self.prior.options, bands)
        return self.prior.log_ratios(self.weighted(ratios, distances_m), distances_m)

    def subtract(self, rays: Rays, reflectances: Floats) -> "Residual":
        """The residual less one reflector, which has these reflectances [air or table, bands]."""
        cells = self.cells._replace(residual=self.cells.residual.copy(), floor=self.cells.floor.copy())
        subtract(self.bank.bands, self.pulses, cells, rays, self.path_gains * self.shielding, reflectances)
        return replace(self, cells=cells)


class Fit(NamedTuple):
    """How one plane is heard."""

    corners: Floats  # [count, 3]: the planes with which its double bounces are heard
    reflectances: list[Floats]  # [air or table, bands], for each loudspeaker


class Candidates(NamedTuple):
    """Planes, each with the posterior log odds that one more reflector lies on it."""

    planes: Floats  # [count, 3]
    over_nothing: Floats  # [count]: against no reflector there
    over_all: Floats  # [count]: against either no reflector or an object

    @property
    def scores(self) -> Floats:
        """[count]: what each would add to an explanation. That is negative if an object is likelier than a plane."""
        return np.where(self.over_all > 0, self.over_nothing, self.over_all)


@dataclass(frozen=True, slots=True, eq=False)
class Evidence:
    """The residuals of all loudspeakers. Each has its own clutter, so their log likelihood ratios add."""

    residuals: tuple[Residual, ...]
    planes: Floats = field(default_factory=lambda: np.zeros((0, 3)))  # the walls and any shelf that were subtracted

    @property
    def walls(self) -> Floats:
        """[walls, 3]: the upright ones among `planes`."""
        walls: Floats = self.planes[self.planes[:, 2] == 0]
        return walls

    def weigh(self, planes: Floats, bands: int | None = None) -> Candidates:
        """Judge each plane as one more reflector.

        If `bands` is given, only so many of the lowest count. That is quicker, and forgives a coarser grid.
        """
        as_plane, as_object = self.log_ratios(planes, bands)
        if len(self.planes) and bands is None:
            plane_alone, object_alone = self._without_corners().log_ratios(planes)
            as_plane = np.logaddexp(as_plane, plane_alone + priors.NO_CORNER_LOG_ODDS)
            as_object = np.logaddexp(as_object, object_alone)
        over_nothing = as_plane + priors.plane_log_odds(planes, self.walls)
        object_over_nothing = as_object + priors.object_log_odds(planes[:, 0])
        return Candidates(planes, over_nothing, over_nothing - np.logaddexp(0, object_over_nothing))

    def log_ratios(self, planes: Floats, bands: int | None = None) -> Floats:
        """The log likelihood ratios [plane or object, planes], with each plane's corners."""
        logs = np.zeros((2, len(planes)))
        for residual in self.residuals:
            logs += residual.log_ratios(trace_rays(residual.layout, planes, self.planes), planes[:, 0], bands)
        return logs

    def expected_log_ratio(self, planes: Floats, reflectances: Floats, table_fraction: float) -> Floats:
        """[planes]: the log likelihood ratio that a wall with these reflectances [bands] would have, were it there."""
        logs = np.zeros(len(planes))
        for residual in self.residuals:
            planted = replace(residual, path_gains=residual.path_gains * reflectances)
            rays = trace_rays(residual.layout, planes, self.planes)
            ratios = planted.ratios(rays, np.array([[1.0], [table_fraction]]), planted=True)
            logs += np.sum(np.log(ratios[..., 0]) * residual.weights(planes[:, 0]), 1)
        return logs

    def fit(self, plane: Floats) -> Fit:
        """Decide whether a plane's corners are heard, and estimate its reflectances by their posterior mean."""
        log_odds, ratios = self._fit_with(plane, self.planes)
        corners = self.planes
        if len(corners):
            log_odds_alone, ratios_alone = self._fit_with(plane, corners[:0])
            if log_odds_alone + priors.NO_CORNER_LOG_ODDS >= log_odds:
                corners, ratios = corners[:0], ratios_alone
        pairs = zip(self.residuals, ratios, strict=True)
        return Fit(corners, [residual.prior.mean_reflectances(own) for residual, own in pairs])

    def subtract(self, plane: Floats, fit: Fit | None = None) -> "Evidence":
        """Subtract one more plane, as it is fitted here unless `fit` is given.

        Later planes have double bounces with it if it is a wall or a shelf. Any other plane only stands in for a
        single echo, which may itself be a double bounce.
        """
        corners, reflectances = fit or self.fit(plane)
        forms_corners, residuals = plane[2] in (0, UP), []
        for residual, own in zip(self.residuals, reflectances, strict=True):
            rest = residual.subtract(trace_rays(residual.layout, plane[None], corners), own)
            if forms_corners:
                rest = replace(rest, path_gains=np.vstack([rest.path_gains, own[0], own[0]]))
            residuals.append(rest)
        return Evidence(tuple(residuals), np.vstack([self.planes, plane]) if forms_corners else self.planes)

    def moved(self, planes: Floats, steps: Floats) -> Floats:
        """Walls [..., 3], moved by steps in distance and azimuth that broadcast against them.

        A turn also changes the distance, so as to keep the echo's time of arrival. It thereby follows the ridge of
        the likelihood.
        """
        moved, unturned = planes + steps, (planes + steps * [1, 0, 0]).reshape(-1, 3)
        azimuths_rad = moved[..., 1].flatten()
        distances_m = [distances_when_turned(residual.layout, unturned, azimuths_rad) for residual in self.residuals]
        moved[..., 0] = np.reshape(sum(distances_m), moved.shape[:-1]) / len(distances_m)
        return moved

    def midrange_reflectance(self, plane: Floats) -> float:
        """A wall's reflectance by weighted least squares, since the posterior mean would lean towards the prior."""
        correlation, energy = 0.0, 1e-30
        for before, after in zip(self.residuals, self.subtract(plane).residuals, strict=True):
            starts = before.bank.bands.starts
            cells = slice(starts[MIDRANGE_BANDS.start], starts[MIDRANGE_BANDS.stop])
            heard, rest = before.cells.residual[cells], after.cells.residual[cells]
            echo = heard - rest  # as it was subtracted, with the posterior mean
            weighted = echo.conj() / (power(rest) + after.cells.floor[cells])[:, None]
            correlation += after.path_gains[-1, MIDRANGE_BANDS].mean() * np.sum(weighted * heard).real
            energy += np.sum(weighted * echo).real
        return float(correlation / energy)

    def _fit_with(self, plane: Floats, corners: Floats) -> tuple[float, list[Floats]]:
        """A plane's log likelihood ratio, and each loudspeaker's likelihood ratios [bands, options]."""
        log_ratio, ratios = 0.0, []
        for residual in self.residuals:
            own = residual.ratios(trace_rays(residual.layout, plane[None], corners), residual.prior.options)
            log_ratio += residual.prior.log_ratios(residual.weighted(own, plane[:1]), plane[:1])[0, 0]
            ratios.append(own[0])
        return log_ratio, ratios

    def _without_corners(self) -> "Evidence":
        return Evidence(self.residuals)
