"""What the microphones hear of one image source, anywhere in space: the continuous form of a column of Φ.

An echo is a row of parameters. Its direction is a free vector, not forced to unit length: a flat array sees only the
horizontal part, which shrinks with elevation and which a housing can stretch past 1.
"""

from typing import NamedTuple

import numpy as np

from wallsense.dsp.arrays import Floats, Integers
from wallsense.dsp.jit import compiled

# The parameters of an echo.
PATH, X, Y, Z = 0, 1, 2, 3  # its arrival at the array's centre, in metres of flight, and its direction
GAIN, DULL = 4, 5  # of the loudspeaker's pulse, and of that pulse through a low-pass filter
SLOPE_X, SLOPE_Y = 6, 7  # change of gain across the array: a housing's shadow, or the edge of a beam
PARAMETERS = 8

# Each parameter's derivative is, on each microphone, a multiple of one of three signals.
PULSE, DULLED, RATE_OF_CHANGE = 0, 1, 2
SIGNAL_OF = np.array([RATE_OF_CHANGE] * 4 + [PULSE, DULLED, PULSE, PULSE])

TAPS = 96  # samples of a pulse
LEAD = 28  # of them before its arrival
PHASES = 8  # fractional delays in the table
DULL_POLE = 0.55  # about 3 kHz, between where curtains and where plaster begin to absorb
MOST_LEVEL = 1.3  # no housing stretches a direction further: such an echo is made of parts of others
LEVEL_SHARE = 0.95  # of a unit direction: an echo this near to horizontal is taken to have left horizontally


class EchoModel(NamedTuple):
    pulses: Floats  # [angles, microphones or 1, PHASES + 1, TAPS]: lined up, at 1 m; phase p is p/PHASES early
    lags: Floats  # [angles], in samples
    axis_rad: float  # the azimuth in which the loudspeaker is loudest
    parallax: bool
    microphones_m: Floats
    loudspeaker_m: Floats
    radius_m: float
    sensitivities: Floats  # [microphones]
    samples_per_m: float
    start_m: float  # the flight path that belongs to sample 0


class Rendered(NamedTuple):
    ranges_m: Floats  # [echoes], of the image sources: the path less the loudspeaker's lag in that direction
    starts: Integers  # [echoes, microphones]: the first sample of each signal
    signals: Floats  # [echoes, microphones, 3, TAPS]
    factors: Floats  # [echoes, microphones, PARAMETERS]: derivative = factor × signals[SIGNAL_OF[parameter]]
    waves: Floats  # [echoes, microphones, TAPS]: the echo itself


def render(model: EchoModel, echoes: Floats) -> Rendered:
    shape = (len(echoes), len(model.microphones_m))
    rendered = Rendered(
        np.empty(len(echoes)),
        np.empty(shape, np.int64),
        np.zeros((*shape, 3, TAPS), np.float32),
        np.empty((*shape, PARAMETERS)),
        np.empty((*shape, TAPS), np.float32),
    )
    _render(model, echoes, rendered)
    return rendered


@compiled
def superpose(starts: Integers, waves: Floats, samples: int) -> Floats:
    """The sum [microphones, samples] of rendered echoes."""
    total = np.zeros((starts.shape[1], samples), np.float32)
    for echo in range(starts.shape[0]):
        for microphone in range(starts.shape[1]):
            start = starts[echo, microphone]
            for tap in range(max(0, -start), min(TAPS, samples - start)):
                total[microphone, start + tap] += waves[echo, microphone, tap]
    return total


@compiled
def _render(model: EchoModel, echoes: Floats, out: Rendered) -> None:
    angles, shares = np.empty(8, np.int64), np.empty(8)
    for index in range(len(echoes)):
        echo = echoes[index]
        centre_lag = lag = _blend(model, echo, 0.0, 0.0, 0.0, angles, shares)
        range_m = out.ranges_m[index] = max(echo[PATH] - lag / model.samples_per_m, model.radius_m)
        for microphone in range(len(model.microphones_m)):
            x, y, z = model.microphones_m[microphone]
            if model.parallax:
                lag = _blend(model, echo, x, y, z, angles, shares)
            along = echo[X] * x + echo[Y] * y + echo[Z] * z
            length = np.sqrt(max(range_m * (range_m - 2 * along) + x * x + y * y + z * z, 1e-4))
            arrival = (length - range_m + echo[PATH] - model.start_m) * model.samples_per_m + lag - centre_lag
            start = int(np.ceil(arrival))
            out.starts[index, microphone] = start - LEAD
            gain = echo[GAIN] + (echo[SLOPE_X] * x + echo[SLOPE_Y] * y) / model.radius_m
            signals = out.signals[index, microphone]
            _look_up(model.pulses, microphone, angles, shares, start - arrival, signals)
            signals *= np.float32(model.sensitivities[microphone] / length)
            _shape(signals, gain, echo[DULL], out.waves[index, microphone])

            factors, later = out.factors[index, microphone], -model.samples_per_m / length
            factors[PATH] = later * (range_m - along)
            factors[X] = -later * range_m * x
            factors[Y] = -later * range_m * y
            factors[Z] = -later * range_m * z
            factors[GAIN] = factors[DULL] = 1.0
            factors[SLOPE_X] = x / model.radius_m
            factors[SLOPE_Y] = y / model.radius_m


@compiled
def _emission(model: EchoModel, echo: Floats, x: float, y: float, z: float) -> tuple[float, float]:
    """The horizontal part of the direction in which the ray to (x, y, z) left, if it bounced once."""
    source_x, source_y, source_z = model.loudspeaker_m
    level = np.hypot(echo[X], echo[Y]) + 1e-9
    across = min(max(level, 1 + 2.5 * (level - LEVEL_SHARE)), 1.0)
    image_z = echo[PATH] * np.sqrt(1 - across**2)
    image_z = source_z if image_z <= abs(source_z) else image_z if echo[Z] > 0 else -image_z
    reach = np.sqrt(max(echo[PATH] ** 2 - image_z**2, 0.0)) / level
    image_x, image_y = reach * echo[X], reach * echo[Y]
    normal_x, normal_y, normal_z = image_x - source_x, image_y - source_y, image_z - source_z
    x, y, z = x - image_x, y - image_y, z - image_z
    mirror = 2 * (x * normal_x + y * normal_y + z * normal_z) / (normal_x**2 + normal_y**2 + normal_z**2 + 1e-12)
    length = np.sqrt(x * x + y * y + z * z) + 1e-9
    return (x - mirror * normal_x) / length, (y - mirror * normal_y) / length


@compiled
def _blend(model: EchoModel, echo: Floats, x: float, y: float, z: float, angles: Integers, shares: Floats) -> float:
    """Fill in which measured angles make up the pulse sent to (x, y, z), by cubic interpolation; return its lag.

    Only the horizontal plane is measured. A ray that leaves it borrows from the two azimuths that lie as far
    from the loudspeaker's axis as the ray does, mostly from the one on its own side.
    """
    x, y = _emission(model, echo, x, y, z)
    ahead = x * np.cos(model.axis_rad) + y * np.sin(model.axis_rad)
    aside = y * np.cos(model.axis_rad) - x * np.sin(model.axis_rad)
    off_axis = np.arccos(min(max(ahead, -1.0), 1.0))
    left = min(max(0.5 + 0.5 * aside / (np.sin(off_axis) + 1e-9), 0.0), 1.0)
    count, lag = len(model.lags), 0.0
    for side in range(2):
        place = (model.axis_rad + (off_axis if side else -off_axis)) / (2 * np.pi) * count
        below = int(np.floor(place))
        t, share = place - below, left if side else 1 - left
        shares[4 * side] = share * t * (t * (1 - t / 2) - 0.5)
        shares[4 * side + 1] = share * (1 + t * t * (1.5 * t - 2.5))
        shares[4 * side + 2] = share * t * (0.5 + t * (2 - 1.5 * t))
        shares[4 * side + 3] = share * t * t * (t - 1) / 2
        for step in range(4):
            angles[4 * side + step] = (below - 1 + step) % count
            lag += shares[4 * side + step] * model.lags[angles[4 * side + step]]
    return lag


@compiled
def _look_up(pulses: Floats, microphone: int, angles: Integers, shares: Floats, early: float, signals: Floats) -> None:
    """Write the blended pulse, `early` by a fraction of a sample, and its slope."""
    phase = min(int(early * PHASES), PHASES - 1)
    between = np.float32(early * PHASES - phase)
    pulse, slope = signals[PULSE], signals[RATE_OF_CHANGE]
    for entry in range(len(angles)):
        share = np.float32(shares[entry])
        if abs(share) > 1e-4:
            table = pulses[angles[entry], microphone % pulses.shape[1]]
            for tap in range(TAPS):
                pulse[tap] += share * table[phase, tap]
                slope[tap] += share * table[phase + 1, tap]
    for tap in range(TAPS):
        step = slope[tap] - pulse[tap]
        pulse[tap] += between * step
        slope[tap] = step * np.float32(PHASES)


@compiled
def _shape(signals: Floats, gain: float, dull: float, wave: Floats) -> None:
    """From the pulse and its slope, make the dulled pulse, the echo, and the echo's slope."""
    dulled = dulled_slope = 0.0
    for tap in range(TAPS):
        dulled = DULL_POLE * dulled + (1 - DULL_POLE) * signals[PULSE, tap]
        dulled_slope = DULL_POLE * dulled_slope + (1 - DULL_POLE) * signals[RATE_OF_CHANGE, tap]
        signals[DULLED, tap] = dulled
        wave[tap] = gain * signals[PULSE, tap] + dull * dulled
        signals[RATE_OF_CHANGE, tap] = gain * signals[RATE_OF_CHANGE, tap] + dull * dulled_slope
