"""The driver and capsules of one unit of a series. Its maker calibrates one unit, and every home has another."""

import numpy as np
from simulators.homes.places import seeded
from simulators.homes.store import Store

from wallsense.base.arrays import Complexes, Floats

IDEAL_CAPSULE_DB, CAPSULE_DB = 1.0, 3.0  # either way: the tightest and the loosest grade that is sold
CAPSULE_HZ = (25.0, 35.0)  # the low corner
PORT_HZ, PORT_QUALITY = (14_000.0, 18_000.0), 3.0  # the resonance of a capsule's sound inlet
RESONANCE_SHARE = 0.1  # either way, of a driver's resonance and of its quality
BREAK_UPS = 6  # peaks and dips of the cone and its grille, which all of a series have
BREAK_UP_HZ, BREAK_UP_DB, BREAK_UP_QUALITY = (1000.0, 8000.0), 8.0, (2.0, 6.0)
BREAK_UP_SHARE = 0.04  # either way, by which each lies elsewhere in another unit


def transducers(store: Store, serial: str | None, frequencies_hz: Floats) -> Complexes:
    """[microphones, frequencies]: a driver in a closed box, and the capsules. The calibrated unit has no serial."""
    name, driver, s = store.cabinet.name, store.cabinet.drivers[store.driver], 1j * frequencies_hz
    shape, within_db = (len(store.cabinet.microphones_m), 1), IDEAL_CAPSULE_DB if store.ideal else CAPSULE_DB
    reel = seeded(name, "capsules", *filter(None, [serial]))
    response = 10 ** (reel.uniform(-within_db, within_db, shape) / 20) * s / (s + reel.uniform(*CAPSULE_HZ, shape))

    series, unit = seeded(name, "series"), seeded(name, store.driver, serial)

    def varied(value: float, share: float) -> float:
        return value * (1 + unit.uniform(-share, share)) if serial else value

    resonance_hz, quality = varied(driver.resonance_hz, RESONANCE_SHARE), varied(driver.quality, RESONANCE_SHARE)
    response *= (s / resonance_hz) ** 2 / _resonator(s / resonance_hz, quality)
    if store.ideal:
        return response
    for _ in range(BREAK_UPS):
        centre_hz = varied(np.exp(series.uniform(*np.log(BREAK_UP_HZ))), BREAK_UP_SHARE)
        quality, root = series.uniform(*BREAK_UP_QUALITY), 10 ** (series.uniform(-BREAK_UP_DB, BREAK_UP_DB) / 40)
        response *= _resonator(s / centre_hz, quality / root) / _resonator(s / centre_hz, quality * root)
    return response / _resonator(s / reel.uniform(*PORT_HZ, shape), PORT_QUALITY)


def _resonator(s: Complexes, quality: float) -> Complexes:
    return s**2 + s / quality + 1
