"""`wallsense init`: write a commented config and profile for a board, or carry over those of a trial.

`wallsense init --from`: carry a trial's config, profile, keys, house curve and sweep level to another folder.
"""

import argparse
import math
import os
import shlex
from importlib.resources import files
from pathlib import Path
from string import Template

import tomlkit

from wallsense.base.text import read_bytes, read_text
from wallsense.calibration.profile import load_profile, save_profile
from wallsense.calibration.profile_layout import check_loudspeaker
from wallsense.cli.terminal import format_table, print_lines
from wallsense.daemon.config import CONFIG_NAME, INSTALLED_CONFIG, Config, load_config
from wallsense.daemon.level import KnownLevel
from wallsense.daemon.protocol.endpoints import LARGEST_CERTIFICATE_BYTES, IpcEndpoint
from wallsense.daemon.worker.measurement import check_calibration
from wallsense.drivers.cards.boards import BOARDS, Board
from wallsense.drivers.files.saving import (
    REPLACED_LIMIT_BYTES,
    make_folder,
    unused_name,
    write_atomically,
    write_keeping_old,
)
from wallsense.drivers.files.toml import TOML_LIMIT_BYTES, toml_value
from wallsense.dsp.correction.target import taste_db
from wallsense.dsp.device import REMOTE_M
from wallsense.dsp.errors import InputError
from wallsense.dsp.settings import MAX_LOUDSPEAKERS

PROFILE_NAME = "device.toml"
DEFAULT_BOARD = "paper"
DEFAULT_LOUDSPEAKER_M = [0.0, 0.0, -0.09]
PLACE = "position_m = {}  # MEASURE THIS: the centre of the cone\n"
ONLY = f"[loudspeaker]\n{PLACE}channels = {{}}  # the outputs that play the sweep; they must drive one loudspeaker\n"
LISTED = f'[[loudspeakers]]\nname = "{{}}"  # any name, such as "left"\n{PLACE}channels = [{{}}]\n'
PARTNER = "[partner]\nchannels = [{}]  # they feed a loudspeaker elsewhere in the room, which is never swept\n"
UNCHECKED = "No preset has been checked on hardware."
REMOTE = (
    f"A loudspeaker over {REMOTE_M:g} m from the array is calibrated with two takes, for which both must be moved away "
    "from the walls together. If they cannot be, skip step 3: walls are found without it."
)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", nargs="?", type=Path, default=Path(), metavar="DIR", help="default: this folder")
    parser.add_argument("--board", metavar="NAME", help=f"see --list (default: {DEFAULT_BOARD})")
    parser.add_argument("--list", action="store_true", help="list the boards, and write nothing")
    parser.add_argument("--device", metavar="NAME", help="the sound card, as wallsense doctor names it")
    parser.add_argument("--output-device", metavar="NAME", help="the loudspeaker's card, if that is another")
    parser.add_argument("--virtual", action="store_true", help="use a simulated room in place of a sound card")
    parser.add_argument(
        "--loudspeaker",
        type=float,
        nargs=3,
        action="append",
        metavar=("X", "Y", "Z"),
        help="metres from the array's centre to the cone's: to the front, left and up (default: 0 0 -0.09). "
        "Repeat it for several, in the order of their outputs",
    )
    parser.add_argument(
        "--partner", action="store_true", help="the next output feeds a loudspeaker elsewhere, as in a stereo pair"
    )
    parser.add_argument(
        "--from", dest="trial", type=Path, metavar="TRIAL", help="carry over that folder's config and profile instead"
    )


def run(arguments: argparse.Namespace) -> int:
    if arguments.list:
        rows = [(name, str(len(b.microphones_m)), f"{b.sample_rate} Hz", b.title) for name, b in BOARDS.items()]
        print_lines([*format_table(("board", "microphones", "rate", ""), rows, "<>><"), UNCHECKED])
        return 0
    if arguments.trial:
        settings = ("board", "device", "output_device", "virtual", "loudspeaker", "partner")
        if any(getattr(arguments, name) for name in settings):
            raise InputError("bad_usage", "--from takes every setting from the trial. Leave the other options out.")
        print_lines(carry_over(arguments.trial, arguments.folder, PROFILE_NAME))
        return 0
    if (name := arguments.board or DEFAULT_BOARD) not in BOARDS:
        raise InputError("bad_usage", f"There is no board {name!r}. Choose from {', '.join(BOARDS)}.")
    board, folder = BOARDS[name], arguments.folder
    profile, config = folder / PROFILE_NAME, folder / CONFIG_NAME
    places_m = arguments.loudspeaker or [DEFAULT_LOUDSPEAKER_M]
    texts = {
        profile: _profile_text(name, board, _loudspeakers_text(board, places_m, arguments.partner)),
        config: _config_text(arguments, board),
    }
    for path in texts:
        if os.path.lexists(path):
            raise InputError("file_exists", f"{path} exists already. Move it away, or name another folder.")
    make_folder(folder)
    for path, text in texts.items():
        write_atomically(path, text.encode())
    option = "" if folder == Path() else f" --config {shlex.quote(str(config))}"
    print_lines(
        [
            f"Wrote {config} and {profile} for: {board.title}. {UNCHECKED}",
            f"1. {'Check' if arguments.loudspeaker else 'Measure and enter'} each cone's position_m in {profile}.",
            f"2. Check the card and the array:  wallsense doctor{option}",
            f"3. Calibrate:                     wallsense calibrate{option}",
            *([REMOTE] if any(math.hypot(*place_m) > REMOTE_M for place_m in places_m) else []),
        ]
    )
    return 0


def _config_text(arguments: argparse.Namespace, board: Board) -> str:
    device = arguments.device or board.device
    names = {"device" if board.plays else "input_device": device, "output_device": arguments.output_device}
    lines = [f"{key} = {toml_value(name)}" for key, name in names.items() if name]
    return _template("init_config.toml").substitute(
        backend=toml_value("virtual" if arguments.virtual else "portaudio"),
        device="\n".join(lines) or '# For example: device = "USB Audio"',
    )


def _loudspeakers_text(board: Board, places_m: list[list[float]], partner: bool) -> str:
    for place_m in places_m:
        if complaint := check_loudspeaker(place_m):
            raise InputError("bad_usage", f"--loudspeaker {complaint}")
    if len(places_m) > MAX_LOUDSPEAKERS:
        raise InputError("bad_usage", f"--loudspeaker is given {len(places_m)} times. {MAX_LOUDSPEAKERS} is the most.")
    if board.channels.repeats_pair and len(places_m) + partner > 2:
        raise InputError("bad_usage", f"This board has two outputs, and {len(places_m) + partner} would be needed.")
    if len(places_m) == 1 and not partner:
        return ONLY.format(toml_value(places_m[0]), toml_value(board.first_outputs))
    tables = [LISTED.format(output + 1, toml_value(place_m), output) for output, place_m in enumerate(places_m)]
    return "\n".join(tables + [PARTNER.format(len(places_m))] * partner)


def _profile_text(name: str, board: Board, loudspeakers: str) -> str:
    places = [str(place) for place in (board.microphones_m.round(4) + 0.0).tolist()]
    return _template("init_profile.toml").substitute(
        title=board.title,
        sample_rate=board.sample_rate,
        notes="\n".join(f"# {note}" for note in (UNCHECKED, board.note) if note),
        board=toml_value(name),
        microphones="\n".join(f"#   channel {n}: {at}" for n, at in zip(board.channels.inputs, places, strict=True)),
        loudspeakers=loudspeakers,
    )


def _template(name: str) -> Template:
    return Template(files("wallsense.cli").joinpath(name).read_text("utf-8"))


KEYS_NAME = "keys"
HOUSE_CURVE_STEM = "house_curve"
INSTALLED_OUTPUT_DIR = Path("/var/lib/wallsense-correct")  # the one folder that the follower's unit may write to

Changes = dict[tuple[str, str], str | None]  # by table and key; None leaves the key to its default


def carry_over(trial: Path, folder: Path, profile_name: str) -> list[str]:
    """Nothing is written unless the trial's files are sound, and what is replaced is kept. Returns what to say."""
    config = load_config(trial / CONFIG_NAME if os.path.isdir(trial) else trial)  # noqa: PTH112 - never raises
    profile = load_profile(config.profile)
    check_calibration(config, profile)
    taste_db(config.correction)  # refuses a house curve that cannot be used
    if os.path.realpath(folder) == os.path.realpath(config.path.parent):
        raise InputError("bad_usage", f"{config.path} is in {folder} already. Name another folder to carry it to.")
    text, notes = _edited(config.path, _changes(config, folder, profile_name))
    keys = _read_keys(config.zmq.keys) if config.zmq.keys else {}
    make_folder(folder)
    kept = [save_profile(profile, folder / profile_name)]
    if keys:
        make_folder(folder / KEYS_NAME, 0o700)
        kept.append(_write_keys(keys, folder / KEYS_NAME))
    kept += [_copy(*move) for move in _player_files(config, folder).values()]
    if curve := config.correction.house_curve:
        kept.append(_copy(Path(curve), folder / _house_curve_name(curve)))
    kept.append(write_keeping_old(folder / CONFIG_NAME, text))
    unstored = KnownLevel().remember(load_config(folder / CONFIG_NAME), KnownLevel().recall(config))
    return [
        f"Carried {config.path} and its profile to {folder}.",
        *notes,
        *filter(None, [unstored]),
        *(f"What was replaced is kept as {path}." for path in kept if path),
        *["The config still names the virtual room, not a sound card."] * (config.audio.backend == "virtual"),
    ]


def _changes(config: Config, folder: Path, profile_name: str) -> Changes:
    """Nothing may lead back to the trial folder, which the service cannot see, nor share the trial's sockets."""
    changes: Changes = {("", "profile"): profile_name, ("", "state_dir"): None}
    for key in ("publish", "control"):
        if isinstance(endpoint := getattr(config.zmq, key), IpcEndpoint) and endpoint.path:
            changes["zmq", key] = None
    if config.zmq.keys:
        changes["zmq", "keys"] = KEYS_NAME
    if curve := config.correction.house_curve:
        changes["correction", "house_curve"] = _house_curve_name(curve)
    for key, (_, new) in _player_files(config, folder).items():
        changes["follow", key] = str(new)
    return changes


def _house_curve_name(curve: str | os.PathLike[str]) -> str:
    """The name of the curve's copy. It always gets one, since the service cannot read anybody's home folder."""
    return HOUSE_CURVE_STEM + Path(curve).suffix


def _player_files(config: Config, folder: Path) -> dict[str, tuple[Path, Path]]:
    """Where each file that the follower writes is, and where it is to be. Only those in the trial folder move."""
    home = INSTALLED_OUTPUT_DIR if folder.absolute() == INSTALLED_CONFIG.parent else folder.absolute()
    given = {"output": config.follow.output, "camilladsp_config": config.follow.camilladsp_config}
    paths = {key: Path(os.path.normpath(path)) for key, path in given.items() if path}
    return {key: (p, home / p.name if p.is_relative_to(config.path.parent) else p) for key, p in paths.items()}


def _copy(old: Path, new: Path) -> Path | None:
    """Copy a house curve or a player's file. Without the owner's CamillaDSP config, the crossover would be lost."""
    if old == new or not old.is_file():
        return None
    data = read_bytes(old, REPLACED_LIMIT_BYTES)
    make_folder(new.parent)
    return write_keeping_old(new, data)


def _edited(path: Path, changes: Changes) -> tuple[bytes, list[str]]:
    """The config with its comments and layout, and a sentence for each value that differs."""
    document, notes = tomlkit.parse(read_text(path, TOML_LIMIT_BYTES)), []
    for (name, key), value in changes.items():
        table = document.get(name, {}) if name else document
        if table.get(key) != value:
            if value:
                table[key] = value
            else:
                del table[key]
            advice = " Point the player at it." * (name == "follow")
            notes.append(f"{name}.{key} is now {value or 'left to its default'}.{advice}".lstrip("."))
    return document.as_string().encode(errors="replace"), notes


def _read_keys(folder: Path) -> dict[str, bytes]:
    files = [*folder.glob("*.key"), *folder.glob("*.key_secret")]
    if not files:
        raise InputError("bad_key", f"{folder} holds no keys. Make them with `wallsense keygen`.")
    return {file.name: read_text(file, LARGEST_CERTIFICATE_BYTES).encode() for file in files}


def _write_keys(keys: dict[str, bytes], folder: Path) -> Path | None:
    """Other keys are set aside as a whole folder: a renamed one left among the new would still admit its client."""
    kept = None
    if any(folder.iterdir()) and {file.name: file.read_bytes() for file in folder.glob("*.key*")} != keys:
        kept = folder.rename(unused_name(folder))
        make_folder(folder, 0o700)
    for name, data in keys.items():
        write_atomically(folder / name, data, 0o600)
    return kept
