"""What became of each echo that the search found. This describes a report, and decides nothing."""

import numpy as np
from numpy.typing import ArrayLike

from wallsense.dsp import fft
from wallsense.dsp.analysis import Analysis, Label, LabelledEcho
from wallsense.dsp.arrays import Floats
from wallsense.dsp.echoes.rays import Layout
from wallsense.dsp.echoes.search import BEYOND_M, STEEP_LEVEL, Echoes
from wallsense.dsp.report import Report
from wallsense.dsp.spectra import SIZE
from wallsense.dsp.walls.planes import alike, hidden, planes_from, planes_of
from wallsense.dsp.walls.scene import Scene
from wallsense.dsp.walls.surfaces import LEAST_REFLECTANCE, are_plumb


def with_echoes(report: Report, scene: Scene) -> Analysis:
    """Of several loudspeakers, the first one's responses and echoes are shown."""
    echoes, layout, furthest_m = scene.echoes[0], scene.walls.left.sources[0].layout, scene.limits_m[1]
    alignment, per_m = echoes.alignment, layout.samples_per_m
    first_m = np.linalg.norm(layout.loudspeaker_m) - BEYOND_M
    steps = np.arange(round(first_m * per_m), round((first_m + 2 * furthest_m + 3 * BEYOND_M) * per_m))
    spectra = np.stack([alignment.responses, alignment.reflections]) * alignment.long_weighting
    responses, reflections = fft.irfft(spectra, SIZE)[..., steps]
    labelled = _labelled(echoes, layout, planes_from(report.walls), furthest_m)
    return Analysis(report, steps / per_m, responses, reflections, labelled)


def _labelled(echoes: Echoes, layout: Layout, walls: Floats, furthest_m: float) -> tuple[LabelledEcho, ...]:
    images_m = echoes.images_m
    planes, weak = planes_of(images_m, layout)[:, 0], echoes.reflectances < LEAST_REFLECTANCE
    tests: dict[Label, ArrayLike] = {  # the first that holds
        "surface": are_plumb(images_m, layout.loudspeaker_m) & ~weak,
        "wall": alike(planes, walls).any(1) & (planes[:, 0] <= furthest_m),
        "elevated": echoes.levels < STEEP_LEVEL,
        "beyond": planes[:, 0] > furthest_m,
        "hidden": hidden(planes, walls).any(1),
        "weak": weak,
        "faint": ~weak,
    }
    columns = (echoes.ranges_m, np.degrees(np.arctan2(images_m[:, 1], images_m[:, 0])) % 360, echoes.reflectances)
    labels = [list(tests)[first] for first in np.argmax(np.array(list(tests.values())), 0)]
    return tuple(map(LabelledEcho, *(column.tolist() for column in columns), labels))
