"""Keeps the measurements at the seat in seats.json, and says what has become of them.

The file holds the places. Which of them the speaker stands at is part of the result, since it changes with the designs.
"""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from wallsense.base.schema import convert
from wallsense.daemon.protocol.messages import (
    SEAT_STATES,
    Message,
    Request,
    SeatInfo,
    SeatStatus,
    Timestamp,
    check_outputs,
    decode,
    encode,
    timestamp,
    to_message,
)
from wallsense.daemon.seats import MAX_PLACES, NO_SEATS, SeatPlace, Seats, Wiring
from wallsense.daemon.service.result_store import ResultStore
from wallsense.daemon.state_files import StateFile, read_state
from wallsense.drivers.files.saving import write_atomically
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.report import Report
from wallsense.dsp.seat.measurement import SeatMeasurement

SEATS_FORMAT = 1
SEATS_FILE = "seats.json"
MAX_SEATS_BYTES = 4 << 20
FALLING_BACK = "so the filter follows the speaker's own measurement"
WARNINGS = {  # by the state
    "elsewhere": f"The speaker has been moved from where the seat was measured, {FALLING_BACK}. "
    "Put it back, run `wallsense seat` for this place, or run `wallsense seat --forget --everywhere`.",
    "other_outputs": f"The seat was measured with a profile that has other outputs, {FALLING_BACK}. "
    "Run `wallsense seat` again.",
}

log = logging.getLogger(__name__)


class _StoredPlace(Struct, frozen=True):
    measured_at: Timestamp
    report: Report
    wiring: Wiring
    measurement: SeatMeasurement

    def __post_init__(self) -> None:
        check_outputs(self.measurement)

    def loaded(self) -> SeatPlace:
        return SeatPlace(
            measured_at=self.measured_at,
            report=self.report,
            wiring=self.wiring,
            position_count=self.measurement.position_count,
            measurement_json=encode(msgspec.to_builtins(self.measurement)),
        )


class _StoredSeats(Struct, frozen=True, tag_field="format", tag=SEATS_FORMAT):
    places: Annotated[list[_StoredPlace], Meta(max_length=MAX_PLACES)]


class SeatStore:
    """The service's measurements at the seat. A disk that fails costs a warning, and they are still used.

    Attributes:
        places: The most recently used first.
        wiring: Of the present profile, once a worker has read it.
    """

    def __init__(self, folder: Path, results: ResultStore) -> None:
        self.places: tuple[SeatPlace, ...] = ()
        self.wiring: Wiring | None = None
        self._results = results
        self._file = StateFile(
            folder / SEATS_FILE,
            if_damaged="The stored measurements at the seat were passed over, and the next will set them aside. {} "
            "Run `wallsense seat` for a new one.",
            if_unsaved="The change to the measurements at the seat is not stored, so a restart will undo it. {}",
        )
        self._logged = self.status()
        self.places = self._file.load(load_places) or ()

    @property
    def seats(self) -> Seats:
        """The places, and the one that the present designs were made for."""
        return self.seats_at(self._results.newest.seat_measured_at if self._results.newest else None)

    def seats_at(self, measured_at: str | None) -> Seats:
        """The places, with the one that was measured at this time as `here`."""
        return Seats(self.places, next((place for place in self.places if place.measured_at == measured_at), None))

    @property
    def warnings(self) -> list[str | None]:
        return [self._file.warning, WARNINGS.get(self.status().state) if self._results.newest else None]

    def status(self) -> SeatStatus:
        seats = self.seats
        if not seats.places:
            return SeatStatus("none", measured_at=None, positions=None, places=0)
        usable = seats.wired_as(self.wiring).places if self.wiring else seats.places
        place = seats.here or (usable or seats.places)[0]
        if self._results.ignores_seat:
            state = "ignored"
        elif seats.here:
            state = "in_use"
        elif usable and self._results.held:
            state = "held"
        else:
            state = "elsewhere" if usable else "other_outputs"
        return SeatStatus(state, place.measured_at, place.position_count, len(seats.places))

    def message(self) -> Message:
        """The reply to `seat`. Raises MeasurementError unless a measurement is in use."""
        here, state = self.seats.here, self.status().state
        if here is None or state != "in_use":
            advice = {"ignored": "Set it to false.", "held": "Release it."}.get(state, "Run `wallsense seat`.")
            raise MeasurementError("no_result", f"No measurement at the seat is in use: {SEAT_STATES[state]}. {advice}")
        return to_message(SeatInfo(here.measured_at)) | decode(here.measurement_json)

    def changed_by(self, request: Request) -> Seats:
        """What the seats would be after `store_seat` or `forget_seat`. Nothing is changed yet.

        Raises:
            MeasurementError: if the present placement is not known, or is not the one that the request names.
        """
        result = self._results.newest
        if request.command == "forget_seat" and request.everywhere:
            return NO_SEATS
        if result is None or self._results.has_other_profile:
            raise MeasurementError(
                "no_result",
                "The speaker has not yet measured its place with this profile. Run `wallsense measure` first.",
            )
        if self.wiring is None:
            raise MeasurementError("no_result", "The profile has not been checked yet. Ask again soon.")
        if request.changed_at not in (None, result.changed_at):
            raise MeasurementError(
                "speaker_moved",
                f"The speaker was moved during the measurement at the seat: its placement changed at "
                f"{result.changed_at}. Leave it where it is to stay, and measure again.",
            )
        seats, report = self.seats, Report.from_json(result.basis)
        if result.held_for and request.command == "store_seat":  # the held designs may be for another place
            report = Report.from_json(result.report)
            seats = seats.after(report, moved=result.held_for != result.changed_at)
        others = seats.without_here(report, self.wiring)
        if request.command == "forget_seat":
            return others
        assert request.measurement
        return others.with_here(_StoredPlace(timestamp(), report, self.wiring, request.measurement).loaded())

    async def save(self, places: tuple[SeatPlace, ...]) -> None:
        """Write these places, unless they are stored already. They become `places` only once they are designed for."""
        if places != self.places or self._file.warning:
            await self._file.save_and_wait(save_places, places)

    def note_use(self) -> None:
        """Call this when the designs may have changed. It logs what is new, and puts the place that is in use first."""
        seats, status = self.seats, self.status()
        if seats.here and seats.here is not seats.places[0]:
            self.places = seats.with_here(seats.here).places
            self._file.save(save_places, self.places)
        was_used, is_used = (each.measured_at if each.state == "in_use" else None for each in (self._logged, status))
        if is_used and is_used != was_used:
            log.info("The measurement at the seat of %s is in use.", is_used)
        elif was_used and not is_used:
            log.info("The measurement at the seat of %s is no longer in use: %s.", was_used, SEAT_STATES[status.state])
        self._logged = status


def save_places(folder: Path, places: Sequence[SeatPlace]) -> None:
    """Raises OSError or InputError if the disk refuses. The earlier file is then left as it was."""
    stored = [
        {
            "measured_at": place.measured_at,
            "report": msgspec.Raw(encode(msgspec.to_builtins(place.report))),
            "wiring": place.wiring,
            "measurement": msgspec.Raw(place.measurement_json),
        }
        for place in places
    ]
    folder.mkdir(parents=True, exist_ok=True)
    write_atomically(folder / SEATS_FILE, msgspec.json.encode({"format": SEATS_FORMAT, "places": stored}) + b"\n")


def load_places(folder: Path) -> tuple[SeatPlace, ...]:
    """Empty if nothing is stored. Raises InputError if the file is damaged, or has another format."""
    path = folder / SEATS_FILE
    stored = read_state(path, SEATS_FORMAT, MAX_SEATS_BYTES)
    if stored is None:
        return ()
    seats = convert(stored, _StoredSeats, source=f"{path} is damaged", code="bad_state", strict=False)
    return tuple(place.loaded() for place in seats.places)
