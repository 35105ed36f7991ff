"""A wall's azimuth from the waveform of its echo, and the error that late channels may have put into it.

Where an echo stands clear of others, its waveform gives the azimuth ten times as exactly as the cells do.

Channels that are out of step add the same pattern of delays to every sound. The pattern's slope across the array turns
each wall, and cannot be seen. Its bend, which is the part that no plane wave has, can be seen. A cabinet also bends the
direct sound, and clutter also bends an echo, but only lags bend both alike. So the bend that the two have in common
gives the size of the lags, and hence the likely size of their slope. Nothing is corrected: the result only widens the
standard deviations of the azimuths.
"""

from collections.abc import Sequence

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.dsp import fft
from wallsense.dsp.preprocessing.alignment import Alignment
from wallsense.dsp.preprocessing.directivity import lags_behind
from wallsense.dsp.spectra import SHORT, SHORT_BINS, delay, resized
from wallsense.dsp.walls.planes import Layout, own_rays
from wallsense.dsp.walls.search import FINE_STEP, FoundWall

WINDOW_SAMPLES = np.arange(-9, 10)  # the samples around an arrival that are looked at
WINDOW = np.cos(np.pi / 2 * WINDOW_SAMPLES / (WINDOW_SAMPLES[-1] + 1))
FAINT_LEVEL = 0.3  # relative to a pulse's mean level. Frequencies at which the pulse is fainter count for less
# A misfit with more than this fraction of the echo's power is another echo, which does not average out as noise does.
MAX_CLEAN_MISFIT = 0.01
# The lag of each channel that is too small to show, in samples. It comes of a capsule's own phase, and of an error of
# a millimetre or two in its place.
UNSEEN_LAG_SD = 0.15
# For the same bend, one late converter gives this many times the slope's variance that random lags do.
SLOPE_EXCESS = 2.0


def turn_to_echo(wall: FoundWall, alignments: Sequence[Alignment]) -> float:
    """The turn, in radians, that fits a wall best to the waveforms of its echoes.

    It is the mean of each loudspeaker's estimate and of no turn at all, weighted by their precisions.
    """
    estimates = [(0.0, wall.deviations[1] ** -2), *(_fit_turn(alignment, wall.plane) for alignment in alignments)]
    turns_rad, precisions = zip(*estimates, strict=True)
    return float(np.average(turns_rad, weights=precisions))


def turn_deviations_rad(alignment: Alignment, planes: Sequence[Floats]) -> Floats:
    """[walls]: the standard deviation of the turn that channel lags give to each wall.

    It is 0 for a full calibration, whose takes before a wall have ruled lags out.
    """
    calibration = alignment.device.loudspeaker.calibration
    if not len(planes) or (calibration.direct_path is not None and calibration.has_directivity):
        return np.zeros(len(planes))
    echoes, delays_a_radian = zip(*(_steer_at_echo(alignment, plane) for plane in planes), strict=True)
    covariance = _lag_covariance(alignment, echoes)
    return np.array([np.sqrt(delays @ covariance @ delays) / (delays @ delays + 1e-30) for delays in delays_a_radian])


def _steer_at_echo(alignment: Alignment, plane: Floats) -> tuple[Complexes, Floats]:
    """Line the microphones up on the echo of a wall.

    Returns:
        Their spectra [microphones, SHORT_BINS], in which that echo is a short pulse at time zero.
        How much later the echo would reach each [microphones] than their mean, in samples for each radian of turn.
    """
    half_turn = FINE_STEP * [0, 0.5, 0]
    rays, left, right = own_rays(Layout.of(alignment), np.stack([plane, plane + half_turn, plane - half_turn]))
    pulses = alignment.templates.polar.shapes_at(rays["emission"]) * alignment.model_weighting
    matched_filters = alignment.weighting * pulses.conj() / (np.abs(pulses) + FAINT_LEVEL * np.abs(pulses).mean())
    delays = (left["flight"] - right["flight"]) / FINE_STEP[1]
    return resized(alignment.reflections * delay(-rays["flight"]), SHORT) * matched_filters, delays - delays.mean()


def _fit_turn(alignment: Alignment, plane: Floats) -> tuple[float, float]:
    """The turn in radians that lines the steered microphones up, by least squares, and its precision in 1/rad².

    A microphone that is slightly late differs from the mean of all, the beam, by a multiple of the beam's derivative.
    """
    steered, delays = _steer_at_echo(alignment, plane)
    differentiated = steered * np.linspace(0, 1j * np.pi, SHORT_BINS)
    pulses, derivatives = fft.irfft(np.stack([steered, differentiated]), SHORT)[..., WINDOW_SAMPLES]
    beam = pulses.mean(0) * WINDOW
    # A capsule's gain only scales the beam, so whatever is proportional to the beam is projected out.
    projection = WINDOW[:, None] * (np.eye(len(beam)) - np.outer(beam, beam) / (beam @ beam + 1e-30))
    residuals, derivative = pulses @ projection, derivatives.mean(0) @ projection
    curvature = (delays @ delays) * (derivative @ derivative) + 1e-30
    misfit = np.mean(residuals**2) + 1e-30
    variance = misfit * (1 + misfit / (MAX_CLEAN_MISFIT * np.mean(beam**2) + 1e-30))
    return -delays @ residuals @ derivative / curvature, curvature / variance


def _lag_covariance(alignment: Alignment, echoes: Sequence[Complexes]) -> Floats:
    """The covariance [microphones, microphones] of the lags, in samples squared, given the walls' steered echoes."""
    microphones_m = alignment.device.microphones_m
    count, channels = len(microphones_m), np.arange(len(microphones_m))
    # A stereo converter delays a pair of channels together, and one edge of a PDM clock delays every other channel.
    same_pair, same_edge = channels[:, None] // 2 == channels // 2, channels[:, None] % 2 == channels % 2
    pattern = same_pair.astype(float) + same_edge
    plane_waves = np.column_stack([microphones_m[:, :2], np.ones(count)])
    bends = np.linalg.svd(plane_waves)[0][:, plane_waves.shape[1] :]  # three microphones have none
    precision = bends @ np.linalg.pinv(bends.T @ pattern @ bends, 1e-6) @ bends.T

    # The common bend is the amount by which the direct sound's bend shrinks once an echo's is subtracted from it.
    # Clutter spoils that for some echoes, so the echo that has most in common counts.
    direct = _direct_delays(alignment)
    differences = [direct - _pulse_delays(echo) for echo in echoes]
    common = direct @ precision @ direct - min(difference @ precision @ difference for difference in differences)
    variance = SLOPE_EXCESS * max(common, 0) / max(bends.shape[1], 1)
    covariance: Floats = variance * pattern + UNSEEN_LAG_SD**2 * np.eye(count)
    return covariance


def _direct_delays(alignment: Alignment) -> Floats:
    """[microphones]: the samples by which the direct sound is later on each than its flight explains.

    A take is timed against a calibrated direct path, so a lag that was there at calibration shows only in that path.
    """
    if alignment.device.loudspeaker.calibration.direct_path is None:
        arrivals = alignment.direct.arrivals - alignment.direct.lags
        delays: Floats = arrivals - arrivals.mean()
        return delays
    templates = alignment.templates
    return _pulse_delays(resized(templates.direct_path * delay(-templates.flights), SHORT) * alignment.weighting)


def _pulse_delays(spectra: Complexes) -> Floats:
    """[microphones]: the samples by which a pulse near time zero is later in each spectrum than in their mean."""
    period = 1 << (2 * len(WINDOW)).bit_length()  # long enough to correlate two windows without wrapping round
    pulses, count = fft.rfft(fft.irfft(spectra, SHORT)[:, WINDOW_SAMPLES] * WINDOW, period), len(spectra)
    between_pairs = lags_behind(np.repeat(pulses, count, 0), np.tile(pulses, (count, 1)))
    delays: Floats = between_pairs.reshape(count, count).mean(1)
    return delays
