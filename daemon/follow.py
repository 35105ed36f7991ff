"""Keeps a player's filter file in step with the service's correction."""

import logging
import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from wallsense.daemon.protocol.messages import Message
from wallsense.drivers.files.atomic import write_atomically
from wallsense.drivers.players.export import export
from wallsense.drivers.players.export_settings import ExportSettings
from wallsense.dsp.correction.design import CORRECTION_FORMAT, Correction
from wallsense.dsp.errors import InputError

RELOAD_DEADLINE_S = 30.0
RETRY_RANGE_S = (2.0, 300.0)  # doubling: at boot the player may come up later than we do

log = logging.getLogger(__name__)


def follow(
    messages: Iterable[tuple[str, Message]], output: Path, settings: ExportSettings, reload_command: Sequence[str]
) -> None:
    """Write and reload for the first correction, and then for each that would sound different.

    `messages` should hold `status` too: a write or a reload that failed is tried again on its heartbeats.
    """
    wanted: Correction | None = None
    due_s, wait_s = None, RETRY_RANGE_S[0]
    for topic, message in messages:
        if topic == "correction":
            correction = _correction(message, settings)
            if correction is not None and correction != wanted:
                wanted, due_s, wait_s = correction, time.monotonic(), RETRY_RANGE_S[0]
        elif message.get("state") == "unreachable":
            log.warning("The service does not answer. %s stays as it is until it does.", output)
        if wanted is None or due_s is None or time.monotonic() < due_s:
            continue
        try:
            write_atomically(output, export(wanted, settings))
            log.info("Wrote %s.", output)
            if reload_command:
                _reload(reload_command)
            due_s = None
        except InputError as error:
            log.warning("%s Trying again in %g s or more. [%s]", error.message, wait_s, error.code)
            due_s, wait_s = time.monotonic() + wait_s, min(2 * wait_s, RETRY_RANGE_S[1])


def _correction(message: Message, settings: ExportSettings) -> Correction | None:
    with suppress(KeyError, TypeError, ValueError):
        if message["format"] == CORRECTION_FORMAT:
            correction = Correction.from_json(message)
            # Only JSON holds the facing azimuth, and a reload for nothing would interrupt the music.
            return correction if settings.format == "json" else replace(correction, facing_azimuth_deg=None)
    log.warning("A correction in an unknown form was passed over. Update wallsense on this machine.")
    return None


def _reload(command: Sequence[str]) -> None:
    try:
        # In a group of its own, so that the deadline also ends what it started.
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=sys.__stderr__, process_group=0)
    except OSError as error:
        raise _reload_failed(command, f"cannot be run ({error.strerror})") from None
    try:
        status = process.wait(RELOAD_DEADLINE_S)
    except subprocess.TimeoutExpired:
        raise _reload_failed(command, f"did not end within {RELOAD_DEADLINE_S:g} s") from None
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()
    if status:
        raise _reload_failed(command, f"ended with status {status}")


def _reload_failed(command: Sequence[str], cause: str) -> InputError:
    advice = "Check follow.reload_command: it is a program and its arguments, with no shell."
    return InputError("reload_failed", f"The reload command {command[0]!r} {cause}. {advice}")
