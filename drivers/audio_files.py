"""A WAV file whose recorder was stopped before it went back to write the lengths. Free of numpy.

Audio files, in any form that libsndfile reads.

A recording: one file with every channel, or a folder with one mono file a microphone.
"""

import io
import os
import re
import struct
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import soundfile

from wallsense.base.arrays import Floats
from wallsense.base.text import open_file, read_to_end
from wallsense.drivers.files.saving import write_atomically
from wallsense.dsp.errors import InputError
from wallsense.dsp.resampling import resample

MAX_CHUNKS = 256  # ahead of the samples
UNKNOWN = 0xFFFFFFFF
SLACK_BYTES = 1024  # editors leave a few stray bytes after a finished file
TAGS = (b"ID3", b"TAG", b"APETAGEX", b"RIFF")  # which taggers and careless copies put after the last chunk


def finished(file: BinaryIO) -> BinaryIO:
    """The file at its start: as it is, or in a copy whose header counts all the samples."""
    patches = _patches(file, file.seek(0, io.SEEK_END))
    file.seek(0)
    if not patches:
        return file
    copy = io.BytesIO(file.read())
    for place, value in patches.items():
        copy.seek(place)
        copy.write(value)
    copy.seek(0)
    return copy


def _patches(file: BinaryIO, size: int) -> dict[int, bytes]:
    """What to write where, if samples go on past the stated length. libsndfile copes with one that is too great."""
    head = _read(file, 0, 36)
    is_rf64 = head[:4] == b"RF64" and head[12:16] == b"ds64"
    if len(head) < 36 or head[8:12] != b"WAVE" or not (is_rf64 or head[:4] == b"RIFF"):
        return {}
    start = 12
    for _ in range(MAX_CHUNKS):
        if start + 8 > size:
            return {}
        name, length = struct.unpack("<4sI", _read(file, start, 8))
        start += 8
        if name == b"data":
            break
        start += length + length % 2
    else:
        return {}
    if is_rf64:
        (length,) = struct.unpack_from("<Q", head, 28)
    end = start + length
    if size - end <= (SLACK_BYTES if length else 0) or any(_is_metadata(file, end + pad, size) for pad in (0, 1)):
        return {}
    if is_rf64:
        return {20: struct.pack("<QQ", size - 8, size - start), start - 4: struct.pack("<I", UNKNOWN)}
    return {4: struct.pack("<I", size - 8), start - 4: struct.pack("<I", size - start)}


def _is_metadata(file: BinaryIO, place: int, size: int) -> bool:
    head = _read(file, place, 8)
    is_chunk = re.fullmatch(rb"[\w ]{4}.{4}", head, re.DOTALL) and int.from_bytes(head[4:], "little") <= size - place
    return bool(is_chunk) or head.startswith(TAGS)


def _read(file: BinaryIO, place: int, count: int) -> bytes:
    file.seek(place)
    return file.read(count)


AUDIO_SUFFIXES = (".wav", ".flac", ".rf64", ".w64", ".bwf", ".aif", ".aiff", ".caf")  # for telling them in a folder
LIMIT_BYTES = 256 << 20
LIMIT_S = 120.0
LIMIT_SAMPLES = 40_000_000  # over all channels: 160 MB once loaded, however well the file is compressed
LIMIT_CHANNELS = 1024  # libsndfile's own
RATE_RANGE_HZ = (8_000, 384_000)
PRIVATE_FILE, PRIVATE_FOLDER = 0o600, 0o700  # the modes of whatever holds sound from a room
UNKNOWN_FRAMES = 2**63 - 1  # libsndfile's count for a stream whose header has none


class Audio(NamedTuple):
    samples: Floats  # [channels, samples], float32, full scale ±1
    sample_rate: int


def read_audio(path: str | Path, sample_rate: int | None = None) -> Audio:
    """Read a file, at its own rate unless another is asked for. Resampling hides clipping, so screen a take first."""
    path = Path(path)
    with open_file(path, LIMIT_BYTES) as file:
        source = file if file.seekable() else io.BytesIO(read_to_end(file, path, LIMIT_BYTES))
        try:
            with soundfile.SoundFile(_Nameless(finished(source))) as sound:
                _check_header(path, sound)
                frames, own_rate = sound.read(dtype="float32", always_2d=True), sound.samplerate
        except soundfile.LibsndfileError as error:
            raise InputError(
                "bad_audio", f"{path} is not audio, or is damaged: {error.error_string} Save it as WAV or FLAC."
            ) from None
    if not len(frames):
        raise InputError("bad_audio", f"The header of {path} lists no samples. Let the recorder finish the file.")
    rate = sample_rate or own_rate
    return Audio(resample(np.ascontiguousarray(frames.T), own_rate, rate), rate)


def write_audio(path: Path, samples: Floats, sample_rate: int, mode: int = 0o666) -> None:
    """Write [channels, samples] or [samples] as a 32-bit float WAV, atomically. A new file gets `mode`."""
    channels = np.atleast_2d(samples)
    if len(channels) > LIMIT_CHANNELS:
        raise InputError(
            "cannot_write", f"Cannot write {path}: it needs {len(channels)} channels, and {LIMIT_CHANNELS} is the most."
        )
    encoded = io.BytesIO()
    soundfile.write(encoded, channels.T.astype(np.float32), sample_rate, "FLOAT", format="WAV")
    write_atomically(path, encoded.getvalue(), mode)


class _Nameless:
    """Makes soundfile go by the contents: it would take a file named `take.raw` to have no header."""

    def __init__(self, file: Any) -> None:
        self._file, self.tell, self.readinto = file, file.tell, file.readinto

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> None:
        # A damaged header can point anywhere, and an exception inside libsndfile's callback is printed, not raised.
        try:
            self._file.seek(offset, whence)
        except (OSError, ValueError, OverflowError):
            self._file.seek(0, io.SEEK_END)


def _check_header(path: Path, sound: Any) -> None:
    if not RATE_RANGE_HZ[0] <= sound.samplerate <= RATE_RANGE_HZ[1]:
        raise InputError(
            "bad_audio", f"{path} is at {sound.samplerate} Hz. Use {RATE_RANGE_HZ[0]} to {RATE_RANGE_HZ[1]} Hz."
        )
    if sound.frames == UNKNOWN_FRAMES:
        raise InputError("bad_audio", f"{path} does not state its length. Encode it again, to a file and not a pipe.")
    limit_s = min(LIMIT_S, LIMIT_SAMPLES / sound.channels / sound.samplerate)
    if sound.frames > limit_s * sound.samplerate:
        raise InputError(
            "file_too_large",
            f"{path} lasts {sound.frames / sound.samplerate:.1f} s, and the limit for its {sound.channels} channels "
            f"at {sound.samplerate} Hz is {limit_s:.1f} s. Cut it down.",
        )


MAX_TRACKS = 128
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
    if not 0 < len(files) <= MAX_TRACKS:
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
