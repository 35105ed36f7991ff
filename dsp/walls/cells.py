"""Split responses into time-frequency cells, each about an octave wide and as short as that allows.

Bass tells a wall from an object, which is too small to return it. Treble tells where the wall is. Clutter seldom
covers both at once, so each cell is judged against its own level.

A band's cells are the frames of its complex envelope. They are whitened across the microphones: clutter is much alike
on all of them, so their differences count for more than their mean.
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
WIDTHS_HZ = np.array([105.0, 210.0, 420.0, 830.0, 1500.0, 1650.0])  # the standard deviations of the Gaussian bands
HOPS = np.array([64, 32, 16, 8, 4, 4])  # the samples between frames
RUMBLE_HZ = 150.0  # below this, the bands are faded out
# The power of the clutter that each microphone hears alone, relative to the diffuse field that they all hear.
UNCORRELATED_CLUTTER = 0.1
NOISE_SAMPLES = (-800, -300)  # the stretch before the emission in which the noise is measured

# How many independent observations a cell is worth in each band, close to the cabinet. The model is best in the bass.
NEAR_WEIGHTS = np.array([1.5, 1.5, 1.3, 1.0, 0.8, 0.8])
DIFFUSE_M = 2.0  # when the echo of a wall this far off arrives, the clutter has become reverberation
WEIGHT_STEP_M = 0.1  # the step in a wall's distance, in the table of weights


@dataclass(frozen=True, slots=True, eq=False)
class FilterBank:
    """The bands for one loudspeaker. Their filters also flatten its response, which keeps its pulses short."""

    bands: Bands
    filters: Complexes  # [bands, SHORT_BINS], for pulses
    long_filters: Complexes  # [bands, BINS], for whole responses
    cell_bands: Integers  # [cells]: the band of each cell
    times: Integers  # [cells]: the time of each cell, in samples after the emission
    passband: Floats  # [SHORT_BINS]: the gain that the deconvolution gave the responses. Models must get it too

    @classmethod
    def design(cls, alignment: Alignment, max_path_m: float) -> "FilterBank":
        """A bank with enough frames for echoes that have flown up to `max_path_m`."""
        rate, microphones_m = alignment.segment.rate, alignment.device.microphones_m
        hertz = np.linspace(0, rate / 2, SHORT_BINS)
        shapes = np.exp(-0.5 * ((hertz - CENTRES_HZ[:, None]) / WIDTHS_HZ[:, None]) ** 2)
        flat = flattening(alignment.templates.polar, np.ones(SHORT_BINS))
        filters = (shapes * np.minimum(hertz / RUMBLE_HZ, 1) ** 2 * flat).astype(np.complex64)

        last_arrivals = int(max_path_m * alignment.samples_per_m) // HOPS + EARLY_FRAMES
        frames = ((last_arrivals - 1) // FRAMES + 2) * FRAMES  # in whole pulses, with room for the last one
        centres = 2 * np.pi * CENTRES_HZ / rate
        spacings = np.linalg.norm(microphones_m[:, None] - microphones_m, axis=2) * alignment.samples_per_m
        freedoms, whitening = _whitening(centres, spacings)
        bands = Bands(centres, HOPS, np.append(0, np.cumsum(frames)), freedoms, whitening)
        cell_bands = np.repeat(np.arange(len(HOPS)), frames)
        times = (np.arange(len(cell_bands)) - bands.starts[cell_bands] - EARLY_FRAMES) * HOPS[cell_bands]
        return cls(bands, filters, resized(filters, SIZE), cell_bands, times, alignment.segment.passband)

    def analyse(self, spectra: Complexes) -> Cells:
        """The cells of responses [microphones, BINS], with the power of their noise as the floor."""
        values, noise = [], []
        for band, (centre, hop) in enumerate(zip(self.bands.centres, HOPS, strict=True)):
            bins = _band_bins(centre, hop, spectra.shape[1])
            # Sampling a band once a hop folds its spectrum, so a short transform of the folded bins gives the frames.
            size = SIZE // hop
            unfolded = np.zeros((len(spectra), 2 * size), np.complex64)
            first = bins.start % size
            unfolded[:, first : first + bins.stop - bins.start] = spectra[:, bins] * self.long_filters[band, bins]
            frames = np.fft.ifft(self.bands.whitening[band] @ (unfolded[:, :size] + unfolded[:, size:])).T / hop
            kept = np.arange(self.bands.starts[band + 1] - self.bands.starts[band]) - EARLY_FRAMES
            values.append(frames[kept] * np.exp(-1j * centre * hop * kept)[:, None])
            noise.append(power(frames[NOISE_SAMPLES[0] // hop : NOISE_SAMPLES[1] // hop]).mean())
        floor = np.array(noise, np.float32)[self.cell_bands]
        no_ringing = np.zeros((len(HOPS), len(spectra)), np.complex64)
        return Cells(np.concatenate(values, dtype=np.complex64), floor, no_ringing, np.zeros_like(floor))

    def analyse_model(self, spectra: Complexes) -> Complexes:
        """The values [cells, microphones] that a modelled sound [microphones, BINS] would have in the responses."""
        return self.analyse(spectra * resized(self.passband.astype(np.complex64), SIZE)).residual

    def tabulate(self, pulses: Complexes) -> Complexes:
        """The frames of pulses [angles, microphones or 1, SHORT_BINS], at each fractional delay and not whitened.

        Returns:
            [bands, angles, microphones or 1, PHASES + 1, FRAMES].
        """
        table = np.empty((len(HOPS), *pulses.shape[:2], PHASES + 1, FRAMES), np.complex64)
        for band, (centre, hop) in enumerate(zip(self.bands.centres, HOPS, strict=True)):
            bins, kernel = _frame_kernel(float(centre), int(hop))
            filtered = (pulses[..., bins] * (self.filters[band] * self.passband)[bins]).astype(np.complex64)
            table[band] = (filtered.reshape(-1, len(kernel)) @ kernel).reshape(table[band].shape)
        return table


def cell_weights(bands: Bands, cells: Cells, samples_per_m: float) -> Floats:
    """[distances, bands]: how many independent observations a cell is worth, at the echo of a wall so far off.

    Near clutter is a few echoes, which all microphones hear alike. Reverberation differs between microphones that lie
    a wavelength apart. Noise differs between them in every band. The floor of `cells` must be their noise.
    """
    frame_counts, microphones = np.diff(bands.starts), cells.residual.shape[1]
    distances_m = np.arange(0, frame_counts[-1] * bands.hops[-1] / samples_per_m / 2, WEIGHT_STEP_M)
    diffuseness = np.minimum(distances_m / DIFFUSE_M, 1)[:, None] ** 2
    in_clutter = NEAR_WEIGHTS + diffuseness * (np.sqrt(bands.freedoms) - NEAR_WEIGHTS)
    arrivals = (2 * samples_per_m * distances_m[:, None] / bands.hops).astype(int) + EARLY_FRAMES
    # No one echo covers half of these frames, so their median is the level of the clutter.
    frames = arrivals[..., None] + np.arange(-FRAMES, FRAMES + 1)
    nearby = bands.starts[:-1, None] + np.clip(frames, 0, frame_counts[:, None] - 1)
    nearby_power = np.median(power(cells.residual)[nearby], -1)
    noise_fraction = np.minimum(cells.floor[bands.starts[:-1]] / (nearby_power + 1e-30), 1)
    weights: Floats = in_clutter + noise_fraction * (microphones / 2 - in_clutter)
    return weights.astype(np.float32)


def _band_bins(centre: float, hop: int, bins: int) -> slice:
    """Of a spectrum with so many bins, those that a band's frames can hold. `centre` is in radians a sample."""
    lowest, highest = centre / np.pi - 1 / hop, centre / np.pi + 1 / hop
    return slice(max(int(lowest * (bins - 1)) + 1, 0), min(int(highest * (bins - 1)), bins))


@lru_cache(maxsize=2 * len(HOPS))
def _frame_kernel(centre: float, hop: int) -> tuple[slice, Complexes]:
    """A band's bins, and the matrix [bins, (PHASES + 1) · FRAMES] that turns them into a pulse's frames."""
    bins = _band_bins(centre, hop, SHORT_BINS)
    times = (np.arange(FRAMES) - LEAD_FRAMES - 1 + np.arange(PHASES + 1)[:, None] / PHASES).ravel()  # in frames
    kernel = np.exp(1j * np.outer(np.linspace(0, np.pi, SHORT_BINS)[bins] - centre, times * hop)) / SHORT
    # A faint cell counts as much as a loud one, so a pulse must fade out, or its evidence would jump as it moves.
    kernel *= ramp(times - times.min()) * ramp(times.max() - times)
    return bins, kernel.astype(np.complex64)


def _whitening(centres: Floats, spacings: Floats) -> tuple[Floats, Floats]:
    """`Bands.freedoms` and `Bands.whitening`, for microphones whose spacings are given in samples."""
    coherence = np.sinc(centres[:, None, None] * spacings / np.pi) + UNCORRELATED_CLUTTER * np.eye(len(spacings))
    whitening = np.linalg.inv(np.linalg.cholesky(coherence))
    freedoms = len(spacings) - UNCORRELATED_CLUTTER * np.sum(whitening**2, (1, 2))
    return freedoms, np.ascontiguousarray(whitening, np.float32)
