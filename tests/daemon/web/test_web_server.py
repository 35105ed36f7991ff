"""The page's server, by plain HTTP: whom it admits, its limits, and its uploads."""

import json
import socket
import stat
from contextlib import ExitStack, closing, suppress
from http.client import IncompleteRead

import psutil
import pytest
from running_service import CORNER, PATIENCE_S, running_service, wait_until, wallsense
from web_page import OURS, served, upload_path

from wallsense.daemon.web import access
from wallsense.daemon.web.uploads import Upload, read_manifest
from wallsense.dsp.errors import InputError, MeasurementError

CURVE = b"20 2\n100 2\n300 0\n20000 0\n"


@pytest.fixture(scope="module")
def service():
    with running_service() as service:
        service.wait_for("correction")
        yield service


@pytest.fixture
def web(service, tmp_path):
    """Its temporary files go into `tmp_path`."""
    with served("web", "--config", service.config, TMPDIR=str(tmp_path)) as web:
        web.wait_for_service()
        yield web


def listening_on(web):
    connections = psutil.Process(web.process.pid).net_connections("tcp")
    return {connection.laddr.ip for connection in connections if connection.status == psutil.CONN_LISTEN}


def test_by_default_only_the_page_itself_on_this_machine_is_admitted(service, web):
    assert (web.link, listening_on(web)) == (f"http://127.0.0.1:{web.port}/", {"127.0.0.1"})
    assert web.fetch("/", headers={})[0] == 200
    assert "frame-ancestors 'none'" in web.headers["Content-Security-Policy"]
    for host in ("localhost:9000", "[::1]:9000"):  # as through a tunnel
        assert web.fetch("/api/view", headers=OURS | {"Host": host, "Origin": f"http://{host}"})[0] == 200

    strangers = [
        ({}, "other_site"),
        (OURS | {"Origin": "http://other.test"}, "other_site"),
        (OURS | {"Origin": "null"}, "other_site"),
        (OURS | {"Origin": "http://127.0.0.1:1"}, "other_site"),
        (OURS | {"Host": "other.test", "Origin": "http://other.test"}, "not_shared"),
        (OURS | {"Host": "localhost.other.test"}, "not_shared"),
    ]
    for headers, code in strangers * 10:  # more than the owner may send at once
        assert web.ask("correction_off", headers) == (403, code)
        assert web.fetch("/api/view", headers=headers) == (403, code)
    assert service.status()["correction_enabled"]
    assert web.ask("prepare") == (200, {})

    for path in ("/../server.py", "/%2e%2e/server.py", "//etc/passwd", "/%00"):
        assert web.fetch(path) == (404, "file_missing")
    for body in ("[]", "{", '{"command": []}', '{"command": "store_seat"}', '{"command": "measure", "level_dbfs": 0}'):
        assert web.fetch("/api/request", body) == (400, "bad_request")
    assert web.ask("set_taste", bass_db=40) == (400, "bad_request")
    assert web.fetch("/api/room", "{}") == (400, "bad_request")
    assert (service.status()["sequence"], service.status()["taste"]["from_config"]) == (1, True)

    view = web.fetch("/api/view")[1]
    assert [wall["distance_m"] for wall in view["walls"]["walls"]] == pytest.approx([m for m, _ in CORNER], abs=0.02)
    loaded = "".join(mapped.path for mapped in psutil.Process(web.process.pid).memory_maps())
    assert ("zmq" in loaded, "numpy" in loaded) == (True, False)


def test_sharing_opens_the_running_server_to_the_secret_alone_until_it_is_unshared(service):
    config_before, path = service.config.read_bytes(), service.folder / "state/web.secret"
    with served("web", "--config", service.config) as web:
        web.wait_for_service()
        printed = service.command("web", "--share", "--port", str(web.port)).stdout
        secret = printed.split()[0].partition(f":{web.port}/#")[2]
        owner = {"Wallsense-Secret": secret, "Host": "speaker.local"}
        assert secret in web.process.stdout.readline()
        assert "0.0.0.0" in listening_on(web)
        assert (len(secret), stat.S_IMODE(path.stat().st_mode)) == (32, 0o600)
        assert access.share(path.parent) == secret

        for wrong in ("none", "", secret[:-1], secret + "0", "é"):
            assert web.ask("correction_off", {"Wallsense-Secret": wrong}) == (403, "wrong_secret")
            assert web.fetch("/api/view", headers={"Wallsense-Secret": wrong}) == (403, "wrong_secret")
        with closing(web.connect()) as phone:
            phone.request("GET", "/api/view", headers=owner)
            stream = phone.getresponse()
            assert json.loads(stream.readline())["status"]["correction_enabled"]
            assert service.command("web", "--unshare").returncode == 0
            with pytest.raises(IncompleteRead):  # the stream is cut off
                stream.read()
        wait_until(lambda: listening_on(web) == {"127.0.0.1"})
        assert web.fetch("/api/view", headers=owner) == (403, "not_shared")
    assert (secret in web.log, service.config.read_bytes(), path.exists()) == (False, config_before, False)


@pytest.mark.parametrize("text", ["", "short", "x" * 21 + " y"])
def test_weak_secret_is_refused_and_kept(tmp_path, text):
    (tmp_path / "web.secret").write_text(text)
    with pytest.raises(InputError, match="does not hold a secret"):
        access.share(tmp_path)
    assert (tmp_path / "web.secret").read_text() == text


def test_port_that_is_taken_is_named(service):
    with socket.create_server(("127.0.0.1", 0)) as other:
        port = str(other.getsockname()[1])
        done = wallsense("web", "--config", service.config, "--port", port)
    assert (done.returncode, f"Cannot listen on port {port}" in done.stderr) == (2, True)


def test_rate_limit_allows_a_burst_and_then_its_rate(monkeypatch):
    now_s = 0.0
    monkeypatch.setattr(access.time, "monotonic", lambda: now_s)
    limit = access.RateLimit(burst=3, per_s=0.5)

    def taken():
        for count in range(10):
            try:
                limit.take()
            except MeasurementError:
                return count
        return None

    assert taken() == 3
    now_s = 4.0
    assert taken() == 2
    now_s = 1000.0
    assert taken() == 3


def test_limits_on_pages_connections_and_requests(web):
    with ExitStack() as stack:
        statuses = []
        for _ in range(17):
            page = stack.enter_context(closing(web.connect()))
            page.request("GET", "/api/view", headers=OURS)
            statuses.append(stack.enter_context(page.getresponse()).status)
        assert statuses == [200] * 16 + [429]
        idle = [stack.enter_context(socket.create_connection(("127.0.0.1", web.port), PATIENCE_S)) for _ in range(17)]
        assert idle[-1].recv(1) == b""
        idle[0].sendall(b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n")
        assert idle[0].recv(12) == b"HTTP/1.1 200"

    def refusal():
        with suppress(ConnectionError):  # until the server has noticed that those are closed
            return web.fetch("/api/request", "{}")[1]

    wait_until(lambda: refusal() == "too_soon")


def test_upload_is_used_or_refused_by_its_own_name_and_leaves_nothing_behind(service, web, tmp_path):
    assert web.upload("house_curve", [("-my <b>curve.txt", CURVE)])[0] == 200
    assert service.status()["taste"]["house_curve"] == "-my <b>curve.txt"
    assert web.upload("responses", [("notes.txt", b"shopping list")]) == (400, "bad_seat")
    assert web.reply["error"]["message"].startswith("notes.txt")

    assert web.fetch(upload_path("responses", [{"name": "a", "size": 97 << 20}]), b"") == (413, "file_too_large")
    assert web.upload("responses", [("a", b"")] * 20) == (413, "file_too_large")
    assert web.upload("firmware", [("a", b"")]) == (400, "bad_request")
    assert web.fetch(upload_path("responses", [{"name": "a", "size": 9}]), b"short") == (400, "bad_request")
    assert list(tmp_path.iterdir()) == []

    with closing(web.connect()) as phone:  # which leaves in mid-upload
        path = upload_path("recordings", [{"name": "a.wav", "size": 1000}])
        phone.request("POST", path, b"x", OURS | {"Content-Length": "1000"})
        (folder,) = wait_until(lambda: list(tmp_path.iterdir()))
        assert stat.S_IMODE(folder.stat().st_mode) == 0o700
        assert web.upload("house_curve", [("curve.txt", CURVE)]) == (429, "busy")
    wait_until(lambda: not folder.exists())
    service.ask("set_taste", reset=True)


def test_files_are_cut_apart_wherever_the_pieces_end_and_stay_in_their_folder(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    names = ["same.txt", "same.txt", "../../out.txt", "..", "é" * 300 + ".wav", "a\0b"]
    contents = [b"first", b"", b"third one", b"4", b"fifth", b"last"]
    files = [{"name": name, "size": len(data)} for name, data in zip(names, contents, strict=True)]
    upload, body = Upload(read_manifest(json.dumps({"kind": "responses", "files": files}))), b"".join(contents)
    for start in range(0, len(body), 7):
        upload.write(body[start : start + 7])
    paths = sorted(path for path in tmp_path.rglob("*") if path.is_file())
    assert [path.read_bytes() for path in paths] == contents
    assert ({len(path.relative_to(tmp_path).parts) for path in paths}, paths[4].suffix) == ({3}, ".wav")
    upload.delete()
