"""The `wallsense` command: however it ends, that is an exit status and one line, never a traceback.

It imports next to nothing before `main` starts, since only from there on can Ctrl-C be caught.
"""

import errno
import os
import sys
from collections.abc import Sequence

INTERRUPTED = 130
OUTPUT_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO, errno.EBADF)


def main(argv: Sequence[str] | None = None) -> int:
    # The matrices are small: more threads cost memory and time. This must precede numpy's import.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        return _run(list(sys.argv[1:] if argv is None else argv))
    except BrokenPipeError:  # the reader has gone, as with `| head`
        _discard_output()
        return 0
    except OSError as error:
        if error.errno not in OUTPUT_ERRORS or error.filename:  # whatever has a name is refused where it is written
            raise
        _discard_output()
        print(f"wallsense: Cannot write the output: {error.strerror}. [cannot_write]", file=sys.stderr)
        return 2
    except BaseException as error:
        if _is_interrupt(error):
            return INTERRUPTED
        raise


def _run(words: list[str]) -> int:
    from wallsense.base.text import printable
    from wallsense.cli.commands import parser_for
    from wallsense.dsp.errors import InputError, WallsenseError

    if sys.stdout is None:  # it was closed, as by `>&-`
        sys.stdout = os.fdopen(os.open(os.devnull, os.O_WRONLY), "w")
    try:
        parser = parser_for(words[0] if words else None)
        if not words:
            parser.exit(2, parser.format_help())
        arguments = parser.parse_args(words)
        status: int = arguments.run(arguments)
    except WallsenseError as error:
        print(f"wallsense: {printable(error.message)} [{error.code}]", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    finally:
        sys.stdout.flush()
    return status


def _is_interrupt(error: BaseException | None) -> bool:
    """A library that is interrupted while it loads raises an error of its own in turn."""
    return error is not None and (isinstance(error, KeyboardInterrupt) or _is_interrupt(error.__context__))


def _discard_output() -> None:
    """So that the flush at exit does not fail again."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
