"""The angle and the plane of a measurement, from its name."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import reduce
from operator import and_
from pathlib import Path

from wallsense.calibration.importing.reading import unreadable

ANGLE = re.compile(r"(-?)(\d+(?:[.,]\d+)?)\s*(°|º|deg)?", re.IGNORECASE)
ON_AXIS = re.compile(r"on[-_ ]?axis", re.IGNORECASE)
HORIZONTAL = {"h", "hor", "horiz", "horizontal"}
VERTICAL = {"v", "ver", "vert", "vertical"}


def angles_in(names: Sequence[str], path: Path) -> list[float]:
    """Of the numbers in each name, the angle is the one marked as degrees, or else the one that varies."""
    found = [ANGLE.findall(name if re.search(r"\d\s*(°|deg)", name) else ON_AXIS.sub("0°", name)) for name in names]
    for name, numbers in zip(names, found, strict=True):
        if not numbers:
            raise unreadable(path, f"{name!r} has no angle in its name. Name it like 'speaker_030', or move it away.")
    marked = [[number for number in numbers if number[2]] for numbers in found]
    columns = list(zip(*(marked if all(marked) else found), strict=False))
    varying = [column for column in columns if len(set(column)) > 1]
    if len(varying) != 1 or (not all(marked) and len({len(numbers) for numbers in found}) > 1):
        raise unreadable(
            path, f"it is unclear which number is the angle in names like {names[-1]!r}. Mark it, as in '30deg'."
        )
    hyphens = all(sign for sign, _, _ in varying[0])  # before every number, a dash only parts it from the name
    angles = [float(digits.replace(",", ".")) * (-1 if sign and not hyphens else 1) for sign, digits, _ in varying[0]]
    if hyphens:
        angles = [-angle if re.search(r"--\d", name) else angle for angle, name in zip(angles, names, strict=True)]
    for index, angle in enumerate(angles):
        if abs(angle) > 360:
            raise unreadable(path, f"{names[index]!r} would be at {angle:g}°. Give angles in degrees, up to 360.")
        if (other := angles.index(angle)) != index:
            raise unreadable(path, f"{names[other]!r} and {names[index]!r} are both at {angle:g}°. Remove one.")
    return angles


def horizontal(names: Sequence[str]) -> tuple[list[int], list[str]]:
    """Which of these are not of a vertical circle, and what to tell the user of the others.

    A word that all the names share marks nothing, as with the v of `box v2`.
    """
    words = [Counter(words_in(name)) for name in names]
    shared = reduce(and_, words)
    own = [set(each - shared) for each in words]
    kept = [index for index, marks in enumerate(own) if marks & HORIZONTAL or not marks & VERTICAL]
    if not kept or (VERTICAL - {"v"}) & set(shared):
        return list(range(len(names))), ["The angles are marked as vertical, and were taken for the horizontal circle."]
    return kept, [f"Measurements marked as vertical were passed over: {len(names) - len(kept)}."] * (
        len(kept) < len(names)
    )


def words_in(name: str) -> list[str]:
    return re.findall(r"[a-z]+", re.sub(r"(?<=\d)deg", " ", name.lower()))
