"""Where the wall really was in each take, given that the device was turned by hand.

A hand's errors are unrelated from one take to the next. What the device itself does to an echo's time and direction
varies smoothly with the angle, and often mirrors left and right. A Gaussian process tells the two apart.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np

from wallsense.calibration import circle, pulses
from wallsense.calibration.open_take import OpenTake
from wallsense.calibration.wall_take import WallTake, steering
from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.excerpt import SHORT, delay
from wallsense.dsp.report import Wall

HAND_M = 0.0025  # of distance; a degree of temperature over 0.5 m counts as 0.9 mm more
HAND_DEG = 1.2
SLOPPINESS = (1.0, 2.0, 4.0)  # multiples of those that are tried
SLIP, SLIP_ODDS = 15.0, 1e-3  # any one take may be this many times further off, with these odds
WIDTHS_RAD = (0.5, 0.8, 1.2, 2.0)  # over which the device's own part may vary
STRENGTHS = (0.0, 1.0, 3.0, 10.0, 30.0, 100.0)  # of that part, beside the hand's
SMOOTH_BAND_HZ = (400.0, 1200.0)  # a cabinet is small beside these waves, so their delay is smoothest in angle
TIMING_M = 0.0002  # how well the path to one capsule is known


def true_walls(takes: Sequence[WallTake], open_take: OpenTake) -> list[Wall]:
    taped = [take.taped for take in takes]
    azimuths = np.array([wall.azimuth_deg for wall in taped])
    beams = np.stack([_beam(take, open_take) for take in takes])
    rows, around = circle.completed(azimuths)
    lags = np.empty(len(takes))
    lags[rows] = circle.lags_of(beams[rows])

    turns = np.array([take.apparent_deg for take in takes]) - azimuths
    doubts = np.array([_resolution_deg(open_take, azimuth) for azimuth in azimuths])
    # Each microphone's ray leaves at its own angle, so a lag that grows with the angle tilts the wavefront.
    slopes = np.subtract(*(circle.interpolate(around, lags[rows], azimuths + turn) for turn in (0.5, -0.5)))
    tilts_deg = np.degrees(np.degrees(slopes) / open_take.samples_per_m / (2 * taped[0].distance_m))
    others = [np.diag(doubts**2), np.diag(doubts**2) + np.outer(tilts_deg, tilts_deg)]
    turned = _hand_part(azimuths, turns, HAND_DEG, others, mirror=-1)

    farther_m = _smooth_band_lags(beams, lags, azimuths) / open_take.samples_per_m / 2
    moved = _hand_part(azimuths + turned, farther_m - farther_m.mean(), HAND_M, [np.zeros(1)], mirror=1)
    return [Wall(w.distance_m + far, w.azimuth_deg + turn) for w, far, turn in zip(taped, moved, turned, strict=True)]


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


def _hand_part(azimuths_deg: Floats, values: Floats, hand: float, others: list[Floats], mirror: int) -> Floats:
    """The hand's share of `values`, averaged over the accounts of the device by how well each explains them.

    Args:
        others: Candidates for the covariance of whatever else is in the values.
        mirror: 1 if a symmetric device gives equal values at mirrored angles, -1 if opposite ones.
    """
    angles, slip = np.radians(azimuths_deg), (SLIP * hand) ** 2
    evidence, shares = [], []
    for width, strength, sloppiness, symmetric, other in product(WIDTHS_RAD, STRENGTHS, SLOPPINESS, (0, 1), others):
        alike, mirrored = (np.exp((np.cos(angles[:, None] + sign * angles) - 1) / width**2) for sign in (-1, 1))
        device = (strength * hand) ** 2 * ((alike + mirror * mirrored) / 2 if symmetric else alike)
        hands = (sloppiness * hand) ** 2 * np.eye(len(values))
        # What all takes share: a delay is the device's, as the tape sets the mean; a turn is a misplaced front mark.
        device, hands = (device + slip, hands) if mirror > 0 else (device, hands + slip)
        inverse = np.linalg.inv(device + hands + other)
        solved = inverse @ values
        plain = -(values @ solved - np.linalg.slogdet(inverse)[1]) / 2 - 2 * np.log(sloppiness)
        growth = 1 + slip * np.diag(inverse)
        slips = slip * solved / growth  # of each take, if it is the one that slipped
        evidence += [plain, *(plain + np.log(SLIP_ODDS) + (slips * solved - np.log(growth)) / 2)]
        shares += [hands @ solved, *((solved - slips[:, None] * inverse) @ hands + np.diag(slips))]
    mean: Floats = np.average(shares, 0, np.exp(np.array(evidence) - max(evidence)))
    return mean
