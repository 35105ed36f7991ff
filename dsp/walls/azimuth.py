"""A wall's azimuth from the waveform of its own echo, which is ten times as exact as cells where that stands clear."""

from collections.abc import Sequence

import numpy as np

from wallsense.dsp import fft
from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.echoes.rays import EMISSION, FLIGHT, Layout, wall_rays
from wallsense.dsp.preprocessing.alignment import Alignment
from wallsense.dsp.spectra import SHORT, SHORT_BINS, delay, resized
from wallsense.dsp.walls.refinement import Finding

AROUND = np.arange(-8, 9)  # samples about the echo's arrival
WINDOW = np.cos(np.pi / 2 * AROUND / (AROUND[-1] + 1))
SMALL_TURN = np.array([0, 0.01])
FAINT = 0.3  # of a pulse's mean level: a band with less counts for less
CLEAR = 0.01  # of the echo's power: a larger misfit is another echo, which does not average out as noise does


def turn_to_echo(found: Finding, alignments: Sequence[Alignment]) -> float:
    """In radians: the mean of no turn and of what each loudspeaker's echo asks for, by their precisions."""
    turns, precisions = zip(
        (0.0, found.deviations[1] ** -2), *(_turn(one, found.plane) for one in alignments), strict=True
    )
    return float(np.average(turns, weights=precisions))


def steer_at_echo(alignment: Alignment, plane: Floats) -> tuple[Complexes, Floats]:
    """Line the microphones up on the echo of a wall.

    Returns:
        Their spectra [microphones, SHORT_BINS], in which that echo is a short pulse at time zero.
        The samples by which it would come later to each [microphones], beside their mean, for each radian of turn.
    """
    rays, turned = wall_rays(Layout.of(alignment), np.stack([plane, plane + SMALL_TURN]), np.zeros((0, 2)))[:, 0, 0]
    pulses = alignment.templates.polar.shapes_at(rays[:, EMISSION]) * alignment.model_weighting
    matched = alignment.weighting * pulses.conj() / (np.abs(pulses) + FAINT * np.abs(pulses).mean())
    delays = (turned - rays)[:, FLIGHT] / SMALL_TURN[1]
    return resized(alignment.reflections * delay(-rays[:, FLIGHT]), SHORT) * matched, delays - delays.mean()


def _turn(alignment: Alignment, plane: Floats) -> tuple[float, float]:
    """By how much each steered microphone is early or late, beside their mean, gives the turn and its precision."""
    steered, delays = steer_at_echo(alignment, plane)
    heard, slopes = fft.irfft(np.stack([steered, steered * np.linspace(0, 1j * np.pi, SHORT_BINS)]), SHORT)[..., AROUND]
    beam = heard.mean(0) * WINDOW
    unlike_beam = WINDOW[:, None] * (np.eye(len(beam)) - np.outer(beam, beam) / (beam @ beam + 1e-30))
    rest, slope = heard @ unlike_beam, slopes.mean(0) @ unlike_beam
    curvature = (delays @ delays) * (slope @ slope) + 1e-30
    misfit = np.mean(rest**2) + 1e-30
    return -delays @ rest @ slope / curvature, curvature / misfit / (1 + misfit / (CLEAR * np.mean(beam**2) + 1e-30))
