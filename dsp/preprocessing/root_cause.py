"""The true cause of a take that was refused or lacks its treble. Most takes are spared these slow checks."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.dsp import fft
from wallsense.dsp.deconvolution import deconvolve
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.latency import typical_channel
from wallsense.dsp.preprocessing.alignment import CUT_TOLERANCE_S
from wallsense.dsp.preprocessing.directivity import MIN_BANDWIDTH_HZ
from wallsense.dsp.resampling import interpolate
from wallsense.dsp.spectra import ramp, taper
from wallsense.dsp.take import Take

SYMPTOMS = ("short", "dropout", "no_direct_sound", "narrow_band", "profile_mismatch", "too_few_microphones")
MIN_LIVE_SHARE = 0.8  # of what was played: a loudspeaker need not reproduce the two ends of a sweep
BAND_HZ = (300.0, 7000.0)  # what every board passes
FAINT_BAND = 1e-4  # of the power of the excitation's strongest band
EXCERPT_S, SEARCHED_S = 1.5, 12.0  # of the excitation, and of the recording
COMMON_RATES = (8000, 16_000, 22_050, 24_000, 32_000, 44_100, 48_000, 96_000)
COMMON_SPEEDS = (0.5, 44_100 / 48_000, 48_000 / 44_100, 2.0)  # whatever the stated rate
SLIGHT_SPEEDS = 1 + np.outer((-1, 1), 0.001 * 2.0 ** np.arange(7)).ravel()
PLAIN_SPEED = 0.003  # off by this much, a sweep is smeared more than by any loudspeaker's own phase
SHARP_MATCH = 0.3  # the excitation is there, at its own speed: see `_match`
MIN_MATCH = 0.02  # a reverberant room leaves several times as much, and another signal less than half
BETTER_MATCH = 3.0  # for another speed to count: a slight one can gain 2 by lining up echoes
STEADY_POWER = 0.4  # beside its peak's: a sweep has 0.5, and music far less
SATURATED = 0.05  # of third harmonic: with less, a refusal has another cause
MIN_MOVE_S = 0.004  # treble that moved by less would not have been missed
TREBLE_CREST = 300.0  # in power, over the median: noise alone reaches about 20
MIN_TREBLE = 0.001  # of the peak's power below an edge, for a peak above it to be the rest of the sweep
FADE_S = 0.02
MIN_RECORDED_S = 0.05  # a shorter recording is a mere click, which matches any sweep at some speed
LAST_MOMENTS_S, GATHERED_S = 0.4, 0.1  # a stretch of the recording, and the time into which a sweep in it is gathered
MIN_FINAL_POWER = 0.1  # of the stretch's mean, at its very end: a sweep that is cut off still sounds there
MIN_EARLIER_POWER = 0.05  # likewise, in its first half
FAINT_START_SHARE = 0.3  # of a sweep: until about 200 Hz, a small loudspeaker may be too faint for that
MIN_GATHERED_SHARE = 0.75  # of the stretch's energy: a steady tone leaves a quarter there, and noise less


def root_cause(take: Take, refusal: MeasurementError) -> MeasurementError:
    """The refusal that names the cause, which may be the one given. One fault looks like many others downstream."""
    if refusal.code == "too_noisy":  # calibration's word for a faint pulse, as the mere start of a sweep gives
        return _ends_in_mid_sweep(take) or refusal
    if refusal.code not in SYMPTOMS:
        return refusal
    if not np.isfinite(take.recording).all() or take.recording.shape[1] < MIN_RECORDED_S * take.sample_rate:
        return refusal
    if refusal.code != "short" and (broken := _cut_off(take)):
        return broken
    match = _matcher(take)
    own = match(1)
    if own < SHARP_MATCH and (wrong := _other_speed(match, own, take.sample_rate)):
        return _wrong_speed(wrong)
    if refusal.code != "short" and (unfinished := _ends_in_mid_sweep(take)):
        return unfinished
    if not _is_sweep(take):  # only an excerpt of it was sought
        own *= np.clip(len(take.excitation) / take.sample_rate, EXCERPT_S, SEARCHED_S) / EXCERPT_S
    lowest_hz, highest_hz = _played_band_hz(take)
    heard_weakly = own >= MIN_MATCH and refusal.code in ("no_direct_sound", "too_few_microphones")
    if highest_hz - lowest_hz < MIN_BANDWIDTH_HZ and (heard_weakly or refusal.code == "narrow_band"):
        return MeasurementError(
            "narrow_band",
            f"What was played has next to nothing above {highest_hz:.0f} Hz. Play a sweep, or music with treble.",
        )
    whole_sweep = _is_sweep(take) and take.recording.shape[1] >= len(take.excitation)
    if own < MIN_MATCH and refusal.code != "no_direct_sound" and (refusal.code != "short" or whole_sweep):
        return MeasurementError(
            "no_direct_sound",
            "What the microphones heard is not this excitation. Give the signal that was played, and check that "
            "no switch mutes them, and that it was played and recorded at the right sample rate.",
        )
    if own >= MIN_MATCH and whole_sweep and (harmonic := _third_harmonic(take)) > SATURATED:
        return MeasurementError(
            "clipped",
            f"The sweep comes back with {harmonic:.0%} of distortion: the microphones or the amplifier saturate. "
            "Lower the level.",
        )
    return refusal


def check_speed(take: Take) -> None:
    """Raise if a take ran a little fast or slow. With no calibration, its smear passes for the loudspeaker's."""
    match = _matcher(take)
    own = match(1)
    if own < SHARP_MATCH and max(match(1 - PLAIN_SPEED), match(1 + PLAIN_SPEED)) > own:
        speed = _other_speed(match, own, take.sample_rate)
        if speed and abs(speed - 1) > PLAIN_SPEED:
            raise _wrong_speed(speed)


def check_band_edge(take: Take, edge_hz: float) -> None:
    """Raise if a band ends only because the sweep was cut off there, or its treble was moved by lost samples."""
    if broken := _cut_off(take):
        raise broken
    samples = deconvolve(take).samples
    spectra = fft.rfft(samples, samples.shape[1])
    share = np.linspace(0, take.sample_rate / 2 / edge_hz, spectra.shape[1], dtype=np.float32)
    below, above = (
        np.sum(fft.irfft(spectra * ramp(1 - np.abs(share - centre) / 0.2), samples.shape[1]) ** 2, 0)
        for centre in (0.7, 1.25)
    )
    moved = abs(above.argmax() - below.argmax()) > MIN_MOVE_S * take.sample_rate
    if moved and above.max() > max(MIN_TREBLE * below.max(), TREBLE_CREST * np.median(above)):
        raise MeasurementError(
            "dropout", f"The sweep is out of step from {edge_hz:.0f} Hz up: samples were lost. Measure again."
        )


def _wrong_speed(speed: float) -> MeasurementError:
    return MeasurementError(
        "wrong_speed",
        f"The recording holds the excitation at {speed:.1%} of its speed. Check the sample rate that the file or "
        "the card states, that the player does not change the speed, and that this excitation was played.",
    )


def _cut_off(take: Take) -> MeasurementError | None:
    live_s, played_s = (_live_samples(signal) / take.sample_rate for signal in (take.recording, take.excitation[None]))
    if live_s >= MIN_LIVE_SHARE * played_s:
        return None
    return MeasurementError(
        "dropout",
        f"The microphones deliver a signal for only {live_s:.2f} s of the {played_s:.2f} s that were played. "
        "Measure again. If it persists, check the card's cable, and turn off any noise gate.",
    )


def _ends_in_mid_sweep(take: Take) -> MeasurementError | None:
    """The refusal for a recording whose last moments are a part of the sweep, as when a player holds sound back.

    That part may be the bass alone, which gives no sharp pulse. But matched filtering still gathers its energy at
    one latency, and spreads that of any other sound over the length of the stretch or more.
    """
    rate, recorded, played = take.sample_rate, take.recording.shape[1], len(take.excitation)
    stretch, window = round(LAST_MOMENTS_S * rate), round(GATHERED_S * rate)
    if not _is_sweep(take) or recorded < stretch:
        return None
    size = fft.fast_size(stretch + played + window)
    last = take.recording[typical_channel(take.recording), -stretch:].astype(np.float32)
    if last[-window // 4 :].var() < MIN_FINAL_POWER * last.var():  # a knock or a bark, which has ended
        return None
    sweep = fft.rfft(take.excitation.astype(np.float32), size)
    matched = fft.irfft(fft.rfft(_faded(last - last.mean(), rate), size) * sweep.conj() / (np.abs(sweep) + 1e-30), size)
    energy = np.cumsum(np.roll(matched, played) ** 2, dtype=np.float64)  # by when the sweep would end in the stretch
    gathered = energy[window:] - energy[:-window]
    best = int(np.argmax(gathered))
    missing_s = (np.searchsorted(energy, energy[best] + gathered[best] / 2) - stretch) / rate
    if gathered[best] <= MIN_GATHERED_SHARE * energy[-1] or missing_s <= CUT_TOLERANCE_S:
        return None
    was_audible = played - missing_s * rate - stretch / 2 > FAINT_START_SHARE * played
    if was_audible and last[: stretch // 2].var() < MIN_EARLIER_POWER * last.var():  # a cry, which has only just begun
        return None
    return MeasurementError(
        "short",
        f"The recording ends {missing_s:.1f} s before the sweep does. Record for longer: a network player may hold "
        "the sound back by 2 s or more.",
    )


def _faded(samples: Floats, sample_rate: int) -> Floats:
    """A signal that is cut off ends in a click, which would match the click of any other."""
    fade = round(FADE_S * sample_rate)
    return samples * taper(len(samples), fade, fade)


def _is_sweep(take: Take) -> bool:
    return bool(np.mean(take.excitation**2) > STEADY_POWER * np.max(take.excitation**2))


def _third_harmonic(take: Take) -> float:
    """Of a sweep, beside the sweep itself. Tripling its phase gives the signal that the harmonic is the response to."""
    sine = take.excitation / np.abs(take.excitation).max()
    own, third = (np.diff(deconvolve(replace(take, excitation=one)).samples) for one in (sine, 3 * sine - 4 * sine**3))
    pulse = np.argmax(np.sum(own**2, 0)) + np.arange(-take.sample_rate // 1000, take.sample_rate // 100)
    harmonic, noise = (float(np.sum(third.take(pulse - shift, 1, mode="wrap") ** 2)) for shift in (0, len(pulse)))
    return float(np.sqrt(max(harmonic - noise, 0) / np.sum(own.take(pulse, 1, mode="wrap") ** 2)))


def _live_samples(signals: Floats) -> int:
    """From the first change on any channel to the last."""
    changes = np.flatnonzero(np.diff(signals).any(0))
    return int(np.ptp(changes)) if len(changes) else 0


def _excerpt(take: Take) -> Floats:
    """What is sought in the recording. A moment of music has all its bands, but a sweep has them one after another."""
    if _is_sweep(take):
        return take.excitation[: round(SEARCHED_S * take.sample_rate)].astype(np.float32)
    first = int(np.argmax(np.abs(take.excitation) > 0.1 * np.abs(take.excitation).max()))
    return take.excitation[first : first + round(EXCERPT_S * take.sample_rate)].astype(np.float32)


def _played_band_hz(take: Take) -> tuple[float, float]:
    """BAND_HZ, up to where the excitation fades out."""
    played = _excerpt(take)
    size = fft.fast_size(len(played))
    power = np.abs(fft.rfft(played * taper(len(played), len(played) // 50 + 1, len(played) // 50 + 1), size)) ** 2
    edges_hz = np.arange(BAND_HZ[0], min(BAND_HZ[1], 0.45 * take.sample_rate), BAND_HZ[0])
    levels = np.add.reduceat(power, (edges_hz * size / take.sample_rate).astype(int))[:-1]
    return BAND_HZ[0], float(edges_hz[1:][levels >= FAINT_BAND * levels.max()][-1])


def _matcher(take: Take) -> Callable[[float], float]:
    """How well a typical channel holds the excitation, as a function of the speed at which that was played."""
    rate = take.sample_rate
    recording = take.recording[:, : round(SEARCHED_S * rate)]
    heard = recording[typical_channel(recording)].astype(np.float32)
    played, is_sweep = _excerpt(take), _is_sweep(take)
    size = fft.fast_size(len(heard) + len(played))
    band = slice(*(round(hz * size / rate) for hz in _played_band_hz(take)))
    spectrum = fft.rfft(_faded(heard - heard.mean(), rate), size)[band]

    def match(speed: float) -> float:
        positions = np.arange(min(int(len(played) / speed), size)) * speed
        sought = fft.rfft(_faded(interpolate(played, positions), rate), size)
        if is_sweep:  # beyond the band that it reaches at this speed lies only leakage, which would match any click
            sought *= np.abs(sought) ** 2 > FAINT_BAND * np.abs(sought).max() ** 2
        return _match(spectrum * sought[band].conj())

    return match


def _other_speed(match: Callable[[float], float], own: float, rate: int) -> float | None:
    """The speed that matches best, if it is clearly better than the right one, whose match is `own`."""
    ratios = {ratio for other in {*COMMON_RATES} - {rate} for ratio in (rate / other, other / rate)}
    best, speed = max((match(speed), speed) for speed in (*{*ratios, *COMMON_SPEEDS}, *SLIGHT_SPEEDS))
    for step in min(abs(speed - 1) / 4, 0.02) / 2.0 ** np.arange(6):
        best, speed = max((best, speed), *((match(other), other) for other in (speed - step, speed + step)))
    return speed if best > max(BETTER_MATCH * own, MIN_MATCH) else None


def _match(cross: Complexes) -> float:
    """The share of a cross-spectrum's phases, 0 to 1, that one delay explains."""
    sizes = np.abs(cross)
    phases = cross / (sizes + np.median(sizes) + 1e-30)
    peak = np.abs(np.fft.ifft(phases, fft.fast_size(2 * len(cross)), norm="forward")).max()
    return float(peak**2 / (len(cross) * np.sum(np.abs(phases) ** 2) + 1e-30))
