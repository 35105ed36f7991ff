"""A virtual cabinet with one driver at its front, on output 0, and one at its rear, on output 1."""

from dataclasses import replace

import numpy as np
from simulators.imperfections import LOUDSPEAKERS, ImperfectBackend

from wallsense.drivers.cards.virtual.backend import VirtualLoudspeaker
from wallsense.drivers.cards.virtual.device import VirtualDevice
from wallsense.dsp.device import Calibration, DeviceModel, Loudspeaker

DRIVERS = {
    name: VirtualDevice(loudspeaker_m=np.array([x_m, 0, -0.09]), loudspeaker=replace(LOUDSPEAKERS["box"], axis_deg=deg))
    for name, x_m, deg in (("front", 0.07, 0), ("rear", -0.07, 180))
}
FRONT, REAR = DRIVERS.values()
MODEL = DeviceModel(
    FRONT.sample_rate,
    FRONT.microphones_m,
    tuple(
        Loudspeaker(driver.loudspeaker_m, driver.model(24).loudspeaker.calibration, name, (output,))
        for output, (name, driver) in enumerate(DRIVERS.items())
    ),
    fed_separately=True,
)
GEOMETRY = MODEL.calibrated([Calibration(), Calibration()])  # the same cabinet with no calibration
# The front driver alone, with the rear one standing in for a partner.
PAIRED = DeviceModel(
    MODEL.sample_rate, MODEL.microphones_m, MODEL.loudspeakers[:1], partner_outputs=(1,), fed_separately=True
)


def card(room, front=(0,), rear=(1,), **options):
    """A sound card on which each driver is wired to these outputs, whatever the profile says."""
    return ImperfectBackend(FRONT, room, outputs=front, others=(VirtualLoudspeaker(REAR, rear),), **options)
