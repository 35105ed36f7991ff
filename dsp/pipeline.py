"""From takes to a report: the method, step by step."""

from dataclasses import replace

import numpy as np

from wallsense.dsp.bass.measurement import measure_bass
from wallsense.dsp.correction.biquad import filter_for
from wallsense.dsp.correction.equaliser import FLAT, Correction
from wallsense.dsp.deconvolution import Responses
from wallsense.dsp.device import DeviceModel, Loudspeaker
from wallsense.dsp.echoes import find_echoes
from wallsense.dsp.geometry import ring
from wallsense.dsp.loudspeakers import align_loudspeakers, with_loudspeakers
from wallsense.dsp.paper import by_the_paper
from wallsense.dsp.report import Report
from wallsense.dsp.separation.parts import Heard, separate
from wallsense.dsp.settings import DEFAULT_METHOD, Settings
from wallsense.dsp.tilt import levelled, with_tilt_warning
from wallsense.dsp.walls.report import Analysis, report_scene, with_echoes
from wallsense.dsp.walls.scene import explain_scene

DEFAULTS = Settings()


def locate_walls(heard: Heard, device: DeviceModel, settings: Settings = DEFAULTS) -> Report:
    """Find the walls in one take, in several takes of one placement, or in impulse responses.

    Raises:
        MeasurementError: with the cause, if what was heard cannot be trusted.
        InputError: if it does not fit the device.
    """
    return analyse(heard, device, settings).report


def analyse(heard: Heard, device: DeviceModel, settings: Settings = DEFAULTS, published: Correction = FLAT) -> Analysis:
    """`locate_walls`, with its echoes. `published` is the player's filter, which the sound may have passed."""
    separation = separate(heard, levelled(device))
    aligned = align_loudspeakers(separation, settings)  # impulse responses, checked, and timed by their direct sound
    echoes = [[find_echoes(one, aligned.reach_m) for one in cabinet] for cabinet in aligned.by_cabinet()]
    scene = explain_scene(echoes, aligned.reach_m)  # the table and the walls
    bass = {
        one.device: measure_bass(one, filter_for(published, one.device.loudspeaker.outputs)) for one in aligned.for_bass
    }
    report = with_loudspeakers(report_scene(scene, settings), separation, aligned, bass)
    if settings.method != DEFAULT_METHOD:
        report = by_the_paper(report, scene.echoes[0].alignment, replace(settings, max_distance_m=aligned.reach_m))
    return with_echoes(with_tilt_warning(report, device), scene)


def warm_up() -> None:
    """Load the compiled code, or compile it, by finding one made-up echo."""
    device = DeviceModel(48_000, ring(4, 0.03), (Loudspeaker(np.array([0.0, 0.0, -0.1])),))
    responses = np.zeros((4, 1024), np.float32)
    responses[:, 100], responses[:, 300] = 1.0, 0.1
    locate_walls(Responses(responses, device.sample_rate), device)
