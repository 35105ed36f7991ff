"""Each loudspeaker's filter lands on the captured channels that CamillaDSP's mixers lead to it."""

from dataclasses import replace

import pytest
import yaml
from camilladsp_configs import config_with, read
from camilladsp_model import applied, designed
from camilladsp_server import CamillaDsp

from wallsense.base.errors import InputError
from wallsense.daemon.follow_targets import RunningCamillaDsp
from wallsense.drivers.players.camilladsp import live
from wallsense.drivers.players.camilladsp.join import joined
from wallsense.drivers.players.export import write_correction
from wallsense.drivers.players.export_settings import ExportSettings
from wallsense.dsp.correction.equaliser import Biquad, Correction, LoudspeakerFilter

FILTERS = {name: (Biquad("peaking", 100.0, gain_db, 1.0),) for name, gain_db in (("L", -1.0), ("R", -3.0), ("c", -2.0))}
SWAP = [[1], [0]]


def stereo(left=(0,), right=(1,)):
    loudspeakers = (LoudspeakerFilter("left", left, FILTERS["L"]), LoudspeakerFilter("right", right, FILTERS["R"]))
    return Correction(FILTERS["c"], -3.0, None, loudspeakers)


def filters_by_input(config):
    """A letter for each captured channel: L, R, or c for the common filter."""
    names = {repr(designed(Correction(filters, -3.0))): name for name, filters in FILTERS.items()}
    return "".join(names[repr(applied(config, n))] for n in range(config["devices"]["capture"]["channels"]))


CASES = {
    "line inputs 2 and 3": (config_with(4, [[2], [3]]), stereo(), "ccLR"),
    "those, swapped": (config_with(4, [[3], [2]]), stereo(), "ccRL"),
    "those, swept through CamillaDSP": (config_with(4, [[2], [3]]), stereo((2,), (3,)), "ccLR"),
    "two sources": (config_with(4, [[0, 2], [1, 3]]), stereo(), "LRLR"),
    "a microphone on both sides": (config_with(3, [[0, 2], [1, 2]]), stereo(), "LRc"),
    "a crossover, swept through it": (config_with(2, [[0], [0], [1], [1]]), stereo(), "LR"),
    "a crossover, swept at the card": (config_with(2, [[0], [0], [1], [1]]), stereo((0, 1), (2, 3)), "LR"),
    "a further input for one driver": (config_with(3, [[0], [1], [0, 2], [1]]), stereo(), "LRL"),
    "a shared subwoofer": (config_with(2, [[0], [1], [0, 1]]), stereo(), "LR"),
    "mono": (config_with(2, [[0, 1], [0, 1]]), stereo(), "cc"),
    "two mixers": (config_with(4, [[3], [2]], SWAP), stereo(), "ccLR"),
    "muted sources": (
        config_with(2, [[0, {"channel": 1, "mute": True}], [1, {"channel": 0, "gain": 0, "scale": "linear"}]]),
        stereo(),
        "LR",
    ),
    "a bypassed swap": (
        config_with(2, SWAP) | {"pipeline": [{"type": "Mixer", "name": "m0", "bypassed": True}]},
        stereo(),
        "LR",
    ),
    "a name with a token": (
        config_with(4, [], [], [], [], [[2], [3]]) | {"pipeline": [{"type": "Mixer", "name": "m$channels$"}]},
        stereo(),
        "ccLR",
    ),
}


@pytest.mark.parametrize(("config", "correction", "wanted"), CASES.values(), ids=CASES)
def test_filters_follow_the_mixers_in_a_file(config, correction, wanted, tmp_path):
    (path := tmp_path / "config.yml").write_text(yaml.dump(config))
    write_correction(path, correction, ExportSettings(format="camilladsp"))
    assert filters_by_input(read(path)) == wanted


def test_filters_follow_the_mixer_over_the_websocket_and_a_swap_is_refused(monkeypatch):
    monkeypatch.setattr(live, "STEP_RANGE_S", (0, 0))
    with CamillaDsp(3, config_with(4, [[2], [3]])).running() as dsp:
        target = RunningCamillaDsp(dsp.address, ExportSettings(), None)
        target.apply(stereo())
        assert filters_by_input(dsp.config) == "ccLR"
        dsp.config, dsp.uploads = config_with(2, SWAP), []
        with pytest.raises(InputError, match="mixers swap the loudspeakers' channels"):
            target.apply(stereo())
        assert dsp.uploads == []


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        (config_with(2, SWAP), "mixers swap the loudspeakers' channels"),
        (config_with(2, [[{"chanel": 0}]]), "mixer m0 cannot be followed"),
        (config_with(2, SWAP) | {"mixers": 7}, "mixer m0 cannot be followed"),
        (config_with("$channels$") | {"pipeline": [{"type": "Mixer", "name": "m$channels$"}]}, "for each stream"),
    ],
)
def test_mixer_that_cannot_be_followed_is_refused_only_where_the_filters_differ(config, cause, tmp_path):
    (path := tmp_path / "config.yml").write_text(text := yaml.dump(config))
    with pytest.raises(InputError, match=cause):
        write_correction(path, stereo(), ExportSettings(format="camilladsp"))
    assert path.read_text() == text
    one_of_a_pair = replace(
        stereo(), filters=FILTERS["L"], loudspeakers=stereo().loudspeakers[:1], partner_channels=(1,)
    )
    assert [applied(joined(config, one_of_a_pair), n) for n in (0, 1)] == [designed(one_of_a_pair)] * 2
