"""From what the microphones heard to a report: the whole method, step by step.

`preparation.prepare` first works out all that depends only on the device. `analyse` then does the rest for each take.
`locate_walls` is both in one call, for programs that have just a device and a recording.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from wallsense.dsp.analysis import Analysis
from wallsense.dsp.bass.measurement import measure_bass
from wallsense.dsp.correction.biquad import filter_for
from wallsense.dsp.correction.equaliser import FLAT, Correction
from wallsense.dsp.deconvolution import Responses
from wallsense.dsp.device import DeviceModel, Loudspeaker
from wallsense.dsp.geometry import ring
from wallsense.dsp.loudspeakers import align_loudspeakers, with_loudspeakers
from wallsense.dsp.paper import by_the_paper
from wallsense.dsp.preparation import PreparedDevice, prepare
from wallsense.dsp.report import Report
from wallsense.dsp.separation.parts import Heard, separate
from wallsense.dsp.settings import DEFAULT_METHOD, Settings
from wallsense.dsp.walls.report import report_scene, with_echoes
from wallsense.dsp.walls.scene import explain_scene

DEFAULTS = Settings()
REMEMBERED_DEVICES = 8  # how many pairs of a device and its settings `locate_walls` keeps prepared

# From this tilt on, a wall and its mirror image in the array's plane sound much alike.
STEEP_TILT_DEG = 60.0
# A wall within this distance of the outermost microphone touches the cabinet. A speaker is seldom put so near.
TOUCHING_M = 0.05
ON_EDGE = "The array stands nearly on edge, so azimuths are rough, and may be mirrored in its plane."
MAY_BE_TILTED = (
    "A wall touches the cabinet, and nothing is heard under it. If the device lies on its side, that wall is its "
    "table: give tilt_deg in the profile."
)


def locate_walls(heard: Heard, device: DeviceModel | PreparedDevice, settings: Settings | None = None) -> Report:
    """Find the walls in one take, in several takes of one placement, or in impulse responses.

    If no settings are given, a prepared device is analysed with its own, and any other with the defaults.

    Raises:
        MeasurementError: with the cause, if what was heard cannot be trusted.
        InputError: if it does not fit the device.
    """
    if isinstance(device, PreparedDevice):
        prepared = device.with_settings(settings or device.settings)
    else:
        prepared = _remembered(device, settings or DEFAULTS)
    return analyse(heard, prepared).report


def analyse(heard: Heard, device: PreparedDevice, published: Correction = FLAT) -> Analysis:
    """The report of `locate_walls`, together with the echoes behind it.

    `published` is the correction that the player has. The sound may have passed through it, or been routed round it.
    """
    settings = device.settings
    separation = separate(heard, device.levelled)  # what each loudspeaker played
    aligned = align_loudspeakers(separation, device)  # impulse responses, checked, and timed by their direct sound
    scene = explain_scene(aligned.by_cabinet(), aligned.reach_m)  # the echoes, the table and the walls
    bass = [
        (one.device, measure_bass(one, prepared_bass, filter_for(published, one.device.loudspeaker.outputs)))
        for one, prepared_bass in aligned.for_bass
    ]
    report = with_loudspeakers(report_scene(scene, settings), separation, aligned, bass)
    if settings.method != DEFAULT_METHOD:
        report = by_the_paper(report, scene.echoes[0].alignment, replace(settings, max_distance_m=aligned.reach_m))
    return with_echoes(_with_tilt_warning(report, device.model), scene)


def warm_up() -> None:
    """Load the compiled code, or compile it, by finding one made-up echo."""
    device = DeviceModel(48_000, ring(4, 0.03), (Loudspeaker(np.array([0.0, 0.0, -0.1])),))
    responses = np.zeros((4, 1024), np.float32)
    responses[:, 100], responses[:, 300] = 1.0, 0.1
    analyse(Responses(responses, device.sample_rate), prepare(device, DEFAULTS))


@lru_cache(maxsize=REMEMBERED_DEVICES)
def _remembered(device: DeviceModel, settings: Settings) -> PreparedDevice:
    """`prepare`, for programs that call `locate_walls` in a loop: preparing costs as much as a take's analysis.

    A device is recognised by its identity, since it holds arrays. Other settings start from the defaults' preparation,
    so that a loop with a new temperature for each take does not fit the loudspeaker's bass again.
    """
    if settings == DEFAULTS:
        return prepare(device, settings)
    return _remembered(device, DEFAULTS).with_settings(settings)


def _with_tilt_warning(report: Report, device: DeviceModel) -> Report:
    """Warn if the profile gives a steep tilt, or if the report suggests a tilt that the profile does not give."""
    if np.hypot(*device.tilt_deg) >= STEEP_TILT_DEG:
        return replace(report, warnings=(*report.warnings, ON_EDGE))
    touching_m = np.linalg.norm(device.microphones_m, axis=1).max() + TOUCHING_M
    touches_wall = bool(report.walls) and report.walls[0].distance_m < touching_m
    has_surface_below = any(surface.if_above_m is None for surface in report.surfaces)
    # Only a profile with a directivity hears a table surely enough for its absence to mean something.
    hears_tables = device.loudspeakers[0].calibration.has_directivity
    if touches_wall and hears_tables and not has_surface_below:
        return replace(report, warnings=(*report.warnings, MAY_BE_TILTED))
    return report
