"""Loudspeakers that play one after another, within one take."""

from itertools import pairwise

import numpy as np

from wallsense.dsp.arrays import Floats
from wallsense.dsp.deconvolution import deconvolve
from wallsense.dsp.device import DeviceModel, Loudspeaker
from wallsense.dsp.errors import InputError
from wallsense.dsp.sweep import TAIL_S
from wallsense.dsp.take import Take, fed_to

SILENT_SHARE = 1e-3  # of the excitation's peak: dither, and the ringing of a resampler, stay below it
LEAST_PAUSE_S = 0.2  # between two turns
LEAD_S = 0.06  # kept ahead of each turn: its strongest arrival, by which it is timed, may be an echo
BLOCK_S = 0.005  # all loudspeakers of one cabinet are heard within this of each other


def in_turn(sweep: Floats, device: DeviceModel) -> Floats:
    """The excitation that gives each loudspeaker this sweep, once the last has died away. A partner stays silent.

    It is [outputs, samples], or the sweep itself for a loudspeaker that the profile does not list by name.
    """
    pause = round(TAIL_S * device.sample_rate)
    turns = [alone(np.pad(sweep, (0, pause)), loudspeaker, device) for loudspeaker in device.loudspeakers]
    return np.concatenate(turns, -1)[..., :-pause]


def alone(signal: Floats, loudspeaker: Loudspeaker, device: DeviceModel) -> Floats:
    """The excitation that plays a signal on this one of the device's loudspeakers."""
    if not device.name:
        return signal
    excitation = np.zeros((device.output_count, len(signal)), signal.dtype)
    excitation[list(loudspeaker.outputs)] = signal
    return excitation


def split_turns(take: Take, device: DeviceModel) -> list[Take | None]:
    """For each loudspeaker, the part of the take in which it alone played. None for one that was not fed.

    Raises:
        InputError: if they did not take turns.
    """
    if take.excitation.ndim == 1 and not device.others:
        return [take]
    feeds = [fed_to(one.outputs, take.excitation) for one in device.loudspeakers]
    silence = SILENT_SHARE * np.abs(take.excitation).max()
    sounding = [np.flatnonzero(np.abs(feed) > silence) for feed in feeds]
    spans = sorted((int(samples[0]), int(samples[-1]) + 1, n) for n, samples in enumerate(sounding) if samples.size)
    overlap = any(later[0] - earlier[1] < LEAST_PAUSE_S * take.sample_rate for earlier, later in pairwise(spans))
    partner = take.excitation.ndim > 1 and any(
        np.abs(fed_to([output], take.excitation)).max() > silence for output in device.partner_outputs
    )
    if overlap or partner or not spans:
        raise InputError(
            "bad_excitation",
            f"The loudspeakers must play one at a time, {LEAST_PAUSE_S:g} s or more apart, and a partner not at all. "
            "Give an excitation whose channel n is what output n was fed.",
        )
    latency, lead = _latency(take, [feeds[n] for *_, n in spans]), round(LEAD_S * take.sample_rate)
    cuts = [max(start + latency - lead, 0) for start, *_ in spans]
    parts: list[Take | None] = [None] * len(feeds)
    for (start, stop, n), (first, last) in zip(spans, pairwise([*cuts, take.recording.shape[1]]), strict=True):
        parts[n] = Take(take.recording[:, first:last], feeds[n][start:stop], take.sample_rate)
    return parts


def _latency(take: Take, feeds: list[Floats]) -> int:
    """In samples, to within two blocks. Alike sweeps also match a whole turn away, but then not all of them do."""
    block = round(BLOCK_S * take.sample_rate)
    blocks = max(take.recording.shape[1] - len(feeds[0]), 0) // block + 2
    agreement = np.zeros(blocks - 1)
    for feed in feeds:
        power = np.sum(np.diff(deconvolve(Take(take.recording, feed, take.sample_rate)).samples) ** 2, 0, float)
        peaks = np.resize(power, (blocks, block)).max(1)
        agreement += np.log(np.maximum(peaks[:-1], peaks[1:]) + 1e-30)
    return block * int(np.argmax(agreement))
