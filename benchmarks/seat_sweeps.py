"""Test sweeps at the seat: their error, their false alarms, and the naming of faults. Prints Markdown tables.

python benchmarks/seat_sweeps.py --rooms 10 --seats 10 --seed 2 --noises FOLDER

The rooms have modes, and 0.3 to 0.9 s of reverberation. Each seat is 1 to 5 m from a loudspeaker or, for one in three,
a subwoofer. It has rumble and hum, a microphone up to 400 ppm off, and a player up to 3.9 s late. The level is searched
for from the start. Then one more take is spoilt in each way. Last the output is muted, so that the microphone hears
only household sounds, which must not pass for the sweep.
"""

import argparse
import os
import tempfile
from collections import Counter, defaultdict
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from simulators.modal_rooms import RATE
from simulators.seat_takes import FAULTS, Seat, footsteps, random_room, thud
from simulators.streams import audio_files, excerpt

from wallsense.base.arrays import Floats
from wallsense.calibration.profile import Profile
from wallsense.daemon.config import Config, load_config
from wallsense.daemon.worker.seat_sweeps import SeatSweeper
from wallsense.drivers.cards.virtual.device import VirtualDevice
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.seat.bands import CENTRES_HZ, EDGES_HZ, powers_of
from wallsense.dsp.seat.programme import SUBWOOFER_HZ, SweptOutput
from wallsense.dsp.seat.recording import checked, hear
from wallsense.dsp.seat.search import played_at

PROFILE = Profile.of(VirtualDevice().model(4))
SCORED_HZ = (40, 300)
SCORED_RANGE_DB = 25.0  # bands further below the strongest of the bass are the roll-off or a null, and are not scored
HARMLESS_DB = 1.0  # rms error of a spoilt take that does no harm


class Tally:
    def __init__(self) -> None:
        self.errors_db: list[Floats] = []
        self.levels_dbfs: list[float] = []
        self.healthy = Counter[str]()
        self.faults: dict[str, Counter[str]] = defaultdict(Counter)


def errors_db(powers: Floats, seat: Seat, level_free: bool = False) -> Floats:
    """The errors [scored bands] against the spectrum of the whole true response. A band that was left out is NaN."""
    true_power = np.abs(np.fft.rfft(seat.response, 16 * RATE)) ** 2
    edges = np.round(16 * EDGES_HZ).astype(int)
    true_db = 10 * np.log10(np.add.reduceat(true_power, edges)[:-1] / np.diff(edges))
    is_bass = (SCORED_HZ[0] <= CENTRES_HZ) & (SCORED_HZ[1] >= CENTRES_HZ)
    errors = (10 * np.log10(powers) - true_db)[is_bass & (true_db > true_db[is_bass].max() - SCORED_RANGE_DB)]
    return errors - np.nanmean(errors) if level_free else errors


def try_seat(seat: Seat, is_subwoofer: bool, config: Config, noises: list[Path], tally: Tally) -> None:
    sweeper, peaks = SeatSweeper(config, PROFILE), []
    output = SweptOutput("subwoofer", (0,), "subwoofer", SUBWOOFER_HZ) if is_subwoofer else sweeper.outputs[False][0]
    sweeper.outputs[False] = (output,)

    class Card:
        def sample_rate(self, _: object) -> int:
            return RATE

        def record(self, played: Floats, tail_s: float, *_: object) -> Floats:
            peaks.append(np.abs(played).max())
            return seat.record(played, tail_s)

    sweeper.card = Card()
    tally.healthy["seats"] += 1
    try:
        tally.errors_db.append(errors_db(powers_of(sweeper.sweep(0).outputs[0])[0], seat))
    except MeasurementError as error:
        tally.healthy[f"`{error.code}`"] += 1
        return
    tally.healthy["sweeps"] += len(peaks)
    tally.levels_dbfs.append(round(20 * np.log10(peaks[-1])))

    sweep = output.sweep(RATE, tally.levels_dbfs[-1])
    seat.latency_s = 1.0
    recording = seat.record(sweep[None], 2.5)
    bass = (RATE, RATE + round(played_at(sweep, RATE, np.array([100.0 if is_subwoofer else 300.0]))[0]))
    for name, (fault, code) in {"None": (lambda heard, *_: heard, ""), **FAULTS}.items():
        spoilt = fault(recording, bass, seat.random).astype(np.float32)
        tally.faults[name][outcome(spoilt, sweep, seat, code)] += 1

    seat.response = 0 * seat.response
    for make in (thud, footsteps, *(lambda random, path=path: excerpt(path, RATE, 5.0, random) for path in noises)):
        muted = seat.record(sweep[None], 2.5)
        sound = np.pad(make(seat.random), (seat.random.integers(3 * RATE), len(muted)))[: len(muted)]
        tally.healthy["muted"] += 1
        muted += sound / np.abs(sound).max() * 10 ** seat.random.uniform(-3, -1)
        tally.healthy["heard though muted"] += hear(muted, sweep, RATE) is not None


def outcome(recording: Floats, sweep: Floats, seat: Seat, code: str) -> str:
    try:
        heard = checked(recording, hear(recording, sweep, RATE))
    except MeasurementError as error:
        return "named" if error.code == code else f"`{error.code}`"
    if heard.warning:
        return "named" if code == "gain_control" else "a warning of automatic gain"
    return (
        "harmless"
        if np.sqrt(np.nanmean(errors_db(heard.powers, seat, level_free=True) ** 2)) < HARMLESS_DB
        else "missed"
    )


def listed(counts: Counter[str], apart_from: tuple[str, ...]) -> str:
    return ", ".join(f"{count} {name}" for name, count in counts.items() if name not in apart_from) or "0"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rooms", type=int, default=10)
    parser.add_argument("--seats", type=int, default=10, help="in each room (10)")
    parser.add_argument("--seed", type=int, default=2)
    parser.add_argument("--noises", type=Path, metavar="FOLDER", help="recorded sounds to add to the synthesised ones")
    arguments, tally = parser.parse_args(), Tally()
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "wallsense.toml")).write_text('profile = "device.toml"\n')
        config = load_config(path)
    for room_number in range(arguments.rooms):
        room = random_room(np.random.default_rng([arguments.seed, room_number]))
        for number in range(arguments.seats):
            is_subwoofer = (room_number + number) % 3 == 2
            seat = Seat.at_random(room, is_subwoofer, np.random.default_rng([arguments.seed, room_number, number + 1]))
            try_seat(seat, is_subwoofer, config, audio_files(arguments.noises), tally)

    healthy, errors = tally.healthy, np.abs(np.concatenate(tally.errors_db))
    refusals = listed(healthy, ("seats", "sweeps", "muted", "heard though muted"))
    rows = {
        f"Error of a band from {SCORED_HZ[0]} to {SCORED_HZ[1]} Hz: rms, and 99th percentile": (
            f"{np.sqrt(np.nanmean(errors**2)):.2f} and {np.nanpercentile(errors, 99):.2f} dB"
        ),
        "Bands left out": f"{np.isnan(errors).mean():.1%}",
        "The level found: lowest, median and highest": "{:g}, {:g} and {:g} dBFS".format(
            *np.percentile(tally.levels_dbfs, (0, 50, 100))
        ),
        "Sweeps in a first search": f"{healthy['sweeps'] / len(tally.levels_dbfs):.1f}",
        "Healthy seats refused": f"{refusals} of {healthy['seats']}",
        "Muted, yet taken for heard": f"{healthy['heard though muted']} of {healthy['muted']}",
    }
    print("| Figure | Measured |\n| --- | --- |", *(f"| {name} | {value} |" for name, value in rows.items()), sep="\n")
    print(f"\n| Fault | Named | Passed, within {HARMLESS_DB:g} dB rms | Passed, and worse | Given another cause |")
    print("| --- | --- | --- | --- | --- |")
    for name, counts in tally.faults.items():
        others = listed(counts, ("named", "harmless", "missed"))
        print(f"| {name} | {counts['named']} | {counts['harmless']} | {counts['missed']} | {others} |")


if __name__ == "__main__":
    main()
