"""Where the checkout and the tests' stored files are."""

from pathlib import Path

ROOT = next(folder for folder in Path(__file__).parents if (folder / "pyproject.toml").exists())
DATA = ROOT / "tests" / "data"
PROFILE_FORMAT_1 = DATA / "profile_format_1"
