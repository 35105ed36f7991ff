"""Through real PipeWire, each loudspeaker of any layout plays what it would play without us, only filtered."""

from contextlib import ExitStack, contextmanager

import numpy as np
import pytest
import soundfile
from running_service import wait_until
from sound_session import FILTER_SINK, PERIOD, RATE, TRACK_S, sound_session

from wallsense.base.errors import InputError
from wallsense.daemon.follow_targets import targets_for
from wallsense.drivers.players.export import write_correction
from wallsense.drivers.players.export_settings import ExportSettings, FollowConfig
from wallsense.drivers.players.pipewire.live import fade_to
from wallsense.drivers.players.slots import warn_once
from wallsense.dsp.correction.equaliser import Biquad, Correction, LoudspeakerFilter

PIPEWIRE = ExportSettings(format="pipewire")
HALF = Correction((), -20 * np.log10(2))
# Two programs play at once, with a tone of its own on each channel. The low ones can be sent on to a subwoofer.
PROGRAMS = (
    {"FL": 50, "FR": 100},
    {"FL": 200, "FR": 250, "FC": 300, "LFE": 150, "RL": 350, "RR": 400, "SL": 450, "SR": 500},
)
TONES_HZ = np.array([tone_hz for program in PROGRAMS for tone_hz in program.values()])
LEVEL = 0.05


@contextmanager
def session_with(layout, monkeypatch):
    with sound_session(layout) as session:
        for name, value in session.environment.items():
            monkeypatch.setenv(name, value)
        yield session


def start(session):
    session.restart_pipewire()
    session.wait_for_speaker()


def gains_through(session, sink):
    """Play both programs into `sink`, and return each tone's steady gain on each output: [outputs, tones]."""

    def gains():
        sound = session.heard(now := session.now, now + 2 * PERIOD).reshape(2, PERIOD, -1)
        return (2 * np.abs(np.fft.rfft(sound, axis=1))[:, TONES_HZ // 50] / PERIOD / LEVEL).transpose(0, 2, 1)

    def steady_gains():
        first, second = gains()
        both_play = (first[:, [0, 2]].max(0) > 0.01).all()
        return [second] if both_play and np.abs(first - second).max() < 1e-4 else None

    wait_until(lambda: gains().max() < 1e-4)
    with ExitStack() as players:
        for number, program in enumerate(PROGRAMS):
            period = LEVEL * np.sin(2 * np.pi * np.outer(np.arange(PERIOD), list(program.values())) / RATE)
            if not (track := session.folder / f"{number}.wav").exists():
                soundfile.write(track, np.tile(period, (50 * TRACK_S, 1)), RATE)
            session.start("pw-play", "--target", sink, "--channel-map", ",".join(program), track, stack=players)
        return wait_until(steady_gains)[0]


@pytest.mark.parametrize(
    "layout",
    ["MONO", "FL FR", "FL FR LFE", "FL FR FC", "FL FR RL RR", "FL FR FC LFE SL SR", "FL FR RL RR FC LFE SL SR"],
)
def test_default_settings_change_no_layout(layout, monkeypatch):
    with session_with(layout, monkeypatch) as session:
        start(session)
        direct = gains_through(session, "speaker")
        assert (direct.max(1) > 0.1).all(), "every loudspeaker plays"
        write_correction(session.drop_in, HALF, PIPEWIRE)
        start(session)
        assert gains_through(session, FILTER_SINK) == pytest.approx(direct / 2, abs=0.002)


def test_three_channels_keep_a_subwoofer_also_when_pipewire_cannot_be_asked(monkeypatch):
    with session_with("FL FR LFE", monkeypatch) as session:
        write_correction(session.drop_in, HALF, ExportSettings(format="pipewire", channels=3))
        start(session)
        direct = gains_through(session, "speaker")
        assert direct[2, PROGRAMS[1]["LFE"] == TONES_HZ] > 0.1
        assert gains_through(session, FILTER_SINK) == pytest.approx(direct / 2, abs=0.002)


@pytest.mark.parametrize("layout", ["FL FR LFE", "FL FR RL RR FC LFE SL SR"])
def test_each_loudspeakers_filter_fades_in_on_its_own_output_and_the_others_play_on(layout, monkeypatch):
    def with_gains(*gains_db):
        """A low shelf far above the tones is a plain gain for them."""
        common, *each = ((Biquad("low_shelf", 10_000, gain_db, 0.707),) for gain_db in gains_db)
        return Correction(
            common, 0, None, (LoudspeakerFilter("a", (0,), each[0]), LoudspeakerFilter("b", (1,), each[1]))
        )

    with session_with(layout, monkeypatch) as session:
        start(session)
        direct = gains_through(session, "speaker")
        write_correction(session.drop_in, with_gains(0, 0, 0), PIPEWIRE)
        start(session)
        gains_through(session, FILTER_SINK)
        assert fade_to(with_gains(-1, -2, -0.5))
        wanted_db = np.array([-2, -0.5, *[-1] * (len(direct) - 2)])
        assert gains_through(session, FILTER_SINK) == pytest.approx(direct * 10 ** (wanted_db[:, None] / 20), abs=0.002)


def test_subwoofer_has_the_common_filter_until_one_restart_and_then_filters_come_and_go(monkeypatch, caplog):
    def gain(gain_db):
        return (Biquad("low_shelf", 10_000, gain_db, 0.707),)

    def follow_and_hear(correction, gains_db):
        for target in targets:
            target.apply(correction)
        wanted = direct * 10 ** (np.array(gains_db)[:, None] / 20)
        assert gains_through(session, FILTER_SINK) == pytest.approx(wanted, abs=0.002)

    warn_once.cache_clear()
    subwoofer, partner = (
        LoudspeakerFilter("s", (2,), gain(-1), "subwoofer"),
        LoudspeakerFilter("p", (1,), (), "partner"),
    )
    with session_with("FL FR LFE", monkeypatch) as session:
        targets = targets_for(FollowConfig(output=session.drop_in, export=PIPEWIRE))
        write_correction(session.drop_in, Correction(), ExportSettings(format="pipewire", channels=3))
        start(session)
        direct = gains_through(session, FILTER_SINK)
        follow_and_hear(Correction(gain(-0.5), loudspeakers=(subwoofer,)), [-0.5, -0.5, -0.5])
        assert "restart pipewire" in caplog.text
        start(session)
        follow_and_hear(Correction(gain(-0.5), loudspeakers=(partner, subwoofer)), [-0.5, 0, -1])
        follow_and_hear(Correction(gain(-0.5)), [-0.5, -0.5, -0.5])


def test_follower_mends_a_file_that_was_written_before_the_card_came_and_keeps_it_when_the_card_is_gone(monkeypatch):
    with session_with("FL FR LFE", monkeypatch) as session:
        file, running = targets_for(FollowConfig(output=session.drop_in, export=PIPEWIRE))
        file.apply(HALF)
        start(session)
        choice = ("default.configured.audio.sink", f'{{"name": "{FILTER_SINK}"}}', "Spa:String:JSON")
        session.run("pw-metadata", "0", *choice)
        wait_until(lambda: FILTER_SINK in session.run("pw-metadata", "0", "default.audio.sink").stdout)
        gains_through(session, FILTER_SINK)
        file.apply(HALF)
        with pytest.raises(InputError, match=r"channels FL FR, but it needs FL FR LFE\. Restart it once"):
            running.apply(HALF)
        mended = session.drop_in.read_bytes()
        session.restart_pipewire(linked=False)
        file.apply(HALF)
        assert session.drop_in.read_bytes() == mended
        assert (file.check_every_s, running.check_every_s) == (30, 5)


def test_edited_drop_in_plays_the_next_filter_and_keeps_the_edit(monkeypatch):
    with session_with("FL FR", monkeypatch) as session:
        write_correction(session.drop_in, Correction(), PIPEWIRE)
        session.drop_in.write_text(session.drop_in.read_text().replace(FILTER_SINK, "kitchen"))
        write_correction(session.drop_in, HALF, PIPEWIRE)
        start(session)
        assert gains_through(session, "kitchen") == pytest.approx(gains_through(session, "speaker") / 2, abs=0.002)
