"""What the status says of the player, from the followers' reports."""

import pytest

from wallsense.daemon.protocol.followers import MAX_FOLLOWERS, FollowerReport
from wallsense.daemon.protocol.messages import encode, parse_request
from wallsense.daemon.service.followers import Followers
from wallsense.dsp.errors import MeasurementError


class Scene:
    """A service that publishes the correction "a", with a clock that the test moves."""

    def __init__(self):
        self.now_s, self.published = 0.0, {"correction": {"filter_id": "a"}}
        self.followers = Followers(self.published.get, lambda: self.now_s)

    def report(self, state, filter_id="a", after_s=0, name="me@here", player="PipeWire", **fields):
        self.now_s += after_s
        self.has_changed = self.followers.accept(FollowerReport(name, player, state, filter_id=filter_id, **fields))
        return self.state

    @property
    def state(self):
        return self.followers.status().state

    @property
    def advice(self):
        return self.followers.status().advice


@pytest.fixture
def scene():
    return Scene()


@pytest.mark.parametrize("state", ["applied", "handed_over"])
def test_report_holds_only_while_its_filter_is_the_published_one(scene, state):
    assert (scene.report(state), scene.has_changed) == (state, True)
    assert (scene.report(state, after_s=3), scene.has_changed) == (state, False)
    scene.published["correction"] = {"filter_id": "b"}
    assert scene.state == scene.report(state) == scene.report("changing", "b") == "changing"
    assert scene.report(state, "b") == state
    assert scene.report(state, "b", topic="steering") == scene.report(state, None) == "changing"


def test_follower_that_stays_behind_has_failed_but_one_that_is_fading_or_keeping_up_has_not(scene):
    assert {scene.report("changing", "old", after_s=3) for _ in range(20)} == {"changing"}
    assert {scene.report("applied", f"old {number}", after_s=3) for number in range(20)} == {"changing"}
    assert [scene.report("applied", "old", after_s=3) for _ in range(5)] == ["changing"] * 4 + ["failed"]
    assert "has not taken up the published correction" in scene.advice


def test_nothing_is_blamed_at_a_start_or_while_there_is_no_filter(scene):
    assert (scene.state, scene.advice) == ("none", None)
    scene.now_s += 11
    assert "Start the follower" in scene.advice
    scene.published.clear()
    assert {scene.report("waiting", None, after_s=3) for _ in range(9)} == {"none"}
    assert "waits for the service" in scene.advice
    scene.published["correction"] = {"filter_id": "a"}
    assert scene.state == "changing"


def test_follower_is_lost_after_ten_seconds_of_silence_or_when_it_says_so(scene):
    scene.report("applied")
    scene.now_s += 9
    assert scene.state == "applied"
    scene.now_s += 2
    assert scene.state == "lost"
    assert (scene.report("applied", after_s=1e6), scene.report("stopped")) == ("applied", "lost")
    scene.now_s += 1e6
    assert "was stopped. The player may still play the last filter" in scene.advice
    assert scene.report("handed_over", player="/etc/filter.txt") == "handed_over"


def test_of_several_followers_the_worst_off_counts_and_a_lost_one_is_forgotten_in_time(scene):
    scene.report("applied")
    assert scene.report("failed", name="pi@kitchen", advice="It is off.") == "failed"
    assert scene.advice == "pi@kitchen, PipeWire: It is off."
    assert [(one.name, one.state) for one in scene.followers.status().followers] == [
        ("me@here", "applied"),
        ("pi@kitchen", "failed"),
    ]
    assert scene.report("applied", after_s=60) == "lost"
    assert scene.report("applied", after_s=300) == "applied"


def test_followers_and_their_text_are_limited(scene):
    for number in range(MAX_FOLLOWERS):
        scene.report("applied", name=str(number))
    with pytest.raises(MeasurementError, match="8 followers report already"):
        scene.report("failed")
    scene.report("stopped", name="3")
    assert (scene.report("applied"), len(scene.followers.status().followers)) == ("applied", MAX_FOLLOWERS)

    good = {"name": "a", "player": "b", "state": "applied"}
    for field, value in {
        "name": "x" * 65,
        "player": "",
        "advice": "x" * 601,
        "state": "fine",
        "topic": "walls",
    }.items():
        with pytest.raises(MeasurementError, match=f"follower.{field}"):
            parse_request([encode({"command": "report", "follower": good | {field: value}})])
