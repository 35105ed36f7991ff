"""How a correction is to be written for a player. Free of numpy, so that a config can be checked cheaply."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from wallsense.dsp.errors import InputError
from wallsense.dsp.text.reading import shortened

FORMATS = ("apo", "camilladsp", "pipewire", "wav", "json")
SUFFIX_FORMATS = {".wav": "wav", ".yml": "camilladsp", ".yaml": "camilladsp", ".json": "json"}
LIKELY_SUFFIX_FORMATS = {".txt": "apo", ".conf": "pipewire"}  # other files end so too
SAMPLE_RATE_RANGE = (8000, 384_000)
CHANNELS_RANGE = (1, 8)
WEBSOCKET_FORM = re.compile(
    r"wss?://(\[[0-9A-Fa-f:.]+\]|[A-Za-z0-9_-]{1,63}(\.[A-Za-z0-9_-]{1,63})*):(?P<port>[0-9]{1,5})/?"
)


@dataclass(frozen=True, slots=True, kw_only=True)
class ExportSettings:
    format: str = "json"
    sample_rate: int = 48_000  # for CamillaDSP and the FIR
    channels: int = 2  # the player's; more where the loudspeakers' own filters need them
    capture_device: str = "hw:Loopback,1"  # for CamillaDSP
    playback_device: str = "default"  # an ALSA device for CamillaDSP, a node's name for PipeWire

    def __post_init__(self) -> None:
        if self.format not in FORMATS:
            raise InputError("bad_setting", f"There is no format {self.format!r}. Choose from {', '.join(FORMATS)}.")
        for name, (least, most) in (("sample_rate", SAMPLE_RATE_RANGE), ("channels", CHANNELS_RANGE)):
            if not least <= (value := getattr(self, name)) <= most:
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

    def __post_init__(self) -> None:
        url = WEBSOCKET_FORM.fullmatch(self.websocket or "")
        if self.websocket and not (url and 0 < int(url["port"]) < 1 << 16):
            raise InputError("bad_setting", f'"{shortened(self.websocket)}" is no websocket. Write ws://HOST:PORT.')
