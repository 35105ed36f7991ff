"""Exporting a correction in each player's format, and writing it to a file without losing what a user put there.

A file that is still exactly as we wrote it is written afresh from the settings. Any other file belongs to the user:

- A CamillaDSP config, or a PipeWire drop-in that holds our graph, is joined: only our filters in it change.
- Any other file is replaced, and a copy of it is kept.

To tell the two apart, we sign what we write. The signature is a comment line with a checksum of the content. It is the
first line of a CamillaDSP config or PipeWire drop-in. Equalizer APO text and JSON have no place for it, so there it
goes into a hidden file beside the export. A FIR is recognised by a comment in its WAV header.
"""

import codecs
import io
import json
import os
import re
import zlib
from contextlib import suppress
from pathlib import Path

import numpy as np

from wallsense.base.errors import InputError
from wallsense.base.text import open_file
from wallsense.drivers.files.saving import keep_copy, write_atomically
from wallsense.drivers.players.adapting import (
    channel_corrections,
    channel_groups,
    channels_needed,
    playable_at,
    playable_at_any_rate,
)
from wallsense.drivers.players.camilladsp.join import joined, whole_config
from wallsense.drivers.players.export_settings import BACKUP_LABEL, DEFAULT_CHANNELS, ExportSettings
from wallsense.drivers.players.pipewire.graph import (
    Layout,
    declared_layout,
    drop_in,
    holds_our_graph,
    joined_drop_in,
    usual_layout,
)
from wallsense.drivers.players.pipewire.live import choose_layout
from wallsense.dsp.correction.biquad import impulse_response
from wallsense.dsp.correction.equaliser import Correction

HEADING = "The boundary correction, written by wallsense"  # begins a signature, and is the comment in a FIR
SIGNATURE_FILE_FORMATS = ("apo", "json")  # the formats whose signature goes into a hidden file
WAV_HEADER_BYTES = 512  # a FIR's comment lies within this many bytes of the start
# How much of an existing file is read. Only a FIR of many channels is longer, and that is recognised by its header.
MAX_READ_BYTES = 16 << 20
NO_SIZE_LIMIT = 1 << 63

APO_TYPES = {"peaking": "PK", "low_shelf": "LSC", "high_shelf": "HSC"}
# Equalizer APO text exactly as we write it. Other programs give a Q fewer than four decimals.
APO_FILTERS = rb"(Filter \d+: ON (PK|LSC|HSC) Fc [\d.]+ Hz Gain -?\d+\.\d\d dB Q \d+\.\d{4}\n)*"
OUR_APO_TEXT = re.compile(
    rb"Preamp: -?\d+\.\d\d dB\n(%b|(Channel:( \d+)+\n%b)+Channel: all\n)" % (APO_FILTERS, APO_FILTERS)
)


# The formats


def export(correction: Correction, settings: ExportSettings, layout: Layout = ()) -> bytes:
    """The content of a new file in `settings.format`.

    `layout` gives the channels of a PipeWire sink. By default the sink has the usual ones for their number.
    """
    match settings.format:
        case "apo":
            return _apo(correction, settings)
        case "camilladsp":
            return _camilladsp(correction, settings)
        case "pipewire":
            return _pipewire(correction, settings, layout or usual_layout(correction, settings))
        case "wav":
            return _wav(correction, settings)
        case _:
            return _json(correction)


def export_for_this_machine(correction: Correction, settings: ExportSettings, old: bytes = b"") -> bytes:
    """Like `export`, but a PipeWire sink gets the channels of this machine's sound card.

    `old` is the content of the file that the export will replace.
    """
    if settings.format != "pipewire":
        return export(correction, settings)
    old_layout = declared_layout(old) if _is_signed(old) else ()
    return export(correction, settings, choose_layout(correction, settings, old_layout))


def _apo(correction: Correction, settings: ExportSettings) -> bytes:
    """Equalizer APO text. It has no comment, because other readers of this format expect the preamp on line 1."""
    correction = playable_at_any_rate(correction, settings.sample_rate)
    count = channels_needed(correction, settings.channels or DEFAULT_CHANNELS)
    lines = [f"Preamp: {correction.preamp_db:.2f} dB"]
    for group in channel_groups(correction, count):
        if correction.loudspeakers:  # Equalizer APO counts channels from 1
            lines.append(f"Channel: {' '.join(str(channel + 1) for channel in group.channels)}")
        for number, band in enumerate(group.correction.filters, 1):
            values = f"Fc {band.frequency_hz:g} Hz Gain {band.gain_db:.2f} dB Q {band.q:.4f}"
            lines.append(f"Filter {number}: ON {APO_TYPES[band.type]} {values}")
    if correction.loudspeakers:
        lines.append("Channel: all")
    return ("\n".join(lines) + "\n").encode()


def _camilladsp(correction: Correction, settings: ExportSettings) -> bytes:
    from wallsense.drivers.players.camilladsp.config_file import to_yaml  # only this format needs the YAML library

    return _signed(to_yaml(whole_config(correction, settings)).encode())


def _pipewire(correction: Correction, settings: ExportSettings, layout: Layout) -> bytes:
    correction = playable_at_any_rate(correction, settings.sample_rate)
    return _signed(drop_in(correction, settings, layout).encode())


def _wav(correction: Correction, settings: ExportSettings) -> bytes:
    """A FIR in 32-bit floats. It is mono, unless the correction has a filter for each loudspeaker."""
    import soundfile

    rate = settings.sample_rate
    count = channels_needed(correction, settings.channels or DEFAULT_CHANNELS) if correction.loudspeakers else 1
    channels = channel_corrections(playable_at(correction, [rate]), count)
    encoded = io.BytesIO()
    with soundfile.SoundFile(encoded, "w", rate, count, "FLOAT", format="WAV") as file:
        file.comment = HEADING
        file.write(np.column_stack([impulse_response(channel, rate) for channel in channels]))
    # libsndfile puts the time of day into the PEAK chunk. With that set to zero, the same filter always gives the same
    # bytes, and an unchanged file need not be written again.
    return re.sub(rb"(?s)(PEAK.{8}).{4}", rb"\1\0\0\0\0", encoded.getvalue(), count=1)


def _json(correction: Correction) -> bytes:
    return json.dumps(correction.to_json(), indent=2, allow_nan=False).encode() + b"\n"


# Writing a file


def write_correction(path: Path, correction: Correction, settings: ExportSettings) -> Path | None:
    """Write, join or replace the file at `path`. Returns the path of the backup, if one was made."""
    old = read_existing(path)
    if settings.format == "camilladsp" and old.strip() and not _is_signed(old):
        from wallsense.drivers.players.camilladsp.config_file import edit_file

        return edit_file(path, lambda config: joined(config, correction))

    if settings.format == "pipewire" and holds_our_graph(old) and not _is_signed(old):
        new = joined_drop_in(path, old, playable_at_any_rate(correction, settings.sample_rate))
        if new != old:
            write_atomically(path, new)
        return None

    new, backup = export_for_this_machine(correction, settings, old), None
    if new != old:
        if old and not _is_unedited(path, old):
            backup = keep_copy(path, BACKUP_LABEL)
        write_atomically(path, new)
    if settings.format in SIGNATURE_FILE_FORMATS and path.is_file():
        _write_signature_file(path, new)
    return backup


def read_existing(path: Path) -> bytes:
    """The content of the file at `path`, up to MAX_READ_BYTES. It is empty if there is no regular file there."""
    # `Path.is_file` would raise if the folder cannot be entered. The write that follows gives a better message.
    if not os.path.isfile(path):  # noqa: PTH113
        return b""
    with open_file(path, NO_SIZE_LIMIT) as file:
        return file.read(MAX_READ_BYTES)


# Recognising our own files


def is_export(data: bytes) -> bool:
    """Whether these bytes look exactly like something that `export` returns, in any format."""
    with suppress(ValueError, TypeError, LookupError, AttributeError, RecursionError, OverflowError):
        if data == _json(Correction.from_json(json.loads(data))):
            return True
    is_our_wav = data.startswith(b"RIFF") and HEADING.encode() in data[:WAV_HEADER_BYTES]
    return is_our_wav or _is_signed(data) or bool(OUR_APO_TEXT.fullmatch(data))


def _is_unedited(path: Path, data: bytes) -> bool:
    """Whether the file at `path`, which holds `data`, is as we wrote it.

    An export that was redirected from standard output has no signature file, so it is judged by its looks alone.
    """
    signature = read_existing(_signature_path(path))
    if signature and not _is_signed(data):
        return signature == _signature(data)
    return is_export(data)


def _signature(body: bytes) -> bytes:
    return f"# {HEADING}. Checksum {zlib.crc32(body):08x}.\n".encode()


def _signed(body: bytes) -> bytes:
    return _signature(body) + body


def _is_signed(data: bytes) -> bool:
    """Whether the first line is the signature of the rest. A byte-order mark or other line endings are no edit."""
    data = b"\n".join(data.removeprefix(codecs.BOM_UTF8).splitlines()) + b"\n"
    body = data.partition(b"\n")[2]
    return data == _signed(body)


def _write_signature_file(path: Path, data: bytes) -> None:
    if read_existing(_signature_path(path)) != _signature(data):
        with suppress(InputError):  # the filter itself is in place, and `is_export` can still recognise it
            write_atomically(_signature_path(path), _signature(data))


def _signature_path(path: Path) -> Path:
    """`.NAME.wallsense` beside the file. If `path` is a symbolic link, that is the file that it points to."""
    real = Path(os.path.realpath(path))
    return real.with_name(f".{real.name}.wallsense")
