"""Count how often each check or repair is triggered by healthy devices of many designs. Prints Markdown tables.

python benchmarks/false_alarms.py --count 32 --seed 1

Each design is calibrated on one unit. Other units then measure in every kind of place, and each take is analysed three
times: with the full profile, with the quick profile, and with the geometry alone. The exit status is 1 if any check is
triggered by one take in 200 or more.
"""

import argparse
import os
import re
import sys
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from simulators.healthy_takes import WALL_M, Measurement, Series, drawn_series, solved_series
from simulators.homes.cabinets import CABINETS

from wallsense.calibration.procedure.outcome import Outcome, balanced, conclude, for_whole_device
from wallsense.calibration.procedure.steps import OPEN, AcceptedTakes, Setup, accept_turns
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.pipeline import locate_walls

HOMES = Path(__file__).parents[1] / "tests/data/homes"
PROFILES = ("full", "quick", "geometry")
MAX_RATE = 1 / 200  # false alarms per take at which a check fails this benchmark
# Error codes that always get a row in the table, even if they never occur.
REFUSALS = (
    *("silent", "clipped", "short", "dropout", "wrong_speed", "sample_format", "copied_channels", "channel_lag"),
    *("no_direct_sound", "too_noisy", "narrow_band", "profile_mismatch", "too_few_microphones", "takes_disagree"),
    "reversed_driver",
)
SLIP = "Lost samples or a knock in the bass"  # the one warning that is justified in a "rough" take
# Each warning that blames the device or the take, with a regular expression that matches its message.
WARNINGS = {
    "A late channel": "lags the others",
    "An inverted microphone": "differ in polarity",
    "A dead or far too loud microphone": "is dead|far too loud",
    "A noisy microphone": "is noisy",
    "A microphone unlike its calibration": "unlike its calibration",
    "A filter since calibration": "passes a filter",
    "A band that ends early": "sound ends at",
    "A sweep left out": "sweeps were left out",
    "A silent or miswired loudspeaker": "is wired to|is silent on",
    "A loudspeaker left out": r"^Loudspeaker \w+ was left out",
    "A device on its side": "lies on its side",
    SLIP: "samples were lost, something knocked",
    "A filter or noise in the bass": "a filter has changed it",
    "A bass control": "passed a bass control",
    "A subwoofer": "A subwoofer plays",
    "Bass that is compressed or directional": "at calibration, a compressor|it is directional",
}
# Matches the warnings that blame nothing, and so are not counted: they say what the profile lacks, or that the
# detection range is short.
REMARKS = "The profile has no|cannot be checked|Noise may hide walls|too enclosed or cluttered"


@dataclass
class Tally:
    """The false alarms of all series so far."""

    each: bool = False  # whether to print every alarm as it occurs
    takes: Counter = field(default_factory=Counter)  # number of takes analysed, by profile
    alarms: Counter = field(default_factory=Counter)  # number of alarms, by (check, profile)
    calibrations: int = 0
    complaints: list[str] = field(default_factory=list)  # one line for each calibration that named a fault

    def add(self, series: Series) -> None:
        """Calibrate the series' design, and analyse each of its measurements with each profile."""
        self.calibrations += 1
        models = {"geometry": series.geometry}
        blames = []
        try:
            for profile, outcome in calibrate(series):
                models[profile] = outcome.model
                blames += [note for note in outcome.notes if re.search(WARNINGS["A late channel"], note)]
                blames += [f"{figure.label}: {figure.value:g}" for figure in outcome.figures if not figure.passed]
            if blames:
                self.complaints.append(f"{series.description}: {'; '.join(blames)}")
        except MeasurementError as refusal:
            self.complaints.append(f"{series.description}: refused as {refusal.code}")
        for profile, model in models.items():
            for number, measurement in enumerate(series.measurements):
                raised = alarms(measurement, model)
                self.takes[profile] += 1
                self.alarms.update((check, profile) for check in raised)
                if self.each and raised:
                    where = f"{series.description}; {measurement.place} {number}, {profile}"
                    print(f"  {where}: {' '.join(raised.values())}", file=sys.stderr, flush=True)

    def table(self) -> str:
        checks = dict.fromkeys([*WARNINGS, *(f"`{code}`" for code in REFUSALS), *(check for check, _ in self.alarms)])
        rows = [["Check", *(f"{profile.capitalize()}, of {self.takes[profile]}" for profile in PROFILES)], ["---"] * 4]
        rows += [[check, *(str(self.alarms[check, profile]) for profile in PROFILES)] for check in checks]
        return "\n".join(f"| {' | '.join(row)} |" for row in rows)

    def too_frequent(self) -> set[str]:
        """The checks whose rate of false alarms reaches MAX_RATE with any profile."""
        return {check for (check, profile), count in self.alarms.items() if count >= MAX_RATE * self.takes[profile]}


def calibrate(series: Series) -> Iterator[tuple[str, Outcome]]:
    """Yield the outcome of the quick calibration, then of the full one, as `wallsense calibrate --takes` would."""
    setup = Setup(series.geometry, WALL_M, 20.0)
    heard = [AcceptedTakes() for _ in setup.each()]

    def outcome() -> Outcome:
        whole = for_whole_device(series.geometry, [conclude(own, None) for own in heard])
        return balanced(whole, series.calibration[OPEN])

    for step, take in series.calibration.items():
        accept_turns(step, take, setup, heard)
        if step == OPEN:
            yield "quick", outcome()
    yield "full", outcome()


def alarms(measurement: Measurement, model: DeviceModel) -> dict[str, str]:
    """Analyse one measurement, and return the message of each check that was triggered, by the check's name.

    A refusal is named by its code. A warning that matches nothing in WARNINGS is named by its whole text.
    """
    try:
        warnings = locate_walls(measurement.heard, model).warnings
    except MeasurementError as refusal:
        return {f"`{refusal.code}`": refusal.message}
    raised = {
        next((check for check, words in WARNINGS.items() if re.search(words, warning)), warning): warning
        for warning in warnings
        if not re.search(REMARKS, warning)
    }
    if measurement.place == "rough":  # a rough take really has a knock in it
        raised.pop(SLIP, None)
    return raised


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=32, help="random designs, with 15 measurements each (32)")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument(
        "--homes", type=Path, default=HOMES, help="homes solved by homes.py (default: the tests' homes)"
    )
    parser.add_argument("--units", type=int, default=10, help="units that measure in each of those homes (10)")
    parser.add_argument("--each", action="store_true", help="also print every alarm")
    arguments = parser.parse_args()
    tally = Tally(arguments.each)
    for index in range(arguments.count):
        tally.add(drawn_series(arguments.seed, index))
    for cabinet in CABINETS if arguments.units else ():
        tally.add(solved_series(arguments.homes, cabinet, arguments.seed, arguments.units))
    print(tally.table())
    passed = tally.calibrations - len(tally.complaints)
    print(f"\n{passed} of {tally.calibrations} calibrations pass with no fault named.")
    for complaint in tally.complaints:
        print(f"- {complaint}")
    if frequent := tally.too_frequent():
        sys.exit(f"Once in {1 / MAX_RATE:.0f} takes or more: {'; '.join(sorted(frequent))}")


if __name__ == "__main__":
    main()
