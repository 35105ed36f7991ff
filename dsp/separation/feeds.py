"""The different signals that a device's loudspeakers, and its partner, are fed.

Loudspeakers that play one signal, as one loudspeaker in their midst.

Which loudspeakers a feed really reaches. Each has its own direct sound, by which it is known.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.dsp import fft
from wallsense.dsp.device import Calibration, DeviceModel, Loudspeaker
from wallsense.dsp.geometry import heading, speed_of_sound
from wallsense.dsp.preprocessing.device_model import MAX_ANGLES
from wallsense.dsp.preprocessing.direct_sound import fit_unchanged
from wallsense.dsp.preprocessing.directivity import Polar
from wallsense.dsp.preprocessing.segment import Segment
from wallsense.dsp.spectra import delay, to_working_rate
from wallsense.dsp.take import fed_to

Mix = tuple[float, ...]  # the gain with which each of a device's loudspeakers plays a signal


@dataclass(frozen=True, slots=True)
class Feed:
    outputs: tuple[int, ...]  # it is their mean
    mix: Mix
    to_partner: bool = False
    for_bass: bool = False  # a sum that serves for that alone

    @property
    def is_own(self) -> bool:
        return any(self.mix)


def feeds_of(device: DeviceModel) -> tuple[Feed, ...]:
    """Loudspeakers on the same outputs share a feed. Each of the partner's outputs is one, and they come last."""
    wired = [tuple(sorted(loudspeaker.outputs)) for loudspeaker in device.loudspeakers]
    own = [Feed(outputs, tuple(float(each == outputs) for each in wired)) for outputs in dict.fromkeys(wired)]
    return (*own, *(Feed((output,), (0.0,) * len(wired), True) for output in device.partner_outputs))


def common_feed(device: DeviceModel) -> Feed:
    """One signal on all outputs."""
    outputs = tuple(sorted({output for feed in feeds_of(device) for output in feed.outputs}))
    return Feed(outputs, (1.0,) * len(device.loudspeakers), bool(device.partner_outputs))


def played_feeds(device: DeviceModel, excitation: Floats) -> dict[Feed, Floats]:
    """The signal of each feed that is not silent. Equal ones become one."""
    if excitation.ndim == 1:
        return {common_feed(device): excitation}
    played: dict[Feed, Floats] = {}
    for feed in feeds_of(device):
        signal = fed_to(feed.outputs, excitation)
        if twin := next((other for other in played if np.array_equal(played[other], signal)), None):
            mix = tuple(np.add(twin.mix, feed.mix).tolist())
            played[Feed(twin.outputs + feed.outputs, mix, twin.to_partner or feed.to_partner)] = played.pop(twin)
        elif signal.any():
            played[feed] = signal
    return dict(sorted(played.items(), key=lambda item: not item[0].is_own))  # the partner's stay last


KEPT_MIXES = 10  # each of eight loudspeakers, and two sums
LEAD_S = 0.002  # ahead of the emission, for the loudspeaker that is nearer to a wall than the middle is
TIMING_HZ = (1000.0, 9000.0)  # the band by which responses at neighbouring angles are lined up


@lru_cache(maxsize=KEPT_MIXES)  # later steps keep their tables for as long as they meet the same object
def playing(device: DeviceModel, mix: Mix) -> DeviceModel:
    """The device with the one loudspeaker that this mix of its own amounts to."""
    pairs = [(gain, loudspeaker) for gain, loudspeaker in zip(mix, device.loudspeakers, strict=True) if gain]
    gains, members = zip(*pairs, strict=True)
    one = members[0] if len(members) == 1 else _summed(members, np.array(gains), device.sample_rate)
    return replace(device, loudspeakers=(one,), partner_outputs=())


def _summed(members: Sequence[Loudspeaker], gains: Floats, rate: int) -> Loudspeaker:
    """What any of them lacks in calibration, the sum lacks."""
    known = [member.calibration for member in members]
    places_m = np.array([member.position_m for member in members])
    centre_m = np.average(places_m, 0, np.abs(gains))
    origin = max(each.origin_sample for each in known) + round(LEAD_S * rate)
    shifts = np.array([origin - each.origin_sample for each in known], np.float64)
    rays = heading(np.arange(MAX_ANGLES) * 360 / MAX_ANGLES)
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


CLEARLY_BETTER = 0.4  # of what the profile's wiring leaves unexplained, for another to be believed
WELL_FITTED = 0.04  # of the first cycle's energy: warmth and tolerances leave as much, so nothing is clearly better
MAX_MISFIT = 0.4  # of the first cycle's energy: with more, the sound is no loudspeaker's in particular
DEAD_GAIN = 0.03  # beside the loudest feed, 30 dB: what is left is another's crosstalk


class Recognition(NamedTuple):
    mix: Mix
    gain: float  # over the calibration, or 0 if there is none to compare with


def check_wiring(heard: dict[Feed, Recognition], device: DeviceModel) -> tuple[dict[Feed, Mix], list[str]]:
    """The mix that plays each feed that sounds at all, and a warning for each loudspeaker that is not as expected."""
    least = DEAD_GAIN * max(each.gain for each in heard.values())
    mixes = {feed: each.mix for feed, each in heard.items() if not 0 < each.gain < least}
    warnings = []
    for index, loudspeaker in enumerate(device.loudspeakers):
        reached = [feed for feed, mix in mixes.items() if mix[index]]
        warnings += [
            f"Loudspeaker {loudspeaker.name} is wired to {_listed(feed.outputs)}, which the profile gives to "
            f"{playing(device, feed.mix).loudspeaker.name}. Change the wiring, or the profile's channels."
            for feed in reached
            if not feed.mix[index]
        ]
        if not reached and any(feed.mix[index] for feed in heard):
            warnings.append(
                f"Loudspeaker {loudspeaker.name} is silent on {_listed(loudspeaker.outputs)}. "
                "Check the driver and its wiring."
            )
    return mixes, warnings


def _listed(outputs: tuple[int, ...]) -> str:
    return f"output {' and '.join(map(str, outputs))}"


def recognise(segment: Segment, device: DeviceModel, expected: Mix) -> Recognition:
    """The expected mix, unless the direct sound clearly fits one loudspeaker alone, one more, or one fewer."""
    known = [loudspeaker.calibration for loudspeaker in device.loudspeakers]
    paths = [
        to_working_rate(k.direct_path, k.origin_sample, device.sample_rate) for k in known if k.direct_path is not None
    ]
    if len(paths) < len(known):
        return Recognition(expected, 0.0)

    def fit(mix: Mix) -> tuple[float, float]:
        return fit_unchanged(segment, np.tensordot(np.array(mix, np.float32), paths, 1))

    misfit, gain = fit(expected)
    each = np.eye(len(known))
    rivals = np.vstack([each, np.where(each, np.equal(expected, 0), expected)])
    mixes = set(map(tuple, rivals[rivals.any(1)].tolist())) - {expected} if misfit > WELL_FITTED else ()
    (other_misfit, other_gain), other = min(((fit(mix), mix) for mix in mixes), default=((1, 0), expected))
    is_better = other_misfit < min(CLEARLY_BETTER * misfit, MAX_MISFIT)
    return Recognition(other, other_gain) if is_better else Recognition(expected, gain)
