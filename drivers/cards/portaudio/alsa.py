"""What PortAudio does not tell about ALSA's cards, and which of ALSA's PCMs it gets to see.

PortAudio names a card by its description and its current number, and silently leaves out any card that it cannot open.
The kernel's files under /proc/asound fill the gaps: they give each card's lasting id, as in `hw:DAC`, and the program
that holds a busy card.

A PCM is any device that ALSA can open by name, such as `dmix:DAC` or one from asound.conf. Besides the cards, PortAudio
knows only the PCMs that ALSA's config defines without arguments, and it opens every one of them as it loads. With the
stock plugins that takes a quarter of a second and 15 MB. So `prepare_pcms` first edits this process's copy of the
config: it adds the PCMs that are wanted, and drops the others where it safely can.

The audio child uses this module, so it does not import numpy.
"""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from ctypes import CDLL, byref, c_char_p, c_void_p
from pathlib import Path
from typing import NamedTuple

from wallsense.dsp.errors import MeasurementError

ROOT = Path("/")  # the folder that holds proc/ and dev/

# The name of a card itself, such as `hw:DAC`, `plughw:2,0` or `hw:CARD=DAC,DEV=1`. It captures the card and the device.
HARDWARE_NAME = re.compile(
    r"(?:plug)?hw:(?:CARD=)?([\w-]+)(?:,(?:DEV=)?([0-9]{1,4})(?:,(?:SUBDEV=)?0)?)?", re.IGNORECASE
)
# The card and the device within any name that shows them, such as `dmix:DAC` or PortAudio's "USB: Audio (hw:1,0)".
CARD_IN_NAME = re.compile(r"(?:^\w+:|\(hw:)(?:CARD=)?([\w-]+)(?:,(?:DEV=)?(\d+))?")
PCM_WITH_ARGUMENTS = re.compile(r"\w+:[\w=,.:-]+", re.ASCII)
HARDWARE_PCMS = ("hw", "plughw")  # PortAudio opens the cards through these, so they are never dropped.


class Card(NamedTuple):
    number: int  # It can change at boot, or when the card is plugged in again.
    id: str  # the DAC in hw:DAC
    description: str


def cards() -> list[Card]:
    """The cards that the kernel knows, whether or not they can be opened."""
    found = re.findall(r"^ *(\d+) (\[(\S+) *\].*\n.*)", _read_proc(ROOT / "proc/asound/cards"), re.MULTILINE)
    return [Card(int(number), card_id, description) for number, description, card_id in found]


def hardware_address(name: str) -> tuple[int, int] | None:
    """The numbers of the card and the device that a name such as `hw:DAC` means. None for another name or no card."""
    match = HARDWARE_NAME.fullmatch(name.strip())
    if not match:
        return None
    number_or_id, device = match[1], int(match[2] or 0)
    if re.fullmatch("[0-9]{1,4}", number_or_id):
        return int(number_or_id), device
    return next(((card.number, device) for card in cards() if card.id.casefold() == number_or_id.casefold()), None)


def holds_unplugged_card() -> bool:
    """Whether this process has a card open whose device file has gone. This sees through dmix and aliases too."""
    open_files = []
    with suppress(OSError), os.scandir(f"{ROOT}/proc/self/fd") as links:
        for link in links:
            with suppress(OSError):
                open_files.append(os.readlink(link))  # noqa: PTH115 - a stream asks so often that pathlib's cost shows
    return any(path.startswith("/dev/snd/") and path.endswith(" (deleted)") for path in open_files)


def explain_absence(name: str, direction: str) -> MeasurementError | None:
    """The reason why PortAudio does not list the named card, if the kernel shows one: it is busy, or forbidden."""
    capture_or_playback = "c" if direction == "input" else "p"
    for card, device in _devices_named(name):
        if holder := _holder(f"card{card.number}/pcm{device}{capture_or_playback}"):
            return MeasurementError(
                "device_busy", f"The card {name!r} is held by {holder}. Stop that, or name a device that can be shared."
            )
        if not os.access(ROOT / f"dev/snd/controlC{card.number}", os.R_OK | os.W_OK):
            return MeasurementError(
                "device_forbidden", f"This user may not open the card {name!r}. Add the user to the group audio."
            )
    return None


def may_be_released(error: MeasurementError, names: Iterable[str | None]) -> bool:
    """Whether this failure to open the named devices may pass once another program lets go of a card.

    A PCM that the user has named does not show which card lies beneath it. While that card is held, the PCM simply
    goes missing. So for such a name it is worth waiting as long as any card is held.
    """
    if error.code == "device_missing":
        hides_its_card = not all(name and CARD_IN_NAME.search(name) for name in names)
        return hides_its_card and _holder("card[0-9]*/pcm*") is not None
    return error.code == "device_busy"


def _devices_named(name: str) -> list[tuple[Card, str]]:
    """Each card that the name may mean, with the number of its device, or `*` for any."""
    all_cards = cards()
    if match := CARD_IN_NAME.search(name):
        address = hardware_address(f"hw:{match[1]}")
        found = [(card, match[2] or "*") for card in all_cards if address and card.number == address[0]]
        # PortAudio's own name for a card ends in a number that may be out of date. Its description may still match.
        is_alsa_name = match.start() == 0
        if found or is_alsa_name:
            return found
    description = name.partition(": ")[0].casefold()
    return [(card, "*") for card in all_cards if description in card.description.casefold()]


def _holder(pcm_pattern: str) -> str | None:
    """The name and the id of a process that has a device open which matches this glob under /proc/asound."""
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


class _Pointer(c_void_p):
    """A pointer into ALSA's config. ctypes would turn a returned `c_void_p` into an int, but leaves a subclass be."""


def prepare_pcms(names: Sequence[str | None]) -> dict[str, str]:
    """Edit this process's copy of ALSA's config for the devices that will be asked for. None is the default device.

    Each name with arguments, such as `dmix:DAC`, gets an alias without any, so that PortAudio lists it. If none of the
    names can mean a PCM, all PCMs are dropped. Otherwise all stay, since a PCM may be built on any other.

    Returns:
        The name that each alias stands for.
    """
    try:
        alsa = CDLL("libasound.so.2")
    except OSError:
        return {}
    if alsa.snd_config_update() < 0:
        return {}
    pcms = _Pointer()
    if alsa.snd_config_search(_Pointer.in_dll(alsa, "snd_config"), b"pcm", byref(pcms)) != 0:
        return {}

    wanted = [(name or "default").strip() for name in names]
    need_alias = {name for name in wanted if PCM_WITH_ARGUMENTS.fullmatch(name) and not HARDWARE_NAME.fullmatch(name)}
    aliases = {f"wallsense_alias_{number}": name for number, name in enumerate(need_alias)}
    defined = {pcm: node for pcm, node in _entries(alsa, pcms) if pcm not in HARDWARE_PCMS}
    if wanted and not aliases and not any(_may_mean(name, pcm) for name in wanted for pcm in defined):
        for node in defined.values():
            alsa.snd_config_delete(node)
        _define_alias(alsa, pcms, "default", "nothing")  # PortAudio aborts without a default, which need not open.
    for alias, name in aliases.items():
        _define_alias(alsa, pcms, alias, name)
    return aliases


def _may_mean(name: str, pcm: str) -> bool:
    """Whether a user's name for a device may select this PCM: any part of its name does, with or without the host."""
    return name.casefold().removesuffix(", alsa") in pcm.casefold()


def _define_alias(alsa: CDLL, pcms: _Pointer, alias: str, target: str) -> None:
    node = _Pointer()
    alsa.snd_config_imake_string(byref(node), alias.encode(), target.encode())
    alsa.snd_config_add(pcms, node)


def _entries(alsa: CDLL, parent: _Pointer) -> Iterator[tuple[str, _Pointer]]:
    """The name and the node of each entry directly under a node of ALSA's config."""
    for function in ("first", "next", "end", "entry"):
        getattr(alsa, f"snd_config_iterator_{function}").restype = _Pointer
    position, end = alsa.snd_config_iterator_first(parent), alsa.snd_config_iterator_end(parent)
    while position.value != end.value:
        node, name = alsa.snd_config_iterator_entry(position), c_char_p()
        alsa.snd_config_get_id(node, byref(name))
        yield (name.value or b"").decode(errors="replace"), node
        position = alsa.snd_config_iterator_next(position)
