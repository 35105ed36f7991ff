"""What a loudspeaker sends in each direction: measured round a circle, or modelled from its cabinet's size.

A `Polar` holds the responses round the circle. Sound reaches the rear later than the front, so a plain blend of two
neighbouring responses would be a comb filter. Each is therefore split into a lag and a shape that starts on time, and
the two are interpolated separately.

A `Cabinet` stands in for a directivity that was never measured. It is a cone in a rigid sphere, whose field is known
exactly and has what matters to an echo: bass that goes everywhere, and treble that beams ahead and creeps round to the
rear, late and weak. `likely_cabinets` chooses the sphere under which the microphones' direct sounds differ as heard.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product
from typing import Any

import numpy as np

from wallsense.base.arrays import Complexes, Floats, Integers
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.geometry import heading
from wallsense.dsp.spectra import correlation_peak, delay, smooth

LAG_OVERSAMPLING = 8  # lags between responses are found in so many steps a sample
FLATTENING_FLOOR = 0.1  # a band with less than this fraction of the loudspeaker's typical level is not boosted

# The sphere's field.
ORDERS = 32  # terms in its series. The cone's size has damped the last by 70 dB
CONE_RAD = 0.125  # the angular standard deviation of the cone's velocity: a piston of a quarter of the sphere's radius
POINT_RADIUS_M = 0.002  # a sphere this small has no directivity

# The spheres that are tried. The first carries both the array and the cone on its surface.
ON_AXIS_M = 0.02  # a loudspeaker this near to the array's axis is taken to sound through a slot all round the cabinet
RIM_M = 0.015  # that slot lies this much further from the axis than the microphones
MAX_RADIUS_RATIO = 1.5  # a sphere whose radius is more times the distance from array to cone is unlike any cabinet
# The others stand apart from the array. Each has one of these radii, and faces up or towards one of twelve azimuths.
RADII_M = (0.02, 0.04, 0.07)
UP = np.array([0.0, 0.0, 1.0])
FACINGS = np.vstack([UP, heading(np.arange(0, 360, 30))])

# Choosing among them. A misfit is the fraction of the direct sound's energy that a sphere fails to explain.
COMPARED_WAVENUMBERS = np.linspace(15, 110, 16)  # in radians a metre, which is 0.8 to 6 kHz
MIN_MISFIT = 0.03  # added to every misfit, since no sphere is nearer than this to a real cabinet
# Another cabinet displaces the usual one only if its misfit is this many times smaller. A point source stays as a rival
# unless its misfit is this many times larger than the best.
DECISIVE_RATIO = 2.0


@dataclass(frozen=True, eq=False)
class Polar:
    """A loudspeaker's responses at 1 m, at even steps round the circle from the front."""

    shapes: Complexes  # [angles, microphones or 1, bins]: the responses less their lags
    lags: Floats  # [angles], in samples
    parallax: bool = False  # as in `Calibration`
    error_probability: float = 0.0  # that the responses are quite wrong: 0 if they were measured, 1 for a blind guess

    @classmethod
    def line_up(cls, spectra: Complexes, band: Floats) -> "Polar":
        """Split responses [angles, microphones or 1, bins] into shapes and lags, timing them within `band` [bins]."""
        mean = spectra.mean(1)
        level = np.sqrt(np.mean(np.abs(mean) ** 2, 0))
        whitened = mean * (band / (level + 0.1 * level.mean() + 1e-30))
        lags = arrival_lags(whitened.astype(np.complex64))
        return cls(spectra * delay(-lags, 2 * (spectra.shape[-1] - 1))[:, None], lags)

    @classmethod
    def uniform(cls, pulse: Complexes) -> "Polar":
        """A loudspeaker that sends this pulse [bins] in every direction."""
        return cls(pulse[None, None].astype(np.complex64), np.zeros(1))

    @cached_property
    def mean(self) -> Complexes:
        """The mean shape [bins], over all angles and microphones."""
        return np.asarray(self.shapes.mean((0, 1)))

    @cached_property
    def rms(self) -> Floats:
        """The rms gain [bins], over all angles and microphones."""
        return np.asarray(np.sqrt(np.mean(np.abs(self.shapes) ** 2, (0, 1))))

    @cached_property
    def axis_rad(self) -> float:
        """The azimuth in which the loudspeaker is loudest: the circular mean of the angles, weighted by energy."""
        energies = np.sum(np.abs(self.shapes) ** 2, (1, 2))
        return float(np.angle(energies @ np.exp(2j * np.pi * np.arange(len(energies)) / len(energies))))

    def towards(self, rays: Floats) -> Complexes:
        """Rough responses [count, bins] along unit rays [count, 3], which need not be level.

        Each ray gets the response from the circle that lies as far off the loudspeaker's axis, on the same side.
        """
        from_axis = (rays[:, 0] + 1j * rays[:, 1]) * np.exp(-1j * self.axis_rad)
        azimuths = self.axis_rad + np.copysign(np.arccos(from_axis.real.clip(-1, 1)), from_axis.imag)
        nearest: Integers = np.rint(azimuths / (2 * np.pi) * len(self.lags)).astype(int) % len(self.lags)
        return self.spectra()[nearest]

    def shapes_at(self, turns: Floats) -> Complexes:
        """The interpolated shapes [..., microphones, bins] of rays to each microphone.

        `turns` [..., microphones] are the azimuths at which the rays leave, as fractions of a full turn.
        """
        count, capsules = len(self.shapes), np.arange(turns.shape[-1]) % self.shapes.shape[1]
        steps, fractions = np.divmod(turns * count, 1)
        below = self.shapes[steps.astype(int) % count, capsules]
        above = self.shapes[(steps.astype(int) + 1) % count, capsules]
        shapes: Complexes = below + fractions[..., None].astype(np.float32) * (above - below)
        return shapes

    def spectra(self) -> Complexes:
        """The responses [angles, bins] with their lags put back, averaged over the microphones."""
        spectra: Complexes = self.shapes.mean(1) * delay(self.lags, 2 * (self.shapes.shape[-1] - 1))
        return spectra


def lags_behind(spectra: Complexes, others: Complexes) -> Floats:
    """The samples [rows] by which each row of `spectra` [rows, bins] is later than the same row of `others`."""
    return correlation_peak(spectra * others.conj(), LAG_OVERSAMPLING).lag


def arrival_lags(spectra: Complexes) -> Floats:
    """The samples [angles] by which each of a circle of responses [angles, bins] arrives later than the loudest.

    Neighbours are alike even where front and rear are not, so the lags are summed from one angle to the next.
    """
    steps = lags_behind(np.roll(spectra, -1, 0), spectra)
    steps -= steps.mean()  # a full turn must end where it began
    lags = np.cumsum(steps) - steps
    relative: Floats = lags - lags[np.argmax(np.sum(np.abs(spectra) ** 2, 1))]
    return relative


def flattening(polar: Polar, band: Floats) -> Complexes:
    """The filter [bins] that undoes the loudspeaker's mean response, so that its pulse is short and starts on time."""
    level, mean = smooth(polar.rms), polar.mean
    floor = FLATTENING_FLOOR * np.average(level, weights=band)
    inverse: Complexes = mean.conj() / (np.hypot(np.abs(mean), floor) * np.hypot(level, floor))
    return inverse


@dataclass(frozen=True, slots=True, eq=False)
class Cabinet:
    """A cone in a rigid sphere. Its pressures are scaled so that the cone alone, in free air, would give 1 at 1 m."""

    centre_m: Floats  # [3]
    radius_m: float
    axis: Floats  # [3]: the unit vector from the centre towards the cone
    outlet_cosine: float = 1.0  # of the angle from the axis at which the sound leaves: 1 for a cone, less for a slot

    @classmethod
    def point(cls, position_m: Floats) -> "Cabinet":
        """A cabinet that is too small to have any directivity."""
        return cls(position_m, POINT_RADIUS_M, UP)

    def near_field(self, points_m: Floats, wavenumbers: Floats) -> Complexes:
        """The pressure [points, wavenumbers] at points [points, 3]. One within the sphere counts as on its surface."""
        rays = points_m - self.centre_m
        ranges_m = np.linalg.norm(rays, axis=1) + 1e-9
        ka, ratios, modes = self._modes(wavenumbers)
        radii = np.maximum(ranges_m / self.radius_m, 1)[:, None]
        spreading = np.exp(-1j * ka * (radii - 1)) / radii * _products(_hankel_ratios(ka * radii) / ratios[:, None])
        field: Complexes = np.einsum("pn,npk,nk->pk", _legendre(rays @ self.axis / ranges_m), spreading, modes)
        return field

    def far_field(self, directions: Floats, origin_m: Floats, wavenumbers: Floats) -> Complexes:
        """The far field [directions, wavenumbers], scaled to 1 m, less the flight time from `origin_m`."""
        ka, ratios, modes = self._modes(wavenumbers)
        spreading = self.radius_m * np.exp(1j * ka) * _products(1j / ratios)
        head_start = np.exp(1j * np.outer(directions @ (self.centre_m - origin_m), wavenumbers))
        field: Complexes = _legendre(directions @ self.axis) @ (modes * spreading) * head_start
        return field

    def _modes(self, wavenumbers: Floats) -> tuple[Floats, Complexes, Complexes]:
        """Wavenumber times radius, the Hankel ratios there, and the surface pressure [ORDERS, wavenumbers] by order."""
        ka, orders = np.maximum(wavenumbers * self.radius_m, 1e-4), np.arange(ORDERS)[:, None]
        ratios = _hankel_ratios(ka)
        velocity = np.exp(-orders * (orders + 1) * CONE_RAD**2 / 2) * _legendre(np.array([self.outlet_cosine])).T
        return ka, ratios, (2 * orders + 1) * velocity / (self.radius_m * (ka * ratios - orders))


def likely_cabinets(device: DeviceModel, direct_sound: Complexes, wavenumbers: Floats) -> dict[Cabinet, float]:
    """The cabinet that best explains a direct sound [microphones, wavenumbers], and any rival, with their misfits.

    Only the differences between the microphones count. If they all lie alike to the cone, they cannot tell whether a
    body is in the way. A point source then fits nearly as well, and is the rival.
    """
    cabinets, fields = _candidates(tuple(map(tuple, device.microphones_m)), tuple(device.loudspeaker.position_m))
    heard = _normalised(np.array([np.interp(COMPARED_WAVENUMBERS, wavenumbers, row) for row in direct_sound]))
    misfits = MIN_MISFIT + 1 - np.mean(np.abs(np.sum(fields.conj() * heard, 1)) ** 2, 1)
    best, point = int(np.argmin(np.append(misfits[0] / DECISIVE_RATIO, misfits[1:]))), -1
    return {cabinets[i]: float(misfits[i]) for i in (best, point) if misfits[i] < DECISIVE_RATIO * misfits[best]}


@lru_cache(maxsize=8)
def _candidates(
    microphones_m: tuple[tuple[float, ...], ...], loudspeaker_m: tuple[float, ...]
) -> tuple[list[Cabinet], Complexes]:
    """The cabinets that these positions allow, and their normalised fields [cabinets, microphones, wavenumbers].

    The most usual cabinet comes first, and a point source last.
    """
    array_m, cone_m = np.array(microphones_m), np.array(loudspeaker_m)
    point = Cabinet.point(cone_m)
    apart = [
        Cabinet(cone_m - depth_m * facing, radius_m, facing)
        for radius_m, facing in product(RADII_M, FACINGS)
        for depth_m in (radius_m, 0)  # a profile may give the middle of the cabinet as the cone's position
    ]
    cabinets = [_carrying_array(array_m, cone_m) or point, *apart, point]
    return cabinets, np.array([_normalised(cabinet.near_field(array_m, COMPARED_WAVENUMBERS)) for cabinet in cabinets])


def _carrying_array(microphones_m: Floats, cone_m: Floats) -> Cabinet | None:
    """The usual smart speaker, if the positions allow it: an upright body with both array and cone on its surface."""
    array_radius_m, height_m = float(np.linalg.norm(microphones_m[:, :2], axis=1).mean()), float(cone_m[2])
    off_axis_m = float(np.hypot(*cone_m[:2]))
    has_slot = off_axis_m <= ON_AXIS_M
    outlet_radius_m = array_radius_m + RIM_M if has_slot else off_axis_m
    # The centre is the point on the array's axis that is as far from the microphones as from the outlet.
    centre_m = np.array([0, 0, (outlet_radius_m**2 + height_m**2 - array_radius_m**2) / (2 * height_m or 1e-9)])
    radius_m = float(np.hypot(array_radius_m, centre_m[2]))
    if radius_m > MAX_RADIUS_RATIO * np.hypot(outlet_radius_m, height_m):
        return None
    if has_slot:
        return Cabinet(centre_m, radius_m, UP, (height_m - centre_m[2]) / radius_m)
    return Cabinet(centre_m, radius_m, (cone_m - centre_m) / radius_m)


def _normalised(field: Complexes) -> Complexes:
    """A field [microphones, wavenumbers] without the loudspeaker's frequency response and the capsules' gains."""
    for axis in (0, 1, 0):
        field = field / (np.linalg.norm(field, axis=axis, keepdims=True) + 1e-30)
    return field


def _hankel_ratios(x: Floats) -> Complexes:
    """[ORDERS, ...]: the outgoing spherical Hankel function of the next order over that of each order.

    The functions themselves would overflow.
    """
    ratios: list[Any] = [1 / x + 1j]
    for order in range(1, ORDERS):
        ratios.append((2 * order + 1) / x - 1 / ratios[-1])
    return np.array(ratios)


def _products(ratios: Complexes) -> Complexes:
    """[ORDERS, ...]: for each order, the product of the ratios of all lower orders."""
    products: Complexes = np.cumprod(ratios, 0) / ratios
    return products


def _legendre(cosines: Floats) -> Floats:
    """The Legendre polynomials [cosines, ORDERS]."""
    return np.asarray(np.polynomial.legendre.legvander(cosines, ORDERS - 1))
