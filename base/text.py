"""Reading a user's file within a size limit, decoding its text, and quoting it safely in a message. Free of numpy.

Text is decoded by rule and never by statistics, which misread short files. A byte-order mark names the encoding, and
so do the zero bytes of a first character in UTF-16 or UTF-32. Any other file is UTF-8, in which each byte that is not
valid is read as Windows-1252.
"""

import codecs
import os
import re
import unicodedata
from json import detect_encoding
from pathlib import Path
from typing import BinaryIO

from wallsense.base.errors import InputError

MAX_QUOTED_CHARACTERS = 80  # how much of a user's line or value a message shows
INVISIBLE_CATEGORIES = ("Cc", "Cf", "Cs", "Zl", "Zp")  # Unicode's controls, format marks, surrogates and line breaks
BYTE_ORDER_MARK = "\ufeff"
CTRL_Z = "\x1a"  # DOS ended a text file with it
LINE_ENDING = re.compile(r"\r{0,2}\n|\r")  # "\r\r\n" is what a second conversion makes of Windows's "\r\n"
WINDOWS_1252 = "wallsense.windows-1252"  # the name under which the error handler below is registered


def open_file(path: Path, limit_bytes: int) -> BinaryIO:
    """Open a file for reading, or refuse one that is larger than the limit.

    A pipe has no size to check, so read it with `read_to_end`.
    """
    try:
        # Without O_NONBLOCK, opening a pipe that nobody writes to would wait for ever.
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
    """Read the rest of an open file or pipe, and refuse it as soon as it passes the limit. `path` is for messages."""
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
    """The text of a file, however it was saved. Every line ends in "\\n"."""
    return decode_text(read_bytes(path, limit_bytes), path)


def decode_text(data: bytes, path: Path) -> str:
    """The text in a file's bytes, with every line ending as "\\n". `path` is for messages."""
    try:
        text = data.decode(detect_encoding(data), WINDOWS_1252)
    except UnicodeDecodeError:
        raise _not_text(path) from None
    if "\0" in text:
        raise _not_text(path)
    return LINE_ENDING.sub("\n", text.lstrip(BYTE_ORDER_MARK).rstrip(CTRL_Z))


def is_unicode(data: bytes) -> bool:
    """Whether `decode_text` is sure of every character. If not, it assumes Windows-1252, which may be wrong."""
    try:
        data.decode(detect_encoding(data))
    except UnicodeDecodeError:
        return False
    return True


def printable(text: str) -> str:
    """The text on one line, with control characters spelled out, so that it cannot steer a terminal or forge a log."""
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in INVISIBLE_CATEGORIES else c for c in text)


def shortened(text: str) -> str:
    """A user's text as a message may quote it: printable, and cut off if it is long."""
    if len(text) > MAX_QUOTED_CHARACTERS:
        text = text[:MAX_QUOTED_CHARACTERS] + "..."
    return printable(text)


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    """A codec error handler that reads bytes which are not UTF-8 as Windows-1252. Damaged UTF-16 stays an error."""
    if not isinstance(error, UnicodeDecodeError) or error.encoding != "utf-8":
        raise error
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(WINDOWS_1252, _as_windows_1252)


def _not_text(path: Path) -> InputError:
    advice = "Check that it is the file you meant, and save it as UTF-8."
    return InputError("bad_encoding", f"{path} is not a text file, or is damaged. {advice}")


def _unreadable(path: Path, error: Exception) -> InputError:
    cause = getattr(error, "strerror", None) or error
    return InputError("file_unreadable", f"Cannot read {path}: {cause}. Check the path and its permissions.")


def _too_large(path: Path, limit_bytes: int) -> InputError:
    limit = f"{limit_bytes >> 20} MiB" if limit_bytes >> 20 else f"{limit_bytes >> 10} KiB"
    return InputError("file_too_large", f"{path} is larger than the limit of {limit}. Check it, or cut it down.")
