"""Responses as time-frequency cells: about an octave wide, and as short as that allows.

Bass tells a wall from an object, which is too small to return it. Treble tells where the wall is. Clutter seldom
covers both at once, so each cell is judged against its own level.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from wallsense.base.arrays import Complexes, Floats, Integers
from wallsense.dsp.preprocessing.alignment import Alignment
from wallsense.dsp.preprocessing.directivity import flattening
from wallsense.dsp.spectra import SHORT, SHORT_BINS, SIZE, ramp, resized
from wallsense.dsp.walls.likelihood import EARLY_FRAMES, FRAMES, LEAD_FRAMES, PHASES, Bands, Cells, power

CENTRES_HZ = np.array([300.0, 600.0, 1200.0, 2500.0, 4500.0, 7500.0])
WIDTHS_HZ = np.array([105.0, 210.0, 420.0, 830.0, 1500.0, 1650.0])  # standard deviations
HOPS = np.array([64, 32, 16, 8, 4, 4])  # samples between frames
RUMBLE_HZ = 150.0
OWN_SHARE = 0.1  # of clutter's power, what each capsule hears that a diffuse field would not give it
NOISE_SAMPLES = (-800, -300)  # before the emission
WEIGHT_STEP_M = 0.1  # of a wall's distance, in the table of the cells' weights
NEAR_WEIGHTS = np.array([1.5, 1.5, 1.3, 1.0, 0.8, 0.8])  # close to a cabinet, the model is best in the bass
DIFFUSE_M = 2.0  # by the echo of a wall this far off, the clutter has become reverberation
AROUND = np.arange(-8, 9)  # frames, more than any one echo covers


@dataclass(frozen=True, slots=True, eq=False)
class FilterBank:
    bands: Bands
    filters: Complexes  # [bands, SHORT_BINS]
    long_filters: Complexes  # [bands, BINS]
    cell_bands: Integers  # the band of each cell
    times: Integers  # of each cell, in samples after the emission
    passband: Floats  # [SHORT_BINS]: what the deconvolution left of the responses, so a model must lose it too

    @classmethod
    def design(cls, alignment: Alignment, furthest_m: float) -> "FilterBank":
        rate, positions = alignment.segment.rate, alignment.device.microphones_m
        hertz = np.linspace(0, rate / 2, SHORT_BINS)
        shapes = np.exp(-0.5 * ((hertz - CENTRES_HZ[:, None]) / WIDTHS_HZ[:, None]) ** 2)
        flat = flattening(alignment.templates.polar, np.ones(SHORT_BINS))
        filters = (shapes * np.minimum(hertz / RUMBLE_HZ, 1) ** 2 * flat).astype(np.complex64)
        frames = ((int(furthest_m * alignment.samples_per_m) // HOPS + EARLY_FRAMES - 1) // FRAMES + 2) * FRAMES
        spacings = np.linalg.norm(positions[:, None] - positions, axis=2) * alignment.samples_per_m
        centres = 2 * np.pi * CENTRES_HZ / rate
        bands = Bands(centres, HOPS, np.append(0, np.cumsum(frames)), *_whitening(centres, spacings))
        cell_bands = np.repeat(np.arange(len(HOPS)), frames)
        times = (np.arange(len(cell_bands)) - bands.starts[cell_bands] - EARLY_FRAMES) * HOPS[cell_bands]
        return cls(bands, filters, resized(filters, SIZE), cell_bands, times, alignment.segment.passband)

    def analyse(self, spectra: Complexes) -> Cells:
        """The cells of responses [microphones, BINS], with their noise as the floor."""
        cells, noise = [], []
        for band, (whitening, hop) in enumerate(zip(self.bands.whitening, HOPS, strict=True)):
            bins = _passed(self.bands.centres[band], hop, spectra.shape[1])
            # Sampling a band once a hop folds its spectrum, and then a short transform gives the frames.
            size = SIZE // hop
            folded = np.zeros((len(spectra), 2 * size), np.complex64)
            folded[:, bins.start % size :][:, : bins.stop - bins.start] = (
                spectra[:, bins] * self.long_filters[band, bins]
            )
            frames = np.fft.ifft(whitening @ (folded[:, :size] + folded[:, size:])).T / hop
            steps = np.arange(self.bands.starts[band + 1] - self.bands.starts[band]) - EARLY_FRAMES
            cells.append(frames[steps] * np.exp(-1j * self.bands.centres[band] * hop * steps)[:, None])
            noise.append(np.full(len(steps), power(frames[NOISE_SAMPLES[0] // hop : NOISE_SAMPLES[1] // hop]).mean()))
        residual = np.concatenate(cells, dtype=np.complex64)
        floor, no_ringing = np.concatenate(noise, dtype=np.float32), np.zeros((len(HOPS), len(spectra)), np.complex64)
        return Cells(residual, floor, no_ringing, np.zeros_like(floor))

    def analyse_model(self, spectra: Complexes) -> Complexes:
        return self.analyse(spectra * resized(self.passband.astype(np.complex64), SIZE)).residual

    def tabulate(self, pulses: Complexes) -> Complexes:
        """[bands, angles, microphones or 1, PHASES + 1, FRAMES], of pulses [angles, microphones or 1, SHORT_BINS]."""
        table = np.empty((len(HOPS), *pulses.shape[:2], PHASES + 1, FRAMES), np.complex64)
        for band, (centre, hop) in enumerate(zip(self.bands.centres, HOPS, strict=True)):
            bins, kernel = _frame_kernel(float(centre), int(hop))
            filtered = (pulses[..., bins] * (self.filters[band] * self.passband)[bins]).astype(np.complex64)
            table[band] = (filtered.reshape(-1, len(kernel)) @ kernel).reshape(table[band].shape)
        return table


def cell_weights(bands: Bands, heard: Cells, samples_per_m: float) -> Floats:
    """[distances, bands]: how many independent observations a cell is worth. The floor of `heard` is its noise.

    Near clutter is a few echoes, which all microphones hear alike. Reverberation differs between them where they lie a
    wavelength apart, and noise in every band.
    """
    counts = np.diff(bands.starts)
    distances_m = np.arange(0, counts[-1] * bands.hops[-1] / samples_per_m / 2, WEIGHT_STEP_M)
    diffuse = np.minimum(distances_m / DIFFUSE_M, 1)[:, None] ** 2
    in_clutter = NEAR_WEIGHTS + diffuse * (np.sqrt(bands.freedoms) - NEAR_WEIGHTS)
    frames = (2 * samples_per_m * distances_m[:, None] / bands.hops).astype(int) + EARLY_FRAMES
    around = bands.starts[:-1, None] + np.clip(frames[..., None] + AROUND, 0, counts[:, None] - 1)
    noisy = np.minimum(heard.floor[bands.starts[:-1]] / (np.median(power(heard.residual)[around], -1) + 1e-30), 1)
    weights: Floats = in_clutter + noisy * (heard.residual.shape[1] / 2 - in_clutter)
    return weights.astype(np.float32)


def _passed(centre: float, hop: int, bins: int) -> slice:
    """The bins of a band that its frames can hold."""
    return slice(
        max(int((centre / np.pi - 1 / hop) * (bins - 1)) + 1, 0),
        min(int((centre / np.pi + 1 / hop) * (bins - 1)), bins),
    )


@lru_cache(maxsize=2 * len(HOPS))
def _frame_kernel(centre: float, hop: int) -> tuple[slice, Complexes]:
    """A band's bins, and the matrix that takes them to a pulse's frames at each fractional delay."""
    bins = _passed(centre, hop, SHORT_BINS)
    steps = (np.arange(FRAMES) - LEAD_FRAMES - 1 + np.arange(PHASES + 1)[:, None] / PHASES).ravel()
    kernel = np.exp(1j * np.outer(np.linspace(0, np.pi, SHORT_BINS)[bins] - centre, steps * hop)) / SHORT
    # A faint cell counts as much as a loud one, so a pulse must fade out, or its evidence would jump as it moves.
    kernel *= ramp(steps - steps.min()) * ramp(steps.max() - steps)
    return bins, kernel.astype(np.complex64)


def _whitening(centres: Floats, spacings: Floats) -> tuple[Floats, Floats]:
    """As in `Bands`. Clutter is much alike on all capsules, so their differences count for more."""
    coherence = np.sinc(centres[:, None, None] * spacings / np.pi) + OWN_SHARE * np.eye(len(spacings))
    whitening = np.linalg.inv(np.linalg.cholesky(coherence))
    return len(spacings) - OWN_SHARE * np.sum(whitening**2, (1, 2)), np.ascontiguousarray(whitening, np.float32)
