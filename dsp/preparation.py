"""All that the analysis needs to know of a device, worked out once from its profile.

A calibration is stored as impulse responses. Turning those into templates, and fitting the loudspeaker's bass, costs
about as much as analysing a take, and gives the same answer each time. So `prepare` does it ahead: the worker calls it
while the sweep plays, and the listener when it starts.
"""

from collections.abc import Collection
from dataclasses import dataclass, field, replace

from wallsense.dsp.bass.measurement import PreparedBass, prepare_bass
from wallsense.dsp.device import DeviceModel, levelled
from wallsense.dsp.geometry import speed_of_sound
from wallsense.dsp.preprocessing.device_model import Templates, profile_templates
from wallsense.dsp.preprocessing.screening import check_analysable_rate
from wallsense.dsp.separation.feeds import Mix, playing
from wallsense.dsp.settings import MAX_LOUDSPEAKERS, Settings

MAX_KEPT_VARIANTS = MAX_LOUDSPEAKERS + 2  # enough for each loudspeaker with a dead microphone, and two sums


@dataclass(frozen=True, slots=True, eq=False)
class PreparedLoudspeaker:
    """One of the profile's loudspeakers, or the sum of several that play the same signal."""

    device: DeviceModel  # the array with this loudspeaker alone
    templates: Templates
    bass: PreparedBass


@dataclass(frozen=True, slots=True, eq=False)
class PreparedDevice:
    """A device that is ready for `pipeline.analyse`.

    Attributes:
        model: The device as its profile gives it.
        levelled: The same device with its tilt applied to its positions. The analysis works in this frame.
        settings: The settings of the analysis.
        speed_of_sound: In metres a second, at the temperature of the settings, or else at that of the calibration.
        loudspeakers: One for each of the profile's, in its order.
    """

    model: DeviceModel
    levelled: DeviceModel
    settings: Settings
    speed_of_sound: float
    loudspeakers: tuple[PreparedLoudspeaker, ...]
    _variants: dict[tuple[Mix, frozenset[int]], PreparedLoudspeaker] = field(default_factory=dict, init=False)

    def loudspeaker_for(self, mix: Mix, left_out: Collection[int] = ()) -> PreparedLoudspeaker:
        """The loudspeaker that this mix amounts to, as it is heard without the microphones that were left out.

        Only a recording shows which loudspeakers played as one, and which microphones are at fault. Such variants are
        therefore prepared on demand. The latest few are kept, since the listener meets the same ones again and again.
        """
        members = [loudspeaker for loudspeaker, gain in zip(self.loudspeakers, mix, strict=True) if gain]
        if len(members) == 1 and not left_out:
            return members[0]
        key = (mix, frozenset(left_out))
        variant = self._variants.pop(key, None) or self._prepare_variant(mix, left_out)
        self._variants[key] = variant  # the dictionary's order is that of the latest use
        for oldest in list(self._variants)[:-MAX_KEPT_VARIANTS]:
            self._variants.pop(oldest, None)
        return variant

    def with_settings(self, settings: Settings) -> "PreparedDevice":
        """The same device for other settings. The bass does not depend on them, so it is not prepared again."""
        if settings == self.settings:
            return self
        speed = _speed_of_sound(self.model, settings)
        loudspeakers = tuple(replace(one, templates=profile_templates(one.device, speed)) for one in self.loudspeakers)
        return replace(self, settings=settings, speed_of_sound=speed, loudspeakers=loudspeakers)

    def _prepare_variant(self, mix: Mix, left_out: Collection[int]) -> PreparedLoudspeaker:
        if not left_out:
            return _prepare_loudspeaker(playing(self.levelled, mix), self.speed_of_sound)
        kept = [index for index in range(len(self.model.microphones_m)) if index not in left_out]
        return _prepare_loudspeaker(self.loudspeaker_for(mix).device.keeping(kept), self.speed_of_sound)


def prepare(device: DeviceModel, settings: Settings) -> PreparedDevice:
    """Work out what every take of this device needs. Raises MeasurementError if its sample rate is too low."""
    check_analysable_rate(device.sample_rate)
    level_device, speed = levelled(device), _speed_of_sound(device, settings)
    loudspeakers = tuple(_prepare_loudspeaker(one, speed) for one in level_device.each())
    return PreparedDevice(device, level_device, settings, speed, loudspeakers)


def _prepare_loudspeaker(device: DeviceModel, speed: float) -> PreparedLoudspeaker:
    return PreparedLoudspeaker(device, profile_templates(device, speed), prepare_bass(device))


def _speed_of_sound(device: DeviceModel, settings: Settings) -> float:
    if settings.temperature_c is None:
        return speed_of_sound(device.loudspeakers[0].calibration.temperature_c)
    return speed_of_sound(settings.temperature_c)
