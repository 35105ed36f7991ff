"""From the takes before the wall to the loudspeaker's directivity, and how each capsule picks it up.

Each microphone's ray leaves the loudspeaker at its own angle. Where the lag varies with that, the echo is tilted.

Real rooms do this. Takes from a simulator that sends one ray to the whole array do not, and the takes show which.

Channels that their converters make late, as the takes before the wall show them.

The direct sound cannot tell a late channel from a microphone that the cabinet shades. A wall's echo can. What a housing
does to an echo changes with the side from which it comes, but a converter's lag is the same in every take.

Where the wall really was in each take, given that the device was turned by hand.

A hand's errors are unrelated from one take to the next. What the device itself does to an echo's time and direction
varies smoothly with the angle, and often mirrors left and right. A Gaussian process tells the two apart.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.calibration.procedure import circle, pulses
from wallsense.calibration.procedure.open_take import OpenTake
from wallsense.calibration.procedure.wall_take import LONGEST_PULSE, WallTake, direction_of, paths_m, steering
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.geometry import azimuth_of, heading, image_in_wall
from wallsense.dsp.report import Wall
from wallsense.dsp.spectra import SHORT, delay

PARALLAX_LOG_ODDS = 1.0  # in favour of parallax, before any take is heard
SLOPE_DOUBT = 0.3  # the share by which a slope between two measured angles may be wrong


def tilts_deg(azimuths_deg: Floats, lags: Floats, takes: Sequence[WallTake], open_take: OpenTake) -> Floats:
    """How far parallax would turn each take's echo, for a loudspeaker with these lags around the circle."""
    taped_deg = np.array([take.taped.azimuth_deg for take in takes])
    per_deg = np.subtract(*(circle.interpolate(azimuths_deg, lags, taped_deg + turn) for turn in (0.5, -0.5)))
    offsets_m = np.degrees(per_deg) / open_take.samples_per_m  # of the apparent source, across the ray
    tilts: Floats = -np.degrees(offsets_m / [paths_m(open_take.device, take.taped)[0] for take in takes])
    return tilts


def emission_deg(device: DeviceModel, wall: Wall) -> Floats:
    """The azimuth in which the ray to each microphone leaves the loudspeaker."""
    images = [image_in_wall(position, wall.distance_m, wall.azimuth_deg) for position in device.microphones_m]
    return np.array([azimuth_of(image - device.loudspeaker.position_m) for image in images])


MIN_LAG = 0.5  # samples from the earliest channel to the latest. Unequal capsules and their housing stay below this
STRETCH = 0.5  # a housing can add this share to the time that an echo takes to cross the array
STRETCH_PRIOR = 1.0  # in samples squared: the takes' flights must vary by more than this to show the stretch


def in_step(open_take: OpenTake, takes: Sequence[WallTake]) -> tuple[OpenTake, list[WallTake]]:
    """The takes without their channels' lags. Each measurement finds those anew, against a profile that has none."""
    lags = common_lags(open_take, takes)
    if lags.any():
        heard, direct_path = open_take.heard * delay(-lags), open_take.direct_path * delay(-lags)
        open_take = replace(open_take, heard=heard, direct_path=direct_path, lags=open_take.lags + lags)
    return open_take, [_without(lags, take, open_take) for take in takes]


def common_lags(open_take: OpenTake, takes: Sequence[WallTake]) -> Floats:
    """The samples by which each channel is late in all the takes [microphones], or zeros if none clearly is."""
    delays = np.array([take.delays for take in takes])
    flights = np.array([paths_m(open_take.device, take.taped)[1] for take in takes]) * open_take.samples_per_m
    delays, flights = delays - delays.mean(1, keepdims=True), flights - flights.mean(1, keepdims=True)

    # Over a whole circle the stretch averages out. Over less, it is fitted to how the takes differ.
    varying = flights - flights.mean(0)
    weight = float(np.sum(varying**2)) + STRETCH_PRIOR
    stretch = float(np.sum(varying * delays)) / weight
    doubt = STRETCH * STRETCH_PRIOR / weight * np.ptp(flights.mean(0))
    lags: Floats = np.median(delays - stretch * flights, 0)
    lags -= np.sort(lags)[(len(lags) - 1) // 2]

    were_needed = all(take.assumed_lags.any() for take in takes)  # no echo came from the wall's direction without them
    is_clear = np.ptp(lags) > MIN_LAG + (0 if were_needed else doubt)
    was_rough = open_take.lags.any()  # the open take has taken out a long lag, but only to within a few samples
    return lags * (np.abs(lags) > MIN_LAG / 3) if is_clear or was_rough else 0 * lags


def _without(lags: Floats, take: WallTake, open_take: OpenTake) -> WallTake:
    """The echo's direction is read again, unless it was read under these very lags."""
    if not lags.any() and not take.assumed_lags.any():
        return take
    echo, front = take.echo * delay(-lags, SHORT), take.front * delay(-lags, SHORT)
    apparent_deg = direction_of(front, take.taped, open_take).azimuth_deg
    return replace(take, echo=echo, front=front, apparent_deg=apparent_deg, delays=take.delays - lags)


HAND_M = 0.0025  # of distance; a degree of temperature over 0.5 m counts as 0.9 mm more
HAND_DEG = 1.2
SLOPPINESS = (1.0, 2.0, 4.0)  # multiples of those that are tried
SLIP, SLIP_ODDS = 15.0, 1e-3  # any one take may be this many times further off, with these odds
WIDTHS_RAD = (0.5, 0.8, 1.2, 2.0)  # over which the device's own part may vary
STRENGTHS = (0.0, 1.0, 3.0, 10.0, 30.0, 100.0)  # of that part, beside the hand's
SMOOTH_BAND_HZ = (400.0, 1200.0)  # a cabinet is small beside these waves, so their delay is smoothest in angle
TIMING_M = 0.0002  # how well the path to one capsule is known


def true_walls(takes: Sequence[WallTake], open_take: OpenTake) -> tuple[list[Wall], bool]:
    """The walls, and whether the takes show parallax."""
    taped = [take.taped for take in takes]
    azimuths = np.array([wall.azimuth_deg for wall in taped])
    beams = np.stack([_beam(take, open_take) for take in takes])
    rows, around = circle.completed(azimuths)
    lags = np.empty(len(takes))
    lags[rows] = circle.lags_of(beams[rows])

    turns = np.array([take.apparent_deg for take in takes]) - azimuths
    doubts = np.array([_resolution_deg(open_take, azimuth) for azimuth in azimuths])
    tilts = tilts_deg(around, lags[rows], takes, open_take)
    turned, plain = _hand_part(azimuths, turns, HAND_DEG, doubts, mirror=-1)
    doubts = np.hypot(doubts, SLOPE_DOUBT * tilts)
    turned_if_tilted, tilted = _hand_part(azimuths, turns - tilts, HAND_DEG, doubts, mirror=-1)
    if has_parallax := tilted + PARALLAX_LOG_ODDS > plain:
        turned = turned_if_tilted

    farther_m = _smooth_band_lags(beams, lags, azimuths) / open_take.samples_per_m / 2
    moved, _ = _hand_part(azimuths + turned, farther_m - farther_m.mean(), HAND_M, np.zeros(len(takes)), mirror=1)
    walls = [Wall(w.distance_m + far, w.azimuth_deg + turn) for w, far, turn in zip(taped, moved, turned, strict=True)]
    return walls, has_parallax


def _beam(take: WallTake, open_take: OpenTake) -> Complexes:
    steer = steering(open_take, Wall(take.taped.distance_m, take.apparent_deg))
    beam: Complexes = np.mean(take.echo * steer, 0)
    return beam


def _resolution_deg(open_take: OpenTake, azimuth_deg: float) -> float:
    angle = np.radians(azimuth_deg)
    across_m = open_take.device.microphones_m[:, :2] @ [-np.sin(angle), np.cos(angle)]
    return float(np.degrees(TIMING_M / (across_m.std() + TIMING_M)))


def _smooth_band_lags(beams: Complexes, lags: Floats, azimuths_deg: Floats) -> Floats:
    """Each take's delay at low frequencies, in samples, unwrapped around the circle."""
    frequencies = pulses.frequencies_hz(SHORT)
    band = (frequencies >= SMOOTH_BAND_HZ[0]) & (frequencies <= SMOOTH_BAND_HZ[1])
    shapes = (beams * delay(-lags, SHORT))[:, band]
    order = np.argsort(azimuths_deg)
    phases = np.empty(len(lags))
    phases[order] = np.unwrap(np.angle(shapes[order] @ shapes.mean(0).conj()))
    radians_a_sample = np.average(np.flatnonzero(band), weights=np.abs(shapes.mean(0)) ** 2) * 2 * np.pi / SHORT
    delays: Floats = lags - phases / radians_a_sample
    return delays


def _hand_part(azimuths_deg: Floats, values: Floats, hand: float, doubts: Floats, mirror: int) -> tuple[Floats, float]:
    """The hand's share of `values`, averaged over all accounts of the device, and the log evidence for them.

    Args:
        doubts: The standard deviation with which each value was measured.
        mirror: 1 if a symmetric device gives equal values at mirrored angles, -1 if opposite ones.
    """
    angles, slip = np.radians(azimuths_deg), (SLIP * hand) ** 2
    evidence, shares = [], []
    for width, strength, sloppiness, symmetric in product(WIDTHS_RAD, STRENGTHS, SLOPPINESS, (False, True)):
        alike, mirrored = (np.exp((np.cos(angles[:, None] + sign * angles) - 1) / width**2) for sign in (-1, 1))
        device = (strength * hand) ** 2 * ((alike + mirror * mirrored) / 2 if symmetric else alike)
        hands = (sloppiness * hand) ** 2 * np.eye(len(values))
        # What all takes share: a delay is the device's, as the tape sets the mean; a turn is a misplaced front mark.
        device, hands = (device + slip, hands) if mirror > 0 else (device, hands + slip)
        inverse = np.linalg.inv(device + hands + np.diag(doubts**2))
        solved = inverse @ values
        plain = -(values @ solved - np.linalg.slogdet(inverse)[1]) / 2 - 2 * np.log(sloppiness)
        growth = 1 + slip * np.diag(inverse)
        slips = slip * solved / growth  # of each take, if it is the one that slipped
        evidence += [plain, *(plain + np.log(SLIP_ODDS) + (slips * solved - np.log(growth)) / 2)]
        shares += [hands @ solved, *((solved - slips[:, None] * inverse) @ hands + np.diag(slips))]
    total = float(np.logaddexp.reduce(evidence))
    return np.exp(np.array(evidence) - total) @ np.array(shares), total


WALL_REFLECTANCE = 0.96  # of plaster, brick, tile or glass; reported reflectances are relative to this guess
TAPE_TOLERANCE_M = 0.05  # an offset tweeter or a wide baffle alone is worth up to 4 cm
DETOUR_SHARE = 0.65  # of the way to the array: what the detour from a downward driver can add to a distance
NOTABLE_M, NOTABLE_DEG = 0.012, 5.0  # more than a careful hand is off


class TapeError(NamedTuple):
    """How much further off than taped the wall sounds, judged by the direct sound alone."""

    error_m: float
    tolerance_m: float  # what the direct sound's own way round the cabinet could explain


@dataclass(frozen=True, slots=True, eq=False)
class Fit:
    model: DeviceModel
    tape: TapeError | None
    notes: tuple[str, ...]
    mirrored: bool = False  # whether part of the circle was taken from its other side


def fit_turns(open_take: OpenTake, takes: Sequence[WallTake]) -> Fit:
    noted = open_take.lags.any()  # the open take has said so itself
    open_take, takes = in_step(*in_one_polarity(open_take, takes))
    taped_deg = np.array([take.taped.azimuth_deg for take in takes])
    walls, parallax = true_walls(takes, open_take)
    heard = np.stack([at_one_metre(take, wall, open_take) for take, wall in zip(takes, walls, strict=True)])
    rows, around = circle.completed(taped_deg)
    turned = np.array([wall.azimuth_deg for wall in walls]) - taped_deg
    around = around + np.where(around == taped_deg[rows] % 360, 1, -1) * turned[rows]
    lags, even = circle.lags_of(heard.mean(1)[rows]), circle.even_circle(taped_deg, heard.shape[1])

    if parallax and len(rows) == len(takes):
        emitted = np.stack([emission_deg(open_take.device, walls[row]) for row in rows], 1)
        capsules = [
            circle.resample(angles, heard[rows, index, None], circle.interpolate(around, lags, angles), even)
            for index, angles in enumerate(emitted)
        ]
        pickup = np.concatenate(capsules, 1)
    else:
        pickup = circle.resample(around, heard[rows], lags, even)
    directivity = pickup.mean(1)
    if mirrored := len(rows) > len(takes):  # a capsule has no mirror image to borrow its housing from
        levels = np.linalg.norm(pulses.in_band(heard), axis=(0, 2))
        pickup = directivity[:, None] * (levels / levels.mean())[:, None]
    model = with_directivity(open_take.model(), directivity, pickup, parallax)
    notes = circle.coverage_notes(taped_deg) + [
        f"At {taped.azimuth_deg:g}° the wall was really at {wall.distance_m:.3f} m and {wall.azimuth_deg % 360:.0f}°. "
        "The fit allows for that."
        for taped, wall in zip((take.taped for take in takes), walls, strict=True)
        if abs(wall.distance_m - taped.distance_m) > NOTABLE_M
        or abs(wall.azimuth_deg - taped.azimuth_deg) > NOTABLE_DEG
    ]
    new_lag_notes = () if noted else open_take.lag_notes()
    return Fit(model, tape_error(open_take, even, directivity), (*new_lag_notes, *notes), mirrored)


def in_one_polarity(open_take: OpenTake, takes: Sequence[WallTake]) -> tuple[OpenTake, list[WallTake]]:
    """Turn over any capsule that is wired backwards. The wall finder then does the same to each take."""
    signs = np.where(sum(take.polarities for take in takes) < 0, -1, 1)[:, None]
    upright = replace(open_take, heard=open_take.heard * signs, direct_path=open_take.direct_path * signs)
    return upright, [replace(take, echo=take.echo * signs) for take in takes]


def at_one_metre(take: WallTake, wall: Wall, open_take: OpenTake) -> Complexes:
    """The echo [microphones, SHORT_BINS], less its flight by way of this wall."""
    taped_m, each_m = paths_m(open_take.device, take.taped)[0], paths_m(open_take.device, wall)[1]
    flights = delay((taped_m - each_m) * open_take.samples_per_m, SHORT)
    spectra: Complexes = take.echo * flights * each_m[:, None] / WALL_REFLECTANCE
    return spectra


def rays_deg(device: DeviceModel, azimuths_deg: Floats, directivity: Complexes) -> Floats:
    """The azimuths [2, microphones] that stand in for the direct sound's rays, which leave the measured plane.

    They lie as far off the loudspeaker's axis as the rays do, one on either side.
    """
    axis_deg = azimuth_of(_powers(directivity) @ heading(azimuths_deg))
    rays = device.microphones_m - device.loudspeaker.position_m
    off_axis = np.degrees(np.arccos(np.clip(rays @ heading(axis_deg) / (np.linalg.norm(rays, axis=1) + 1e-9), -1, 1)))
    return np.stack([axis_deg + off_axis, axis_deg - off_axis])


def tape_error(open_take: OpenTake, azimuths_deg: Floats, directivity: Complexes) -> TapeError:
    """The direct sound leaves at time zero. If the directivity says otherwise, the wall was not where it was taped."""
    sides = rays_deg(open_take.device, azimuths_deg, directivity)
    loudness = np.abs(circle.interpolate(azimuths_deg, _powers(directivity), sides))
    lag = np.average(circle.interpolate(azimuths_deg, circle.lags_of(directivity), sides), weights=loudness)
    # A loudspeaker with no beam in the measured plane may fire up or down, where nothing was measured.
    powers = _powers(directivity)
    beam = float(np.linalg.norm(powers @ heading(azimuths_deg)) / powers.sum())
    detour_m = DETOUR_SHARE * (1 - beam) * float(open_take.flights_m.mean())
    return TapeError(float(lag) / open_take.samples_per_m / 2, TAPE_TOLERANCE_M + detour_m)


def _powers(spectra: Complexes) -> Floats:
    powers: Floats = np.sum(np.abs(pulses.in_band(spectra)) ** 2, 1)
    return powers


def with_directivity(
    model: DeviceModel, directivity: Complexes, pickup: Complexes | None = None, parallax: bool = True
) -> DeviceModel:
    known = replace(
        model.loudspeaker.calibration,
        origin_sample=pulses.origin_sample(model.sample_rate),
        directivity=pulses.stored(directivity, LONGEST_PULSE, model.sample_rate),
        pickup=None if pickup is None else pulses.stored(pickup, LONGEST_PULSE, model.sample_rate),
        parallax=parallax,
    )
    return model.with_loudspeaker(calibration=known)
