"""A report in words says no more than the report knows."""

import pytest
from matplotlib.figure import Figure

from wallsense.cli.plots.report import draw_plan
from wallsense.cli.terminal import describe_placement, print_report
from wallsense.dsp.report import Hearing, Report, Wall


def test_plus_or_minus_is_two_deviations_in_the_table_and_in_the_picture(capsys):
    report = Report(walls=(Wall(0.5, 180.0, distance_sd_m=0.004, azimuth_sd_deg=1.5),))
    print_report(report.to_json("take"))
    axes = Figure().subplots()
    draw_plan(axes, report, ())
    assert "0.500 ± 0.008 m   180.0 ± 3.0°" in capsys.readouterr().out
    assert "0.500 ± 0.008 m\n180.0 ± 3.0°" in [text.get_text() for text in axes.texts]


@pytest.mark.parametrize(("reach_m", "words"), [(2.0, "no wall nearby"), (0.4, "no wall heard")])
def test_take_that_hears_little_does_not_deny_walls(reach_m, words):
    hearing = (Hearing(0, 2.0), Hearing(120, reach_m), Hearing(240, reach_m))
    assert describe_placement(Report(walls=(), hearing=hearing)) == words
