"""A WAV file whose recorder was stopped before it went back to write the lengths. Free of numpy."""

import io
import re
import struct
from typing import BinaryIO

MOST_CHUNKS = 256  # ahead of the samples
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
    for _ in range(MOST_CHUNKS):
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
