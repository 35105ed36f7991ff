"""The entry point of `wallsense`. It turns a refusal, Ctrl-C or a failed output into an exit status, with no traceback.

This file imports next to nothing before `main` starts, since Ctrl-C can be caught only from there on.
"""

import errno
import os
import sys
from collections.abc import Sequence

INTERRUPTED = 130  # The exit status after Ctrl-C, as shells give it.
OUTPUT_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO, errno.EBADF)  # How writing to a stream can fail.


def main(argv: Sequence[str] | None = None) -> int:
    # Our matrices are small, so more threads would only cost memory and time. This must be set before numpy loads.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        return _run(list(sys.argv[1:] if argv is None else argv))
    except BrokenPipeError:  # the reader has gone, as with `| head`
        _discard_output()
        return 0
    except OSError as error:
        # Only standard output is handled here. The code that writes a named file explains that file's errors.
        if error.errno not in OUTPUT_ERRORS or error.filename:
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

    if sys.stdout is None:  # standard output was closed, as by `>&-`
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
    """Whether Ctrl-C caused this error. A library that is interrupted while it loads raises an error of its own."""
    return error is not None and (isinstance(error, KeyboardInterrupt) or _is_interrupt(error.__context__))


def _discard_output() -> None:
    """Send standard output nowhere, so that Python's flush at exit does not fail again."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
