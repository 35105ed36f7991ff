"""Loudspeakers whose bass cannot be measured from the array in any room, and what to tell their users.

The calibration gives the reason with its remedy. Each report then gives the same reason, so that no take is blamed.

A signal chain that changed while the sweep was in the bass. That spares the walls, and ruins the bass's phase.

A compressor changes the gain smoothly with the sweep's frequency, which spreads the pulse a few milliseconds ahead.
Lost or added samples are more abrupt. As in `faults/continuity.py`, they leave a step in the spectrum, and a step of h
rings as h / (π t) ahead of the direct sound, where no room can.

The start of the sweep is such a step too, and a tall one if the loudspeaker or a corner gives much deep bass. So the
responses first pass a high-pass filter, which hides that start. It is causal, so it adds no ringing of its own ahead.

Bass that is not the calibrated woofer's: a subwoofer plays along, or the woofer's wires have been swapped.

A room can only reflect what the loudspeaker sends out. It cannot fill in the band below the roll-off, and it does not
turn the whole bass upside down. A take that shows either has not merely been made in another place.
"""

from typing import NamedTuple

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.dsp.bass.driver import MIDRANGE
from wallsense.dsp.bass.load import CENTRES_HZ
from wallsense.dsp.bass.power import Reference, reference_for
from wallsense.dsp.device import REMOTE_M, DeviceModel
from wallsense.dsp.preprocessing.alignment import Alignment
from wallsense.dsp.preprocessing.channel_checks import LARGEST_STEP, MIN_PROMINENCE, reversed_driver
from wallsense.dsp.preprocessing.segment import LOW_HZ, TIMES_S, LowBand, to_samples, to_spectra
from wallsense.dsp.spectra import ramp

PATTERN_HZ = np.linspace(200, 400, 5)  # the lowest band that a stored directivity holds well
# The weakest direction's power beside the strongest's. A large box loses about 6 dB at its back.
MAX_NULL_POWER = 10 ** (-12 / 10)


class Explanation(NamedTuple):
    warning: str
    remedy: str


EXPLANATIONS = {
    "remote": Explanation(
        f"The bass is not measured: the loudspeaker is more than {REMOTE_M:g} m from the array, which cannot hear the "
        "load on its cone from there. The walls stand in.",
        "No calibration changes that.",
    ),
    "directional": Explanation(
        "The bass is neither measured nor corrected: it is directional, as an open baffle's or a cardioid's is.",
        "Walls do not raise such bass as they do a box's, so a correction would do more harm than good.",
    ),
    "compressor": Explanation(
        "The bass is not measured: at calibration, a compressor or limiter changed its level during the sweep. "
        "The walls stand in.",
        "To have it measured, calibrate again with dynamic bass off, or with a --level at which it does not act.",
    ),
}


def find_obstacle(device: DeviceModel) -> str | None:
    """The key in EXPLANATIONS of what keeps this device's one loudspeaker from being measured, if anything does."""
    known = device.loudspeaker.calibration
    if device.loudspeaker.is_remote:
        return "remote"
    around = known.directivity if known.pickup is None else known.pickup
    if around is not None and _has_null(around, device.sample_rate):
        return "directional"
    return known.bass_obstacle


def _has_null(around: Floats, sample_rate: int) -> bool:
    """Whether responses [angles, ..., samples] are far weaker in one direction than in another, even in the bass."""
    times_s = np.arange(around.shape[-1]) / sample_rate
    spectra = around @ np.exp(-2j * np.pi * np.outer(times_s, PATTERN_HZ))
    powers = np.sum(np.abs(spectra.reshape(len(around), -1)) ** 2, 1)
    return bool(powers.min() < MAX_NULL_POWER * powers.max())


AHEAD_S = (0.006, 0.1)  # a sweep's harmonics lie further ahead
START_RINGS = 45 / 28  # up to this multiple of its lowest frequency, the sweep's own start rings ahead of it
HIGH_PASS_POLES = np.exp(1j * np.pi * np.arange(5, 12, 2) / 8)  # Butterworth, fourth order: -17 dB at the start
HIGHEST_HZ = 600.0  # above it, the walls' check would see a slip
NEAR_BINS = np.hanning(41)[1:-1] / 20  # over which levels are averaged
SMOOTH_LOW_PASS = np.exp(-((LOW_HZ / 400) ** 2))  # a Gaussian, whose pulse has died away 2 ms from its peak
SPREAD_S = (0.0024, 0.0061)  # ahead of the direct sound
# The largest rms of the response in that window, per second, with the direct pulse scaled to an area of 1. A healthy
# take gives about 0.15, and 3 dB of compression gives about 2.
MAX_SPREAD = 0.8

_MATCH = ramp(-TIMES_S / AHEAD_S[0] - 1) * ramp(2 + 2 * TIMES_S / AHEAD_S[1]) / np.maximum(-TIMES_S, AHEAD_S[0])
_MATCH *= 2 * np.pi / to_spectra(_MATCH / np.maximum(-TIMES_S, AHEAD_S[0]))[0].real


def has_slipped(heard: LowBand, start_hz: float) -> bool:
    """For a sweep that starts at that frequency. The noise is read from three stretches after the room has rung out."""
    spectrum = heard.spectra.mean(0) * ramp((LOW_HZ[-1] - LOW_HZ) / (LOW_HZ[-1] - HIGHEST_HZ))
    spectrum = spectrum * _high_pass(START_RINGS * start_hz)
    samples = to_samples(spectrum)
    steps = np.abs(to_spectra(samples * _MATCH)) ** 2
    late = np.searchsorted(TIMES_S[: TIMES_S.argmax()], heard.lasts_s * np.array([0.6, 0.75, 0.9]))
    noise = _nearby(np.mean([np.abs(to_spectra(np.roll(samples, -shift) * _MATCH)) ** 2 for shift in late], 0))
    level = _nearby(np.abs(spectrum) ** 2)
    played = (START_RINGS * start_hz < LOW_HZ) & (HIGHEST_HZ > LOW_HZ) & (_nearby(heard.passband.real) > 0.95)
    return bool(np.any(played & (steps > np.maximum(LARGEST_STEP**2 * level, MIN_PROMINENCE * noise))))


def is_compressed(heard: LowBand, start_hz: float, flight_s: float) -> bool:
    """For a take whose direct sound arrives at `flight_s`. It is sensitive enough to be tripped by a small slip too."""
    spectrum = heard.spectra.mean(0) * np.exp(2j * np.pi * LOW_HZ * flight_s)
    level = np.abs(spectrum[MIDRANGE]).mean() + 1e-30
    powers = to_samples(spectrum / level * SMOOTH_LOW_PASS * _high_pass(START_RINGS * start_hz)) ** 2
    ahead = powers[(SPREAD_S[0] < -TIMES_S) & (SPREAD_S[1] > -TIMES_S)].mean()
    noise = powers[(0.6 * heard.lasts_s < TIMES_S) & (0.9 * heard.lasts_s > TIMES_S)].mean()
    return bool(ahead > max(MAX_SPREAD**2, MIN_PROMINENCE * noise))


def _high_pass(corner_hz: float) -> Complexes:
    """Its response at LOW_HZ."""
    s = 1j * LOW_HZ[:, None] / corner_hz
    response: Complexes = np.prod(s / (s - HIGH_PASS_POLES), 1)
    return response


def _nearby(values: Floats) -> Floats:
    return np.convolve(values, NEAR_BINS, "same")


ROLLED_OFF_GAIN = 0.25  # 12 dB down: in such bands a subwoofer is sought
IN_RANGE_GAIN, COMPARED_BANDS = 0.7, 12  # they are compared with the lowest octave that the loudspeaker plays fully
MAX_BOOST = 2.0  # what a bass control at +10 dB adds, beside the direct sound
MIN_OVER_DIRECT = 2.0  # in power. An open room's modes stay below 1, but a bookcase's echo can reach 50
MIN_OVER_ECHOES = 20.0  # in power, beside the echoes in that octave. A bookcase's are as loud there as below
MIN_OVER_NOISE = 10.0  # in power
MIN_FOREIGN_BANDS = 3
SUBWOOFER_POWER = 4.0  # that a subwoofer usually gives at the array, beside its far field at 1 m
POLARITY_BANDS_HZ = ((60.0, 120.0), (120.0, 240.0))
MAX_REVERSED_GAIN = -0.5  # against the calibration. It is 1 for a healthy woofer and -1 for a reversed one


def hears_subwoofer(echoes: Complexes, noise: Floats, reference: Reference) -> bool:
    """From the echoes [beams, bands] at the array and the power of their error.

    They are in units of what the loudspeaker itself sends out. Where that is little, a subwoofer makes them enormous.
    """
    direct, own = reference.model.free_field[0], reference.driver.far_gains(CENTRES_HZ)
    power = np.abs(echoes[0] - np.clip((echoes[0] / direct).real, 0, MAX_BOOST) * direct) ** 2
    in_range = np.mean(np.abs(echoes[0, np.argmax(own > IN_RANGE_GAIN) :][:COMPARED_BANDS]) ** 2)
    explicable = np.maximum(MIN_OVER_DIRECT * np.abs(direct) ** 2, MIN_OVER_ECHOES * in_range)
    is_foreign = power > np.maximum(explicable, MIN_OVER_NOISE * noise[0])
    return bool(np.sum(is_foreign & (own < ROLLED_OFF_GAIN)) >= MIN_FOREIGN_BANDS)


def subwoofer_noise(reference: Reference) -> Floats:
    """The power [bands] by which a subwoofer disturbs the echoes, if it plays all that the loudspeaker leaves."""
    own = np.clip(reference.driver.far_gains(CENTRES_HZ), 1e-3, 1)
    power: Floats = SUBWOOFER_POWER * (1 / own - 1) ** 2
    return power


def check_woofer_polarity(alignment: Alignment) -> None:
    """Raise if the bass is upside down beside the treble, by which the take was aligned.

    The fit of the direct sound finds a reversed driver only if its crossover lies above about 1 kHz.
    """
    if find_obstacle(alignment.device) == "directional" or (reference := reference_for(alignment.device)) is None:
        return
    heard, found = alignment.low_band, alignment.direct.chain_filter
    if found is not None:
        heard = heard.filtered(1 / found, alignment.segment.rate)
    expected = reference.direct_path * heard.passband
    shared, power = np.sum(heard.spectra * expected.conj(), 0).real, np.sum(np.abs(reference.direct_path) ** 2, 0)
    bands = [(low_hz <= LOW_HZ) & (high_hz > LOW_HZ) for low_hz, high_hz in POLARITY_BANDS_HZ]
    if all(shared[band].sum() < MAX_REVERSED_GAIN * power[band].sum() for band in bands):
        raise reversed_driver()
