"""Joining someone's CamillaDSP config. PyYAML, which the product does not use, reads the results."""

import json

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from wallsense.drivers.players.export_settings import ExportSettings
from wallsense.drivers.players.output_file import write_correction
from wallsense.drivers.players.targets import OutputFile
from wallsense.dsp.correction.design import Correction, design_correction
from wallsense.dsp.errors import InputError
from wallsense.dsp.report import Report, Wall

CAMILLADSP = ExportSettings(format="camilladsp")
NEAR, FAR = (design_correction(Report(walls=(Wall(distance_m, 180, 0.9),))) for distance_m in (0.3, 0.8))
DEVICES = """\
# Kitchen, two-way. Küche.
devices:
    samplerate: 48000   # fixed by the DAC
    resampler: null
    capture: {type: Alsa, channels: 2, device: 'hw:Loopback,1'}
    playback: {type: Alsa, channels: 4, device: "hw:DAC"}
"""
CROSSOVER = f"""\
---
{DEVICES}
filters:  # do not touch
    # protects the tweeter
    tweeter: &high
        type: BiquadCombo
        parameters: {{type: LinkwitzRileyHighpass, freq: 2500, order: 4}}
    spare: *high

mixers:
    split:
        channels: {{in: 2, out: 4}}

pipeline:
# first the split
- type: Mixer
  name: split
- type: Filter
  channels: [2, 3]
  names:
  - tweeter   # last line
"""
LAYOUTS = {
    "crossover": CROSSOVER,
    "windows": "\ufeff" + CROSSOVER.replace("\n", "\r\n"),
    "no last newline": CROSSOVER.rstrip(),
    "no sections": DEVICES + "# the end\n...\n",
    "ends in text": DEVICES + "description: |\n  two\n  lines\n",
    "empty sections": DEVICES + "filters:\npipeline:  # later\n",
    "null sections": DEVICES + "pipeline: null  # none yet\nfilters: ~\n",
    "empty brackets": DEVICES + "filters: {}\npipeline: []\n",
    "flow": DEVICES + "filters: {a: {type: Gain}}  # one\npipeline: [{type: Filter, names: [a]}]\n",
    "json": json.dumps(yaml.safe_load(CROSSOVER), indent=1),
    "bare json": json.dumps(yaml.safe_load(DEVICES) | {"filters": None}),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "config.yml"


def read(path):
    return yaml.safe_load(path.read_bytes())


def gains_db(config):
    return [config["filters"][name]["parameters"]["gain"] for name in config["pipeline"][0]["names"]]


def designed_db(correction):
    return [correction.preamp_db, *(band.gain_db for band in correction.filters)]


def assert_joined(config, original, correction):
    step, *others = config["pipeline"]
    assert (step["type"], step["channels"], gains_db(config)) == ("Filter", [0, 1], designed_db(correction))
    assert others == (original.get("pipeline") or [])
    assert {k: v for k, v in config["filters"].items() if k not in step["names"]} == (original.get("filters") or {})
    assert config | {"filters": 0, "pipeline": 0} == original | {"filters": 0, "pipeline": 0}


@pytest.mark.parametrize("text", LAYOUTS.values(), ids=LAYOUTS)
def test_only_our_part_changes_and_the_original_is_kept_once(path, text):
    path.write_bytes(text.encode())
    original, copy = read(path), write_correction(path, NEAR, CAMILLADSP)
    assert_joined(read(path), original, NEAR)
    first, inode = path.read_bytes(), path.stat().st_ino
    assert write_correction(path, NEAR, CAMILLADSP) is None
    assert (path.read_bytes(), path.stat().st_ino) == (first, inode)

    assert write_correction(path, FAR, CAMILLADSP) is None
    assert_joined(read(path), original, FAR)
    assert path.read_bytes().count(b"#") == text.count("#")
    assert (copy.read_bytes(), len(list(path.parent.iterdir()))) == (text.encode(), 2)


@pytest.mark.parametrize("layout", ["crossover", "windows"])
def test_every_line_of_the_owner_stays_to_the_byte(path, layout):
    path.write_bytes(text := LAYOUTS[layout].encode())
    for correction in (NEAR, FAR, Correction()):
        write_correction(path, correction, CAMILLADSP)
        assert b"".join(line for line in path.read_bytes().splitlines(True) if b"wallsense_" not in line) == text


def test_config_that_an_editor_saved_again_is_updated(path):
    path.write_text(CROSSOVER)
    original = read(path)
    write_correction(path, NEAR, CAMILLADSP)
    path.write_text(yaml.safe_dump(read(path)).replace("mixers:", "# after our last filter\nmixers:"))
    write_correction(path, FAR, CAMILLADSP)
    assert_joined(read(path), original, FAR)
    assert "# after our last filter\n" in path.read_text()


def test_flat_correction_leaves_the_pipeline_as_it_is_so_that_no_filter_is_reset(path):
    path.write_text(CROSSOVER)
    write_correction(path, NEAR, CAMILLADSP)
    pipeline = read(path)["pipeline"]
    write_correction(path, Correction((), -1.0), CAMILLADSP)
    assert (read(path)["pipeline"], gains_db(read(path))) == (pipeline, [-1] + [0] * 8)


def test_version_2_gets_a_step_for_each_channel(path):
    path.write_text(CROSSOVER.replace("channels: [2, 3]", "channel: 2"))
    for correction in (NEAR, FAR):
        write_correction(path, correction, CAMILLADSP)
    assert [step.get("channel") for step in read(path)["pipeline"]] == [0, 1, None, 2]


def test_whole_config_follows_its_settings_until_its_owner_adds_to_it(path):
    write_correction(path, NEAR, CAMILLADSP)
    assert write_correction(path, NEAR, ExportSettings(format="camilladsp", playback_device="hw:DAC")) is None
    path.write_text(path.read_text() + "  - {type: Mixer, name: split}\n")
    write_correction(path, FAR, CAMILLADSP)
    assert read(path)["devices"]["playback"]["device"] == "hw:DAC"
    assert (gains_db(read(path)), read(path)["pipeline"][1:]) == (
        designed_db(FAR),
        [{"type": "Mixer", "name": "split"}],
    )


def test_filters_of_the_first_release_are_replaced_and_not_doubled(path):
    write_correction(path, NEAR, CAMILLADSP)
    path.write_text(path.read_text().replace("wallsense_", "") + "  - {type: Mixer, name: split}\n")
    assert write_correction(path, FAR, CAMILLADSP)
    assert (gains_db(read(path)), len(read(path)["filters"]), len(read(path)["pipeline"])) == (designed_db(FAR), 9, 2)


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n}: &a{n} [*a{n - 1}, *a{n - 1}]\n" for n in range(1, 60))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("name: a playlist", "no CamillaDSP config"),
        ("- 1", "no CamillaDSP config"),
        ("# only a note", "no CamillaDSP config"),
        (CROSSOVER.replace("    spare", "\tspare"), "not valid YAML at line 14"),
        (CROSSOVER + "filters: {}", "duplicate key"),
        (CROSSOVER + "---\na: 1", "not valid YAML"),
        (CROSSOVER.replace("channels: 2,", ""), "capture.channels"),
        (DEVICES + "pipeline: {a: 1}", "no list of steps"),
        (DEVICES + "filters: [a]", "no mapping"),
        (
            DEVICES + "filters: {wallsense_preamp: 1}\npipeline: [{names: [mine, wallsense_preamp]}]",
            "Take that name out",
        ),
        (DEVICES + "x: &x\n  a: {type: Gain}\nfilters: *x\n", "without YAML aliases"),
        (DEVICES + BOMB, "aliases written out"),
        ("- " * 2000, "nested too deeply"),
        ("#" * 300_000, "larger than the limit"),
        (CROSSOVER.encode("utf-16"), "not in UTF-8"),
    ],
    ids=lambda value: str(value)[-24:],
)
def test_file_that_cannot_be_joined_is_refused_untouched(path, text, cause):
    path.write_bytes(data := text if isinstance(text, bytes) else text.encode())
    with pytest.raises(InputError, match=cause):
        write_correction(path, NEAR, CAMILLADSP)
    assert [(each, each.read_bytes()) for each in path.parent.iterdir()] == [(path, data)]


@given(st.integers(0, len(CROSSOVER)), st.integers(0, 30), st.text(" \n-:#&*!|>?[]{},'\"%a1", max_size=4))
def test_any_slip_of_the_hand_gives_a_join_or_a_refusal(tmp_path_factory, start, length, typed):
    path = tmp_path_factory.mktemp("slip") / "config.yml"
    path.write_text(text := CROSSOVER[:start] + typed + CROSSOVER[start + length :])
    try:
        write_correction(path, NEAR, CAMILLADSP)
    except InputError:
        assert path.read_text() == text
    else:
        rest = iter(path.read_text())
        assert all(character in rest for character in "".join(text.split()).replace("{}", "").replace("[]", ""))


def test_each_new_fir_gets_a_new_name_since_a_reload_reads_no_other(path, tmp_path):
    conv = "    fir:\n        type: Conv\n        parameters: {type: Wav, filename: eq.wav}  # ours\n"
    path.write_text(
        text := CROSSOVER.replace("    spare", conv + conv.replace("fir", "room").replace("eq", "rew") + "    spare")
    )
    target, names = OutputFile(tmp_path / "eq.wav", ExportSettings(format="wav"), camilladsp_config=path), []
    for correction in (NEAR, FAR, FAR):
        target.apply(correction)
        names.append(read(path)["filters"]["fir"]["parameters"]["filename"])
        assert (tmp_path / names[-1]).read_bytes()[-32_000:] == (tmp_path / "eq.wav").read_bytes()[-32_000:]
        assert path.read_text() == text.replace("eq.wav", f'"{names[-1]}"')
    assert names[0] != names[1] == names[2]
    assert [copy.read_text() for copy in tmp_path.glob("*.before-wallsense*")] == [text]

    path.write_text(CROSSOVER)
    with pytest.raises(InputError, match="none of its Conv filters reads"):
        target.apply(NEAR)
