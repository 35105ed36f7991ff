"""Real MPD plays through real PipeWire and our filter, while the real service and follower keep that up to date.

Only the room is simulated.
"""

import itertools
from collections import Counter

import numpy as np
import pytest
from paths import DATA
from random_filters import FAR, FULL, NEAR, TILTED, with_headroom
from running_service import CORNER, VIRTUAL, WALLSENSE, service_folder, virtual_walls, wait_until
from sound_session import FILTER_SINK, PERIOD, RATE, is_unbroken, sound_session, step_ratio

from wallsense.base.errors import InputError
from wallsense.daemon.follow_targets import targets_for
from wallsense.drivers.players.export import export
from wallsense.drivers.players.export_settings import ExportSettings, FollowConfig
from wallsense.drivers.players.pipewire import live, tools
from wallsense.drivers.players.pipewire.live import fade_to
from wallsense.drivers.players.slots import fitted_to, warn_once
from wallsense.dsp.correction.biquad import magnitude_db
from wallsense.dsp.correction.equaliser import Biquad, Correction

MPD = {
    "player.status_command": ["mpc", "status", "%state%"],
    "player.pause_command": ["mpc", "--quiet", "pause"],
    "player.resume_command": ["mpc", "--quiet", "play"],
}
PIPEWIRE = ExportSettings(format="pipewire")
# A busy machine loses a block now and then, even with no filter. A gap that we caused would be in every attempt.
ATTEMPTS = 4


def unbroken(attempt):
    """Call `attempt` until the sound that it returns has no gap, and return that sound."""
    heard = next(filter(is_unbroken, (attempt() for _ in range(ATTEMPTS))), None)
    assert heard is not None, "there was a gap each time"
    return heard


def test_music_pauses_for_a_sweep_and_then_follows_the_move_with_no_gap_or_click():
    with sound_session() as session, service_folder(VIRTUAL | MPD, session.environment) as service:
        places = itertools.cycle([[(0.2, 180.0)], CORNER])

        def published():
            return Correction.from_json(service.ask("correction"))

        def move():
            before, start = published(), session.now
            service.reload(virtual_walls(next(places)))
            assert service.ask("measure")["changed"]
            after = published()
            assert (
                abs(magnitude_db(after.filters, np.array([100.0])) - magnitude_db(before.filters, np.array([100.0])))
                > 1
            )
            heard = session.heard(start, session.wait_to_hear(after) + 10 * PERIOD)
            silent = np.flatnonzero(np.abs(heard[:, 0]) + np.abs(np.roll(heard[:, 0], 1)) < 1e-6)
            assert len(silent) > RATE / 4, "the music did not pause"
            resumed = np.flatnonzero(np.diff(silent, append=len(heard) + RATE) > 1)
            return heard[silent[resumed[resumed > RATE / 4][0]] + 3 * PERIOD :]  # once the filter has rung in

        def switch_off_and_on():
            start = session.now
            for command in ("correction_off", "correction_on"):
                service.ask(command)
                end = session.wait_to_hear(published())
            return session.heard(start, end + 10 * PERIOD)

        service.start().wait_for("correction")
        session.start(*WALLSENSE, "correct", "--follow", "--config", service.config, "--output", session.drop_in)
        wait_until(session.drop_in.exists)
        session.restart_pipewire()
        session.play_with_mpd()
        session.wait_to_hear(published())
        assert FILTER_SINK in session.nodes()

        assert step_ratio(unbroken(move)) < 2
        assert step_ratio(unbroken(switch_off_and_on)) < 2
        assert service.status()["warnings"] == []
        service.wait_for("status", lambda status: status["player"]["state"] == "applied")


@pytest.fixture
def session(monkeypatch):
    with sound_session() as session:
        for name, value in session.environment.items():
            monkeypatch.setenv(name, value)
        yield session


def start_with(session, drop_in, linked=True):
    session.drop_in.write_bytes(drop_in)
    session.restart_pipewire(linked)
    wait_until(lambda: FILTER_SINK in session.nodes())


def heard_through(session, *corrections):
    """Fade to each correction in turn, and return what the speaker played meanwhile: [samples, channels]."""
    start = session.now
    for correction in corrections:
        fade_to(correction)
    return session.heard(start, session.wait_to_hear(corrections[-1]) + 10 * PERIOD)


def test_fade_names_a_missing_sink_and_recovers_from_being_cut_short(session):
    session.restart_pipewire()
    with pytest.raises(InputError, match=r"no sink .* restart pipewire"):
        fade_to(Correction())

    start_with(session, export(Correction(), PIPEWIRE))
    session.play_with_mpd()
    session.wait_to_hear(Correction())
    halfway = '{ params = [ "b_preamp:Gain" -0.5 "fade:Gain" -7.0 ] }'
    assert session.run("pw-cli", "set-param", FILTER_SINK, "Props", halfway).returncode == 0
    assert fade_to(Correction())
    assert not fade_to(Correction())
    session.wait_to_hear(Correction())


def test_sink_of_the_first_release_plays_on_until_the_restart_that_the_follower_asks_for(session):
    start_with(session, (DATA / "players-9459b4d/pipewire.conf").read_bytes())
    file, running = targets_for(FollowConfig(output=session.drop_in, export=PIPEWIRE))
    controls = live._find_sink().controls
    file.apply(NEAR)
    with pytest.raises(InputError, match=r"old filter plays on.* restart pipewire"):
        running.apply(NEAR)
    assert live._find_sink().controls == controls

    session.restart_pipewire()
    session.play_with_mpd()
    session.wait_to_hear(NEAR)
    assert session.nodes().count(FILTER_SINK) == 1, "PipeWire must not load the backup of the old drop-in"


@pytest.mark.parametrize(("release", "high_shelves"), [("2bf4acb", 0), ("ad627f1", 2)])
def test_sink_with_seven_peaks_fades_to_what_fits_until_it_is_restarted(session, caplog, release, high_shelves):
    warn_once.cache_clear()
    start_with(session, (DATA / f"players-{release}/pipewire.conf").read_bytes())
    session.play_with_mpd()
    for target in targets_for(FollowConfig(output=session.drop_in, export=PIPEWIRE)) * 2:
        outcome = target.apply(FULL)
    session.wait_to_hear(fitted_to(Counter(low_shelf=1, peaking=7, high_shelf=high_shelves), FULL), within_db=0.1)
    (message,) = caplog.messages
    assert "restart pipewire" in message
    assert outcome == ("failed", message)
    assert session.drop_in.read_bytes() == export(FULL, PIPEWIRE)


def test_fade_to_a_narrow_peak_and_back_does_not_click(session):
    start_with(session, export(NEAR, PIPEWIRE))
    session.play_with_mpd()
    session.wait_to_hear(NEAR)
    assert step_ratio(unbroken(lambda: heard_through(session, FAR, NEAR))) < 2


def test_change_of_preamp_does_not_click_in_a_tone_that_lies_in_a_deep_cut(session):
    cut = with_headroom(Biquad("peaking", 100, -22, 2))
    start_with(session, export(cut, PIPEWIRE))
    session.play_with_mpd()
    session.wait_to_hear(cut, within_db=0.2)
    assert step_ratio(unbroken(lambda: heard_through(session, Correction(cut.filters, -0.3), cut))) < 2


def test_neither_a_bank_that_still_rings_nor_a_high_shelf_clicks(session):
    # Two of these, as narrow as can be, ring long after the tone that they boost has been faded out.
    ringing = with_headroom(*[Biquad("peaking", 100, 6, 10)] * 2)
    duller = Correction((Biquad("high_shelf", 300, -3, 0.707),), ringing.preamp_db)
    start_with(session, export(ringing, PIPEWIRE))
    session.play_with_mpd()
    session.wait_to_hear(ringing)
    corrections = Correction((), ringing.preamp_db), duller, ringing
    assert step_ratio(unbroken(lambda: heard_through(session, *corrections))) < 2


@pytest.mark.parametrize("corrections", [[TILTED], [TILTED, NEAR]], ids=["changed", "changed back"])
def test_filter_is_taken_before_the_sink_has_played_though_pipewire_shows_the_old(session, monkeypatch, corrections):
    """PipeWire 1.6 shows the old values until a sink has played. A frozen pw-dump imitates that."""
    start_with(session, export(NEAR, PIPEWIRE), linked=False)
    first_dump, run = session.run("pw-dump", "--no-colors").stdout, tools.run_tool
    monkeypatch.setattr(tools, "run_tool", lambda *words: first_dump if words[0] == "pw-dump" else run(*words))
    for correction in corrections:
        fade_to(correction)
    session.link()
    session.play_with_mpd()
    session.wait_to_hear(corrections[-1])
