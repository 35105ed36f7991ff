"""From one microphone's recording of a sweep to the power in each band, or to the reason why it cannot be trusted.

`hear` reads what it can from any recording, so that a search for the level can learn even from a spoilt one.
`checked` then names the fault, if there is one.

Only magnitudes are kept, so the microphone may run on a clock of its own: 500 ppm smear the response by 2 ms. The
sweep's harmonics land ahead of the window on the response. The noise is read in each band while the sweep is elsewhere.
"""

from dataclasses import dataclass

import numpy as np

from wallsense.base.arrays import Booleans, Floats
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.preprocessing.root_cause import BAND_HZ, SATURATED, root_cause
from wallsense.dsp.preprocessing.screening import MIN_CLIPPED_SAMPLES, SILENT_PEAK, check_splice, clipped_samples
from wallsense.dsp.seat.bands import (
    AFTER_PEAK_S,
    BEFORE_PEAK_S,
    CENTRES_HZ,
    EDGES_HZ,
    FADE_IN_S,
    FADE_OUT_S,
    impulse_powers,
)
from wallsense.dsp.seat.search import FRAME_S, Response, played_at, played_band_hz, spectrogram
from wallsense.dsp.take import Take

NOT_HEARD = "no_direct_sound"  # the code of a recording that does not hold the sweep
BASS_TOP_HZ = 300.0  # the level and the faults are judged below this, where the measurement is used
MAX_MISSING_S = 0.1  # of either end of the sweep. Its first and last bands are then left out

# Noise.
NOISE_FRAME_S = 0.5  # long enough to tell a hum from the bands beside it
NOISE_LEAD_S, NOISE_TAIL_S = 0.5, 3.0  # it is read from this long before the sweep until this long after it
# The length of a rectangular window that would let in as much noise as the window on the response.
WINDOW_S = BEFORE_PEAK_S + AFTER_PEAK_S - 5 / 8 * (FADE_IN_S + FADE_OUT_S)
MIN_BAND_SNR_DB = 8.0  # a band with less is left out
# The bass's signal-to-noise ratio is this percentile over its bands, so that nulls and the roll-off do not count.
SNR_PERCENTILE = 75
MIN_SNR_DB = 15.0  # with less, about half of the bass is left out, and the take is refused

# Distortion and disturbances, in thirds of an octave.
NOISE_MARGIN = 6.0  # a frame holds more than noise if it has this many times the noise's mean power
STRONG_FRACTION = 0.03  # harmonics are read for the bands with this fraction of the strongest one's power
MAX_THIRD_HARMONIC = 2 * SATURATED  # the sweep itself is then compressed by about 2 dB
# Another sound is sought in the frames at these times from the response's peak.
EARLY_S, LATE_S = (-0.6, -0.2), (0.5, 0.8)
HARMONIC_POWER = 0.08  # where the second harmonic lands, a small driver may put this fraction of the response's power
HARMONIC_RINGING_S = 0.3
MAX_DISTURBANCE = 0.04  # of the response's power in a band. Undisturbed takes stay under a tenth of this

# A recorder's automatic gain turns the room's noise down while the sweep plays. So does a person who stops moving,
# which is why this is no refusal.
GAIN_CONTROL_DB = 6.0
GAIN_EDGES_HZ = 125.0 * 2 ** np.arange(7)
GAIN_CONTROL = (
    "The room's noise fell while the sweep played. If the recorder sets its own gain, that has flattened the response: "
    "switch its automatic gain and its noise suppression off, and measure again."
)

MIN_GAP_S = 0.002  # a microphone's samples never stand still for this long while it hears a tone
MIN_GAP_STEPS = 30  # unless the tone is fainter than this many steps of 16-bit audio


@dataclass(frozen=True, slots=True, eq=False)
class HeardSweep:
    """What a recording says about one sweep in it.

    Attributes:
        start_s: When the sweep begins in the recording. It is negative if the recording began later.
        missing_s: How much of the sweep's end the recording lacks.
        stretch: [samples]: the part of the recording in which the sweep sounds.
        bass: [samples]: the part of that in which it plays the bass.
        powers: [bands] of the response, less the noise. NaN where nothing was played, or the noise drowns it.
        snr_db: The signal-to-noise ratio in the bass.
        third_harmonic: As a fraction of the sweep's amplitude, or 0 if it does not stand out from other sound.
        disturbance: The power of the worst other sound in the bass, as a fraction of the sweep's in the same band.
        gain_drop_db: By how much the noise is lower during the sweep than just before it.
    """

    sample_rate: int
    start_s: float
    missing_s: float
    stretch: Floats
    bass: Floats
    powers: Floats
    snr_db: float
    third_harmonic: float
    disturbance: float
    gain_drop_db: float

    @property
    def warning(self) -> str | None:
        return GAIN_CONTROL if self.gain_drop_db > GAIN_CONTROL_DB else None


def hear(recording: Floats, sweep: Floats, sample_rate: int) -> HeardSweep | None:
    """The clearest rising sweep in a recording [samples], or None if it holds none. This never raises."""
    recording = np.nan_to_num(recording, posinf=0, neginf=0)
    response = Response.of(recording, sweep, sample_rate)
    if not (peaks := response.peaks()):
        return None
    peak, (low_hz, high_hz) = peaks[0], response.band_hz
    start, end = peak - len(sweep), peak
    bass_top_hz = min(max(BASS_TOP_HZ, 2 * low_hz), high_hz)

    noise = _noise_powers(response, sweep, peak, len(recording)) + 1e-30
    signal = impulse_powers(response.samples, sample_rate, peak) - noise
    frame_noise = np.interp(response.thirds.centres_hz, CENTRES_HZ, noise) / (WINDOW_S * sample_rate)
    snrs_db = 10 * np.log10(np.maximum(signal / noise, 1))
    is_played = (low_hz <= EDGES_HZ[:-1]) & (high_hz >= EDGES_HZ[1:])
    is_played &= _is_recorded(start + played_at(sweep, sample_rate, CENTRES_HZ.clip(low_hz, high_hz)), len(recording))
    bass_snrs_db = snrs_db[is_played & (bass_top_hz >= CENTRES_HZ)]
    bass_end = start + round(played_at(sweep, sample_rate, np.array([bass_top_hz]))[0])
    early, late = _other_sounds(response, sweep, peak, frame_noise, bass_top_hz)
    return HeardSweep(
        sample_rate=sample_rate,
        start_s=start / sample_rate,
        missing_s=max(end - len(recording), 0) / sample_rate,
        stretch=recording[max(start, 0) : max(end, 0)],
        bass=recording[max(start, 0) : max(bass_end, 0)],
        powers=np.where(is_played & (snrs_db >= MIN_BAND_SNR_DB), signal, np.nan),
        snr_db=float(np.percentile(bass_snrs_db, SNR_PERCENTILE)) if len(bass_snrs_db) else 0.0,
        # Harmonics come only before the response. A sound that also comes after it is none, but may pass for one.
        third_harmonic=_third_harmonic(response, sweep, peak, frame_noise) if late <= MAX_DISTURBANCE else 0.0,
        disturbance=max(early, late),
        gain_drop_db=_gain_drop_db(recording, start, end, sample_rate),
    )


def checked(recording: Floats, heard: HeardSweep | None) -> HeardSweep:
    """What `hear` found in this recording, if it can be trusted.

    Raises:
        MeasurementError: with the cause. One fault can look like another, so the surest signs are checked first.
    """
    check_signal(recording)
    if heard is None:
        raise MeasurementError(
            NOT_HEARD,
            "The microphone did not hear the sweep. Check the output and its volume, and keep the room quiet.",
        )
    if heard.start_s < -MAX_MISSING_S:
        raise MeasurementError(
            "short", f"The recording begins {-heard.start_s:.1f} s after the sweep does. Start recording sooner."
        )
    if heard.missing_s > MAX_MISSING_S:
        raise MeasurementError(
            "short", f"The recording ends {heard.missing_s:.1f} s before the sweep does. Record for longer."
        )
    is_clipped = len(clipped_samples(heard.stretch)) >= MIN_CLIPPED_SAMPLES
    is_disturbed = heard.disturbance > MAX_DISTURBANCE
    if is_clipped and (heard.third_harmonic > SATURATED or not is_disturbed):  # or else the other sound clipped
        raise MeasurementError("clipped", "The recording clips. Lower the microphone's gain, or the volume.")
    if heard.third_harmonic > MAX_THIRD_HARMONIC:
        raise MeasurementError(
            "clipped",
            f"The sweep comes back with {heard.third_harmonic:.0%} of distortion: the microphone, the amplifier or "
            "the loudspeaker saturates. Lower the volume, or the microphone's gain.",
        )
    if not is_clipped:
        _check_gaps(heard)
        check_splice(heard.bass[None])
    if is_disturbed:
        raise MeasurementError(
            "disturbed",
            "Another sound spoilt the bass of the sweep, such as a door, footsteps or a touch on the microphone. "
            "Measure again, and keep still.",
        )
    if heard.snr_db < MIN_SNR_DB:
        raise MeasurementError(
            "too_noisy",
            f"The sweep's bass is only {heard.snr_db:.0f} dB above the noise, and {MIN_SNR_DB:g} dB are needed. "
            "Turn the volume up, or switch off whatever hums or rumbles.",
        )
    return heard


def check_signal(recording: Floats) -> None:
    """Raise if a recording [samples] is damaged or silent."""
    if not np.isfinite(recording).all():
        raise MeasurementError("dropout", "The recording holds samples that are not numbers. Record it again.")
    if np.ptp(recording) < 2 * SILENT_PEAK:
        raise MeasurementError("silent", "The microphone is silent. Unmute it, and check that it is the right input.")


def check_speed(recording: Floats, heard: HeardSweep | None, sweep: Floats, sample_rate: int) -> None:
    """Raise if a file states the wrong sample rate. The sweep may be heard all the same, in the wrong bands."""
    has_treble = played_band_hz(sweep, sample_rate)[1] > BAND_HZ[0] * 4
    if has_treble and len(recording) > len(sweep) / 2 and np.isfinite(recording).all():
        first = max(round((heard.start_s - 1) * sample_rate), 0) if heard else 0
        cause = root_cause(Take(recording[None, first:], sweep, sample_rate), MeasurementError(NOT_HEARD, ""))
        if cause.code == "wrong_speed":
            raise cause


def _is_recorded(samples: Floats, length: int, margin: float = 0.0) -> Booleans:
    return (samples >= margin) & (samples <= length - margin)


def _noise_powers(response: Response, sweep: Floats, peak: int, recorded: int) -> Floats:
    """The power [bands] that steady noise adds within the window on the response.

    It is the median over the frames outside that window, so that harmonics and passing sounds do not count.
    """
    rate, (low_hz, high_hz) = response.sample_rate, response.band_hz
    first = max(peak - len(sweep) - round(NOISE_LEAD_S * rate), 0)
    samples = response.samples[first : peak + len(sweep) + round(NOISE_TAIL_S * rate)]
    power, centres_hz, bins, hop = spectrogram(samples, rate, NOISE_FRAME_S, EDGES_HZ.clip(low_hz, high_hz))
    after_peak = (first - peak + hop * np.arange(len(power)))[:, None]
    into_sweep = after_peak + played_at(sweep, rate, centres_hz)  # [frames, bands]: when each cell was recorded
    is_noise = (after_peak < -BEFORE_PEAK_S * rate - hop) | (after_peak > AFTER_PEAK_S * rate + hop)
    is_noise = is_noise & (into_sweep > hop - NOISE_LEAD_S * rate) & (into_sweep < len(sweep) + NOISE_TAIL_S * rate)
    is_noise &= _is_recorded(peak - len(sweep) + into_sweep, recorded, hop)
    is_known = is_noise.any(axis=0)
    if not is_known.any():  # the recording is hardly longer than the window
        return np.zeros(len(CENTRES_HZ))
    medians = np.nanmedian(np.where(is_noise, power, np.nan)[:, is_known], axis=0)
    means = medians / (1 - 1 / (3 * bins[is_known]))  # the median of a mean of n exponential values falls short by this
    noise: Floats = np.interp(CENTRES_HZ, centres_hz[is_known], means) * WINDOW_S * rate
    return noise


def _third_harmonic(response: Response, sweep: Floats, peak: int, noise: Floats) -> float:
    """The median over the strong bands, so that a saturating chain counts, but not a small driver's lowest octave."""
    power, centres_hz, _, hop = response.thirds
    rate = response.sample_rate

    def power_around(sample: float, band: int) -> float:
        frame = round(sample / hop)
        return float(power[max(frame - 1, 0) : max(frame + 2, 0), band].sum())

    fundamentals = np.array([power_around(peak, band) for band in range(len(centres_hz))])
    is_clear = fundamentals > NOISE_MARGIN * 3 * noise
    is_strong = is_clear & (fundamentals >= STRONG_FRACTION * np.max(fundamentals, where=is_clear, initial=0))
    bands = np.flatnonzero(is_strong & (3 * centres_hz < centres_hz[-1]))
    leads = played_at(sweep, rate, 3 * centres_hz[bands]) - played_at(sweep, rate, centres_hz[bands])
    ratios = []
    for band, lead in zip(bands, leads, strict=True):
        if lead > 3 * hop:  # In a very short sweep, the harmonic cannot be told from the sweep itself.
            tripled = int(np.argmin(np.abs(centres_hz - 3 * centres_hz[band])))
            harmonic = power_around(peak - lead, tripled) - NOISE_MARGIN * 3 * noise[tripled]
            ratios.append(max(harmonic, 0) / fundamentals[band])
    return float(np.sqrt(np.median(ratios))) if ratios else 0.0


def _other_sounds(
    response: Response, sweep: Floats, peak: int, noise: Floats, bass_top_hz: float
) -> tuple[float, float]:
    """The strongest other sound in the bass before the response, and after it, as fractions of its power in that band.

    In the band that the sweep is passing, another sound cannot be told from the response. But it also reaches the bands
    beside that one, and there it lies just before the response, or after the response has died away.
    """
    power, centres_hz, _, hop = response.thirds
    rate, is_bass = response.sample_rate, centres_hz <= bass_top_hz
    if not is_bass.any():
        return 0.0, 0.0
    power, lags_s = power[:, is_bass], (hop * np.arange(len(power))[:, None] - peak) / rate
    own = np.sum(power, axis=0, where=(lags_s > EARLY_S[1]) & (lags_s < LATE_S[0]))
    own = np.convolve(np.pad(own, 1, "edge"), np.ones(3) / 3, "valid")  # so that a null does not make a whisper count
    played_s, octave_below_s = (played_at(sweep, rate, centres_hz[is_bass] / n) / rate for n in (1, 2))
    is_early = (lags_s >= EARLY_S[0]) & (lags_s <= EARLY_S[1]) & (lags_s + played_s > 0)
    is_harmonic = lags_s < octave_below_s - played_s + HARMONIC_RINGING_S
    is_harmonic &= is_early & (centres_hz[is_bass] > 2 * response.band_hz[0])
    is_late = (lags_s >= LATE_S[0]) & (lags_s <= LATE_S[1])
    # A mode may ring for seconds, but it only gets weaker.
    ringing = np.min(power, axis=0, where=(lags_s > 0) & (lags_s < LATE_S[0]), initial=np.inf)
    excess = power - NOISE_MARGIN * noise[is_bass] - np.where(is_late, ringing, 0)
    fractions = excess / (np.maximum(own, STRONG_FRACTION * own.max()) + 1e-30) - HARMONIC_POWER * is_harmonic
    return float(fractions.max(where=is_early, initial=0)), float(fractions.max(where=is_late, initial=0))


def _gain_drop_db(recording: Floats, start: int, end: int, sample_rate: int) -> float:
    """The median over the octaves. The sweep spends little time in each, so a low percentile there is the noise."""
    first = max(start - round(NOISE_LEAD_S * sample_rate), 0)
    power, _, _, hop = spectrogram(recording[first : max(end, first + 1)], sample_rate, FRAME_S, GAIN_EDGES_HZ)
    frame = max((start - first) // hop, 0)
    before, during = power[1:frame], power[frame + 1 : -1]
    if not len(before) or not len(during):
        return 0.0
    return float(np.median(10 * np.log10((before.min(axis=0) + 1e-30) / (np.percentile(during, 25, axis=0) + 1e-30))))


def _check_gaps(heard: HeardSweep) -> None:
    """Raise if the recording stands still in the middle of the sweep, as when lost samples are replaced by zeros."""
    changes = np.flatnonzero(np.diff(heard.stretch))
    gaps = np.flatnonzero(np.diff(changes) > MIN_GAP_S * heard.sample_rate)
    reach = round(MIN_GAP_S * heard.sample_rate)
    for last in changes[gaps]:
        if np.ptp(heard.stretch[max(last - reach, 0) : last + 2]) > MIN_GAP_STEPS * 2.0**-15:
            raise MeasurementError(
                "dropout", "The recording stands still in mid-sweep: samples were lost. Measure again."
            )
