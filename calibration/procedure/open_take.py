"""The take in the open, which gives the direct path.

The optional take on a bare table, which gives the direct path as it is on furniture.

What the take in the open says of the loudspeaker's bass: its own response, and whether it can be measured.
"""

from dataclasses import dataclass, replace

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.calibration.procedure import pulses
from wallsense.calibration.procedure.pulses import FADE, LEAD, MILLISECOND
from wallsense.dsp.bass.checks import EXPLANATIONS, find_obstacle, is_compressed
from wallsense.dsp.bass.driver import Driver, fit_in_room, with_ringing
from wallsense.dsp.correction.design import Correction
from wallsense.dsp.deconvolution import deconvolve
from wallsense.dsp.device import REMOTE_M, Calibration, DeviceModel
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.geometry import speed_of_sound
from wallsense.dsp.preprocessing.alignment import Alignment
from wallsense.dsp.preprocessing.channel_checks import lags_in_words
from wallsense.dsp.preprocessing.direct_sound import find_unknown_direct_sound
from wallsense.dsp.preprocessing.inputs import preprocess_take
from wallsense.dsp.preprocessing.root_cause import check_speed, root_cause
from wallsense.dsp.preprocessing.screening import screen
from wallsense.dsp.preprocessing.segment import LOW_HZ, STRONGEST, LowBand, cut_segment
from wallsense.dsp.spectra import SIZE, delay, to_working_rate, working_rate
from wallsense.dsp.sweep import swept_band_hz
from wallsense.dsp.take import Take

NOISE = STRONGEST - np.arange(20 * MILLISECOND, 40 * MILLISECOND)  # the direct sound may lie well ahead of an echo
LONGEST_GATE = 16 * MILLISECOND  # a cabinet has stopped ringing by then
MIN_CLEARANCE_M = 0.55  # with less, the gate would cut off ringing that is as loud as a wall's echo
GATE_AHEAD_M = 0.1  # the gate closes about this far short of what echoes
DEAD_SHARE = 0.05  # of the median capsule's level: a cabinet shades one by less than these 26 dB
MIN_DIRECT_BANDWIDTH_HZ = 1200.0  # enough to time a take by: a cabinet may keep its treble from its own microphones
AUDIBLE_DB = 15.0  # the peaks of noise alone stay below this
LAG_SHARES = (0.5, 1.0)  # of an echo's delays that may be lags: the housing can add as much again
MAX_UNEXPLAINED = 0.7  # of the variance of the arrivals, once lags that the direct sound shows are taken out
MIN_SIGNAL_TO_NOISE_DB = 45.0  # of the direct sound's peak: the echo of a wall behind is 30 to 40 dB below it


@dataclass(frozen=True, slots=True, eq=False)
class OpenTake:
    """Spectra [microphones, BINS] with the emission at time zero. Times are in working samples."""

    device: DeviceModel  # the geometry alone
    temperature_c: float
    samples_per_m: float
    heard: Complexes  # with the room
    direct_path: Complexes  # without it
    gate: int  # where the room begins
    signal_to_noise_db: float
    notes: tuple[str, ...]  # for the user
    low_band: LowBand  # of `heard`
    lags: Floats  # [microphones]: by how much each channel was late. That has been taken out
    arrivals: Floats  # [microphones]: when each first heard the loudspeaker, less its flight and its lag

    @property
    def flights_m(self) -> Floats:
        lengths: Floats = np.linalg.norm(self.device.microphones_m - self.device.loudspeaker.position_m, axis=1)
        return lengths

    @property
    def clearance_m(self) -> float:
        """No surface was heard nearer than about this."""
        direct_m = float(self.flights_m.mean())
        return (self.gate / self.samples_per_m - (direct_m if direct_m > REMOTE_M else 0)) / 2

    def shows(self, lags: Floats) -> bool:
        """Whether the direct sound bears out these lags [microphones], which something else has suggested."""
        heard, suggested = self._less_slope(self.arrivals), self._less_slope(lags)
        left = min(np.sum((heard - share * suggested) ** 2) for share in LAG_SHARES)
        return bool(left < MAX_UNEXPLAINED * np.sum(heard**2))

    def _less_slope(self, times: Floats) -> Floats:
        """Times [microphones] less the delay that any cabinet adds towards its rear, and away from its driver."""
        places_m = self.device.microphones_m
        slopes = np.column_stack(
            [np.ones(len(places_m)), places_m[:, 0], places_m @ self.device.loudspeaker.position_m]
        )
        left: Floats = times - slopes @ np.linalg.lstsq(slopes, times, rcond=1e-5)[0]
        return left

    def lag_notes(self) -> tuple[str, ...]:
        """A lag that stayed in the direct path would hide in every later take."""
        if not np.ptp(self.lags):
            return ()
        rate = self.device.sample_rate
        seen = lags_in_words(self.lags * rate / working_rate(rate), range(len(self.lags)))
        return (f"{seen} That delay is kept out of the profile, and each measurement corrects it.",)

    def model(self) -> DeviceModel:
        """The device as far as this take describes it."""
        rate = self.device.sample_rate
        direct_path = pulses.stored(self.direct_path, self.gate, rate)
        known = Calibration(pulses.origin_sample(rate), self.temperature_c, direct_path=direct_path)
        return self.device.with_loudspeaker(calibration=known)


def hear_open(take: Take, device: DeviceModel, temperature_c: float) -> OpenTake:
    """Gate the direct path before the first echo. Its peak defines the moment of emission for the whole profile."""
    try:
        take = screen(take)
        check_speed(take)
        return _gate_direct_path(take, device.with_loudspeaker(calibration=Calibration()), temperature_c)
    except MeasurementError as refusal:
        raise root_cause(take, refusal) from None


def _gate_direct_path(take: Take, device: DeviceModel, temperature_c: float) -> OpenTake:
    segment = cut_segment(deconvolve(take))
    samples_per_m = segment.rate / speed_of_sound(temperature_c)
    flights = np.linalg.norm(device.microphones_m - device.loudspeaker.position_m, axis=1) * samples_per_m
    direct = find_unknown_direct_sound(segment, delay(flights))
    power = pulses.envelope(segment.spectra * direct.alignment() * delay(STRONGEST - flights))
    signal_to_noise_db = peak_over_noise_db(power)
    require_quiet(signal_to_noise_db)

    timing = direct.alignment() * delay(-float(np.argmax(power[STRONGEST:][:FADE])))  # as the wall takes are timed
    heard, arrival = segment.spectra * timing, round(flights.mean())
    gate = pulses.first_echo(pulses.envelope(heard), arrival, min(arrival + LONGEST_GATE, SIZE * 3 // 8))
    direct_path = pulses.between(heard, -LEAD, gate)
    lags, arrivals = direct.lags + segment.shifts, direct.arrivals - direct.lags
    low_band = segment.low_band.filtered(timing * delay(STRONGEST), segment.rate)
    result = OpenTake(
        device, temperature_c, samples_per_m, heard, direct_path, gate, signal_to_noise_db, (), low_band, lags, arrivals
    )
    levels = np.linalg.norm(pulses.in_band(direct_path), axis=1) * (flights + 1)
    _require_working(np.flatnonzero(levels < DEAD_SHARE * np.median(levels)).tolist())
    sound(take, result.model(), temperature_c)
    if result.clearance_m < MIN_CLEARANCE_M and flights.mean() < REMOTE_M * samples_per_m:
        raise MeasurementError(
            "not_in_the_open",
            f"Something about {result.clearance_m + GATE_AHEAD_M:.1f} m away echoes. Put the device on a stand, "
            "1 m or more from the floor, the walls, the furniture and yourself.",
        )
    rough = "Only the takes before a wall can time it exactly."
    return replace(result, notes=tuple(f"{note} {rough}" for note in result.lag_notes()))


def sound(take: Take, device: DeviceModel, temperature_c: float) -> Alignment:
    """Screen and time a take as the wall finder would, but accept no faulty capsule: it would stay in the profile.

    The capsules are those of the open take, so their gains are left as they are.
    """
    alignment = preprocess_take(take, device, speed_of_sound(temperature_c), MIN_DIRECT_BANDWIDTH_HZ)
    in_use = alignment.device.microphones_m
    _require_working([i for i, position in enumerate(device.microphones_m) if not (in_use == position).all(1).any()])
    gains = np.abs(alignment.direct.sensitivities) / alignment.direct.level
    return replace(alignment, responses=alignment.responses * gains.astype(np.float32)[:, None])


def _require_working(faulty: list[int]) -> None:
    if faulty:
        raise MeasurementError(
            "faulty_microphone",
            f"Microphone {', '.join(map(str, faulty))} is dead, noisy or covered. Calibration needs them all: run "
            "`wallsense doctor`.",
        )


def peak_over_noise_db(power: Floats) -> float:
    """From the envelope of a segment."""
    noise = float(np.mean(power[NOISE]))
    return 10 * float(np.log10(1 + power.max() / (noise + 1e-12 * power.max() + 1e-300)))


def require_quiet(signal_to_noise_db: float) -> None:
    if signal_to_noise_db < AUDIBLE_DB:
        raise MeasurementError(
            "no_direct_sound",
            "The microphones did not hear the loudspeaker. Check that no switch mutes them, that it plays, that it "
            "plays this excitation, and that echo cancelling is off.",
        )
    if signal_to_noise_db < MIN_SIGNAL_TO_NOISE_DB:
        raise MeasurementError(
            "too_noisy",
            f"The direct sound is {signal_to_noise_db:.0f} dB above the noise, and calibration needs "
            f"{MIN_SIGNAL_TO_NOISE_DB:.0f} dB. Quieten the room, or turn the loudspeaker up.",
        )


MIN_ECHO_DB = -20.0  # beside the direct sound: less does no harm unmodelled
LATEST_ECHO = 3 * MILLISECOND  # after the direct sound: by way of a table half a metre below the driver
UNHEARD = (
    "The take on the table was left out, since it hardly differs from the open one. A driver that fires upward hears "
    "little of its table, and needs no such take."
)


def hear_table(take: Take, open_take: OpenTake) -> Complexes | None:
    """The direct path with its table [microphones, BINS], on the open take's time origin and level. None if unheard."""
    heard = sound(take, open_take.model(), open_take.temperature_c).responses
    early = round(float(open_take.flights_m.mean()) * open_take.samples_per_m) + LATEST_ECHO
    echo = pulses.envelope(heard - open_take.direct_path)[:early]
    if 10 * np.log10(echo.max() / pulses.envelope(open_take.direct_path).max()) < MIN_ECHO_DB:
        return None
    gate = pulses.first_echo(pulses.envelope(heard), int(np.argmax(echo)), max(open_take.gate, early + LATEST_ECHO))
    return pulses.between(heard, -LEAD, gate)


def with_table(model: DeviceModel, on_table: Complexes, open_take: OpenTake) -> DeviceModel:
    """The takes before the wall may have turned a capsule over in `model`, or taken out a lag. The table's follows."""
    known = model.loudspeaker.calibration
    assert known.direct_path is not None, "the open take gives one"
    fitted = to_working_rate(known.direct_path, known.origin_sample, model.sample_rate)
    likeness, moments = pulses.correlation(fitted * open_take.direct_path.conj())
    peaks = np.argmax(np.abs(likeness), 1)
    changes = np.sign(likeness[np.arange(len(peaks)), peaks, None]) * delay(moments[peaks])
    stored = pulses.stored(on_table * changes, open_take.gate, model.sample_rate)
    return model.with_loudspeaker(calibration=replace(known, on_table=stored))


REACHED_HZ = 50.0  # a sweep that begins above it shows too little of the driver's roll-off
THROUGH_PRICE = 4.0  # in chi-squared: how much better a take must fit with our filter in its path


def with_bass(model: DeviceModel, open_take: OpenTake) -> DeviceModel:
    """The direct path goes on past its gate as a model of the driver does, so the room's modes stay out of it."""
    known, heard = model.loudspeaker.calibration, open_take.low_band
    if known.direct_path is None or not _shows_driver(open_take):
        return model
    driver = _fit(open_take)
    whole = with_ringing(known.direct_path, known.origin_sample, model.sample_rate, driver, heard.passband.real)
    after = ((0, 0), (0, whole.shape[1] - known.direct_path.shape[1]))
    on_table = None if known.on_table is None else whole + np.pad(known.on_table - known.direct_path, after)
    obstacle = (
        "compressor"
        if is_compressed(heard, swept_band_hz(model.loudspeaker.range_hz)[0], _flight_s(open_take))
        else None
    )
    known = replace(known, direct_path=whole, on_table=on_table, bass_model=driver.named, bass_obstacle=obstacle)
    return model.with_loudspeaker(calibration=known)


def bass_notes(model: DeviceModel) -> list[str]:
    """Why this loudspeaker's bass will not be measured, and what to do about it. Nothing, if it will be."""
    obstacle = find_obstacle(model)
    return [f"{EXPLANATIONS[obstacle].warning} {EXPLANATIONS[obstacle].remedy}"] if obstacle else []


def check_uncorrected(open_take: OpenTake, published: Correction) -> None:
    """Raise if the take passed the filter that the player has. The profile would keep it as part of the loudspeaker."""
    ours = published.filter_for(open_take.device.loudspeaker.outputs)
    if ours is None or not _shows_driver(open_take):
        return
    if _fit(open_take, ours(LOW_HZ)).misfit + THROUGH_PRICE < _fit(open_take).misfit:
        raise MeasurementError(
            "through_correction",
            "The sweep passes through wallsense's own correction, which the profile would take for the loudspeaker's "
            "response. Run `wallsense correct --off`, or take the exported filter out of the player, and calibrate "
            "again.",
        )


def _shows_driver(open_take: OpenTake) -> bool:
    reaches_down = np.interp(REACHED_HZ, LOW_HZ, open_take.low_band.passband.real) >= 0.5
    return bool(reaches_down and open_take.flights_m.mean() <= REMOTE_M)


def _fit(open_take: OpenTake, through: Complexes | float = 1.0) -> Driver:
    first_echo_s = open_take.gate / open_take.samples_per_m / speed_of_sound(open_take.temperature_c)
    return fit_in_room(open_take.low_band, _flight_s(open_take), first_echo_s, through)


def _flight_s(open_take: OpenTake) -> float:
    return float(open_take.flights_m.mean()) / speed_of_sound(open_take.temperature_c)
