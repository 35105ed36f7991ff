"""What walls and objects are expected to reflect in each band: the priors under which their evidence is averaged."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.dsp.jit import compiled


class Material(NamedTuple):
    share: float  # of all walls, or of all objects
    reflectances: tuple[float, ...]  # of pressure, in the bands from 300 Hz to 7.5 kHz
    spread: float  # the standard deviation of their logarithm


WALLS = (
    Material(0.83, (0.9, 0.9, 0.85, 0.8, 0.8, 0.75), 0.25),  # plaster, brick, glass or wood
    Material(0.09, (0.7, 0.7, 0.6, 0.45, 0.3, 0.2), 0.3),  # behind a curtain or books
    Material(0.08, (0.5, 0.5, 0.5, 0.5, 0.5, 0.5), 0.25),  # absorbent, or partly hidden
)
# Under a wrong directivity, a wall may get far less treble than was expected, or far more.
WALLS_OF_UNKNOWN_DIRECTIVITY = (
    Material(0.6, (0.8, 0.8, 0.7, 0.7, 0.7, 0.7), 0.5),
    Material(0.4, (0.7, 0.6, 0.45, 0.3, 0.2, 0.15), 0.6),
)
TABLES = (Material(1.0, (0.9, 0.9, 0.9, 0.9, 0.8, 0.8), 0.35),)
OVERHEAD = (Material(0.7, (0.85, 0.85, 0.8, 0.75, 0.7, 0.6), 0.4), Material(0.3, (0.3, 0.3, 0.3, 0.3, 0.3, 0.3), 0.8))
OBJECTS = (
    Material(0.6, (0.02, 0.05, 0.1, 0.15, 0.15, 0.15), 0.8),  # a mug or a vase: too small for the bass
    Material(0.4, (0.1, 0.2, 0.35, 0.45, 0.5, 0.5), 0.5),  # a kettle, a frame or the edge of a screen
)
REFLECTANCES = np.array([0.0, 0.1, 0.2, 0.33, 0.48, 0.66, 0.85, 1.1])  # that are tried
TABLE_SHARES = (0.0, 0.5, 1.0)  # of an echo that comes again by way of the table
ON_THE_TABLE, PAST_ITS_EDGE = (0.1, 0.4, 0.5), (0.75, 0.2, 0.05)  # how likely each share is, by where the ray lands
MISMATCH = 0.03  # the odds that the model is wrong in a band, and the echo unlike it there
OBJECT_REACH_M = 0.4  # within which a kettle can return as much as a wall
TABLE_REACH_M = 0.8  # the table is as likely as not to carry the echo of a wall this far off


@dataclass(frozen=True, slots=True, eq=False)
class Priors:
    options: Floats  # [2, options]: the reflectances that are tried, in the air and by way of the table
    weights: Floats  # [materials, on the table or past its edge, bands, options], each summing to 1 over the options
    shares: Floats  # [wall or object, materials]

    def log_ratios(self, ratios: Floats, distances_m: Floats) -> Floats:
        """[wall or object, count]: likelihood ratios [count, bands, options], averaged over all that each may be."""
        return _average(ratios, self.weights, self.shares, np.ascontiguousarray(distances_m))

    @staticmethod
    def object_odds(distances_m: Floats) -> Floats:
        """Log odds, beside those of an object at hand: further off, it has to be ever larger to return as much."""
        odds: Floats = -2.5 * np.log1p((distances_m / OBJECT_REACH_M) ** 2)
        return odds

    def estimate(self, ratios: Floats) -> Floats:
        """The mean reflectances [2, bands] of a wall with these likelihood ratios [bands, options]."""
        joint = self.weights * ratios.astype(np.float64)
        totals = joint.sum(-1, keepdims=True) + 1e-300
        chances = self.shares[0, :, None] * totals.prod(2)[..., 0] + 1e-300
        means: Floats = self.options @ np.einsum("me,mebo->ob", chances / chances.sum(), joint / totals)
        return means


@compiled
def _average(ratios: Floats, weights: Floats, shares: Floats, distances_m: Floats) -> Floats:
    """A material has any of its reflectances in each band, whatever it has in the others."""
    totals: Floats = np.full((2, len(ratios)), 1e-300)
    for index, material, past_edge in np.ndindex(len(ratios), len(weights), 2):
        on_table = 1 / (1 + (distances_m[index] / TABLE_REACH_M) ** 2)
        joint = 1 - on_table if past_edge else on_table
        for band in range(ratios.shape[1]):
            mean = 0.0
            for option in range(np.uint64(ratios.shape[2])):
                mean += weights[material, past_edge, band, option] * ratios[index, band, option]
            joint *= mean
        totals[0, index] += shares[0, material] * joint
        totals[1, index] += shares[1, material] * joint
    return np.log(totals)


@cache
def wall_materials(doubt: float) -> tuple[Material, ...]:
    """For a directivity that is wrong with this chance."""
    kinds = ((1 - doubt, WALLS), (doubt, WALLS_OF_UNKNOWN_DIRECTIVITY))
    return tuple(one._replace(share=share * one.share) for share, materials in kinds for one in materials if share)


@cache
def priors_for(walls: tuple[Material, ...], has_table: bool) -> Priors:
    gains, every = REFLECTANCES, (*walls, *OBJECTS)
    means = np.log([material.reflectances for material in every])[..., None]
    spreads = np.array([material.spread for material in every])[:, None, None]
    in_air = np.exp(-0.5 * ((np.log(np.maximum(gains, gains[1] / 2)) - means) / spreads) ** 2)
    in_air *= np.append(1, np.gradient(np.log(gains[1:])))  # the stretch that each stands for
    in_air *= (1 - MISMATCH) / in_air.sum(-1, keepdims=True)
    in_air[..., 0] += MISMATCH
    tried, by_table = (TABLE_SHARES, (ON_THE_TABLE, PAST_ITS_EDGE)) if has_table else ((0.0,), ((1.0,), (1.0,)))
    is_wall = np.arange(len(every)) < len(walls)
    return Priors(
        options=np.stack([np.tile(gains, len(tried)), np.outer(tried, gains).ravel()]),
        weights=np.einsum("mbr,es->mebsr", in_air, by_table).reshape(len(every), 2, means.shape[1], -1),
        shares=np.array([is_wall, ~is_wall]) * [material.share for material in every],
    )
