"""Which failures of the sound card made no sound, and why a card that is plugged in may not be listed."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from wallsense.drivers.cards.alsa import Card, hardware_address, holds_unplugged_card, read_cards, read_proc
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
CARD_IN_NAME = re.compile(r"(?:^\w+:|\(hw:)(?:CARD=)?([\w-]+)(?:,(?:DEV=)?(\d+))?")  # dmix:DAC, "CARD: PCM (hw:1,0)"


def cards() -> list[Card]:
    return read_cards(ROOT)


def card_was_unplugged() -> bool:
    return holds_unplugged_card(ROOT)


def explain_absence(name: str, direction: str) -> MeasurementError | None:
    """PortAudio leaves out an ALSA card that it cannot open, whatever the reason. The kernel knows the reason."""
    for card, device in _devices_named(name):
        if holder := _holder(f"card{card.number}/pcm{device}{'c' if direction == 'input' else 'p'}"):
            return MeasurementError(
                "device_busy", f"The card {name!r} is held by {holder}. Stop that, or name a device that can be shared."
            )
        if not os.access(ROOT / f"dev/snd/controlC{card.number}", os.R_OK | os.W_OK):
            return MeasurementError(
                "device_forbidden", f"This user may not open the card {name!r}. Add the user to the group audio."
            )
    return None


def may_be_released(error: MeasurementError, names: Iterable[str | None]) -> bool:
    """Whether waiting may help. A PCM of the user's own naming goes missing while the card beneath it is held."""
    hides_its_card = not all(name and CARD_IN_NAME.search(name) for name in names)
    return error.code == "device_busy" or (
        error.code == "device_missing" and hides_its_card and _holder("card[0-9]*/pcm*") is not None
    )


def _devices_named(name: str) -> list[tuple[Card, str]]:
    """Each card, with the device's number or `*`."""
    known = cards()
    if within := CARD_IN_NAME.search(name):
        address = hardware_address(f"hw:{within[1]}", known)
        numbered = [(card, within[2] or "*") for card in known if address and card.number == address[0]]
        if numbered or not within.start():  # in PortAudio's own name for a card, the number may be out of date
            return numbered
    return [(card, "*") for card in known if name.partition(": ")[0].casefold() in card.description.casefold()]


def _holder(pcm_pattern: str) -> str | None:
    for status in sorted(ROOT.glob(f"proc/asound/{pcm_pattern}/sub*/status")):
        if owner := re.search(r"owner_pid\s*: (\d+)", read_proc(status)):
            program = read_proc(ROOT / "proc" / owner[1] / "comm").strip() or "another program"
            return f"{program} (process {owner[1]})"
    return None
