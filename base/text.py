"""Users' files and text, however they were saved. Free of numpy."""

import codecs
import os
import re
import unicodedata
from pathlib import Path
from typing import BinaryIO

from wallsense.base.errors import InputError

SHOWN_CHARACTERS = 80  # of a user's line or value, in a message
BYTE_ORDER_MARKS = (  # UTF-32's little-endian mark begins with UTF-16's, so it comes first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def open_file(path: Path, limit_bytes: int) -> BinaryIO:
    """Open a user's file for reading, unless it is known to pass the limit. A pipe's size is not known."""
    try:
        # Opening a pipe that nobody writes to would otherwise wait for ever.
        file = open(path, "rb", opener=lambda name, flags: os.open(name, flags | os.O_NONBLOCK))  # noqa: SIM115
    except FileNotFoundError:
        raise InputError("file_missing", f"There is no file {path}. Check the path.") from None
    except (OSError, ValueError) as error:
        raise _unreadable(path, error) from None
    os.set_blocking(file.fileno(), True)
    if os.fstat(file.fileno()).st_size > limit_bytes:
        file.close()
        raise _too_large(path, limit_bytes)
    return file


def read_to_end(file: BinaryIO, path: Path, limit_bytes: int) -> bytes:
    try:
        data = file.read(limit_bytes + 1)
    except OSError as error:
        raise _unreadable(path, error) from None
    if len(data) > limit_bytes:
        raise _too_large(path, limit_bytes)
    return data


def read_bytes(path: Path, limit_bytes: int) -> bytes:
    with open_file(path, limit_bytes) as file:
        return read_to_end(file, path, limit_bytes)


def read_text(path: Path, limit_bytes: int) -> str:
    """A file in UTF-8, UTF-16, UTF-32 or, failing those, Windows-1252, with every line ending as "\\n"."""
    return read_and_guess(path, limit_bytes)[0]


def printable(text: str) -> str:
    """On one line, with control characters spelled out, so that a name cannot steer a terminal or forge a log."""
    hidden = ("Cc", "Cf", "Cs", "Zl", "Zp")
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in hidden else c for c in text)


def shortened(text: str) -> str:
    return printable(text if len(text) <= SHOWN_CHARACTERS else text[:SHOWN_CHARACTERS] + "...")


def read_and_guess(path: Path, limit_bytes: int) -> tuple[str, bool]:
    """The text, and whether its encoding was a guess."""
    data = read_bytes(path, limit_bytes)
    encoding, guessed = _encoding(data), False
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError("bad_encoding", f"{path} is damaged {encoding} text. Save it again as UTF-8.") from None
        text, guessed = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace"), True
    text = text.lstrip("\ufeff").rstrip("\x1a")  # DOS ended a file with Ctrl-Z
    if "\0" in text:
        raise InputError("bad_encoding", f"{path} is not a text file. Check that it is the file you meant.")
    return re.sub(r"\r{0,2}\n|\r", "\n", text), guessed


def _encoding(data: bytes) -> str:
    for mark, encoding in BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0::2].count(0), data[1::2].count(0)
    if max(even, odd) > len(data) / 4 and min(even, odd) < len(data) / 100:  # Latin letters in unmarked UTF-16
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _unreadable(path: Path, error: Exception) -> InputError:
    cause = getattr(error, "strerror", None) or error
    return InputError("file_unreadable", f"Cannot read {path}: {cause}. Check the path and its permissions.")


def _too_large(path: Path, limit_bytes: int) -> InputError:
    limit = f"{limit_bytes >> 20} MiB" if limit_bytes >> 20 else f"{limit_bytes >> 10} KiB"
    return InputError("file_too_large", f"{path} is larger than the limit of {limit}. Check it, or cut it down.")
