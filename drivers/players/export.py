"""Exporting a correction or a steering in each player's format, and writing it without losing a user's edits.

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
from typing import Any

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.base.errors import InputError
from wallsense.base.text import open_file
from wallsense.drivers.files.saving import keep_copy, write_atomically
from wallsense.drivers.players.adapting import (
    Playable,
    channel_corrections,
    channels_listed,
    playable_at,
    playable_at_any_rate,
    steering_playable_at,
)
from wallsense.drivers.players.apo import OUR_APO_TEXT, STEERING_LINE, apo_text
from wallsense.drivers.players.camilladsp.config import Config
from wallsense.drivers.players.camilladsp.join import joined, whole_config
from wallsense.drivers.players.camilladsp.steering import SPLIT_MIXER, joined_steering, whole_steering_config
from wallsense.drivers.players.export_settings import BACKUP_LABEL, DEFAULT_CHANNELS, ExportSettings
from wallsense.drivers.players.pipewire.drop_in import (
    Layout,
    declared_layout,
    drop_in,
    graph_count,
    holds_our_graph,
    holds_steering_graph,
    joined_drop_in,
    usual_layout,
)
from wallsense.drivers.players.pipewire.routing import choose_layout
from wallsense.dsp.correction.biquad import impulse_response
from wallsense.dsp.correction.equaliser import Correction
from wallsense.dsp.settings import CHANNEL_RANGE
from wallsense.dsp.steering.filters import Steering
from wallsense.dsp.steering.warped import impulse_responses

HEADING = "The boundary correction, written by wallsense"  # begins a signature, and is the comment in a FIR
STEERING_COMMENT = f"{HEADING}, with steering"  # the comment in a steering's FIR
STEERING_KEY = b'"corners_hz":'  # what the JSON of a steering has, and that of a correction has not
SIGNATURE_FILE_FORMATS = ("apo", "json")  # the formats whose signature goes into a hidden file
WAV_CHANNEL_COUNT = slice(22, 24)  # where the header of our FIR has it
WAV_HEADER_BYTES = 512  # a FIR's comment lies within this many bytes of the start
# How much of an existing file is read. Only a FIR of many channels is longer, and that is recognised by its header.
MAX_READ_BYTES = 16 << 20
NO_SIZE_LIMIT = 1 << 63


# The formats


def export(playable: Playable, settings: ExportSettings, layout: Layout = (), old_filter_count: int = 1) -> bytes:
    """The content of a new file in `settings.format`.

    `layout` gives the channels that a PipeWire sink plays to. By default they are the usual ones for their number.

    `old_filter_count` is how many channels had a FIR or a PipeWire graph of their own in the file that this replaces.
    They keep one, since a subwoofer's filter comes and goes with its measurement, and the player must stay as it is.
    """
    match settings.format:
        case "apo":
            return apo_text(at_any_rate(playable, settings), settings).encode()
        case "camilladsp":
            return _camilladsp(playable, settings)
        case "pipewire":
            layout = layout or usual_layout(playable, settings)
            return _signed(drop_in(at_any_rate(playable, settings), settings, layout, old_filter_count > 1).encode())
        case "wav":
            return _wav(playable, settings, old_filter_count)
        case _:
            return _json(playable)


def export_for_this_machine(playable: Playable, settings: ExportSettings, old: bytes = b"") -> bytes:
    """Like `export`, but a PipeWire sink gets the channels of this machine's sound card.

    `old` is the content of the file that the export will replace.
    """
    if settings.format == "pipewire":
        old = old if _is_signed(old) else b""
        layout = choose_layout(playable, settings, declared_layout(old))
        return export(playable, settings, layout, 1 if holds_steering_graph(old) else graph_count(old))
    if _has_wav_comment(old, HEADING) and not _has_wav_comment(old, STEERING_COMMENT):
        old_count = int.from_bytes(old[WAV_CHANNEL_COUNT], "little")
        return export(playable, settings, old_filter_count=min(old_count, CHANNEL_RANGE[1] + 1))
    return export(playable, settings)


def at_any_rate(playable: Playable, settings: ExportSettings) -> Playable:
    """What PipeWire and Equalizer APO are given. They play a steering only at the rate that it was designed for."""
    if isinstance(playable, Steering):
        return steering_playable_at(playable, playable.sample_rate)
    return playable_at_any_rate(playable, settings.sample_rate)


def joined_config(config: Any, playable: Playable) -> Config:
    """A CamillaDSP config with this filter in place of any of ours that it had. Raises CannotJoin."""
    return joined_steering(config, playable) if isinstance(playable, Steering) else joined(config, playable)


def _camilladsp(playable: Playable, settings: ExportSettings) -> bytes:
    from wallsense.drivers.players.camilladsp.config_file import to_yaml  # only this format needs the YAML library

    if isinstance(playable, Steering):
        return _signed(to_yaml(whole_steering_config(playable, settings)).encode())
    return _signed(to_yaml(whole_config(playable, settings)).encode())


def _wav(playable: Playable, settings: ExportSettings, min_channels: int) -> bytes:
    """FIR filters in 32-bit floats."""
    import soundfile

    firs = _firs(playable, settings, min_channels)
    encoded = io.BytesIO()
    with soundfile.SoundFile(encoded, "w", settings.sample_rate, len(firs), "FLOAT", format="WAV") as file:
        file.comment = STEERING_COMMENT if isinstance(playable, Steering) else HEADING
        file.write(firs.T)
    # libsndfile puts the time of day into the PEAK chunk. With that set to zero, the same filter always gives the same
    # bytes, and an unchanged file need not be written again.
    return re.sub(rb"(?s)(PEAK.{8}).{4}", rb"\1\0\0\0\0", encoded.getvalue(), count=1)


def _firs(playable: Playable, settings: ExportSettings, min_channels: int) -> Floats:
    """The channels of a WAV file, [channels, samples].

    A correction has `min_channels`, unless it has a filter for each loudspeaker. A steering has one from the left input
    to each driver, and then one from the right input to each.
    """
    rate = settings.sample_rate
    if isinstance(playable, Steering):
        return np.concatenate(impulse_responses(steering_playable_at(playable, rate), rate))
    count = channels_listed(playable, settings.channels or DEFAULT_CHANNELS) if playable.loudspeakers else 1
    count = max(count, min_channels, 1)
    return np.array([impulse_response(one, rate) for one in channel_corrections(playable_at(playable, [rate]), count)])


def _json(playable: Playable) -> bytes:
    return json.dumps(playable.to_json(), indent=2, allow_nan=False).encode() + b"\n"


# Writing a file


def write_correction(path: Path, playable: Playable, settings: ExportSettings) -> Path | None:
    """Write, join or replace the file at `path`. Returns the path of the backup, if one was made."""
    old = read_existing(path)
    if settings.format == "camilladsp" and old.strip() and not _is_signed(old):
        from wallsense.drivers.players.camilladsp.config_file import edit_file

        return edit_file(path, lambda config: joined_config(config, playable))

    if settings.format == "pipewire" and holds_our_graph(old) and not _is_signed(old):
        new = joined_drop_in(path, old, at_any_rate(playable, settings))
        if new != old:
            write_atomically(path, new)
        return None

    new, backup = export_for_this_machine(playable, settings, old), None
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
    is_our_wav = _has_wav_comment(data, HEADING)
    return is_our_wav or _is_signed(data) or bool(OUR_APO_TEXT.fullmatch(data)) or _is_our_json(data)


def holds_steering(path: Path) -> bool:
    """Whether the file at `path` gives its player a steering, in any format and also if its user has edited it."""
    data = read_existing(path)
    if SPLIT_MIXER.encode() in data:
        from wallsense.drivers.players.camilladsp.config_file import holds_steering_steps

        return holds_steering_steps(path)
    if data.startswith(b"RIFF"):
        return _has_wav_comment(data, STEERING_COMMENT)
    return holds_steering_graph(data) or bool(STEERING_LINE.search(data)) or STEERING_KEY in data


def _has_wav_comment(data: bytes, comment: str) -> bool:
    return data.startswith(b"RIFF") and comment.encode() in data[:WAV_HEADER_BYTES]


def _is_our_json(data: bytes) -> bool:
    kind = Steering if STEERING_KEY in data else Correction
    with suppress(ValueError, TypeError, LookupError, AttributeError, RecursionError, OverflowError):
        return data == _json(kind.from_json(json.loads(data)))
    return False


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
