"""What `wallsense doctor` reports, and the limits by which it judges a unit.

A `Finding` is a sentence for the user, with a remedy if something is wrong. A `UnitCheck` is one measured number
beside its limit. `findings_from_checks` turns the checks that are out of their limits into findings.

The config holds a `Line`, and the resident service reads the config, so this file must not import numpy.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal, NamedTuple, Self, get_args

from wallsense.base.schema import between, one_of
from wallsense.dsp.errors import WallsenseError
from wallsense.dsp.report import Wall

# docs/production.md says what each check measures.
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
DECIMALS = {"dB": 1, "%": 1, "Hz": 0, "m": 3, "deg": 1, "sign": 0}  # how a value in each unit is rounded
NORMAL_POLARITY = (1.0, 1.0)  # the limit of a polarity check, which only +1 passes

Verdict = Literal["fail", "warning", "unchecked", "pass"]
VERDICTS = get_args(Verdict)  # from the worst to the best

# No check is finer than 0.5 of its unit. A smaller limit was probably given in metres, or as a fraction for per cent.
Tolerance = Annotated[float, between(0.5, 100)]


@dataclass(frozen=True, slots=True, kw_only=True)
class Limits:
    """How far a unit may differ from its profile. Each field is named after its check and its unit.

    The defaults pass a series whose capsules lie within ±3 dB and whose resonances lie within 6%. The calibrated unit
    is one of that series, so another may differ from it by twice as much.
    """

    microphone_level_db: Tolerance = 6.5
    microphone_spread_db: Tolerance = 6.5
    microphone_treble_db: Tolerance = 4.0
    microphone_distortion_percent: Tolerance = 3.0
    driver_level_db: Tolerance = 5.0
    driver_resonance_percent: Tolerance = 25.0
    driver_response_db: Tolerance = 6.0
    driver_distortion_percent: Tolerance = 5.0
    driver_balance_db: Tolerance = 5.0
    bass_level_db: Tolerance = 5.0
    wall_distance_mm: Tolerance = 50.0
    wall_azimuth_deg: Tolerance = 10.0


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
    skip: tuple[Annotated[str, one_of(CHECK_NAMES)], ...] = ()
    limits: Limits = Limits()


AT_HOME = Line()


class Finding(NamedTuple):
    """One thing that the doctor tells the user."""

    verdict: Literal["ok", "warning", "fault"]  # measurements still work despite a warning
    code: str | None  # a row of docs/troubleshooting.md, or None if all is well
    message: str  # what was seen and, unless all is well, the remedy

    def about_loudspeaker(self, name: str) -> Self:
        return self._replace(message=f"Loudspeaker {name}: {self.message}")


def ok(message: str) -> Finding:
    return Finding("ok", None, message)


def warning(code: str, message: str) -> Finding:
    return Finding("warning", code, message)


def fault(code: str, message: str) -> Finding:
    return Finding("fault", code, message)


def fault_from(error: WallsenseError) -> Finding:
    return fault(error.code, error.message)


def any_fault(findings: Iterable[Finding]) -> bool:
    return any(finding.verdict == "fault" for finding in findings)


@dataclass(frozen=True, slots=True)
class UnitCheck:
    """One measured number of a unit, its limit, and the verdict on it."""

    name: str  # one of CHECK_NAMES
    value: float | None  # None if it could not be measured
    unit: str  # of the value and the limit: a key of DECIMALS
    limit: tuple[float, float] | None  # the lowest and highest value that pass; None if there is nothing to compare
    verdict: Verdict
    channel: int | None = None  # the microphone's input on the card
    loudspeaker: str | None = None  # the loudspeaker's name, if the profile lists [[loudspeakers]]
    note: str | None = None  # why the verdict is `unchecked`, or what else could have caused a failure

    @classmethod
    def judged(cls, name: str, value: float, unit: str, limit: tuple[float, float], channel: int | None = None) -> Self:
        """Pass or fail a value. A value of NaN fails.

        The value and the limit are first rounded as they are printed, so that a reader comes to the same verdict.
        """
        value, low, high = (round(float(number), DECIMALS[unit]) + 0.0 for number in (value, *limit))  # never -0.0
        verdict: Verdict = "pass" if low <= value <= high else "fail"
        return cls(name, value if math.isfinite(value) else None, unit, (low, high), verdict, channel)

    @classmethod
    def not_measured(cls, name: str, unit: str, note: str) -> Self:
        return cls(name, None, unit, None, "unchecked", note=note)

    def unchecked(self, note: str) -> Self:
        return replace(self, verdict="unchecked", note=note)

    def excused(self, note: str) -> Self:
        """Make a failure or a warning `unchecked`, because something other than a fault could explain it."""
        return self.unchecked(note) if self.verdict in ("fail", "warning") else self

    def as_warning(self) -> Self:
        """Make a failure a warning."""
        return replace(self, verdict="warning") if self.verdict == "fail" else self

    def value_text(self) -> str:
        sign = "+" if self.unit in ("dB", "sign") else ""
        return "none" if self.value is None else f"{self.value:{sign}.{DECIMALS[self.unit]}f}"

    def limit_text(self) -> str:
        if self.limit is None:
            return ""
        low, high = self.limit
        return "+1" if self.unit == "sign" else f"{low:g} to {high:g}"

    def to_json(self) -> dict[str, Any]:
        keys = ("name", "loudspeaker", "channel", "value", "unit", "limit", "verdict", "note")
        return {key: getattr(self, key) for key in keys}


def findings_from_checks(
    checks: list[UnitCheck], diagnosed: list[Finding], line: Line, all_compared: bool
) -> list[Finding]:
    """A finding for each check that is out of its limit, or else one that speaks of the whole unit.

    Args:
        diagnosed: What was found before the unit was compared with its profile.
        all_compared: Whether every loudspeaker could be compared with its calibration.
    """
    # Several checks share a code. The first of them speaks for each microphone and loudspeaker.
    by_subject: dict[tuple[object, ...], Finding] = {}
    for check in checks:
        if check.verdict in ("fail", "warning") and (finding := _explain(check, line)):
            if check.loudspeaker:
                finding = finding.about_loudspeaker(check.loudspeaker)
            by_subject.setdefault((finding.code, finding.verdict, check.channel, check.loudspeaker), finding)
    findings = list(by_subject.values())
    if any_fault(diagnosed + findings):
        return findings

    if line.enabled and not all_compared:
        findings.append(
            fault(
                "not_compared",
                "The unit could not be compared with the profile. That needs a calibration, and sweeps that stand "
                "clear of the noise: see the warnings above.",
            )
        )
    if all_compared and not findings:
        message = "The unit is within its limits."
        if unchecked := dict.fromkeys(check.name for check in checks if check.verdict == "unchecked"):
            message += f" Not checked: {', '.join(unchecked)}."
        findings.append(ok(message))
    return findings


def _explain(check: UnitCheck, line: Line) -> Finding | None:
    """The finding for a check that is out of its limit, or None if the diagnosis has already reported its cause."""
    seen = f"{check.value_text()} {check.unit}, and the limit is {check.limit_text()}."
    microphone = f"The microphone on channel {check.channel}"
    match check.name:
        case "microphone_level" if check.value is None:  # reported as dead or noisy
            return None
        case "microphone_level":
            remedy = "Clear its sound hole, and check its capture gain."
            return fault("microphone_level", f"{microphone} differs from the others by {seen} {remedy}")
        case "microphone_spread":
            remedy = f"{microphone} is furthest from the rest: clear its sound hole, and check its capture gain."
            return fault("microphone_level", f"The microphones' levels span {seen} {remedy}")
        case "microphone_polarity" if check.verdict == "warning":  # reported as channel_inverted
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
                f"The sweep's level at the microphones has changed by {check.value_text()} dB since calibration. That "
                "is normal if the volume or the capture gain has changed, and measurements allow for it. If neither "
                "has, check the driver. On a production line, --serial makes this a fault.",
            )
        case "driver_level":
            remedy = "If the volume and the capture gain are as at calibration, check the driver and the amplifier."
            return fault("driver_level", f"The level differs from the calibrated unit's by {seen} {remedy}")
        case "driver_balance":
            remedy = "Centre any balance control, or check the driver and the amplifier."
            return fault("driver_level", f"Its level relative to the loudest loudspeaker is {seen} {remedy}")
        case "driver_polarity":
            remedy = "Swap its two wires."
            return fault("driver_polarity", f"The driver's polarity is the opposite of the profile's. {remedy}")
        case "driver_response":
            remedy = "Check the cone, the grille and any crossover. A reversed tweeter makes a dip."
            return fault("driver_response", f"In one half-octave band, the response has changed by {seen} {remedy}")
        case "driver_resonance":
            if line.enabled:
                remedy = "Check the driver, and the cabinet's seal."
            else:
                remedy = "If a bass control is turned down, set it flat. Otherwise check the driver and the cabinet."
            return fault("driver_response", f"The resonance is at {seen} {remedy}")
        case "bass_level":
            remedy = "Check the woofer, the tweeter and the crossover."
            return fault("driver_response", f"Relative to the treble, the bass has changed by {seen} {remedy}")
        case "driver_distortion":
            remedy = "If that happens at a moderate volume, check the driver and the amplifier."
            return fault("distortion", f"The sweep is distorted by {seen} {remedy}")
        case "wall_azimuth" if check.value is not None:
            remedy = "The ring is mirrored or turned: check the channel order, and how the unit sits in the fixture."
            return fault("fixture_wall", f"The fixture's wall is heard at {seen} {remedy}")
        case _:  # wall_distance, or wall_azimuth with no wall at all
            remedy = "Check line.wall, the channel order, and how the unit sits in the fixture."
            heard = "No wall is heard." if check.value is None else f"The closest match is heard at {seen}"
            return fault("fixture_wall", f"The fixture's wall is not where it should be. {heard} {remedy}")
