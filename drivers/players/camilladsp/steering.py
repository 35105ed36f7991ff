"""Joining a steering to a CamillaDSP config: stereo in, and a channel for each driver.

CamillaDSP rebuilds its pipeline, and so clicks, whenever a mixer or a step changes. New values for a filter do not make
it do that. So the mixers only route, and all that a new steering changes is in filters:

    0, 1 ─► preamp, biquads ─► split ─┬─► bank a: a FIR from each input to each driver ─► gain a ─┬─► sum ─► drivers
                                      └─► bank b: the same ─────────────────────────────► gain b ─┘

One bank plays. The other has a gain of 0 and empty filters, until a new steering is loaded into it and faded in.

Captured channels from 2 up go round the banks, and are added to the output of the same number. So a sweep can reach
each driver alone while the steering is on.

Each function takes a config as plain data, and returns a new one.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np

from wallsense.base.text import shortened
from wallsense.drivers.players.adapting import channels_needed, steering_playable_at
from wallsense.drivers.players.camilladsp.config import (
    PREAMP,
    PREFIX,
    CannotJoin,
    Config,
    channels_after_us,
    filters_of,
    is_steering,
    major_version,
    our_bands,
    sample_rate,
    taps_of,
)
from wallsense.drivers.players.camilladsp.join import (
    MAX_CHANNELS,
    bare_config,
    check_not_corrected_twice,
    filter_steps,
    new_slots,
    refilled_slots,
    with_filters,
    with_our_steps,
    with_values,
)
from wallsense.drivers.players.export_settings import DEFAULT_CHANNELS, SAMPLE_RATE_RANGE, ExportSettings
from wallsense.dsp.correction.biquad import RINGING_S
from wallsense.dsp.steering.filters import INPUTS, Steering
from wallsense.dsp.steering.warped import impulse_responses

BankTaps: TypeAlias = Sequence[list[float]]  # the FIR from the left input to each driver, then those from the right

SPLIT_MIXER, SUM_MIXER = f"{PREFIX}split", f"{PREFIX}sum"
BANKS = ("a", "b")  # the functions here take a bank's index
GAINS = tuple(f"{PREFIX}{bank}_gain" for bank in BANKS)
EMPTY_FIR = [0.0]
MIN_RATE, MAX_RATE = SAMPLE_RATE_RANGE
TAP_DECIMALS = 7
# A FIR is computed over this many times the chain's delay in the bass, and MIN_LENGTH_S more.
DELAYS_TO_DIE_AWAY, MIN_LENGTH_S = 6, 0.01
MAX_TAIL = 1e-4  # it is then cut where all its later taps together could change no gain by more than this


def whole_steering_config(steering: Steering, settings: ExportSettings) -> Config:
    """A new config that plays from one ALSA device to another through the steering.

    It captures the drivers' channels too, for the sweep, unless any of them is one of the music's.
    """
    has_own_channels = all(channel >= INPUTS for driver in steering.drivers for channel in driver.channels)
    captured = steering.output_count if has_own_channels else INPUTS
    played = channels_needed(steering, settings.channels or DEFAULT_CHANNELS)
    return joined_steering(bare_config(settings, captured, played), steering)


def joined_steering(config: Any, steering: Steering, version: int | None = None) -> Config:
    """The config with this steering in place of any correction or steering that it had.

    `version` is CamillaDSP's major version. If it is not given, it is worked out from the config.

    Raises:
        CannotJoin: if the config's channels do not fit, or it leaves its sample rate open.
    """
    check_not_corrected_twice(config)
    rate = sample_rate(config)
    if rate is None or not MIN_RATE <= rate <= MAX_RATE:
        raise CannotJoin(
            f"the steering's filters are for one sample rate. Give devices.samplerate as a number from {MIN_RATE} to "
            f"{MAX_RATE}, and have CamillaDSP resample the music to it"
        )
    captured, outputs = _channel_counts(config, steering)
    version = version or major_version(config)
    steering = steering_playable_at(steering, rate)

    present = our_bands(config) if is_steering(config) and PREAMP in filters_of(config) else {}
    slots = refilled_slots(present, steering.filters) or new_slots("", steering.filters)
    taps = _fir_taps(steering, rate)
    steps = [*filter_steps([PREAMP, *slots], range(INPUTS), version), *_bank_steps(len(taps), version)]
    config = with_our_steps(config, steps, _mixers(steering, captured, outputs))
    config = with_only_bank(config, active_bank(config), taps)
    return with_values(config, steering.preamp_db, slots)


def _channel_counts(config: Config, steering: Steering) -> tuple[int, int]:
    """How many channels enter our steps, and how many must leave them."""
    captured, outputs = config["devices"]["capture"].get("channels"), channels_after_us(config)
    if type(captured) is not int or not INPUTS <= captured <= MAX_CHANNELS:
        raise CannotJoin(
            f"the steering needs stereo. Give devices.capture.channels as a number from {INPUTS} to {MAX_CHANNELS}"
        )
    needed = max(steering.output_count, captured)
    if type(outputs) is not int or not needed <= outputs <= MAX_CHANNELS:
        raise CannotJoin(
            f"the steering comes first and gives out {needed} channels, but what follows takes "
            f"{shortened(repr(outputs))}. Set `channels.in` of your first mixer to {needed}, or "
            "devices.playback.channels if you have no mixer"
        )
    return captured, outputs


# The steps and the mixers. Between the mixers come the channels of bank a, those of bank b, and those that go round.


def _bank_steps(fir_count: int, version: int) -> list[Config]:
    steps: list[Config] = [{"type": "Mixer", "name": SPLIT_MIXER}]
    for bank, gain in enumerate(GAINS):
        for number, name in enumerate(_fir_names(bank, fir_count)):
            steps += filter_steps([name, gain], [bank * fir_count + number], version)
    return [*steps, {"type": "Mixer", "name": SUM_MIXER}]


def _mixers(steering: Steering, captured: int, outputs: int) -> Config:
    # For each channel between the mixers, the captured channel that feeds it and the outputs that it goes to
    routes = [(source, driver.channels) for _ in BANKS for source in range(INPUTS) for driver in steering.drivers]
    routes += [(channel, (channel,)) for channel in range(INPUTS, captured)]
    summed = [[index for index, (_, ends) in enumerate(routes) if output in ends] for output in range(outputs)]
    return {SPLIT_MIXER: _mixer(captured, [[source] for source, _ in routes]), SUM_MIXER: _mixer(len(routes), summed)}


def _mixer(input_count: int, sources_by_output: list[list[int]]) -> Config:
    """A source with no gain given passes unchanged, and an output with no source is silent."""
    mapping = [
        {"dest": output, "sources": [{"channel": channel} for channel in sources]}
        for output, sources in enumerate(sources_by_output)
        if sources
    ]
    return {"channels": {"in": input_count, "out": len(sources_by_output)}, "mapping": mapping}


# The banks


def fade_position(config: Config) -> float:
    """Bank b's share of the sound, so 0 or 1 is the index of the bank that plays alone. With no steering it is 0."""
    match filters_of(config).get(GAINS[1]):
        case {"parameters": {"scale": "linear", "gain": int(gain) | float(gain)}} if 0 <= gain <= 1:
            return float(gain)
    return 0.0


def active_bank(config: Config) -> int:
    """The bank that plays, or in the middle of a fade the one with the larger share."""
    return round(fade_position(config))


def with_fade_at(config: Config, position: float) -> Config:
    gains = {
        name: {"type": "Gain", "parameters": {"gain": share, "scale": "linear"}}
        for name, share in zip(GAINS, (1.0 - position, float(position)), strict=True)
    }
    return with_filters(config, gains)


def bank_taps(config: Config, bank: int) -> BankTaps:
    """The taps of a bank's filters, in a config that has our steps."""
    fir_count = sum(str(name).startswith(_fir_stem(bank)) for name in filters_of(config))
    return [taps_of(filters_of(config).get(name)) for name in _fir_names(bank, fir_count)]


def with_bank(config: Config, bank: int, taps: BankTaps) -> Config:
    definitions = [{"type": "Conv", "parameters": {"type": "Values", "values": values}} for values in taps]
    return with_filters(config, dict(zip(_fir_names(bank, len(taps)), definitions, strict=True)))


def with_only_bank(config: Config, bank: int, taps: BankTaps) -> Config:
    """The config with this bank playing these filters, and the other one silent and empty."""
    emptied = with_bank(config, 1 - bank, [EMPTY_FIR] * len(taps))
    return with_fade_at(with_bank(emptied, bank, taps), bank)


def _fir_stem(bank: int) -> str:
    return f"{PREFIX}{BANKS[bank]}_fir_"


def _fir_names(bank: int, count: int) -> list[str]:
    """They are numbered as the channels of the steering's WAV file are."""
    return [f"{_fir_stem(bank)}{number}" for number in range(count)]


@lru_cache(maxsize=1)  # the follower asks for the same ones at each check of a running CamillaDSP
def _fir_taps(steering: Steering, rate: int) -> BankTaps:
    """The warped filters alone, with no preamp and no biquads, each as short as it can be."""
    bass_delay_s = sum(1 / (np.pi * corner_hz) for corner_hz in steering.corners_hz)
    length_s = min(DELAYS_TO_DIE_AWAY * bass_delay_s + MIN_LENGTH_S, RINGING_S)
    firs = np.concatenate(impulse_responses(replace(steering, filters=(), preamp_db=0.0), rate, length_s))
    tails = np.abs(firs[:, ::-1]).cumsum(axis=1)
    lengths = np.maximum(np.sum(tails > MAX_TAIL, axis=1), 1)
    return [fir[:length].round(TAP_DECIMALS).tolist() for fir, length in zip(firs, lengths, strict=True)]
