"""Reading a TOML file that a person typed, with a hint for each usual slip. Free of numpy.

This module only parses. `base/schema.py` checks the keys and values, and tomlkit does the writing.
"""

import json
import re
import tomllib
from itertools import accumulate
from pathlib import Path
from typing import Any

from wallsense.base.errors import InputError
from wallsense.base.text import decode_text, is_unicode, printable, read_bytes, shortened

MAX_TOML_BYTES = 64 << 10  # a profile of 64 microphones takes 4 kB
MAX_DEPTH = 16  # levels of brackets, or parts of a dotted key. The parser's cost grows as the square of the depth
# Its repeated groups are atomic, because Python before 3.11.5 keeps half of a failed repeat of any other group.
STRING_OR_COMMENT = re.compile(  # a string with no closing quote matches too, which keeps the search linear in time
    r'"{3}(?>[^"\\]|\\.?|"(?!""))*+"{0,5}|"(?>[^"\\\n]|\\.?)*+"?|'
    r"'{3}(?>[^']|'(?!''))*+'{0,5}|'[^'\n]*+'?|#[^\n]*",
    re.DOTALL,
)
MAX_HINTED_CHARACTERS = 1000  # how much of a faulty line is searched for a slip. The cost grows as the square of this
HINTS = (  # the pattern of each usual slip, and its remedy. The first that matches is given
    (r"[“”‘’„]", 'Use plain quotes (").'),  # noqa: RUF001
    (r"[−–]", "Use a plain minus sign (-)."),
    (r"[\u00a0\u2000-\u200b\u202f\ufeff]", "It holds an invisible or non-breaking space: type the line again."),
    (r'"[^"]*\\', "Put text with backslashes in single quotes."),
    (r"=.*\d,\d", "Write decimals with a point: 0.035, not 0,035."),
    (r"(?<![\w.])\.\d", "Write a zero before the point: 0.035, not .035."),
    (r"=\s*[-+\d.]+\s*[^\W\d_]", "Give the number alone, with no unit."),
    (r"=\s*[^\W\d_]", "Put text in quotes, and write true and false in lower case."),
)


def read_toml(path: Path) -> dict[str, Any]:
    """The keys and values of a file. Raises InputError, which quotes the faulty line."""
    data = read_bytes(path, MAX_TOML_BYTES)
    text = decode_text(data, path)
    if _is_nested_too_deeply(text):
        raise InputError(
            "bad_toml",
            f"{path} is nested too deeply: the limit is {MAX_DEPTH} levels of brackets or of dotted keys. "
            "Check that it is the file you meant.",
        )
    try:
        values = tomllib.loads(text)
        # A letter from a wrongly assumed code page is harmless in a comment. In a value it would name the wrong thing.
        is_uncertain = not is_unicode(data) and not json.dumps(values, ensure_ascii=False, default=str).isascii()
    except tomllib.TOMLDecodeError as error:
        raise InputError("bad_toml", f"{path} is not valid TOML: {_explain(error, text)}") from None
    except ValueError:  # Python converts no integer of more than 4300 digits
        raise InputError("bad_toml", f"{path} is not valid TOML: it holds too long a number.") from None
    if is_uncertain:
        raise InputError("bad_encoding", f"{path} has accented text in an unknown code page. Save it as UTF-8.")
    return values


def resolve_path(name: str, file: Path) -> Path:
    """A path that is written in `file`, and is relative to its folder. Backslashes separate folders, as on Windows."""
    return file.parent / name.replace("\\", "/")


def _is_nested_too_deeply(text: str) -> bool:
    # Brackets and dots in a string or a comment do not count. A string leaves a letter, since it may be part of a key.
    structure = STRING_OR_COMMENT.sub(lambda found: "" if found[0].startswith("#") else "_", text)
    depths = accumulate(1 if bracket in "[{" else -1 for bracket in re.findall(r"[][{}]", structure))
    long_dotted_key = re.search(rf"(?:\.[\w \t-]++){{{MAX_DEPTH}}}", structure)
    return bool(long_dotted_key) or max(depths, default=0) > MAX_DEPTH


def _explain(error: tomllib.TOMLDecodeError, text: str) -> str:
    """The parser's complaint, the line that it is about, and what to do."""
    complaint = str(error)
    place = re.search(r"at line (\d+)", complaint)  # without one, the fault is at the end of the file
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    hint = "Mend that line."
    if "overwrite" not in complaint:  # a key that is given twice has no slip in its line
        hint = next((remedy for slip, remedy in HINTS if re.search(slip, line[:MAX_HINTED_CHARACTERS])), hint)
    return f"{printable(complaint)}, in `{shortened(line.strip())}`. {hint}"
