"""The page in real Chromium, at the size of a phone, with the real server and the real service behind it.

With WALLSENSE_SCREENSHOTS set to a folder, each state that a test reaches is kept there as a picture.
"""

import json
import re
import signal
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
import soundfile
from playwright.sync_api import expect
from running_service import IDLE, running_service, virtual_walls, wait_until
from seat_responses import bell_db
from web_page import chromium, look, phone, served

from wallsense.calibration.profile import load_profile
from wallsense.daemon.config import load_config
from wallsense.daemon.web import access
from wallsense.daemon.worker.seat_sweeps import SeatSweeper
from wallsense.dsp.correction.biquad import magnitude_db
from wallsense.dsp.correction.equaliser import Correction
from wallsense.dsp.seat.bands import CENTRES_HZ

NAME = '<img src=x onerror="alert(1)"> Küche'


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture(scope="module")
def service():
    """Its tests run in order, as one evening with the speaker."""
    with running_service(IDLE | {"name": NAME}) as service:
        yield service


@pytest.fixture(scope="module")
def web(service):
    with served("web", "--config", service.config) as web:
        yield web


@pytest.fixture(scope="module")
def page(browser, web):
    with phone(browser, web.link) as page:
        yield page


@pytest.fixture
def measured(service):
    if service.status()["sequence"] is None:
        service.ask("measure")


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def expect_headline(page, text):
    expect(page.locator("#headline")).to_have_text(text)


def gain_db(service, frequency_hz):
    return magnitude_db(Correction.from_json(service.ask("correction")).filters, np.array([frequency_hz]))[0]


def centre_of(element):
    box = element.bounding_box()
    return np.array([box["x"] + box["width"] / 2, box["y"] + box["height"] / 2])


def test_first_measurement_draws_each_wall_on_its_own_side(service, page):
    expect_headline(page, "Not measured yet")
    expect(page.get_by_role("heading", level=1)).to_have_text(NAME)
    assert page.locator("img").count() == 1
    look(page, "unmeasured")

    press(page, "Measure now")
    with service.frozen_worker():
        expect_headline(page, "Measuring the room")
        expect(page.get_by_role("button", name="Measure now")).to_be_disabled()
        look(page, "measuring")
    expect_headline(page, "Tuned for a corner")
    expect(page.locator("#walls")).to_have_text("Walls: 0.50 m back left, 0.90 m back right.")
    speaker = centre_of(page.locator(".cabinet"))
    for distance, azimuth_deg in (("0.50 m", 150), ("0.90 m", 240)):
        right, down = centre_of(page.locator("#plan").get_by_text(distance)) - speaker
        assert np.degrees(np.arctan2(-right, -down)) % 360 == pytest.approx(azimuth_deg, abs=4)

    cut_db, cut_hz = map(float, re.search(r"cuts by up to (\S+) dB at (\d+)", page.inner_text("#curves")).groups())
    assert gain_db(service, cut_hz) == pytest.approx(-cut_db, abs=0.3)
    assert page.locator("#bass").bounding_box()["y"] < page.viewport_size["height"] - 200  # with no scrolling
    look(page, "tuned")


@pytest.mark.usefixtures("measured")
def test_keyboard_alone_works_the_controls_and_a_second_phone_stays_in_step(browser, service, web, page):
    with phone(browser, web.link, color_scheme="dark") as other:
        expect_headline(other, "Tuned for a corner")
        colours = [each.evaluate("getComputedStyle(document.body).backgroundColor") for each in (page, other)]
        light, dark = (int(re.search(r"\d+", colour)[0]) for colour in colours)
        assert dark < 64 < 192 < light
        before, before_db = service.ask("correction"), gain_db(service, 70)

        page.get_by_role("button", name="Measure now").focus()
        page.keyboard.press("Tab")
        page.keyboard.press("Space")
        expect_headline(other, "The correction is off")
        expect(other.get_by_role("switch", name="Correction")).not_to_be_checked()
        assert (service.ask("correction")["filters"], service.ask("correction")["preamp_db"]) == (
            [],
            before["preamp_db"],
        )
        look(other, "off-dark")
        other.get_by_role("switch", name="Correction").tap()
        expect(page.get_by_role("switch", name="Correction")).to_be_checked()

        for key in ("Tab", "Tab", *["ArrowLeft"] * 6):
            page.keyboard.press(key)
        expect(other.get_by_role("slider", name="Bass")).to_have_attribute("aria-valuetext", "−3.0 dB")
        assert gain_db(service, 70) - before_db == pytest.approx(-3, abs=1)
        expect(page.get_by_role("slider", name="Bass")).to_be_focused()
        look(other, "bass-dark")

        press(other, "Undo")
        expect(page.get_by_role("slider", name="Bass")).to_have_value("0")
        assert service.ask("correction")["filters"] == before["filters"]


@pytest.mark.usefixtures("measured")
def test_hold_outlasts_a_move_and_the_history_leads_back(service, page):
    before = service.ask("correction")["filters"]
    page.get_by_role("switch", name="Hold this sound").tap()
    expect_headline(page, "Holding this sound")
    service.reload(virtual_walls([(1.2, 0)]))
    press(page, "Measure now")
    expect(page.locator("#walls")).to_have_text("A wall: 1.20 m in front.")
    assert service.ask("correction")["filters"] == before
    look(page, "held")

    page.get_by_role("switch", name="Hold this sound").tap()
    expect_headline(page, "Tuned for a place by a wall")
    assert service.ask("correction")["filters"] != before
    page.locator("#entries li").last.get_by_role("button", name="Go back").dispatch_event("click")
    expect_headline(page, "Holding this sound")
    assert service.ask("correction")["filters"] == before
    look(page, "gone-back")
    service.ask("release")


@pytest.mark.usefixtures("measured")
def test_house_curve_is_loaded_or_refused_in_words_and_every_control_has_a_name(service, page):
    page.get_by_text("More settings").tap()
    chooser = page.get_by_label("Load a house curve")
    chooser.set_input_files({"name": "<b>list.txt", "mimeType": "text/plain", "buffer": b"eggs and milk"})
    expect(page.get_by_role("alert")).to_contain_text("<b>list.txt")
    look(page, "refused")
    chooser.set_input_files({"name": "<i>warm.txt", "mimeType": "text/plain", "buffer": b"20 2\n200 0\n20000 0\n"})
    expect(page.locator("#house-curve")).to_have_text("House curve: <i>warm.txt")
    expect(page.get_by_role("alert")).to_be_hidden()
    assert page.locator("b, i").count() == 0

    page.get_by_text("Measure at your seat").tap()
    look(page, "settings")
    controls = re.findall(r"- (?:button|switch|slider|combobox|img)\b(.?.?)", page.locator("body").aria_snapshot())
    assert (len(controls) > 12, set(controls)) == (True, {' "'})
    press(page, "Reset these settings")
    expect(page.locator("#house-curve")).to_have_text("No house curve is set.")
    for summary in ("More settings", "Measure at your seat"):
        page.get_by_text(summary).tap()


def start_at_seat(page, source, purpose=None):
    page.evaluate("document.getElementById('seat-start').open = true")
    page.get_by_label(re.compile("^With")).select_option(source)
    if purpose:
        page.get_by_label(re.compile(r"^To\b")).select_option(purpose)
        press(page, "Start")
        expect(page.locator("#seat-step")).to_have_text("Before it starts")
        press(page, "Start")
        expect(page.locator("#seat-step")).to_have_text("Position 1 of 1")


@pytest.mark.usefixtures("measured")
def test_seat_is_guided_with_a_microphone_and_either_phone_may_answer(browser, service, web, page):
    start_at_seat(page, "microphone", "1")
    look(page, "seat-asking")
    with phone(browser, web.link) as other:
        expect_headline(other, "Measuring at your seat")
        other.locator("#seat-choices .main").tap()
    expect(page.locator("#seat-step")).to_have_text("The check")
    page.locator("#seat-choices .main").tap()
    expect(page.get_by_role("button", name="Close")).to_be_visible()
    look(page, "seat-done")
    assert service.status()["seat_run"]["outcome"]["check"][0]["applied"] == "yes"
    expect(page.locator("#chart-legend")).to_contain_text("measured at the seat")
    press(page, "Close")

    page.once("dialog", lambda dialog: dialog.accept())
    press(page, "Forget this seat")
    expect(page.locator("#chart-legend")).to_contain_text("predicted")


@pytest.mark.usefixtures("measured")
def test_phones_own_recording_is_converted_and_used(service, page, tmp_path):
    config = load_config(service.config)
    sweeper = SeatSweeper(config, load_profile(config.profile), level_dbfs=-30)
    sweeper.play()
    path = tmp_path / "memo.m4a"  # the tests have no AAC encoder, and a browser goes by the content
    soundfile.write(path, sweeper.card.stop_recorder(0), 48_000, format="FLAC")

    start_at_seat(page, "recorder", "1")
    press(page, "Play the sweeps")
    page.get_by_label("The recording of position 1").set_input_files(path)
    look(page, "seat-recordings")
    with page.expect_request(re.compile("upload.*memo.m4a.wav")):
        press(page, "Use these recordings")
    expect(page.locator("#seat-step")).to_have_text(re.compile("^The files were"))
    look(page, "seat-uploaded")
    assert (service.status()["seat"]["state"], service.status()["seat_run"]) == ("in_use", None)
    press(page, "Close")


@pytest.mark.usefixtures("measured")
def test_responses_from_another_program_cut_their_mode(service, page, tmp_path):
    paths = [tmp_path / f"{number}.txt" for number in range(2)]
    for number, path in enumerate(paths):
        np.savetxt(path, np.c_[CENTRES_HZ, 75 + bell_db(130, 10) + bell_db(300 + 80 * number, 1)])
    service.ask("forget_seat")
    before_db = gain_db(service, 130)
    start_at_seat(page, "files")
    page.get_by_label("One file for each position").set_input_files(paths)
    press(page, "Use these files")
    expect(page.locator("#seat-step")).to_have_text("The files were used")
    assert (service.status()["seat"]["positions"], gain_db(service, 130) < before_db - 4) == (2, True)
    press(page, "Close")
    service.ask("forget_seat")


@contextmanager
def other_site():
    """The link of a blank page on another origin."""

    class Blank(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.send_header("Content-Type", "text/html")
            self.end_headers()

    with ThreadingHTTPServer(("127.0.0.1", 0), Blank) as server:
        threading.Thread(target=server.serve_forever, kwargs={"poll_interval": 0.02}).start()
        yield f"http://other.test:{server.server_port}/"
        server.shutdown()


TRY_TO_SWITCH_OFF = """async (link) => {
    const body = '{"command": "correction_off"}', url = `${link}api/request`;
    const ways = [{mode: "no-cors"}, {headers: {"Wallsense-Secret": "none"}}];
    const replies = await Promise.allSettled(ways.map((way) => fetch(url, {method: "POST", body, ...way})));
    return replies.map((reply) => reply.value?.ok ?? false);
}"""


@pytest.mark.usefixtures("measured")
def test_another_site_changes_nothing_even_by_rebinding_its_name(browser, service, web):
    with other_site() as link, browser.new_context() as context:
        stranger = context.new_page()
        stranger.goto(link)
        assert stranger.evaluate(TRY_TO_SWITCH_OFF, web.link) == [False, False]
        stranger.goto(rebound := f"http://other.test:{web.port}/")
        assert stranger.evaluate(TRY_TO_SWITCH_OFF, rebound) == [False, False]
        assert json.loads(stranger.inner_text("pre"))["error"]["code"] == "not_shared"
    assert service.status()["correction_enabled"]


@pytest.mark.usefixtures("measured")
def test_failure_and_absence_are_said_and_the_page_recovers_by_itself(browser, service):
    tuned = re.compile("^Tuned for")
    with served("web", "--config", service.config) as web, phone(browser, web.link) as page:
        service.reload({"virtual.noise_dbfs": -10})
        press(page, "Measure now")
        expect_headline(page, "The last measurement failed")
        expect(page.locator("#detail")).to_contain_text(service.status()["last_error"]["code"])
        look(page, "failed")

        service.stop(signal.SIGKILL)
        expect_headline(page, "The speaker's service is away")
        assert page.locator("#sound").evaluate("section => section.inert")
        look(page, "away")
        service.start()
        expect_headline(page, tuned)

        web.process.terminate()
        expect_headline(page, "The speaker cannot be reached")
        look(page, "unreachable")
        secret = access.share(service.folder / "state")
        with served("web", "--config", service.config, port=web.port):
            expect_headline(page, "This page is locked")
            look(page, "locked")
            page.goto(f"{web.link}#{secret}")
            expect_headline(page, tuned)
            page.goto(web.link)
            page.get_by_role("switch", name="Hold this sound").tap()
            wait_until(lambda: service.status()["held"])


def test_demo_finds_the_walls_again_after_the_speaker_is_dragged(browser):
    with served("demo", "--web") as web, phone(browser, web.link) as page:
        expect_headline(page, "Tuned for a corner")
        expect(page.locator("#plan .beam")).to_have_count(3)
        look(page, "demo")

        room = page.locator(".true-wall").bounding_box()  # of 4.8 by 3.3 m
        page.mouse.move(*centre_of(page.locator(".handle")))
        page.mouse.down()
        page.mouse.move(room["x"] + room["width"] / 2, room["y"] + room["height"] * 0.5 / 3.3, steps=3)
        page.mouse.up()
        expect(page.locator("#walls")).to_have_text(re.compile(r"^(A wall|Walls): 0\.(4[6-9]|5[0-4]) m front left"))
        look(page, "demo-moved")
        beam = centre_of(page.locator("#plan .beam-0")) - centre_of(page.locator(".cabinet"))
        assert beam[1] > 3 * abs(beam[0])  # down the page, away from that wall
