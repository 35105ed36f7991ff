"""Walls by the paper's methods, for a device that is not told how many there are."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from wallsense.dsp.arrays import Floats
from wallsense.dsp.device import Calibration, DeviceModel
from wallsense.dsp.geometry import speed_of_sound, wall_of_image
from wallsense.dsp.paper.locators import Place, Tuning, noise_level, rank_images
from wallsense.dsp.paper.model import Dictionary, Grid
from wallsense.dsp.preprocessing.alignment import Alignment
from wallsense.dsp.report import Report, Wall
from wallsense.dsp.settings import MIN_DISTANCE_M, Settings
from wallsense.dsp.spectra import to_device_rate
from wallsense.dsp.walls.planes import hidden, planes_from

ORIGIN = 64  # samples kept ahead of the emission
DIRECTIONS = 72  # the paper's 12 would leave a wall up to 15° out
PULSE_S = 0.0015
BAND_HZ = (1500.0, 10_000.0)  # lower, a small array cannot tell directions apart; higher, no model holds
TOP_SHARE = 0.3  # of the sample rate: any higher, and an echo between two ranges fits neither
SLACK_M = 0.03  # the grid passes each limit, so that a wall on it is a peak
CANDIDATES = 30  # a furnished room has about this many echoes within reach
LEAST_SIGNIFICANCE = 5.0  # standard deviations of the noise: over a grid, noise alone reaches about 4
LEAST_REFLECTANCE = 0.2  # more than a hand-sized object returns
LEAST_SHARE = 0.2  # of what is heard during the echo: no level wavefront fits a floor's or a ceiling's so well


def by_the_paper(report: Report, alignment: Alignment, settings: Settings) -> Report:
    """The report with the walls of one of the paper's methods, which begin with the direct path gone."""
    device, rate = alignment.device, alignment.device.sample_rate
    directivity = to_device_rate(alignment.templates.polar.spectra(), ORIGIN, rate)
    device = replace(device, calibration=Calibration(ORIGIN, device.calibration.temperature_c, directivity=directivity))
    walls = find_walls(settings.method, to_device_rate(alignment.reflections, ORIGIN, rate), ORIGIN, device, settings)
    return replace(report, walls=tuple(walls), surfaces=(), hearing=(), cluttered=False)


def find_walls(
    method: str, reflections: Floats, origin_sample: float, model: DeviceModel, settings: Settings
) -> list[Wall]:
    """The walls, nearest first. Each one's confidence is the share of the sound at that moment that its echo explains.

    Args:
        method: One of the paper's five.
        reflections: [microphones, samples] at the model's rate and on its level scale, without the direct path.
        origin_sample: When the loudspeaker emits in them.
        model: Has a directivity, of one angle if no more is known.
        settings: For the maximum distance and the temperature.
    """
    directive = method in ("l1", "cc-das")
    dictionary = Dictionary(model, _grid(model, settings), "directive" if directive else "mean", unit_columns=True)
    data = dictionary.window(reflections, origin_sample)
    candidates = islice(rank_images(method, dictionary, data, Tuning()), CANDIDATES)
    walls: list[Wall] = []
    for wall in sorted(_confirmed(candidates, dictionary, data), key=lambda wall: wall.distance_m):
        within = MIN_DISTANCE_M - SLACK_M <= wall.distance_m <= settings.max_distance_m + SLACK_M
        if within and not hidden(planes_from([wall]), planes_from(walls)).any():
            walls.append(wall)
    return walls


def _grid(model: DeviceModel, settings: Settings) -> Grid:
    """From the nearest wall's image to the furthest's. No image is nearer than the loudspeaker itself."""
    given_c = settings.temperature_c
    speed_m_s = speed_of_sound(model.calibration.temperature_c if given_c is None else given_c)
    aside_m, height_m = float(np.linalg.norm(model.loudspeaker_m[:2])), model.loudspeaker_m[2]
    first_m = float(np.hypot(max(2 * (MIN_DISTANCE_M - SLACK_M) - aside_m, aside_m), height_m))
    last_m = float(np.hypot(2 * (settings.max_distance_m + SLACK_M) + aside_m, height_m))
    return Grid(
        directions=DIRECTIONS,
        ranges=int((last_m - first_m) * model.sample_rate / speed_m_s) + 2,
        first_range_m=first_m,
        speed_m_s=speed_m_s,
        pulse_samples=round(PULSE_S * model.sample_rate),
        band_hz=(BAND_HZ[0], min(BAND_HZ[1], TOP_SHARE * model.sample_rate)),
    )


def _confirmed(candidates: Iterable[Place], dictionary: Dictionary, data: Floats) -> Iterator[Wall]:
    """The candidates whose echo is really there. Each is taken out once confirmed, and its side lobes go with it."""
    grid, residual = dictionary.grid, data.copy()
    noise = noise_level(dictionary.operator.adjoint(data))
    for azimuth_deg, range_index in candidates:
        direction, start = round(azimuth_deg * grid.directions / 360) % grid.directions, round(range_index)
        if not 0 <= start < grid.ranges:
            continue
        column, heard = dictionary.operator.kernels[direction], residual[:, start : start + dictionary.operator.taps]
        strength = float(np.sum(column * heard))
        image_m = dictionary.position_m(azimuth_deg, range_index)
        reflectance = strength / float(dictionary.levels[direction]) * float(np.linalg.norm(image_m))
        if strength <= LEAST_SIGNIFICANCE * noise or reflectance < LEAST_REFLECTANCE:
            continue
        envelope = np.sum(column**2, 0)
        during = slice(*np.searchsorted(np.cumsum(envelope), (0.01, 0.99)) + np.array([0, 1]))
        share = strength**2 / float(np.sum(heard[:, during] ** 2) + 1e-300)
        if share >= LEAST_SHARE:
            heard -= strength * column
            yield Wall(*wall_of_image(dictionary.model.loudspeaker_m, image_m), min(reflectance, 1.0), min(share, 1.0))
