"""What the service can ask of a worker."""

from dataclasses import dataclass

from wallsense.daemon.config import Config
from wallsense.daemon.protocol.messages import Message


@dataclass(frozen=True, slots=True)
class Check:
    """Load the profile, in silence, and give the correction for `report` if there is one."""

    config: Config
    report: Message | None = None
    stored: Message | None = None  # a correction for it, which stands if it is within the caps


@dataclass(frozen=True, slots=True)
class Sweep:
    config: Config
    level_dbfs: float
    published: Message | None = None  # the correction that the player has, through which the sweep may pass


@dataclass(frozen=True, slots=True)
class Listen:
    config: Config
    held: Message | None  # the report that last changed the placement
    confirmed: bool
    published: Message | None = None


Job = Check | Sweep | Listen
