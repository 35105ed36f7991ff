"""The newest good result. Every report, whatever it was heard from, comes through here on its way out.

The last good result on disk.
"""

import asyncio
import logging
import os
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

from wallsense.base.text import read_text
from wallsense.daemon.protocol.messages import MESSAGE_FORMAT, Message, decode, encode, timestamp
from wallsense.drivers.files.saving import DRAFT_NAME, Stamp, keep_copy, stamp, write_atomically
from wallsense.drivers.files.toml import is_number
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.errors import InputError
from wallsense.dsp.placement import Placement
from wallsense.dsp.report import Report

RESULT_FORMAT = 1
RESULT_FILE = "result.json"
USUAL_RESULT_BYTES, LARGEST_RESULT_BYTES = 1 << 15, 1 << 20
MAY_BE_NULL = ("distance_sd_m", "azimuth_sd_deg", "if_below_m", "if_above_m")


@dataclass(frozen=True, slots=True, kw_only=True)
class Result:
    sequence: int
    measured_at: str
    changed_at: str  # when the placement last changed
    report: Message
    anchor: Message  # the report that did so, which later ones are compared with
    basis: Message  # the report that the correction was designed for
    correction: Message
    correction_settings: Message  # with which it was designed
    profile: str | None  # the identity of the profile that it was measured with; None if that was not stored

    def correction_for(self, settings: CorrectionSettings) -> Message | None:
        """The stored one, unless it was designed with other settings, or with a house curve that may since be edited.

        A result that names no target is from version 0.1, which corrected to free field.
        """
        designed_with = CorrectionSettings(target="free_field").to_json() | self.correction_settings
        return self.correction if designed_with == settings.to_json() and not settings.house_curve else None


def save_result(folder: Path, result: Result) -> None:
    """Raises OSError or InputError if the disk refuses. The earlier file is then left as it was."""
    folder.mkdir(parents=True, exist_ok=True)
    write_atomically(folder / RESULT_FILE, encode({"format": RESULT_FORMAT, **asdict(result)}) + b"\n")


def prepare_folder(folder: Path) -> None:
    """Clear away what a power cut has left. Raises OSError if a result could not be stored."""
    folder.mkdir(parents=True, exist_ok=True)
    for draft in folder.glob(DRAFT_NAME.format("*")):
        draft.unlink(missing_ok=True)
    with tempfile.TemporaryFile(dir=folder) as probe:
        probe.write(bytes(USUAL_RESULT_BYTES))


def load_result(folder: Path) -> Result | None:
    """None if nothing was stored. Raises InputError for a file that cannot be trusted."""
    path = folder / RESULT_FILE
    try:
        if not path.exists():
            return None
        stored = decode(read_text(path, LARGEST_RESULT_BYTES))
        if stored["format"] != RESULT_FORMAT:
            found = f"{stored['format']!r:.20}"
            raise InputError("bad_state", f"{path} is another release's: its format is {found}, not {RESULT_FORMAT}.")
        stored = {"basis": stored["anchor"], "profile": None} | stored  # for a file that lacks these two keys
        result = Result(**{name: stored[name] for name in Result.__slots__})
        _check(result)
    except (OSError, ValueError, TypeError, LookupError, AttributeError) as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError("bad_state", f"{path} is damaged: {reason}.") from None
    return result


def _check(result: Result) -> None:
    if type(result.sequence) is not int or result.sequence < 1:
        raise ValueError("its sequence is no count")
    if not all(datetime.fromisoformat(text).tzinfo for text in (result.measured_at, result.changed_at)):
        raise ValueError("a time has no zone")
    for message in (result.report, result.anchor, result.basis, result.correction, result.correction_settings):
        if not isinstance(message, dict):
            raise ValueError("a part of it is no object")
    for message in (result.report, result.anchor, result.basis):
        Report.from_json(message)
        for key in ("walls", "surfaces", "hearing", "bass"):
            items = message.get(key, []) if key == "bass" else message[key]  # an earlier release measured none
            if not isinstance(items, list) or not all(map(_holds_numbers, items)):
                raise ValueError(f"its {key} are not all numbers")


def _holds_numbers(item: Message) -> bool:
    return all(is_number(value) or (value is None and name in MAY_BE_NULL) for name, value in item.items())


OFF_FILE = "correction.off"  # it is empty: only whether it is there counts
STORE_PATIENCE_S = 1.0  # a result is stored before it is published, unless the disk is slower than this
ASK = "Run `wallsense measure` for a new one."

log = logging.getLogger(__name__)


class ResultStore:
    def __init__(self, folder: Path, profile: Path, settings: CorrectionSettings) -> None:
        self._profile, self._settings = profile, settings  # the present config's
        self.correction_enabled = is_switched_on(folder)
        self._folder = folder
        self._disk = ThreadPoolExecutor(1)  # an SD card can take seconds over a write
        self._lock = asyncio.Lock()
        self._measured_s: float | None = None  # on the monotonic clock
        self._measured_with: Stamp = None  # of the profile
        self._profile_identity: str | None = None  # of the present one, once a worker has read it
        self._checked_with: CorrectionSettings | None = None  # whose caps a worker has held the correction to
        self._file_is_unknown = False
        self.can_store = True  # whether the folder could be written when the service started
        self.newest: Result | None = None
        self.warning: str | None = None  # what is wrong with the stored copy
        self.cap_warnings: list[str] = []  # where a cap keeps the correction from the owner's taste
        try:
            self.newest = load_result(folder)
            prepare_folder(folder)
        except InputError as error:
            self._file_is_unknown = True
            self._warn(f"The stored result was passed over, and will be set aside for the next. {error} {ASK}")
        except OSError as error:
            self.can_store = False
            self._warn(f"No result can be stored in {folder}: {error.strerror}. {'' if self.newest else ASK}".strip())
        self._placement = Placement(Report.from_json(self.newest.anchor) if self.newest else None)

    @property
    def awaits_first(self) -> bool:
        """Whether nothing was ever measured. A result that is damaged, or could not be stored, is only lost."""
        return self.newest is None and self.warning is None

    @property
    def confirmed(self) -> bool:
        """Whether the result was measured since the service started, and with the present profile."""
        return self._measured_s is not None and self._measured_with == stamp(self._profile)

    @property
    def age_s(self) -> float | None:
        """None without a result, or while the clock stands before it, as on a board that has just booted."""
        if self._measured_s is not None:
            return round(time.monotonic() - self._measured_s, 1)
        if self.newest is None:
            return None
        age_s = (datetime.now(UTC) - datetime.fromisoformat(self.newest.measured_at)).total_seconds()
        return round(age_s, 1) if age_s >= 0 else None

    @property
    def correction_is_due(self) -> bool:
        """Whether it came from the disk or was made for other settings, and so awaits a worker's check."""
        return self.newest is not None and self._checked_with != self._settings

    @property
    def standing(self) -> Message | None:
        """What a worker compares a new filter with: the correction as it is when switched on, and its report."""
        if self.newest is None or self.correction_is_due:
            return None
        return {"correction": self.newest.correction, "report": self.newest.basis}

    @property
    def has_other_profile(self) -> bool:
        """Whether the result is known to have been measured with another profile than the present one."""
        identities = {self.newest.profile if self.newest else None, self._profile_identity}
        return None not in identities and len(identities) > 1

    async def accept(self, found: Message, settings: CorrectionSettings, profile: Stamp, asked: bool = False) -> None:
        """Take a worker's result, which it made with these settings and with the profile that had this stamp.

        Two questions are answered apart. The placement changes if the speaker has moved, which a listener knows and
        says. The filter changes then too, and also if someone has `asked` for the measurement, or if the new one is
        audibly and surely different. Otherwise it stays exactly as it is, so that it does not jitter.
        """
        async with self._lock:
            now, earlier, heard = timestamp(), self.newest, Report.from_json(report := found["report"])
            if earlier and _is_other_device(earlier, found["profile"], heard):
                self._placement = Placement()
            result = Result(
                sequence=earlier.sequence + 1 if earlier else 1,
                measured_at=now,
                changed_at=now,
                report=report,
                anchor=report,
                basis=report,
                correction=found["correction"],
                correction_settings=settings.to_json(),
                profile=found["profile"],
            )
            if not self._placement.update(heard, found.get("changed")) and earlier:
                # A result from an earlier run may be of another place, so it does not get the benefit of the doubt.
                is_suspect = not self.confirmed and (self._placement.in_doubt or earlier.profile is None)
                if asked or found["differs"] or is_suspect:
                    result = replace(result, changed_at=earlier.changed_at, anchor=earlier.anchor)
                else:
                    result = replace(earlier, sequence=result.sequence, measured_at=now, report=report)
            await self._store(result)
            if result.basis is report:
                self._checked_with, self.cap_warnings = settings, found["cap_warnings"]
            self._measured_s, self._measured_with = time.monotonic(), profile
            if self.confirmed:
                self._profile_identity = found["profile"]

    async def reconfigure(
        self, profile: Path, settings: CorrectionSettings, basis: Message | None, checked: Message
    ) -> None:
        """With a worker's check of the config. Its correction for `basis` counts, unless another has come since."""
        async with self._lock:
            if (result := self.newest) and result.basis is basis:
                if (correction := checked["correction"]) != result.correction_for(settings):
                    await self._store(replace(result, correction=correction, correction_settings=settings.to_json()))
                self._checked_with, self.cap_warnings = settings, checked["cap_warnings"]
            self._profile, self._profile_identity, self._settings = profile, checked["profile"], settings

    def switch_correction(self, enabled: bool) -> None:
        self.correction_enabled = enabled
        self._disk.submit(self._save_switch, enabled)

    def message(self, topic: str) -> Message | None:
        """For `walls` or `correction`. A correction that awaits its check against the caps is held back."""
        if (result := self.newest) is None or (topic == "correction" and self.correction_is_due):
            return None
        switch: Message = {"enabled": True} if self.correction_enabled else _switched_off(result.correction)
        return {
            "format": MESSAGE_FORMAT,
            **(result.report if topic == "walls" else result.correction | switch),
            "sequence": result.sequence,
            "measured_at": result.measured_at,
            "age_s": self.age_s,
            "confirmed": self.confirmed,
            "changed": result.changed_at == result.measured_at,
            "changed_at": result.changed_at,
        }

    async def _store(self, result: Result) -> None:
        await asyncio.wait([asyncio.wrap_future(self._disk.submit(self._save, result))], timeout=STORE_PATIENCE_S)
        self.newest = result

    def _save(self, result: Result) -> None:
        try:
            if self._file_is_unknown and (path := self._folder / RESULT_FILE).is_file():
                log.info("The earlier stored result is kept as %s.", keep_copy(path, "set-aside"))
            self._file_is_unknown = False
            save_result(self._folder, result)
            self.warning = None
        except (OSError, InputError) as error:
            self._warn(f"The result is served but not stored, so a restart will lose it. {error}")

    def _save_switch(self, enabled: bool) -> None:
        try:
            if enabled:
                (self._folder / OFF_FILE).unlink(missing_ok=True)
            else:
                write_atomically(self._folder / OFF_FILE, b"")
        except (OSError, InputError) as error:
            self._warn(f"The correction is switched, but a restart will undo that. {error}")

    def _warn(self, warning: str) -> None:
        if warning != self.warning:
            log.warning("%s", warning)
        self.warning = warning


def is_switched_on(folder: Path) -> bool:
    """Whether the service that keeps its state in this folder publishes its filters, or flat ones."""
    return not os.path.lexists(folder / OFF_FILE)


def _is_other_device(earlier: Result, profile: str, heard: Report) -> bool:
    """Whether the earlier result is from another profile. If it names none, the loudspeakers' wiring is compared."""
    if earlier.profile:
        return earlier.profile != profile
    before, now = (
        ([(own.name, own.channels) for own in report.loudspeakers], report.partner_channels)
        for report in (Report.from_json(earlier.anchor), heard)
    )
    return before != now


def _switched_off(correction: Message) -> Message:
    """What replaces its filters. It keeps its preamp: the louder of two sounds always seems the better."""
    flat = [own | {"filters": []} for own in correction.get("loudspeakers", ())]
    return {"enabled": False, "filters": [], **({"loudspeakers": flat} if flat else {})}
