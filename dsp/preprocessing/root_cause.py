"""The true cause of a take that was refused, or that lacks its treble.

One fault looks like many others by the time the direct sound is fitted. A wrong sample rate, for one, may show as a
dropout, a narrow band or a profile mismatch. These checks go back to the recording to name the fault itself. They are
slow, so most takes are spared them.

Several of them use the match of a recording to its excitation: the fraction, from 0 to 1, of their whitened
cross-spectrum that a single delay explains.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from wallsense.base.arrays import Complexes, Floats, Integers
from wallsense.dsp import fft
from wallsense.dsp.deconvolution import deconvolve
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.latency import typical_channel
from wallsense.dsp.preprocessing.alignment import MAX_MISSING_S, MIN_BANDWIDTH_HZ
from wallsense.dsp.resampling import interpolate
from wallsense.dsp.spectra import ramp, taper
from wallsense.dsp.take import Take

# The codes of the refusals that may have another cause than they name.
SYMPTOMS = ("short", "dropout", "no_direct_sound", "narrow_band", "profile_mismatch", "too_few_microphones")
MIN_RECORDED_S = 0.05  # a shorter recording is a mere click, which matches any sweep at some speed
MIN_SWEEP_POWER = 0.4  # a signal's mean power over its peak's: a sweep has 0.5, and music far less
# The microphones must deliver a signal for this fraction of what was played. A sweep's two ends may be inaudible.
MIN_LIVE_FRACTION = 0.8
SATURATED = 0.05  # a chain saturates if a sweep's third harmonic has more than this fraction of the sweep's amplitude

# Matching the recording to the excitation.
BAND_HZ = (300.0, 7000.0)  # the band that is matched, which every board passes
PLAYED_FLOOR = 1e-4  # a band with less than this fraction of the strongest one's power counts as not played
EXCERPT_S = 1.5  # of music, only so much is sought
SEARCHED_S = 12.0  # and only in so much of the recording
FADE_S = 0.02  # at each end of both
SHARP_MATCH = 0.3  # with this match, the excitation is surely there, and at its own speed
MIN_MATCH = 0.02  # a reverberant room leaves several times this match, and another signal less than half of it

# The speeds that are tried: the ratios of the stated rate to these rates, these common mistakes, and ±0.1% to ±6.4%.
COMMON_RATES = (8000, 16_000, 22_050, 24_000, 32_000, 44_100, 48_000, 96_000)
COMMON_SPEEDS = (0.5, 44_100 / 48_000, 48_000 / 44_100, 2.0)
SLIGHT_SPEEDS = 1 + np.outer((-1, 1), 0.001 * 2.0 ** np.arange(7)).ravel()
MIN_MATCH_RATIO = 3.0  # another speed must match this many times better. A slight one can gain 2 by lining up echoes
MIN_SPEED_ERROR = 0.003  # a speed that is off by this fraction smears a sweep more than any loudspeaker's phase does

# Treble that lost samples have moved away from the rest of the response.
MIN_MOVE_S = 0.004  # treble that moved by less would not have been missed
MIN_TREBLE_CREST = 300.0  # its peak power over its median. Noise alone reaches about 20
MIN_TREBLE_FRACTION = 0.001  # its peak power over that of the band below the edge

# A recording that ends in the middle of the sweep.
LAST_STRETCH_S = 0.4  # so much of the end of the recording is examined
GATHERED_S = 0.1  # matched filtering gathers a part of the sweep into this time,
MIN_GATHERED_FRACTION = 0.75  # with this fraction of the energy. A steady tone leaves a quarter there, and noise less
MIN_FINAL_POWER = 0.1  # a sweep still sounds at the stretch's very end, with this fraction of its mean power
MIN_EARLIER_POWER = 0.05  # it also sounds in the stretch's first half, with this fraction,
FAINT_START_FRACTION = 0.3  # except in this much of its start, up to about 200 Hz, where a small loudspeaker is faint


def root_cause(take: Take, refusal: MeasurementError) -> MeasurementError:
    """The refusal that names the true cause. It is the one given, unless the take shows a better explanation."""
    if refusal.code == "too_noisy":  # calibration refuses a faint pulse so, and the mere start of a sweep gives one
        return _ends_in_mid_sweep(take) or refusal
    if refusal.code not in SYMPTOMS:
        return refusal
    if not np.isfinite(take.recording).all() or take.recording.shape[1] < MIN_RECORDED_S * take.sample_rate:
        return refusal
    if refusal.code != "short" and (cut_off := _cut_off(take)):
        return cut_off
    match_at = _matcher(take)
    match = match_at(1)
    if match < SHARP_MATCH and (speed := _other_speed(match_at, match, take.sample_rate)):
        return _wrong_speed(speed)
    if refusal.code != "short" and (unfinished := _ends_in_mid_sweep(take)):
        return unfinished

    if not _is_sweep(take):  # only an excerpt was sought, which explains only its own part of the recording
        match *= np.clip(len(take.excitation) / take.sample_rate, EXCERPT_S, SEARCHED_S) / EXCERPT_S
    lowest_hz, highest_hz = _played_band_hz(take)
    heard_weakly = match >= MIN_MATCH and refusal.code in ("no_direct_sound", "too_few_microphones")
    if highest_hz - lowest_hz < MIN_BANDWIDTH_HZ and (heard_weakly or refusal.code == "narrow_band"):
        return MeasurementError(
            "narrow_band",
            f"What was played has next to nothing above {highest_hz:.0f} Hz. Play a sweep, or music with treble.",
        )
    has_room_for_sweep = _is_sweep(take) and take.recording.shape[1] >= len(take.excitation)
    if match < MIN_MATCH and refusal.code != "no_direct_sound" and (refusal.code != "short" or has_room_for_sweep):
        return MeasurementError(
            "no_direct_sound",
            "What the microphones heard is not this excitation. Give the signal that was played, and check that "
            "no switch mutes them, and that it was played and recorded at the right sample rate.",
        )
    if match >= MIN_MATCH and has_room_for_sweep and (harmonic := _third_harmonic(take)) > SATURATED:
        return MeasurementError(
            "clipped",
            f"The sweep comes back with {harmonic:.0%} of distortion: the microphones or the amplifier saturate. "
            "Lower the level.",
        )
    return refusal


def check_speed(take: Take) -> None:
    """Raise if a take ran a little fast or slow. With no calibration, that smear would pass for the loudspeaker's."""
    match_at = _matcher(take)
    match = match_at(1)
    if match < SHARP_MATCH and max(match_at(1 - MIN_SPEED_ERROR), match_at(1 + MIN_SPEED_ERROR)) > match:
        speed = _other_speed(match_at, match, take.sample_rate)
        if speed and abs(speed - 1) > MIN_SPEED_ERROR:
            raise _wrong_speed(speed)


def check_band_edge(take: Take, edge_hz: float) -> None:
    """Raise if a band ends only because the sweep was cut off there, or because lost samples moved its treble."""
    if cut_off := _cut_off(take):
        raise cut_off
    samples = deconvolve(take).samples
    spectra = fft.rfft(samples, samples.shape[1])
    over_edge = np.linspace(0, take.sample_rate / 2 / edge_hz, spectra.shape[1], dtype=np.float32)

    def power_around(centre: float) -> Floats:
        """The power [samples] of the responses in a band around this multiple of the edge's frequency."""
        band = ramp(1 - np.abs(over_edge - centre) / 0.2)
        power: Floats = np.sum(fft.irfft(spectra * band, samples.shape[1]) ** 2, 0)
        return power

    below, above = power_around(0.7), power_around(1.25)
    moved = abs(above.argmax() - below.argmax()) > MIN_MOVE_S * take.sample_rate
    if moved and above.max() > max(MIN_TREBLE_FRACTION * below.max(), MIN_TREBLE_CREST * np.median(above)):
        raise MeasurementError(
            "dropout", f"The sweep is out of step from {edge_hz:.0f} Hz up: samples were lost. Measure again."
        )


def _cut_off(take: Take) -> MeasurementError | None:
    """The refusal for a recording in which the microphones stop early or start late, if this is one."""
    live_s = _live_samples(take.recording) / take.sample_rate
    played_s = _live_samples(take.excitation[None]) / take.sample_rate
    if live_s >= MIN_LIVE_FRACTION * played_s:
        return None
    return MeasurementError(
        "dropout",
        f"The microphones deliver a signal for only {live_s:.2f} s of the {played_s:.2f} s that were played. "
        "Measure again. If it persists, check the card's cable, and turn off any noise gate.",
    )


def _live_samples(signals: Floats) -> int:
    """The number of samples from the first change on any channel to the last."""
    changes = np.flatnonzero(np.diff(signals).any(0))
    return int(np.ptp(changes)) if len(changes) else 0


def _ends_in_mid_sweep(take: Take) -> MeasurementError | None:
    """The refusal for a recording whose last moments are a part of the sweep, as when a player holds sound back.

    That part may be the bass alone, which gives no sharp pulse. But matched filtering still gathers its energy at
    one latency, and spreads that of any other sound over the length of the stretch or more.
    """
    rate, recorded, played = take.sample_rate, take.recording.shape[1], len(take.excitation)
    stretch, window = round(LAST_STRETCH_S * rate), round(GATHERED_S * rate)
    if not _is_sweep(take) or recorded < stretch:
        return None
    size = fft.fast_size(stretch + played + window)
    last = take.recording[typical_channel(take.recording), -stretch:].astype(np.float32)
    if last[-window // 4 :].var() < MIN_FINAL_POWER * last.var():  # a knock or a bark, which has ended
        return None
    sweep = fft.rfft(take.excitation.astype(np.float32), size)
    matched = fft.irfft(fft.rfft(_faded(last - last.mean(), rate), size) * sweep.conj() / (np.abs(sweep) + 1e-30), size)
    # After the roll, an index is the sample at which the sweep would end, counted from the start of the stretch.
    energy = np.cumsum(np.roll(matched, played) ** 2, dtype=np.float64)
    gathered = energy[window:] - energy[:-window]
    best = int(np.argmax(gathered))
    missing_s = (np.searchsorted(energy, energy[best] + gathered[best] / 2) - stretch) / rate
    if gathered[best] <= MIN_GATHERED_FRACTION * energy[-1] or missing_s <= MAX_MISSING_S:
        return None
    was_audible = played - missing_s * rate - stretch / 2 > FAINT_START_FRACTION * played
    if was_audible and last[: stretch // 2].var() < MIN_EARLIER_POWER * last.var():  # a cry, which has only just begun
        return None
    return MeasurementError(
        "short",
        f"The recording ends {missing_s:.1f} s before the sweep does. Record for longer: a network player may hold "
        "the sound back by 2 s or more.",
    )


def _third_harmonic(take: Take) -> float:
    """The amplitude of a sweep's third harmonic in the recording, over that of the sweep itself.

    The harmonic is the response to a sweep with three times the phase, and sin 3x = 3 sin x - 4 sin³ x.
    """
    sine = take.excitation / np.abs(take.excitation).max()
    fundamental = np.diff(deconvolve(replace(take, excitation=sine)).samples)
    third = np.diff(deconvolve(replace(take, excitation=3 * sine - 4 * sine**3)).samples)
    pulse = np.argmax(np.sum(fundamental**2, 0)) + np.arange(-take.sample_rate // 1000, take.sample_rate // 100)

    def energy(responses: Floats, times: Integers) -> float:
        return float(np.sum(responses.take(times, 1, mode="wrap") ** 2))

    noise = energy(third, pulse - len(pulse))
    return float(np.sqrt(max(energy(third, pulse) - noise, 0) / energy(fundamental, pulse)))


def _wrong_speed(speed: float) -> MeasurementError:
    return MeasurementError(
        "wrong_speed",
        f"The recording holds the excitation at {speed:.1%} of its speed. Check the sample rate that the file or "
        "the card states, that the player does not change the speed, and that this excitation was played.",
    )


def _other_speed(match_at: Callable[[float], float], match: float, rate: int) -> float | None:
    """The speed that matches best, if it is clearly better than the right speed, which gave `match`."""
    ratios = {ratio for other in COMMON_RATES if other != rate for ratio in (rate / other, other / rate)}
    best, speed = max((match_at(tried), tried) for tried in (*ratios.union(COMMON_SPEEDS), *SLIGHT_SPEEDS))
    for step in min(abs(speed - 1) / 4, 0.02) / 2.0 ** np.arange(6):
        slower, faster = speed - step, speed + step
        best, speed = max((best, speed), (match_at(slower), slower), (match_at(faster), faster))
    return speed if best > max(MIN_MATCH_RATIO * match, MIN_MATCH) else None


def _matcher(take: Take) -> Callable[[float], float]:
    """The match of a typical channel to the excitation, as a function of the speed at which that was played."""
    rate = take.sample_rate
    recording = take.recording[:, : round(SEARCHED_S * rate)]
    heard = recording[typical_channel(recording)].astype(np.float32)
    played, is_sweep = _excerpt(take), _is_sweep(take)
    size = fft.fast_size(len(heard) + len(played))
    lowest_hz, highest_hz = _played_band_hz(take)
    band = slice(round(lowest_hz * size / rate), round(highest_hz * size / rate))
    spectrum = fft.rfft(_faded(heard - heard.mean(), rate), size)[band]

    def match_at(speed: float) -> float:
        positions = np.arange(min(int(len(played) / speed), size)) * speed
        sought = fft.rfft(_faded(interpolate(played, positions), rate), size)
        if is_sweep:  # beyond the band that it reaches at this speed lies only leakage, which would match any click
            sought *= np.abs(sought) ** 2 > PLAYED_FLOOR * np.abs(sought).max() ** 2
        return _match(spectrum * sought[band].conj())

    return match_at


def _match(cross: Complexes) -> float:
    """The fraction, from 0 to 1, of a band of a whitened cross-spectrum that a single delay explains."""
    magnitudes = np.abs(cross)
    whitened = cross / (magnitudes + np.median(magnitudes) + 1e-30)
    peak = np.abs(np.fft.ifft(whitened, fft.fast_size(2 * len(cross)), norm="forward")).max()
    return float(peak**2 / (len(cross) * np.sum(np.abs(whitened) ** 2) + 1e-30))


def _excerpt(take: Take) -> Floats:
    """The part [samples] of the excitation that is sought in the recording.

    A moment of music has all its bands, but a sweep has them one after another, and is needed whole.
    """
    if _is_sweep(take):
        return take.excitation[: round(SEARCHED_S * take.sample_rate)].astype(np.float32)
    first = int(np.argmax(np.abs(take.excitation) > 0.1 * np.abs(take.excitation).max()))
    return take.excitation[first : first + round(EXCERPT_S * take.sample_rate)].astype(np.float32)


def _played_band_hz(take: Take) -> tuple[float, float]:
    """BAND_HZ, with its top lowered to where the excitation fades out."""
    played = _excerpt(take)
    size = fft.fast_size(len(played))
    power = np.abs(fft.rfft(played * taper(len(played), len(played) // 50 + 1, len(played) // 50 + 1), size)) ** 2
    edges_hz = np.arange(BAND_HZ[0], min(BAND_HZ[1], 0.45 * take.sample_rate), BAND_HZ[0])
    levels = np.add.reduceat(power, (edges_hz * size / take.sample_rate).astype(int))[:-1]
    return BAND_HZ[0], float(edges_hz[1:][levels >= PLAYED_FLOOR * levels.max()][-1])


def _faded(samples: Floats, sample_rate: int) -> Floats:
    """The samples with both ends faded. A signal that is cut off ends in a click, which would match any other click."""
    fade = round(FADE_S * sample_rate)
    return samples * taper(len(samples), fade, fade)


def _is_sweep(take: Take) -> bool:
    return bool(np.mean(take.excitation**2) > MIN_SWEEP_POWER * np.max(take.excitation**2))
