"""Turn a solved scene into the take that a sound card would record, and calibrate a device from such takes.

The wave solver gives only the first few metres of sound path. This module adds the room's diffuse reverberation, the
responses of the driver and the capsules, and the card's latency and noise.
"""

from collections.abc import Sequence

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft, rfftfreq
from simulators.delays import delay_spectra
from simulators.homes.cabinets import SAMPLE_RATE
from simulators.homes.places import CALIBRATION_DISTANCE_M, seeded
from simulators.homes.store import HOME_PATH_M, ORIGIN_SAMPLE, STORED_RATE, Solved, Store, bandwidth
from simulators.homes.units import transducers
from simulators.waves.solver import SPEED_M_S

from wallsense.base.arrays import Complexes, Floats
from wallsense.calibration.procedure.outcome import Outcome, conclude
from wallsense.calibration.procedure.steps import ON_TABLE, AcceptedTakes, Setup, Step, accept
from wallsense.dsp.sweep import exponential_sweep
from wallsense.dsp.take import Take

SWEEP = exponential_sweep(SAMPLE_RATE)
RESPONSE_SAMPLES = 1 << 14  # length of an impulse response: a third of a second
FREQUENCIES_HZ = rfftfreq(RESPONSE_SAMPLES, 1 / SAMPLE_RATE)
GAIN = 0.03  # amplitude recorded at 1 m, relative to the amplitude played; it leaves headroom even in a bookcase
GAIN_DB = 3.0  # largest change of volume between takes, either way; during a calibration the volume is constant
LATENCY_S = (0.005, 0.12)  # range of the card's latency
NOISE_DBFS = (-76.0, -62.0)  # range of the noise level in a home
QUIET_NOISE_DBFS = (-76.0, -72.0)  # range of the noise level during a calibration
RUMBLE_HZ = 400.0  # the noise rises below this frequency, as it does in a real home
VOLUME_M3 = (35.0, 90.0)  # range of the room's volume
REVERBERATION_S = (0.3, 0.6)  # range of its reverberation time
BEAMING_HZ = 2500.0  # above this frequency a driver beams, and so sends less power into the reverberation
TAIL_RISE_M = 1.0  # length of sound path over which the diffuse tail fades in, after the solved waves end
TAIL_WAVES = 24  # number of plane waves in the diffuse tail


def impulse_responses(store: Store, solved: Solved) -> Floats:
    """Responses [microphones, samples]: the solved waves plus a diffuse tail, through the driver and capsules."""
    waves = rfft(solved.response, RESPONSE_SAMPLES * STORED_RATE // SAMPLE_RATE)
    spectra = _diffuse_tail(store.cabinet.microphones_m, seeded(store.cabinet.name, solved.name))
    spectra[:, : waves.shape[1]] += waves
    return irfft(GAIN * spectra * transducers(store, serial_in(store, solved), FREQUENCIES_HZ))


def serial_in(store: Store, solved: Solved) -> str | None:
    """The serial of the unit that stands in a scene. It is None for the unit that was calibrated."""
    return None if store.ideal or store.same_unit or solved.truth.place == "calibration" else solved.name


def record(store: Store, solved: Solved, take: int = 0) -> Take:
    """Record one sweep in the scene. Each number `take` gives another latency, gain and noise in the same room."""
    return record_in_turn([(store, solved)], take)


def record_in_turn(drivers: Sequence[tuple[Store, Solved]], take: int = 0) -> Take:
    """Record one take in which each of a cabinet's drivers plays a sweep in turn.

    `drivers` holds each driver's store, and the scene as it was solved for that driver.
    """
    store, solved = drivers[0]
    random, calibrating = seeded(store.cabinet.name, solved.name, take + 1), solved.truth.place == "calibration"
    gain = 1 if calibrating else 10 ** (random.uniform(-GAIN_DB, GAIN_DB) / 20)
    turn_samples, last = len(SWEEP) + RESPONSE_SAMPLES, len(drivers) - 1
    played = np.stack(
        [np.pad(SWEEP, (index * turn_samples, (last - index) * turn_samples)) for index in range(len(drivers))]
    )

    size = next_fast_len(played.shape[1] + RESPONSE_SAMPLES + round(LATENCY_S[1] * SAMPLE_RATE), real=True)
    frequencies_hz = rfftfreq(size, 1 / SAMPLE_RATE)
    heard = sum(
        rfft(impulse_responses(*driver), size) * rfft(row, size) for driver, row in zip(drivers, played, strict=True)
    )
    latency = np.exp(-2j * np.pi * frequencies_hz * random.uniform(*LATENCY_S))
    level = 10 ** (random.uniform(*(QUIET_NOISE_DBFS if calibrating else NOISE_DBFS)) / 20)
    noise = rfft(random.normal(0, level, (len(heard), size))) * np.hypot(1, RUMBLE_HZ / (frequencies_hz + 50))
    recording = irfft(gain * heard * latency + noise, size)
    return Take(recording.astype(np.float32), played if last else SWEEP, SAMPLE_RATE)


def calibrate(store: Store, on_table: bool = True) -> Outcome:
    """Calibrate the store's cabinet as `wallsense calibrate --takes` does, with or without the take on a table."""
    setup, heard = Setup(store.cabinet.geometry(store.driver), CALIBRATION_DISTANCE_M, 20.0), AcceptedTakes()
    for solved in store.calibration():
        step = Step.named(solved.name)
        if on_table or step != ON_TABLE:
            accept(step, record(store, solved), setup, heard)
    return conclude(heard, None)


def _diffuse_tail(microphones_m: Floats, random: np.random.Generator) -> Complexes:
    """The spectra [microphones, frequencies] of the reverberation: plane waves of noise from random directions.

    Before it decays, the reverberation of a room of volume V delivers 4πc / V times the energy of the direct sound at 1
    m each second, where c is the speed of sound.
    """
    times_s = np.arange(RESPONSE_SAMPLES) / SAMPLE_RATE - ORIGIN_SAMPLE / STORED_RATE
    power = 4 * np.pi * SPEED_M_S / random.uniform(*VOLUME_M3) / SAMPLE_RATE / TAIL_WAVES
    decay = 10 ** (-3 * times_s / random.uniform(*REVERBERATION_S))
    rise = np.clip((times_s * SPEED_M_S - HOME_PATH_M) / TAIL_RISE_M, 0, 1)
    waves = rfft(np.sqrt(power) * decay * rise * random.standard_normal((TAIL_WAVES, RESPONSE_SAMPLES)))
    directions = random.standard_normal((TAIL_WAVES, 3))
    leads_s = microphones_m @ directions.T / np.linalg.norm(directions, axis=1) / SPEED_M_S
    spectra = np.einsum("wf,mwf->mf", waves, delay_spectra(-leads_s, FREQUENCIES_HZ))
    return spectra * bandwidth(FREQUENCIES_HZ) / (1 + 1j * FREQUENCIES_HZ / BEAMING_HZ)
