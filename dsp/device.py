"""What the signal processing knows of a device: its geometry and, if calibrated, how it sounds."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from wallsense.base.arrays import Floats

FULL_RANGE_HZ = (28.0, 20_000.0)  # the band that a loudspeaker can safely be fed, unless its profile gives another
REMOTE_M = 0.5  # a loudspeaker further from the array than this is not in the same cabinet
BASS_OBSTACLES = ("compressor",)  # what a calibration can find that keeps the bass from being measured
SLIGHT_TILT_DEG = 30.0  # up to this tilt, the calibrated plane is near enough to level for the directivity to hold


@dataclass(frozen=True, slots=True, eq=False)
class Calibration:
    """How one loudspeaker sounds: impulse responses at the device's rate, on one level scale and one time origin.

    Any of the responses may be missing.

    Attributes:
        origin_sample: The sample at which the loudspeaker emits.
        temperature_c: The air's temperature when they were measured.
        direct_path: [microphones, samples]: from the loudspeaker to each microphone, in free field.
        directivity: [K, samples]: the far field towards azimuth k·360/K at 1 m, less its flight time.
        pickup: [K, microphones, samples]: `directivity[k]` as each capsule hears it return from that
            azimuth, so with the capsule's sensitivity and the housing's effect.
        on_table: [microphones, samples]: the direct path when the device stands on a large bare table.
        parallax: Whether each microphone hears its own ray from the loudspeaker, as in a real room, or all
            hear the ray to the array's centre, as in the paper. It matters where the arrival lags with the angle.
        bass_model: The parameters of the loudspeaker's own bass response, by the names in `bass.response.NAMES`.
        bass_obstacle: Why the bass cannot be measured, if the calibration found a reason: one of BASS_OBSTACLES.
    """

    origin_sample: int = 0
    temperature_c: float = 20.0
    direct_path: Floats | None = None
    directivity: Floats | None = None
    pickup: Floats | None = None
    parallax: bool = False
    on_table: Floats | None = None
    bass_model: Mapping[str, float] | None = None
    bass_obstacle: str | None = None

    @property
    def has_directivity(self) -> bool:
        return self.directivity is not None or self.pickup is not None

    @property
    def polar_responses(self) -> Floats | None:
        """[K, microphones or 1, samples]: the pickup if it was measured, or else the directivity, or else None."""
        if self.pickup is not None:
            return self.pickup
        return None if self.directivity is None else self.directivity[:, None]

    def transformed(self, change: Callable[[Floats], Floats]) -> "Calibration":
        """This calibration with the same change made to each of its responses."""
        responses = (self.direct_path, self.directivity, self.pickup, self.on_table)
        direct_path, directivity, pickup, on_table = (None if each is None else change(each) for each in responses)
        return replace(self, direct_path=direct_path, directivity=directivity, pickup=pickup, on_table=on_table)

    def keeping(self, microphones: list[int]) -> "Calibration":
        """This calibration with only these microphones."""
        return replace(
            self,
            direct_path=None if self.direct_path is None else self.direct_path[microphones],
            pickup=None if self.pickup is None else self.pickup[:, microphones],
            on_table=None if self.on_table is None else self.on_table[microphones],
        )


@dataclass(frozen=True, slots=True, eq=False)
class Loudspeaker:
    """One driver, or one cabinet's drivers behind their crossover, and where its sound comes from."""

    position_m: Floats  # [3], from the array's centre
    calibration: Calibration = field(default_factory=Calibration)
    name: str = "1"
    outputs: tuple[int, ...] = (0,)  # the sound card's outputs that feed it. It plays their mean
    range_hz: tuple[float, float] = FULL_RANGE_HZ  # the lowest and highest frequency that it can safely be fed

    @property
    def is_remote(self) -> bool:
        """Whether it stands apart from the array, as when the array lies on a shelf between two loudspeakers."""
        return bool(np.linalg.norm(self.position_m) > REMOTE_M)


@dataclass(frozen=True, slots=True, eq=False)
class DeviceModel:
    """A microphone array and a list of loudspeakers.

    Most of the method concerns the array and one loudspeaker at a time. `each` gives those as devices of their own.

    Attributes:
        microphones_m: [microphones, 3]: the microphones' positions, from the array's centre.
        partner_outputs: The outputs that feed a loudspeaker elsewhere in the room, of unknown place and delay.
        tilt_deg: How far the device's top leans forward and to the left, as it is used.
        fed_separately: Whether each loudspeaker has a signal of its own, as in a profile with `[[loudspeakers]]`.
            An excitation then has a row for each output, and reports and messages name the loudspeakers. Otherwise
            there is one loudspeaker, and all of its outputs carry the same signal.
    """

    sample_rate: int
    microphones_m: Floats
    loudspeakers: tuple[Loudspeaker, ...]
    partner_outputs: tuple[int, ...] = ()
    tilt_deg: tuple[float, float] = (0.0, 0.0)
    fed_separately: bool = False

    @property
    def loudspeaker(self) -> Loudspeaker:
        """The loudspeaker of a device that has only one. Raises ValueError if it has more."""
        (only,) = self.loudspeakers
        return only

    @property
    def has_several_loudspeakers(self) -> bool:
        return len(self.loudspeakers) > 1

    @property
    def output_count(self) -> int:
        """The number of rows in an excitation that feeds every loudspeaker, and the partner."""
        return 1 + max(max(each.outputs + self.partner_outputs) for each in self.loudspeakers)

    def each(self) -> tuple["DeviceModel", ...]:
        """For each loudspeaker, the device as if it had no other, and no partner."""
        return tuple(replace(self, loudspeakers=(one,), partner_outputs=()) for one in self.loudspeakers)

    def with_loudspeaker(self, **changes: Any) -> "DeviceModel":
        """The same device, with these fields of its only loudspeaker changed."""
        return replace(self, loudspeakers=(replace(self.loudspeaker, **changes),))

    def calibrated(self, calibrations: Sequence[Calibration]) -> "DeviceModel":
        """The same device with these calibrations, one for each loudspeaker."""
        pairs = zip(self.loudspeakers, calibrations, strict=True)
        return replace(self, loudspeakers=tuple(replace(one, calibration=new) for one, new in pairs))

    def keeping(self, microphones: list[int]) -> "DeviceModel":
        """The same device with only these microphones."""
        device = self.calibrated([one.calibration.keeping(microphones) for one in self.loudspeakers])
        return replace(device, microphones_m=self.microphones_m[microphones])


def levelled(device: DeviceModel) -> DeviceModel:
    """The device with its positions as they lie in the room, once its tilt is applied.

    Walls are upright, so the analysis works in this level frame. Responses that do not hold for a tilted device are
    dropped: always the one on a table, and beyond a slight tilt also the directivity and the pickup.
    """
    angle_deg = np.hypot(*device.tilt_deg)
    if not angle_deg:
        return device
    # Rodrigues' formula, for the level axis that is at right angles to the direction of the tilt.
    forward, left = np.divide(device.tilt_deg, angle_deg)
    cross = np.array([[0, 0, forward], [0, 0, left], [-forward, -left, 0]])
    rotation = np.eye(3) + np.sin(np.radians(angle_deg)) * cross + (1 - np.cos(np.radians(angle_deg))) * cross @ cross
    loudspeakers = []
    for loudspeaker in device.loudspeakers:
        calibration = replace(loudspeaker.calibration, on_table=None)
        if angle_deg > SLIGHT_TILT_DEG:
            calibration = replace(calibration, directivity=None, pickup=None)
        loudspeakers.append(replace(loudspeaker, position_m=rotation @ loudspeaker.position_m, calibration=calibration))
    return replace(
        device, microphones_m=device.microphones_m @ rotation.T, loudspeakers=tuple(loudspeakers), tilt_deg=(0.0, 0.0)
    )
