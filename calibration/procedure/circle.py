"""Responses at uneven angles, brought onto the even circle that a profile holds."""

import numpy as np
from scipy.interpolate import Akima1DInterpolator

from wallsense.base.arrays import Complexes, Floats, Integers
from wallsense.calibration.procedure import pulses
from wallsense.drivers.audio_files import LIMIT_CHANNELS
from wallsense.dsp.errors import InputError
from wallsense.dsp.preprocessing.directivity import Polar
from wallsense.dsp.spectra import SHORT, SHORT_BINS, delay

COUNTS = (24, 36, 72)  # of angles in a profile
WIDEST_GAP_DEG = 91.0  # between two measured angles; beyond it there is nothing to interpolate from
COARSE_GAP_DEG = 46.0
SAME_DEG = 2.0  # nearer than this, a mirror image adds nothing


def gaps_deg(azimuths_deg: Floats) -> Floats:
    ordered = np.sort(azimuths_deg % 360)
    return np.diff(ordered, append=ordered[0] + 360)


def completed(azimuths_deg: Floats) -> tuple[Integers, Floats]:
    """Which response stands at which azimuth, in order. A half circle is mirrored about the front axis."""
    azimuths, rows = azimuths_deg % 360, np.arange(len(azimuths_deg))
    if gaps_deg(azimuths).max() > WIDEST_GAP_DEG:
        mirrored = -azimuths % 360
        new = np.abs((mirrored[:, None] - azimuths + 180) % 360 - 180).min(1) > SAME_DEG
        azimuths, rows = np.append(azimuths, mirrored[new]), np.append(rows, rows[new])
    order = np.argsort(azimuths)
    gaps = gaps_deg(azimuths)
    if gaps.max() > WIDEST_GAP_DEG:
        start = azimuths[order][np.argmax(gaps)]
        raise InputError(
            "too_few_angles",
            f"Nothing was measured between {start:.0f}° and {(start + gaps.max()) % 360:.0f}°. Cover the circle, or "
            "one side from 0° to 180°, in steps of 30°; 90° is the most.",
        )
    return rows[order], azimuths[order]


def coverage_notes(azimuths_deg: Floats) -> list[str]:
    rows, around = completed(azimuths_deg)
    widest, notes = gaps_deg(around).max(), []
    if len(rows) > len(azimuths_deg):
        notes.append("Part of the circle was mirrored from the rest, which takes the loudspeaker to be symmetric.")
    if widest > COARSE_GAP_DEG:
        notes.append(f"The angles are up to {widest:.0f}° apart. Walls between them may be missed. Use 30°.")
    return notes


def even_circle(azimuths_deg: Floats, channels: int = 1) -> Floats:
    """About twice as fine as what was measured, so that the wall finder's own interpolation adds no error.

    It is coarser where so many `channels` an angle would not fit in one file.
    """
    step = float(np.min(gaps_deg(azimuths_deg), initial=360, where=gaps_deg(azimuths_deg) > SAME_DEG))
    wanted = next((count for count in COUNTS if 360 / count <= step / 2 + SAME_DEG), COUNTS[-1])
    count = min(wanted, LIMIT_CHANNELS // channels)
    return np.arange(count) * (360 / count)


def interpolate(azimuths_deg: Floats, values: Floats, at_deg: Floats) -> Floats:
    """Real values [angles, ...] around the circle, by a cubic that does not overshoot beside a narrow beam."""
    order = np.argsort(azimuths_deg % 360)
    knots = np.concatenate([azimuths_deg[order] % 360 + turn for turn in (-360, 0, 360)])
    curve = Akima1DInterpolator(knots, np.concatenate([values[order]] * 3), method="makima")
    return np.asarray(curve(at_deg % 360))


def lags_of(spectra: Complexes) -> Floats:
    """When each of an ordered circle of responses [angles, SHORT_BINS] arrives, in samples from time zero."""
    band = np.abs(pulses.in_band(np.ones(SHORT_BINS, np.complex128)))
    polar = Polar.line_up(spectra[:, None], band)
    return polar.lags + float(pulses.times(SHORT)[np.argmax(pulses.envelope(polar.shapes[:, 0]))])


def resample(azimuths_deg: Floats, spectra: Complexes, lags: Floats, at_deg: Floats) -> Complexes:
    """Responses [angles, channels, SHORT_BINS] at other azimuths, blended with their arrivals lined up."""
    shapes = np.ascontiguousarray(spectra * delay(-lags, SHORT)[:, None], np.complex128)
    blended = np.ascontiguousarray(interpolate(azimuths_deg, shapes.view(np.float64), at_deg)).view(np.complex128)
    return blended * delay(interpolate(azimuths_deg, lags, at_deg), SHORT)[:, None]
