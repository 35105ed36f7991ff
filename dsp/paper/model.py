"""The paper's discrete model: image sources on a polar grid, heard as plane waves of the loudspeaker's pulse."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from wallsense.dsp import fft
from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.geometry import heading
from wallsense.dsp.preprocessing.device_model.directivity import arrival_lags
from wallsense.dsp.solver.operator import EchoOperator
from wallsense.dsp.spectra import delay, ramp

Pattern = Literal["directive", "axis", "mean"]  # the last two use one response for every direction


@dataclass(frozen=True, slots=True, kw_only=True)
class Grid:
    """Ranges are to the image source, one sample of flight apart."""

    directions: int  # M·P
    ranges: int  # T
    first_range_m: float
    speed_m_s: float
    pulse_samples: int  # Nv
    band_hz: tuple[float, float] | None = None  # an octave-wide fade is centred on each edge
    whole_samples: bool = False  # round each microphone's delay up, as the paper's μ does


class Dictionary:
    """Φ for one device, and the way between its cells and places in the room.

    Attributes:
        operator: Φ.
        levels: [directions]: the norm of the echo of an image 1 m away.
    """

    def __init__(self, model: DeviceModel, grid: Grid, pattern: Pattern, *, unit_columns: bool) -> None:
        self.model, self.grid = model, grid
        self.samples_per_m = model.sample_rate / grid.speed_m_s
        self.headings = heading(np.arange(grid.directions) * 360 / grid.directions)
        ahead = self.headings @ model.microphones_m.T * self.samples_per_m
        self.radius_samples = float(ahead.max())
        delays = self.radius_samples - ahead
        self.delays = np.ceil(delays.round(9)) if grid.whole_samples else delays  # [directions, microphones]

        taps = grid.pulse_samples + int(np.ceil(self.delays.max()))
        pulses = self._pulses(pattern, taps)
        size = 2 * (pulses.shape[1] - 1)
        echoes = fft.irfft(pulses[:, None] * delay(self.delays, size), size)
        start = _fullest_window(echoes, taps)
        self.kernels = echoes[..., start : start + taps]
        self.levels = np.maximum(np.linalg.norm(self.kernels, axis=(1, 2)), 1e-30)
        self.operator = EchoOperator(
            self.kernels / (self.levels[:, None, None] if unit_columns else 1.0),
            grid.ranges,
        )
        self._first_sample = (
            grid.first_range_m * self.samples_per_m - self.radius_samples + start - taps
        ) - model.calibration.origin_sample

    def window(self, reflections: Floats, origin_sample: float) -> Floats:
        """h: the part of `reflections` [microphones, samples] that the grid's echoes fall in, within the band."""
        first, count = origin_sample + self._first_sample, self.operator.samples
        size = fft.fast_size(max(reflections.shape[1], int(first) + count) + count)
        spectra = fft.rfft(reflections.astype(np.float64), size) * delay(-first, size) * self.band(size)
        return fft.irfft(spectra, size)[:, :count]

    def band(self, size: int) -> Floats:
        """The gain at each bin of a transform of `size`."""
        if self.grid.band_hz is None:
            return np.ones(size // 2 + 1)
        octaves = np.log2(np.maximum(np.fft.rfftfreq(size, 1 / self.model.sample_rate), 1))
        low, high = np.log2(self.grid.band_hz)
        return ramp(octaves - low + 0.5) * ramp(high + 0.5 - octaves)

    def position_m(self, azimuth_deg: float, range_index: float) -> Floats:
        """Where an image lies. An upright wall keeps it at the loudspeaker's height."""
        range_m, height_m = self.grid.first_range_m + range_index / self.samples_per_m, self.model.loudspeaker_m[2]
        position: Floats = np.sqrt(max(range_m**2 - height_m**2, 0)) * heading(azimuth_deg) + [0, 0, height_m]
        return position

    def _pulses(self, pattern: Pattern, margin: int) -> Complexes:
        """v: the spectrum of what is sent towards each direction's wall, `margin` samples late."""
        measured = self.model.calibration.directivity
        if measured is None:
            raise ValueError("The paper's methods need a directivity, even if of one angle only.")
        size = fft.fast_size(measured.shape[1] + 2 * margin)
        spectra = fft.rfft(measured.astype(np.float64), size) * delay(margin, size) * self.band(size)
        lags = arrival_lags(spectra)
        shapes = spectra * delay(-lags, size)
        if pattern != "directive":
            loudest = np.argmax(np.linalg.norm(spectra, axis=1))
            one = shapes[loudest] if pattern == "axis" else shapes.mean(0) * delay(float(lags.mean()), size)
            return np.tile(one, (self.grid.directions, 1))
        angles_deg = np.arange(len(measured)) * 360 / len(measured)
        emission_deg = self._emission_deg()
        shares = np.stack([np.interp(emission_deg, angles_deg, row, period=360) for row in np.eye(len(measured))], 1)
        pulses: Complexes = shares @ shapes * delay(shares @ lags, size)
        return pulses

    def _emission_deg(self) -> Floats:
        """The azimuth at which each direction's ray left. It can vary with range, so this is at the middle one."""
        arrivals = self.headings[:, :2]
        middle_m = self.grid.first_range_m + self.grid.ranges / self.samples_per_m / 2
        normals = middle_m * arrivals - self.model.loudspeaker_m[:2]
        mirror = 2 * np.sum(arrivals * normals, 1) / np.sum(normals**2, 1)
        x, y = (mirror[:, None] * normals - arrivals).T
        emission_deg: Floats = np.degrees(np.arctan2(y, x))
        return emission_deg


def _fullest_window(echoes: Floats, taps: int) -> int:
    """The first of the `taps` samples that hold most of every direction's energy, loud or quiet."""
    power = np.sum(echoes**2, 1)
    shares = np.sum(power / (power.sum(1, keepdims=True) + 1e-300), 0)
    return int(np.argmax(np.convolve(shares, np.ones(taps), "valid")))
