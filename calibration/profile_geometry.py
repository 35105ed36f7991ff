"""What a calibration records of the geometry that it was made for, and whether the profile still has that geometry.

The record is in millimetres, so that a search and replace of a position in the profile leaves it alone.

Migrates a profile that holds the mirrored ring of a ReSpeaker preset from wallsense 0.1.

That release had two boards as seen from below, and `calibrate` wrote those positions into the profile. With the
sound inlets up, every wall then comes out mirrored. With the inlets down the positions are true, which the profile
says with `array.inlets = "down"`.

The migration goes by what the profile holds, and not by a version. Its result no longer holds the mirrored ring, so
nothing can be migrated twice.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.calibration.profile_layout import LEFT_FOR_RIGHT
from wallsense.drivers.files.toml import Table, is_point, list_of
from wallsense.dsp.device import Calibration, DeviceModel
from wallsense.dsp.errors import InputError
from wallsense.dsp.geometry import heading, speed_of_sound

MICROPHONES, LOUDSPEAKER = MADE_FOR = ("made_for_microphones_mm", "made_for_loudspeaker_mm")
POINT_MM = "[x, y, z] in millimetres"
TOLERANCE_MM = 1.0  # positions may be rounded to the millimetre


def geometry_record(model: DeviceModel) -> dict[str, Any]:
    return {MICROPHONES: _millimetres(model.microphones_m), LOUDSPEAKER: _millimetres(model.loudspeaker.position_m)}


def check_geometry(calibration: Table, model: DeviceModel) -> None:
    """A calibration with no record, as written by hand or by an earlier release, is taken on trust."""
    if calibration.has(LOUDSPEAKER, is_point, f"{POINT_MM}, or calibrate again"):
        part = f"loudspeaker {model.loudspeaker.name}" if model.fed_separately else "the loudspeaker"
        _check_place(calibration, part, calibration.values[LOUDSPEAKER], model.loudspeaker.position_m)
    if calibration.has(MICROPHONES, list_of(is_point), f"{POINT_MM} for each microphone, or calibrate again"):
        rows = calibration.values[MICROPHONES]
        if len(rows) != len(model.microphones_m):
            raise _stale(calibration, f"{len(rows)} microphones", f"lists {len(model.microphones_m)}")
        for number, (then_mm, now_m) in enumerate(zip(rows, model.microphones_m, strict=True)):
            _check_place(calibration, f"microphone {number}", then_mm, now_m)


def _check_place(calibration: Table, part: str, then_mm: list[float], now_m: Floats) -> None:
    then_m = np.array(then_mm, float) / 1000
    if 1000 * np.linalg.norm(then_m - now_m) > TOLERANCE_MM:
        raise _stale(calibration, f"{part} at {_shown(then_m)}", f"gives its position as {_shown(now_m)}")


def _stale(calibration: Table, then: str, now: str) -> InputError:
    return InputError(
        "stale_calibration",
        f"{calibration.file} was calibrated with {then}, but now {now}. The walls would be wrong. "
        "Run wallsense calibrate again, or put the geometry back.",
    )


def _millimetres(positions_m: Floats) -> Any:
    return ((1000 * positions_m.astype(float)).round(2) + 0.0).tolist()


def _shown(position_m: Floats) -> str:
    return f"{(position_m.astype(float).round(4) + 0.0).tolist()} m"


ECHO_BAND_HZ = (500.0, 4000.0)  # where a small array tells left from right, and a housing changes little
POLARITY_BAND_HZ = (100.0, 600.0)  # where all capsules of one polarity hear the direct sound in phase
# In the power of the microphones' sum. Straight ahead the two rings fit alike, and to the side the true one has over 2.
BETTER_FIT = 1.5


def migrated(model: DeviceModel, true_m: Floats, *, inlets_are_up: bool) -> DeviceModel:
    """The device as it really is, from one whose positions are the mirror image of `true_m` [microphones, 3].

    A direct path is what each channel heard, and an imported directivity belongs to the loudspeaker. Neither depends
    on the positions, so both stay. Takes before a wall do depend on them, and tell one of two stories:

    - Their echoes fit the mirrored ring. Then the inlets face down, and the profile is right as it is. Only if the
      inlets are known to be up was the device turned the wrong way round, which mirrored the whole calibration.
    - Their echoes fit the true ring. With four microphones and steps of 60° or 90°, that was mistaken for capsules
      that are wired backwards. What was fitted to such takes is worthless, and only the direct path is kept.
    """
    each = model.each()
    if any(_echoes_fit_positions(one, true_m) for one in each):
        if not inlets_are_up:
            return model
        true_m = model.microphones_m * LEFT_FOR_RIGHT
    return replace(model.calibrated([_migrated_calibration(one, true_m) for one in each]), microphones_m=true_m)


def _migrated_calibration(one: DeviceModel, true_m: Floats) -> Calibration:
    known = one.loudspeaker.calibration
    if _echoes_fit_positions(one, true_m):
        return replace(known, directivity=_turned_over(known.directivity, one), pickup=_turned_over(known.pickup, one))
    if known.has_directivity:
        known = _in_one_polarity(known, one.sample_rate)
    return known if known.pickup is None else replace(known, directivity=None, pickup=None, parallax=False)


def _echoes_fit_positions(one: DeviceModel, other_m: Floats) -> bool:
    """Whether there were takes before a wall, and at no angle do their echoes fit the other positions better.

    The pickup is stored with the flights to the profile's positions taken out, so if those are true it is in step.
    """
    if (pickup := _in_one_polarity(one.loudspeaker.calibration, one.sample_rate).pickup) is None:
        return False
    spectra, frequencies_hz = _band(pickup, one.sample_rate, ECHO_BAND_HZ)
    nearer_m = heading(np.arange(len(pickup)) * 360 / len(pickup)) @ (other_m - one.microphones_m).T
    early_s = nearer_m / speed_of_sound(one.loudspeaker.calibration.temperature_c)
    for_other = spectra * np.exp(-2j * np.pi * early_s[..., None] * frequencies_hz)
    own_power, other_power = (np.sum(np.abs(each.sum(1)) ** 2, 1) for each in (spectra, for_other))
    return bool((other_power < BETTER_FIT * own_power).all())


def _turned_over(responses: Floats | None, one: DeviceModel) -> Floats | None:
    """Responses [angles, ..., samples] that were filed under the opposite azimuths, each under its own.

    A loudspeaker to one side of the centre was nearer to the wall than was thought, or further, which is undone too.
    """
    if responses is None:
        return None
    angles, size = len(responses), 2 * responses.shape[-1]
    early_m = 2 * one.loudspeaker.position_m[1] * np.sin(2 * np.pi * np.arange(angles) / angles)
    early_s = early_m.reshape(-1, *[1] * (responses.ndim - 1)) / speed_of_sound(
        one.loudspeaker.calibration.temperature_c
    )
    delays = np.exp(-2j * np.pi * early_s * np.fft.rfftfreq(size, 1 / one.sample_rate))
    turned = np.fft.irfft(np.fft.rfft(responses[-np.arange(angles)], size) * delays)
    return turned[..., : responses.shape[-1]].astype(responses.dtype)


def _in_one_polarity(known: Calibration, sample_rate: int) -> Calibration:
    """Turns back any capsule that the takes before the wall wrongly showed as wired backwards."""
    if known.direct_path is None:
        return known
    spectra, _ = _band(known.direct_path, sample_rate, POLARITY_BAND_HZ)
    signs = np.where((spectra @ spectra[0].conj()).real < 0, -1, 1).astype(np.float32)[:, None]
    by_microphone = replace(known, directivity=None).transformed(lambda responses: responses * signs)
    return replace(by_microphone, directivity=known.directivity)


def _band(responses: Floats, sample_rate: int, band_hz: tuple[float, float]) -> tuple[Complexes, Floats]:
    """The spectra [..., bins] within a band, and the frequency of each bin."""
    size = max(responses.shape[-1], sample_rate // 50)
    frequencies_hz = np.fft.rfftfreq(size, 1 / sample_rate)
    within = (frequencies_hz >= band_hz[0]) & (frequencies_hz <= band_hz[1])
    return np.fft.rfft(responses, size)[..., within], frequencies_hz[within]
