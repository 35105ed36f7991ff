"""What comes of a measurement at the seat: its errors, the verdict of a check, and both in words for the owner."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from wallsense.base.house_curve import read_house_curve
from wallsense.daemon.choices import with_choices
from wallsense.daemon.client import Client
from wallsense.daemon.config import Config
from wallsense.daemon.protocol.messages import Message, describe_seat
from wallsense.daemon.protocol.seat_run import OutputCheck, OutputErrors, SeatOutcome
from wallsense.drivers.players.adapting import with_flat_partner
from wallsense.drivers.players.caps import checked_design
from wallsense.dsp.correction.biquad import FREQUENCIES_HZ
from wallsense.dsp.correction.equaliser import Correction
from wallsense.dsp.correction.proof import Proof, SeatCurves, prove, seat_curves
from wallsense.dsp.correction.settings import MAX_CURVE_DB, CorrectionSettings, CurvePoints
from wallsense.dsp.correction.target import taste_db
from wallsense.dsp.errors import InputError, MeasurementError
from wallsense.dsp.report import Report
from wallsense.dsp.seat.bands import without_microphone
from wallsense.dsp.seat.measurement import SeatMeasurement

APPLIED = {  # what the player does, by the verdict of a check
    "yes": "applies the filter",
    "no": "does not apply the filter",
    "other": "changes the sound, but not as the filter should",
    "flat": "cannot be checked: the filter is too slight",
    "changed": "changes the sound, as the steering should",
}
NOT_APPLIED = (
    "The sound at the seat was the same with the filter off and on, so the player is not applying it. Check that the "
    "follower is running, and that seat.player_device names where the music is played to. If the player is stuck with "
    "an old filter, measure the seat again once that is mended."
)
APPLIED_WRONGLY = (
    "Switching the filter on changed the sound at the seat, but not as the filter should. If the microphone, a person "
    "or a door moved in between, or the room is noisy, check again. Otherwise the player may apply the filter twice, "
    "or to other channels, or may need more time than seat.settle_s to change it."
)
WORSE_DB = 0.3
WORSE = "The filter made the bass less even there. If that is a seat of yours, measure again with it as a position."
STEERED = "These are for each driver alone, and the plain correction. The steering takes the room's modes from them."
UNCALIBRATED = "The microphone has no calibration file, so its deep bass counts for little."

OffAndOn = tuple[SeatMeasurement, SeatMeasurement]  # the same positions, measured with the filter off and on


@dataclass(frozen=True, slots=True)
class Microphone:
    """What is known of the microphone's own response."""

    calibration: Sequence[tuple[float, float]] | None = None
    is_flat: bool = False

    def subtracted_from(self, seat: SeatMeasurement) -> SeatMeasurement:
        if self.is_flat:
            return SeatMeasurement(tuple(replace(output, calibrated=True) for output in seat.outputs))
        if self.calibration:
            return SeatMeasurement(tuple(without_microphone(output, self.calibration) for output in seat.outputs))
        return seat


@dataclass(frozen=True, slots=True)
class SeatResults:
    """The seat's measurement with the filter that is designed from it, and any check of that filter.

    Attributes:
        correction: As it is when switched on.
        curves: Of each output of `seat`.
        proofs: Of each output that was checked.
        stored: The `seat` of the service's status. None if no service is running.
    """

    report: Report
    settings: CorrectionSettings
    correction: Correction
    seat: SeatMeasurement | None
    curves: list[SeatCurves]
    proofs: list[Proof]
    is_steered: bool
    stored: Message | None

    @classmethod
    def of(
        cls,
        config: Config | None,
        client: Client | None,
        unstored: SeatMeasurement | None = None,
        check: OffAndOn | None = None,
    ) -> Self:
        """What the service uses. With no client, it is what the service would design from `unstored`."""
        if config and not client:
            config = with_choices(config)
        settings, stored = config.correction if config else CorrectionSettings(), None
        if client:
            status = client.status()
            settings, stored = _with_taste(settings, status.get("taste"), client.correction()), status["seat"]
            report, seat, correction, is_steered = _in_use(client, settings)
        else:
            settings = settings.with_curve_read(read_house_curve)
            report, seat, is_steered = Report(walls=()), unstored, False
            correction = checked_design(report, settings, seat=seat)
        if config and config.follow.flat_partner:  # so the player is right to leave the partner unfiltered
            correction = with_flat_partner(correction)
        curves, proofs = curves_of(seat, report, settings, correction), []
        if check:
            on_by_channels = {output.channels: output for output in check[1].outputs}
            for off in check[0].outputs:
                if on := on_by_channels.get(off.channels):
                    filters = None if is_steered else correction.filters_of(off.channels)
                    proofs.append(prove(off, on, report, settings, filters, curves))
        return cls(report, settings, correction, seat, curves, proofs, is_steered, stored)

    @property
    def failure(self) -> MeasurementError | None:
        """The error, if the player failed the check."""
        verdicts = {proof.applied for proof in self.proofs}
        if verdicts & {"no", "other"}:
            return MeasurementError("not_applied", APPLIED_WRONGLY if "other" in verdicts else NOT_APPLIED)
        return None

    def notes_on_curves(self) -> list[str]:
        notes = []
        if self.curves and self.is_steered:
            notes.append(STEERED)
        if not all(own.output.calibrated for own in self.curves):
            notes.append(UNCALIBRATED)
        return notes

    def notes_on_proofs(self) -> list[str]:
        applied = [proof for proof in self.proofs if proof.applied == "yes"]
        return [WORSE] if any(proof.on_error_db > proof.off_error_db + WORSE_DB for proof in applied) else []

    def outcome(self, warnings: Sequence[str]) -> SeatOutcome:
        return SeatOutcome(
            in_use=bool(self.stored and self.curves),
            outputs=[
                OutputErrors(
                    *_identity(own), round(own.error_db(own.mean_db), 2), round(own.error_db(own.expected_db), 2)
                )
                for own in self.curves
            ],
            check=[
                OutputCheck(*_identity(own.off), round(own.off_error_db, 2), round(own.on_error_db, 2), own.applied)
                for own in self.proofs
            ],
            text=self._sentences(),
            warnings=list(warnings),
        )

    def _sentences(self) -> list[str]:
        sentences = []
        if self.stored is None:
            sentences.append("The measurement is not stored, since no service is running.")
        elif self.curves:
            count = max(len(own.output.positions) for own in self.curves)
            sentences.append(f"The filter is made for your seat, from {count} position{'s' if count > 1 else ''}.")
        elif self.stored["measured_at"]:
            sentences.append(f"The measurement at the seat is {describe_seat(self.stored)}")
        elif not self.proofs:
            sentences.append("The seat has not been measured.")
        for own in self.curves:
            before_db, after_db = own.error_db(own.mean_db), own.error_db(own.expected_db)
            sentences.append(
                f"{_heading(own, len(self.curves))}With no filter, the bass there was uneven by {before_db:.1f} dB. "
                f"With the filter, it should be uneven by {after_db:.1f} dB."
            )
        sentences += self.notes_on_curves()
        for proof in self.proofs:
            sentences.append(
                f"{_heading(proof.off, len(self.proofs))}In the check, the bass was uneven by "
                f"{proof.off_error_db:.1f} dB with the filter off, and by {proof.on_error_db:.1f} dB with it on. "
                f"The player {APPLIED[proof.applied]}."
            )
        return sentences + self.notes_on_proofs()


class Measured(NamedTuple):
    results: SeatResults
    warnings: list[str]
    error: MeasurementError | None  # if the check could not be made, or the player failed it


def curves_of(
    seat: SeatMeasurement | None, report: Report, settings: CorrectionSettings, correction: Correction
) -> list[SeatCurves]:
    """Any house curve must be given as points."""
    outputs = seat.outputs if seat else ()
    return [seat_curves(output, report, settings, correction.filters_of(output.channels)) for output in outputs]


def _with_taste(settings: CorrectionSettings, taste: Message | None, correction: Message) -> CorrectionSettings:
    """The config's settings with the taste of the service's status, and any house curve as points.

    This user may not be able to read the curve, as when a request has set it. It is then taken from the target in the
    correction's message. That ends at 2 kHz, above all that is judged.
    """
    if not taste:  # the running service is of an earlier release
        return settings.with_curve_read(read_house_curve)
    path, plain = settings.house_curve_path, replace(settings, bass_db=taste["bass_db"], house_curve=None)
    points: CurvePoints | None = None
    if path and taste["house_curve"] == path.name and taste["from_config"]:
        with suppress(InputError):
            points = settings.with_curve_read(read_house_curve).house_curve_points
    if taste["house_curve"] and not points:
        frequencies_hz, target_db = (correction["response"][field] for field in ("frequencies_hz", "target_db"))
        curve_db = target_db - np.interp(frequencies_hz, FREQUENCIES_HZ, taste_db(plain))
        points = list(zip(frequencies_hz, curve_db.clip(1 - MAX_CURVE_DB, MAX_CURVE_DB - 1), strict=True))
    return replace(plain, strength=taste["strength"], house_curve=points)


def _in_use(client: Client, settings: CorrectionSettings) -> tuple[Report, SeatMeasurement | None, Correction, bool]:
    """The report, the seat and the filter as it is when switched on, and whether the speaker is steered."""
    report, seat, is_steered = Report.from_json(client.basis()), None, False
    with suppress(MeasurementError):
        seat = SeatMeasurement.from_json(client.seat())
    message = client.correction()
    with suppress(MeasurementError):
        is_steered = bool(client.steering())
    if not message["enabled"]:  # the service then publishes no filters, but the same design gives the same ones
        return report, seat, checked_design(report, settings, seat=seat), is_steered
    return report, seat, Correction.from_json(message), is_steered


def _identity(curves: SeatCurves) -> tuple[str, tuple[int, ...], int]:
    return curves.output.name, curves.output.channels, len(curves.output.positions)


def _heading(curves: SeatCurves, output_count: int) -> str:
    return f"{curves.output.title}: " if output_count > 1 else ""
