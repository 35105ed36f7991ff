"""An interrupted calibration resumes, whichever release stored it. The digests here were made by those releases."""

import json

import pytest

from wallsense.calibration.procedure.steps import OPEN, SavedTakes
from wallsense.calibration.profile import load_profile

ARRAY = """[array]
positions_m = [[0.04, 0, 0], [-0.02, 0.03, 0], [-0.02, -0.03, 0]]
channels = [3, 1, 2]
"""
ONE_LOUDSPEAKER = """[loudspeaker]
position_m = [0.01, 0.0, -0.08]
"""
TWO_LOUDSPEAKERS = """[[loudspeakers]]
name = "left"
position_m = [0.0, 0.05, -0.08]
channels = [1]
[[loudspeakers]]
name = "right"
position_m = [0.0, -0.05, -0.08]
channels = [0]
"""
DIGEST_OF_ONE = "1f913d128ebe9857d51fd972aa332c1992e44040d728c6475fecaa2cd8faad54"
DIGEST_OF_TWO = "edae1e9bb22915085c8dd739b8a0d219541f2de2ebc1f439ac3fd79876f94424"


@pytest.mark.parametrize(
    ("loudspeakers", "state"),
    [
        (ONE_LOUDSPEAKER, {"format": 1, "device": DIGEST_OF_ONE}),
        (ONE_LOUDSPEAKER, {"format": 1, "device": DIGEST_OF_ONE, "virtual": False}),
        (TWO_LOUDSPEAKERS, {"format": 1, "device": DIGEST_OF_TWO, "virtual": False}),
    ],
    ids=["without the key virtual", "one loudspeaker", "two loudspeakers"],
)
def test_takes_that_a_release_stored_can_be_resumed(tmp_path, loudspeakers, state):
    (tmp_path / "device.toml").write_text(ARRAY + loudspeakers)
    (tmp_path / "resume.json").write_text(json.dumps(state))
    (tmp_path / "open.wav").touch()
    assert SavedTakes(tmp_path, load_profile(tmp_path / "device.toml")).resumable() == {OPEN: tmp_path / "open.wav"}
