"""From the takes before the wall to the loudspeaker's directivity, and to how each capsule picks it up.

Each take holds the loudspeaker's response in one direction, but not exactly as labelled. `fit_turns` therefore

1. corrects the channels that all takes show to be inverted or late (`correct_channels`),
2. estimates where the wall really was in each take, since the device was turned by hand (`true_walls`),
3. removes each echo's flight, and interpolates the echoes onto an even circle, and
4. checks the taped distance against the direct sound (`tape_error`).

*Parallax* is this effect. The ray to each microphone leaves the loudspeaker at a slightly different azimuth. Where the
loudspeaker's delay varies with the azimuth, that tilts the echo's wavefront, so the echo seems to come from another
direction. Real rooms have parallax. Takes from a simulator that sends one ray to the whole array do not, and the fit
tells from the takes which kind they are.

Times are in working samples.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.calibration.procedure import pulses
from wallsense.calibration.procedure.open_take import OpenTake
from wallsense.calibration.procedure.pulses import MAX_PULSE
from wallsense.calibration.procedure.wall_take import WallTake, direction_of, echo_paths_m, steering
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.geometry import azimuth_of, heading, image_in_wall
from wallsense.dsp.report import Wall
from wallsense.dsp.spectra import SHORT, delay

WALL_REFLECTANCE = 0.96  # Assumed for plaster, brick, tile or glass. Reported reflectances are relative to this guess.
# A wall that was further than this from its taped place gets a note. A careful hand is off by less.
NOTABLE_M, NOTABLE_DEG = 0.012, 5.0

# Late channels.
MIN_LAG = 0.5  # In samples, from the earliest channel to the latest. Unequal capsules and their housing stay below it.
MAX_STRETCH = 0.5  # A housing can add this fraction to the time that an echo takes to cross the array.
STRETCH_REGULARISATION = 1.0  # In samples squared. The takes' crossing times must vary by more to show that stretch.

# Parallax.
PARALLAX_LOG_ODDS = 1.0  # The prior in favour of parallax.
TILT_RELATIVE_SD = 0.3  # The predicted tilt rests on a slope between two measured azimuths, and is this uncertain.

# The hand's errors, and the Gaussian process that tells them from the device's own effects.
HAND_SD_M = 0.0025  # In the wall's distance. A change of 1 °C in the air counts as another 0.9 mm at 0.5 m.
HAND_SD_DEG = 1.2  # In its azimuth.
HAND_SCALES = (1.0, 2.0, 4.0)  # The multiples of those two that are tried, for a less careful hand.
OUTLIER_SCALE, OUTLIER_ODDS = 15.0, 1e-3  # Any one take may be this many times further off, with these prior odds.
KERNEL_WIDTHS_RAD = (0.5, 0.8, 1.2, 2.0)  # The angles over which the device's own effect may vary.
KERNEL_SCALES = (0.0, 1.0, 3.0, 10.0, 30.0, 100.0)  # The sizes that this effect may have, as multiples of the hand's.
# The wall's distance is read in this band. A cabinet is small for these waves, so their delay is smoothest in azimuth.
DISTANCE_BAND_HZ = (400.0, 1200.0)
PATH_SD_M = 0.0002  # How well the length of the path to one capsule can be measured.

# The check of the tape.
TAPE_TOLERANCE_M = 0.05  # An offset tweeter or a wide baffle alone shifts the wall's apparent distance by up to 4 cm.
# The sound of a driver that fires downward makes a detour to the array. That can shift the apparent distance by this
# fraction of the driver's distance from the array.
DETOUR_FRACTION = 0.65


class TapeError(NamedTuple):
    """How much further away than taped the wall sounds, when it is timed against the direct sound."""

    error_m: float
    tolerance_m: float  # how much of that the direct sound's own way round the cabinet could explain


@dataclass(frozen=True, slots=True, eq=False)
class Fit:
    """A device with one loudspeaker, whose calibration now has a directivity."""

    model: DeviceModel
    tape: TapeError | None  # None if no take before a wall was used
    notes: tuple[str, ...]  # for the user
    mirrored: bool = False  # whether part of the circle was mirrored from its other side


def fit_turns(open_take: OpenTake, takes: Sequence[WallTake]) -> Fit:
    """Fit the directivity to takes before the wall. Raises InputError if their azimuths leave too wide a gap."""
    open_take, takes, lag_notes = correct_channels(open_take, takes)
    walls, has_parallax = true_walls(takes, open_take)
    echoes = np.stack([at_one_metre(take, wall, open_take) for take, wall in zip(takes, walls, strict=True)])

    # Each echo goes to its true azimuth. A mirrored copy of it is off in the opposite direction.
    taped_deg = np.array([take.taped.azimuth_deg for take in takes])
    indexes, circle_deg = pulses.complete_circle(taped_deg)
    is_mirrored = len(indexes) > len(takes)
    errors_deg = np.array([wall.azimuth_deg for wall in walls]) - taped_deg
    circle_deg = circle_deg + np.where(circle_deg == taped_deg[indexes] % 360, 1, -1) * errors_deg[indexes]

    arrivals = pulses.arrival_times(echoes.mean(1)[indexes])
    even_deg = pulses.even_circle(taped_deg, channels=echoes.shape[1])
    if has_parallax and not is_mirrored:  # each microphone has then sampled the circle at azimuths of its own
        emitted_deg = np.stack([_emission_deg(open_take.device, walls[index]) for index in indexes], 1)
        per_microphone = []
        for microphone, azimuths_deg in enumerate(emitted_deg):
            own_arrivals = pulses.interpolate_values(circle_deg, arrivals, azimuths_deg)
            own_echoes = echoes[indexes, microphone, None]
            per_microphone.append(pulses.interpolate_pulses(azimuths_deg, own_echoes, own_arrivals, even_deg))
        pickup = np.concatenate(per_microphone, 1)
    else:
        pickup = pulses.interpolate_pulses(circle_deg, echoes[indexes], arrivals, even_deg)
    directivity = pickup.mean(1)
    if is_mirrored:  # what the housing does to one capsule is not symmetric, so only the capsules' levels are kept
        levels = np.linalg.norm(pulses.in_band(echoes), axis=(0, 2))
        pickup = directivity[:, None] * (levels / levels.mean())[:, None]

    return Fit(
        model=with_directivity(open_take.model(), directivity, pickup, has_parallax),
        tape=tape_error(open_take, even_deg, directivity),
        notes=(*lag_notes, *pulses.coverage_notes(taped_deg), *_misplacement_notes(takes, walls)),
        mirrored=is_mirrored,
    )


def at_one_metre(take: WallTake, wall: Wall, open_take: OpenTake) -> Complexes:
    """A take's echo [microphones, SHORT_BINS] without the flight by way of this wall, and at the level of 1 m."""
    taped_m, _ = echo_paths_m(open_take.device, take.taped)
    _, each_m = echo_paths_m(open_take.device, wall)
    without_flight = delay((taped_m - each_m) * open_take.samples_per_m, SHORT)
    spectra: Complexes = take.echo * without_flight * each_m[:, None] / WALL_REFLECTANCE
    return spectra


def with_directivity(
    model: DeviceModel, directivity: Complexes, pickup: Complexes | None = None, parallax: bool = True
) -> DeviceModel:
    """Add a directivity [angles, SHORT_BINS] to a model, and perhaps a pickup [angles, microphones, SHORT_BINS]."""
    calibration = replace(
        model.loudspeaker.calibration,
        origin_sample=pulses.origin_sample(model.sample_rate),
        directivity=pulses.for_profile(directivity, MAX_PULSE, model.sample_rate),
        pickup=None if pickup is None else pulses.for_profile(pickup, MAX_PULSE, model.sample_rate),
        parallax=parallax,
    )
    return model.with_loudspeaker(calibration=calibration)


def _emission_deg(device: DeviceModel, wall: Wall) -> Floats:
    """The azimuth [microphones] at which the ray to each microphone, by way of the wall, leaves the loudspeaker."""
    images_m = [image_in_wall(position, wall.distance_m, wall.azimuth_deg) for position in device.microphones_m]
    return np.array([azimuth_of(image_m - device.loudspeaker.position_m) for image_m in images_m])


def _misplacement_notes(takes: Sequence[WallTake], walls: Sequence[Wall]) -> list[str]:
    return [
        f"At {take.taped.azimuth_deg:g}° the wall was really at {wall.distance_m:.3f} m and "
        f"{wall.azimuth_deg % 360:.0f}°. The fit allows for that."
        for take, wall in zip(takes, walls, strict=True)
        if abs(wall.distance_m - take.taped.distance_m) > NOTABLE_M
        or abs(wall.azimuth_deg - take.taped.azimuth_deg) > NOTABLE_DEG
    ]


def correct_channels(
    open_take: OpenTake, takes: Sequence[WallTake]
) -> tuple[OpenTake, list[WallTake], tuple[str, ...]]:
    """Invert any capsule that is wired backwards, and remove the lag of any channel whose converter is late.

    The profile then holds neither fault, so each measurement finds the fault afresh, reports it and corrects it.

    Returns:
        The corrected takes, and a note on the lags unless the open take has already given one.
    """
    signs = np.where(sum(take.polarities for take in takes) < 0, -1, 1)[:, None]
    corrected = replace(open_take, responses=open_take.responses * signs, direct_path=open_take.direct_path * signs)
    lags = _converter_lags(open_take, takes)
    if lags.any():
        responses, direct_path = corrected.responses * delay(-lags), corrected.direct_path * delay(-lags)
        corrected = replace(corrected, responses=responses, direct_path=direct_path, lags=open_take.lags + lags)
    takes = [_without_lags(replace(take, echo=take.echo * signs), lags, corrected) for take in takes]
    return corrected, takes, () if open_take.lags.any() else corrected.lag_notes()


def _converter_lags(open_take: OpenTake, takes: Sequence[WallTake]) -> Floats:
    """The samples [microphones] by which each channel is late in all takes, or zeros if none clearly is.

    The direct sound cannot tell a late channel from a microphone that the cabinet shades, but the wall's echoes can.
    What a housing does to an echo changes with the side from which it comes, whereas a converter's lag does not.
    """
    delays = np.array([take.delays for take in takes])  # [takes, microphones], as are the flights
    flights = np.array([echo_paths_m(open_take.device, take.taped)[1] for take in takes]) * open_take.samples_per_m
    delays, flights = delays - delays.mean(1, keepdims=True), flights - flights.mean(1, keepdims=True)

    # A housing stretches the time that an echo takes to cross the array. Over a whole circle that averages out. Over
    # part of one it does not, so it is fitted to the differences between the takes.
    varying = flights - flights.mean(0)
    information = float(np.sum(varying**2)) + STRETCH_REGULARISATION
    stretch = float(np.sum(varying * delays)) / information
    stretch_error = MAX_STRETCH * STRETCH_REGULARISATION / information * np.ptp(flights.mean(0))  # in samples
    lags: Floats = np.median(delays - stretch * flights, 0)
    lags -= np.sort(lags)[(len(lags) - 1) // 2]  # relative to the median channel

    # If no echo came from the wall's direction until lags were assumed, the stretch cannot be the explanation.
    were_needed = all(take.assumed_lags.any() for take in takes)
    is_clear = np.ptp(lags) > MIN_LAG + (0 if were_needed else stretch_error)
    # A long lag has been removed by the open take already, but only to within a few samples. The rest goes now.
    if is_clear or open_take.lags.any():
        return lags * (np.abs(lags) > MIN_LAG / 3)
    return np.zeros_like(lags)


def _without_lags(take: WallTake, lags: Floats, open_take: OpenTake) -> WallTake:
    """Remove lags [microphones] from a take. If it had assumed any, or loses any now, its azimuth is found again."""
    if not lags.any() and not take.assumed_lags.any():
        return take
    echo, onset = take.echo * delay(-lags, SHORT), take.onset * delay(-lags, SHORT)
    apparent_deg = direction_of(onset, take.taped, open_take).azimuth_deg
    return replace(take, echo=echo, onset=onset, apparent_deg=apparent_deg, delays=take.delays - lags)


def true_walls(takes: Sequence[WallTake], open_take: OpenTake) -> tuple[list[Wall], bool]:
    """Where the wall really was in each take, and whether the takes show parallax.

    An echo's direction and time differ from the taped ones for two reasons: the hand misplaced the device, and the
    device itself bends and delays the sound. Only the hand's part moves the wall. The device's belongs in the profile.
    """
    taped_deg = np.array([take.taped.azimuth_deg for take in takes])
    beams = np.stack([_beam(take, open_take) for take in takes])
    indexes, circle_deg = pulses.complete_circle(taped_deg)
    arrivals = np.empty(len(takes))
    arrivals[indexes] = pulses.arrival_times(beams[indexes])

    # The azimuths are explained with parallax and without it, and the more probable explanation is kept.
    offsets_deg = np.array([take.apparent_deg for take in takes]) - taped_deg
    sds_deg = np.array([_azimuth_sd_deg(open_take, azimuth_deg) for azimuth_deg in taped_deg])
    tilts_deg = parallax_tilts_deg(circle_deg, arrivals[indexes], takes, open_take)
    plain = _hand_errors(taped_deg, offsets_deg, HAND_SD_DEG, sds_deg, parity=-1)
    tilted_sds_deg = np.hypot(sds_deg, TILT_RELATIVE_SD * tilts_deg)
    tilted = _hand_errors(taped_deg, offsets_deg - tilts_deg, HAND_SD_DEG, tilted_sds_deg, parity=-1)
    has_parallax = tilted.log_evidence + PARALLAX_LOG_ODDS > plain.log_evidence
    true_deg = taped_deg + (tilted if has_parallax else plain).errors

    offsets_m = _low_frequency_delays(beams, arrivals, taped_deg) / open_take.samples_per_m / 2
    errors_m = _hand_errors(true_deg, offsets_m - offsets_m.mean(), HAND_SD_M, np.zeros(len(takes)), parity=1).errors
    walls = [
        Wall(take.taped.distance_m + error_m, azimuth_deg)
        for take, error_m, azimuth_deg in zip(takes, errors_m, true_deg, strict=True)
    ]
    return walls, has_parallax


def parallax_tilts_deg(circle_deg: Floats, arrivals: Floats, takes: Sequence[WallTake], open_take: OpenTake) -> Floats:
    """How far parallax would turn each take's echo [takes], for a loudspeaker with these arrivals around the circle."""
    taped_deg = np.array([take.taped.azimuth_deg for take in takes])
    after, before = (pulses.interpolate_values(circle_deg, arrivals, taped_deg + step) for step in (0.5, -0.5))
    # A delay that changes with the azimuth is that of a source which lies to one side of the ray, by its slope in
    # metres a radian.
    sideways_m = np.degrees(after - before) / open_take.samples_per_m
    tilts_deg: Floats = -np.degrees(sideways_m / [echo_paths_m(open_take.device, take.taped)[0] for take in takes])
    return tilts_deg


def _beam(take: WallTake, open_take: OpenTake) -> Complexes:
    """The echo [SHORT_BINS] as a beam towards its apparent azimuth picks it up."""
    beam: Complexes = np.mean(take.echo * steering(open_take, Wall(take.taped.distance_m, take.apparent_deg)), 0)
    return beam


def _azimuth_sd_deg(open_take: OpenTake, azimuth_deg: float) -> float:
    """How well the array can measure this azimuth, which depends on its width as seen from there."""
    angle = np.radians(azimuth_deg)
    across_m = open_take.device.microphones_m[:, :2] @ [-np.sin(angle), np.cos(angle)]
    return float(np.degrees(PATH_SD_M / (across_m.std() + PATH_SD_M)))


def _low_frequency_delays(beams: Complexes, arrivals: Floats, azimuths_deg: Floats) -> Floats:
    """Each take's delay [takes] in DISTANCE_BAND_HZ, in samples: its arrival, refined by its phase in that band."""
    frequencies_hz = pulses.frequencies_hz(SHORT)
    band = (frequencies_hz >= DISTANCE_BAND_HZ[0]) & (frequencies_hz <= DISTANCE_BAND_HZ[1])
    shapes = (beams * delay(-arrivals, SHORT))[:, band]
    order = np.argsort(azimuths_deg)
    phases = np.empty(len(arrivals))
    phases[order] = np.unwrap(np.angle(shapes[order] @ shapes.mean(0).conj()))  # unwrapped around the circle
    radians_per_sample = np.average(np.flatnonzero(band), weights=np.abs(shapes.mean(0)) ** 2) * 2 * np.pi / SHORT
    delays: Floats = arrivals - phases / radians_per_sample
    return delays


class _HandErrors(NamedTuple):
    errors: Floats  # [takes]: the posterior mean, in the unit of the offsets
    log_evidence: float  # the log of the offsets' marginal likelihood, but for a constant


def _hand_errors(azimuths_deg: Floats, offsets: Floats, hand_sd: float, sds: Floats, parity: int) -> _HandErrors:
    """The part of each take's offset from the taped wall that the hand made.

    A hand's errors are independent from one take to the next. The device's own effect varies smoothly with the azimuth,
    and is often symmetric between left and right, so it is modelled as a Gaussian process. The result is averaged over
    a grid of such models, each weighted by its evidence.

    Args:
        offsets: [takes]: in azimuth or in distance.
        hand_sd: The standard deviation of a careful hand's error, in the same unit.
        sds: [takes]: the standard deviation with which each offset was measured.
        parity: 1 for distances, which a symmetric device makes equal at mirrored azimuths. -1 for azimuths, whose
            offsets it makes opposite.
    """
    angles, outlier_variance = np.radians(azimuths_deg), (OUTLIER_SCALE * hand_sd) ** 2
    log_evidences, estimates = [], []
    for width, scale, hand_scale, symmetric in product(KERNEL_WIDTHS_RAD, KERNEL_SCALES, HAND_SCALES, (False, True)):
        kernel = np.exp((np.cos(angles[:, None] - angles) - 1) / width**2)
        if symmetric:
            kernel = (kernel + parity * np.exp((np.cos(angles[:, None] + angles) - 1) / width**2)) / 2
        device_covariance = (scale * hand_sd) ** 2 * kernel
        hand_covariance = (hand_scale * hand_sd) ** 2 * np.eye(len(offsets))
        # An offset that all takes have in common may be large. In distance it is the device's, since the tape defines
        # the mean. In azimuth it is the hand's: the device's front was marked in the wrong place.
        if parity > 0:
            device_covariance += outlier_variance
        else:
            hand_covariance += outlier_variance
        precision = np.linalg.inv(device_covariance + hand_covariance + np.diag(sds**2))
        weights = precision @ offsets
        log_evidence = -(offsets @ weights - np.linalg.slogdet(precision)[1]) / 2 - 2 * np.log(hand_scale)
        log_evidences.append(log_evidence)
        estimates.append(hand_covariance @ weights)

        # The same model with each take in turn as an outlier, by the Sherman-Morrison formula.
        determinant_ratios = 1 + outlier_variance * np.diag(precision)
        outliers = outlier_variance * weights / determinant_ratios
        log_evidences.extend(
            log_evidence + np.log(OUTLIER_ODDS) + (outliers * weights - np.log(determinant_ratios)) / 2
        )
        estimates.extend((weights - outliers[:, None] * precision) @ hand_covariance + np.diag(outliers))
    total = float(np.logaddexp.reduce(log_evidences))
    return _HandErrors(np.exp(np.array(log_evidences) - total) @ np.array(estimates), total)


def tape_error(open_take: OpenTake, azimuths_deg: Floats, directivity: Complexes) -> TapeError:
    """Check the taped distance, on which the timing of a directivity [angles, SHORT_BINS] rests.

    The direct sound leaves at time zero. So should the directivity, in the direct sound's direction. If it does not,
    the wall was not where it was taped.
    """
    rays_deg, powers = direct_rays_deg(open_take.device, azimuths_deg, directivity), _powers(directivity)
    weights = np.abs(pulses.interpolate_values(azimuths_deg, powers, rays_deg))
    arrivals = pulses.interpolate_values(azimuths_deg, pulses.arrival_times(directivity), rays_deg)
    error_m = float(np.average(arrivals, weights=weights)) / open_take.samples_per_m / 2

    # A loudspeaker with no beam in the horizontal plane may fire up or down, where nothing was measured.
    beam_strength = float(np.linalg.norm(powers @ heading(azimuths_deg)) / powers.sum())  # from 0 to 1
    detour_m = DETOUR_FRACTION * (1 - beam_strength) * float(open_take.distances_m.mean())
    return TapeError(error_m, TAPE_TOLERANCE_M + detour_m)


def direct_rays_deg(device: DeviceModel, azimuths_deg: Floats, directivity: Complexes) -> Floats:
    """The azimuths [2, microphones] that stand in for the direct sound's rays, which leave the horizontal plane.

    They lie as far off the loudspeaker's axis as the rays do, one on either side of it.
    """
    axis_deg = azimuth_of(_powers(directivity) @ heading(azimuths_deg))
    rays_m = device.microphones_m - device.loudspeaker.position_m
    cosines = rays_m @ heading(axis_deg) / (np.linalg.norm(rays_m, axis=1) + 1e-9)
    off_axis_deg = np.degrees(np.arccos(np.clip(cosines, -1, 1)))
    return np.stack([axis_deg + off_axis_deg, axis_deg - off_axis_deg])


def _powers(directivity: Complexes) -> Floats:
    """The power [angles] in each direction."""
    powers: Floats = np.sum(np.abs(pulses.in_band(directivity)) ** 2, 1)
    return powers
