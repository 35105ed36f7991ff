"""Audio files that are unfinished, damaged or too large, and resampling."""

import io
import os
import struct
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from wallsense.drivers.files.audio import read_audio, write_audio
from wallsense.dsp.errors import InputError
from wallsense.dsp.resampling import resample

SAMPLES = np.random.default_rng(0).integers(-1000, 1000, (3, 500)) / 2**15


def encoded(container="WAV", rate=48_000):
    file = io.BytesIO()
    soundfile.write(file, SAMPLES.T, rate, "PCM_16", format=container)
    return bytearray(file.getvalue())


def test_written_samples_come_back_even_past_full_scale(tmp_path):
    write_audio(tmp_path / "a.wav", 100 * SAMPLES, 16_000)
    samples, rate = read_audio(tmp_path / "a.wav")
    np.testing.assert_array_equal(samples, 100 * SAMPLES)
    assert rate == 16_000


@pytest.mark.parametrize("size", [0x7FFFFFFF, 0xFFFFFFFF])
def test_wav_whose_recorder_wrote_a_placeholder_for_the_length(tmp_path, size):
    data = encoded()
    data[4:8] = data[40:44] = struct.pack("<I", size)
    (tmp_path / "a.wav").write_bytes(data)
    np.testing.assert_array_equal(read_audio(tmp_path / "a.wav").samples, SAMPLES)


def test_pipe_is_read():
    reader, writer = os.pipe()
    os.write(writer, encoded())
    os.close(writer)
    np.testing.assert_array_equal(read_audio(Path(f"/dev/fd/{reader}")).samples, SAMPLES)
    os.close(reader)


@pytest.mark.parametrize(
    ("megabytes", "words"), [(50, "the limit for its 3 channels .* is 120.0 s"), (4000, "256 MiB")]
)
def test_large_file_is_refused_before_it_is_loaded(tmp_path, monkeypatch, megabytes, words):
    data = encoded()
    data[4:8] = data[40:44] = b"\xff" * 4
    (tmp_path / "a.wav").write_bytes(data)
    os.truncate(tmp_path / "a.wav", megabytes * 10**6)
    monkeypatch.delattr(soundfile.SoundFile, "read")
    with pytest.raises(InputError, match=words):
        read_audio(tmp_path / "a.wav")


@pytest.mark.parametrize(
    ("data", "words"), [(b"", "not audio"), (encoded()[:44], "no samples"), (encoded(rate=48), "48 Hz")], ids=range(3)
)
def test_useless_file_is_named(tmp_path, data, words):
    (tmp_path / "a.wav").write_bytes(data)
    with pytest.raises(InputError, match=words):
        read_audio(tmp_path / "a.wav")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("container", ["WAV", "RF64", "FLAC"])
@given(damage=st.dictionaries(st.integers(4, 100), st.integers(0, 255), max_size=4), length=st.integers(1, 4000))
def test_damaged_header_is_read_or_refused(tmp_path_factory, container, damage, length):
    data, path = encoded(container), tmp_path_factory.getbasetemp() / "damaged"
    for index, value in damage.items():
        data[index] = value
    path.write_bytes(data[:length])
    with suppress(InputError):
        assert read_audio(path).samples.size


@pytest.mark.parametrize(("from_rate", "to_rate"), [(44_100, 48_000), (96_000, 48_000), (48_000, 16_001)])
def test_resampling_keeps_a_tone_in_time_and_level(from_rate, to_rate):
    def tone(rate):
        times_s = np.arange(round(rate / 10 + 0.49)) / rate
        return 0.3 + np.exp(-(((times_s - 0.05) / 0.01) ** 2)) * np.sin(2 * np.pi * 7000 * times_s)

    np.testing.assert_allclose(resample(tone(from_rate), from_rate, to_rate), tone(to_rate), atol=1e-4)


def test_resampling_does_not_alias():
    ultrasound = np.hanning(9600) * np.sin(2 * np.pi * 30_000 / 96_000 * np.arange(9600))
    assert np.abs(resample(ultrasound, 96_000, 48_000)).max() < 1e-4
