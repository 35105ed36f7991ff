"""The form that a loudspeaker's own bass may have: a high-pass of up to the ninth order, with a notch and a voicing.

A sealed box is one second-order section, and a ported one is two. A crossover, a filter that protects the driver and
the capsules add more. Few loudspeakers need all of this, so each `Component` beyond a plain box is used only where
the calibration shows it.

Parameters are arrays [NAMES], or [sets, NAMES] for several at once. A corner that a loudspeaker lacks lies at 0 Hz,
and a damping is 1/Q.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from wallsense.base.arrays import Complexes, Floats

# Each parameter's value in a flat response, its minimum, and its typical size. Its maximum is 100 times that size.
_PARAMETERS = {
    "cone_hz": (0, 0, 50),  # the corners of four second-order sections
    "port_hz": (0, 0, 50),
    "filter_hz": (0, 0, 50),
    "second_filter_hz": (0, 0, 50),
    "cone_damping": (1.3, 0.3, 1),
    "port_damping": (1.3, 0.3, 1),
    "filter_damping": (1.4, 0.3, 1),
    "second_filter_damping": (1.4, 0.3, 1),
    "capsules_hz": (0, 0, 50),  # the corner of a first-order section
    "notch_hz_squared": (0, -50_000, 500),  # a negative value gives a rise instead of a notch
    "notch_width_hz": (2, 0.5, 10),
    "voicing_hz": (120, 30, 50),  # a band-pass and a low-pass that are added to the signal
    "voicing_damping": (1.3, 0.6, 1),
    "voicing_band_pass": (0, -100, 1),
    "voicing_low_pass": (0, -0.9, 1),
}
NAMES = tuple(_PARAMETERS)
FLAT, MINIMA, _SIZES = np.array(list(_PARAMETERS.values()), float).T
MAXIMA = 100 * _SIZES
NUDGES = 1e-5 * _SIZES  # the steps of numerical derivatives
# Where the parameters lie in an array:
CORNERS, DAMPINGS, CAPSULES, NOTCH, NOTCH_WIDTH, VOICING = slice(0, 4), slice(4, 8), 8, 9, 10, slice(11, 15)


@dataclass(frozen=True, slots=True, eq=False)
class Component:
    """A feature that a loudspeaker's bass may have: its parameters, and what is known of them before calibration."""

    priors: Mapping[str, tuple[float, float]]  # each parameter's usual value and standard deviation
    guesses: Sequence[Mapping[str, float]]  # a fit starts from each of these
    penalty: float = 0.0  # how much it must lower a fit's chi-squared to be believed


# The first guesses for a ported box, and for a filter, capsules and a notch that do little.
_PORTED = {"cone_hz": 60, "port_hz": 50, "cone_damping": 1.7, "port_damping": 0.8}
_GENTLE = {"filter_hz": 5, "capsules_hz": 10, "notch_hz_squared": 10}
BOX = Component(
    {
        "cone_hz": (80, 60),
        "port_hz": (0, 60),
        "filter_hz": (0, 20),
        "capsules_hz": (0, 40),
        "cone_damping": (1.3, 0.5),
        "port_damping": (1.3, 0.6),
        "filter_damping": (1.4, 0.2),
        "notch_hz_squared": (0, 500),  # where a passive radiator resonates by itself
    },
    [_GENTLE | {"cone_hz": 100, "port_hz": 5}, _GENTLE | _PORTED],
)
# Up to two more second-order high-passes, as in a satellite's crossover or a filter that protects the driver.
STEEP_FILTER = Component(
    {
        "filter_hz": (50, 60),
        "second_filter_hz": (0, 60),
        "filter_damping": (1.3, 0.5),
        "second_filter_damping": (1.3, 0.5),
    },
    [_PORTED | {"filter_hz": 65, "second_filter_hz": 20}],
    penalty=3,
)
# Below the box's tuning, the port's flow cancels the cone's in the far field. The microphones are nearer to one of the
# two, so for them the flows cancel at another frequency: there is a notch if the cone is nearer, and otherwise a rise.
# A box has small losses and a smooth alignment. Looser priors would let this component mimic a mode of the room.
DISTANT_PORT = Component(
    {"port_hz": (50, 30), "port_damping": (1.0, 0.2), "notch_hz_squared": (0, 2500), "notch_width_hz": (4, 2.5)},
    [_PORTED | {"capsules_hz": 5, "notch_hz_squared": square} for square in (-1000, 1500)],
    penalty=4,
)
# A broad bass boost or cut, or the all-pass that the ways of a crossover sum to.
EQUALISER = Component(
    {
        "voicing_hz": (120, 100),
        "voicing_damping": (1.3, 0.4),
        "voicing_band_pass": (0, 1.5),
        "voicing_low_pass": (0, 0.7),
    },
    [
        {"voicing_hz": 100, "voicing_band_pass": 0.5},
        *(_GENTLE | {"cone_hz": 70, "port_hz": 5, "voicing_hz": hz, "voicing_band_pass": -2.7} for hz in (130, 300)),
    ],
    penalty=15,
)
EXTRA_COMPONENTS = (STEEP_FILTER, DISTANT_PORT, EQUALISER)


def components_in(named: Mapping[str, float]) -> tuple[Component, ...]:
    """The components of a loudspeaker that has these parameters."""
    return (BOX, *(component for component in EXTRA_COMPONENTS if component.priors.keys() <= named.keys()))


def with_named(parameters: Floats, named: Mapping[str, float]) -> Floats:
    """A copy of the parameters in which these have new values."""
    return np.array([named.get(name, value) for name, value in zip(NAMES, parameters, strict=True)], float)


def high_pass(parameters: Floats, frequencies_hz: Floats) -> Complexes:
    """The response [frequencies] or [sets, frequencies] at the microphones. It tends to 1 in the midrange."""
    s, values = _laplace(frequencies_hz), parameters.T[..., None]
    corners = values[CORNERS] * (1 / s)
    poles = (1 + (values[DAMPINGS] + corners) * corners).prod(0) * (1 + values[CAPSULES] / s)
    voicing_hz, damping, band_pass, low_pass = values[VOICING]
    voicing_poles = voicing_hz**2 + (damping * voicing_hz + s) * s
    voicing = 1 + (band_pass * s + low_pass * voicing_hz) * voicing_hz / voicing_poles
    response: Complexes = notch(parameters, frequencies_hz) * voicing / poles
    return response


def notch(parameters: Floats, frequencies_hz: Floats) -> Complexes:
    """The factor of `high_pass` that is due to the notch, in the same shape."""
    s, values = _laplace(frequencies_hz), parameters.T[..., None]
    response: Complexes = 1 + values[NOTCH] / (s * (s + values[NOTCH_WIDTH]))
    return response


def _laplace(frequencies_hz: Floats) -> Complexes:
    """The Laplace variable in hertz, kept clear of zero."""
    s: Complexes = 1j * np.maximum(frequencies_hz, 0.1)
    return s
