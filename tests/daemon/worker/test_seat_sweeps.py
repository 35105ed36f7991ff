"""Sweeps at the seat: which outputs play and how loudly, with a microphone and with a recorder."""

from dataclasses import replace

import numpy as np
import pytest
import soundfile
from jack_room import DEVICE, MICROPHONE_DEVICE, JackRoom
from scipy import signal

from wallsense.calibration.profile import Profile
from wallsense.daemon.config import load_config
from wallsense.daemon.level import KnownLevel
from wallsense.daemon.worker.seat_sweeps import (
    SeatSweeper,
    read_foreign_recording,
    read_seat_recording,
    swept_outputs,
)
from wallsense.drivers.cards.virtual.device import VirtualDevice
from wallsense.dsp.correction.equaliser import Biquad, Correction, LoudspeakerFilter
from wallsense.dsp.errors import InputError, MeasurementError
from wallsense.dsp.seat.bands import CENTRES_HZ
from wallsense.dsp.steering.filters import DriverFilter, Steering

RATE = 12_000
ALONE = Profile.of(VirtualDevice(sample_rate=RATE).model(4))
PAIR = replace(ALONE, model=replace(ALONE.model, partner_outputs=(1,), fed_separately=True))
VIRTUAL = 'audio.backend = "virtual"\nvirtual.seed = 1\n'
SUBWOOFER = "seat.subwoofer_channels = [2]\n"
BASS = (CENTRES_HZ > 60) & (CENTRES_HZ < 120)


@pytest.fixture
def configured(tmp_path):
    def configured(settings=VIRTUAL):
        (tmp_path / "wallsense.toml").write_text(f'profile = "device.toml"\n{settings}')
        return load_config(tmp_path / "wallsense.toml")

    return configured


def levels_db(sweep):
    return np.array([output.positions[0] for output in sweep.outputs], float)


class Wires:
    """A card on which each output reaches the microphone with a plain gain. It notes each take's output and level."""

    def __init__(self, gains, latency_s=0.02, noise_rms=1e-3, amplifier=lambda played: played):
        self.gains, self.latency_s, self.noise_rms, self.amplifier = gains, latency_s, noise_rms, amplifier
        self.levels_dbfs, self.tails_s = {}, []
        self._random = np.random.default_rng(0)

    def sample_rate(self, _position):
        return RATE

    def record(self, played, tail_s, _position, _through_player):
        if len(played) > len(self.gains):
            raise MeasurementError("device_channels", "Too few output channels.")
        for channel in np.flatnonzero(played.any(1)):
            self.levels_dbfs.setdefault(channel, []).append(round(20 * np.log10(np.abs(played[channel]).max())))
        self.tails_s.append(tail_s)
        heard = np.pad(self.gains[: len(played)] @ self.amplifier(played), (round(self.latency_s * RATE), 10 * RATE))
        heard = heard[: played.shape[1] + round(tail_s * RATE)]
        return (heard + self.noise_rms * self._random.standard_normal(len(heard))).clip(-1, 1)


def wired(config, profile, card, level_dbfs=None):
    sweeper = SeatSweeper(config, profile, level_dbfs)
    sweeper.card = card
    return sweeper


def test_outputs_are_the_loudspeakers_the_partner_and_the_subwoofers_each_within_its_range(configured):
    small = replace(PAIR, model=replace(PAIR.model.with_loudspeaker(range_hz=(80, 5000)), partner_outputs=(1, 2)))
    config = configured("seat.subwoofer_channels = [2, 5]\nsteering.enabled = true")
    assert [(each.name, each.kind, each.channels, each.band_hz) for each in swept_outputs(config, small)] == [
        ("1", "loudspeaker", (0,), (80, 5000)),
        ("partner", "partner", (1,), (80, 5000)),
        ("subwoofer 1", "subwoofer", (2,), (18, 250)),
        ("subwoofer 2", "subwoofer", (5,), (18, 250)),
    ]
    assert [each.channels for each in swept_outputs(config, small, through_player=True)] == [(0, 1)]


@pytest.mark.parametrize(("channels", "words"), [([0], "feeds a loudspeaker"), (list(range(1, 11)), "limit is 10")])
def test_impossible_subwoofers_are_refused(configured, channels, words):
    with pytest.raises(InputError, match=words):
        SeatSweeper(configured(f"{VIRTUAL}seat.subwoofer_channels = {channels}"), ALONE)


def test_each_output_finds_its_own_level_behind_a_late_player_and_the_results_are_comparable(configured):
    config, card = configured(VIRTUAL + SUBWOOFER), Wires([0.1, 0.5, 10], latency_s=3.9)
    sweeper = wired(config, PAIR, card)
    assert levels_db(sweeper.sweep(0))[:, BASS].mean(1) == pytest.approx([-20, -6, 20], abs=0.1)
    found = {channel: levels[-1] for channel, levels in card.levels_dbfs.items()}
    assert [levels[0] for levels in card.levels_dbfs.values()] == [-50, -50, -50]
    assert found[0] > found[1] + 10 > found[2] + 10 == -40

    card.levels_dbfs.clear()
    sweeper.sweep(1)
    assert card.levels_dbfs == {channel: [level_dbfs] for channel, level_dbfs in found.items()}
    assert KnownLevel().recall(config) is None


def test_stored_level_holds_only_for_the_own_loudspeaker_on_the_usual_route(configured):
    KnownLevel().remember(config := configured(), -25)
    sweeper = wired(config, PAIR, card := Wires([1, 1], noise_rms=1e-5))
    sweeper.sweep(0)
    sweeper.sweep(0, through_player=True)
    assert card.levels_dbfs == {0: [-25, -25], 1: [-50, -50]}

    elsewhere = replace(config, seat=replace(config.seat, player_device="television"))
    wired(elsewhere, PAIR, card := Wires([1, 1], noise_rms=1e-5)).sweep(0, through_player=True)
    assert card.levels_dbfs == {0: [-50], 1: [-50]}


def test_level_stays_under_the_cap_and_a_fixed_one_is_the_only_one(configured):
    wired(configured(f"{VIRTUAL}sweep.max_level_dbfs = -40"), ALONE, capped := Wires([0.2])).sweep(0)
    wired(configured(), ALONE, fixed := Wires([0.2]), level_dbfs=-42).sweep(0)
    assert (capped.levels_dbfs, fixed.levels_dbfs) == ({0: [-50, -40]}, {0: [-42]})


@pytest.mark.parametrize(
    ("card", "gain_db"),
    [(Wires([10]), 20), (Wires([1], amplifier=lambda played: played.clip(-0.1, 0.1)), 0)],
    ids=["microphone", "amplifier"],
)
def test_an_overload_is_repeated_more_softly(configured, card, gain_db):
    KnownLevel().remember(config := configured(), -12)
    assert levels_db(wired(config, ALONE, card).sweep(0))[0, BASS] == pytest.approx(gain_db, abs=0.1)
    assert card.levels_dbfs[0][0] == -12 > -20 > card.levels_dbfs[0][-1]


def test_an_unheard_output_is_never_made_louder_and_is_a_warning_unless_it_is_the_only_one(configured):
    sweep = wired(configured(), PAIR, card := Wires([0, 3])).sweep(0)
    assert [output.kind for output in sweep.outputs] == ["partner"]
    assert [warning.split(".")[0] for warning in sweep.warnings] == ["Loudspeaker 1 was left out"]
    with pytest.raises(MeasurementError, match="never made louder") as refusal:
        wired(configured(), ALONE, card).sweep(0)
    assert (refusal.value.code, card.levels_dbfs[0]) == ("no_direct_sound", [-50, -50])


def test_a_stereo_player_has_no_channel_for_the_subwoofer_which_is_only_a_warning(configured):
    sweeper = wired(configured(VIRTUAL + SUBWOOFER), PAIR, Wires([3, 3]))
    warnings = sweeper.sweep(0, through_player=True).warnings
    assert warnings == ("The subwoofer was left out. The player has no channel for it.",)
    assert [output.channels for output in sweeper.find_recorder_level(through_player=True)[0]] == [(0,), (1,)]
    with pytest.raises(InputError, match="subwoofer_channels names output 2, which the card lacks"):
        sweeper.sweep(0)


def test_a_quick_card_is_waited_for_only_once_and_a_player_that_becomes_late_is_still_heard(configured):
    sweeper = wired(configured(), ALONE, card := Wires([1]), level_dbfs=-20)
    sweeper.sweep(0)
    card.latency_s = 3
    assert levels_db(sweeper.sweep(1))[0, BASS] == pytest.approx(0, abs=0.1)
    assert card.tails_s == pytest.approx([5.5, 1.52, 5.5], abs=0.01)
    card.latency_s = 5
    with pytest.raises(MeasurementError, match=r"heard 5\.0 s after"):
        sweeper.sweep(2)


def test_virtual_player_applies_each_channels_filter_and_the_preamp_only_on_its_own_route(configured):
    own = LoudspeakerFilter("1", (0,), (Biquad("low_shelf", 1000, -6, 0.7),))
    sweeper = SeatSweeper(configured(), PAIR, -12, lambda: Correction((), -2, loudspeakers=(own,)))
    change_db = levels_db(sweeper.sweep(0, through_player=True)) - levels_db(sweeper.sweep(0))
    assert change_db[:, BASS].mean(1) == pytest.approx([-8, -2], abs=0.1)


def test_virtual_player_applies_a_steering(configured):
    both_to_second = [((0.0,), (0.0,)), ((0.4,), (0.1,))]
    drivers = tuple(DriverFilter(str(n), (n,), weights, weights) for n, weights in enumerate(both_to_second))
    steering = Steering(preamp_db=0, filters=(), sample_rate=RATE, corners_hz=(), drivers=drivers, front_azimuth_deg=0)
    sweeper = SeatSweeper(configured(f"{VIRTUAL}steering.enabled = true"), PAIR, -12, lambda: steering)
    change_db = levels_db(sweeper.sweep(0, through_player=True)) - levels_db(sweeper.sweep(0))[1]
    assert change_db[:, BASS].mean(1) == pytest.approx([-6], abs=0.1)


def test_a_recorder_that_also_heard_the_trials_gives_what_the_microphone_does(configured, tmp_path):
    sweeper = SeatSweeper(config := configured(VIRTUAL + SUBWOOFER), PAIR)
    sweeper.play()
    recording = signal.resample_poly(sweeper.card.stop_recorder(position=1), 4, 3)
    soundfile.write(path := tmp_path / "phone.flac", np.stack([0 * recording, recording], 1), 16_000, "PCM_24")
    from_file, live = read_seat_recording(path, config, PAIR), sweeper.sweep(1)
    assert [output.name for output in from_file.outputs] == ["1", "partner", "subwoofer"]
    difference_db = (levels_db(from_file) - levels_db(live))[:, BASS]
    assert np.nanmean(difference_db, 1) == pytest.approx(sweeper.find_recorder_level()[1], abs=0.3)
    assert np.nanstd(difference_db) < 0.7


@pytest.fixture
def recorded_pair(configured, tmp_path):
    """Reads a part of the recording of a pair whose first loudspeaker is dead."""
    sweeper, recordings = wired(config := configured(), PAIR, card := Wires([0, 1], noise_rms=1e-4)), []
    sweeper.find_recorder_level()
    record = card.record
    card.record = lambda *arguments: recordings.append(record(*arguments))
    sweeper.play()
    assert card.levels_dbfs[0] == [-50]  # its one trial

    def read(part):
        soundfile.write(tmp_path / "take.wav", recordings[0][part], RATE, "FLOAT")
        return read_seat_recording(tmp_path / "take.wav", config, PAIR)

    return read


def test_a_recording_tells_which_output_is_dead_and_which_end_it_lacks(recorded_pair):
    whole = recorded_pair(np.s_[:])
    assert [output.channels for output in whole.outputs] == [(1,)]
    assert "Loudspeaker 1 was left out" in whole.warnings[0]
    for part, words in [
        (np.s_[3 * RATE :], "Start recording sooner"),
        (np.s_[: 12 * RATE], "ends 1.0 s before"),
        (np.s_[3 * RATE : 8 * RATE], "does not hold the sweeps"),
    ]:
        with pytest.raises(MeasurementError, match=words):
            recorded_pair(part)


def test_nothing_is_played_for_a_recorder_if_the_array_hears_no_trial(configured):
    with pytest.raises(MeasurementError, match="cannot judge their level"):
        wired(configured(), ALONE, card := Wires([0])).play()
    assert card.levels_dbfs == {0: [-50]}


@pytest.mark.parametrize("name", ["take.wav", "take.mp3", "take.ogg"])
def test_another_programs_sweep_is_read_at_another_rate_and_from_a_lossy_file(tmp_path, name):
    def sweep(rate):
        return 0.5 * signal.chirp(np.arange(3 * rate) / rate, 15, 3, 3500, "logarithmic", phi=90)

    soundfile.write(tmp_path / "sweep.wav", np.pad(sweep(8000), 8000), 8000)
    woofer = signal.butter(2, 100, "high", fs=22_050, output="sos")
    heard = signal.sosfilt(woofer, np.pad(sweep(22_050), 22_050))
    soundfile.write(tmp_path / name, heard + 1e-4 * np.random.default_rng(0).standard_normal(len(heard)), 22_050)
    read = read_foreign_recording(tmp_path / name, tmp_path / "sweep.wav")
    assert read.outputs[0].channels == ()
    assert levels_db(read)[0, BASS] == pytest.approx(-10 * np.log10(1 + (100 / CENTRES_HZ[BASS]) ** 4), abs=0.3)


def test_a_recording_that_states_the_wrong_rate_is_refused(tmp_path):
    sweep = 0.5 * signal.chirp(np.arange(2 * RATE) / RATE, 20, 2, 5000, "logarithmic", phi=90)
    soundfile.write(tmp_path / "sweep.wav", sweep, RATE)
    soundfile.write(tmp_path / "take.wav", np.pad(sweep, RATE), 11_025)
    with pytest.raises(MeasurementError, match=r"at 91\.9% of its speed"):
        read_foreign_recording(tmp_path / "take.wav", tmp_path / "sweep.wav")


def test_a_phones_m4a_and_a_file_that_is_no_sweep_are_named(tmp_path):
    soundfile.write(tmp_path / "tone.wav", np.sin(np.arange(8000) * 0.07), 8000)
    (tmp_path / "take.m4a").write_bytes(b"\0\0\0\x1cftypM4A \0\0\0\0M4A mp42isom")
    with pytest.raises(InputError, match=r"MPEG-4.*ffmpeg"):
        read_foreign_recording(tmp_path / "take.m4a", tmp_path / "tone.wav")
    with pytest.raises(InputError, match="holds no sweep"):
        read_foreign_recording(tmp_path / "tone.wav", tmp_path / "tone.wav")


def test_real_microphone_on_another_device_and_at_another_rate_hears_the_partner(configured):
    partner_only = np.array([[[0.0]], [[0.5]]])
    card = f'audio.device = "{DEVICE}"\n'
    with JackRoom(partner_only, 16_000, microphone=True) as room:
        with pytest.raises(InputError, match=f"seat.microphone.*'{MICROPHONE_DEVICE}'"):
            SeatSweeper(configured(card), PAIR).sweep(0)
        config = configured(f'{card}seat = {{microphone = "{MICROPHONE_DEVICE}", microphone_channel = 1}}')
        sweeper = SeatSweeper(config, PAIR, level_dbfs=-20)
        sweeper.outputs[False] = sweeper.outputs[False][1:]  # one take is long enough
        assert levels_db(sweeper.sweep(0))[0, BASS] == pytest.approx(-6.02, abs=0.1)
        assert np.abs(room.played()).max(1) == pytest.approx([0, 0.1], abs=1e-3)
