"""A recording: one file with every channel, or a folder with one mono file a microphone."""

import os
import re
from pathlib import Path

import numpy as np

from wallsense.drivers.files.audio import AUDIO_SUFFIXES, LIMIT_SAMPLES, Audio, read_audio
from wallsense.dsp.errors import InputError

MOST_TRACKS = 128
UNEQUAL_SHARE = 0.5  # of the longest track: a shorter one belongs to another recording


def read_recording(path: Path, apart_from: Path | None = None) -> Audio:
    """A folder's tracks start together, and are cut to the shortest. `apart_from` is a file there that is no track."""
    if not os.path.isdir(path):  # noqa: PTH112 - Path.is_dir can raise
        return read_audio(path)
    files = _track_files(path, apart_from)
    tracks: list[Audio] = []
    for file in files:
        tracks.append(_read_track(file))
        if tracks[-1].sample_rate != tracks[0].sample_rate:
            rates = f"{files[0].name} is at {tracks[0].sample_rate} Hz and {file.name} at {tracks[-1].sample_rate} Hz"
            raise _bad_folder(path, f"{rates}. Export all at one sample rate.")
        if sum(track.samples.size for track in tracks) > LIMIT_SAMPLES:
            raise InputError("file_too_large", f"{path} holds over {LIMIT_SAMPLES:,} samples. Cut the tracks down.")
    lengths = np.array([track.samples.size for track in tracks])
    if lengths.min() < UNEQUAL_SHARE * lengths.max():
        names = f"{files[lengths.argmin()].name} is far shorter than {files[lengths.argmax()].name}"
        raise _bad_folder(path, f"{names}. Keep only the tracks of one recording there.")
    return Audio(np.stack([track.samples[: lengths.min()] for track in tracks]), tracks[0].sample_rate)


def _track_files(folder: Path, apart_from: Path | None) -> list[Path]:
    try:
        files = [file for file in folder.iterdir() if file.suffix.lower() in AUDIO_SUFFIXES and file.name[0] != "."]
        files = [file for file in files if not (apart_from and file.resolve() == apart_from.resolve())]
    except (OSError, RuntimeError) as error:
        raise InputError("file_unreadable", f"Cannot list {folder}: {error}. Check its permissions.") from None
    if not 0 < len(files) <= MOST_TRACKS:
        raise _bad_folder(folder, f"it holds {len(files)} audio files. Give one mono file for each microphone.")
    places: dict[tuple[int | str, ...], Path] = {}
    for file in sorted(files):
        if (twin := places.setdefault(_natural_order(file.stem), file)) != file:
            raise _bad_folder(folder, f"{twin.name} and {file.name} are the same track. Remove one.")
    return [places[place] for place in sorted(places)]


def _natural_order(name: str) -> tuple[int | str, ...]:
    """`mic 2` comes before `Mic 10`."""
    return tuple(int(part) if index % 2 else part for index, part in enumerate(re.split("([0-9]+)", name.casefold())))


def _read_track(file: Path) -> Audio:
    samples, rate = read_audio(file)
    if len(samples) > 1 and (samples != samples[0]).any():  # an editor may export a mono track on both of a pair
        raise _bad_folder(
            file.parent,
            f"{file.name} has {len(samples)} channels. Keep only mono files there, or name that file.",
        )
    return Audio(samples[0].copy(), rate)


def _bad_folder(folder: Path, problem: str) -> InputError:
    return InputError("bad_audio", f"{folder} is no folder of tracks: {problem}")
