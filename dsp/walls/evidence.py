"""What a take says for a wall in a given place, once the direct sound and the walls found so far are taken out."""

from dataclasses import dataclass, field, replace

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.dsp.echoes import Layout, turned, wall_rays
from wallsense.dsp.preprocessing.alignment import Alignment
from wallsense.dsp.walls.cells import WEIGHT_STEP_M, FilterBank, cell_weights
from wallsense.dsp.walls.likelihood import Cells, likelihoods, power, subtract
from wallsense.dsp.walls.priors import Priors, priors_for, wall_materials

LATE_M = 0.8  # of path after the furthest wall's echo, for its corners and a loudspeaker's lag
NO_CORNER_COST = 2.0  # log odds against a wall's corner that returns nothing, as where a door takes its place
MIDRANGE = (2, 4)  # the bands of 1.2 and 2.5 kHz, where a curtain still reflects and a small object does not


@dataclass(frozen=True, slots=True, eq=False)
class Source:
    """One loudspeaker: what is left of its responses, and the model of its echoes."""

    bank: FilterBank
    noise: Floats  # [cells]: their power with nothing played
    pulses: Complexes  # see `FilterBank.tabulate`
    cells: Cells
    layout: Layout
    doubt: float  # of the directivity, as in `Polar`
    cell_weights: Floats  # see `cell_weights`
    gains: Floats  # [paths, bands]: 1 for a wall's own path, then what a shelf and each wall leave of those by them
    shielding: float = 1.0  # how much louder every echo is than `pulses` make it

    @classmethod
    def of(cls, alignment: Alignment, max_distance_m: float) -> "Source":
        furthest_m = float(np.linalg.norm(alignment.device.loudspeaker.position_m)) + 2 * max_distance_m + LATE_M
        bank, polar = FilterBank.design(alignment, furthest_m), alignment.templates.polar
        cells, layout = bank.analyse(alignment.responses), Layout.of(alignment)
        weights, gains = cell_weights(bank.bands, cells, alignment.samples_per_m), np.ones((1, len(bank.filters)))
        return cls(
            bank, cells.floor, bank.tabulate(polar.shapes), cells, layout, polar.error_probability, weights, gains
        )

    @property
    def priors(self) -> Priors:
        return priors_for(wall_materials(self.doubt), bool(self.layout.table_m))

    def ratios(self, rays: Floats, options: Floats, bands: int | None = None, planted: bool = False) -> Floats:
        gains = self.gains[:, :bands] * self.shielding
        return likelihoods(self.bank.bands, self.pulses, self.cells, rays, gains, options, planted)

    def without(self, rays: Floats, reflectances: Floats) -> "Source":
        """Less one reflector, with these reflectances [air or table, bands]."""
        cells = self.cells._replace(residual=self.cells.residual.copy(), floor=self.cells.floor.copy())
        subtract(self.bank.bands, self.pulses, cells, rays, self.gains * self.shielding, reflectances)
        return replace(self, cells=cells)

    def weights(self, distances_m: Floats) -> Floats:
        """[count, bands]: how many observations a cell is worth, at the echo of a wall so far off."""
        return self.cell_weights.take((distances_m / WEIGHT_STEP_M).astype(int), 0, mode="clip")

    def weighted(self, ratios: Floats, distances_m: Floats) -> Floats:
        """Likelihood ratios [count, bands, options], with each cell counted as often as `weights` says.

        Many microphones can give more evidence than single precision holds, so it is capped there.
        """
        with np.errstate(over="ignore"):
            capped: Floats = np.minimum(ratios ** self.weights(distances_m)[..., None], np.finfo(np.float32).max)
        return capped

    def log_ratios(self, rays: Floats, distances_m: Floats, bands: int | None = None) -> Floats:
        """[wall or object, count], for reflectors with these rays."""
        ratios = self.ratios(rays, self.priors.options, bands)
        return self.priors.log_ratios(self.weighted(ratios, distances_m), distances_m)

    def reflectances(self, rays: Floats) -> Floats:
        """The likeliest [air or table, bands], for one wall with these rays."""
        return self.priors.estimate(self.ratios(rays, self.priors.options)[0])


@dataclass(frozen=True, slots=True, eq=False)
class Evidence:
    """Of all loudspeakers together. Each has its own clutter, so their log likelihoods add."""

    sources: tuple[Source, ...]
    planes: Floats = field(default_factory=lambda: np.zeros((0, 2)))  # of the walls taken out so far

    def weigh(self, planes: Floats, bands: int | None = None) -> Floats:
        """The log likelihood ratios [wall or object, count] for one more reflector, on each of `planes`.

        With a number of `bands`, only the lowest count. That is quicker, and forgives a coarser grid.
        """
        logs = self._log_ratios(planes, bands)
        if len(self.planes) and bands is None:
            logs = np.logaddexp(logs, self._cornerless()._log_ratios(planes) - [[NO_CORNER_COST], [0]])
        return logs + Priors.object_odds(planes[:, 0]) * [[0], [1]]

    def foresee(self, planes: Floats, reflectances: Floats, table_share: float) -> Floats:
        """The log likelihood ratio that a wall on each of `planes` would reach, were its echo added to the take."""
        logs = np.zeros(len(planes))
        for source in self.sources:
            ordinary = replace(source, gains=source.gains * reflectances)
            rays = wall_rays(source.layout, planes, self.planes)
            ratios = ordinary.ratios(rays, np.array([[1.0], [table_share]]), planted=True)
            logs += np.sum(np.log(ratios[..., 0]) * source.weights(planes[:, 0]), 1)
        return logs

    def without(self, plane: Floats) -> "Evidence":
        """With one more wall taken out, and its corners with the others if those are heard."""
        sources, tracer, bare = [], self, self._cornerless()
        if len(self.planes):
            with_corners, alone = (one._log_ratios(plane[None])[0, 0] for one in (self, bare))
            tracer = self if with_corners > alone - NO_CORNER_COST else bare
        for source in self.sources:
            rays = wall_rays(source.layout, plane[None], tracer.planes)
            chosen = source.reflectances(rays)
            sources.append(replace(source.without(rays, chosen), gains=np.vstack([source.gains, chosen[[0, 0]]])))
        return replace(self, sources=tuple(sources), planes=np.vstack([self.planes, plane]))

    def moved(self, planes: Floats, steps: Floats) -> Floats:
        """A turn keeps the echo's time of arrival, so that it follows the ridge of the likelihood."""
        moved, before = planes + steps, (planes + steps * [1, 0]).reshape(-1, 2)
        each_m = [turned(source.layout, before, moved[..., 1].flatten()) for source in self.sources]
        moved[..., 0] = np.reshape(sum(each_m), moved.shape[:-1]) / len(each_m)
        return moved

    def _cornerless(self) -> "Evidence":
        return Evidence(self.sources)

    def _log_ratios(self, planes: Floats, bands: int | None = None) -> Floats:
        logs = np.zeros((2, len(planes)))
        for source in self.sources:
            logs += source.log_ratios(wall_rays(source.layout, planes, self.planes), planes[:, 0], bands)
        return logs

    def reflectance(self, plane: Floats) -> float:
        """Of a wall in the midrange, by least squares: the mean under the priors would lean towards them."""
        gains, shared, energies = [], [], []
        for source, left in zip(self.sources, self.without(plane).sources, strict=True):
            cells = slice(*source.bank.bands.starts[list(MIDRANGE)])
            heard, rest = source.cells.residual[cells], left.cells.residual[cells]
            weighted = (heard - rest).conj() / (power(rest) + left.cells.floor[cells])[:, None]
            gains.append(left.gains[-1, slice(*MIDRANGE)].mean())
            shared.append(np.sum(weighted * heard).real)
            energies.append(np.sum(weighted * (heard - rest)).real)
        return float(np.dot(gains, shared) / (np.sum(energies) + 1e-30))
