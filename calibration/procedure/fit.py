"""From the takes before the wall to the loudspeaker's directivity, and how each capsule picks it up."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from wallsense.calibration.procedure import circle, pulses
from wallsense.calibration.procedure.hand_errors import true_walls
from wallsense.calibration.procedure.late_channels import in_step
from wallsense.calibration.procedure.open_take import OpenTake
from wallsense.calibration.procedure.parallax import emission_deg
from wallsense.calibration.procedure.wall_take import LONGEST_PULSE, WallTake, paths_m
from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.geometry import azimuth_of, heading
from wallsense.dsp.report import Wall
from wallsense.dsp.spectra import SHORT, delay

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
    rays = device.microphones_m - device.loudspeaker_m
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
        model.calibration,
        origin_sample=pulses.origin_sample(model.sample_rate),
        directivity=pulses.stored(directivity, LONGEST_PULSE, model.sample_rate),
        pickup=None if pickup is None else pulses.stored(pickup, LONGEST_PULSE, model.sample_rate),
        parallax=parallax,
    )
    return replace(model, calibration=known)
