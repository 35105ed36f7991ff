"""What a follower keeps up to date: a file with its reload command, and a player while it runs.

The correction as a FIR that CamillaDSP reads.

It plays a FIR at whatever rate it runs, so there is a copy for each rate. It reads one again only when its filter's
definition changes, so the description names the correction.
"""

import logging
import math
import re
import zlib
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from wallsense.drivers.files.saving import FileWatch, stamp
from wallsense.drivers.players.camilladsp.config import CannotJoin, Config, includes, parts, sample_rate
from wallsense.drivers.players.camilladsp.join import joined
from wallsense.drivers.players.camilladsp.live import glide
from wallsense.drivers.players.export import beginning_of, for_any_rate, write_correction
from wallsense.drivers.players.export_settings import ExportSettings, FollowConfig
from wallsense.drivers.players.pausing import run_command
from wallsense.drivers.players.pipewire.crossfade import fade_to
from wallsense.drivers.players.pipewire.sinks import RESTART, declared_layout, failed, running_layout
from wallsense.dsp.correction.design import Correction
from wallsense.dsp.errors import InputError

FIR_RATES = (8000, 16_000, 32_000, *(round(base * 2**octave) for base in (44_100, 48_000) for octave in range(-2, 4)))
ANY_RATE = "$samplerate$"  # in a file's name, CamillaDSP puts its rate for this
MARK = re.compile(r" ?\(wallsense [0-9a-f]{8}\)")


def write_copy(output: Path, correction: Correction, settings: ExportSettings, rate: int) -> None:
    write_correction(_copy(output, rate), correction, replace(settings, sample_rate=rate))


def config_reading_fir(
    config: Any, folder: Path, output: Path, correction: Correction, rate: int | str = ANY_RATE
) -> Config:
    """The config, with the copy for `rate` in place of `output` or any other copy. File names start at `folder`."""
    # An earlier release named its copies by eight hexadecimal digits.
    labels = rf"\.(\d{{4,6}}|{re.escape(ANY_RATE)}|[0-9a-f]{{8}})"
    ours = re.compile(rf"{re.escape(output.stem)}({labels})?{re.escape(output.suffix)}")

    def reads_ours(definition: Any) -> bool:
        name = includes(definition, {"type": "Conv", "parameters": {}}) and definition["parameters"].get("filename")
        if not isinstance(name, str) or not name.isprintable():
            return False
        return bool(ours.fullmatch(Path(name).name)) and (folder / name).parent.resolve() == output.parent.resolve()

    def updated(definition: Config) -> Config:
        theirs = MARK.sub("", str(definition.get("description") or ""))
        description = f"{theirs} (wallsense {zlib.crc32(repr(correction).encode()):08x})".lstrip()
        parameters = definition["parameters"] | {"filename": str(_copy(output, rate))}
        return definition | {"description": description, "parameters": parameters}

    filters = parts(config)[0]
    if not (new := {name: updated(definition) for name, definition in filters.items() if reads_ours(definition)}):
        raise CannotJoin(f"none of its Conv filters reads {output}. Add one, or use the format camilladsp")
    return dict(config, filters=filters | new)


def _copy(output: Path, rate: int | str) -> Path:
    """Beside it, as `NAME.48000.wav`."""
    return output.absolute().with_name(f"{output.stem}.{rate}{output.suffix}")


RELOAD_DEADLINE_S = 30.0
PIPEWIRE_CHECK_S = 30.0  # seldom: after a restart it has the filter from the file

log = logging.getLogger(__name__)


class Target(ABC):
    check_every_s = math.inf  # how often `apply` is repeated, for a player that can lose what it was given

    @property
    def holds_facing(self) -> bool:
        return False

    @abstractmethod
    def apply(self, correction: Correction) -> None:
        """Raises InputError if that has to be tried again."""

    def has_lost(self, correction: Correction) -> bool:
        """Whether `apply` is due at once. This is asked often, and must be cheap."""
        return False


def targets_for(config: FollowConfig) -> list[Target]:
    """The file comes first, so that a player that restarts meanwhile finds the new filter."""
    form, targets = config.export.format, list[Target]()
    if config.camilladsp_config and form != "wav":
        raise InputError("bad_usage", "follow.camilladsp_config is for a FIR. To join a config, make it the output.")
    rates: set[int] = set()
    if form == "wav" and (config.camilladsp_config or config.websocket):
        rates = {*FIR_RATES, config.export.sample_rate}
    elif form == "wav" and config.reload_command:
        log.info("If the player is CamillaDSP, set follow.camilladsp_config: a reload alone reads no FIR again.")
    if config.output:
        targets.append(OutputFile(config.output, config.export, config.reload_command, config.camilladsp_config, rates))
    elif form in ("wav", "pipewire") or not config.websocket:
        raise InputError("bad_usage", "--follow needs a file to write. Give --output, or follow.output in the config.")
    if form == "pipewire":
        if config.output and not config.reload_command:
            targets[0].check_every_s = PIPEWIRE_CHECK_S  # the card, whose channels the file takes, may come later
            targets.append(RunningPipeWire(config.output, config.export))
    elif config.websocket:
        targets.append(RunningCamillaDsp(config.websocket, config.export, config.output if form == "wav" else None))
    return targets


@dataclass
class OutputFile(Target):
    path: Path
    settings: ExportSettings
    reload_command: tuple[str, ...] = ()
    camilladsp_config: Path | None = None  # which reads `path` as a FIR
    fir_rates: Collection[int] = ()  # at which a FIR gets copies, for CamillaDSP
    _watch: FileWatch = field(default_factory=FileWatch, init=False)

    @property
    def holds_facing(self) -> bool:
        return self.settings.format == "json"

    def apply(self, correction: Correction) -> None:
        before, original = stamp(self.path), write_correction(self.path, correction, self.settings)
        if stamp(self.path) != before:
            _log_written(self.path, original)
        for rate in self.fir_rates:
            write_copy(self.path, correction, self.settings, rate)
        if self.camilladsp_config:
            from wallsense.drivers.players.camilladsp.config_file import edit_file

            _log_written(self.camilladsp_config, edit_file(self.camilladsp_config, partial(self._edit, correction)))
        command = self.reload_command
        if command and (failure := run_command("follow.reload_command", command, RELOAD_DEADLINE_S)):
            raise InputError("reload_failed", failure)

    def has_lost(self, correction: Correction) -> bool:
        """A program that starts CamillaDSP may write its config afresh."""
        path = self.path if self.settings.format == "camilladsp" else self.camilladsp_config
        if not path or not self._watch.has_changed(path):
            return False
        from wallsense.drivers.players.camilladsp.config_file import edited

        try:
            old, new = edited(path, partial(self._edit, correction))
        except InputError:
            return True  # and `apply` says why
        return new != old

    def _edit(self, correction: Correction, config: Any) -> Config:
        if not self.camilladsp_config:
            return joined(config, correction)
        wanted = config_reading_fir(config, self.camilladsp_config.parent, self.path, correction)
        if (rate := sample_rate(config)) and rate not in self.fir_rates:
            raise CannotJoin(f"it runs at the unusual rate of {rate} Hz. Set follow.sample_rate to that")
        return wanted


@dataclass(frozen=True)
class RunningCamillaDsp(Target):
    address: str
    settings: ExportSettings
    fir_file: Path | None  # None: the correction goes in as biquads
    check_every_s = 2.0  # a reload drops what came over the socket

    def apply(self, correction: Correction) -> None:
        from wallsense.drivers.players.camilladsp.live import update_running

        def steps(config: Any, version: int) -> Iterator[Config]:
            if self.fir_file:
                rate = config["devices"]["samplerate"]
                if (
                    wanted := config_reading_fir(config, self.fir_file.parent, self.fir_file, correction, rate)
                ) != config:
                    write_copy(self.fir_file, correction, self.settings, rate)
                    yield wanted
            elif (wanted := joined(config, correction, version)) != config:
                yield from glide(config, wanted)

        if update_running(self.address, steps):
            log.info("Gave CamillaDSP at %s the filter.", self.address)


@dataclass(frozen=True)
class RunningPipeWire(Target):
    drop_in: Path
    settings: ExportSettings
    check_every_s = PIPEWIRE_CHECK_S

    def apply(self, correction: Correction) -> None:
        if fade_to(for_any_rate(correction, self.settings)):
            log.info("Faded PipeWire to the new filter.")
        running, wanted = running_layout(), declared_layout(beginning_of(self.drop_in))
        if running and wanted and set(running) != set(wanted):
            raise failed(
                f"runs our sink with the channels {' '.join(running)}, but it needs {' '.join(wanted)}. "
                f"Restart it once: {RESTART}"
            )


def _log_written(path: Path, original: Path | None) -> None:
    log.info("Wrote %s.%s", path, f" The original is kept as {original}." if original else "")
