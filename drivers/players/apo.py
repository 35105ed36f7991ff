"""Equalizer APO text, for a correction or a steering.

It has no comment, because other readers of this format expect the preamp on line 1. Those readers know only the preamp
and the biquads, so a steering is for Equalizer APO itself. There, `Copy` sums channels with any factors, and makes a
virtual channel for each new name. The chain of all-passes runs in two such channels. After each all-pass, their sound
is added to a further virtual channel for each driver, with that tap's weights.
"""

import math
import re

from wallsense.drivers.players.adapting import Playable, channel_groups, channels_listed, channels_needed, of_kind
from wallsense.drivers.players.export_settings import CHANNELS_RANGE, DEFAULT_CHANNELS, ExportSettings
from wallsense.dsp.correction.equaliser import Correction, Filters
from wallsense.dsp.steering.filters import Steering

APO_TYPES = {"peaking": "PK", "low_shelf": "LSC", "high_shelf": "HSC"}
TAPS = ("TAPL", "TAPR")  # the virtual channels of the chain. Equalizer APO wants such names in capitals
STEERING_LINE = re.compile(rb"(?m)^\s*Copy: TAPL=")

# The text exactly as we write it. Other programs give a Q fewer than four decimals.
_FILTERS = rb"(Filter \d+: ON (PK|LSC|HSC) Fc [\d.]+ Hz Gain -?\d+\.\d\d dB Q \d+\.\d{4}\n)*"
_BY_CHANNEL = rb"(Channel:( \d+)+\n%b)+Channel: all\n" % _FILTERS
_CHAIN = rb"(Copy: DRIVER0=.*\n|Filter: ON IIR Order 1 Coefficients .*\n)+"
_STEERING = rb"Copy: TAPL=1 TAPR=2\nChannel: TAPL TAPR\n%b%bCopy: 1=.*\nChannel: all\n" % (_FILTERS, _CHAIN)
OUR_APO_TEXT = re.compile(rb"Preamp: -?\d+\.\d\d dB\n(%b|%b|%b)" % (_FILTERS, _BY_CHANNEL, _STEERING))


def apo_text(playable: Playable, settings: ExportSettings) -> str:
    count = channels_needed(playable, settings.channels or DEFAULT_CHANNELS)
    lines = _steering_lines(playable, count) if isinstance(playable, Steering) else _correction_lines(playable, count)
    return "\n".join([f"Preamp: {playable.preamp_db:.2f} dB", *lines]) + "\n"


def _correction_lines(correction: Correction, count: int) -> list[str]:
    if not correction.loudspeakers:
        return _filter_lines(correction.filters)
    if not of_kind(correction, "loudspeaker"):
        # All channels had the common filter before a subwoofer was listed. Equalizer APO skips those that it lacks.
        count = max(count, CHANNELS_RANGE[1])
    lines = []
    for group in channel_groups(correction, channels_listed(correction, count)):  # Equalizer APO counts channels from 1
        lines.append(f"Channel: {' '.join(str(channel + 1) for channel in group.channels)}")
        lines += _filter_lines(group.correction.filters)
    return [*lines, "Channel: all"]


def _filter_lines(bands: Filters) -> list[str]:
    lines = []
    for number, band in enumerate(bands, 1):
        values = f"Fc {band.frequency_hz:g} Hz Gain {band.gain_db:.2f} dB Q {band.q:.4f}"
        lines.append(f"Filter {number}: ON {APO_TYPES[band.type]} {values}")
    return lines


def _steering_lines(steering: Steering, count: int) -> list[str]:
    lines = [f"Copy: {TAPS[0]}=1 {TAPS[1]}=2", f"Channel: {' '.join(TAPS)}", *_filter_lines(steering.filters)]
    lines.append(_add_tap(steering, 0))
    for tap, corner_hz in enumerate(steering.corners_hz, 1):
        corner = math.pi * corner_hz / steering.sample_rate
        coefficient = f"{(corner - 1) / (corner + 1):.9f}"
        lines += [f"Filter: ON IIR Order 1 Coefficients {coefficient} 1 1 {coefficient}", _add_tap(steering, tap)]

    sources = ["0.0"] * count  # an output with no driver is silent
    for index, driver in enumerate(steering.drivers):
        for channel in driver.channels:
            sources[channel] = f"DRIVER{index}"
    outputs = " ".join(f"{number}={source}" for number, source in enumerate(sources, 1))
    return [*lines, f"Copy: {outputs}", "Channel: all"]


def _add_tap(steering: Steering, tap: int) -> str:
    """The line that adds this tap of both chains to each driver's channel. The first tap makes those channels."""
    assignments = []
    for index, driver in enumerate(steering.drivers):
        so_far = [f"DRIVER{index}"] if tap else []
        terms = [f"{weights[tap]:.7f}*{name}" for weights, name in zip(driver.weights, TAPS, strict=True)]
        assignments.append(f"DRIVER{index}={'+'.join(so_far + terms)}")
    return f"Copy: {' '.join(assignments)}"
