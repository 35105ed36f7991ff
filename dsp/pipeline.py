"""From takes to a report: the method, step by step."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wallsense.dsp.analysis import Analysis, JudgedEcho, Verdict
from wallsense.dsp.combining import agreeing, average
from wallsense.dsp.corners import split_corner_echoes
from wallsense.dsp.deconvolution import Responses, deconvolve
from wallsense.dsp.device import Calibration, DeviceModel
from wallsense.dsp.direct_path import check_direct_path, remove_direct_path
from wallsense.dsp.errors import InputError, MeasurementError
from wallsense.dsp.evidence import Echo, weigh_echoes
from wallsense.dsp.excerpt import cut_excerpt
from wallsense.dsp.geometry import azimuth_of, ring, speed_of_sound
from wallsense.dsp.hearing import check_hearing, measure_hearing
from wallsense.dsp.refinement import Fit
from wallsense.dsp.report import Report, Wall
from wallsense.dsp.screening import screen, screen_responses
from wallsense.dsp.search import find_echoes
from wallsense.dsp.settings import DEFAULT_METHOD, Settings
from wallsense.dsp.sounding import Sounding, take_sounding
from wallsense.dsp.surfaces import select_surfaces
from wallsense.dsp.take import Take
from wallsense.dsp.walls import Rules, select_walls
from wallsense.dsp.window import open_window

Heard = Take | Sequence[Take] | Responses
DEFAULTS = Settings()
PAPER_ORIGIN = 64  # samples kept ahead of the emission for the paper's methods


def locate_walls(heard: Heard, device: DeviceModel, settings: Settings = DEFAULTS) -> Report:
    """Find the walls in one take, in several takes of one placement, or in impulse responses.

    Raises:
        MeasurementError: with the cause, if what was heard cannot be trusted.
        InputError: if it does not fit the device.
    """
    return analyse(heard, device, settings).report


def analyse(heard: Heard, device: DeviceModel, settings: Settings = DEFAULTS) -> Analysis:
    """`locate_walls`, with its evidence."""
    temperature_c = device.calibration.temperature_c if settings.temperature_c is None else settings.temperature_c
    sounding = _sound_out(heard, device, speed_of_sound(temperature_c))
    window = open_window(sounding, settings.max_distance_m)
    rules = Rules.of(device, settings)
    fit = split_corner_echoes(find_echoes(window), rules)
    check_direct_path(window.direct_path, window.samples - fit.modelled, device.calibration)
    echoes = weigh_echoes(fit)
    walls, verdicts = select_walls(echoes, rules)
    surfaces = select_surfaces(echoes, device.loudspeaker_m)
    hearing = measure_hearing(fit, settings.max_distance_m)
    report = Report(
        walls=tuple(walls),
        surfaces=tuple(surfaces.values()),
        hearing=hearing,
        warnings=(*sounding.warnings, *check_hearing(hearing, settings.max_distance_m, bool(walls))),
        loudspeaker_m=tuple(device.loudspeaker_m.tolist()),
    )
    judged = tuple(_judged(echo, "surface" if i in surfaces else verdicts[i]) for i, echo in enumerate(echoes))
    if settings.method != DEFAULT_METHOD:
        report, judged = replace(report, walls=_by_the_paper(sounding, fit, settings), surfaces=(), hearing=()), ()
    return Analysis(report, sounding.excerpt.rate, window.path_m, window.samples, window.samples - fit.direct, judged)


def warm_up() -> None:
    """Load the compiled code, or compile it, by finding one made-up echo."""
    device = DeviceModel(48_000, ring(4, 0.03), np.array([0.0, 0.0, -0.1]))
    responses = np.zeros((4, 1024), np.float32)
    responses[:, 100], responses[:, 300] = 1.0, 0.1
    locate_walls(Responses(responses, device.sample_rate), device)


def _sound_out(heard: Heard, device: DeviceModel, speed: float) -> Sounding:
    if isinstance(heard, Take | Responses):
        return _sound_out_one(heard, device, speed)
    if not heard:
        raise InputError("no_takes", "There is nothing to analyse. Give at least one take.")
    soundings, refusals = [], []
    for take in heard:
        try:
            soundings.append(_sound_out_one(take, device, speed))
        except MeasurementError as refusal:
            refusals.append(refusal)
    if not soundings:
        raise refusals[0]
    group = agreeing(soundings)
    combined = group[0] if len(group) == 1 else take_sounding(average(group), group[0].device, speed)
    left_out = [f"{len(heard) - len(group)} of {len(heard)} sweeps were left out."] if len(group) < len(heard) else []
    return replace(combined, warnings=(*group[0].warnings, *left_out))


def _sound_out_one(heard: Take | Responses, device: DeviceModel, speed: float) -> Sounding:
    samples = heard.recording if isinstance(heard, Take) else heard.samples
    if samples.ndim != 2 or len(samples) != len(device.microphones_m) or heard.sample_rate != device.sample_rate:
        raise InputError(
            "wrong_shape",
            f"Expected {len(device.microphones_m)} channels at {device.sample_rate} Hz, as [channels, samples], "
            f"but got an array of shape {samples.shape} at {heard.sample_rate} Hz.",
        )
    if isinstance(heard, Take):
        screen(heard)
        heard = deconvolve(heard)
    else:
        screen_responses(heard)
    return take_sounding(cut_excerpt(heard), device, speed)


def _by_the_paper(sounding: Sounding, fit: Fit, settings: Settings) -> tuple[Wall, ...]:
    """The paper's methods begin with the direct path gone, so they share every step up to there."""
    from wallsense.dsp.paper_methods import find_walls

    reflections = remove_direct_path(sounding, fit.direct_amounts, PAPER_ORIGIN)
    directivity = sounding.excerpt.at_device_rate(sounding.polar.spectra(), PAPER_ORIGIN)
    calibration = Calibration(PAPER_ORIGIN, sounding.device.calibration.temperature_c, directivity=directivity)
    device = replace(sounding.device, calibration=calibration)
    return tuple(find_walls(settings.method, reflections, PAPER_ORIGIN, device, settings))


def _judged(echo: Echo, verdict: Verdict) -> JudgedEcho:
    elevation_deg = float(np.degrees(np.arccos(min(echo.level, 1.0))))
    return JudgedEcho(
        echo.range_m, azimuth_of(echo.direction), elevation_deg, echo.reflectance, echo.significance, verdict
    )
