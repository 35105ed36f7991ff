"""Files from the page: a house curve, or what was measured or recorded at the seat.

Reading them takes numpy, so they go to the same command that the owner could type, in a child process. They lie in a
private folder for as long as their request lasts, and no longer.

The request's body is the files, one after another. Its manifest gives their purpose, their names and their sizes.
"""

import asyncio
import logging
import re
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal

import msgspec
from msgspec import Meta, Struct

from wallsense.daemon.protocol.messages import Message, decode
from wallsense.dsp.errors import InputError, MeasurementError
from wallsense.dsp.seat.measurement import MAX_POSITIONS

MAX_UPLOAD_MIB = 96
MAX_FILES = 2 * MAX_POSITIONS + 1  # a check has two for each position, and the microphone may have one
MAX_NAME_BYTES = 200
DEADLINE_S = 300.0  # for the child. On a PC it takes a few seconds
COMMAND = (sys.executable, "-P", "-m", "wallsense.cli")

log = logging.getLogger(__name__)


class File(Struct, frozen=True):
    name: str
    size: Annotated[int, Meta(ge=0)]


class Manifest(Struct, frozen=True):
    kind: Literal["house_curve", "responses", "recordings"]
    files: Annotated[list[File], Meta(min_length=1)]
    microphone: File | None = None  # its calibration, which comes last in the body
    check: bool = False
    loudspeaker: Annotated[str, Meta(max_length=64, pattern=r"^[^\x00]*$")] = ""

    @property
    def all_files(self) -> list[File]:
        return [*self.files, self.microphone] if self.microphone else self.files

    @property
    def size(self) -> int:
        return sum(file.size for file in self.all_files)


def read_manifest(text: str) -> Manifest:
    """Raises InputError if it is malformed, or past a limit. No byte of the files has been read by then."""
    try:
        manifest = msgspec.json.decode(text, type=Manifest)
    except (msgspec.DecodeError, RecursionError) as error:
        raise InputError("bad_request", f"The upload's manifest is wrong: {error}.") from None
    if len(manifest.all_files) > MAX_FILES:
        raise InputError("file_too_large", f"These are {len(manifest.all_files)} files. Give at most {MAX_FILES}.")
    if manifest.size > MAX_UPLOAD_MIB << 20:
        raise InputError(
            "file_too_large",
            f"The files have {manifest.size / 2**20:.0f} MiB in all, and the limit is {MAX_UPLOAD_MIB}. "
            "Give shorter or fewer ones.",
        )
    return manifest


class Upload:
    """Call `write` with each piece of the body, then `hand_over`, and in any case `delete`."""

    def __init__(self, manifest: Manifest) -> None:
        self._manifest = manifest
        self._folder = tempfile.TemporaryDirectory(prefix="wallsense-upload-")
        self._paths: list[Path] = []
        for number, file in enumerate(manifest.all_files):  # each in a folder of its own, since names may repeat
            path = Path(self._folder.name, str(number), _safe_name(file.name))
            path.parent.mkdir()
            path.touch()
            self._paths.append(path)
        self._lacking = [file.size for file in manifest.all_files]

    def write(self, data: bytes) -> None:
        """Raises OSError if the disk is full."""
        for index, path in enumerate(self._paths):
            if piece := data[: self._lacking[index]]:
                with path.open("ab") as file:
                    file.write(piece)
                self._lacking[index] -= len(piece)
                data = data[len(piece) :]

    async def hand_over(self, finding_service: Sequence[str]) -> Message:
        """Run the command with these options added, and return what it prints. Its refusal is raised."""
        if any(self._lacking):
            raise InputError("bad_request", "The upload ended early. Try again.")
        child = await asyncio.create_subprocess_exec(
            *COMMAND,
            *self._words(),
            "--json",
            *finding_service,
            stdin=asyncio.subprocess.DEVNULL,
            stdout=asyncio.subprocess.PIPE,
            stderr=asyncio.subprocess.PIPE,
        )
        try:
            async with asyncio.timeout(DEADLINE_S):
                output, complaints = await child.communicate()
        except TimeoutError:
            raise MeasurementError("worker_timeout", f"Reading the files took over {DEADLINE_S:.0f} s.") from None
        finally:
            if child.returncode is None:
                child.kill()
        try:
            # The owner knows each file by its own name, so our folders are taken out of what is said of it.
            reply = decode(re.sub(rf"{re.escape(self._folder.name)}/\d+/", "", output.decode()))
        except ValueError:
            log.warning("Reading an upload ended with status %s: %s", child.returncode, complaints[-2000:].decode())
            advice = "If the files are long recordings, give shorter ones. The page's log has more."
            raise MeasurementError("worker_crashed", f"The files could not be read. {advice}") from None
        if error := reply.get("error"):
            raise MeasurementError(error["code"], error["message"])
        return reply

    def delete(self) -> None:
        self._folder.cleanup()

    def _words(self) -> list[str | Path]:
        manifest = self._manifest
        paths = self._paths[: len(manifest.files)]
        if manifest.kind == "house_curve":
            return ["taste", "--house-curve", paths[0]]
        words: list[str | Path] = ["seat", *paths] if manifest.kind == "responses" else ["seat", "--recording", *paths]
        if manifest.microphone:
            words += ["--microphone-calibration", self._paths[-1]]
        if manifest.check:
            words.append("--check")
        if manifest.loudspeaker:
            words.append(f"--loudspeaker={manifest.loudspeaker}")
        return words


def _safe_name(name: str) -> str:
    """The end of a name, since its suffix matters, with nothing that could lead out of its folder."""
    shortened = name.encode(errors="replace")[-MAX_NAME_BYTES:].decode(errors="ignore")
    return re.sub(r"[/\x00-\x1f]", "_", shortened).strip(".") or "file"
