"""Takes in a few furnished homes, from the wave solver's stored responses, and the calibrated devices to go with them.

tests/data/homes/README.md says how the responses are made.
"""

from functools import cache

from paths import DATA
from remembered import remembered
from simulators.homes.cabinets import CABINETS
from simulators.homes.store import Store
from simulators.homes.takes import calibrate, impulse_responses, record

FOLDER = DATA / "homes"
PLACES = ("table", "sideboard", "kitchen", "bookcase", "attic")
HOMES = [(cabinet, place) for cabinet in CABINETS for place in PLACES]


@cache
@remembered
def calibration(cabinet, on_table):
    """The outcome of the product's own calibration. Without `on_table`, that optional take is left out."""
    return calibrate(Store(FOLDER, CABINETS[cabinet], ideal=True), on_table)


def model(cabinet, on_table=True):
    return calibration(cabinet, on_table).model


@cache
def take(cabinet, place, number=0):
    """A take in one of PLACES, or in a place of the calibration: "open", "on_table", "wall_090" and so on.

    Each `number` gives another latency, gain and noise.
    """
    return record(*_stored(cabinet, place), number)


@cache
def responses(cabinet, place):
    """The impulse responses of the same place, for tests that need no sweep."""
    return impulse_responses(*_stored(cabinet, place))


def truth(cabinet, place):
    return _stored(cabinet, place)[1].truth


def _stored(cabinet, place):
    store = Store(FOLDER, CABINETS[cabinet], ideal=True)
    return store, store.load(f"{place}_1_0" if place in PLACES else place)
