"""The stored measurements at the seat, each with its place, and which of them belongs to the present placement.

The service keeps them, and hands them to each worker. The worker picks one for each report, designs with it, and says
which it picked. A measurement is known by its `measured_at`. This module imports no numpy.
"""

from dataclasses import dataclass
from typing import TypeAlias

from wallsense.daemon.protocol.messages import decode
from wallsense.dsp.report import Report
from wallsense.dsp.seat.measurement import SeatMeasurement
from wallsense.dsp.seat.place import has_left, recognise

MAX_PLACES = 4

Wiring: TypeAlias = tuple[tuple[int, ...], ...]  # the output channels of each loudspeaker, and last the partner's


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class SeatPlace:
    """A measurement at the seat, and where the speaker stood for it."""

    measured_at: str
    report: Report
    wiring: Wiring  # of the profile that it was measured with
    position_count: int
    measurement_json: bytes  # as text, it takes a quarter of the memory in the resident service

    @property
    def measurement(self) -> SeatMeasurement:
        return SeatMeasurement.from_json(decode(self.measurement_json))


@dataclass(frozen=True, slots=True)
class Seats:
    """The stored places, with the most recently used first. `here` is the one at which the speaker stands."""

    places: tuple[SeatPlace, ...] = ()
    here: SeatPlace | None = None

    @property
    def measurement(self) -> SeatMeasurement | None:
        """What the designs are to use."""
        return self.here.measurement if self.here else None

    @property
    def measured_at(self) -> str | None:
        return self.here.measured_at if self.here else None

    def wired_as(self, wiring: Wiring) -> "Seats":
        """Only the places whose outputs are these. In another wiring, a channel may drive another loudspeaker."""
        places = tuple(place for place in self.places if place.wiring == wiring)
        return Seats(places, self.here if self.here in places else None)

    def after(self, report: Report, moved: bool) -> "Seats":
        """The same places, with the one at which this report was measured. `moved` says that a move has been seen."""
        if self.here and not has_left(self.here.report, report, moved):
            return self
        index = recognise([place.report for place in self.places], report, moved)
        return Seats(self.places, None if index is None else self.places[index])

    def without_here(self, report: Report, wiring: Wiring) -> "Seats":
        """Without the present place, and without any other that this report of it would be taken for."""
        alike = [place for place in self.wired_as(wiring).places if Seats((place,)).after(report, moved=False).here]
        gone = [self.here, *alike]
        return Seats(tuple(place for place in self.places if place not in gone))

    def with_here(self, here: SeatPlace) -> "Seats":
        """With this place first and in use. If there are then too many, the one that was used longest ago goes."""
        others = [place for place in self.places if place is not here]
        return Seats((here, *others)[:MAX_PLACES], here)


NO_SEATS = Seats()
