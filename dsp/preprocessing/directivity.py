"""The loudspeaker's response between the angles at which it was measured.

Sound reaches the rear later than the front, so a plain blend of two responses is a comb filter.
Each is therefore split into a lag and a shape that starts on time, and the two are interpolated apart.

The filter through which both the responses and the model are seen.

It flattens the loudspeaker's mean response, which makes pulses short, and fades out the bands that are noisy or
were not played. Whatever it does to the responses it does to the model, so it costs precision at worst, never truth.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from wallsense.base.arrays import Complexes, Floats, Integers
from wallsense.dsp import fft
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.preprocessing.segment import STRONGEST, Segment
from wallsense.dsp.spectra import SHORT, SHORT_BINS, SIZE, SMOOTHING, delay, ramp, resized, smooth, taper, working_rate

OVERSAMPLING = 8


def lags_behind(spectra: Complexes, others: Complexes) -> Floats:
    """By how many samples each row of `spectra` follows its like in `others`."""
    size = 2 * (spectra.shape[1] - 1) * OVERSAMPLING
    likeness = fft.irfft(spectra * others.conj(), size)
    lags: Floats = ((likeness.argmax(1) + size // 2) % size - size // 2) / OVERSAMPLING
    return lags


def arrival_lags(spectra: Complexes) -> Floats:
    """How many samples later than the loudest each of a circle of responses [angles, bins] arrives.

    Neighbours are alike even where front and rear are not, so lags are summed from one to the next.
    """
    steps = lags_behind(np.roll(spectra, -1, 0), spectra)
    steps -= steps.mean()  # a full turn must end where it began
    lags = np.cumsum(steps) - steps
    relative: Floats = lags - lags[np.argmax(np.sum(np.abs(spectra) ** 2, 1))]
    return relative


@dataclass(frozen=True, eq=False)
class Polar:
    """Responses around the circle, at even steps from the front, at 1 m."""

    shapes: Complexes  # [angles, microphones or 1, bins]
    lags: Floats  # [angles], in samples
    parallax: bool = False  # as in `Calibration`
    doubt: float = 0.0  # the chance that it is all wrong: 0 if it was measured, 1 if nothing is known of it

    @classmethod
    def line_up(cls, spectra: Complexes, band: Floats) -> "Polar":
        """From [angles, microphones or 1, bins], judging arrivals within `band`."""
        mean = spectra.mean(1)
        level = np.sqrt(np.mean(np.abs(mean) ** 2, 0))
        lags = arrival_lags((mean * (band / (level + 0.1 * level.mean() + 1e-30))).astype(np.complex64))
        return cls(spectra * delay(-lags, 2 * (spectra.shape[-1] - 1))[:, None], lags)

    @classmethod
    def uniform(cls, pulse: Complexes) -> "Polar":
        return cls(pulse[None, None].astype(np.complex64), np.zeros(1))

    @cached_property
    def mean(self) -> Complexes:
        """[bins], over all angles and microphones."""
        return np.asarray(self.shapes.mean((0, 1)))

    @cached_property
    def rms(self) -> Floats:
        """[bins], likewise."""
        return np.asarray(np.sqrt(np.mean(np.abs(self.shapes) ** 2, (0, 1))))

    @cached_property
    def axis_rad(self) -> float:
        """The azimuth in which the loudspeaker is loudest."""
        energies = np.sum(np.abs(self.shapes) ** 2, (1, 2))
        return float(np.angle(energies @ np.exp(2j * np.pi * np.arange(len(energies)) / len(energies))))

    def towards(self, rays: Floats) -> Complexes:
        """Roughly, for unit rays [count, 3]: the measured response that lies as far off axis, on the same side."""
        turned = (rays[:, 0] + 1j * rays[:, 1]) * np.exp(-1j * self.axis_rad)
        azimuths = self.axis_rad + np.copysign(np.arccos(turned.real.clip(-1, 1)), turned.imag)
        nearest: Integers = np.rint(azimuths / (2 * np.pi) * len(self.lags)).astype(int) % len(self.lags)
        return self.spectra()[nearest]

    def shapes_at(self, turns: Floats) -> Complexes:
        """[..., microphones, bins], for the turns from the front [..., microphones] at which their rays leave."""
        count, capsules = len(self.shapes), np.arange(turns.shape[-1]) % self.shapes.shape[1]
        below, between = np.divmod(turns * count, 1)
        one, other = (self.shapes[(below.astype(int) + step) % count, capsules] for step in (0, 1))
        shapes: Complexes = one + between[..., None].astype(np.float32) * (other - one)
        return shapes

    def spectra(self) -> Complexes:
        """[angles, bins], with their lags put back."""
        spectra: Complexes = self.shapes.mean(1) * delay(self.lags, 2 * (self.shapes.shape[-1] - 1))
        return spectra


RISE_HZ = (300.0, 1500.0)  # lower, a small array cannot tell directions apart
FALL_HZ = (9_000.0, 14_500.0)  # higher, capsules and housings differ too much from any model
FLATTENING_FLOOR = 0.1  # of the typical level: a band that the loudspeaker lacks is not boosted
TOLERATED_NOISE = 0.003  # of the signal's power: below it, unmodelled echoes matter more than noise
SIGNAL_QUANTILE = 0.6  # of the bands' powers: a bark swells a few, and a small loudspeaker lacks many
MIN_BANDWIDTH_HZ = 2500.0  # for finding walls


def design_weighting(segment: Segment, polar: Polar) -> Complexes:
    """The filter [SHORT_BINS], for a loudspeaker with these responses."""
    band = useful_band(segment.device_rate)
    flatten = flattening(polar, band)
    weighting: Complexes = (flatten * band * _noise_weights(segment, flatten, band)).astype(np.complex64)
    return weighting


def bandwidth_hz(segment: Segment, level: Floats) -> float:
    """The width of a flat band that would tell as much as pulses with this level [SHORT_BINS]."""
    power = level.astype(np.float64) ** 2
    return float(power.sum() ** 2 / np.sum(power**2)) * segment.rate / SHORT


def check_bandwidth(width_hz: float, least_hz: float) -> None:
    """Raise if so little of the band is left that one cycle of an echo cannot be told from the next."""
    if not width_hz >= least_hz:
        raise MeasurementError(
            "narrow_band",
            f"Only {width_hz:.0f} Hz of the band stands clear of the noise, and {least_hz:.0f} are needed. "
            "Play a sweep or music with treble in it, or play louder.",
        )


@cache
def useful_band(device_rate: int) -> Floats:
    frequencies = np.linspace(0, working_rate(device_rate) / 2, SHORT_BINS)
    squeeze = min(device_rate / working_rate(device_rate), 1)
    fall_from, fall_to = FALL_HZ[0] * squeeze, FALL_HZ[1] * squeeze
    return ramp((frequencies - RISE_HZ[0]) / (RISE_HZ[1] - RISE_HZ[0])) * ramp(
        (fall_to - frequencies) / (fall_to - fall_from)
    )


def flattening(polar: Polar, band: Floats) -> Complexes:
    """Undoes the loudspeaker's mean response, so that its pulse is short and starts on time."""
    level, mean = smooth(polar.rms), polar.mean
    floor = FLATTENING_FLOOR * np.average(level, weights=band)
    inverse: Complexes = mean.conj() / (np.hypot(np.abs(mean), floor) * np.hypot(level, floor))
    return inverse


def _noise_weights(segment: Segment, flatten: Complexes, band: Floats) -> Floats:
    """Weights, 0 to 1, from the noise ahead of the direct sound.

    In a sweep's response, a knock or a bark covers a band at each moment, a little higher just before the direct
    sound than just after it. So each bin takes the worst noise of its neighbourhood.
    """
    samples = fft.irfft(segment.spectra * resized(flatten * np.sqrt(band), SIZE), SIZE)
    starts = STRONGEST - SHORT * np.array([1, 5, 7, 9, 11]) // 4  # the echoes, then four frames of noise
    frames = np.stack([samples[:, start : start + SHORT] for start in starts])
    power = np.abs(fft.rfft(frames * taper(SHORT, SHORT // 4, SHORT // 4), SHORT)) ** 2 / np.maximum(band, 1e-2)
    power = np.median(power, 1)
    noise = np.maximum(power[1:].mean(0), power[1])
    clear = np.maximum(smooth(power[0]) - noise, 0)
    signal = np.quantile(clear, SIGNAL_QUANTILE, weights=band * segment.passband + 1e-30, method="inverted_cdf")
    played = np.maximum(segment.passband, 1e-3)
    weights = played / np.sqrt(played**2 + noise / (TOLERATED_NOISE * signal + 1e-30))
    reach = SHORT // SMOOTHING // 4
    worst = smooth(np.lib.stride_tricks.sliding_window_view(np.pad(weights, reach, "edge"), 2 * reach + 1).min(1))
    return worst / (float(worst.max()) + 1e-30)
