"""Joining a user's CamillaDSP config."""

import json

import pytest
import yaml
from camilladsp_configs import CROSSOVER, DEVICES, read
from camilladsp_model import applied, designed
from camilladsp_server import with_every_option
from hypothesis import given
from hypothesis import strategies as st
from random_filters import FAR, NEAR, TILTED

from wallsense.base.errors import InputError
from wallsense.daemon.follow import follow
from wallsense.daemon.follow_targets import OutputFile
from wallsense.drivers.files import saving
from wallsense.drivers.players.export import write_correction
from wallsense.drivers.players.export_settings import ExportSettings
from wallsense.dsp.correction.equaliser import Correction
from wallsense.dsp.correction.settings import CorrectionSettings

CAMILLADSP = ExportSettings(format="camilladsp")
LAYOUTS = {
    "crossover": CROSSOVER,
    "windows": "\ufeff" + CROSSOVER.replace("\n", "\r\n"),
    "mixed line endings": CROSSOVER.replace("\n", "\r\n", 8).replace(":\n", ":\r"),
    "no last newline": CROSSOVER.rstrip(),
    "no sections": DEVICES + "# the end\n...\n",
    "ends in text": DEVICES + "description: |\n  two\n  lines\n",
    "empty sections": DEVICES + "filters:\npipeline:  # later\n",
    "null sections": DEVICES + "pipeline: null  # none yet\nfilters: ~\n",
    "empty brackets": DEVICES + "filters: {}\npipeline: []\n",
    "flow": DEVICES + "filters: {a: {type: Gain}}  # one\npipeline: [{type: Filter, names: [a]}]\n",
    "json": json.dumps(yaml.safe_load(CROSSOVER), indent=1),
    "json with a byte-order mark": "\ufeff" + json.dumps(yaml.safe_load(CROSSOVER)),
    "byte-order mark before a section": "\ufefffilters:\n" + DEVICES,
    "bare json": json.dumps(yaml.safe_load(DEVICES) | {"filters": None}),
}
LAYOUTS |= {f"{name}, CR only": text.replace("\n", "\r") for name, text in LAYOUTS.items() if "\r" not in text}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "config.yml"


def assert_joined(config, original, correction):
    """`config` is `original` plus the correction, in one step at the head of the pipeline."""
    step, *others = config["pipeline"]
    assert (step["type"], step["channels"], applied(config)) == ("Filter", [0, 1], designed(correction))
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


@pytest.mark.parametrize("layout", ["crossover", "windows", "crossover, CR only", "mixed line endings"])
def test_every_line_of_the_owner_stays_to_the_byte(path, layout):
    path.write_bytes(text := LAYOUTS[layout].encode())
    for correction in (NEAR, FAR, Correction()):
        write_correction(path, correction, CAMILLADSP)
        assert b"".join(line for line in path.read_bytes().splitlines(True) if b"wallsense_" not in line) == text


@pytest.mark.parametrize("ending", [b"\r\n", b"\r"])
def test_line_endings_make_no_difference_and_ours_are_the_owners(path, ending):
    clean = path.with_name("clean.yml")
    clean.write_bytes(CROSSOVER.encode())
    path.write_bytes(CROSSOVER.encode().replace(b"\n", ending))
    for correction in (NEAR, TILTED):
        for each in (clean, path):
            write_correction(each, correction, CAMILLADSP)
        assert path.read_bytes() == clean.read_bytes().replace(b"\n", ending)


def test_config_that_the_gui_saved_is_recognised_and_keeps_what_its_owner_set(path):
    path.write_text(CROSSOVER)
    write_correction(path, NEAR, CAMILLADSP)
    saved = with_every_option(read(path))
    saved["pipeline"][0] |= {
        "bypassed": True,
        "description": "room",
        "names": [*saved["pipeline"][0]["names"], "spare"],
    }
    saved["pipeline"].insert(0, {"type": "Filter", "channels": None, "names": ["spare"]})
    path.write_text(text := yaml.dump(saved).replace("mixers:", "# after our last filter\nmixers:"))
    write_correction(path, NEAR, CAMILLADSP)
    assert path.read_text() == text
    write_correction(path, TILTED, CAMILLADSP)
    assert read(path)["pipeline"] == saved["pipeline"]
    assert applied(read(path) | {"pipeline": saved["pipeline"][1:]}) == designed(TILTED)
    assert "# after our last filter\n" in path.read_text()


def test_our_step_moves_back_ahead_of_a_mixer(path):
    path.write_text(CROSSOVER)
    write_correction(path, NEAR, CAMILLADSP)
    ours, mixer, tweeter = (config := read(path))["pipeline"]
    path.write_text(yaml.dump(config | {"pipeline": [mixer, ours, tweeter]}))
    write_correction(path, NEAR, CAMILLADSP)
    assert read(path) == config


def test_flat_correction_leaves_the_pipeline_as_it_is_so_that_no_filter_is_reset(path):
    path.write_text(CROSSOVER)
    write_correction(path, NEAR, CAMILLADSP)
    pipeline = read(path)["pipeline"]
    write_correction(path, Correction((), -1.0), CAMILLADSP)
    assert (read(path)["pipeline"], applied(read(path))) == (pipeline, ([-1], []))


def test_version_2_gets_a_step_for_each_channel(path):
    path.write_text(CROSSOVER.replace("channels: [2, 3]", "channel: 2"))
    for correction in (NEAR, FAR):
        write_correction(path, correction, CAMILLADSP)
    assert [step.get("channel") for step in read(path)["pipeline"]] == [0, 1, None, 2]


def with_no_filter_step(capture, playback="type: Alsa, format: S32LE", more=""):
    return f"devices:\n  capture: {{channels: 2, {capture}}}\n  playback: {{{playback}}}\n{more}"


@pytest.mark.parametrize(
    ("text", "installed", "key"),
    [
        (with_no_filter_step("type: File, format: S16LE"), "4.1.3", "channel"),
        (with_no_filter_step("type: RawFile, format: S16LE"), "2.0.3", "channels"),
        (with_no_filter_step("type: Stdin, format: S16_LE", "type: Stdout, format: S16_LE"), None, "channels"),
        (with_no_filter_step("type: Alsa"), None, "channels"),
        (with_no_filter_step("type: Alsa, format: S16LE", more="  multithreaded: null"), None, "channels"),
        (with_no_filter_step("type: Jack", more="pipeline: [{type: Filter, channel: 0, names: []}]"), None, "channel"),
        (with_no_filter_step("type: Jack", more="pipeline: [{type: Filter, names: []}]"), None, "channels"),
        (with_no_filter_step("type: Pulse, format: S16LE"), "2.0.3", "channel"),
        (with_no_filter_step("type: Pulse, format: S16LE"), "3.0.1", "channels"),
        (with_no_filter_step("type: Pulse, format: S16LE"), None, None),
    ],
)
def test_version_is_read_from_the_config_or_else_the_program_and_never_guessed(path, monkeypatch, text, installed, key):
    monkeypatch.setenv("PATH", str(path.parent))
    if installed:
        path.with_name("camilladsp").write_text(f"#!/bin/sh\necho CamillaDSP {installed}")
        path.with_name("camilladsp").chmod(0o755)
    path.write_text(text)
    if key:
        write_correction(path, NEAR, CAMILLADSP)
        path.with_name("camilladsp").unlink(missing_ok=True)
        write_correction(path, TILTED, CAMILLADSP)
        assert set(read(path)["pipeline"][0]) == {"type", key, "names"}
    else:
        with pytest.raises(InputError, match="CamillaDSP 2 or 3"):
            write_correction(path, NEAR, CAMILLADSP)
        assert path.read_text() == text


@pytest.mark.parametrize(
    ("version_2", "conversion"),
    [
        (CROSSOVER.replace("channels: [2, 3]", "channel: 2"), ("channel: 2", "channels: [2]")),
        (with_no_filter_step("type: File, format: S16LE"), ("type: File", "type: RawFile")),
    ],
    ids=["steps", "devices"],
)
def test_our_steps_follow_when_the_user_converts_a_config_to_version_3(path, version_2, conversion):
    path.write_text(version_2)
    write_correction(path, NEAR, CAMILLADSP)
    assert [step["channel"] for step in read(path)["pipeline"][:2]] == [0, 1]
    path.write_text(path.read_text().replace(*conversion))
    write_correction(path, NEAR, CAMILLADSP)
    assert read(path)["pipeline"][0]["channels"] == [0, 1]
    assert not any("channel" in step for step in read(path)["pipeline"])


def test_template_that_is_filled_in_for_each_stream_is_joined(path):
    path.write_text(DEVICES.replace("48000", "$samplerate$").replace("channels: 2", "channels: $channels$"))
    write_correction(path, TILTED, CAMILLADSP)
    assert [set(step) for step in read(path)["pipeline"]] == [{"type", "names"}]


def test_config_that_another_program_writes_afresh_is_joined_again_once_it_is_whole(path, monkeypatch):
    monkeypatch.setattr(saving, "SETTLE_S", 0)
    path.write_text(CROSSOVER)
    reloads, tick = path.with_name("reloads"), ("tick", {})

    def messages():
        yield from (("correction", NEAR.to_json()), tick)
        path.write_text("")
        yield tick
        assert path.read_text() == ""
        path.write_text(CROSSOVER.replace("48000", "96000"))
        yield from (tick, tick)
        path.write_text(path.read_text() + "# still joined\n")
        yield tick

    follow(messages(), [OutputFile(path, CAMILLADSP, ("sh", "-c", 'echo >> "$0"', reloads))], CorrectionSettings)
    assert (applied(read(path)), read(path)["devices"]["samplerate"]) == (designed(NEAR), 96_000)
    assert reloads.read_text() == "\n\n"


def test_file_is_left_alone_while_it_is_being_written(path, monkeypatch):
    clock_s, watched = [0.0], saving.FileWatch()
    monkeypatch.setattr(saving.time, "monotonic", lambda: clock_s[0])
    seen = []
    for clock_s[0], text in ((0, "dev"), (0.9, "devices"), (1.8, None), (2, None), (9, None)):
        if text:
            path.write_text(text)
        seen.append(watched.has_changed(path))
    assert seen == [False, False, False, True, False]


def test_whole_config_follows_its_settings_until_its_owner_adds_to_it(path):
    write_correction(path, NEAR, CAMILLADSP)
    assert write_correction(path, NEAR, ExportSettings(format="camilladsp", playback_device="hw:DAC")) is None
    path.write_text(path.read_text() + "  - {type: Mixer, name: split}\n")
    write_correction(path, FAR, CAMILLADSP)
    assert read(path)["devices"]["playback"]["device"] == "hw:DAC"
    assert (applied(read(path)), read(path)["pipeline"][1:]) == (
        designed(FAR),
        [{"type": "Mixer", "name": "split"}],
    )


@pytest.mark.parametrize("saved", [lambda data: b"\xef\xbb\xbf" + data, lambda data: data.replace(b"\n", b"\r")])
def test_whole_config_follows_its_settings_however_it_was_saved(path, saved):
    write_correction(path, NEAR, CAMILLADSP)
    path.write_bytes(saved(path.read_bytes()))
    write_correction(path, NEAR, ExportSettings(format="camilladsp", playback_device="hw:DAC"))
    assert read(path)["devices"]["playback"]["device"] == "hw:DAC"


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n}: &a{n} [*a{n - 1}, *a{n - 1}]\n" for n in range(1, 60))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("name: a playlist", "not a CamillaDSP config"),
        ("- 1", "not a CamillaDSP config"),
        ("# only a note", "not a CamillaDSP config"),
        (CROSSOVER.replace("    spare", "\tspare"), "not valid YAML at line 14"),
        (CROSSOVER.replace("samplerate: ", "samplerate:\xa0"), "line 4 holds a non-breaking space"),
        (CROSSOVER.replace("    capture", "\xa0\xa0\xa0\xa0capture"), "line 6 holds a non-breaking space"),
        (CROSSOVER + "filters: {}  # note:\xa0again", "duplicate key"),
        (CROSSOVER + "---\na: 1", "not valid YAML"),
        (CROSSOVER.replace("channels: 2,", ""), "capture.channels"),
        (DEVICES + "pipeline: {a: 1}", "not a list of steps"),
        (DEVICES + "filters: [a]", "not a mapping"),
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
def test_any_typing_error_gives_a_join_or_a_refusal(tmp_path_factory, start, length, typed):
    path = tmp_path_factory.mktemp("slip") / "config.yml"
    path.write_text(text := CROSSOVER[:start] + typed + CROSSOVER[start + length :])
    try:
        write_correction(path, NEAR, CAMILLADSP)
    except InputError:
        assert path.read_text() == text
    else:
        rest = iter(path.read_text())
        assert all(character in rest for character in "".join(text.split()).replace("{}", "").replace("[]", ""))
