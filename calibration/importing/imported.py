"""Another program's measurement, gated and brought onto an even circle. Its time origin and level are still its own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from wallsense.calibration.importing.reading import NEEDED_BAND_HZ, Reading
from wallsense.calibration.procedure import circle, pulses
from wallsense.calibration.procedure.pulses import LEAD, MILLISECOND
from wallsense.calibration.procedure.wall_take import LONGEST_PULSE
from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.spectra import NOMINAL_RATE, SHORT, SIZE, delay, resized, to_working_rate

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
