"""Repeat the paper's two experiments, on and off its grid, with its five methods and the default one.

Prints Markdown tables, and draws one picture for on the grid and one for off it into docs/images/.
"""

import argparse
import os
import sys
from dataclasses import asdict
from pathlib import Path

from simulators.imperfections import LOUDSPEAKERS

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from harness.paper_trials import ANGLES, EPSILON_M2, Experiment, Placements, Trial, paper_grid
from harness.paper_tuning import Contestant
from matplotlib.figure import Figure

from wallsense.base.arrays import Floats
from wallsense.drivers.cards.virtual.device import VirtualDevice
from wallsense.dsp.deconvolution import Responses
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.geometry import image_in_wall
from wallsense.dsp.pipeline import locate_walls
from wallsense.dsp.settings import DEFAULT_METHOD, METHODS, Settings

SNRS_DB = (-10, -5, 0, 5, 10, 20)
GRID_END = Settings(max_distance_m=0.64)
PRACTICE_DRAWS = 4
MIN_MSE_M2 = 1e-7  # on the grid a method can be exact, which a logarithmic axis cannot show
STYLES = {
    DEFAULT_METHOD: "ko-",
    "l1": "C0s-",
    "l1-omni": "C0s:",
    "cc-das": "C1^-",
    "cc-das-omni": "C1^:",
    "gcc-phat": "C2x--",
}

Errors = dict[str, Floats]  # each method's squared errors [SNRs, trials, walls]


def default_errors(placements: Placements, trial: Trial, model: DeviceModel) -> tuple[Floats, bool, bool]:
    """The default method's squared errors [walls], whether it refused, and whether it reported too many walls.

    Unlike the paper's methods, it hears the direct sound and is not told the number of walls. If it reports too many,
    the most confident ones are scored.
    """
    try:
        walls = locate_walls(Responses(placements.with_direct_sound(trial), model.sample_rate), model, GRID_END).walls
    except MeasurementError:
        return trial.squared_errors([]), True, False
    ranked = sorted(walls, key=lambda wall: -wall.confidence)
    images_m = [image_in_wall(model.loudspeaker.position_m, wall.distance_m, wall.azimuth_deg) for wall in ranked]
    return trial.squared_errors(images_m), False, len(walls) > len(trial.images_m)


def run(experiment: Experiment, device: VirtualDevice, arguments: argparse.Namespace) -> Errors:
    """Tune on one seed, score on another, and print both."""
    print(f"\n### {experiment}\n", flush=True)
    model, errors = device.model(ANGLES), {}
    placements = Placements(device, experiment, arguments.draws, arguments.seed)
    practice_placements = Placements(device, experiment, PRACTICE_DRAWS, arguments.seed + 1)
    practice = {snr: list(practice_placements.trials(snr)) for snr in SNRS_DB}
    notes = []
    for method in arguments.methods:
        if method == DEFAULT_METHOD:
            results = [
                [default_errors(placements, trial, model) for trial in placements.trials(snr)] for snr in SNRS_DB
            ]
            errors[method] = np.array([[result[0] for result in row] for row in results])
            refused, extra = np.mean([[result[1:] for result in row] for row in results], 1).T.round(3).tolist()
            notes.append(f"- {method}: refused {refused}, too many walls {extra}")
        elif method != "gcc-phat" or experiment.walls == 1:  # the paper leaves it out of the corner
            contestant = Contestant(method, model, paper_grid(device))
            choices = contestant.tune(experiment, practice, arguments.literal)
            errors[method] = np.array(
                [
                    [contestant.squared_errors(choices[snr], trial) for trial in placements.trials(snr)]
                    for snr in SNRS_DB
                ]
            )
            chosen = asdict(choices[SNRS_DB[0]]) | {
                "penalty_fraction": [each.penalty_fraction for each in choices.values()]
            }
            if not method.startswith("l1"):
                del chosen["penalty_fraction"]
            notes.append(f"- {method}: " + ", ".join(f"{name} {value}" for name, value in chosen.items()))
    print("| Error rate (MSE, m²) | " + " | ".join(f"{snr} dB" for snr in SNRS_DB) + " |")
    print("| --- " * (len(SNRS_DB) + 1) + "|")
    for method, rows in errors.items():
        cells = (f"{np.mean(row > EPSILON_M2):.3f} ({row.mean():.1e})" for row in rows)
        print(f"| {method} | " + " | ".join(cells) + " |")
    print("", *notes, sep="\n", flush=True)
    return errors


def draw(results: dict[Experiment, Errors], path: Path) -> None:
    figure = Figure(figsize=(9, 6.5), dpi=90, layout="constrained")
    for (mse, rate), (experiment, errors) in zip(figure.subplots(2, 2), results.items(), strict=True):
        for method, rows in errors.items():
            label = f"{method} (default)" if method == DEFAULT_METHOD else method
            style = {"label": label, "markerfacecolor": "none"}
            mse.semilogy(SNRS_DB, np.maximum(rows.mean((1, 2)), MIN_MSE_M2), STYLES[method], **style)
            rate.plot(SNRS_DB, (rows > EPSILON_M2).mean((1, 2)), STYLES[method], **style)
        mse.set(ylabel=f"MSE (m²), drawn no lower than {MIN_MSE_M2:g}", ylim=(MIN_MSE_M2 / 2, 5))
        rate.set(ylabel=f"Error rate, ε = {EPSILON_M2}", ylim=(-0.03, 1.03))
        for axes in (mse, rate):
            axes.set(title=str(experiment), xlabel="SNR (dB)")
            axes.grid(alpha=0.3)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=50, help="of noise, for each of the 12 rotations")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--loudspeaker", choices=LOUDSPEAKERS, default="box")
    parser.add_argument("--literal", action="store_true", help="keep to the paper's formulas: tune λ and peaks only")
    parser.add_argument("--output", type=Path, default=Path(__file__).parents[1] / "docs" / "images")
    arguments = parser.parse_args()
    if arguments.draws < 1 or arguments.seed < 0:
        parser.error("--draws must be at least 1, and --seed at least 0")
    device = VirtualDevice(loudspeaker=LOUDSPEAKERS[arguments.loudspeaker])
    for on_grid in (True, False):
        experiments = [Experiment(walls, on_grid) for walls in (1, 2)]
        results = {experiment: run(experiment, device, arguments) for experiment in experiments}
        draw(results, arguments.output / f"paper-{'on' if on_grid else 'off'}-grid.png")
    return 0


if __name__ == "__main__":
    sys.exit(main())
