"""The files that room-measuring programs share: responses at the seat, and microphone calibrations.

A response is told by its contents. It is an impulse response as audio, REW's impulse response as text, or a table of
frequencies and levels. Those programs keep many other tables in the same form, and any of them would give a filter.
So a file that shows itself to be something else is refused as that.
"""

import io
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.base.errors import InputError
from wallsense.base.level_table import KILOHERTZ_ADVICE, LevelTable, read_level_table
from wallsense.base.number_table import Line, Refusal
from wallsense.base.text import decode_text, printable, read_bytes, shortened
from wallsense.calibration.importing.responses import words_in
from wallsense.calibration.importing.seat_impulses import SILENT, checked_impulse_powers
from wallsense.calibration.importing.text_exports import (
    LEVEL_TITLE,
    MAX_FILE_BYTES,
    NOT_DECIBEL_WORDS,
    export_lines,
    is_rew_impulse,
    rew_impulse,
)
from wallsense.drivers.audio_files import decode_audio
from wallsense.drivers.files.saving import write_atomically
from wallsense.dsp.seat.bands import as_levels, band_powers, without_microphone
from wallsense.dsp.seat.measurement import LEVEL_RANGE_DB, MAX_POSITIONS, Levels, SeatOutput

# How a file begins: WAV in its four forms, FLAC, CAF, AIFF, Ogg, and any of them behind a tag.
AUDIO_START = re.compile(rb"(?:RIF[FX]|RF64)....WAVE|riff\.\x91|fLaC|caff\0|FORM....AIF|OggS\0|ID3[\2-\4]", re.DOTALL)
MDAT_START = re.compile(rb"\xac\xed.....REW", re.DOTALL)  # a Java stream, whose first string names the program

# Other kinds of file, and a pattern for a line near the top that gives each away.
HEADER_LINES = 50
CALIBRATION_LINE = re.compile(r'[\W_]*Sens Factor\s*=|"?\*1000Hz[\s,;"]+-\d', re.IGNORECASE)  # miniDSP's, and Dayton's
OTHER_KINDS = {
    "a list of an equaliser's filters": re.compile(
        r"Filter\s*\d*:\s*(?:ON|OFF)\b|GraphicEQ:|Number\W+Enabled\W+Control|biquad1\b"
    ),
    "a measurement of distortion": re.compile(r"\W*Freq\w*\W+Hz\b.*\bTHD\b", re.IGNORECASE),
}
OTHER_QUANTITY_WORDS = NOT_DECIBEL_WORDS | {"z", "delay", "ms", "distortion", "thd"}  # in the levels' title
LONE_NUMBER = re.compile(r"[-+]?[\d.]+(?:[eE][-+]?\d+)?")

BASS_HZ = (30.0, 300.0)
MIN_BASS_OCTAVES = 1.0  # how much of that range a response must cover
MAX_STEP_OCTAVES = 0.4  # a wider step between two points covers nothing. Third-octave bands are just close enough

MAX_CALIBRATION_BYTES = 4 << 20
MAX_MICROPHONE_DB = 30.0  # its median gain. A calibration lies around 0 dB, and a sound pressure level around 75
# In this range a microphone is flat, or rises towards flat. A room, or a woofer, falls again after each peak.
SMOOTH_MICROPHONE_HZ = (20.0, 500.0)
MAX_MICROPHONE_FALL_DB = 8.0

MIN_REW_POINTS = 5  # REW imports no file with fewer


def read_seat_files(paths: Sequence[Path], calibration: Path | None = None, *, calibrated: bool = False) -> SeatOutput:
    """One output's responses, from one file for each position.

    Args:
        calibration: The microphone's calibration file. Its response is subtracted.
        calibrated: The files already have the microphone's response taken out.

    Raises:
        InputError: `bad_seat` or `bad_microphone_calibration`, or the error of a file that cannot be opened.
    """
    if not 1 <= len(paths) <= MAX_POSITIONS:
        raise InputError(
            "bad_seat", f"{len(paths)} files were given. Give one for each position, and 1 to {MAX_POSITIONS} in all."
        )
    if calibration and calibrated:
        problem = "the responses are said to be calibrated already, so it would be subtracted twice. Leave it out."
        raise _bad_calibration(calibration, problem)
    positions: dict[Levels, Path] = {}
    for path in paths:
        levels = read_response(path)
        if earlier := positions.get(levels):
            problem = "it was given twice." if earlier == path else f"it holds the same response as {earlier}."
            raise _bad_seat(path, f"{problem} Give each position once.")
        positions[levels] = path
    output = SeatOutput(positions=tuple(positions), calibrated=calibrated)
    return without_microphone(output, read_microphone_calibration(calibration)) if calibration else output


def read_response(path: Path) -> Levels:
    """One position's response, at the file's own level. A band that the file does not reach is None.

    Raises:
        InputError: `bad_seat`, or the error of a file that cannot be opened or decoded.
    """
    data = read_bytes(path, MAX_FILE_BYTES)
    if MDAT_START.match(data):
        raise _bad_seat(path, "it is REW's own .mdat. In REW, choose File, Export, Export measurement as text.")
    powers = _audio_powers(data, path) if AUDIO_START.match(data) else _text_powers(data, path)
    levels = as_levels(powers)
    loudest_db = max(level_db for level_db in levels if level_db is not None)
    if loudest_db <= LEVEL_RANGE_DB[0]:
        raise _bad_seat(path, SILENT)
    if loudest_db >= LEVEL_RANGE_DB[1]:
        raise _bad_seat(path, f"its levels pass {loudest_db:g}, which is no sound's. Export the level in decibels.")
    return levels


def _audio_powers(data: bytes, path: Path) -> Floats:
    samples, sample_rate = decode_audio(io.BytesIO(data), path)
    powers = checked_impulse_powers(samples[np.abs(samples).max(1).argmax()], sample_rate, path, _bad_seat)
    if (samples != samples[0]).any():
        raise _bad_seat(
            path, f"its {len(samples)} channels differ. Export one loudspeaker at one position, as a mono file."
        )
    return powers


def _text_powers(data: bytes, path: Path) -> Floats:
    lines = _lines(data, path, _bad_seat, "Export the response as text, or its impulse response as WAV or FLAC.")
    if is_rew_impulse(lines):
        impulse = rew_impulse(lines, path, _bad_seat)
        return checked_impulse_powers(impulse.samples, impulse.sample_rate, path, _bad_seat)
    if _has_header_line(lines, CALIBRATION_LINE):
        raise _bad_seat(path, "it is a microphone's calibration. Give it with --microphone-calibration.")
    if len(lines) > HEADER_LINES and all(LONE_NUMBER.fullmatch(text) for _, text in lines[HEADER_LINES:]):
        problem = (
            "it has one number a line, and no sample rate. Export the impulse response as WAV, or with its header."
        )
        raise _bad_seat(path, problem)
    table = _level_table(lines, path, _bad_seat)
    is_sound = table.frequencies_hz > 0
    frequencies_hz, levels_db = table.frequencies_hz[is_sound], table.levels_db[is_sound]
    _check_bass(frequencies_hz, path)
    return band_powers(frequencies_hz, 10 ** (np.clip(levels_db, *LEVEL_RANGE_DB) / 10))


def _check_bass(frequencies_hz: Floats, path: Path) -> None:
    """Refuse rising frequencies that miss the bass, or lie too far apart there."""
    bass = f"{BASS_HZ[0]:g} to {BASS_HZ[1]:g} Hz"
    steps = np.diff(np.log2(frequencies_hz))
    steps_in_bass = np.diff(np.log2(np.clip(frequencies_hz, *BASS_HZ)))
    if steps_in_bass.sum() < MIN_BASS_OCTAVES:
        span = f"it spans {frequencies_hz[0]:g} to {frequencies_hz[-1]:g} Hz"
        raise _bad_seat(path, f"{span}, which is less than an octave of the bass, {bass}. Export it from 20 Hz up.")
    if steps_in_bass[steps <= MAX_STEP_OCTAVES].sum() < MIN_BASS_OCTAVES:
        count = np.count_nonzero((frequencies_hz >= BASS_HZ[0]) & (frequencies_hz <= BASS_HZ[1]))
        raise _bad_seat(
            path,
            f"its points are too far apart for a measurement of the bass: it has {count} from {bass}. Export 24 or "
            "more an octave, with no gate. If it is a target, give it as a house curve.",
        )


def read_microphone_calibration(path: Path) -> list[tuple[float, float]]:
    """The microphone's own response, as pairs of hertz and decibels, lowest frequency first.

    A line that gives its sensitivity is not used, since the level at the seat is arbitrary.

    Raises:
        InputError: `bad_microphone_calibration`, or the error of a file that cannot be opened.
    """
    advice = "Give the text file from the microphone's maker."
    lines = _lines(read_bytes(path, MAX_CALIBRATION_BYTES), path, _bad_calibration, advice)
    if is_rew_impulse(lines):
        raise _bad_calibration(path, f"it is an impulse response. {advice}")
    table = _level_table(lines, path, _bad_calibration)
    frequencies_hz, gains_db = table.frequencies_hz, table.levels_db
    if np.median(gains_db) > MAX_MICROPHONE_DB:
        problem = f"its levels lie around {np.median(gains_db):.0f} dB, as a measurement's do, and not around 0 dB."
        raise _bad_calibration(path, f"{problem} {advice}")
    if np.abs(gains_db).max() > LEVEL_RANGE_DB[1]:
        raise _bad_calibration(path, f"it holds a level of {gains_db[np.abs(gains_db).argmax()]:g} dB. {advice}")
    smooth_db = gains_db[(frequencies_hz >= SMOOTH_MICROPHONE_HZ[0]) & (frequencies_hz <= SMOOTH_MICROPHONE_HZ[1])]
    fall_db = (np.maximum.accumulate(smooth_db) - smooth_db).max(initial=0)
    if fall_db > MAX_MICROPHONE_FALL_DB:
        raise _bad_calibration(
            path,
            f"its level falls by {fall_db:.0f} dB on the way up from {SMOOTH_MICROPHONE_HZ[0]:g} to "
            f"{SMOOTH_MICROPHONE_HZ[1]:g} Hz, as a room's does and a microphone's does not. {advice} If this one "
            "holds corrections to be added, reverse their signs.",
        )
    return list(zip(frequencies_hz.tolist(), gains_db.tolist(), strict=True))


def _lines(data: bytes, path: Path, refusal: Refusal, advice: str) -> list[Line]:
    """The numbered lines in a file's bytes. `advice` says what to give in place of a file that is not text."""
    try:
        text = decode_text(data, path)
    except InputError:
        raise refusal(path, f"it is not text, or is damaged. {advice}") from None
    return export_lines(text, path, refusal)


def _level_table(lines: list[Line], path: Path, refusal: Refusal) -> LevelTable:
    """The table in these lines, unless they show that it is not a level in decibels against hertz."""
    advice = "Give a frequency response, in hertz and decibels."
    for kind, pattern in OTHER_KINDS.items():
        if _has_header_line(lines, pattern):
            raise refusal(path, f"it is {kind}. {advice}")
    if path.suffix.lower() == ".zma":  # such a file need have no titles, and then nothing else tells it from a level
        raise refusal(path, f"a .zma file holds an impedance. {advice}")
    table = read_level_table(lines, path, refusal)
    if OTHER_QUANTITY_WORDS.intersection(words_in(table.level_title)) and not LEVEL_TITLE.search(table.level_title):
        raise refusal(path, f"its column `{shortened(table.level_title)}` is not a level. {advice}")
    if table.may_be_kilohertz:
        span = f"its frequencies run only from {table.frequencies_hz[0]:g} to {table.frequencies_hz[-1]:g} Hz."
        raise refusal(path, f"{span} {KILOHERTZ_ADVICE}")
    return table


def _has_header_line(lines: list[Line], pattern: re.Pattern[str]) -> bool:
    return any(pattern.match(text) for _, text in lines[:HEADER_LINES])


def write_response(
    path: Path, frequencies_hz: Floats, levels_db: Floats, notes: Sequence[str], phase_deg: Floats | None = None
) -> None:
    """Write `response_text` to a file, in one step.

    Raises:
        InputError: `cannot_write`, also if REW would find too few points in it.
    """
    if (count := np.isfinite(levels_db).sum()) < MIN_REW_POINTS:
        problem = f"it would have {count} points, and REW needs {MIN_REW_POINTS}. Measure again."
        raise InputError("cannot_write", f"Cannot write {path}: {problem}")
    write_atomically(path, response_text(frequencies_hz, levels_db, notes, phase_deg).encode())


def response_text(
    frequencies_hz: Floats, levels_db: Floats, notes: Sequence[str], phase_deg: Floats | None = None
) -> str:
    """A response in the form of REW's own export. The arrays are [points], and a point that is NaN is left out.

    REW imports each line that begins with a number, and wants each frequency higher than the one before.
    """
    columns = [frequencies_hz, levels_db] if phase_deg is None else [frequencies_hz, levels_db, phase_deg]
    rows = np.column_stack(columns)
    rows = rows[np.isfinite(rows).all(1)].round(6)
    _, rising = np.unique(rows[:, 0], return_index=True)
    titles = " ".join(("Freq(Hz)", "SPL(dB)", "Phase(degrees)")[: len(columns)])
    lines = [f"* {printable(note)}" for note in (*notes, titles)]
    lines += [" ".join([f"{hertz:.6f}", *(f"{value:.3f}" for value in values)]) for hertz, *values in rows[rising]]
    return "\n".join(lines) + "\n"


def _bad_seat(path: Path, problem: str) -> InputError:
    return InputError("bad_seat", f"{path} cannot be used as a response at the seat: {problem}")


def _bad_calibration(path: Path, problem: str) -> InputError:
    return InputError("bad_microphone_calibration", f"{path} cannot be used as a microphone's calibration: {problem}")
