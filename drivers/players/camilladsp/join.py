"""Joining a CamillaDSP config: putting a correction into it, and leaving the rest as it is.

The correction is a preamp and a set of slots for each group of channels, in steps ahead of any mixer.
When its pipeline changes, CamillaDSP resets every filter, which clicks. Rewriting our steps would also undo what the
user has set on them. So as long as the present slots can hold a correction, only the values of our filters change.
When they cannot, all groups get the full number at once, so that the pipeline need not change again.

Each function takes a config as plain data, and returns a new one. `fir.py` gives CamillaDSP a FIR instead.
"""

import math
from collections.abc import Container, Sequence
from dataclasses import replace
from functools import reduce
from itertools import chain, product, takewhile
from operator import and_
from typing import Any, NamedTuple

from wallsense.drivers.players.adapting import (
    LOUDER_UNSTEERED,
    MUSIC_RATES,
    channel_corrections,
    channel_groups,
    channels_needed,
    of_kind,
    playable_at,
)
from wallsense.drivers.players.camilladsp.config import (
    BIQUAD_TYPES,
    PREAMP,
    PREFIX,
    CannotJoin,
    Config,
    channels_after_us,
    filters_of,
    is_our_name,
    is_our_step,
    is_steering,
    is_users_mixer,
    major_version,
    matches,
    mixers_of,
    names_in,
    our_bands,
    our_filters,
    our_mixers,
    pipeline_of,
    sample_rate,
)
from wallsense.drivers.players.camilladsp.routing import on_captured_channels
from wallsense.drivers.players.export_settings import DEFAULT_CHANNELS, ExportSettings
from wallsense.drivers.players.slots import count_types, empty_slots, fitted_to, too_few_slots, warn_once
from wallsense.dsp.correction.equaliser import Biquad, Correction

MAX_CHANNELS = 256  # of a config's capture device
CHUNK_SIZE = 1024  # samples a block, in a config that we generate
# A new band takes over a slot that is in use, and glides from its frequency, if that is within this distance.
# Otherwise it prefers an unused slot, and fades in from 0 dB.
MAX_GLIDE_OCTAVES = 0.5

TOO_FEW_SLOTS = too_few_slots("CamillaDSP's config", f"take your own filters out of the steps that run {PREAMP}")

# wallsense 0.1 wrote its filters with no prefix, always beginning with these two. Joining them would correct twice.
UNPREFIXED_FILTERS = {
    "band_1": {"parameters": {"type": "Lowshelf", "freq": 60, "q": 0.707}},
    "band_2": {"parameters": {"type": "Peaking", "freq": 70}},
}


class _Group(NamedTuple):
    """Captured channels that run the same biquads of ours."""

    channels: tuple[int, ...]
    slots: dict[str, Biquad]  # by name, in the order in which they run


def whole_config(correction: Correction, settings: ExportSettings) -> Config:
    """A new config that plays from one ALSA device to another through the correction."""
    channels = channels_needed(correction, settings.channels or DEFAULT_CHANNELS)
    return joined(bare_config(settings, channels, channels), correction)


def bare_config(settings: ExportSettings, captured_channels: int, played_channels: int) -> Config:
    """A config with only its devices. It names no sample format, so it needs CamillaDSP 3 or later to choose one."""
    devices = {
        "samplerate": settings.sample_rate,
        "chunksize": CHUNK_SIZE,
        "enable_rate_adjust": True,  # each device has its own clock, so without this the buffer would empty or overflow
        "capture": {"type": "Alsa", "channels": captured_channels, "device": settings.capture_device},
        "playback": {"type": "Alsa", "channels": played_channels, "device": settings.playback_device},
    }
    return {"devices": devices}


def joined(config: Any, correction: Correction, version: int | None = None) -> Config:
    """The config with this correction in place of any correction or steering that it had.

    `version` is CamillaDSP's major version. If it is not given, it is worked out from the config.

    Raises:
        CannotJoin: if that is not safe.
    """
    wanted, is_whole = joined_nearest(config, correction, version)
    if not is_whole:
        warn_once(TOO_FEW_SLOTS)
    return wanted


def joined_nearest(config: Any, correction: Correction, version: int | None) -> tuple[Config, bool]:
    """What `joined` returns, and whether that holds the whole correction and not only the nearest that fits."""
    check_not_corrected_twice(config)
    count = _captured_channel_count(config["devices"]["capture"])
    if is_steering(config) and channels_after_us(config) != count:
        raise CannotJoin(
            f"it captures {count} channels, and only the steering makes the number that the rest of it needs. Make "
            f"the two numbers equal. {LOUDER_UNSTEERED}, so turn the volume down"
        )
    version = version or major_version(config)
    rate = sample_rate(config)
    rates = [rate] if rate else MUSIC_RATES
    correction = playable_at(correction, rates)
    if not count:  # a step for a channel that some stream lacks would make CamillaDSP refuse the config
        correction = replace(correction, loudspeakers=of_kind(correction, "loudspeaker", "partner"))
        count = channels_needed(correction) if correction.loudspeakers else None
    correction = on_captured_channels(correction, config, count or 1)

    present = _present_groups(config, count, version)
    groups = _refilled(present, correction)
    is_whole = True
    if present and not groups and _shares_a_step(config):  # our steps cannot be replaced
        slots = reduce(and_, (count_types(group.slots.values()) for group in present))
        correction = fitted_to(slots, correction, rates)
        own = replace(correction, loudspeakers=of_kind(correction, "loudspeaker"))
        groups = _refilled(present, correction) or _refilled(present, own)
        is_whole = not groups
    groups = groups or [
        _Group(group.channels, new_slots(group.label, group.correction.filters))
        for group in channel_groups(correction, count or 1)
    ]
    bands = {name: band for group in groups for name, band in group.slots.items()}
    config = with_our_steps(config, _steps(groups, count, version), {})
    return with_values(config, correction.preamp_db, bands), is_whole


def check_not_corrected_twice(config: Any) -> None:
    if matches(filters_of(config), UNPREFIXED_FILTERS):
        raise CannotJoin(
            "its filters `preamp` and `band_1` to `band_8` are a correction from wallsense 0.1, so the music would be "
            "corrected twice. Delete those filters, and the step that runs them"
        )


def new_slots(label: str, bands: Sequence[Biquad]) -> dict[str, Biquad]:
    """A full set of slots for the channel group with this label, by name, with the values that apply these bands."""
    slots = {f"{PREFIX}{label}band_{number}": slot for number, slot in enumerate(empty_slots(bands), 1)}
    return _assign_slots(bands, slots)


def refilled_slots(slots: dict[str, Biquad], bands: Sequence[Biquad]) -> dict[str, Biquad]:
    """These slots with the values that apply these bands. The result is empty if they have no room."""
    return _assign_slots(bands, slots) if count_types(bands) <= count_types(slots.values()) else {}


def _present_groups(config: Config, count: int | None, version: int) -> list[_Group]:
    """The groups that the config has. There are none unless it runs each channel through one, as we would have it."""
    channels_by_names: dict[tuple[str, ...], list[int]] = {}
    for step in _our_part_of(pipeline_of(config)):
        listed = step.get("channels", [step.get("channel")])
        channels = [
            channel for channel in range(count or 1) if not count or (type(listed) is list and channel in listed)
        ]
        channels_by_names.setdefault(tuple(map(str, names_in(step)[1:])), []).extend(channels)

    bands = our_bands(config)
    all_names = [name for names in channels_by_names for name in names]
    all_channels = sorted(channel for channels in channels_by_names.values() for channel in channels)
    if all_names != list(bands) or all_channels != list(range(count or 1)) or not all(channels_by_names.values()):
        return []
    groups = [
        _Group(tuple(channels), {name: bands[name] for name in names}) for names, channels in channels_by_names.items()
    ]
    return groups if PREAMP in filters_of(config) and _runs(config, _steps(groups, count, version)) else []


def _refilled(groups: Sequence[_Group], correction: Correction) -> list[_Group]:
    """These groups with the values that apply the correction. The result is empty if they cannot.

    A group stays when its partner or subwoofer loses its own filter, since the next measurement may bring that back.
    Those of the device's own loudspeakers go once the profile no longer lists any.
    """
    names = (name for group in groups for name in group.slots)
    if not of_kind(correction, "loudspeaker") and any(name.startswith(f"{PREFIX}loudspeaker_") for name in names):
        return []
    by_channel = channel_corrections(correction, sum(len(group.channels) for group in groups))
    refilled = []
    for channels, slots in groups:
        bands, *other_bands = {by_channel[channel].filters for channel in channels}
        if other_bands or not (slots := refilled_slots(slots, bands)):
            return []
        refilled.append(_Group(channels, slots))
    return refilled


def _steps(groups: Sequence[_Group], count: int | None, version: int) -> list[Config]:
    """With no `count`, there is a single group, and its step names no channels."""
    steps = (filter_steps([PREAMP, *slots], channels if count else (), version) for channels, slots in groups)
    return list(chain.from_iterable(steps))


def with_our_steps(config: Config, steps: list[Config], mixers: Config) -> Config:
    """The config with these as our steps and mixers, and without those of our filters that the steps do not run."""
    unused = our_filters(config).keys() - {name for step in steps for name in names_in(step)}
    sections: Config = {}
    if mixers or our_mixers(config):
        sections["mixers"] = _with_definitions(_without(mixers_of(config), our_mixers(config).keys() - mixers), mixers)
    return config | {
        "filters": _without(filters_of(config), unused),
        **sections,
        "pipeline": _pipeline_with(config, steps),
    }


def with_values(config: Config, preamp_db: float, bands: dict[str, Biquad]) -> Config:
    """The config with our preamp and the named biquads set to these values."""
    ours: Config = {PREAMP: {"type": "Gain", "parameters": {"gain": preamp_db}}}
    for name, band in bands.items():
        parameters = {"type": BIQUAD_TYPES[band.type], "freq": band.frequency_hz, "gain": band.gain_db, "q": band.q}
        ours[name] = {"type": "Biquad", "parameters": parameters}
    return with_filters(config, ours)


def with_filters(config: Config, definitions: Config) -> Config:
    """The config with these definitions of our filters. They come first in `filters`."""
    return config | {"filters": _with_definitions(filters_of(config), definitions)}


def _with_definitions(section: Config, ours: Config) -> Config:
    """A definition that already has the right values is kept, with any options that a user or a GUI has added to it."""
    first = {name: section[name] if matches(section.get(name), ours[name]) else ours[name] for name in ours}
    return first | _without(section, ours)


def _without(section: Config, names: Container[str]) -> Config:
    return {name: definition for name, definition in section.items() if name not in names}


def _captured_channel_count(capture: Config) -> int | None:
    """The number of captured channels. It is None if the config is a template, or captures from a WAV file."""
    count = capture.get("channels")
    if count == "$channels$" or (count is None and capture.get("type") == "WavFile"):
        return None
    if type(count) is not int or not 1 <= count <= MAX_CHANNELS:
        raise CannotJoin(f"its devices.capture.channels is not a number from 1 to {MAX_CHANNELS}")
    return count


def _assign_slots(bands: Sequence[Biquad], slots: dict[str, Biquad]) -> dict[str, Biquad]:
    """The new value of each slot. Each band goes to the nearest slot of its type, so that the glide there is short.

    Slots that get no band go to 0 dB, and keep their frequency and Q.
    """

    def distance(pair: tuple[int, str]) -> tuple[float, float]:
        """From a slot to a band, in octaves. The second number settles ties."""
        index, name = pair
        band, slot = bands[index], slots[name]
        if not slot.gain_db:
            return MAX_GLIDE_OCTAVES, band != slot
        return abs(math.log2(band.frequency_hz / slot.frequency_hz)), abs(band.gain_db - slot.gain_db)

    band_in_slot: dict[str, int] = {}
    for index, name in sorted(product(range(len(bands)), slots), key=distance):
        if bands[index].type == slots[name].type and name not in band_in_slot and index not in band_in_slot.values():
            band_in_slot[name] = index
    return {
        name: bands[band_in_slot[name]] if name in band_in_slot else replace(slot, gain_db=0.0)
        for name, slot in slots.items()
    }


def filter_steps(names: list[str], channels: Sequence[int], version: int) -> list[Config]:
    """The steps that run the named filters on these channels, or on all channels if none are given."""
    if version >= 3 and channels:
        return [{"type": "Filter", "channels": list(channels), "names": names}]
    if version >= 3:
        return [{"type": "Filter", "names": names}]
    if not channels:
        raise CannotJoin("version 2 needs a step for each channel, so give devices.capture.channels as a number")
    return [{"type": "Filter", "channel": channel, "names": list(names)} for channel in channels]


def _pipeline_with(config: Config, steps: list[Config]) -> list[Config]:
    """The config's pipeline, unchanged if it already runs these steps ahead of the user's mixers.

    Otherwise our old steps are dropped, and the new ones go first. They are bypassed if the user had bypassed ours.
    """
    pipeline = pipeline_of(config)
    if _runs(config, steps):
        return pipeline
    if _shares_a_step(config):
        raise CannotJoin(f"one of its steps runs a {PREFIX} filter among others. Take that name out of the step")
    if any(step.get("bypassed") for step in pipeline if is_our_step(step)):
        steps = [step | {"bypassed": True} for step in steps]
    return steps + [step for step in pipeline if not is_our_step(step)]


def _runs(config: Config, steps: list[Config]) -> bool:
    """Whether these are our steps in the config, and run ahead of the user's mixers."""
    pipeline = pipeline_of(config)
    before_mixer = list(takewhile(lambda step: not is_users_mixer(step), pipeline))
    return _our_part_of(pipeline) == _our_part_of(before_mixer) == steps


def _shares_a_step(config: Config) -> bool:
    """Whether a step runs filters of the user's together with ours."""
    our_names = list(our_filters(config))
    return any(name in our_names for step in pipeline_of(config) if not is_our_step(step) for name in names_in(step))


def _our_part_of(pipeline: list[Config]) -> list[Config]:
    """The steps that run anything of ours, without the options and filters that a user or a GUI has added."""
    steps = []
    for step in pipeline:
        if names := [name for name in names_in(step) if is_our_name(name)]:
            essentials = {key: step[key] for key in ("type", "channel", "channels") if step.get(key) is not None}
            steps.append(essentials | {"names": names})
        elif is_our_step(step):
            steps.append({"type": "Mixer", "name": step["name"]})
    return steps
