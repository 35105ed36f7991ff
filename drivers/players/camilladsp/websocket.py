"""A running CamillaDSP, through the websocket that its option `--port` opens."""

import json
import time
from collections.abc import Callable, Iterable
from typing import Any

from websockets.exceptions import WebSocketException
from websockets.sync.client import ClientConnection, connect

from wallsense.drivers.players.camilladsp.config import CannotJoin, Config, includes
from wallsense.dsp.errors import InputError
from wallsense.dsp.text.reading import shortened

PATIENCE_S = 5.0
STEP_RANGE_S = (0.02, 0.2)  # of configs that come faster, it keeps only the last
LARGEST_REPLY_BYTES = 16 << 20  # a config may hold a FIR's taps


def update_running(address: str, steps: Callable[[Any, int], Iterable[Config]]) -> bool:
    """Give `steps` the running config and the major version, and upload each step. Returns whether there was one."""
    try:
        with connect(
            address, proxy=None, open_timeout=PATIENCE_S, close_timeout=PATIENCE_S, max_size=LARGEST_REPLY_BYTES
        ) as connection:
            session, sent = _Session(connection), None
            if (config := session.config()) is None:
                raise _failed(address, "has no config loaded yet")
            for step in steps(config, session.version):
                if sent:
                    time.sleep(_chunk_s(config))  # it takes up one config a chunk
                    if not includes(session.config(), sent):  # going on would undo what was changed
                        raise _failed(address, "got another config while its filter was changing")
                session.ask("SetConfigJson", json.dumps(sent := step))
            return sent is not None
    except (OSError, WebSocketException) as error:
        cause = shortened(getattr(error, "strerror", None) or str(error) or "no answer")
        raise _failed(
            address, f"cannot be reached ({cause}). Start it with --port, and check follow.websocket"
        ) from None
    except _Refused as refusal:
        raise _failed(address, f"refused {refusal}") from None
    except CannotJoin as reason:
        raise InputError(
            "cannot_join", f"Cannot add the correction to CamillaDSP's running config: {reason}."
        ) from None
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError):
        raise _failed(address, "answers in an unknown form. Check follow.websocket") from None


class _Refused(Exception):
    pass


class _Session:
    """Up to version 4 a message has its name as its only key. After that the name is a field, `command` or `reply`."""

    def __init__(self, connection: ClientConnection) -> None:
        self._connection = connection
        self._name_is_field = "reply" in self._exchange("GetVersion")  # which it then answers as invalid
        self.version = int(self.ask("GetVersion").partition(".")[0])

    def config(self) -> Any:
        return json.loads(self.ask("GetConfigJson") or "null")

    def ask(self, command: str, value: str | None = None) -> Any:
        if self._name_is_field:
            reply = self._exchange({"command": command} | ({} if value is None else {"value": value}))
        else:
            (reply,) = self._exchange(command if value is None else {command: value}).values()
        if reply.get("result") != "Ok":
            raise _Refused(f"{command}: {shortened(str(reply.get('message') or reply.get('result') or reply))}")
        return reply.get("value")

    def _exchange(self, message: object) -> Any:
        self._connection.send(json.dumps(message))
        return json.loads(self._connection.recv(PATIENCE_S))


def _chunk_s(config: Config) -> float:
    chunk_s: float = config["devices"]["chunksize"] / config["devices"]["samplerate"]
    return min(max(chunk_s, STEP_RANGE_S[0]), STEP_RANGE_S[1])


def _failed(address: str, cause: str) -> InputError:
    return InputError("player_unreachable", f"CamillaDSP at {address} {cause}.")
