"""What a measurement plays, and how it allows for the service's own filter in the sweep's path."""

from types import SimpleNamespace

import numpy as np
from running_service import IDLE, running_service, service_folder
from scipy.signal import fftconvolve

from wallsense.calibration.level_search import LevelSearch
from wallsense.daemon.config import load_config
from wallsense.daemon.worker.measurement import Measurement, checked_profile, open_backend
from wallsense.dsp.bass.measurement import THROUGH_CORRECTION
from wallsense.dsp.correction.biquad import impulse_response
from wallsense.dsp.correction.equaliser import Correction
from wallsense.dsp.placement import bass_differs
from wallsense.dsp.report import Report
from wallsense.dsp.sweep import exponential_sweep


def test_message_that_the_service_published_is_divided_out_of_a_sweep_that_passed_through_it():
    with running_service() as service:
        first, published = Report.from_json(service.wait_for("walls")), service.wait_for("correction")
        config = load_config(service.config)
        profile = checked_profile(config)
    card, fir = open_backend(config, profile), impulse_response(Correction.from_json(published), 48_000)

    def through_the_player(excitation, tail_s):
        return card.play_and_record(fftconvolve(excitation, fir)[: len(excitation)].astype(np.float32), tail_s)

    measurement = Measurement(config, profile, LevelSearch(), published)
    measurement.record(SimpleNamespace(play_and_record=through_the_player))
    report = measurement.analyse().report
    assert THROUGH_CORRECTION in report.warnings
    assert len(report.bass) > 50
    assert not bass_differs(first.bass, report.bass)


def test_excitation_is_built_once_for_all_takes_at_one_level(monkeypatch):
    def counted(*arguments):
        built.append(sweeps := exponential_sweep(*arguments))
        return sweeps

    built, durations_s = [], []
    monkeypatch.setattr("wallsense.dsp.separation.turns.exponential_sweep", counted)
    with service_folder(IDLE | {"sweep.count": 2, "sweep.duration_s": 0.25}) as folder:
        config = load_config(folder.config)
        measurement = Measurement(config, checked_profile(config), LevelSearch(fixed_dbfs=-20))
    measurement.record(open_backend(config, measurement.profile), durations_s.append)
    assert (len(built), len(measurement.recordings), durations_s) == (1, 2, [0.25, 0.25])
