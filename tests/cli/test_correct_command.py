"""`wallsense correct` on reports as people save and type them."""

import io
import json
import re

import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from running_service import wallsense

from wallsense.base.errors import InputError
from wallsense.cli.main import main
from wallsense.drivers.files.report import read_report
from wallsense.dsp.correction.design import design_correction
from wallsense.dsp.report import Report, Surface, Wall

BARE = '{"walls": [{"distance_m": 0.3, "azimuth_deg": 180}]}'
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.floats(0, 1) | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2),
    max_leaves=4,
)


@pytest.fixture
def correct(tmp_path, capsysbinary):
    """Runs the command on a report's text, and returns its exit status, standard output and standard error."""

    def run(report, *options):
        (path := tmp_path / "report.json").write_bytes(report if isinstance(report, bytes) else report.encode())
        status = main(["correct", str(path), *map(str, options)])
        output, error = capsysbinary.readouterr()
        return status, output, error.decode()

    return run


def test_bare_report_through_a_pipe():
    done = wallsense("correct", "-", "--format", "apo", "--target", "free_field", input=BARE)
    assert done.returncode == 0
    assert re.match(r"Filter 1: ON LSC Fc [\d.]+ Hz Gain -", done.stdout.splitlines()[1])


def test_full_report_is_read_as_written(tmp_path):
    report = Report(walls=(Wall(0.3, 10, 0.8),), surfaces=(Surface(None, 1.2, 0.7),), loudspeaker_m=(0.0, 0.1, -0.2))
    (path := tmp_path / "report.json").write_text(json.dumps({**report.to_json("a.wav"), "sequence": 3}))
    assert read_report(path) == report


@pytest.mark.parametrize(
    "variant",
    [BARE.encode("utf-16"), BARE.encode("utf-8-sig"), f"\r\n{BARE}\r\n\r\n", BARE.replace("180", '-180, "x": null')],
    ids=["UTF-16", "byte-order mark", "CRLF", "negative azimuth"],
)
def test_other_spellings_give_the_same_filter(correct, variant):
    assert correct(variant) == correct(BARE)


def test_wav_goes_to_standard_output_or_a_file(correct, tmp_path):
    piped, rate = soundfile.read(io.BytesIO(correct(BARE, "--format", "wav", "--sample-rate", 44_100)[1]))
    assert correct(BARE, "--format", "wav", "--sample-rate", 44_100, "-o", tmp_path / "fir.wav") == (0, b"", "")
    assert rate == 44_100
    assert (soundfile.read(tmp_path / "fir.wav")[0] == piped).all()


def test_cap_that_holds_back_the_taste_is_named_beside_the_filter(correct):
    status, written, told = correct(BARE, "--bass-db", 6, "--max-boost-db", 0)
    assert (status, bool(written), "max_boost_db = 0 keeps bass_db = 6" in told) == (0, True, True)


def test_options_override_the_config(correct, tmp_path):
    (config := tmp_path / "w.toml").write_text('profile = "p"\ncorrection.strength = 0\nfollow.format = "apo"')
    assert correct(BARE, "--config", config)[1] == b"Preamp: 0.00 dB\n"
    assert correct(BARE, "--config", config, "--strength", 1, "--format", "json") == correct(BARE)


@pytest.mark.parametrize(
    ("name", "form"),
    [("f.wav", "wav"), ("x.YML", "camilladsp"), ("f.txt", "apo"), ("w.conf", "pipewire"), ("f", "json")],
)
def test_suffix_chooses_the_format(correct, tmp_path, name, form):
    assert correct(BARE, "-o", tmp_path / name) == (0, b"", "")
    assert (tmp_path / name).read_bytes() == correct(BARE, "--format", form)[1]


@pytest.mark.parametrize(("name", "by_suffix"), [("dsp.conf", "pipewire"), ("fir.wav", "wav")])
def test_suffix_that_contradicts_the_configs_format_is_refused_until_an_option_decides(
    correct, tmp_path, name, by_suffix
):
    (config := tmp_path / "w.toml").write_text('profile = "p"\nfollow.format = "camilladsp"')
    status, _, error = correct(BARE, "--config", config, "-o", output := tmp_path / name)
    assert (status, output.exists()) == (2, False)
    assert f"Add --format {by_suffix} or --format camilladsp" in error
    correct(BARE, "--config", config, "-o", output, "--format", "camilladsp")
    assert "enable_rate_adjust" in output.read_text()


@pytest.mark.parametrize("name", ["dsp.yml", "dsp.cfg"])
def test_configs_format_applies_to_a_matching_or_unknown_suffix(correct, tmp_path, name):
    (config := tmp_path / "w.toml").write_text('profile = "p"\nfollow.format = "camilladsp"')
    correct(BARE, "--config", config, "-o", tmp_path / name)
    assert "enable_rate_adjust" in (tmp_path / name).read_text()


def test_format_option_outranks_the_suffix(correct, tmp_path):
    correct(BARE, "--format", "apo", "-o", tmp_path / "eq.yml")
    assert (tmp_path / "eq.yml").read_text().startswith("Preamp")


@pytest.mark.parametrize("form", ["apo", "pipewire", "wav", "json"])
def test_someone_elses_file_is_kept_each_time_and_our_own_never(correct, tmp_path, form):
    (folder := tmp_path / "player").mkdir()
    first, second = "Preamp: -3.00 dB\nFilter 1: ON PK Fc 100 Hz Gain -3.00 dB Q 1.000\n", '{"mine": 2}'
    for theirs in (first, second, first):
        (folder / "eq").write_text(theirs)
        assert "kept as" in correct(BARE, "--format", form, "-o", folder / "eq")[2]
        for report in (BARE.replace("0.3", "0.6"), '{"walls": []}', BARE):
            assert correct(report, "--format", form, "-o", folder / "eq") == (0, b"", "")
    kept = {path.name: path.read_text() for path in folder.glob("eq?*")}
    assert kept == {"eq.before-wallsense": first, "eq.before-wallsense-2": second}


@pytest.mark.parametrize(
    ("form", "old", "new"),
    [("apo", "Preamp", "# my note\nPreamp"), ("apo", "Fc ", "Fc 1"), ("json", '"frequency_hz": ', '"frequency_hz": 1')],
)
def test_edit_to_a_file_that_holds_only_our_filter_is_kept_as_a_copy(correct, tmp_path, form, old, new):
    correct(BARE, "--format", form, "-o", output := tmp_path / "eq")
    output.write_text(edited := output.read_text().replace(old, new, 1))
    assert "kept as" in correct(BARE, "--format", form, "-o", output)[2]
    assert (tmp_path / "eq.before-wallsense").read_text() == edited


@pytest.mark.parametrize(
    ("form", "old", "new"),
    [
        ("camilladsp", "device: default", "device: 'hw:DAC'"),
        ("camilladsp", "hw:Loopback,1", "hw:Gadget"),
        ("camilladsp", "chunksize: 1024", "chunksize: 4096"),
        ("camilladsp", "true", "false"),
        ("camilladsp", "devices:", "devices:  # my note"),
        ("pipewire", "node.passive = true", 'node.passive = true target.object = "crossover"'),
        ("pipewire", "[ FL FR ]", "[ RL RR ]"),
        ("pipewire", "nodes = [", "nodes = [ { type = builtin name = mine label = copy }  # my note"),
    ],
)
def test_edit_to_a_config_that_we_generated_stays_while_the_filter_changes(correct, tmp_path, form, old, new):
    correct(BARE, "--format", form, "-o", output := tmp_path / "eq")
    output.write_text(output.read_text().replace(old, new))
    for report in (BARE.replace("0.3", "0.6"), '{"walls": []}'):
        assert correct(report, "--format", form, "-o", output) == (0, b"", "")
        assert new in output.read_text()
        assert gains_in(output.read_text()) == gains_in(correct(report, "--format", form)[1].decode())


@pytest.mark.parametrize("ending", [b"\r\n", b"\r"])
def test_edited_drop_in_is_joined_whatever_its_line_endings(correct, tmp_path, ending):
    def edited(data):
        return data.partition(b"\n")[2].replace(b"[ FL FR ]", b"[ RL RR ]  # mine").replace(b"\n", ending)

    (output := tmp_path / "w.conf").write_bytes(edited(correct('{"walls": []}', "--format", "pipewire")[1]))
    assert correct(BARE, "-o", output) == (0, b"", "")
    assert output.read_bytes() == edited(correct(BARE, "--format", "pipewire")[1])


def gains_in(text):
    return sorted(map(float, re.findall(r'(?:gain:|"Gain" =) (-?[\d.]+)', text)))


def test_edited_drop_in_with_no_room_for_the_filter_is_refused_untouched(correct, tmp_path):
    correct(BARE, "-o", output := tmp_path / "w.conf")
    output.write_text(edited := output.read_text().replace("a_peaking_1", "mine"))
    status, _, error = correct(BARE.replace("0.3", "0.6"), "-o", output)
    assert (status, output.read_text()) == (2, edited)
    assert "lacks the node a_peaking_1" in error


def test_report_is_never_overwritten(correct, tmp_path):
    assert correct(BARE, "--output", tmp_path / "report.json")[0] == 2
    assert (tmp_path / "report.json").read_text() == BARE


@pytest.mark.parametrize(
    ("report", "cause"),
    [
        ("", "is empty"),
        ("[]", "no object"),
        ("{}", "walls is missing"),
        ('{"format": 1, "error": {"code": "clipped", "message": ""}}', "failed measurement (clipped)"),
        ('{"format": 2, "walls": []}', "update wallsense"),
        (f"{BARE}\n{BARE}", "Keep one report"),
        (BARE.replace("0.3", "0,3"), "decimals with a point"),
        (BARE.replace("180", "180,"), "Remove the comma"),
        (f"// kitchen\n{BARE}", "Remove comments"),
        (BARE.replace("0.3", "300"), "walls[0].distance_m is 300"),
        (BARE.replace("0.3", "NaN"), "walls[0].distance_m is nan"),
        (BARE.replace("0.3", '0.3, "distance_m": 1'), "twice"),
        (BARE.replace("azimuth_deg", "azimuth"), "walls[0].azimuth_deg is missing"),
        ('{"walls": [], "surfaces": [{}]}', "if_below_m is missing"),
        pytest.param("[" * 100_000, "nested too deeply", id="deep"),
        pytest.param(" " * 2_000_000, "larger than the limit", id="large"),
    ],
)
def test_bad_report_is_refused_and_the_old_filter_kept(correct, tmp_path, report, cause):
    (output := tmp_path / "filter.txt").write_text("old")
    status, _, error = correct(report, "--output", output)
    assert (status, output.read_text()) == (2, "old")
    assert cause in error


@given(
    st.sampled_from(
        ["format", "walls", "surfaces", "loudspeaker_m", "error", "distance_m", "reflectance", "if_above_m"]
    ),
    VALUES,
)
def test_any_value_gives_a_finite_filter_or_a_refusal(tmp_path_factory, key, value):
    wall, surface = {"distance_m": 0.3, "azimuth_deg": 0, key: value}, {"if_below_m": 1, key: value}
    path = tmp_path_factory.getbasetemp() / "any_report.json"
    path.write_text(json.dumps({"walls": [wall], "surfaces": [surface], key: value}))
    try:
        outcome = json.dumps(design_correction(read_report(path)).to_json(), allow_nan=False)
    except InputError as refusal:
        outcome = refusal.code
    assert outcome == "bad_report" or "preamp_db" in outcome
