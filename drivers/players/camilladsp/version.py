"""Which CamillaDSP a config file is for. No filter step loads in both version 2 and version 3."""

import re
import subprocess
from contextlib import suppress

from wallsense.drivers.players.camilladsp.config import CannotJoin, Config, is_own_step, own_names, parts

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
