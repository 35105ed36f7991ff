"""`wallsense analyze`: walls from recordings or impulse responses."""

import argparse
import json
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from wallsense.base.text import read_text
from wallsense.calibration.profile import Profile, load_profile
from wallsense.calibration.profile_layout import check_sample_rate
from wallsense.cli.plots.pictures import check_format, plot_analysis
from wallsense.cli.terminal import clear_progress, print_report, progress
from wallsense.daemon.protocol.messages import decode
from wallsense.drivers.audio_files import read_recording
from wallsense.drivers.files.excitation import Excitation
from wallsense.drivers.files.report import LIMIT_BYTES
from wallsense.drivers.players.caps import WIDEST_CAPS, capped_correction
from wallsense.dsp.correction.design import FLAT, Correction
from wallsense.dsp.deconvolution import Responses
from wallsense.dsp.errors import InputError, MeasurementError, WallsenseError
from wallsense.dsp.report import failure_json
from wallsense.dsp.resampling import resample_model
from wallsense.dsp.settings import METHODS, Settings
from wallsense.dsp.take import Take

VIRTUAL_WARNING = "The profile was calibrated in the virtual room. For a real recording, these walls cannot be trusted."


def configure(parser: argparse.ArgumentParser) -> None:
    usual = Settings()
    parser.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="a recording with a channel for each microphone, or a folder of mono files",
    )
    parser.add_argument("--profile", type=Path, required=True, metavar="FILE", help="the device profile")
    played = parser.add_mutually_exclusive_group(required=True)
    played.add_argument(
        "--excitation",
        type=Path,
        metavar="FILE",
        help="what was played: a sweep or any programme. With [[loudspeakers]], channel n is what output n was fed",
    )
    played.add_argument("--impulse-response", action="store_true", help="the files hold impulse responses")
    parser.add_argument(
        "--method", choices=METHODS, default=usual.method, metavar="NAME", help="%(choices)s (default: %(default)s)"
    )
    parser.add_argument(
        "--max-distance",
        type=float,
        default=usual.max_distance_m,
        metavar="M",
        help="look for walls up to so many metres away (default: %(default)s)",
    )
    parser.add_argument("--temperature", type=float, metavar="C", help="of the air (default: as at calibration)")
    parser.add_argument("--combine", action="store_true", help="the files are sweeps of one placement: one report")
    parser.add_argument(
        "--published",
        type=Path,
        metavar="FILE",
        help="the correction, as JSON, that the player had. It is allowed for if the sound has passed through it",
    )
    parser.add_argument("--json", action="store_true", help="print one JSON report a line")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the walls and their evidence (.png, .svg)")


def run(arguments: argparse.Namespace) -> int:
    settings = Settings(
        method=arguments.method, max_distance_m=arguments.max_distance, temperature_c=arguments.temperature
    )
    groups = [arguments.files] if arguments.combine else [[name] for name in arguments.files]
    if arguments.combine and arguments.impulse_response:
        raise InputError("bad_usage", "--combine takes recordings, not impulse responses. Give --excitation.")
    if arguments.plot:
        if len(groups) > 1:
            raise InputError("bad_usage", "--plot draws one report. Give one file, or add --combine.")
        check_format(arguments.plot)  # that it cannot be written is said after the report, so as not to cost that
    profile = load_profile(arguments.profile)
    if any(one.calibration.direct_path is not None for one in profile.model.loudspeakers):
        check_sample_rate(profile.model, arguments.profile)  # geometry alone serves a recording at any rate
    excitation = Excitation(arguments.excitation, profile.model) if arguments.excitation else None
    published = read_correction(arguments.published) if arguments.published else FLAT
    # A recording stays at its own rate, where clipping still shows. The profile and the excitation come to it.
    model_at = cache(partial(resample_model, profile.model))
    from wallsense.dsp.pipeline import analyse  # it takes a second to load, which a wrong option need not wait for

    status = 0
    for names in progress(groups, "Analysing"):
        source = ", ".join(names)
        try:
            heard, rate, warnings = _read(names, profile, excitation)
            try:
                analysis = analyse(heard, model_at(rate), settings, published)
            except MeasurementError as refusal:
                if excitation and profile.model.has_several_loudspeakers and isinstance(heard, list):
                    raise excitation.true_cause(refusal, heard[0].recording, rate) from None
                raise
        except WallsenseError as error:
            status = max(status, 2 if isinstance(error, InputError) else 1)
            _print(failure_json(source, error), arguments.json)
        else:
            report = replace(analysis.report, warnings=(*analysis.report.warnings, *warnings))
            _print(report.to_json(source), arguments.json)
            if arguments.plot:
                plot_analysis(arguments.plot, replace(analysis, report=report), title=source)
    return status


def read_correction(path: Path) -> Correction:
    """The filter that `--published` names."""
    text = read_text(path, LIMIT_BYTES)
    try:
        return capped_correction(decode(text), WIDEST_CAPS)
    except (ValueError, InputError):
        advice = "Give a saved take's published.json, or what `wallsense correct --current --format json` writes."
        raise InputError("bad_correction", f"{path} is not a correction that can be used. {advice}") from None


def _read(
    names: list[str], profile: Profile, excitation: Excitation | None
) -> tuple[Responses | list[Take], int, list[str]]:
    """One file, or several recordings of one placement: what was heard, its sample rate, and warnings."""
    recordings, rates, warnings = [], {}, [VIRTUAL_WARNING] * profile.virtual
    for name in names:
        samples, rates[name] = read_recording(Path(name), apart_from=excitation.path if excitation else None)
        channels = profile.channels.locate(samples, name)
        recordings.append(samples[channels])
        if not profile.channels.stated and len(samples) > len(channels):
            warnings.append(
                f"{name} has spare channels: {channels[0]} to {channels[-1]} were taken as the microphones."
            )
    rate, *others = set(rates.values())
    if others:
        listed = ", ".join(f"{name} at {rate} Hz" for name, rate in rates.items())
        raise InputError("bad_usage", f"--combine needs one sample rate, but got {listed}.")
    if excitation is None:
        return Responses(recordings[0], rate), rate, warnings
    return [Take(heard, excitation.for_recording(heard, rate), rate) for heard in recordings], rate, warnings


def _print(message: dict[str, Any], as_json: bool) -> None:
    clear_progress()
    if as_json:
        print(json.dumps(message, allow_nan=False), flush=True)
    else:
        print_report(message)
