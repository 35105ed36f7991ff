"""A made-up smart speaker, and the profile that an anechoic chamber would give for it.

A made-up loudspeaker: a causal analogue filter whose shape depends on the direction.

It is no real product, but has what makes directivity matter to an echo: treble that falls towards the rear,
a later arrival there, and ripple from the cabinet's edges that changes with the angle.
"""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.dsp import device, fft
from wallsense.dsp.device import Calibration, DeviceModel
from wallsense.dsp.geometry import heading, ring, speed_of_sound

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


ORIGIN_SAMPLE = 48  # when the loudspeaker emits, in every response: the converters' filters ring before it
SENSITIVITY = 0.1  # from the output's full scale to the input's, at 1 m
CONVERTER_EDGE = 0.85  # of half the sample rate: where the converters' filters begin to fall
NEAREST_M = 0.02  # a point source has no finite level at its own position
PULSE_S = 0.02
CHAMBER_C = 20.0


class Radiator(Protocol):
    def response(self, directions: Floats, frequencies_hz: Floats) -> Complexes:
        """The far field [..., bins] at 1 m along unit vectors [..., 3], less its flight time."""
        ...


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class VirtualDevice:
    """By default the paper's array, 9 cm above a small box loudspeaker.

    Attributes:
        parallax: Whether each microphone hears an echo along its own ray, or all along one as in the paper.
        direct_path: [microphones, samples], emitting at `ORIGIN_SAMPLE`, in place of the loudspeaker's own.
    """

    sample_rate: int = 48_000
    microphones_m: Floats = field(default_factory=lambda: ring(6, 0.035))
    loudspeaker_m: Floats = field(default_factory=lambda: np.array([0.0, 0.0, -0.09]))
    loudspeaker: Radiator = BOX
    parallax: bool = True
    direct_path: Floats | None = None

    @property
    def direct_flight_s(self) -> float:
        return float(np.linalg.norm(self.loudspeaker_m)) / speed_of_sound(CHAMBER_C)

    def model(self, angles: int = 36) -> DeviceModel:
        """The exact profile, with the directivity at so many angles."""
        size = fft.fast_size(round((self.direct_flight_s + PULSE_S) * self.sample_rate))
        frequencies_hz = self.frequencies_hz(size)
        directivity = self.loudspeaker.response(heading(np.arange(angles) * 360 / angles), frequencies_hz)
        calibration = Calibration(
            origin_sample=ORIGIN_SAMPLE,
            temperature_c=CHAMBER_C,
            parallax=self.parallax,
            direct_path=self.converted(self.direct(frequencies_hz, CHAMBER_C), size),
            directivity=self.converted(directivity, size),
        )
        return DeviceModel(self.sample_rate, self.microphones_m, (device.Loudspeaker(self.loudspeaker_m, calibration),))

    def direct(self, frequencies_hz: Floats, temperature_c: float) -> Complexes:
        """The spectra [microphones, bins] in free field."""
        if self.direct_path is None:
            emitted = self.loudspeaker.response(unit(self.microphones_m - self.loudspeaker_m), frequencies_hz)
            return emitted * self.receive(self.loudspeaker_m, frequencies_hz, temperature_c)
        spectra = fft.rfft(self.direct_path, 2 * len(frequencies_hz) - 2)
        return spectra * flight(-ORIGIN_SAMPLE, frequencies_hz, self.sample_rate)

    def echo(self, image_m: Floats, mirror: Floats, frequencies_hz: Floats, temperature_c: float) -> Complexes:
        """The spectra [microphones, bins] from an image of the loudspeaker.

        `mirror` [3, 3] turns a ray that leaves the image into the ray that left the loudspeaker.
        """
        rays_m = (self.microphones_m if self.parallax else np.zeros(3)) - image_m
        emitted = self.loudspeaker.response(unit(rays_m @ mirror.T), frequencies_hz)
        return emitted * self.receive(image_m, frequencies_hz, temperature_c)

    def receive(self, source_m: Floats, frequencies_hz: Floats, temperature_c: float) -> Complexes:
        """The spectra [microphones, bins] from a plain point source."""
        path_m = np.linalg.norm(source_m - self.microphones_m, axis=-1, keepdims=True).astype(np.float32)
        spectra = flight(path_m, frequencies_hz, speed_of_sound(temperature_c))
        spectra *= 1 / np.maximum(path_m, NEAREST_M)
        return spectra

    def receive_from_afar(self, towards: Floats, frequencies_hz: Floats) -> Complexes:
        """The spectra [microphones, bins] of a plane wave, whose source lies along this unit vector."""
        return flight(-self.microphones_m @ towards[:, None], frequencies_hz)

    def frequencies_hz(self, size: int) -> Floats:
        return np.arange(size // 2 + 1) * (self.sample_rate / size)

    def converted(self, spectra: Complexes, size: int) -> Floats:
        """Sound as samples: through the converters, with time zero at `ORIGIN_SAMPLE`."""
        share = np.linspace(0, 1, size // 2 + 1)
        passed = np.sin(np.pi / 2 * np.minimum((1 - share) / (1 - CONVERTER_EDGE), 1)) ** 2
        chain = SENSITIVITY * passed * np.exp(-1j * np.pi * ORIGIN_SAMPLE * share)
        return fft.irfft((spectra * chain).astype(np.complex64), size)


def unit(vectors: Floats) -> Floats:
    """Scaled to length 1, but for those of no length."""
    scaled: Floats = vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-12)
    return scaled
