"""A correction in the form that each player reads, and whether a file is one of those."""

import io
import json
import re
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from wallsense.drivers.players.channels import by_channel, channels_needed, each_channel
from wallsense.drivers.players.export_settings import ExportSettings
from wallsense.drivers.players.pipewire.graph import drop_in
from wallsense.drivers.players.signature import is_signed, signed
from wallsense.dsp.correction.design import Correction

APO_TYPES = {"peaking": "PK", "low_shelf": "LSC"}
# That format has no room for a signature, so ours is known by its digits and its bank.
APO_BAND = rb"Fc [\d.]+ Hz Gain -?\d+\.\d\d dB Q \d+\.\d{3}\n"
APO_BANK = rb"(Filter 1: ON LSC %b(Filter \d: ON PK %b){7})?" % (APO_BAND, APO_BAND)
OWN_APO = re.compile(rb"Preamp: -?\d+\.\d\d dB\n(%b|(Channel:( \d+)+\n%b)+Channel: all\n)" % (APO_BANK, APO_BANK))
WAV_COMMENT = "The boundary correction, written by wallsense"
WAV_HEADER_BYTES = 512


def export(correction: Correction, settings: ExportSettings) -> bytes:
    return _WRITERS[settings.format](correction, settings)


def is_export(data: bytes) -> bool:
    """Whether these bytes are a correction as `export` writes it, in any format."""
    with suppress(ValueError, TypeError, LookupError, AttributeError, RecursionError, OverflowError):
        if data == _json(Correction.from_json(json.loads(data)), ExportSettings()):
            return True
    is_wav = data.startswith(b"RIFF") and WAV_COMMENT.encode() in data[:WAV_HEADER_BYTES]
    return is_wav or is_signed(data) or bool(OWN_APO.fullmatch(data))


def _apo(correction: Correction, settings: ExportSettings) -> bytes:
    """With no comment, since other readers of this format expect the preamp on the first line."""
    lines = [f"Preamp: {correction.preamp_db:.2f} dB"]
    groups = by_channel(correction, channels_needed(correction, settings.channels))
    for group in groups:
        if correction.loudspeakers:  # Equalizer APO counts from 1
            lines.append(f"Channel: {' '.join(str(channel + 1) for channel in group.channels)}")
        lines += (
            f"Filter {number}: ON {APO_TYPES[section.type]} "
            f"Fc {section.frequency_hz:g} Hz Gain {section.gain_db:.2f} dB Q {section.q:.3f}"
            for number, section in enumerate(group.correction.filters, 1)
        )
    return "\n".join([*lines, *["Channel: all"] * bool(correction.loudspeakers), ""]).encode()


def _camilladsp(correction: Correction, settings: ExportSettings) -> bytes:
    from wallsense.drivers.players.camilladsp.config import whole_config
    from wallsense.drivers.players.camilladsp.config_text import to_text

    return signed(to_text(whole_config(correction, settings)).encode())


def _pipewire(correction: Correction, settings: ExportSettings) -> bytes:
    return signed(drop_in(correction, settings).encode())


def _json(correction: Correction, _: ExportSettings) -> bytes:
    return json.dumps(correction.to_json(), indent=2, allow_nan=False).encode() + b"\n"


def _wav(correction: Correction, settings: ExportSettings) -> bytes:
    import soundfile

    encoded, count = io.BytesIO(), channels_needed(correction, settings.channels) if correction.loudspeakers else 1
    with soundfile.SoundFile(encoded, "w", settings.sample_rate, count, "FLOAT", format="WAV") as file:
        file.comment = WAV_COMMENT
        file.write(np.stack([own.impulse_response(settings.sample_rate) for own in each_channel(correction, count)], 1))
    return encoded.getvalue()


_WRITERS: dict[str, Callable[[Correction, ExportSettings], bytes]] = {
    "apo": _apo,
    "camilladsp": _camilladsp,
    "pipewire": _pipewire,
    "wav": _wav,
    "json": _json,
}
