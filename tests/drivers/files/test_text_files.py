"""Text and TOML however they were saved, and files replaced in one step."""

import os
import stat
import tomllib
from pathlib import Path

import pytest
import tomlkit
from hypothesis import given, seed
from hypothesis import strategies as st

from wallsense.base.text import decode_text, printable, read_text
from wallsense.drivers.files.saving import write_atomically
from wallsense.drivers.files.toml import read_toml
from wallsense.dsp.errors import InputError

TEXT = '# 20 °C\nname = "Küche"\nvalues = [\n  1.5,\n]\n'
WESTERN_WORDS = ["Küche", "größe", "Fréquence", "Ørsted", "año", "90°", "±3", "µs", "€5", "“mine”", "1\u00a0000", "Hz"]


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
def test_any_unicode_and_line_ending_reads_alike(tmp_path, ending, encoding, mark):
    (tmp_path / "a").write_bytes((mark + TEXT.replace("\n", ending)).encode(encoding))
    assert read_text(tmp_path / "a", 1000) == TEXT
    assert read_toml(tmp_path / "a") == {"name": "Küche", "values": [1.5]}


@seed(0)
@given(st.text(st.characters(codec="utf-8", exclude_characters="\0\r\x1a\ufeff"), max_size=30))
def test_valid_utf_8_is_never_read_as_anything_else(text):
    assert decode_text(text.encode(), Path("a")) == text


@seed(0)
@given(st.lists(st.sampled_from(WESTERN_WORDS), max_size=6), st.sampled_from(" ;\t\n"), st.sampled_from(["", "\x1a"]))
def test_short_windows_1252_text_is_read_exactly(words, separator, ending):
    text = separator.join(words)
    assert decode_text((text + ending).encode("cp1252"), Path("a")) == text


def test_one_stray_byte_does_not_spoil_the_rest_of_a_utf_8_file():
    assert decode_text("−90° ".encode() + "90°".encode("cp1252"), Path("a")) == "−90° 90°"


def test_legacy_code_page_is_harmless_in_a_comment_and_named_in_a_value(tmp_path):
    (tmp_path / "a").write_bytes("# 20 °C\nx = 1".encode("cp1252"))
    assert read_toml(tmp_path / "a") == {"x": 1}
    (tmp_path / "a").write_bytes(TEXT.encode("cp1252"))
    with pytest.raises(InputError, match="Save it as UTF-8"):
        read_toml(tmp_path / "a")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("t = 20,5", "decimals with a point"),
        ("p = [0,035, 0, 0]", "decimals with a point"),
        ("r = .035", "zero before"),
        ("r = 35 mm", "no unit"),
        ("name = “room”", "plain quotes"),
        ("name = room", "in quotes"),
        ("z = −0.09", "minus"),
        ("z =\u00a01", "non-breaking"),
        (r'file = "C:\Users\a.wav"', "single quotes"),
    ],
)
def test_typing_slip_is_named_with_its_line(tmp_path, line, words):
    (tmp_path / "a").write_text(f"x = 1\n{line}\n", "utf-8")
    with pytest.raises(InputError, match=f"line 2.*{words}"):
        read_toml(tmp_path / "a")


@pytest.mark.parametrize(
    ("data", "code"),
    [
        (b"#" * 70_000, "file_too_large"),
        (b"RIFF\0\0\1\0WAVEfmt ", "bad_encoding"),
        (b"\xff\xfea", "bad_encoding"),
        (b"x = " + b"[" * 5000, "bad_toml"),
        (b"x = " + b"9" * 5000, "bad_toml"),
        (b"# \xb0\nx = 0x" + b"9" * 5000, "bad_toml"),
    ],
    ids=["large", "binary", "cut", "deep", "long number", "long hexadecimal number"],
)
def test_file_that_is_no_toml_is_refused(tmp_path, data, code):
    (tmp_path / "a").write_bytes(data)
    with pytest.raises(InputError) as caught:
        read_toml(tmp_path / "a")
    assert caught.value.code == code


def test_folder_endless_device_and_idle_pipe_end_at_once(tmp_path):
    with pytest.raises(InputError, match="Is a directory"):
        read_text(tmp_path, 1024)
    with pytest.raises(InputError, match="limit of 1 KiB"):
        read_text(Path("/dev/zero"), 1024)
    os.mkfifo(tmp_path / "pipe")
    assert read_text(tmp_path / "pipe", 1024) == ""


@given(st.text())
def test_text_stays_text_in_toml_and_on_a_terminal(text):
    assert tomllib.loads(tomlkit.dumps({"x": [text + "\x1b"]})) == {"x": [text + "\x1b"]}  # TOML 1.0 has no "\e"
    assert not set(printable(text + "\x1b\n\x9b")) & set("\x1b\n\r\x9b")


def test_replacing_follows_a_link_and_keeps_permissions(tmp_path):
    write_atomically(tmp_path / "real", b"old", 0o600)
    (tmp_path / "link").symlink_to("real")
    write_atomically(tmp_path / "link", b"new")
    assert (tmp_path / "real").read_bytes() == b"new"
    assert stat.S_IMODE((tmp_path / "real").stat().st_mode) == 0o600


def test_full_disk_leaves_the_old_file_and_no_litter(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, os.strerror(28))

    (tmp_path / "a").write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space left"):
        write_atomically(tmp_path / "a", b"new")
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"a": b"old"}


@pytest.mark.parametrize(
    "text",
    [
        "a." * 30_000 + "a = 1",
        "[" + '"a" . ' * 17 + "a]",
        "x = {" + "'.'." * 16 + "a = 1}",
        "x = " + "[" * 17 + "]" * 17,
        'x = """a"""" # "\n' + "a." * 16 + "a = 1",
    ],
    ids=range(5),
)
def test_deep_toml_is_refused_before_it_is_parsed(tmp_path, monkeypatch, text):
    (tmp_path / "a").write_text(text)
    monkeypatch.delattr(tomllib, "loads")
    with pytest.raises(InputError, match="the limit is 16 levels"):
        read_toml(tmp_path / "a")


def test_dots_and_brackets_in_text_comments_and_numbers_are_no_nesting(tmp_path):
    noise = "a." * 20 + "[" * 20
    text = f"a = \"\\\"{noise}\"\nb = '''\n{noise}'''  # {noise}\nc = {[0.5] * 40}\n" + "d." * 15 + "d = 1"
    (tmp_path / "a").write_text(text)
    assert read_toml(tmp_path / "a") == tomllib.loads(text)
