"""Getting the responses at the seat from sound: from a measurement microphone, or from a recorder's file.

Nothing here prints or asks. The caller holds the card's lock, pauses the player and switches its filter.

With a microphone, each output has takes and a level of its own, since a partner or a subwoofer may be far louder than
the device. With a recorder, the array judges the level. All outputs then play at the same one, because the recording
cannot show at which level each was played.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.calibration.level_search import LevelReading, LevelSearch, level_reading
from wallsense.calibration.profile import Profile
from wallsense.daemon.config import Config
from wallsense.daemon.level import KnownLevel
from wallsense.daemon.worker.measurement import level_search
from wallsense.daemon.worker.seat_cards import SeatCard, open_seat_card
from wallsense.drivers.audio_files import Audio, read_audio
from wallsense.drivers.cards.backend import MAX_LATENCY_S, check_latency
from wallsense.drivers.players.adapting import Playable
from wallsense.dsp.correction.equaliser import FLAT
from wallsense.dsp.errors import InputError, MeasurementError
from wallsense.dsp.latency import sounding_spans
from wallsense.dsp.preprocessing.root_cause import SATURATED
from wallsense.dsp.resampling import resample
from wallsense.dsp.seat.bands import as_levels
from wallsense.dsp.seat.measurement import MAX_OUTPUTS, SeatOutput
from wallsense.dsp.seat.programme import PAUSE_S, SUBWOOFER_HZ, SWEEP_S, SweptOutput, cut_turns, programme
from wallsense.dsp.seat.recording import BASS_TOP_HZ, NOT_HEARD, HeardSweep, check_speed, checked, hear
from wallsense.dsp.seat.search import played_band_hz
from wallsense.dsp.sweep import NYQUIST_SHARE, swept_band_hz

# Signal-to-noise ratios in the bass at the seat.
WANTED_SNR_DB = 35.0  # A rise aims for this, which leaves 20 dB for the driver's roll-off and the room's nulls.
GOOD_SNR_DB = 27.0  # Once a level is known, a take with this is not repeated.
CABINET_GAIN_DB = 22.0  # The array hears the bass of its own cabinet about this much louder than a seat 3 m away does.
TRIAL_S = 2.0  # the length of the sweeps by which the array judges the level

MIN_FOREIGN_SWEEP_S = 0.5
MIN_FOREIGN_POWER = 0.15  # its mean power over its peak's. A plain sweep has 0.5, and noise or music under 0.1
MAX_SAMPLE = 1000.0  # A file of floats may pass full scale. Far beyond this, its power would overflow.
FAULTS_OF_AN_OUTPUT = ("clipped", "too_noisy")  # with these codes, the message names the output


class SeatSweep(NamedTuple):
    outputs: tuple[SeatOutput, ...]  # each with one position. An output that was not heard is left out
    warnings: tuple[str, ...]


def swept_outputs(config: Config, profile: Profile, through_player: bool = False) -> tuple[SweptOutput, ...]:
    """The outputs in the order in which they are swept. Raises InputError if a subwoofer's channel cannot be one."""
    model, subwoofer_channels = profile.model, tuple(dict.fromkeys(config.seat.subwoofer_channels))
    _check_subwoofers(subwoofer_channels, config, profile)
    outputs = []
    for loudspeaker in model.loudspeakers:
        low_hz, high_hz = swept_band_hz(loudspeaker.range_hz)
        band_hz = (low_hz, min(high_hz, NYQUIST_SHARE * model.sample_rate / 2))
        outputs.append(
            SweptOutput(loudspeaker.name if model.fed_separately else "", loudspeaker.outputs, "loudspeaker", band_hz)
        )
    safest_hz = max(output.band_hz for output in outputs)  # the band that starts highest
    if through_player and config.steering.enabled:
        # Both inputs play together, since the tone of a steering is designed for what they have in common.
        return (SweptOutput("", (0, 1), "loudspeaker", safest_hz),)
    if partner_channels := tuple(channel for channel in model.partner_outputs if channel not in subwoofer_channels):
        outputs.append(SweptOutput("partner", partner_channels, "partner", safest_hz))
    for number, channel in enumerate(subwoofer_channels, 1):
        name = f"subwoofer {number}" if len(subwoofer_channels) > 1 else "subwoofer"
        outputs.append(SweptOutput(name, (channel,), "subwoofer", SUBWOOFER_HZ))
    if len(outputs) > MAX_OUTPUTS:
        raise _bad_subwoofers(
            config, f"makes {len(outputs)} outputs in all, and the limit is {MAX_OUTPUTS}. List fewer."
        )
    return tuple(outputs)


def _check_subwoofers(channels: Sequence[int], config: Config, profile: Profile) -> None:
    for channel in channels:
        if channel in profile.channels.outputs:
            advice = "List only outputs that feed nothing but a subwoofer."
            raise _bad_subwoofers(config, f"names output {channel}, which feeds a loudspeaker of the profile. {advice}")
        if profile.channels.repeats_pair and channel > 1:
            raise _bad_subwoofers(
                config, f"names output {channel}, but this board has only 0 and 1 as separate outputs."
            )


def _bad_subwoofers(config: Config, complaint: str) -> InputError:
    return InputError("bad_config", f"{config.path}: seat.subwoofer_channels {complaint}")


class _Take(NamedTuple):
    recording: Floats  # [samples]
    heard: HeardSweep | None


class SeatSweeper:
    """Plays the sweeps of one run. It remembers the levels and the latencies that it has found, but stores nothing.

    Args:
        level_dbfs: A level that the user has chosen. It takes precedence over the config's.
        playing: The filter that the virtual room's player has. A real player is not asked.
        before_sound: Called before each take, with its length in seconds. It may refuse the take by raising an error.
    """

    def __init__(
        self,
        config: Config,
        profile: Profile,
        level_dbfs: float | None = None,
        playing: Callable[[], Playable] = lambda: FLAT,
        before_sound: Callable[[float], None] = lambda duration_s: None,
    ) -> None:
        self.card: SeatCard = open_seat_card(config, profile, playing)
        self._config, self._profile, self._asked_dbfs = config, profile, level_dbfs
        self._before_sound = before_sound
        # In each of these, the flag is whether the sound goes through the player.
        self.outputs = {flag: swept_outputs(config, profile, flag) for flag in (False, True)}
        self._searches: dict[tuple[bool, SweptOutput], LevelSearch] = {}
        self._latencies_s: dict[bool, float] = {}
        self._for_recorder: dict[bool, tuple[list[SweptOutput], float]] = {}

    def sweep(self, position: int, through_player: bool = False) -> SeatSweep:
        """Measure every output in turn, at one position of the microphone.

        Raises:
            MeasurementError: with the cause, if a take cannot be trusted or no output is heard.
            InputError: if no microphone is named.
        """
        return _collect(self.outputs[through_player], partial(self._measure, position, through_player))

    def play(self, through_player: bool = False) -> None:
        """Play the sweeps for a recorder. Every call plays at the same level, and returns once all has been heard."""
        sounding, level_dbfs = self.find_recorder_level(through_player)
        played = programme(self.outputs[through_player], sounding, self.card.sample_rate(None), level_dbfs)
        self._record(played, None, through_player)

    def find_recorder_level(self, through_player: bool = False) -> tuple[list[SweptOutput], float]:
        """The outputs that `play` sounds, and their level. The first call plays short sweeps, which the array judges.

        The level is the lowest that any output needs. An output that the array does not hear stays silent.
        """
        if through_player not in self._for_recorder:
            levels_dbfs = {}
            for output in self.outputs[through_player]:
                search = self._new_search(output, through_player)
                if search.fixed_dbfs is None:
                    search = search.insisting_on(WANTED_SNR_DB + self._gain_at_array_db(output))
                    try:
                        self._search(search, output, None, through_player, TRIAL_S)
                    except _MissingOutputError:
                        continue
                if search.fixed_dbfs is not None or search.readings[-1].snr_db is not None:
                    levels_dbfs[output] = search.level_dbfs
            if not levels_dbfs:
                raise MeasurementError(
                    NOT_HEARD, f"The array did not hear the sweeps, so it cannot judge their level. {search.remark()}"
                )
            self._for_recorder[through_player] = list(levels_dbfs), min(levels_dbfs.values())
        return self._for_recorder[through_player]

    def _measure(self, position: int, through_player: bool, output: SweptOutput) -> HeardSweep:
        search = self._searches.setdefault((through_player, output), self._new_search(output, through_player))
        take = self._search(search, output, position, through_player, SWEEP_S)
        if take.heard:
            search.known_dbfs = search.level_dbfs
            check_latency(take.heard.start_s)
        try:
            return checked(*take)
        except MeasurementError as error:
            if error.code != NOT_HEARD:
                raise
            raise MeasurementError(error.code, f"{error.message} {search.remark()}".strip()) from None

    def _new_search(self, output: SweptOutput, through_player: bool) -> LevelSearch:
        """A level holds only for the output and the device that it was found with.

        The stored one is that of the profile's own loudspeakers. Our filter never raises a level, so a sweep through
        the player may start from the same, unless the player has a device of its own, which may lead anywhere.
        """
        config, known_dbfs = self._config, None
        if not (through_player and config.seat.player_device):
            if unfiltered := self._searches.get((False, output)):
                known_dbfs = unfiltered.known_dbfs
            elif output.kind == "loudspeaker":
                known_dbfs = KnownLevel().recall(config)
        search = level_search(config, known_dbfs, self._asked_dbfs)
        return replace(search, wanted_snr_db=WANTED_SNR_DB, min_snr_db=GOOD_SNR_DB)

    def _gain_at_array_db(self, output: SweptOutput) -> float:
        is_remote = any(loudspeaker.is_remote for loudspeaker in self._profile.model.loudspeakers)
        return CABINET_GAIN_DB if output.kind == "loudspeaker" and not is_remote else 0.0

    def _search(
        self, search: LevelSearch, output: SweptOutput, position: int | None, through_player: bool, duration_s: float
    ) -> _Take:
        """Sweep one output until the level is good. Returns the last take."""
        rate = self.card.sample_rate(position)

        def try_level(level_dbfs: float) -> tuple[LevelReading, _Take]:
            recording, heard = take = self._take(
                output, output.sweep(rate, level_dbfs, duration_s), position, through_player
            )
            if heard is None:
                return level_reading(recording[None], level_dbfs, None, distorted=False), take
            return level_reading(heard.stretch[None], level_dbfs, heard.snr_db, heard.third_harmonic > SATURATED), take

        return search.find(try_level)

    def _take(self, output: SweptOutput, sweep: Floats, position: int | None, through_player: bool) -> _Take:
        played = np.zeros((max(output.channels) + 1, len(sweep)), np.float32)
        played[list(output.channels)] = sweep
        try:
            recording = self._record(played, position, through_player)
        except MeasurementError as error:
            # A stereo player makes the subwoofer's signal itself. The loudspeakers came first, so the input works.
            if error.code == "device_channels" and through_player and output.kind != "loudspeaker":
                raise _MissingOutputError(NOT_HEARD, "The player has no channel for it.") from None
            if error.code == "device_channels" and output.kind == "subwoofer":
                complaint = f"names output {output.channels[0]}, which the card lacks. Channels count from 0."
                raise _bad_subwoofers(self._config, complaint) from None
            raise
        heard = hear(recording, sweep, self.card.sample_rate(position))
        if heard and not heard.missing_s:
            self._latencies_s[through_player] = max(heard.start_s, 0)
        elif self._latencies_s.pop(through_player, None) is not None and heard:  # It came later than the last one.
            return self._take(output, sweep, position, through_player)
        return _Take(recording, heard)

    def _record(self, played: Floats, position: int | None, through_player: bool) -> Floats:
        """[samples]. Until a take has shown the route's latency, the recording allows for the longest."""
        tail_s = PAUSE_S + self._latencies_s.get(through_player, MAX_LATENCY_S)
        self._before_sound(played.shape[1] / self.card.sample_rate(position) + tail_s)
        return self.card.record(played, tail_s, position, through_player)


class _MissingOutputError(MeasurementError):
    """The player has no such channel."""


def read_seat_recording(path: Path, config: Config, profile: Profile, through_player: bool = False) -> SeatSweep:
    """The responses in a recording of `SeatSweeper.play`. If it holds several runs of that, the last one counts.

    The level that was played is not known, but it is the same for all outputs, and for every `play` on one route.
    """
    outputs = swept_outputs(config, profile, through_player)
    recording, rate = _loudest_channel(path)
    turns = dict(zip(outputs, cut_turns(recording, rate, outputs), strict=True))

    def measure(output: SweptOutput) -> HeardSweep:
        heard = hear(turns[output], output.sweep(rate, 0.0), rate)
        return checked(recording, heard)

    return _collect(outputs, measure)


def read_foreign_recording(path: Path, excitation: Path) -> SeatSweep:
    """The response in a recording of any program's sweep, whose file is `excitation`."""
    recording, rate = _loudest_channel(path)
    sweep = _read_sweep(excitation, rate)
    heard = hear(recording, sweep, rate)
    check_speed(recording, heard, sweep, rate)
    heard = checked(recording, heard)
    return SeatSweep((SeatOutput(positions=(as_levels(heard.powers),)),), (heard.warning,) if heard.warning else ())


def _read_sweep(path: Path, sample_rate: int) -> Floats:
    """[samples] at this rate: the longest sound in a file. Raises InputError if that is no sweep through the bass."""
    played, rate = _loudest_channel(path)
    spans = sounding_spans(played, rate) if np.isfinite(played).all() else []
    first, end = max(spans, key=lambda span: span[1] - span[0], default=(0, 0))
    sound = played[first:end]
    if len(sound) >= MIN_FOREIGN_SWEEP_S * rate and np.mean(sound**2) > MIN_FOREIGN_POWER * np.max(sound**2):
        sweep = resample(sound, rate, sample_rate)
        low_hz, high_hz = played_band_hz(sweep, sample_rate)
        if 2 * low_hz < min(high_hz, BASS_TOP_HZ):
            return sweep
    raise InputError(
        "bad_excitation",
        f"{path} holds no sweep of {MIN_FOREIGN_SWEEP_S:g} s or more that spans an octave below {BASS_TOP_HZ:g} Hz. "
        "Give the signal that was played.",
    )


def _loudest_channel(path: Path) -> Audio:
    """A file's loudest channel, as [samples]. Two microphones are not mixed, since their treble would cancel."""
    samples, rate = read_audio(path)
    samples = samples.clip(-MAX_SAMPLE, MAX_SAMPLE)
    return Audio(samples[np.argmax(np.nan_to_num(samples).std(axis=1))], rate)


def _collect(outputs: Sequence[SweptOutput], measure: Callable[[SweptOutput], HeardSweep]) -> SeatSweep:
    """Measure each output. One that is not heard is only a warning, if another is."""
    measured, unheard, warnings = [], [], []
    for output in outputs:
        try:
            heard = measure(output)
        except MeasurementError as error:
            if error.code == NOT_HEARD:
                unheard.append(error)
                warnings.append(f"{output.title} was left out. {error.message}")
                continue
            if len(outputs) > 1 and error.code in FAULTS_OF_AN_OUTPUT:
                raise MeasurementError(error.code, f"{output.title}: {error.message}") from None
            raise
        positions = (as_levels(heard.powers),)
        measured.append(SeatOutput(name=output.name, channels=output.channels, kind=output.kind, positions=positions))
        if heard.warning and heard.warning not in warnings:
            warnings.append(heard.warning)
    if not measured:
        raise unheard[0]
    return SeatSweep(tuple(measured), tuple(warnings))
