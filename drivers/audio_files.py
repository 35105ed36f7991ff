"""The public name of the audio file reader."""

from wallsense.drivers.files.audio import read_audio

__all__ = ["read_audio"]
