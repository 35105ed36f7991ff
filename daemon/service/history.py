"""The filters that have been in use, with all that it takes to go back to one, and their file history.json.

Each change of the filter adds an entry, which remembers the entry that was in use before it. Going back adds none and
removes none: it only marks another entry as the current one. So repeated undo retraces what was heard, and the way
forward stays open.
"""

import math
import secrets
import time
from datetime import datetime
from pathlib import Path
from typing import Annotated

from msgspec import Meta, Struct
from msgspec.structs import replace

from wallsense.base.schema import convert
from wallsense.daemon.choices import Choices, Preferences
from wallsense.daemon.protocol.history import HistoryEntry, HistoryReply
from wallsense.daemon.protocol.messages import EntryId, Message, Timestamp, encode, timestamp, to_message
from wallsense.daemon.service.summaries import how_far, what_was_set
from wallsense.daemon.state_files import StateFile, read_state, write_state
from wallsense.dsp.correction.equaliser import Correction
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.report import Report

HISTORY_FORMAT = 1
HISTORY_FILE = "history.json"
MAX_ENTRIES = 20
MAX_ENTRIES_BYTES = 256 << 10  # of all entries together. One takes 7 KB, or 60 KB with the most loudspeakers
MAX_HISTORY_BYTES = 1 << 20  # of a file that is read
RUN_GAP_S = 10.0  # moves of one slider that follow each other faster than this are one entry


class Setup(Struct, frozen=True, kw_only=True):
    """A filter, and what it was designed from. The steering is left out, since designing it again repeats it."""

    basis: Message  # the report
    placed_at: Timestamp  # the `changed_at` of that report's placement
    seat_measured_at: Timestamp | None
    bass: str  # what the filter rests on, as in the status
    preferences: Preferences
    steered: bool
    correction: Correction
    sound: str  # the identities of all the designs' filters


class Entry(Struct, frozen=True, kw_only=True):
    id: EntryId
    before: EntryId | None  # the entry that was in use when this one was added
    at: Timestamp
    cause: str
    summary: str
    setup: Setup

    def __post_init__(self) -> None:
        datetime.fromisoformat(self.at)  # raises for a date that has the right form but does not exist


class StoredHistory(Struct, frozen=True, tag_field="format", tag=HISTORY_FORMAT):
    """The contents of history.json."""

    entries: Annotated[tuple[Entry, ...], Meta(max_length=MAX_ENTRIES)] = ()  # newest first
    current: EntryId | None = None
    last_id: Annotated[int, Meta(ge=0)] = 0  # an id is never used twice


class FilterHistory:
    """The service's history. It is written only by `save`.

    Attributes:
        token: Changes whenever the history does.
    """

    def __init__(self, folder: Path) -> None:
        self.file = StateFile(
            folder / HISTORY_FILE,
            if_damaged="The stored history was passed over, and is set aside as a new one begins. {}",
            if_unsaved="The history is not stored, so a restart will lose its newest entries. {}",
        )
        self._stored = self._saved = self.file.load(load_history) or StoredHistory()
        self.token = secrets.token_hex(4)
        # The keys that the current entry has set, and until when, on the monotonic clock, setting them again joins it.
        self._run_keys: tuple[str, ...] = ()
        self._run_ends_s = -math.inf

    @property
    def current(self) -> Entry | None:
        return self._find(self._stored.current)

    @property
    def is_saved(self) -> bool:
        return self._stored is self._saved

    @property
    def previous(self) -> Entry | None:
        """The entry that an undo goes back to."""
        return self._find(self.current.before) if self.current else None

    def entry(self, wanted: int | None) -> Entry:
        """The entry with this id, or else the previous one. Raises MeasurementError if there is none."""
        if found := self._find(wanted) if wanted else self.previous:
            return found
        cause = f"The history has no entry {wanted}" if wanted else "The history has nothing before the present filter"
        raise MeasurementError("cannot_go_back", f"{cause}. Run `wallsense history` to see what it holds.")

    def record(self, setup: Setup, cause: str, sentence: str) -> None:
        """Add an entry, unless the filter and the preferences are as they were."""
        current = self.current
        if current and (current.setup.sound, current.setup.preferences) == (setup.sound, setup.preferences):
            self._update(current, setup)
            return
        summary = f"{sentence} {how_far(current.setup.correction, setup.correction)}" if current else sentence
        number, before = self._stored.last_id + 1, current.id if current else None
        entry = Entry(id=number, before=before, at=timestamp(), cause=cause, summary=summary.strip(), setup=setup)
        self._run_keys = ()
        self._set(StoredHistory(_bounded((entry, *self._stored.entries)), number, number))

    def record_setting(self, setup: Setup, cause: str, earlier: Preferences) -> None:
        """Like `record`, for a request that has replaced the `earlier` preferences. Quick moves share one entry."""
        keys, now_s, last_id = setup.preferences.differing(earlier), time.monotonic(), self._stored.last_id
        if not keys:
            return
        if keys == self._run_keys and now_s < self._run_ends_s and (start := self.previous):
            self._set(replace(self._stored, entries=self._stored.entries[1:], current=start.id))
            earlier = start.setup.preferences
        self.record(setup, cause, what_was_set(earlier, setup.preferences))
        is_slider = self._stored.last_id != last_id and "house_curve" not in keys
        self._run_keys, self._run_ends_s = keys if is_slider else (), now_s + RUN_GAP_S

    def return_to(self, entry: Entry, setup: Setup) -> None:
        """Mark an entry as the current one. `setup` is what is now in use, whose steering may have been renewed."""
        self._run_keys = ()
        self._set(replace(self._stored, current=entry.id))
        self._update(entry, setup)

    def message(self, config: Preferences) -> Message:
        """The reply to `history`. Each entry's preferences are compared with those of the present config."""
        return to_message(HistoryReply([self._shown(entry, config) for entry in self._stored.entries]))

    def renew_token(self) -> None:
        self.token = secrets.token_hex(4)

    def save(self) -> None:
        """Write the history in the background, if it has changed."""
        if not self.is_saved:
            self._saved = self._stored
            self.file.save(save_history, self._stored)

    def _find(self, wanted: int | None) -> Entry | None:
        return next((entry for entry in self._stored.entries if entry.id == wanted), None)

    def _update(self, entry: Entry, setup: Setup) -> None:
        entries = tuple(replace(each, setup=setup) if each is entry else each for each in self._stored.entries)
        self._set(replace(self._stored, entries=entries))

    def _set(self, stored: StoredHistory) -> None:
        if stored != self._stored:
            self._stored = stored
            self.renew_token()

    def _shown(self, entry: Entry, config: Preferences) -> HistoryEntry:
        setup, choices = entry.setup, Choices(entry.setup.preferences, config)
        place = Report.from_json({key: setup.basis[key] for key in ("walls", "cluttered") if key in setup.basis})
        return HistoryEntry(
            id=entry.id,
            at=entry.at,
            cause=entry.cause,
            summary=entry.summary,
            current=entry.id == self._stored.current,
            placement=place.placement,
            walls=place.walls,
            bass=setup.bass,
            taste=choices.taste_status(),
            steering=choices.steering_status() if setup.steered else None,
            preamp_db=setup.correction.preamp_db,
            filters=setup.correction.filters,
        )


def _bounded(entries: tuple[Entry, ...]) -> tuple[Entry, ...]:
    """As many of the newest entries as the limits allow. The first, and the one before it, always stay."""
    needed = {entries[0].id, entries[0].before}
    kept, size = set(), 0
    for entry in sorted(entries, key=lambda entry: entry.id not in needed)[:MAX_ENTRIES]:
        size += len(encode(to_message(entry)))
        if entry.id in needed or size <= MAX_ENTRIES_BYTES:
            kept.add(entry.id)
    return tuple(entry for entry in entries if entry.id in kept)


def load_history(folder: Path) -> StoredHistory | None:
    """None if nothing is stored. Raises InputError if the file is damaged, or has another format."""
    path = folder / HISTORY_FILE
    stored = read_state(path, HISTORY_FORMAT, MAX_HISTORY_BYTES)
    if stored is None:
        return None
    history = convert(stored, StoredHistory, source=f"{path} is damaged", code="bad_state", strict=False)
    for entry in history.entries:
        convert(entry.setup.basis, Report, source=f"{path} is damaged, in a basis", code="bad_state", strict=False)
    return history


def save_history(folder: Path, history: StoredHistory) -> None:
    write_state(folder / HISTORY_FILE, history)
