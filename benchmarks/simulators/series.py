"""Series of loudspeakers as a factory makes them: designs, units within their tolerances, and units with a fault.

A unit's parts are filters on the responses of the product's virtual room, so a room is solved once for each design.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
from scipy.signal import lfilter
from simulators.imperfections import LOUDSPEAKERS, ImperfectDevice

from wallsense.base.arrays import Complexes, Floats
from wallsense.calibration.procedure.outcome import Heard, balanced, conclude, for_whole_device
from wallsense.calibration.procedure.steps import OPEN, Setup, Step, accept_turns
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

LEVEL_DBFS = -18.0  # of the calibration. Distortion, compressors and limiters are specified at this level
PEAK = 10 ** (LEVEL_DBFS / 20)
RESPONSE_S = 0.5

# Tolerances, either way and evenly spread. The first two are those of docs/calibration.md.
CAPSULE_DB, RESONANCE_SHARE = 3.0, 0.06
DRIVER_DB, DAMPING_SHARE = 1.0, 0.1
CAPSULE_CORNER_SHARE, INLET_SHARE = 0.2, 0.1
INLET_HZ, INLET_DAMPING = 16_000.0, 0.33  # the resonance of a capsule's sound inlet
BREAK_UPS, BREAK_UP_DB = 6, 6.0  # peaks and dips of the cone from 1 to 8 kHz, which move as the resonance does
HEALTHY_DISTORTION = (0.003, 0.02)


@dataclass(frozen=True, eq=False, kw_only=True)
class Design:
    drivers: tuple[ImperfectDevice, ...]  # each is a loudspeaker of the profile
    resonance_hz: float = 120.0
    port_hz: float = 0.0  # the tuning of a port at the rear
    crossover_hz: float = 0.0  # of a fourth-order Linkwitz-Riley crossover to a tweeter
    capsule_hz: float = 30.0
    capsule_order: int = 1
    dynamics: Callable[[Floats, int], Floats] | None = None  # a compressor or limiter ahead of the amplifier
    quick: bool = False  # whether it is calibrated with the open take alone

    def geometry(self) -> DeviceModel:
        first, named = self.drivers[0], len(self.drivers) > 1
        loudspeakers = [
            Loudspeaker(one.loudspeaker_m, name=str(index + 1), outputs=(index,))
            for index, one in enumerate(self.drivers)
        ]
        return DeviceModel(first.sample_rate, first.microphones_m, tuple(loudspeakers), fed_separately=named)


@dataclass(frozen=True, eq=False, kw_only=True)
class Driver:
    gain: float  # negative if it is wired backwards
    resonance_hz: float
    damping: float
    distortion: float  # the second and third harmonics together, as a share of a tone at LEVEL_DBFS
    break_ups: Floats  # [BREAK_UPS, 3]: hertz, decibels and damping
    woofer_gain: float = 1.0
    tweeter_gain: float = 1.0
    ceiling: float = np.inf  # at which the amplifier clips, as a share of a tone at LEVEL_DBFS


@dataclass(frozen=True, eq=False, kw_only=True)
class Unit:
    design: Design
    drivers: tuple[Driver, ...]
    capsule_gains: Floats  # [microphones], signed
    capsule_corners_hz: Floats
    inlets_hz: Floats
    capsule_ceilings: dict[int, float] = field(default_factory=dict)  # where one clips, as a share of its peak
    mirrored: bool = False  # whether the ring runs the other way round from its first microphone


def draw_unit(design: Design, random: np.random.Generator) -> Unit:
    def within(share: float, size: int | None = None) -> Floats:
        return 1 + random.uniform(-share, share, size)

    count = len(design.drivers[0].microphones_m)
    cone = np.random.default_rng(design.drivers[0].seed).uniform((0, -1, 0.2), (3, 1, 0.5), (BREAK_UPS, 3)).T
    drivers = [
        Driver(
            gain=10 ** (random.uniform(-DRIVER_DB, DRIVER_DB) / 20),
            resonance_hz=design.resonance_hz * within(RESONANCE_SHARE),
            damping=1.3 * within(DAMPING_SHARE),
            distortion=random.uniform(*HEALTHY_DISTORTION),
            break_ups=np.c_[1000 * 2 ** cone[0] * within(RESONANCE_SHARE, BREAK_UPS), BREAK_UP_DB * cone[1], cone[2]],
            tweeter_gain=10 ** (random.uniform(-DRIVER_DB, DRIVER_DB) / 20),
        )
        for _ in design.drivers
    ]
    return Unit(
        design=design,
        drivers=tuple(drivers),
        capsule_gains=10 ** (random.uniform(-CAPSULE_DB, CAPSULE_DB, count) / 20),
        capsule_corners_hz=design.capsule_hz * within(CAPSULE_CORNER_SHARE, count),
        inlets_hz=INLET_HZ * within(INLET_SHARE, count),
    )


class UnitCard:
    """An `AudioBackend`: one unit in a room, which may be changed between takes."""

    def __init__(self, unit: Unit, room: Room, seed: int, volume_db: float = 0.0, noise_dbfs: float = -75.0) -> None:
        self.unit, self.room = unit, room
        self._card = VirtualBackend(unit.design.drivers[0], gain_db=volume_db, noise_dbfs=noise_dbfs, seed=seed)

    def play_and_record(self, excitation: Floats, tail_s: float) -> Floats:
        unit, rate = self.unit, self._card.device.sample_rate
        feeds = {index: fed for index in range(len(unit.drivers)) if (fed := fed_to([index], excitation)).any()}
        responses = [_responses(unit, index, self.room) for index in feeds]
        driven = [_driven(fed, unit.design, unit.drivers[index], rate) for index, fed in feeds.items()]
        heard = self._card.play_through(responses, driven, excitation.shape[-1] + round(tail_s * rate))
        for index, share in unit.capsule_ceilings.items():
            ceiling = share * np.abs(heard[index]).max()
            heard[index] = heard[index].clip(-ceiling, ceiling)
        return heard[-np.arange(len(heard))] if unit.mirrored else heard


def calibrate(unit: Unit, seed: int, duration_s: float = 2.0) -> DeviceModel:
    """The profile that `wallsense calibrate` makes of this unit."""
    setup, card = Setup(unit.design.geometry(), 0.5, 20.0), UnitCard(unit, living_room(), seed)
    sweeps, heard = sweeps_in_turn(setup.device, duration_s, LEVEL_DBFS), [Heard() for _ in unit.drivers]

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
    return (s / hertz) ** 2 + damping * s / hertz + 1


def _high_pass(s: Complexes, hertz: Floats | float, damping: float = 2**0.5) -> Complexes:
    return (s / hertz) ** 2 / _poles(s, hertz, damping)


@lru_cache(maxsize=64)
def _in_room(device: ImperfectDevice, room: Room, port: bool) -> Complexes:
    """[microphones, bins] over RESPONSE_S, without the virtual loudspeaker's own roll-off in the bass."""
    if port:
        place_m = device.loudspeaker_m + np.array([-0.09, 0, -0.04])
        device = replace(device, loudspeaker=LOUDSPEAKERS["omni"], loudspeaker_m=place_m)
    size = round(RESPONSE_S * device.sample_rate)
    s = 1j * np.maximum(device.frequencies_hz(size), 10)
    return fft.rfft(impulse_responses(device, room), size) / _high_pass(s, BASS_HZ, 1.3)


def _responses(unit: Unit, index: int, room: Room) -> Floats:
    """[microphones, samples] of one of a unit's drivers."""
    design, driver, device = unit.design, unit.drivers[index], unit.design.drivers[index]
    size = round(RESPONSE_S * device.sample_rate)
    s = 1j * np.maximum(device.frequencies_hz(size), 1e-3)
    cone = driver.gain * _high_pass(s, driver.resonance_hz, driver.damping)
    port = 0.0
    if design.port_hz:  # at the tuning the cone stands still, and the port does all
        both = cone * _high_pass(s, design.port_hz, 0.8)
        cone = both * _poles(s, design.port_hz, 0.15) / (s / design.port_hz) ** 2
        port = (both - cone) / (1 + s / 400) * _in_room(device, room, True)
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
    """Through the dynamics and the amplifier, and with the driver's harmonics."""
    fed = design.dynamics(fed, rate) if design.dynamics else fed
    tone = np.clip(fed / PEAK, -driver.ceiling, driver.ceiling)
    each = driver.distortion / 2**0.5 / (1 + 3 * driver.distortion / 2**0.5)  # the cube also lowers the fundamental
    return PEAK * (tone + each * (2 * tone**2 - 4 * tone**3))


def _compressed(signal: Floats, rate: int, over_db: float, ratio: float) -> Floats:
    """By a compressor with a time constant of 20 ms, whose threshold a tone at LEVEL_DBFS passes by `over_db`."""
    step = 1 / (0.02 * rate)
    power = lfilter([step], [1, step - 1], signal**2) / (PEAK**2 / 2)
    return signal * 10 ** (-np.maximum(10 * np.log10(power + 1e-12) + over_db, 0) * (1 - 1 / ratio) / 20)


def bass_compressor(fed: Floats, rate: int) -> Floats:
    size = fft.fast_size(len(fed) + rate // 4)
    s, spectrum = 1j * np.fft.rfftfreq(size, 1 / rate), np.fft.rfft(fed, size)
    bass, rest = np.fft.irfft(spectrum * [_poles(s, 120, 2**0.5) ** -2, _high_pass(s, 120) ** 2], size)[:, : len(fed)]
    return rest + _compressed(bass, rate, 10.0, 6.0)


def limiter(fed: Floats, rate: int) -> Floats:
    return _compressed(fed, rate, 3.0, 20.0)


def _cabinet(loudspeaker: str, place_m: tuple[float, ...], count: int = 6, **others) -> tuple[ImperfectDevice]:
    """Its seed chooses the cone's break-ups."""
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
