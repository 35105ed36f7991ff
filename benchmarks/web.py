"""How soon a move of the page's bass slider is heard, and how much memory the page's server takes. Prints a table.

python benchmarks/web.py

The whole chain is real: the page's request goes to its server, and on through the service and the follower to PipeWire,
which plays a tone of 100 Hz. Times run from the request, and are counted in the samples that PipeWire puts out. A sound
card's own latency comes on top. Run this on an idle machine.
"""

import re
import statistics
import sys
import time
from contextlib import ExitStack, closing
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

import numpy as np
from running_service import WALLSENSE, running_service, wait_until
from sound_session import PERIOD, RATE, sound_session
from web_page import OURS, served

from wallsense.daemon.web.server import MAX_PAGES
from wallsense.daemon.web.uploads import MAX_UPLOAD_MIB
from wallsense.dsp.correction.equaliser import Correction

MOVES_DB = (-2, -4, -6, 0, -3, -1, -5, 0) * 2
REST_S = 1.0  # between two moves


def memory_mb(web, field):
    return int(re.search(rf"{field}:\s*(\d+)", Path(f"/proc/{web.process.pid}/status").read_text())[1]) * 1024 / 1e6


def move(web, service, session, bass_db):
    """The seconds until half of the tone's change is heard, and until the whole filter is."""
    start = session.now
    assert web.ask("set_taste", bass_db=bass_db)[0] == 200
    end = session.wait_to_hear(Correction.from_json(service.ask("correction")))
    tone = session.heard(start, end + PERIOD)[:, 0]
    level_db = 10 * np.log10(np.mean(tone[: len(tone) // PERIOD * PERIOD].reshape(-1, PERIOD) ** 2, 1))
    half = np.argmax(np.abs(level_db - level_db[0]) >= abs(level_db[-1] - level_db[0]) / 2)
    time.sleep(REST_S)
    return (half + 1) * PERIOD / RATE, (end - start) / RATE


def main():
    with (
        running_service() as service,
        sound_session() as session,
        served("web", "--config", service.config) as web,
        ExitStack() as pages,
    ):
        correction = Correction.from_json(service.wait_for("correction"))
        session.start(*WALLSENSE, "correct", "--follow", "--config", service.config, "-o", session.drop_in)
        wait_until(session.drop_in.exists)
        session.restart_pipewire()
        session.play_with_mpd()
        session.wait_to_hear(correction)
        wait_until(lambda: service.status()["player"]["state"] == "applied")
        at_rest_mb = memory_mb(web, "VmRSS")

        for _ in range(MAX_PAGES):
            page = pages.enter_context(closing(web.connect()))
            page.request("GET", "/api/view", headers=OURS)
        cold_s = move(web, service, session, -3)
        half_s, whole_s = zip(*(move(web, service, session, bass_db) for bass_db in MOVES_DB), strict=True)
        web.upload("recordings", [("silence.wav", bytes(MAX_UPLOAD_MIB << 20))])
        peak_mb = memory_mb(web, "VmHWM")

    print(f"{'':<44}{'half heard':>12}{'all heard':>12}")
    for name, (half, whole) in {
        "the first move, with no worker started ahead": cold_s,
        f"{len(MOVES_DB)} moves of 2 to 6 dB, median": (statistics.median(half_s), statistics.median(whole_s)),
        "  and at worst": (max(half_s), max(whole_s)),
    }.items():
        print(f"{name:<44}{half:10.2f} s{whole:10.2f} s")
    print(
        f"The server takes {at_rest_mb:.0f} MB, and up to {peak_mb:.0f} with {MAX_PAGES} pages and the largest upload."
    )


if __name__ == "__main__":
    main()
