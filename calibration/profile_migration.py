"""Corrects a profile that holds the mirrored ring of a ReSpeaker preset from wallsense 0.1.

That release listed the microphones of two boards as they are seen from below, and `calibrate` wrote those positions
into the profile. If the board's sound inlets face up, every wall then comes out mirrored. If they face down, the
positions are true, and the profile can say so with `array.inlets = "down"`.

The mirrored ring is recognised by its positions, and not by a version number. The corrected device no longer has that
ring, so no profile can be migrated twice.
"""

from dataclasses import replace

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.drivers.cards.boards import BOARDS
from wallsense.dsp.device import Calibration, DeviceModel
from wallsense.dsp.geometry import heading, speed_of_sound

MIRROR = np.array([1, -1, 1])  # multiplies positions: swaps left and right, as turning a flat board over does
ROUNDING_M = 0.001  # positions that were copied from a preset may have been rounded to the millimetre
ECHO_BAND_HZ = (500.0, 4000.0)  # here a small array can tell left from right, and its housing changes the sound little
POLARITY_BAND_HZ = (100.0, 600.0)  # here all capsules of the same polarity hear the direct sound in phase
# An echo contradicts the profile if other positions give this many times its delay-and-sum power. Straight ahead a ring
# and its mirror image give the same power, and to the side the true one gives over twice as much.
MIN_POWER_RATIO = 1.5


def unmirrored_positions(board_name: str | None, microphones_m: Floats, inputs: tuple[int, ...]) -> Floats | None:
    """If these positions are a board's mirrored ring, where its microphones are with the inlets up: [microphones, 3].

    Each position is compared with the preset's for the same input, and the whole ring may have been turned or shifted.
    Any other positions give None: either they are right already, or the owner measured them.
    """
    board = BOARDS.get(board_name or "")
    if not board or not board.was_mirrored or not set(inputs) <= set(board.channels.inputs):
        return None
    # As complex numbers x + iy, positions are mirrored by conjugation, and turned by multiplication.
    to_complex = np.array([1, 1j, 0])
    given = microphones_m @ to_complex
    preset = board.microphones_m[[board.channels.inputs.index(channel) for channel in inputs]] @ to_complex
    mirrored = preset.conj()
    turn = np.exp(1j * np.angle(np.vdot(mirrored - mirrored.mean(), given)))  # the least-squares fit to `given`
    shift = np.mean(given - turn * mirrored)
    if np.abs(turn * mirrored + shift - given).max() > ROUNDING_M:
        return None
    unmirrored = turn * preset + shift
    return np.column_stack([unmirrored.real, unmirrored.imag, microphones_m[:, 2]]).round(7)


def migrated(model: DeviceModel, true_m: Floats, *, inlets_are_up: bool) -> DeviceModel:
    """The device as it really is, from a model whose positions are the mirror image of `true_m` [microphones, 3].

    A direct path is simply what each input heard, and an imported directivity belongs to the loudspeaker. Neither
    depends on the positions, so both are kept. What was fitted to takes in front of a wall does depend on them, and
    there are two cases:

    - The echoes fit the mirrored ring. Then the inlets face down, and the profile is right as it is. But if the inlets
      are known to face up, the device was turned the wrong way during calibration, which mirrored all of it.
    - The echoes fit the true ring. With four microphones and steps of 60° or 90°, calibration mistook that for
      capsules of reversed polarity. The fit is then worthless, and only the direct path is kept.
    """
    devices = model.each()
    if any(_echoes_fit_profile(device, true_m) for device in devices):
        if not inlets_are_up:
            return model
        true_m = model.microphones_m * MIRROR
    calibrations = [_migrated_calibration(device, true_m) for device in devices]
    return replace(model.calibrated(calibrations), microphones_m=true_m)


def _migrated_calibration(device: DeviceModel, true_m: Floats) -> Calibration:
    calibration = device.loudspeaker.calibration
    if _echoes_fit_profile(device, true_m):
        directivity, pickup = _mirrored(calibration.directivity, device), _mirrored(calibration.pickup, device)
        return replace(calibration, directivity=directivity, pickup=pickup)
    if calibration.has_directivity:
        calibration = _with_one_polarity(calibration, device.sample_rate)
    if calibration.pickup is None:
        return calibration
    return replace(calibration, directivity=None, pickup=None, parallax=False)


def _echoes_fit_profile(device: DeviceModel, other_m: Floats) -> bool:
    """Whether there were takes in front of a wall, and at no angle do their echoes fit the positions `other_m` better.

    The pickup is stored with the travel time to each of the profile's positions removed. If those positions are true,
    its microphones are in phase, and their sum has more power than it would for any other positions.
    """
    calibration = device.loudspeaker.calibration
    pickup = _with_one_polarity(calibration, device.sample_rate).pickup
    if pickup is None:
        return False
    spectra, frequencies_hz = _spectra_in_band(pickup, device.sample_rate, ECHO_BAND_HZ)  # [angles, microphones, bins]
    directions = heading(np.arange(len(pickup)) * 360 / len(pickup))
    earlier_s = directions @ (other_m - device.microphones_m).T / speed_of_sound(calibration.temperature_c)
    aligned_for_other = spectra * np.exp(-2j * np.pi * earlier_s[..., None] * frequencies_hz)
    profile_power = np.sum(np.abs(spectra.sum(1)) ** 2, 1)
    other_power = np.sum(np.abs(aligned_for_other.sum(1)) ** 2, 1)
    return bool((other_power < MIN_POWER_RATIO * profile_power).all())


def _mirrored(responses: Floats | None, device: DeviceModel) -> Floats | None:
    """Responses [angles, ..., samples] that were stored under the negative of their azimuths, each moved to its own.

    If the loudspeaker is left or right of the centre, its distance to the wall was misjudged too. A delay undoes that.
    """
    if responses is None:
        return None
    loudspeaker, angles, samples = device.loudspeaker, len(responses), responses.shape[-1]
    path_errors_m = 2 * loudspeaker.position_m[1] * np.sin(2 * np.pi * np.arange(angles) / angles)
    delays_s = path_errors_m / speed_of_sound(loudspeaker.calibration.temperature_c)
    delays_s = np.expand_dims(delays_s, tuple(range(1, responses.ndim)))
    frequencies_hz = np.fft.rfftfreq(2 * samples, 1 / device.sample_rate)
    spectra = np.fft.rfft(responses[-np.arange(angles)], 2 * samples)
    delayed = np.fft.irfft(spectra * np.exp(-2j * np.pi * delays_s * frequencies_hz))
    return delayed[..., :samples].astype(responses.dtype)


def _with_one_polarity(calibration: Calibration, sample_rate: int) -> Calibration:
    """Inverts the responses of each capsule that calibration mistook for one of reversed polarity."""
    if calibration.direct_path is None:
        return calibration
    spectra, _ = _spectra_in_band(calibration.direct_path, sample_rate, POLARITY_BAND_HZ)
    correlations_with_first = (spectra @ spectra[0].conj()).real
    signs = np.where(correlations_with_first < 0, -1, 1).astype(np.float32)[:, None]
    # The directivity belongs to no microphone, so it keeps its sign.
    inverted = replace(calibration, directivity=None).transformed(lambda responses: responses * signs)
    return replace(inverted, directivity=calibration.directivity)


def _spectra_in_band(responses: Floats, sample_rate: int, band_hz: tuple[float, float]) -> tuple[Complexes, Floats]:
    """The spectra [..., bins] of the responses within a band, and the frequency of each bin in hertz."""
    size = max(responses.shape[-1], sample_rate // 50)  # so that the bins are at most about 50 Hz apart
    frequencies_hz = np.fft.rfftfreq(size, 1 / sample_rate)
    in_band = (frequencies_hz >= band_hz[0]) & (frequencies_hz <= band_hz[1])
    return np.fft.rfft(responses, size)[..., in_band], frequencies_hz[in_band]
