"""The newest good result. Every report, whatever it was heard from, comes through here on its way out."""

import asyncio
import logging
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import TypeAlias

from wallsense.daemon.protocol.messages import MESSAGE_FORMAT, Message, timestamp
from wallsense.daemon.service.result_file import Result, load_result, save_result
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.errors import InputError
from wallsense.dsp.placement import Placement
from wallsense.dsp.report import Report

STORE_PATIENCE_S = 1.0  # a result is stored before it is published, unless the disk is slower than this

Stamp: TypeAlias = tuple[int, ...] | None

log = logging.getLogger(__name__)


def stamp(path: Path) -> Stamp:
    """It changes whenever the file does."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns, status.st_size


class Results:
    def __init__(self, folder: Path, profile: Path) -> None:
        self.profile = profile
        self._folder = folder
        self._disk = ThreadPoolExecutor(1)  # an SD card can take seconds over a write
        self._turn = asyncio.Lock()
        self._measured_s: float | None = None  # on the monotonic clock
        self._measured_with: Stamp = None  # of the profile
        self.newest: Result | None = None
        self.warning: str | None = None  # what is wrong with the stored copy
        try:
            self.newest = load_result(folder)
        except InputError as error:
            self._warn(f"The stored result was passed over. {error}")
        self._placement = Placement(Report.from_json(self.newest.anchor) if self.newest else None)

    @property
    def confirmed(self) -> bool:
        """Whether the result was measured since the service started, and with the present profile."""
        return self._measured_s is not None and self._measured_with == stamp(self.profile)

    @property
    def age_s(self) -> float | None:
        """None without a result, or while the clock stands before it, as on a board that has just booted."""
        if self._measured_s is not None:
            return round(time.monotonic() - self._measured_s, 1)
        if self.newest is None:
            return None
        age_s = (datetime.now(UTC) - datetime.fromisoformat(self.newest.measured_at)).total_seconds()
        return round(age_s, 1) if age_s >= 0 else None

    async def accept(
        self,
        report: Message,
        correction: Message,
        settings: CorrectionSettings,
        profile: Stamp,
        changed: bool | None = None,
    ) -> None:
        """Take a new report, made with the profile that had this stamp. The listener knows whether it is `changed`.

        The correction is replaced only with the placement or the profile, so that it does not jitter.
        """
        async with self._turn:
            if self._measured_with not in (None, profile):
                self._placement = Placement()
            now, earlier = timestamp(), self.newest
            result = Result(
                sequence=earlier.sequence + 1 if earlier else 1,
                measured_at=now,
                changed_at=now,
                report=report,
                anchor=report,
                correction=correction,
                correction_settings=asdict(settings),
            )
            if not self._placement.update(Report.from_json(report), changed) and earlier:
                result = replace(earlier, sequence=result.sequence, measured_at=now, report=report)
            await self._store(result)
            self._measured_s, self._measured_with = time.monotonic(), profile

    def anchor_to_correct(self, settings: CorrectionSettings) -> Message | None:
        """The report whose correction was designed with other settings than these, if there is one."""
        return self.newest.anchor if self.newest and self.newest.correction_settings != asdict(settings) else None

    async def correct(self, anchor: Message, correction: Message, settings: CorrectionSettings) -> None:
        async with self._turn:
            if self.newest and self.newest.anchor is anchor:
                await self._store(replace(self.newest, correction=correction, correction_settings=asdict(settings)))

    def message(self, topic: str) -> Message | None:
        """For `walls` or `correction`."""
        if (result := self.newest) is None:
            return None
        return {
            "format": MESSAGE_FORMAT,
            **(result.report if topic == "walls" else result.correction),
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
            save_result(self._folder, result)
            self.warning = None
        except (OSError, InputError) as error:
            self._warn(f"The result is served but not stored, so a restart will lose it. {error}")

    def _warn(self, warning: str) -> None:
        if warning != self.warning:
            log.warning("%s", warning)
        self.warning = warning
