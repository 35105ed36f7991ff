"""The curves of a correction, as its message carries them and as the pictures draw them.

Each level is against a place that needs no correction, so the target is the owner's taste alone, and is the same for
all outputs. Any house curve must be given as points.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.dsp.correction.biquad import FREQUENCIES_HZ, magnitude_db
from wallsense.dsp.correction.equaliser import Biquad, Correction
from wallsense.dsp.correction.places import UNKNOWN, outputs_elsewhere, outputs_of_each, reported_place
from wallsense.dsp.correction.power_gain import loudspeaker_reports
from wallsense.dsp.correction.proof import JUDGED_ABOVE_DB
from wallsense.dsp.correction.seat_gain import estimate_seat
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.correction.target import neutral_db, room_neutral_db, taste_db
from wallsense.dsp.curves import OutputResponse, Response, Source
from wallsense.dsp.report import Report
from wallsense.dsp.seat.bands import CENTRES_HZ, smoothed
from wallsense.dsp.seat.measurement import SeatMeasurement, SeatOutput
from wallsense.dsp.spectra import ramp

IS_SHOWN = (CENTRES_HZ > 19.5) & (CENTRES_HZ <= 2000)
SHOWN_HZ = CENTRES_HZ[IS_SHOWN]  # 24 an octave, which puts three within the narrowest cut
# What was measured at the seat keeps its detail where the filter may have narrow cuts, so that the two can be added.
# Over the octave below `highest_hz` it changes to this smoothing, since finer ripple differs from seat to seat.
MIDRANGE_OCTAVES = 1 / 3


def correction_response(
    report: Report, settings: CorrectionSettings, correction: Correction, seat: SeatMeasurement | None = None
) -> Response:
    """An output for each loudspeaker, and then for each partner or subwoofer that was measured at the seat."""
    named = [(loudspeaker.name, loudspeaker.channels) for loudspeaker in report.loudspeakers] or [("", ())]
    own = zip(named, loudspeaker_reports(report), outputs_of_each(report, settings, seat), strict=True)
    outputs = [
        _output(name, own_report, heard, settings, correction.filters_of(channels))
        for (name, channels), own_report, heard in own
    ]
    for other in outputs_elsewhere(report, settings, seat):
        output = _output(other.name or other.kind, UNKNOWN, [other], settings, correction.filters_of(other.channels))
        outputs.append(replace(output, kind=other.kind))
    return response_of(outputs, settings)


def response_of(outputs: Sequence[OutputResponse], settings: CorrectionSettings) -> Response:
    return Response(rounded(SHOWN_HZ), rounded(_shown(taste_db(settings))), tuple(outputs))


def predicted_db(gain_db: Floats, reports: Sequence[Report], settings: CorrectionSettings) -> Floats:
    """The level [SHOWN_HZ] for a radiated power [FREQUENCIES_HZ]. It is NaN where none of these reports can tell it."""
    from_hz = min((report.roll_off_hz or 0 for report in reports if not report.directional_bass), default=np.inf)
    return np.where(from_hz <= SHOWN_HZ, _shown(gain_db - neutral_db(settings)), np.nan)


def predicted_from(reports: Sequence[Report], settings: CorrectionSettings) -> Source:
    return "speaker" if not settings.walls_only and any(report.bass for report in reports) else "walls"


def output_response(name: str, source: Source, before_db: Floats, filters: Sequence[Biquad]) -> OutputResponse:
    """`before_db` is [SHOWN_HZ], and NaN where it is not known."""
    levels_db = tuple(None if np.isnan(level_db) else level_db for level_db in rounded(before_db))
    return OutputResponse(name, source, levels_db, rounded(magnitude_db(filters, SHOWN_HZ)))


def rounded(values: Floats) -> tuple[float, ...]:
    """To two decimals, which keeps a message small."""
    return tuple((values.round(2) + 0.0).tolist())  # adding 0.0 turns -0.0 into 0.0


def _output(
    name: str, report: Report, heard: Sequence[SeatOutput], settings: CorrectionSettings, filters: Sequence[Biquad]
) -> OutputResponse:
    """`report` is for this output alone, and `heard` is what was measured of it at the seat."""
    place = reported_place(report, settings)
    if not heard:
        before_db = predicted_db(place.gain_db, [report], settings)
        return output_response(name, predicted_from([report], settings), before_db, filters)
    estimate = estimate_seat(place, report, heard, settings)
    fine_db = np.where(estimate.roll_off_db > JUDGED_ABOVE_DB, estimate.heard_db - estimate.roll_off_db, np.nan)
    broad_db = 10 * np.log10(smoothed(10 ** (fine_db / 10), MIDRANGE_OCTAVES))
    level_db = fine_db + (broad_db - fine_db) * ramp(1 + np.log2(CENTRES_HZ / settings.highest_hz))
    before_db = level_db[IS_SHOWN] - _shown(neutral_db(settings) - room_neutral_db())
    return output_response(name, "seat", before_db, filters)


def _shown(curve: Floats) -> Floats:
    """A curve [FREQUENCIES_HZ] at SHOWN_HZ."""
    return np.interp(SHOWN_HZ, FREQUENCIES_HZ, curve)
