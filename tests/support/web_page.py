"""The real `wallsense web` process, seen through plain HTTP, and through Chromium at the size of a phone."""

import http.client
import json
import os
import shutil
import subprocess
from contextlib import closing, contextmanager
from pathlib import Path
from urllib.parse import urlencode, urlsplit

from playwright.sync_api import expect, sync_playwright
from running_service import PATIENCE_S, WALLSENSE
from system_tools import require_program

PHONE = {"viewport": {"width": 390, "height": 844}, "device_scale_factor": 1, "has_touch": True, "is_mobile": True}
# Every name under .test leads to this machine, as that of a site does which has rebound its DNS. No other resolves.
CHROMIUM_OPTIONS = ["--disable-gpu", "--host-resolver-rules=MAP *.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
OURS = {"Wallsense-Secret": "none"}


class Web:
    """A running server. `link` is the first that it printed."""

    def __init__(self, process):
        self.process, self.link = process, process.stdout.readline().strip()
        self.port = urlsplit(self.link).port
        assert self.port, "the server printed no link"

    def connect(self):
        return http.client.HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE_S)

    def wait_for_service(self):
        """Wait until the server has heard from the service. Polling would use up the rate of requests."""
        with closing(self.connect()) as connection:
            connection.request("GET", "/api/view", headers=OURS)
            with connection.getresponse() as lines:
                next(line for line in lines if json.loads(line).get("status"))

    def fetch(self, path, body=None, headers=OURS):
        """The status, and the error's code if there is one, or else the body. With a body, it is a POST."""
        with closing(self.connect()) as connection:
            connection.request("GET" if body is None else "POST", path, body, headers)
            response = connection.getresponse()
            content = response.readline() if path == "/api/view" else response.read()
        self.headers = response.headers
        self.reply = json.loads(content) if "json" in response.headers.get("Content-Type", "") else content
        return response.status, self.reply["error"]["code"] if response.status != 200 else self.reply

    def ask(self, command, headers=OURS, **fields):
        return self.fetch("/api/request", json.dumps({"command": command, **fields}), headers)

    def upload(self, kind, files, **options):
        """`files` are pairs of a name and its bytes."""
        listed = [{"name": name, "size": len(data)} for name, data in files]
        return self.fetch(upload_path(kind, listed, **options), b"".join(data for _, data in files))


def upload_path(kind, files, **options):
    return "/api/upload?" + urlencode({"manifest": json.dumps({"kind": kind, "files": files, **options})})


@contextmanager
def served(*words, port=0, **environment):
    """Run `wallsense` with these words until the block ends. It must then stop cleanly."""
    command = [*WALLSENSE, *words, "--port", str(port)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=os.environ | environment, **pipes) as process:
        try:
            yield (web := Web(process))
        finally:
            process.terminate()
            web_log = process.communicate(timeout=PATIENCE_S)[1]
            print(web_log)
    web.log = web_log
    assert (process.returncode, "Traceback" in web_log) == (0, False)


@contextmanager
def chromium():
    require_program("chromium", "chromium")
    expect.set_options(timeout=1000 * PATIENCE_S)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=CHROMIUM_OPTIONS)


@contextmanager
def phone(browser, link, **options):
    """A phone of its own that has opened the link. The page must raise no error, and ask no other host for anything."""
    with browser.new_context(**PHONE | {"reduced_motion": "reduce"} | options) as context:
        page, errors, hosts = context.new_page(), [], set()
        page.set_default_timeout(1000 * PATIENCE_S)
        page.on("pageerror", lambda error: errors.append(error.stack))
        page.on("console", lambda line: "Content Security Policy" in line.text and errors.append(line.text))
        page.on("request", lambda request: hosts.add(urlsplit(request.url).netloc))
        page.goto(link)
        yield page
    assert (errors, hosts) == ([], {urlsplit(link).netloc})


def look(page, name):
    """Check that nothing sticks out sideways. With WALLSENSE_SCREENSHOTS set to a folder, keep a picture there."""
    assert page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"]
    if folder := os.environ.get("WALLSENSE_SCREENSHOTS"):
        page.screenshot(path=Path(folder, f"{name}.png"), full_page=True)
