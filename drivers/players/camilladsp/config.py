"""A CamillaDSP config as plain data, and our part of it: filters whose names start with `wallsense_`.

Which CamillaDSP a config file is for. No filter step loads in both version 2 and version 3.

Following a config's mixers, to learn which captured channels end up in which loudspeaker.

Our filters stand ahead of the mixers, so they need the numbers of captured channels. A loudspeaker's `channels` are
those on which it was swept, and the config does not say where that was. If the sweep went through CamillaDSP, they are
captured channels. If it went straight to the card, they are playback channels. Both readings are tried. Either
only one of them tells the loudspeakers apart, or they agree, unless a mixer swaps the channels.
"""

import math
import re
import subprocess
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeAlias

from wallsense.base.text import shortened
from wallsense.dsp.correction.biquad import Biquad, BiquadType
from wallsense.dsp.correction.design import Correction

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


# Versions 2 and 3 have these sample formats. The last is a template's, which is filled in for each stream.
EARLY_FORMATS = ("S16LE", "S24LE", "S24LE3", "S32LE", "FLOAT32LE", "FLOAT64LE", "$format$")
NO_FORMAT_IN_2 = ("Jack", "CoreAudio")
TYPES_SINCE_3 = ("RawFile", "WavFile", "SignalGenerator")
KEYS_SINCE_3 = {
    *("volume_limit", "multithreaded", "worker_threads"),
    *("labels", "wav_header", "stop_on_inactive", "link_volume_control", "link_mute_control"),
}
PATIENCE_S = 5.0


def major_version(config: Config) -> int:
    """Any later one may be given as 3."""
    pipeline, ours = parts(config)[1], own_names(config)
    theirs = [step for step in pipeline if not is_own_step(step, ours)]
    # Our own steps come late, since an earlier release may have guessed wrong.
    if version := _by_steps(theirs) or _by_devices(config["devices"]) or _by_steps(pipeline) or _installed():
        return version
    raise CannotJoin(
        "it could be for CamillaDSP 2 or 3, whose steps differ. Put camilladsp on the PATH, or add a step to the "
        "pipeline: {type: Filter, channel: 0, names: []} for version 2, or {type: Filter, names: []} for version 3"
    )


def _by_steps(pipeline: list[Config]) -> int | None:
    return next((2 if "channel" in step else 3 for step in pipeline if step.get("type") == "Filter"), None)


def _by_devices(devices: Config) -> int | None:
    if devices["capture"].get("type") == "File":
        return 2
    ends = [end for end in (devices["capture"], devices.get("playback")) if isinstance(end, dict)]
    is_later = KEYS_SINCE_3 & {key for part in (devices, *ends) for key in part} or any(
        end.get("type") in TYPES_SINCE_3
        or (end.get("format") not in EARLY_FORMATS and end.get("type") not in NO_FORMAT_IN_2)
        for end in ends
    )
    return 3 if is_later else None


def _installed() -> int | None:
    with suppress(OSError, subprocess.TimeoutExpired):
        done = subprocess.run(
            ["camilladsp", "--version"], stdin=subprocess.DEVNULL, capture_output=True, timeout=PATIENCE_S
        )
        if found := re.search(rb"CamillaDSP (\d+)\.", done.stdout):
            return int(found[1])
    return None


Reach: TypeAlias = list[set[int]]  # for each captured channel, the playback channels that it is heard on
Channels: TypeAlias = tuple[tuple[int, ...], ...]  # for each loudspeaker, some channels


def on_captured_channels(correction: Correction, config: Config, count: int) -> Correction:
    """The correction, with each loudspeaker on those of the `count` captured channels that feed it and no other.

    If the mixers blend the loudspeakers' signals, as into mono, no channel is left to any one of them. The result then
    lists no loudspeakers, so that every channel gets the common filter.
    """
    if all(own.filters == correction.filters for own in correction.loudspeakers) and len(correction.loudspeakers) < 2:
        return correction  # every channel gets the same filter, wherever it leads
    reach, swept = _reach(config, count), [set(own.channels) for own in correction.loudspeakers]
    through_mixers = [{output for channel in own if channel < count for output in reach[channel]} for own in swept]
    readings = {found for outputs in (through_mixers, swept) if all(found := _own_inputs(outputs, reach))}
    if not readings:
        return replace(correction, loudspeakers=())
    inputs = [sorted(set().union(*each_reading)) for each_reading in zip(*readings, strict=True)]
    if len(set().union(*inputs)) < sum(map(len, inputs)):
        raise CannotJoin(
            "its mixers swap the loudspeakers' channels, so it is unclear which filter belongs on which. Take the swap "
            "out of the mixer, and make it in the player or with the cables"
        )
    moved = (replace(own, channels=tuple(fed_by)) for own, fed_by in zip(correction.loudspeakers, inputs, strict=True))
    return replace(correction, loudspeakers=tuple(moved))


def _own_inputs(outputs: Sequence[set[int]], reach: Reach) -> Channels:
    """For each loudspeaker's playback channels, the captured channels that are heard there and in no other's.

    A playback channel that several loudspeakers share, such as a subwoofer's, belongs to none of them.
    """
    own_outputs = [{output for output in own if sum(output in other for other in outputs) == 1} for own in outputs]
    fed = [[number for number, own in enumerate(own_outputs) if own & heard_on] for heard_on in reach]
    return tuple(
        tuple(channel for channel, loudspeakers in enumerate(fed) if loudspeakers == [number])
        for number in range(len(outputs))
    )


def _reach(config: Config, count: int) -> Reach:
    reach = [{channel} for channel in range(count)]
    for step in parts(config)[1]:
        if step.get("type") == "Mixer" and not step.get("bypassed"):
            links = _links(config, str(step.get("name")))
            if links is not None:
                reach = [{output for source, output in links if source in heard_on} for heard_on in reach]
    return reach


def _links(config: Config, name: str) -> set[tuple[int, int]] | None:
    """A mixer's audible pairs of source and destination.

    None if the config defines no such mixer. CamillaDSP names that mistake itself, and plays nothing meanwhile.
    """
    for token, value in (
        ("$samplerate$", config["devices"].get("samplerate")),
        ("$channels$", config["devices"]["capture"].get("channels")),
    ):
        name = name.replace(token, str(value or token))
    mixers = config.get("mixers") or {}
    if "$" in name and name not in mixers:
        raise CannotJoin(f"its mixer {shortened(name)} is chosen for each stream, so it cannot be followed. Name one")
    try:
        if name not in mixers:
            return None
        return {
            (int(source["channel"]), int(mapping["dest"]))
            for mapping in mixers[name]["mapping"]
            for source in mapping["sources"]
            if not mapping.get("mute") and _is_audible(source)
        }
    except (TypeError, ValueError, LookupError, AttributeError, OverflowError):
        raise CannotJoin(
            f"its mixer {shortened(name)} cannot be followed. Give each entry of its `mapping` a `dest`, and `sources` "
            "that each have a `channel`"
        ) from None


def _is_audible(source: Any) -> bool:
    return not source.get("mute") and not (source.get("scale") == "linear" and source.get("gain") == 0)
