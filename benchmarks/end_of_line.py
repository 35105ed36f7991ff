"""Count how many good units `wallsense doctor` passes, and how many faulty ones it rejects. Prints Markdown tables.

python benchmarks/end_of_line.py --seed 1

Each design is calibrated on a few golden (reference) units, which vary within the same tolerances as any other unit. On
the production line, a unit stands in a fixture near a wall, and plays at the level of the calibration. At home it
stands anywhere, and plays at any volume.
"""

import argparse
import os
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from simulators.series import DESIGNS, LEVEL_DBFS, Unit, UnitCard, calibrate, draw_unit

from wallsense.calibration.doctor.diagnosis import Probe, diagnose_each
from wallsense.calibration.doctor.findings import AT_HOME, Line
from wallsense.calibration.profile import Profile
from wallsense.drivers.cards.virtual.room import Room, Table, living_room
from wallsense.dsp.report import Wall
from wallsense.dsp.separation.turns import alone
from wallsense.dsp.settings import SWEEP_S, Settings

FIXTURE = Wall(0.5, 103.0)  # the wall of the test fixture, as a correctly seated unit sees it
ON_LINE = Line(enabled=True, wall=FIXTURE)
SEATING_M = 0.005  # how far a unit may sit from its nominal place in the fixture, either way
SEATING_DEG = 2.0  # how far it may be turned there, either way
HOME_VOLUME_DB = (-20.0, 3.0)  # range of the volume at home, relative to the calibration

Fault = Callable[[Unit], Unit]  # turns a good unit into a faulty one


def with_driver(unit: Unit, **changes: float) -> Unit:
    """The unit with its last driver changed. In a stereo cabinet the other driver stays healthy."""
    return replace(unit, drivers=(*unit.drivers[:-1], replace(unit.drivers[-1], **changes)))


def with_resonance(unit: Unit, ratio: float) -> Unit:
    """The unit with its last driver resonating at `ratio` times the design's frequency."""
    return with_driver(unit, resonance_hz=ratio * unit.design.resonance_hz)


def with_capsule(unit: Unit, key: str, value: float) -> Unit:
    """The unit with its second microphone's entry in the array `key` set to `value`."""
    values = getattr(unit, key).copy()
    values[1] = value
    return replace(unit, **{key: values})


def gain(decibels: float) -> float:
    return 10 ** (decibels / 20)


# Each fault by name: how to make it, and the codes that count as its true cause. A fault replaces the part's random
# deviation, so its size is relative to the nominal value.
FAULTS: dict[str, tuple[Fault, set[str]]] = {
    **{f"Driver {db} dB weak": (partial(with_driver, gain=gain(-db)), {"driver_level"}) for db in (10, 7, 5)},
    **{f"Driver distorts by {n}%": (partial(with_driver, distortion=n / 100), {"distortion"}) for n in (20, 8)},
    "Amplifier clips at half of the sweep's peak": (partial(with_driver, ceiling=0.5), {"distortion"}),
    "Driver reversed": (partial(with_driver, gain=-1.0), {"driver_polarity"}),
    **{
        f"Resonance at {hz} Hz for 120": (
            partial(with_resonance, ratio=hz / 120),
            {"driver_response"},
        )
        for hz in (190, 160, 85)
    },
    **{
        f"Microphone {db} dB down": (partial(with_capsule, key="capsule_gains", value=gain(-db)), {"microphone_level"})
        for db in (8, 6)
    },
    "Microphone reversed": (partial(with_capsule, key="capsule_gains", value=-1.0), {"channel_inverted"}),
    "Microphone clips at 0.7 of its peak": (
        partial(replace, capsule_ceilings={1: 0.7}),
        {"distortion", "channel_noisy"},
    ),
    "Microphone's inlet resonates at 8 kHz for 16": (
        partial(with_capsule, key="inlets_hz", value=8000.0),
        {"microphone_response", "microphone_level", "channel_dead"},
    ),
    "Ring mirrored": (partial(replace, mirrored=True), {"fixture_wall", "profile_mismatch", "wrong_output"}),
}
# Faults that only one design can have. Each entry starts with the name of that design.
FAULTS_OF_ONE_DESIGN: dict[str, tuple[str, Fault, set[str]]] = {
    "One of two loudspeakers reversed": ("stereo", *FAULTS["Driver reversed"]),
    "Woofer reversed": ("two-way", partial(with_driver, woofer_gain=-1.0), {"reversed_driver", "driver_polarity"}),
    "Tweeter reversed": ("two-way", partial(with_driver, tweeter_gain=-1.0), {"reversed_driver", "driver_response"}),
    "Woofer 10 dB weak": ("two-way", partial(with_driver, woofer_gain=gain(-10)), {"driver_response"}),
}


@cache
def golden(design: str, number: int, seed: int) -> Profile:
    """The profile from calibrating one of the design's golden units. The same arguments give the same unit."""
    random = np.random.default_rng([seed, number, list(DESIGNS).index(design)])
    return Profile.of(calibrate(draw_unit(DESIGNS[design], random), seed))


def examine(card: UnitCard, profile: Profile, line: Line) -> set[str]:
    """Sweep each loudspeaker, and return the codes of the faults that the doctor finds."""
    model = profile.model
    probe = Probe(model.sample_rate, SWEEP_S, LEVEL_DBFS)
    recordings = [card.play_and_record(alone(probe.excitation(), one, model), 0.0) for one in model.loudspeakers]
    findings, _ = diagnose_each(recordings, probe, profile, Settings(), line)
    return {finding.code for finding in findings if finding.verdict == "fault"}


def in_fixture(random: np.random.Generator) -> Room:
    """The room around a unit in the fixture. There are only three seatings, so the responses can be cached."""
    off_m, off_deg = random.choice((-1, 0, 1)) * np.array([SEATING_M, SEATING_DEG])
    return living_room((FIXTURE.distance_m + off_m, FIXTURE.azimuth_deg + off_deg))


def at_home(random: np.random.Generator) -> Room:
    """A random place by a wall or in a corner, which is on a table half of the time."""
    distances_m, azimuth_deg = np.exp(random.uniform(np.log(0.15), np.log((1.0, 2.5)))), random.uniform(0, 360)
    room = living_room((distances_m[0], azimuth_deg), (distances_m[1], azimuth_deg + 90))
    return replace(room, table=Table(random.uniform(0.18, 0.22))) if random.random() < 0.5 else room


class Series:
    """A production run, which builds random units and tests them one at a time."""

    def __init__(self, seed: int, goldens: int) -> None:
        self._seed, self._goldens, self._random = seed, goldens, np.random.default_rng(seed)

    def test(self, design: str, number: int, fault: Fault = lambda unit: unit, line: Line = ON_LINE) -> set[str]:
        """Build a unit, apply `fault`, and return the codes that the doctor finds.

        `number` chooses the golden unit whose profile it is compared with.
        """
        random = self._random
        unit, seed = fault(draw_unit(DESIGNS[design], random)), int(random.integers(2**31))
        if line.enabled:
            card = UnitCard(unit, in_fixture(random), seed)
        else:
            card = UnitCard(unit, at_home(random), seed, random.uniform(*HOME_VOLUME_DB))
        return examine(card, golden(design, number % self._goldens, self._seed), line)


def listed(results: list[set[str]]) -> str:
    """How often each code occurs in the results, as text for a table cell."""
    return ", ".join(
        f"{count} `{code}`" for code, count in Counter(code for codes in results for code in codes).items()
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--good", type=int, default=36, help="good units of each design to test on the line (36)")
    parser.add_argument("--home", type=int, default=12, help="good units of each design to test at home (12)")
    parser.add_argument("--faulty", type=int, default=2, help="units of each design with each fault (2)")
    parser.add_argument("--goldens", type=int, default=3, help="calibrated units of each design (3)")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    series = Series(arguments.seed, arguments.goldens)

    print("| Good units | Pass on the line | Pass at home | Faults named |\n| --- | --- | --- | --- |")
    for design in DESIGNS:
        line = [series.test(design, number) for number in range(arguments.good)]
        home = [series.test(design, number, line=AT_HOME) for number in range(arguments.home)]
        passed = " | ".join(f"{results.count(set())} of {len(results)}" for results in (line, home))
        print(f"| {design} | {passed} | {listed(line + home)} |", flush=True)

    print("\n| Fault | Rejected | With its own cause | Missed in |\n| --- | --- | --- | --- |")
    cases = [(name, list(DESIGNS) * arguments.faulty, *case) for name, case in FAULTS.items()]
    cases += [
        (name, [design_name] * 3 * arguments.faulty, *case)
        for name, (design_name, *case) in FAULTS_OF_ONE_DESIGN.items()
    ]
    for name, designs, fault, codes in cases:
        results = [
            series.test(design_name, designs[:index].count(design_name), fault)
            for index, design_name in enumerate(designs)
        ]
        missed = ", ".join(
            dict.fromkeys(design_name for design_name, found in zip(designs, results, strict=True) if not found)
        )
        rejected, named = sum(map(bool, results)), sum(bool(found & codes) for found in results)
        print(f"| {name} | {rejected} of {len(results)} | {named} | {missed} |", flush=True)


if __name__ == "__main__":
    main()
