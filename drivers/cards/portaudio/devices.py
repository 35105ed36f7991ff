"""Finding a PortAudio device by the name that a user typed, and opening it. Each failure gets an error with its cause.

A user may type any part of PortAudio's name for a device, or ALSA's name for a card or a PCM. docs/boards.md lists the
forms. A name that fits several devices is refused, never guessed.

The functions that load PortAudio must run only in the audio child, for the reasons that `child.py` gives. That process
has to start quickly, so this module does not import numpy.
"""

import re
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

from wallsense.drivers.cards.portaudio import alsa
from wallsense.dsp.errors import MeasurementError

Direction = Literal["input", "output"]

# Error numbers from portaudio.h.
INVALID_CHANNEL_COUNT = -9998
INVALID_SAMPLE_RATE = -9997
DEVICE_UNAVAILABLE = -9985

# How far, as a fraction, a stream's rate may be from the one asked for. PortAudio itself settles for 1%, which would
# move a wall at 2 m by 2 cm.
RATE_TOLERANCE = 1e-3
BUFFER_S = 0.08  # the latency to ask for. It does a take no harm, and a long buffer rides out a busy processor.

LOOPBACK_PREFIX = "Loopback: "  # The names of snd-aloop's devices begin with this.
LOOPBACK_ADVICE = (
    "It is snd-aloop, which records only what is played into it, with as many channels at both ends. "
    "Give the microphones' card as audio.input_device, and the loudspeaker's as audio.output_device."
)


class Device(NamedTuple):
    """A device as PortAudio lists it."""

    number: int  # PortAudio's index. It holds only within one process, since plugging anything in changes it.
    name: str
    host: str  # the API that the device is reached through, such as ALSA or JACK
    inputs: int
    outputs: int
    sample_rate: float  # the rate that the device prefers
    default_for: Sequence[Direction] = ()  # the directions in which it is the system's default

    def channels(self, direction: Direction) -> int:
        return self.inputs if direction == "input" else self.outputs


def scan_devices(names: Sequence[str | None] = ()) -> list[Device]:
    """Load PortAudio and list its devices. Call this once in a process, before anything else loads PortAudio.

    If the `names` that will be looked up are given, ALSA's PCMs may be left out where none of them can mean one.
    """
    aliases = alsa.prepare_pcms(names)
    portaudio = _load_portaudio()
    directions: tuple[Direction, ...] = ("input", "output")
    return [
        Device(
            number=number,
            name=aliases.get(listed["name"], listed["name"]),
            host=portaudio.query_hostapis(listed["hostapi"])["name"],
            inputs=listed["max_input_channels"],
            outputs=listed["max_output_channels"],
            sample_rate=listed["default_samplerate"],
            default_for=[direction for direction in directions if portaudio.default.device[direction] == number],
        )
        for number, listed in enumerate(portaudio.query_devices())
    ]


def find_device(devices: Sequence[Device], name: str | None, direction: Direction, channels: int) -> Device:
    """The one device that `name` means, which must have at least this many channels. None means the system's default.

    Raises:
        MeasurementError: if no device or several fit, or the one that fits has too few channels.
    """
    candidates = [device for device in devices if device.channels(direction)]
    if name is None:
        matches = [device for device in candidates if direction in device.default_for]
    else:
        matches = _devices_matching(candidates, name)
    matches = _choose_loopback_end(matches, direction)
    if len(matches) > 1:
        raise MeasurementError(
            "device_ambiguous", f"{name!r} fits several {direction} devices. Type one of: {names_to_type(matches)}."
        )
    if not matches:
        if name and (reason := alsa.explain_absence(name, direction)):
            raise reason
        wanted = f"default {direction} device" if name is None else f"{direction} device named {name!r}"
        raise MeasurementError(
            "device_missing",
            f"There is no {wanted}. Found: {names_to_type(candidates) or 'none'}. Type one of those in the config, "
            "or a PCM that wallsense doctor lists, or check that the card is plugged in and not in use.",
        )
    (device,) = matches
    if device.channels(direction) < channels:
        raise MeasurementError(
            "device_channels",
            f"{device.name!r} has {device.channels(direction)} {direction} channels, but the profile needs "
            f"{channels}. Check the device's name, its firmware and the profile's channels.",
        )
    return device


def usable_rate(device: Device, direction: Direction, channels: int, rate: int) -> int:
    """`rate` if the device offers it, or else the rate that the device prefers."""
    portaudio = _load_portaudio()
    check = portaudio.check_input_settings if direction == "input" else portaudio.check_output_settings
    try:
        check(device.number, channels, "float32", samplerate=rate)
    except portaudio.PortAudioError as error:
        if INVALID_SAMPLE_RATE in error.args:  # Any other fault is reported when the stream is opened.
            return round(device.sample_rate)
    return rate


def start_stream(
    kind: Direction | Literal["duplex"],
    device: Device,
    channels: int | tuple[int, int],
    rate: int,
    callback: Callable[..., None],
) -> Any:
    """Open and start one of sounddevice's raw float32 streams. A duplex stream takes the inputs and the outputs."""
    portaudio = _load_portaudio()
    classes = {"input": portaudio.RawInputStream, "output": portaudio.RawOutputStream, "duplex": portaudio.RawStream}
    try:
        stream = classes[kind](
            samplerate=rate,
            blocksize=0,  # whatever suits the device
            device=device.number,
            channels=channels,
            dtype="float32",
            latency=BUFFER_S,
            callback=callback,
        )
        if abs(stream.samplerate / rate - 1) > RATE_TOLERANCE:
            raise _wrong_rate(device._replace(sample_rate=stream.samplerate), rate)
        stream.start()
    except portaudio.PortAudioError as error:
        raise explain_refusal(error, device, rate) from None
    return stream


def explain_refusal(error: Exception, device: Device, rate: int) -> MeasurementError:
    """What a PortAudioError from opening or starting a stream means to the user."""
    number = error.args[1] if len(error.args) > 1 else None
    if number == INVALID_SAMPLE_RATE:
        return _wrong_rate(device, rate)
    if number == INVALID_CHANNEL_COUNT:
        advice = LOOPBACK_ADVICE if device.name.startswith(LOOPBACK_PREFIX) else "Set channel_count in the profile."
        return MeasurementError("device_channels", f"{device.name!r} refuses this number of channels. {advice}")
    if number == DEVICE_UNAVAILABLE:
        return MeasurementError("device_busy", f"{device.name!r} is in use. Stop the program that holds it.")
    return MeasurementError(
        "device_refused", f"{device.name!r} cannot be used: {error}. Try it with arecord and aplay."
    )


def _load_portaudio() -> Any:
    """The `sounddevice` module. Its first import starts PortAudio, which probes every device."""
    try:
        import sounddevice
    except (OSError, ImportError) as error:
        raise MeasurementError(
            "portaudio_missing", f"PortAudio cannot be loaded ({error}). On Debian: apt-get install libportaudio2."
        ) from None
    except Exception as error:  # This is a PortAudioError, a class that cannot be named since the import has failed.
        raise MeasurementError("device_refused", f"{error}. Check the sound server and ~/.asoundrc.") from None
    return sounddevice


def _devices_matching(devices: Sequence[Device], name: str) -> list[Device]:
    """The devices that a name fits, ignoring case. The ways to fit are tried from the most exact to the least."""
    if alsa.HARDWARE_NAME.fullmatch(name.strip()):
        address = alsa.hardware_address(name)
        return [device for device in devices if address and _address(device) == address][:1]

    wanted = name.strip().casefold()
    for device in devices:  # If several have the very name, they are one card, reached through ALSA and through JACK.
        if wanted in (device.name.casefold(), f"{device.name}, {device.host}".casefold()):
            return [device]
    if partial := [device for device in devices if wanted in device.name.casefold()]:
        return partial

    # PortAudio's name ends in the card's number, as in "USB: Audio (hw:2,0)", and that changes on replugging.
    unnumbered = re.sub(r"(?<=\S) \(hw:\d+,(\d+)\)$", r" (hw:,\1)", wanted)
    if replugged := [device for device in devices if re.sub(r"hw:\d+,", "hw:,", device.name.casefold()) == unnumbered]:
        return replugged

    numbers = [card.number for card in alsa.cards() if card.id.casefold() == wanted]
    return [device for device in devices if (address := _address(device)) and address[0] in numbers]


def _choose_loopback_end(matches: list[Device], direction: Direction) -> list[Device]:
    """If the matches are snd-aloop's two devices, choose one. By custom, players write to 0, and recorders read 1."""
    if len(matches) != 2 or not all(device.name.startswith(LOOPBACK_PREFIX) for device in matches):
        return matches
    end = 1 if direction == "input" else 0
    return [device for device in matches if (address := _address(device)) and address[1] == end] or matches


def _address(device: Device) -> tuple[int, int] | None:
    """The numbers of ALSA's card and device, if PortAudio's name for the device shows them."""
    match = re.search(r"\((?:plug)?hw:(\d+),(\d+)[,)]", device.name)
    return (int(match[1]), int(match[2])) if match else None


def names_to_type(devices: Sequence[Device]) -> str:
    """The devices' names for an error message. A card also gets its ALSA name, which outlasts a change of number."""
    card_ids = {card.number: card.id for card in alsa.cards()}
    names = []
    for device in devices:
        address = _address(device)
        if address and address[0] in card_ids:
            names.append(f"{device.name!r} or 'hw:{card_ids[address[0]]},{address[1]}'")
        else:
            names.append(repr(device.name))
    return ", ".join(names)


def _wrong_rate(device: Device, rate: int) -> MeasurementError:
    return MeasurementError(
        "device_rate",
        f"{device.name!r} does not run at the profile's {rate} Hz; it prefers {device.sample_rate:.0f} Hz. "
        "Set sample_rate in the profile, or change the card's rate or firmware.",
    )
