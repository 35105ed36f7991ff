"""What the calibration says of the bass. It is the same for every take of a device, so it is worked out once."""

import numpy as np

from wallsense.dsp.arrays import Floats
from wallsense.dsp.bass.load import LoadModel
from wallsense.dsp.bass.near_field import NearField
from wallsense.dsp.bass.onset import OnsetFitter
from wallsense.dsp.bass.ringing import cut_ringing
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.limits import MOST_LOUDSPEAKERS
from wallsense.dsp.preprocessing.segment import BINS, Segment
from wallsense.dsp.preprocessing.templates import REMOTE_M

RANGE_HZ = (90.0, 900.0)
KEPT = MOST_LOUDSPEAKERS + 2  # devices: each alone, and their sums


class Reference:
    """The device in free field, at the frequencies of the bass.

    Attributes:
        bins: Of a segment's spectra: every second one within the range.
        far_field: [microphones, bins]: the loudspeaker's at 1 m, as each capsule would hear it.
        gate_errors: [ways, bins]: one deviation of that, as a share of it, for each way in which it may be wrong.
    """

    def __init__(self, device: DeviceModel, direct_path: Floats, segment: Segment) -> None:
        known = device.calibration
        self.all_hz = np.linspace(0, segment.rate / 2, BINS)
        self.bins = 2 * np.flatnonzero((self.all_hz[::2] > RANGE_HZ[0]) & (self.all_hz[::2] < RANGE_HZ[1]))
        self.frequencies_hz = self.all_hz[self.bins]
        self.near = NearField.of(device)
        self.model = LoadModel(self.near, self.frequencies_hz)

        spectra = segment.spectra_of(direct_path, known.origin_sample)
        on_table = None if known.on_table is None else segment.spectra_of(known.on_table, known.origin_sample)
        self.onsets = OnsetFitter(spectra, on_table, device.sample_rate)

        gated = spectra[:, self.bins]
        signs = np.sign((gated @ gated[0].conj()).real)
        times_s = (np.arange(direct_path.shape[1]) - known.origin_sample) / device.sample_rate
        ringing = cut_ringing(signs @ direct_path, times_s, self.frequencies_hz)
        whole = signs @ gated + ringing.missing + 1e-30
        shares = signs * np.linalg.norm(gated, axis=1) / (np.linalg.norm(gated, axis=1).sum() + 1e-30)
        self.far_field = (gated + np.outer(shares, ringing.missing)) / self.model.direct + 1e-30
        self.gate_errors = ringing.errors / whole


_references: dict[DeviceModel, Reference] = {}


def reference_for(device: DeviceModel, segment: Segment) -> Reference | None:
    """None without a calibrated direct path, or for a loudspeaker in another cabinet, whose load cannot be heard."""
    direct_path = device.calibration.direct_path
    if direct_path is None or np.linalg.norm(device.loudspeaker_m) > REMOTE_M:
        return None
    if (reference := _references.get(device)) is None:
        if len(_references) >= KEPT:
            _references.clear()
        reference = _references[device] = Reference(device, direct_path, segment)
    return reference
