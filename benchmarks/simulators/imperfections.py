"""Imperfections that the product's virtual speaker lacks.

They are other loudspeaker patterns, unequal capsules, a housing that shades the capsules, clock drift and distortion.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import tee

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.drivers.cards.backend import Stream
from wallsense.drivers.cards.virtual.backend import BLOCK_S, VirtualBackend, in_blocks, virtual_stream
from wallsense.drivers.cards.virtual.device import (
    BOX,
    AnalyticRadiator,
    VirtualDevice,
    delay_spectrum,
    shadow_detour_m,
    shelf_filter,
    unit_vectors,
)
from wallsense.dsp import fft
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.geometry import heading
from wallsense.dsp.resampling import interpolate

CROSSOVER_HZ = 2500.0  # where a `TwoWay` crosses over from woofer to tweeter
HOUSING_HZ = 3000.0  # the housing affects the capsules' level above this frequency
OVERSAMPLING = 4  # high enough that the third harmonic does not alias, and that cubic interpolation is accurate
GUARD = 1024  # samples of padding after a signal, so that its end does not wrap round in the FFT


@dataclass(frozen=True)
class TwoWay(AnalyticRadiator):
    """A loudspeaker whose tweeter is beside its woofer, which makes its pattern asymmetric."""

    tweeter_left_m: float = 0.0  # how far the tweeter is to the left of the woofer

    def response(self, directions: Floats, frequencies_hz: Floats) -> Complexes:
        left = (directions @ heading(self.axis_deg + 90))[..., None].astype(np.float32)
        woofer = shelf_filter(0.0, CROSSOVER_HZ, frequencies_hz)
        tweeter = (1 - woofer) * delay_spectrum(self.tweeter_left_m * (1 - left), frequencies_hz)
        return super().response(directions, frequencies_hz) * (woofer + tweeter)


LOUDSPEAKERS = {
    "box": BOX,
    "directional": AnalyticRadiator(((500, 0.25), (1500, 0.25), (4000, 0.25)), 1.6, 0.1, ((0.1, 0), (-0.1, 0))),
    "asymmetric": TwoWay(((900, 0.5), (3500, 0.3)), 1.3, 0.07, ((0.04, 0), (-0.11, 0.02)), 25.0, 0.03),
    "omni": AnalyticRadiator(),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class ImperfectDevice(VirtualDevice):
    """A virtual device whose capsules differ from each other, and may sit on a housing.

    Attributes:
        housing: Whether the capsules sit on the rim of a rigid body, which shades those that face away.
        tolerance_db: The standard deviation of each capsule's sensitivity, and of a further error in its treble.
        seed: Seeds the capsules' random errors.
    """

    housing: bool = False
    tolerance_db: float = 0.0
    seed: int = 0

    def model(self, angles: int = 36) -> DeviceModel:
        """The exact model of this unit, including the effect of its capsules and their housing."""
        model = super().model(angles)
        if not (self.housing or self.tolerance_db):
            return model
        size, directions = model.loudspeaker.calibration.directivity.shape[1], heading(np.arange(angles) * 360 / angles)
        frequencies_hz = self.frequencies_hz(size)
        emitted = self.loudspeaker.response(directions, frequencies_hz)[:, None]
        pickup = self.to_samples(emitted * self._pickup(directions[:, None], frequencies_hz), size)
        return model.calibrated([replace(model.loudspeaker.calibration, pickup=pickup)])

    def receive(self, source_m: Floats, frequencies_hz: Floats, temperature_c: float) -> Complexes:
        pickup = self._pickup(unit_vectors(source_m - self.microphones_m), frequencies_hz)
        return super().receive(source_m, frequencies_hz, temperature_c) * pickup

    def receive_from_afar(self, towards: Floats, frequencies_hz: Floats) -> Complexes:
        return super().receive_from_afar(towards, frequencies_hz) * self._pickup(towards, frequencies_hz)

    def _pickup(self, towards: Floats, frequencies_hz: Floats) -> Complexes:
        """The capsules' response [..., microphones, frequencies] to sound from the directions `towards`.

        `towards` holds unit vectors as [..., microphones or 1, 3].
        """
        errors_db = np.random.default_rng(self.seed).normal(0, self.tolerance_db, (2, len(self.microphones_m), 1))
        level, treble = 10 ** (errors_db.astype(np.float32) / 20)
        capsules = level * shelf_filter(treble, 8000.0, frequencies_hz)
        if not self.housing:
            return capsules
        facing = np.sum(towards * unit_vectors(self.microphones_m), -1, keepdims=True)
        radius_m = float(np.linalg.norm(self.microphones_m, axis=1).max())
        return (
            capsules
            * shelf_filter(1.1 + 0.6 * facing, HOUSING_HZ, frequencies_hz)
            * delay_spectrum(shadow_detour_m(facing, radius_m), frequencies_hz)
        )


@dataclass(eq=False)
class ImperfectBackend(VirtualBackend):
    """A virtual sound card whose loudspeakers distort, and run on a different clock from the microphones.

    Attributes:
        drift_ppm: How much faster the loudspeaker's clock runs than the microphones'.
        distortion: The amplitude of the second and of the third harmonic, relative to a tone at -12 dBFS.
    """

    drift_ppm: float = 0.0
    distortion: float = 0.0

    def record(self, responses: Floats, excitation: Floats, tail_s: float) -> Floats:
        """Record [microphones, samples] through any impulse responses, such as those of another simulator."""
        return self.play_through([responses], [excitation], len(excitation) + round(tail_s * self.device.sample_rate))

    def play_through(self, responses: Sequence[Floats], feeds: Sequence[Floats], length: int) -> Floats:
        return super().play_through(responses, list(map(self._played, feeds)), length)

    def stream(self, programme: Iterable[Floats]) -> Stream:
        """Stream a programme, with the reference tapped before the distortion.

        Drift is not applied here. `streams.on_two_clocks` applies it to the reference.
        """
        clean, fed = tee(in_blocks(programme, round(BLOCK_S * self.device.sample_rate)))
        for reference, block in zip(clean, virtual_stream(self, map(self._distorted, fed)), strict=True):
            yield replace(block, reference=reference)

    def _played(self, fed: Floats) -> Floats:
        """The signal [samples] that the loudspeaker emits: `fed`, with distortion and drift."""
        if not (self.distortion or self.drift_ppm):
            return fed
        length = round(len(fed) * (1 + abs(self.drift_ppm) * 1e-6))
        size = fft.fast_size(length + GUARD)
        fine = self._distorted(fft.irfft(fft.rfft(fed.astype(np.float32), size), size * OVERSAMPLING) * OVERSAMPLING)
        if self.drift_ppm:
            fine = interpolate(fine, np.arange(len(fine)) * (1 + self.drift_ppm * 1e-6))
        return fft.irfft(fft.rfft(fine, len(fine)) / OVERSAMPLING, size)[:length]

    def _distorted(self, fed: Floats) -> Floats:
        return fed + self.distortion * fed * fed * (8 - 64 * fed)
