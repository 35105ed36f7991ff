"""What comes of a measurement at the seat: a table of its errors, the verdict of a check, a picture, and REW's files.

`wallsense correct` shares the options and the files. Whatever needs numpy is imported inside the functions.
"""

import argparse
import json
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from wallsense.base.text import printable
from wallsense.cli.terminal import format_table, print_lines
from wallsense.daemon.client import Client
from wallsense.daemon.config import Config
from wallsense.daemon.protocol.messages import describe_seat
from wallsense.dsp.correction.equaliser import Correction
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.errors import InputError, MeasurementError
from wallsense.dsp.report import Report
from wallsense.dsp.seat.measurement import SeatMeasurement
from wallsense.dsp.steering.filters import Steering

if TYPE_CHECKING:
    from wallsense.dsp.correction.proof import Proof, SeatCurves

APPLIED = {  # each verdict of a check, in words
    "yes": "applies the filter",
    "no": "does not apply the filter",
    "other": "changes the sound, but not as the filter should",
    "flat": "cannot be checked: the filter is too slight",
    "changed": "changes the sound, as the steering should",
}
NOT_APPLIED = (
    "The sound at the seat was the same with the filter off and on, so the player is not applying it. Check that the "
    "follower, `wallsense correct --follow`, is running, and that seat.player_device or --player-device names where "
    "the music is played to. If the player is stuck with an old filter, measure the seat again once that is mended."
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


def add_microphone_options(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add("--microphone-calibration", type=Path, metavar="FILE", help="the microphone's own response, to be subtracted")
    add("--calibrated", action="store_true", help="the microphone is flat, or its response has been subtracted already")


def add_result_options(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add("--export", type=Path, metavar="DIR", help="write the measured bass and the filter as text that REW imports")
    add("--plot", type=Path, metavar="FILE", help="draw the bass and the filter, as .png, .svg or .pdf")


def check_result_files(arguments: argparse.Namespace) -> None:
    """Refuse what could not be written, before any work is done."""
    if arguments.calibrated and arguments.microphone_calibration:
        raise InputError("bad_usage", "--calibrated says that there is no calibration to subtract. Leave one out.")
    if arguments.plot:
        from wallsense.cli.plots.pictures import check_plot

        check_plot(arguments.plot)
    if arguments.export:
        from wallsense.drivers.files.saving import make_folder

        make_folder(arguments.export)


def write_result_files(
    arguments: argparse.Namespace,
    report: Report,
    settings: CorrectionSettings,
    correction: Correction,
    seat: SeatMeasurement | None,
    proofs: Sequence["Proof"] = (),
) -> None:
    """The files of `--export` and `--plot`. Any house curve must be given as points."""
    if arguments.export:
        from wallsense.calibration.importing.rew_export import export_for_rew

        count = len(export_for_rew(arguments.export, report, correction, seat))
        print(printable(f"Wrote {count} files for REW in {arguments.export}."), file=sys.stderr)
    if arguments.plot:
        from wallsense.cli.plots.pictures import plot_seat

        plot_seat(arguments.plot, report, settings, correction, _curves(seat, report, settings, correction), proofs)


@dataclass(frozen=True, slots=True)
class Results:
    """Shows what the service uses. With no client, it shows what the service would design."""

    arguments: argparse.Namespace
    config: Config | None
    client: Client | None

    def show(
        self, unstored: SeatMeasurement | None = None, check: tuple[SeatMeasurement, SeatMeasurement] | None = None
    ) -> None:
        """`check` was measured with the filter off and on. If the player failed it, that is raised at the very end."""
        from wallsense.base.house_curve import read_house_curve
        from wallsense.drivers.players.adapting import with_flat_partner
        from wallsense.dsp.correction.proof import prove

        settings = (self.config.correction if self.config else CorrectionSettings()).with_curve_read(read_house_curve)
        report, seat, correction, is_steered = self._in_use(unstored, settings)
        if self.config and self.config.follow.flat_partner:  # so the player is right to leave the partner unfiltered
            correction = with_flat_partner(correction)
        curves, proofs = _curves(seat, report, settings, correction), []
        if check:
            on_by_channels = {output.channels: output for output in check[1].outputs}
            for off in check[0].outputs:
                if on := on_by_channels.get(off.channels):
                    filters = None if is_steered else correction.filters_of(off.channels)
                    proofs.append(prove(off, on, report, settings, filters, curves))
        state = (
            describe_seat(self.client.status()["seat"]) if self.client else "not stored, since no service is running."
        )
        if self.arguments.json:
            print(json.dumps(_as_json(curves, proofs, is_stored=self.client is not None)))
        else:
            print_lines([f"Seat: {state}", *_seat_lines(curves, is_steered), *_proof_lines(proofs)])
        write_result_files(self.arguments, report, settings, correction, seat, proofs)
        verdicts = {proof.applied for proof in proofs}
        if verdicts & {"no", "other"}:
            raise MeasurementError("not_applied", NOT_APPLIED if "other" not in verdicts else APPLIED_WRONGLY)

    def _in_use(
        self, unstored: SeatMeasurement | None, settings: CorrectionSettings
    ) -> tuple[Report, SeatMeasurement | None, Correction, bool]:
        """The report, the seat and the filter as it is when switched on, and whether that is a steering's."""
        from wallsense.drivers.players.caps import checked_design

        if self.client is None:
            report = Report(walls=())
            return report, unstored, checked_design(report, settings, seat=unstored), False
        report, seat = Report.from_json(self.client.basis()), None
        with suppress(MeasurementError):
            seat = SeatMeasurement.from_json(self.client.seat())
        message, steering = self.client.correction(), None
        with suppress(MeasurementError):
            steering = Steering.from_json(self.client.steering())
        if not message["enabled"]:  # the service then publishes no filters, but the same design gives the same ones
            return report, seat, checked_design(report, settings, seat=seat), steering is not None
        return report, seat, Correction.from_json(message), steering is not None


def _curves(
    seat: SeatMeasurement | None, report: Report, settings: CorrectionSettings, correction: Correction
) -> list["SeatCurves"]:
    from wallsense.dsp.correction.proof import seat_curves

    outputs = seat.outputs if seat else ()
    return [seat_curves(output, report, settings, correction.filters_of(output.channels)) for output in outputs]


def _seat_lines(curves: Sequence["SeatCurves"], is_steered: bool) -> list[str]:
    if not curves:
        return []
    rows = [
        (
            own.output.title,
            str(len(own.output.positions)),
            f"{own.error_db(own.mean_db):.1f} dB",
            f"{own.error_db(own.expected_db):.1f} dB",
        )
        for own in curves
    ]
    heads = ("output", "positions", "measured with no filter", "expected with it")
    lines = ["", "The bass's error at the positions that the filter is made for:", *_indented(heads, rows, "<>>>")]
    if is_steered:
        lines.append(STEERED)
    if not all(own.output.calibrated for own in curves):
        lines.append(UNCALIBRATED)
    return lines


def _proof_lines(proofs: Sequence["Proof"]) -> list[str]:
    if not proofs:
        return []
    rows = [
        (proof.off.output.title, f"{proof.off_error_db:.1f} dB", f"{proof.on_error_db:.1f} dB", APPLIED[proof.applied])
        for proof in proofs
    ]
    heads = ("output", "measured off", "measured on", "the player")
    lines = ["", "The bass's error in the check:", *_indented(heads, rows, "<>><")]
    if any(proof.applied == "yes" and proof.on_error_db > proof.off_error_db + WORSE_DB for proof in proofs):
        lines.append(WORSE)
    return lines


def _indented(heads: Sequence[str], rows: Sequence[Sequence[str]], alignments: str) -> list[str]:
    return [f"  {line}" for line in format_table(heads, rows, alignments)]


def _as_json(curves: Sequence["SeatCurves"], proofs: Sequence["Proof"], is_stored: bool) -> dict[str, Any]:
    def described(own: "SeatCurves", **errors_db: float) -> dict[str, Any]:
        output = own.output
        identity = {"name": output.name, "channels": output.channels, "positions": len(output.positions)}
        return identity | {name: round(error_db, 2) for name, error_db in errors_db.items()}

    return {
        "format": 1,
        "in_use": is_stored and bool(curves),
        "outputs": [
            described(own, error_db=own.error_db(own.mean_db), expected_error_db=own.error_db(own.expected_db))
            for own in curves
        ],
        "check": [
            described(proof.off, off_error_db=proof.off_error_db, on_error_db=proof.on_error_db)
            | {"applied": proof.applied}
            for proof in proofs
        ],
    }
