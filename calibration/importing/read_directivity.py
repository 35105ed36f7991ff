"""Tell which kind of measurement a path holds, and read each response with its azimuth."""

import os
from collections import defaultdict
from pathlib import Path

from wallsense.base.text import shortened
from wallsense.calibration.importing.reading import (
    HORIZONTAL,
    PolarSet,
    Reading,
    angles_in,
    checked,
    horizontal,
    unreadable,
    words_in,
)
from wallsense.calibration.importing.sofa import read_sofa
from wallsense.calibration.importing.text_exports import is_export, read_text_export
from wallsense.drivers.audio_files import AUDIO_SUFFIXES, read_audio
from wallsense.dsp.errors import InputError

USUAL_TEXT_SUFFIXES = (".txt", ".frd", ".csv")
NO_MEASUREMENTS = ("readme", "notes", "license")
MAX_FILES = 720
MAX_SAMPLES = 40_000_000  # of a folder's files together


def read_directivity(path: Path, driver: int | None = None) -> PolarSet:
    """From a SOFA file, a text export of all angles, or a folder of audio or text files with an angle in each name.

    `driver` chooses among a SOFA file's, counting from 1.
    """
    if not os.path.exists(path):  # noqa: PTH110 - Path.exists raises for a name that is too long
        raise unreadable(path, "there is no such file or folder.")
    if path.suffix.lower() == ".zip":
        raise unreadable(path, "it is an archive. Unpack it, and give the folder.")
    if path.suffix.lower() == ".sofa" and not path.is_dir():
        return read_sofa(path, driver)
    if driver is not None:
        raise InputError("bad_usage", "--driver chooses among the drivers in a SOFA file. Leave it out.")
    return _read_folder(path) if path.is_dir() else _circle(_responses_in(path), path)


def _responses_in(path: Path) -> list[tuple[str, Reading]]:
    return [] if path.suffix.lower() in AUDIO_SUFFIXES else read_text_export(path)


def _circle(named: list[tuple[str, Reading]], path: Path) -> PolarSet:
    """From the responses of one file."""
    if len(named) < 2:
        raise unreadable(path, "it holds one angle. Give the folder that holds one such file an angle.")
    if len(named) > MAX_FILES:
        raise unreadable(path, f"it holds over {MAX_FILES} angles. Export the horizontal circle alone.")
    kept, notes = horizontal([name for name, _ in named])
    angles = angles_in([named[index][0] for index in kept], path)
    return PolarSet([(angle, checked(named[i][1], path)) for angle, i in zip(angles, kept, strict=True)], notes)


def _read_folder(folder: Path) -> PolarSet:
    files, notes = _measurement_files(folder)
    if (likeliest := _likeliest_circle(files)) and len(named := _responses_in(likeliest)) > 1:
        readings, own_notes = _circle(named, likeliest)
        return PolarSet(readings, [f"Of the folder's files, {shortened(likeliest.name)} was read.", *own_notes])
    if not 1 < len(files) <= MAX_FILES:
        raise unreadable(folder, f"it must hold one WAV, FLAC or text file an angle, and at most {MAX_FILES}.")
    kept, plane_notes = horizontal([_name(file) for file in files])
    files = [files[index] for index in kept]
    angles = angles_in([_name(file) for file in files], folder)
    return PolarSet(list(zip(angles, _read_each(files), strict=True)), [*notes, *plane_notes])


def _likeliest_circle(files: list[Path]) -> Path | None:
    """Klippel exports every angle in `SPL Horizontal`, beside summaries of it such as `Horizontal Reflections`."""
    marked = (file for file in files if HORIZONTAL.intersection(words_in(file.stem)))
    return max(marked, key=lambda file: ("spl" in words_in(file.stem), file.stat().st_size), default=None)


def _measurement_files(folder: Path) -> tuple[list[Path], list[str]]:
    """The audio files, or else the most numerous kind of text export, with a note if there is another kind."""
    kinds: dict[str, list[Path]] = defaultdict(list)
    try:
        for file in sorted(folder.iterdir()):
            if file.name[0] != "." and file.stem.lower() not in NO_MEASUREMENTS and file.is_file():
                kinds[_kind(file)].append(file)
    except OSError as error:
        raise unreadable(folder, f"{error.strerror}.") from None
    usual = {kind: kinds.pop(kind, []) for kind in ("audio", "text")}
    others = [files for files in kinds.values() if any(map(is_export, files[:2]))]
    texts = sorted([usual["text"], *others], key=len, reverse=True)
    files, *unused = [usual["audio"], *texts] if len(usual["audio"]) > 1 else texts
    return files, [
        f"Files like {shortened(files[0].name)} were read, and those like {shortened(kind[0].name)} passed over."
        for kind in unused
        if kind
    ]


def _kind(file: Path) -> str:
    suffix = file.name.removeprefix(_name(file)).lower()
    return "audio" if suffix in AUDIO_SUFFIXES else "text" if suffix in USUAL_TEXT_SUFFIXES else suffix


def _name(file: Path) -> str:
    """Less its suffix, unless that is part of a number, as in `box 22.5` or `box.030`."""
    return file.name if file.suffix[1:2].isdigit() else file.stem


def _read_each(files: list[Path]) -> list[Reading]:
    readings: list[Reading] = []
    for file in files:
        if file.suffix.lower() in AUDIO_SUFFIXES:
            samples, sample_rate = read_audio(file)
            channels = [Reading(row, sample_rate) for row in samples if row.any()]
            if len(channels) > 1 and (samples == samples[0]).all():
                channels = channels[:1]
        else:
            channels = [reading for _, reading in read_text_export(file)]
        if len(channels) != 1:
            raise unreadable(file, f"it holds {len(channels)} responses. In a folder, each file must hold one.")
        readings.append(checked(channels[0], file))
        if sum(len(reading.samples) for reading in readings) > MAX_SAMPLES:
            raise unreadable(file.parent, f"it holds over {MAX_SAMPLES:,} samples. Export the first 0.1 s alone.")
    return readings
