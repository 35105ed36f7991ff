"""What the signal processing knows of a device: its geometry and, if calibrated, how it sounds."""

from dataclasses import dataclass, field, replace

from wallsense.dsp.arrays import Floats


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
    """

    origin_sample: int = 0
    temperature_c: float = 20.0
    direct_path: Floats | None = None
    directivity: Floats | None = None
    pickup: Floats | None = None
    parallax: bool = False
    on_table: Floats | None = None

    @property
    def has_directivity(self) -> bool:
        return self.directivity is not None or self.pickup is not None


@dataclass(frozen=True, slots=True, eq=False)
class DeviceModel:
    sample_rate: int
    microphones_m: Floats  # [microphones, 3]
    loudspeaker_m: Floats  # [3]
    calibration: Calibration = field(default_factory=Calibration)

    def keeping(self, microphones: list[int]) -> "DeviceModel":
        """The same device with only these microphones."""
        known = self.calibration
        calibration = replace(
            known,
            direct_path=None if known.direct_path is None else known.direct_path[microphones],
            pickup=None if known.pickup is None else known.pickup[:, microphones],
            on_table=None if known.on_table is None else known.on_table[microphones],
        )
        return replace(self, microphones_m=self.microphones_m[microphones], calibration=calibration)
