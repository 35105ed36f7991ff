"""Does the filter change when it should, and only then? Prints a Markdown table.

python benchmarks/retuning.py --count 20 --seed 1

Each row gives the service a first measurement and then a second one that nobody asked for. The sweeps play at the level
that the product's own search finds. A filter is stale if it stays, though the second measurement's differs from it by
over 1.5 dB in some third of an octave.
"""

import argparse
import os
from collections import Counter
from collections.abc import Iterator

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from scipy.signal import fftconvolve
from scoring.seats import DISTORTION, NOISE_DBFS, Placement, calibrated, responses
from simulators.imperfections import ImperfectBackend
from simulators.modal_rooms import DRIVERS, RATE
from simulators.noises import bark, knock
from simulators.streams import track

from wallsense.base.arrays import Floats
from wallsense.calibration.level_search import LevelSearch
from wallsense.calibration.profile import Profile
from wallsense.dsp.correction.biquad import SHELF_Q, impulse_response
from wallsense.dsp.correction.design import design_correction
from wallsense.dsp.correction.equaliser import Biquad, Correction
from wallsense.dsp.correction.retuning import Tuning, band_gains_db, is_surely_different
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.pipeline import locate_walls
from wallsense.dsp.placement import PlacementTracker
from wallsense.dsp.report import Report
from wallsense.dsp.settings import SWEEP_S
from wallsense.dsp.sweep import TAIL_S
from wallsense.dsp.take import Take

STALE_DB = 1.5
NOISIER_DB = 12.0  # the most that the noise can rise before the service raises the sweep's level
KNOB = Correction((Biquad("low_shelf", 120.0, 4.0, SHELF_Q),))  # a bass control that was left turned up


def pairs(driver: str, model: DeviceModel, random: np.random.Generator) -> Iterator[tuple[str, Report, Report]]:
    """For one place, each row's name and its two reports. Rows with a refused take are left out."""
    place, turn_deg = Placement.draw(random, l_shaped=False), random.uniform(0, 360)
    rooms = (place.room, Placement.draw(random, l_shaped=False).room)
    here, elsewhere = (responses(room, place.source_m, driver, turn_deg=turn_deg) for room in rooms)

    def record(heard: Floats, played: Floats, noise_dbfs: float = NOISE_DBFS) -> Floats:
        card = ImperfectBackend(noise_dbfs=noise_dbfs, distortion=DISTORTION, seed=int(random.integers(2**32)))
        return card.record(heard, played, TAIL_S)

    def report(played: Floats, recording: Floats) -> Report | None:
        try:
            return locate_walls(Take(recording, played, RATE), model)
        except MeasurementError:
            return None

    def from_music(duration_s: float) -> Report | None:
        music = track(None, RATE, duration_s, random)[: round(duration_s * RATE)] / 2
        return report(music, record(here, music))

    sweep, recording = LevelSearch().run(lambda played: record(here, played), Profile.of(model), SWEEP_S)
    disturbed, sound = record(here, sweep), (knock, bark)[random.integers(2)](RATE, random)[:RATE]
    disturbed[:, (start := random.integers(RATE)) : start + len(sound)] += sound * np.abs(recording).max()
    swept, again, long_music = report(sweep, recording), report(sweep, record(here, sweep)), from_music(10)
    noisy = [report(sweep, record(here, sweep, NOISE_DBFS + NOISIER_DB)) for _ in range(2)]
    knobbed = fftconvolve(here, impulse_response(KNOB, RATE)[None])[:, : here.shape[1]]
    rows = {
        "The same corner of another room": (swept, report(sweep, record(elsewhere, sweep))),
        "A sweep after 3 s of music": (from_music(3), swept),
        "A sweep after one with a bass knob at +4 dB": (report(sweep, record(knobbed, sweep)), swept),
        "At rest: a second sweep": (swept, again),
        "At rest: two sweeps in 12 dB more noise": noisy,
        "At rest: a sweep with a knock or a bark as loud as itself": (swept, report(sweep, disturbed)),
        "At rest: 10 s of music after a sweep": (swept, long_music),
        "At rest: 10 s of music after other music": (long_music, from_music(10)),
    }
    return ((name, first, second) for name, (first, second) in rows.items() if first and second)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=20, help="places (20)")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    random = np.random.default_rng(arguments.seed)
    devices = [(driver, calibrated(driver, random)) for driver in DRIVERS]
    rows: dict[str, Counter[str]] = {}
    for index in range(arguments.count):
        for name, first, second in pairs(*devices[index % len(devices)], random):
            current, new = design_correction(first), design_correction(second)
            is_apart = np.abs(band_gains_db(current.filters) - band_gains_db(new.filters)).max() > STALE_DB
            moved = PlacementTracker(first).update(second)
            changed = moved or is_surely_different(Tuning(new, second), Tuning(current, first))
            row = rows.setdefault(name, Counter())
            row.update(pairs=1, moved=int(moved), changed=int(changed), stale=int(is_apart and not changed))
    print("| Measurements | Pairs | Counted as a move | Filter changed | Stale |\n|" + " --- |" * 5)
    for name, row in rows.items():
        print(f"| {name} | {row['pairs']} | {row['moved']} | {row['changed']} | {row['stale']} |")


if __name__ == "__main__":
    main()
