"""Holds the newest good result, decides whether a new report replaces the designs, and keeps it all in result.json.

Every report passes through `ResultStore.accept` on its way out, whether it comes from a sweep or from listening. A
result holds three reports, which are often the same one: the newest, the one that last changed the placement, and the
one that the designs were made for. The last two are kept apart because the same corner of another room has the same
walls, but needs another filter, and because a filter can be held while the speaker is moved.
"""

import asyncio
import logging
import os
import tempfile
import time
from datetime import UTC, datetime
from pathlib import Path

from msgspec import UNSET, Struct
from msgspec.structs import replace

from wallsense.base.schema import convert
from wallsense.daemon.designs import CORRECTION, ByTopic, DesignSet, design_of
from wallsense.daemon.jobs import Checked, Found
from wallsense.daemon.protocol.followers import filter_identity
from wallsense.daemon.protocol.messages import (
    DESIGN_TOPICS,
    DesignInfo,
    Message,
    ResultInfo,
    SequenceNumber,
    Timestamp,
    timestamp,
    to_message,
)
from wallsense.daemon.service.reports import bass_source, has_same_loudspeakers, has_same_outputs, has_stayed
from wallsense.daemon.state_files import DISK, StateFile, read_state, write_state
from wallsense.drivers.files.saving import DRAFT_NAME, Stamp, stamp, write_atomically
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.errors import InputError
from wallsense.dsp.placement import PlacementTracker
from wallsense.dsp.report import Report

RESULT_FORMAT = 1
RESULT_FILE = "result.json"
OFF_FILE = "correction.off"  # an empty file, which exists while the correction is switched off
MAX_RESULT_BYTES = 1 << 20
PROBE_BYTES = 1 << 15  # about the size of a result. So much is written at the start, to see whether the disk takes it
HELD = ("basis", "messages", "settings", "seat_measured_at", "held_for")  # the fields of a result that a hold keeps
MEASURE_AGAIN = "Run `wallsense measure` for a new one."

log = logging.getLogger(__name__)


class Result(Struct, frozen=True, kw_only=True, tag_field="format", tag=RESULT_FORMAT):
    """The contents of result.json. The reports stay as JSON, so that they are published exactly as they were made.

    In the file, `messages` and `settings` are spread out: each design has the keys TOPIC and TOPIC_settings.
    """

    sequence: SequenceNumber
    measured_at: Timestamp
    changed_at: Timestamp  # when the placement last changed
    report: Message  # the newest report
    anchor: Message  # the report that last changed the placement. Later ones are compared with it
    basis: Message  # the report that the designs were made for
    messages: ByTopic  # of each design
    settings: ByTopic  # with which each design was made
    profile: str | None = None  # the identity of the profile that it was measured with. Releases before 0.3 stored none
    seat_measured_at: Timestamp | None = None  # of the measurement at the seat that the designers were given
    held_for: Timestamp | None = None  # only during a hold: the `changed_at` of the placement that the basis is of

    def __post_init__(self) -> None:
        datetime.fromisoformat(self.measured_at)  # raises for a date that has the right form but does not exist

    def messages_made_with(self, settings: ByTopic) -> ByTopic:
        """The messages of the designs whose settings are still these."""
        unchanged = (topic for topic in settings if self.settings.get(topic) == settings[topic])
        return {topic: self.messages[topic] for topic in unchanged}


class ResultStore:
    """The service's newest result. A disk that fails costs a warning, and the result is still served.

    Attributes:
        newest: None until something has been measured or loaded.
        enabled: False while the correction is switched off.
        can_store: Whether the state folder could be written when the service started.
        is_saved: False while a change that a request has made awaits `save`.
        name: The device's, for the messages.
        profile_identity: Of the present profile, once a worker has read it.
        placement: Decides which reports change the placement.
        design_warnings: What the designers have said of the designs that are in use.
    """

    def __init__(self, folder: Path, profile: Path, settings: ByTopic) -> None:
        """`profile` and `settings` are those of the present config. `design_settings` gives the latter."""
        self.enabled = is_switched_on(folder)
        self.can_store = True
        self.is_saved = True
        self.name: str | None = None
        self.profile_identity: str | None = None
        self.design_warnings: list[str] = []
        self._folder, self._profile, self._settings = folder, profile, settings
        self._file = StateFile(
            folder / RESULT_FILE,
            if_damaged="The stored result was passed over, and the next will set it aside. {} " + MEASURE_AGAIN,
            if_unsaved="The result is served but not stored, so a restart will lose it. {}",
        )
        self._lock = asyncio.Lock()
        self._measured_s: float | None = None  # on the monotonic clock. None until this run has a result of its own
        self._measured_with: Stamp = None  # the stamp that the profile's file had for that measurement
        self._checked_with: ByTopic | None = None  # the settings with which a worker made or checked the designs
        self.newest = self._file.load(load_result)
        try:
            _prepare_folder(folder)
        except OSError as error:
            self.can_store = False
            advice = "" if self.newest else f" {MEASURE_AGAIN}"
            self._file.warn(f"No result can be stored in {folder}: {error.strerror}.{advice}")
        self.placement = PlacementTracker(self.anchor)

    @property
    def warning(self) -> str | None:
        """What is wrong with the stored copy, if anything."""
        return self._file.warning

    @property
    def held(self) -> bool:
        """Whether the designs stay, whatever is measured."""
        return self.newest is not None and self.newest.held_for is not None

    @property
    def has_moved_while_held(self) -> bool:
        """Whether the held designs are for another place than the newest report's. The speaker may have come back."""
        result = self.newest
        if result is None or result.held_for in (None, result.changed_at):
            return False
        return not has_stayed(result.basis, result.anchor)

    @property
    def bass_source(self) -> str | None:
        """What the designs in use rest on, as a key of BASS_SOURCES. None if none are in use."""
        if self.newest is None or self.needs_check:
            return None
        if self.newest.seat_measured_at and not self.ignores_seat:
            return "seat"
        return bass_source(self.newest.basis, self.ignores_seat)

    @property
    def never_measured(self) -> bool:
        """False if a result may only have been lost, because it is damaged or could not be stored."""
        return self.newest is None and self.warning is None

    @property
    def confirmed(self) -> bool:
        """Whether the result was measured since the service started, and with the present profile."""
        return self._measured_s is not None and self._measured_with == stamp(self._profile)

    @property
    def age_s(self) -> float | None:
        """None if there is no result, or the clock shows an earlier time than it, as on a board that just booted."""
        if self._measured_s is not None:
            return round(time.monotonic() - self._measured_s, 1)
        if self.newest is None:
            return None
        age_s = (datetime.now(UTC) - datetime.fromisoformat(self.newest.measured_at)).total_seconds()
        return round(age_s, 1) if age_s >= 0 else None

    @property
    def has_other_profile(self) -> bool:
        """Whether the result is known to have been measured with another profile than the present one."""
        if self.newest is None or self.newest.profile is None or self.profile_identity is None:
            return False
        return self.newest.profile != self.profile_identity

    @property
    def needs_check(self) -> bool:
        """Whether the designs came from the disk or were made with other settings. A worker must then check them."""
        return self.newest is not None and self._checked_with != self._settings

    @property
    def ignores_seat(self) -> bool:
        """Whether the designers pass over the measurement at the seat that they are given."""
        return bool(self._settings[CORRECTION]["walls_only"])

    @property
    def anchor(self) -> Report | None:
        """The report that last changed the placement."""
        return Report.from_json(self.newest.anchor) if self.newest else None

    @property
    def current_designs(self) -> DesignSet | None:
        """The designs that are in use, as they are when switched on. None if they still need a check."""
        if self.newest is None or self.needs_check:
            return None
        return DesignSet(Report.from_json(self.newest.basis), self.newest.messages)

    def message(self, topic: str) -> Message | None:
        """The message of `walls`, `basis` or a design, as of now. A design that still needs a check is held back."""
        result = self.newest
        if result is None:
            return None
        if topic == "walls":
            content = result.report
        elif topic == "basis":
            content = result.basis
        elif topic in result.messages and not self.needs_check:
            designed = result.messages[topic]
            content = designed if self.enabled else design_of(topic).switched_off(designed)
            seat_measured_at = None if self.ignores_seat else result.seat_measured_at
            content = content | to_message(DesignInfo(self.enabled, seat_measured_at, filter_identity(content)))
        else:
            return None
        info = ResultInfo(
            sequence=result.sequence,
            measured_at=result.measured_at,
            age_s=self.age_s,
            confirmed=self.confirmed,
            changed=result.changed_at == result.measured_at,
            changed_at=result.changed_at,
            name=self.name or UNSET,
            profile=result.profile,
        )
        return content | to_message(info)

    async def accept(self, found: Found, settings: ByTopic, profile_stamp: Stamp, asked: bool = False) -> None:
        """Make a worker's report the newest result.

        The designs are replaced if the placement or the measurement at the seat has changed, if someone asked for the
        measurement, or if one of the new designs is surely different. Otherwise they stay exactly as they are, so that
        the sound does not jitter. During a hold they always stay, unless they are for other outputs than the report's.

        Args:
            settings: With which the worker made its designs. The config may have been reloaded since.
            profile_stamp: Of the profile's file, when the worker was started.
        """
        async with self._lock:
            now, earlier, report = timestamp(), self.newest, Report.from_json(found.report)
            if earlier and _is_other_device(earlier, found):
                self.placement = PlacementTracker()
            moved = self.placement.update(report, found.moved)
            result = Result(
                sequence=earlier.sequence + 1 if earlier else 1,
                measured_at=now,
                changed_at=now,
                report=found.report,
                anchor=found.report,
                basis=found.report,
                messages=found.messages,
                settings=settings,
                profile=found.profile,
                seat_measured_at=found.seat_measured_at,
            )
            uses_new_designs = True
            if earlier and not moved:
                # The speaker may have been carried elsewhere while the service was not running. So the designs of
                # an earlier run stay only if there is no doubt about the placement or the profile.
                may_be_stale = not self.confirmed and (self.placement.in_doubt or earlier.profile is None)
                has_other_seat = found.seat_measured_at != earlier.seat_measured_at
                uses_new_designs = asked or found.differs or has_other_seat or may_be_stale
                if uses_new_designs:
                    result = replace(result, changed_at=earlier.changed_at, anchor=earlier.anchor)
                else:
                    result = replace(earlier, sequence=result.sequence, measured_at=now, report=found.report)
            if earlier and earlier.held_for:
                if has_same_outputs(earlier.basis, found.report):
                    result, uses_new_designs = replace(result, **{key: getattr(earlier, key) for key in HELD}), False
                else:
                    log.warning("The hold has ended, since its filter was made for a profile with other outputs.")
            await self._store(result)
            if uses_new_designs:
                self._checked_with, self.design_warnings = settings, found.warnings
            self._measured_s, self._measured_with = time.monotonic(), profile_stamp
            if self.confirmed:
                self.profile_identity = found.profile

    async def reconfigure(self, profile: Path, settings: ByTopic, basis: Message | None, checked: Checked) -> None:
        """Take up a config that a worker has checked.

        The worker's designs are for the report `basis`. They are dropped if a measurement has replaced it meanwhile.
        """
        async with self._lock:
            result = self.newest
            if result and result.basis is basis:
                seat = checked.seat_measured_at
                redesigned = replace(result, messages=checked.messages, settings=settings, seat_measured_at=seat)
                if redesigned != result:
                    await self._store(redesigned)
                self._checked_with, self.design_warnings = settings, checked.warnings
            self._profile, self.profile_identity, self._settings = profile, checked.profile, settings

    def use_designs(self, result: Result | None, settings: ByTopic, checked: Checked) -> None:
        """Take up what a worker has designed for the basis of `result`, which then replaces the newest.

        The caller must have kept measurements away since it made that result from the newest.
        """
        self._settings = settings
        if result:
            seat = checked.seat_measured_at
            self.retune(replace(result, messages=checked.messages, settings=settings, seat_measured_at=seat))
            self._checked_with, self.design_warnings = settings, checked.warnings

    def retune(self, result: Result) -> None:
        """Replace the newest result by one with other designs, or another hold. It is written by the next `save`."""
        self.is_saved &= result == self.newest
        self.newest = result

    def save(self) -> None:
        """Write the result in the background, if a request has changed it."""
        if self.newest and not self.is_saved:
            self.is_saved = True
            self._file.save(save_result, self.newest)

    async def save_and_wait(self) -> None:
        if self.newest and not self.is_saved:
            await self._store(self.newest)

    async def settle(self) -> None:
        """Wait for a result that is on its way to the disk."""
        async with self._lock:
            return

    def switch(self, enabled: bool) -> None:
        """Switch the correction on or off. The choice outlasts a restart."""
        self.enabled = enabled
        DISK.submit(self._save_switch, enabled)

    def _save_switch(self, enabled: bool) -> None:
        try:
            if enabled:
                (self._folder / OFF_FILE).unlink(missing_ok=True)
            else:
                write_atomically(self._folder / OFF_FILE, b"")
        except (OSError, InputError) as error:
            self._file.warn(f"The correction is switched, but a restart will undo that. {error}")

    async def _store(self, result: Result) -> None:
        self.is_saved = True  # so that no late write of the earlier result follows this one
        await self._file.save_and_wait(save_result, result)
        self.newest = result


def is_switched_on(folder: Path) -> bool:
    """Whether the service that keeps its state in this folder publishes its filters, rather than flat ones."""
    return not os.path.lexists(folder / OFF_FILE)


def save_result(folder: Path, result: Result) -> None:
    """Raises OSError or InputError if the disk refuses. The earlier file is then left as it was."""
    stored = to_message(result)
    messages, settings = stored.pop("messages"), stored.pop("settings")
    for topic in messages:
        stored |= {topic: messages[topic], f"{topic}_settings": settings[topic]}
    write_state(folder / RESULT_FILE, stored)


def load_result(folder: Path) -> Result | None:
    """None if nothing is stored. The designs' messages are not checked here, since that takes a worker.

    Raises:
        InputError: if the file is damaged, or has another format.
    """
    path = folder / RESULT_FILE
    damaged = f"{path} is damaged"
    stored = read_state(path, RESULT_FORMAT, MAX_RESULT_BYTES)
    if stored is None:
        return None
    _migrate(stored)
    topics = [topic for topic in DESIGN_TOPICS if topic in stored]
    stored["messages"] = {topic: stored[topic] for topic in topics}
    stored["settings"] = {topic: stored.get(f"{topic}_settings") for topic in topics}
    result = convert(stored, Result, source=damaged, code="bad_state", strict=False)
    for key in ("report", "anchor", "basis"):
        convert(stored[key], Report, source=f"{damaged}, in its {key}", code="bad_state", strict=False)
    return result


def _migrate(stored: Message) -> None:
    """Fill in what earlier releases did not store.

    Releases 0.1 and 0.2 had no `basis`, since their filter was always for the anchor. Release 0.1 named no target,
    and corrected to free field. Any other setting that a file lacks had its default.
    """
    if "anchor" in stored:
        stored.setdefault("basis", stored["anchor"])
    key = f"{CORRECTION}_settings"
    if isinstance(stored.get(key), dict):
        stored[key] = CorrectionSettings(target="free_field").to_json() | stored[key]


def _prepare_folder(folder: Path) -> None:
    """Delete the half-written files that a power cut has left. Raises OSError if a result could not be stored."""
    folder.mkdir(parents=True, exist_ok=True)
    for draft in folder.glob(DRAFT_NAME.format("*")):
        draft.unlink(missing_ok=True)
    with tempfile.TemporaryFile(dir=folder) as probe:
        probe.write(bytes(PROBE_BYTES))


def _is_other_device(earlier: Result, found: Found) -> bool:
    """Whether the earlier result is from another profile. If it names none, the loudspeakers' wiring is compared."""
    if earlier.profile:
        return earlier.profile != found.profile
    return not has_same_loudspeakers(earlier.anchor, found.report)
