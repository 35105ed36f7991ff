"""One take before the wall: isolate the wall's echo, and check that it comes from where the user says the wall is.

The echo is the loudspeaker's response towards the wall. `hear_wall` matches the take to the open one, subtracts the
direct path, and gates what is left around the time at which the echo is due. The *taped* wall is the one that the user
measured out: it has the distance that was given, and the azimuth that was asked for.

Times are in working samples, and time zero is the emission unless a comment says otherwise.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.calibration.procedure import pulses
from wallsense.calibration.procedure.open_take import OpenTake, align_take, require_quiet
from wallsense.calibration.procedure.pulses import FADE, LEAD, MAX_PULSE, MILLISECOND
from wallsense.dsp import fft
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.errors import InputError, MeasurementError
from wallsense.dsp.geometry import image_in_wall
from wallsense.dsp.report import Wall, turn_deg
from wallsense.dsp.spectra import SHORT, SIZE, delay, resized
from wallsense.dsp.take import Take

# A nearer wall's echo overlaps the direct sound, and a further wall's overlaps the floor's echo.
DISTANCE_RANGE_M = (0.3, 1.0)
# How much shorter or longer than the taped path the echo's may be. From a large cabinet, the sound leaves the front
# early and the rear late.
EARLIEST_M, LATEST_M = -0.3, 0.75

MATCH_REGULARISATION = 1e-5  # Holds the filter between two takes at 1 wherever the direct sound is too weak to fit it.
MAX_MISFIT_DB = -15.0  # How much of the direct sound may differ from the open take's, after that filter.

# The fractions of the power of the direct path, and of the floor's echo, that subtracting the open take leaves behind.
# No device repeats itself exactly, and a stand is never set down at quite the same height.
DIRECT_RESIDUE, FLOOR_RESIDUE = 1e-3, 0.03
MIN_PROMINENCE = 10.0  # The echo must have this multiple of the power of those residues and the noise.

MIN_COHERENCE = 0.5  # Of the echo across the array. Noise gives one over the number of microphones.
# How far the echo's azimuth may be from the taped one. A large cabinet alone shifts it by 10°.
MAX_AZIMUTH_ERROR_DEG = 20.0
# A small array's beam is broad, so an azimuth near the taped one wins if it has this fraction of the best coherence.
NEARLY_AS_COHERENT = 0.97


@dataclass(frozen=True, slots=True, eq=False)
class WallTake:
    """A take before the wall that has passed its checks."""

    take: Take
    taped: Wall
    echo: Complexes  # [microphones, SHORT_BINS]. Time zero is when the taped wall's echo is due at the array's centre
    onset: Complexes  # the same, but only a millisecond either side of its peak, and with all capsules in one polarity
    snr_db: float  # of the echo
    apparent_deg: float  # the azimuth from which the echo seems to come
    polarities: Floats  # [microphones]: ±1, relative to the majority
    delays: Floats  # [microphones]: how much later each hears the echo than the taped wall would explain
    assumed_lags: Floats  # [microphones]: the channels' lags that were assumed to find `apparent_deg`, as a rule zeros


class Direction(NamedTuple):
    """Where an echo comes from."""

    azimuth_deg: float
    coherence: float  # across the array, from 0 to 1
    as_taped: bool  # whether the azimuth is within MAX_AZIMUTH_ERROR_DEG of the taped one


def check_distance(device: DeviceModel, distance_m: float) -> None:
    """Raise unless this device can be calibrated before a wall at this distance."""
    min_m, max_m = DISTANCE_RANGE_M
    if not min_m <= distance_m <= max_m:
        raise InputError(
            "bad_setting",
            f"The wall distance is {distance_m:g}. Give it in metres, from {min_m:g} to {max_m:g}; 0.5 is best.",
        )
    if device.loudspeaker.is_remote:
        raise InputError(
            "bad_setting",
            "The loudspeaker is not in the array's cabinet, so the two cannot be turned before a wall together. "
            "Use the open take alone (--quick).",
        )


def hear_wall(take: Take, taped: Wall, open_take: OpenTake, earlier: Sequence[WallTake] = ()) -> WallTake:
    """Isolate the wall's echo in a take. Raises MeasurementError if the take must be repeated.

    Args:
        earlier: The takes at other azimuths that have passed. They show whether some channels are late.
    """
    samples_per_m = open_take.samples_per_m
    due = echo_paths_m(open_take.device, taped)[0] * samples_per_m
    earliest = due + EARLIEST_M * samples_per_m
    responses = align_take(take, open_take.model(), open_take.temperature_c).responses
    direct_power = pulses.envelope(open_take.direct_path)
    noise_power = float(np.mean(pulses.envelope(responses)[-SHORT - LEAD : -LEAD]))  # before the emission
    noise_power = max(noise_power, 1e-8 * direct_power.max())
    require_quiet(10 * float(np.log10(direct_power.max() / noise_power)))

    responses, misfit_db = match_to_open_take(responses, open_take, until=earliest)
    floor_echo = _common_floor_echo(responses - open_take.direct_path, open_take)
    residual = responses - open_take.direct_path - floor_echo
    power = pulses.envelope(residual)
    direct_residue = max(DIRECT_RESIDUE, 10 ** (misfit_db / 10)) * direct_power
    background = noise_power + direct_residue + FLOOR_RESIDUE * pulses.envelope(floor_echo)
    arrival = _echo_arrival(power, background, due, taped, open_take)
    if misfit_db > MAX_MISFIT_DB:
        raise MeasurementError(
            "direct_sound_changed",
            f"The direct sound differs from the open take's by {misfit_db:.0f} dB. Keep the device on the same stand, "
            "with nothing else within reach, and leave the volume alone.",
        )

    # The floor's echo has been subtracted, but the open take lacks the double bounce by floor and wall. The gate must
    # close before that.
    double_bounce = np.hypot(due, open_take.gate)
    stop = pulses.first_echo(power, arrival, round(min(due + MAX_PULSE, double_bounce)))
    start = max(earliest - MILLISECOND, due - LEAD)
    echo = resized(pulses.gated(residual, start, max(stop, arrival + MILLISECOND)) * delay(-due), SHORT)

    onset = pulses.in_band(pulses.gated(echo, arrival - due - MILLISECOND, arrival - due + MILLISECOND))
    polarities, delays = pulses.signs_and_delays(onset * steering(open_take, taped))
    onset = onset * polarities[:, None]
    apparent_deg, assumed_lags = _apparent_azimuth(onset, taped, open_take, _suspected_lags(delays, open_take, earlier))
    snr_db = 10 * float(np.log10(power[arrival] / noise_power))
    return WallTake(take, taped, echo, onset, snr_db, apparent_deg, polarities, delays, assumed_lags)


def echo_paths_m(device: DeviceModel, wall: Wall) -> tuple[float, Floats]:
    """The length of the path by way of a wall: to the array's centre, and to each microphone [microphones]."""
    image_m = image_in_wall(device.loudspeaker.position_m, wall.distance_m, wall.azimuth_deg)
    return float(np.linalg.norm(image_m)), np.linalg.norm(device.microphones_m - image_m, axis=1)


def steering(open_take: OpenTake, wall: Wall) -> Complexes:
    """Filters [microphones, SHORT_BINS] that give a wall's echo the delay and level that it has at the centre."""
    centre_m, each_m = echo_paths_m(open_take.device, wall)
    return delay((centre_m - each_m) * open_take.samples_per_m, SHORT) * (each_m / centre_m)[:, None]


def match_to_open_take(responses: Complexes, open_take: OpenTake, until: float) -> tuple[Complexes, float]:
    """Undo the small changes of gain, delay and tilt by which a take differs from the open one.

    They are fitted as one smooth filter for all microphones, to the responses up to the sample `until`.

    Returns:
        The responses [microphones, BINS] without that filter, and the energy that it leaves unexplained, in decibels
        relative to the take's.
    """
    bands = pulses.smooth_bands(SIZE)
    filters = np.concatenate([bands, 1j * bands[1:-1]])  # changes of gain, then of phase
    direct_sound_end = open_take.distances_m.max() * open_take.samples_per_m + FADE
    fitted = np.arange(-MILLISECOND, round(max(until, direct_sound_end)))
    expected = pulses.in_band(open_take.responses)
    basis = np.stack([fft.irfft(expected * row, SIZE)[:, fitted].ravel() for row in filters])
    heard = fft.irfft(pulses.in_band(responses), SIZE)[:, fitted].ravel()
    change, energy = heard - basis[: len(bands)].sum(0), float(heard @ heard)  # the bands sum to the open take
    weights = np.linalg.solve(basis @ basis.T + MATCH_REGULARISATION * energy * np.eye(len(basis)), basis @ change)
    misfit = float(np.sum((change - weights @ basis) ** 2)) / energy
    return responses / (1 + weights @ filters), 10 * float(np.log10(misfit + 1e-12))


def _common_floor_echo(echoes: Complexes, open_take: OpenTake) -> Complexes:
    """The open take's first echoes [microphones, BINS] if this take's `echoes` hold them too, or else zeros.

    They do if the device has stayed on the same stand, since the first echo is then the floor's in both.
    """
    early = pulses.gated(open_take.responses - open_take.direct_path, 0, open_take.gate + MAX_PULSE)
    first = pulses.in_band(pulses.gated(early, 0, open_take.gate + MILLISECOND + FADE))
    gain = np.vdot(first, pulses.in_band(echoes)).real / (np.vdot(first, first).real + 1e-30)
    return early if gain > 0.5 else np.zeros_like(early)


def _echo_arrival(power: Floats, background: Floats, due: float, taped: Wall, open_take: OpenTake) -> int:
    """The sample at which the echo's envelope peaks. Raises unless that is about when the echo is due."""
    samples_per_m = open_take.samples_per_m
    prominent = np.where(power > MIN_PROMINENCE * background, power, 0)[:SHORT]
    prominent[: round(open_take.distances_m.max() * samples_per_m)] = 0
    earliest, latest = due + EARLIEST_M * samples_per_m, round(due + LATEST_M * samples_per_m)
    arrival = int(np.argmax(prominent[:latest]))
    if prominent[arrival] > 0 and earliest <= arrival < latest - pulses.ENVELOPE_WINDOW:
        return arrival

    if prominent[arrival] == 0 or arrival > due:  # the echo may peak beyond the range that was searched
        arrival = pulses.first_peak(prominent, 0.01 * prominent.max())
    seen = "There is no echo"
    if prominent.any():
        seen = f"The nearest echo is from about {arrival / samples_per_m / 2:.1f} m"
    raise MeasurementError(
        "wrong_distance",
        f"{seen}, but the wall should be at {taped.distance_m:g} m. Measure from the wall to the array's centre, "
        "in metres. Use a bare, hard wall, with nothing else near the device.",
    )


def direction_of(onset: Complexes, taped: Wall, open_take: OpenTake) -> Direction:
    """Where an echo's onset [microphones, SHORT_BINS] comes from, by delay-and-sum beamforming.

    If two azimuths fit about equally well, the one near the taped wall wins.
    """

    def coherences(offsets_deg: Floats) -> Floats:
        """For each offset from the taped azimuth, the beam's power over the mean power of the microphones."""
        walls = [Wall(taped.distance_m, taped.azimuth_deg + offset) for offset in offsets_deg]
        steered = np.stack([onset * steering(open_take, wall) for wall in walls])
        ratios: Floats = np.sum(np.abs(steered.mean(1)) ** 2, 1) / np.mean(np.sum(np.abs(steered) ** 2, 2), 1)
        return ratios

    coarse_deg = np.arange(-180.0, 180.0, 4.0)
    coarse, is_near = coherences(coarse_deg), np.abs(coarse_deg) <= MAX_AZIMUTH_ERROR_DEG
    as_taped = bool(coarse[is_near].max() >= NEARLY_AS_COHERENT * coarse.max())
    fine_deg = coarse_deg[np.argmax(coarse * is_near if as_taped else coarse)] + np.linspace(-2.5, 2.5, 51)
    offset_deg = float(fine_deg[np.argmax(coherences(fine_deg))])
    return Direction(taped.azimuth_deg + offset_deg, float(coarse.max()), as_taped)


def _suspected_lags(delays: Floats, open_take: OpenTake, earlier: Sequence[WallTake]) -> Floats:
    """The channels' lags [microphones] that may explain why an echo has these delays.

    A late channel is late in every sound, so the earlier echoes or the direct sound must bear its lag out.
    """
    if earlier:
        lags: Floats = np.median([take.delays for take in earlier], 0)
        return lags
    return delays if open_take.lags.any() or open_take.confirms_lags(delays) else np.zeros_like(delays)


def _apparent_azimuth(onset: Complexes, taped: Wall, open_take: OpenTake, suspected: Floats) -> tuple[float, Floats]:
    """The echo's azimuth, and the lags [microphones] that had to be assumed for it: zeros, or the `suspected` ones.

    Raises unless the echo comes from about the taped azimuth.
    """
    directions = []
    for lags in (np.zeros_like(suspected), suspected):
        direction = direction_of(onset * delay(-lags, SHORT), taped, open_take)
        if direction.as_taped and direction.coherence >= MIN_COHERENCE:
            return direction.azimuth_deg, lags
        directions.append(direction)
    clearest = max(directions, key=lambda direction: direction.coherence)
    if clearest.coherence >= MIN_COHERENCE:
        raise _wrong_angle(taped.azimuth_deg, clearest.azimuth_deg % 360)
    raise MeasurementError(
        "unclear_echo",
        "The echo does not come from one direction. Check the microphones' positions and order in the profile, "
        "and that one clock starts all the converters. Use a flat wall with nothing near it.",
    )


def _wrong_angle(taped_deg: float, heard_deg: float) -> MeasurementError:
    seen = f"The wall is heard at about {heard_deg:.0f}°, not at {taped_deg:g}°"
    if abs(turn_deg(heard_deg, -taped_deg)) < MAX_AZIMUTH_ERROR_DEG * 0.75:
        return MeasurementError(
            "wrong_way_round",
            f"{seen}: its mirror image. Seen from above, turn the device clockwise, so that the wall moves to its "
            "left. If you did, the profile lists the microphones the wrong way round.",
        )
    return MeasurementError(
        "wrong_angle", f"{seen}. Check the angle, and that the device's front is the profile's x axis."
    )
