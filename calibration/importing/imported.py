"""Another program's measurement, gated and brought onto an even circle. Its time origin and level are still its own."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wallsense.calibration.importing.reading import Reading
from wallsense.calibration.procedure import circle, pulses
from wallsense.calibration.procedure.pulses import LEAD, MILLISECOND
from wallsense.calibration.procedure.wall_take import LONGEST_PULSE
from wallsense.dsp.arrays import Complexes, Floats
from wallsense.dsp.preprocessing.segment import NOMINAL_RATE, SHORT, SIZE, delay, resized

LOOK_BACK_S = 0.06  # from the strongest arrival, which may be the front's beam, back from a far wall
ONSET_SHARE = 1e-3  # of the strongest power: behind a loudspeaker, the room can be 25 dB above the direct sound
ONSET_OVER_NOISE = 30.0  # in power: noise alone peaks at a fifth of that
LONGEST_STEP = 3 * MILLISECOND // 2  # between the arrivals at neighbouring angles, if they share a time origin
LONGEST_SPREAD = 3 * MILLISECOND  # between any two: a cabinet of half a metre
ALIKE_SHARE = 1e-3  # peaks this alike were made so


@dataclass(frozen=True, slots=True, eq=False)
class Imported:
    azimuths_deg: Floats  # at even steps from the front
    spectra: Complexes  # [angles, SHORT_BINS], with the first arrival near time zero
    notes: tuple[str, ...]


def prepare(measured: Sequence[tuple[float, Reading]], *, clockwise: bool, gate_ms: float | None) -> Imported:
    """`gate_ms` counts from the earliest arrival. Without it, the gate closes before the first echo that is found."""
    by_azimuth = {round((-angle if clockwise else angle) % 360, 2) % 360: item for angle, item in reversed(measured)}
    azimuths = np.array(sorted(by_azimuth))
    readings = [by_azimuth[azimuth] for azimuth in azimuths]
    rows, around = circle.completed(azimuths)
    notes = circle.coverage_notes(azimuths)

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


def _from_arrival(reading: Reading) -> tuple[Complexes, float]:
    """The spectrum [BINS] with its first arrival at time zero, and that arrival's own time in working samples."""
    samples, rate = reading.samples - np.median(reading.samples), reading.sample_rate  # DC would start with a step
    middle = max(int(np.argmax(np.abs(np.diff(samples)))) - round(LOOK_BACK_S * rate / 2), 0)
    power = np.roll(pulses.envelope(pulses.loaded(samples, middle, rate)[None]), SIZE // 4)
    noise = float(np.median(power[: SIZE // 32]))
    threshold = min(max(ONSET_SHARE * power.max(), ONSET_OVER_NOISE * noise), power.max())
    arrival = max(middle + round((pulses.first_peak(power, threshold) - SIZE // 4) * rate / NOMINAL_RATE), 0)
    return pulses.loaded(samples, arrival, rate), (reading.start_s + arrival / rate) * NOMINAL_RATE
