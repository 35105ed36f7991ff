"""The loudspeaker's responses and the direct path as a take should hold them. What the profile lacks is modelled."""

from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from wallsense.dsp import fft
from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.geometry import heading
from wallsense.dsp.limits import MOST_LOUDSPEAKERS
from wallsense.dsp.preprocessing.device_model.cabinet import Cabinet, likely_cabinets
from wallsense.dsp.preprocessing.device_model.directivity import Polar, lags_behind
from wallsense.dsp.preprocessing.device_model.reverberation import Reverberation
from wallsense.dsp.preprocessing.segment import Segment
from wallsense.dsp.preprocessing.weighting import useful_band
from wallsense.dsp.spectra import SHORT, SHORT_BINS, SIZE, delay, gate, ramp, resized, smooth, to_working_rate

MOST_ANGLES = 72
MODELLED_AZIMUTHS_DEG = np.arange(0.0, 360.0, 15.0)
REMOTE_M = 0.5  # a loudspeaker further off than this is not in the same cabinet
NEAREST_M = 0.01  # a point source has no finite level at its own place
LEAD = 48  # samples of a pulse that are kept ahead of its peak
# And after it: in the open, from afar, and where a table may be a centimetre from the cone.
OPEN_GATE, FAR_GATE, NEAR_GATE = 96, 48, 4
CROSSOVER_GATE = 20  # samples after the first peak, within which a woofer follows its tweeter through a crossover
CABINET_GATE = 14  # samples after the straight flight, within which sound has crept round to every microphone
PEAK_HZ = (5000.0, 11_000.0)  # the band fades out between these for finding a pulse's first peak
PEAK_STEPS = np.arange(-11, 6)  # where it may lie
FIRST_PEAK_SHARE = 0.5
TABLE_BAND = np.exp(-(np.linspace(0, 4, SHORT_BINS) ** 2))  # to about 4 kHz: a cabinet does more to the treble
WRONG_MISFIT = 0.5  # a cabinet that misses this share of the direct sound says nothing of the directivity
# In power, beside the direct sound: what a limiter changes of it under music, and what a model misses.
MUSIC_RINGING, MODELLED_RINGING = 0.005, 1.0


@dataclass(frozen=True, slots=True, eq=False)
class Templates:
    """What a take should hold, as spectra at the working rate with the emission at time zero."""

    polar: Polar
    direct_path: Complexes  # [microphones, BINS], in free field
    flights: Floats  # samples in a straight line from the loudspeaker to each microphone
    on_table: Complexes | None = None  # [microphones, BINS]: the direct path on a bare table, if that was calibrated
    table_m: float = 0.0  # how far below the array's centre that table lies
    ringing: float = 0.0  # the power of what `direct_path` misses, beside its own
    shieldings: tuple[tuple[float, float], ...] = ((1.0, 0.0),)  # see `Reverberation.shieldings`

    @property
    def direct_sounds(self) -> Complexes:
        """[1 or 2, microphones, BINS]: in free field, and on a table if that is known."""
        return np.stack([self.direct_path] if self.on_table is None else [self.direct_path, self.on_table])


@lru_cache(maxsize=MOST_LOUDSPEAKERS + 2)
def from_profile(device: DeviceModel, samples_per_m: float) -> Templates:
    """All that is known before a take is heard. With neither direct path nor directivity, both are a click."""
    known, rays = device.calibration, device.microphones_m - device.loudspeaker_m
    lengths = np.maximum(np.linalg.norm(rays, axis=1), NEAREST_M)
    flights = lengths * samples_per_m
    spectra_of = partial(to_working_rate, origin_sample=known.origin_sample, device_rate=device.sample_rate)
    polar = Polar.uniform(np.ones(SHORT_BINS, np.complex64))
    around = known.pickup if known.pickup is not None or known.directivity is None else known.directivity[:, None]
    if around is not None:
        spectra = spectra_of(_thinned(around), size=SHORT)
        polar = replace(Polar.line_up(spectra, useful_band(device.sample_rate)), parallax=known.parallax)
    if known.direct_path is None:
        direct_path = resized(polar.towards(rays / lengths[:, None]), SIZE) * delay(flights) / lengths[:, None]
        return Templates(polar, direct_path.astype(np.complex64), flights)
    direct_path = spectra_of(known.direct_path)
    if around is None:
        polar = Polar.uniform(_mean_pulse(direct_path, flights, np.ones((1, SHORT_BINS)) / lengths[:, None]))
    if known.on_table is None:
        return Templates(polar, direct_path, flights)
    on_table = spectra_of(known.on_table)
    return Templates(
        polar, direct_path, flights, on_table, _table_depth_m(device, direct_path, on_table, samples_per_m)
    )


def _table_depth_m(device: DeviceModel, direct_path: Complexes, on_table: Complexes, samples_per_m: float) -> float:
    """From the delay at which the table's echo is most like the direct sound, which took the same way round."""
    direct, echo = resized(np.stack([direct_path, on_table - direct_path]), SHORT)
    likeness = np.sum(echo * direct.conj(), 0) / (smooth(np.sum(np.abs(direct) ** 2, 0)) + 1e-30)
    late = lags_behind(likeness[None], TABLE_BAND[None])[0]
    range_m = np.linalg.norm(device.loudspeaker_m) + max(late / samples_per_m, NEAREST_M)
    return float(np.sqrt(range_m**2 - np.sum(device.loudspeaker_m[:2] ** 2)) - device.loudspeaker_m[2]) / 2


def completed(
    known: Templates, responses: Complexes, segment: Segment, device: DeviceModel, samples_per_m: float
) -> list[Templates]:
    """With what only aligned responses can tell, where the profile does not. The likeliest comes first.

    There is one for each likely cabinet and, with no calibrated direct path, for each length of the pulse: what follows
    the first peak may be a table's echo, or the woofer of a two-way cabinet. Only the walls' echoes can tell which.
    """
    measured, flights = device.calibration.direct_path is not None, known.flights
    known = replace(known, ringing=(0.0 if segment.swept else MUSIC_RINGING) if measured else MODELLED_RINGING)
    if device.calibration.has_directivity:
        return [known]
    heard, remote = known.direct_path if measured else responses, np.linalg.norm(device.loudspeaker_m) > REMOTE_M
    reverberation = Reverberation.of(responses, segment, float(flights.mean()))
    wavenumbers = np.linspace(0, np.pi, SHORT_BINS) * samples_per_m
    early = gate(resized(heard * delay(-flights), SHORT), -LEAD, CABINET_GATE, CABINET_GATE // 3)
    early *= delay(flights - flights.mean(), SHORT)
    # From afar, all microphones hear one ray, and nothing of any other.
    cabinets = {Cabinet.point(device.loudspeaker_m): 1.0} if remote else likely_cabinets(device, early, wavenumbers)
    completions = []
    for cabinet, misfit in cabinets.items():
        near = cabinet.near_field(device.microphones_m, wavenumbers).astype(np.complex64) * delay(-flights, SHORT)
        far = cabinet.far_field(heading(MODELLED_AZIMUTHS_DEG), device.loudspeaker_m, wavenumbers)[:, None]
        cones = [_mean_pulse(heard, flights, near)]
        if not measured:
            resonances = reverberation.resonances()
            gates = (FAR_GATE,) if remote else (NEAR_GATE, CROSSOVER_GATE)
            cones = [_first_peak(cones[0] / resonances, segment, after) * resonances for after in gates]
        for cone in cones:
            direct_path = known.direct_path if measured else resized(near * cone, SIZE) * delay(flights)
            polar = Polar.line_up((far * cone).astype(np.complex64), useful_band(segment.device_rate))
            polar = replace(polar, parallax=True, doubt=min(round(misfit / WRONG_MISFIT + 0.05, 1), 1.0))
            shieldings = known.shieldings if remote else reverberation.shieldings(polar.shapes)
            completions.append(replace(known, direct_path=direct_path, polar=polar, shieldings=shieldings))
    return completions


def _mean_pulse(heard: Complexes, flights: Floats, fields: Complexes | Floats) -> Complexes:
    """The cone's response [SHORT_BINS], if these fields, less their flights, took it to the microphones."""
    pulse = np.sum(resized(heard * delay(-flights), SHORT) * fields.conj(), 0) / np.sum(np.abs(fields) ** 2, 0)
    return gate(pulse.astype(np.complex64), -LEAD, OPEN_GATE, LEAD // 3)


def _first_peak(pulse: Complexes, segment: Segment, after: int) -> Complexes:
    """A pulse [SHORT_BINS] up to so many samples after its first peak."""
    band = ramp((PEAK_HZ[1] - np.linspace(0, segment.rate / 2, SHORT_BINS)) / (PEAK_HZ[1] - PEAK_HZ[0]))
    sizes = np.abs(fft.irfft(pulse * band, SHORT))[PEAK_STEPS]
    rising = int(np.argmax(sizes > FIRST_PEAK_SHARE * sizes.max()))
    peak = PEAK_STEPS[rising + int(np.argmax(np.diff(sizes[rising:], append=0) < 0))]
    return gate(pulse.astype(np.complex64), peak - LEAD, peak + after, after / 2)


def _thinned(around: Floats) -> Floats:
    """Every n-th angle, where there are more than is useful and they divide evenly."""
    steps = [n for n in range(1, len(around) // (MOST_ANGLES // 2) + 1) if len(around) % n == 0]
    return around[:: max(steps)] if len(around) > MOST_ANGLES else around
