"""Reading and writing audio files.

libsndfile does the decoding, so every format that it knows can be read. This module adds three things: limits that are
checked before any samples are loaded, recordings that come as a folder with one mono track for each microphone, and
the repair of a WAV file whose recorder was stopped before it could write the length into the header.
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
from wallsense.base.errors import InputError
from wallsense.base.text import open_file, read_to_end
from wallsense.drivers.files.saving import write_atomically
from wallsense.dsp.resampling import resample

MAX_FILE_BYTES = 256 << 20
MAX_DURATION_S = 120.0
MAX_SAMPLES = 40_000_000  # over all channels. That is 160 MB once loaded, however well the file is compressed
MAX_FILE_CHANNELS = 1024  # libsndfile's limit
RATE_RANGE_HZ = (8_000, 384_000)
UNKNOWN_FRAMES = 2**63 - 1  # the length that libsndfile reports if a file's header states none
MP4_MARK = b"ftyp"  # the name of the first box of an MPEG-4 file, which follows its four bytes of length
PRIVATE_FILE, PRIVATE_FOLDER = 0o600, 0o700  # the permissions of whatever holds sound that was recorded in a room

AUDIO_SUFFIXES = (".wav", ".flac", ".rf64", ".w64", ".bwf", ".aif", ".aiff", ".caf")  # the audio files of a folder
MAX_TRACKS = 128
MIN_TRACK_LENGTH_RATIO = 0.5  # a track under this fraction of the longest one must belong to another recording

MAX_WAV_CHUNKS = 256  # how many chunks of a WAV file are searched for the one that holds the samples
MAX_STRAY_BYTES = 1024  # editors leave a few bytes after a finished WAV file, and these are not samples
TRAILING_TAGS = (b"ID3", b"TAG", b"APETAGEX", b"RIFF")  # what taggers and careless copies put after the last chunk
LENGTH_IS_IN_DS64 = 0xFFFFFFFF  # in an RF64 file, this 32-bit length refers to the 64-bit one in the ds64 chunk


class Audio(NamedTuple):
    samples: Floats  # [channels, samples], float32, with full scale at 1
    sample_rate: int


def read_audio(path: str | Path, sample_rate: int | None = None) -> Audio:
    """Read a file or a pipe, and resample it if `sample_rate` is given.

    Resampling hides clipping, so a take that is to be checked for clipping must be read at its own rate.
    """
    path = Path(path)
    with open_file(path, MAX_FILE_BYTES) as file:
        source = file if file.seekable() else io.BytesIO(read_to_end(file, path, MAX_FILE_BYTES))
        return decode_audio(source, path, sample_rate)


def decode_audio(source: BinaryIO, path: Path, sample_rate: int | None = None) -> Audio:
    """Like `read_audio`, for a file that is already open and can seek. `path` is for messages."""
    try:
        with soundfile.SoundFile(_NamelessFile(_with_true_length(source))) as sound:
            _check_header(path, sound)
            frames = sound.read(dtype="float32", always_2d=True)
            file_rate = sound.samplerate
    except soundfile.LibsndfileError as error:
        if _read_at(source, 4, 4) == MP4_MARK:
            raise InputError(
                "bad_audio",
                f"{path} is an MPEG-4 file, such as a phone's .m4a, which cannot be read. Have the recorder save "
                "WAV or FLAC, or convert it: ffmpeg -i recording.m4a recording.wav",
            ) from None
        raise InputError(
            "bad_audio", f"{path} is not audio, or is damaged: {error.error_string} Save it as WAV or FLAC."
        ) from None
    if not len(frames):
        raise InputError("bad_audio", f"The header of {path} lists no samples. Let the recorder finish the file.")
    rate = sample_rate or file_rate
    return Audio(resample(np.ascontiguousarray(frames.T), file_rate, rate), rate)


def write_audio(path: Path, samples: Floats, sample_rate: int, mode: int = 0o666) -> None:
    """Write [channels, samples] or [samples] as a 32-bit float WAV file, in one step. A new file gets `mode`."""
    channels = np.atleast_2d(samples)
    if len(channels) > MAX_FILE_CHANNELS:
        problem = f"it needs {len(channels)} channels, and the limit is {MAX_FILE_CHANNELS}"
        raise InputError("cannot_write", f"Cannot write {path}: {problem}.")
    encoded = io.BytesIO()
    soundfile.write(encoded, channels.T.astype(np.float32), sample_rate, "FLOAT", format="WAV")
    write_atomically(path, encoded.getvalue(), mode)


def read_recording(path: Path, apart_from: Path | None = None) -> Audio:
    """Read one file that holds every channel, or a folder with one mono track for each microphone.

    The tracks are taken to start together, and are cut to the length of the shortest.

    Args:
        apart_from: An audio file in the folder that is not a track, such as the excitation.
    """
    if not os.path.isdir(path):  # noqa: PTH112 - Path.is_dir can raise
        return read_audio(path)
    files = _track_files(path, apart_from)
    tracks: list[Audio] = []
    for file in files:
        track = _read_track(file)
        tracks.append(track)
        if track.sample_rate != tracks[0].sample_rate:
            rates = f"{files[0].name} is at {tracks[0].sample_rate} Hz and {file.name} at {track.sample_rate} Hz"
            raise _bad_folder(path, f"{rates}. Export all at one sample rate.")
        if sum(each.samples.size for each in tracks) > MAX_SAMPLES:
            raise InputError("file_too_large", f"{path} holds over {MAX_SAMPLES:,} samples. Cut the tracks down.")
    lengths = np.array([track.samples.size for track in tracks])
    if lengths.min() < MIN_TRACK_LENGTH_RATIO * lengths.max():
        names = f"{files[lengths.argmin()].name} is far shorter than {files[lengths.argmax()].name}"
        raise _bad_folder(path, f"{names}. Keep only the tracks of one recording there.")
    return Audio(np.vstack([track.samples[:, : lengths.min()] for track in tracks]), tracks[0].sample_rate)


class _NamelessFile:
    """A file without its name, so that soundfile goes by the contents. It assumes that `take.raw` has no header."""

    def __init__(self, file: Any) -> None:
        self._file = file
        self.tell = file.tell
        self.readinto = file.readinto

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> None:
        # A damaged header can point anywhere. libsndfile calls this method, so an exception would only be printed.
        try:
            self._file.seek(offset, whence)
        except (OSError, ValueError, OverflowError):
            self._file.seek(0, io.SEEK_END)


def _check_header(path: Path, sound: Any) -> None:
    min_rate, max_rate = RATE_RANGE_HZ
    if not min_rate <= sound.samplerate <= max_rate:
        raise InputError("bad_audio", f"{path} is at {sound.samplerate} Hz. Use {min_rate} to {max_rate} Hz.")
    if sound.frames == UNKNOWN_FRAMES:
        raise InputError("bad_audio", f"{path} does not state its length. Encode it again, to a file and not a pipe.")
    max_s = min(MAX_DURATION_S, MAX_SAMPLES / sound.channels / sound.samplerate)
    if sound.frames > max_s * sound.samplerate:
        raise InputError(
            "file_too_large",
            f"{path} lasts {sound.frames / sound.samplerate:.1f} s, and the limit for its {sound.channels} channels "
            f"at {sound.samplerate} Hz is {max_s:.1f} s. Cut it down.",
        )


# A folder of tracks


def _track_files(folder: Path, apart_from: Path | None) -> list[Path]:
    """The folder's audio files in natural order, without hidden files and without `apart_from`."""
    try:
        files = [file for file in folder.iterdir() if file.suffix.lower() in AUDIO_SUFFIXES and file.name[0] != "."]
        if apart_from:
            files = [file for file in files if file.resolve() != apart_from.resolve()]
    except (OSError, RuntimeError) as error:
        raise InputError("file_unreadable", f"Cannot list {folder}: {error}. Check its permissions.") from None
    if not 0 < len(files) <= MAX_TRACKS:
        raise _bad_folder(folder, f"it holds {len(files)} audio files. Give one mono file for each microphone.")
    by_sort_key: dict[tuple[int | str, ...], Path] = {}
    for file in sorted(files):
        key = _natural_sort_key(file.stem)
        if key in by_sort_key:
            raise _bad_folder(folder, f"{by_sort_key[key].name} and {file.name} are the same track. Remove one.")
        by_sort_key[key] = file
    return [by_sort_key[key] for key in sorted(by_sort_key)]


def _natural_sort_key(name: str) -> tuple[int | str, ...]:
    """A key that ignores case and compares digits as numbers, so that `mic 2` comes before `Mic 10`."""
    parts = re.split("([0-9]+)", name.casefold())  # text and digits in turn
    return tuple(int(part) if index % 2 else part for index, part in enumerate(parts))


def _read_track(file: Path) -> Audio:
    """One track, as [1, samples]. Identical channels count as one, since an editor may export mono as stereo."""
    samples, rate = read_audio(file)
    if len(samples) > 1 and (samples != samples[0]).any():
        problem = f"{file.name} has {len(samples)} channels. Keep only mono files there, or name that file."
        raise _bad_folder(file.parent, problem)
    return Audio(samples[:1].copy(), rate)


def _bad_folder(folder: Path, problem: str) -> InputError:
    return InputError("bad_audio", f"{folder} cannot be read as a folder of tracks: {problem}")


# A WAV file that was never finished


def _with_true_length(file: BinaryIO) -> BinaryIO:
    """The file, rewound. If its header states too short a length, a copy in memory with that length corrected."""
    corrections = _header_corrections(file, file_bytes=file.seek(0, io.SEEK_END))
    file.seek(0)
    if not corrections:
        return file
    copy = io.BytesIO(file.read())
    for offset, value in corrections.items():
        copy.seek(offset)
        copy.write(value)
    copy.seek(0)
    return copy


def _header_corrections(file: BinaryIO, file_bytes: int) -> dict[int, bytes]:
    """The bytes to write at each offset, if this is a WAV or RF64 file whose samples go on past the stated length.

    A stated length that is too long needs no correction, since libsndfile stops at the end of the file.
    """
    header = _read_at(file, 0, 36)
    is_rf64 = header[:4] == b"RF64" and header[12:16] == b"ds64"
    is_wav = len(header) == 36 and header[8:12] == b"WAVE" and (is_rf64 or header[:4] == b"RIFF")
    data_chunk = _find_data_chunk(file, file_bytes) if is_wav else None
    if data_chunk is None:
        return {}
    start, stated_bytes = data_chunk
    if is_rf64:
        (stated_bytes,) = struct.unpack_from("<Q", header, 28)
    end = start + stated_bytes
    if file_bytes - end <= (MAX_STRAY_BYTES if stated_bytes else 0):
        return {}
    if any(_is_metadata(file, end + padding, file_bytes) for padding in (0, 1)):  # chunks are padded to even lengths
        return {}
    riff_bytes, data_bytes = file_bytes - 8, file_bytes - start
    if is_rf64:
        return {20: struct.pack("<QQ", riff_bytes, data_bytes), start - 4: struct.pack("<I", LENGTH_IS_IN_DS64)}
    return {4: struct.pack("<I", riff_bytes), start - 4: struct.pack("<I", data_bytes)}


def _find_data_chunk(file: BinaryIO, file_bytes: int) -> tuple[int, int] | None:
    """The offset at which the samples start, and the length in bytes that their chunk states."""
    offset = 12  # after "RIFF", the file's length and "WAVE"
    for _ in range(MAX_WAV_CHUNKS):
        if offset + 8 > file_bytes:
            break
        name, length = struct.unpack("<4sI", _read_at(file, offset, 8))
        offset += 8
        if name == b"data":
            return offset, length
        offset += length + length % 2
    return None


def _is_metadata(file: BinaryIO, offset: int, file_bytes: int) -> bool:
    """Whether a tag starts at this offset, or a chunk: four letters, and then a length that fits in the file."""
    header = _read_at(file, offset, 8)
    has_chunk_name = bool(re.fullmatch(rb"[\w ]{4}.{4}", header, re.DOTALL))
    fits = int.from_bytes(header[4:], "little") <= file_bytes - offset
    return header.startswith(TRAILING_TAGS) or (has_chunk_name and fits)


def _read_at(file: BinaryIO, offset: int, count: int) -> bytes:
    file.seek(offset)
    return file.read(count)
