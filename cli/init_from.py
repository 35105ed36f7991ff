"""`wallsense init --from`: carry a trial folder's config, profile and keys to another folder."""

import os
import re
import tomllib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from wallsense.calibration.profile import load_profile, save_profile
from wallsense.daemon.config import CONFIG_NAME, INSTALLED_CONFIG, Config, load_config
from wallsense.daemon.protocol.endpoints import IpcEndpoint
from wallsense.daemon.protocol.keys import LARGEST_CERTIFICATE_BYTES
from wallsense.daemon.worker.measurement import check_calibration
from wallsense.drivers.files.atomic import write_atomically
from wallsense.drivers.files.backup import keep_numbered_copy, read_replaced, unused_name
from wallsense.drivers.files.toml_file import TOML_LIMIT_BYTES, read_toml
from wallsense.drivers.files.toml_table import toml_value
from wallsense.dsp.errors import InputError
from wallsense.dsp.text.reading import read_text

KEYS_NAME = "keys"
INSTALLED_OUTPUT_DIR = Path("/var/lib/wallsense-correct")  # the one folder that the follower's unit may write to

Changes = dict[tuple[str, str], str | None]  # by table and key; None leaves the key to its default


def carry_over(trial: Path, folder: Path, profile_name: str) -> list[str]:
    """Nothing is written unless the trial's files are sound, and what is replaced is kept. Returns what to say."""
    config = load_config(trial / CONFIG_NAME if os.path.isdir(trial) else trial)  # noqa: PTH112 - never raises
    profile = load_profile(config.profile)
    check_calibration(config, profile)
    if os.path.realpath(folder) == os.path.realpath(config.path.parent):
        raise InputError("bad_usage", f"{config.path} is in {folder} already. Name another folder to carry it to.")
    changes = _changes(config, folder, profile_name)
    text = _rewritten(config.path, changes).encode()
    keys = _read_keys(config.zmq.keys) if config.zmq.keys else {}
    make_folder(folder)
    kept = [save_profile(profile, folder / profile_name)]
    if keys:
        make_folder(folder / KEYS_NAME, 0o700)
        kept.append(_write_keys(keys, folder / KEYS_NAME))
    kept += [_copy(*move) for move in _player_files(config, folder).values()]
    kept.append(_replace(folder / CONFIG_NAME, text))
    return [
        f"Carried {config.path} and its profile to {folder}.",
        *_described(changes),
        *(f"What was replaced is kept as {path}." for path in kept if path),
        *["The config still names the virtual room, not a sound card."] * (config.audio.backend == "virtual"),
    ]


def make_folder(folder: Path, mode: int = 0o777) -> None:
    try:
        folder.mkdir(mode, parents=True, exist_ok=True)
    except OSError as error:
        raise InputError("cannot_write", f"Cannot make {folder}: {error.strerror}. Name another folder.") from None


def _changes(config: Config, folder: Path, profile_name: str) -> Changes:
    """Nothing may lead back to the trial folder, which the service cannot see, nor share the trial's sockets."""
    changes: Changes = {("", "profile"): profile_name, ("", "state_dir"): None}
    for key in ("publish", "control"):
        if isinstance(endpoint := getattr(config.zmq, key), IpcEndpoint) and endpoint.path:
            changes["zmq", key] = None
    if config.zmq.keys:
        changes["zmq", "keys"] = KEYS_NAME
    for key, (_, new) in _player_files(config, folder).items():
        changes["follow", key] = str(new)
    values = read_toml(config.path)
    return {place: value for place, value in changes.items() if _table(values, place[0]).get(place[1]) != value}


def _player_files(config: Config, folder: Path) -> dict[str, tuple[Path, Path]]:
    """Where each file that the follower writes is, and where it is to be. Only those in the trial folder move."""
    home = INSTALLED_OUTPUT_DIR if folder.absolute() == INSTALLED_CONFIG.parent else folder.absolute()
    given = {"output": config.follow.output, "camilladsp_config": config.follow.camilladsp_config}
    paths = {key: Path(os.path.normpath(path)) for key, path in given.items() if path}
    return {key: (p, home / p.name if p.is_relative_to(config.path.parent) else p) for key, p in paths.items()}


def _copy(old: Path, new: Path) -> Path | None:
    """It may be the owner's own CamillaDSP config. Without it the follower would write one that has no crossover."""
    if old == new or not old.is_file():
        return None
    data = read_replaced(old)
    make_folder(new.parent)
    return _replace(new, data)


def _replace(path: Path, data: bytes) -> Path | None:
    kept = keep_numbered_copy(path, data)
    write_atomically(path, data)
    return kept


def _described(changes: Changes) -> Iterator[str]:
    for (table, key), value in changes.items():
        advice = " Point the player at it." * (table == "follow")
        yield f"{table}.{key} is now {value or 'left to its default'}.{advice}".lstrip(".")


def _rewritten(path: Path, changes: Changes) -> str:
    """Line by line, so that the comments stay. A config that is laid out otherwise is written afresh."""
    wanted = read_toml(path)
    for (table, key), value in changes.items():
        del _table(wanted, table)[key]
        _table(wanted, table).update({key: value} if value else {})
    lines, table = [], ""
    for line in read_text(path, TOML_LIMIT_BYTES).split("\n"):
        if heading := re.match(r"\s*\[+\s*([\w.]+)", line):
            table = heading[1]
        if (place := (table, line.partition("=")[0].strip())) in changes:
            line = f"{place[1]} = {toml_value(changes[place])}" if changes[place] else f"# In the trial: {line}"
        lines.append(line)
    with suppress(ValueError):
        if tomllib.loads(text := "\n".join(lines)) == wanted:
            return text
    return _afresh(wanted)


def _afresh(values: dict[str, Any]) -> str:
    lines = [f"{key} = {toml_value(value)}" for key, value in values.items() if not isinstance(value, dict)]
    for name, table in values.items():
        if isinstance(table, dict):
            lines += ["", f"[{name}]", *(f"{key} = {toml_value(value)}" for key, value in table.items())]
    return "\n".join([*lines, ""])


def _table(values: dict[str, Any], name: str) -> dict[str, Any]:
    table: dict[str, Any] = values.get(name, {}) if name else values
    return table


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
