"""What a follower keeps up to date: a file with its reload command, and a player while it runs."""

import logging
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from wallsense.drivers.players.camilladsp import fir
from wallsense.drivers.players.camilladsp.config import Config, joined
from wallsense.drivers.players.commands import CommandFailed, explain, run_command
from wallsense.drivers.players.export_settings import ExportSettings, FollowConfig
from wallsense.drivers.players.output_file import write_correction
from wallsense.drivers.players.pipewire.crossfade import fade_to
from wallsense.dsp.correction.design import Correction
from wallsense.dsp.errors import InputError

RELOAD_DEADLINE_S = 30.0

log = logging.getLogger(__name__)


class Target(ABC):
    check_every_s = math.inf  # how often `apply` is repeated, for a player that can lose what it was given

    @property
    def holds_facing(self) -> bool:
        return False

    @abstractmethod
    def apply(self, correction: Correction) -> None:
        """Raises InputError if that has to be tried again."""


def targets_for(config: FollowConfig) -> list[Target]:
    """The file comes first, so that a player that restarts meanwhile finds the new filter."""
    form, targets = config.export.format, list[Target]()
    if config.camilladsp_config and form != "wav":
        raise InputError("bad_usage", "follow.camilladsp_config is for a FIR. To join a config, make it the output.")
    if form == "wav" and config.reload_command and not (config.camilladsp_config or config.websocket):
        log.info("If the player is CamillaDSP, set follow.camilladsp_config: it reloads a FIR only under a new name.")
    if config.output:
        targets.append(OutputFile(config.output, config.export, config.reload_command, config.camilladsp_config))
    elif form == "wav" or not config.websocket:
        raise InputError("bad_usage", "--follow needs a file to write. Give --output, or follow.output in the config.")
    if form == "pipewire":
        targets += [] if config.reload_command else [RunningPipeWire(config.export)]
    elif config.websocket:
        targets.append(RunningCamillaDsp(config.websocket, config.export, config.output if form == "wav" else None))
    return targets


@dataclass(frozen=True)
class OutputFile(Target):
    path: Path
    settings: ExportSettings
    reload_command: tuple[str, ...] = ()
    camilladsp_config: Path | None = None  # which reads `path` as a FIR

    @property
    def holds_facing(self) -> bool:
        return self.settings.format == "json"

    def apply(self, correction: Correction) -> None:
        _log_written(self.path, write_correction(self.path, correction, self.settings))
        if self.camilladsp_config:
            from wallsense.drivers.players.camilladsp.config_file import rename_fir_in_file

            copy = fir.write_copy(self.path, correction, self.settings)
            _log_written(self.camilladsp_config, rename_fir_in_file(self.camilladsp_config, self.path, copy))
        if self.reload_command:
            try:
                run_command(self.reload_command, RELOAD_DEADLINE_S)
            except CommandFailed as failure:
                message = explain("follow.reload_command", self.reload_command, failure)
                raise InputError("reload_failed", message) from None


@dataclass(frozen=True)
class RunningCamillaDsp(Target):
    address: str
    settings: ExportSettings
    fir_file: Path | None  # None: the correction goes in as biquads
    check_every_s = 2.0  # a reload drops what came over the socket

    def apply(self, correction: Correction) -> None:
        from wallsense.drivers.players.camilladsp.websocket import update_running

        def edit(config: Any, version: int) -> Config:
            if not self.fir_file:
                return joined(config, correction, step_a_channel=version < 3)
            copy = fir.write_copy(self.fir_file, correction, self.settings)
            return fir.reading(config, copy.parent, self.fir_file, copy)

        if update_running(self.address, edit):
            log.info("Gave CamillaDSP at %s the filter.", self.address)


@dataclass(frozen=True)
class RunningPipeWire(Target):
    settings: ExportSettings
    check_every_s = 30.0  # seldom: after a restart it has the filter from the file

    def apply(self, correction: Correction) -> None:
        if fade_to(correction, self.settings):
            log.info("Faded PipeWire to the new filter.")


def _log_written(path: Path, original: Path | None) -> None:
    log.info("Wrote %s.%s", path, f" The original is kept as {original}." if original else "")
