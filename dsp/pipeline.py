"""From takes to a report: the method, step by step."""

from dataclasses import replace

import numpy as np

from wallsense.dsp.analysis import Analysis, JudgedEcho, Verdict
from wallsense.dsp.deconvolution import Responses
from wallsense.dsp.device import Calibration, DeviceModel
from wallsense.dsp.echoes.direct_path import check_direct_path, remove_direct_path
from wallsense.dsp.echoes.evidence import Echo, weigh_echoes
from wallsense.dsp.echoes.refinement import Fit
from wallsense.dsp.echoes.search import find_echoes
from wallsense.dsp.echoes.window import open_window
from wallsense.dsp.geometry import azimuth_of, ring, speed_of_sound
from wallsense.dsp.judging.hearing import measure_hearing
from wallsense.dsp.judging.second_look import take_second_look
from wallsense.dsp.judging.surfaces import select_surfaces
from wallsense.dsp.judging.walls import Rules, select_walls
from wallsense.dsp.preprocessing.alignment import Alignment
from wallsense.dsp.preprocessing.inputs import Heard, preprocess
from wallsense.dsp.report import Report, Wall
from wallsense.dsp.settings import DEFAULT_METHOD, Settings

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
    alignment = preprocess(heard, device, speed_of_sound(temperature_c))
    window = open_window(alignment, settings.max_distance_m)
    rules = Rules.of(device, settings)
    fit = take_second_look(find_echoes(window), rules)
    check_direct_path(window.direct_path, window.samples - fit.modelled, device.calibration)
    echoes = weigh_echoes(fit)
    walls, verdicts = select_walls(echoes, rules)
    surfaces = select_surfaces(echoes, device.loudspeaker_m)
    hearing, deafness = measure_hearing(fit, settings.max_distance_m, walls_found=bool(walls))
    report = Report(
        walls=tuple(walls),
        surfaces=tuple(surfaces.values()),
        hearing=hearing,
        warnings=(*alignment.warnings, *deafness),
        loudspeaker_m=tuple(device.loudspeaker_m.tolist()),
    )
    judged = tuple(_judged(echo, "surface" if i in surfaces else verdicts[i]) for i, echo in enumerate(echoes))
    if settings.method != DEFAULT_METHOD:
        report, judged = replace(report, walls=_by_the_paper(alignment, fit, settings), surfaces=(), hearing=()), ()
    return Analysis(report, alignment.segment.rate, window.path_m, window.samples, window.samples - fit.direct, judged)


def warm_up() -> None:
    """Load the compiled code, or compile it, by finding one made-up echo."""
    device = DeviceModel(48_000, ring(4, 0.03), np.array([0.0, 0.0, -0.1]))
    responses = np.zeros((4, 1024), np.float32)
    responses[:, 100], responses[:, 300] = 1.0, 0.1
    locate_walls(Responses(responses, device.sample_rate), device)


def _by_the_paper(alignment: Alignment, fit: Fit, settings: Settings) -> tuple[Wall, ...]:
    """The paper's methods begin with the direct path gone, so they share every step up to there."""
    from wallsense.dsp.paper.methods import find_walls

    reflections = remove_direct_path(alignment, fit.direct_amounts, PAPER_ORIGIN)
    directivity = alignment.segment.at_device_rate(alignment.polar.spectra(), PAPER_ORIGIN)
    calibration = Calibration(PAPER_ORIGIN, alignment.device.calibration.temperature_c, directivity=directivity)
    device = replace(alignment.device, calibration=calibration)
    return tuple(find_walls(settings.method, reflections, PAPER_ORIGIN, device, settings))


def _judged(echo: Echo, verdict: Verdict) -> JudgedEcho:
    elevation_deg = float(np.degrees(np.arccos(min(echo.level, 1.0))))
    return JudgedEcho(
        echo.range_m, azimuth_of(echo.direction), elevation_deg, echo.reflectance, echo.significance, verdict
    )
