"""A wall's azimuth from the waveform of its own echo, which is ten times as exact as cells where that stands clear.

How far channels that are out of step may have turned the walls, if no calibration before a wall rules that out.

Lags add one pattern of delays to every sound. Its slope across the array turns each wall, and cannot be seen. Its bend,
the part that no plane wave has, can. A cabinet bends the direct sound too, and clutter bends an echo, but only lags
bend both alike. So the bend that they share gives the size of the lags, and from that follows the size of their slope.
Nothing is corrected: the result only widens the azimuths' deviations.
"""

from collections.abc import Sequence

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.dsp import fft
from wallsense.dsp.echoes import EMISSION, FLIGHT, Layout, wall_rays
from wallsense.dsp.preprocessing.alignment import Alignment
from wallsense.dsp.preprocessing.directivity import lags_behind
from wallsense.dsp.spectra import SHORT, SHORT_BINS, delay, resized
from wallsense.dsp.walls.search import Finding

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


UNSEEN_SD = (
    0.15  # samples on each channel, too few to show: a capsule's own phase, and a millimetre or two of its place
)
STEPS = np.arange(-10, 11)  # samples about an arrival
LAG_WINDOW = np.cos(np.pi / 2 * STEPS / (STEPS[-1] + 1))
PERIOD = 64  # samples: two such windows are correlated without wrapping round
SLOPE_EXCESS = 2.0  # in variance: one late converter slopes more, for its bend, than lags that are drawn at random


def turn_deviations_rad(alignment: Alignment, planes: Sequence[Floats]) -> Floats:
    """[walls]: the standard deviation of the turn that channel lags give to each of a take's walls."""
    known = alignment.device.loudspeaker.calibration
    if not len(planes) or (known.direct_path is not None and known.has_directivity):
        return np.zeros(len(planes))
    echoes, delays_a_radian = zip(*(steer_at_echo(alignment, plane) for plane in planes), strict=True)
    covariance = _lag_covariance(alignment, echoes)
    return np.array([np.sqrt(delays @ covariance @ delays) / (delays @ delays + 1e-30) for delays in delays_a_radian])


def _lag_covariance(alignment: Alignment, echoes: Sequence[Complexes]) -> Floats:
    """[microphones, microphones], in samples squared, given the steered echoes of the walls."""
    places_m = alignment.device.microphones_m
    count, channels = len(places_m), np.arange(len(places_m))
    # A stereo converter delays a pair of channels together, and one edge of a PDM clock delays every other channel.
    pattern = 1.0 * (channels[:, None] // 2 == channels // 2) + (channels[:, None] % 2 == channels % 2)
    plane_waves = np.column_stack([places_m[:, :2], np.ones(count)])
    bends = np.linalg.svd(plane_waves)[0][:, plane_waves.shape[1] :]  # three microphones have none
    precision = bends @ np.linalg.pinv(bends.T @ pattern @ bends, 1e-6) @ bends.T

    direct = _direct_delays(alignment)
    # By how much less the direct sound is bent once an echo's bend is taken out of it. Clutter spoils that for some
    # echoes, so the one that shares most counts.
    rests = [direct - _delays(echo) for echo in echoes]
    shared = direct @ precision @ direct - min(rest @ precision @ rest for rest in rests)
    variance = SLOPE_EXCESS * max(shared, 0) / max(bends.shape[1], 1)
    covariance: Floats = variance * pattern + UNSEEN_SD**2 * np.eye(count)
    return covariance


def _direct_delays(alignment: Alignment) -> Floats:
    """[microphones]: the samples by which the direct sound is late on each, flights aside.

    A take is timed against a calibrated direct path, so any lag that was there at calibration shows only in that path.
    """
    if alignment.device.loudspeaker.calibration.direct_path is None:
        arrivals = alignment.direct.arrivals - alignment.direct.lags
        delays: Floats = arrivals - arrivals.mean()
        return delays
    templates = alignment.templates
    return _delays(resized(templates.direct_path * delay(-templates.flights), SHORT) * alignment.weighting)


def _delays(steered: Complexes) -> Floats:
    """[microphones]: the samples by which a pulse near time zero is late in each spectrum, beside their mean."""
    pulses, count = fft.rfft(fft.irfft(steered, SHORT)[:, STEPS] * LAG_WINDOW, PERIOD), len(steered)
    between_pairs = lags_behind(np.repeat(pulses, count, 0), np.tile(pulses, (count, 1)))
    delays: Floats = between_pairs.reshape(count, count).mean(1)
    return delays
