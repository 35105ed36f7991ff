"""Tell which kind of measurement a path holds, and read each response with its azimuth."""

import re
from collections.abc import Sequence
from pathlib import Path

from wallsense.calibration.importing.read_sofa import read_sofa
from wallsense.calibration.importing.read_text_export import read_text_export
from wallsense.calibration.importing.reading import Reading, checked, unreadable
from wallsense.drivers.files.audio import read_audio

AUDIO_SUFFIXES = (".wav", ".flac", ".rf64")
TEXT_SUFFIXES = (".txt", ".frd", ".csv")
MOST_FILES = 720
MOST_SAMPLES = 40_000_000  # of a folder's files together
ANGLE = re.compile(r"(-?)(\d+(?:[.,]\d+)?)\s*(°|deg)?", re.IGNORECASE)
VERTICAL = re.compile(r"(?<![a-z])(v|ver|vert|vertical)[ _]?-?\d|(?<![a-z])(ver|vert|vertical)(?![a-z])", re.IGNORECASE)
HORIZONTAL = re.compile(r"(?<![a-z])h[ _]?-?\d|(?<![a-z])(hor|horiz|horizontal)(?![a-z])", re.IGNORECASE)


def read_directivity(path: Path) -> list[tuple[float, Reading]]:
    """From a SOFA file, a HOLMImpulse export, or a folder of audio or text files with an angle in each name."""
    if not path.exists():
        raise unreadable(path, "there is no such file or folder.")
    if path.suffix.lower() == ".sofa" and not path.is_dir():
        return [(azimuth_deg, checked(reading, path)) for azimuth_deg, reading in read_sofa(path)]
    if path.is_dir():
        files = _horizontal_files(path)
        return list(zip(angles_in([file.stem for file in files], path), _read_each(files), strict=True))
    named = [] if path.suffix.lower() in AUDIO_SUFFIXES else read_text_export(path)
    if len(named) < 2:
        raise unreadable(path, "it holds one angle. Give the folder that holds one such file an angle.")
    names = _horizontal([name for name, _ in named])
    readings = [checked(reading, path) for name, reading in named if name in names]
    return list(zip(angles_in(names, path), readings, strict=True))


def angles_in(names: Sequence[str], path: Path) -> list[float]:
    """Of the numbers in each name, the angle is the one marked as degrees, or else the one that varies."""
    found = [ANGLE.findall(name) for name in names]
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


def _horizontal(names: list[str]) -> list[str]:
    """A set that marks some of its measurements as horizontal may hold a vertical circle too."""
    if not any(HORIZONTAL.search(name) for name in names):
        return names
    return [name for name in names if HORIZONTAL.search(name) or not VERTICAL.search(name)]


def _horizontal_files(folder: Path) -> list[Path]:
    try:
        files = sorted(file for file in folder.iterdir() if not file.name.startswith("."))
    except OSError as error:
        raise unreadable(folder, f"{error.strerror}.") from None
    kinds = ([file for file in files if file.suffix.lower() in kind] for kind in (AUDIO_SUFFIXES, TEXT_SUFFIXES))
    files = next((kind for kind in kinds if len(kind) > 1), [])
    if not 1 < len(files) <= MOST_FILES:
        raise unreadable(folder, f"it must hold one WAV, FLAC or text file an angle, and at most {MOST_FILES}.")
    kept = _horizontal([file.stem for file in files if file.stem.lower() not in ("readme", "notes", "license")])
    return [file for file in files if file.stem in kept]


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
        if sum(len(reading.samples) for reading in readings) > MOST_SAMPLES:
            raise unreadable(file.parent, f"it holds over {MOST_SAMPLES:,} samples. Export the first 0.1 s alone.")
    return readings
