"""`wallsense calibrate` with a sound card: the terminal, the turntable, and the takes that the user wants kept."""

import argparse
import os
import shlex
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from datetime import datetime
from pathlib import Path

import numpy as np

from wallsense.base.text import printable
from wallsense.calibration.importing.imported import Imported
from wallsense.calibration.level_search import CALIBRATION_SNR_DB, LevelSearch
from wallsense.calibration.procedure import circle
from wallsense.calibration.procedure.guide import Guide, VirtualStand
from wallsense.calibration.procedure.loudspeakers import remote_note
from wallsense.calibration.procedure.outcome import Outcome
from wallsense.calibration.procedure.steps import MAX_WALL_TAKES, ON_TABLE, OPEN, OPEN_AGAIN, SavedTakes, Setup, Step
from wallsense.calibration.procedure.wall_take import check_distance
from wallsense.calibration.profile import Profile
from wallsense.cli.commands import flag
from wallsense.cli.service_options import last_correction, remembering_level
from wallsense.daemon.config import Config
from wallsense.daemon.level import KnownLevel
from wallsense.daemon.worker import numba_cache
from wallsense.daemon.worker.measurement import open_backend
from wallsense.drivers.cards.lock import card_lock
from wallsense.drivers.players.pausing import paused
from wallsense.dsp.errors import InputError, MeasurementError
from wallsense.dsp.settings import LEVEL_RANGE_DBFS

DEFAULT_DISTANCE_M = 0.5
FULL_CIRCLE_DEG = range(0, 360, 30)
IMPORT_ANGLES_DEG = (0, 90, 240)  # one times an import; three check each other, and its left and right
TURN_DEADLINE_S = 120.0
SPARE_DB = 6.0  # below clipping: a corner is louder than one wall


class Terminal:
    """Talks on standard error, which leaves standard output to the result."""

    def say(self, text: str) -> None:
        print("\n".join(printable(line) for line in text.split("\n")), file=sys.stderr, flush=True)

    def ask(self, question: str, answers: str) -> str:
        while True:
            print(question, end=" " if sys.stdin.isatty() else "\n", file=sys.stderr, flush=True)
            line = sys.stdin.buffer.readline()
            if not line:
                raise MeasurementError("stopped", "The input ended before the last take. To ask nothing, give --yes.")
            answer = line.decode(errors="replace").strip().lower()[:1] or answers[0]
            if answer in answers:
                return answer


@contextmanager
def guided(
    arguments: argparse.Namespace,
    config: Config,
    profile: Profile,
    output: Path,
    temperature_c: float,
    imported: Imported | None,
) -> Iterator[Outcome]:
    """Take the takes. Any stored for resuming are deleted only after the block has saved a good profile."""
    distance_m = DEFAULT_DISTANCE_M if arguments.wall_distance is None else arguments.wall_distance
    setup = Setup(profile.model, distance_m, temperature_c, arguments.loudspeaker, last_correction(config))
    terminal = Terminal()
    steps = _steps(arguments, setup, imported) + [ON_TABLE] * arguments.on_table
    stand = VirtualStand(profile, setup, config.virtual.noise_dbfs) if config.audio.backend == "virtual" else None
    _check_options(arguments, config, needs_turning=stand is None and not {*steps} <= {OPEN, OPEN_AGAIN})
    # An unattended run never resumes: on a production line, the next run is another device.
    saved = None if arguments.yes else SavedTakes(output.with_name(f"{output.stem}.takes"), profile)
    level = LevelSearch(KnownLevel().recall(config), arguments.level, config.sweep.max_level_dbfs)
    guide = Guide(
        profile=profile,
        setup=setup,
        backend=stand or open_backend(config, profile),
        dialogue=terminal,
        place=_placing(arguments.turn_command, stand),
        attended=not arguments.yes,
        level=level.insisting_on(CALIBRATION_SNR_DB),
        caution=lambda: _quiet_hours_caution(config),
        duration_s=config.sweep.duration_s,
        saved=saved,
    )
    if stand:
        terminal.say("This device is virtual, and moves by itself.")
    if remote := [own.device for own in setup.each() if own.device.loudspeaker.is_remote]:
        terminal.say(remote_note(remote))
    elif not arguments.yes and not arguments.on_table:
        terminal.say("If the device will stand on furniture, --on-table adds a take that helps there.")
    numba_cache.load(config.state_dir)  # any compiling comes before the card is taken and the music paused
    finished = False
    try:
        # Held throughout, so that a running service does not measure a device that is being carried about.
        with (
            nullcontext() if stand else card_lock(),
            paused(config.player, config.state_dir),
            remembering_level(config, guide.level),
        ):
            outcome = guide.run(steps, imported)
        yield outcome
        finished = outcome.verdict != "fail"
        _advise_on_level(guide, config, terminal)
    finally:
        if arguments.keep_takes and guide.recordings:
            SavedTakes(arguments.keep_takes, profile).store(guide.excitation, guide.recordings)
        if saved and finished:
            saved.remove()
        elif saved:
            _offer_to_store(guide, saved, terminal)


def _offer_to_store(guide: Guide, saved: SavedTakes, terminal: Terminal) -> None:
    """The takes hold sound from the room, so they reach the disk only if the user says so."""
    question = (
        f"\nStore the good takes ({len(guide.recordings)}) in {saved.folder}, so that this run can be resumed? "
        "They hold sound from the room, and only you can read them. [y/N]"
    )
    with suppress(MeasurementError, OSError):  # the input has ended or the terminal has gone, so nobody has said yes
        if guide.recordings and terminal.ask(question, "ny") == "y":
            saved.store(guide.excitation, guide.recordings)
    if saved.resumable():
        terminal.say(f"\nThe stored takes stay in {saved.folder}. Run the same command to resume, or delete it.")


def _quiet_hours_caution(config: Config) -> str | None:
    if config.schedule.is_quiet_at(datetime.now().time()):
        return f"These are the quiet hours, {config.schedule.quiet_hours}, and this take plays a sweep all the same."
    return None


def _steps(arguments: argparse.Namespace, setup: Setup, imported: Imported | None) -> list[Step]:
    """Those that are possible: a remote loudspeaker cannot be turned before a wall, or put on a table."""
    in_cabinet = [own.device for own in setup.each() if not own.device.loudspeaker.is_remote]
    needless = [name for name in ("angles", "on_table") if getattr(arguments, name)]
    if needless and not in_cabinet:
        note = remote_note([own.device for own in setup.each()])
        raise InputError("bad_usage", f"{note} Leave {flag(needless[0])} out.")
    if arguments.quick or not in_cabinet:
        return [OPEN, OPEN_AGAIN]
    for device in in_cabinet:
        check_distance(device, setup.wall_distance_m)
    azimuths = arguments.angles or (IMPORT_ANGLES_DEG if imported else FULL_CIRCLE_DEG)
    if len(azimuths) > MAX_WALL_TAKES:
        raise InputError("bad_usage", f"--angles lists over {MAX_WALL_TAKES} angles. 12 are enough.")
    if imported is None:
        circle.completed(np.array(azimuths, float))
    in_the_open = [OPEN] if len(in_cabinet) == len(setup.each()) else [OPEN, OPEN_AGAIN]  # the remote ones' only check
    return [*in_the_open, *map(Step.before_wall, azimuths)]


def _check_options(arguments: argparse.Namespace, config: Config, needs_turning: bool) -> None:
    least, most = LEVEL_RANGE_DBFS[0], config.sweep.max_level_dbfs
    if arguments.level is not None and not least <= arguments.level <= most:
        raise InputError(
            "bad_setting",
            f"--level is {arguments.level:g}. Give dBFS from {least:g} to {most:g}, the config's sweep.max_level_dbfs.",
        )
    if arguments.yes and needs_turning and not arguments.turn_command:
        raise InputError("bad_usage", "With --yes, nobody turns the device. Give --turn-command, or --quick alone.")
    if (folder := arguments.keep_takes) and (os.path.lexists(folder) or not os.access(folder.parent, os.W_OK)):
        raise InputError("cannot_write", f"Cannot make {folder}. Name a new folder, in one that you may write to.")


def _placing(command: str | None, stand: VirtualStand | None) -> Callable[[Step], None]:
    try:
        words = shlex.split(command or "")
    except ValueError as error:
        raise InputError("bad_usage", f"--turn-command is no command line: {error}.") from None

    def place(step: Step) -> None:
        if words:
            away_from_wall = step.name if step == ON_TABLE else OPEN.name
            _turn([*words, away_from_wall if step.azimuth_deg is None else f"{step.azimuth_deg:g}"])
        if stand:
            stand.place(step)

    return place


def _turn(words: list[str]) -> None:
    try:
        subprocess.run(words, stdin=subprocess.DEVNULL, stdout=sys.__stderr__, timeout=TURN_DEADLINE_S, check=True)
    except (OSError, subprocess.SubprocessError) as error:
        raise MeasurementError("turn_failed", f"The device was not turned: {error}") from None


def _advise_on_level(guide: Guide, config: Config, terminal: Terminal) -> None:
    """The service keeps to a level that the config sets, which nothing has tried until now."""
    peak = max(float(np.abs(guide.profile.channels.microphones(heard)).max()) for heard in guide.recordings.values())
    clipping_dbfs = 20 * float(np.log10(np.abs(guide.excitation).max() / peak))
    if config.sweep.level_dbfs is not None and config.sweep.level_dbfs > clipping_dbfs - SPARE_DB:
        terminal.say(
            f"At the config's {config.sweep.level_dbfs:g} dBFS the microphones may clip. "
            f"Set level_dbfs = {np.floor(clipping_dbfs - SPARE_DB):.0f} under [sweep] in {config.path}, or remove it."
        )
