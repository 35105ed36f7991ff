"""How even the bass is at the seat, and whether the player has done to it what the filter should do.

The error of a response is the rms of its distance from the target, in sixths of an octave. The target includes the
loudspeaker's own roll-off, which no filter is meant to undo. Curves are arrays [bands] in decibels at
`bands.CENTRES_HZ`, with the midrange at 0 dB, and are NaN where nothing was measured.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from wallsense.base.arrays import Booleans, Floats
from wallsense.dsp.correction.biquad import FREQUENCIES_HZ, magnitude_db
from wallsense.dsp.correction.equaliser import Biquad
from wallsense.dsp.correction.places import report_of, reported_place
from wallsense.dsp.correction.seat_gain import estimate_seat, position_powers
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.correction.target import neutral_db, room_neutral_db, taste_db
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.report import Report
from wallsense.dsp.seat.bands import CENTRES_HZ, as_levels, mean_of_measured, powers_of, smoothed
from wallsense.dsp.seat.measurement import SeatOutput

SMOOTHING_OCTAVES = 1 / 6
JUDGED_HZ = (30.0, 500.0)
JUDGED_ABOVE_DB = -10.0  # on the loudspeaker's own roll-off

# What tells the filter's effect from the difference between any two sweeps. All are rms over the judged bands.
REPEATABLE_DB = 0.7  # two sweeps in a quiet room differ by less, if the microphone stays where it is
# What was heard may differ from the filter's effect by this fraction of it, or by as much as a noisy room can cause.
TOLERATED_FRACTION, NOISY_DB = 0.4, 1.2

# "yes" and "no" say whether the player applied the filter. With "other", the sound changed, but not as the filter would
# change it. With "flat", the filter is too slight to tell. With "changed", the sound changed, as a steering's should.
Applied = Literal["yes", "no", "other", "flat", "changed"]


@dataclass(frozen=True, slots=True, eq=False)
class SeatCurves:
    """One output as it was measured at the seat with no filter, and the curves that go with that."""

    output: SeatOutput
    positions_db: Floats  # [positions, bands]: measured
    mean_db: Floats  # measured: the mean power of the positions
    predicted_db: Floats | None  # what the speaker's own measurement predicts for any seat, if it predicts anything
    expected_db: Floats  # the mean as it would be with the filter
    filter_db: Floats
    target_db: Floats
    is_judged: Booleans

    def error_db(self, level_db: Floats) -> float:
        return _rms((level_db - self.target_db)[self.is_judged])


@dataclass(frozen=True, slots=True, eq=False)
class Proof:
    """One output, measured at the same positions with the filter off and on."""

    off: SeatCurves
    on_db: Floats
    applied: Applied

    @property
    def off_error_db(self) -> float:
        return self.off.error_db(self.off.mean_db)

    @property
    def on_error_db(self) -> float:
        return self.off.error_db(self.on_db)


def seat_curves(
    output: SeatOutput, report: Report, settings: CorrectionSettings, filters: Sequence[Biquad]
) -> SeatCurves:
    """Any house curve must be given as points. Raises MeasurementError if the output has no bass to judge."""
    own_report = report_of(output, report)
    place = reported_place(own_report, settings)
    estimate = estimate_seat(place, own_report, [output], settings)
    powers = position_powers([output])[0] / 10 ** (estimate.reference_db / 10)
    mean, filter_db = mean_of_measured(powers), magnitude_db(filters, CENTRES_HZ)

    def at_seats_db(gain_db: Floats) -> Floats:
        return np.interp(CENTRES_HZ, FREQUENCIES_HZ, gain_db - room_neutral_db()) + estimate.roll_off_db

    is_judged = (JUDGED_HZ[0] <= CENTRES_HZ) & (JUDGED_HZ[1] >= CENTRES_HZ) & ~np.isnan(mean)
    is_judged &= estimate.roll_off_db > JUDGED_ABOVE_DB
    if not is_judged.any():
        raise MeasurementError(
            "narrow_band", f"The response at the seat has no bass below {JUDGED_HZ[1]:g} Hz. Measure the whole system."
        )
    has_prediction = (own_report.walls or own_report.bass) and not own_report.directional_bass
    return SeatCurves(
        output=output,
        positions_db=np.array([_level_db(own) for own in powers]),
        mean_db=_level_db(mean),
        predicted_db=_level_db(10 ** (at_seats_db(place.gain_db) / 10)) if has_prediction else None,
        expected_db=_level_db(mean * 10 ** (filter_db / 10)),
        filter_db=filter_db,
        target_db=at_seats_db(neutral_db(settings) + taste_db(settings)),
        is_judged=is_judged,
    )


def prove(
    off: SeatOutput,
    on: SeatOutput,
    report: Report,
    settings: CorrectionSettings,
    filters: Sequence[Biquad] | None,
    designed_for: Sequence[SeatCurves] = (),
) -> Proof:
    """Compare the two. The volume may have been changed in between, so each is taken against its own midrange.

    Args:
        filters: What the player should have applied, or None for a steering.
        designed_for: The outputs that the filter was made from. This one's target is used, if it is among them and was
            measured with a like microphone. It rests on more positions, and is what the filter aimed at.
    """
    off, on = _with_bands_of(on, off), _with_bands_of(off, on)
    curves = seat_curves(off, report, settings, filters or ())
    if filters is None:  # a steering keeps the drivers' own tone, whereas drivers that play alike have a tilt
        designed_for = [seat_curves(on, report, settings, ())]
    for stored in designed_for:
        if stored.output.overlaps(off) and stored.output.calibrated == off.calibrated:
            curves = replace(curves, target_db=stored.target_db, is_judged=stored.is_judged & curves.is_judged)
    on_powers, has_midrange = position_powers([on])
    on_db = _level_db(mean_of_measured(on_powers))
    if not has_midrange:  # a subwoofer, of which only the shape is judged

        def levelled(level_db: Floats) -> Floats:
            shifted_db: Floats = level_db - np.nanmean((level_db - curves.target_db)[curves.is_judged])
            return shifted_db

        on_db = levelled(on_db)
        curves = replace(curves, mean_db=levelled(curves.mean_db), expected_db=levelled(curves.expected_db))

    heard_db = (on_db - curves.mean_db)[curves.is_judged]
    wanted_db = (curves.expected_db - curves.mean_db)[curves.is_judged]
    change_db, effect_db, misfit_db = (float(np.nanstd(each)) for each in (heard_db, wanted_db, heard_db - wanted_db))
    tolerance_db = max(NOISY_DB, TOLERATED_FRACTION * effect_db)
    applied: Applied
    if filters is None:
        applied = "changed" if change_db > REPEATABLE_DB else "no"
    elif min(change_db, misfit_db) > tolerance_db:
        applied = "other"
    elif effect_db < REPEATABLE_DB:
        applied = "flat"
    else:  # the number of times that the filter was applied, which explains the change best
        applied = ("no", "yes", "other")[int(np.argmin([np.nanstd(heard_db - n * wanted_db) for n in range(3)]))]
    return Proof(curves, on_db, applied)


def _with_bands_of(other: SeatOutput, output: SeatOutput) -> SeatOutput:
    """The output without the bands that the other lacks. A gap in only one would look like a change."""
    is_missing = np.isnan(powers_of(other)).any(0)
    return replace(output, positions=tuple(as_levels(np.where(is_missing, np.nan, own)) for own in powers_of(output)))


def _level_db(powers: Floats) -> Floats:
    level_db: Floats = 10 * np.log10(smoothed(powers, SMOOTHING_OCTAVES))
    return level_db


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.nanmean(values**2)))
