"""Several sweeps of one placement, combined so that a bad one does no harm."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wallsense.dsp import fft
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.preprocessing.alignment import Alignment
from wallsense.dsp.preprocessing.low_band import LowBand
from wallsense.dsp.preprocessing.segment import STRONGEST, Segment
from wallsense.dsp.spectra import SHORT, SIZE, delay, resized, smooth, taper

AGREEMENT = 0.25  # of the echoes' energy, on top of the noise: takes that differ by more heard different rooms
OVERSAMPLING = 32  # of the correlation by which one take is timed against another


def agreeing(alignments: Sequence[Alignment]) -> list[Alignment]:
    """The largest group that heard the same room with the same microphones."""
    ordered = sorted(alignments, key=lambda alignment: (-len(alignment.responses), alignment.noise))
    ordered = [one for one in ordered if np.array_equal(one.device.microphones_m, ordered[0].device.microphones_m)]
    if ordered[0].device.calibration.direct_path is None:
        ordered = [_timed_by(ordered[0], one) for one in ordered]
    weighting = resized(ordered[0].weighting, SIZE)
    samples = np.stack([fft.irfft((one.responses - one.templates.direct_path) * weighting, SIZE) for one in ordered])
    nearest = round(float(np.linalg.norm(ordered[0].device.loudspeaker_m)) * ordered[0].samples_per_m)
    echoes, noise = samples[..., nearest + SHORT // 16 : nearest + SHORT], samples[..., -SHORT - 64 : -64]
    allowed = AGREEMENT * np.mean(echoes**2, (1, 2)) + 2 * np.mean(noise**2, (1, 2))
    agree = np.mean((echoes[:, None] - echoes) ** 2, (2, 3)) <= allowed[:, None] + allowed
    group = agree[np.argmax(agree.sum(1))]
    if 2 * group.sum() <= len(ordered):
        raise MeasurementError(
            "takes_disagree", "The sweeps heard different rooms: the device or something near it moved. Measure again."
        )
    return [alignment for alignment, member in zip(ordered, group, strict=True) if member]


def _timed_by(first: Alignment, other: Alignment) -> Alignment:
    """`other` with the time, the sign and the level of `first`.

    With no calibration, each take is timed by a peak of its own direct sound. Where two ways cross over, that sound
    has two peaks of opposite sign, and two takes need not choose the same one.
    """
    wanted, heard = (one.responses * first.long_weighting for one in (first, other))
    likeness = fft.irfft(np.sum(heard * wanted.conj(), 0), SIZE * OVERSAMPLING)
    peak = int(np.argmax(np.abs(likeness)))
    late = (peak / OVERSAMPLING + SIZE / 2) % SIZE - SIZE / 2
    change = delay(-late) * float(np.sign(likeness[peak]) * np.linalg.norm(wanted) / np.linalg.norm(heard))
    low_band = other.low_band.filtered(change, other.segment.rate)
    return replace(other, responses=other.responses * change, low_band=low_band, templates=first.templates)


def average(alignments: Sequence[Alignment]) -> Segment:
    """The takes' mean, as a segment to align again. Each band comes mostly from the takes in which it was quiet."""
    spectra = np.stack([alignment.responses for alignment in alignments])
    ahead = fft.irfft(spectra * resized(alignments[0].weighting, SIZE), SIZE)[..., -SHORT - 64 : -64]
    noise = np.mean(np.abs(fft.rfft(ahead * taper(SHORT, SHORT // 4, SHORT // 8), SIZE)) ** 2, 1)
    noise = np.stack([smooth(power) for power in noise])
    weights = 1 / (noise + 1e-4 * noise.mean(1).min() + 1e-30)
    mean = np.sum(spectra * (weights / weights.sum(0))[:, None], 0) * delay(STRONGEST)
    nearest = float(np.linalg.norm(alignments[0].device.loudspeaker_m)) * alignments[0].samples_per_m
    segment, spectra = alignments[0].segment, (mean * delay(-nearest)).astype(np.complex64)
    low_band = LowBand.mean([alignment.low_band for alignment in alignments]).filtered(delay(-nearest), segment.rate)
    return replace(segment, spectra=spectra, low_band=low_band, shifts=0.0)
