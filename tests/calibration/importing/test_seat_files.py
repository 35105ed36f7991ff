"""Responses at the seat and microphone calibrations, as other programs save them."""

import io
import os
from pathlib import Path

import numpy as np
import pytest
import soundfile

from wallsense.calibration.importing.seat_files import read_microphone_calibration, read_response, read_seat_files
from wallsense.dsp.errors import InputError

CENTRES_HZ = 1000 * 2 ** (np.arange(-144, 104) / 24)
IS_BASS = (CENTRES_HZ > 25) & (CENTRES_HZ < 190)
LOG_HZ = np.geomspace(20, 20_000, 480)
MODE_HZ, MODE_DECAY, MODE_SIZE = 55.0, 25.0, 150.0  # the last two are per second
REW_HEADER = "* Measurement data measured by REW V5.31\n* Note: ; 2 m, THD 1%\n* Smoothing: 1/3 octave\n*\n"


def room_db(hertz):
    """A direct sound and one mode: the Laplace transform of `room_impulse`."""
    s = 2j * np.pi * hertz + MODE_DECAY
    return 20 * np.log10(np.abs(1 + MODE_SIZE * s / (s**2 + (2 * np.pi * MODE_HZ) ** 2)))


def room_impulse(rate=8000, before_s=1.0, after_s=1.0):
    times_s = np.arange(round(after_s * rate)) / rate
    samples = MODE_SIZE / rate * np.exp(-MODE_DECAY * times_s) * np.cos(2 * np.pi * MODE_HZ * times_s)
    samples[0] = samples[0] / 2 + 1
    return np.pad(samples, (round(before_s * rate), 0)) / 2


def table(hertz=LOG_HZ, row="{:.4f} {:.3f} -12.5", level_db=75.0):
    return "".join(row.format(*point) + "\n" for point in zip(hertz, room_db(hertz) + level_db, strict=True))


def audio(samples, rate=8000, subtype="FLOAT", container="WAV"):
    soundfile.write(file := io.BytesIO(), samples, rate, subtype, format=container)
    return file.getvalue()


def rew_impulse(samples, rate=8000):
    header = f"* IR is not normalised\n{len(samples)} // Response length\n{1 / rate} // Sample interval (seconds)\n"
    return header + "* Data start\n" + "".join(f"{sample:.6E}\n" for sample in samples)


def sweep():
    return np.sin(2 * np.pi * 20 * np.exp(2 * np.arange(20_000) / 8000) / 2) / 2


@pytest.fixture
def saved(tmp_path):
    def save(content, name="seat.dat"):
        (path := tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


TABLES = {
    "REW": REW_HEADER + "* Freq(Hz) SPL(dB) Phase(degrees)\n" + table(),
    "linear steps from zero": table(np.arange(0, 2000, 0.37)),
    "subwoofer": table(np.arange(10, 200, 0.37), "{:.6f}\t{:.3f}"),
    "commas": REW_HEADER + "* Freq(Hz), SPL(dB)\n" + table(row="{:.3f}, {:.3f}"),
    "decimal commas and semicolons": table(row="{:.3f}; {:.3f}; 0.0").replace(".", ","),
    "decimal commas and commas": table(row="{:.3f}, {:.3f}, -1.5").replace(".", ","),
    "decimal commas and spaces": table().replace(".", ","),
    "thousands": table(row="{:,.3f}\t{:.3f}"),
    "titles in another order": "Phase (deg),SPL (re 20 uPa),Frequency (Hz)\n" + table(row="0,{1:.2f},{0:.2f}"),
    "UTF-16": table().replace("\n", "\r\n").encode("utf-16"),
    "a note that begins like AIFF": "FORMAT: text\n" + table(),
}


@pytest.mark.parametrize("name", TABLES)
def test_table_gives_its_levels_however_it_was_saved(saved, name):
    levels_db = np.array(read_response(saved(TABLES[name], "seat.wav")), float)
    assert levels_db[IS_BASS] == pytest.approx(room_db(CENTRES_HZ[IS_BASS]) + 75, abs=0.1)


def test_bands_beyond_a_subwoofers_export_are_not_measured(saved):
    levels = read_response(saved(table(np.arange(20, 200.5, 0.5), level_db=-120)))
    assert [level is not None for level in levels] == [20 <= hertz <= 200 for hertz in CENTRES_HZ]


def test_third_octave_bands_are_enough(saved):
    levels = read_response(saved("".join(f"{hertz} 70\n" for hertz in (63, 80, 100, 125, 160, 200))))
    assert set(levels) == {None, 70}


IMPULSES = {
    "a second before the peak": lambda: audio(room_impulse(44_100), 44_100),
    "FLAC": lambda: audio(room_impulse(), subtype="PCM_24", container="FLAC"),
    "inverted, in stereo": lambda: audio(np.tile(-room_impulse()[:, None], 2)),
    "a third of a second": lambda: audio(room_impulse(before_s=0, after_s=0.34)),
    "noise": lambda: audio(room_impulse(after_s=4) + np.random.default_rng(0).normal(0, 2e-5, 40_000)),
    "its edge at the far end": lambda: audio(np.roll(np.convolve(room_impulse(before_s=0, after_s=2), [0.5, 0.5]), -1)),
    "REW's text": lambda: rew_impulse(room_impulse()),
    "REW's text with decimal commas": lambda: rew_impulse(room_impulse()).replace(".", ","),
}


@pytest.mark.parametrize("name", IMPULSES)
def test_impulse_response_gives_its_spectrum(saved, name):
    levels_db = np.array(read_response(saved(IMPULSES[name](), "seat.txt")), float)
    assert levels_db[IS_BASS] == pytest.approx(room_db(CENTRES_HZ[IS_BASS]) - 6.02, abs=0.15)


def test_response_may_come_through_a_pipe():
    reading, writing = os.pipe()
    os.write(writing, audio(room_impulse(before_s=0, after_s=0.5)))
    os.close(writing)
    with os.fdopen(reading, "rb"):
        assert read_response(Path(f"/dev/fd/{reading}"))[144] == pytest.approx(-6, abs=0.1)


NOT_RESPONSES = {
    "spans 200 to 20000 Hz": table(np.geomspace(200, 20_000, 300)),
    "spans 10 to 50 Hz": table(np.arange(10, 51)),
    "too far apart.*it has 6 ": table(np.arange(512) * 46.875),
    "too far apart.*house curve": "20 6\n80 0\n20000 -3\n",
    "only from 0.02 to 20 Hz.*kilohertz": table(LOG_HZ / 1000),
    "`Z.Ohms.` is not a level": "* Freq(Hz) Z(Ohms) Phase(degrees)\n" + table(),
    "`Group delay.ms.` is not a level": "* Freq (Hz) Group delay (ms)\n" + table(row="{:.2f} {:.2f}"),
    "no level": "Frequency,Phase\n" + table(row="{:.2f},{:.2f}"),
    "distortion": "* Freq(Hz), Fundamental (dB), THD (%)\n" + table(row="{:.2f}, {:.2f}, 0.5"),
    "microphone's calibration": '"Sens Factor =-1.2dB, SERNO: 7000001"\n' + table(level_db=0),
    "--microphone-calibration": "*1000Hz\t-38.2\n\n" + table(level_db=0),
    "equaliser's filters": "Preamp: -3 dB\nFilter 1: ON PK Fc 50 Hz Gain -4.0 dB Q 5.000\n",
    "mdat.*as text": b"\xac\xed\0\5t\0\x1cREW Measurement Data File V2w\x08\0\0\0\5",
    "not text.*WAV or FLAC": b"\0\0\0\x1cftypM4A \0\0\0\0",
    "columns or the decimals": table(row="{:.2f},{:.2f}").replace(".", ","),
    "line 481 is not a row": table() + "20100 loud\n",
    "line 481 does not": table() + table(),
    "levels pass 300": table(level_db=5000),
    "silent. Check": table(level_db=-999),
    "silent": audio(np.zeros(8000)),
    "not numbers": audio(np.full(8000, np.nan)),
    "ends 20 ms after.*too short": audio(room_impulse(after_s=0.02)),
    "ends 5 ms after.*gated": audio(np.pad(room_impulse(after_s=0.005), (0, 8000))),
    "2 channels differ.*mono": audio(np.outer(room_impulse(), [1, 0.5])),
    "wallsense seat --recording": audio(np.pad(sweep(), 8000)),
    "music": audio(np.tile(room_impulse(before_s=0, after_s=0.6), 4)),
    "noise": audio(np.random.default_rng(0).normal(0, 0.1, (16_000, 2))),
    "cut short": rew_impulse(room_impulse())[:50_000].rpartition("\n")[0],
    "sample rate would be 1 Hz": rew_impulse([1, 0.5], rate=1),
    "no sample rate": rew_impulse(room_impulse()).partition("start\n")[2],
}


@pytest.mark.parametrize("cause", NOT_RESPONSES)
def test_what_is_no_response_is_refused_with_its_cause(saved, cause):
    with pytest.raises(InputError, match=rf"seat\.dat cannot be used.*{cause}") as refusal:
        read_response(saved(NOT_RESPONSES[cause]))
    assert refusal.value.code == "bad_seat"


def test_impedance_with_no_titles_is_told_by_its_suffix(saved):
    with pytest.raises(InputError, match="impedance"):
        read_response(saved(table(level_db=8), "woofer.ZMA"))


POINTS = [(10.0, -25.0), (20.0, -13.5), (100.0, 0.5), (1000.0, 0.0), (20_000.0, -6.0)]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ('"Sens Factor =-.9dB, SERNO: 7000001"\n"Auto-generated 90-degree calibration file"\n', "{}\t{}"),
        ('"Sens Factor =-12.1dB, AGain =18dB, SERNO: 8100001"\r\n', "{}\t{}\t0.0\r"),
        ("*1000Hz\t-38.2\n\t\n", "{}\t{}"),
        ("* Mic calibration\nSensitivity -12.3 dBFS\n", "{}, {}"),
        ("", "{}\t{}"),
        ("", "{:g} {} 0"),
        ('"Transfer Function Mag - dB volts/volts"\n   "Hz"   "Data"\n', "   {},  {}"),
    ],
    ids=["UMIK-1", "UMIK-2", "Dayton", "REW", "Sonarworks", "Cross-Spectrum", "Earthworks"],
)
def test_calibration_gives_its_points_even_with_a_deep_roll_off(saved, header, row):
    assert read_microphone_calibration(saved(header + "\n".join(row.format(*point) for point in POINTS))) == POINTS


NOT_CALIBRATIONS = {
    "around 75 dB": table(),
    "falls by 12 dB": table(level_db=0),
    "reverse their signs": "".join(f"{hertz} {-gain_db}\n" for hertz, gain_db in POINTS),
    "level of -4000 dB": "10 -4000\n100 0\n1000 0\n",
    "impulse response": rew_impulse([1, 0]),
    "equaliser's filters": "Filter: ON PK Fc 50 Hz Gain -4.0 dB Q 5.000\n",
    "not text": audio(np.ones(8)),
    "fewer than two points": '"Sens Factor =-.9dB"\n',
}


@pytest.mark.parametrize("cause", NOT_CALIBRATIONS)
def test_what_is_no_calibration_is_refused_with_its_cause(saved, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        read_microphone_calibration(saved(NOT_CALIBRATIONS[cause]))
    assert refusal.value.code == "bad_microphone_calibration"


def test_each_file_is_a_position_and_the_microphone_is_taken_out(saved):
    paths = [saved(table(level_db=level_db), f"{level_db}.txt") for level_db in (80, 70)]
    output = read_seat_files(paths, saved("20 -4\n20000 -4\n"))
    assert output.calibrated
    assert [levels[144] for levels in output.positions] == [84, 74]
    assert not read_seat_files(paths).calibrated
    assert read_seat_files(paths, calibrated=True).calibrated


def test_microphone_is_never_taken_out_twice(saved):
    with pytest.raises(InputError, match="subtracted twice"):
        read_seat_files([saved(table())], saved("20 -4\n20000 -4\n", "microphone.txt"), calibrated=True)


def test_one_position_cannot_count_twice(saved):
    first, copy = saved(table(), "first.txt"), saved("* A copy\n" + table(), "copy.txt")
    with pytest.raises(InputError, match=r"first\.txt.*given twice"):
        read_seat_files([first, first])
    with pytest.raises(InputError, match=r"copy\.txt.*same response as .*first\.txt"):
        read_seat_files([first, copy])


@pytest.mark.parametrize("count", [0, 10])
def test_positions_are_limited(tmp_path, count):
    with pytest.raises(InputError, match=f"{count} files were given.*1 to 9"):
        read_seat_files([tmp_path / f"{number}.txt" for number in range(count)])
