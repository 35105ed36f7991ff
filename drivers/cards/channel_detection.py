"""Tell the microphones of an array from loopback, silent and unused channels, without knowing what was played.

Microphones a hand's breadth apart hear much the same level in every low band at every moment. A loopback has no
reverberation, no room noise and no loudspeaker's colour, and an unused input follows nothing.
"""

import numpy as np

from wallsense.dsp.arrays import Booleans, Floats

NOMINAL_RATE = 48_000  # at another, the bands that are compared move with it
FRAME = 1024
BAND_STARTS = (3, 11, 19, 31, 47, 71)  # in bins, the last being the end: 140 Hz to 3.3 kHz at 48 kHz
MOST_FRAMES = 200  # the loudest, so that silence before or after does not dilute the comparison
TELLING_SHARE = 0.1  # a sweep is in one band at a time, so only the cells that differ most are compared
FLOOR = 1e-10  # of the strongest cell's power
LIVELY_DB = 12.0  # from a band's quiet moments to its loudest; steady noise stays under 9
BASS_HZ = (60.0, 500.0)  # where the array is a small part of a wavelength
CLEAR_RATIO = 2.0  # between the best choice of channels and the next
UNLIKE_DB = 10.0  # capsules of one array differ by up to 6


def like_the_array(recording: Floats) -> Booleans:
    """For each channel, whether it belongs to the largest group that hears alike. None does if all are silent."""
    power = _band_power(recording)
    if not 0 < power.max() < np.inf:
        return np.zeros(len(recording), bool)
    levels_db = 10 * np.log10(power + FLOOR * power.max())
    lively = (levels_db.max(1) - np.percentile(levels_db, 25, axis=1)).max(1) > LIVELY_DB
    eligible = (lively if lively.any() else power.any((1, 2))) & ~_copies(recording, power)
    cells = levels_db.reshape(len(recording), -1)
    telling = max(round(TELLING_SHARE * cells.shape[1]), 1)
    differences_db = np.stack([np.sort(np.abs(cells - row), 1)[:, -telling:].mean(1) for row in cells])
    alike = (differences_db < UNLIKE_DB) & eligible & eligible[:, None]
    spreads_db = np.sum(differences_db * alike, 1)
    group: Booleans = alike[np.lexsort((spreads_db, -alike.sum(1)))[0]]
    return group


def rotation_by_bass(recording: Floats, inputs: tuple[int, ...], sample_rate: int) -> int | None:
    """The even shift of `inputs` that picks the channels whose bass is most alike, or None if that is not clear.

    Steady music is at much the same level on a loopback as in the room. Its waveform is not.
    """
    hz = np.fft.rfftfreq(recording.shape[1], 1 / sample_rate)
    bass = np.fft.rfft(recording * np.hanning(recording.shape[1]))[:, (hz > BASS_HZ[0]) & (hz < BASS_HZ[1])]
    bass /= np.linalg.norm(bass, axis=1, keepdims=True) + 1e-30
    unlike = 1 - (bass @ bass.conj().T).real ** 2
    np.fill_diagonal(unlike, 0)
    choices = [(np.array(inputs) + shift) % len(recording) for shift in range(0, len(recording), 2)]
    counted = len(inputs) + (len(inputs) - 1) * (len(inputs) - 2)  # of the table's cells: one capsule may be dead
    spreads = np.array([np.sort(unlike[np.ix_(chosen, chosen)], None)[:counted].sum() for chosen in choices])
    return 2 * int(np.argmin(spreads)) if np.sum(spreads <= CLEAR_RATIO * spreads.min()) == 1 else None


def _band_power(recording: Floats) -> Floats:
    """[channels, frames, bands]."""
    window = np.hanning(FRAME).astype(np.float32)
    power = []
    with np.errstate(invalid="ignore", over="ignore"):
        for channel in recording:
            padded = np.pad(channel - channel.mean(), FRAME // 2 + 1)
            frames = np.lib.stride_tricks.sliding_window_view(padded, FRAME)[:: FRAME // 2]
            bins = np.abs(np.fft.rfft(frames * window)[:, : BAND_STARTS[-1]]).astype(np.float64) ** 2
            power.append(np.add.reduceat(bins, BAND_STARTS[:-1], 1))
    stacked = np.stack(power)
    return stacked[:, np.argsort(stacked.sum((0, 2)))[-MOST_FRAMES:]]


def _copies(recording: Floats, power: Floats) -> Booleans:
    """Channels that repeat an earlier one exactly, as when a recorder fills up the count that it was asked for."""
    totals = power.sum((1, 2))
    return np.array(
        [
            any(np.array_equal(channel, recording[twin]) for twin in np.flatnonzero(totals[:index] == totals[index]))
            for index, channel in enumerate(recording)
        ]
    )
