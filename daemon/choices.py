"""The taste and the steering that requests have set, which take the place of the config's. Free of numpy.

They are kept in choices.json, beside what the config said at the time. If the owner later edits one of those keys in
the config, the two no longer agree, and the edit wins as the newer act. The config's file is never written.
"""

from dataclasses import replace
from pathlib import Path
from typing import Self

from msgspec import Struct, structs

from wallsense.base.schema import Text, convert
from wallsense.daemon.config import Config
from wallsense.daemon.protocol.messages import Request
from wallsense.daemon.protocol.tuning import (
    SETTINGS,
    Amount,
    BassDb,
    Curve,
    CurveName,
    FrontDeg,
    SteeringStatus,
    Strength,
    TasteStatus,
)
from wallsense.daemon.state_files import read_state, write_state
from wallsense.dsp.correction.settings import CorrectionSettings
from wallsense.dsp.errors import InputError

CHOICES_FORMAT = 1
CHOICES_FILE = "choices.json"
MAX_CHOICES_BYTES = 1 << 17
TASTE_KEYS, STEERING_KEYS = ("bass_db", "strength", "house_curve"), SETTINGS["set_steering"]
UNNAMED_CURVE = "unnamed"
# A strength of exactly 0 needs no preamp, so the music would jump in volume at the end of a slider. This much keeps
# the preamp, and gives no filter.
LEAST_STRENGTH = 1e-6


class NamedCurve(Struct, frozen=True):
    """A house curve that a request gave. Building it raises InputError if the points cannot be used."""

    name: CurveName
    points: Curve

    def __post_init__(self) -> None:
        CorrectionSettings(house_curve=self.points)


class Preferences(Struct, frozen=True, kw_only=True):
    """A value for each key of the config that a request can set."""

    bass_db: BassDb
    strength: Strength
    house_curve: NamedCurve | Text | None  # a text is the path of the config's file
    amount: Amount
    front_deg: FrontDeg | None
    swap_sides: bool

    @classmethod
    def of(cls, config: Config) -> Self:
        """Those of a config as it was read from its file."""
        correction, steering = config.correction, config.steering
        return cls(
            bass_db=correction.bass_db,
            strength=correction.strength,
            house_curve=str(correction.house_curve_path) if correction.house_curve_path else None,
            amount=steering.amount,
            front_deg=steering.front_deg,
            swap_sides=steering.swap_sides,
        )

    @property
    def curve_name(self) -> str | None:
        curve = self.house_curve
        return Path(curve).name if isinstance(curve, str) else curve.name if curve else None

    def differing(self, other: "Preferences") -> tuple[str, ...]:
        """The keys whose values differ."""
        return tuple(key for key in self.__struct_fields__ if getattr(self, key) != getattr(other, key))

    def taking(self, keys: tuple[str, ...], other: "Preferences") -> Self:
        """These preferences, with the other's values for some keys."""
        return structs.replace(self, **{key: getattr(other, key) for key in keys})


class Choices(Struct, frozen=True, tag_field="format", tag=CHOICES_FORMAT):
    """The contents of choices.json."""

    chosen: Preferences
    config: Preferences  # what the config said when they were chosen

    @classmethod
    def none(cls, config: Config) -> "Choices":
        return cls(Preferences.of(config), Preferences.of(config))

    @property
    def overridden(self) -> tuple[str, ...]:
        """The keys for which the config's value is not used."""
        return self.chosen.differing(self.config)

    def under(self, config: Config) -> "Choices":
        """The choices that still hold for a config which may have been edited since."""
        now = Preferences.of(config)
        return Choices(self.chosen.taking(now.differing(self.config), now), now)

    def after(self, request: Request) -> "Choices":
        """The choices after a `set_taste` or a `set_steering`. Raises InputError for a curve that cannot be used."""
        chosen, given = self.chosen, request.settings
        if request.reset:
            chosen = chosen.taking(TASTE_KEYS if request.command == "set_taste" else STEERING_KEYS, self.config)
        if "house_curve" in given:
            points = given["house_curve"]
            given["house_curve"] = NamedCurve(request.house_curve_name or UNNAMED_CURVE, points) if points else None
        return Choices(structs.replace(chosen, **given), self.config)

    def applied_to(self, config: Config) -> Config:
        """The config with the chosen values. It must be the one that these choices are `under`."""
        taste = {key: getattr(self.chosen, key) for key in self.overridden if key in TASTE_KEYS}
        if isinstance(curve := taste.get("house_curve"), NamedCurve):
            taste["house_curve"] = curve.points
        if "strength" in taste:
            taste["strength"] = max(taste["strength"], LEAST_STRENGTH)
        steering = replace(config.steering, **{key: getattr(self.chosen, key) for key in STEERING_KEYS})
        return replace(config, correction=replace(config.correction, **taste), steering=steering)

    def taste_status(self) -> TasteStatus:
        chosen = self.chosen
        return TasteStatus(chosen.bass_db, chosen.strength, chosen.curve_name, self._are_the_configs(TASTE_KEYS))

    def steering_status(self) -> SteeringStatus:
        chosen = self.chosen
        return SteeringStatus(chosen.amount, chosen.front_deg, chosen.swap_sides, self._are_the_configs(STEERING_KEYS))

    def _are_the_configs(self, keys: tuple[str, ...]) -> bool:
        return set(keys).isdisjoint(self.overridden)


def with_choices(config: Config) -> Config:
    """A config as the service uses it, for a command that designs by itself. Pass it one that is fresh from its file.

    Stored choices that cannot be read are passed over, as the service passes over them.
    """
    try:
        choices = load_choices(config.state_dir)
    except InputError:
        return config
    return choices.under(config).applied_to(config) if choices else config


def load_choices(folder: Path) -> Choices | None:
    """None if nothing is stored. Raises InputError if the file is damaged, or has another format."""
    path = folder / CHOICES_FILE
    stored = read_state(path, CHOICES_FORMAT, MAX_CHOICES_BYTES)
    return convert(stored, Choices, source=f"{path} is damaged", code="bad_state", strict=False) if stored else None


def save_choices(folder: Path, choices: Choices) -> None:
    write_state(folder / CHOICES_FILE, choices)
