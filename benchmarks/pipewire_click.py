"""How much a change of filter clicks in real PipeWire, under a 100 Hz tone that MPD plays.

    python benchmarks/pipewire_click.py [--count 20] [--seed 1]

The figure is a tone's largest step between two samples, divided by that of an equally loud steady tone. So 1 means no
click. The exit status is 1 if the figure passes 2 in any fade.
"""

import argparse
import os
import sys
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

from random_filters import random_correction
from sound_session import PERIOD, is_unbroken, sound_session, step_ratio

from wallsense.drivers.players.export import export
from wallsense.drivers.players.export_settings import ExportSettings
from wallsense.drivers.players.pipewire import live
from wallsense.dsp.correction.equaliser import Correction

MAX_STEP_RATIO = 2.0


def set_at_once(correction: Correction) -> None:
    """Change the filter with no fade, for comparison, by setting the controls of the bank that is playing."""
    sink = live._find_sink()
    bank = "b" if sink.controls["fade:Gain"] == 0 else "a"
    live._set_controls(sink.id, live._bank_controls(bank, {"": correction}))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=20, help="changes of each kind")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    random = np.random.default_rng(arguments.seed)
    moves = [random_correction(random, random.integers(3)) for _ in range(arguments.count)]
    switches = [Correction((), moves[-1].preamp_db), moves[-1]] * (arguments.count // 2)
    kinds = {
        "a move, faded": (live.fade_to, moves),
        "off or on, faded": (live.fade_to, switches),
        "a move, set at once": (set_at_once, moves),
    }
    worst = 0.0
    with sound_session() as session:
        os.environ.update(session.environment)
        session.drop_in.write_bytes(export(Correction(), ExportSettings(format="pipewire")))
        session.restart_pipewire()
        session.play_with_mpd()
        session.wait_to_hear(Correction())
        print("| Change | Median step | Largest | Median time | Longest | Left out for a lost block |")
        print("| --- | --- | --- | --- | --- | --- |")
        for name, (change, corrections) in kinds.items():
            ratios, times_s = [], []
            for correction in corrections:
                start, started_s = session.now, time.monotonic()
                change(correction)
                times_s.append(time.monotonic() - started_s)
                heard = session.heard(start - 2 * PERIOD, session.wait_to_hear(correction) + 10 * PERIOD)
                if change is set_at_once or is_unbroken(heard):  # a jump in level looks like a lost block
                    ratios.append(step_ratio(heard))
            steps = f"{np.median(ratios):.2f} | {max(ratios):.2f}"
            times = f"{np.median(times_s):.1f} s | {max(times_s):.1f} s"
            print(f"| {name} | {steps} | {times} | {len(corrections) - len(ratios)} of {len(corrections)} |")
            if change is not set_at_once:
                worst = max(worst, *ratios)
    return int(worst > MAX_STEP_RATIO)


if __name__ == "__main__":
    sys.exit(main())
