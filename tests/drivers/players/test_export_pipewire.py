"""Real PipeWire loads the exported drop-in, and the audio through it matches the design."""

import json
import os
import select
import subprocess
import tempfile
import time
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import soundfile
from random_filters import FAR, FULL, TILTED
from system_tools import require_program

from wallsense.drivers.players.export import export
from wallsense.drivers.players.export_settings import ExportSettings
from wallsense.drivers.players.pipewire.live import fade_to
from wallsense.dsp.correction.biquad import magnitude_db
from wallsense.dsp.correction.design import design_correction
from wallsense.dsp.correction.equaliser import Correction
from wallsense.dsp.report import LoudspeakerReport, Report, Surface, Wall

RATE = 48_000
PERIOD = 8192
PATIENCE_S = 40
CORNER = Report(walls=(Wall(0.45, 180, 0.9), Wall(0.5, 270, 0.9)), surfaces=(Surface(0.5, None, 0.9),))
TWO_DRIVERS = replace(
    CORNER, loudspeakers=(LoudspeakerReport("a", (0,), (0.2, 0, 0)), LoudspeakerReport("b", (1,), (-0.2, 0, 0)))
)


class PipeWire:
    """A private server with its stock config, and no session manager: ports and links are made by hand."""

    def __init__(self, stack, drop_in):
        self.stack, self.deadline = stack, time.monotonic() + PATIENCE_S
        self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="pw", dir="/tmp")))
        for config in ("pipewire", "client", "client-rt"):
            (drop_ins := self.folder / f"pipewire/{config}.conf.d").mkdir(parents=True)
            (drop_ins / "private.conf").write_text("context.properties = { support.dbus = false }")
        (self.folder / "pipewire/pipewire.conf.d/wallsense.conf").write_bytes(drop_in)
        private = dict.fromkeys(("HOME", "XDG_RUNTIME_DIR", "XDG_CONFIG_HOME"), str(self.folder))
        self.environment = {"PATH": os.environ["PATH"], **private}
        self.start("pipewire")

    def start(self, *command, **options):
        process = self.stack.enter_context(subprocess.Popen(command, env=self.environment, **options))
        self.stack.callback(process.kill)
        return process

    def run(self, *command):
        """Repeat a command until it succeeds, because the node or port that it names may not have appeared yet."""
        while (done := subprocess.run(command, env=self.environment, capture_output=True, timeout=20)).returncode:
            self.wait(f"{command}: {done.stderr}")
        return done.stdout

    def wait(self, what):
        assert time.monotonic() < self.deadline, what
        time.sleep(0.05)

    def open_ports(self, name, direction):
        while not (found := [item["id"] for item in json.loads(self.run("pw-dump")) if _node_name(item) == name]):
            self.wait(f"no node {name}")
        audio = f"mediaType: audio, mediaSubtype: raw, format: F32P, rate: {RATE}, channels: 2, position: [FL, FR]"
        config = f"{{direction: {direction}, mode: dsp, format: {{{audio}}}}}"
        self.run("pw-cli", "set-param", str(found[0]), "PortConfig", config)

    def steady_period(self, recorder):
        """The first period that repeats the one before, [samples, 2]. It holds neither the start nor a lost block."""
        earlier, data = np.zeros((PERIOD, 2)), b""
        while True:
            while len(data) < 8 * PERIOD:
                assert select.select([recorder.stdout], [], [], max(self.deadline - time.monotonic(), 0))[0], "no audio"
                data += (block := recorder.stdout.read(8 * PERIOD - len(data)))
                assert block, "the recorder ended"
            period, data = np.frombuffer(data, np.float32).reshape(-1, 2), b""
            if np.all(np.std(period - earlier, 0) < 1e-3 * period.std(0)) and np.mean(period == 0) < 0.01:
                return period
            assert time.monotonic() < self.deadline, "the audio never settled"
            earlier = period


def _node_name(item):
    return ((item.get("info") or {}).get("props") or {}).get("node.name")


@pytest.mark.parametrize(
    ("correction", "faded"),
    [
        (design_correction(CORNER), False),
        (TILTED, False),
        (FAR, False),
        (FULL, False),
        (Correction(), False),
        (design_correction(TWO_DRIVERS), True),
    ],
    ids=["corner", "tilted", "ringing", "full", "flat", "faded to a filter a driver"],
)
def test_audio_through_pipewire_matches_the_design(correction, faded, tmp_path, monkeypatch):
    require_program("pipewire", "pipewire")
    phases = np.random.default_rng(0).uniform(0, 2 * np.pi, (PERIOD // 2 + 1, 2))
    # Pink, like music: white noise is so weak in the bass that PipeWire's own rounding noise would be measured there.
    noise = 50 * np.fft.irfft(np.exp(1j * phases) / np.sqrt(4 + np.arange(len(phases)))[:, None], axis=0)
    soundfile.write(tmp_path / "noise.wav", np.tile(noise, (PATIENCE_S * RATE // PERIOD, 1)), RATE, "FLOAT")

    with ExitStack() as stack:
        server = PipeWire(
            stack,
            export(
                design_correction(replace(TWO_DRIVERS, walls=())) if faded else correction,
                ExportSettings(format="pipewire"),
            ),
        )
        server.open_ports("effect_input.wallsense", "Input")
        server.open_ports("effect_output.wallsense", "Output")
        if faded:
            monkeypatch.setenv("PIPEWIRE_RUNTIME_DIR", str(server.folder))
            monkeypatch.setenv("XDG_CONFIG_HOME", str(server.folder))
            fade_to(correction)
            assert not fade_to(correction)
        stream = ("--target", "0", "--properties")
        server.start("pw-play", *stream, "{node.name: player}", tmp_path / "noise.wav")
        raw = ("--raw",) if b"--raw" in server.run("pw-record", "--help") else ()
        audio = ("--format", "f32", "--rate", str(RATE), "--channels", "2", *raw, "-")
        recorder = server.start(
            "pw-record", *stream, "{node.name: recorder}", *audio, stdout=subprocess.PIPE, bufsize=0
        )
        server.open_ports("player", "Output")
        server.open_ports("recorder", "Input")
        for side in ("FL", "FR"):
            server.run("pw-link", f"effect_output.wallsense:output_{side}", f"recorder:input_{side}")
            server.run("pw-link", f"player:output_{side}", f"effect_input.wallsense:playback_{side}")
        heard = server.steady_period(recorder)

    frequencies_hz = np.fft.rfftfreq(PERIOD, 1 / RATE)
    audible = (frequencies_hz >= 20) & (frequencies_hz <= 20_000)
    measured_db = 20 * np.log10(np.abs(np.fft.rfft(heard, axis=0) / np.fft.rfft(noise, axis=0)))[audible]
    left_and_right = [Correction(own.filters) for own in correction.loudspeakers] or [correction] * 2
    designed_db = correction.preamp_db + np.stack(
        [magnitude_db(own.filters, frequencies_hz[audible]) for own in left_and_right], 1
    )
    error_db = np.abs(measured_db - designed_db).max()
    print(f"largest error {error_db:.3f} dB")  # for the docs; shown with -rP
    # Single precision detunes a narrow peak below 50 Hz a little.
    assert error_db < (0.25 if correction in (FAR, FULL) else 0.1)
