"""`wallsense seat --check` through real PortAudio, ALSA and PipeWire, with the real service and follower.

The room is a wire: the microphone records what the loudspeaker's sink is fed.
"""

import json
from pathlib import Path

import pytest
from running_service import VIRTUAL, WALLSENSE, service_folder, wait_until
from sound_session import FILTER_SINK, sound_session

ALSA_NAMES = f"""
pcm.corrected {{ type pipewire playback_node "{FILTER_SINK}" }}
pcm.umik {{ type pipewire capture_node "speaker" }}
"""
ATTEMPTS = 6  # a busy machine loses a block now and then, and the command then refuses the take


def test_check_hears_the_filter_that_the_follower_has_given_to_pipewire():
    if not any(Path("/usr/lib").glob("*/alsa-lib/libasound_module_pcm_pipewire.so")):
        pytest.skip("needs the Debian package pipewire-alsa")
    with sound_session() as session, service_folder(VIRTUAL, session.environment) as service:
        service.start().wait_for("correction")
        session.start(*WALLSENSE, "correct", "--follow", "--config", service.config, "--output", session.drop_in)
        wait_until(session.drop_in.exists)
        session.restart_pipewire()
        session.wait_for_speaker()
        (session.folder / ".asoundrc").write_text(ALSA_NAMES)
        # The running service keeps its virtual room, and the command gets the real card.
        # With no time to settle, only the follower's report keeps a sweep out of the fade.
        service.configure({"audio.backend": "portaudio", "seat.player_device": "corrected", "seat.settle_s": 0})
        service.wait_for("status", lambda status: status["player"]["state"] == "applied")
        words = "seat", "--check", "--yes", "--json", "--microphone", "umik", "--level", "-20"
        for _ in range(ATTEMPTS):
            if not (done := service.command(*words)).returncode:
                break
        assert done.returncode == 0, done.stderr
        (check,) = json.loads(done.stdout)["check"]
        assert check["applied"] == "yes"
        assert check["off_error_db"] < check["on_error_db"]  # a wire needs no correction
