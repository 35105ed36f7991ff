"""A CamillaDSP config as plain data, and our part of it: filters whose names start with `wallsense_`."""

import math
from typing import Any, TypeAlias

from wallsense.dsp.correction.biquad import Biquad, BiquadType

PREFIX = "wallsense_"
PREAMP = f"{PREFIX}preamp"
TYPES: dict[BiquadType, str] = {"peaking": "Peaking", "low_shelf": "Lowshelf", "high_shelf": "Highshelf"}
# The first release wrote these with no prefix. They are known by their names and their shelf.
UNPREFIXED = ["preamp", *(f"band_{number}" for number in range(1, 9))]
UNPREFIXED_SHELF = {"parameters": {"type": "Lowshelf", "freq": 60, "q": 0.707}}

Config: TypeAlias = dict[str, Any]


class CannotJoin(Exception):
    """It says why, in words that can follow a colon."""


def parts(config: Any) -> tuple[Config, list[Config]]:
    """The filters and the pipeline, of a config that has the shape of one."""
    devices = config.get("devices") if isinstance(config, dict) else None
    if not isinstance(devices, dict) or not isinstance(devices.get("capture"), dict):
        raise CannotJoin("it has no devices.capture, so it is no CamillaDSP config")
    filters, pipeline = config.get("filters"), config.get("pipeline")
    if not isinstance(filters, dict | None):
        raise CannotJoin("its `filters` is no mapping of names to filters")
    if not isinstance(pipeline, list | None) or not all(isinstance(step, dict) for step in pipeline or ()):
        raise CannotJoin("its `pipeline` is no list of steps")
    return filters or {}, pipeline or []


def sample_rate(config: Config) -> int | None:
    """None in a template, which another program fills in for each stream."""
    return rate if type(rate := config["devices"].get("samplerate")) is int and rate > 0 else None


def names_in(step: Config) -> list[Any]:
    return names if isinstance(names := step.get("names"), list) else []


def own_names(config: Config) -> list[str]:
    filters, pipeline = parts(config)
    unprefixed = UNPREFIXED in map(names_in, pipeline) and includes(filters.get("band_1"), UNPREFIXED_SHELF)
    return [name for name in filters if str(name).startswith(PREFIX)] + UNPREFIXED * unprefixed


def is_own_step(step: Config, ours: list[str]) -> bool:
    return bool(names := names_in(step)) and all(name in ours or str(name).startswith(PREFIX) for name in names)


def own_bands(config: Config) -> dict[str, Biquad]:
    """Those in the pipeline, by name and in its order."""
    filters, pipeline = parts(config)
    names = (name for step in pipeline for name in names_in(step) if str(name).startswith(PREFIX))
    return {
        name: Biquad(kind, given["freq"], given["gain"], given["q"])
        for name in names
        for kind in TYPES
        if (given := _numbers(filters.get(name), {"type": "Biquad", "parameters": {"type": TYPES[kind]}}))
        and "gain" in given
        and min(given.get("freq", 0), given.get("q", 0)) > 0
    }


def own_preamp_db(config: Config) -> float:
    return _numbers(parts(config)[0].get(PREAMP), {"type": "Gain", "parameters": {}}).get("gain", 0.0)


def with_values(config: Config, preamp_db: float, bands: dict[str, Biquad]) -> Config:
    """Our filters set to these. One that is right already stays as its last editor wrote it."""
    filters, new = parts(config)[0], {PREAMP: {"type": "Gain", "parameters": {"gain": preamp_db}}}
    for name, band in bands.items():
        values = {"type": TYPES[band.type], "freq": band.frequency_hz, "gain": band.gain_db, "q": band.q}
        new[name] = {"type": "Biquad", "parameters": values}
    new |= {name: filters[name] for name in new if includes(filters.get(name), new[name])}
    return config | {"filters": new | filters | new}


def includes(found: Any, wanted: Any) -> bool:
    """Equal, but for rounding and further keys: CamillaDSP and its GUI list every option, also those not given."""
    if isinstance(wanted, dict):
        return isinstance(found, dict) and all(key in found and includes(found[key], wanted[key]) for key in wanted)
    if isinstance(wanted, list):
        return isinstance(found, list) and len(found) == len(wanted) and all(map(includes, found, wanted))
    if isinstance(wanted, float) and isinstance(found, float):
        return found is wanted or math.isclose(found, wanted, rel_tol=1e-6)  # it may be built for single precision
    return found is wanted or bool(found == wanted)


def _numbers(definition: Any, kind: Config) -> dict[str, float]:
    """The parameters of a filter of this kind, as far as they are numbers that it could run with."""
    given = definition["parameters"] if includes(definition, kind) else {}
    limits = {"gain": 150, "freq": 1e6, "q": 1e3}
    return {
        key: float(given[key])
        for key, limit in limits.items()
        if isinstance(given.get(key), int | float) and abs(given[key]) <= limit
    }
