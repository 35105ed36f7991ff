"""The curves of a steering, as its message carries them and as the pictures draw them."""

import numpy as np

from wallsense.base.arrays import Complexes
from wallsense.dsp.correction.power_gain import loudspeaker_reports
from wallsense.dsp.correction.response import output_response, predicted_db, predicted_from, response_of, rounded
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.curves import BEAM_FLOOR_DB, Beam, BeamBand, Response, Source
from wallsense.dsp.report import Report
from wallsense.dsp.seat.measurement import SeatMeasurement
from wallsense.dsp.steering.bass import beam_gain_db, plain_place
from wallsense.dsp.steering.cabinet import AZIMUTHS_DEG, Drivers
from wallsense.dsp.steering.filters import Steering
from wallsense.dsp.steering.warped import responses

BEAM_OCTAVES_HZ = (400.0, 1500.0, 5000.0)  # their centres


def steering_response(
    report: Report, drivers: Drivers, settings: CorrectionSettings, steering: Steering, seat: SeatMeasurement | None
) -> Response:
    """The beam's bass in its place, and the steering's own equaliser. Any house curve must be given as points."""
    place, reports = plain_place(report, settings, seat), loudspeaker_reports(report)
    gain_db = beam_gain_db(_mono_gains(steering, drivers), drivers, report, place.gain_db, settings)
    source: Source = "seat" if place.is_from_seat else predicted_from(reports, settings)
    output = output_response("", source, predicted_db(gain_db, reports, settings), steering.filters)
    return response_of([output], settings)


def steering_beam(drivers: Drivers, steering: Steering) -> Beam:
    """The mean power that is sent towards each azimuth, in each octave that the player's rate reaches."""
    power = np.abs(drivers.sent(_mono_gains(steering, drivers))) ** 2
    octaves = {hz: np.abs(np.log2(drivers.frequencies_hz / hz)) < 0.5 for hz in BEAM_OCTAVES_HZ}
    powers = {hz: power[within].mean(0) for hz, within in octaves.items() if within.any()}
    peak, floor = max(own.max() for own in powers.values()) or 1.0, 10 ** (BEAM_FLOOR_DB / 10)
    bands = (BeamBand(hz, rounded(10 * np.log10(np.maximum(own / peak, floor)))) for hz, own in powers.items())
    return Beam(rounded(AZIMUTHS_DEG), tuple(bands))


def _mono_gains(steering: Steering, drivers: Drivers) -> Complexes:
    """The gains [frequencies, drivers] for a signal that is the same on both inputs."""
    gains: Complexes = responses(steering, drivers.frequencies_hz).sum(0).T
    return gains
