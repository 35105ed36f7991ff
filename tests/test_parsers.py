"""However a file is damaged, each of our parsers gives a value or one of our errors."""

from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st
from parsers import FILE_NAME, PARSERS, WORDS

from wallsense.dsp.errors import WallsenseError

EDITS = st.lists(  # each edit is an offset, the number of bytes to remove there, and the bytes to insert
    st.tuples(st.integers(0, 2000), st.integers(0, 6), st.sampled_from(WORDS) | st.binary(max_size=3)), max_size=3
)


@pytest.mark.parametrize("name", PARSERS)
def test_samples_are_valid(tmp_path, name):
    """Otherwise every edited sample in the next test would be refused for the same fault, and show nothing."""
    parse, samples = PARSERS[name]
    for sample in samples:
        (tmp_path / FILE_NAME).write_bytes(sample)
        assert parse(tmp_path / FILE_NAME) is not None


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", PARSERS)
@given(choice=st.integers(0, 1), edits=EDITS)
def test_any_edit_gives_a_value_or_our_error(tmp_path_factory, name, choice, edits):
    parse, samples = PARSERS[name]
    data = bytearray(samples[choice % len(samples)])
    for place, removed, inserted in edits:
        place %= len(data) + 1
        data[place : place + removed] = inserted
    (path := tmp_path_factory.getbasetemp() / FILE_NAME).unlink(missing_ok=True)  # overwriting waits for the disk
    path.write_bytes(data)
    with suppress(WallsenseError):
        parse(path)
