"""The level of the sweep that has been found to serve, kept for every command to start from. Free of numpy."""

from dataclasses import asdict

from wallsense.base.text import read_text
from wallsense.daemon.config import AudioConfig, Config
from wallsense.daemon.protocol.messages import decode, encode
from wallsense.drivers.files.saving import replace_atomically
from wallsense.drivers.files.toml import is_number
from wallsense.dsp.errors import InputError

LEVEL_FILE = "level.json"
LEVEL_FORMAT = 1
LARGEST_FILE_BYTES = 4096


class KnownLevel:
    """The level that searches have found for one sound card. It is stored in the config's state folder."""

    def __init__(self) -> None:
        self._unsaved: tuple[AudioConfig, float] | None = None  # what the disk has refused

    def recall(self, config: Config) -> float | None:
        """None if nothing is known of this card. A damaged file only means that the next search starts quietly."""
        known_dbfs = [self._unsaved[1]] if self._unsaved and self._unsaved[0] == config.audio else []
        try:
            stored = decode(read_text(config.state_dir / LEVEL_FILE, LARGEST_FILE_BYTES))
        except (InputError, ValueError):
            stored = {}
        fits = (stored.get("format"), stored.get("audio")) == (LEVEL_FORMAT, asdict(config.audio))
        if fits and is_number(stored.get("level_dbfs")):
            known_dbfs.append(float(stored["level_dbfs"]))
        return min(known_dbfs, default=None)

    def remember(self, config: Config, level_dbfs: float | None) -> str | None:
        """Keep a level, unless a lower one is known by now. Returns a warning if it cannot be stored."""
        known_dbfs = self.recall(config)
        if level_dbfs is None or (known_dbfs is not None and known_dbfs <= level_dbfs):
            return None
        stored = {"format": LEVEL_FORMAT, "audio": asdict(config.audio), "level_dbfs": level_dbfs}
        try:
            config.state_dir.mkdir(parents=True, exist_ok=True)
            replace_atomically(config.state_dir / LEVEL_FILE, encode(stored) + b"\n")
        except OSError as error:
            self._unsaved = config.audio, level_dbfs
            return f"The sweep's level, {level_dbfs:g} dBFS, cannot be stored in {config.state_dir}: {error.strerror}."
        self._unsaved = None
        return None
