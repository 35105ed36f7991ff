"""How a correction is to be written for a player. Free of numpy, so that a config can be checked cheaply."""

from dataclasses import dataclass

from wallsense.drivers.files.text import shortened
from wallsense.dsp.errors import InputError

FORMATS = ("apo", "camilladsp", "pipewire", "wav", "json")
SAMPLE_RATE_RANGE = (8000, 384_000)
CHANNELS_RANGE = (1, 8)


@dataclass(frozen=True, slots=True, kw_only=True)
class ExportSettings:
    format: str = "json"
    sample_rate: int = 48_000  # for CamillaDSP and the FIR
    channels: int = 2  # for CamillaDSP and PipeWire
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
