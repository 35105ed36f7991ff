"""Who can reach the real service, and whose sockets it takes."""

import grp
import os
import socket
import stat

import pytest
import zmq
import zmq.auth
from running_service import IDLE, running_service, service_folder, wallsense

from wallsense.daemon.client import Client
from wallsense.daemon.protocol.endpoints import make_keys
from wallsense.dsp.errors import InputError

NOBODY = 65534


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as holder:
        return holder.getsockname()[1]


def connects_as(path, groups):
    """In a fork, since another user may be unable to run this Python."""
    if not (child := os.fork()):
        os.setgroups(groups)
        os.setgid(NOBODY)
        os.setuid(NOBODY)
        os._exit(socket.socket(socket.AF_UNIX).connect_ex(str(path)))
    return os.waitpid(child, 0)[1] == 0


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
def test_sockets_are_open_to_the_group_alone():
    group = grp.getgrnam("audio") if os.geteuid() == 0 else grp.getgrgid(os.getgid())
    with service_folder(IDLE | {"zmq.group": group.gr_name}) as service:
        service.folder.chmod(0o755)
        service.start(["sh", "-c", 'umask 0; exec "$@"', "sh"])
        for path in (service.folder / "walls.sock", service.folder / "control.sock"):
            assert (stat.S_IMODE(path.stat().st_mode), path.stat().st_gid) == (0o660, group.gr_gid)
            if os.geteuid() == 0:
                assert connects_as(path, [group.gr_gid])
                assert not connects_as(path, [])


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
def test_group_gets_through_a_folder_made_under_the_units_umask_and_a_closed_one_is_named():
    group = grp.getgrnam("audio") if os.geteuid() == 0 else grp.getgrgid(os.getgid())
    with service_folder(IDLE | {"zmq.group": group.gr_name}) as service:
        service.configure({"zmq.publish": "ipc://run/walls.sock"})
        service.start(["sh", "-c", 'umask 027; exec "$@"', "sh"])
        assert f"chmod a+x {service.folder}\n" in service.log
        assert stat.S_IMODE((service.folder / "run").stat().st_mode) == 0o755
        service.folder.chmod(0o711)
        assert os.geteuid() or connects_as(service.folder / "run/walls.sock", [group.gr_gid])


def test_second_instance_leaves_the_first_ones_sockets():
    with running_service(IDLE) as service:
        started_at = service.status()["started_at"]
        for _ in ("with the locks", "and after someone has deleted them"):
            second = service.command("serve")
            assert second.returncode == 2
            assert "already_running" in second.stderr
            assert service.status()["started_at"] == service.wait_for("status")["started_at"] == started_at
            for lock in service.folder.glob("*.lock"):
                lock.unlink()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"zmq.control": "ipc://device.toml"}, "no socket"),
        ({"zmq.group": "no-such-group"}, "no such group"),
        ({"zmq.keys": "keys"}, "service.key_secret"),
    ],
)
def test_unusable_sockets_are_refused_and_nothing_is_lost(settings, cause):
    with service_folder(IDLE | settings) as service:
        done = service.command("serve")
        assert done.returncode == 2
        assert cause in done.stderr
        assert service.profile.is_file()


def test_tcp_with_keys_serves_only_admitted_clients():
    tcp = {f"zmq.{name}": f"tcp://127.0.0.1:{free_port()}" for name in ("publish", "control")}
    with service_folder(IDLE | tcp | {"zmq.keys": "keys"}) as service:
        keys = service.folder / "keys"
        assert wallsense("keygen", keys).returncode == 0
        assert {stat.S_IMODE(path.stat().st_mode) for path in keys.glob("*_secret")} == {0o600}
        service.start(wait=False)

        def curve(public, secret):
            server = zmq.auth.load_certificate(keys / "service.key")[0]
            return {"curve_publickey": public, "curve_secretkey": secret, "curve_serverkey": server}

        def is_served(options):
            """Both sockets answer, or the service hangs up on both with nothing sent."""
            outcomes = set()
            for kind in (zmq.SUB, zmq.REQ):
                with service.socket(kind, connect=False, **options) as peer:
                    monitor = peer.get_monitor_socket(zmq.EVENT_DISCONNECTED)
                    peer.connect(service.publish if kind == zmq.SUB else service.control)
                    peer.subscribe("") if kind == zmq.SUB else peer.send(b'{"command": "status"}')
                    ready = zmq.select([peer, monitor], [], [], 120)[0]
                    assert ready
                    outcomes.add(peer in ready or bool(peer.poll(300)))
                    peer.disable_monitor()
                    monitor.close()
            (served,) = outcomes
            return served

        assert is_served(curve(*zmq.auth.load_certificate(keys / "client.key_secret")))
        assert not is_served({})
        assert not is_served(curve(*zmq.curve_keypair()))

        assert wallsense("keygen", keys, "--client", "kitchen").returncode == 0
        assert Client(service.publish, service.control, key=keys / "kitchen.key_secret", timeout_s=120).status()
        (keys / "kitchen.key").unlink()
        assert not is_served(curve(*zmq.auth.load_certificate(keys / "kitchen.key_secret")))


@pytest.mark.parametrize(
    ("name", "cause"), [("client", "already has"), ("service", "cannot name"), ("../x", "cannot name")]
)
def test_keygen_overwrites_nothing(tmp_path, name, cause):
    make_keys(tmp_path, "client")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(InputError, match=cause):
        make_keys(tmp_path, name)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
