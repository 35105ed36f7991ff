"""The service's config: which files it accepts, and how it refuses the others."""

import re
import tomllib
from pathlib import Path

import pytest
import tomlkit
from hypothesis import given, settings
from hypothesis import strategies as st
from paths import ROOT

from wallsense.daemon import config as config_module
from wallsense.daemon.config import find_config, load_config
from wallsense.daemon.worker.measurement import level_search
from wallsense.dsp.errors import InputError
from wallsense.dsp.settings import Settings

MINIMAL = 'profile = "device.toml"\n'
MANUAL = (ROOT / "docs/configuration.md").read_text()
DOCUMENTED = re.search(r"```toml\n(.*?)```", MANUAL, re.DOTALL)[1]
KEYS = re.findall(r"^\| `([a-z_.]+)` \|", MANUAL, re.MULTILINE) + [
    f"{table}.{key}"
    for table, keys in re.findall(r"^\| `\[(\w+)\]` \|(.*)", MANUAL, re.MULTILINE)
    for key in re.findall(r"\w+", keys)
]
TEXT = st.text(max_size=20) | st.builds(
    str.__add__, st.sampled_from(["ipc://", "tcp://", "22:00-"]), st.text(max_size=9)
)
SCALARS = st.booleans() | st.integers() | st.floats() | st.floats(-70, 70) | TEXT | st.times() | st.dates()
WALL_KEYS = st.sampled_from(["distance_m", "azimuth_deg", "reflectance"])
VALUES = st.recursive(
    SCALARS, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WALL_KEYS, inner), max_leaves=5
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("c")


def load(folder, text):
    (folder / "wallsense.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
    return load_config(folder / "wallsense.toml")


def test_paths_and_sockets_start_at_the_configs_folder(folder, monkeypatch):
    load(folder, MINIMAL + 'state_dir = "kept"\n[zmq]\npublish = "ipc://out/w.sock"')
    monkeypatch.chdir(folder.parent)
    config = load_config(Path(folder.name, "wallsense.toml"))
    assert (config.profile, config.state_dir) == (folder / "device.toml", folder / "kept")
    assert str(config.zmq.publish) == f"ipc://{folder}/out/w.sock"
    assert str(config.zmq.control) == f"ipc://{folder}/control.sock"


def test_installed_config_is_found_last_and_defaults_to_the_systems_folders(folder, tmp_path, monkeypatch):
    monkeypatch.setattr(config_module, "INSTALLED_CONFIG", folder / "wallsense.toml")
    monkeypatch.chdir(tmp_path)
    config = load(folder, MINIMAL)
    assert (config.state_dir, str(config.zmq.publish)) == (
        Path("/var/lib/wallsense"),
        "ipc:///run/wallsense/walls.sock",
    )
    assert find_config(None) == folder / "wallsense.toml"
    Path("wallsense.toml").touch()
    assert find_config(None) == Path("wallsense.toml")


def test_values_reach_their_settings(folder):
    config = load(
        folder,
        MINIMAL
        + """
        audio = {device = "card", output_device = "amp"}
        analysis = {method = "l1", max_distance_m = 3, temperature_c = 28.5}
        sweep = {count = 3, max_level_dbfs = -30}
        correction.strength = 0.5
        """,
    )
    assert (config.audio.input_device, config.audio.output_device) == ("card", "amp")
    assert config.analysis == Settings(method="l1", max_distance_m=3, temperature_c=28.5)
    assert (config.sweep.count, config.sweep.max_level_dbfs, config.correction.strength) == (3, -30, 0.5)


def test_defaults_that_depend_on_other_keys(folder):
    plain = load(folder, MINIMAL)
    other = load(folder, MINIMAL + "listen.enabled = true\n[line]")
    assert (plain.schedule.at_start, plain.line.enabled) == ("if_unknown", False)
    assert (other.schedule.at_start, other.line.enabled) == ("never", True)


def test_documented_example_loads(folder):
    assert load(folder, DOCUMENTED).audio.input_device == tomllib.loads(DOCUMENTED)["audio"]["device"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_windows_file_reads_the_same(folder, encoding):
    assert load(folder, DOCUMENTED.replace("\n", "\r\n").encode(encoding)) == load(folder, DOCUMENTED)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("[audio]\ndevcie = 'x'", r"audio\.devcie is not a known key\. Did you mean device\?"),
        ("[zeromq]", "zeromq is not a known key"),
        ("[audio]\nlevel_dbfs = -20", r"audio\.level_dbfs is not a known key\. .*belongs in \[sweep\]"),
        ("[sweep]\nstate_dir = 'x'", "belongs at the top"),
        ("[[sweep]]", r"Give a table, headed \[sweep\]"),
        ("path = 'x'", "path is not a known key"),
        ("follow.names_format = true", "names_format is not a known key"),
        ("format = 2", r"format is 2\. Give 1\."),
        ("state_dir = ''", 'state_dir is "". Give text'),
        ("sweep.duration_s = 2000", r"duration_s is 2000\. Give a number from 0\.25 to 5, in seconds\."),
        ("service.heartbeat_s = nan", "heartbeat_s is nan"),
        ("line.wall_distance_mm = 0.05", r"is 0\.05\. Give a number from 0\.5 to 100, in millimetres"),
        ("line.skip = ['bass']", 'a list of any of .*"bass_level"'),
        ("player.deadline_s = 0", r"deadline_s is 0\. Give a number from 0\.1 to 60"),
        ('player.resume_command = ["mpc\\u0000"]', "a list of texts"),
        ("follow.reload_command = ['']", "a list of texts"),
        ("follow.sample_rate = 48", r"follow\.sample_rate is 48\. Give a whole number from 8000"),
        ("sweep.level_dbfs = -3", r"level_dbfs is -3\. Give at most -12"),
        ("analysis.max_distance_m = 2000", r"max_distance_m is 2000\. Give a number from"),
        ("correction.strength = 50", r"correction\.strength is 50"),
        ("player.pause_command = ['mpc', 'pause']", "would stay paused"),
        ("player.resume_command = 'mpc play'", "a list of texts"),
        ("follow.websocket = 'localhost:1234'", "ws://HOST:PORT"),
        ("schedule.quiet_hours = '10pm-7am'", "22:00-07:30"),
        ("schedule.quiet_hours = '07:00-07:00'", "two different times"),
        ("zmq.publish = 'walls.sock'", r"zmq\.publish .*ipc://PATH"),
        ("zmq.publish = 'tcp://127.0.0.1:99999'", "is no endpoint"),
        ("zmq.publish = 'ipc://control.sock'", "is the same"),
        (f"zmq.publish = 'ipc://{'x' * 108}'", "over 107 bytes"),
        ("follow.format = 'mp3'", "mp3"),
        ("virtual.walls = [{distance_m = 1, azimuth_deg = 0}, {distance_m = 1, azimuth_deg = 45}]", "is a box"),
    ],
)
def test_refusal_names_the_file_and_the_cause(folder, text, complaint):
    with pytest.raises(InputError, match=complaint) as refusal:
        load(folder, MINIMAL + text)
    assert "wallsense.toml" in refusal.value.message


@pytest.mark.parametrize("host", ["*", "0.0.0.0", "[::]", "eth0", "192.0.2.1", "127.0.0.1.example"])
def test_tcp_beyond_loopback_needs_keys(folder, host):
    with pytest.raises(InputError, match="wallsense keygen"):
        load(folder, MINIMAL + f"zmq.control = 'tcp://{host}:5556'")
    assert load(folder, MINIMAL + f"zmq = {{control = 'tcp://{host}:5556', keys = 'keys'}}").zmq.keys == folder / "keys"


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost", "[::1]", "lo"])
def test_loopback_needs_no_keys(folder, host):
    assert load(folder, MINIMAL + f"zmq.control = 'tcp://{host}:5556'").zmq.control.port == 5556


def test_every_documented_key_is_known(folder):
    assert len(KEYS) > 30
    for key in KEYS:
        with pytest.raises(InputError, match=f"{key} is .*1979.* Give"):
            load(folder, f"{key} = 1979-05-27\n" + MINIMAL * (key != "profile"))


@settings(max_examples=300)
@given(st.dictionaries(st.sampled_from(KEYS), VALUES, max_size=2))
def test_any_values_give_a_config_within_its_cap_or_a_refusal(folder, values):
    tables = {"profile": "p"}
    for dotted_key, value in values.items():
        name, _, key = dotted_key.rpartition(".")
        (tables.setdefault(name, {}) if name else tables)[key] = value
    text = tomlkit.dumps(tables)
    try:
        sweep = load(folder, text).sweep
    except InputError as refusal:
        message = refusal.message
    else:
        assert (sweep.level_dbfs or -60) <= sweep.max_level_dbfs <= 0
        return
    assert "wallsense.toml" in message


@given(st.floats(allow_nan=False) | st.none(), st.floats(-60, 0))
def test_no_level_passes_the_cap(folder, asked_dbfs, cap_dbfs):
    config = load(folder, f"{MINIMAL}\nsweep.max_level_dbfs = {cap_dbfs}")
    for search in (level_search(config, None, asked_dbfs), level_search(config, asked_dbfs)):
        assert -60 <= search.level_dbfs <= cap_dbfs


def test_partner_is_kept_flat_only_if_the_config_says_so(tmp_path):
    for line, is_flat in (("", False), ("follow.flat_partner = true", True)):
        (tmp_path / "w.toml").write_text(MINIMAL + line)
        assert load_config(tmp_path / "w.toml").follow.flat_partner is is_flat
