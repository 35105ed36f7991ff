"""Keeps the sweep's level in level.json, so that every command starts at the level that earlier ones have found.

The level belongs to one sound card, and it never rises: a sweep must still be safe when a volume that was turned down
is turned up again. `calibration/level_search.py` finds the level. This module imports no numpy.
"""

from msgspec import Struct

from wallsense.base.schema import convert
from wallsense.base.text import read_text
from wallsense.daemon.config import Config
from wallsense.daemon.protocol.messages import decode, encode, to_message
from wallsense.drivers.files.saving import replace_atomically
from wallsense.dsp.errors import InputError

LEVEL_FILE = "level.json"
LEVEL_FORMAT = 1
MAX_LEVEL_BYTES = 4096


class SoundCard(Struct, frozen=True):
    """How a stored file names the sound card. A device that is None is the system's default."""

    backend: str
    input_device: str | None
    output_device: str | None

    @classmethod
    def of(cls, config: Config) -> "SoundCard":
        return cls(config.audio.backend, config.audio.input_device, config.audio.output_device)


class _StoredLevel(Struct, frozen=True, tag_field="format", tag=LEVEL_FORMAT):
    audio: SoundCard
    level_dbfs: float


class KnownLevel:
    """The level that has been found for the config's sound card. It is stored in the config's state folder."""

    def __init__(self) -> None:
        self._unsaved: _StoredLevel | None = None  # a level that the disk has refused. It holds for this run

    def recall(self, config: Config) -> float | None:
        """The level in dBFS, or None if none is known for this card."""
        card = SoundCard.of(config)
        levels = (self._unsaved, _load(config))
        return min((level.level_dbfs for level in levels if level and level.audio == card), default=None)

    def remember(self, config: Config, level_dbfs: float | None) -> str | None:
        """Keep a level, unless a lower one is known by now. Returns a warning if it cannot be stored."""
        known_dbfs = self.recall(config)
        if level_dbfs is None or (known_dbfs is not None and known_dbfs <= level_dbfs):
            return None
        level = _StoredLevel(SoundCard.of(config), level_dbfs)
        try:
            config.state_dir.mkdir(parents=True, exist_ok=True)
            replace_atomically(config.state_dir / LEVEL_FILE, encode(to_message(level)) + b"\n")
        except OSError as error:
            self._unsaved = level
            return f"The sweep's level, {level_dbfs:g} dBFS, cannot be stored in {config.state_dir}: {error.strerror}."
        self._unsaved = None
        return None


def _load(config: Config) -> _StoredLevel | None:
    """None if the file is missing or damaged. That does no harm: the next search then starts quietly."""
    path = config.state_dir / LEVEL_FILE
    try:
        stored = decode(read_text(path, MAX_LEVEL_BYTES))
        return convert(stored, _StoredLevel, source=path, code="bad_state", strict=False)
    except (InputError, ValueError):
        return None
