"""One take before the wall: remove the direct path, find the wall's echo, and check it against the tape."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.calibration.procedure import pulses
from wallsense.calibration.procedure.open_take import OpenTake, require_quiet, sound
from wallsense.calibration.procedure.pulses import FADE, LEAD, MILLISECOND
from wallsense.dsp import fft
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.errors import InputError, MeasurementError
from wallsense.dsp.geometry import image_in_wall
from wallsense.dsp.report import Wall, turn_deg
from wallsense.dsp.spectra import SHORT, SIZE, delay, resized
from wallsense.dsp.take import Take

DISTANCE_RANGE_M = (0.3, 1.0)  # nearer, the echo overlaps the direct sound; further, the floor's echo
EARLIEST_M, LATEST_M = -0.3, 0.75  # of path, beside the tape: a large cabinet's front is early and its rear late
LONGEST_PULSE = 5 * MILLISECOND  # from when the tape says it arrives
STIFFNESS = 1e-5  # holds the filter between two takes at 1 where the direct sound is too weak to tell
MAX_MISFIT_DB = -15.0  # of the direct sound, against the open take's
UNCANCELLED = 1e-3  # of the direct path's power at each moment: what a real device fails to repeat
UNCANCELLED_ROOM = 0.03  # of the floor's echo likewise: a stand is never set down at quite the same height
MIN_PROMINENCE = 10.0  # in power, over noise and what is left of the direct path
MIN_COHERENCE = 0.5  # across the array; noise gives one over the number of microphones
MAX_TURN_DEG = 20.0  # a large cabinet alone shifts its echo's apparent azimuth by 10°
NEARLY_AS_GOOD = 0.97  # of the best coherence: a small array's beam is broad


@dataclass(frozen=True, slots=True, eq=False)
class WallTake:
    take: Take
    taped: Wall
    echo: Complexes  # [microphones, SHORT_BINS]; time zero is when the tape says that it reaches the array's centre
    apparent_deg: float  # the azimuth from which it seems to come
    polarities: Floats  # [microphones]: ±1, beside the majority
    signal_to_noise_db: float  # of the echo
    front: Complexes  # [microphones, SHORT_BINS]: the echo's first millisecond, with all capsules in one polarity
    delays: Floats  # [microphones]: the samples by which each hears it later than the taped wall would explain
    assumed_lags: Floats  # [microphones]: those under which `apparent_deg` was read, as a rule none


class Direction(NamedTuple):
    azimuth_deg: float
    coherence: float  # across the array, from 0 to 1
    as_taped: bool  # whether the azimuth is about the stated one


def check_distance(device: DeviceModel, distance_m: float) -> None:
    """Raise unless this device can be calibrated before a wall at this distance."""
    if not DISTANCE_RANGE_M[0] <= distance_m <= DISTANCE_RANGE_M[1]:
        raise InputError(
            "bad_setting",
            f"The wall distance is {distance_m:g}. Give it in metres, from {DISTANCE_RANGE_M[0]:g} to "
            f"{DISTANCE_RANGE_M[1]:g}; 0.5 is best.",
        )
    if device.loudspeaker.is_remote:
        raise InputError(
            "bad_setting",
            "The loudspeaker is not in the array's cabinet, so the two cannot be turned before a wall together. "
            "Use the open take alone (--quick).",
        )


def paths_m(device: DeviceModel, wall: Wall) -> tuple[float, Floats]:
    """From the loudspeaker by way of the wall: to the array's centre, and to each microphone."""
    image = image_in_wall(device.loudspeaker.position_m, wall.distance_m, wall.azimuth_deg)
    return float(np.linalg.norm(image)), np.linalg.norm(device.microphones_m - image, axis=1)


def steering(open_take: OpenTake, wall: Wall) -> Complexes:
    """Filters [microphones, SHORT_BINS] that take a wall's echo on each microphone back to the array's centre."""
    centre_m, each_m = paths_m(open_take.device, wall)
    return delay((centre_m - each_m) * open_take.samples_per_m, SHORT) * (each_m / centre_m)[:, None]


def hear_wall(take: Take, taped: Wall, open_take: OpenTake, earlier: Sequence[WallTake] = ()) -> WallTake:
    """`earlier` are the takes at other azimuths that have passed. They show whether some channels are late."""
    per_m = open_take.samples_per_m
    due = paths_m(open_take.device, taped)[0] * per_m
    heard = sound(take, open_take.model(), open_take.temperature_c).responses
    noise = float(np.mean(pulses.envelope(heard)[-SHORT - LEAD : -LEAD]))
    direct = pulses.envelope(open_take.direct_path)
    noise = max(noise, 1e-8 * direct.max())
    require_quiet(10 * float(np.log10(direct.max() / noise)))

    heard, misfit_db = matched(heard, open_take, due + EARLIEST_M * per_m)
    room = _shared_room(heard - open_take.direct_path, open_take)
    rest = heard - open_take.direct_path - room
    power = pulses.envelope(rest)
    doubt = noise + max(UNCANCELLED, 10 ** (misfit_db / 10)) * direct + UNCANCELLED_ROOM * pulses.envelope(room)
    arrival = _arrival(power, doubt, due, taped, open_take)
    if misfit_db > MAX_MISFIT_DB:
        raise MeasurementError(
            "direct_sound_changed",
            f"The direct sound differs from the open take's by {misfit_db:.0f} dB. Keep the device on the same stand, "
            "with nothing else within reach, and leave the volume alone.",
        )

    # The floor's echo is in the open take too, but not its echo from the wall.
    stop = pulses.first_echo(power, arrival, round(min(due + LONGEST_PULSE, np.hypot(due, open_take.gate))))
    start = max(due + EARLIEST_M * per_m - MILLISECOND, due - LEAD)
    echo = resized(pulses.between(rest, start, max(stop, arrival + MILLISECOND)) * delay(-due), SHORT)
    front = pulses.in_band(pulses.between(echo, arrival - due - MILLISECOND, arrival - due + MILLISECOND))
    polarities, delays = pulses.signs_and_delays(front * steering(open_take, taped))
    front, suspected = front * polarities[:, None], _suspected_lags(delays, open_take, earlier)
    apparent_deg, assumed_lags = _apparent_azimuth(front, taped, open_take, suspected)
    signal_to_noise_db = 10 * float(np.log10(power[arrival] / noise))
    return WallTake(take, taped, echo, apparent_deg, polarities, signal_to_noise_db, front, delays, assumed_lags)


def matched(heard: Complexes, open_take: OpenTake, until: float) -> tuple[Complexes, float]:
    """Undo the gain, delay and tilt by which a take differs from the open one, judged before the wall is heard."""
    hats = pulses.smooth_bands(SIZE)
    filters = np.concatenate([hats, 1j * hats[1:-1]])
    early = np.arange(-MILLISECOND, round(max(until, open_take.flights_m.max() * open_take.samples_per_m + FADE)))
    expected = pulses.in_band(open_take.heard)
    basis = np.stack([fft.irfft(expected * row, SIZE)[:, early].ravel() for row in filters])
    wanted = fft.irfft(pulses.in_band(heard), SIZE)[:, early].ravel()
    change, energy = wanted - basis[: len(hats)].sum(0), float(wanted @ wanted)
    weights = np.linalg.solve(basis @ basis.T + STIFFNESS * energy * np.eye(len(basis)), basis @ change)
    misfit = float(np.sum((change - weights @ basis) ** 2)) / energy
    return heard / (1 + weights @ filters), 10 * float(np.log10(misfit + 1e-12))


def _shared_room(rest: Complexes, open_take: OpenTake) -> Complexes:
    """The open take's first echoes if this take has them too, as it has the floor's on the same stand; or zeros."""
    room = pulses.between(open_take.heard - open_take.direct_path, 0, open_take.gate + LONGEST_PULSE)
    first = pulses.in_band(pulses.between(room, 0, open_take.gate + MILLISECOND + FADE))
    share = np.vdot(first, pulses.in_band(rest)).real / (np.vdot(first, first).real + 1e-30)
    return room if share > 0.5 else np.zeros_like(room)


def _arrival(power: Floats, doubt: Floats, due: float, taped: Wall, open_take: OpenTake) -> int:
    """The sample at which the echo peaks, provided that it is about when the tape says."""
    per_m = open_take.samples_per_m
    clear = np.where(power > MIN_PROMINENCE * doubt, power, 0)[:SHORT]
    clear[: round(open_take.flights_m.max() * per_m)] = 0
    latest = round(due + LATEST_M * per_m)
    arrival = int(np.argmax(clear[:latest]))
    if clear[arrival] > 0 and due + EARLIEST_M * per_m <= arrival < latest - pulses.SMOOTHING:
        return arrival
    if clear[arrival] == 0 or arrival > due:
        arrival = pulses.first_peak(clear, 0.01 * clear.max())
    nearest = f"The nearest echo is from about {arrival / per_m / 2:.1f} m" if clear.any() else "There is no echo"
    raise MeasurementError(
        "wrong_distance",
        f"{nearest}, but the wall should be at {taped.distance_m:g} m. Measure from the wall to the array's centre, "
        "in metres. Use a bare, hard wall, with nothing else near the device.",
    )


def direction_of(front: Complexes, taped: Wall, open_take: OpenTake) -> Direction:
    """Where the start of an echo [microphones, SHORT_BINS] comes from. Of two like fits, the one by the tape wins."""

    def coherence(turns_deg: Floats) -> Floats:
        walls = [Wall(taped.distance_m, taped.azimuth_deg + turn) for turn in turns_deg]
        steered = np.stack([front * steering(open_take, wall) for wall in walls])
        shares: Floats = np.sum(np.abs(steered.mean(1)) ** 2, 1) / np.mean(np.sum(np.abs(steered) ** 2, 2), 1)
        return shares

    turns = np.arange(-180.0, 180.0, 4.0)
    around, near = coherence(turns), np.abs(turns) <= MAX_TURN_DEG
    as_taped = bool(around[near].max() >= NEARLY_AS_GOOD * around.max())
    fine = turns[np.argmax(around * near if as_taped else around)] + np.linspace(-2.5, 2.5, 51)
    return Direction(taped.azimuth_deg + float(fine[np.argmax(coherence(fine))]), float(around.max()), as_taped)


def _suspected_lags(delays: Floats, open_take: OpenTake, earlier: Sequence[WallTake]) -> Floats:
    """The lags [microphones] that may excuse an echo with these delays. A late channel is late in every sound."""
    if earlier:
        lags: Floats = np.median([take.delays for take in earlier], 0)
        return lags
    return delays if open_take.lags.any() or open_take.shows(delays) else 0 * delays


def _apparent_azimuth(front: Complexes, taped: Wall, open_take: OpenTake, suspected: Floats) -> tuple[float, Floats]:
    """The echo's azimuth, provided that it is about the stated one, and the lags that had to be assumed for that."""
    directions = []
    for lags in (0 * suspected, suspected):
        directions.append(heard := direction_of(front * delay(-lags, SHORT), taped, open_take))
        if heard.as_taped and heard.coherence >= MIN_COHERENCE:
            return heard.azimuth_deg, lags
    clearest = max(directions, key=lambda direction: direction.coherence)
    if clearest.coherence >= MIN_COHERENCE:
        raise _wrong_angle(taped.azimuth_deg, clearest.azimuth_deg % 360)
    raise MeasurementError(
        "unclear_echo",
        "The echo does not come from one direction. Check the microphones' positions and order in the profile, "
        "and that one clock starts all the converters. Use a flat wall with nothing near it.",
    )


def _wrong_angle(stated_deg: float, heard_deg: float) -> MeasurementError:
    seen = f"The wall is heard at about {heard_deg:.0f}°, not at {stated_deg:g}°"
    if abs(turn_deg(heard_deg, -stated_deg)) < MAX_TURN_DEG * 0.75:
        return MeasurementError(
            "wrong_way_round",
            f"{seen}: its mirror image. Seen from above, turn the device clockwise, so that the wall moves to its "
            "left. If you did, the profile lists the microphones the wrong way round.",
        )
    return MeasurementError(
        "wrong_angle", f"{seen}. Check the angle, and that the device's front is the profile's x axis."
    )
