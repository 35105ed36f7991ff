"""A report as it holds for each of its loudspeakers."""

import math
from dataclasses import replace

from wallsense.dsp.report import Report

SAME_CABINET_M = 0.5


def seen_by_each(report: Report) -> list[Report]:
    """With its own place and bass. One whose bass was not measured borrows it from within the same cabinet."""
    measured = [(own.position_m, own.bass) for own in report.loudspeakers if own.bass]
    reports = []
    for own in report.loudspeakers:
        distances_m = [(math.dist(own.position_m, place_m), bass) for place_m, bass in measured]
        distance_m, nearest = min(distances_m, key=lambda pair: pair[0], default=(math.inf, ()))
        bass = own.bass or (nearest if distance_m < SAME_CABINET_M else ())
        reports.append(replace(report, loudspeaker_m=own.position_m, bass=bass, loudspeakers=()))
    return reports or [report]
