"""The take in the open, which gives the direct path: the response from loudspeaker to microphones, with no room.

`hear_open` cuts the take's impulse response before the room's first echo. The direct sound's peak defines the moment of
emission for the whole profile, and every later take is timed against it by `align_take`.

Two things extend the direct path. An optional take on a table gives it as it is on furniture. And a model of the
driver, fitted to the open take, supplies the bass, which rings for longer than any gate can stay open.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.calibration.procedure import pulses
from wallsense.calibration.procedure.pulses import FADE, LEAD, MILLISECOND
from wallsense.dsp.bass.driver import Driver, fit_in_room, with_ringing
from wallsense.dsp.bass.measurement import EXPLANATIONS, find_obstacle, is_compressed
from wallsense.dsp.correction.biquad import filter_for
from wallsense.dsp.correction.equaliser import Correction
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
from wallsense.dsp.spectra import SIZE, correlation_peak, delay, to_working_rate, working_rate
from wallsense.dsp.sweep import swept_band_hz
from wallsense.dsp.take import Take

# The noise is read 20 to 40 ms before the strongest arrival. That arrival may be an echo, with the direct sound well
# ahead of it.
NOISE_SAMPLES = STRONGEST - np.arange(20 * MILLISECOND, 40 * MILLISECOND)
# Two thresholds for the direct sound's peak over the noise.
MIN_AUDIBLE_DB = 15.0  # The peaks of noise alone stay below this.
MIN_SNR_DB = 45.0  # Calibration needs this, since the echo of a wall behind is 30 to 40 dB below the direct sound.

MAX_GATE = 16 * MILLISECOND  # The longest gate after the direct sound. A cabinet has stopped ringing by then.
# The nearest that any surface may be. For a nearer one, the gate would cut off ringing as loud as a wall's echo.
MIN_CLEARANCE_M = 0.55
GATE_MARGIN_M = 0.1  # A surface is about this much further away than the gate that its echo closes would suggest.
DEAD_LEVEL = 0.05  # A capsule below this fraction of the median level is dead. No cabinet shades one by these 26 dB.
# The bandwidth that the direct sound needs, to time a take by. It is low, since a cabinet may keep its treble from
# its own microphones.
MIN_DIRECT_BANDWIDTH_HZ = 1200.0

# A housing can delay an echo by as much again as a converter does, so these fractions of an echo's delays are tried
# as the converters' lags.
LAG_FRACTIONS = (0.5, 1.0)
MAX_LAG_RESIDUAL = 0.7  # The lags are confirmed if they leave less than this fraction of the arrivals' variance.

MIN_TABLE_ECHO_DB = -20.0  # Relative to the direct sound. A weaker echo does no harm if the profile lacks it.
MAX_TABLE_DELAY = 3 * MILLISECOND  # After the direct sound. That is the echo of a table half a metre below the driver.

MAX_SWEEP_START_HZ = 50.0  # A sweep that starts above this shows too little of the driver's roll-off to fit it.
# A take has passed through our correction if that improves the driver's fit by more than this, in chi-squared.
MIN_CORRECTION_EVIDENCE = 4.0


@dataclass(frozen=True, eq=False)
class OpenTake:
    """What the take in the open has shown. Time zero is the emission, and times are in working samples."""

    device: DeviceModel  # the geometry alone
    temperature_c: float
    samples_per_m: float  # of sound's travel
    responses: Complexes  # [microphones, BINS]: the direct path and the room
    direct_path: Complexes  # [microphones, BINS]: the responses up to `gate`
    gate: int  # when the room's first echo begins
    snr_db: float  # of the direct sound's peak
    low_band: LowBand  # the bass of the responses, over a longer time
    lags: Floats  # [microphones]: by how much each channel was late. The spectra no longer hold these lags
    arrivals: Floats  # [microphones]: when each first heard the loudspeaker, less its flight time and its lag

    @property
    def distances_m(self) -> Floats:
        """From the loudspeaker to each microphone [microphones]."""
        distances_m: Floats = np.linalg.norm(self.device.microphones_m - self.device.loudspeaker.position_m, axis=1)
        return distances_m

    @property
    def flight_s(self) -> float:
        """The direct sound's mean flight time."""
        return float(self.distances_m.mean()) / speed_of_sound(self.temperature_c)

    @property
    def clearance_m(self) -> float:
        """Roughly the distance within which no surface was heard."""
        direct_m = float(self.distances_m.mean())
        return (self.gate / self.samples_per_m - (direct_m if direct_m > REMOTE_M else 0)) / 2

    def model(self) -> DeviceModel:
        """The device, calibrated with the gated direct path alone."""
        rate = self.device.sample_rate
        direct_path = pulses.for_profile(self.direct_path, self.gate, rate)
        calibration = Calibration(pulses.origin_sample(rate), self.temperature_c, direct_path=direct_path)
        return self.device.with_loudspeaker(calibration=calibration)

    def confirms_lags(self, delays: Floats) -> bool:
        """Whether the direct sound has these delays [microphones] too, as it must if they are the converters' lags."""
        arrivals, suspected = self._less_cabinet_delay(self.arrivals), self._less_cabinet_delay(delays)
        residual = min(np.sum((arrivals - fraction * suspected) ** 2) for fraction in LAG_FRACTIONS)
        return bool(residual < MAX_LAG_RESIDUAL * np.sum(arrivals**2))

    def _less_cabinet_delay(self, times: Floats) -> Floats:
        """Times [microphones] less the linear trend that any cabinet adds towards its rear and away from its driver."""
        places_m = self.device.microphones_m
        trends = np.column_stack(
            [np.ones(len(places_m)), places_m[:, 0], places_m @ self.device.loudspeaker.position_m]
        )
        residual: Floats = times - trends @ np.linalg.lstsq(trends, times, rcond=1e-5)[0]
        return residual

    def lag_notes(self) -> tuple[str, ...]:
        """A note for the user if any channel was late."""
        if not np.ptp(self.lags):
            return ()
        rate = self.device.sample_rate
        seen = lags_in_words(self.lags * rate / working_rate(rate), range(len(self.lags)))
        return (f"{seen} That delay is kept out of the profile, and each measurement corrects it.",)

    @property
    def notes(self) -> tuple[str, ...]:
        """What the user should know about this take."""
        return tuple(f"{note} Only the takes before a wall can time it exactly." for note in self.lag_notes())

    @cached_property
    def driver(self) -> Driver | None:
        """The model of the loudspeaker's bass, which is slow to fit and so is fitted only once.

        It is None if the sweep did not start low enough, or if the loudspeaker is far from the array.
        """
        starts_low_enough = np.interp(MAX_SWEEP_START_HZ, LOW_HZ, self.low_band.passband.real) >= 0.5
        return self.fit_driver() if starts_low_enough and self.distances_m.mean() <= REMOTE_M else None

    def fit_driver(self, through: Complexes | float = 1.0) -> Driver:
        """Fit the loudspeaker's bass, supposing that the sweep passed through this filter [LOW_HZ] on its way."""
        first_echo_s = self.gate / self.samples_per_m / speed_of_sound(self.temperature_c)
        return fit_in_room(self.low_band, self.flight_s, first_echo_s, through)


def hear_open(take: Take, device: DeviceModel, temperature_c: float) -> OpenTake:
    """Find the direct path in a take of one loudspeaker. Raises MeasurementError if the take must be repeated."""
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
    snr_db = _peak_over_noise_db(power)
    require_quiet(snr_db)

    # The direct sound is timed by the peak of its envelope, as the wall's echoes will be.
    timing = direct.alignment() * delay(-float(np.argmax(power[STRONGEST:][:FADE])))
    responses, arrival = segment.spectra * timing, round(flights.mean())
    gate = pulses.first_echo(pulses.envelope(responses), arrival, min(arrival + MAX_GATE, SIZE * 3 // 8))
    open_take = OpenTake(
        device=device,
        temperature_c=temperature_c,
        samples_per_m=samples_per_m,
        responses=responses,
        direct_path=pulses.gated(responses, -LEAD, gate),
        gate=gate,
        snr_db=snr_db,
        low_band=segment.low_band.filtered(timing * delay(STRONGEST), segment.rate),
        lags=direct.lags + segment.shifts,
        arrivals=direct.arrivals - direct.lags,
    )

    levels = np.linalg.norm(pulses.in_band(open_take.direct_path), axis=1) * (flights + 1)  # as if equally far away
    _require_working(np.flatnonzero(levels < DEAD_LEVEL * np.median(levels)).tolist())
    align_take(take, open_take.model(), temperature_c)  # for the measurement's own checks of each channel
    if open_take.clearance_m < MIN_CLEARANCE_M and flights.mean() < REMOTE_M * samples_per_m:
        raise MeasurementError(
            "not_in_the_open",
            f"Something about {open_take.clearance_m + GATE_MARGIN_M:.1f} m away echoes. Put the device on a stand, "
            "1 m or more from the floor, the walls, the furniture and yourself.",
        )
    return open_take


def align_take(take: Take, device: DeviceModel, temperature_c: float) -> Alignment:
    """Screen and time a take against the device's direct path, as a measurement would, but with two differences.

    A faulty microphone is refused and not left out, since its fault would stay in the profile. And the capsules keep
    their own gains, since they are the very capsules of the open take.
    """
    alignment = preprocess_take(take, device, speed_of_sound(temperature_c), MIN_DIRECT_BANDWIDTH_HZ)
    in_use = alignment.device.microphones_m
    _require_working([i for i, position in enumerate(device.microphones_m) if not (in_use == position).all(1).any()])
    gains = np.abs(alignment.direct.sensitivities) / alignment.direct.level
    return replace(alignment, responses=alignment.responses * gains.astype(np.float32)[:, None])


def require_quiet(snr_db: float) -> None:
    """Raise unless the direct sound's peak is far enough above the noise for a calibration."""
    if snr_db < MIN_AUDIBLE_DB:
        raise MeasurementError(
            "no_direct_sound",
            "The microphones did not hear the loudspeaker. Check that no switch mutes them, that it plays, that it "
            "plays this excitation, and that echo cancelling is off.",
        )
    if snr_db < MIN_SNR_DB:
        raise MeasurementError(
            "too_noisy",
            f"The direct sound is {snr_db:.0f} dB above the noise, and calibration needs {MIN_SNR_DB:.0f} dB. "
            "Quieten the room, or turn the loudspeaker up.",
        )


def _require_working(faulty_microphones: list[int]) -> None:
    if faulty_microphones:
        raise MeasurementError(
            "faulty_microphone",
            f"Microphone {', '.join(map(str, faulty_microphones))} is dead, noisy or covered. Calibration needs them "
            "all: run `wallsense doctor`.",
        )


def _peak_over_noise_db(power: Floats) -> float:
    """The signal-to-noise ratio of an envelope [SIZE] whose strongest arrival is at STRONGEST."""
    noise = float(np.mean(power[NOISE_SAMPLES]))
    return 10 * float(np.log10(1 + power.max() / (noise + 1e-12 * power.max() + 1e-300)))


def hear_table(take: Take, open_take: OpenTake) -> Complexes | None:
    """The direct path with a table's echo [microphones, BINS], on the open take's time origin and level.

    Returns None if the table's echo is too faint to matter.
    """
    responses = align_take(take, open_take.model(), open_take.temperature_c).responses
    latest = round(float(open_take.distances_m.mean()) * open_take.samples_per_m) + MAX_TABLE_DELAY
    echo_power = pulses.envelope(responses - open_take.direct_path)[:latest]
    if 10 * np.log10(echo_power.max() / pulses.envelope(open_take.direct_path).max()) < MIN_TABLE_ECHO_DB:
        return None
    longest_gate = max(open_take.gate, latest + MAX_TABLE_DELAY)
    gate = pulses.first_echo(pulses.envelope(responses), int(np.argmax(echo_power)), longest_gate)
    return pulses.gated(responses, -LEAD, gate)


def with_table(model: DeviceModel, on_table: Complexes, open_take: OpenTake) -> DeviceModel:
    """Add what `hear_table` returned to a model.

    The wall takes may have inverted a channel of the model's direct path, or removed a lag from it. Whatever they
    changed is found by correlation with the open take, and is done to the take on the table too.
    """
    calibration = model.loudspeaker.calibration
    assert calibration.direct_path is not None, "the open take gives one"
    fitted = to_working_rate(calibration.direct_path, calibration.origin_sample, model.sample_rate)
    peak = correlation_peak(fitted * open_take.direct_path.conj(), pulses.OVERSAMPLING, either_sign=True)
    lags, signs = peak.lag, np.sign(peak.height)
    stored = pulses.for_profile(on_table * (signs[:, None] * delay(lags)), open_take.gate, model.sample_rate)
    return model.with_loudspeaker(calibration=replace(calibration, on_table=stored))


def with_bass(model: DeviceModel, open_take: OpenTake) -> DeviceModel:
    """Continue a model's direct path past its gate with the fitted driver's ringing, which holds no room modes."""
    calibration, driver, low_band = model.loudspeaker.calibration, open_take.driver, open_take.low_band
    gated, on_table = calibration.direct_path, calibration.on_table
    if gated is None or driver is None:
        return model
    direct_path = with_ringing(gated, calibration.origin_sample, model.sample_rate, driver, low_band.passband.real)
    if on_table is not None:
        table_echo = np.pad(on_table - gated, ((0, 0), (0, direct_path.shape[1] - gated.shape[1])))
        on_table = direct_path + table_echo
    sweep_start_hz, _ = swept_band_hz(model.loudspeaker.range_hz)
    calibration = replace(
        calibration,
        direct_path=direct_path,
        on_table=on_table,
        bass_model=driver.named,
        bass_obstacle="compressor" if is_compressed(low_band, sweep_start_hz, open_take.flight_s) else None,
    )
    return model.with_loudspeaker(calibration=calibration)


def bass_notes(model: DeviceModel) -> list[str]:
    """A note with the reason and the remedy, if measurements will not be able to measure this loudspeaker's bass."""
    obstacle = find_obstacle(model)
    return [f"{EXPLANATIONS[obstacle].warning} {EXPLANATIONS[obstacle].remedy}"] if obstacle else []


def check_uncorrected(open_take: OpenTake, published: Correction) -> None:
    """Raise if the take passed through the player's correction, which the profile would keep as the loudspeaker's."""
    correction = filter_for(published, open_take.device.loudspeaker.outputs)
    if correction is None or open_take.driver is None:
        return
    if open_take.fit_driver(through=correction(LOW_HZ)).misfit + MIN_CORRECTION_EVIDENCE < open_take.driver.misfit:
        raise MeasurementError(
            "through_correction",
            "The sweep passes through wallsense's own correction, which the profile would take for the loudspeaker's "
            "response. Run `wallsense correct --off`, or take the exported filter out of the player, and calibrate "
            "again.",
        )
