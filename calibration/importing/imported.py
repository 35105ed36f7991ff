"""Another program's measurement, gated and brought onto an even circle. Its time origin and level are still its own.

Put an imported directivity on the direct path's time origin and level.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.calibration.importing.reading import NEEDED_BAND_HZ, Reading
from wallsense.calibration.procedure import circle, pulses
from wallsense.calibration.procedure.fit import (
    PARALLAX_LOG_ODDS,
    Fit,
    at_one_metre,
    in_one_polarity,
    in_step,
    rays_deg,
    tape_error,
    tilts_deg,
    with_directivity,
)
from wallsense.calibration.procedure.open_take import OpenTake
from wallsense.calibration.procedure.pulses import LEAD, MILLISECOND
from wallsense.calibration.procedure.wall_take import LONGEST_PULSE, WallTake
from wallsense.dsp import fft
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.geometry import speed_of_sound
from wallsense.dsp.report import Wall
from wallsense.dsp.spectra import NOMINAL_RATE, SHORT, SHORT_BINS, SIZE, delay, resized, to_working_rate

LOOK_BACK_S = 0.06  # from the strongest arrival, which may be the front's beam, back from a far wall
ONSET_SHARE = 1e-3  # of the strongest power: behind a loudspeaker, the room can be 25 dB above the direct sound
ONSET_OVER_NOISE = 30.0  # in power: noise alone peaks at a fifth of that
LONGEST_STEP = 3 * MILLISECOND // 2  # between the arrivals at neighbouring angles, if they share a time origin
LONGEST_SPREAD = 3 * MILLISECOND  # between any two: a cabinet of half a metre
ALIKE_SHARE = 1e-3  # peaks this alike were made so
FLAT_DB = 0.1  # from 1 to 6 kHz: no loudspeaker is that flat
END_SAMPLES = 4
NORMALISED_TO_FRONT = (
    "The front's response is perfectly flat, so the set seems normalised to its front (on-axis). That removes the "
    "loudspeaker's own response, which the wall finder needs. Export it again without normalising."
)


@dataclass(frozen=True, slots=True, eq=False)
class Imported:
    azimuths_deg: Floats  # at even steps from the front
    spectra: Complexes  # [angles, SHORT_BINS], with the first arrival near time zero
    notes: tuple[str, ...]


def prepare(measured: Sequence[tuple[float, Reading]], *, clockwise: bool, gate_ms: float | None) -> Imported:
    """`gate_ms` counts from the earliest arrival. Without it, the gate closes before the first echo that is found."""
    by_azimuth = {round((-angle if clockwise else angle) % 360, 2) % 360: item for angle, item in reversed(measured)}
    azimuths = np.array(sorted(by_azimuth))
    readings = [_without_dc(by_azimuth[azimuth]) for azimuth in azimuths]
    rows, around = circle.completed(azimuths)
    notes = circle.coverage_notes(azimuths)
    if repeats := len(measured) - len(azimuths):
        notes.append(f"Where a direction is given twice, such as 180° and -180°, the first is used ({repeats} in all).")

    prompt, arrivals = (np.array(column) for column in zip(*map(_from_arrival, readings), strict=True))
    arrivals -= arrivals.min()
    apart = np.abs(np.diff(arrivals[rows])).max() > LONGEST_STEP or arrivals.max() > LONGEST_SPREAD
    if apart or arrivals.max() < 0.5 or not all(reading.timed for reading in readings):
        arrivals[:] = 0
        notes.append(
            "The angles share no time origin, so each was taken to arrive at once. The distance to a wall behind "
            "the loudspeaker may be long by half the way round the cabinet."
        )
    peaks = np.array([np.abs(reading.samples).max() for reading in readings])
    if np.ptp(peaks) < ALIKE_SHARE * peaks.max():
        notes.append("Every angle has the same peak. If each was normalised, export them again without that.")
    if _is_flat(prompt[np.argmin(np.minimum(azimuths, 360 - azimuths))]):
        notes.append(NORMALISED_TO_FRONT)

    spectra = prompt * delay(arrivals)
    if gate_ms is None:
        powers = np.stack([pulses.envelope(row[None]) for row in spectra])
        shares = powers / powers[np.arange(len(powers)), arrivals.round().astype(int), None]
        stop = pulses.first_echo(shares.mean(0), round(arrivals.max()), LONGEST_PULSE)
    else:
        stop = min(round(gate_ms * MILLISECOND), LONGEST_PULSE)
    notes.insert(0, f"Imported {len(azimuths)} angles, gated at {stop / MILLISECOND:.1f} ms.")
    gated = resized(pulses.between(spectra / peaks.max(), -LEAD // 2, stop), SHORT)[rows]
    even = circle.even_circle(azimuths)
    return Imported(even, circle.resample(around, gated[:, None], circle.lags_of(gated), even)[:, 0], tuple(notes))


def _is_flat(spectrum: Complexes) -> bool:
    hz = pulses.frequencies_hz(SIZE)
    levels = np.abs(spectrum[(hz >= NEEDED_BAND_HZ[0]) & (hz <= NEEDED_BAND_HZ[1])])
    return bool(levels.max() < levels.min() * 10 ** (FLAT_DB / 20))


def _without_dc(reading: Reading) -> Reading:
    """DC would start with a step. It is the level at the start, as far as the rest of the response bears that out.

    The median alone will not do: in a short response it is the ringing's, and taking it off would make a step.
    """
    samples = reading.samples
    start, *rest = (float(np.median(part)) for part in (samples[:END_SAMPLES], samples, samples[-END_SAMPLES:]))
    return replace(reading, samples=samples - float(np.clip(start, min(0, *rest), max(0, *rest))))


def _from_arrival(reading: Reading) -> tuple[Complexes, float]:
    """The spectrum [BINS] with its first arrival at time zero, and that arrival's own time in working samples."""
    samples, rate = reading.samples, reading.sample_rate
    middle = max(int(np.argmax(np.abs(np.diff(samples)))) - round(LOOK_BACK_S * rate / 2), 0)
    power = np.roll(pulses.envelope(to_working_rate(samples, middle, rate)[None]), SIZE // 4)
    noise = float(np.median(power[: SIZE // 32]))
    threshold = min(max(ONSET_SHARE * power.max(), ONSET_OVER_NOISE * noise), power.max())
    arrival = max(middle + round((pulses.first_peak(power, threshold) - SIZE // 4) * rate / NOMINAL_RATE), 0)
    return to_working_rate(samples, arrival, rate), (reading.start_s + arrival / rate) * NOMINAL_RATE


OVERSAMPLING = 16
MIN_LIKENESS = 0.5  # the share of the echo's energy that the import explains; another loudspeaker's explains less
TURN_SD_DEG = 2.0  # of an echo from its label: the hand and the housing together
DAMPING = 1e-3  # of the strongest band's power: a weaker band keeps the gain of the whole


def anchor_to_wall(imported: Imported, open_take: OpenTake, takes: Sequence[WallTake]) -> Fit:
    """The wall's echo also shows how the capsules differ from the microphone that measured the import."""
    noted = open_take.lags.any()  # the open take has said so itself
    open_take, takes = in_step(*in_one_polarity(open_take, takes))
    walls = tuple(Wall(take.taped.distance_m, take.apparent_deg) for take in takes)
    heard = np.stack([at_one_metre(take, wall, open_take).mean(0) for take, wall in zip(takes, walls, strict=True)])
    expected = _at(imported, np.array([take.taped.azimuth_deg for take in takes]))
    shift = _delay_and_gain(heard, expected)
    heard, expected = pulses.in_band(heard), pulses.in_band(expected) * shift
    expected *= delay(np.array([_lag(*pair)[0] for pair in zip(heard, expected, strict=True)]), SHORT)  # the hand's

    hats = pulses.smooth_bands(SHORT)
    power = hats @ np.sum(np.abs(expected) ** 2, 0)
    damping = DAMPING * power.max()
    colour = ((hats @ np.sum(heard * expected.conj(), 0) + damping) / (power + damping)) @ hats
    likeness = 1 - np.sum(np.abs(heard - expected * colour) ** 2) / np.sum(np.abs(heard) ** 2)
    if likeness < MIN_LIKENESS:
        cause = "Check that it is this loudspeaker's, and that its 0° is the device's front."
        raise MeasurementError(
            "import_mismatch",
            f"The imported directivity explains only {max(likeness, 0):.0%} of the wall's echo. "
            + (NORMALISED_TO_FRONT if NORMALISED_TO_FRONT in imported.notes else cause),
        )
    directivity = imported.spectra * shift * colour
    tape = tape_error(open_take, imported.azimuths_deg, directivity)
    return Fit(
        with_directivity(open_take.model(), directivity, None, _has_parallax(imported, open_take, takes)),
        tape,
        (*(() if noted else open_take.lag_notes()), *imported.notes),
    )


def anchor_to_direct_path(imported: Imported, model: DeviceModel) -> Fit:
    """With no take before a wall, match the direct sound: the profile's own or, failing that, a click."""
    known, rate = model.loudspeaker.calibration, model.sample_rate
    lengths_m = np.linalg.norm(model.microphones_m - model.loudspeaker.position_m, axis=1)
    heard = np.ones((len(lengths_m), SHORT_BINS), np.complex128)
    if known.direct_path is not None:
        flights = lengths_m / speed_of_sound(known.temperature_c) * NOMINAL_RATE
        spectra = to_working_rate(known.direct_path, known.origin_sample, rate) * delay(-flights)
        heard = resized(spectra, SHORT) * np.maximum(lengths_m, 0.01)[:, None]
        padded = np.pad(known.direct_path, ((0, 0), (pulses.origin_sample(rate), 0)))
        model = model.with_loudspeaker(calibration=replace(known, direct_path=padded[:, known.origin_sample :]))
    sides = rays_deg(model, imported.azimuths_deg, imported.spectra)
    shift = _delay_and_gain(np.concatenate([heard, heard]), _at(imported, sides.ravel()))
    note = "No take before a wall timed the import, so every distance may be off by a few centimetres."
    return Fit(with_directivity(model, imported.spectra * shift), None, (*imported.notes, note))


def _has_parallax(imported: Imported, open_take: OpenTake, takes: Sequence[WallTake]) -> bool:
    tilts = tilts_deg(imported.azimuths_deg, circle.lags_of(imported.spectra), takes, open_take)
    turns = np.array([take.apparent_deg - take.taped.azimuth_deg for take in takes])
    return bool(np.sum(turns**2 - (turns - tilts) ** 2) / (2 * TURN_SD_DEG**2) + PARALLAX_LOG_ODDS > 0)


def _at(imported: Imported, azimuths_deg: Floats) -> Complexes:
    lags = circle.lags_of(imported.spectra)
    return circle.resample(imported.azimuths_deg, imported.spectra[:, None], lags, azimuths_deg)[:, 0]


def _delay_and_gain(heard: Complexes, expected: Complexes) -> Complexes:
    """The filter, flat and of either polarity, that best takes one set of pulses [pulses, bins] to another."""
    heard, expected = pulses.in_band(heard), pulses.in_band(expected)
    lag, sign = _lag(heard, expected)
    shift: Complexes = sign * np.linalg.norm(heard) / np.linalg.norm(expected) * delay(lag, SHORT)
    return shift


def _lag(heard: Complexes, expected: Complexes) -> tuple[float, float]:
    size = SHORT * OVERSAMPLING
    likeness = fft.irfft(np.atleast_2d(heard * expected.conj()).sum(0), size)
    best = np.argmax(np.abs(likeness))
    return float(pulses.times(size)[best]) / OVERSAMPLING, float(np.sign(likeness[best]))
