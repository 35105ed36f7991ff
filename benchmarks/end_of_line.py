"""How many good units `wallsense doctor` passes, and how many faulty ones it rejects. Prints Markdown tables.

python benchmarks/end_of_line.py --seed 1

Each design is calibrated on a few golden units, which have their tolerances as any other unit does. On the line, a unit
stands before the fixture's wall and plays at the calibration's level. At home it stands anywhere, at any volume.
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

from wallsense.calibration.doctor.diagnosis import Probe
from wallsense.calibration.doctor.findings import AT_HOME, Line
from wallsense.calibration.doctor.loudspeakers import diagnose_each
from wallsense.calibration.profile import Profile
from wallsense.drivers.cards.virtual.room import Room, Table, living_room
from wallsense.dsp.report import Wall
from wallsense.dsp.separation.turns import alone
from wallsense.dsp.settings import SWEEP_S, Settings

FIXTURE = Wall(0.5, 103.0)
ON_LINE = Line(enabled=True, wall=FIXTURE)
SEATING_M, SEATING_DEG = 0.005, 2.0  # by which a unit is off its place in the fixture, either way
HOME_VOLUME_DB = (-20.0, 3.0)

Fault = Callable[[Unit], Unit]


def with_driver(unit: Unit, **changes: float) -> Unit:
    """The last driver is changed, so in a stereo cabinet it is one of two."""
    return replace(unit, drivers=(*unit.drivers[:-1], replace(unit.drivers[-1], **changes)))


def with_resonance(unit: Unit, ratio: float) -> Unit:
    return with_driver(unit, resonance_hz=ratio * unit.design.resonance_hz)


def with_capsule(unit: Unit, key: str, value: float) -> Unit:
    """The second microphone is changed."""
    values = getattr(unit, key).copy()
    values[1] = value
    return replace(unit, **{key: values})


def gain(decibels: float) -> float:
    return 10 ** (decibels / 20)


# Each fault, and the codes that name it. A size is counted from the nominal value, in place of the unit's tolerance.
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
FAULTS_OF_ONE_DESIGN: dict[str, tuple[str, Fault, set[str]]] = {
    "One of two loudspeakers reversed": ("stereo", *FAULTS["Driver reversed"]),
    "Woofer reversed": ("two-way", partial(with_driver, woofer_gain=-1.0), {"reversed_driver", "driver_polarity"}),
    "Tweeter reversed": ("two-way", partial(with_driver, tweeter_gain=-1.0), {"reversed_driver", "driver_response"}),
    "Woofer 10 dB weak": ("two-way", partial(with_driver, woofer_gain=gain(-10)), {"driver_response"}),
}


@cache
def golden(design: str, number: int, seed: int) -> Profile:
    random = np.random.default_rng([seed, number, list(DESIGNS).index(design)])
    return Profile.of(calibrate(draw_unit(DESIGNS[design], random), seed))


def examine(card: UnitCard, profile: Profile, line: Line) -> set[str]:
    """The codes of the faults that the doctor finds."""
    model = profile.model
    probe = Probe(model.sample_rate, SWEEP_S, LEVEL_DBFS)
    recordings = [card.play_and_record(alone(probe.excitation(), one, model), 0.0) for one in model.loudspeakers]
    findings, _ = diagnose_each(recordings, probe, profile, Settings(), line)
    return {finding.code for finding in findings if finding.verdict == "fault"}


def in_fixture(random: np.random.Generator) -> Room:
    """In one of three seatings, so that the room's responses can be used again."""
    off_m, off_deg = random.choice((-1, 0, 1)) * np.array([SEATING_M, SEATING_DEG])
    return living_room((FIXTURE.distance_m + off_m, FIXTURE.azimuth_deg + off_deg))


def at_home(random: np.random.Generator) -> Room:
    """By a wall or in a corner, and half of the time on a table."""
    distances_m, azimuth_deg = np.exp(random.uniform(np.log(0.15), np.log((1.0, 2.5)))), random.uniform(0, 360)
    room = living_room((distances_m[0], azimuth_deg), (distances_m[1], azimuth_deg + 90))
    return replace(room, table=Table(random.uniform(0.18, 0.22))) if random.random() < 0.5 else room


class Series:
    def __init__(self, seed: int, goldens: int) -> None:
        self._seed, self._goldens, self._random = seed, goldens, np.random.default_rng(seed)

    def test(self, design: str, number: int, fault: Fault = lambda unit: unit, line: Line = ON_LINE) -> set[str]:
        """The faults that are found in a new unit. `number` chooses the golden one."""
        random = self._random
        unit, seed = fault(draw_unit(DESIGNS[design], random)), int(random.integers(2**31))
        if line.enabled:
            card = UnitCard(unit, in_fixture(random), seed)
        else:
            card = UnitCard(unit, at_home(random), seed, random.uniform(*HOME_VOLUME_DB))
        return examine(card, golden(design, number % self._goldens, self._seed), line)


def listed(results: list[set[str]]) -> str:
    return ", ".join(f"{count} `{code}`" for code, count in Counter(code for one in results for code in one).items())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--good", type=int, default=36, help="good units of each design on the line (36)")
    parser.add_argument("--home", type=int, default=12, help="good units of each design at home (12)")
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
    cases += [(name, [one] * 3 * arguments.faulty, *case) for name, (one, *case) in FAULTS_OF_ONE_DESIGN.items()]
    for name, designs, fault, codes in cases:
        results = [series.test(one, designs[:index].count(one), fault) for index, one in enumerate(designs)]
        missed = ", ".join(dict.fromkeys(one for one, found in zip(designs, results, strict=True) if not found))
        rejected, named = sum(map(bool, results)), sum(bool(found & codes) for found in results)
        print(f"| {name} | {rejected} of {len(results)} | {named} | {missed} |", flush=True)


if __name__ == "__main__":
    main()
