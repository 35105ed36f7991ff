"""Whether the music passes through our sink, in real PipeWire."""

import json
import sys

import numpy as np
import soundfile
from random_filters import NEAR
from running_service import PATIENCE_S, wait_until
from sound_session import FILTER_SINK, RATE, sound_session

from wallsense.daemon import follow_targets
from wallsense.drivers.cards.portaudio.child import CHILD_MODULE
from wallsense.drivers.players.export import export
from wallsense.drivers.players.export_settings import ExportSettings
from wallsense.dsp.correction.equaliser import Correction

PIPEWIRE = ExportSettings(format="pipewire")
# A second card, and two sinks that pass their sound on: one to the loudspeaker, as a crossover does, and one to us.
OTHER_SINKS = """context.objects = [ { factory = adapter args = { factory.name = support.null-audio-sink
    node.name = headphones media.class = Audio/Sink audio.position = [ FL FR ] priority.session = 1 } } ]
context.modules = [ %s ]"""
PASSING = """{ name = libpipewire-module-loopback args = { audio.position = [ FL FR ]
    capture.props = { node.name = %s media.class = Audio/Sink }
    playback.props = { node.name = %s_out target.object = %s node.passive = true } } }"""


def test_only_music_that_reaches_our_loudspeaker_by_another_way_is_an_alarm(monkeypatch):
    monkeypatch.setattr(follow_targets, "MIN_BYPASS_S", 0)
    with sound_session() as session:
        for name, value in session.environment.items():
            monkeypatch.setenv(name, value)
        passing = PASSING % ("crossover", "crossover", "speaker") + PASSING % ("effects", "effects", FILTER_SINK)
        session.drop_in.with_name("others.conf").write_text(OTHER_SINKS % passing)
        session.drop_in.write_bytes(export(NEAR, PIPEWIRE))
        session.restart_pipewire()
        session.wait_for_speaker()
        soundfile.write(track := session.folder / "track.wav", np.full((PATIENCE_S * RATE // 6, 2), 0.1), RATE // 6)
        target = follow_targets.RunningPipeWire(session.drop_in, PIPEWIRE)

        def node(name):
            items = json.JSONDecoder().raw_decode(session.run("pw-dump").stdout)[0]
            infos = (item.get("info") or {} for item in items)
            return next((info for info in infos if (info.get("props") or {}).get("node.name") == name), {})

        def play(name, sink, *options, more=""):
            given = f"{{ node.name = {name} application.name = {name} {more} }}"
            player = session.start("pw-play", "--target", sink, "--properties", given, *options, track)
            wait_until(lambda: node(name).get("state") == "running")
            return player

        # This stands in for the process that plays our sweeps.
        child = session.start(sys.executable, "-Sc", "import signal; signal.pause()", CHILD_MODULE)
        play("sweep", "speaker", more=f"application.process.id = {child.pid}")
        play("call", "headphones")
        play("chime", "speaker", "--media-role", "Notification")
        play("muted", "speaker", "--volume", "0")
        assert target.apply(NEAR) == ("applied", None)

        play("Radio", "speaker")
        play("Video", "crossover")
        state, advice = target.apply(NEAR)
        assert (state, advice.partition(" goes straight")[0]) == ("bypassed", "The sound of Radio and Video")

        play("music", "effects")
        changes = []
        assert target.apply(Correction((), NEAR.preamp_db), lambda: changes.append(1)) == ("applied", None)
        session.run("pw-cli", "set-param", FILTER_SINK, "Props", '{ params = [ "b_peaking_1:Gain" -1.0 ] }')
        assert target.apply(Correction((), NEAR.preamp_db), lambda: changes.append(2)) == ("applied", None)
        assert changes == [1, 2]
