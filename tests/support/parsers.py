"""Every reader of text or bytes in wallsense, with valid samples for a fuzzer to damage.

tests/test_parsers.py and benchmarks/fuzz.py use them. Each reader in PARSERS takes the path of a file.
"""

import io
import shutil
import tempfile
from pathlib import Path

import numpy as np
import soundfile
from paths import DATA

from wallsense.base.text import read_text
from wallsense.calibration.importing.directivity import prepare, read_directivity
from wallsense.calibration.importing.responses import angles_in, checked, horizontal_only
from wallsense.calibration.importing.seat_files import read_microphone_calibration, read_response
from wallsense.calibration.importing.text_exports import read_text_export
from wallsense.calibration.procedure.steps import Step
from wallsense.calibration.profile import load_profile
from wallsense.daemon.config import load_config
from wallsense.daemon.protocol.endpoints import parse_endpoint, read_pair
from wallsense.daemon.service.result_store import RESULT_FILE, load_result
from wallsense.drivers.audio_files import read_audio
from wallsense.drivers.cards.portaudio.devices import Device, find_device
from wallsense.drivers.files.report import read_report
from wallsense.drivers.players.camilladsp.config_file import edit_file
from wallsense.drivers.players.camilladsp.join import joined
from wallsense.dsp.correction.design import design_correction
from wallsense.dsp.report import Report, Wall

FILE_NAME = RESULT_FILE  # every sample is saved under this name, since `load_result` looks for it
CONFIG = """profile = "device.toml"
audio = {backend = "virtual", device = 'hw:DAC'}
[sweep]
level_dbfs = -20.0
count = 2
[schedule]
quiet_hours = "22:00-07:30"
[zmq]
publish = "tcp://127.0.0.1:5555"
[follow]
format = "apo"
reload_command = ["true"]
[[virtual.walls]]
distance_m = 0.5
azimuth_deg = 10
"""
PROFILE = f"""[array]
ring = {{count = 3, radius_m = 0.04}}
channels = [3, 1, 2]
[loudspeaker]
position_m = [0.01, 0.0, -0.08]
[calibration]
direct_path = "{DATA}/profile_format_1/direct_path.wav"
origin_sample = 8
made_for_loudspeaker_mm = [10, 0, -80]
"""
REPORT = """{"walls": [{"distance_m": 0.4, "azimuth_deg": 180, "reflectance": 0.9}], "surfaces": [{"if_below_m": 1}],
"hearing": [{"azimuth_deg": 0, "distance_m": 2}], "warnings": ["a"],
"bass": [{"frequency_hz": 100, "gain_db": 3, "gain_sd_db": 0.5}], "loudspeaker_m": [0, 0, -0.1]}"""
SPECTRUM = '; title\n"Freq"\t"SPL"\t"Phase"\nHz\tdB\tdeg\n500\t-10\t0\n2,000.5\t-11\t5\n8,000\t-12\t9\n'
REW = "* IR is normalised\n0.5 // Peak value before normalisation\n2e-5 // Sample interval (seconds)\n" + "0\n1\n" * 5
HOLM = "# Samplerate: 44100\n## sample;0 (H0);1 (H90);2 (H180)\n" + "".join(
    f"{n};{n % 2};{n % 3};{n % 4}\n" for n in range(9)
)
KLIPPEL = '"SPL"\n"On-Axis"\t\t"90°"\t\t"180°"\n' + "".join(
    f"{hz}\t80\t{hz}\t75\t{hz}\t70\n" for hz in (500, "9,000.0")
)
SEAT = "* Freq(Hz) SPL(dB)\n" + "".join(f"{hz} 7{hz % 7}.5\n" for hz in range(40, 110, 10))
SEAT_IMPULSE = "1e-3 // Sample interval (seconds)\n1\n" + "0.1\n-0.1\n" * 60
MICROPHONE = '"Sens Factor =-.9dB"\n10\t-4.5\n100\t0.1\n1000\t0\n'
CAMILLADSP = """devices:  # mine
  samplerate: 48000
  capture: {type: Alsa, channels: 2, device: "hw:Loopback,1"}
filters:
  low: &low {type: Biquad, parameters: {type: Lowpass, freq: 2000, q: 0.7}}
pipeline:
  - type: Filter
    channels: [0]
    names: [low]
"""
CORRECTION = design_correction(Report(walls=(Wall(0.3, 180),)))
DEVICES = [Device(n, f"Loopback: PCM (hw:3,{n})", "ALSA", 2, 2, 48_000) for n in (0, 1)]


def wav(container):
    soundfile.write(file := io.BytesIO(), np.eye(8, 2) / 2, 48_000, "PCM_16", format=container)
    return file.getvalue()


def text(path):
    return read_text(path, 4096)


def names(path):
    lines = text(path).split("\n")
    return angles_in([lines[index] for index in horizontal_only(lines)[0]], path)


def one_angle(path):
    return [checked(reading, path) for _, reading in read_text_export(path)]


def all_angles(path):
    imported = prepare(read_directivity(path).responses, clockwise=False, gate_ms=None)
    assert np.isfinite(imported.spectra).all()
    return imported


def join(path):
    with tempfile.TemporaryDirectory() as folder:  # a copy of the original is kept beside it
        return edit_file(Path(shutil.copy(path, folder)), lambda config: joined(config, CORRECTION))


PARSERS = {
    "camilladsp": (join, [CAMILLADSP.encode()]),
    "config": (load_config, [CONFIG.encode(), CONFIG.encode("utf-16")]),
    "profile": (load_profile, [PROFILE.encode()]),
    "report": (read_report, [REPORT.encode()]),
    "result": (lambda path: load_result(path.parent), [(DATA / "result-format-1.json").read_bytes()]),
    "audio": (read_audio, [wav("WAV"), wav("RF64")]),
    "one_angle": (one_angle, [SPECTRUM.encode(), REW.encode()]),
    "all_angles": (all_angles, [HOLM.encode(), KLIPPEL.encode()]),
    "seat": (read_response, [SEAT.encode(), SEAT_IMPULSE.encode()]),
    "microphone": (read_microphone_calibration, [MICROPHONE.encode()]),
    "angle_names": (names, [b"box_0_H\nbox_-22,5_H\nbox_90_V", b"On-Axis\n10deg"]),
    "take_name": (lambda path: Step.named(text(path)), [b"wall_-22.5"]),
    "device_name": (lambda path: find_device(DEVICES, text(path), "input", 2), [b"plughw:CARD=3,DEV=1", b"Loopback"]),
    "endpoint": (lambda path: parse_endpoint(text(path), Path("/run")), [b"tcp://[::1]:5555", b"ipc://a.sock"]),
    "key": (read_pair, [b'public-key = "%s"\nsecret-key = "%s"' % (b"a" * 40, b"b" * 40)]),
}
WORDS = [  # what a fuzzer inserts: extreme numbers, empty values, punctuation, and characters that pass for digits
    *(b"nan", b"inf", b"1e308", b"-1e308", b"1e-320", b"0", b"-1", b"9" * 5000, b"null", b"true", b"[]", b"{}", b'""'),
    *(bytes([byte]) for byte in b"\0\xff\n\t ,;.\"'\\[{#-"),
    *(letter.encode() for letter in "²٣°\ufeff"),
]
