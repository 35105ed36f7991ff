"""Every format gives the same responses: a pulse whose level and delay tell its angle."""

import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import sofar
import soundfile
from damaged_sofa import INTACT, damaged_contents, write_sofa
from hypothesis import given
from hypothesis import strategies as st

from wallsense.calibration.importing import sofa
from wallsense.calibration.importing.directivity import prepare, read_directivity
from wallsense.calibration.importing.responses import angles_in
from wallsense.dsp.errors import InputError, WallsenseError

RATE, LENGTH = 44_100, 256
ANGLES = (0, 45, 90, 180, 270)
PROBES_HZ = np.array([1000.0, 3000.0, 7000.0])
HOLM_HEADER = """#
# Measurement exported using HOLM Acoustics software
#
# First sample number in file: -20
# Last sample number in file: 235
# Samplerate: 44100
#
## sample;{names}
"""
REW_HEADER = """* Impulse Response data saved by REW V5.31.3
* IR is normalised
* IR window has not been applied
* IR is not the min phase version
* Response measured over: 20.0 to 20,000.0 Hz
{peak} // Peak value before normalisation
60 // Peak index
256 // Response length
2.2675736961451248E-5 // Sample interval (seconds)
{start} // Start time (seconds)
* Data start
"""


def level(angle):
    return 0.9 - angle / 400


def delay(angle):
    return 60 + angle // 15


def pulse(angle, at=None):
    return level(angle) * (np.arange(LENGTH) == (delay(angle) if at is None else at))


def spectrum(angle, frequencies_hz):
    return level(angle) * np.exp(-2j * np.pi * frequencies_hz * delay(angle) / RATE)


def assert_reads(path, driver=None):
    """The responses are compared relative to the front, since no format fixes the level or the time origin."""
    found = {}
    for azimuth, item in read_directivity(path, driver).responses:
        times_s = item.start_s + np.arange(len(item.samples)) / item.sample_rate
        found[round(azimuth) % 360] = item.samples @ np.exp(-2j * np.pi * np.outer(times_s, PROBES_HZ))
    assert sorted(found) == list(ANGLES)
    for angle in ANGLES:
        expected = spectrum(angle, PROBES_HZ) / spectrum(0, PROBES_HZ)
        assert found[angle] / found[0] == pytest.approx(expected, abs=0.01)


def holm_text():
    names = ";".join(f"{index} (H{angle:02}) " for index, angle in enumerate(ANGLES)) + ";5 (V45)"
    rows = zip(range(-20, 236), *map(pulse, ANGLES), pulse(300), strict=True)
    return HOLM_HEADER.format(names=names) + "".join(";".join(f"{v:g}" for v in row) + "\n" for row in rows)


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace(".", ",").encode("utf-8-sig"),
        lambda text: text.replace(";", "\t").replace(".", ",").encode(),
        lambda text: text.replace(";", ",").encode(),
    ],
)
def test_holmimpulse(tmp_path, saved):
    (tmp_path / "polar.txt").write_bytes(saved(holm_text()))
    assert_reads(tmp_path / "polar.txt")


@pytest.mark.parametrize(
    ("damaged", "words"),
    [
        (lambda text: text[: text.index("\n200;")], "cut short"),
        (lambda text: text.replace("\n7;0;", "\n7;x;"), "line 36 is not a row"),
        (lambda text: text.replace("\n7;0;", "\n7;nan;"), "line 36 holds"),
        (lambda text: text.replace("\n7;0;", "\n7;"), "line 36 has 6 columns"),
        (lambda text: text.replace("\n-20;", "\nN/A;"), "line 9 is not a row"),
        (lambda text: text.replace("44100", "44.1"), "in hertz"),
        (lambda text: text.replace("H90", "H45"), "both at 45°"),
        (lambda text: text.replace("H90", "side"), "'side' has no angle"),
        (lambda text: text[text.index("-20;") :], "header"),
    ],
)
def test_damaged_holmimpulse_export_is_refused_with_its_cause(tmp_path, damaged, words):
    (tmp_path / "polar.txt").write_text(damaged(holm_text()))
    with pytest.raises(InputError, match=words):
        read_directivity(tmp_path / "polar.txt")


@pytest.mark.parametrize(("point", "space"), [(".", " "), (",", " "), (".", "\N{NO-BREAK SPACE}")])
def test_rew_impulses_get_back_their_level_and_start_time(tmp_path, point, space):
    for angle in ANGLES:
        text = REW_HEADER.format(peak=level(angle), start=(delay(angle) - 60) / RATE)
        text += "\n".join(f"{value:.3f}" for value in pulse(angle, 60) / level(angle))
        (tmp_path / f"Mk2 hor {angle}.txt").write_text(text.replace(".", point).replace(" ", space), "utf-8")
    assert_reads(tmp_path)


@pytest.mark.parametrize(("separator", "point"), [(" ", "."), (", ", "."), (";", ","), (" ", ",")])
def test_rew_frequency_responses(tmp_path, separator, point):
    frequencies = 20 * 2 ** (np.arange(480) / 48)
    for angle in ANGLES:
        values = spectrum(angle, frequencies)
        rows = zip(frequencies, 20 * np.log10(np.abs(values)) + 80, np.angle(values, deg=True), strict=True)
        text = "\n".join(separator.join(f"{cell:.4f}".replace(".", point) for cell in row) for row in rows)
        header = "* Measurement data measured by REW V5.20.3\n*\n* Freq(Hz) SPL(dB) Phase(degrees)\n"
        (tmp_path / f"box_{angle}.txt").write_text(header + text)
    assert_reads(tmp_path)


def test_download_that_is_still_packed_is_named(tmp_path):
    zipfile.ZipFile(tmp_path / "Spinorama.zip", "w").close()
    with pytest.raises(InputError, match="Unpack it"):
        read_directivity(tmp_path / "Spinorama.zip")


def test_folder_of_wavs(tmp_path):
    for angle in ANGLES:
        soundfile.write(tmp_path / f"NS10_{angle - 360 * (angle > 180)}.WAV", pulse(angle), RATE, "PCM_24")
    (tmp_path / "._NS10_0.WAV").write_bytes(b"\0\5\26\7")
    (tmp_path / "notes.txt").write_text("at 1 m")
    assert_reads(tmp_path)


def test_sofa_general_fir_with_source_positions_and_delays(tmp_path):
    sofa = sofar.Sofa("GeneralFIR")
    sofa.SourcePosition = [[angle, elevation, 1.5] for elevation in (40, 0) for angle in ANGLES]
    sofa.Data_IR = np.array([[pulse(angle, 60)] for angle in (*ANGLES[::-1], *ANGLES)])
    sofa.Data_Delay, sofa.Data_SamplingRate = [[delay(angle) - 60] for angle in ANGLES * 2], RATE
    sofar.write_sofa(tmp_path / "polar.sofa", sofa)
    assert_reads(tmp_path / "polar.sofa")


def test_sofa_general_fir_with_receivers_around_the_source(tmp_path):
    sofa = sofar.Sofa("GeneralFIR")
    sofa.SourcePosition = [0, 0, 0]
    sofa.ReceiverPosition = [[np.cos(angle), np.sin(angle), 0] for angle in np.radians(ANGLES)]
    sofa.Data_IR, sofa.Data_Delay = np.array([[pulse(angle) for angle in ANGLES]]), np.zeros((1, len(ANGLES)))
    sofa.Data_SamplingRate = RATE
    sofar.write_sofa(tmp_path / "polar.sofa", sofa)
    assert_reads(tmp_path / "polar.sofa")


def ring_of_receivers(convention, responses):
    sofa = sofar.Sofa(convention)
    sofa.SourcePosition, sofa.Data_SamplingRate = [0, 0, 0], RATE
    sofa.ReceiverPosition = [[np.cos(angle), np.sin(angle), 0] for angle in np.radians(ANGLES)]
    sofa.Data_IR, sofa.Data_Delay = responses, np.zeros((1, len(ANGLES), *np.shape(responses)[3:]))
    return sofa


@pytest.mark.parametrize("stored_as", ["measurements", "measurements at two heights", "emitters", "two turns"])
def test_sofa_with_two_drivers_says_which_is_used(tmp_path, stored_as):
    tweeter = np.array([pulse(angle) for angle in ANGLES])
    woofer = np.tile(np.hanning(LENGTH), (len(ANGLES), 1))
    if stored_as == "emitters":
        sofa = ring_of_receivers("GeneralFIR-E", np.stack([woofer, tweeter], -1)[None])
        sofa.EmitterPosition = np.zeros((2, 3))
    elif stored_as == "two turns":
        sofa = sofar.Sofa("GeneralFIR")
        sofa.SourcePosition, sofa.Data_SamplingRate = [[angle, 0, 1] for angle in ANGLES * 2], RATE
        sofa.Data_IR = np.concatenate([woofer, tweeter])[:, None]
    else:
        sofa = ring_of_receivers("GeneralFIR", np.stack([woofer, tweeter]))
        sofa.SourcePosition = [[0, -90, 0.1 * ("heights" in stored_as)], [0, 0, 0]]
    sofar.write_sofa(path := tmp_path / "polar.sofa", sofa)
    assert_reads(path)
    assert "2 drivers" in read_directivity(path).notes[0]
    assert "Driver 2 is used" in read_directivity(path).notes[0]
    assert read_directivity(path, 1).responses[0][1].samples == pytest.approx(woofer[0], abs=0.01)
    with pytest.raises(InputError, match="holds 2"):
        read_directivity(path, 3)


@pytest.mark.parametrize("convention", ["SimpleFreeFieldHRIR", "GeneralFIR"])
def test_head_related_sofa_is_refused(tmp_path, convention):
    sofa = sofar.Sofa(convention)
    sofa.SourcePosition, sofa.ReceiverPosition = [[angle, 0, 1] for angle in ANGLES], [[0, 0.09, 0], [0, -0.09, 0]]
    sofa.Data_IR, sofa.Data_Delay = np.array([[pulse(angle)] * 2 for angle in ANGLES]), np.zeros((1, 2))
    sofar.write_sofa(tmp_path / "ears.sofa", sofa)
    with pytest.raises(InputError, match="head-related"):
        read_directivity(tmp_path / "ears.sofa")


def write_transfer_functions(path, frequencies_hz, values):
    """The loudspeaker faces +y, so each receiver stands 90° further round than its angle."""
    sofa = sofar.Sofa("FreeFieldDirectivityTF")
    sofa.ReceiverPosition, sofa.SourceView = [[(angle + 90) % 360, 0, 2] for angle in ANGLES], [0, 1, 0]
    sofa.N, sofa.Data_Real, sofa.Data_Imag = frequencies_hz, np.real([values]), np.imag([values])
    for optional in ("EmitterDescriptions", "Description"):  # sofar cannot write text variables with every netCDF4
        sofa.delete(optional)
    sofar.write_sofa(path, sofa)


def test_sofa_transfer_functions_in_the_sources_frame(tmp_path):
    frequencies = np.fft.rfftfreq(LENGTH, 1 / RATE)
    write_transfer_functions(tmp_path / "tf.sofa", frequencies, [spectrum(angle, frequencies) for angle in ANGLES])
    assert_reads(tmp_path / "tf.sofa")


def test_sofa_third_octave_levels_keep_their_level_and_admit_to_no_timing(tmp_path):
    frequencies = 125 * 2 ** (np.arange(22) / 3)
    write_transfer_functions(tmp_path / "tf.sofa", frequencies, [np.full(22, level(angle)) for angle in ANGLES])
    for azimuth, reading in read_directivity(tmp_path / "tf.sofa").responses:
        assert reading.samples.max() == pytest.approx(2 * level(round(azimuth) % 360), rel=1e-3)
        assert not reading.timed


def test_sofa_that_is_none_or_lacks_its_extra(tmp_path, monkeypatch):
    (tmp_path / "polar.sofa").write_text("not HDF5")
    with pytest.raises(InputError, match="no complete SOFA file"):
        read_directivity(tmp_path / "polar.sofa")
    monkeypatch.setitem(sys.modules, "sofar", None)
    with pytest.raises(InputError, match="pip install sofar"):
        read_directivity(tmp_path / "polar.sofa")


@pytest.mark.parametrize(
    ("names", "angles"),
    [
        (["box-000", "box-030", "box--30"], [0, 30, -30]),
        (["KH120 0", "KH120 -22,5", "KH120 22.5"], [0, -22.5, 22.5]),
        (["01_0deg", "02_15deg"], [0, 15]),
        (["0_48k", "90_48k"], [0, 90]),
    ],
)
def test_angle_in_a_name(names, angles):
    assert angles_in(names, Path()) == angles


def test_two_numbers_that_vary_are_ambiguous():
    with pytest.raises(InputError, match="unclear which number"):
        angles_in(["01_0", "02_15"], Path())


@given(st.lists(st.tuples(st.integers(0, 700), st.text("0123456789;,.-e#()\n\t x", max_size=4)), max_size=3))
def test_any_edit_of_an_export_reads_or_is_refused(tmp_path_factory, edits):
    text = holm_text()
    for place, inserted in edits:
        text = text[:place] + inserted + text[place + 1 :]
    path = tmp_path_factory.getbasetemp() / "edited.txt"
    path.write_text(text)
    try:
        readings = read_directivity(path).responses
    except InputError as error:
        assert path.name in error.message  # noqa: PT017 - either outcome is allowed
    else:
        assert all(np.isfinite(reading.samples).all() and abs(angle) <= 360 for angle, reading in readings)


@pytest.mark.filterwarnings("error")
def test_sofa_with_any_damage_to_its_contents_is_read_or_refused_in_a_line(tmp_path, monkeypatch):
    monkeypatch.setattr(sofa, "_stops_the_library", lambda _: False)  # the container is intact, and the trial is slow
    random, refusals = np.random.default_rng(0), {}
    for number, contents in enumerate([*INTACT, *(damaged_contents(random) for _ in range(200))]):
        write_sofa(path := tmp_path / f"{number}.sofa", contents)
        try:
            assert np.isfinite(prepare(read_directivity(path).responses, clockwise=False, gate_ms=None).spectra).all()
        except WallsenseError as error:
            refusals[number] = error.message
    assert min(refusals) >= len(INTACT)
    assert all(message.isprintable() and len(message) < 500 for message in refusals.values())


def test_sofa_that_sends_its_library_into_an_endless_loop_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(sofa, "TRIAL_S", 0.1)
    write_sofa(path := tmp_path / "polar.sofa", INTACT[0])
    data = bytearray(path.read_bytes())
    first_object = data.index(b"GCOL") + 16  # in HDF5's global heap, which has no checksum
    data[first_object : first_object + 16] = bytes(16)
    path.write_bytes(data)
    with pytest.raises(InputError, match="no complete SOFA file"):
        read_directivity(path)
