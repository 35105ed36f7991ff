"""A running CamillaDSP, through the websocket that its option `--port` opens.

CamillaDSP swaps a filter's coefficients at once. So a change is made in steps, each too small to click.
"""

import json
import math
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from websockets.exceptions import WebSocketException
from websockets.sync.client import ClientConnection, connect

from wallsense.base.arrays import Floats
from wallsense.base.text import shortened
from wallsense.drivers.players.camilladsp.config import (
    PREAMP,
    CannotJoin,
    Config,
    includes,
    names_in,
    own_bands,
    own_preamp_db,
    parts,
    sample_rate,
    with_values,
)
from wallsense.dsp.correction.biquad import DESIGN_RATE, Biquad
from wallsense.dsp.errors import InputError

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


FREQUENCIES_HZ = np.geomspace(10, 20_000, 600)
# How far one step may move the response. In the bass a filter takes many samples to follow. In the treble it follows at
# once, so that the step is an edge in every note that plays.
LARGEST_STEP_DB = np.clip(100 / FREQUENCIES_HZ, 0.025, 0.4)
LOWEST_TONE_HZ = 30.0  # whose own slope hides such an edge, unless the filter makes that tone quieter than the edge
SHARES = np.linspace(0, 1, 65)  # of the way, at which its length is measured
RINGING_STEPS = 25  # half a second or more, in which a narrow peak that has reached 0 dB rings out
DECIMALS = 4


def glide(config: Config, wanted: Config) -> Iterator[Config]:
    """The configs that lead from one to the other, which comes last. They differ in our part alone."""
    if parts(config)[1] != parts(wanted)[1]:  # a new pipeline starts from rest, which only a flat filter is at already
        preamp_db = own_preamp_db(config)
        if own_bands(config):
            yield from glide(config, flat := _flat(config, preamp_db))
            yield from [flat] * RINGING_STEPS
        yield (config := _flat(wanted, preamp_db))
    levels_db = np.array([_levels_db(_between(config, wanted, share)) for share in SHARES])
    moves_db = np.abs(np.diff(levels_db, axis=0)).sum(2)  # each filter clicks by itself, also where two cancel
    steps = np.maximum((moves_db / LARGEST_STEP_DB).max(2), moves_db[..., -1] / _hidden_edge_db(levels_db[1:].sum(2)))
    lengths = np.append(0, steps.max(1).cumsum())
    for share in np.interp(np.linspace(0, lengths[-1], math.ceil(lengths[-1]) + 1)[1:-1], lengths, SHARES):
        yield _between(config, wanted, float(share))
    yield wanted


def _hidden_edge_db(response_db: Floats) -> Floats:
    """The step in the treble's gain that the flattest tone hides, at each of these responses [..., frequencies]."""
    slopes = 10 ** ((response_db - response_db[..., -1:]) / 20) * FREQUENCIES_HZ / LOWEST_TONE_HZ
    hidden_db: Floats = LARGEST_STEP_DB[-1] * slopes[..., FREQUENCIES_HZ >= LOWEST_TONE_HZ].min(-1)
    return hidden_db


def _flat(config: Config, preamp_db: float) -> Config:
    bands = {name: replace(band, gain_db=0.0) for name, band in own_bands(config).items()}
    return with_values(config, preamp_db, bands)


def _between(start: Config, end: Config, share: float) -> Config:
    """Boosts that overlap only on the way must not clip, so the preamp makes room for them."""
    before, (first_db, last_db) = own_bands(start), map(own_preamp_db, (start, end))
    bands = {name: _band_between(before[name], band, share) for name, band in own_bands(end).items()}
    peak_db = float(_levels_db(with_values(end, 0.0, bands)).sum(1).max())
    return with_values(end, round(min(first_db + share * (last_db - first_db), -peak_db), DECIMALS), bands)


def _band_between(start: Biquad, end: Biquad, share: float) -> Biquad:
    if not start.gain_db:  # at 0 dB a band is nowhere
        start = replace(end, gain_db=0.0)
    return Biquad(
        end.type,
        frequency_hz=round(start.frequency_hz * (end.frequency_hz / start.frequency_hz) ** share, DECIMALS),
        gain_db=round(start.gain_db + share * (end.gain_db - start.gain_db), DECIMALS),
        q=round(start.q * (end.q / start.q) ** share, DECIMALS),
    )


def _levels_db(config: Config) -> Floats:
    """[steps of the pipeline, our filters, frequencies], with zeros where a step does not run a filter."""
    rate = sample_rate(config) or DESIGN_RATE
    frequencies_hz = np.minimum(FREQUENCIES_HZ, rate / 2)
    levels_db = {name: band.response_db(frequencies_hz, rate) for name, band in own_bands(config).items()}
    levels_db[PREAMP] = np.full(len(FREQUENCIES_HZ), own_preamp_db(config))
    return np.array(
        [[level * (name in names_in(step)) for name, level in levels_db.items()] for step in parts(config)[1]]
    )
