"""`wallsense init`: write a commented config and profile for a board.

With `--from`, it carries the set-up of a trial folder over to another folder instead: the config, the profile, the
keys, the house curve, the player's files and the sweep's level. The installer uses that to take over a working trial.
"""

import argparse
import math
import os
import shlex
from importlib import resources
from pathlib import Path
from string import Template
from typing import NamedTuple

import tomlkit

from wallsense.base.errors import InputError
from wallsense.base.house_curve import read_house_curve
from wallsense.base.schema import FieldError
from wallsense.base.text import read_bytes, read_text
from wallsense.calibration.profile import load_profile, save_profile
from wallsense.calibration.profile_file import Point, check_loudspeaker_position
from wallsense.cli.terminal import format_table, print_lines
from wallsense.daemon.config import CONFIG_NAME, INSTALLED_CONFIG, Config, load_config
from wallsense.daemon.level import KnownLevel
from wallsense.daemon.protocol.endpoints import MAX_CERTIFICATE_BYTES, IpcEndpoint
from wallsense.daemon.worker.measurement import check_calibration
from wallsense.drivers.cards.boards import BOARDS, Board
from wallsense.drivers.files.saving import MAX_COPY_BYTES, make_folder, unused_name, write_atomically, write_keeping_old
from wallsense.drivers.files.toml import MAX_TOML_BYTES
from wallsense.dsp.device import REMOTE_M
from wallsense.dsp.settings import MAX_LOUDSPEAKERS

PROFILE_NAME = "device.toml"
KEYS_NAME = "keys"
HOUSE_CURVE_STEM = "house_curve"
INSTALLED_OUTPUT_DIR = Path("/var/lib/wallsense-correct")  # the only folder that the follower's unit may write to
DEFAULT_BOARD = "paper"
DEFAULT_LOUDSPEAKER_M = (0.0, 0.0, -0.09)

POSITION_COMMENT = "MEASURE THIS: the centre of the cone"
UNCHECKED_NOTE = "No preset has been checked on hardware."
REMOTE_NOTE = (
    f"A loudspeaker over {REMOTE_M:g} m from the array is calibrated with two takes, for which both must be moved away "
    "from the walls together. If they cannot be, skip step 3: walls are found without it."
)

# New values for a config, by table and key. The table "" is the top level, and the value None restores the default.
_Changes = dict[tuple[str, str], str | None]


class _Move(NamedTuple):
    source: Path
    destination: Path


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", nargs="?", type=Path, default=Path(), metavar="DIR", help="default: this folder")
    parser.add_argument("--board", metavar="NAME", help=f"see --list (default: {DEFAULT_BOARD})")
    parser.add_argument("--list", action="store_true", help="list the boards, and write nothing")
    parser.add_argument("--device", metavar="NAME", help="the sound card, as wallsense doctor names it")
    parser.add_argument("--output-device", metavar="NAME", help="the loudspeaker's card, if it is a different one")
    parser.add_argument("--virtual", action="store_true", help="use a simulated room in place of a sound card")
    parser.add_argument(
        "--loudspeaker",
        type=float,
        nargs=3,
        action="append",
        metavar=("X", "Y", "Z"),
        help="metres from the array's centre to the cone's centre: to the front, left and up (default: 0 0 -0.09). "
        "Repeat it for several loudspeakers, in the order of their outputs",
    )
    parser.add_argument(
        "--partner", action="store_true", help="the next output feeds a loudspeaker elsewhere, as in a stereo pair"
    )
    parser.add_argument(
        "--from", dest="trial", type=Path, metavar="TRIAL", help="carry over that folder's config and profile instead"
    )


def run(arguments: argparse.Namespace) -> int:
    if arguments.list:
        print_lines(_list_boards())
    elif arguments.trial:
        settings = ("board", "device", "output_device", "virtual", "loudspeaker", "partner")
        if any(getattr(arguments, name) for name in settings):
            raise InputError("bad_usage", "--from takes every setting from the trial. Leave the other options out.")
        print_lines(_carry_over(arguments.trial, arguments.folder))
    else:
        print_lines(_write_new_files(arguments))
    return 0


def _list_boards() -> list[str]:
    rows = [(name, str(len(b.microphones_m)), f"{b.sample_rate} Hz", b.title) for name, b in BOARDS.items()]
    return [*format_table(("board", "microphones", "rate", ""), rows, "<>><"), UNCHECKED_NOTE]


# A new config and profile


def _write_new_files(arguments: argparse.Namespace) -> list[str]:
    """Write both files, unless either exists, and return the lines that tell the user what to do next."""
    board_name = arguments.board or DEFAULT_BOARD
    if board_name not in BOARDS:
        raise InputError("bad_usage", f"There is no board {board_name!r}. Choose from {', '.join(BOARDS)}.")
    board, folder = BOARDS[board_name], arguments.folder
    positions_m = arguments.loudspeaker or [DEFAULT_LOUDSPEAKER_M]
    _check_loudspeakers(board, positions_m, arguments.partner)
    profile, config = folder / PROFILE_NAME, folder / CONFIG_NAME
    texts = {
        profile: _profile_text(board_name, positions_m, arguments.partner),
        config: _config_text(arguments, board),
    }
    for path in texts:
        if os.path.lexists(path):
            raise InputError("file_exists", f"{path} exists already. Move it away, or name another folder.")
    make_folder(folder)
    for path, text in texts.items():
        write_atomically(path, text.encode(errors="replace"))  # an option may hold bytes that are not text

    config_option = "" if folder == Path() else f" --config {shlex.quote(str(config))}"
    lines = [
        f"Wrote {config} and {profile} for: {board.title}. {UNCHECKED_NOTE}",
        f"1. {'Check' if arguments.loudspeaker else 'Measure and enter'} each cone's position_m in {profile}.",
        f"2. Check the card and the array:  wallsense doctor{config_option}",
        f"3. Calibrate:                     wallsense calibrate{config_option}",
    ]
    if any(math.hypot(*position_m) > REMOTE_M for position_m in positions_m):
        lines.append(REMOTE_NOTE)
    return lines


def _check_loudspeakers(board: Board, positions_m: list[Point], has_partner: bool) -> None:
    try:
        for position_m in positions_m:
            check_loudspeaker_position("--loudspeaker", position_m)
    except FieldError as error:
        raise InputError("bad_usage", str(error)) from None
    count = len(positions_m)
    if count > MAX_LOUDSPEAKERS:
        raise InputError("bad_usage", f"--loudspeaker is given {count} times, and the limit is {MAX_LOUDSPEAKERS}.")
    outputs_needed = count + 1 if has_partner else count
    if board.channels.repeats_pair and outputs_needed > 2:
        raise InputError("bad_usage", f"This board has two outputs, and {outputs_needed} would be needed.")


def _config_text(arguments: argparse.Namespace, board: Board) -> str:
    device_key = "device" if board.plays else "input_device"
    names = {device_key: arguments.device or board.device, "output_device": arguments.output_device}
    device_lines = tomlkit.dumps({key: name for key, name in names.items() if name}).removesuffix("\n")
    return _template("init_config.toml").substitute(
        backend="virtual" if arguments.virtual else "portaudio",
        devices=device_lines or '# For example: device = "USB Audio"',
    )


def _profile_text(board_name: str, positions_m: list[Point], has_partner: bool) -> str:
    board = BOARDS[board_name]
    microphones_m = (board.microphones_m.round(4) + 0.0).tolist()  # adding zero turns -0.0 into 0.0
    microphones = zip(board.channels.inputs, microphones_m, strict=True)
    return _template("init_profile.toml").substitute(
        title=board.title,
        sample_rate=board.sample_rate,
        notes="\n".join(f"# {note}" for note in (UNCHECKED_NOTE, board.note) if note),
        board=board_name,
        microphones="\n".join(f"#   channel {channel}: {position_m}" for channel, position_m in microphones),
        loudspeakers=tomlkit.dumps(_loudspeaker_tables(board, positions_m, has_partner)),
    )


def _loudspeaker_tables(board: Board, positions_m: list[Point], has_partner: bool) -> dict[str, object]:
    """[loudspeaker] for a single one. Otherwise [[loudspeakers]] on the first outputs, and [partner] on the next."""
    if len(positions_m) == 1 and not has_partner:
        channels = _commented(board.first_outputs, "the outputs that play the sweep; they must drive one loudspeaker")
        return {"loudspeaker": {"position_m": _commented(positions_m[0], POSITION_COMMENT), "channels": channels}}
    listed = [
        {
            "name": _commented(str(output + 1), 'any name, such as "left"'),
            "position_m": _commented(position_m, POSITION_COMMENT),
            "channels": [output],
        }
        for output, position_m in enumerate(positions_m)
    ]
    if not has_partner:
        return {"loudspeakers": listed}
    channels = _commented(
        [len(listed)], "they feed a loudspeaker elsewhere in the room, which only `wallsense seat` sweeps"
    )
    return {"loudspeakers": listed, "partner": {"channels": channels}}


def _commented(value: object, comment: str) -> object:
    return tomlkit.item(value).comment(comment)


def _template(name: str) -> Template:
    return Template(resources.files("wallsense.cli").joinpath(name).read_text("utf-8"))


# Carrying a trial over


def _carry_over(trial: Path, folder: Path) -> list[str]:
    """Copy a trial's set-up to `folder`, and return the lines that tell the user what was done.

    Nothing is written unless all of the trial's files are valid, and whatever is replaced is kept under another name.
    """
    config = load_config(trial / CONFIG_NAME if os.path.isdir(trial) else trial)  # noqa: PTH112 - never raises
    profile = load_profile(config.profile)
    check_calibration(config, profile)
    config.correction.with_curve_read(read_house_curve)  # refuses a house curve that cannot be used
    if os.path.realpath(folder) == os.path.realpath(config.path.parent):
        raise InputError("bad_usage", f"{config.path} is in {folder} already. Name another folder to carry it to.")
    moves, curve_move = _player_file_moves(config, folder), _house_curve_move(config, folder)
    config_text, notes = _edited_config(config.path, _config_changes(config, moves, curve_move))
    keys = _read_keys(config.zmq.keys) if config.zmq.keys else {}

    make_folder(folder)
    kept = [save_profile(profile, folder / PROFILE_NAME)]
    if keys:
        kept.append(_write_keys(keys, folder / KEYS_NAME))
    kept += [_copy(move) for move in (*moves.values(), curve_move) if move]
    kept.append(write_keeping_old(folder / CONFIG_NAME, config_text.encode(errors="replace")))
    level_dbfs = KnownLevel().recall(config)
    level_warning = KnownLevel().remember(load_config(folder / CONFIG_NAME), level_dbfs)

    lines = [f"Carried {config.path} and its profile to {folder}.", *notes]
    if level_warning:
        lines.append(level_warning)
    lines += [f"What was replaced is kept as {path}." for path in kept if path]
    if config.audio.backend == "virtual":
        lines.append("The config still names the virtual room, not a sound card.")
    return lines


def _player_file_moves(config: Config, folder: Path) -> dict[str, _Move]:
    """Where each file that the follower writes is to go, by its key in [follow]. One outside the trial folder stays.

    Their contents are copied too, because an owner's CamillaDSP config holds the crossover.
    """
    is_installed = folder.absolute() == INSTALLED_CONFIG.parent
    new_folder = INSTALLED_OUTPUT_DIR if is_installed else folder.absolute()
    moves = {}
    for key, path in (("output", config.follow.output), ("camilladsp_config", config.follow.camilladsp_config)):
        if path:
            source = Path(os.path.normpath(path))
            is_in_trial = source.is_relative_to(config.path.parent)
            moves[key] = _Move(source, new_folder / source.name if is_in_trial else source)
    return moves


def _house_curve_move(config: Config, folder: Path) -> _Move | None:
    """A house curve is copied from wherever it is, because the service cannot read anybody's home folder."""
    curve = config.correction.house_curve_path
    if not isinstance(curve, Path):
        return None
    return _Move(curve, folder / f"{HOUSE_CURVE_STEM}{curve.suffix}")


def _config_changes(config: Config, player_moves: dict[str, _Move], curve_move: _Move | None) -> _Changes:
    """The new config must not lead back to the trial folder, which the service cannot see, nor use its sockets."""
    changes: _Changes = {("", "profile"): PROFILE_NAME, ("", "state_dir"): None}
    for key, endpoint in (("publish", config.zmq.publish), ("control", config.zmq.control)):
        if isinstance(endpoint, IpcEndpoint) and endpoint.path:
            changes["zmq", key] = None
    if config.zmq.keys:
        changes["zmq", "keys"] = KEYS_NAME
    if curve_move:
        changes["correction", "house_curve"] = curve_move.destination.name
    for key, move in player_moves.items():
        changes["follow", key] = str(move.destination)
    return changes


def _edited_config(path: Path, changes: _Changes) -> tuple[str, list[str]]:
    """The config's text with these changes, in its own layout and with its comments, and a sentence on each change."""
    document = tomlkit.parse(read_text(path, MAX_TOML_BYTES))
    notes = []
    for (table_name, key), value in changes.items():
        table = document.get(table_name, {}) if table_name else document
        if table.get(key) == value:
            continue
        if value is None:
            del table[key]
        else:
            table[key] = value
        full_key = f"{table_name}.{key}" if table_name else key
        note = f"{full_key} is now {value or 'left to its default'}."
        notes.append(f"{note} Point the player at it." if table_name == "follow" else note)
    return document.as_string(), notes


def _copy(move: _Move) -> Path | None:
    """Copy a file if it exists and is to move. Returns where the file that it replaced is kept, if there was one."""
    if move.source == move.destination or not move.source.is_file():
        return None
    data = read_bytes(move.source, MAX_COPY_BYTES)
    make_folder(move.destination.parent)
    return write_keeping_old(move.destination, data)


def _read_keys(folder: Path) -> dict[str, bytes]:
    """The contents of each key file, by its name."""
    files = [*folder.glob("*.key"), *folder.glob("*.key_secret")]
    if not files:
        raise InputError("bad_key", f"{folder} holds no keys. Make them with `wallsense keygen`.")
    return {file.name: read_text(file, MAX_CERTIFICATE_BYTES).encode() for file in files}


def _write_keys(keys: dict[str, bytes], folder: Path) -> Path | None:
    """Write the keys. If the folder holds different ones, it is renamed first, and its new name is returned.

    The whole folder is set aside, because an old key that was only renamed within it would still admit its client.
    """
    kept = None
    make_folder(folder, 0o700)
    if any(folder.iterdir()) and {file.name: file.read_bytes() for file in folder.glob("*.key*")} != keys:
        kept = folder.rename(unused_name(folder))
        make_folder(folder, 0o700)
    for name, data in keys.items():
        write_atomically(folder / name, data, 0o600)
    return kept
