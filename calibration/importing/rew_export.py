"""Exporting what was measured and designed as a folder of responses, for REW's "Import frequency response".

The first line of each file is a signature, with a checksum of its name and its text. A later export replaces or removes
only files whose signature still holds. So a file that the user has edited or renamed is the user's, and is never lost.
"""

import os
import re
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from wallsense.base.errors import InputError
from wallsense.base.text import read_bytes, shortened
from wallsense.calibration.importing.seat_files import MIN_REW_POINTS, response_text
from wallsense.drivers.files.saving import make_folder, write_atomically
from wallsense.dsp.correction.biquad import DESIGN_RATE, decibels, in_series
from wallsense.dsp.correction.equaliser import Correction, Filters
from wallsense.dsp.report import Report
from wallsense.dsp.seat.bands import CENTRES_HZ, mean_of_measured, powers_of
from wallsense.dsp.seat.measurement import SeatMeasurement

FILTER_HZ = np.geomspace(20, 20_000, 958)  # 96 an octave, as REW keeps a measurement
MAX_NAME_CHARACTERS = 40  # of a loudspeaker's name, in the name of a file
MAX_EXPORT_BYTES = 1 << 20  # a larger file is none of ours

NamedTexts = Iterator[tuple[str, str]]  # each file's name, and its text


def export_for_rew(folder: Path, report: Report, correction: Correction, seat: SeatMeasurement | None) -> list[Path]:
    """Write the measured bass, the filters and the responses at the seat, in place of an earlier export.

    Returns:
        The files that were written.

    Raises:
        InputError: `cannot_write`. If a file of the user's is in the way, nothing has been changed.
    """
    texts = [*_bass_texts(report), *_filter_texts(correction), *(_seat_texts(seat) if seat else ())]
    files = {folder / name: _signed(name, text.encode()) for name, text in texts}
    make_folder(folder)
    for path in files:
        if os.path.lexists(path) and not _is_our_export(path):
            problem = "it is not an export of wallsense's, or has been edited. Move it away, or name another folder."
            raise InputError("cannot_write", f"Cannot replace {path}: {problem}")
    for path, data in files.items():
        write_atomically(path, data)
    for path in folder.glob("*.txt"):
        if path not in files and _is_our_export(path):
            try:
                path.unlink()
            except OSError as error:
                problem = f"{error.strerror}. It is from an earlier export, so remove it yourself."
                raise InputError("cannot_write", f"Cannot remove {path}: {problem}") from None
    return list(files)


def _bass_texts(report: Report) -> NamedTexts:
    measured = [(each.name, each.bass) for each in report.loudspeakers] or [("", report.bass)]
    for stem, (name, bass) in zip(_stems("bass", [name for name, _ in measured]), measured, strict=True):
        points = sorted({band.frequency_hz: band.gain_db for band in bass}.items())
        if len(points) < 2:  # one band is no curve
            continue
        frequencies_hz, gains_db = np.array(points).T
        notes = [
            f"The bass of {_called(name)}, measured at the speaker and not at the seat",
            "It is the radiated power, against what the same loudspeaker radiates in free field",
        ]
        if len(points) < MIN_REW_POINTS:
            notes.append(f"Only {len(points)} bands were measured. The other points lie on lines between them")
            filled_hz = np.union1d(frequencies_hz, np.geomspace(frequencies_hz[0], frequencies_hz[-1], MIN_REW_POINTS))
            frequencies_hz, gains_db = filled_hz, np.interp(np.log(filled_hz), np.log(frequencies_hz), gains_db)
        yield f"{stem}.txt", response_text(frequencies_hz, gains_db, notes)


def _filter_texts(correction: Correction) -> NamedTexts:
    """The common filter, and then each other one, under the name of the first loudspeaker that has it."""
    users: dict[Filters, list[str]] = {correction.filters: []}
    for loudspeaker in correction.loudspeakers:
        users.setdefault(loudspeaker.filters, []).append(loudspeaker.name)
    stems = _stems("filter", ["", *(names[0] for names in list(users.values())[1:])])
    for stem, (filters, names) in zip(stems, users.items(), strict=True):
        called = [_called(name) for name in names]
        if filters == correction.filters:
            called.append("any output that has no filter of its own" if correction.loudspeakers else "all outputs")
        notes = [
            f"The filter for {' and '.join(called)}, computed at {DESIGN_RATE} Hz and not measured",
            f"The preamp of {correction.preamp_db:.2f} dB is left out",
            f"Biquads: {len(filters)}",
            *(f"  {each.type} at {each.frequency_hz:g} Hz, {each.gain_db:+.2f} dB, Q {each.q:.3f}" for each in filters),
        ]
        response = in_series(filters, FILTER_HZ)
        yield f"{stem}.txt", response_text(FILTER_HZ, decibels(response), notes, np.angle(response, deg=True))


def _seat_texts(seat: SeatMeasurement) -> NamedTexts:
    for stem, output in zip(_stems("seat", [each.name for each in seat.outputs]), seat.outputs, strict=True):
        powers = powers_of(output)
        curves = [(f"position-{n}", f"Position {n} of {len(powers)}", power) for n, power in enumerate(powers, 1)]
        mean = mean_of_measured(powers)
        for ending, title, power in (*curves, ("mean", "The mean power over the positions", mean)):
            notes = [
                f"The response of {_called(output.name)}, measured at the seat with no correction",
                title,
                f"The microphone's own response has {'been' if output.calibrated else 'not been'} taken out",
                "The level is arbitrary",
            ]
            if np.isfinite(power).sum() >= MIN_REW_POINTS:
                yield f"{stem}-{ending}.txt", response_text(CENTRES_HZ, 10 * np.log10(power), notes)


def _called(name: str) -> str:
    return f'"{shortened(name)}"' if name else "the loudspeaker"


def _stems(kind: str, names: list[str]) -> list[str]:
    """The start of a file's name for each loudspeaker, such as `seat-left`. If two are alike, all are numbered."""
    words = ["_".join(re.findall(r"\w+", name.lower()))[:MAX_NAME_CHARACTERS] for name in names]
    if len(set(words)) < len(words):
        words = [f"{number}_{word}".rstrip("_") for number, word in enumerate(words, 1)]
    return [f"{kind}-{word}" if word else kind for word in words]


def _signed(name: str, body: bytes) -> bytes:
    return b"* Exported by wallsense, checksum %08x\n%b" % (zlib.crc32(os.fsencode(name) + body), body)


def _is_our_export(path: Path) -> bool:
    try:
        data = read_bytes(path, MAX_EXPORT_BYTES) if path.is_file() and not path.is_symlink() else b""
    except (InputError, OSError):
        return False
    return data == _signed(path.name, data.partition(b"\n")[2])
