"""Folding the taps of FIR filters out of a CamillaDSP config, while the YAML library works on the rest.

A steering has tens of thousands of taps. The library would take many seconds to read or write them, and a file is read
several times in each edit. So each long list of numbers after a key `values` is replaced by a list that holds only a
placeholder. Afterwards the placeholders give way to the very text that they replaced, or to the taps of a new filter.
"""

import re
from typing import Any

import numpy as np

from wallsense.drivers.players.camilladsp.config import Config, filters_of, taps_of

MIN_TAPS = 16  # a shorter list is left to the parser

# The repeated groups are atomic, because Python before 3.11.5 keeps half of a failed repeat of any other group.
_NUMBER = r"-?+[0-9]++(?>\.[0-9]++)?+(?>[eE][-+]?+[0-9]++)?+"
_IN_BRACKETS = rf"\s*+\[\s*+{_NUMBER}(?>\s*+,\s*+{_NUMBER}){{{MIN_TAPS - 1},}}+\s*+\]"
_ONE_A_LINE = rf"(?>[ \t]*+(?:\r\n?+|\n) *+- {_NUMBER}(?=[ \t]*+(?>[\r\n]|\Z))){{{MIN_TAPS},}}+"
_MORE_ITEMS = r"(?>\s|#[^\r\n]*+)*+- "  # the list goes on with something that is no plain number
LIST_OF_TAPS = re.compile(rf"""(\bvalues["']?:)({_IN_BRACKETS}|{_ONE_A_LINE}(?!{_MORE_ITEMS}))""")
PLACEHOLDER = re.compile(r' \["?(wallsense-taps-[0-9]+)"?\s*\]')


class FoldedTaps:
    """The lists of taps that have been folded out of one config."""

    def __init__(self) -> None:
        self._texts: dict[str, str] = {}  # what followed the key's colon, by placeholder

    @property
    def size(self) -> int:
        """The length of all the text that has been folded away."""
        return sum(map(len, self._texts.values()))

    def fold_text(self, text: str) -> str:
        """The text with placeholders. They keep their lists' line breaks, so that every line keeps its number."""

        def folded(found: re.Match[str]) -> str:
            line_breaks = re.sub(r"[^\r\n]+", "", found[2])
            return f"{found[1]} [{self._add(found[2])}{line_breaks}]"

        return LIST_OF_TAPS.sub(folded, text)

    def unfold_text(self, text: str) -> str:
        return PLACEHOLDER.sub(lambda found: self._texts.get(found[1], found[0]), text)

    def fold_filters(self, filters: Config) -> Config:
        """Definitions of filters that are about to be written, with placeholders for their taps."""
        folded = dict(filters)
        for name, definition in filters.items():
            if len(taps := taps_of(definition)) >= MIN_TAPS and all(isinstance(tap, float) for tap in taps):
                text = ", ".join(map(_tap_text, taps))
                folded[name] = _with_taps(definition, [self._add(f" [{text}]")])
        return folded

    def unfold_config(self, config: Any) -> Any:
        """A config that was parsed from folded text, with its taps back. Raises CannotJoin if it is no config."""
        unfolded = {}
        for name, definition in filters_of(config).items():
            match taps_of(definition):
                case [str(placeholder)] if placeholder in self._texts:
                    taps = re.findall(_NUMBER, self._texts[placeholder])
                    unfolded[name] = _with_taps(definition, list(map(float, taps)))
        return config | {"filters": config["filters"] | unfolded} if unfolded else config

    def _add(self, text: str) -> str:
        placeholder = f"wallsense-taps-{len(self._texts)}"
        self._texts[placeholder] = text
        return placeholder


def _with_taps(definition: Config, taps: list[Any]) -> Config:
    return definition | {"parameters": definition["parameters"] | {"values": taps}}


def _tap_text(tap: float) -> str:
    """With no exponent, because a reader of YAML 1.1 would take 1e-07 for text."""
    return np.format_float_positional(tap, trim="0")
