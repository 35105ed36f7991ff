"""Speakers as a factory makes them, for end_of_line.py: designs, and units that vary within tolerances or are faulty.

A unit's parts are modelled as filters on the responses of the product's virtual room. So a room's responses are
computed only once for each design. Throughout this file, `damping` means 1 / Q, and `s` is jf with f in hertz.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
from scipy.signal import lfilter
from simulators.imperfections import LOUDSPEAKERS, ImperfectDevice

from wallsense.base.arrays import Complexes, Floats
from wallsense.calibration.procedure.outcome import balanced, conclude, for_whole_device
from wallsense.calibration.procedure.steps import OPEN, AcceptedTakes, Setup, Step, accept_turns
from wallsense.drivers.cards.virtual.acoustics import impulse_responses
from wallsense.drivers.cards.virtual.backend import VirtualBackend
from wallsense.drivers.cards.virtual.device import BASS_HZ, BOX
from wallsense.drivers.cards.virtual.room import Room, living_room
from wallsense.dsp import fft
from wallsense.dsp.device import DeviceModel, Loudspeaker
from wallsense.dsp.geometry import ring
from wallsense.dsp.separation.turns import sweeps_in_turn
from wallsense.dsp.sweep import TAIL_S
from wallsense.dsp.take import Take, fed_to

LEVEL_DBFS = -18.0  # the calibration's level, at which distortion, compressors and limiters are specified
PEAK = 10 ** (LEVEL_DBFS / 20)  # the amplitude of a tone at that level
RESPONSE_S = 0.5  # length of an impulse response

# The largest deviation of each part, in dB or as a fraction. Deviations are uniformly distributed in both directions.
# The first two tolerances are those of docs/calibration.md.
CAPSULE_DB = 3.0  # a capsule's sensitivity
RESONANCE_TOLERANCE = 0.06  # the frequency of a driver's resonance, and of each break-up
DRIVER_DB = 1.0  # a driver's sensitivity
DAMPING_TOLERANCE = 0.1  # a driver's damping
CAPSULE_CORNER_TOLERANCE = 0.2  # a capsule's low corner frequency
INLET_TOLERANCE = 0.1  # the resonance frequency of a capsule's sound inlet

INLET_HZ = 16_000.0  # nominal resonance of a capsule's sound inlet
INLET_DAMPING = 0.33
BREAK_UPS = 6  # number of the cone's peaks and dips, which lie from 1 to 8 kHz
BREAK_UP_DB = 6.0  # their largest height or depth
HEALTHY_DISTORTION = (0.003, 0.02)  # range of a good driver's total harmonic distortion


@dataclass(frozen=True, eq=False, kw_only=True)
class Design:
    """The nominal values of a series of speakers."""

    drivers: tuple[ImperfectDevice, ...]  # each is a loudspeaker of the profile
    resonance_hz: float = 120.0
    port_hz: float = 0.0  # tuning of a port at the rear; 0 for a sealed box
    crossover_hz: float = 0.0  # frequency of a fourth-order Linkwitz-Riley crossover; 0 for no tweeter
    capsule_hz: float = 30.0  # the capsules' low corner frequency
    capsule_order: int = 1  # order of their roll-off: 1 or 4
    dynamics: Callable[[Floats, int], Floats] | None = None  # a compressor or limiter ahead of the amplifier
    quick: bool = False  # whether the design is calibrated with only the take in the open

    def geometry(self) -> DeviceModel:
        """The uncalibrated model, which holds only what the maker would write into a profile."""
        first, named = self.drivers[0], len(self.drivers) > 1
        loudspeakers = [
            Loudspeaker(one.loudspeaker_m, name=str(index + 1), outputs=(index,))
            for index, one in enumerate(self.drivers)
        ]
        return DeviceModel(first.sample_rate, first.microphones_m, tuple(loudspeakers), fed_separately=named)


@dataclass(frozen=True, eq=False, kw_only=True)
class Driver:
    """One loudspeaker of a unit, as it was built."""

    gain: float  # amplitude relative to nominal; negative if the driver is wired backwards
    resonance_hz: float
    damping: float
    distortion: float  # the second and third harmonics together, relative to a tone at LEVEL_DBFS
    break_ups: Floats  # [BREAK_UPS, 3]: frequency in hertz, gain in decibels, and damping
    woofer_gain: float = 1.0
    tweeter_gain: float = 1.0
    ceiling: float = np.inf  # the amplitude at which the amplifier clips, relative to a tone at LEVEL_DBFS


@dataclass(frozen=True, eq=False, kw_only=True)
class Unit:
    """One speaker as it was built, with the actual value of each part."""

    design: Design
    drivers: tuple[Driver, ...]
    capsule_gains: Floats  # [microphones]; negative for a capsule of reversed polarity
    capsule_corners_hz: Floats
    inlets_hz: Floats
    # The level at which a capsule clips, as a fraction of its peak in the take, by the capsule's index.
    capsule_ceilings: dict[int, float] = field(default_factory=dict)
    mirrored: bool = False  # whether the ring is wired in reverse order, starting from its first microphone


def draw_unit(design: Design, random: np.random.Generator) -> Unit:
    """A random healthy unit of the design."""

    def within(tolerance: float, size: int | None = None) -> Floats:
        return 1 + random.uniform(-tolerance, tolerance, size)

    count = len(design.drivers[0].microphones_m)
    nominal_break_ups = (
        np.random.default_rng(design.drivers[0].seed).uniform((0, -1, 0.2), (3, 1, 0.5), (BREAK_UPS, 3)).T
    )
    drivers = [
        Driver(
            gain=10 ** (random.uniform(-DRIVER_DB, DRIVER_DB) / 20),
            resonance_hz=design.resonance_hz * within(RESONANCE_TOLERANCE),
            damping=1.3 * within(DAMPING_TOLERANCE),
            distortion=random.uniform(*HEALTHY_DISTORTION),
            break_ups=np.c_[
                1000 * 2 ** nominal_break_ups[0] * within(RESONANCE_TOLERANCE, BREAK_UPS),
                BREAK_UP_DB * nominal_break_ups[1],
                nominal_break_ups[2],
            ],
            tweeter_gain=10 ** (random.uniform(-DRIVER_DB, DRIVER_DB) / 20),
        )
        for _ in design.drivers
    ]
    return Unit(
        design=design,
        drivers=tuple(drivers),
        capsule_gains=10 ** (random.uniform(-CAPSULE_DB, CAPSULE_DB, count) / 20),
        capsule_corners_hz=design.capsule_hz * within(CAPSULE_CORNER_TOLERANCE, count),
        inlets_hz=INLET_HZ * within(INLET_TOLERANCE, count),
    )


class UnitCard:
    """An `AudioBackend` that plays and records with one unit in a room. The room may be changed between takes."""

    def __init__(self, unit: Unit, room: Room, seed: int, volume_db: float = 0.0, noise_dbfs: float = -75.0) -> None:
        self.unit, self.room = unit, room
        self._card = VirtualBackend(unit.design.drivers[0], gain_db=volume_db, noise_dbfs=noise_dbfs, seed=seed)

    def play_and_record(self, excitation: Floats, tail_s: float) -> Floats:
        unit, rate = self.unit, self._card.device.sample_rate
        feeds = {index: fed for index in range(len(unit.drivers)) if (fed := fed_to([index], excitation)).any()}
        responses = [_responses(unit, index, self.room) for index in feeds]
        driven = [_driven(fed, unit.design, unit.drivers[index], rate) for index, fed in feeds.items()]
        heard = self._card.play_through(responses, driven, excitation.shape[-1] + round(tail_s * rate))
        for index, fraction in unit.capsule_ceilings.items():
            ceiling = fraction * np.abs(heard[index]).max()
            heard[index] = heard[index].clip(-ceiling, ceiling)
        return heard[-np.arange(len(heard))] if unit.mirrored else heard


def calibrate(unit: Unit, seed: int, duration_s: float = 2.0) -> DeviceModel:
    """The model that `wallsense calibrate` would make of this unit."""
    setup, card = Setup(unit.design.geometry(), 0.5, 20.0), UnitCard(unit, living_room(), seed)
    sweeps, heard = sweeps_in_turn(setup.device, duration_s, LEVEL_DBFS), [AcceptedTakes() for _ in unit.drivers]

    def take(step: Step) -> Take:
        card.room = living_room() if step == OPEN else living_room((0.5, step.azimuth_deg))
        taken = Take(card.play_and_record(sweeps, TAIL_S), sweeps, setup.device.sample_rate)
        accept_turns(step, taken, setup, heard)
        return taken

    open_take = take(OPEN)
    for azimuth_deg in () if unit.design.quick else range(0, 360, 30):
        take(Step.before_wall(azimuth_deg))
    return balanced(for_whole_device(setup.device, [conclude(own, None) for own in heard]), open_take).model


def _poles(s: Complexes, hertz: Floats | float, damping: float) -> Complexes:
    """The denominator of a second-order section that resonates at `hertz`."""
    return (s / hertz) ** 2 + damping * s / hertz + 1


def _high_pass(s: Complexes, hertz: Floats | float, damping: float = 2**0.5) -> Complexes:
    return (s / hertz) ** 2 / _poles(s, hertz, damping)


@lru_cache(maxsize=64)
def _in_room(device: ImperfectDevice, room: Room, port: bool) -> Complexes:
    """The spectra [microphones, frequencies] from the cone, or from the rear port, to the microphones.

    The virtual loudspeaker's built-in bass roll-off is divided out, so that each unit can apply its own.
    """
    if port:
        place_m = device.loudspeaker_m + np.array([-0.09, 0, -0.04])
        device = replace(device, loudspeaker=LOUDSPEAKERS["omni"], loudspeaker_m=place_m)
    size = round(RESPONSE_S * device.sample_rate)
    s = 1j * np.maximum(device.frequencies_hz(size), 10)
    return fft.rfft(impulse_responses(device, room), size) / _high_pass(s, BASS_HZ, 1.3)


def _responses(unit: Unit, index: int, room: Room) -> Floats:
    """The impulse responses [microphones, samples] from one of a unit's drivers through the room and the capsules."""
    design, driver, device = unit.design, unit.drivers[index], unit.design.drivers[index]
    size = round(RESPONSE_S * device.sample_rate)
    s = 1j * np.maximum(device.frequencies_hz(size), 1e-3)
    cone = driver.gain * _high_pass(s, driver.resonance_hz, driver.damping)
    port = 0.0
    if design.port_hz:  # at the tuning frequency the cone almost stands still, and the port radiates the sound
        cone_and_port = cone * _high_pass(s, design.port_hz, 0.8)
        cone = cone_and_port * _poles(s, design.port_hz, 0.15) / (s / design.port_hz) ** 2
        port = (cone_and_port - cone) / (1 + s / 400) * _in_room(device, room, True)
    if design.crossover_hz:
        woofer, tweeter = _poles(s, design.crossover_hz, 2**0.5) ** -2, _high_pass(s, design.crossover_hz) ** 2
        cone *= driver.woofer_gain * woofer + driver.tweeter_gain * tweeter
    for hertz, gain_db, damping in driver.break_ups:
        cone *= _poles(s, hertz, damping * 10 ** (gain_db / 40)) / _poles(s, hertz, damping / 10 ** (gain_db / 40))
    corners_hz = unit.capsule_corners_hz[:, None]
    low_cut = s / (s + corners_hz) if design.capsule_order == 1 else _high_pass(s, design.capsule_hz) ** 2
    capsules = unit.capsule_gains[:, None] * low_cut / _poles(s, unit.inlets_hz[:, None], INLET_DAMPING)
    return fft.irfft(((cone * _in_room(device, room, False) + port) * capsules).astype(np.complex64), size)


def _driven(fed: Floats, design: Design, driver: Driver, rate: int) -> Floats:
    """The signal [samples] after the compressor or limiter, the amplifier's clipping and the driver's distortion."""
    fed = design.dynamics(fed, rate) if design.dynamics else fed
    tone = np.clip(fed / PEAK, -driver.ceiling, driver.ceiling)
    # The amplitude of each of the two harmonics, allowing for the cubic term, which also lowers the fundamental.
    harmonic = driver.distortion / 2**0.5 / (1 + 3 * driver.distortion / 2**0.5)
    return PEAK * (tone + harmonic * (2 * tone**2 - 4 * tone**3))


def _compressed(signal: Floats, rate: int, over_db: float, ratio: float) -> Floats:
    """The signal after a compressor with a time constant of 20 ms, whose threshold is `over_db` below LEVEL_DBFS."""
    step = 1 / (0.02 * rate)
    power = lfilter([step], [1, step - 1], signal**2) / (PEAK**2 / 2)
    return signal * 10 ** (-np.maximum(10 * np.log10(power + 1e-12) + over_db, 0) * (1 - 1 / ratio) / 20)


def bass_compressor(fed: Floats, rate: int) -> Floats:
    """Compress the band below 120 Hz by 6:1, from 10 dB below the calibration's level."""
    size = fft.fast_size(len(fed) + rate // 4)
    s, spectrum = 1j * np.fft.rfftfreq(size, 1 / rate), np.fft.rfft(fed, size)
    bass, rest = np.fft.irfft(spectrum * [_poles(s, 120, 2**0.5) ** -2, _high_pass(s, 120) ** 2], size)[:, : len(fed)]
    return rest + _compressed(bass, rate, 10.0, 6.0)


def limiter(fed: Floats, rate: int) -> Floats:
    """Compress the whole band by 20:1, from 3 dB below the calibration's level."""
    return _compressed(fed, rate, 3.0, 20.0)


def _cabinet(loudspeaker: str, place_m: tuple[float, ...], count: int = 6, **others) -> tuple[ImperfectDevice]:
    """The `drivers` of a design with one loudspeaker and `count` microphones. `seed` chooses the cone's break-ups."""
    parts = {"loudspeaker": LOUDSPEAKERS[loudspeaker], "loudspeaker_m": np.array(place_m, float)}
    return (ImperfectDevice(**parts, microphones_m=ring(count, 0.02 + 0.003 * count), **others),)


DESIGNS = {
    "sealed": Design(drivers=_cabinet("box", (0, 0, -0.09), seed=1)),
    "puck": Design(drivers=_cabinet("omni", (0, 0, -0.06), 4, sample_rate=16_000, seed=2), resonance_hz=160),
    "two-way": Design(
        drivers=_cabinet("asymmetric", (0.04, 0, -0.12), 8, housing=True, seed=3), resonance_hz=80, crossover_hz=2500
    ),
    "rear port": Design(drivers=_cabinet("directional", (0.03, 0, -0.12), seed=4), resonance_hz=65, port_hz=55),
    "steep capsules": Design(drivers=_cabinet("box", (0.02, 0, -0.1), 7, seed=5), capsule_hz=70, capsule_order=4),
    "bass compressor": Design(drivers=_cabinet("box", (0, 0, -0.1), seed=6), resonance_hz=90, dynamics=bass_compressor),
    "limiter": Design(drivers=_cabinet("box", (0.02, 0, -0.08), housing=True, seed=7), dynamics=limiter),
    "quick profile": Design(drivers=_cabinet("box", (0.03, 0, -0.09), housing=True, seed=8), quick=True),
    "stereo": Design(
        drivers=tuple(
            replace(_cabinet("box", (0.03, y_m, -0.09), seed=9)[0], loudspeaker=replace(BOX, axis_deg=axis_deg))
            for y_m, axis_deg in ((0.06, 40), (-0.06, -40))
        )
    ),
}
