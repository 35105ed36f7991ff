"""From takes to a report: the method, step by step."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wallsense.dsp.analysis import Analysis
from wallsense.dsp.bass.measurement import measure_bass
from wallsense.dsp.correction.design import FLAT, Correction
from wallsense.dsp.deconvolution import Responses
from wallsense.dsp.device import Calibration, DeviceModel
from wallsense.dsp.echoes.direct_path import remove_direct_path
from wallsense.dsp.echoes.refinement import Fit
from wallsense.dsp.geometry import ring, speed_of_sound
from wallsense.dsp.loudspeakers import with_loudspeakers
from wallsense.dsp.preprocessing.alignment import Alignment
from wallsense.dsp.report import Report, Wall
from wallsense.dsp.separation.sources import Heard, Separation, separate
from wallsense.dsp.settings import DEFAULT_METHOD, Settings
from wallsense.dsp.walls.hearing import measure_hearing
from wallsense.dsp.walls.labels import label_echoes
from wallsense.dsp.walls.reporting import as_wall
from wallsense.dsp.walls.scene import Scene, explain_scene
from wallsense.dsp.walls.surfaces import select_surfaces

DEFAULTS = Settings()
RANGE_SLACK = 1.02  # a wall just inside the limit may be measured just outside it
PAPER_ORIGIN = 64  # samples kept ahead of the emission for the paper's methods


def locate_walls(heard: Heard, device: DeviceModel, settings: Settings = DEFAULTS) -> Report:
    """Find the walls in one take, in several takes of one placement, or in impulse responses.

    Raises:
        MeasurementError: with the cause, if what was heard cannot be trusted.
        InputError: if it does not fit the device.
    """
    return analyse(heard, device, settings).report


def analyse(heard: Heard, device: DeviceModel, settings: Settings = DEFAULTS, published: Correction = FLAT) -> Analysis:
    """`locate_walls`, with its evidence. Of several loudspeakers, the first one's responses and echoes are shown.

    `published` is the filter that the player has been given, through which the sound may have passed.
    """
    temperature_c = device.calibration.temperature_c if settings.temperature_c is None else settings.temperature_c
    separation = separate(heard, device, speed_of_sound(temperature_c))
    analysis = analyse_walls(separation, settings)
    bass = {one.device: measure_bass(one, published.filter_for(one.device.outputs)) for one in separation.for_bass}
    return replace(analysis, report=with_loudspeakers(analysis.report, device, separation.working_outputs, bass))


def analyse_walls(separation: Separation, settings: Settings) -> Analysis:
    """The half of `analyse` that needs no bass."""
    settings = replace(settings, max_distance_m=min(settings.max_distance_m, separation.reach_m))
    scene = explain_scene(separation.alignments, settings.max_distance_m)
    report = _report(scene, separation.warnings, settings)

    (alignment, fit, echoes, *_), left = scene.drivers[0], scene.walls.left
    judged = label_echoes(echoes, left.sources[0].layout, left.planes, settings.max_distance_m)
    if settings.method != DEFAULT_METHOD:
        walls = _by_the_paper(alignment, fit, settings)
        report, judged = replace(report, walls=walls, surfaces=(), hearing=(), cluttered=False), ()
    window = fit.window
    return Analysis(report, alignment.segment.rate, window.path_m, window.samples, window.samples - fit.direct, judged)


def warm_up() -> None:
    """Load the compiled code, or compile it, by finding one made-up echo."""
    device = DeviceModel(48_000, ring(4, 0.03), np.array([0.0, 0.0, -0.1]))
    responses = np.zeros((4, 1024), np.float32)
    responses[:, 100], responses[:, 300] = 1.0, 0.1
    locate_walls(Responses(responses, device.sample_rate), device)


def _report(scene: Scene, warnings: Sequence[str], settings: Settings) -> Report:
    alignment, _, echoes, *_ = scene.drivers[0]
    device, limits_m = alignment.device, (scene.nearest_m, settings.max_distance_m)
    walls = [as_wall(found, device, settings) for found in scene.walls.findings]
    recorded_m = alignment.segment.lasts_s * alignment.segment.rate / alignment.samples_per_m / 2
    reach = measure_hearing(scene.walls.left, [one.source.cells.floor for one in scene.drivers], limits_m, recorded_m)
    return Report(
        walls=tuple(wall for wall in walls if wall.distance_m <= RANGE_SLACK * settings.max_distance_m),
        surfaces=tuple(select_surfaces(scene.support, echoes, device.loudspeaker_m)),
        hearing=reach.hearing,
        cluttered=reach.cluttered,
        warnings=(*warnings, *reach.warnings),
        loudspeaker_m=tuple(device.loudspeaker_m.tolist()),
    )


def _by_the_paper(alignment: Alignment, fit: Fit, settings: Settings) -> tuple[Wall, ...]:
    """The paper's methods begin with the direct path gone, so they share every step up to there."""
    from wallsense.dsp.paper.methods import find_walls

    reflections = remove_direct_path(alignment, fit.direct_amounts, PAPER_ORIGIN)
    directivity = alignment.segment.at_device_rate(alignment.templates.polar.spectra(), PAPER_ORIGIN)
    calibration = Calibration(PAPER_ORIGIN, alignment.device.calibration.temperature_c, directivity=directivity)
    device = replace(alignment.device, calibration=calibration)
    return tuple(find_walls(settings.method, reflections, PAPER_ORIGIN, device, settings))
