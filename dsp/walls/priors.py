"""What is believed before a take is heard: where reflectors are likely to be, and how much they reflect.

The chance of a reflector in a given place is stated in log odds, which are added to its log likelihood ratio.

A reflector's reflectance is unknown, and differs from band to band. So its likelihood is worked out for a list of
reflectances, and then averaged over the materials that it may be made of.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.dsp.jit import compiled
from wallsense.dsp.walls.planes import UP

# The log odds of each kind of reflector, in any one place. A plane's kind follows from its elevation.
WALL_LOG_ODDS = -8.0
SQUARE_WALL_LOG_ODDS = -3.5  # for a wall that is square to one already found, as most walls are
PARALLEL_LOG_ODDS = -2.0  # added if the two are parallel: speakers stand in corners more often than between walls
SQUARE_SD_RAD = 0.04  # the standard deviation of a square corner's angle
OBJECT_LOG_ODDS = -7.0  # for an object next to the speaker
OBJECT_REACH_M = 0.4  # within this distance, a kettle can return as much as a wall
TABLE_LOG_ODDS = -3.0
SHELF_LOG_ODDS = -6.0
# For any other plane. These odds are low, because in clutter the ℓ1 fit finds steep echoes that are parts of a wall's.
STEEP_LOG_ODDS = -12.0

NO_CORNER_LOG_ODDS = -2.0  # that a wall's corners return nothing, as where a door takes the corner's place
RIVAL_CABINET_LOG_ODDS = -3.0  # for a modelled cabinet or length of pulse other than the likeliest
# Offsets the bias of taking the best of many candidates. In furnished homes, half the walls that just overcome it
# are true.
SELECTION_LOG_ODDS = -3.0
TEMPERING = 1.7  # neighbouring cells share their clutter, so log odds overstate the evidence by about this factor


class Material(NamedTuple):
    probability: float  # among the materials of its list
    reflectances: tuple[float, ...]  # of pressure, in the bands from 300 Hz to 7.5 kHz
    log_sd: float  # the standard deviation of their logarithms


PLANES = (
    Material(0.83, (0.9, 0.9, 0.85, 0.8, 0.8, 0.75), 0.25),  # plaster, brick, glass or wood
    Material(0.09, (0.7, 0.7, 0.6, 0.45, 0.3, 0.2), 0.3),  # behind a curtain or books
    Material(0.08, (0.5, 0.5, 0.5, 0.5, 0.5, 0.5), 0.25),  # absorbent, or partly hidden
)
# If the directivity is wrong, a plane may get far less treble than was expected, or far more.
PLANES_OF_UNKNOWN_DIRECTIVITY = (
    Material(0.6, (0.8, 0.8, 0.7, 0.7, 0.7, 0.7), 0.5),
    Material(0.4, (0.7, 0.6, 0.45, 0.3, 0.2, 0.15), 0.6),
)
OBJECTS = (
    Material(0.6, (0.02, 0.05, 0.1, 0.15, 0.15, 0.15), 0.8),  # a mug or a vase, which is too small for the bass
    Material(0.4, (0.1, 0.2, 0.35, 0.45, 0.5, 0.5), 0.5),  # a kettle, a frame or the edge of a screen
)
REFLECTANCES = np.array([0.0, 0.1, 0.2, 0.33, 0.48, 0.66, 0.85, 1.1])  # the values that are tried in each band
MISMATCH_PROBABILITY = 0.03  # that the model is wrong in a band, so that the echo there is nothing like it

# The fractions of an echo that may come a second time, by way of the table. Their probabilities depend on whether
# the ray lands on the table or past its edge, and those two are equally likely for a wall at TABLE_REACH_M.
TABLE_FRACTIONS = (0.0, 0.5, 1.0)
ON_THE_TABLE, PAST_ITS_EDGE = (0.1, 0.4, 0.5), (0.75, 0.2, 0.05)
TABLE_REACH_M = 0.8


def probability(log_odds: float) -> float:
    """The probability that log odds stand for, once they are tempered."""
    return 0.5 + 0.5 * float(np.tanh(log_odds / TEMPERING / 2))


def plane_log_odds(planes: Floats, walls: Floats) -> Floats:
    """[planes]: the log odds of a reflector on each of the planes, given the walls that were found already."""
    log_odds, elevations = np.full(len(planes), WALL_LOG_ODDS), planes[:, 2]
    if len(walls):
        turns = planes[:, 1:2] - walls[:, 1]
        off_square = np.sin(2 * turns) / 2 / SQUARE_SD_RAD
        square = SQUARE_WALL_LOG_ODDS - 0.5 * off_square**2 + PARALLEL_LOG_ODDS * np.cos(turns) ** 2
        log_odds = np.logaddexp(log_odds, square.max(1))
    if elevations.any():
        log_odds[elevations != 0] = STEEP_LOG_ODDS
        log_odds[elevations == UP] = SHELF_LOG_ODDS
        log_odds[elevations == -UP] = TABLE_LOG_ODDS
    return log_odds


def object_log_odds(distances_m: Floats) -> Floats:
    """The log odds of an object at each distance. The further off it is, the larger it must be to return as much."""
    log_odds: Floats = OBJECT_LOG_ODDS - 2.5 * np.log1p((distances_m / OBJECT_REACH_M) ** 2)
    return log_odds


@dataclass(frozen=True, slots=True, eq=False)
class ReflectancePrior:
    """The reflectances to try, and how probable each is for each material."""

    options: Floats  # [air or table, options]
    option_probabilities: Floats  # [materials, on the table or past its edge, bands, options]
    material_probabilities: Floats  # [plane or object, materials]

    def log_ratios(self, ratios: Floats, distances_m: Floats) -> Floats:
        """Average likelihood ratios [reflectors, bands, options]. Returns their logs [plane or object, reflectors]."""
        distances_m = np.ascontiguousarray(distances_m)
        return _average(ratios, self.option_probabilities, self.material_probabilities, distances_m)

    def mean_reflectances(self, ratios: Floats) -> Floats:
        """The posterior mean reflectances [air or table, bands] of a plane with likelihood ratios [bands, options]."""
        joint = self.option_probabilities * ratios.astype(np.float64)
        by_band = joint.sum(-1, keepdims=True) + 1e-300
        by_material = self.material_probabilities[0, :, None] * by_band.prod(2)[..., 0] + 1e-300
        means: Floats = self.options @ np.einsum("me,mebo->ob", by_material / by_material.sum(), joint / by_band)
        return means


@cache
def reflectance_prior(directivity_uncertainty: float, has_table: bool) -> ReflectancePrior:
    """The prior for a plane and for an object in its place, under a directivity that is wrong with this probability."""
    mixture = ((1 - directivity_uncertainty, PLANES), (directivity_uncertainty, PLANES_OF_UNKNOWN_DIRECTIVITY))
    plane_materials = [
        material._replace(probability=weight * material.probability)
        for weight, materials in mixture
        if weight
        for material in materials
    ]
    materials = (*plane_materials, *OBJECTS)
    means = np.log([material.reflectances for material in materials])[..., None]
    deviations = np.array([material.log_sd for material in materials])[:, None, None]
    logs = np.log(np.maximum(REFLECTANCES, REFLECTANCES[1] / 2))
    widths = np.append(1, np.gradient(logs[1:]))  # the range of logarithms that each value stands for
    in_air = np.exp(-0.5 * ((logs - means) / deviations) ** 2) * widths
    in_air *= (1 - MISMATCH_PROBABILITY) / in_air.sum(-1, keepdims=True)
    in_air[..., 0] += MISMATCH_PROBABILITY

    fractions = TABLE_FRACTIONS if has_table else (0.0,)
    by_table = (ON_THE_TABLE, PAST_ITS_EDGE) if has_table else ((1.0,), (1.0,))
    is_plane = np.arange(len(materials)) < len(plane_materials)
    return ReflectancePrior(
        options=np.stack([np.tile(REFLECTANCES, len(fractions)), np.outer(fractions, REFLECTANCES).ravel()]),
        option_probabilities=np.einsum("mbr,ef->mebfr", in_air, by_table).reshape(len(materials), 2, len(means[0]), -1),
        material_probabilities=np.array([is_plane, ~is_plane]) * [material.probability for material in materials],
    )


@compiled
def _average(ratios: Floats, of_options: Floats, of_materials: Floats, distances_m: Floats) -> Floats:
    """`ReflectancePrior.log_ratios`. Given the material, the bands' reflectances are independent of one another."""
    totals: Floats = np.full((2, len(ratios)), 1e-300)
    for reflector, material, past_edge in np.ndindex(len(ratios), len(of_options), 2):
        on_table = 1 / (1 + (distances_m[reflector] / TABLE_REACH_M) ** 2)
        joint = 1 - on_table if past_edge else on_table
        for band in range(ratios.shape[1]):
            mean = 0.0
            for option in range(np.uint64(ratios.shape[2])):
                mean += of_options[material, past_edge, band, option] * ratios[reflector, band, option]
            joint *= mean
        totals[0, reflector] += of_materials[0, material] * joint
        totals[1, reflector] += of_materials[1, material] * joint
    return np.log(totals)
