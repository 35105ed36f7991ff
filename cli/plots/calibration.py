"""The panels of a calibration's picture: the verdict, the bass, the directivity, the check and the direct path."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from wallsense.base.arrays import Floats
from wallsense.calibration.procedure.outcome import VERDICT_TEXTS, Outcome, Trial
from wallsense.cli.plots.style import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    decibels,
    frequency_axis,
    say_instead,
    series_colours,
)
from wallsense.dsp.bass.measurement import prepare_bass
from wallsense.dsp.device import DeviceModel

OCTAVES_HZ = (1000, 2000, 4000, 8000)  # The centres of the polar plot's bands.
SHOWN_HZ = (500.0, 16_000.0)  # A gated response says little about lower frequencies.
SHOWN_DB = 40  # The range of levels below the loudest.
NO_DIRECTIVITY = "This profile has no directivity:\ntakes before a wall give it."
BASS_HZ = np.geomspace(20, 1000, 200)
VERDICT_COLOURS = {"pass": GREEN, "fail": ORANGE, "unchecked": GREY}


def draw_verdict(axes: Axes, outcome: Outcome | None) -> None:
    """The table that the command prints. There is no outcome for a loudspeaker that kept its calibration."""
    if outcome is None:
        say_instead(axes, "This loudspeaker was not calibrated again.")
        return
    axes.set_axis_off()
    axes.set_title(VERDICT_TEXTS[outcome.verdict].removesuffix("."), color=VERDICT_COLOURS[outcome.verdict])
    if not outcome.figures:
        return
    rows = [(("check", "result", "limit", ""), GREY)]
    rows += [(figure.row, INK if figure.passed else ORANGE) for figure in outcome.figures]
    for line, (row, colour) in enumerate(rows):
        for text, x, side in zip(row, (0, 0.64, 0.68, 0.92), ("left", "right", "left", "left"), strict=True):
            axes.text(x, 0.92 - 0.13 * line, text, transform=axes.transAxes, ha=side, color=colour)


def draw_bass(axes: Axes, model: DeviceModel) -> None:
    """The model of the loudspeaker's own bass, and the two frequencies that each report will give of it."""
    axes.set_title("The loudspeaker's own bass, as modelled")
    prepared = prepare_bass(model)
    if prepared.reference is None or prepared.obstacle:
        reason = " ".join(prepared.unmeasured.warnings) or "The bass is not measured: this profile has no direct path."
        say_instead(axes, textwrap.fill(reason, 70))
        return
    axes.plot(BASS_HZ, decibels(prepared.reference.driver.far_gains(BASS_HZ) ** 2), color=BLUE, linewidth=1.8)
    bass = prepared.unmeasured
    marks = (bass.corner_hz, "6 dB down at", GREY), (bass.roll_off_hz, "corrected from", ORANGE)
    for frequency_hz, label, colour in marks:
        if frequency_hz:
            axes.axvline(frequency_hz, color=colour, linewidth=1, dashes=(4, 2), label=f"{label} {frequency_hz:.0f} Hz")
    frequency_axis(axes, BASS_HZ[0], BASS_HZ[-1])
    axes.set(ylabel="Level (dB)", ylim=(-30, 12))
    axes.legend(loc="lower right")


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
    for centre_hz, level_db, colour in zip(centres_hz, levels_db.T, series_colours(len(centres_hz)), strict=True):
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
    for index, (level_db, colour) in enumerate(zip(levels_db, series_colours(len(levels_db)), strict=True)):
        axes.plot(frequencies_hz, level_db - levels_db.max(), color=colour, linewidth=1.2, label=str(index))
    frequency_axis(axes, frequencies_hz[0], frequencies_hz[-1])
    axes.set(ylabel="Level (dB)", ylim=(-SHOWN_DB, 2))
    axes.legend(loc="lower left", ncols=8, columnspacing=1, handlelength=1.2)


def draw_checks(axes: Axes, trials: Sequence[Trial]) -> None:
    """The error of each wall that was found, and the takes in which it was not."""
    axes.set_title("Check: the error in each take that was left out")
    if not trials:
        say_instead(axes, "There was no take before a wall to spare for a check.")
        return
    azimuths_deg = [trial.taped.azimuth_deg for trial in trials if trial.errors]
    errors_mm, errors_deg = np.reshape([trial.errors for trial in trials if trial.errors], (-1, 2)).T
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.plot(azimuths_deg, errors_mm, "o", color=BLUE, label="distance (mm)")
    axes.plot(azimuths_deg, errors_deg, "D", color=ORANGE, markersize=4.5, label="azimuth (°)")
    if missed_deg := [trial.taped.azimuth_deg for trial in trials if not trial.found]:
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
