"""The first line of the files that allow a comment. Its checksum tells whether anyone has edited the rest."""

import zlib

HEADING = b"# The boundary correction, written by wallsense."
ORIGINAL = "before-wallsense"  # the label of a copy of someone else's file


def signed(body: bytes) -> bytes:
    return HEADING + b" Checksum %08x.\n" % zlib.crc32(body) + body


def is_signed(data: bytes) -> bool:
    return data == signed(data.partition(b"\n")[2])
