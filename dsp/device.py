"""What the signal processing knows of a device: its geometry and, if calibrated, how it sounds."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from wallsense.base.arrays import Floats

FULL_RANGE_HZ = (28.0, 20_000.0)  # the band that a loudspeaker is taken to bear, unless its profile gives another
BASS_OBSTACLES = ("compressor",)


@dataclass(frozen=True, slots=True, eq=False)
class Calibration:
    """Impulse responses at the device's sample rate, on one level scale and one time origin.

    Attributes:
        origin_sample: The sample at which the loudspeaker emits.
        temperature_c: The air's temperature when they were measured.
        direct_path: [microphones, samples], in free field.
        directivity: [K, samples]: the far field towards azimuth k·360/K at 1 m, less its flight time.
        pickup: [K, microphones, samples]: `directivity[k]` as each capsule hears it return from that
            azimuth, so with the capsule's sensitivity and the housing's effect.
        on_table: [microphones, samples]: the direct path when the device stands on a large bare table.
        parallax: Whether each microphone hears its own ray from the loudspeaker, as in a real room, or all
            hear the ray to the array's centre, as in the paper. It matters where the arrival lags with the angle.
        bass_model: The parameters of the loudspeaker's own bass, by the names of `bass.response`.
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

    def transformed(self, change: Callable[[Floats], Floats]) -> "Calibration":
        """With the same change made to each of its responses."""
        responses = (self.direct_path, self.directivity, self.pickup, self.on_table)
        direct_path, directivity, pickup, on_table = (None if each is None else change(each) for each in responses)
        return replace(self, direct_path=direct_path, directivity=directivity, pickup=pickup, on_table=on_table)

    def keeping(self, microphones: list[int]) -> "Calibration":
        return replace(
            self,
            direct_path=None if self.direct_path is None else self.direct_path[microphones],
            pickup=None if self.pickup is None else self.pickup[:, microphones],
            on_table=None if self.on_table is None else self.on_table[microphones],
        )


@dataclass(frozen=True, slots=True, eq=False)
class Loudspeaker:
    position_m: Floats  # [3]
    calibration: Calibration = field(default_factory=Calibration)
    name: str = ""  # a device's only loudspeaker needs none
    outputs: tuple[int, ...] = (0,)  # it plays their mean
    range_hz: tuple[float, float] = FULL_RANGE_HZ  # the lowest and highest frequency that it can safely be fed


@dataclass(frozen=True, slots=True, eq=False)
class DeviceModel:
    """An array and its loudspeakers. `of` makes one from a list of them, and `loudspeakers` gives the list back.

    Most of the method concerns one loudspeaker at a time, and takes the devices that `each` gives. So the first
    loudspeaker's fields stand here directly.
    """

    sample_rate: int
    microphones_m: Floats  # [microphones, 3]
    loudspeaker_m: Floats  # [3]
    calibration: Calibration = field(default_factory=Calibration)
    name: str = ""
    outputs: tuple[int, ...] = (0,)
    others: tuple[Loudspeaker, ...] = ()
    partner_outputs: tuple[int, ...] = ()  # they feed a loudspeaker elsewhere in the room, of unknown place and delay
    tilt_deg: tuple[float, float] = (0.0, 0.0)  # by which its top leans forward and to the left, as it is used
    range_hz: tuple[float, float] = FULL_RANGE_HZ  # of the first loudspeaker

    @classmethod
    def of(
        cls,
        sample_rate: int,
        microphones_m: Floats,
        loudspeakers: Sequence[Loudspeaker],
        partner_outputs: tuple[int, ...] = (),
    ) -> "DeviceModel":
        first, *others = loudspeakers
        own = (first.position_m, first.calibration, first.name, first.outputs)
        return cls(sample_rate, microphones_m, *own, tuple(others), partner_outputs, range_hz=first.range_hz)

    @property
    def loudspeakers(self) -> tuple[Loudspeaker, ...]:
        return (Loudspeaker(self.loudspeaker_m, self.calibration, self.name, self.outputs, self.range_hz), *self.others)

    @property
    def output_count(self) -> int:
        """The rows of an excitation that feeds every loudspeaker, and the partner."""
        return 1 + max(max(each.outputs + self.partner_outputs) for each in self.loudspeakers)

    def each(self) -> tuple["DeviceModel", ...]:
        """For each loudspeaker, the device as if it had no other, and no partner."""
        return tuple(replace(self.with_loudspeakers([one]), partner_outputs=()) for one in self.loudspeakers)

    def with_loudspeakers(self, loudspeakers: Sequence[Loudspeaker]) -> "DeviceModel":
        """The same device, with its partner and its tilt, but with these loudspeakers in place of its own."""
        device = self.of(self.sample_rate, self.microphones_m, loudspeakers, self.partner_outputs)
        return replace(device, tilt_deg=self.tilt_deg)

    def calibrated(self, calibrations: Sequence[Calibration]) -> "DeviceModel":
        """The same device with these calibrations, one for each loudspeaker."""
        loudspeakers = [replace(one, calibration=new) for one, new in zip(self.loudspeakers, calibrations, strict=True)]
        return self.with_loudspeakers(loudspeakers)

    def keeping(self, microphones: list[int]) -> "DeviceModel":
        """The same device with only these microphones."""
        device = self.calibrated([one.calibration.keeping(microphones) for one in self.loudspeakers])
        return replace(device, microphones_m=self.microphones_m[microphones])
