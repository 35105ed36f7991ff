"""The bass of different loudspeaker builds: ports, subwoofers, open baffles, equalisers and compressors.

A build is a few point sources, each with its own response, plus an optional compressor before them and the capsules'
response after them. The filters are analogue prototypes. Nothing here is shared with the product's model of a
loudspeaker.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage
from simulators.modal_rooms import RATE

from wallsense.base.arrays import Complexes, Floats

Response = Callable[[Complexes], Complexes]  # a transfer function of s = jf, with f in hertz

SPEED_M_S = 343.2
ON_THE_FLOOR = None  # the offset of a subwoofer, which stays in its place when the device moves
RINGING_SAMPLES = RATE // 2  # padding, so that a filter's decay does not wrap round in the FFT
ENVELOPE_S = 0.03  # time over which the compressor measures the level


def high_pass(s: Complexes, corner_hz: float, order: int = 2) -> Complexes:
    """The transfer function of a Butterworth high-pass filter."""
    return low_pass(corner_hz**2 / s, corner_hz, order)


def low_pass(s: Complexes, corner_hz: float, order: int = 2) -> Complexes:
    """The transfer function of a Butterworth low-pass filter."""
    poles = np.exp(1j * np.pi * (2 * np.arange(order) + order + 1) / (2 * order))
    return 1 / np.prod(s[..., None] / corner_hz - poles, -1)


def sealed(s: Complexes) -> Complexes:
    """The transfer function of a driver in a sealed box, with a resonance at 65 Hz and a Q of 0.8."""
    return s**2 / (s**2 + s * 65 / 0.8 + 65**2)


def filtered(samples: Floats, response: Response) -> Floats:
    """Samples [..., samples] at RATE after passing through `response`, with the same shape."""
    size = samples.shape[-1] + RINGING_SAMPLES
    s = 1j * np.maximum(np.fft.rfftfreq(size, 1 / RATE), 0.01)
    return np.fft.irfft(np.fft.rfft(samples, size) * response(s), size)[..., : samples.shape[-1]]


@dataclass(frozen=True, slots=True)
class Source:
    """One radiating part of a loudspeaker, such as a cone or a port."""

    response: Response
    offset_m: tuple[float, float, float] | None = (0.0, 0.0, 0.0)  # from the cone, in the device's frame


@dataclass(frozen=True, slots=True)
class Build:
    """A loudspeaker as a set of point sources, together with the response of the capsules that record it."""

    sources: tuple[Source, ...] = (Source(sealed),)
    capsules: Response = np.ones_like
    compressed_db: float = 0.0  # how much a compressor lowers the bass of a sweep; 0 for no compressor

    def through(self, equaliser: Response) -> "Build":
        """The same loudspeaker with `equaliser` applied to its input."""
        sources = (
            replace(source, response=lambda s, original=source.response: original(s) * equaliser(s))
            for source in self.sources
        )
        return replace(self, sources=tuple(sources))

    def fed(self, sweep: Floats) -> Floats:
        """The signal [samples] that reaches the amplifier. A compressor limits only the band below 140 Hz."""
        if not self.compressed_db:
            return sweep
        bass = filtered(sweep, lambda s: low_pass(s, 140) ** 2)
        width = round(ENVELOPE_S * RATE)
        level = np.sqrt(ndimage.uniform_filter1d(bass**2, width, origin=(width - 1) // 2).clip(1e-12))
        gain = np.minimum(sweep.std() * 10 ** (-self.compressed_db / 20) / level, 1)
        return filtered(sweep, lambda s: high_pass(s, 140) ** 2) + gain * bass

    def free_field_power(self, places_m: Floats, frequencies_hz: Floats) -> Floats:
        """The power [frequencies] radiated in free field, as a ratio to that of one point source with a flat response.

        `places_m` holds the sources' positions as [sources, 3].
        """
        strengths = np.array([source.response(1j * frequencies_hz) for source in self.sources])
        apart_m = np.linalg.norm(places_m[:, None] - places_m, axis=2)
        coupling = np.sinc(2 * apart_m[..., None] * frequencies_hz / SPEED_M_S)
        return np.einsum("if,ijf,jf->f", strengths, coupling, strengths.conj()).real


def vented(tuning_hz: float, port_m: tuple[float, float, float]) -> Build:
    """A ported box. The air in the box is a spring between the cone and the mass of air in the port."""

    def cone(s: Complexes) -> Complexes:
        return high_pass(s, tuning_hz, 4) * (1 + 0.12 * tuning_hz / s + (tuning_hz / s) ** 2)

    return Build((Source(cone), Source(lambda s: high_pass(s, tuning_hz, 4) - cone(s), port_m)))


def satellite(crossover_hz: float, *, with_subwoofer: bool) -> Build:
    """A sealed box that plays above the crossover, with or without a subwoofer that plays below it."""
    top = Source(lambda s: sealed(s) * high_pass(s, crossover_hz) ** 2)
    bottom = Source(lambda s: high_pass(s, 25) * low_pass(s, crossover_hz) ** 2, ON_THE_FLOOR)
    return Build((top, bottom) if with_subwoofer else (top,))


def open_baffle(path_m: float) -> Build:
    """A dipole woofer that is equalised flat on its axis, with a closed tweeter above 800 Hz.

    The woofer's front and back are two sources of opposite sign, `path_m` apart.
    """

    def front(s: Complexes) -> Complexes:
        return sealed(s) * low_pass(s, 800) ** 2 * SPEED_M_S / (2 * np.pi * path_m * s)

    tweeter = Source(lambda s: sealed(s) * high_pass(s, 800) ** 2)
    return Build((tweeter, Source(front, (0.0, 0.0, -0.1)), Source(lambda s: -front(s), (-path_m, 0.0, -0.1))))


def two_way(crossover_hz: float, woofer_sign: int) -> Build:
    """A sealed box with a fourth-order Linkwitz-Riley crossover. A `woofer_sign` of -1 reverses the woofer."""
    return Build().through(lambda s: high_pass(s, crossover_hz) ** 2 + woofer_sign * low_pass(s, crossover_hz) ** 2)


def bass_knob(gain_db: float, middle_hz: float = 110.0) -> Response:
    """A bass control: a second-order low shelf that reaches half of its gain in dB at `middle_hz`."""
    spread = 10 ** (gain_db / 80)
    return lambda s: high_pass(s, middle_hz / spread) / high_pass(s, middle_hz * spread)


PLAIN = Build()
# Each case is a pair of builds: the loudspeaker as it was calibrated, and as it plays at home.
CASES = {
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
