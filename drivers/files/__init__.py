"""Reading and writing users' files: audio, text, TOML and reports."""
