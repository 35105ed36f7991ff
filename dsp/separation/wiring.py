"""Which loudspeakers a feed really reaches. Each has its own direct sound, by which it is known."""

from typing import NamedTuple

import numpy as np

from wallsense.dsp import fft
from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.preprocessing.direct_sound.first_arrival import REACH
from wallsense.dsp.preprocessing.segment import STRONGEST, Segment
from wallsense.dsp.preprocessing.weighting import useful_band
from wallsense.dsp.separation.feeds import Feed, Mix
from wallsense.dsp.separation.summing import playing
from wallsense.dsp.spectra import SHORT, SIZE, delay, resized, smooth, to_working_rate

SIGNATURE = np.arange(-14, 7)  # samples around the direct sound's peak: few walls are heard so soon
OVERSAMPLING = 4
FAINTEST = 0.01  # of the strongest arrival's power, for an arrival to be the direct sound
CLEARLY_BETTER = 0.4  # of what the profile's wiring leaves unexplained, for another to be believed
WELL_FITTED = 0.04  # of the signature's energy: warmth and tolerances leave as much, so nothing is clearly better
MOST_MISFIT = 0.4  # of the signature's energy: with more, the sound is no loudspeaker's in particular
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
            f"{playing(device, feed.mix).name}. Change the wiring, or the profile's channels."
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
        to_working_rate(k.direct_path, k.origin_sample, device.sample_rate, SHORT)
        for k in known
        if k.direct_path is not None
    ]
    if len(paths) < len(known):
        return Recognition(expected, 0.0)
    each = np.eye(len(known))
    rivals = np.vstack([each, np.where(each, np.equal(expected, 0), expected)])
    mixes = list(dict.fromkeys([expected, *map(tuple, rivals[rivals.any(1)].tolist())]))
    templates = np.tensordot(np.array(mixes, np.float32), paths, 1)
    level = smooth(np.sqrt(np.mean(np.abs(templates[0]) ** 2, 0)))
    flatten = (useful_band(segment.device_rate) / (level + 0.1 * level.mean())).astype(np.complex64)
    fractions = delay(-np.arange(OVERSAMPLING) / OVERSAMPLING)[:, None]
    heard = fft.irfft(segment.spectra * (resized(flatten, SIZE) * fractions), SIZE)
    heard = heard[..., STRONGEST - REACH : STRONGEST + 2 * len(SIGNATURE)]
    own, *others = (templates * flatten * segment.passband).astype(np.complex64)
    fits = [_fit(heard, own)]
    fits += [_fit(heard, template) for template in others if fits[0][0] > WELL_FITTED]
    misfits, gains = np.transpose(fits)
    best = int(np.argmin(misfits))
    chosen = best if misfits[best] < min(CLEARLY_BETTER * misfits[0], MOST_MISFIT) else 0
    return Recognition(mixes[chosen], float(gains[chosen]))


def _fit(heard: Floats, template: Complexes) -> tuple[float, float]:
    """The share of an arrival that the template leaves where it fits best, and its gain. Capsules may be inverted.

    `heard` is [fractions of a sample, microphones, samples].
    """
    pulses = fft.irfft(template, SHORT)
    signature = pulses.take(np.argmax(np.sum(pulses**2, 0)) + SIGNATURE, 1, mode="wrap")
    windows = np.lib.stride_tricks.sliding_window_view(heard, len(SIGNATURE), 2)
    matches = np.abs(np.einsum("fmlt,mt->fml", windows, signature)).sum(1)
    energies = np.lib.stride_tricks.sliding_window_view(np.sum(heard**2, 1), len(SIGNATURE), 1).sum(2)
    own = float(np.sum(signature**2)) + 1e-30
    likeness = (matches / own * matches / (energies + FAINTEST * energies.max() + 1e-30)).ravel()
    return 1 - float(likeness.max()), float(matches.ravel()[likeness.argmax()]) / own
