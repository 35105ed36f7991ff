"""The real service through JACK, when the card fails or the service is stopped in mid-sweep."""

import signal

import numpy as np
from jack_room_client import Gain
from running_service import CORNER, assert_walls, is_gone, wait_until
from service_in_room import CARD, last_error, measure, service_in_room


def test_card_that_is_missing_then_lost_then_frozen_is_named_and_comes_back():
    with service_in_room(CARD, running=False) as (service, room):
        status = last_error(service, "device_missing")
        assert status["waiting_for"] == "retry" or status["state"] == "measuring"
        assert "no input device named 'room'" in service.ask("latest")["error"]["message"]

        room.start()
        room.fail_in_next_sound(signal.SIGKILL)
        last_error(service, "device_lost")
        room.kill()
        room.start()
        assert_walls(service.wait_for("walls"), CORNER)  # The service retries without being asked.

        room.fail_in_next_sound(signal.SIGSTOP)
        sounds, caller = room.sounds(), service.send("measure")
        room.wait_for_sound(sounds + 1)
        helpers = service.descendants()
        assert service.reply(caller)["error"]["code"] == "device_lost"
        assert all(map(is_gone, helpers))
        assert service.ask("latest")["sequence"] == 1
        room.kill()
        room.start()
        assert_walls(measure(service), CORNER)


def test_retries_that_make_sound_are_few():
    settings = {"schedule.at_start": "never", "sweep.duration_s": 0.25, "sweep.level_dbfs": -18}
    with service_in_room(CARD | settings) as (service, room):
        room.set_damage(Gain(40))
        service.reload({"schedule.at_start": "if_unknown"})
        status = service.wait_for("status", lambda status: status["last_error"] and status["waiting_for"] == "request")
        assert (room.sounds(), status["next_sweep_in_s"]) == (3, None)


def test_sigterm_fades_the_sweep_out_and_sigkill_leaves_no_process():
    with service_in_room(CARD | {"sweep.duration_s": 5}) as (service, room):
        room.wait_for_sound(lasting_s=0.2)
        assert service.stop() == 0
        played = np.trim_zeros(room.played()[0])
        assert len(played) < 4.5 * room.sample_rate
        # The peaks of the last 3, 12 and 100 ms.
        peaks = [np.abs(played[-ms * room.sample_rate // 1000 :]).max() for ms in (3, 12, 100)]
        assert peaks[0] < 0.05 * peaks[2]
        assert peaks[1] < 0.5 * peaks[2]

        sounds = room.sounds()
        service.start()
        room.wait_for_sound(sounds + 1)
        helpers = service.descendants()
        room.freeze()  # so that the audio child could not end by itself
        service.stop(signal.SIGKILL)
        assert len(helpers) == 2
        wait_until(lambda: all(map(is_gone, helpers)))
        room.kill()
