"""`wallsense analyze`: find walls in recordings or impulse responses that are in files.

Each file gets a report of its own, unless `--combine` is given. A file that fails does not stop the others, and the
exit status is that of the worst.
"""

import argparse
import json
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

from wallsense.calibration.profile import Profile, check_sample_rate, load_profile
from wallsense.cli.terminal import clear_progress, print_report, progress
from wallsense.drivers.audio_files import read_recording
from wallsense.drivers.files.excitation import Excitation
from wallsense.dsp.correction.equaliser import FLAT
from wallsense.dsp.deconvolution import Responses
from wallsense.dsp.errors import InputError, MeasurementError, WallsenseError
from wallsense.dsp.report import failure_json
from wallsense.dsp.resampling import resample_model
from wallsense.dsp.settings import METHODS, Settings
from wallsense.dsp.take import Recorded, Take

VIRTUAL_WARNING = "The profile was calibrated in the virtual room. For a real recording, these walls cannot be trusted."


def configure(parser: argparse.ArgumentParser) -> None:
    defaults, add = Settings(), parser.add_argument
    add(
        "files",
        nargs="+",
        metavar="FILE",
        help="a recording with a channel for each microphone, or a folder with a mono file for each",
    )
    add("--profile", type=Path, required=True, metavar="FILE", help="the device's profile")
    played = parser.add_mutually_exclusive_group(required=True)
    played.add_argument(
        "--excitation",
        type=Path,
        metavar="FILE",
        help="what was played: a sweep, or music. If the profile lists [[loudspeakers]], channel n holds output n",
    )
    played.add_argument("--impulse-response", action="store_true", help="the files hold impulse responses")
    add(
        "--method",
        choices=METHODS,
        default=defaults.method,
        metavar="NAME",
        help="how to find the walls: %(choices)s (default: %(default)s)",
    )
    add(
        "--max-distance",
        type=float,
        default=defaults.max_distance_m,
        metavar="M",
        help="look for walls up to this many metres away (default: %(default)s)",
    )
    add("--temperature", type=float, metavar="C", help="the air's temperature in Celsius (default: as at calibration)")
    add("--combine", action="store_true", help="make one report from all files, which are sweeps in the same place")
    add(
        "--published",
        type=Path,
        metavar="FILE",
        help="the correction that the player had, as JSON. If the sound passed through it, that is allowed for",
    )
    add("--json", action="store_true", help="print each report as a line of JSON")
    add("--plot", type=Path, metavar="FILE", help="draw the walls, or why it was refused, as .png, .svg or .pdf")


def run(arguments: argparse.Namespace) -> int:
    settings = Settings(
        method=arguments.method, max_distance_m=arguments.max_distance, temperature_c=arguments.temperature
    )
    groups = [arguments.files] if arguments.combine else [[name] for name in arguments.files]  # one for each report
    if arguments.combine and arguments.impulse_response:
        raise InputError("bad_usage", "--combine takes recordings, not impulse responses. Give --excitation.")
    if arguments.plot:
        from wallsense.cli.plots.pictures import check_format, plot_analysis, plot_refusal  # these load every design

        if len(groups) > 1:
            raise InputError("bad_usage", "--plot draws one report. Give one file, or add --combine.")
        check_format(arguments.plot)  # not yet whether it can be written: that should not cost the user the report
    profile = load_profile(arguments.profile)
    if any(one.calibration.direct_path is not None for one in profile.model.loudspeakers):
        check_sample_rate(profile.model, arguments.profile)  # without a calibration, the profile's rate does not matter
    excitation = Excitation(arguments.excitation, profile.model) if arguments.excitation else None
    published = FLAT
    if arguments.published:
        from wallsense.drivers.players.caps import read_published

        published = read_published(arguments.published)
    from wallsense.dsp.pipeline import analyse  # it takes a second to load, which a wrong option need not wait for
    from wallsense.dsp.preparation import prepare

    # Resampling would hide a recording's clipping. So the profile and the excitation are resampled to its rate.
    device_at = cache(lambda rate: prepare(resample_model(profile.model, rate), settings))

    status = 0
    for names in progress(groups, "Analysing"):
        source, first = ", ".join(names), Recorded(are_responses=excitation is None)
        try:
            heard, rate, warnings = _read(names, profile, excitation, first)
            try:
                analysis = analyse(heard, device_at(rate), published)
            except MeasurementError as refusal:
                if excitation and profile.model.has_several_loudspeakers and isinstance(heard, list):
                    raise excitation.true_cause(refusal, heard[0].recording, rate) from None
                raise
        except WallsenseError as error:
            status = max(status, 2 if isinstance(error, InputError) else 1)
            _print(failure_json(source, error), arguments.json)
            if arguments.plot:
                plot_refusal(arguments.plot, error, profile, first, names[0])
        else:
            report = replace(analysis.report, warnings=(*analysis.report.warnings, *warnings))
            _print(report.to_json(source), arguments.json)
            if arguments.plot:
                plot_analysis(arguments.plot, replace(analysis, report=report), title=source)
    return status


def _read(
    names: list[str], profile: Profile, excitation: Excitation | None, first: Recorded
) -> tuple[Responses | list[Take], int, list[str]]:
    """Read the files of one report. Returns their impulse responses or takes, their sample rate, and any warnings.

    `first` is filled in from the first file, as far as the reading gets.
    """
    recordings, rates = [], {}
    warnings = [VIRTUAL_WARNING] if profile.virtual else []
    for name in names:
        samples, rates[name] = read_recording(Path(name), apart_from=excitation.path if excitation else None)
        if first.samples is None:
            first.samples, first.sample_rate = samples, rates[name]
        channels = profile.channels.locate(samples, name)
        recordings.append(samples[channels])
        if not profile.channels.stated and len(samples) > len(channels):
            warnings.append(
                f"{name} has spare channels: {channels[0]} to {channels[-1]} were taken as the microphones."
            )
    if len(set(rates.values())) > 1:
        listed = ", ".join(f"{name} at {rate} Hz" for name, rate in rates.items())
        raise InputError("bad_usage", f"--combine needs one sample rate, but got {listed}.")
    rate = rates[names[0]]
    if excitation is None:
        return Responses(recordings[0], rate), rate, warnings
    takes = [Take(recording, excitation.for_recording(recording, rate), rate) for recording in recordings]
    first.excitation = takes[0].excitation
    return takes, rate, warnings


def _print(message: dict[str, Any], as_json: bool) -> None:
    clear_progress()
    if as_json:
        print(json.dumps(message, allow_nan=False), flush=True)
    else:
        print_report(message)
