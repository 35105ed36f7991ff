"""The follower's targets: whatever has to hold the filter.

That is a file with its reload command, a running CamillaDSP, or a running PipeWire. `targets_for` chooses them from the
config. Each takes a filter, and says what has become of it.

The modules that need the YAML and websocket libraries are imported where they are used, so that a follower for any
other player than CamillaDSP never loads them.
"""

import logging
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

from wallsense.base.errors import InputError
from wallsense.daemon.protocol.followers import ReportedState
from wallsense.drivers.files.saving import FileWatch, stamp
from wallsense.drivers.players.adapting import LOUDER_UNSTEERED, Playable
from wallsense.drivers.players.camilladsp import join
from wallsense.drivers.players.camilladsp.config import CannotJoin, Config, is_steering, sample_rate
from wallsense.drivers.players.camilladsp.fir import fir_path, is_bypassed, with_fir
from wallsense.drivers.players.camilladsp.join import joined, joined_nearest
from wallsense.drivers.players.export import (
    at_any_rate,
    holds_steering,
    joined_config,
    read_existing,
    write_correction,
)
from wallsense.drivers.players.export_settings import ExportSettings, FollowConfig
from wallsense.drivers.players.pausing import run_command
from wallsense.drivers.players.pipewire import live
from wallsense.drivers.players.pipewire.drop_in import declared_layout
from wallsense.drivers.players.pipewire.live import Holding, fade_to, holding
from wallsense.drivers.players.pipewire.routing import (
    check_running_layout,
    check_running_outputs,
    programs_past_our_sink,
)
from wallsense.drivers.players.pipewire.tools import dump, failure
from wallsense.dsp.correction.equaliser import Correction
from wallsense.dsp.steering.filters import Steering

RELOAD_DEADLINE_S = 30.0  # how long `follow.reload_command` may run
CAMILLADSP_CHECK_S = 2.0  # CamillaDSP is checked often, because a reload drops the filter that came over the websocket
PIPEWIRE_CHECK_S = 5.0  # how often we look whether PipeWire holds the filter, and whether the music passes it
DROP_IN_CHECK_S = 30.0  # the drop-in takes its channels from the card, which may come later
MIN_BYPASS_S = 3.0  # a sound that goes past our sink for less than this is an alert, and not music
# A FIR for CamillaDSP is written for each of these sample rates, and for `follow.sample_rate`.
FIR_RATES = (
    8000, 16_000, 32_000,
    11_025, 22_050, 44_100, 88_200, 176_400, 352_800,
    12_000, 24_000, 48_000, 96_000, 192_000, 384_000,
)  # fmt: skip

log = logging.getLogger(__name__)


class Outcome(NamedTuple):
    """What has become of a filter in one target."""

    state: ReportedState
    advice: str | None = None


class Target(ABC):
    """A file or a running player that should hold the correction or the steering."""

    check_every_s = math.inf  # how often `apply` is repeated while the filter stays the same
    is_player = True  # False for a file, which cannot show what is played

    @property
    @abstractmethod
    def name(self) -> str:
        """What the status calls it."""

    @property
    def holds_facing(self) -> bool:
        """Whether the target stores `facing_azimuth_deg`, and so needs an update when only that has changed."""
        return False

    @abstractmethod
    def apply(self, playable: Playable, on_change: Callable[[], None] = lambda: None) -> Outcome:
        """Give the target this filter. `on_change` is called if a player's sound starts to change.

        Raises:
            InputError: if it failed, and should be tried again.
        """

    def has_lost(self, playable: Playable) -> bool:
        """Whether the target no longer holds this filter. It is called after every message, and must be cheap."""
        return False


def targets_for(config: FollowConfig) -> list[Target]:
    """The targets that `[follow]` asks for.

    The file comes first, so that a player that restarts during an update finds the new filter there.
    """
    settings = config.export
    is_fir, is_pipewire = settings.format == "wav", settings.format == "pipewire"
    if config.camilladsp_config and not is_fir:
        raise InputError(
            "bad_usage",
            "follow.camilladsp_config is only for a .wav output. To add biquads to a CamillaDSP config, name that "
            "config as follow.output instead.",
        )
    if not config.output and (is_fir or is_pipewire or not config.websocket):
        raise InputError("bad_usage", "--follow needs a file to write. Give --output, or follow.output in the config.")

    fir_rates: set[int] = set()
    if is_fir and (config.camilladsp_config or config.websocket):
        fir_rates = {*FIR_RATES, settings.sample_rate}
    elif is_fir and config.reload_command:
        log.info("If the player is CamillaDSP, set follow.camilladsp_config: a reload alone does not reread a FIR.")

    targets: list[Target] = []
    if config.output:
        file = OutputFile(config.output, settings, config.reload_command, config.camilladsp_config, fir_rates)
        targets.append(file)
        if is_pipewire and not config.reload_command:
            file.check_every_s = DROP_IN_CHECK_S
            targets.append(RunningPipeWire(config.output, settings))
    if config.websocket and not is_pipewire:
        targets.append(RunningCamillaDsp(config.websocket, settings, config.output if is_fir else None))
    return targets


@dataclass
class OutputFile(Target):
    """The file `follow.output`, and the command that makes the player read it."""

    path: Path
    settings: ExportSettings
    reload_command: tuple[str, ...] = ()
    camilladsp_config: Path | None = None  # a config that reads `path` as a FIR
    fir_rates: Collection[int] = ()  # the sample rates for which a further FIR is written beside `path`
    _config_watch: FileWatch = field(default_factory=FileWatch, init=False)
    is_player = False

    @property
    def name(self) -> str:
        return str(self.path.absolute())

    @property
    def holds_facing(self) -> bool:
        return self.settings.format == "json"

    def apply(self, playable: Playable, on_change: Callable[[], None] = lambda: None) -> Outcome:
        if isinstance(playable, Correction) and holds_steering(self.path):
            raise InputError(
                "still_steering",
                f"{self.path} still holds the last steering, which is no longer updated. {LOUDER_UNSTEERED}. Turn the "
                f"volume down, run `wallsense correct --current --format {self.settings.format} -o {self.path}`, and "
                "restart the player.",
            )
        if self.fir_rates:
            playable = _for_users_conv(playable)
        stamp_before = stamp(self.path)
        backup = write_correction(self.path, playable, self.settings)
        if stamp(self.path) != stamp_before:
            _log_written(self.path, backup)
        for rate in self.fir_rates:
            _write_fir(self.path, playable, self.settings, rate)
        if self.camilladsp_config:
            from wallsense.drivers.players.camilladsp.config_file import edit_file

            backup = edit_file(self.camilladsp_config, partial(self._wanted_config, playable))
            _log_written(self.camilladsp_config, backup)
        if self.reload_command:
            cause = run_command("follow.reload_command", self.reload_command, RELOAD_DEADLINE_S)
            if cause:
                raise InputError("reload_failed", cause)
        return Outcome("handed_over")

    def has_lost(self, playable: Playable) -> bool:
        """Whether the CamillaDSP config has been rewritten without our part, as a program that starts it may do."""
        config_path = self.path if self.settings.format == "camilladsp" else self.camilladsp_config
        if not config_path or not self._config_watch.has_changed(config_path):
            return False
        from wallsense.drivers.players.camilladsp.config_file import needs_edit

        try:
            return needs_edit(config_path, partial(self._wanted_config, playable))
        except InputError:
            return True  # `apply` will meet the same error, and report it

    def _wanted_config(self, playable: Playable, config: Any) -> Config:
        """What a CamillaDSP config should become to hold this filter itself, or to read it from our FIR."""
        if not self.camilladsp_config:
            return joined_config(config, playable)
        wanted = with_fir(config, self.camilladsp_config.parent, self.path, _for_users_conv(playable))
        rate = sample_rate(config)
        if rate and rate not in self.fir_rates:
            raise CannotJoin(f"it runs at the unusual rate of {rate} Hz. Set follow.sample_rate to that")
        return wanted


@dataclass(frozen=True)
class RunningCamillaDsp(Target):
    """A CamillaDSP that is reached over its websocket."""

    address: str
    settings: ExportSettings
    fir_file: Path | None  # the FIR that its config reads, or None to put the filter into its config
    check_every_s = CAMILLADSP_CHECK_S

    @property
    def name(self) -> str:
        return f"CamillaDSP at {self.address}"

    def apply(self, playable: Playable, on_change: Callable[[], None] = lambda: None) -> Outcome:
        from wallsense.drivers.players.camilladsp.live import update_running

        running = update_running(self.address, partial(self._new_configs, playable), on_change)
        if running.was_changed:
            log.info("Gave %s the filter.", self.name)
        if is_bypassed(running.config):
            return Outcome(
                "bypassed",
                f"{self.name} has the filter, but its pipeline does not run it. Give it a step that is not bypassed.",
            )
        if isinstance(playable, Correction) and not self.fir_file:
            _, is_whole = joined_nearest(running.config, playable, running.version)
            if not is_whole:
                return Outcome("failed", join.TOO_FEW_SLOTS)
        return Outcome("changing" if running.is_starting else "applied")

    def _new_configs(self, playable: Playable, running: Any, version: int) -> Iterator[Config]:
        from wallsense.drivers.players.camilladsp.live import glide, steer

        if isinstance(playable, Correction) and is_steering(running):
            raise InputError(
                "still_steering",
                f"CamillaDSP at {self.address} still plays the last steering, which is no longer updated. "
                f"{LOUDER_UNSTEERED}. When its config file holds no steering, turn the volume down and restart it.",
            )
        if self.fir_file:
            rate = running["devices"]["samplerate"]
            wanted = with_fir(running, self.fir_file.parent, self.fir_file, _for_users_conv(playable), rate)
            if wanted != running:
                _write_fir(self.fir_file, playable, self.settings, rate)
                yield wanted
        elif isinstance(playable, Steering):
            yield from steer(running, playable, version)
        else:
            wanted = joined(running, playable, version)
            if wanted != running:
                yield from glide(running, wanted)


@dataclass
class RunningPipeWire(Target):
    """Our sink in the PipeWire of this user's session."""

    drop_in: Path
    settings: ExportSettings
    _last_given: Playable | None = field(default=None, init=False)
    _bypassed_since_s: float = field(default=math.inf, init=False)  # on the monotonic clock
    check_every_s = PIPEWIRE_CHECK_S

    @property
    def name(self) -> str:
        return "PipeWire"

    def apply(self, playable: Playable, on_change: Callable[[], None] = lambda: None) -> Outcome:
        is_repeat, self._last_given = playable == self._last_given, playable
        adapted = _at_any_rate(playable, self.settings)
        if is_repeat:
            with dump() as objects:
                held = holding(objects, adapted)
                if held.is_held or not held.is_playing:  # a silent sink may not show what it was given
                    return self._outcome(objects, playable, held)
        self._last_given = None
        if fade_to(adapted, on_change):
            log.info("Faded PipeWire to the new filter.")
        self._last_given = playable
        with dump() as objects:
            return self._outcome(objects, playable, holding(objects, adapted))

    def _outcome(self, objects: list[Any], playable: Playable, held: Holding) -> Outcome:
        layout, device = declared_layout(read_existing(self.drop_in)), self.settings.playback_device
        if isinstance(playable, Steering):
            check_running_outputs(objects, playable, layout, device)
        else:
            check_running_layout(objects, layout)
        if not held.is_held and held.is_playing:
            raise failure("did not take the new filter")

        programs, now_s = programs_past_our_sink(objects, device), time.monotonic()
        self._bypassed_since_s = min(self._bypassed_since_s, now_s) if programs else math.inf
        if now_s - self._bypassed_since_s >= MIN_BYPASS_S:
            return Outcome(
                "bypassed",
                f"The sound of {' and '.join(programs)} goes straight to the sound card. Choose the output "
                '"Boundary correction" there, or make that the default with `wpctl set-default`.',
            )
        if not held.is_whole:
            return Outcome("failed", live.TOO_FEW_SLOTS)
        return Outcome("applied" if held.is_held else "handed_over")


_at_any_rate = lru_cache(maxsize=1)(at_any_rate)  # each check asks for the same again


def _for_users_conv(playable: Playable) -> Correction:
    """The correction for a Conv filter of the user's. Such a filter has one channel, so a steering is refused."""
    if isinstance(playable, Steering):
        raise InputError(
            "cannot_join",
            "A steering cannot go to CamillaDSP as a .wav file, so the old filter plays on. Take your Conv filter of "
            "that file out of its config, and name the config as follow.output.",
        )
    return playable


def _write_fir(output: Path, playable: Playable, settings: ExportSettings, rate: int) -> None:
    write_correction(fir_path(output, rate), playable, replace(settings, sample_rate=rate))


def _log_written(path: Path, backup: Path | None) -> None:
    log.info("Wrote %s.%s", path, f" The original is kept as {backup}." if backup else "")
