"""Which loudspeakers a feed really reaches. Each has its own direct sound, by which it is known."""

from typing import NamedTuple

import numpy as np

from wallsense.dsp.device import DeviceModel
from wallsense.dsp.preprocessing.direct_sound.fit import fit_unchanged
from wallsense.dsp.preprocessing.segment import Segment
from wallsense.dsp.separation.feeds import Feed, Mix
from wallsense.dsp.separation.summing import playing
from wallsense.dsp.spectra import to_working_rate

CLEARLY_BETTER = 0.4  # of what the profile's wiring leaves unexplained, for another to be believed
WELL_FITTED = 0.04  # of the first cycle's energy: warmth and tolerances leave as much, so nothing is clearly better
MOST_MISFIT = 0.4  # of the first cycle's energy: with more, the sound is no loudspeaker's in particular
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
    is_better = other_misfit < min(CLEARLY_BETTER * misfit, MOST_MISFIT)
    return Recognition(other, other_gain) if is_better else Recognition(expected, gain)
