"""From a report and a cabinet's drivers to the steering, with the bass correction as part of it.

`seats.py` says where listeners may be, and `beams.py` fits a beam to them for the music's mid and side signals.
`bass.py` says what the place does to that beam's bass, and the equaliser undoes it. This file decides which walls and
drivers count, sets the limits, and matches the loudness of the unsteered sound to that of the steered.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.dsp.correction.biquad import FREQUENCIES_HZ, SHELF_Q, in_series, magnitude_db
from wallsense.dsp.correction.design import facing_azimuth_deg, filters_for
from wallsense.dsp.correction.equaliser import Biquad
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.correction.target import taste_db
from wallsense.dsp.errors import InputError
from wallsense.dsp.report import Report
from wallsense.dsp.seat.measurement import SeatMeasurement
from wallsense.dsp.spectra import ramp
from wallsense.dsp.steering.bass import beam_gain_db, plain_place
from wallsense.dsp.steering.beams import CORNERS_HZ, BeamDesigner, Limits, beam_power
from wallsense.dsp.steering.cabinet import ANALOGUE_HZ, Drivers
from wallsense.dsp.steering.filters import DriverFilter, Steering, Weights
from wallsense.dsp.steering.seats import Seats
from wallsense.dsp.steering.settings import SteeringSettings
from wallsense.dsp.steering.warped import checked_frequencies_hz, drive_db

DEFAULTS, CORRECTION_DEFAULTS = SteeringSettings(), CorrectionSettings()
DECIMALS = 6  # of a weight

# The drivers play together below this frequency, or below this multiple of the bottom of their range if that is higher.
TOGETHER_BELOW_HZ, TOGETHER_BELOW_RATIO = 150.0, 1.5
ULTRASONIC_HZ = 80_000.0  # of ANALOGUE_HZ. The fit is loose just below half the sample rate, so its ceiling falls there
TWEETER_RATIO = 1.5  # a driver whose range starts this many times higher than another's gets nothing below it

# Loudness, as ITU-R BS.1770 weights it, of pink noise that is mostly the same on both inputs, as music is.
LOUDNESS_SHELF = Biquad("high_shelf", 1500.0, 4.0, SHELF_Q)
LOUDNESS_BAND_HZ = (38.0, 16_000.0)
SIDE_POWER = 0.2  # against the mid signal's
REVERBERANT_POWER = 8.0  # at a seat in a living room, against the direct sound of a source with no directivity


def design_steering(
    report: Report,
    drivers: Drivers,
    settings: SteeringSettings = DEFAULTS,
    correction: CorrectionSettings = CORRECTION_DEFAULTS,
    seat: SeatMeasurement | None = None,
) -> Steering:
    """The steering for a placement. Any house curve must be given as points.

    Raises:
        InputError: if the report is from another device, or a number in it is not finite.
    """
    if not is_for(report, drivers):
        raise InputError(
            "bad_report",
            "The report lists other loudspeakers or channels than the profile. Give the profile that it was measured "
            "with.",
        )
    fallback, front_deg = _fallback(report, settings), _front_deg(report, settings)
    ceiling, is_playing = _Ceiling.of(report, drivers, settings, correction), _is_playing(report, drivers)
    seats = Seats.among(() if report.cluttered else report.walls, drivers.centre_m)
    designer = BeamDesigner(drivers, seats, ceiling.for_beams(drivers, is_playing))

    # The weights [drivers, taps] for the mid and the side signal: steered, and plain for when the correction is off.
    leftwards = -1 if settings.swap_sides else 1
    mid = designer.mid(0 if fallback else settings.amount)
    side = leftwards * designer.side(mid, front_deg)
    plain_mid = designer.plain()
    plain_side = leftwards * plain_mid * np.sin(np.radians(drivers.axes_deg - front_deg))[:, None]
    if fallback == "miswired":  # left and right are not known, so both inputs go to every driver
        side = plain_side = np.zeros_like(mid)

    beams = np.array([designer.gains(mid), designer.gains(side)])
    place = plain_place(report, correction, seat)
    plain_db = place.gain_db
    beam_db = beam_gain_db(beams[0], drivers, report, plain_db, correction)
    filters = filters_for(
        place._replace(gain_db=beam_db, roll_off_hz=_roll_off_hz(report)),
        correction,
        ceiling.for_equaliser_db(beams, drivers),
    )

    equalised = beams * in_series(filters, drivers.frequencies_hz, drivers.sample_rate)[:, None]
    plain = np.array([designer.gains(plain_mid), designer.gains(plain_side)])
    loudness = partial(_loudness, designer.at_seats, drivers, ceiling.lowest_hz)
    plain_gain = loudness(equalised, beam_db) / loudness(plain, plain_db)

    def with_gains(gain: float, plain_gain: float) -> Steering:
        weights = _by_input(mid, side, gain * is_playing)
        plain_weights = _by_input(plain_mid, plain_side, plain_gain * is_playing)
        return Steering(
            preamp_db=0.0 - settings.max_drive_db,
            filters=filters,
            sample_rate=drivers.sample_rate,
            corners_hz=CORNERS_HZ,
            drivers=tuple(
                DriverFilter(one.name, one.outputs, own, own_plain)
                for one, own, own_plain in zip(drivers.loudspeakers, weights, plain_weights, strict=True)
            ),
            front_azimuth_deg=front_deg,
            fallback=fallback,
        )

    # The fits keep to the ceiling only nearly. What is left is taken off the volume, so that the ceiling is a promise.
    draft = with_gains(1, plain_gain)
    gain = min(ceiling.allowed_gain(draft), 1)
    return with_gains(gain, plain_gain * min(gain, ceiling.allowed_gain(draft.switched_off())))


def is_for(report: Report, drivers: Drivers) -> bool:
    """Whether the report may be from this cabinet. One that lists no loudspeakers, such as a typed one, always may."""
    listed = [loudspeaker.channels for loudspeaker in report.loudspeakers]
    return not listed or listed == [loudspeaker.outputs for loudspeaker in drivers.loudspeakers]


def steering_warnings(report: Report, drivers: Drivers, settings: SteeringSettings) -> list[str]:
    """What the owner should know of a steering that does less than it could."""
    fallback = _fallback(report, settings)
    if fallback == "miswired":
        return ["The sound is not steered, and plays in mono, until the loudspeakers' wiring is mended."]
    warnings = [
        f"The steering leaves out loudspeaker {loudspeaker.name}, which was not heard. Once it is mended, run "
        "`wallsense measure`."
        for loudspeaker, is_playing in zip(drivers.loudspeakers, _is_playing(report, drivers), strict=True)
        if not is_playing
    ]
    if fallback == "cluttered":
        warnings.append("The sound is not steered, because the place is too cluttered to be sure of its walls.")
    return warnings


def _fallback(report: Report, settings: SteeringSettings) -> str | None:
    """Why all drivers should play the mid signal alike, or None if it is to be steered."""
    if any(loudspeaker.miswired for loudspeaker in report.loudspeakers):
        return "miswired"
    if report.cluttered:
        return "cluttered"
    if not any(wall.confidence for wall in report.walls):
        return "no_wall"
    return None if settings.amount else "no_amount"


def _is_playing(report: Report, drivers: Drivers) -> Floats:
    """[drivers]: 0 for one that was not heard, and else 1. With wrong wiring, any output may lead to a good one."""
    heard = [loudspeaker.heard for loudspeaker in report.loudspeakers]
    if not any(heard) or any(loudspeaker.miswired for loudspeaker in report.loudspeakers):
        return np.ones(len(drivers.loudspeakers))
    return np.array(heard, float)


def _front_deg(report: Report, settings: SteeringSettings) -> float:
    """The middle of the stereo image: as the owner has fixed it, or away from the walls, or the device's own front."""
    front_deg = facing_azimuth_deg(report) if settings.front_deg is None else settings.front_deg
    return round((front_deg or 0.0) % 360, 1) % 360


def _roll_off_hz(report: Report) -> float:
    """Where the bass of the driver that reaches lowest ends. It is 0 if that is not known."""
    return min(one.roll_off_hz or 0 for one in report.loudspeakers or (report,))


@dataclass(frozen=True, slots=True, eq=False)
class _Ceiling:
    """The most that a driver may be asked for, and how the beams and the equaliser share that.

    Attributes:
        lowest_hz: The bottom of the cabinet's range. The ceiling rises from 0 dB there to `max_drive_db` an octave up.
        taste_boost_db: [FREQUENCIES_HZ]: the boost that the owner asks of the equaliser. The beams leave room for it.
    """

    max_drive_db: float
    lowest_hz: float
    taste_boost_db: Floats

    @classmethod
    def of(
        cls, report: Report, drivers: Drivers, settings: SteeringSettings, correction: CorrectionSettings
    ) -> "_Ceiling":
        range_from_hz = min(loudspeaker.range_hz[0] for loudspeaker in drivers.loudspeakers)
        lowest_hz = max(correction.lowest_hz, range_from_hz, _roll_off_hz(report))
        return cls(settings.max_drive_db, lowest_hz, np.clip(taste_db(correction), 0, correction.max_boost_db))

    def at_db(self, frequencies_hz: Floats) -> Floats:
        return self.max_drive_db * ramp(np.log2(frequencies_hz / self.lowest_hz))

    def for_beams(self, drivers: Drivers, is_playing: Floats) -> Limits:
        """The beams' limits. A tweeter's passband fades in over the octave above the bottom of its own range."""
        frequencies_hz = drivers.frequencies_hz
        ceiling_db = self.at_db(frequencies_hz) - np.interp(frequencies_hz, FREQUENCIES_HZ, self.taste_boost_db)
        from_hz = np.array([loudspeaker.range_hz[0] for loudspeaker in drivers.loudspeakers])
        is_tweeter = from_hz > TWEETER_RATIO * from_hz.min()
        return Limits(
            ceiling=10 ** (ceiling_db / 20) / np.hypot(1, ANALOGUE_HZ / ULTRASONIC_HZ),
            passbands=np.where(is_tweeter, ramp(np.log2(frequencies_hz[:, None] / from_hz)), 1) * is_playing,
            together_below_hz=max(TOGETHER_BELOW_HZ, TOGETHER_BELOW_RATIO * self.lowest_hz),
        )

    def for_equaliser_db(self, beams: Complexes, drivers: Drivers) -> Floats:
        """The boost [FREQUENCIES_HZ] that these beams [2, frequencies, drivers] leave room for."""
        mid, side = beams
        drive = np.max(np.abs(mid + side) + np.abs(mid - side), 1) / 2
        used_db = 20 * np.log10(np.interp(FREQUENCIES_HZ, drivers.frequencies_hz, drive))
        headroom_db: Floats = np.maximum(self.at_db(FREQUENCIES_HZ) - used_db, self.taste_boost_db)
        return headroom_db

    def allowed_gain(self, steering: Steering) -> float:
        """The factor on the weights with which this steering just touches the ceiling."""
        frequencies_hz = checked_frequencies_hz(steering.sample_rate)
        return float(10 ** (np.min(self.at_db(frequencies_hz) - drive_db(steering, frequencies_hz)) / 20))


def _loudness(at_seats: Complexes, drivers: Drivers, lowest_hz: float, beams: Complexes, gain_db: Floats) -> float:
    """The weighted rms at the seats, for beams [2, frequencies, drivers] whose power the place raises by `gain_db`."""
    mid, side = beams
    frequencies_hz = drivers.frequencies_hz
    octaves = np.gradient(np.log2(frequencies_hz)) * (frequencies_hz < LOUDNESS_BAND_HZ[1])
    weighting = drivers.voicing**2
    weighting *= 10 ** (magnitude_db([LOUDNESS_SHELF], np.minimum(frequencies_hz, LOUDNESS_BAND_HZ[1])) / 10)
    for corner_hz in (LOUDNESS_BAND_HZ[0], lowest_hz):  # the second stands for the drivers' own roll-off
        weighting /= 1 + (corner_hz / frequencies_hz) ** 4
    reverberant = REVERBERANT_POWER * 10 ** (np.interp(frequencies_hz, FREQUENCIES_HZ, gain_db) / 10)
    heard = at_seats + reverberant[:, None, None] * drivers.power
    return float(np.sqrt((octaves * weighting) @ (beam_power(mid, heard) + SIDE_POWER * beam_power(side, heard))))


def _by_input(mid: Floats, side: Floats, gains: Floats) -> list[Weights]:
    """For each driver, its weights for the left and the right input, from beams [drivers, taps] and gains [drivers]."""
    weights = np.stack([mid + side, mid - side], 1) / 2 * gains[:, None, None]
    return [
        tuple(map(tuple, own)) for own in (weights.round(DECIMALS) + 0.0).tolist()
    ]  # adding 0.0 turns -0.0 into 0.0
