"""What each release wrote for a player is either updated or refused with the step to take. It is never doubled.

The files are those releases' real output. 9459b4d and 2bf4acb were both called 0.1, and ad627f1 is 0.2. The same cases
for a running PipeWire are in test_whole_chain.py.
"""

import re

import pytest
import yaml
from camilladsp_configs import DEVICES, read
from camilladsp_model import applied, designed
from camilladsp_server import CamillaDsp
from paths import DATA
from random_filters import FAR, FULL, NEAR, TILTED

from wallsense.base.errors import InputError
from wallsense.daemon.follow_targets import OutputFile, RunningCamillaDsp
from wallsense.drivers.players.export import export, write_correction
from wallsense.drivers.players.export_settings import ExportSettings

CAMILLADSP, FIR = ExportSettings(format="camilladsp"), ExportSettings(format="wav")


def written_by(release, name):
    return (DATA / f"players-{release}" / name).read_text()


def files_in(folder):
    return {path.name: path.read_text() for path in folder.iterdir() if not path.name.startswith(".")}


@pytest.mark.parametrize(
    ("release", "name", "form", "is_recognised"),
    [
        ("9459b4d", "equalizer.txt", "apo", False),
        ("9459b4d", "pipewire.conf", "pipewire", False),
        ("2bf4acb", "equalizer.txt", "apo", False),
        ("2bf4acb", "pipewire.conf", "pipewire", True),
        ("2bf4acb", "whole.yml", "camilladsp", True),
        ("ad627f1", "equalizer.txt", "apo", True),
        ("ad627f1", "pipewire.conf", "pipewire", True),
        ("ad627f1", "whole.yml", "camilladsp", True),
    ],
)
def test_export_is_replaced_whole_and_copied_once_unless_it_is_recognised(tmp_path, release, name, form, is_recognised):
    (tmp_path / name).write_text(old := written_by(release, name))
    settings = ExportSettings(format=form, channels=2, playback_device="no such card")
    for correction in (NEAR, TILTED):
        write_correction(tmp_path / name, correction, settings)
    backups = {} if is_recognised else {f"{name}.before-wallsense": old}
    assert files_in(tmp_path) == {name: export(TILTED, settings).decode()} | backups


@pytest.mark.parametrize("release", ["2bf4acb", "ad627f1"])
@pytest.mark.parametrize("name", ["joined.yml", "whole.yml"])
def test_edited_camilladsp_config_takes_any_filter_and_keeps_its_edits(tmp_path, release, name):
    path = tmp_path / name
    path.write_text(re.sub(r"(band_\d+\])}", r"\1, bypassed: true}", written_by(release, name)))
    original = read(path)
    for correction in (NEAR, FAR, TILTED, FULL):
        assert write_correction(path, correction, CAMILLADSP) is None
        config = read(path)
        ours, *others = config["pipeline"]
        assert applied(config) == designed(correction)
        assert (ours["bypassed"], others, config["devices"]) == (True, original["pipeline"][1:], original["devices"])


@pytest.mark.parametrize("names", ["[preamp, ", "[crossover, preamp, "], ids=["as written", "edited"])
def test_unprefixed_filters_are_refused_in_a_file_until_they_are_deleted(tmp_path, names):
    path = tmp_path / "config.yml"
    path.write_text(old := written_by("9459b4d", "whole.yml").replace("[preamp, ", names))
    with pytest.raises(InputError, match=r"`band_1` to `band_8` .* corrected twice\. Delete those filters"):
        write_correction(path, NEAR, CAMILLADSP)
    assert files_in(tmp_path) == {"config.yml": old}

    path.write_text(old[: old.index("filters:")])
    write_correction(path, NEAR, CAMILLADSP)
    assert (applied(read(path)), len(read(path)["pipeline"])) == (designed(NEAR), 1)


def test_unprefixed_filters_are_refused_in_a_running_camilladsp():
    with CamillaDsp(3, yaml.safe_load(written_by("9459b4d", "whole.yml"))).running() as dsp:
        with pytest.raises(InputError, match="corrected twice"):
            RunningCamillaDsp(dsp.address, CAMILLADSP, None).apply(NEAR)
        assert dsp.uploads == []


def test_users_own_filters_may_have_the_unprefixed_names(tmp_path):
    path = tmp_path / "config.yml"
    path.write_text(written_by("9459b4d", "whole.yml").replace("freq: 70", "freq: 85"))
    original = read(path)
    write_correction(path, NEAR, CAMILLADSP)
    assert (applied(read(path)), read(path)["pipeline"][1:]) == (designed(NEAR), original["pipeline"])


def test_fir_with_a_hexadecimal_name_is_refused_until_every_filter_is_renamed(tmp_path):
    """2bf4acb pointed each Conv filter at a copy such as this one."""
    old_fir, output, path = tmp_path / "eq.6f7a7ae0.wav", tmp_path / "eq.wav", tmp_path / "config.yml"
    conv = f"{{type: Conv, parameters: {{type: Wav, filename: {old_fir}}}}}"
    text = DEVICES + f"filters:\n  left: {conv}\n  right: {conv}\npipeline: []\n"
    file = OutputFile(output, FIR, camilladsp_config=path, fir_rates=[48_000])
    for name in ("left", "right"):
        path.write_text(text)
        with CamillaDsp(3, read(path)).running() as dsp:
            for target in (file, RunningCamillaDsp(dsp.address, FIR, output)):
                with pytest.raises(InputError, match=f"filter {name} reads .* Set that filter's filename to {output}"):
                    target.apply(NEAR)
        assert (path.read_text(), dsp.uploads) == (text, [])
        text = text.replace(old_fir.name, output.name, 1)

    path.write_text(text)
    file.apply(NEAR)
    filenames = [definition["parameters"]["filename"] for definition in read(path)["filters"].values()]
    assert filenames == [str(tmp_path / "eq.$samplerate$.wav")] * 2


def test_edited_drop_in_that_has_lost_a_node_is_refused_untouched(tmp_path):
    path = tmp_path / "wallsense.conf"
    path.write_text(old := re.sub(r".*name = b_peaking_7.*\n", "", written_by("ad627f1", "pipewire.conf")))
    with pytest.raises(InputError, match=r"lacks the node b_peaking_7.* Move it out of its folder"):
        write_correction(path, NEAR, ExportSettings(format="pipewire"))
    assert files_in(tmp_path) == {"wallsense.conf": old}
