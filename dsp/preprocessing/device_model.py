"""The templates of a take: the direct path that it should hold, and the pulses that its echoes should carry.

`profile_templates` makes them from the profile alone, before anything is heard. A full calibration leaves nothing open.
For a profile with no directivity, `completed_templates` estimates what is missing from the aligned responses:

- The directivity is that of the `Cabinet` which fits the direct sound best.
- The cone's response is the direct sound, less what that cabinet does to it on the way to the microphones.
- The room's reverberation is the sum of so many echoes that their comb filters average out, and no housing shields the
  microphones from it. So its spectrum shows the loudspeaker's resonances, and its level roughly how loud an echo is.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.dsp import fft
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.geometry import heading
from wallsense.dsp.preprocessing.directivity import Cabinet, Polar, lags_behind, likely_cabinets
from wallsense.dsp.preprocessing.segment import Segment
from wallsense.dsp.spectra import (
    SHORT,
    SHORT_BINS,
    SIZE,
    delay,
    gate,
    minimum_phase,
    ramp,
    resized,
    smooth,
    taper,
    to_working_rate,
    useful_band,
    working_rate,
)

MAX_ANGLES = 72  # a directivity with more angles than this is thinned out
MODELLED_AZIMUTHS_DEG = np.arange(0.0, 360.0, 15.0)  # at which a modelled cabinet's directivity is worked out
MIN_PATH_M = 0.01  # shorter paths count as this long, since a point source is infinitely loud at its own position
# The band in which a table's echo is timed. It ends at about 4 kHz, since the cabinet changes the treble more.
TABLE_BAND = np.exp(-(np.linspace(0, 4, SHORT_BINS) ** 2))
HOPELESS_MISFIT = 0.5  # a cabinet that misses this fraction of the direct sound says nothing about the directivity

# The power of the error in the direct path, over the direct path's own power.
MUSIC_ERROR_POWER = 0.005  # of a calibrated one under music, which a limiter may change
MODELLED_ERROR_POWER = 1.0  # of one that was never measured

# The gates that cut a pulse out of a response, in samples.
GATE_LEAD = 48  # every gate opens this long before the pulse
OPEN_GATE = 96  # a mean direct sound is kept for this long after its arrival
CABINET_GATE = 14  # within this time of the straight flight, sound has crept round the cabinet to every microphone
# A pulse that was never calibrated is kept for one of these times after its first peak:
NEAR_GATE = 4  # short enough to leave out a table that is a centimetre from the cone
CROSSOVER_GATE = 20  # long enough for a woofer to follow its tweeter through a crossover
REMOTE_GATE = 48  # for a loudspeaker that stands apart from the array

# Finding that first peak.
PEAK_FADE_HZ = (5000.0, 11_000.0)  # the pulse's treble is faded out between these frequencies
PEAK_TIMES = np.arange(-11, 6)  # the samples, from the fitted arrival, at which the peak may lie
MIN_PEAK_FRACTION = 0.5  # it is the first peak that has this fraction of the highest one's height

# The reverberation.
REVERBERATION_TIMES = np.arange(480, 1880)  # in samples after the direct sound: 15 to 59 ms
NOISE_TIMES = REVERBERATION_TIMES - 2000  # a stretch of the same length before the direct sound
# Resonances are read within this band. Below it the room's modes colour the reverberation, and above it the air and the
# cone's beaming do.
RESONANCES_HZ = (300.0, 6000.0)
SMOOTHING_FRACTION = 0.056  # its spectrum is smoothed by a Gaussian whose width is this fraction of the frequency,
MIN_SMOOTHING_HZ = 28.0  # and no less than this
LEVEL_HZ = (400.0, 2000.0)  # its level is read in this band, where a loudspeaker still radiates all round
# Its energy over that of the loudspeaker's pulse at 1 m, in a room of 50 m³ with a reverberation time of 0.45 s.
USUAL_ENERGY_RATIO = 1.3
ROOMS_SD_DB = 4.0  # the standard deviation of that ratio from room to room
# How much louder the echoes may be than the direct sound suggests. A housing can shield the microphones from the direct
# sound, or lead it to them a little better than the model does.
SHIELDINGS_DB = np.arange(-5.0, 26.0, 5.0)
SHIELDING_LOG_ODDS = -2.0  # the prior of each shielding other than 0 dB
PLAUSIBLE_LOG_ODDS = -2.5  # a shielding is kept if its log odds against the likeliest one are above this


@dataclass(frozen=True, slots=True, eq=False)
class Templates:
    """What a take should hold, as spectra at the working rate with the emission at time zero.

    Attributes:
        polar: The pulse that the loudspeaker sends in each direction, which an echo carries.
        direct_path: [microphones, BINS], in free field.
        flights: [microphones]: the samples that sound takes in a straight line from the loudspeaker.
        on_table: [microphones, BINS]: the direct path on a bare table, if that was calibrated.
        table_m: How far below the array's centre that table lies.
        direct_error_power: The power of what `direct_path` fails to explain, over its own power.
        shieldings: The gains that echoes may have over `polar`, likeliest first, each with its log odds.
    """

    polar: Polar
    direct_path: Complexes
    flights: Floats
    on_table: Complexes | None = None
    table_m: float = 0.0
    direct_error_power: float = 0.0
    shieldings: tuple[tuple[float, float], ...] = ((1.0, 0.0),)

    @property
    def direct_sounds(self) -> Complexes:
        """[1 or 2, microphones, BINS]: the direct path in free field, and on a table if that is known."""
        return np.stack([self.direct_path] if self.on_table is None else [self.direct_path, self.on_table])


def profile_templates(device: DeviceModel, speed_of_sound: float) -> Templates:
    """The templates of a device's one loudspeaker, as far as its profile gives them.

    A missing direct path is guessed from the directivity, and a missing directivity from the direct path. If both are
    missing, the loudspeaker sends a click in every direction.
    """
    calibration, samples_per_m = device.loudspeaker.calibration, working_rate(device.sample_rate) / speed_of_sound
    rays_m = device.microphones_m - device.loudspeaker.position_m
    paths_m = np.maximum(np.linalg.norm(rays_m, axis=1), MIN_PATH_M)[:, None]
    flights = paths_m[:, 0] * samples_per_m
    spectra_of = partial(to_working_rate, origin_sample=calibration.origin_sample, device_rate=device.sample_rate)

    polar = Polar.uniform(np.ones(SHORT_BINS, np.complex64))
    if calibration.polar_responses is not None:
        spectra = spectra_of(_with_fewer_angles(calibration.polar_responses), size=SHORT)
        polar = replace(Polar.line_up(spectra, useful_band(device.sample_rate)), parallax=calibration.parallax)
    if calibration.direct_path is None:
        direct_path = resized(polar.towards(rays_m / paths_m), SIZE) * delay(flights) / paths_m
        return Templates(polar, direct_path.astype(np.complex64), flights)

    direct_path = spectra_of(calibration.direct_path)
    if not calibration.has_directivity:
        polar = Polar.uniform(_cone_response(direct_path, flights, np.ones((1, SHORT_BINS)) / paths_m))
    if calibration.on_table is None:
        return Templates(polar, direct_path, flights)
    on_table = spectra_of(calibration.on_table)
    table_m = _table_depth_m(device.loudspeaker.position_m, direct_path, on_table, samples_per_m)
    return Templates(polar, direct_path, flights, on_table, table_m)


def completed_templates(
    templates: Templates, responses: Complexes, segment: Segment, device: DeviceModel, samples_per_m: float
) -> list[Templates]:
    """The profile's templates, with what they lack estimated from aligned responses. The likeliest comes first.

    There is one for each likely cabinet. With no calibrated direct path, there is also one for each length of the
    pulse, since what follows its first peak may be a table's echo, or the woofer of a two-way cabinet. Only the walls'
    echoes can tell which.
    """
    loudspeaker, flights = device.loudspeaker, templates.flights
    calibrated = loudspeaker.calibration.direct_path is not None
    if not calibrated:
        templates = replace(templates, direct_error_power=MODELLED_ERROR_POWER)
    elif not segment.swept:
        templates = replace(templates, direct_error_power=MUSIC_ERROR_POWER)
    if loudspeaker.calibration.has_directivity:
        return [templates]

    direct_sound = templates.direct_path if calibrated else responses
    reverberation = _Reverberation.of(responses, segment, float(flights.mean()))
    wavenumbers = np.linspace(0, np.pi, SHORT_BINS) * samples_per_m
    if loudspeaker.is_remote:  # from afar, all the microphones hear one ray, which shows nothing of the others
        cabinets = {Cabinet.point(loudspeaker.position_m): 1.0}
    else:
        early = gate(resized(direct_sound * delay(-flights), SHORT), -GATE_LEAD, CABINET_GATE, CABINET_GATE // 3)
        cabinets = likely_cabinets(device, early * delay(flights - flights.mean(), SHORT), wavenumbers)

    completions = []
    for cabinet, misfit in cabinets.items():
        near = cabinet.near_field(device.microphones_m, wavenumbers).astype(np.complex64) * delay(-flights, SHORT)
        far = cabinet.far_field(heading(MODELLED_AZIMUTHS_DEG), loudspeaker.position_m, wavenumbers)[:, None]
        error_probability = min(round(misfit / HOPELESS_MISFIT + 0.05, 1), 1.0)  # rounded up to a tenth
        cones = [_cone_response(direct_sound, flights, near)]
        if not calibrated:
            # The gate keeps echoes out, but cuts off the loudspeaker's ringing too. The resonances put that back.
            resonances = reverberation.resonances()
            gates = (REMOTE_GATE,) if loudspeaker.is_remote else (NEAR_GATE, CROSSOVER_GATE)
            cones = [_up_to_first_peak(cones[0] / resonances, segment.rate, after) * resonances for after in gates]
        for cone in cones:
            polar = Polar.line_up((far * cone).astype(np.complex64), useful_band(segment.device_rate))
            completion = replace(templates, polar=replace(polar, parallax=True, error_probability=error_probability))
            if not calibrated:
                completion = replace(completion, direct_path=resized(near * cone, SIZE) * delay(flights))
            if not loudspeaker.is_remote:
                completion = replace(completion, shieldings=reverberation.shieldings(polar.shapes))
            completions.append(completion)
    return completions


@dataclass(frozen=True, slots=True, eq=False)
class _Reverberation:
    """The smoothed spectrum of the late part of the responses. Each field is [SHORT_BINS]."""

    frequencies_hz: Floats
    power: Floats  # less the noise
    reliability: Floats  # from 0 to 1: low where the band was noisy or was not played

    @classmethod
    def of(cls, responses: Complexes, segment: Segment, flight: float) -> "_Reverberation":
        """The reverberation of aligned responses whose direct sound arrives after `flight` samples."""
        times = np.stack([REVERBERATION_TIMES, NOISE_TIMES]) + round(flight)
        stretches = fft.irfft(responses, SIZE).take(times, 1, mode="wrap")  # [microphones, 2, samples]
        powers = np.mean(np.abs(fft.rfft(stretches * taper(times.shape[1], 100, 100), SIZE)) ** 2, 0)
        heard, noise = powers[:, :-1].reshape(2, -1, SIZE // SHORT).mean(2)  # between each two of the SHORT_BINS

        frequencies_hz = np.linspace(0, segment.rate / 2, SHORT_BINS)
        centres_hz = np.clip(frequencies_hz, *RESONANCES_HZ)[:, None]
        widths_hz = np.hypot(SMOOTHING_FRACTION * centres_hz, MIN_SMOOTHING_HZ)
        offsets = (frequencies_hz[:-1] + frequencies_hz[1] / 2 - centres_hz) / widths_hz
        weights = np.exp(-0.5 * np.minimum(offsets**2, 60))
        heard, noise, played = np.stack([heard, noise, segment.passband[:-1] ** 2]) @ weights.T
        power = np.maximum(heard - noise, 0)
        reliability = (power / (heard + 1e-30)) ** 2 * played / weights.sum(1)
        return cls(frequencies_hz, power / (played + 1e-30), reliability)

    def resonances(self) -> Complexes:
        """The minimum-phase filter [SHORT_BINS] with this spectrum. It is flat where the spectrum is unreliable."""
        log_gains = np.log(self.power + 1e-30) / 2
        typical = np.sum(self.reliability * log_gains) / (self.reliability.sum() + 1e-30)
        return minimum_phase(np.exp(self.reliability * (log_gains - typical)))

    def shieldings(self, pulses: Complexes) -> tuple[tuple[float, float], ...]:
        """The gains that echoes may plausibly have over these pulses [..., SHORT_BINS], each with its log odds."""
        band = (self.frequencies_hz > LEVEL_HZ[0]) & (self.frequencies_hz < LEVEL_HZ[1])
        expected = USUAL_ENERGY_RATIO * np.mean(np.abs(pulses[..., band]) ** 2 * self.reliability[band])
        excess_db = 10 * np.log10(np.mean((self.power * self.reliability)[band]) / (expected + 1e-30) + 1e-30)
        excess_db = max(excess_db, SHIELDINGS_DB[0] / 2)  # weak reverberation shows nothing: the room may be dead
        log_odds = -0.5 * ((excess_db - SHIELDINGS_DB) / ROOMS_SD_DB) ** 2 + SHIELDING_LOG_ODDS * (SHIELDINGS_DB != 0)
        kept = [index for index in np.argsort(-log_odds) if log_odds[index] > log_odds.max() + PLAUSIBLE_LOG_ODDS]
        return tuple((float(10 ** (SHIELDINGS_DB[index] / 20)), float(log_odds[index])) for index in kept)


def _table_depth_m(loudspeaker_m: Floats, direct_path: Complexes, on_table: Complexes, samples_per_m: float) -> float:
    """How far the calibration's table lay below the array's centre.

    The table's echo is timed against the direct sound, since both took the same way round the cabinet.
    """
    direct, echo = resized(np.stack([direct_path, on_table - direct_path]), SHORT)
    transfer = np.sum(echo * direct.conj(), 0) / (smooth(np.sum(np.abs(direct) ** 2, 0)) + 1e-30)
    lag = lags_behind(transfer[None], TABLE_BAND[None])[0]
    image_range_m = np.linalg.norm(loudspeaker_m) + max(lag / samples_per_m, MIN_PATH_M)
    image_depth_m = np.sqrt(image_range_m**2 - np.sum(loudspeaker_m[:2] ** 2))
    return float(image_depth_m - loudspeaker_m[2]) / 2


def _cone_response(direct_sound: Complexes, flights: Floats, fields: Complexes | Floats) -> Complexes:
    """The cone's response [SHORT_BINS] that best explains a direct sound [microphones, BINS], by least squares.

    `fields` [microphones, SHORT_BINS] lead from the cone to each microphone, less the flight times.
    """
    pulses = resized(direct_sound * delay(-flights), SHORT)
    pulse = np.sum(pulses * fields.conj(), 0) / np.sum(np.abs(fields) ** 2, 0)
    return gate(pulse.astype(np.complex64), -GATE_LEAD, OPEN_GATE, GATE_LEAD // 3)


def _up_to_first_peak(pulse: Complexes, rate: float, after: int) -> Complexes:
    """A pulse [SHORT_BINS], cut off so many samples after its first peak."""
    low_pass = ramp((PEAK_FADE_HZ[1] - np.linspace(0, rate / 2, SHORT_BINS)) / (PEAK_FADE_HZ[1] - PEAK_FADE_HZ[0]))
    heights = np.abs(fft.irfft(pulse * low_pass, SHORT))[PEAK_TIMES]
    rising = int(np.argmax(heights > MIN_PEAK_FRACTION * heights.max()))
    peak = PEAK_TIMES[rising + int(np.argmax(np.diff(heights[rising:], append=0) < 0))]
    return gate(pulse.astype(np.complex64), peak - GATE_LEAD, peak + after, after / 2)


def _with_fewer_angles(responses: Floats) -> Floats:
    """Every n-th of more than MAX_ANGLES responses [angles, ...], for the largest n that leaves half so many.

    The angles must stay evenly spaced, so n must divide their number.
    """
    count = len(responses)
    if count <= MAX_ANGLES:
        return responses
    step = max(n for n in range(1, count // (MAX_ANGLES // 2) + 1) if count % n == 0)
    return responses[::step]
