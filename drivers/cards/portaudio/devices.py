"""Finding a device by name and opening it, with every refusal named. Free of numpy.

Whatever here loads PortAudio belongs in an audio child: see `link`.
"""

import re
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

from wallsense.drivers.cards.alsa import HARDWARE_NAME, cards, explain_absence, hardware_address, prepare_pcms
from wallsense.dsp.errors import MeasurementError

Direction = Literal["input", "output"]
INVALID_CHANNEL_COUNT, INVALID_SAMPLE_RATE, DEVICE_UNAVAILABLE = -9998, -9997, -9985  # from portaudio.h
RATE_TOLERANCE = 1e-3  # PortAudio settles for a rate within 1%, which would move a wall at 2 m by 2 cm
LATENCY_S = 0.08  # latency costs nothing here, and a long buffer rides out a busy processor
LOOPBACK = "Loopback: "  # how the names of snd-aloop's devices begin
LOOPBACK_ADVICE = (
    "It is snd-aloop, which records only what is played into it, with as many channels at both ends. "
    "Give the microphones' card as audio.input_device, and the loudspeaker's as audio.output_device."
)


class Device(NamedTuple):
    number: int  # in this process only: it changes when anything is plugged in
    name: str
    host: str
    inputs: int
    outputs: int
    sample_rate: float  # the one that it prefers
    default_for: Sequence[Direction] = ()

    def channels(self, direction: Direction) -> int:
        return self.inputs if direction == "input" else self.outputs


def load_portaudio() -> Any:
    try:
        import sounddevice
    except (OSError, ImportError) as error:
        raise MeasurementError(
            "portaudio_missing", f"PortAudio cannot be loaded ({error}). On Debian: apt-get install libportaudio2."
        ) from None
    except Exception as error:  # sounddevice's own class cannot be named when its import has failed
        raise MeasurementError("device_refused", f"{error}. Check the sound server and ~/.asoundrc.") from None
    return sounddevice


def scan_devices(names: Sequence[str | None] = ()) -> list[Device]:
    """Once a process, before anything else loads PortAudio. PCMs that no name can mean may be left out."""
    aliases = prepare_pcms(names)
    portaudio = load_portaudio()
    directions: tuple[Direction, ...] = ("input", "output")
    return [
        Device(
            number,
            aliases.get(found["name"], found["name"]),
            portaudio.query_hostapis(found["hostapi"])["name"],
            found["max_input_channels"],
            found["max_output_channels"],
            found["default_samplerate"],
            [direction for direction in directions if portaudio.default.device[direction] == number],
        )
        for number, found in enumerate(portaudio.query_devices())
    ]


def find_device(devices: Sequence[Device], name: str | None, direction: Direction, channels: int) -> Device:
    """The device with this name, else the only one whose name holds it. None is the system's default."""
    able = [device for device in devices if device.channels(direction)]
    matches = [device for device in able if direction in device.default_for] if name is None else _matches(able, name)
    matches = _loopback_end(matches, direction)
    if len(matches) > 1:
        raise MeasurementError(
            "device_ambiguous", f"{name!r} fits several {direction} devices. Type one of: {_listed(matches)}."
        )
    if not matches:
        wanted = f"default {direction} device" if name is None else f"{direction} device named {name!r}"
        raise (name and explain_absence(name, direction)) or MeasurementError(
            "device_missing",
            f"There is no {wanted}. Found: {_listed(able) or 'none'}. Type one of those in the config, or a PCM that "
            "wallsense doctor lists, or check that the card is plugged in and not in use.",
        )
    if matches[0].channels(direction) < channels:
        raise MeasurementError(
            "device_channels",
            f"{matches[0].name!r} has {matches[0].channels(direction)} {direction} channels, but the profile needs "
            f"{channels}. Check the device's name, its firmware and the profile's channels.",
        )
    return matches[0]


def usable_rate(device: Device, direction: Direction, channels: int, rate: int) -> int:
    """`rate` if the device offers it, else its own."""
    portaudio = load_portaudio()
    check = portaudio.check_input_settings if direction == "input" else portaudio.check_output_settings
    try:
        check(device.number, channels, "float32", samplerate=rate)
    except portaudio.PortAudioError as error:
        if INVALID_SAMPLE_RATE in error.args:  # any other fault is named when the stream is opened
            return round(device.sample_rate)
    return rate


def start_stream(
    kind: Direction | Literal["duplex"], device: Device, channels: Any, rate: int, callback: Callable[..., None]
) -> Any:
    """One of sounddevice's raw streams, in float32. A duplex one takes two counts of channels."""
    portaudio = load_portaudio()
    opener = {"input": portaudio.RawInputStream, "output": portaudio.RawOutputStream, "duplex": portaudio.RawStream}
    try:
        stream = opener[kind](rate, 0, device.number, channels, "float32", LATENCY_S, None, callback)
        if abs(stream.samplerate / rate - 1) > RATE_TOLERANCE:
            raise _wrong_rate(device._replace(sample_rate=stream.samplerate), rate)
        stream.start()
    except portaudio.PortAudioError as error:
        raise refusal(error, device, rate) from None
    return stream


def refusal(error: Exception, device: Device, rate: int) -> MeasurementError:
    """What a PortAudioError means, when a stream is opened or started."""
    number = error.args[1] if len(error.args) > 1 else None
    if number == INVALID_SAMPLE_RATE:
        return _wrong_rate(device, rate)
    if number == INVALID_CHANNEL_COUNT:
        advice = LOOPBACK_ADVICE if device.name.startswith(LOOPBACK) else "Set channel_count in the profile."
        return MeasurementError("device_channels", f"{device.name!r} refuses this number of channels. {advice}")
    if number == DEVICE_UNAVAILABLE:
        return MeasurementError("device_busy", f"{device.name!r} is in use. Stop the program that holds it.")
    return MeasurementError(
        "device_refused", f"{device.name!r} cannot be used: {error}. Try it with arecord and aplay."
    )


def _matches(devices: Sequence[Device], name: str) -> list[Device]:
    if HARDWARE_NAME.fullmatch(name.strip()):
        address = hardware_address(name)
        return [device for device in devices if address and _address(device) == address][:1]
    wanted = name.strip().casefold()
    titles = [(device, device.name.casefold(), f"{device.name}, {device.host}".casefold()) for device in devices]
    if exact := [device for device, *names in titles if wanted in names]:
        return exact[:1]  # several are one card, reached through ALSA and through JACK
    unnumbered = re.sub(r"(?<=\S) \(hw:\d+,(\d+)\)$", r" (hw:,\1)", wanted)  # a card's number changes on replugging
    numbers = [card.number for card in cards() if card.id.casefold() == wanted]
    return (
        [device for device, short, _ in titles if wanted in short]
        or [device for device, short, _ in titles if unnumbered == re.sub(r"hw:\d+,", "hw:,", short)]
        or [device for device in devices if (address := _address(device)) and address[0] in numbers]
    )


def _loopback_end(matches: list[Device], direction: Direction) -> list[Device]:
    """Of snd-aloop's two devices, players write to the first by custom, and what they write comes out of the second."""
    if len(matches) != 2 or not all(device.name.startswith(LOOPBACK) for device in matches):
        return matches
    end = 1 if direction == "input" else 0
    return [device for device in matches if (address := _address(device)) and address[1] == end] or matches


def _address(device: Device) -> tuple[int, int] | None:
    found = re.search(r"\((?:plug)?hw:(\d+),(\d+)[,)]", device.name)
    return (int(found[1]), int(found[2])) if found else None


def _listed(devices: Sequence[Device]) -> str:
    """With ALSA's name for each card too, which outlasts a change in the cards' numbers."""
    ids = {card.number: card.id for card in cards()}

    def spelled(device: Device) -> str:
        address = _address(device)
        return repr(device.name) + (f" or 'hw:{ids[address[0]]},{address[1]}'" if address and address[0] in ids else "")

    return ", ".join(map(spelled, devices))


def _wrong_rate(device: Device, rate: int) -> MeasurementError:
    return MeasurementError(
        "device_rate",
        f"{device.name!r} does not run at the profile's {rate} Hz; it prefers {device.sample_rate:.0f} Hz. "
        "Set sample_rate in the profile, or change the card's rate or firmware.",
    )
