"""An imported measurement, with a room in it and a time origin of its own, becomes a profile that finds walls."""

from dataclasses import replace

import numpy as np
import pytest
from calibration_takes import DEVICE, GEOMETRY, assert_finds, difference_db, heard_at, in_band

from wallsense.calibration.importing.directivity import anchor_to_direct_path, prepare
from wallsense.calibration.importing.responses import ImpulseResponse
from wallsense.calibration.procedure.outcome import conclude
from wallsense.dsp.errors import InputError, MeasurementError

UNEVEN = (0, 10, 20, 40, 60, 90, 120, 150, 180, 210, 240, 270, 300, 320, 340)
FILE_RATE = 44_100
CHAMBER = replace(DEVICE, sample_rate=FILE_RATE).model(36).loudspeaker.calibration.directivity
TRUTH = DEVICE.model(72).loudspeaker.calibration


def measured(angles=UNEVEN, latency=lambda angle: 700):
    """Another program's measurement: inverted, at another rate and level, and made in a room.

    The room's echoes come after 4 and 40 ms, and are louder than the direct sound at the rear.
    """
    responses = []
    for angle in angles:
        samples = np.zeros(6000)
        for response, late in ((CHAMBER[angle // 10], 0), (0.3 * CHAMBER[0], 190), (0.5 * CHAMBER[0], 1800)):
            start = latency(angle) + late
            samples[start : start + len(response)] -= 37 * response
        responses.append((angle, ImpulseResponse(samples, FILE_RATE)))
    return responses


def imported(responses, clockwise=False, gate_ms=None):
    return prepare(responses, clockwise=clockwise, gate_ms=gate_ms)


def directivity(model):
    return in_band(model.loudspeaker.calibration.directivity, model.loudspeaker.calibration.origin_sample)


def alone(responses, **options):
    return directivity(anchor_to_direct_path(imported(responses, **options), GEOMETRY).model)


def test_gate_keeps_the_loudspeaker_and_drops_the_room():
    true = in_band(TRUTH.directivity, TRUTH.origin_sample)
    rows = [angle // 5 for angle in UNEVEN]
    assert difference_db(alone(measured())[rows], true[rows])[0] < -30
    assert difference_db(alone(measured()), true)[0] < -18  # between the angles too
    assert difference_db(alone(measured(), gate_ms=5.0), true)[0] > -10


def test_one_take_before_a_wall_supplies_the_time_origin_and_level():
    outcome = conclude(heard_at([0]), imported(measured()))
    assert outcome.verdict == "unchecked"
    assert_finds(outcome.model, (0.9, 164.0))
    calibration = outcome.model.loudspeaker.calibration
    level = np.linalg.norm(directivity(outcome.model)[0]) / np.linalg.norm(in_band(calibration.direct_path, 0))
    true_level = np.linalg.norm(in_band(TRUTH.pickup[0].mean(0), 0)) / np.linalg.norm(in_band(TRUTH.direct_path, 0))
    assert level == pytest.approx(true_level, rel=0.2)


def test_several_takes_check_the_import():
    outcome = conclude(heard_at([0, 90, 240]), imported(measured()))
    assert outcome.verdict == "pass"
    assert len(outcome.trials) == 3


def test_without_a_wall_take_the_direct_sound_times_the_import():
    outcome = conclude(heard_at(()), imported(measured()))
    assert "may be off" in outcome.notes[-1]
    assert_finds(outcome.model, (0.9, 164.0), within_m=0.03)


def test_import_alone_keeps_a_profiles_own_direct_path():
    chamber = DEVICE.model(1)
    model = anchor_to_direct_path(imported(measured()), chamber).model
    before, after = (
        in_band(m.loudspeaker.calibration.direct_path, m.loudspeaker.calibration.origin_sample)
        for m in (chamber, model)
    )
    assert after == pytest.approx(before, abs=1e-6)
    assert model.loudspeaker.calibration.pickup is None
    assert_finds(model, (0.9, 164.0), within_m=0.03)


def test_clockwise_angles():
    mirrored = [(-angle, reading) for angle, reading in measured()]
    assert alone(mirrored, clockwise=True) == pytest.approx(alone(measured()), abs=1e-5)
    assert difference_db(alone(mirrored), alone(measured()))[0] > -15


def test_half_circle_is_mirrored():
    result = alone(measured(UNEVEN[:9]))
    assert result[-12] == pytest.approx(result[12], abs=0.01 * np.abs(result[12]).max())


def test_angles_with_latencies_of_their_own_are_lined_up_and_the_loss_is_named():
    responses = measured(latency=lambda angle: 700 + angle * 37 % 900)
    assert any("no time origin" in note for note in imported(responses).notes)
    assert difference_db(alone(responses)[24], in_band(TRUTH.directivity, 0)[24])[0] < -20


def test_normalised_files_are_named():
    responses = [
        (angle, replace(item, samples=item.samples / np.abs(item.samples).max())) for angle, item in measured()
    ]
    assert any("normalised" in note for note in imported(responses).notes)
    assert not any("normalised" in note for note in imported(measured()).notes)


def test_set_that_was_normalised_to_its_front_is_named():
    spectra = np.fft.rfft(CHAMBER, 1024)
    relative = np.roll(np.fft.irfft(spectra / spectra[0]), 256, -1)
    notes = imported([(angle, ImpulseResponse(relative[angle // 10], FILE_RATE)) for angle in UNEVEN]).notes
    assert any("normalised to its front" in note for note in notes)


@pytest.mark.parametrize("length", [160, 220, 400])
def test_short_response_gives_what_it_gives_padded_or_on_a_dc_offset(length):
    """The rear is faint, and a slow swell of bass keeps the response's median away from zero."""
    swell = 0.3 * np.abs(CHAMBER).max() * np.hanning(length)
    cut = [(angle, CHAMBER[angle // 10, :length] * 0.1 ** (angle == 180)) for angle in UNEVEN]
    short = [(angle, swell + np.pad(samples, (0, length - len(samples)))) for angle, samples in cut]
    padded = imported([(angle, ImpulseResponse(np.pad(samples, (0, 3000)), FILE_RATE)) for angle, samples in short])
    for offset in (0, 0.5):
        result = imported([(angle, ImpulseResponse(samples + offset, FILE_RATE)) for angle, samples in short])
        assert result.notes == padded.notes
        assert result.spectra == pytest.approx(padded.spectra, abs=0.01 * np.abs(padded.spectra).max())


def test_front_half_alone_is_refused():
    with pytest.raises(InputError, match="between 90° and 270°"):
        imported(measured((0, 20, 40, 60, 90, 270, 300, 340)))


def test_another_loudspeakers_measurement_is_refused():
    ringing = np.r_[np.zeros(500), np.random.default_rng(0).normal(size=150), np.zeros(500)]
    with pytest.raises(MeasurementError, match="this loudspeaker"):
        conclude(heard_at([0]), imported([(angle, ImpulseResponse(ringing, FILE_RATE)) for angle in UNEVEN]))
