"""A made-up smart speaker, and the profile that an anechoic chamber would give for it."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from wallsense.drivers.cards.virtual.loudspeaker import BOX, flight
from wallsense.dsp import fft
from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.device import Calibration, DeviceModel
from wallsense.dsp.geometry import heading, ring, speed_of_sound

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
        return DeviceModel(self.sample_rate, self.microphones_m, self.loudspeaker_m, calibration)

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
