"""The settings that say where a correction goes and in which format: the config's `[follow]` table.

This module loads no numpy, so that the service and `--help` can import it.
"""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

from wallsense.base.errors import InputError
from wallsense.base.schema import Text, between, one_of
from wallsense.base.text import shortened

FORMATS = ("apo", "camilladsp", "pipewire", "wav", "json")
SUFFIX_FORMATS = {
    ".txt": "apo",
    ".yml": "camilladsp",
    ".yaml": "camilladsp",
    ".conf": "pipewire",
    ".wav": "wav",
    ".json": "json",
}
BACKUP_LABEL = "before-wallsense"  # before a user's file is first changed, it is copied to NAME.before-wallsense
SAMPLE_RATE_RANGE = (8000, 384_000)
CHANNELS_RANGE = (1, 8)
DEFAULT_CHANNELS = 2
# ws://HOST:PORT or wss://HOST:PORT, where HOST is an IPv6 address in brackets, an IPv4 address or a name.
WEBSOCKET_FORM = re.compile(
    r"wss?://(\[[0-9A-Fa-f:.]+\]|[A-Za-z0-9_-]{1,63}(\.[A-Za-z0-9_-]{1,63})*):(?P<port>[0-9]{1,5})/?"
)


@dataclass(frozen=True, slots=True, kw_only=True)
class ExportSettings:
    """The format of an export, and what it needs to know about the player."""

    format: Annotated[str, one_of(FORMATS)] = "json"
    sample_rate: Annotated[int, between(*SAMPLE_RATE_RANGE)] = 48_000  # the rate at which the player runs the filter
    # The player's number of channels. An export gets more if the loudspeakers are on higher channels.
    # None means two, except for PipeWire, where it means as many as the sound card has.
    channels: Annotated[int, between(*CHANNELS_RANGE)] | None = None
    capture_device: Text = "hw:Loopback,1"  # the ALSA device that a new CamillaDSP config records from
    playback_device: Text = "default"  # an ALSA device for CamillaDSP, or a node's name for PipeWire

    def __post_init__(self) -> None:
        if self.format not in FORMATS:
            raise InputError("bad_setting", f"There is no format {self.format!r}. Choose from {', '.join(FORMATS)}.")
        for name, (low, high) in (("sample_rate", SAMPLE_RATE_RANGE), ("channels", CHANNELS_RANGE)):
            value = getattr(self, name)
            if value is not None and not low <= value <= high:
                raise InputError("bad_setting", f"The export's {name} is {value}. Give {low} to {high}.")
        for device in (self.capture_device, self.playback_device):
            if not device or not device.isprintable():
                raise InputError("bad_setting", f'"{shortened(device)}" is not a device name. Give one line of text.')


@dataclass(frozen=True, slots=True, kw_only=True)
class FollowConfig:
    """What the follower keeps up to date. A single export takes its defaults from here too."""

    output: Path | None = None
    reload_command: tuple[Text, ...] = ()  # runs after each write of `output`
    websocket: Text | None = None  # the address of a running CamillaDSP
    camilladsp_config: Path | None = None  # a CamillaDSP config that reads `output` as a FIR
    export: ExportSettings = field(default_factory=ExportSettings)
    names_format: bool = False  # whether the config sets `follow.format`, as opposed to leaving it at its default
    flat_partner: bool = False  # leave the stereo partner's channels unfiltered, because it is corrected elsewhere

    def __post_init__(self) -> None:
        if not self.websocket:
            return
        address = WEBSOCKET_FORM.fullmatch(self.websocket)
        if not address or not 1 <= int(address["port"]) <= 65_535:
            raise InputError(
                "bad_setting", f'"{shortened(self.websocket)}" is not a websocket address. Write ws://HOST:PORT.'
            )

    @property
    def fades(self) -> bool:
        """Whether a change reaches a running player with no click. A reload or a new FIR makes one."""
        is_running = self.export.format == "pipewire" or bool(self.websocket)
        return is_running and not self.reload_command and self.export.format != "wav"

    def format_for(self, output: Path | None) -> str:
        """The format to write when the command line has no `--format`. `output` is its `--output`, if it has one.

        The format is `follow.format`, or else follows from the suffix of `output` or of `follow.output`. If the suffix
        of `output` contradicts `follow.format`, InputError is raised: a wrong guess could replace the config that holds
        someone's crossover with a file in another format.
        """
        by_suffix = _format_by_suffix(output)
        if not self.names_format:
            return by_suffix or _format_by_suffix(self.output) or self.export.format
        if by_suffix and by_suffix != self.export.format:
            raise InputError(
                "bad_usage",
                f"The suffix of {output} stands for the format {by_suffix}, but follow.format is {self.export.format}. "
                f"Add --format {by_suffix} or --format {self.export.format}.",
            )
        return self.export.format


def _format_by_suffix(path: Path | None) -> str | None:
    return SUFFIX_FORMATS.get(path.suffix.lower()) if path else None
