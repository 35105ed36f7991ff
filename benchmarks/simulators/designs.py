"""Healthy devices of many designs: one-way or two-way, sealed or ported, with arrays of 4 to 8 microphones.

A design holds the nominal values. A unit is one device built to that design, within the manual's tolerances.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import signal
from simulators.imperfections import ImperfectDevice

from wallsense.base.arrays import Complexes, Floats
from wallsense.drivers.cards.virtual.device import BASS_HZ, AnalyticRadiator, delay_spectrum
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.device import Loudspeaker as ProfileLoudspeaker
from wallsense.dsp.geometry import heading, ring

# Each crossover: the order of a Butterworth section, how many are in series, and the tweeter's polarity.
CROSSOVERS = {
    "first-order": (1, 1, 1),
    "LR2": (1, 2, -1),
    "third-order": (3, 1, 1),
    "LR4": (2, 2, 1),
    "LR8": (4, 2, 1),
}
CAPSULE_SD_DB = 1.0  # standard deviation of a capsule's sensitivity, so that nearly all are within ±3 dB
CAPSULE_PLACE_SD_M = 0.0002  # standard deviation of a capsule's position along each axis
RESONANCE_TOLERANCE = 0.06  # largest relative deviation of the driver's resonance, or of the port's tuning
BREAK_UP_TOLERANCE = 0.02  # largest relative deviation of the frequency of each of the cone's peaks and dips
CROSSOVER_TOLERANCE = 0.02  # largest relative deviation of the crossover frequency
TWEETER_TOLERANCE_DB = 0.5  # largest deviation of the tweeter's level from the woofer's


@dataclass(frozen=True)
class Tweeter:
    """A tweeter, and the crossover between it and the woofer."""

    radiator: AnalyticRadiator
    offset_m: tuple[float, float, float]  # from the woofer
    crossover: str
    crossover_hz: float
    gain: float = 1.0

    def ways(self, s: Complexes) -> tuple[Complexes, Complexes]:
        """The crossover's responses for the woofer and for the tweeter, at s = jf with f in hertz."""
        order, sections, polarity = CROSSOVERS[self.crossover]
        low = 1 / _butterworth(order, s / self.crossover_hz)
        return low**sections, polarity * self.gain * (low * (s / self.crossover_hz) ** order) ** sections


@dataclass(frozen=True)
class Drivers:
    """The woofer, port and tweeter that sound when one output plays. It serves as a `Radiator`.

    Attributes:
        resonance_hz: The woofer's resonance in a sealed box, or the tuning of a ported box.
        quality: The Q of the sealed box.
        port_m: The offset from the woofer to the port, or None for a sealed box.
        break_ups: The cone's peaks and dips, each as a frequency in hertz, a gain in decibels and a Q.
    """

    woofer: AnalyticRadiator
    resonance_hz: float
    quality: float
    port_m: tuple[float, float, float] | None
    break_ups: tuple[tuple[float, float, float], ...]
    tweeter: Tweeter | None

    def response(self, directions: Floats, frequencies_hz: Floats) -> Complexes:
        """The complex response [..., frequencies] towards the unit vectors `directions` [..., 3]."""
        s = (1j * np.maximum(frequencies_hz, 1e-3)).astype(np.complex64)
        # Cancel the bass roll-off that every virtual `Loudspeaker` has, because this class adds its own.
        without_own_bass = _resonator(s / BASS_HZ, 1 / 1.3) / (s / BASS_HZ) ** 2
        for centre_hz, gain_db, quality in self.break_ups:
            root = 10 ** (gain_db / 40)
            without_own_bass *= _resonator(s / centre_hz, quality / root) / _resonator(s / centre_hz, quality * root)

        def from_place(offset_m: tuple[float, float, float]) -> Complexes:
            return delay_spectrum(-(directions @ np.array(offset_m))[..., None], frequencies_hz)

        box = s / self.resonance_hz
        if self.port_m is None:
            bass = box**2 / _resonator(box, self.quality)
        else:  # at the tuning frequency the cone almost stands still, and the port radiates the sound
            total = box**4 / _butterworth(4, box)
            cone = total * _resonator(box, 7.0) / box**2
            bass = cone + (total - cone) * from_place(self.port_m)
        woofer = self.woofer.response(directions, frequencies_hz) * (without_own_bass * bass)
        if self.tweeter is None:
            return woofer
        low, high = self.tweeter.ways(s)
        tweeter = self.tweeter.radiator.response(directions, frequencies_hz) * from_place(self.tweeter.offset_m)
        return woofer * low + tweeter * high

    def as_built(self, random: np.random.Generator) -> "Drivers":
        """A copy with every value varied at random within its tolerance."""

        def varied(value: float, tolerance: float) -> float:
            return value * (1 + random.uniform(-tolerance, tolerance))

        tweeter = self.tweeter and replace(
            self.tweeter,
            crossover_hz=varied(self.tweeter.crossover_hz, CROSSOVER_TOLERANCE),
            gain=10 ** (random.uniform(-TWEETER_TOLERANCE_DB, TWEETER_TOLERANCE_DB) / 20),
        )
        break_ups = tuple((varied(centre_hz, BREAK_UP_TOLERANCE), *rest) for centre_hz, *rest in self.break_ups)
        resonance_hz = varied(self.resonance_hz, RESONANCE_TOLERANCE)
        return replace(self, resonance_hz=resonance_hz, break_ups=break_ups, tweeter=tweeter)


@dataclass(frozen=True, eq=False)
class Design:
    """The nominal values of a device."""

    description: str
    loudspeakers: tuple[ImperfectDevice, ...]  # one for each output, all with the same array

    def geometry(self) -> DeviceModel:
        """The uncalibrated model, which holds only what the maker would write into a profile."""
        names = ("left", "right") if len(self.loudspeakers) > 1 else ("",)
        listed = [
            ProfileLoudspeaker(one.loudspeaker_m, name=name, outputs=(output,))
            for output, (name, one) in enumerate(zip(names, self.loudspeakers, strict=True))
        ]
        return DeviceModel(
            self.loudspeakers[0].sample_rate, self.loudspeakers[0].microphones_m, tuple(listed), fed_separately=True
        )

    def unit(self, random: np.random.Generator) -> list[ImperfectDevice]:
        """Build one random unit. Returns a device for each loudspeaker, all with the same capsules."""
        nominal_m, capsule_seed = self.loudspeakers[0].microphones_m, int(random.integers(2**32))
        on_rim = nominal_m.any(1, keepdims=True)  # a central capsule is not displaced, so that it still faces no side
        places_m = random.normal(nominal_m, CAPSULE_PLACE_SD_M * on_rim)
        return [
            replace(device, loudspeaker=device.loudspeaker.as_built(random), microphones_m=places_m, seed=capsule_seed)
            for device in self.loudspeakers
        ]


def draw_design(random: np.random.Generator, stereo: bool = False) -> Design:
    """A random design. A stereo cabinet has the same drivers on its left and on its right."""
    count, radius_m = int(random.integers(4, 9)), random.uniform(0.03, 0.055)
    around = ring(count - 1 if count == 7 else count, radius_m)[:: random.choice([1, -1])]
    turn = random.uniform(0, 360)
    microphones_m = around @ np.stack([heading(turn), heading(turn + 90), [0, 0, 1]])
    if count == 7:
        microphones_m = np.vstack([np.zeros(3), microphones_m])
    array = ImperfectDevice(
        sample_rate=int(random.choice([16_000, 44_100, 48_000, 48_000, 48_000])),
        microphones_m=microphones_m,
        housing=bool(random.random() < 0.5),
        tolerance_db=CAPSULE_SD_DB,
    )
    ahead_m, below_m, seed = random.uniform(0.04 * stereo, 0.07), random.uniform(0.06, 0.16), random.integers(2**32)
    loudspeakers = tuple(
        replace(
            array,
            loudspeaker_m=ahead_m * heading(axis_deg) - [0, 0, below_m],
            loudspeaker=_draw_drivers(np.random.default_rng(seed), axis_deg),
        )
        for axis_deg in ((70.0, -70.0) if stereo else (0.0,))
    )
    drivers = loudspeakers[0].loudspeaker
    words = [f"{count} microphones at {1000 * radius_m:.0f} mm", f"{array.sample_rate} Hz"]
    words.append("ported" if drivers.port_m else "sealed")
    if tweeter := drivers.tweeter:
        words.append(f"{tweeter.crossover} at {tweeter.crossover_hz:.0f} Hz")
    if stereo:
        words.append("stereo")
    return Design(", ".join(words), loudspeakers)


def _draw_drivers(random: np.random.Generator, axis_deg: float) -> Drivers:
    """A random woofer that faces `axis_deg`. It has a tweeter in 70% of designs, and a port in 35%."""
    radius_m = random.uniform(0.05, 0.11)
    ahead, left, up = heading(axis_deg), heading(axis_deg + 90), np.array([0.0, 0.0, 1.0])

    def radiator(cone_m: float, aim_deg: float) -> AnalyticRadiator:
        """The cabinet shades, and the cone beams, wavelengths shorter than about its own circumference."""
        shadows = ((65 / radius_m, random.uniform(0.3, 0.6)), (110 / cone_m, random.uniform(0.2, 0.4)))
        edges = ((radius_m * random.uniform(0.6, 1), 0.0), (-radius_m, 0.0), (0.0, random.uniform(0.04, 0.1)))
        return AnalyticRadiator(shadows, random.uniform(1, 1.6), radius_m, edges, axis_deg + aim_deg)

    tweeter = None
    if random.random() < 0.7:
        offset_m = random.uniform(-0.01, 0.01) * ahead + random.choice([0, 0, 0.03, -0.03]) * left
        tweeter = Tweeter(
            radiator(0.012, random.choice([0, 0, 30, -45, 90])),
            tuple(offset_m + random.uniform(0, 0.05) * up),
            str(random.choice(list(CROSSOVERS))),
            random.uniform(1500, 4500),
        )
    ported = random.random() < 0.35
    port_m = tuple(random.choice([0, -2 * radius_m]) * ahead - 0.05 * up) if ported else None
    break_ups = tuple(
        (1000 * 8 ** random.random(), random.uniform(-6, 6), random.uniform(2, 6)) for _ in range(random.integers(5))
    )
    resonance_hz = random.uniform(45, 80) if ported else random.uniform(60, 140)
    woofer = radiator(radius_m * random.uniform(0.3, 0.6), 0.0)
    return Drivers(woofer, resonance_hz, random.uniform(0.6, 1.1), port_m, break_ups, tweeter)


def _resonator(s: Complexes, quality: float) -> Complexes:
    """The denominator of a second-order section, with `s` normalised to its resonance."""
    return s**2 + s / quality + 1


def _butterworth(order: int, s: Complexes) -> Complexes:
    """The denominator of a Butterworth filter, with `s` normalised to its corner frequency."""
    return np.polyval(np.poly(signal.buttap(order)[1]).real.astype(np.float32), s)
