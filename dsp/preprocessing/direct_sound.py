"""What the direct sound tells of a take: when it was emitted, how loud it is, and what the signal chain did to it."""

from dataclasses import dataclass

import numpy as np

from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.preprocessing.colouring import clock_drift
from wallsense.dsp.preprocessing.segment import BINS, delay

FREQUENCIES = np.linspace(0, np.pi, BINS)  # of a segment's spectra, in radians a sample


@dataclass(frozen=True, slots=True, eq=False)
class DirectSound:
    """Times are in samples at the working rate."""

    emission: float  # the sample of the segment at which the loudspeaker emitted
    gains: Floats  # [microphones], signed, relative to the template
    lags: Floats  # [microphones]: the samples by which each channel is late; 0 where it keeps step
    arrivals: Floats  # [microphones]: the emission as each channel alone would have it
    unexplained: Floats  # [microphones]: the share of the first cycle's energy that the template leaves
    drift: float = 0.0  # as `clock_drift` counts it
    chain_filter: Complexes | None = None  # [BINS]: common to all channels, and not in the calibration
    order: tuple[int, ...] | None = None  # the microphone that each channel sounds like, if that is not its own

    @property
    def level(self) -> float:
        """The gain of the take over the calibration, by the half of the microphones that hear it most clearly."""
        clearest = self.unexplained <= np.median(self.unexplained)
        return float(np.median(np.abs(self.gains[clearest]))) + 1e-30

    def alignment(self) -> Complexes:
        """The filters [microphones, BINS] that move the emission to time zero and undo lags and drift."""
        undrift = clock_drift(np.array([-self.drift]), FREQUENCIES)[0].astype(np.complex64)
        return delay(-self.emission - self.lags) * undrift


def not_heard() -> MeasurementError:
    return MeasurementError(
        "no_direct_sound",
        "The microphones did not hear the loudspeaker above the noise. Check that it plays, that it plays this "
        "excitation, and that echo cancelling is off.",
    )
