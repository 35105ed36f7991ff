"""Fuzz one of wallsense's parsers with atheris.

    pip install atheris
    python benchmarks/fuzz.py NAME [SECONDS]

Every input must give a value or a WallsenseError within 2 s, and raise no warning. An input that fails is saved in the
current folder. tests/support/parsers.py lists the parsers by name.
"""

import sys
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import atheris

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
with atheris.instrument_imports(include=["wallsense"]):
    from parsers import FILE_NAME, PARSERS, WORDS

    from wallsense.dsp.errors import WallsenseError


def main(name: str, seconds: str = "20") -> None:
    parse, samples = PARSERS[name]
    with tempfile.TemporaryDirectory() as scratch:
        path, corpus, words = (Path(scratch, part) for part in (FILE_NAME, "corpus", "words"))
        corpus.mkdir()
        for number, sample in enumerate(samples):
            (corpus / str(number)).write_bytes(sample)
        words.write_text("".join('"' + "".join(f"\\x{byte:02x}" for byte in word[:60]) + '"\n' for word in WORDS))

        def try_input(data: bytes) -> None:
            path.unlink(missing_ok=True)  # overwriting the file in place would wait for the disk
            path.write_bytes(data)
            with suppress(WallsenseError):
                parse(path)

        try_input(samples[0])  # load the parser's code now, so that it does not count as a slow input
        warnings.simplefilter("error")
        options = [f"-max_total_time={seconds}", "-timeout=2", "-seed=1", f"-dict={words}", f"-artifact_prefix={name}-"]
        atheris.Setup([sys.argv[0], str(corpus), *options], try_input)
        atheris.Fuzz()


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3) or sys.argv[1] not in PARSERS:
        sys.exit(f"{__doc__}\nNAME is one of: {', '.join(PARSERS)}")
    main(*sys.argv[1:])
