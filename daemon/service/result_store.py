"""The newest good result. Every report, whatever it was heard from, comes through here on its way out."""

import asyncio
import logging
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

from wallsense.daemon.file_stamp import Stamp, stamp
from wallsense.daemon.protocol.messages import MESSAGE_FORMAT, Message, timestamp
from wallsense.daemon.service.result_file import (
    Result,
    load_result,
    load_switch,
    prepare_folder,
    save_result,
    save_switch,
    set_aside,
)
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.errors import InputError
from wallsense.dsp.placement import Placement, bass_is_surer
from wallsense.dsp.report import Report

STORE_PATIENCE_S = 1.0  # a result is stored before it is published, unless the disk is slower than this
ASK = "Run `wallsense measure` for a new one."

log = logging.getLogger(__name__)


class ResultStore:
    def __init__(self, folder: Path, profile: Path, settings: CorrectionSettings) -> None:
        self.profile, self.settings = profile, settings  # the present config's
        self.correction_enabled = load_switch(folder)
        self._folder = folder
        self._disk = ThreadPoolExecutor(1)  # an SD card can take seconds over a write
        self._turn = asyncio.Lock()
        self._measured_s: float | None = None  # on the monotonic clock
        self._measured_with: Stamp = None  # of the profile
        self._checked: Message | None = None  # the correction that a worker last found to be within its caps
        self._file_is_unknown = False
        self.newest: Result | None = None
        self.warning: str | None = None  # what is wrong with the stored copy
        try:
            self.newest = load_result(folder)
            prepare_folder(folder)
        except InputError as error:
            self._file_is_unknown = True
            self._warn(f"The stored result was passed over, and will be set aside for the next. {error} {ASK}")
        except OSError as error:
            self._warn(f"No result can be stored in {folder}: {error.strerror}. {'' if self.newest else ASK}".strip())
        self._placement = Placement(Report.from_json(self.newest.anchor) if self.newest else None)

    @property
    def awaits_first(self) -> bool:
        """Whether nothing was ever measured. A result that is damaged, or could not be stored, is only lost."""
        return self.newest is None and self.warning is None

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

        The correction is replaced only with the placement, the profile or a much surer bass, so it does not jitter.
        """
        async with self._turn:
            heard, anchor = Report.from_json(report), self._placement.anchor
            if self._measured_with not in (None, profile) or (anchor and _wiring(anchor) != _wiring(heard)):
                self._placement = Placement()
            now, earlier = timestamp(), self.newest
            result = Result(
                sequence=earlier.sequence + 1 if earlier else 1,
                measured_at=now,
                changed_at=now,
                report=report,
                anchor=report,
                correction=correction,
                correction_settings=settings.to_json(),
            )
            if not self._placement.update(heard, changed) and earlier:
                if bass_is_surer(heard.bass, Report.from_json(earlier.anchor).bass):
                    result, self._placement = replace(result, changed_at=earlier.changed_at), Placement(heard)
                else:
                    result = replace(earlier, sequence=result.sequence, measured_at=now, report=report)
            await self._store(result, checked=result.correction is correction)
            self._measured_s, self._measured_with = time.monotonic(), profile

    def to_check(self, settings: CorrectionSettings) -> Result | None:
        """The newest result, if its correction came from the disk or was designed with other settings than these."""
        result = self.newest
        is_sound = result and result.correction is self._checked and result.was_designed_with(settings)
        return None if is_sound else result

    async def take_checked(self, anchor: Message, correction: Message, settings: CorrectionSettings) -> None:
        """A worker's answer for `to_check`."""
        async with self._turn:
            if not (result := self.newest) or result.anchor is not anchor:
                return
            if correction == result.correction and result.was_designed_with(settings):
                self._checked = result.correction
            else:
                await self._store(
                    replace(result, correction=correction, correction_settings=settings.to_json()), checked=True
                )

    def switch_correction(self, enabled: bool) -> None:
        self.correction_enabled = enabled
        self._disk.submit(self._save_switch, enabled)

    def message(self, topic: str) -> Message | None:
        """For `walls` or `correction`. A correction that awaits its check against the caps is held back."""
        if (result := self.newest) is None or (topic == "correction" and self.to_check(self.settings)):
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

    async def _store(self, result: Result, checked: bool) -> None:
        await asyncio.wait([asyncio.wrap_future(self._disk.submit(self._save, result))], timeout=STORE_PATIENCE_S)
        self.newest = result
        self._checked = result.correction if checked else self._checked

    def _save(self, result: Result) -> None:
        try:
            if self._file_is_unknown and (copy := set_aside(self._folder)):
                log.info("The earlier stored result is kept as %s.", copy)
            self._file_is_unknown = False
            save_result(self._folder, result)
            self.warning = None
        except (OSError, InputError) as error:
            self._warn(f"The result is served but not stored, so a restart will lose it. {error}")

    def _save_switch(self, enabled: bool) -> None:
        try:
            save_switch(self._folder, enabled)
        except (OSError, InputError) as error:
            self._warn(f"The correction is switched, but a restart will undo that. {error}")

    def _warn(self, warning: str) -> None:
        if warning != self.warning:
            log.warning("%s", warning)
        self.warning = warning


def _wiring(report: Report) -> object:
    """It may have been changed in the profile while the service was stopped."""
    return [(own.name, own.channels) for own in report.loudspeakers], report.partner_channels


def _switched_off(correction: Message) -> Message:
    """What replaces its filters. It keeps its preamp: the louder of two sounds always seems the better."""
    flat = [own | {"filters": []} for own in correction.get("loudspeakers", ())]
    return {"enabled": False, "filters": [], **({"loudspeakers": flat} if flat else {})}
