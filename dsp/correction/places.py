"""The place of each loudspeaker: the report's account of it, bettered by whatever was measured of it at the seat."""

from wallsense.dsp.correction.power_gain import loudspeaker_reports, power_gain_db
from wallsense.dsp.correction.seat_gain import place_at_seat
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.correction.target import Place
from wallsense.dsp.report import Report
from wallsense.dsp.seat.measurement import SeatMeasurement, SeatOutput

UNKNOWN = Report(walls=())  # all that the array knows of a loudspeaker that stands elsewhere


def loudspeaker_places(report: Report, settings: CorrectionSettings, seat: SeatMeasurement | None) -> list[Place]:
    """A place for each of `loudspeaker_reports`."""
    places = []
    for own, outputs in zip(loudspeaker_reports(report), outputs_of_each(report, settings, seat), strict=True):
        place = reported_place(own, settings)
        places.append(place_at_seat(place, own, outputs, settings) if outputs else place)
    return places


def outputs_of_each(
    report: Report, settings: CorrectionSettings, seat: SeatMeasurement | None
) -> list[list[SeatOutput]]:
    """For each of `loudspeaker_reports`, what the design may use of it from the seat."""
    channels = [set(loudspeaker.channels) for loudspeaker in report.loudspeakers] or [set()]
    outputs = own_outputs(seat, settings)
    return [[one for one in outputs if not own or not one.channels or own == set(one.channels)] for own in channels]


def places_elsewhere(
    report: Report, settings: CorrectionSettings, seat: SeatMeasurement | None
) -> list[tuple[SeatOutput, Place]]:
    """Each of `outputs_elsewhere`, with its place."""
    return [
        (output, place_at_seat(reported_place(UNKNOWN, settings), UNKNOWN, [output], settings))
        for output in outputs_elsewhere(report, settings, seat)
    ]


def outputs_elsewhere(report: Report, settings: CorrectionSettings, seat: SeatMeasurement | None) -> list[SeatOutput]:
    """The partner and the subwoofers that were measured at the seat."""
    if seat is None or settings.walls_only:
        return []
    own_channels = {channel for loudspeaker in report.loudspeakers for channel in loudspeaker.channels}
    return [
        output
        for output in seat.outputs
        if output.kind != "loudspeaker" and output.channels and own_channels.isdisjoint(output.channels)
    ]


def reported_place(report: Report, settings: CorrectionSettings) -> Place:
    """The place of one loudspeaker, from the speaker's own measurement alone."""
    return Place(power_gain_db(report, settings), report.roll_off_hz or 0)


def own_outputs(seat: SeatMeasurement | None, settings: CorrectionSettings) -> list[SeatOutput]:
    """What the design may use of the profile's own loudspeakers."""
    if seat is None or settings.walls_only:
        return []
    return [output for output in seat.outputs if output.kind == "loudspeaker"]


def report_of(output: SeatOutput, report: Report) -> Report:
    """What the speaker's own measurement says of this output alone."""
    if output.kind != "loudspeaker":
        return UNKNOWN
    reports = loudspeaker_reports(report)
    pairs = zip(report.loudspeakers, reports, strict=False)
    return next((own for loudspeaker, own in pairs if set(loudspeaker.channels) == set(output.channels)), reports[0])
