"""The files that are written for REW."""

import numpy as np
import pytest

from wallsense.calibration.importing.rew_export import export_for_rew
from wallsense.calibration.importing.seat_files import read_response, write_response
from wallsense.dsp.correction.equaliser import FLAT, Biquad, Correction, LoudspeakerFilter
from wallsense.dsp.errors import InputError
from wallsense.dsp.report import BassBand, LoudspeakerReport, Report
from wallsense.dsp.seat.measurement import SeatMeasurement, SeatOutput

NO_WALLS = Report(walls=())
BASS = tuple(BassBand(hertz, 600 / hertz, 0.5) for hertz in (50, 60, 100, 150, 200, 300))
CUT, SHELF = (Biquad("peaking", 80, -6, 2),), (Biquad("low_shelf", 200, -3, 0.707),)


def as_rew_reads(path):
    """The columns, by the rules in REW's help: five or more lines that begin with a number, with rising frequencies."""
    rows = [line.split() for line in path.read_text("utf-8").splitlines() if not line.startswith("* ")]
    columns = np.array(rows, float).T
    assert len(rows) >= 5
    assert (np.diff(columns[0]) > 0).all()
    return columns


def seat_at(*levels_db, name=""):
    return SeatMeasurement((SeatOutput(name=name, positions=tuple((level_db,) * 248 for level_db in levels_db)),))


def names_in(folder):
    return sorted(path.name for path in folder.iterdir())


def test_missing_points_are_left_out_and_a_note_stays_one_comment(tmp_path):
    levels_db = np.array([1, np.nan, 3, 4, 5, 6])
    write_response(path := tmp_path / "a.txt", np.arange(10.0, 70, 10), levels_db, ["a\n5 5\r\x85\ud800"], -levels_db)
    assert as_rew_reads(path).tolist() == [[10, 30, 40, 50, 60], [1, 3, 4, 5, 6], [-1, -3, -4, -5, -6]]


def test_file_that_rew_would_refuse_is_not_written(tmp_path):
    with pytest.raises(InputError, match="4 points, and REW needs 5"):
        write_response(tmp_path / "a.txt", np.arange(1.0, 5), np.zeros(4), [])
    assert names_in(tmp_path) == []


def test_bass_and_filter_are_exported_without_the_preamp(tmp_path):
    bass, cut = export_for_rew(tmp_path / "new" / "rew", Report(walls=(), bass=BASS), Correction(CUT, -2), None)
    assert as_rew_reads(bass).tolist() == [[50, 60, 100, 150, 200, 300], [12, 10, 6, 4, 3, 2]]
    assert "free field" in bass.read_text()
    hertz, levels_db, phase_deg = as_rew_reads(cut)
    assert hertz[[0, -1]].tolist() == [20, 20_000]
    assert np.interp([80, 10_000], hertz, levels_db) == pytest.approx([-6, 0], abs=0.01)
    assert np.sign(np.interp([60, 100], hertz, phase_deg)).tolist() == [-1, 1]  # as around any minimum-phase dip
    assert "peaking at 80 Hz, -6.00 dB, Q 2.000" in cut.read_text()


def test_bass_of_few_bands_gets_the_points_that_rew_needs(tmp_path):
    bass, _ = export_for_rew(tmp_path, Report(walls=(), bass=(BASS[4], BASS[0])), FLAT, None)
    assert as_rew_reads(bass)[:, ::2].tolist() == [[50, 100, 200], [12, 7.5, 3]]


def test_each_loudspeaker_with_bass_and_each_distinct_filter_gets_a_file(tmp_path):
    measured = {"Left": BASS, "Right": (), "Süd": BASS}
    loudspeakers = tuple(LoudspeakerReport(name, (), (0, 0, 0), bass) for name, bass in measured.items())
    filters = tuple(LoudspeakerFilter(name, (), own) for name, own in zip(measured, (CUT, SHELF, SHELF), strict=True))
    report, correction = Report(walls=(), bass=BASS, loudspeakers=loudspeakers), Correction(CUT, loudspeakers=filters)
    export_for_rew(tmp_path, report, correction, None)
    assert names_in(tmp_path) == ["bass-left.txt", "bass-süd.txt", "filter-right.txt", "filter.txt"]
    assert '"Right" and "Süd"' in (tmp_path / "filter-right.txt").read_text("utf-8")


def test_any_names_give_separate_files_inside_the_folder(tmp_path):
    names = ("../../a", "A", "", "\0\n1 2 // sample interval", "\N{MATHEMATICAL BOLD CAPITAL A}" * 200)
    seat = SeatMeasurement(tuple(seat_at(float(index), name=name).outputs[0] for index, name in enumerate(names)))
    paths = export_for_rew(tmp_path, NO_WALLS, FLAT, seat)
    assert sorted(paths) == sorted(tmp_path.iterdir())
    assert [read_response(path)[0] for path in paths if "position" in path.name] == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(("first", "last"), [(0, 248), (1, 247), (29, 89)])
def test_position_reads_back_to_the_same_levels(tmp_path, first, last):
    rough_db = np.random.default_rng(0).uniform(40, 90, last - first).round(1).tolist()
    levels = (*[None] * first, *rough_db, *[None] * (248 - last))
    export_for_rew(tmp_path, NO_WALLS, FLAT, SeatMeasurement((SeatOutput(positions=(levels,)),)))
    assert read_response(tmp_path / "seat-position-1.txt") == levels


def test_mean_is_of_the_powers_that_were_measured(tmp_path):
    positions = ((None, 70.0, *[70.0] * 246), (None, None, *[80.0] * 246))
    export_for_rew(tmp_path, NO_WALLS, FLAT, SeatMeasurement((SeatOutput(positions=positions, calibrated=True),)))
    assert as_rew_reads(tmp_path / "seat-mean.txt")[1] == pytest.approx([70] + [77.404] * 246)
    assert "has been taken out" in (tmp_path / "seat-mean.txt").read_text()


def test_earlier_export_is_replaced_but_the_users_files_stay(tmp_path):
    export_for_rew(tmp_path, NO_WALLS, FLAT, seat_at(70.0, 71.0, 72.0, 73.0))
    (tmp_path / "seat-position-3.txt").rename(tmp_path / "kept.txt")
    with (tmp_path / "seat-position-4.txt").open("a") as edited:
        edited.write("* By the window\n")
    (tmp_path / "folder.txt").mkdir()
    export_for_rew(tmp_path, NO_WALLS, FLAT, seat_at(60.0))
    ours, users = ["filter", "seat-mean", "seat-position-1"], ["folder", "kept", "seat-position-4"]
    assert names_in(tmp_path) == sorted(f"{stem}.txt" for stem in ours + users)
    assert read_response(tmp_path / "seat-position-1.txt")[0] == 60


def test_users_file_in_the_way_stops_the_export_before_it_writes(tmp_path):
    (tmp_path / "seat-mean.txt").write_text("mine")
    with pytest.raises(InputError, match=r"seat-mean\.txt.*Move it away") as refusal:
        export_for_rew(tmp_path, NO_WALLS, FLAT, seat_at(70.0))
    assert refusal.value.code == "cannot_write"
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
