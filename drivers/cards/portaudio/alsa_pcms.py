"""Which of ALSA's PCMs PortAudio will find. Free of numpy.

Besides the cards, PortAudio knows only the PCMs that ALSA's config defines, and it opens every one as it loads. With
the stock plugins that takes a quarter of a second and 15 MB. So this process's copy of the config is edited first.
"""

import re
from collections.abc import Iterator, Sequence
from ctypes import CDLL, byref, c_char_p, c_void_p

from wallsense.drivers.cards.alsa import HARDWARE_NAME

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
