"""The different signals that a device's loudspeakers, and its partner, are fed."""

from dataclasses import dataclass

import numpy as np

from wallsense.dsp.arrays import Floats
from wallsense.dsp.device import DeviceModel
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
