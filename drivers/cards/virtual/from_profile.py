"""A virtual device that sounds as a profile says a real one does, so that any profile works in the virtual room."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wallsense.drivers.cards.virtual.backend import VirtualBackend
from wallsense.drivers.cards.virtual.device import ORIGIN_SAMPLE, VirtualDevice
from wallsense.drivers.cards.virtual.loudspeaker import BOX, flight
from wallsense.drivers.cards.virtual.source import Source
from wallsense.dsp import fft
from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.geometry import azimuth_of, speed_of_sound

LAG_STEPS = 8  # to a sample
PARTNER_APART_M, PARTNER_DELAY_S = 1.6, 0.002


@dataclass(frozen=True, slots=True, eq=False)
class MeasuredLoudspeaker:
    """Off the horizontal plane, it takes the response at the same angle from the front."""

    responses: Floats  # [angles, samples], emitting at `ORIGIN_SAMPLE`
    lags: Floats  # [angles]: how many samples after each the next one arrives

    def response(self, directions: Floats, frequencies_hz: Floats) -> Complexes:
        angles, bins = len(self.responses), len(frequencies_hz)
        turns = np.copysign(np.arccos(np.clip(directions[..., 0], -1, 1)), directions[..., 1]) / (2 * np.pi)
        before = np.floor(turns * angles).astype(int)
        share = (turns * angles - before)[..., None]
        lag = self.lags[before % angles][..., None]
        cycles_a_sample = np.linspace(0, 0.5, bins)
        first, second = (fft.rfft(self.responses[(before + step) % angles], 2 * bins - 2) for step in (0, 1))
        blend = (1 - share) * first + share * second * flight(-lag, cycles_a_sample, 1.0)
        response: Complexes = blend * flight(share * lag - ORIGIN_SAMPLE, cycles_a_sample, 1.0)
        return response.astype(np.complex64)


def backend_from_profile(model: DeviceModel, **options: Any) -> VirtualBackend:
    """A card that feeds each of the profile's loudspeakers, and a partner that is like the first."""
    peak = max(map(_peak, model.each()))  # one for all, so that they keep their balance
    first, *others = (Source(device_from_profile(one, peak), one.outputs) for one in model.each())
    if model.partner_outputs:
        others.append(Source(first.device, model.partner_outputs, PARTNER_APART_M, PARTNER_DELAY_S))
    return VirtualBackend(first.device, outputs=first.outputs, others=tuple(others), **options)


def device_from_profile(model: DeviceModel, peak: float | None = None) -> VirtualDevice:
    """With one loudspeaker's geometry, directivity and direct path. Without those, it is a small box.

    A profile's level is arbitrary, and the virtual card must not clip. So its `peak` becomes a gain of 1.
    """
    device = VirtualDevice(
        sample_rate=model.sample_rate, microphones_m=model.microphones_m, loudspeaker_m=model.loudspeaker_m
    )
    known = model.calibration
    if (directivity := _directivity(model)) is None:
        outwards_deg = azimuth_of(model.loudspeaker_m) if model.name else 0.0
        return replace(device, loudspeaker=replace(BOX, axis_deg=outwards_deg))
    size = fft.fast_size(2 * directivity.shape[1])
    spectra, scale = fft.rfft(directivity, size), 1 / (peak or _peak(model))
    likeness = fft.irfft(np.roll(spectra, -1, 0) * spectra.conj() * scale**2, size * LAG_STEPS)
    lags = (likeness.argmax(1) / LAG_STEPS + size / 2) % size - size / 2
    direct_path = None if known.direct_path is None else _from_origin(known.direct_path, known.origin_sample) * scale
    loudspeaker = MeasuredLoudspeaker(directivity * scale, lags)
    return replace(device, loudspeaker=loudspeaker, direct_path=direct_path, parallax=known.parallax)


def _directivity(model: DeviceModel) -> Floats | None:
    """[angles, samples]. Where none was measured, the direct path stands in for it."""
    known = model.calibration
    if known.directivity is not None:
        return _from_origin(known.directivity, known.origin_sample)
    if known.direct_path is None:
        return None
    path_m = float(np.linalg.norm(model.microphones_m[0] - model.loudspeaker_m))
    flight_samples = round(path_m / speed_of_sound(known.temperature_c) * model.sample_rate)
    return _from_origin(known.direct_path[:1], known.origin_sample + flight_samples) * path_m


def _peak(model: DeviceModel) -> float:
    if (directivity := _directivity(model)) is None:
        return 0.0
    return float(np.abs(fft.rfft(directivity, fft.fast_size(2 * directivity.shape[1]))).max())


def _from_origin(responses: Floats, origin_sample: int) -> Floats:
    """Cut or padded, so that `origin_sample` becomes `ORIGIN_SAMPLE`."""
    return np.pad(responses.astype(np.float32), ((0, 0), (ORIGIN_SAMPLE, 0)))[:, origin_sample:]
