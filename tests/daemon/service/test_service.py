"""The real service in the virtual room: publishing, requests, reloading and the schedule."""

from datetime import datetime, timedelta

import numpy as np
import psutil
import pytest
from running_service import (
    CORNER,
    VIRTUAL,
    assert_walls,
    device_model,
    in_own_mounts,
    running_service,
    service_folder,
    virtual_walls,
    wait_until,
)

from wallsense.calibration.profile import Profile, save_profile
from wallsense.dsp.correction.biquad import magnitude_db
from wallsense.dsp.correction.design import design_correction
from wallsense.dsp.correction.equaliser import Correction
from wallsense.dsp.report import Report

PLAIN = {"state_dir": "state", "audio.backend": "virtual", "audio.device": "room"}


def level_db(correction):
    return magnitude_db(Correction.from_json(correction).filters, np.geomspace(70, 500, 30))


@pytest.fixture
def service(shared):
    yield shared
    wait_until(lambda: shared.status()["state"] == "idle")


def test_plain_config_measures_once_and_greets_late_subscribers():
    with running_service(PLAIN) as service:
        first = service.wait_for("walls")
        assert_walls(first, [(0.42, 170), (0.85, 260)])
        assert (first["sequence"], first["source"], first["confirmed"], first["changed"]) == (1, "sweep", True, True)
        assert service.wait_for("walls")["measured_at"] == service.ask("latest")["measured_at"] == first["measured_at"]
        assert service.wait_for("correction")["sequence"] == 1
        assert service.wait_for("status")["waiting_for"] == "request"

        wait_until(lambda: not service.descendants())
        libraries = " ".join(mapped.path for mapped in psutil.Process(service.process.pid).memory_maps())
        assert "libzmq" in libraries
        assert not any(heavy in libraries for heavy in ("numpy", "llvmlite", "matplotlib", "portaudio"))

        held = service.send("measure")
        wait_until(lambda: service.status()["waiting_for"] != "request")
        assert service.stop() == 0
        assert service.reply(held)["error"]["code"] == "stopping"
        assert not list(service.folder.glob("*.sock"))


def test_simultaneous_requests_share_a_sweep_whose_own_filter_is_published(service):
    before = service.ask("latest")
    callers = [service.send("measure", level_dbfs=-24)]
    with service.frozen_worker():
        callers += [service.send("measure") for _ in range(2)]
        assert service.status()["state"] == "measuring"
        assert service.ask("latest")["sequence"] == before["sequence"]
    replies = [service.reply(caller) for caller in callers]
    assert [reply["sequence"] for reply in replies] == [before["sequence"] + 1] * 3
    assert replies[0]["walls"] != before["walls"]  # at another level, the noise falls differently
    assert (replies[0]["changed"], replies[0]["changed_at"]) == (False, before["changed_at"])
    assert Correction.from_json(service.ask("correction")) == design_correction(Report.from_json(replies[0]))


def test_moved_speaker_gets_a_new_placement_and_correction(service):
    correction = service.wait_for("correction")
    service.reload(virtual_walls([(0.3, 90)]))
    report = service.ask("measure")
    service.reload(virtual_walls(CORNER))
    assert_walls(report, [(0.3, 90)])
    assert (report["placement"], report["changed"], report["changed_at"]) == ("wall", True, report["measured_at"])
    moved = service.wait_for("correction")
    assert moved["filters"] != correction["filters"]
    assert moved["preamp_db"] == correction["preamp_db"] == -3
    assert moved["facing_azimuth_deg"] == pytest.approx(270, abs=3)


def test_new_correction_settings_apply_without_a_sweep(service):
    before = service.wait_for("correction")
    service.reload({"correction.strength": 0.5})
    after = service.wait_for("correction")
    assert after["sequence"] == before["sequence"]
    assert np.ptp(level_db(after)) == pytest.approx(np.ptp(level_db(before)) / 2, rel=0.25)


def test_edited_house_curve_applies_at_a_reload_and_a_broken_one_changes_nothing():
    with running_service() as service:
        plain_db, curve = level_db(service.wait_for("correction"))[0], service.folder / "house.txt"
        for bass_db in (-3, -6):
            curve.write_text(f"100 {bass_db}\n300 0\n")
            service.reload({"correction.house_curve": "house.txt"})
            assert level_db(kept := service.ask("correction"))[0] - plain_db == pytest.approx(bass_db, abs=1)
        curve.write_text("louder")
        service.reload({})
        assert "bad_house_curve" in service.status()["warnings"][0]
        assert (service.ask("correction")["filters"], kept["sequence"]) == (kept["filters"], 1)


def test_status_says_when_a_cap_keeps_the_owners_taste_from_being_met(service):
    service.reload({"correction.bass_db": 6, "correction.max_boost_db": 0})
    warnings = service.status()["warnings"]
    service.reload({"correction.bass_db": None, "correction.max_boost_db": None})
    assert any("max_boost_db = 0 keeps bass_db = 6" in warning for warning in warnings)
    assert service.status()["warnings"] == []


@pytest.mark.parametrize(
    ("bad", "mended", "cause"),
    [
        ({"sweep.count": 0}, {"sweep.count": 1}, "sweep.count"),
        ({"profile": "no"}, {"profile": "device.toml"}, "no file"),
    ],
)
def test_bad_reload_keeps_the_old_config(service, bad, mended, cause):
    service.reload({**bad, "service.heartbeat_s": 0.3})
    status = service.status()
    assert (status["heartbeat_s"], status["confirmed"]) == (0.2, True)
    assert cause in status["warnings"][0]
    service.reload({**mended, "service.heartbeat_s": 0.2})
    assert service.status()["warnings"] == []


def test_new_sockets_await_a_restart(service):
    service.reload({"zmq.publish": "ipc://other.sock"})
    assert "await a restart" in service.wait_for("status")["warnings"][0]
    service.reload({"zmq.publish": "ipc://walls.sock"})


def test_quiet_hours_refuse_a_request(service):
    service.reload({"schedule.quiet_hours": hours_from_now(-2, 2)})
    refusal = service.ask("measure")
    service.reload({"schedule.quiet_hours": hours_from_now(4, 6)})
    assert refusal["error"]["code"] == "quiet_hours"


def test_new_profile_is_taken_up_unasked(service):
    save_profile(Profile.of(device_model().with_loudspeaker(position_m=np.array([0, 0, -0.0901]))), service.profile)
    service.wait_for("walls", lambda report: not report["confirmed"])
    wait_until(lambda: "new profile" in service.log)
    report = service.ask("measure")
    assert (report["loudspeaker_m"], report["confirmed"], report["changed"]) == ([0, 0, -0.0901], True, True)


def test_schedule_measures_unasked_and_keeps_the_least_interval():
    with running_service(VIRTUAL | {"schedule.every_s": 1, "sweep.min_interval_s": 2, "sweep.count": 2}) as service:
        subscriber = service.subscribe("walls")
        first, correction = service.next_on(subscriber), service.ask("correction")
        service.wait_for("status", lambda status: status["sequence"] and status["state"] == "measuring")
        assert datetime.now().astimezone() - datetime.fromisoformat(first["measured_at"]) >= timedelta(seconds=2)
        assert_walls(service.next_on(subscriber, lambda report: report["sequence"] > first["sequence"]), CORNER)
        assert service.ask("correction")["filters"] == correction["filters"]


def hours_from_now(start, end):
    return "-".join(f"{datetime.now() + timedelta(hours=offset):%H:%M}" for offset in (start, end))


def test_speaker_that_was_unplugged_and_moved_at_night_gets_its_filter_by_day():
    with running_service() as service:
        before = service.wait_for("correction")
        service.stop()
        service.configure(virtual_walls([(0.3, 90)]) | {"schedule.trust_clock": True})
        assert service.start().status()["waiting_for"] == "request"
        service.stop()

        service.configure({"schedule.day": hours_from_now(6, 12)})
        (boot_id := service.folder / "boot_id").write_text("another boot\n")
        status = service.start(in_own_mounts(f"mount --bind {boot_id} /proc/sys/kernel/random/boot_id")).status()
        assert (status["waiting_for"], status["sequence"], status["confirmed"]) == ("day", 1, False)
        service.reload({"schedule.day": hours_from_now(-6, 6)})
        after = service.wait_for("correction", lambda message: message["confirmed"])
        assert (after["sequence"], after["changed"], after["filters"] != before["filters"]) == (2, True, True)
        assert service.status()["waiting_for"] == "request"


def test_first_start_may_sound_at_night_though_one_before_it_failed_on_a_bad_profile():
    with service_folder(VIRTUAL | {"schedule.day": hours_from_now(6, 12), "profile": "missing.toml"}) as service:
        assert service.command("serve").returncode == 2
        service.configure({"profile": "device.toml"})
        assert_walls(service.start().wait_for("walls"), CORNER)


def test_profile_that_changed_while_it_was_stopped_is_named_and_measured_with():
    with running_service() as service:
        service.wait_for("walls")
        service.stop()
        service.profile.write_text(f"# Only a comment\n{service.profile.read_text()}")
        assert (service.start().status()["warnings"], service.status()["waiting_for"]) == ([], "request")
        service.stop()
        save_profile(Profile.of(device_model().with_loudspeaker(position_m=np.array([0, 0, -0.0901]))), service.profile)
        service.configure({"schedule.day": hours_from_now(6, 12), "schedule.trust_clock": True})
        status = service.start().status()
        assert (status["waiting_for"], "another profile" in status["warnings"][0]) == ("day", True)
        assert service.ask("measure")["changed"]
        assert (service.status()["warnings"], service.status()["waiting_for"]) == ([], "request")


def test_switch_during_a_sweep_reaches_the_player_only_afterwards(shared):
    with shared.subscribe("correction") as follower:
        sequence = shared.next_on(follower)["sequence"]
        with shared.send("measure") as caller:
            with shared.frozen_worker():
                assert not shared.ask("correction_off")["correction_enabled"]
            shared.reply(caller)
        switched = shared.next_on(follower, lambda correction: not correction["enabled"])
    shared.ask("correction_on")
    assert switched["sequence"] == sequence + 1
