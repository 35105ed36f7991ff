"""How far a unit may differ from its profile. Free of numpy, since the config holds these."""

from dataclasses import dataclass

from wallsense.dsp.report import Wall

CHECK_NAMES = (
    "microphone_level",
    "microphone_spread",
    "microphone_polarity",
    "microphone_treble",
    "microphone_distortion",
    "driver_level",
    "driver_polarity",
    "driver_resonance",
    "driver_response",
    "driver_distortion",
    "driver_balance",
    "bass_level",
    "wall_distance",
    "wall_azimuth",
)


@dataclass(frozen=True, slots=True, kw_only=True)
class Limits:
    """Each is named after its check and its unit.

    The defaults pass a series whose capsules lie within ±3 dB and whose resonances lie within 6%. The calibrated unit
    is one of that series, so another may differ from it by twice as much.
    """

    microphone_level_db: float = 6.5
    microphone_spread_db: float = 6.5
    microphone_treble_db: float = 4.0
    microphone_distortion_percent: float = 3.0
    driver_level_db: float = 5.0
    driver_resonance_percent: float = 25.0
    driver_response_db: float = 6.0
    driver_distortion_percent: float = 5.0
    driver_balance_db: float = 5.0
    bass_level_db: float = 5.0
    wall_distance_mm: float = 50.0
    wall_azimuth_deg: float = 10.0


@dataclass(frozen=True, slots=True, kw_only=True)
class Line:
    """The conditions under which a unit is judged.

    Attributes:
        enabled: Whether this is a production line. There the volume, the capture gain and the tone are as they were at
            calibration, and the fixture is clear, so every difference from the profile is the unit's own.
        wall: The fixture's wall, if it has one.
        skip: The checks that cannot fail a unit, of `CHECK_NAMES`.
    """

    enabled: bool = False
    wall: Wall | None = None
    skip: tuple[str, ...] = ()
    limits: Limits = Limits()


AT_HOME = Line()
