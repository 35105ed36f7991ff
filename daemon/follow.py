"""The follower: a subscriber that keeps a player's filter the same as the service's correction.

Whatever has to hold the correction is a target: a file with its reload command, a running CamillaDSP, or a running
PipeWire. `targets_for` chooses the targets from the config, and `follow` gives each of them every new correction. A
target that fails is tried again later. One that can lose its filter, as a player does when it restarts, is checked at
intervals.

The modules that need the YAML and websocket libraries are imported where they are used, so that a follower for any
other player than CamillaDSP never loads them.
"""

import logging
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from wallsense.base.errors import InputError
from wallsense.daemon.protocol.messages import Message
from wallsense.drivers.files.saving import FileWatch, stamp
from wallsense.drivers.players.adapting import playable_at_any_rate, with_flat_partner
from wallsense.drivers.players.camilladsp.config import CannotJoin, Config, sample_rate
from wallsense.drivers.players.camilladsp.join import fir_path, joined, with_fir
from wallsense.drivers.players.caps import capped_correction
from wallsense.drivers.players.export import read_existing, write_correction
from wallsense.drivers.players.export_settings import ExportSettings, FollowConfig
from wallsense.drivers.players.pausing import run_command
from wallsense.drivers.players.pipewire.graph import declared_layout
from wallsense.drivers.players.pipewire.live import check_running_layout, fade_to
from wallsense.dsp.correction.equaliser import Correction
from wallsense.dsp.correction.settings import CorrectionSettings

# The wait before a failed update is tried again doubles from the first value up to the second. Failing is normal at
# boot, when the player may come up later than the follower.
RETRY_RANGE_S = (2.0, 300.0)
RELOAD_DEADLINE_S = 30.0  # how long `follow.reload_command` may run
CAMILLADSP_CHECK_S = 2.0  # CamillaDSP is checked often, because a reload drops the filter that came over the websocket
PIPEWIRE_CHECK_S = 30.0  # PipeWire is checked seldom, because after a restart it has the filter from the drop-in
# A FIR for CamillaDSP is written for each of these sample rates, and for `follow.sample_rate`.
FIR_RATES = (
    8000, 16_000, 32_000,
    11_025, 22_050, 44_100, 88_200, 176_400, 352_800,
    12_000, 24_000, 48_000, 96_000, 192_000, 384_000,
)  # fmt: skip

log = logging.getLogger(__name__)


class Target(ABC):
    """A file or a running player that should hold the correction."""

    check_every_s = math.inf  # how often `apply` is repeated while the correction stays the same

    @property
    def holds_facing(self) -> bool:
        """Whether the target stores `facing_azimuth_deg`, and so needs an update when only that has changed."""
        return False

    @abstractmethod
    def apply(self, correction: Correction) -> None:
        """Give the target this correction. Raises InputError if that failed and should be tried again."""

    def has_lost(self, correction: Correction) -> bool:
        """Whether the target no longer holds this correction. It is called after every message, and must be cheap."""
        return False


def follow(
    messages: Iterable[tuple[str, Message]],
    targets: Sequence[Target],
    caps: Callable[[], CorrectionSettings],
    flat_partner: bool = False,
) -> None:
    """Give each target the first correction among `messages`, and then each one that differs from the last.

    `messages` yields pairs of topic and message. Retries and checks happen only after a message of some topic, so it
    must yield regularly. `caps` is called for each correction, and one that exceeds its result is not applied.
    """
    updaters = [_Updater(target) for target in targets]
    for topic, message in messages:
        if topic == "correction":
            try:
                correction = capped_correction(message, caps())
            except InputError as error:
                log.warning("%s [%s]", error.message, error.code)
            else:
                for updater in updaters:
                    updater.set_wanted(with_flat_partner(correction) if flat_partner else correction)
        elif message.get("state") == "unreachable":
            log.warning("The service does not answer. The filter stays as it is until it does.")
        for updater in updaters:
            updater.update_if_due()


@dataclass
class _Updater:
    """Keeps track of the correction that one target should hold, and of when to apply it next."""

    target: Target
    wanted: Correction | None = None
    due_s: float = math.inf  # on the monotonic clock
    retry_wait_s: float = 0.0
    last_error: str | None = None

    def set_wanted(self, correction: Correction) -> None:
        if not self.target.holds_facing:  # turning the speaker must not cause a reload, which can interrupt the music
            correction = replace(correction, facing_azimuth_deg=None)
        if correction != self.wanted:
            self.wanted = correction
            self.due_s = time.monotonic()
            self.retry_wait_s = RETRY_RANGE_S[0]

    def update_if_due(self) -> None:
        if self.wanted is None:
            return
        if time.monotonic() < self.due_s and not self.target.has_lost(self.wanted):
            return
        wait_s = self.target.check_every_s
        try:
            self.target.apply(self.wanted)
            self.last_error = None
        except InputError as error:
            if error.message != self.last_error:  # logged only once, because a player can be off for months
                log.warning("%s The follower will try again. [%s]", error.message, error.code)
            self.last_error = error.message
            wait_s = min(wait_s, self.retry_wait_s)
            self.retry_wait_s = min(2 * self.retry_wait_s, RETRY_RANGE_S[1])
        self.due_s = time.monotonic() + wait_s


# The targets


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
            file.check_every_s = PIPEWIRE_CHECK_S  # the drop-in takes its channels from the card, which may come later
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

    @property
    def holds_facing(self) -> bool:
        return self.settings.format == "json"

    def apply(self, correction: Correction) -> None:
        stamp_before = stamp(self.path)
        backup = write_correction(self.path, correction, self.settings)
        if stamp(self.path) != stamp_before:
            _log_written(self.path, backup)
        for rate in self.fir_rates:
            _write_fir(self.path, correction, self.settings, rate)
        if self.camilladsp_config:
            from wallsense.drivers.players.camilladsp.config_file import edit_file

            backup = edit_file(self.camilladsp_config, partial(self._wanted_config, correction))
            _log_written(self.camilladsp_config, backup)
        if self.reload_command:
            failure = run_command("follow.reload_command", self.reload_command, RELOAD_DEADLINE_S)
            if failure:
                raise InputError("reload_failed", failure)

    def has_lost(self, correction: Correction) -> bool:
        """Whether the CamillaDSP config has been rewritten without our part, as a program that starts it may do."""
        config_path = self.path if self.settings.format == "camilladsp" else self.camilladsp_config
        if not config_path or not self._config_watch.has_changed(config_path):
            return False
        from wallsense.drivers.players.camilladsp.config_file import needs_edit

        try:
            return needs_edit(config_path, partial(self._wanted_config, correction))
        except InputError:
            return True  # `apply` will meet the same error, and report it

    def _wanted_config(self, correction: Correction, config: Any) -> Config:
        """What a CamillaDSP config should become to apply this correction, as biquads or as our FIR."""
        if not self.camilladsp_config:
            return joined(config, correction)
        wanted = with_fir(config, self.camilladsp_config.parent, self.path, correction)
        rate = sample_rate(config)
        if rate and rate not in self.fir_rates:
            raise CannotJoin(f"it runs at the unusual rate of {rate} Hz. Set follow.sample_rate to that")
        return wanted


@dataclass(frozen=True)
class RunningCamillaDsp(Target):
    """A CamillaDSP that is reached over its websocket."""

    address: str
    settings: ExportSettings
    fir_file: Path | None  # the FIR that its config reads, or None to give it the correction as biquads
    check_every_s = CAMILLADSP_CHECK_S

    def apply(self, correction: Correction) -> None:
        from wallsense.drivers.players.camilladsp.live import glide, update_running

        def new_configs(running: Any, version: int) -> Iterator[Config]:
            if self.fir_file:
                rate = running["devices"]["samplerate"]
                wanted = with_fir(running, self.fir_file.parent, self.fir_file, correction, rate)
                if wanted != running:
                    _write_fir(self.fir_file, correction, self.settings, rate)
                    yield wanted
            else:
                wanted = joined(running, correction, version)
                if wanted != running:
                    yield from glide(running, wanted)

        if update_running(self.address, new_configs):
            log.info("Gave CamillaDSP at %s the filter.", self.address)


@dataclass(frozen=True)
class RunningPipeWire(Target):
    """Our sink in the PipeWire of this user's session."""

    drop_in: Path
    settings: ExportSettings
    check_every_s = PIPEWIRE_CHECK_S

    def apply(self, correction: Correction) -> None:
        if fade_to(playable_at_any_rate(correction, self.settings.sample_rate)):
            log.info("Faded PipeWire to the new filter.")
        check_running_layout(declared_layout(read_existing(self.drop_in)))


def _write_fir(output: Path, correction: Correction, settings: ExportSettings, rate: int) -> None:
    write_correction(fir_path(output, rate), correction, replace(settings, sample_rate=rate))


def _log_written(path: Path, backup: Path | None) -> None:
    log.info("Wrote %s.%s", path, f" The original is kept as {backup}." if backup else "")
