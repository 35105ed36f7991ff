"""Putting a correction into a CamillaDSP config.

A change to the pipeline resets every filter in it, with a click, and would undo what its owner has set there. So while
our steps have room for a correction, only the values of our filters change.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import product, takewhile
from typing import Any

from wallsense.drivers.players.camilladsp.config import (
    PREAMP,
    PREFIX,
    CannotJoin,
    Config,
    is_own_step,
    major_version,
    names_in,
    on_captured_channels,
    own_bands,
    own_names,
    parts,
    sample_rate,
    with_values,
)
from wallsense.drivers.players.channels import MUSIC_RATES, by_channel, channels_needed, empty_slots, playable_at
from wallsense.drivers.players.export_settings import DEFAULT_CHANNELS, ExportSettings
from wallsense.dsp.correction.biquad import Biquad
from wallsense.dsp.correction.design import Correction

MAX_CHANNELS = 256
CHUNK_SIZE = 1024
FARTHEST_GLIDE_OCTAVES = 0.5  # a band that is further from every present one starts from 0 dB, if a slot is free


def whole_config(correction: Correction, settings: ExportSettings) -> Config:
    """From ALSA to ALSA, for version 3 and later, which choose a device's sample format themselves."""
    channels = channels_needed(correction, settings.channels or DEFAULT_CHANNELS)
    devices = {
        "samplerate": settings.sample_rate,
        "chunksize": CHUNK_SIZE,
        "enable_rate_adjust": True,  # the two devices have a clock each, so without it the buffer runs dry or over
        "capture": {"type": "Alsa", "channels": channels, "device": settings.capture_device},
        "playback": {"type": "Alsa", "channels": channels, "device": settings.playback_device},
    }
    return joined({"devices": devices}, correction)


def joined(config: Any, correction: Correction, version: int | None = None) -> Config:
    """The config with this correction ahead of any mixer. Without a `version`, the config has to show its own."""
    filters, present = parts(config)[0], own_bands(config)
    count, version = _channel_count(config["devices"]["capture"], correction), version or major_version(config)
    correction = playable_at(correction, [rate] if (rate := sample_rate(config)) else MUSIC_RATES)
    correction = on_captured_channels(correction, config, count or 1)
    bands: dict[str, Biquad] = {}
    steps: list[Config] = []
    for label, channels, own in by_channel(correction, count or 1):
        stem, wanted = f"{PREFIX}{label}band_", own.filters
        slots = {name: band for name, band in present.items() if name.startswith(stem)}
        has_room = Counter(band.type for band in wanted) <= Counter(slot.type for slot in slots.values())
        if PREAMP not in filters or not has_room:
            slots = {f"{stem}{number}": slot for number, slot in enumerate(empty_slots(wanted), 1)}
        bands |= _placed(wanted, slots)
        steps += _steps([PREAMP, *slots], channels if count else (), version)
    unused = set(own_names(config)) - {PREAMP, *bands}
    kept = {name: definition for name, definition in filters.items() if name not in unused}
    return with_values(config | {"filters": kept, "pipeline": _pipeline(config, steps)}, correction.preamp_db, bands)


def _placed(bands: Sequence[Biquad], slots: dict[str, Biquad]) -> dict[str, Biquad]:
    """Each band in the slot from which it has the shortest way to glide. The other slots go to 0 dB where they are."""

    def way(pair: tuple[int, str]) -> tuple[float, float]:
        band, slot = bands[pair[0]], slots[pair[1]]
        if not slot.gain_db:
            return FARTHEST_GLIDE_OCTAVES, band != slot
        return abs(math.log2(band.frequency_hz / slot.frequency_hz)), abs(band.gain_db - slot.gain_db)

    places: dict[str, int] = {}
    for index, name in sorted(product(range(len(bands)), slots), key=way):
        if bands[index].type == slots[name].type and name not in places and index not in places.values():
            places[name] = index
    return {name: bands[places[name]] if name in places else replace(slots[name], gain_db=0.0) for name in slots}


def _pipeline(config: Config, steps: list[Config]) -> list[Config]:
    """The config's own if it runs these steps already. Otherwise they come first, bypassed if the old ones were."""
    ours, pipeline = own_names(config), parts(config)[1]
    before_mixer = list(takewhile(lambda step: step.get("type") != "Mixer", pipeline))
    if _own_parts(pipeline) == _own_parts(before_mixer) == steps and all(name.startswith(PREFIX) for name in ours):
        return pipeline
    theirs = [step for step in pipeline if not is_own_step(step, ours)]
    if any(name in ours for step in theirs for name in names_in(step)):
        raise CannotJoin("one of its own steps uses a filter of ours. Take that name out of the step")
    is_bypassed = any(step.get("bypassed") for step in pipeline if is_own_step(step, ours))
    return [*(step | {"bypassed": True} if is_bypassed else step for step in steps), *theirs]


def _own_parts(pipeline: list[Config]) -> list[Config]:
    """The steps that run filters of ours, without what an owner or a GUI has added to them."""
    return [
        {key: step[key] for key in ("type", "channel", "channels") if step.get(key) is not None} | {"names": names}
        for step in pipeline
        if (names := [name for name in names_in(step) if str(name).startswith(PREFIX)])
    ]


def _channel_count(capture: Config, correction: Correction) -> int | None:
    """None where only the captured file or the stream knows, and nothing has to be told apart."""
    count = capture.get("channels")
    if count == "$channels$" or (count is None and capture.get("type") == "WavFile"):
        return channels_needed(correction) if correction.loudspeakers else None
    if type(count) is not int or not 1 <= count <= MAX_CHANNELS:
        raise CannotJoin(f"its devices.capture.channels is no number from 1 to {MAX_CHANNELS}")
    return count


def _steps(names: list[str], channels: tuple[int, ...], version: int) -> list[Config]:
    if version >= 3:  # a step that names no channels takes them all
        return [{"type": "Filter", **({"channels": list(channels)} if channels else {}), "names": names}]
    if not channels:
        raise CannotJoin("version 2 needs a step for each channel, so give devices.capture.channels as a number")
    return [{"type": "Filter", "channel": channel, "names": list(names)} for channel in channels]
