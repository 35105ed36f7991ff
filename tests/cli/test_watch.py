"""`wallsense watch`, in a terminal and piped, the plan that it draws, and `wallsense status`."""

import json
import os
import pty
import signal
import socket

import pytest
from running_service import CORNER, WALLSENSE, assert_walls, background, running_service

from wallsense.cli.terminal import draw_plan
from wallsense.daemon.protocol.messages import describe
from wallsense.dsp.report import Wall


@pytest.fixture(scope="module")
def service():
    with running_service() as service:
        service.wait_for("status", lambda status: status["sequence"])
        yield service


def position(lines, character):
    return next((row, line.index(character)) for row, line in enumerate(lines) if character in line)


def test_plan_has_the_front_at_the_top_and_90_degrees_at_the_left():
    plan = draw_plan([Wall(0.5, 180), Wall(1.0, 90)], 80, 28)[:-1]
    (row, column), behind, left = (position(plan, character) for character in "^12")
    assert behind == (row + 5, column)
    assert left == (row, column - 20)  # twice as far, in characters half as wide
    assert plan[behind[0]].index("-") >= left[1]  # the walls end where they meet
    assert not any(plan[behind[0] + 1 :])


def test_slanted_wall_is_drawn_with_its_own_slope():
    plan = draw_plan([Wall(0.5, 45)], 80, 28)[:-1]
    columns = [line.index("/") for line in plan if "/" in line]
    assert columns == sorted(columns, reverse=True) != columns[::-1]


@pytest.mark.parametrize(("columns", "rows"), [(80, 24), (20, 50), (200, 8)])
def test_plan_fits(columns, rows):
    plan = draw_plan([Wall(0.15, 33), Wall(6, 123)], columns, rows)
    assert len(plan) <= rows
    assert max(map(len, plan)) <= columns


def test_service_cannot_steer_the_terminal():
    line = describe("status", {"state": "idle", "last_error": {"code": "x", "message": "a\x1b[2J\nb"}})
    assert line.isprintable()


def test_piped_it_prints_a_plain_line_a_topic(service):
    with background(*WALLSENSE, "watch", cwd=service.folder) as watch:
        lines = dict(watch.stdout.readline().split(": ", 1) for _ in range(3))
        while len(lines) < 3:
            lines.update([watch.stdout.readline().split(": ", 1)])
    assert lines["walls"].startswith("#1 corner (changed): 0.50 m at 1")
    assert lines["correction"].startswith(f"{len(service.ask('correction')['filters'])} filters")
    assert lines["status"] == "idle, waiting for a request.\n"


def test_status_says_that_no_player_has_the_filter_and_draws_it_with_no_sweep(service, tmp_path):
    printed = service.command("status", "--plot", tmp_path / "in-use.svg").stdout
    rows = {label: text.strip() for label, _, text in (line.partition(":") for line in printed.splitlines())}
    assert rows["Device"].startswith(socket.gethostname())
    assert (rows["Player"].startswith("no follower has reported"), rows["Bass"]) == (True, "measured by the speaker.")
    assert ("The correction is on" in (tmp_path / "in-use.svg").read_text(), service.status()["sequence"]) == (True, 1)


def test_json_lines_name_their_topic(service):
    with background(*WALLSENSE, "watch", "--json", "--publish", service.publish) as watch:
        assert_walls(next(line for line in map(json.loads, watch.stdout) if line["topic"] == "walls"), CORNER)


def test_terminal_shows_the_plan_and_is_put_back(service):
    def read_until(text):
        screen = b""
        while text not in screen:
            screen += os.read(ours, 4096)
        return screen

    ours, theirs = pty.openpty()
    with background(*WALLSENSE, "watch", "--config", service.config, stdout=theirs) as watch:
        os.close(theirs)
        assert b"is the speaker" in read_until(b"walls: #1 corner")
        watch.send_signal(signal.SIGTERM)
        read_until(b"\x1b[?25h\x1b[?1049l")
    os.close(ours)
