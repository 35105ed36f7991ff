"""`wallsense init`: write a commented config and profile for a board, or carry over those of a trial."""

import argparse
import os
import shlex
from importlib.resources import files
from pathlib import Path
from string import Template

from wallsense.calibration.procedure.remote import is_remote
from wallsense.calibration.profile_loudspeakers import check_loudspeaker
from wallsense.cli.init_from import carry_over
from wallsense.cli.tables import format_table, print_lines
from wallsense.daemon.config import CONFIG_NAME
from wallsense.drivers.cards.boards import BOARDS, Board
from wallsense.drivers.files.atomic import make_folder, write_atomically
from wallsense.drivers.files.toml_table import toml_value
from wallsense.dsp.errors import InputError
from wallsense.dsp.limits import MOST_LOUDSPEAKERS
from wallsense.dsp.preprocessing.device_model.templates import REMOTE_M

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
            *([REMOTE] if any(map(is_remote, places_m)) else []),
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
    if len(places_m) > MOST_LOUDSPEAKERS:
        raise InputError("bad_usage", f"--loudspeaker is given {len(places_m)} times. {MOST_LOUDSPEAKERS} is the most.")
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
