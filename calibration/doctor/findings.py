"""What `wallsense doctor` has to say.

How far a unit may differ from its profile. Free of numpy, since the config holds these.

One number of a unit beside its limit, the verdict on it, and the findings that say what the verdicts mean.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, get_args

from wallsense.dsp.errors import WallsenseError
from wallsense.dsp.report import Wall


class Finding(NamedTuple):
    verdict: Literal["ok", "warning", "fault"]  # with a warning, measurements still work
    code: str | None
    message: str  # what was seen and, unless all is well, the remedy


def ok(message: str) -> Finding:
    return Finding("ok", None, message)


def warning(code: str, message: str) -> Finding:
    return Finding("warning", code, message)


def fault(code: str, message: str) -> Finding:
    return Finding("fault", code, message)


def refusal(error: WallsenseError) -> Finding:
    return fault(error.code, error.message)


def any_fault(findings: Iterable[Finding]) -> bool:
    return any(finding.verdict == "fault" for finding in findings)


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


Verdict = Literal["fail", "warning", "unchecked", "pass"]  # from the worst to the best
VERDICTS = get_args(Verdict)
DECIMALS = {"dB": 1, "%": 1, "Hz": 0, "m": 3, "deg": 1, "sign": 0}
UPRIGHT = (1.0, 1.0)  # the limit of a polarity


@dataclass(frozen=True, slots=True)
class Check:
    """docs/production.md says what each name means."""

    name: str
    value: float | None  # None if it could not be measured
    unit: str
    limit: tuple[float, float] | None  # the lowest and highest value that pass; None if there is nothing to compare
    verdict: Verdict
    channel: int | None = None  # the microphone's input on the card
    loudspeaker: str | None = None  # its name, if the profile gives it one
    note: str | None = None  # why the verdict is `unchecked`, or what else could have caused a failure

    @classmethod
    def of(cls, name: str, value: float, unit: str, limit: tuple[float, float], channel: int | None = None) -> "Check":
        """Judged as it is printed, so that whoever reads the value and the limit comes to the same verdict."""
        value, low, high = (round(float(number), DECIMALS[unit]) + 0.0 for number in (value, *limit))
        verdict: Verdict = "pass" if low <= value <= high else "fail"
        return cls(name, value if math.isfinite(value) else None, unit, (low, high), verdict, channel)

    @classmethod
    def lacking(cls, name: str, unit: str, note: str) -> "Check":
        return cls(name, None, unit, None, "unchecked", note=note)

    def unchecked(self, note: str) -> "Check":
        return replace(self, verdict="unchecked", note=note)

    def excused(self, note: str) -> "Check":
        """For a value whose failure would have another explanation than a fault."""
        return self.unchecked(note) if self.verdict in ("fail", "warning") else self

    def as_warning(self) -> "Check":
        return replace(self, verdict="warning") if self.verdict == "fail" else self

    def value_text(self) -> str:
        sign = "+" if self.unit in ("dB", "sign") else ""
        return "none" if self.value is None else f"{self.value:{sign}.{DECIMALS[self.unit]}f}"

    def limit_text(self) -> str:
        if self.limit is None:
            return ""
        return "+1" if self.unit == "sign" else "{:g} to {:g}".format(*self.limit)

    def to_json(self) -> dict[str, Any]:
        keys = ("name", "loudspeaker", "channel", "value", "unit", "limit", "verdict", "note")
        return {key: getattr(self, key) for key in keys}


def conclusions(checks: list[Check], earlier: list[Finding], line: Line, complete: bool) -> list[Finding]:
    """A finding for each check that is out of its limit, or else one for the whole unit.

    Args:
        earlier: What the diagnosis has found.
        complete: Whether every loudspeaker could be compared with its calibration.
    """
    findings: dict[tuple[object, ...], Finding] = {}
    for check in checks:
        if check.verdict in ("fail", "warning") and (finding := _finding(check, line)):
            if check.loudspeaker:
                finding = finding._replace(message=f"Loudspeaker {check.loudspeaker}: {finding.message}")
            findings.setdefault((finding.code, finding.verdict, check.channel, check.loudspeaker), finding)
    found = list(findings.values())
    if line.enabled and not complete and not any_fault(earlier + found):
        found.append(
            fault(
                "not_compared",
                "The unit could not be compared with the profile. That needs a calibration, and sweeps that stand "
                "clear of the noise: see the warnings above.",
            )
        )
    unchecked = ", ".join(dict.fromkeys(check.name for check in checks if check.verdict == "unchecked"))
    if complete and not found and not any_fault(earlier):
        found.append(ok("The unit is within its limits" + (f". Not checked: {unchecked}." if unchecked else ".")))
    return found


def _finding(check: Check, line: Line) -> Finding | None:
    """None where the diagnosis has already named it."""
    seen = f"{check.value_text()} {check.unit}, and the limit is {check.limit_text()}."
    microphone = f"The microphone on channel {check.channel}"
    match check.name:
        case "microphone_level" if check.value is None:
            return None
        case "microphone_level":
            remedy = "Clear its sound hole, and check its capture gain."
            return fault("microphone_level", f"{microphone} differs from the others by {seen} {remedy}")
        case "microphone_spread":
            remedy = f"{microphone} is furthest from the rest: clear its sound hole, and check its capture gain."
            return fault("microphone_level", f"The microphones' levels span {seen} {remedy}")
        case "microphone_polarity" if check.verdict == "warning":
            return None
        case "microphone_polarity":
            return fault("channel_inverted", f"{microphone} is reversed. Swap its two signal wires.")
        case "microphone_treble":
            remedy = "Check its gasket and its sound hole."
            return fault("microphone_response", f"{microphone} differs in its treble by {seen} {remedy}")
        case "microphone_distortion":
            remedy = "Lower its capture gain, or replace it."
            return fault("distortion", f"{microphone} distorts by {seen} {remedy}")
        case "driver_level" if check.verdict == "warning":
            return warning(
                "driver_level",
                f"The sweep comes back {check.value_text()} dB from its level at calibration. That is as it should be "
                "if the volume or the capture gain has changed, and measurements allow for it. If neither has, check "
                "the driver. On a production line, --serial makes this a fault.",
            )
        case "driver_level":
            remedy = "If the volume and the capture gain are as at calibration, check the driver and the amplifier."
            return fault("driver_level", f"The level differs from the calibrated unit's by {seen} {remedy}")
        case "driver_balance":
            remedy = "Centre any balance control, or check the driver and the amplifier."
            return fault("driver_level", f"Its level beside the loudest loudspeaker is {seen} {remedy}")
        case "driver_polarity":
            remedy = "Swap its two wires."
            return fault("driver_polarity", f"The driver's polarity is the opposite of the profile's. {remedy}")
        case "driver_response":
            remedy = "Check the cone, the grille and any crossover. A reversed tweeter makes a dip."
            return fault("driver_response", f"In half an octave, the response has changed by {seen} {remedy}")
        case "driver_resonance":
            remedy = "Check the driver, and the cabinet's seal."
            if not line.enabled:
                remedy = "If a bass control is turned down, set it flat. Otherwise check the driver and the cabinet."
            return fault("driver_response", f"The resonance is at {seen} {remedy}")
        case "bass_level":
            remedy = "Check the woofer, the tweeter and the crossover."
            return fault("driver_response", f"Beside the treble, the bass has changed by {seen} {remedy}")
        case "driver_distortion":
            remedy = "If it does so at a moderate volume, check the driver and the amplifier."
            return fault("distortion", f"The sweep is distorted by {seen} {remedy}")
        case "wall_azimuth" if check.value is not None:
            remedy = "The ring is mirrored or turned: check the channel order, and how the unit sits in the fixture."
            return fault("fixture_wall", f"The fixture's wall is heard at {seen} {remedy}")
        case _:
            remedy = "Check line.wall, the channel order, and how the unit sits in the fixture."
            heard = "No wall is heard." if check.value is None else f"The nearest to it is heard at {seen}"
            return fault("fixture_wall", f"The fixture's wall is not where it should be. {heard} {remedy}")
