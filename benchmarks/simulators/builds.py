"""Loudspeakers as they are built, in the bass: ports, subwoofers, open baffles, equalisers and compressors.

A build is a few point sources, each with its own response, and whatever the signal passes before and after them. The
filters are analogue prototypes. Nothing here is shared with the product's model of a loudspeaker.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage
from simulators.modal_rooms import RATE

from wallsense.base.arrays import Complexes, Floats

Response = Callable[[Complexes], Complexes]  # of s, the frequency in hertz times the imaginary unit

SPEED_M_S = 343.2
ON_THE_FLOOR = None  # in place of an offset: a subwoofer's place does not follow the device
RINGING_SAMPLES = RATE // 2
ENVELOPE_S = 0.03  # over which a compressor measures the level


def high_pass(s: Complexes, corner_hz: float, order: int = 2) -> Complexes:
    """Butterworth."""
    return low_pass(corner_hz**2 / s, corner_hz, order)


def low_pass(s: Complexes, corner_hz: float, order: int = 2) -> Complexes:
    """Butterworth."""
    poles = np.exp(1j * np.pi * (2 * np.arange(order) + order + 1) / (2 * order))
    return 1 / np.prod(s[..., None] / corner_hz - poles, -1)


def sealed(s: Complexes) -> Complexes:
    return s**2 / (s**2 + s * 65 / 0.8 + 65**2)


def filtered(samples: Floats, response: Response) -> Floats:
    size = samples.shape[-1] + RINGING_SAMPLES
    s = 1j * np.maximum(np.fft.rfftfreq(size, 1 / RATE), 0.01)
    return np.fft.irfft(np.fft.rfft(samples, size) * response(s), size)[..., : samples.shape[-1]]


@dataclass(frozen=True, slots=True)
class Source:
    response: Response
    offset_m: tuple[float, float, float] | None = (0.0, 0.0, 0.0)  # from the cone, in the device's frame


@dataclass(frozen=True, slots=True)
class Build:
    sources: tuple[Source, ...] = (Source(sealed),)
    capsules: Response = np.ones_like
    compressed_db: float = 0.0  # by how much a compressor lowers the bass of a sweep

    def through(self, equaliser: Response) -> "Build":
        """The same loudspeaker behind a filter."""
        sources = (replace(one, response=lambda s, own=one.response: own(s) * equaliser(s)) for one in self.sources)
        return replace(self, sources=tuple(sources))

    def fed(self, sweep: Floats) -> Floats:
        """What reaches the amplifier. A compressor splits off the bass at 140 Hz, and limits that."""
        if not self.compressed_db:
            return sweep
        bass = filtered(sweep, lambda s: low_pass(s, 140) ** 2)
        width = round(ENVELOPE_S * RATE)
        level = np.sqrt(ndimage.uniform_filter1d(bass**2, width, origin=(width - 1) // 2).clip(1e-12))
        gain = np.minimum(sweep.std() * 10 ** (-self.compressed_db / 20) / level, 1)
        return filtered(sweep, lambda s: high_pass(s, 140) ** 2) + gain * bass

    def free_field_power(self, places_m: Floats, frequencies_hz: Floats) -> Floats:
        """The power that it radiates with its sources at these places [sources, 3] and no room, beside a flat one's."""
        flows = np.array([one.response(1j * frequencies_hz) for one in self.sources])
        apart_m = np.linalg.norm(places_m[:, None] - places_m, axis=2)
        mutual = np.sinc(2 * apart_m[..., None] * frequencies_hz / SPEED_M_S)
        return np.einsum("if,ijf,jf->f", flows, mutual, flows.conj()).real


def vented(tuning_hz: float, port_m: tuple[float, float, float]) -> Build:
    """The air in the box is a spring between the cone and the port, whose air is a mass."""

    def cone(s: Complexes) -> Complexes:
        return high_pass(s, tuning_hz, 4) * (1 + 0.12 * tuning_hz / s + (tuning_hz / s) ** 2)

    return Build((Source(cone), Source(lambda s: high_pass(s, tuning_hz, 4) - cone(s), port_m)))


def satellite(crossover_hz: float, *, with_subwoofer: bool) -> Build:
    top = Source(lambda s: sealed(s) * high_pass(s, crossover_hz) ** 2)
    bottom = Source(lambda s: high_pass(s, 25) * low_pass(s, crossover_hz) ** 2, ON_THE_FLOOR)
    return Build((top, bottom) if with_subwoofer else (top,))


def open_baffle(path_m: float) -> Build:
    """The woofer's two sides, which are equalised flat on the axis, and a closed tweeter above 800 Hz."""

    def front(s: Complexes) -> Complexes:
        return sealed(s) * low_pass(s, 800) ** 2 * SPEED_M_S / (2 * np.pi * path_m * s)

    tweeter = Source(lambda s: sealed(s) * high_pass(s, 800) ** 2)
    return Build((tweeter, Source(front, (0.0, 0.0, -0.1)), Source(lambda s: -front(s), (-path_m, 0.0, -0.1))))


def two_way(crossover_hz: float, woofer_sign: int) -> Build:
    return Build().through(lambda s: high_pass(s, crossover_hz) ** 2 + woofer_sign * low_pass(s, crossover_hz) ** 2)


def bass_knob(gain_db: float, middle_hz: float = 110.0) -> Response:
    """A shelf of the second order."""
    spread = 10 ** (gain_db / 80)
    return lambda s: high_pass(s, middle_hz / spread) / high_pass(s, middle_hz * spread)


PLAIN = Build()
CASES = {  # as it was calibrated, and as it is at home
    "Sealed": (PLAIN, PLAIN),
    "A port at the back": (vented(48, (-0.18, 0.0, -0.08)),) * 2,
    "Capsules that roll off steeply": (Build(capsules=lambda s: high_pass(s, 80, 4)),) * 2,
    "Three ways, split at 200 Hz": (two_way(200, 1),) * 2,
    "A bass control, turned up by 4 dB": (PLAIN, PLAIN.through(bass_knob(4))),
    "A bass control, turned down by 4 dB": (PLAIN, PLAIN.through(bass_knob(-4))),
    "A subwoofer below 90 Hz": (satellite(90, with_subwoofer=False), satellite(90, with_subwoofer=True)),
    "A bass compressor": (Build(compressed_db=8),) * 2,
    "An open baffle": (open_baffle(0.25),) * 2,
    "A woofer that has been reversed": (two_way(2000, 1), two_way(2000, -1)),
}
