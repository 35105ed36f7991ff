"""Frequency responses as programs and spreadsheets write them all give the same pulses."""

import numpy as np
import pytest
from test_directivity_formats import ANGLES, assert_reads, level, spectrum

from wallsense.calibration.importing.directivity import read_directivity
from wallsense.dsp.errors import InputError

FREQUENCIES_HZ = np.round(200 * 2 ** (np.arange(300) / 48))
GERMAN = str.maketrans(",.", ".,")


def rows(angle):
    values = spectrum(angle, FREQUENCIES_HZ)
    return zip(FREQUENCIES_HZ, 20 * np.log10(np.abs(values)) + 80, np.angle(values, deg=True), strict=True)


def write_set(folder, name="box_{}.txt", header="", row="{:.1f} {:.3f} {:.3f}", spelled=str, angles=ANGLES):
    for angle in angles:
        body = "\n".join(spelled(row.format(*cells)) for cells in rows(angle))
        (folder / name.format(angle)).write_text(f"{header.replace('ANGLE', str(angle))}\n{body}\n", "utf-8")


def to_radians(row):
    rest, _, degrees = row.rpartition(" ")
    return f"{rest} {np.radians(float(degrees)):.5f}"


LAYOUTS = {
    "any suffix": {"name": "box_{}.dat"},
    "no suffix": {"name": "box {}.0"},
    "angle as suffix": {"name": "box.{:03}"},
    "thousands": {"row": "{:,.2f}\t{:.3f}\t{:.3f}"},
    "thousands between spaces": {"row": "{:,.0f} {:.3f} {:.3f}"},
    "thousands in CSV": {"row": '"{:,.2f}",{:.3f},{:.3f}', "header": "Frequency,SPL,Phase"},
    "German thousands": {"row": "{:,.0f};{:.3f};{:.3f}", "spelled": lambda row: row.translate(GERMAN)},
    "French thousands": {
        "row": "{:_.1f};{:.3f};{:.3f}",
        "spelled": lambda r: r.translate(str.maketrans("_.", "\u202f,")),
    },
    "Swiss thousands": {"row": "{:_.1f}\t{:.3f}\t{:.3f}", "spelled": lambda row: row.replace("_", "'")},
    "three decimals after a comma": {"row": "{:.3f}\t{:.3f}\t{:.3f}", "spelled": lambda row: row.replace(".", ",")},
    "units row": {"header": "Frequency Magnitude Phase\n[Hz] [dB] [deg]"},
    "units in the titles": {"header": "Freq (Hz) SPL (dB) Phase (deg)"},
    "further columns": {"row": "{:.1f}\t{:.3f}\t{:.3f}\t0.9\tok"},
    "phase further on": {"row": "{0:.1f},{1:.3f},0.98,{2:.3f}", "header": "Freq [Hz],SPL [dB],Coherence,Phase [°]"},
    "another order": {"row": "{2:.3f},{0:.1f},{1:.3f}", "header": "Phase,Frequency,SPL"},
    "radians": {"row": "{:.1f} {:.3f} {:.3f}", "header": "Freq(Hz) SPL(dB) Phase(rad)", "spelled": to_radians},
    "comments": {"header": "; measured 2024 01 05\n;\n; 1 m", "row": "{:.1f}\t{:.3f}\t{:.3f} ; smoothed"},
    "quoted titles": {"header": '"NS10 at ANGLE deg, 1 m"\n"Freq"\t"SPL"\t"Phase"', "row": "{:.1f}\t{:.3f}\t{:.3f}"},
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layout(tmp_path, layout):
    write_set(tmp_path, **LAYOUTS[layout])
    (tmp_path / "LICENSE.md").write_text("2024 10 10")
    (tmp_path / "photo 1.png").write_bytes(b"\x89PNG\0\0\0")
    assert_reads(tmp_path)


@pytest.mark.parametrize(
    ("level_name", "upright_name"),
    [("{}_H.txt", "{}_V.txt"), ("v2 {}degH.txt", "v2 {}degV.txt"), ("box {}.txt", "box V{}.txt")],
)
def test_vertical_circle_is_passed_over_and_that_is_said(tmp_path, level_name, upright_name):
    write_set(tmp_path, level_name)
    write_set(tmp_path, upright_name, angles=(0, 30))
    assert_reads(tmp_path)
    assert read_directivity(tmp_path).notes == ["Measurements marked as vertical were passed over: 2."]


def test_second_kind_of_file_is_named(tmp_path):
    write_set(tmp_path, "{}.frd")
    write_set(tmp_path, "{}.zma", row="{:.1f} 8.0 0.0")
    assert_reads(tmp_path)
    assert "like 0.zma passed over" in read_directivity(tmp_path).notes[0]


def test_third_column_that_is_no_phase_gives_no_timing(tmp_path):
    write_set(tmp_path, header="Freq SPL THD")
    assert not any(response.timed for _, response in read_directivity(tmp_path).responses)


@pytest.mark.parametrize(
    ("layout", "words"),
    [
        ({"row": "{:.1f},{:.2f},{:.2f}", "spelled": lambda row: row.replace(".", ",")}, "columns or the decimals"),
        ({"header": "Freq Real Imag"}, "in decibels"),
        ({"spelled": lambda row: row.replace("400.0 ", "400.0 #N/A ")}, "line 50 is not a row"),
    ],
)
def test_what_would_be_misread_is_refused(tmp_path, layout, words):
    write_set(tmp_path, **layout)
    with pytest.raises(InputError, match=words):
        read_directivity(tmp_path)


@pytest.mark.parametrize("cell", ["", "#N/A", "\uff12\uff10\uff10\uff0e\uff10"], ids=["empty", "error", "full width"])
def test_damaged_first_row_of_two_columns_is_not_taken_for_a_title(tmp_path, cell):
    write_set(tmp_path, header="Angle,ANGLE", row="{:.1f},{:.3f}")
    assert len(read_directivity(tmp_path).responses) == len(ANGLES)
    (first := tmp_path / "box_0.txt").write_text(first.read_text().replace("\n200.0,", f"\n{cell},"), "utf-8")
    with pytest.raises(InputError, match="line 2 "):
        read_directivity(tmp_path)


def klippel_text(plane="Horizontal", shared_frequencies=False):
    angles = {"On-Axis": 0, "45°": 45, "-90°": 270, "90°": 90, "180°": 180}
    lines = [f'"SPL {plane}"' + "\t" * 9, "\t\t".join(f'"{name}"' for name in angles) + "\t"]
    lines.append("\t".join(['"Frequency / Hz"\t"Sound Pressure Level / dB (2.83V / 1m)"'] * len(angles)))
    for hz in FREQUENCIES_HZ:
        cells = [
            cell for angle in angles.values() for cell in (f"{hz:,.2f}", f"{80 + 20 * np.log10(level(angle)):.4f}")
        ]
        lines.append("\t".join([cells[0], *cells[1::2]] if shared_frequencies else cells))
    return "\r\n".join(lines)


def assert_levels(path):
    peaks = {round(azimuth) % 360: response.samples.max() for azimuth, response in read_directivity(path).responses}
    assert peaks == pytest.approx({angle: 1e4 * level(angle) for angle in ANGLES}, rel=1e-3)


@pytest.mark.parametrize(("encoding", "shared_frequencies"), [("utf-8", False), ("cp1252", False), ("utf-8", True)])
def test_every_angle_side_by_side_as_klippel_exports(tmp_path, encoding, shared_frequencies):
    (tmp_path / "polar.txt").write_bytes(klippel_text(shared_frequencies=shared_frequencies).encode(encoding))
    assert_levels(tmp_path / "polar.txt")


@pytest.mark.parametrize("planes", [("Horizontal", "Vertical"), ("Horizontal",)])
@pytest.mark.parametrize("is_whole", [False, True])
def test_klippel_folder_gives_its_horizontal_file(tmp_path, planes, is_whole):
    for plane in planes:
        (tmp_path / f"SPL {plane}.txt").write_text(klippel_text(plane), "utf-8")
    summary = '"Reflections"\t\t\t\n"Front"\t\t"Rear"\t\n' + "".join(f"{hz}\t80\t{hz}\t70\n" for hz in range(20, 9000))
    for name in ("CEA2034", "Early Reflections", "Horizontal Reflections", "Vertical Reflections") * is_whole:
        (tmp_path / f"{name}.txt").write_text(summary)
        (tmp_path / "Read License Agreement.txt").write_text("Terms, version 4.0")
    assert_levels(tmp_path)
    assert "SPL Horizontal.txt was read" in read_directivity(tmp_path).notes[0]


def test_klippel_file_of_the_vertical_circle_is_named(tmp_path):
    (tmp_path / "SPL Vertical.txt").write_text(klippel_text("Vertical"), "utf-8")
    assert "marked as vertical" in read_directivity(tmp_path / "SPL Vertical.txt").notes[0]
