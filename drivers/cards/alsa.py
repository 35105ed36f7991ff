"""ALSA's names for a card, and what the kernel says of it. Free of numpy.

Which of ALSA's PCMs PortAudio will find. Free of numpy.

Besides the cards, PortAudio knows only the PCMs that ALSA's config defines, and it opens every one as it loads. With
the stock plugins that takes a quarter of a second and 15 MB. So this process's copy of the config is edited first.
"""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from ctypes import CDLL, byref, c_char_p, c_void_p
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


WITH_ARGUMENTS = re.compile(r"\w+:[\w=,.:-]+", re.ASCII)
FOR_CARDS = ("hw", "plughw")  # the PCMs through which PortAudio opens a card


class Handle(c_void_p):
    """As a result's type, a subclass stays a pointer, where ctypes would make an int of `c_void_p` itself."""


def prepare_pcms(names: Sequence[str | None]) -> dict[str, str]:
    """Define a PCM for each name such as `dmix:DAC`, and return the names by these aliases.

    If no name can mean a PCM, all are dropped. Else all stay, since one may be built on any other.
    """
    try:
        alsa, pcms = CDLL("libasound.so.2"), Handle()
    except OSError:
        return {}
    if alsa.snd_config_update() < 0 or alsa.snd_config_search(Handle.in_dll(alsa, "snd_config"), b"pcm", byref(pcms)):
        return {}
    typed = [(name or "default").strip() for name in names]
    wanted = {name for name in typed if WITH_ARGUMENTS.fullmatch(name) and not HARDWARE_NAME.fullmatch(name)}
    aliases = {f"wallsense_alias_{number}": name for number, name in enumerate(wanted)}
    defined = {pcm: node for pcm, node in _children(alsa, pcms) if pcm not in FOR_CARDS}
    if typed and not aliases and not any(_may_mean(name, pcm) for name in typed for pcm in defined):
        for node in defined.values():
            alsa.snd_config_delete(node)
        _define(alsa, pcms, "default", "nothing")  # PortAudio aborts unless that is defined, though it need not open
    for alias, name in aliases.items():
        _define(alsa, pcms, alias, name)
    return aliases


def _may_mean(name: str, pcm: str) -> bool:
    return name.casefold().removesuffix(", alsa") in pcm.casefold()


def _define(alsa: CDLL, pcms: Handle, pcm: str, meaning: str) -> None:
    alsa.snd_config_imake_string(byref(node := Handle()), pcm.encode(), meaning.encode())
    alsa.snd_config_add(pcms, node)


def _children(alsa: CDLL, parent: Handle) -> Iterator[tuple[str, Handle]]:
    for step in ("first", "next", "end", "entry"):
        getattr(alsa, f"snd_config_iterator_{step}").restype = Handle
    position, end = alsa.snd_config_iterator_first(parent), alsa.snd_config_iterator_end(parent)
    while position.value != end.value:
        alsa.snd_config_get_id(node := alsa.snd_config_iterator_entry(position), byref(name := c_char_p()))
        yield (name.value or b"").decode(errors="replace"), node
        position = alsa.snd_config_iterator_next(position)
