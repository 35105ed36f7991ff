"""How a correction is to be written for a player. Free of numpy, so that a config can be checked cheaply.

The first line of the files that allow a comment. Its checksum tells whether anyone has edited the rest.
"""

import codecs
import re
import zlib
from dataclasses import dataclass, field
from pathlib import Path

from wallsense.base.text import shortened
from wallsense.dsp.errors import InputError

FORMATS = ("apo", "camilladsp", "pipewire", "wav", "json")
SUFFIX_FORMATS = {".wav": "wav", ".yml": "camilladsp", ".yaml": "camilladsp", ".json": "json"}
LIKELY_SUFFIX_FORMATS = {".txt": "apo", ".conf": "pipewire"}  # other files end so too
SAMPLE_RATE_RANGE = (8000, 384_000)
CHANNELS_RANGE = (1, 8)
DEFAULT_CHANNELS = 2
WEBSOCKET_FORM = re.compile(
    r"wss?://(\[[0-9A-Fa-f:.]+\]|[A-Za-z0-9_-]{1,63}(\.[A-Za-z0-9_-]{1,63})*):(?P<port>[0-9]{1,5})/?"
)


@dataclass(frozen=True, slots=True, kw_only=True)
class ExportSettings:
    format: str = "json"
    sample_rate: int = 48_000  # the player's
    # The player's, and more where the loudspeakers' own filters need them. None: as PipeWire's card has, else two.
    channels: int | None = None
    capture_device: str = "hw:Loopback,1"  # for CamillaDSP
    playback_device: str = "default"  # an ALSA device for CamillaDSP, a node's name for PipeWire

    def __post_init__(self) -> None:
        if self.format not in FORMATS:
            raise InputError("bad_setting", f"There is no format {self.format!r}. Choose from {', '.join(FORMATS)}.")
        for name, (least, most) in (("sample_rate", SAMPLE_RATE_RANGE), ("channels", CHANNELS_RANGE)):
            if (value := getattr(self, name)) is not None and not least <= value <= most:
                raise InputError("bad_setting", f"The export's {name} is {value}. Give {least} to {most}.")
        for device in (self.capture_device, self.playback_device):
            if not device or not device.isprintable():
                raise InputError("bad_setting", f'"{shortened(device)}" is no device name. Give one line of text.')


@dataclass(frozen=True, slots=True, kw_only=True)
class FollowConfig:
    output: Path | None = None
    reload_command: tuple[str, ...] = ()
    websocket: str | None = None  # of a running CamillaDSP
    camilladsp_config: Path | None = None  # one that reads `output` as a FIR
    export: ExportSettings = field(default_factory=ExportSettings)
    names_format: bool = False  # whether `export.format` was chosen, and is no default
    flat_partner: bool = False  # for a partner that is corrected elsewhere

    def __post_init__(self) -> None:
        url = WEBSOCKET_FORM.fullmatch(self.websocket or "")
        if self.websocket and not (url and 0 < int(url["port"]) < 1 << 16):
            raise InputError("bad_setting", f'"{shortened(self.websocket)}" is no websocket. Write ws://HOST:PORT.')

    def format_for(self, output: Path | None) -> str:
        """The format of a file that the command line names, or with None, of this config's own `output`.

        A format that the config names outranks the suffix of its own output, and any suffix that is only a hint.
        """
        if self.names_format and not (output and output.suffix.lower() in SUFFIX_FORMATS):
            return self.export.format
        suffixes = (path.suffix.lower() for path in (output, self.output) if path)
        return next(filter(None, map((SUFFIX_FORMATS | LIKELY_SUFFIX_FORMATS).get, suffixes)), self.export.format)


HEADING = b"# The boundary correction, written by wallsense."
ORIGINAL = "before-wallsense"  # the label of a copy of someone else's file


def heading_for(body: bytes) -> bytes:
    return HEADING + b" Checksum %08x.\n" % zlib.crc32(body)


def signed(body: bytes) -> bytes:
    return heading_for(body) + body


def is_signed(data: bytes) -> bool:
    """A byte-order mark or other line endings are an editor's doing, and no edit."""
    data = b"\n".join(data.removeprefix(codecs.BOM_UTF8).splitlines()) + b"\n"
    return data == signed(data.partition(b"\n")[2])
