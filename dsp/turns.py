"""Loudspeakers that play one after another, within one take."""

import numpy as np

from wallsense.dsp.arrays import Floats
from wallsense.dsp.device import DeviceModel, Loudspeaker
from wallsense.dsp.errors import InputError
from wallsense.dsp.separation.turns import LEAD_S, SILENCE, cut_turns, spans_in_turn
from wallsense.dsp.sweep import TAIL_S
from wallsense.dsp.take import Take, fed_to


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
    """For each loudspeaker, the part of the take in which it alone played, or None. All parts have one latency.

    Raises:
        InputError: if they did not take turns.
    """
    if take.excitation.ndim == 1 and not device.others:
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
