"""A correction in the form that each player reads, and whether a file is one of those.

Writing a correction to a file, and losing nothing of what someone else put there.

A file is ours for as long as it is exactly as we wrote it, and is then written afresh from the settings. Any other is
its owner's. A CamillaDSP config or a drop-in with our graph is then joined: only our filters in it change. A file of
another kind holds nothing but a filter, so it is replaced, and a copy is kept.
"""

import io
import json
import os
import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from wallsense.base.text import open_file
from wallsense.drivers.files.saving import keep_copy, write_atomically
from wallsense.drivers.players.camilladsp.join import joined, whole_config
from wallsense.drivers.players.channels import MUSIC_RATES, by_channel, channels_needed, each_channel, playable_at
from wallsense.drivers.players.export_settings import (
    DEFAULT_CHANNELS,
    ORIGINAL,
    ExportSettings,
    heading_for,
    is_signed,
    signed,
)
from wallsense.drivers.players.pipewire.graph import drop_in, holds_our_graph, with_correction
from wallsense.drivers.players.pipewire.sinks import Layout, layout_for, usual_layout
from wallsense.dsp.correction.design import Correction
from wallsense.dsp.errors import InputError

APO_TYPES = {"peaking": "PK", "low_shelf": "LSC", "high_shelf": "HSC"}
# That format has no room for a signature, so ours is known by its digits: other programs give a Q fewer than four.
# Earlier releases gave three, and always the same eight kinds of filter.
APO_BAND = rb"Fc [\d.]+ Hz Gain -?\d+\.\d\d dB Q \d+\.\d{3}"
EARLIER_APO_BANK = rb"Filter 1: ON LSC %b\n(Filter \d: ON PK %b\n){7}" % (APO_BAND, APO_BAND)
APO_BANK = rb"(%b|(Filter \d+: ON (PK|LSC|HSC) %b\d\n)*)" % (EARLIER_APO_BANK, APO_BAND)
OWN_APO = re.compile(rb"Preamp: -?\d+\.\d\d dB\n(%b|(Channel:( \d+)+\n%b)+Channel: all\n)" % (APO_BANK, APO_BANK))
WAV_COMMENT = "The boundary correction, written by wallsense"
WAV_HEADER_BYTES = 512


def export(correction: Correction, settings: ExportSettings, layout: Layout = ()) -> bytes:
    """`layout` is for PipeWire. Without it, the drop-in has the usual one for its number of channels."""
    if settings.format == "pipewire":
        return signed(
            drop_in(for_any_rate(correction, settings), settings, layout or usual_layout(correction, settings)).encode()
        )
    return {"apo": _apo, "camilladsp": _camilladsp, "wav": _wav, "json": _json}[settings.format](correction, settings)


def for_any_rate(correction: Correction, settings: ExportSettings) -> Correction:
    """For PipeWire and Equalizer APO, which compute the biquads at whatever rate they run."""
    return playable_at(correction, {settings.sample_rate, *MUSIC_RATES})


def is_export(data: bytes) -> bool:
    """Whether these bytes are a correction as `export` writes it, in any format."""
    with suppress(ValueError, TypeError, LookupError, AttributeError, RecursionError, OverflowError):
        if data == _json(Correction.from_json(json.loads(data)), ExportSettings()):
            return True
    is_wav = data.startswith(b"RIFF") and WAV_COMMENT.encode() in data[:WAV_HEADER_BYTES]
    return is_wav or is_signed(data) or bool(OWN_APO.fullmatch(data))


def _apo(correction: Correction, settings: ExportSettings) -> bytes:
    """With no comment, since other readers of this format expect the preamp on the first line."""
    correction = for_any_rate(correction, settings)
    lines = [f"Preamp: {correction.preamp_db:.2f} dB"]
    groups = by_channel(correction, channels_needed(correction, settings.channels or DEFAULT_CHANNELS))
    for group in groups:
        if correction.loudspeakers:  # Equalizer APO counts from 1
            lines.append(f"Channel: {' '.join(str(channel + 1) for channel in group.channels)}")
        lines += (
            f"Filter {number}: ON {APO_TYPES[section.type]} "
            f"Fc {section.frequency_hz:g} Hz Gain {section.gain_db:.2f} dB Q {section.q:.4f}"
            for number, section in enumerate(group.correction.filters, 1)
        )
    return "\n".join([*lines, *["Channel: all"] * bool(correction.loudspeakers), ""]).encode()


def _camilladsp(correction: Correction, settings: ExportSettings) -> bytes:
    from wallsense.drivers.players.camilladsp.config_file import to_text

    return signed(to_text(whole_config(correction, settings)).encode())


def _json(correction: Correction, _: ExportSettings) -> bytes:
    return json.dumps(correction.to_json(), indent=2, allow_nan=False).encode() + b"\n"


def _wav(correction: Correction, settings: ExportSettings) -> bytes:
    import soundfile

    rate, encoded = settings.sample_rate, io.BytesIO()
    count = channels_needed(correction, settings.channels or DEFAULT_CHANNELS) if correction.loudspeakers else 1
    firs = [own.impulse_response(rate) for own in each_channel(playable_at(correction, [rate]), count)]
    with soundfile.SoundFile(encoded, "w", rate, count, "FLOAT", format="WAV") as file:
        file.comment = WAV_COMMENT
        file.write(np.stack([np.pad(fir, (0, max(map(len, firs)) - len(fir))) for fir in firs], 1))
    # Without the time of day in its PEAK chunk, the same filter gives the same file, which need not be written again.
    return re.sub(rb"(?s)(PEAK.{8}).{4}", rb"\1\0\0\0\0", encoded.getvalue(), count=1)


LARGEST_EXPORT_BYTES = 16 << 20  # a FIR of many channels can be longer, and is known by its header
ANY_SIZE = 1 << 63
# People edit these formats too, but their readers allow no signature. It goes into a hidden file beside them.
SIGNED_APART = ("apo", "json")


def write_correction(path: Path, correction: Correction, settings: ExportSettings) -> Path | None:
    """Returns the copy of the original, if one was made."""
    old = beginning_of(path)
    if settings.format == "camilladsp" and old.strip() and not is_signed(old):
        from wallsense.drivers.players.camilladsp.config_file import edit_file

        return edit_file(path, lambda config: joined(config, correction))
    if settings.format == "pipewire" and holds_our_graph(old) and not is_signed(old):
        if (new := with_correction(path, old, for_any_rate(correction, settings))) != old:
            write_atomically(path, new)
        return None
    new, original = export_here(correction, settings, old), None
    if new != old:
        original = keep_copy(path, ORIGINAL) if old and not _is_as_we_wrote_it(path, old) else None
        write_atomically(path, new)
    if settings.format in SIGNED_APART and path.is_file() and beginning_of(_signature_path(path)) != heading_for(new):
        with suppress(InputError):  # the filter is in place, and a file with no signature is still known by its form
            write_atomically(_signature_path(path), heading_for(new))
    return original


def export_here(correction: Correction, settings: ExportSettings, old: bytes = b"") -> bytes:
    """The export for this machine's player, in place of the file `old`: a drop-in gets the channels of the card."""
    layout = layout_for(correction, settings, old if is_signed(old) else b"") if settings.format == "pipewire" else ()
    return export(correction, settings, layout)


def beginning_of(path: Path) -> bytes:
    """All of any export but a long FIR. It is empty if there is no such file."""
    if not os.path.isfile(path):  # noqa: PTH113 - `Path.is_file` raises for a closed folder, which writing will name
        return b""
    with open_file(path, ANY_SIZE) as file:
        return file.read(LARGEST_EXPORT_BYTES)


def _is_as_we_wrote_it(path: Path, data: bytes) -> bool:
    """A file that came through standard output has no signature beside it, and is judged by its form alone."""
    signature = beginning_of(_signature_path(path))
    return signature == heading_for(data) if signature and not is_signed(data) else is_export(data)


def _signature_path(path: Path) -> Path:
    """Beside the file itself, also where `path` is a link to it."""
    real = Path(os.path.realpath(path))
    return real.with_name(f".{real.name}.wallsense")
