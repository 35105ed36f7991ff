"""Changing the filter of a running CamillaDSP, through the websocket that its option `--port` opens.

CamillaDSP switches to a filter's new coefficients from one sample to the next, which clicks if they differ much. So we
glide: we upload a series of configs that lead from the old filter to the new, in steps that are each too small to hear.
A steering has two banks of FIR filters as well, and the same kind of series fades from one to the other.
"""

import json
import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from websockets.exceptions import WebSocketException
from websockets.sync.client import ClientConnection, connect

from wallsense.base.arrays import Complexes, Floats
from wallsense.base.errors import InputError
from wallsense.base.text import shortened
from wallsense.drivers.players.adapting import FADE_FREQUENCIES_HZ, STEERING_FADE_STEPS, fade_steps
from wallsense.drivers.players.camilladsp.config import (
    PREAMP,
    CannotJoin,
    Config,
    matches,
    mixers_of,
    names_in,
    our_bands,
    our_preamp_db,
    pipeline_of,
    sample_rate,
)
from wallsense.drivers.players.camilladsp.join import with_values
from wallsense.drivers.players.camilladsp.steering import (
    EMPTY_FIR,
    active_bank,
    bank_taps,
    fade_position,
    joined_steering,
    with_bank,
    with_fade_at,
    with_only_bank,
)
from wallsense.dsp.correction.biquad import DESIGN_RATE, magnitude_db
from wallsense.dsp.correction.equaliser import Biquad
from wallsense.dsp.steering.filters import INPUTS, Steering

TIMEOUT_S = 5.0  # for connecting, and for each reply
MAX_REPLY_BYTES = 16 << 20  # a config can hold all the taps of a FIR
# The time between two uploads is one chunk of audio, limited to this range. CamillaDSP takes up one config a chunk, and
# if several arrive within a chunk it keeps only the last.
STEP_RANGE_S = (0.02, 0.2)

FREQUENCIES_HZ = np.geomspace(10, 20_000, 600)  # the change that a step makes to the response is measured at these
# How far one step may move the response, at each of those frequencies. In the bass a filter takes many samples to
# follow a change, which smooths it. In the treble it follows at once, so the step makes a jump in any waveform.
MAX_STEP_DB = np.clip(100 / FREQUENCIES_HZ, 0.025, 0.4)
LOWEST_TONE_HZ = 30.0  # the lowest tone under which a glide must not click
PATH_FRACTIONS = np.linspace(0, 1, 65)  # the points between two filters at which the response is evaluated
# How many steps to wait after our filters have reached 0 dB. That is 0.5 s or more, in which a narrow peak rings out.
RINGING_STEPS = 25
DECIMALS = 4  # of the values in the configs along the way
FADE_DECIMALS = 6


# The websocket


class Running(NamedTuple):
    """CamillaDSP as it was seen after an update."""

    config: Config
    version: int  # the major one
    is_starting: bool  # it is still opening its devices
    was_changed: bool


def update_running(
    address: str, new_configs: Callable[[Any, int], Iterable[Config]], on_change: Callable[[], None]
) -> Running:
    """Upload, in turn, the configs that `new_configs` yields for the running config and CamillaDSP's major version.

    `on_change` is called once CamillaDSP has accepted the first of them.

    Raises:
        InputError: `player_unreachable` or `cannot_join`.
    """
    try:
        with connect(
            address, proxy=None, open_timeout=TIMEOUT_S, close_timeout=TIMEOUT_S, max_size=MAX_REPLY_BYTES
        ) as connection:
            session = _Session(connection)
            running = session.running_config()
            if running is None:  # it also drops its config whenever it stops
                raise _failure(address, _why_inactive(session.ask("GetStopReason")))
            last_sent, next_step_s = None, 0.0

            def check_taken_up() -> None:
                """Going on with another config running would undo someone else's change."""
                time.sleep(max(next_step_s - time.monotonic(), 0))
                if not matches(session.running_config(), last_sent):
                    raise _failure(address, "got another config while its filter was changing")

            for config in new_configs(running, session.version):
                text = json.dumps(config)  # with a steering's taps this is slow, so it is done during the wait
                if last_sent:
                    check_taken_up()
                session.ask("SetConfigJson", text)
                if not last_sent:
                    on_change()
                last_sent, next_step_s = config, time.monotonic() + _step_interval_s(running)
            if last_sent:
                check_taken_up()
            state = session.ask("GetState")  # "Paused" and "Stalled" only mean that no music comes in
            if state == "Inactive":
                raise _failure(address, _why_inactive(session.ask("GetStopReason")))
            return Running(last_sent or running, session.version, state == "Starting", last_sent is not None)
    except (OSError, WebSocketException) as error:
        cause = shortened(getattr(error, "strerror", None) or str(error) or "no answer")
        raise _failure(
            address, f"cannot be reached ({cause}). Start it with --port, and check follow.websocket"
        ) from None
    except _Refused as refusal:
        raise _failure(address, f"refused {refusal}") from None
    except CannotJoin as reason:
        raise InputError(
            "cannot_join", f"Cannot add the correction to CamillaDSP's running config: {reason}."
        ) from None
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError):
        raise _failure(address, "answers in an unknown form. Check follow.websocket") from None


class _Refused(Exception):
    """CamillaDSP answered a command with an error."""


class _Session:
    """Commands and replies, in either form of CamillaDSP's protocol.

    Up to version 4, the command's name is the only key of a message: `{"GetVersion": {"result": "Ok", ...}}`.
    Later versions put the name in a field: `{"reply": "GetVersion", "result": "Ok", ...}`.
    """

    def __init__(self, connection: ClientConnection) -> None:
        self._connection = connection
        # A later version rejects a command in the earlier form, but its reply shows which form it uses.
        self._name_is_field = "reply" in self._exchange("GetVersion")
        self.version = int(self.ask("GetVersion").partition(".")[0])

    def running_config(self) -> Any:
        """None if CamillaDSP has not loaded a config."""
        return json.loads(self.ask("GetConfigJson") or "null")

    def ask(self, command: str, value: str | None = None) -> Any:
        """Send a command, and return the value in its reply."""
        if self._name_is_field:
            reply = self._exchange({"command": command} if value is None else {"command": command, "value": value})
        else:
            (reply,) = self._exchange(command if value is None else {command: value}).values()
        if reply.get("result") != "Ok":
            raise _Refused(f"{command}: {shortened(str(reply.get('message') or reply.get('result') or reply))}")
        return reply.get("value")

    def _exchange(self, message: object) -> Any:
        self._connection.send(json.dumps(message))
        return json.loads(self._connection.recv(TIMEOUT_S))


def _why_inactive(stop_reason: Any) -> str:
    """A reason is a name, or a mapping from its name to a detail, such as {"PlaybackError": "No such device"}."""
    if stop_reason == "None":
        return "has no config loaded yet"
    if isinstance(stop_reason, dict):
        stop_reason = ", ".join(f"{name}: {detail}" for name, detail in stop_reason.items())
    return f"has stopped playing ({shortened(stop_reason)}). See its log, and have it load its config again"


def _step_interval_s(config: Config) -> float:
    chunk_s: float = config["devices"]["chunksize"] / config["devices"]["samplerate"]
    return min(max(chunk_s, STEP_RANGE_S[0]), STEP_RANGE_S[1])


def _failure(address: str, cause: str) -> InputError:
    return InputError("player_unreachable", f"CamillaDSP at {address} {cause}.")


# The fade between two steerings


def steer(running: Config, steering: Steering, version: int) -> Iterator[Config]:
    """The configs to upload so that CamillaDSP plays this steering. There are none if it already does."""
    wanted = joined_steering(running, steering, version)
    if wanted == running:
        return
    if (pipeline_of(wanted), mixers_of(wanted)) != (pipeline_of(running), mixers_of(running)):
        yield wanted  # this clicks. But other channels cannot be faded to, and unsteered music is too loud to wait
        return

    config, active = running, active_bank(running)
    if fade_position(config) != active:  # both banks are audible, so the last fade has to be finished first
        yield from _fade([config], active)
        config = with_fade_at(config, active)

    taps = bank_taps(wanted, active)
    if not matches(bank_taps(config, active), taps):
        active = 1 - active
        config = with_bank(config, active, taps)
        # The new filters start with no history. They must have seen their own length of music before they are heard.
        filling_s = max(map(len, taps)) / config["devices"]["samplerate"]
        yield from [config] * (2 + math.ceil(filling_s / STEP_RANGE_S[0]))

    # The biquads and the weights share the headroom, so they change together.
    path = list(glide(config, with_values(config, our_preamp_db(wanted), our_bands(wanted))))
    yield from _fade(path, active)
    yield with_only_bank(path[-1], active, taps)


def _fade(path: Sequence[Config], end: int) -> Iterator[Config]:
    """Go through the configs of `path`, and meanwhile move the fade from where it is in them to the bank `end`."""
    start = fade_position(path[0])
    steps = max(math.ceil(abs(end - start) * _steps_between_banks(path[0])), len(path))
    for step in range(1, steps + 1):
        position = round(start + (end - start) * step / steps, FADE_DECIMALS)
        yield with_fade_at(path[math.ceil(len(path) * step / steps) - 1], position)


def _steps_between_banks(config: Config) -> int:
    first, second = (_bank_responses(config, bank) for bank in (0, 1))
    return fade_steps(first, second, STEERING_FADE_STEPS)


def _bank_responses(config: Config, bank: int) -> Complexes:
    """[inputs, drivers, frequencies], at those of FADE_FREQUENCIES_HZ that the rate allows, to the nearest hertz."""
    rate = config["devices"]["samplerate"]
    bins = FADE_FREQUENCIES_HZ[rate / 2 > FADE_FREQUENCIES_HZ].round().astype(int)
    spectra = np.array([np.fft.rfft(taps or EMPTY_FIR, rate)[bins] for taps in bank_taps(config, bank)])
    return spectra.reshape(INPUTS, -1, len(bins))


# The glide


def glide(start: Config, end: Config) -> Iterator[Config]:
    """The configs to upload to get from `start` to `end` with no click. The last one is `end`.

    The two configs may differ only in our filters and steps.
    """
    if pipeline_of(start) != pipeline_of(end):
        # A changed pipeline resets the state of every filter. That makes no difference to a flat filter that has rung
        # out. So we glide to flat, wait, switch to the new pipeline while it is flat too, and glide on from there.
        preamp_db = our_preamp_db(start)
        if our_bands(start):
            flat = _flattened(start, preamp_db)
            yield from glide(start, flat)
            yield from [flat] * RINGING_STEPS
        start = _flattened(end, preamp_db)
        yield start

    limit_db = max(0, _peak_db(start), _peak_db(end))  # above 0 dB if a steering's weights leave that much room
    # The response does not change evenly along the way, so the steps are spaced by how much it changes.
    distances = _distances_in_steps([_interpolate(start, end, fraction, limit_db) for fraction in PATH_FRACTIONS])
    step_count = math.ceil(distances[-1])
    inner_stops = np.linspace(0, distances[-1], step_count + 1)[1:-1]
    for fraction in np.interp(inner_stops, distances, PATH_FRACTIONS):
        yield _interpolate(start, end, float(fraction), limit_db)
    yield end


def _distances_in_steps(path: Sequence[Config]) -> Floats:
    """How many inaudible steps it takes to get from the first of these configs to each of them: [fractions]."""
    steps_in_interval = [_step_count(before, after) for before, after in pairwise(map(_filter_levels_db, path))]
    return np.cumsum([0.0, *steps_in_interval])


def _step_count(before_db: Sequence[Floats], after_db: Sequence[Floats]) -> float:
    """How many inaudible steps lie between two results of `_filter_levels_db`."""
    # [pipeline steps, frequencies]. Each filter clicks by itself, even where the changes of two cancel.
    changes_db = np.array([np.abs(new - old).sum(axis=0) for old, new in zip(before_db, after_db, strict=True)])
    responses_db = np.array([levels_db.sum(axis=0) for levels_db in after_db])
    steps_for_treble = changes_db[:, -1] / _max_treble_step_db(responses_db)
    return float(max((changes_db / MAX_STEP_DB).max(), steps_for_treble.max()))


def _max_treble_step_db(response_db: Floats) -> Floats:
    """The largest inaudible step in the treble's gain, [...] in dB, for filters with responses of [..., frequencies].

    Such a step makes a jump in the waveform, which is hidden if it is small beside the waveform's own slope. A tone's
    slope is proportional to its frequency and to its level after the filter. MAX_STEP_DB suits the lowest tone with a
    flat filter. A tone in a deep cut has less slope, while the jump is as large as before, so it needs smaller steps.
    """
    gain_over_treble = 10 ** ((response_db - response_db[..., -1:]) / 20)
    relative_slopes = gain_over_treble * FREQUENCIES_HZ / LOWEST_TONE_HZ
    step_db: Floats = MAX_STEP_DB[-1] * relative_slopes[..., FREQUENCIES_HZ >= LOWEST_TONE_HZ].min(axis=-1)
    return step_db


def _flattened(config: Config, preamp_db: float) -> Config:
    bands = {name: replace(band, gain_db=0.0) for name, band in our_bands(config).items()}
    return with_values(config, preamp_db, bands)


def _interpolate(start: Config, end: Config, fraction: float, limit_db: float) -> Config:
    """The config at this fraction of the way between two that have the same pipeline.

    Two boosts can overlap on the way, though they do not at either end. The preamp is then lowered, so that the gain
    stays within `limit_db`.
    """
    start_bands = our_bands(start)
    bands = {name: _interpolate_band(start_bands[name], band, fraction) for name, band in our_bands(end).items()}
    peak_db = _peak_db(with_values(end, 0.0, bands))
    start_db, end_db = our_preamp_db(start), our_preamp_db(end)
    preamp_db = min(start_db + fraction * (end_db - start_db), limit_db - peak_db)
    return with_values(end, round(preamp_db, DECIMALS), bands)


def _interpolate_band(start: Biquad, end: Biquad, fraction: float) -> Biquad:
    if not start.gain_db:  # a band at 0 dB does nothing, so it can jump to its new frequency and Q
        start = replace(end, gain_db=0.0)
    return Biquad(
        end.type,
        frequency_hz=round(start.frequency_hz * (end.frequency_hz / start.frequency_hz) ** fraction, DECIMALS),
        gain_db=round(start.gain_db + fraction * (end.gain_db - start.gain_db), DECIMALS),
        q=round(start.q * (end.q / start.q) ** fraction, DECIMALS),
    )


def _peak_db(config: Config) -> float:
    """The largest gain of our preamp and biquads in any one step."""
    return float(max(levels_db.sum(axis=0).max() for levels_db in _filter_levels_db(config)))


@lru_cache(maxsize=256)  # most bands of a glide stay at 0 dB, and each of the others is needed twice
def _band_level_db(band: Biquad, rate: int) -> Floats:
    return magnitude_db([band], np.minimum(FREQUENCIES_HZ, rate / 2), rate)


def _filter_levels_db(config: Config) -> list[Floats]:
    """For each step that runs our preamp or biquads, their responses in dB: [filters, frequencies]."""
    rate = sample_rate(config) or DESIGN_RATE
    levels_db = {name: _band_level_db(band, rate) for name, band in our_bands(config).items()}
    levels_db[PREAMP] = np.full(len(FREQUENCIES_HZ), our_preamp_db(config))
    by_step = (
        [level_db for name, level_db in levels_db.items() if name in names_in(step)] for step in pipeline_of(config)
    )
    return [np.array(levels) for levels in by_step if levels]
