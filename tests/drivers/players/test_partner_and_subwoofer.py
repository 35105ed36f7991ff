"""A partner or a subwoofer that was measured at the seat gets its own filter, and no other loudspeaker loses by it."""

import re
from dataclasses import replace

import numpy as np
import pytest
import soundfile
from camilladsp_configs import config_with
from camilladsp_model import applied

from wallsense.base.errors import InputError
from wallsense.drivers.players.adapting import with_flat_partner
from wallsense.drivers.players.camilladsp.join import joined, whole_config
from wallsense.drivers.players.caps import capped_correction
from wallsense.drivers.players.export import export, write_correction
from wallsense.drivers.players.export_settings import ExportSettings
from wallsense.drivers.players.pipewire import routing
from wallsense.dsp.correction.equaliser import Biquad, Correction, LoudspeakerFilter
from wallsense.dsp.correction.settings import CorrectionSettings

# Each filter is one cut at 100 Hz, and has a letter: common, left, right, partner, subwoofer, or none.
GAINS_DB = {"c": -1, "L": -2, "R": -3, "P": -4, "S": -5, "-": 0}
PIPEWIRE = ExportSettings(format="pipewire")


def cut(letter):
    return (Biquad("peaking", 100.0, float(GAINS_DB[letter]), 1.0),)


def listing(**channels):
    """A correction with an entry for each of these letters, on that channel."""
    kinds = {"P": "partner", "S": "subwoofer"}
    entries = (LoudspeakerFilter(key, (n,), cut(key), kinds.get(key, "loudspeaker")) for key, n in channels.items())
    return Correction(cut("c"), -3.0, None, tuple(entries))


def letters(gains_db):
    return "".join({gain_db: letter for letter, gain_db in GAINS_DB.items()}[round(gain)] for gain in gains_db)


def in_camilladsp(config):
    channels = range(config["devices"]["capture"]["channels"])
    return letters(sum(gain_db for _, gain_db, _ in applied(config, channel)[1]) for channel in channels)


def in_drop_in(text):
    return letters(map(float, re.findall(r'a_peaking_1 .*"Gain" = (\S+)', text)))


def in_apo(data):
    blocks = re.findall(r"Channel: ([\d ]+)\n.*Gain (\S+)", data.decode())
    gains_db = {int(channel): float(gain) for channels, gain in blocks for channel in channels.split()}
    return letters(gains_db[channel] for channel in range(1, len(gains_db) + 1))


def in_wav(path):
    taps, rate = soundfile.read(path, always_2d=True)
    return letters(3 + 20 * np.log10(np.abs(np.exp(-2j * np.pi * 100 * np.arange(len(taps)) / rate) @ taps)))


# One of a pair, whose own filter is the common one, before and after its partner is measured
UNMEASURED_PAIR = replace(listing(c=0), partner_channels=(1,))
MEASURED_PAIR = listing(c=0, P=1)


@pytest.mark.parametrize(
    ("correction", "channels", "in_a_player", "in_a_file"),
    [
        (listing(S=2), 3, "ccS", "ccS"),
        (listing(S=3), 6, "cccScc", "cccScc"),
        (listing(L=0, P=1, S=5), 6, "LPcccS", "LPcccS"),
        (listing(L=0, R=1, S=2), None, "LR", "LRS"),
        (listing(L=0, P=1), None, "LP", "LP"),
    ],
)
def test_every_format_gives_each_channel_its_filter(correction, channels, in_a_player, in_a_file, tmp_path):
    settings = ExportSettings(channels=channels)
    assert in_drop_in(export(correction, replace(settings, format="pipewire")).decode()) == in_a_player
    assert in_camilladsp(whole_config(correction, settings)) == in_a_player
    write_correction(tmp_path / "eq.wav", correction, replace(settings, format="wav"))
    assert in_wav(tmp_path / "eq.wav") == in_a_file
    assert in_apo(export(correction, replace(settings, format="apo"))).rstrip("c") == in_a_file.rstrip("c")


@pytest.mark.parametrize("form", ["pipewire", "camilladsp"])
def test_stereo_player_stays_as_it_is_with_a_subwoofer_on_a_third_channel(form):
    assert export(listing(S=2), ExportSettings(format=form)) == export(listing(), ExportSettings(format=form))


def test_apo_goes_on_filtering_every_channel_of_a_surround_card():
    assert in_apo(export(listing(S=3), ExportSettings(format="apo"))) == "cccScccc"


def test_files_keep_a_filter_for_each_channel_while_the_subwoofer_has_none(tmp_path, monkeypatch):
    monkeypatch.setattr(routing, "_target_layout", lambda _: ("FL", "FR", "LFE"))
    drop_in, fir = tmp_path / "sink.conf", tmp_path / "eq.wav"
    for correction, wanted in ((listing(), "c"), (listing(S=2), "ccS"), (listing(), "ccc")):
        write_correction(drop_in, correction, PIPEWIRE)
        write_correction(fir, correction, ExportSettings(format="wav"))
        assert (in_drop_in(drop_in.read_text()), in_wav(fir)) == (wanted, wanted)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    ("count", "changes"),
    [
        (2, [(UNMEASURED_PAIR, "cc"), (MEASURED_PAIR, "cP"), (UNMEASURED_PAIR, "cc")]),
        (4, [(MEASURED_PAIR, "cPcc"), (UNMEASURED_PAIR, "cccc"), (MEASURED_PAIR, "cPcc")]),
        (3, [(listing(S=2), "ccS"), (listing(), "ccc"), (listing(S=2), "ccS")]),
    ],
)
def test_camilladsp_pipeline_stays_while_a_filter_comes_and_goes(count, changes, version):
    config = first = joined(config_with(count), changes[0][0], version)
    for correction, wanted in changes:
        config = joined(config, correction, version)
        assert (in_camilladsp(config), config["pipeline"]) == (wanted, first["pipeline"])


MIXERS = {
    "a subwoofer that is out of reach": (config_with(2), listing(L=0, R=1, S=2), "LR"),
    "one made from left and right": (config_with(2, [[0], [1], [0, 1]]), listing(L=0, R=1, S=2), "LR"),
    "that, with a plain profile": (config_with(2, [[0], [1], [0, 1]]), listing(S=2), "cc"),
    "that, beside a partner": (config_with(2, [[0], [1], [0, 1]]), listing(L=0, P=1, S=2), "LP"),
    "that, on the number of a line input": (config_with(4, [[2], [3], [2, 3]]), listing(S=2), "cccc"),
    "its own input, with left and right added": (config_with(3, [[0], [1], [0, 1, 2]]), listing(S=2), "ccS"),
    "its own input, led to a higher output": (config_with(3, [[0], [1], [], [2]]), listing(L=0, R=1, S=3), "LRS"),
    "its own input, also heard on the left": (config_with(3, [[0, 2], [1], [2]]), listing(S=2), "ccc"),
    "a subwoofer swapped with the right": (config_with(3, [[0], [2], [1]]), listing(S=2), "ccc"),
    "a mixer that cannot be followed": (config_with(3, [[{"chanel": 0}]]), listing(S=2), "ccc"),
    "a pair on line inputs": (config_with(4, [[2], [3]]), MEASURED_PAIR, "cccP"),
    "a swapped pair": (config_with(2, [[1], [0]]), MEASURED_PAIR, "cc"),
    "a pair in mono": (config_with(2, [[0, 1], [0, 1]]), MEASURED_PAIR, "cc"),
    "a partner alone in mono": (config_with(2, [[0, 1], [0, 1]]), listing(P=1), "cc"),
    "a partner made from a stereo cabinet's inputs": (config_with(2, [[0], [1], [0, 1]]), listing(L=0, R=1, P=2), "LR"),
}


@pytest.mark.parametrize(("config", "correction", "wanted"), MIXERS.values(), ids=MIXERS)
def test_filter_follows_the_mixers_only_to_an_input_of_its_own(config, correction, wanted):
    assert in_camilladsp(joined(config, correction)) == wanted


def test_template_gets_no_step_for_a_channel_that_a_stereo_stream_lacks():
    template = config_with("$channels$")
    assert joined(template, listing(S=2)) == joined(template, listing())
    assert [step["channels"] for step in joined(template, listing(L=0, P=1, S=2))["pipeline"]] == [[0], [1]]


def test_flat_partner_gets_the_preamp_alone_whether_measured_or_not_and_the_subwoofer_keeps_its_filter():
    measured = with_flat_partner(listing(L=0, P=1, S=2))
    assert in_camilladsp(joined(config_with(3), measured)) == "L-S"
    assert measured == with_flat_partner(replace(listing(L=0, S=2), partner_channels=(1,)))
    assert with_flat_partner(listing(S=2)) == listing(S=2)


def test_caps_take_eight_loudspeakers_with_both_and_hold_a_subwoofer_to_the_same_limits():
    eight = tuple(LoudspeakerFilter("", (channel,), cut("L")) for channel in range(8))
    correction = replace(listing(), loudspeakers=eight + listing(P=8, S=9).loudspeakers)
    message = correction.to_json()
    assert capped_correction(message, CorrectionSettings()) == correction
    message["loudspeakers"][-1]["filters"][0] |= {"frequency_hz": 30, "gain_db": 2}
    with pytest.raises(InputError, match=r"boosts below correction\.lowest_hz"):
        capped_correction(message, CorrectionSettings())
