"""Test the verdict of `wallsense seat --check` on players that apply the filter, and on faulty ones. Prints Markdown.

python benchmarks/seat_check.py --rooms 10 --seats 6 --seed 1

The seats are those of seat_sweeps.py. Each filter is made from the seat's own response, at half or at full strength.
The volume changes by up to 6 dB between the two sweeps of a check.
"""

import argparse
import os
from collections import Counter, defaultdict
from dataclasses import replace
from typing import get_args

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from scipy import signal
from simulators.modal_rooms import RATE
from simulators.seat_takes import Seat, random_room

from wallsense.daemon.worker.seat_sweeps import GOOD_SNR_DB
from wallsense.dsp.correction.biquad import impulse_response
from wallsense.dsp.correction.design import design_correction
from wallsense.dsp.correction.equaliser import Correction
from wallsense.dsp.correction.proof import Applied, prove
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.device import FULL_RANGE_HZ
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.report import Report
from wallsense.dsp.seat.bands import as_levels
from wallsense.dsp.seat.measurement import SeatMeasurement, SeatOutput
from wallsense.dsp.seat.programme import SUBWOOFER_HZ, SweptOutput
from wallsense.dsp.seat.recording import HeardSweep, checked, hear

NO_WALLS = Report(walls=())
PLAYERS = {"Applies the filter": 1, "Ignores it": 0, "Applies it twice": 2}  # how often each applies the filter
TRIAL_DBFS = -30.0


def verdicts(seat: Seat, output: SweptOutput) -> dict[str, str]:
    """The verdict on each player, or the code of a refusal. The sweeps are as quiet as the product would accept."""

    def sweep(level_dbfs: float, correction: Correction) -> HeardSweep:
        played = output.sweep(RATE, level_dbfs)
        recording = seat.record(signal.fftconvolve(played, impulse_response(correction, RATE))[None], 5.5)
        return checked(recording, hear(recording, played, RATE))

    def as_output(heard: HeardSweep) -> SeatOutput:
        return SeatOutput(calibrated=True, positions=(as_levels(heard.powers),))

    level_dbfs = min(TRIAL_DBFS + GOOD_SNR_DB - sweep(TRIAL_DBFS, Correction()).snr_db, -12)
    off, settings = (
        as_output(sweep(level_dbfs, Correction())),
        CorrectionSettings(strength=seat.random.choice([0.5, 1])),
    )
    correction, found = design_correction(NO_WALLS, settings, SeatMeasurement((off,))), {}
    for name, times in PLAYERS.items():
        playing = replace(correction, filters=correction.filters * times, preamp_db=seat.random.uniform(0, 6))
        try:
            on = as_output(sweep(level_dbfs, playing))
        except MeasurementError as error:
            found[name] = error.code
        else:
            found[name] = prove(off, on, NO_WALLS, settings, correction.filters).applied
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rooms", type=int, default=10)
    parser.add_argument("--seats", type=int, default=6, help="in each room (6)")
    parser.add_argument("--seed", type=int, default=1)
    arguments, counts = parser.parse_args(), defaultdict(Counter)
    random = np.random.default_rng(arguments.seed)
    for room in (random_room(random) for _ in range(arguments.rooms)):
        for number in range(arguments.seats):
            is_subwoofer = number % 3 == 2
            output = SweptOutput("", (0,), "loudspeaker", SUBWOOFER_HZ if is_subwoofer else FULL_RANGE_HZ)
            try:
                found = verdicts(Seat.at_random(room, is_subwoofer, random), output)
            except MeasurementError as error:
                found = dict.fromkeys(PLAYERS, error.code)
            for name, verdict in found.items():
                counts[name][verdict] += 1
    columns = [verdict for verdict in get_args(Applied) if verdict != "changed"]
    print(f"| The player | {' | '.join(f'`{verdict}`' for verdict in columns)} | A sweep was refused |")
    print("|" + " --- |" * (len(columns) + 2))
    for name, own in counts.items():
        judged = [own[verdict] for verdict in columns]
        print(f"| {name} | {' | '.join(map(str, judged))} | {own.total() - sum(judged)} |")


if __name__ == "__main__":
    main()
