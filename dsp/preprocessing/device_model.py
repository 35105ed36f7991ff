"""A cabinet whose directivity was never measured, as a cone in a rigid sphere of about its size.

A sphere's field is known exactly, and has what matters to an echo: bass that goes everywhere, and treble that beams
ahead and creeps round to the rear, late and weak. The same field at the microphones tells the cone's own response.

What a room's reverberation tells of a loudspeaker that was not measured.

It is the sum of so many echoes that their combs average out, and no housing shields the microphones from it. So its
spectrum shows the loudspeaker's resonances, and its level shows roughly how loud an echo is.

The loudspeaker's responses and the direct path as a take should hold them. What the profile lacks is modelled.
"""

from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import product
from typing import Any

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.dsp import fft
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.geometry import heading
from wallsense.dsp.preprocessing.directivity import Polar, lags_behind, useful_band
from wallsense.dsp.preprocessing.segment import Segment
from wallsense.dsp.settings import MAX_LOUDSPEAKERS
from wallsense.dsp.spectra import (
    SHORT,
    SHORT_BINS,
    SIZE,
    delay,
    gate,
    minimum_phase,
    ramp,
    resized,
    smooth,
    taper,
    to_working_rate,
)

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
    cabinets, fields = _candidates(tuple(map(tuple, device.microphones_m)), tuple(device.loudspeaker.position_m))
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


LATE = np.arange(480, 1880)  # samples after the direct sound, 15 to 59 ms
AHEAD = LATE - 2000  # as many before it, which hold only noise
RESONANCES_HZ = (300.0, 6000.0)  # lower, the room's modes colour it, and higher, the air and the cone's beaming
RESOLUTION, RESOLUTION_HZ = 0.056, 28.0  # of the smoothing: a share of the frequency, and the least
LEVEL_HZ = (400.0, 2000.0)  # where a loudspeaker still radiates all round
# The energy of that stretch over the loudspeaker's at 1 m, in a room of 50 m³ that rings for 0.45 s, and how far
# other rooms stray from it.
USUAL_ENERGY, ROOMS_SD_DB = 1.3, 4.0
# By which a housing may keep the direct sound from the microphones, or lead it to them better than the model does.
SHIELDINGS_DB = np.arange(-5.0, 26.0, 5.0)
SHIELDING_COST = 2.0  # log odds against each of them but none
PLAUSIBLE = 2.5  # log odds below the likeliest


@dataclass(frozen=True, slots=True, eq=False)
class Reverberation:
    hertz: Floats  # [SHORT_BINS]
    power: Floats  # [SHORT_BINS], less the noise
    clarity: Floats  # [SHORT_BINS]: the share that was not noise

    @classmethod
    def of(cls, responses: Complexes, segment: Segment, flight: float) -> "Reverberation":
        """From aligned responses, whose direct sound arrives after `flight` samples."""
        stretches = fft.irfft(responses, SIZE).take(np.stack([LATE, AHEAD]) + round(flight), 1, mode="wrap")
        powers = np.mean(np.abs(fft.rfft(stretches * taper(len(LATE), 100, 100), SIZE)) ** 2, 0)
        step = SIZE // SHORT
        heard, noise = powers[:, :-1].reshape(2, -1, step).mean(2)
        hertz = np.linspace(0, segment.rate / 2, SHORT_BINS)
        centres = np.clip(hertz, *RESONANCES_HZ)[:, None]
        offsets = (hertz[:-1] + hertz[1] / 2 - centres) / np.hypot(RESOLUTION * centres, RESOLUTION_HZ)
        weights = np.exp(-0.5 * np.minimum(offsets**2, 60))
        heard, noise, played = np.stack([heard, noise, segment.passband[:-1] ** 2]) @ weights.T
        power = np.maximum(heard - noise, 0)
        return cls(hertz, power / (played + 1e-30), (power / (heard + 1e-30)) ** 2 * played / weights.sum(1))

    def resonances(self) -> Complexes:
        """The causal filter [SHORT_BINS] with its spectrum, or a flat one as far as noise hides that."""
        logs = np.log(self.power + 1e-30) / 2
        typical = np.sum(self.clarity * logs) / (self.clarity.sum() + 1e-30)
        return minimum_phase(np.exp(self.clarity * (logs - typical)))

    def shieldings(self, pulses: Complexes) -> tuple[tuple[float, float], ...]:
        """The gains that echoes may plausibly have over these pulses [..., SHORT_BINS], with their log odds."""
        band = (self.hertz > LEVEL_HZ[0]) & (self.hertz < LEVEL_HZ[1])
        expected = USUAL_ENERGY * np.mean(np.abs(pulses[..., band]) ** 2 * self.clarity[band])
        excess_db = 10 * np.log10(np.mean((self.power * self.clarity)[band]) / (expected + 1e-30) + 1e-30)
        excess_db = max(excess_db, SHIELDINGS_DB[0] / 2)  # a room may be as dead as it likes
        odds = -0.5 * ((excess_db - SHIELDINGS_DB) / ROOMS_SD_DB) ** 2 - SHIELDING_COST * (SHIELDINGS_DB != 0)
        kept = [index for index in np.argsort(-odds) if odds[index] > odds.max() - PLAUSIBLE]
        return tuple((float(10 ** (SHIELDINGS_DB[index] / 20)), float(odds[index])) for index in kept)


MAX_ANGLES = 72
MODELLED_AZIMUTHS_DEG = np.arange(0.0, 360.0, 15.0)
NEAREST_M = 0.01  # a point source has no finite level at its own place
LEAD = 48  # samples of a pulse that are kept ahead of its peak
# And after it: in the open, from afar, and where a table may be a centimetre from the cone.
OPEN_GATE, FAR_GATE, NEAR_GATE = 96, 48, 4
CROSSOVER_GATE = 20  # samples after the first peak, within which a woofer follows its tweeter through a crossover
CABINET_GATE = 14  # samples after the straight flight, within which sound has crept round to every microphone
PEAK_HZ = (5000.0, 11_000.0)  # the band fades out between these for finding a pulse's first peak
PEAK_STEPS = np.arange(-11, 6)  # where it may lie
FIRST_PEAK_SHARE = 0.5
TABLE_BAND = np.exp(-(np.linspace(0, 4, SHORT_BINS) ** 2))  # to about 4 kHz: a cabinet does more to the treble
WRONG_MISFIT = 0.5  # a cabinet that misses this share of the direct sound says nothing of the directivity
# In power, beside the direct sound: what a limiter changes of it under music, and what a model misses.
MUSIC_RINGING, MODELLED_RINGING = 0.005, 1.0


@dataclass(frozen=True, slots=True, eq=False)
class Templates:
    """What a take should hold, as spectra at the working rate with the emission at time zero."""

    polar: Polar
    direct_path: Complexes  # [microphones, BINS], in free field
    flights: Floats  # samples in a straight line from the loudspeaker to each microphone
    on_table: Complexes | None = None  # [microphones, BINS]: the direct path on a bare table, if that was calibrated
    table_m: float = 0.0  # how far below the array's centre that table lies
    ringing: float = 0.0  # the power of what `direct_path` misses, beside its own
    shieldings: tuple[tuple[float, float], ...] = ((1.0, 0.0),)  # see `Reverberation.shieldings`

    @property
    def direct_sounds(self) -> Complexes:
        """[1 or 2, microphones, BINS]: in free field, and on a table if that is known."""
        return np.stack([self.direct_path] if self.on_table is None else [self.direct_path, self.on_table])


@lru_cache(maxsize=MAX_LOUDSPEAKERS + 2)
def from_profile(device: DeviceModel, samples_per_m: float) -> Templates:
    """All that is known before a take is heard. With neither direct path nor directivity, both are a click."""
    known, rays = device.loudspeaker.calibration, device.microphones_m - device.loudspeaker.position_m
    lengths = np.maximum(np.linalg.norm(rays, axis=1), NEAREST_M)
    flights = lengths * samples_per_m
    spectra_of = partial(to_working_rate, origin_sample=known.origin_sample, device_rate=device.sample_rate)
    polar = Polar.uniform(np.ones(SHORT_BINS, np.complex64))
    around = known.pickup if known.pickup is not None or known.directivity is None else known.directivity[:, None]
    if around is not None:
        spectra = spectra_of(_thinned(around), size=SHORT)
        polar = replace(Polar.line_up(spectra, useful_band(device.sample_rate)), parallax=known.parallax)
    if known.direct_path is None:
        direct_path = resized(polar.towards(rays / lengths[:, None]), SIZE) * delay(flights) / lengths[:, None]
        return Templates(polar, direct_path.astype(np.complex64), flights)
    direct_path = spectra_of(known.direct_path)
    if around is None:
        polar = Polar.uniform(_mean_pulse(direct_path, flights, np.ones((1, SHORT_BINS)) / lengths[:, None]))
    if known.on_table is None:
        return Templates(polar, direct_path, flights)
    on_table = spectra_of(known.on_table)
    return Templates(
        polar, direct_path, flights, on_table, _table_depth_m(device, direct_path, on_table, samples_per_m)
    )


def _table_depth_m(device: DeviceModel, direct_path: Complexes, on_table: Complexes, samples_per_m: float) -> float:
    """From the delay at which the table's echo is most like the direct sound, which took the same way round."""
    direct, echo = resized(np.stack([direct_path, on_table - direct_path]), SHORT)
    likeness = np.sum(echo * direct.conj(), 0) / (smooth(np.sum(np.abs(direct) ** 2, 0)) + 1e-30)
    late = lags_behind(likeness[None], TABLE_BAND[None])[0]
    range_m = np.linalg.norm(device.loudspeaker.position_m) + max(late / samples_per_m, NEAREST_M)
    return (
        float(np.sqrt(range_m**2 - np.sum(device.loudspeaker.position_m[:2] ** 2)) - device.loudspeaker.position_m[2])
        / 2
    )


def completed(
    known: Templates, responses: Complexes, segment: Segment, device: DeviceModel, samples_per_m: float
) -> list[Templates]:
    """With what only aligned responses can tell, where the profile does not. The likeliest comes first.

    There is one for each likely cabinet and, with no calibrated direct path, for each length of the pulse: what follows
    the first peak may be a table's echo, or the woofer of a two-way cabinet. Only the walls' echoes can tell which.
    """
    measured, flights = device.loudspeaker.calibration.direct_path is not None, known.flights
    known = replace(known, ringing=(0.0 if segment.swept else MUSIC_RINGING) if measured else MODELLED_RINGING)
    if device.loudspeaker.calibration.has_directivity:
        return [known]
    heard, remote = known.direct_path if measured else responses, device.loudspeaker.is_remote
    reverberation = Reverberation.of(responses, segment, float(flights.mean()))
    wavenumbers = np.linspace(0, np.pi, SHORT_BINS) * samples_per_m
    early = gate(resized(heard * delay(-flights), SHORT), -LEAD, CABINET_GATE, CABINET_GATE // 3)
    early *= delay(flights - flights.mean(), SHORT)
    # From afar, all microphones hear one ray, and nothing of any other.
    cabinets = (
        {Cabinet.point(device.loudspeaker.position_m): 1.0} if remote else likely_cabinets(device, early, wavenumbers)
    )
    completions = []
    for cabinet, misfit in cabinets.items():
        near = cabinet.near_field(device.microphones_m, wavenumbers).astype(np.complex64) * delay(-flights, SHORT)
        far = cabinet.far_field(heading(MODELLED_AZIMUTHS_DEG), device.loudspeaker.position_m, wavenumbers)[:, None]
        cones = [_mean_pulse(heard, flights, near)]
        if not measured:
            resonances = reverberation.resonances()
            gates = (FAR_GATE,) if remote else (NEAR_GATE, CROSSOVER_GATE)
            cones = [_first_peak(cones[0] / resonances, segment, after) * resonances for after in gates]
        for cone in cones:
            direct_path = known.direct_path if measured else resized(near * cone, SIZE) * delay(flights)
            polar = Polar.line_up((far * cone).astype(np.complex64), useful_band(segment.device_rate))
            polar = replace(polar, parallax=True, doubt=min(round(misfit / WRONG_MISFIT + 0.05, 1), 1.0))
            shieldings = known.shieldings if remote else reverberation.shieldings(polar.shapes)
            completions.append(replace(known, direct_path=direct_path, polar=polar, shieldings=shieldings))
    return completions


def _mean_pulse(heard: Complexes, flights: Floats, fields: Complexes | Floats) -> Complexes:
    """The cone's response [SHORT_BINS], if these fields, less their flights, took it to the microphones."""
    pulse = np.sum(resized(heard * delay(-flights), SHORT) * fields.conj(), 0) / np.sum(np.abs(fields) ** 2, 0)
    return gate(pulse.astype(np.complex64), -LEAD, OPEN_GATE, LEAD // 3)


def _first_peak(pulse: Complexes, segment: Segment, after: int) -> Complexes:
    """A pulse [SHORT_BINS] up to so many samples after its first peak."""
    band = ramp((PEAK_HZ[1] - np.linspace(0, segment.rate / 2, SHORT_BINS)) / (PEAK_HZ[1] - PEAK_HZ[0]))
    sizes = np.abs(fft.irfft(pulse * band, SHORT))[PEAK_STEPS]
    rising = int(np.argmax(sizes > FIRST_PEAK_SHARE * sizes.max()))
    peak = PEAK_STEPS[rising + int(np.argmax(np.diff(sizes[rising:], append=0) < 0))]
    return gate(pulse.astype(np.complex64), peak - LEAD, peak + after, after / 2)


def _thinned(around: Floats) -> Floats:
    """Every n-th angle, where there are more than is useful and they divide evenly."""
    steps = [n for n in range(1, len(around) // (MAX_ANGLES // 2) + 1) if len(around) % n == 0]
    return around[:: max(steps)] if len(around) > MAX_ANGLES else around
