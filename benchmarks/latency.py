"""Test measurements through players with a long latency, and the diagnosis of cut-off takes. Prints Markdown tables.

python benchmarks/latency.py --count 100 --seed 1 --music FOLDER --noises FOLDER

waiting  Does the recording wait for a late player, and only for a late one?
causes   Is a take refused as `short` when its end is missing, and only then?
slips    Are the walls still found when the player drops or repeats frames to keep time?

The devices have one or two loudspeakers, and stand in the rooms of accuracy.py. In `waiting`, the sweep plays at -50 to
-12 dBFS in noise of -80 to -60 dBFS, and half of the takes have household sounds. The music that is still in a late
player's buffer is 20 dB louder than usual, and may clip the microphones.
"""

import argparse
import os
from collections import Counter
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from scoring.box_rooms import HEADER, Score
from simulators.box_rooms import Scene
from simulators.network_player import NetworkPlayer, keeping_time
from simulators.stereo_rooms import MODELS, RATE, make_card
from simulators.streams import Household, audio_files, track

from wallsense.calibration.level_search import read_level
from wallsense.drivers.cards.backend import KEPT_LATENCY_S, MAX_LATENCY_S, MAX_WAIT_S, ORDINARY_LATENCY_S
from wallsense.dsp.device import Calibration
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.pipeline import locate_walls
from wallsense.dsp.separation.turns import sweeps_in_turn
from wallsense.dsp.settings import SWEEP_S, Settings
from wallsense.dsp.sweep import TAIL_S, exponential_sweep
from wallsense.dsp.take import Take

# Rates at which frames are dropped or repeated. Snapcast corrects by 50 to 500 ppm while it is out of step, and
# otherwise not at all.
SLIPS_PPM = (0, 20, 50, 100, 200, 500)
CUT_WITHIN_S = 0.03  # how far from the right place a late player's take may be cut
LOUD_MUSIC = 10.0  # amplitude gain of the buffered music, which is 20 dB


class Tally:
    """Counts how often each kind of failure happened, and in how many tries."""

    def __init__(self) -> None:
        self.tries, self.times = Counter[str](), Counter[str]()

    def note(self, what: str, happened: bool) -> None:
        self.tries[what] += 1
        self.times[what] += happened

    def table(self) -> str:
        rows = (f"| {what} | {self.times[what]} of {tries} |" for what, tries in self.tries.items())
        return "\n".join(["| Figure | Measured |", "| --- | --- |", *rows])


def try_waiting(random: np.random.Generator, music: list[Path], noises: list[Path], tally: Tally) -> None:
    """Measure one scene through a quick card, a late player, a player that is too late, and a muted loudspeaker.

    The first three are counted only if the sweep can be heard above the noise.
    """
    layout, level_dbfs = random.choice(["single", "cabinet"]), random.uniform(-50, -12)
    card, model = make_card(layout, random), MODELS[layout]
    card.noise_dbfs, card.latency_s, card.jitter_s, card.distortion = random.uniform(-80, -60), 0.0, 0.0, 0.02
    excitation = sweeps_in_turn(model, SWEEP_S, level_dbfs)
    played_s = excitation.shape[-1] / RATE

    def player(buffer_s: float) -> NetworkPlayer:
        tune = LOUD_MUSIC * track(random.choice([None, *music]), RATE, MAX_WAIT_S, random)
        household = Household(card.device, noises, random).add_to if random.random() < 0.5 else lambda heard: heard
        return NetworkPlayer(card, buffer_s, tune.clip(-1, 1), household)

    def refusal(one: NetworkPlayer) -> str | None:
        try:
            one.play_and_record(excitation, TAIL_S)
        except MeasurementError as error:
            return error.code
        return None

    quick = player(random.uniform(0.005, ORDINARY_LATENCY_S - 0.01))
    recording = quick.play_and_record(excitation, TAIL_S)
    if read_level(Take(recording, excitation, RATE), model, SWEEP_S, level_dbfs).snr_db is not None:
        tally.note("A quick card recorded for longer", quick.recorded_s > played_s + TAIL_S + 1e-3)
        late = player(random.uniform(0.5, MAX_LATENCY_S - 0.01))
        add_household, late.disturb = late.disturb, lambda heard: _stamped(add_household(heard))
        first_s = float(late.play_and_record(excitation, TAIL_S)[-1, 0])
        is_right = abs(late.buffer_s - first_s - KEPT_LATENCY_S) < CUT_WITHIN_S
        tally.note("A late player's take was cut in the wrong place", not is_right)
        too_late = player(random.uniform(MAX_LATENCY_S + 0.01, MAX_WAIT_S))
        tally.note("A player that is too late got another cause", refusal(too_late) != "long_latency")

    card.gain_db, muted = -200, player(0.0)
    household, tune = Household(card.device, noises, random), track(random.choice([None, *music]), RATE, 20, random)
    muted.disturb = lambda heard: household.add_to(heard + np.resize(tune, heard.shape[1]) * random.choice([0, 1]))
    was_heard = refusal(muted) is not None or muted.recorded_s < played_s + MAX_WAIT_S
    tally.note("A muted loudspeaker was taken to be heard", was_heard)


def _stamped(heard: np.ndarray) -> np.ndarray:
    """Overwrite the recording's last channel with the time in seconds, which later shows where the take was cut."""
    heard[-1] = np.arange(heard.shape[1]) / RATE
    return heard


def try_causes(random: np.random.Generator, noises: list[Path], tally: Tally) -> None:
    """Check the refusals of four takes: healthy, with lost samples, with no end, and of household sounds alone.

    The device has one loudspeaker. Half of the time it has a calibration, and otherwise only its geometry.
    """
    card, model = make_card("single", random), MODELS["single"]
    model = model if random.random() < 0.5 else model.with_loudspeaker(calibration=Calibration())
    duration_s = random.choice([0.5, 1, SWEEP_S, SWEEP_S, 5])
    sweep = exponential_sweep(RATE, duration_s, random.uniform(-30, -12))

    def cause(recording: np.ndarray) -> str | None:
        try:
            locate_walls(Take(recording, sweep, RATE), model)
        except MeasurementError as error:
            return error.code
        return None

    whole = card.play_and_record(sweep, TAIL_S)
    tally.note("A healthy take was refused", cause(whole) is not None)
    # Remove `count` samples in the second half of the sweep, and repeat the end to keep the length.
    count = random.integers(8, 2048)
    lost = np.roll(whole, -count, 1)
    at = round((card.latency_s + random.uniform(0.5, 0.8) * duration_s) * RATE)
    lost[:, :at], lost[:, -count:] = whole[:, :at], whole[:, -2 * count : -count]
    tally.note("Lost samples were called `short` or `wrong_speed`", cause(lost) in ("short", "wrong_speed"))
    card.latency_s = TAIL_S + random.uniform(0.2, 0.8) * duration_s
    tally.note(
        "A take that lacks its end was not called `short`", cause(card.play_and_record(sweep, TAIL_S)) != "short"
    )
    card.gain_db, household = -200, Household(card.device, noises, random)
    noise = np.roll(household.add_to(card.play_and_record(sweep, TAIL_S)), random.integers(len(sweep)), 1)
    tally.note("Household sounds alone were called `short` or `wrong_speed`", cause(noise) in ("short", "wrong_speed"))


def try_slips(random: np.random.Generator, scores: dict[int, Score]) -> None:
    """Measure one room at each rate of dropped or repeated frames, and add the results to `scores`."""
    card, sweep = make_card("single", random), exponential_sweep(RATE, level_dbfs=-20)
    for ppm, score in scores.items():
        recording = card.play_and_record(keeping_time(sweep, ppm * random.choice([-1, 1]), random), TAIL_S)
        score.add(Scene(Take(recording, sweep, RATE), MODELS["single"], card.room.walls(), ""), Settings())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=100, help="scenes for each part (100)")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument(
        "--parts", nargs="+", choices=("waiting", "causes", "slips"), help="parts to run (default: all)"
    )
    parser.add_argument("--music", type=Path, metavar="FOLDER", help="recorded tracks to add to the synthesised one")
    parser.add_argument("--noises", type=Path, metavar="FOLDER", help="recorded sounds to add to the synthesised ones")
    arguments = parser.parse_args()
    parts, music, noises = arguments.parts, audio_files(arguments.music), audio_files(arguments.noises)
    tally, scores = Tally(), {ppm: Score() for ppm in SLIPS_PPM}
    for index in range(arguments.count):
        if not parts or "waiting" in parts:
            try_waiting(np.random.default_rng([arguments.seed, index, 0]), music, noises, tally)
        if not parts or "causes" in parts:
            try_causes(np.random.default_rng([arguments.seed, index, 1]), noises, tally)
        if not parts or "slips" in parts:
            try_slips(np.random.default_rng([arguments.seed, index, 2]), scores)
    if tally.tries:
        print(tally.table(), end="\n\n")
    if scores[0].takes:
        print(HEADER, *(score.row(f"{ppm} ppm") for ppm, score in scores.items()), sep="\n")


if __name__ == "__main__":
    main()
