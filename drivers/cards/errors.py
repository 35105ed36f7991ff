"""Which failures of the sound card made no sound, and why a card that is plugged in may not be listed."""

import os
import re
from pathlib import Path

from wallsense.dsp.errors import MeasurementError

# A take that fails with one of these played nothing, so it can be tried again without disturbing anyone.
SILENT_CODES = frozenset(
    {
        "portaudio_missing",
        "device_missing",
        "device_ambiguous",
        "device_busy",
        "device_forbidden",
        "device_rate",
        "device_channels",
        "device_refused",
        "device_unresponsive",
    }
)
ROOT = Path("/")


def explain_absence(name: str) -> MeasurementError | None:
    """PortAudio leaves out an ALSA card that it cannot open, whatever the reason. The kernel knows the reason."""
    cards = re.findall(r"^ *(\d+) (\[.*\n.*)", _read(ROOT / "proc/asound/cards"), re.MULTILINE)
    wanted = name.partition(": ")[0].casefold()  # PortAudio names a device "CARD: PCM (hw:1,0)"
    for number, description in cards:
        if wanted not in description.casefold() and f"hw:{number}," not in name:
            continue
        for status in sorted(ROOT.glob(f"proc/asound/card{number}/pcm*/sub*/status")):
            if owner := re.search(r"owner_pid\s*: (\d+)", _read(status)):
                program = _read(ROOT / "proc" / owner[1] / "comm").strip() or "another program"
                return MeasurementError(
                    "device_busy",
                    f"The card {name!r} is held by {program} (process {owner[1]}). Stop that, or name a device "
                    "that can be shared.",
                )
        if not os.access(ROOT / f"dev/snd/controlC{number}", os.R_OK | os.W_OK):
            return MeasurementError(
                "device_forbidden", f"This user may not open the card {name!r}. Add the user to the group audio."
            )
    return None


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
