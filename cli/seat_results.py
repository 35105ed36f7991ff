"""Shows the results of a measurement at the seat: as tables or JSON, as a picture, and as files for REW.

`wallsense correct` shares the options and the files. Whatever needs numpy is imported inside the functions.
"""

import argparse
import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from wallsense.base.text import printable
from wallsense.cli.terminal import format_table, print_lines
from wallsense.daemon.protocol.messages import describe_seat, to_message
from wallsense.dsp.correction.equaliser import Correction
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.errors import InputError
from wallsense.dsp.report import Report
from wallsense.dsp.seat.measurement import SeatMeasurement

if TYPE_CHECKING:
    from wallsense.daemon.worker.seat_outcome import Measured, SeatResults
    from wallsense.dsp.correction.proof import Proof, SeatCurves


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
    curves: Sequence["SeatCurves"] = (),
    proofs: Sequence["Proof"] = (),
) -> None:
    """The files of `--export` and `--plot`. Any house curve must be given as points. `curves` are those of `seat`."""
    if arguments.export:
        from wallsense.calibration.importing.rew_export import export_for_rew

        count = len(export_for_rew(arguments.export, report, correction, seat))
        print(printable(f"Wrote {count} files for REW in {arguments.export}."), file=sys.stderr)
    if arguments.plot:
        from wallsense.cli.plots.pictures import plot_seat
        from wallsense.daemon.worker.seat_outcome import curves_of

        curves = curves or curves_of(seat, report, settings, correction)
        plot_seat(arguments.plot, report, settings, correction, curves, proofs)


def show_results(arguments: argparse.Namespace, measured: "Measured") -> None:
    """If the check has failed, that is raised at the very end. The JSON then has an `error` beside the results."""
    results, warnings, error = measured
    if arguments.json:
        print(json.dumps(to_message(results.outcome(warnings)) | ({"error": error.to_json()} if error else {})))
    else:
        state = describe_seat(results.stored) if results.stored else "not stored, since no service is running."
        print_lines([f"Seat: {state}", *_seat_lines(results), *_proof_lines(results)])
    write_result_files(
        arguments, results.report, results.settings, results.correction, results.seat, results.curves, results.proofs
    )
    if error:
        raise error


def _seat_lines(results: "SeatResults") -> list[str]:
    if not results.curves:
        return []
    rows = [
        (
            own.output.title,
            str(len(own.output.positions)),
            f"{own.error_db(own.mean_db):.1f} dB",
            f"{own.error_db(own.expected_db):.1f} dB",
        )
        for own in results.curves
    ]
    table = _indented(("output", "positions", "measured with no filter", "expected with it"), rows, "<>>>")
    return ["", "The bass's error at the positions that the filter is made for:", *table, *results.notes_on_curves()]


def _proof_lines(results: "SeatResults") -> list[str]:
    from wallsense.daemon.worker.seat_outcome import APPLIED

    if not results.proofs:
        return []
    rows = [
        (proof.off.output.title, f"{proof.off_error_db:.1f} dB", f"{proof.on_error_db:.1f} dB", APPLIED[proof.applied])
        for proof in results.proofs
    ]
    table = _indented(("output", "measured off", "measured on", "the player"), rows, "<>><")
    return ["", "The bass's error in the check:", *table, *results.notes_on_proofs()]


def _indented(heads: Sequence[str], rows: Sequence[Sequence[str]], alignments: str) -> list[str]:
    return [f"  {line}" for line in format_table(heads, rows, alignments)]
