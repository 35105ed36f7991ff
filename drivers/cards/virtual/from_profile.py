"""A virtual device that sounds as a profile says a real one does, so that any profile works in the virtual room."""

from dataclasses import dataclass, replace

import numpy as np

from wallsense.drivers.cards.virtual.device import ORIGIN_SAMPLE, VirtualDevice
from wallsense.drivers.cards.virtual.loudspeaker import flight
from wallsense.dsp import fft
from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.geometry import speed_of_sound

LAG_STEPS = 8  # to a sample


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


def device_from_profile(model: DeviceModel) -> VirtualDevice:
    """With the profile's geometry, directivity and direct path. Without those, its loudspeaker is a small box."""
    device = VirtualDevice(
        sample_rate=model.sample_rate, microphones_m=model.microphones_m, loudspeaker_m=model.loudspeaker_m
    )
    known = model.calibration
    if known.directivity is not None:
        directivity = _from_origin(known.directivity, known.origin_sample)
    elif known.direct_path is not None:
        path_m = float(np.linalg.norm(model.microphones_m[0] - model.loudspeaker_m))
        flight_samples = round(path_m / speed_of_sound(known.temperature_c) * model.sample_rate)
        directivity = _from_origin(known.direct_path[:1], known.origin_sample + flight_samples) * path_m
    else:
        return device
    size = fft.fast_size(2 * directivity.shape[1])
    spectra = fft.rfft(directivity, size)
    scale = 1 / np.abs(spectra).max()  # a profile's level is arbitrary, and the virtual card must not clip
    likeness = fft.irfft(np.roll(spectra, -1, 0) * spectra.conj() * scale**2, size * LAG_STEPS)
    lags = (likeness.argmax(1) / LAG_STEPS + size / 2) % size - size / 2
    direct_path = None if known.direct_path is None else _from_origin(known.direct_path, known.origin_sample) * scale
    loudspeaker = MeasuredLoudspeaker(directivity * scale, lags)
    return replace(device, loudspeaker=loudspeaker, direct_path=direct_path, parallax=known.parallax)


def _from_origin(responses: Floats, origin_sample: int) -> Floats:
    """Cut or padded, so that `origin_sample` becomes `ORIGIN_SAMPLE`."""
    return np.pad(responses.astype(np.float32), ((0, 0), (ORIGIN_SAMPLE, 0)))[:, origin_sample:]
