"""The samples in which echoes are sought, with the models of the direct path and of an echo to go with them."""

from dataclasses import dataclass

import numpy as np

from wallsense.dsp import fft
from wallsense.dsp.arrays import Floats
from wallsense.dsp.echoes.direct_path import direct_terms
from wallsense.dsp.echoes.model import LEAD, PHASES, TAPS, EchoModel
from wallsense.dsp.preprocessing.alignment import Alignment
from wallsense.dsp.preprocessing.segment import SHORT, SIZE, delay, resized, taper
from wallsense.dsp.preprocessing.weighting import bandwidth_hz

BEYOND_M = 0.5  # of path past the last wall's echo: its neighbours there must be modelled too
TABLE_SIZE = 128  # samples, the period in which pulses are oversampled


@dataclass(frozen=True, slots=True, eq=False)
class EchoWindow:
    samples: Floats  # [microphones, samples], weighted
    direct_terms: Floats  # [terms, microphones, samples]: the direct path is some sum of these
    model: EchoModel
    noise: float  # rms
    colouring: float  # noise in part of the band looks this much larger to a matched filter than white noise would
    nearest_m: float  # the ranges between which an image source is sought
    furthest_m: float

    @property
    def direct_path(self) -> Floats:
        """As calibrated."""
        direct_path: Floats = self.direct_terms[: len(self.samples)].sum(0)
        return direct_path

    @property
    def path_m(self) -> Floats:
        return self.model.start_m + np.arange(self.samples.shape[1]) / self.model.samples_per_m


def open_window(alignment: Alignment, max_distance_m: float) -> EchoWindow:
    device = alignment.device
    radius = float(np.linalg.norm(device.microphones_m, axis=1).max())
    nearest = float(np.linalg.norm(device.loudspeaker_m))
    furthest = nearest + 2 * max_distance_m + alignment.templates.polar.lags.max() / alignment.samples_per_m + BEYOND_M
    first = round((nearest - radius) * alignment.samples_per_m) - LEAD
    steps = np.arange(first, round((furthest + radius) * alignment.samples_per_m) + TAPS - LEAD)
    samples = fft.irfft(alignment.responses * resized(alignment.weighting, SIZE), SIZE)[:, steps]
    model = EchoModel(
        pulses=_pulse_table(alignment),
        lags=alignment.templates.polar.lags.astype(np.float64),
        axis_rad=alignment.templates.polar.axis_rad,
        parallax=bool(alignment.templates.polar.parallax),
        microphones_m=np.array(device.microphones_m, np.float64, order="C"),
        loudspeaker_m=np.array(device.loudspeaker_m, np.float64),
        radius_m=radius,
        sensitivities=np.ones(len(samples)),
        samples_per_m=alignment.samples_per_m,
        start_m=first / alignment.samples_per_m,
    )
    width_hz = bandwidth_hz(alignment.segment, alignment.templates.polar.shapes * alignment.weighting)
    colouring = float(np.sqrt(alignment.segment.rate / 2 / width_hz))
    terms = direct_terms(alignment, alignment.model_weighting, steps)
    return EchoWindow(
        np.ascontiguousarray(samples, np.float32), terms, model, alignment.noise, colouring, nearest, furthest
    )


def _pulse_table(alignment: Alignment) -> Floats:
    pulses = fft.irfft(alignment.templates.polar.shapes * (alignment.model_weighting * delay(LEAD, SHORT)), SHORT)
    pulses = pulses[..., :TAPS] * taper(TAPS, LEAD // 3, TAPS // 5)
    fine = PHASES * fft.irfft(fft.rfft(pulses, TABLE_SIZE), TABLE_SIZE * PHASES)
    return np.ascontiguousarray(fine[..., np.arange(PHASES + 1)[:, None] + PHASES * np.arange(TAPS)], np.float32)
