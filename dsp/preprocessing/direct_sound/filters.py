"""What may change the direct sound alike on all channels, as families of filters with a few parameters each.

Each takes its parameters and frequencies in radians a sample, and gives its spectrum and the derivatives of that.
"""

import numpy as np

from wallsense.dsp.arrays import Complexes, Floats

DRIFT_PIVOT = 1.4  # radians a sample, about 7 kHz: drift is counted as no delay here
WARP = 2 / 3  # a digital filter runs at 48 kHz as a rule, which is this much of a working sample


def unchanged(parameters: Floats, omega: Floats) -> tuple[Complexes, Complexes]:
    return np.ones(len(omega), complex), np.zeros((len(parameters), len(omega)), complex)


def clock_drift(parameters: Floats, omega: Floats) -> tuple[Complexes, Complexes]:
    """A sweep between two clocks is late by so many samples for each factor e of frequency: 100 ppm is 0.6 in 1 s."""
    phase = -1j * omega * np.log(np.maximum(omega, 1e-9) / DRIFT_PIVOT)
    spectrum = np.exp(parameters[0] * phase)
    return spectrum, (phase * spectrum)[None]


def near_surface(parameters: Floats, omega: Floats) -> tuple[Complexes, Complexes]:
    """The driver's image in what it stands on: its strength, and its delay in samples."""
    strength, late = parameters
    image = np.exp(-1j * omega * late)
    return 1 + strength * image, np.stack([image, -1j * omega * strength * image])


def shelf(parameters: Floats, omega: Floats) -> tuple[Complexes, Complexes]:
    """A tone control of the first order: the logarithms of its corner and of the treble's gain over the bass's."""
    s, treble = _laplace(parameters[0], omega), np.exp(parameters[1])
    high = s / (1 + s)
    return 1 + (treble - 1) * high, np.stack([(1 - treble) * high * (1 - high), treble * high])


def all_pass(parameters: Floats, omega: Floats) -> tuple[Complexes, Complexes]:
    """What the two ways of a crossover sum to: the logarithms of its corner and its damping."""
    spectrum, slopes = biquad(np.array([*parameters, 1, -1, 1]), omega)
    return spectrum, slopes[:2]


def reversed_way(parameters: Floats, omega: Floats) -> tuple[Complexes, Complexes]:
    """Tweeter less woofer, over their sum: what reversing one of them does. It is -1 in the bass and 1 in the treble.

    The parameters are the logarithms of the crossover and of half its order, and half the phase between the two there.
    """
    log_ratio, steepness = np.log(np.maximum(omega, 1e-6)) - parameters[0], np.exp(parameters[1])
    spectrum = np.tanh(steepness * log_ratio + 1j * parameters[2])
    return spectrum, (1 - spectrum**2) * np.stack([-steepness + 0 * omega, steepness * log_ratio, 1j + 0 * omega])


def biquad(parameters: Floats, omega: Floats) -> tuple[Complexes, Complexes]:
    """Any second-order section: the logarithms of its corner and its damping, then its three outputs' gains."""
    outputs = biquad_outputs(parameters[0], parameters[1], omega)
    spectrum = parameters[2:] @ outputs
    by_damping = (parameters[3] - spectrum) * outputs[1]
    by_corner = (spectrum - parameters[3]) * outputs[1] + 2 * (spectrum - parameters[4]) * outputs[2]
    return spectrum, np.vstack([by_corner, by_damping, outputs])


def biquad_outputs(log_corner: float, log_damping: float, omega: Floats) -> Complexes:
    """Low-pass, band-pass and high-pass [3, bins]. They sum to one."""
    s = _laplace(log_corner, omega)
    terms = np.stack([s**0, np.exp(log_damping) * s, s**2])
    outputs: Complexes = terms / terms.sum(0)
    return outputs


def _laplace(log_corner: float, omega: Floats) -> Complexes:
    s: Complexes = 2j / WARP * np.tan(WARP * omega / 2) / np.exp(log_corner)
    return s
