"""A correction in the form that each player reads."""

import io
import json
from collections.abc import Callable
from itertools import pairwise

from wallsense.drivers.players.export_settings import ExportSettings
from wallsense.dsp.correction.design import Correction

APO_TYPES = {"peaking": "PK", "low_shelf": "LSC"}
CAMILLADSP_TYPES = {"peaking": "Peaking", "low_shelf": "Lowshelf"}
PIPEWIRE_TYPES = {"peaking": "bq_peaking", "low_shelf": "bq_lowshelf"}
PIPEWIRE_POSITIONS = ("FL", "FR", "FC", "LFE", "RL", "RR", "SL", "SR")
HEADING = "# The boundary correction, written by wallsense. It is replaced as a whole, so edits are lost."


def export(correction: Correction, settings: ExportSettings) -> bytes:
    if settings.format == "wav":
        return _wav(correction, settings)
    return ("\n".join(_TEXTS[settings.format](correction, settings)) + "\n").encode()


def _apo(correction: Correction, _: ExportSettings) -> list[str]:
    """With no comment, since other readers of this format expect the preamp on the first line."""
    filters = (
        f"Filter {number}: ON {APO_TYPES[section.type]} "
        f"Fc {section.frequency_hz:g} Hz Gain {section.gain_db:.2f} dB Q {section.q:.3f}"
        for number, section in enumerate(correction.filters, 1)
    )
    return [f"Preamp: {correction.preamp_db:.2f} dB", *filters]


def _camilladsp(correction: Correction, settings: ExportSettings) -> list[str]:
    """For version 3 and later, which choose an ALSA device's sample format themselves."""
    lines = [HEADING, "devices:", f"  samplerate: {settings.sample_rate}", "  chunksize: 1024"]
    for role, device in (("capture", settings.capture_device), ("playback", settings.playback_device)):
        lines += [
            f"  {role}:",
            "    type: Alsa",
            f"    channels: {settings.channels}",
            f"    device: {_quoted(device)}",
        ]
    lines += ["", "filters:", "  preamp:", "    type: Gain", f"    parameters: {{gain: {correction.preamp_db:.2f}}}"]
    names = _names(correction)
    for name, section in zip(names[1:], correction.filters, strict=True):
        shape = f"freq: {section.frequency_hz:g}, gain: {section.gain_db:.2f}, q: {section.q:g}"
        lines += [
            f"  {name}:",
            "    type: Biquad",
            f"    parameters: {{type: {CAMILLADSP_TYPES[section.type]}, {shape}}}",
        ]
    channels = list(range(settings.channels))
    return [
        *lines,
        "",
        "pipeline:",
        "  - type: Filter",
        f"    channels: {channels}",
        f"    names: [{', '.join(names)}]",
    ]


def _pipewire(correction: Correction, settings: ExportSettings) -> list[str]:
    """A drop-in that adds a sink. PipeWire runs a copy of the one-channel graph for each channel."""
    names = _names(correction)
    # A high shelf at 0 Hz is a plain gain in every version. A mixer with one input ignores its gain in 0.3.65.
    shapes = [("bq_highshelf", 0.0, 1.0, correction.preamp_db)]
    shapes += [(PIPEWIRE_TYPES[item.type], item.frequency_hz, item.q, item.gain_db) for item in correction.filters]
    nodes = (
        f'name = {name} label = {label} control = {{ "Freq" = {hertz:.1f} "Q" = {q:.3f} "Gain" = {gain_db:.2f} }}'
        for name, (label, hertz, q, gain_db) in zip(names, shapes, strict=True)
    )
    positions = "MONO" if settings.channels == 1 else " ".join(PIPEWIRE_POSITIONS[: settings.channels])
    target = "" if settings.playback_device == "default" else f" target.object = {_quoted(settings.playback_device)}"
    return [
        HEADING,
        "context.modules = [",
        "  { name = libpipewire-module-filter-chain",
        "    args = {",
        '      node.description = "Boundary correction"',
        '      media.name = "Boundary correction"',
        "      filter.graph = {",
        "        nodes = [",
        *(f"          {{ type = builtin {node} }}" for node in nodes),
        "        ]",
        "        links = [",
        *(f'          {{ output = "{first}:Out" input = "{second}:In" }}' for first, second in pairwise(names)),
        "        ]",
        '        inputs = [ "preamp:In" ]',
        f'        outputs = [ "{names[-1]}:Out" ]',
        "      }",
        f"      audio.channels = {settings.channels}",
        f"      audio.position = [ {positions} ]",
        '      capture.props = { node.name = "effect_input.wallsense" media.class = Audio/Sink }',
        f'      playback.props = {{ node.name = "effect_output.wallsense" node.passive = true{target} }}',
        "    }",
        "  }",
        "]",
    ]


def _json(correction: Correction, _: ExportSettings) -> list[str]:
    return [json.dumps(correction.to_json(), indent=2, allow_nan=False)]


def _wav(correction: Correction, settings: ExportSettings) -> bytes:
    import soundfile

    encoded = io.BytesIO()
    taps = correction.impulse_response(settings.sample_rate)
    soundfile.write(encoded, taps, settings.sample_rate, "FLOAT", format="WAV")
    return encoded.getvalue()


def _names(correction: Correction) -> list[str]:
    return ["preamp", *(f"band_{index + 1}" for index in range(len(correction.filters)))]


def _quoted(text: str) -> str:
    """YAML and PipeWire both read JSON's strings."""
    return json.dumps(text, ensure_ascii=False)


_TEXTS: dict[str, Callable[[Correction, ExportSettings], list[str]]] = {
    "apo": _apo,
    "camilladsp": _camilladsp,
    "pipewire": _pipewire,
    "json": _json,
}
