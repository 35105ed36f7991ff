"""Finding a card by name, why one is missing, and taking turns at it."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from wallsense.drivers.cards.lock import card_lock
from wallsense.drivers.cards.portaudio import alsa
from wallsense.drivers.cards.portaudio.devices import Device, explain_refusal, find_device
from wallsense.dsp.errors import MeasurementError

DEVICES = [
    Device(0, "bcm2835 Headphones: - (hw:0,0)", "ALSA", 0, 2, 44_100),
    Device(1, "USB Array: Audio (hw:2,0)", "ALSA", 8, 2, 48_000),
    Device(2, "USB Array: Audio #1 (hw:2,1)", "ALSA", 2, 0, 48_000),
    Device(3, "sysdefault", "ALSA", 128, 128, 48_000),
    Device(4, "default", "ALSA", 128, 128, 48_000, ["input", "output"]),
]
CARDS = " 1 [seeed8micvoicec]: seeed-8mic-voic - seeed-8mic-voicecard\n                      seeed-8mic-voicecard\n"
TAKE_THE_LOCK = """
import os, sys
from wallsense.drivers.cards.lock import card_lock
if os.geteuid() == 0:
    os.setuid(65534)
with card_lock(20):
    print("held", flush=True)
    sys.stdin.read()
"""


@pytest.fixture(autouse=True)
def machine(tmp_path, monkeypatch):
    """An empty folder that stands in for the root under which ALSA's /proc and /dev files lie."""
    monkeypatch.setattr(alsa, "ROOT", tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    ("name", "direction", "number"),
    [
        ("default", "input", 4),
        (None, "output", 4),
        ("headphones", "output", 0),
        ("usb array", "output", 1),
        ("hw:2,1", "input", 2),
        ("USB Array: Audio (hw:1,0)", "input", 1),
    ],
)
def test_device_is_found_by_name_even_after_replugging(name, direction, number):
    assert find_device(DEVICES, name, direction, 2).number == number


@pytest.mark.parametrize(
    ("name", "code"),
    [("USB Array", "device_ambiguous"), ("Headphones", "device_missing"), ("hw:1,0", "device_missing")],
)
def test_unclear_name_is_never_guessed(name, code):
    with pytest.raises(MeasurementError, match=r"'USB Array: Audio \(hw:2,0\)'") as caught:
        find_device(DEVICES, name, "input", 2)
    assert caught.value.code == code


BOARD_DEVICES = [
    Device(0, "snd_rpi_hifiberry_dac: HifiBerry HiFi pcm5102a-hifi-0 (hw:0,0)", "ALSA", 0, 2, 44_100),
    Device(1, "USB Array: Audio (hw:2,0)", "ALSA", 8, 2, 48_000),
    Device(2, "USB Array: Audio #10 (hw:2,10)", "ALSA", 2, 0, 48_000),
    Device(3, "Loopback: PCM (hw:3,0)", "ALSA", 32, 32, 44_100),
    Device(4, "Loopback: PCM (hw:3,1)", "ALSA", 32, 32, 44_100),
]


@pytest.fixture
def board(machine):
    """Give the machine the cards of `BOARD_DEVICES`, all free to open."""
    ids = {0: "Amp", 2: "Array", 3: "Loopback"}
    (machine / "proc/asound").mkdir(parents=True)
    (machine / "proc/asound/cards").write_text("".join(f" {n} [{name:15}]: a - b\n   c\n" for n, name in ids.items()))
    (machine / "dev/snd").mkdir(parents=True)
    for number in ids:
        (machine / f"dev/snd/controlC{number}").touch()


@pytest.mark.parametrize(
    ("name", "direction", "number"),
    [
        ("hw:Amp", "output", 0),
        ("amp", "output", 0),
        ("hw:0", "output", 0),
        ("plughw:2,0", "input", 1),
        ("plughw:CARD=Array,DEV=10", "input", 2),
        ("hw:Loopback,0", "input", 3),
        ("Loopback", "output", 3),
        ("Loopback", "input", 4),
    ],
)
def test_alsa_names_work(board, name, direction, number):
    assert find_device(BOARD_DEVICES, name, direction, 2).number == number


@pytest.mark.parametrize("name", ["hw:DAC", "hw:2,1", "Array"])
def test_error_says_what_to_type(board, name):
    with pytest.raises(MeasurementError, match=r"'hw:Array,0', .* 'hw:Array,10'"):
        find_device(BOARD_DEVICES, name, "input", 2)


@pytest.mark.parametrize("name", ["seeed-8mic", "hw:seeed8micvoicec", "dsnoop:CARD=seeed8micvoicec,DEV=0", "hw:1,0"])
@pytest.mark.parametrize(
    ("status", "code", "words"),
    [
        ("state: RUNNING\nowner_pid   : 812\n", "device_busy", r"pulseaudio \(process 812\)"),
        ("closed\n", "device_forbidden", "group audio"),
    ],
)
def test_kernel_tells_why_a_card_is_not_listed(machine, name, status, code, words):
    files = {"asound/cards": CARDS, "asound/card1/pcm0c/sub0/status": status, "812/comm": "pulseaudio\n"}
    for file, text in files.items():
        (machine / "proc" / file).parent.mkdir(parents=True, exist_ok=True)
        (machine / "proc" / file).write_text(text)
    with pytest.raises(MeasurementError, match=words) as caught:
        find_device(DEVICES, name, "input", 8)
    assert caught.value.code == code


@pytest.mark.parametrize("name", ["hw:7", "plughw:7,0", "dmix:7", "hw:Array,5", "hw:Array,0"])
def test_missing_device_is_neither_busy_nor_waited_for_because_another_plays(board, machine, name):
    (status := machine / "proc/asound/card2/pcm0p/sub0/status").parent.mkdir(parents=True)
    status.write_text("owner_pid   : 812\n")
    with pytest.raises(MeasurementError) as caught:
        find_device(BOARD_DEVICES[:1], name, "input", 2)
    assert caught.value.code == "device_missing"
    assert not alsa.may_be_released(caught.value, [name])
    assert alsa.may_be_released(caught.value, [name, "own_pcm"])


def test_card_counts_as_unplugged_once_its_open_device_file_has_gone(machine):
    (descriptors := machine / "proc/self/fd").mkdir(parents=True)
    (descriptors / "3").symlink_to("/dev/snd/pcmC1D0c")
    (descriptors / "4").symlink_to("/memfd:asound.conf (deleted)")
    assert not alsa.holds_unplugged_card()
    (descriptors / "5").symlink_to("/dev/snd/pcmC0D0p (deleted)")
    assert alsa.holds_unplugged_card()


def test_loopback_named_as_the_microphones_is_explained():
    error = explain_refusal(Exception("Invalid number of channels", -9998), BOARD_DEVICES[3], 48_000)
    assert (error.code, "as many channels at both ends" in error.message) == ("device_channels", True)


def test_lock_holds_between_users_nests_and_is_freed_by_death(monkeypatch):
    """Where the tests run as root, the other process is another user."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o1777)
        monkeypatch.setenv("WALLSENSE_LOCK", f"{folder}/lock")
        umask = os.umask(0o077)
        try:
            with card_lock(0), card_lock(0):
                pass
        finally:
            os.umask(umask)
        with subprocess.Popen(
            [sys.executable, "-c", TAKE_THE_LOCK], stdin=subprocess.PIPE, stdout=subprocess.PIPE
        ) as other:
            assert other.stdout.readline() == b"held\n"
            with pytest.raises(MeasurementError, match="using the sound card"), card_lock(0.1):
                pass
            other.kill()
            with card_lock(20):
                pass
