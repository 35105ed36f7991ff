"""A cabinet whose directivity was never measured, as a cone in a rigid sphere of about its size.

A sphere's field is known exactly, and has what matters to an echo: bass that goes everywhere, and treble that beams
ahead and creeps round to the rear, late and weak. The same field at the microphones tells the cone's own response.
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np

from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.geometry import heading

ORDERS = 32  # of the series: the cone's size has damped the last by 70 dB
CONE_RAD = 0.125  # the standard deviation of the cone's velocity over the sphere: a piston of a quarter of its radius
RIM_M = 0.015  # from the microphones to the side of a cabinet that carries them
ON_AXIS_M = 0.02  # a loudspeaker this near to the array's axis feeds an outlet all round
ROUNDEST = 1.5  # a sphere through cone and array that is larger, beside their distance, is no likeness of a cabinet
POINT_M = 0.002
RADII_M = (0.02, 0.04, 0.07)  # of a cabinet that does not carry the array
FACINGS = np.vstack([[0, 0, 1], heading(np.arange(0, 360, 30))])
WAVENUMBERS = np.linspace(15, 110, 16)  # radians a metre, 0.8 to 6 kHz: where cabinets are told apart
ROUGH = 0.03  # of the direct sound's energy: the misfit that any sphere has to any real cabinet
RIVAL = 2.0  # another cabinet must fit this much better than the first, and a point this much worse to be ruled out


@dataclass(frozen=True, slots=True, eq=False)
class Cabinet:
    """Its fields are [points or directions, wavenumbers], for a cone that alone would give 1 at 1 m."""

    centre_m: Floats
    radius_m: float
    axis: Floats
    outlet_cosine: float = 1.0  # of the angle from the axis at which the sound leaves: 1 for a cone, less for a slot

    @classmethod
    def point(cls, place_m: Floats) -> "Cabinet":
        """Too small to have any directivity."""
        return cls(place_m, POINT_M, FACINGS[0])

    def near_field(self, points_m: Floats, wavenumbers: Floats) -> Complexes:
        """A point within the sphere counts as on it."""
        rays = points_m - self.centre_m
        ranges_m = np.linalg.norm(rays, axis=1) + 1e-9
        ka, steps, modes = self._modes(wavenumbers)
        radii = np.maximum(ranges_m / self.radius_m, 1)[:, None]
        spreading = np.exp(-1j * ka * (radii - 1)) / radii * _products(_hankel_steps(ka * radii) / steps[:, None])
        field: Complexes = np.einsum("pn,npk,nk->pk", _legendre(rays @ self.axis / ranges_m), spreading, modes)
        return field

    def far_field(self, directions: Floats, origin_m: Floats, wavenumbers: Floats) -> Complexes:
        """At 1 m, less the flight from `origin_m`."""
        ka, steps, modes = self._modes(wavenumbers)
        spreading = self.radius_m * np.exp(1j * ka) * _products(1j / steps)
        ahead = np.exp(1j * np.outer(directions @ (self.centre_m - origin_m), wavenumbers))
        field: Complexes = _legendre(directions @ self.axis) @ (modes * spreading) * ahead
        return field

    def _modes(self, wavenumbers: Floats) -> tuple[Floats, Complexes, Complexes]:
        """ka, the Hankel functions' steps there, and each order's pressure on the surface."""
        ka, orders = np.maximum(wavenumbers * self.radius_m, 1e-4), np.arange(ORDERS)[:, None]
        steps = _hankel_steps(ka)
        velocity = np.exp(-orders * (orders + 1) * CONE_RAD**2 / 2) * _legendre(np.array([self.outlet_cosine])).T
        return ka, steps, (2 * orders + 1) * velocity / (self.radius_m * (ka * steps - orders))


def likely_cabinets(device: DeviceModel, direct_sound: Complexes, wavenumbers: Floats) -> dict[Cabinet, float]:
    """Those under which the microphones differ as they do in `direct_sound`, each with the share that it misses.

    Microphones that all lie alike cannot tell a body between them and the cone from none. Then a point comes second.
    """
    cabinets, fields = _candidates(tuple(map(tuple, device.microphones_m)), tuple(device.loudspeaker_m))
    heard = _normalised(np.array([np.interp(WAVENUMBERS, wavenumbers, row) for row in direct_sound]))
    misfits = ROUGH + 1 - np.mean(np.abs(np.sum(fields.conj() * heard, 1)) ** 2, 1)
    best = int(np.argmin(np.append(misfits[0] / RIVAL, misfits[1:])))
    return {cabinets[i]: float(misfits[i]) for i in (best, -1) if misfits[i] < RIVAL * misfits[best]}


@lru_cache(maxsize=8)
def _candidates(
    microphones_m: tuple[tuple[float, ...], ...], loudspeaker_m: tuple[float, ...]
) -> tuple[list[Cabinet], Complexes]:
    """The cabinets that the positions allow, the most usual first, and their normalised fields at the microphones."""
    array_m, cone_m = np.array(microphones_m), np.array(loudspeaker_m)
    point = Cabinet.point(cone_m)
    apart = [
        Cabinet(cone_m - depth_m * facing, radius_m, facing)
        for radius_m, facing in product(RADII_M, FACINGS)
        for depth_m in (radius_m, 0)  # a profile may give the middle of the cabinet for the cone
    ]
    cabinets = [*(_carrying(array_m, cone_m) or [point]), *apart, point]
    return cabinets, np.array([_normalised(cabinet.near_field(array_m, WAVENUMBERS)) for cabinet in cabinets])


def _carrying(microphones_m: Floats, cone_m: Floats) -> list[Cabinet]:
    """The usual smart speaker, if the positions allow it: an upright body with both array and cone on its surface."""
    array_m, height_m = float(np.linalg.norm(microphones_m[:, :2], axis=1).mean()), float(cone_m[2])
    aside_m = float(np.hypot(*cone_m[:2]))
    outlet_m = aside_m if aside_m > ON_AXIS_M else array_m + RIM_M
    centre_m = np.array([0, 0, (outlet_m**2 + height_m**2 - array_m**2) / (2 * height_m or 1e-9)])
    radius_m = float(np.hypot(array_m, centre_m[2]))
    if radius_m > ROUNDEST * np.hypot(outlet_m, height_m):
        return []
    if aside_m > ON_AXIS_M:
        return [Cabinet(centre_m, radius_m, (cone_m - centre_m) / radius_m)]
    return [Cabinet(centre_m, radius_m, FACINGS[0], (height_m - centre_m[2]) / radius_m)]


def _normalised(field: Complexes) -> Complexes:
    """[microphones, wavenumbers], without the loudspeaker's response and the capsules' gains."""
    for axis in (0, 1, 0):
        field = field / (np.linalg.norm(field, axis=axis, keepdims=True) + 1e-30)
    return field


def _hankel_steps(x: Floats) -> Complexes:
    """[ORDERS, ...]: each outgoing spherical Hankel function over the one before. They themselves would overflow."""
    steps: list[Any] = [1 / x + 1j]
    for order in range(1, ORDERS):
        steps.append((2 * order + 1) / x - 1 / steps[-1])
    return np.array(steps)


def _products(steps: Complexes) -> Complexes:
    """For each order, the product of the steps that lead to it."""
    products: Complexes = np.cumprod(steps, 0) / steps
    return products


def _legendre(cosines: Floats) -> Floats:
    return np.asarray(np.polynomial.legendre.legvander(cosines, ORDERS - 1))
