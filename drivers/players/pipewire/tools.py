"""Talking to a running PipeWire, through its own tools: `pw-dump` to read, and `pw-cli` to set controls."""

import json
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from wallsense.base.errors import InputError
from wallsense.base.text import shortened

TIMEOUT_S = 5.0  # for each call of a tool
RESTART_COMMAND = "systemctl --user restart pipewire"


@contextmanager
def dump() -> Iterator[list[Any]]:
    """All of PipeWire's objects: its nodes, ports, links and so on.

    If the block fails because a field is missing or has another type, that is raised as InputError.
    """
    try:
        # Only the first JSON list is read. pw-dump appends further ones for what changes while it runs.
        objects, _ = json.JSONDecoder().raw_decode(run_tool("pw-dump", "--no-colors"))
        yield objects
    except (ValueError, TypeError, LookupError, AttributeError):
        raise failure("describes its graph in an unknown form. Set follow.reload_command instead") from None


def properties(item: Any) -> dict[str, Any]:
    return (item.get("info") or {}).get("props") or {}


def node_named(objects: list[Any], name: str) -> Any:
    """The node with this name, or None."""
    return next((item for item in objects if properties(item).get("node.name") == name), None)


def run_tool(*command: str) -> str:
    """Run one of PipeWire's tools, and return what it prints."""
    try:
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            timeout=TIMEOUT_S,
        )
    except OSError as error:
        raise failure(
            f"cannot be reached, because {command[0]} cannot be run ({error.strerror}). Install pipewire-bin"
        ) from None
    except subprocess.TimeoutExpired:
        raise failure(f"did not answer {command[0]} within {TIMEOUT_S:g} s") from None
    if done.returncode:
        cause = shortened(done.stderr.strip())
        raise failure(f"cannot be reached ({cause}). Run the follower as the user in whose session PipeWire runs")
    return done.stdout


def failure(cause: str) -> InputError:
    return InputError("player_unreachable", f"PipeWire {cause}.")
