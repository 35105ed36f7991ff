"""Which failures of the sound card made no sound, and why a card that is plugged in may not be listed."""

import os
import re
from pathlib import Path

from wallsense.drivers.cards.alsa import Card, hardware_address, read_cards, read_proc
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


def cards() -> list[Card]:
    return read_cards(ROOT)


def explain_absence(name: str) -> MeasurementError | None:
    """PortAudio leaves out an ALSA card that it cannot open, whatever the reason. The kernel knows the reason."""
    for card in _cards_named(name):
        if holder := _holder(str(card.number)):
            return MeasurementError(
                "device_busy", f"The card {name!r} is held by {holder}. Stop that, or name a device that can be shared."
            )
        if not os.access(ROOT / f"dev/snd/controlC{card.number}", os.R_OK | os.W_OK):
            return MeasurementError(
                "device_forbidden", f"This user may not open the card {name!r}. Add the user to the group audio."
            )
    return None


def may_be_released(error: MeasurementError) -> bool:
    """Whether waiting may help. A PCM of the user's own naming goes missing while the card beneath it is held."""
    return error.code == "device_busy" or (error.code == "device_missing" and _holder("[0-9]*") is not None)


def _cards_named(name: str) -> list[Card]:
    known = cards()
    if within := re.search(r"(?:^\w+:|\(hw:)(?:CARD=)?([\w-]+)", name):  # hw:DAC, dmix:1 or "CARD: PCM (hw:1,0)"
        address = hardware_address(f"hw:{within[1]}", known)
        if numbered := [card for card in known if address and card.number == address[0]]:
            return numbered
    return [card for card in known if name.partition(": ")[0].casefold() in card.description.casefold()]


def _holder(card_pattern: str) -> str | None:
    for status in sorted(ROOT.glob(f"proc/asound/card{card_pattern}/pcm*/sub*/status")):
        if owner := re.search(r"owner_pid\s*: (\d+)", read_proc(status)):
            program = read_proc(ROOT / "proc" / owner[1] / "comm").strip() or "another program"
            return f"{program} (process {owner[1]})"
    return None
