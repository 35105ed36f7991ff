"""`wallsense calibrate` with a sound card: everything that the `Guide` needs from the world around it.

That is the list of takes, a terminal to talk through, the command that moves a turntable, and the card itself, which is
locked and has its music paused throughout. The takes hold sound from the room, so they reach the disk only if the user
asks for that.
"""

import argparse
import os
import shlex
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from datetime import datetime
from pathlib import Path

import numpy as np

from wallsense.calibration.importing.directivity import ImportedDirectivity
from wallsense.calibration.level_search import CALIBRATION_SNR_DB, LevelSearch
from wallsense.calibration.procedure.guide import Guide, VirtualStand
from wallsense.calibration.procedure.outcome import Outcome
from wallsense.calibration.procedure.pulses import complete_circle
from wallsense.calibration.procedure.steps import MAX_WALL_TAKES, ON_TABLE, OPEN, OPEN_AGAIN, SavedTakes, Setup, Step
from wallsense.calibration.procedure.wall_take import check_distance
from wallsense.calibration.profile import Profile
from wallsense.cli.commands import flag
from wallsense.cli.plots.pictures import plot_refusal
from wallsense.cli.service_options import UnsteeredCard, check_level, last_correction, remembering_level
from wallsense.cli.terminal import Terminal
from wallsense.daemon.config import Config
from wallsense.daemon.level import KnownLevel
from wallsense.daemon.worker.measurement import load_compiled_code, open_backend
from wallsense.drivers.cards.lock import card_lock
from wallsense.drivers.players.pausing import paused
from wallsense.dsp.device import REMOTE_M, DeviceModel
from wallsense.dsp.errors import InputError, MeasurementError
from wallsense.dsp.take import Recorded

DEFAULT_DISTANCE_M = 0.5
FULL_CIRCLE_DEG = range(0, 360, 30)
# The wall's azimuths if the directivity is imported. One take would time it. Three also check one another, and show
# whether its left and right are swapped.
IMPORT_ANGLES_DEG = (0, 90, 240)
TURN_DEADLINE_S = 120.0  # For `--turn-command`.
HEADROOM_DB = 6.0  # The service's sweeps should stay this far below clipping, since a corner is louder than one wall.


@contextmanager
def live_calibration(
    arguments: argparse.Namespace,
    config: Config,
    profile: Profile,
    output: Path,
    temperature_c: float,
    imported: ImportedDirectivity | None,
) -> Iterator[Outcome]:
    """Make the takes, and yield their outcome for the block to save.

    Takes that were stored for resuming are deleted only once the block has saved a good profile. If it has not, the
    user is asked whether to store this run's.
    """
    distance_m = DEFAULT_DISTANCE_M if arguments.wall_distance is None else arguments.wall_distance
    setup = Setup(profile.model, distance_m, temperature_c, arguments.loudspeaker, last_correction(config))
    steps = _steps(arguments, setup, imported)
    if arguments.on_table:
        steps.append(ON_TABLE)
    stand = VirtualStand(profile, setup, config.virtual.noise_dbfs) if config.audio.backend == "virtual" else None
    must_be_moved = stand is None and any(step not in (OPEN, OPEN_AGAIN) for step in steps)
    _check_options(arguments, config, must_be_moved)
    # An unattended run never resumes: on a production line, the next run is of another device.
    saved = None if arguments.yes else SavedTakes(output.with_name(f"{output.stem}.takes"), profile)
    level = LevelSearch(KnownLevel().recall(config), arguments.level, config.sweep.max_level_dbfs)
    terminal = Terminal()
    guide = Guide(
        profile=profile,
        setup=setup,
        backend=stand or UnsteeredCard(open_backend(config, profile), config, profile),
        dialogue=terminal,
        place=_placer(arguments.turn_command, stand),
        attended=not arguments.yes,
        level=level.insisting_on(CALIBRATION_SNR_DB),
        caution=lambda: _quiet_hours_caution(config),
        duration_s=config.sweep.duration_s,
        saved=saved,
    )
    if stand:
        terminal.say("This device is virtual, and moves by itself.")
    if remote := [own.device for own in setup.each() if own.device.loudspeaker.is_remote]:
        terminal.say(_remote_note(remote))
    elif not arguments.yes and not arguments.on_table:
        terminal.say("If the device will stand on furniture, --on-table adds a take that helps there.")
    load_compiled_code(config.state_dir)  # any compiling is done before the card is locked and the music paused

    succeeded = False
    try:
        # The lock is held throughout, so that a running service does not measure a device that is being carried about.
        with (
            nullcontext() if stand else card_lock(),
            paused(config.player, config.state_dir),
            remembering_level(config, guide.level),
        ):
            outcome = guide.run(steps, imported)
        yield outcome
        succeeded = outcome.verdict != "fail"
        _advise_on_level(guide, config, terminal)
    except MeasurementError as error:
        if arguments.plot and (guide.refused or error.code != "stopped"):
            refusal, recording = guide.refused or (error, None)
            recorded = Recorded(recording, profile.model.sample_rate, guide.excitation)
            plot_refusal(arguments.plot, refusal, profile, recorded, "Calibration")
        raise
    finally:
        if arguments.keep_takes and guide.recordings:
            SavedTakes(arguments.keep_takes, profile).store(guide.excitation, guide.recordings)
        if saved and succeeded:
            saved.remove()
        elif saved:
            _offer_to_store(guide, saved, terminal)


def _steps(arguments: argparse.Namespace, setup: Setup, imported: ImportedDirectivity | None) -> list[Step]:
    """The takes in the open and before the wall. A remote loudspeaker cannot be turned with the array, so gets none."""
    devices = [own.device for own in setup.each()]
    in_cabinet = [device for device in devices if not device.loudspeaker.is_remote]
    if not in_cabinet:
        for name in ("angles", "on_table"):
            if getattr(arguments, name):
                raise InputError("bad_usage", f"{_remote_note(devices)} Leave {flag(name)} out.")
    if arguments.quick or not in_cabinet:
        return [OPEN, OPEN_AGAIN]

    for device in in_cabinet:
        check_distance(device, setup.wall_distance_m)
    azimuths_deg = arguments.angles or (IMPORT_ANGLES_DEG if imported else FULL_CIRCLE_DEG)
    if len(azimuths_deg) > MAX_WALL_TAKES:
        raise InputError("bad_usage", f"--angles lists over {MAX_WALL_TAKES} angles. 12 are enough.")
    if imported is None:
        complete_circle(np.array(azimuths_deg, float))  # this raises if they leave too wide a gap
    steps = [OPEN]
    if len(in_cabinet) < len(devices):
        steps.append(OPEN_AGAIN)  # the only check that a remote loudspeaker can have
    return steps + [Step.before_wall(azimuth_deg) for azimuth_deg in azimuths_deg]


def _remote_note(devices: Sequence[DeviceModel]) -> str:
    """Why these remote loudspeakers get fewer takes. Each is given as a device of its own."""
    names = " and ".join(device.loudspeaker.name for device in devices)
    reason = f"over {REMOTE_M:g} m from the array, and cannot be turned with it."
    if len(devices) > 1:
        return f"Loudspeakers {names} are {reason} They are calibrated from the takes in the open alone."
    subject = f"Loudspeaker {names}" if devices[0].fed_separately else "The loudspeaker"
    return f"{subject} is {reason} It is calibrated from the takes in the open alone."


def _check_options(arguments: argparse.Namespace, config: Config, must_be_moved: bool) -> None:
    check_level(arguments.level, config)
    if arguments.yes and must_be_moved and not arguments.turn_command:
        raise InputError("bad_usage", "With --yes, nobody turns the device. Give --turn-command, or --quick alone.")
    folder = arguments.keep_takes
    if folder and (os.path.lexists(folder) or not os.access(folder.parent, os.W_OK)):
        raise InputError("cannot_write", f"Cannot make {folder}. Name a new folder, inside one that you may write to.")


def _placer(turn_command: str | None, stand: VirtualStand | None) -> Callable[[Step], None]:
    """The function that moves the device before each take, by the user's command and on the virtual stand."""
    try:
        words = shlex.split(turn_command or "")
    except ValueError as error:
        raise InputError("bad_usage", f"--turn-command is not a valid command line: {error}.") from None

    def place(step: Step) -> None:
        if words:
            _run_turn_command(words, step)
        if stand:
            stand.place(step)

    return place


def _run_turn_command(words: list[str], step: Step) -> None:
    where = ON_TABLE.name if step == ON_TABLE else OPEN.name
    if step.azimuth_deg is not None:
        where = f"{step.azimuth_deg:g}"
    try:
        # The command's output goes to standard error, so that it cannot get into our JSON.
        subprocess.run(
            [*words, where], stdin=subprocess.DEVNULL, stdout=sys.__stderr__, timeout=TURN_DEADLINE_S, check=True
        )
    except (OSError, subprocess.SubprocessError) as error:
        raise MeasurementError("turn_failed", f"The device was not turned: {error}") from None


def _quiet_hours_caution(config: Config) -> str | None:
    if config.schedule.is_quiet_at(datetime.now().time()):
        return f"These are the quiet hours, {config.schedule.quiet_hours}, and this take plays a sweep all the same."
    return None


def _advise_on_level(guide: Guide, config: Config, terminal: Terminal) -> None:
    """Warn if the takes show that the config's fixed level may clip. The service would play it regardless."""
    peak = max(float(np.abs(guide.profile.channels.microphones(one)).max()) for one in guide.recordings.values())
    safe_dbfs = 20 * float(np.log10(np.abs(guide.excitation).max() / peak)) - HEADROOM_DB
    if config.sweep.level_dbfs is not None and config.sweep.level_dbfs > safe_dbfs:
        terminal.say(
            f"At the config's {config.sweep.level_dbfs:g} dBFS the microphones may clip. "
            f"Set level_dbfs = {np.floor(safe_dbfs):.0f} under [sweep] in {config.path}, or remove it."
        )


def _offer_to_store(guide: Guide, saved: SavedTakes, terminal: Terminal) -> None:
    question = (
        f"\nStore the good takes ({len(guide.recordings)}) in {saved.folder}, so that this run can be resumed? "
        "They hold sound from the room, and only you can read them. [y/N]"
    )
    with suppress(MeasurementError, OSError):  # the input has ended or the terminal has gone, so nobody has said yes
        if guide.recordings and terminal.ask(question, "ny") == "y":
            saved.store(guide.excitation, guide.recordings)
    if saved.resumable():
        terminal.say(f"\nThe stored takes stay in {saved.folder}. Run the same command to resume, or delete it.")
