"""Loudspeakers that play in turn: the excitation, and its take cut into one for each."""

from dataclasses import replace

import numpy as np

from wallsense.base.arrays import Floats, Integers
from wallsense.dsp import fft
from wallsense.dsp.device import DeviceModel, Loudspeaker
from wallsense.dsp.errors import InputError
from wallsense.dsp.latency import SILENCE, TIMING_RATE, thinned, typical_channel
from wallsense.dsp.sweep import TAIL_S, exponential_sweep, swept_band_hz
from wallsense.dsp.take import Take, fed_to

LEAD_S = 0.1  # ahead of each turn, from which its noise is read
PEAK_S = 0.01  # within this the turns share a latency, whatever the clocks' drift and the loudspeakers' places
TIED = 0.85  # of the best score
UNLIKELY = 0.75  # the weight of a latency at which part of what was played would not have been recorded


def sweeps_in_turn(device: DeviceModel, duration_s: float, level_dbfs: float) -> Floats:
    """What the device plays for one take: a sweep for each loudspeaker, within that loudspeaker's range."""
    sweeps = [
        exponential_sweep(device.sample_rate, duration_s, level_dbfs, *swept_band_hz(one.range_hz))
        for one in device.loudspeakers
    ]
    return in_turn(np.array(sweeps), device)


def in_turn(sweeps: Floats, device: DeviceModel) -> Floats:
    """The excitation that gives each loudspeaker its sweep, once the last has died away. A partner stays silent.

    `sweeps` is [loudspeakers, samples], or [samples] for all of them. The result is [outputs, samples], or the sweep
    itself for a loudspeaker that the profile does not list by name.
    """
    pause = round(TAIL_S * device.sample_rate)
    each = np.broadcast_to(sweeps, (len(device.loudspeakers), sweeps.shape[-1]))
    turns = [
        alone(np.pad(sweep, (0, pause)), one, device) for sweep, one in zip(each, device.loudspeakers, strict=True)
    ]
    return np.concatenate(turns, -1)[..., :-pause]


def alone(signal: Floats, loudspeaker: Loudspeaker, device: DeviceModel) -> Floats:
    """The excitation that plays a signal on this one of the device's loudspeakers."""
    if not device.fed_separately:
        return signal
    excitation = np.zeros((device.output_count, len(signal)), signal.dtype)
    excitation[list(loudspeaker.outputs)] = signal
    return excitation


def split_turns(take: Take, device: DeviceModel) -> list[Take | None]:
    """For each loudspeaker, the part of the take in which it alone played, or None. All parts have one latency.

    Raises:
        InputError: if they did not take turns.
    """
    if take.excitation.ndim == 1 and not device.has_several_loudspeakers:
        return [take]
    partner = [(output,) for output in device.partner_outputs if take.excitation.ndim > 1]
    wired = [*(one.outputs for one in device.loudspeakers), *partner]
    feeds = np.array([fed_to(outputs, take.excitation) for outputs in wired])
    peaks = np.abs(feeds).max(1)
    played = np.flatnonzero(peaks >= SILENCE * peaks.max()).tolist()
    if (spans := spans_in_turn(feeds[played])) is None:
        raise InputError(
            "bad_excitation",
            "The loudspeakers must play one at a time. Give an excitation whose channel n is what output n was fed.",
        )
    recording = np.pad(take.recording, ((0, 0), (round(2 * LEAD_S * take.sample_rate), 0)), "edge")  # for a full lead
    parts = dict(zip(played, cut_turns(Take(recording, feeds[played], take.sample_rate), spans), strict=True))
    return [parts.get(index) for index in range(len(device.loudspeakers))]


def spans_in_turn(signals: Floats) -> Integers | None:
    """The first and the end sample [signals, 2] of each, unless some of them overlap."""
    sizes = np.abs(signals)
    sounding = sizes > SILENCE * sizes.max(1, keepdims=True)
    spans = np.column_stack([sounding.argmax(1), signals.shape[1] - sounding[:, ::-1].argmax(1)])
    ordered = spans[np.argsort(spans[:, 0])]
    return spans if (ordered[1:, 0] >= ordered[:-1, 1]).all() else None


def cut_turns(take: Take, spans: Integers, latency: int | None = None) -> list[Take]:
    """For each row of the excitation, the recording from just before its turn up to the next one."""
    latency = likely_latencies(take, spans)[0] if latency is None else latency
    lead = round(LEAD_S * take.sample_rate)
    turns = []
    for signal, (first, end) in zip(take.excitation, spans, strict=True):
        following = min((start for start in spans[:, 0] if start > first), default=len(signal) + 3 * lead)
        heard = take.recording[:, max(latency + first - lead, 0) : max(latency + max(following, end + lead), 0)]
        turns.append(replace(take, recording=heard, excitation=signal[first:end]))
    return turns


def likely_latencies(take: Take, spans: Integers) -> list[int]:
    """At which the turns are heard best, least first. If one is silent, the others may also fit a turn away."""
    recorded, played = take.recording.shape[1], take.excitation.shape[1]
    step = max(take.sample_rate // TIMING_RATE, 1)
    peak = round(PEAK_S * take.sample_rate / step)
    size = fft.fast_size((recorded + played) // step)
    typical = take.recording[typical_channel(take.recording)]
    heard = fft.rfft(thinned(np.nan_to_num(typical, posinf=0, neginf=0), step), size)
    heard /= np.abs(heard) + 1e-30
    signals = fft.rfft(thinned(take.excitation, step), size)
    likeness = fft.irfft(heard * signals.conj() / (np.abs(signals) + 1e-30), size)
    starts = np.arange(-(played // step), recorded // step - peak, peak)
    energies = np.sum(likeness[:, starts[:, None] + np.arange(peak)] ** 2, 2)
    latencies = starts * step
    whole = (latencies > -2 * peak * step) & (latencies <= recorded - spans.max())
    scores = np.where(whole, 1, UNLIKELY) * np.sqrt(energies + np.roll(energies, -1, 1)).sum(0)
    likely = latencies[scores >= TIED * scores.max()] + peak * step
    apart: list[int] = likely[np.diff(likely, prepend=-np.inf) > LEAD_S * take.sample_rate].tolist()
    return apart[: len(spans)]
