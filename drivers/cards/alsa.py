"""ALSA's names for a card, and what the kernel says of it. Free of numpy."""

import os
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from wallsense.dsp.errors import MeasurementError

HARDWARE_NAME = re.compile(
    r"(?:plug)?hw:(?:CARD=)?([\w-]+)(?:,(?:DEV=)?([0-9]{1,4})(?:,(?:SUBDEV=)?0)?)?", re.IGNORECASE
)
CARD_IN_NAME = re.compile(r"(?:^\w+:|\(hw:)(?:CARD=)?([\w-]+)(?:,(?:DEV=)?(\d+))?")  # dmix:DAC, "CARD: PCM (hw:1,0)"
ROOT = Path("/")


class Card(NamedTuple):
    number: int
    id: str  # the DAC of hw:DAC
    description: str


def cards() -> list[Card]:
    found = re.findall(r"^ *(\d+) (\[(\S+) *\].*\n.*)", _read_proc(ROOT / "proc/asound/cards"), re.MULTILINE)
    return [Card(int(number), name, description) for number, description, name in found]


def hardware_address(name: str) -> tuple[int, int] | None:
    """The card's and the device's numbers for `hw:DAC`, `plughw:2,0` or `hw:CARD=DAC,DEV=1`."""
    if not (found := HARDWARE_NAME.fullmatch(name.strip())):
        return None
    card, device = found[1], int(found[2] or 0)
    if re.fullmatch("[0-9]{1,4}", card):
        return int(card), device
    return next(((each.number, device) for each in cards() if each.id.casefold() == card.casefold()), None)


def holds_unplugged_card() -> bool:
    """Whether this process has a card open whose device file has gone. That holds through dmix and aliases too."""
    targets = []
    with suppress(OSError), os.scandir(f"{ROOT}/proc/self/fd") as links:
        for link in links:
            with suppress(OSError):
                targets.append(os.readlink(link))  # noqa: PTH115 - a stream asks so often that pathlib's cost shows
    return any(target.startswith("/dev/snd/") and target.endswith(" (deleted)") for target in targets)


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
        address = hardware_address(f"hw:{within[1]}")
        numbered = [(card, within[2] or "*") for card in known if address and card.number == address[0]]
        if numbered or not within.start():  # in PortAudio's own name for a card, the number may be out of date
            return numbered
    return [(card, "*") for card in known if name.partition(": ")[0].casefold() in card.description.casefold()]


def _holder(pcm_pattern: str) -> str | None:
    for status in sorted(ROOT.glob(f"proc/asound/{pcm_pattern}/sub*/status")):
        if owner := re.search(r"owner_pid\s*: (\d+)", _read_proc(status)):
            program = _read_proc(ROOT / "proc" / owner[1] / "comm").strip() or "another program"
            return f"{program} (process {owner[1]})"
    return None


def _read_proc(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
