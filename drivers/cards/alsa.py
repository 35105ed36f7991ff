"""ALSA's names for a card, and what the kernel says of it. Free of numpy."""

import os
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

HARDWARE_NAME = re.compile(
    r"(?:plug)?hw:(?:CARD=)?([\w-]+)(?:,(?:DEV=)?([0-9]{1,4})(?:,(?:SUBDEV=)?0)?)?", re.IGNORECASE
)
WITH_ARGUMENTS = re.compile(r"\w+:[\w=,.:-]+", re.ASCII)
SYSTEM_CONFIG = Path("/usr/share/alsa/alsa.conf")
CONFIG_VARIABLE = "ALSA_CONFIG_PATH"


class Card(NamedTuple):
    number: int
    id: str  # the DAC of hw:DAC
    description: str


def read_cards(root: Path) -> list[Card]:
    found = re.findall(r"^ *(\d+) (\[(\S+) *\].*\n.*)", read_proc(root / "proc/asound/cards"), re.MULTILINE)
    return [Card(int(number), name, description) for number, description, name in found]


def hardware_address(name: str, cards: Iterable[Card]) -> tuple[int, int] | None:
    """The card's and the device's numbers for `hw:DAC`, `plughw:2,0` or `hw:CARD=DAC,DEV=1`."""
    if not (found := HARDWARE_NAME.fullmatch(name.strip())):
        return None
    card, device = found[1], int(found[2] or 0)
    if re.fullmatch("[0-9]{1,4}", card):
        return int(card), device
    return next(((each.number, device) for each in cards if each.id.casefold() == card.casefold()), None)


def declare_aliases(names: Iterable[str | None]) -> dict[str, str]:
    """Make PortAudio list names such as `dmix:DAC`, and return each by its alias. Call it before PortAudio loads.

    PortAudio knows only the hardware and the PCMs that ALSA's config names, so this process's config gains a file.
    """
    typed = {name.strip() for name in names if name}
    wanted = sorted(name for name in typed if WITH_ARGUMENTS.fullmatch(name) and not HARDWARE_NAME.fullmatch(name))
    configs = os.environ.get(CONFIG_VARIABLE) or (str(SYSTEM_CONFIG) if SYSTEM_CONFIG.exists() else None)
    if not wanted or not configs:
        return {}
    aliases = {f"wallsense_alias_{number}": name for number, name in enumerate(wanted)}
    descriptor = os.memfd_create("asound.conf")  # it lives as long as this process, and leaves nothing behind
    os.write(descriptor, "".join(f'pcm.{alias} "{name}"\n' for alias, name in aliases.items()).encode())
    os.environ[CONFIG_VARIABLE] = f"{configs}:/proc/self/fd/{descriptor}"
    return aliases


def holds_unplugged_card(root: Path) -> bool:
    """Whether this process has a card open whose device file has gone. That holds through dmix and aliases too."""
    targets = []
    for link in (root / "proc/self/fd").glob("*"):
        with suppress(OSError):
            targets.append(str(link.readlink()))
    return any(target.startswith("/dev/snd/") and target.endswith(" (deleted)") for target in targets)


def read_proc(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
