"""The panels of a refused take's picture. docs/pictures.md says how to read them.

They show what was recorded, and check nothing. So they must cope with any samples at all: none, silence, or values
that are not numbers.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from wallsense.base.arrays import Floats, Integers
from wallsense.base.text import shortened
from wallsense.calibration.profile import Profile
from wallsense.cli.plots.style import (
    BLUE,
    GREY,
    INK,
    LOUDSPEAKER_COLOURS,
    ORANGE,
    TARGET,
    decibels,
    envelope_db,
    frequency_axis,
    legend_below,
    say_instead,
    series_colours,
)
from wallsense.dsp.deconvolution import deconvolve
from wallsense.dsp.errors import WallsenseError
from wallsense.dsp.preprocessing.screening import SILENT_PEAK, clipped_channels, clipped_samples
from wallsense.dsp.separation.turns import split_turns
from wallsense.dsp.take import Take

MAX_SPARE_CHANNELS = 8  # that are shown beside the microphones
MAX_CHANNELS = 24  # that are shown if the microphones cannot be found among them
MIN_SAMPLES = 1024  # of a recording that is turned into impulse responses
MAX_SAMPLE = 1e10  # a file of floats may be on the scale of 32-bit integers
COLUMNS = 500  # of a waveform's outline. So few hold no speech
LANE_FILL = 0.46  # of the distance between two lanes: how far the largest swing reaches from the middle of its own
SPECTRUM_OCTAVES, SPECTRUM_RANGE_DB = 1 / 6, 80
ARRIVAL_MS, DECAY_MS, DECAY_RANGE_DB = (-1.5, 3.0), (-100.0, 300.0), 90


class Channels(NamedTuple):
    """The channels of a recording that are shown: first the microphones, and then any others."""

    samples: Floats  # [channels, samples]
    names: list[str]
    microphone_count: int  # 0 if it is not known which channels they are

    @classmethod
    def of(cls, recording: Floats, profile: Profile) -> "Channels":
        microphones: list[int] = []
        with suppress(WallsenseError):
            microphones = profile.channels.locate(recording)
        others = [channel for channel in range(len(recording)) if channel not in microphones]
        others = others[: MAX_SPARE_CHANNELS if microphones else MAX_CHANNELS]
        names = [f"microphone {number}" for number in range(len(microphones))] + [f"channel {n}" for n in others]
        return cls(recording[microphones + others], names, len(microphones))

    @property
    def heard(self) -> Floats:
        """[channels, samples]: the microphones if they are known, or else all. Values that are no sound become 0."""
        return _finite(self.samples[: self.microphone_count or None])


def draw_recording(axes: Axes, channels: Channels, sample_rate: int, excitation: Floats | None) -> None:
    """The outline of each channel on one scale, with its peak level, and marks where it clips or is damaged."""
    peaks = np.abs(_finite(channels.samples)).max(1)
    lanes = list(_finite(channels.samples) / (peaks.max() or 1))
    labels = [f"{name}: {_level(peak)}" for name, peak in zip(channels.names, peaks, strict=True)]
    colours = [BLUE if lane < channels.microphone_count else GREY for lane in range(len(lanes))]
    if excitation is not None:
        peak = np.abs(_finite(excitation)).max()
        lanes.append(_finite(np.atleast_2d(excitation)).sum(0) / (peak or 1))
        labels.append(f"played: {_level(peak)}")
        colours.append(INK)
    for lane, (signal, colour) in enumerate(zip(lanes, colours, strict=True)):
        starts = _column_starts(len(signal))
        lowest, highest = (LANE_FILL * extreme.reduceat(signal, starts) for extreme in (np.minimum, np.maximum))
        axes.fill_between(starts / sample_rate, lane - lowest, lane - highest, color=colour, linewidth=0.4)

    clipped = {int(lane): clipped_samples(channels.samples[lane]) for lane in clipped_channels(channels.samples)}
    damaged = {lane: np.flatnonzero(~np.isfinite(signal)) for lane, signal in enumerate(channels.samples)}
    step = max(channels.samples.shape[1] // COLUMNS, 1)
    for label, marker, faults in (("clipped", "|", clipped), ("not a number", "x", damaged)):
        marks = [(column * step / sample_rate, lane) for lane in faults for column in np.unique(faults[lane] // step)]
        if marks:
            axes.plot(*np.transpose(marks), marker, color=ORANGE, markersize=7, label=label)
    _finish_lanes(axes, labels)
    axes.set(title="Each channel, and its peak", xlabel="Time (s)")
    legend_below(axes, columns=2)


def draw_spectra(axes: Axes, channels: Channels, sample_rate: int, excitation: Floats | None) -> None:
    """The level in sixths of an octave, against the loudest band. What was played is shifted to the same peak."""
    axes.set_title("Spectra")
    if not channels.heard.any():
        say_instead(axes, "There is only silence.")
        return
    centres_hz = 20 * 2 ** np.arange(0, np.log2(max(sample_rate / 2, 50) / 20), SPECTRUM_OCTAVES)
    levels_db = np.array([_spectrum_db(signal, sample_rate, centres_hz) for signal in channels.heard])
    levels_db -= levels_db.max()
    for name, level_db, colour in zip(channels.names, levels_db, series_colours(len(levels_db)), strict=False):
        axes.plot(centres_hz, level_db, color=colour, linewidth=1.1, label=name.split()[-1])
    if excitation is not None and _finite(excitation).any():
        played_db = _spectrum_db(_finite(np.atleast_2d(excitation)).sum(0), sample_rate, centres_hz)
        axes.plot(centres_hz, played_db - played_db.max(), label="played", **TARGET)
    frequency_axis(axes, centres_hz[0], centres_hz[-1])
    axes.set(ylabel="Level (dB)", ylim=(-SPECTRUM_RANGE_DB, 3))
    legend_below(axes, columns=9)


def impulse_responses(channels: Channels, sample_rate: int, excitation: Floats, profile: Profile) -> dict[str, Floats]:
    """[channels, samples] by each loudspeaker's name. If they did not take turns, all are under an empty name."""
    if channels.samples.shape[1] < MIN_SAMPLES or not _finite(excitation).any():
        return {}
    take = Take(channels.heard, _finite(excitation), sample_rate)
    turns = {"": Take(take.recording, np.atleast_2d(take.excitation).sum(0), sample_rate)}
    if profile.model.has_several_loudspeakers and take.recording.shape[1] >= excitation.shape[-1]:
        with suppress(WallsenseError):
            pairs = zip(profile.model.loudspeakers, split_turns(take, profile.model), strict=True)
            turns = {loudspeaker.name: turn for loudspeaker, turn in pairs if turn}
    usable = {name: turn for name, turn in turns.items() if turn.recording.any() and turn.excitation.any()}
    return {name: deconvolve(turn).samples for name, turn in usable.items()}


def draw_arrival(axes: Axes, responses: dict[str, Floats], names: Sequence[str], sample_rate: int) -> None:
    """Each channel's response around the strongest arrival, for the loudest loudspeaker."""
    name = max(responses, key=lambda name: np.abs(responses[name]).max())
    times_ms, samples = _around_peak(responses[name], sample_rate, ARRIVAL_MS)
    for lane, response in enumerate(samples / (np.abs(samples).max() or 1)):
        axes.plot(times_ms, lane - LANE_FILL * response, color=BLUE, linewidth=1)
    _finish_lanes(axes, names[: len(samples)])
    whose = f" of loudspeaker {shortened(name)}" if name else ""
    axes.set(title=f"The strongest arrival{whose}", xlabel="Time (ms)", xlim=ARRIVAL_MS)


def draw_decay(axes: Axes, responses: dict[str, Floats], sample_rate: int) -> None:
    """The envelope of each loudspeaker's responses over all channels. Ahead of the peak lie noise and distortion."""
    curves = {name: _around_peak(own, sample_rate, DECAY_MS) for name, own in responses.items()}
    levels_db = {name: envelope_db(samples) for name, (_, samples) in curves.items()}
    peak_db = max(level_db.max() for level_db in levels_db.values())
    for (name, (times_ms, _)), colour in zip(curves.items(), LOUDSPEAKER_COLOURS, strict=False):
        starts = _column_starts(len(times_ms))
        level_db, label = np.maximum.reduceat(levels_db[name], starts) - peak_db, f"loudspeaker {shortened(name)}"
        axes.plot(times_ms[starts], level_db, color=colour if name else BLUE, lw=0.9, label=label if name else None)
    axes.set(title="The response, from its strongest arrival", xlabel="Time (ms)", ylabel="Level (dB)")
    axes.set(xlim=DECAY_MS, ylim=(-DECAY_RANGE_DB, 3))
    legend_below(axes, columns=4)


def _around_peak(responses: Floats, sample_rate: int, span_ms: tuple[float, float]) -> tuple[Floats, Floats]:
    """The times [samples] in milliseconds, and the responses [channels, samples], which may wrap round their end."""
    peak = int(np.argmax(np.abs(responses).sum(0)))
    offsets = np.arange(np.floor(span_ms[0] * sample_rate / 1000), span_ms[1] * sample_rate / 1000).astype(int)
    offsets = offsets[np.abs(offsets) < responses.shape[1] / 2]
    return 1000 * offsets / sample_rate, responses.take(peak + offsets, 1, mode="wrap").astype(float)


def _spectrum_db(signal: Floats, sample_rate: int, centres_hz: Floats) -> Floats:
    """The energy [centres] in each band, in decibels on any scale."""
    size = max(len(signal), sample_rate)
    energies = np.cumsum(np.abs(np.fft.rfft(signal.astype(float) - signal.mean(), size)) ** 2)
    edges_hz = np.outer(2 ** (SPECTRUM_OCTAVES * np.array([-0.5, 0.5])), centres_hz)
    below, above = np.interp(edges_hz, np.fft.rfftfreq(size, 1 / sample_rate), energies)
    return decibels(above - below)


def _finish_lanes(axes: Axes, labels: Sequence[str]) -> None:
    axes.set_yticks(range(len(labels)), labels, color=INK)
    axes.set_ylim(len(labels) - 0.4, -0.6)


def _column_starts(length: int) -> Integers:
    return np.arange(0, length, max(length // COLUMNS, 1))


def _level(peak: float) -> str:
    return "silent" if peak < SILENT_PEAK else f"{round(20 * np.log10(peak))} dBFS".replace("-", "−")


def _finite(samples: Floats) -> Floats:
    """The samples with 0 for each that is not a number, and with none so large that its square would overflow."""
    return np.clip(np.nan_to_num(samples, posinf=0, neginf=0), -MAX_SAMPLE, MAX_SAMPLE)
