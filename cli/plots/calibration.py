"""The panels of a calibration's picture: two of the directivity, one of the direct path, and one of the check."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from wallsense.base.arrays import Floats
from wallsense.cli.plots.style import BLUE, GREY, INK, ORANGE, decibels, frequency_axis, say_instead
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.report import Wall, turn_deg

OCTAVES_HZ = (1000, 2000, 4000, 8000)  # The centres of the polar plot's bands.
SHOWN_HZ = (500.0, 16_000.0)  # A gated response says little about lower frequencies.
SHOWN_DB = 40  # The range of levels below the loudest.
NO_DIRECTIVITY = "This profile has no directivity:\ntakes before a wall give it."


def draw_polar(axes: Any, model: DeviceModel) -> None:
    """The directivity on polar axes, with each octave relative to its own loudest direction."""
    axes.set_title("Directivity by octave")
    if (directivity := model.loudspeaker.calibration.directivity) is None:
        say_instead(axes, NO_DIRECTIVITY)
        return
    centres_hz = np.array([hz for hz in OCTAVES_HZ if hz < model.sample_rate / 2], float)
    levels_db = _levels_db(directivity, model.sample_rate, centres_hz, 1.0)
    angles = np.linspace(0, 2 * np.pi, 361)
    stored_angles = np.arange(len(directivity)) * 2 * np.pi / len(directivity)
    for centre_hz, level_db, colour in zip(centres_hz, levels_db.T, _colours(len(centres_hz)), strict=True):
        around_db = np.interp(angles, stored_angles, level_db - level_db.max(), period=2 * np.pi)
        axes.plot(angles, np.maximum(around_db, -SHOWN_DB), color=colour, label=f"{centre_hz / 1000:g} kHz")
    axes.set(theta_zero_location="N", ylim=(-SHOWN_DB, 2), rlabel_position=200)
    axes.set_yticks([-30, -20, -10, 0], ["−30", "−20", "−10", "0 dB"])
    axes.legend(loc="upper left", bbox_to_anchor=(1.02, 1.05))


def draw_directivity_map(axes: Axes, model: DeviceModel) -> None:
    """The level as a colour, by frequency and azimuth, with the front in the middle."""
    axes.set_title("Directivity, relative to the loudest direction")
    if (directivity := model.loudspeaker.calibration.directivity) is None:
        say_instead(axes, NO_DIRECTIVITY)
        return
    frequencies_hz = _frequencies_hz(model)
    levels_db = _levels_db(directivity, model.sample_rate, frequencies_hz, 1 / 6)
    steps = np.arange(-len(directivity), len(directivity) + 1)  # twice round, of which the axis shows the middle
    around_db = (levels_db - levels_db.max(0))[steps % len(directivity)]
    mesh = axes.pcolormesh(
        frequencies_hz, steps * 360 / len(directivity), around_db, vmin=-SHOWN_DB, vmax=0, cmap="magma", rasterized=True
    )
    frequency_axis(axes, frequencies_hz[0], frequencies_hz[-1])
    axes.set_yticks(range(-180, 181, 90), ["back 180°", "right 270°", "front 0°", "left 90°", "back 180°"])
    axes.set_ylim(-180, 180)
    axes.figure.colorbar(mesh, label="Level (dB)", pad=0.01)


def draw_direct_path(axes: Axes, model: DeviceModel) -> None:
    axes.set_title("Direct path to each microphone")
    if (direct_path := model.loudspeaker.calibration.direct_path) is None:
        say_instead(axes, "This profile has no direct path:\na take in the open gives it.")
        return
    frequencies_hz = _frequencies_hz(model)
    levels_db = _levels_db(direct_path, model.sample_rate, frequencies_hz, 1 / 6)
    for index, (level_db, colour) in enumerate(zip(levels_db, _colours(len(levels_db)), strict=True)):
        axes.plot(frequencies_hz, level_db - levels_db.max(), color=colour, linewidth=1.2, label=str(index))
    frequency_axis(axes, frequencies_hz[0], frequencies_hz[-1])
    axes.set(ylabel="Level (dB)", ylim=(-SHOWN_DB, 2))
    axes.legend(loc="lower left", ncols=8, columnspacing=1, handlelength=1.2)


def draw_checks(axes: Axes, checks: Sequence[tuple[Wall, Wall | None]]) -> None:
    """The error of each wall that was found. `checks` has the taped wall of each take, and the found one or None."""
    axes.set_title("Check: the error in each take that was left out")
    if not checks:
        say_instead(axes, "There was no take before a wall to check.")
        return
    found = [(taped, wall) for taped, wall in checks if wall]
    azimuths_deg = [taped.azimuth_deg for taped, _ in found]
    errors_mm = [1000 * (wall.distance_m - taped.distance_m) for taped, wall in found]
    errors_deg = [turn_deg(wall.azimuth_deg, taped.azimuth_deg) for taped, wall in found]
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.plot(azimuths_deg, errors_mm, "o", color=BLUE, label="distance (mm)")
    axes.plot(azimuths_deg, errors_deg, "D", color=ORANGE, markersize=4.5, label="azimuth (°)")
    if missed_deg := [taped.azimuth_deg for taped, wall in checks if not wall]:
        axes.plot(missed_deg, np.zeros(len(missed_deg)), "X", color=INK, markersize=9, label="not found")
    limit = 1.6 * np.abs([*errors_mm, *errors_deg, 3]).max()
    axes.set(xlim=(-12, 372), xticks=range(0, 361, 90), xlabel="Azimuth of the wall (°)", ylim=(-limit, limit))
    axes.set_ylabel("Error (mm or °)")
    axes.legend(loc="upper right", ncols=3, columnspacing=1, handletextpad=0.2)


def _frequencies_hz(model: DeviceModel) -> Floats:
    return np.geomspace(SHOWN_HZ[0], min(SHOWN_HZ[1], 0.45 * model.sample_rate), 160)


def _levels_db(responses: Floats, sample_rate: int, centres_hz: Floats, width_octaves: float) -> Floats:
    """The mean power [responses, centres] of each response in a band around each centre, in decibels."""
    size = max(responses.shape[1], sample_rate // 5)
    octaves = np.log2(np.fft.rfftfreq(size, 1 / sample_rate)[1:, None] / centres_hz)
    bands = np.abs(octaves) <= width_octaves / 2
    return decibels(np.abs(np.fft.rfft(responses, size)[:, 1:]) ** 2 @ (bands / bands.sum(0)))


def _colours(count: int) -> list[tuple[float, ...]]:
    return [tuple(colour) for colour in colormaps["viridis"](np.linspace(0.05, 0.85, count))]
