"""Bass that is not the calibrated woofer's: a subwoofer plays along, or the woofer's wires have been swapped.

A room can only reflect what the loudspeaker sends out. It cannot fill in the band below the roll-off, and it does not
turn the whole bass upside down. A take that shows either has not merely been made in another place.
"""

import numpy as np

from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.bass.load import CENTRES_HZ
from wallsense.dsp.bass.obstacles import find_obstacle
from wallsense.dsp.bass.reference import Reference, reference_for
from wallsense.dsp.preprocessing.alignment import Alignment
from wallsense.dsp.preprocessing.faults.capsules import reversed_driver
from wallsense.dsp.preprocessing.low_band import LOW_HZ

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
