"""Loudspeakers that play one signal, as one loudspeaker in their midst."""

from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np

from wallsense.dsp import fft
from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.device import Calibration, DeviceModel, Loudspeaker
from wallsense.dsp.geometry import heading, speed_of_sound
from wallsense.dsp.preprocessing.device_model.directivity import Polar
from wallsense.dsp.preprocessing.device_model.templates import MOST_ANGLES
from wallsense.dsp.separation.feeds import Mix
from wallsense.dsp.spectra import delay

KEPT_MIXES = 10  # each of eight loudspeakers, and two sums
LEAD_S = 0.002  # ahead of the emission, for the loudspeaker that is nearer to a wall than the middle is
TIMING_HZ = (1000.0, 9000.0)  # the band by which responses at neighbouring angles are lined up


@lru_cache(maxsize=KEPT_MIXES)  # later steps keep their tables for as long as they meet the same object
def playing(device: DeviceModel, mix: Mix) -> DeviceModel:
    """The device with the one loudspeaker that this mix of its own amounts to."""
    pairs = [(gain, loudspeaker) for gain, loudspeaker in zip(mix, device.loudspeakers, strict=True) if gain]
    gains, members = zip(*pairs, strict=True)
    one = members[0] if len(members) == 1 else _summed(members, np.array(gains), device.sample_rate)
    return DeviceModel.of(device.sample_rate, device.microphones_m, [one])


def _summed(members: Sequence[Loudspeaker], gains: Floats, rate: int) -> Loudspeaker:
    """What any of them lacks in calibration, the sum lacks."""
    known = [member.calibration for member in members]
    places_m = np.array([member.position_m for member in members])
    centre_m = np.average(places_m, 0, np.abs(gains))
    origin = max(each.origin_sample for each in known) + round(LEAD_S * rate)
    shifts = np.array([origin - each.origin_sample for each in known], np.float64)
    rays = heading(np.arange(MOST_ANGLES) * 360 / MOST_ANGLES)
    detours = (centre_m - places_m) @ rays.T * rate / speed_of_sound(known[0].temperature_c)

    def total(responses: list[Floats | None], around: bool = False) -> Floats | None:
        present = [each for each in responses if each is not None]
        if len(present) < len(responses):
            return None
        size = fft.fast_size(max(each.shape[-1] for each in present) + 2 * int(shifts.max()))
        spectra = [fft.rfft(each.astype(np.float32), size) for each in present]
        if around:  # their sum has lobes that are narrower than the steps at which each was measured
            spectra = [_at_all_angles(each, late, rate) for each, late in zip(spectra, detours, strict=True)]
        weights = delay(shifts, size) * gains.astype(np.float32)[:, None]
        return fft.irfft(np.sum([each * weight for each, weight in zip(spectra, weights, strict=True)], 0), size)

    calibration = Calibration(
        origin_sample=origin,
        temperature_c=known[0].temperature_c,
        direct_path=total([each.direct_path for each in known]),
        directivity=total([each.directivity for each in known], around=True),
        pickup=total([each.pickup for each in known], around=True),
        parallax=all(each.parallax for each in known),
        on_table=total([each.on_table for each in known]),
        bass_model=_deepest_bass_model(known),
        bass_obstacle=next(filter(None, (each.bass_obstacle for each in known)), None),
    )
    outputs = tuple(sorted({output for member in members for output in member.outputs}))
    return Loudspeaker(centre_m, calibration, " + ".join(member.name for member in members), outputs)


def _deepest_bass_model(known: Sequence[Calibration]) -> Mapping[str, float] | None:
    """That of the loudspeaker which reaches lowest, since the sum's deep bass is mostly its."""
    models = [each.bass_model for each in known if each.bass_model]
    return min(models, key=lambda model: max(model["cone_hz"], model["port_hz"])) if len(models) == len(known) else None


def _at_all_angles(spectra: Complexes, delays: Floats, rate: int) -> Complexes:
    """Responses [angles, ..., bins] round the circle, at as many angles as there are `delays` to add."""
    count, bins = len(spectra), spectra.shape[-1]
    hertz = np.linspace(0, rate / 2, bins)
    polar = Polar.line_up(spectra.reshape(count, -1, bins), 1.0 * ((hertz > TIMING_HZ[0]) & (hertz < TIMING_HZ[1])))
    places = np.arange(len(delays)) * count / len(delays)
    below, between = places.astype(int), (places % 1).astype(np.float32)[:, None, None]
    shapes = polar.shapes[below] * (1 - between) + polar.shapes[(below + 1) % count] * between
    lags = np.interp(places, np.arange(count), polar.lags, period=count) + delays
    turned: Complexes = shapes * delay(lags, 2 * (bins - 1))[:, None]
    return turned.reshape(len(delays), *spectra.shape[1:])
