"""A made-up loudspeaker: a causal analogue filter whose shape depends on the direction.

It is no real product, but has what makes directivity matter to an echo: treble that falls towards the rear,
a later arrival there, and ripple from the cabinet's edges that changes with the angle.
"""

from dataclasses import dataclass

import numpy as np

from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.geometry import heading, speed_of_sound

BASS_HZ = 70.0
TREBLE_HZ = 17_000.0
EDGE_HZ = 5000.0  # above it the driver beams past the cabinet's edges
SPEED_M_S = speed_of_sound(20.0)


@dataclass(frozen=True, slots=True)
class Loudspeaker:
    """A driver in a cabinet. With no arguments it radiates alike in all directions.

    Attributes:
        shadows: Shelving filters, each a corner in hertz and its gain above that towards the rear.
        narrowness: 1 for a heart-shaped pattern; more for a narrower beam.
        radius_m: Of the cabinet, around which sound has to bend.
        edges: Where the edges lie, to the left of the driver and above it, in metres.
        axis_deg: The azimuth that the driver faces.
    """

    shadows: tuple[tuple[float, float], ...] = ()
    narrowness: float = 1.0
    radius_m: float = 0.0
    edges: tuple[tuple[float, float], ...] = ()
    axis_deg: float = 0.0

    def response(self, directions: Floats, frequencies_hz: Floats) -> Complexes:
        ahead, left, up = (
            (directions @ axis)[..., None].astype(np.float32)
            for axis in (heading(self.axis_deg), heading(self.axis_deg + 90), np.array([0.0, 0.0, 1.0]))
        )
        s = (1j * frequencies_hz).astype(np.complex64)
        behind = 1 - np.clip((1 + ahead) / 2, 0, 1) ** self.narrowness
        response = _driver(s) * flight(bend_m(ahead, self.radius_m), frequencies_hz)
        for corner_hz, rear_gain in self.shadows:
            response *= shelf(rear_gain**behind, corner_hz, frequencies_hz)
        for left_m, up_m in self.edges:
            detour_m = np.hypot(left_m, up_m) - left_m * left - up_m * up
            response *= 1 - (0.4 / len(self.edges)) / (1 + s / EDGE_HZ) * flight(detour_m, frequencies_hz)
        return response


BOX = Loudspeaker(((1100, 0.45), (4500, 0.3)), 1.0, 0.06, ((0.06, 0), (-0.06, 0), (0, 0.08)))


def flight(path_m: Floats | float, frequencies_hz: Floats, speed_m_s: float = SPEED_M_S) -> Complexes:
    """The spectra of the delays along these paths."""
    phase = np.asarray(path_m, np.float32) * (frequencies_hz * (-2 * np.pi / speed_m_s)).astype(np.float32)
    spectra = np.empty(phase.shape, np.complex64)
    spectra.real, spectra.imag = np.cos(phase), np.sin(phase)
    return spectra


def shelf(treble_gain: Floats | float, corner_hz: float, frequencies_hz: Floats) -> Complexes:
    """A first-order filter that passes the bass, and gives the treble this gain."""
    bass = (1 / (1 + 1j * frequencies_hz / corner_hz)).astype(np.complex64)
    response: Complexes = bass + np.asarray(treble_gain, np.float32) * (1 - bass)
    return response


def bend_m(cosine: Floats, radius_m: float) -> Floats:
    """How much longer than a straight line the way is into a round body's shadow, where `cosine` is negative."""
    into_shadow = np.arcsin(np.clip(-cosine, 0, 1))
    detour_m: Floats = radius_m * (into_shadow - np.sin(into_shadow))
    return detour_m


def _driver(s: Complexes) -> Complexes:
    bass, treble = s / BASS_HZ, s / TREBLE_HZ
    response: Complexes = bass**2 / (1 + 1.3 * bass + bass**2) / (1 + 1.2 * treble + treble**2)
    return response
