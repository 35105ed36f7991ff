"""Where the wall really was in each take, given that the device was turned by hand.

A hand's errors are unrelated from one take to the next. What the device itself does to an echo's time and direction
varies smoothly with the angle, and often mirrors left and right. A Gaussian process tells the two apart.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np

from wallsense.calibration.procedure import circle, parallax, pulses
from wallsense.calibration.procedure.open_take import OpenTake
from wallsense.calibration.procedure.wall_take import WallTake, steering
from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.report import Wall
from wallsense.dsp.spectra import SHORT, delay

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
    tilts = parallax.tilts_deg(around, lags[rows], takes, open_take)
    turned, plain = _hand_part(azimuths, turns, HAND_DEG, doubts, mirror=-1)
    doubts = np.hypot(doubts, parallax.SLOPE_DOUBT * tilts)
    turned_if_tilted, tilted = _hand_part(azimuths, turns - tilts, HAND_DEG, doubts, mirror=-1)
    if has_parallax := tilted + parallax.LOG_ODDS > plain:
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
