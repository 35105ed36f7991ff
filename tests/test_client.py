"""The Python client and the examples, against the real service."""

import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from running_service import CORNER, IDLE, ROOT, assert_walls, background, running_service, service_folder
from system_tools import require_program

from wallsense.daemon.client import Client, ServiceUnavailable
from wallsense.daemon.config import load_config
from wallsense.dsp.errors import InputError, MeasurementError

EXAMPLES = ROOT / "examples"


@pytest.fixture(scope="module")
def service():
    with running_service() as service:
        service.wait_for("walls")
        yield service


def numbers(line):
    values = [float(word) for word in line.split() if word[0].isdigit()]
    return {"walls": [{"distance_m": d, "azimuth_deg": a} for d, a in zip(values[::2], values[1::2], strict=True)]}


def test_python_subscriber_example(service):
    with background(sys.executable, EXAMPLES / "subscriber.py", service.publish) as example:
        assert_walls(numbers(example.stdout.readline()), CORNER)


def test_node_subscriber_example(service):
    require_program("node", "nodejs npm")
    if not (EXAMPLES / "node_modules/zeromq").exists():
        pytest.skip("needs zeromq for Node.js: npm install --prefix examples")
    with background("node", EXAMPLES / "subscriber.mjs", service.publish) as example:
        assert_walls(numbers(example.stdout.readline()), CORNER)


def test_measure_example(service):
    sequence = service.status()["sequence"]
    with background(sys.executable, EXAMPLES / "measure.py", service.control) as example:
        assert_walls(numbers(example.stdout.read()), CORNER)
    assert service.status()["sequence"] == sequence + 1


def test_subscription_drops_repeats_tells_of_a_dead_service_and_reconnects(service):
    def until(accept):
        passed = []
        while not accept(*(item := next(messages))):
            passed.append(item)
        return passed

    messages = Client.from_config(load_config(service.config), timeout_s=0.5).subscribe("walls", "status")
    until(lambda topic, _: topic == "walls")
    service.wait_for("walls")  # which repeats it to everyone
    service.stop(signal.SIGKILL)
    assert "walls" not in dict(until(lambda _, message: message.get("state") == "unreachable"))
    service.start()
    until(lambda topic, message: topic == "walls" and not message["confirmed"])


def test_failures_are_raised_with_their_codes():
    with service_folder(IDLE) as service:
        with pytest.raises(ServiceUnavailable, match="No service is at"):
            Client(service.publish, service.control, timeout_s=0.1).status()
        client = Client(service.start().publish, service.control, timeout_s=3)
        with pytest.raises(MeasurementError, match="Nothing has been measured"):
            client.latest()
        with pytest.raises(InputError, match="no topic 'wall'"):
            next(client.subscribe("wall"))
        with ThreadPoolExecutor() as pool:
            measuring = pool.submit(client.measure)
            with service.frozen_worker():
                service.stop(signal.SIGKILL)
            service.start()
            assert measuring.exception().code == "no_service"
