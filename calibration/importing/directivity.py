"""From another program's measurement of a loudspeaker to the directivity in a profile, in three steps.

1. `read_directivity` tells which kind of file or folder a path is, and reads each response with its angle.
2. `prepare` cuts the measuring room's echoes off the responses, and interpolates them onto an even circle.
3. The result still has the other program's time origin and level. `anchor_to_wall` gives it those of the direct path,
   from one or more takes before a wall. Without such a take, `anchor_to_direct_path` does so roughly.

Times are in working samples, unless their names give another unit.
"""

import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.base.text import shortened
from wallsense.calibration.importing.responses import (
    HORIZONTAL_WORDS,
    MAX_ANGLES,
    NEEDED_BAND_HZ,
    ImpulseResponse,
    PolarSet,
    angles_in,
    checked,
    horizontal_only,
    unreadable,
    words_in,
)
from wallsense.calibration.importing.sofa import read_sofa
from wallsense.calibration.importing.text_exports import NamedResponses, is_export, read_text_export
from wallsense.calibration.procedure import pulses
from wallsense.calibration.procedure.fit import (
    PARALLAX_LOG_ODDS,
    Fit,
    at_one_metre,
    correct_channels,
    direct_rays_deg,
    parallax_tilts_deg,
    tape_error,
    with_directivity,
)
from wallsense.calibration.procedure.open_take import OpenTake
from wallsense.calibration.procedure.pulses import LEAD, MAX_PULSE, MILLISECOND
from wallsense.calibration.procedure.wall_take import WallTake
from wallsense.drivers.audio_files import AUDIO_SUFFIXES, read_audio
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.errors import InputError, MeasurementError
from wallsense.dsp.geometry import speed_of_sound
from wallsense.dsp.report import Wall
from wallsense.dsp.spectra import (
    NOMINAL_RATE,
    SHORT,
    SHORT_BINS,
    SIZE,
    correlation_peak,
    delay,
    resized,
    to_working_rate,
)

# Reading a folder.
TEXT_SUFFIXES = (".txt", ".frd", ".csv")  # A file with another suffix is an export only if it looks like one.
IGNORED_STEMS = ("readme", "notes", "license")
MAX_FOLDER_SAMPLES = 40_000_000  # In all of a folder's files together.

# Finding each response's first arrival. Behind a loudspeaker the strongest arrival is often the front's beam, back
# from a far wall, and up to 25 dB above the direct sound.
LOOK_BACK_S = 0.06  # The first arrival is looked for from this long before the strongest.
MIN_ONSET_POWER = 1e-3  # It has at least this fraction of the strongest arrival's power,
MIN_ONSET_TO_NOISE = 30.0  # and this multiple of the noise's. Noise alone peaks at a fifth of that.
EDGE_SAMPLES = 4  # A response's DC offset is read from this many of its own samples at either end.

# Responses that share a time origin arrive within these times of one another.
MAX_NEIGHBOUR_DELAY = 3 * MILLISECOND // 2  # At neighbouring angles.
MAX_DELAY_SPREAD = 3 * MILLISECOND  # At any two angles. That allows for a cabinet of half a metre.
# Two signs that a set has been normalised.
EQUAL_PEAKS = 1e-3  # The peaks at all angles differ by less than this fraction.
FLAT_DB = 0.1  # The front's response varies by less than this over NEEDED_BAND_HZ, which no loudspeaker's does.

# Anchoring to a wall.
MIN_EXPLAINED = 0.5  # The import must explain this fraction of the echoes' energy. Another loudspeaker's explains less.
EQUALISER_REGULARISATION = 1e-3  # A band with less than this fraction of the strongest one's power is not equalised.
AZIMUTH_SD_DEG = 2.0  # Of an echo from its taped azimuth, for the hand and the housing together.

NORMALISED_TO_FRONT = (
    "The front's response is perfectly flat, so the set seems normalised to its front (on-axis). That removes the "
    "loudspeaker's own response, which the wall finder needs. Export it again without normalising."
)


@dataclass(frozen=True, slots=True, eq=False)
class ImportedDirectivity:
    """A gated directivity on an even circle. Its time origin and level are still arbitrary."""

    azimuths_deg: Floats  # [angles], in even steps from the front
    spectra: Complexes  # [angles, SHORT_BINS], with the earliest arrival near time zero
    notes: tuple[str, ...]  # for the user

    def at(self, azimuths_deg: Floats) -> Complexes:
        """The spectra [azimuths, SHORT_BINS] at other azimuths."""
        arrivals = pulses.arrival_times(self.spectra)
        return pulses.interpolate_pulses(self.azimuths_deg, self.spectra[:, None], arrivals, azimuths_deg)[:, 0]


def read_directivity(path: Path, driver: int | None = None) -> PolarSet:
    """Read a SOFA file, a text export of all angles, or a folder of audio or text files with an angle in each name.

    Args:
        driver: Which of a SOFA file's drivers to read, counted from 1.
    """
    if not os.path.exists(path):  # noqa: PTH110 - Path.exists raises for a name that is too long
        raise unreadable(path, "there is no such file or folder.")
    if path.suffix.lower() == ".zip":
        raise unreadable(path, "it is an archive. Unpack it, and give the folder.")
    if path.suffix.lower() == ".sofa" and not path.is_dir():
        return read_sofa(path, driver)
    if driver is not None:
        raise InputError("bad_usage", "--driver chooses among the drivers in a SOFA file. Leave it out.")
    return _read_folder(path) if path.is_dir() else _from_columns(_columns_of(path), path)


def _columns_of(path: Path) -> NamedResponses:
    """The responses in one file. An audio file gives none, since its channels have no names to hold their angles."""
    return [] if path.suffix.lower() in AUDIO_SUFFIXES else read_text_export(path)


def _from_columns(columns: NamedResponses, path: Path) -> PolarSet:
    if len(columns) < 2:
        raise unreadable(path, "it holds one angle. Give the folder that holds such a file for each angle.")
    if len(columns) > MAX_ANGLES:
        raise unreadable(path, f"it holds over {MAX_ANGLES} angles. Export the horizontal circle alone.")
    kept, notes = horizontal_only([name for name, _ in columns])
    columns = [columns[index] for index in kept]
    angles = angles_in([name for name, _ in columns], path)
    responses = [checked(response, path) for _, response in columns]
    return PolarSet(list(zip(angles, responses, strict=True)), notes)


def _read_folder(folder: Path) -> PolarSet:
    files, kind_notes = _measurement_files(folder)

    # Klippel exports all angles in one file, `SPL Horizontal`, next to summaries such as `Horizontal Reflections`.
    if marked := [file for file in files if HORIZONTAL_WORDS.intersection(words_in(file.stem))]:
        likeliest = max(marked, key=lambda file: ("spl" in words_in(file.stem), file.stat().st_size))
        if len(columns := _columns_of(likeliest)) > 1:
            responses, notes = _from_columns(columns, likeliest)
            return PolarSet(responses, [f"Of the folder's files, {shortened(likeliest.name)} was read.", *notes])

    if not 1 < len(files) <= MAX_ANGLES:
        raise unreadable(folder, f"it must hold one WAV, FLAC or text file for each angle, and at most {MAX_ANGLES}.")
    kept, plane_notes = horizontal_only([_stem(file) for file in files])
    files = [files[index] for index in kept]
    angles = angles_in([_stem(file) for file in files], folder)
    return PolarSet(list(zip(angles, _read_each(files), strict=True)), kind_notes + plane_notes)


def _measurement_files(folder: Path) -> tuple[list[Path], list[str]]:
    """A folder's audio files or else its most numerous kind of text export, and a note for each kind that is unused."""
    by_kind: dict[str, list[Path]] = defaultdict(list)
    try:
        for file in sorted(folder.iterdir()):
            if not file.name.startswith(".") and file.stem.lower() not in IGNORED_STEMS and file.is_file():
                by_kind[_kind(file)].append(file)
    except OSError as error:
        raise unreadable(folder, f"{error.strerror}.") from None
    audio, text = by_kind.pop("audio", []), by_kind.pop("text", [])
    other_exports = [files for files in by_kind.values() if any(map(is_export, files[:2]))]
    kinds = sorted([text, *other_exports], key=len, reverse=True)
    if len(audio) > 1:
        kinds.insert(0, audio)
    chosen = kinds[0]
    notes = [
        f"Files like {shortened(chosen[0].name)} were read, and those like {shortened(unused[0].name)} passed over."
        for unused in kinds[1:]
        if unused
    ]
    return chosen, notes


def _kind(file: Path) -> str:
    """`audio`, `text`, or else the file's suffix."""
    suffix = file.name.removeprefix(_stem(file)).lower()
    if suffix in AUDIO_SUFFIXES:
        return "audio"
    return "text" if suffix in TEXT_SUFFIXES else suffix


def _stem(file: Path) -> str:
    """A file's name without its suffix, unless that is part of a number, as in `box 22.5` or `box.030`."""
    return file.name if file.suffix[1:2].isdigit() else file.stem


def _read_each(files: list[Path]) -> list[ImpulseResponse]:
    """One response from each file. Silent channels of an audio file do not count, nor do identical ones."""
    responses: list[ImpulseResponse] = []
    for file in files:
        if file.suffix.lower() in AUDIO_SUFFIXES:
            samples, sample_rate = read_audio(file)
            found = [ImpulseResponse(channel, sample_rate) for channel in samples if channel.any()]
            if len(found) > 1 and (samples == samples[0]).all():
                found = found[:1]
        else:
            found = [response for _, response in read_text_export(file)]
        if len(found) != 1:
            raise unreadable(file, f"it holds {len(found)} responses. In a folder, each file must hold one.")
        responses.append(checked(found[0], file))
        if sum(len(response.samples) for response in responses) > MAX_FOLDER_SAMPLES:
            advice = "Export the first 0.1 s alone."
            raise unreadable(file.parent, f"it holds over {MAX_FOLDER_SAMPLES:,} samples. {advice}")
    return responses


def prepare(
    measured: Sequence[tuple[float, ImpulseResponse]], *, clockwise: bool, gate_ms: float | None
) -> ImportedDirectivity:
    """Gate the responses, and interpolate them onto an even circle.

    Args:
        measured: Each response after its angle in degrees.
        clockwise: Whether those angles run clockwise seen from above, unlike our azimuths.
        gate_ms: When the gate closes, after the earliest arrival. By default it closes before the first echo.
    """
    by_azimuth: dict[float, ImpulseResponse] = {}
    for angle_deg, response in measured:
        by_azimuth.setdefault(round((-angle_deg if clockwise else angle_deg) % 360, 2) % 360, response)
    azimuths_deg = np.array(sorted(by_azimuth))
    responses = [_without_dc(by_azimuth[azimuth_deg]) for azimuth_deg in azimuths_deg]
    indexes, circle_deg = pulses.complete_circle(azimuths_deg)
    notes = pulses.coverage_notes(azimuths_deg)
    if repeats := len(measured) - len(azimuths_deg):
        notes.append(f"Where a direction is given twice, such as 180° and -180°, the first is used ({repeats} in all).")

    timed = [_split_arrival(response) for response in responses]
    shapes, arrivals = np.array([shape for shape, _ in timed]), np.array([arrival for _, arrival in timed])
    arrivals -= arrivals.min()
    too_far_apart = np.abs(np.diff(arrivals[indexes])).max() > MAX_NEIGHBOUR_DELAY or arrivals.max() > MAX_DELAY_SPREAD
    were_lined_up = arrivals.max() < 0.5
    if too_far_apart or were_lined_up or not all(response.timed for response in responses):
        arrivals[:] = 0
        notes.append(
            "The angles share no time origin, so all were taken to arrive at the same time. A wall behind the "
            "loudspeaker may then read too far away, by half the length of the way round the cabinet."
        )
    peaks = np.array([np.abs(response.samples).max() for response in responses])
    if np.ptp(peaks) < EQUAL_PEAKS * peaks.max():
        notes.append("Every angle has the same peak. If each was normalised, export them again without that.")
    if _is_flat(shapes[np.argmin(np.minimum(azimuths_deg, 360 - azimuths_deg))]):
        notes.append(NORMALISED_TO_FRONT)

    spectra = shapes * delay(arrivals)
    stop = _first_room_echo(spectra, arrivals) if gate_ms is None else min(round(gate_ms * MILLISECOND), MAX_PULSE)
    notes.insert(0, f"Imported {len(azimuths_deg)} angles, gated at {stop / MILLISECOND:.1f} ms.")
    gated = resized(pulses.gated(spectra / peaks.max(), -LEAD // 2, stop), SHORT)[indexes]
    even_deg = pulses.even_circle(azimuths_deg)
    even = pulses.interpolate_pulses(circle_deg, gated[:, None], pulses.arrival_times(gated), even_deg)[:, 0]
    return ImportedDirectivity(even_deg, even, tuple(notes))


def _without_dc(response: ImpulseResponse) -> ImpulseResponse:
    """Remove a DC offset, which would otherwise make a step where the response starts.

    The offset is the level at the start, as far as the median or the end bears that out. The median alone will not do:
    in a short response it is the ringing's, and subtracting it would itself make a step.
    """
    samples = response.samples
    start, median, end = (float(np.median(part)) for part in (samples[:EDGE_SAMPLES], samples, samples[-EDGE_SAMPLES:]))
    offset = float(np.clip(start, min(0, median, end), max(0, median, end)))
    return replace(response, samples=samples - offset)


def _split_arrival(response: ImpulseResponse) -> tuple[Complexes, float]:
    """A response's spectrum [BINS] with its first arrival moved to time zero, and the time of that arrival."""
    samples, rate = response.samples, response.sample_rate
    # A spectrum reaches a quarter of its period back from its origin, which is the other half of LOOK_BACK_S.
    origin = max(int(np.argmax(np.abs(np.diff(samples)))) - round(LOOK_BACK_S * rate / 2), 0)
    power = np.roll(pulses.envelope(to_working_rate(samples, origin, rate)[None]), SIZE // 4)
    noise = float(np.median(power[: SIZE // 32]))
    threshold = min(max(MIN_ONSET_POWER * power.max(), MIN_ONSET_TO_NOISE * noise), power.max())
    arrival = max(origin + round((pulses.first_peak(power, threshold) - SIZE // 4) * rate / NOMINAL_RATE), 0)
    return to_working_rate(samples, arrival, rate), (response.start_s + arrival / rate) * NOMINAL_RATE


def _is_flat(spectrum: Complexes) -> bool:
    frequencies_hz = pulses.frequencies_hz(SIZE)
    gains = np.abs(spectrum[(frequencies_hz >= NEEDED_BAND_HZ[0]) & (frequencies_hz <= NEEDED_BAND_HZ[1])])
    return bool(gains.max() < gains.min() * 10 ** (FLAT_DB / 20))


def _first_room_echo(spectra: Complexes, arrivals: Floats) -> int:
    """When the measuring room's first echo begins in responses [angles, BINS], or MAX_PULSE if that is sooner."""
    powers = np.stack([pulses.envelope(spectrum[None]) for spectrum in spectra])
    at_arrival = powers[np.arange(len(powers)), arrivals.round().astype(int), None]
    return pulses.first_echo((powers / at_arrival).mean(0), round(arrivals.max()), MAX_PULSE)


def anchor_to_wall(imported: ImportedDirectivity, open_take: OpenTake, takes: Sequence[WallTake]) -> Fit:
    """Give an imported directivity the delay and level that the wall's echoes have.

    The echoes also show how the device's capsules differ from the microphone that measured the import, and a smooth
    equaliser allows for that. Raises MeasurementError if the import does not explain the echoes.
    """
    open_take, takes, lag_notes = correct_channels(open_take, takes)
    echoes = np.stack(
        [at_one_metre(take, Wall(take.taped.distance_m, take.apparent_deg), open_take).mean(0) for take in takes]
    )
    expected = imported.at(np.array([take.taped.azimuth_deg for take in takes]))
    delay_and_gain = _delay_and_gain(echoes, expected)
    echoes, expected = pulses.in_band(echoes), pulses.in_band(expected) * delay_and_gain
    # Each take was made at a slightly different distance.
    hand_lags = correlation_peak(echoes * expected.conj(), pulses.OVERSAMPLING, either_sign=True).lag
    expected *= delay(hand_lags, SHORT)

    bands = pulses.smooth_bands(SHORT)
    powers = bands @ np.sum(np.abs(expected) ** 2, 0)
    regularisation = EQUALISER_REGULARISATION * powers.max()
    equaliser = ((bands @ np.sum(echoes * expected.conj(), 0) + regularisation) / (powers + regularisation)) @ bands
    explained = 1 - np.sum(np.abs(echoes - expected * equaliser) ** 2) / np.sum(np.abs(echoes) ** 2)
    if explained < MIN_EXPLAINED:
        advice = "Check that it is this loudspeaker's, and that its 0° is the device's front."
        if NORMALISED_TO_FRONT in imported.notes:
            advice = NORMALISED_TO_FRONT
        raise MeasurementError(
            "import_mismatch",
            f"The imported directivity explains only {max(explained, 0):.0%} of the wall's echo. {advice}",
        )
    directivity = imported.spectra * delay_and_gain * equaliser
    return Fit(
        model=with_directivity(open_take.model(), directivity, parallax=_has_parallax(imported, open_take, takes)),
        tape=tape_error(open_take, imported.azimuths_deg, directivity),
        notes=lag_notes + imported.notes,
    )


def anchor_to_direct_path(imported: ImportedDirectivity, model: DeviceModel) -> Fit:
    """Give an imported directivity the delay and level of the model's direct path or, if it has none, of an impulse."""
    calibration, rate = model.loudspeaker.calibration, model.sample_rate
    distances_m = np.linalg.norm(model.microphones_m - model.loudspeaker.position_m, axis=1)
    emitted = np.ones((len(distances_m), SHORT_BINS), np.complex128)  # towards each microphone, at the level of 1 m
    if calibration.direct_path is not None:
        flights = distances_m / speed_of_sound(calibration.temperature_c) * NOMINAL_RATE
        spectra = to_working_rate(calibration.direct_path, calibration.origin_sample, rate) * delay(-flights)
        emitted = resized(spectra, SHORT) * np.maximum(distances_m, 0.01)[:, None]
        # All responses of a profile share one origin, so the direct path moves to the one that the directivity gets.
        padded = np.pad(calibration.direct_path, ((0, 0), (pulses.origin_sample(rate), 0)))
        moved = padded[:, calibration.origin_sample :]
        model = model.with_loudspeaker(calibration=replace(calibration, direct_path=moved))
    rays_deg = direct_rays_deg(model, imported.azimuths_deg, imported.spectra)  # two for each microphone
    delay_and_gain = _delay_and_gain(np.concatenate([emitted, emitted]), imported.at(rays_deg.ravel()))
    note = "No take before a wall timed the import, so every distance may be off by a few centimetres."
    return Fit(with_directivity(model, imported.spectra * delay_and_gain), None, (*imported.notes, note))


def _delay_and_gain(heard: Complexes, expected: Complexes) -> Complexes:
    """The one delay and signed gain, as a filter [SHORT_BINS], that best turn expected pulses into heard ones."""
    heard, expected = pulses.in_band(heard), pulses.in_band(expected)
    peak = correlation_peak(np.sum(heard * expected.conj(), 0), pulses.OVERSAMPLING, either_sign=True)
    lag, sign = peak.lag, np.sign(peak.height)
    response: Complexes = float(sign) * np.linalg.norm(heard) / np.linalg.norm(expected) * delay(lag, SHORT)
    return response


def _has_parallax(imported: ImportedDirectivity, open_take: OpenTake, takes: Sequence[WallTake]) -> bool:
    """Whether the echoes' azimuths are more probable with the parallax that this directivity predicts than without."""
    tilts_deg = parallax_tilts_deg(imported.azimuths_deg, pulses.arrival_times(imported.spectra), takes, open_take)
    offsets_deg = np.array([take.apparent_deg - take.taped.azimuth_deg for take in takes])
    log_likelihood_ratio = np.sum(offsets_deg**2 - (offsets_deg - tilts_deg) ** 2) / (2 * AZIMUTH_SD_DEG**2)
    return bool(log_likelihood_ratio + PARALLAX_LOG_ODDS > 0)
