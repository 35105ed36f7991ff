"""A second design needs only its entry in the list. The real service and worker run with a made-up one."""

import json
import sys

import pytest
import zmq
from running_service import VIRTUAL, service_folder, virtual_walls

from wallsense.daemon.protocol.messages import decode

# The made-up design is the delay of the nearest wall's echo. It takes its one setting from the config's temperature,
# and is left out if that is not set. This module adds it to the list, and then runs the service or a worker.
ECHO_DESIGN = """
import sys
from wallsense.daemon.designs import DESIGNS, Design

class EchoDesigner:
    def __init__(self, profile, config):
        self.rate, self.speed_m_s = profile.model.sample_rate, 331.3 + 0.6 * config.analysis.temperature_c

    def design(self, report, stored, seat):
        return {"delay_samples": 2 * report.walls[0].distance_m / self.speed_m_s * self.rate}

    def warnings(self, report, seat):
        return [f"The echo is one of {len(report.walls)}."]

    def is_surely_different(self, new, current, at_rest):
        return abs(new.message["delay_samples"] - current.message["delay_samples"]) > 2

if __name__ == "__main__":
    DESIGNS.append(
        Design(
            topic="echo",
            settings=lambda config: config.analysis.temperature_c and {"celsius": config.analysis.temperature_c},
            designer="echo_design:EchoDesigner",
            switched_off=lambda message: {"delay_samples": 0},
            describe=lambda message: f"{message['delay_samples']:.0f} samples",
        )
    )
    if sys.argv[1] == "work":
        from wallsense.daemon.worker.main import main
        main()
    else:
        from wallsense.cli.main import main
        from wallsense.daemon.service import worker_process
        worker_process.WORKER_COMMAND = (sys.executable, __file__, "work")
        main(sys.argv[1:])
"""


def test_second_design_is_made_stored_published_switched_and_reloaded_beside_the_equaliser():
    def start():
        service.start(command=[sys.executable, script, "serve", "--config", service.config])

    def ask(command):
        """The made-up topic has no schema, so the reply is not checked against one."""
        socket = service.socket(zmq.REQ)
        socket.send_json({"command": command})
        return decode(service.receive(socket)[-1])

    with service_folder(VIRTUAL | virtual_walls([(0.5, 150)]) | {"analysis.temperature_c": 20}) as service:
        (script := service.folder / "echo_design.py").write_text(ECHO_DESIGN)
        subscriber = service.subscribe("echo")
        start()
        first = decode(service.receive(subscriber)[1])
        assert first["delay_samples"] == pytest.approx(140, abs=2)  # 1 m there and back, at 343 m/s and 48 kHz
        assert (first["sequence"], first["enabled"], first["changed"]) == (1, True, True)
        assert service.status()["warnings"] == ["The echo is one of 1."]
        stored = json.loads(service.state.read_text())
        assert (stored["echo"], stored["echo_settings"]) == ({"delay_samples": first["delay_samples"]}, {"celsius": 20})

        service.ask("correction_off")
        assert (ask("echo")["delay_samples"], ask("echo")["enabled"]) == (0, False)
        service.ask("correction_on")

        # A move of 2 cm is no change of placement, but it is 5.6 samples of delay.
        service.stop()
        service.configure(virtual_walls([(0.52, 150)]) | {"schedule.at_start": "always"})
        start()
        service.wait_for("walls", lambda report: report["sequence"] == 2)
        second = ask("echo")
        assert second["delay_samples"] - first["delay_samples"] == pytest.approx(5.6, abs=1)
        assert not second["changed"]

        correction = service.ask("correction")
        service.reload({"analysis.temperature_c": 40})  # sound is then 3.5% faster
        assert ask("echo")["delay_samples"] == pytest.approx(second["delay_samples"] / 1.035, rel=0.001)
        assert (ask("echo")["sequence"], service.ask("correction")["filters"]) == (2, correction["filters"])

        service.reload({"analysis.temperature_c": None})
        assert "echo is not enabled" in ask("echo")["error"]["message"]
        assert list(json.loads(service.state.read_text())) == [key for key in stored if not key.startswith("echo")]
