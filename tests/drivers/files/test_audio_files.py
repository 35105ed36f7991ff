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

from wallsense.drivers.audio_files import read_audio, read_recording, write_audio
from wallsense.drivers.files.excitation import Excitation
from wallsense.dsp.errors import InputError, MeasurementError
from wallsense.dsp.resampling import StreamResampler, resample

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


@pytest.mark.parametrize(
    ("container", "subtype", "stated"),
    [("WAV", "PCM_16", 0), ("WAV", "FLOAT", 0), ("WAVEX", "PCM_24", 0), ("RF64", "PCM_24", 0), ("WAV", "PCM_16", 600)],
)
def test_wav_whose_lengths_were_never_brought_up_to_date(tmp_path, container, subtype, stated):
    soundfile.write(path := tmp_path / "a.wav", SAMPLES.T, 48_000, subtype, format=container)
    data = bytearray(path.read_bytes())
    start = data.index(b"data") + 8
    if container == "RF64":
        data[20:44] = bytes(24)
    else:
        data[4:8], data[start - 4 : start] = struct.pack("<I", stated and start + stated - 8), struct.pack("<I", stated)
    path.write_bytes(data[:-1])  # cut off within a frame
    np.testing.assert_array_equal(read_audio(path).samples, SAMPLES[:, :-1])


@pytest.mark.parametrize("tail", [b"LIST\xd0\x07\0\0" + bytes(2000), b"ID3\4" + bytes(2000), bytes(100)], ids=range(3))
def test_tags_after_the_samples_are_not_taken_for_more(tmp_path, tail):
    (tmp_path / "a.wav").write_bytes(encoded() + tail)
    np.testing.assert_array_equal(read_audio(tmp_path / "a.wav").samples, SAMPLES)


def test_folder_of_tracks_is_read_in_natural_order(tmp_path):
    for name, track in zip(("Mic.wav", "mic-2.flac", "Mic-10.AIFF"), SAMPLES, strict=True):
        soundfile.write(tmp_path / name, np.append(track, np.zeros(len(name) - 7)), 48_000, "PCM_16")
    soundfile.write(tmp_path / "sweep.wav", SAMPLES[0], 44_100)
    (tmp_path / "._Mic.wav").write_bytes(b"\0")
    (tmp_path / "session.aup3").write_bytes(b"\0")
    np.testing.assert_array_equal(read_recording(tmp_path, apart_from=tmp_path / "sweep.wav").samples, SAMPLES)


@pytest.mark.parametrize(
    ("name", "samples", "rate", "words"),
    [
        ("2.wav", SAMPLES[1], 44_100, "one sample rate"),
        ("2.wav", SAMPLES.T, 48_000, "2.wav has 3 channels"),
        ("2.wav", SAMPLES[1, :100], 48_000, "2.wav is far shorter"),
        ("01.flac", SAMPLES[0], 48_000, "the same track"),
    ],
)
def test_stray_file_among_the_tracks_is_named(tmp_path, name, samples, rate, words):
    soundfile.write(tmp_path / "1.wav", SAMPLES[0], 48_000)
    soundfile.write(tmp_path / name, samples, rate)
    with pytest.raises(InputError, match=words):
        read_recording(tmp_path)


def test_lengths_are_checked_before_anything_is_resampled(tmp_path, monkeypatch):
    soundfile.write(tmp_path / "long.wav", np.ones((8000 * 100, 2)) / 2, 8000)
    monkeypatch.delattr(np.fft, "rfft")
    with pytest.raises(MeasurementError, match=r"lasts 0\.50 s, but 100\.00 s were played"):
        Excitation(tmp_path / "long.wav").for_recording(np.zeros((1, 192_000)), 384_000)
    with pytest.raises(InputError, match="would pass the limit"):
        read_audio(tmp_path / "long.wav", 384_000)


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


@pytest.mark.parametrize(("from_rate", "to_rate"), [(48_000, 16_000), (44_100, 48_000)])
def test_stream_is_resampled_with_no_seam_and_no_delay(from_rate, to_rate):
    def tone(rate):
        return np.sin(2 * np.pi * 3001 * np.arange(rate) / rate)[None]

    blocks = np.split(tone(from_rate), [0, 7, 7, 100, 9000, 9001, 30_000], axis=1)
    result = np.hstack(list(map(StreamResampler(from_rate, to_rate).convert, blocks)))
    assert result.shape[1] > 0.98 * to_rate
    np.testing.assert_allclose(result[:, 300:], tone(to_rate)[:, 300 : result.shape[1]], atol=1e-4)
