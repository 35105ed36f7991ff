"""The worker's side of the list in `daemon/designs.py`: what a designer must do, and each design's designer.

Every job runs its report through `Designers`, whether it checks, sweeps or listens.
"""

from dataclasses import dataclass, replace
from pkgutil import resolve_name
from typing import NamedTuple, Protocol

from wallsense.base.house_curve import read_house_curve
from wallsense.calibration.profile import Profile
from wallsense.daemon.config import Config
from wallsense.daemon.designs import ByTopic, DesignSet, design_of, design_settings
from wallsense.daemon.protocol.messages import Message
from wallsense.daemon.seats import Wiring
from wallsense.drivers.players.caps import capped_steering, checked_design
from wallsense.dsp.correction.design import cap_warnings, with_subwoofers
from wallsense.dsp.correction.equaliser import Correction
from wallsense.dsp.correction.response import correction_response
from wallsense.dsp.correction.retuning import Tuning, is_surely_different
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.curves import Curves, SteeringCurves
from wallsense.dsp.report import Report
from wallsense.dsp.seat.measurement import SeatMeasurement
from wallsense.dsp.steering.cabinet import Drivers, prepare_drivers
from wallsense.dsp.steering.curves import steering_beam, steering_response
from wallsense.dsp.steering.design import design_steering, is_for, steering_warnings
from wallsense.dsp.steering.filters import Steering
from wallsense.dsp.steering.settings import SteeringSettings


class Designed(NamedTuple):
    """One design's message, and the report that it was designed for."""

    message: Message
    report: Report


class Designer(Protocol):
    """Makes one design's messages, for one profile and one config.

    It is built before any sweep sounds, so that is the time to raise InputError for a profile that it cannot use.
    """

    def design(self, report: Report, stored: Message | None, seat: SeatMeasurement | None) -> Message:
        """The message for a report, and for what was measured at the seat while the speaker stood there.

        After a restart or a reload, `stored` is the message on disk, if that was made for the same report and seat
        with the same settings. Returning it keeps the sound as it was, but it must be checked first: the file may have
        been edited, and the profile may have changed.
        """
        ...

    def warnings(self, report: Report, seat: SeatMeasurement | None) -> list[str]:
        """What the service's status should tell the owner about the design for this report."""
        ...

    def is_surely_different(self, new: Designed, current: Designed, at_rest: bool) -> bool:
        """Whether the new message differs audibly, and by more than the error of the measurements.

        `at_rest` says that a listener has heard no move since the current message was designed.
        """
        ...


@dataclass(frozen=True, slots=True)
class Designers:
    """The designer of each design that a config asks for."""

    by_topic: dict[str, Designer]

    @classmethod
    def from_config(cls, profile: Profile, config: Config) -> "Designers":
        builders = {topic: resolve_name(design_of(topic).designer) for topic in design_settings(config)}
        return cls({topic: build(profile, config) for topic, build in builders.items()})

    def design(self, report: Report, stored: ByTopic | None = None, seat: SeatMeasurement | None = None) -> DesignSet:
        stored = stored or {}
        messages = {topic: each.design(report, stored.get(topic), seat) for topic, each in self.by_topic.items()}
        return DesignSet(report, messages)

    def warnings(self, report: Report, seat: SeatMeasurement | None) -> list[str]:
        return [warning for designer in self.by_topic.values() for warning in designer.warnings(report, seat)]

    def differing_topics(self, new: DesignSet, current: DesignSet, at_rest: bool = False) -> set[str]:
        """The topics whose new message is surely different from the current one, or that have no current one."""
        differing = set(new.messages) - set(current.messages)
        for topic in new.messages.keys() & current.messages.keys():
            pair = Designed(new.messages[topic], new.report), Designed(current.messages[topic], current.report)
            if self.by_topic[topic].is_surely_different(*pair, at_rest):
                differing.add(topic)
        return differing


def wiring_of(profile: Profile) -> Wiring:
    """Which outputs drive what. It is the same after a new calibration, and whatever the loudspeakers are named."""
    model = profile.model
    fed = [each.outputs for each in model.loudspeakers]
    return (*sorted(tuple(sorted(outputs)) for outputs in fed), tuple(sorted(model.partner_outputs)))


@dataclass(frozen=True, slots=True)
class Equaliser:
    """The designer of the `correction` topic. Every message that it gives has been checked against the caps."""

    settings: CorrectionSettings
    subwoofer_channels: tuple[int, ...] = ()

    @classmethod
    def from_config(cls, profile: Profile, config: Config) -> Designer:
        """The profile is not needed, since a report holds all that the equaliser depends on."""
        return cls(config.correction.with_curve_read(read_house_curve), config.seat.subwoofer_channels)

    def design(self, report: Report, stored: Message | None, seat: SeatMeasurement | None) -> Message:
        if self.settings.house_curve:  # the stored settings only name its file, which may have been edited since
            stored = None
        correction = with_subwoofers(checked_design(report, self.settings, stored, seat), self.subwoofer_channels)
        return correction.to_json() | Curves(correction_response(report, self.settings, correction, seat)).to_json()

    def warnings(self, report: Report, seat: SeatMeasurement | None) -> list[str]:
        return cap_warnings(report, self.settings, seat)

    def is_surely_different(self, new: Designed, current: Designed, at_rest: bool) -> bool:
        new_tuning = Tuning(Correction.from_json(new.message), new.report)
        current_tuning = Tuning(Correction.from_json(current.message), current.report)
        return is_surely_different(new_tuning, current_tuning, at_rest=at_rest)


@dataclass(frozen=True, slots=True)
class Steerer:
    """The designer of the `steering` topic. Every message that it gives has been checked against the caps."""

    drivers: Drivers
    settings: SteeringSettings
    correction: CorrectionSettings

    @classmethod
    def from_config(cls, profile: Profile, config: Config) -> Designer:
        drivers = prepare_drivers(profile.model, config.follow.export.sample_rate)
        return cls(drivers, config.steering, config.correction.with_curve_read(read_house_curve))

    def design(self, report: Report, stored: Message | None, seat: SeatMeasurement | None) -> Message:
        """A stored message is never kept, since a new calibration would outdate it. A design repeats exactly."""
        report = self._usable(report)
        steering = design_steering(report, self.drivers, self.settings, self.correction, seat)
        steering = capped_steering(steering.to_json(), self.correction, self.settings)
        response = steering_response(report, self.drivers, self.correction, steering, seat)
        return steering.to_json() | SteeringCurves(response, steering_beam(self.drivers, steering)).to_json()

    def warnings(self, report: Report, seat: SeatMeasurement | None) -> list[str]:
        return steering_warnings(self._usable(report), self.drivers, self.settings)

    def is_surely_different(self, new: Designed, current: Designed, at_rest: bool) -> bool:
        """Whether another set of drivers plays, or the sound starts or stops being steered.

        Other walls are a change of placement, and other bass changes the equaliser. Both replace every design.
        """
        steerings = Steering.from_json(new.message), Steering.from_json(current.message)
        playing = [[any(map(any, driver.weights)) for driver in steering.drivers] for steering in steerings]
        if playing[0] != playing[1]:
            return True
        if at_rest and steerings[0].fallback == "cluttered":  # a beam hears little behind it, which looks like clutter
            return False
        return steerings[0].fallback != steerings[1].fallback

    def _usable(self, report: Report) -> Report:
        """A stored report may be from before the profile's loudspeakers were changed. Its walls still hold."""
        return report if is_for(report, self.drivers) else replace(report, loudspeakers=())
