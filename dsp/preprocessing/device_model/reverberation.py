"""What a room's reverberation tells of a loudspeaker that was not measured.

It is the sum of so many echoes that their combs average out, and no housing shields the microphones from it. So its
spectrum shows the loudspeaker's resonances, and its level shows roughly how loud an echo is.
"""

from dataclasses import dataclass

import numpy as np

from wallsense.dsp import fft
from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.preprocessing.segment import Segment
from wallsense.dsp.spectra import SHORT, SHORT_BINS, SIZE, minimum_phase, taper

LATE = np.arange(480, 1880)  # samples after the direct sound, 15 to 59 ms
AHEAD = LATE - 2000  # as many before it, which hold only noise
RESONANCES_HZ = (300.0, 6000.0)  # lower, the room's modes colour it, and higher, the air and the cone's beaming
RESOLUTION, RESOLUTION_HZ = 0.056, 28.0  # of the smoothing: a share of the frequency, and the least
LEVEL_HZ = (400.0, 2000.0)  # where a loudspeaker still radiates all round
# The energy of that stretch over the loudspeaker's at 1 m, in a room of 50 m³ that rings for 0.45 s, and how far
# other rooms stray from it.
USUAL_ENERGY, ROOMS_SD_DB = 1.3, 4.0
# By which a housing may keep the direct sound from the microphones, or lead it to them better than the model does.
SHIELDINGS_DB = np.arange(-5.0, 26.0, 5.0)
SHIELDING_COST = 2.0  # log odds against each of them but none
PLAUSIBLE = 2.5  # log odds below the likeliest


@dataclass(frozen=True, slots=True, eq=False)
class Reverberation:
    hertz: Floats  # [SHORT_BINS]
    power: Floats  # [SHORT_BINS], less the noise
    clarity: Floats  # [SHORT_BINS]: the share that was not noise

    @classmethod
    def of(cls, responses: Complexes, segment: Segment, flight: float) -> "Reverberation":
        """From aligned responses, whose direct sound arrives after `flight` samples."""
        stretches = fft.irfft(responses, SIZE).take(np.stack([LATE, AHEAD]) + round(flight), 1, mode="wrap")
        powers = np.mean(np.abs(fft.rfft(stretches * taper(len(LATE), 100, 100), SIZE)) ** 2, 0)
        step = SIZE // SHORT
        heard, noise = powers[:, :-1].reshape(2, -1, step).mean(2)
        hertz = np.linspace(0, segment.rate / 2, SHORT_BINS)
        centres = np.clip(hertz, *RESONANCES_HZ)[:, None]
        offsets = (hertz[:-1] + hertz[1] / 2 - centres) / np.hypot(RESOLUTION * centres, RESOLUTION_HZ)
        weights = np.exp(-0.5 * np.minimum(offsets**2, 60))
        heard, noise, played = np.stack([heard, noise, segment.passband[:-1] ** 2]) @ weights.T
        power = np.maximum(heard - noise, 0)
        return cls(hertz, power / (played + 1e-30), (power / (heard + 1e-30)) ** 2 * played / weights.sum(1))

    def resonances(self) -> Complexes:
        """The causal filter [SHORT_BINS] with its spectrum, or a flat one as far as noise hides that."""
        logs = np.log(self.power + 1e-30) / 2
        typical = np.sum(self.clarity * logs) / (self.clarity.sum() + 1e-30)
        return minimum_phase(np.exp(self.clarity * (logs - typical)))

    def shieldings(self, pulses: Complexes) -> tuple[tuple[float, float], ...]:
        """The gains that echoes may plausibly have over these pulses [..., SHORT_BINS], with their log odds."""
        band = (self.hertz > LEVEL_HZ[0]) & (self.hertz < LEVEL_HZ[1])
        expected = USUAL_ENERGY * np.mean(np.abs(pulses[..., band]) ** 2 * self.clarity[band])
        excess_db = 10 * np.log10(np.mean((self.power * self.clarity)[band]) / (expected + 1e-30) + 1e-30)
        excess_db = max(excess_db, SHIELDINGS_DB[0] / 2)  # a room may be as dead as it likes
        odds = -0.5 * ((excess_db - SHIELDINGS_DB) / ROOMS_SD_DB) ** 2 - SHIELDING_COST * (SHIELDINGS_DB != 0)
        kept = [index for index in np.argsort(-odds) if odds[index] > odds.max() - PLAUSIBLE]
        return tuple((float(10 ** (SHIELDINGS_DB[index] / 20)), float(odds[index])) for index in kept)
