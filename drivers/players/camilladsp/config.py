"""Our part of a CamillaDSP config, as plain data: filters whose names start with `wallsense_`, and their steps."""

from typing import Any, TypeAlias

from wallsense.drivers.players.channels import by_channel, channels_needed
from wallsense.drivers.players.export_settings import ExportSettings
from wallsense.dsp.correction.design import Correction

PREFIX = "wallsense_"
TYPES = {"peaking": "Peaking", "low_shelf": "Lowshelf"}
MOST_CHANNELS = 256
CHUNK_SIZE = 1024
# Release 0.1.0 wrote these with no prefix. They are known by their names and their shelf.
UNPREFIXED = ["preamp", *(f"band_{number}" for number in range(1, 9))]
UNPREFIXED_SHELF = {"parameters": {"type": "Lowshelf", "freq": 60, "q": 0.707}}

Config: TypeAlias = dict[str, Any]


class CannotJoin(Exception):
    """It says why, in words that can follow a colon."""


def whole_config(correction: Correction, settings: ExportSettings) -> Config:
    """From ALSA to ALSA, for version 3 and later, which choose a device's sample format themselves."""
    channels = channels_needed(correction, settings.channels)
    devices = {
        "samplerate": settings.sample_rate,
        "chunksize": CHUNK_SIZE,
        "enable_rate_adjust": True,  # the two devices have a clock each, so without it the buffer runs dry or over
        "capture": {"type": "Alsa", "channels": channels, "device": settings.capture_device},
        "playback": {"type": "Alsa", "channels": channels, "device": settings.playback_device},
    }
    return joined({"devices": devices}, correction)


def joined(config: Any, correction: Correction, step_a_channel: bool = False) -> Config:
    """The config with this correction ahead of all else. `step_a_channel` is how version 2 wants it."""
    filters, pipeline = parts(config)
    ours = own_names(config)
    theirs = [step for step in pipeline if not is_own_step(step, ours)]
    if any(name in ours for step in theirs for name in _names(step)):
        raise CannotJoin("one of its own steps uses a filter of ours. Take that name out of the step")
    count = _channel_count(config["devices"]["capture"], correction)
    step_a_channel |= any("channel" in step for step in pipeline)
    preamp = f"{PREFIX}preamp"
    new: Config = {preamp: {"type": "Gain", "parameters": {"gain": correction.preamp_db}}}
    steps: list[Config] = []
    for label, channels, own in by_channel(correction, count or 1):
        stem = f"{PREFIX}{label}band_"
        # A changed pipeline resets every filter in it, with a click. So a flat correction keeps the bands, at 0 dB.
        bands = _bands(own, stem) or {name: _at_0_db(filters[name]) for name in _band_names(pipeline, filters, stem)}
        new |= bands
        steps += _steps([preamp, *bands], channels if count else (), step_a_channel)
    return {
        **config,
        "filters": new | {name: value for name, value in filters.items() if name not in ours},
        "pipeline": [*steps, *theirs],
    }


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


def own_names(config: Config) -> list[str]:
    filters, pipeline = parts(config)
    unprefixed = UNPREFIXED in map(_names, pipeline) and includes(filters.get("band_1"), UNPREFIXED_SHELF)
    return [name for name in filters if str(name).startswith(PREFIX)] + UNPREFIXED * unprefixed


def is_own_step(step: Config, ours: list[str]) -> bool:
    return bool(names := _names(step)) and all(name in ours or str(name).startswith(PREFIX) for name in names)


def includes(found: Any, wanted: Any) -> bool:
    """Equal, but for further keys: a running CamillaDSP lists every option, also those that were not given."""
    if isinstance(wanted, dict):
        return isinstance(found, dict) and all(key in found and includes(found[key], wanted[key]) for key in wanted)
    if isinstance(wanted, list):
        return isinstance(found, list) and len(found) == len(wanted) and all(map(includes, found, wanted))
    return found is wanted or bool(found == wanted)


def _bands(correction: Correction, stem: str) -> Config:
    return {
        f"{stem}{number}": {
            "type": "Biquad",
            "parameters": {"type": TYPES[band.type], "freq": band.frequency_hz, "gain": band.gain_db, "q": band.q},
        }
        for number, band in enumerate(correction.filters, 1)
    }


def _band_names(pipeline: list[Config], filters: Config, stem: str) -> list[str]:
    names = (name for step in pipeline for name in _names(step) if str(name).startswith(stem))
    return [name for name in names if includes(filters.get(name), {"type": "Biquad", "parameters": {}})]


def _at_0_db(band: Config) -> Config:
    return band | {"parameters": band["parameters"] | {"gain": 0.0}}


def _channel_count(capture: Config, correction: Correction) -> int | None:
    """None where only the captured file knows, and nothing has to be told apart."""
    count = capture.get("channels")
    if count is None and capture.get("type") == "WavFile":
        return channels_needed(correction) if correction.loudspeakers else None
    if type(count) is not int or not 1 <= count <= MOST_CHANNELS:
        raise CannotJoin(f"its devices.capture.channels is no number from 1 to {MOST_CHANNELS}")
    return count


def _steps(names: list[str], channels: tuple[int, ...], step_a_channel: bool) -> list[Config]:
    if not channels:  # a step that names none takes them all
        return [{"type": "Filter", "names": names}]
    if step_a_channel:
        return [{"type": "Filter", "channel": channel, "names": list(names)} for channel in channels]
    return [{"type": "Filter", "channels": list(channels), "names": names}]


def _names(step: Config) -> list[Any]:
    return names if isinstance(names := step.get("names"), list) else []
