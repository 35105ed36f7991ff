"""The loudspeaker's responses and the direct path as a take should hold them, whatever the profile lacks."""

from dataclasses import dataclass

import numpy as np

from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.preprocessing.directivity import Polar, lags_behind
from wallsense.dsp.preprocessing.segment import SHORT, SHORT_BINS, SIZE, Segment, delay, gate, resized
from wallsense.dsp.preprocessing.weighting import useful_band

MOST_ANGLES = 72
NEAR_GATE, FAR_GATE = 16, 48  # samples of the direct sound free of a wall's echo: from the cabinet, and from afar
REMOTE_M = 0.5  # a loudspeaker further off than this is not in the same cabinet
NEAREST_M = 0.01  # a point source has no finite level at its own place


@dataclass(frozen=True, slots=True, eq=False)
class Templates:
    """What a take should hold, as spectra at the working rate with the emission at time zero."""

    polar: Polar
    direct_path: Complexes  # [microphones, BINS]
    lengths_m: Floats  # from the loudspeaker to each microphone
    flights: Floats  # the same in samples
    on_table: Complexes | None = None  # [microphones, BINS]

    @property
    def direct_sounds(self) -> Complexes:
        """[1 or 2, microphones, BINS]: in free field, and on a table if that is known."""
        return np.stack([self.direct_path] if self.on_table is None else [self.direct_path, self.on_table])

    def fits_table(self, responses: Complexes, weighting: Complexes, passband: Floats) -> bool:
        """Whether aligned responses hold more than half of what a table adds."""
        if self.on_table is None:
            return False
        played, weights = resized(passband.astype(np.complex64), SIZE), np.abs(resized(weighting, SIZE)) ** 2
        added = (self.on_table - self.direct_path) * played
        held = np.sum(weights * ((responses - self.direct_path * played) * added.conj()).real)
        return bool(2 * held > np.sum(weights * np.abs(added) ** 2))


def make_templates(segment: Segment, device: DeviceModel, samples_per_m: float) -> Templates:
    """The profile's direct path and directivity. Either is guessed from the other; with neither, both are a click."""
    known, rays = device.calibration, device.microphones_m - device.loudspeaker_m
    lengths = np.maximum(np.linalg.norm(rays, axis=1), NEAREST_M)
    flights = lengths * samples_per_m
    polar = Polar.uniform(np.ones(SHORT_BINS, np.complex64))
    around = known.pickup if known.pickup is not None or known.directivity is None else known.directivity[:, None]
    if around is not None:
        polar = Polar.line_up(segment.spectra_of(_thinned(around), known.origin_sample, SHORT), useful_band(segment))
    if known.direct_path is None:
        direct_path = resized(polar.towards(rays / lengths[:, None]), SIZE) * delay(flights) / lengths[:, None]
        return Templates(polar, direct_path.astype(np.complex64), lengths, flights)
    direct_path = segment.spectra_of(known.direct_path, known.origin_sample)
    if around is None:
        polar = _pulse_of(segment, direct_path * delay(-flights), lengths)
    on_table = None if known.on_table is None else segment.spectra_of(known.on_table, known.origin_sample)
    return Templates(polar, direct_path, lengths, flights, on_table)


def learn_from(responses: Complexes, guess: Templates, segment: Segment, device: DeviceModel) -> Templates:
    """Templates from the take itself, for a profile with no direct path: whatever arrives too soon to be an echo."""
    after = FAR_GATE if guess.lengths_m.min() > REMOTE_M else NEAR_GATE
    pulses = gate(responses * delay(-guess.flights), 2 * NEAR_GATE, after, after // 3)
    polar = guess.polar if device.calibration.has_directivity else _pulse_of(segment, pulses, guess.lengths_m)
    return Templates(polar, pulses * delay(guess.flights), guess.lengths_m, guess.flights)


def _thinned(around: Floats) -> Floats:
    """Every n-th angle, where there are more than is useful and they divide evenly."""
    steps = [n for n in range(1, len(around) // (MOST_ANGLES // 2) + 1) if len(around) % n == 0]
    return around[:: max(steps)] if len(around) > MOST_ANGLES else around


def _pulse_of(segment: Segment, pulses: Complexes, lengths_m: Floats) -> Polar:
    """The direct sound [microphones, BINS], less its flight and taken to 1 m, standing in for every direction."""
    pulses = gate(resized(pulses, SHORT), FAR_GATE, FAR_GATE, FAR_GATE // 3) * lengths_m[:, None].astype(np.float32)
    in_band = pulses * useful_band(segment).astype(np.float32)
    lags = lags_behind(in_band, in_band[np.argmax(np.linalg.norm(in_band, axis=1))])
    return Polar.uniform(np.mean(pulses * delay(lags.mean() - lags, SHORT), 0))
