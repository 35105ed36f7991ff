"""A TOML file that a person typed, with a hint for each usual slip. Free of numpy."""

import re
import tomllib
from itertools import accumulate
from pathlib import Path
from typing import Any

from wallsense.dsp.errors import InputError
from wallsense.dsp.text.reading import printable, read_and_guess, shortened

TOML_LIMIT_BYTES = 64 << 10  # a profile of 64 microphones takes 4 kB
TOML_LIMIT_DEPTH = 16  # of brackets, and of a dotted key's parts: the parser's cost grows as their square
TOML_STRING_OR_COMMENT = re.compile(  # one that is left open runs to the end, so the search never starts over
    r'"{3}(?:[^"\\]|\\.?|"(?!""))*+"{0,5}|"(?:[^"\\\n]|\\.?)*+"?|'
    r"'{3}(?:[^']|'(?!''))*+'{0,5}|'[^'\n]*+'?|#[^\n]*",
    re.DOTALL,
)
HINTED_CHARACTERS = 1000  # of a faulty line: a search for a hint grows as the square of its length
TOML_HINTS = (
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
    text, guessed = read_and_guess(path, TOML_LIMIT_BYTES)
    if _is_nested_too_deeply(text):
        raise InputError(
            "bad_toml",
            f"{path} is nested too deeply: the limit is {TOML_LIMIT_DEPTH} levels of brackets or of dotted keys. "
            "Check that it is the file you meant.",
        )
    try:
        values = tomllib.loads(text)
    except ValueError as error:
        raise InputError("bad_toml", f"{path} is not valid TOML: {_explain(error, text)}") from None
    if guessed and not repr(values).isascii():  # in a comment, a wrongly guessed letter does no harm
        raise InputError("bad_encoding", f"{path} has accented text in an unknown code page. Save it as UTF-8.")
    return values


def _is_nested_too_deeply(text: str) -> bool:
    bare = TOML_STRING_OR_COMMENT.sub(lambda found: "" if found[0][0] == "#" else "_", text)
    depths = accumulate(1 if bracket in "[{" else -1 for bracket in re.findall(r"[][{}]", bare))
    long_key = re.search(rf"(?:\.[\w \t-]++){{{TOML_LIMIT_DEPTH}}}", bare)
    return bool(long_key) or max(depths, default=0) > TOML_LIMIT_DEPTH


def _explain(error: Exception, text: str) -> str:
    place = re.search(r"at line (\d+)", str(error))
    if not place and "end of document" not in str(error):
        return "it holds too long a number."
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    hints = (
        []
        if "overwrite" in str(error)
        else [hint for pattern, hint in TOML_HINTS if re.search(pattern, line[:HINTED_CHARACTERS])]
    )
    return f"{printable(str(error))}, in `{shortened(line.strip())}`. {hints[0] if hints else 'Mend that line.'}"
