"""A made-up smart speaker: how its loudspeaker radiates, and what its microphones hear of a source.

A `VirtualDevice` is a microphone array and one loudspeaker. The loudspeaker's response in each direction comes from a
`Radiator`, of which there are two kinds:

- An `AnalyticRadiator` is a causal analogue filter whose shape depends on the direction. It is no real product, but it
  has what makes directivity matter to an echo: treble that falls towards the rear, a later arrival there, and ripple
  from the cabinet's edges that changes with the angle.
- A `MeasuredRadiator` interpolates a profile's directivity, so that any profile can be tried in the virtual room.

`VirtualDevice.model` gives the profile that an anechoic chamber would measure for a device, and `device_from_profile`
goes the other way. Sound is worked out as spectra at the bins of a real FFT, which `VirtualDevice.to_samples` turns
into impulse responses.
"""

from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from wallsense.base.arrays import Complexes, Floats
from wallsense.dsp import fft
from wallsense.dsp.device import Calibration, DeviceModel, Loudspeaker
from wallsense.dsp.geometry import azimuth_of, heading, ring, speed_of_sound
from wallsense.dsp.spectra import correlation_peak

CHAMBER_C = 20.0  # the air's temperature when a virtual device's profile is made
SPEED_M_S = speed_of_sound(CHAMBER_C)

# The analytic radiator.
BASS_HZ = 70.0  # the corner of the driver's second-order high-pass
TREBLE_HZ = 17_000.0  # the corner of its second-order low-pass
EDGE_HZ = 5000.0  # Above this the driver's beam is too narrow to reach the cabinet's edges.
EDGE_GAIN = 0.4  # of the waves from all edges together, relative to the driver's own wave

# The measured radiator.
LAG_OVERSAMPLING = 8  # The delay between two neighbouring angles is found to this fraction of a sample.
GATED_BELOW_HZ = 400.0  # Below this, a gate of a few milliseconds changes a response.

# The device.
ORIGIN_SAMPLE = 48  # The loudspeaker emits at this sample of every response. The converters' filters ring before it.
SENSITIVITY = 0.1  # the gain from the card's output to its input, with a microphone 1 m from the loudspeaker
CONVERTER_PASSBAND = 0.85  # as a fraction of the Nyquist frequency. Above it the converters' filters fall to zero.
MIN_PATH_M = 0.02  # Nearer than this, a point source gets no louder. At its own position its level would be infinite.
PULSE_S = 0.02  # how much of a response the profile keeps after the direct sound's arrival


class Radiator(Protocol):
    def response(self, directions: Floats, frequencies_hz: Floats) -> Complexes:
        """The far field [..., bins] at 1 m along the unit vectors [..., 3], without the delay of that metre."""
        ...


@dataclass(frozen=True, slots=True)
class AnalyticRadiator:
    """A driver in a cabinet. With no arguments it radiates alike in all directions.

    Attributes:
        shadows: Shelving filters for the cabinet's shadow. Each is a corner in hertz, and the gain above that corner
            straight towards the rear.
        narrowness: The exponent of the pattern by which the shadows deepen: 1 is a cardioid, and more is narrower.
        radius_m: The radius of the cabinet, around which sound has to bend.
        edges: Where each edge of the cabinet lies, in metres to the left of the driver and above it.
        axis_deg: The azimuth that the driver faces.
    """

    shadows: tuple[tuple[float, float], ...] = ()
    narrowness: float = 1.0
    radius_m: float = 0.0
    edges: tuple[tuple[float, float], ...] = ()
    axis_deg: float = 0.0

    def response(self, directions: Floats, frequencies_hz: Floats) -> Complexes:
        axes = (heading(self.axis_deg), heading(self.axis_deg + 90), np.array([0.0, 0.0, 1.0]))
        ahead, left, up = ((directions @ axis)[..., None].astype(np.float32) for axis in axes)
        s = (1j * frequencies_hz).astype(np.complex64)  # Laplace's variable, in hertz
        response = _driver_response(s) * delay_spectrum(shadow_detour_m(ahead, self.radius_m), frequencies_hz)
        shadow_depth = 1 - np.clip((1 + ahead) / 2, 0, 1) ** self.narrowness  # 0 on the axis, and 1 straight behind
        for corner_hz, rear_gain in self.shadows:
            response *= shelf_filter(rear_gain**shadow_depth, corner_hz, frequencies_hz)
        for left_m, up_m in self.edges:  # Each edge adds an inverted, delayed and low-passed copy.
            detour_m = np.hypot(left_m, up_m) - left_m * left - up_m * up
            response *= 1 - (EDGE_GAIN / len(self.edges)) / (1 + s / EDGE_HZ) * delay_spectrum(detour_m, frequencies_hz)
        return response


# The default loudspeaker: a small box, 12 cm wide.
BOX = AnalyticRadiator(shadows=((1100, 0.45), (4500, 0.3)), radius_m=0.06, edges=((0.06, 0), (-0.06, 0), (0, 0.08)))


@dataclass(frozen=True, slots=True, eq=False)
class MeasuredRadiator:
    """A directivity that is known at evenly spaced azimuths.

    Between two of them it blends their responses, after aligning them in time so that they do not cancel. A direction
    off the horizontal plane gets the response of the azimuth that is as far from the front.

    Attributes:
        responses: [angles, samples], which emit at `ORIGIN_SAMPLE`.
        lags: [angles]: how many samples after each response the next one arrives.
    """

    responses: Floats
    lags: Floats

    @classmethod
    def from_responses(cls, directivity: Floats, gain: float) -> "MeasuredRadiator":
        """The radiator with this directivity, [angles, samples], scaled by `gain`."""
        size = fft.fast_size(2 * directivity.shape[1])
        spectra = fft.rfft(directivity, size)
        neighbours = np.roll(spectra, -1, axis=0) * spectra.conj() * gain**2
        return cls(directivity * gain, correlation_peak(neighbours, LAG_OVERSAMPLING).lag)

    def response(self, directions: Floats, frequencies_hz: Floats) -> Complexes:
        angles, bins = len(self.responses), len(frequencies_hz)
        turns = np.copysign(np.arccos(np.clip(directions[..., 0], -1, 1)), directions[..., 1]) / (2 * np.pi)
        index = np.floor(turns * angles).astype(int)
        weight = (turns * angles - index)[..., None]  # of the next angle
        lag = self.lags[index % angles][..., None]

        def delay(samples: Floats) -> Complexes:
            return delay_spectrum(samples, np.linspace(0, 0.5, bins), speed_m_s=1.0)

        this, following = (fft.rfft(self.responses[(index + step) % angles], 2 * bins - 2) for step in (0, 1))
        blend = (1 - weight) * this + weight * following * delay(-lag)
        response: Complexes = blend * delay(weight * lag - ORIGIN_SAMPLE)
        return response.astype(np.complex64)


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class VirtualDevice:
    """A microphone array and one loudspeaker. By default it is the paper's array, 9 cm above a small box.

    Attributes:
        microphones_m: [microphones, 3]: their positions from the array's centre.
        loudspeaker_m: [3]: the loudspeaker's position from the array's centre.
        loudspeaker: How the loudspeaker radiates.
        parallax: Whether each microphone hears an echo along its own ray, or all along one ray, as in the paper.
        direct_path: [microphones, samples], emitting at `ORIGIN_SAMPLE`. If given, this is the direct sound, and
            `loudspeaker` shapes only the echoes.
    """

    sample_rate: int = 48_000
    microphones_m: Floats = field(default_factory=lambda: ring(6, 0.035))
    loudspeaker_m: Floats = field(default_factory=lambda: np.array([0.0, 0.0, -0.09]))
    loudspeaker: Radiator = BOX
    parallax: bool = True
    direct_path: Floats | None = None

    @property
    def direct_flight_s(self) -> float:
        """The time that sound takes from the loudspeaker to the array's centre."""
        return float(np.linalg.norm(self.loudspeaker_m)) / SPEED_M_S

    def model(self, angles: int = 36) -> DeviceModel:
        """The device's exact profile, with the directivity at this many azimuths."""
        size = fft.fast_size(round((self.direct_flight_s + PULSE_S) * self.sample_rate))
        frequencies_hz = self.frequencies_hz(size)
        directivity = self.loudspeaker.response(heading(np.arange(angles) * 360 / angles), frequencies_hz)
        calibration = Calibration(
            origin_sample=ORIGIN_SAMPLE,
            temperature_c=CHAMBER_C,
            parallax=self.parallax,
            direct_path=self.to_samples(self.direct(frequencies_hz, CHAMBER_C), size),
            directivity=self.to_samples(directivity, size),
        )
        return DeviceModel(self.sample_rate, self.microphones_m, (Loudspeaker(self.loudspeaker_m, calibration),))

    def direct(self, frequencies_hz: Floats, temperature_c: float) -> Complexes:
        """The spectra [microphones, bins] of the direct sound."""
        if self.direct_path is None:
            emitted = self.loudspeaker.response(unit_vectors(self.microphones_m - self.loudspeaker_m), frequencies_hz)
            return emitted * self.receive(self.loudspeaker_m, frequencies_hz, temperature_c)
        spectra = fft.rfft(self.direct_path, 2 * len(frequencies_hz) - 2)
        return spectra * delay_spectrum(-ORIGIN_SAMPLE, frequencies_hz, self.sample_rate)

    def echo(self, image_m: Floats, mirror: Floats, frequencies_hz: Floats, temperature_c: float) -> Complexes:
        """The spectra [microphones, bins] from an image of the loudspeaker, before any loss at the boundaries.

        `mirror` [3, 3] turns a ray that leaves the image into the ray that left the loudspeaker.
        """
        rays_m = (self.microphones_m if self.parallax else np.zeros(3)) - image_m
        emitted = self.loudspeaker.response(unit_vectors(rays_m @ mirror.T), frequencies_hz)
        return emitted * self.receive(image_m, frequencies_hz, temperature_c)

    def receive(self, source_m: Floats, frequencies_hz: Floats, temperature_c: float) -> Complexes:
        """The spectra [microphones, bins] from a point source whose pressure is 1 at 1 m."""
        path_m = np.linalg.norm(source_m - self.microphones_m, axis=-1, keepdims=True).astype(np.float32)
        spectra = delay_spectrum(path_m, frequencies_hz, speed_of_sound(temperature_c))
        spectra *= 1 / np.maximum(path_m, MIN_PATH_M)
        return spectra

    def receive_from_afar(self, towards: Floats, frequencies_hz: Floats) -> Complexes:
        """The spectra [microphones, bins] of a plane wave, whose source lies along the unit vector `towards`."""
        return delay_spectrum(-self.microphones_m @ towards[:, None], frequencies_hz)

    def frequencies_hz(self, size: int) -> Floats:
        """The frequencies [bins] of a real FFT of this size."""
        return np.arange(size // 2 + 1) * (self.sample_rate / size)

    def to_samples(self, spectra: Complexes, size: int) -> Floats:
        """What the card records of these spectra, [..., size], with time zero at `ORIGIN_SAMPLE`."""
        frequencies = np.linspace(0, 1, size // 2 + 1)  # as fractions of the Nyquist frequency
        low_pass = np.sin(np.pi / 2 * np.minimum((1 - frequencies) / (1 - CONVERTER_PASSBAND), 1)) ** 2
        converters = SENSITIVITY * low_pass * np.exp(-1j * np.pi * ORIGIN_SAMPLE * frequencies)
        return fft.irfft((spectra * converters).astype(np.complex64), size)


def round_drivers(count: int) -> list[VirtualDevice]:
    """The drivers of a round cabinet: `count` like `BOX`, spaced evenly around it. The first faces the front."""
    centre_m = VirtualDevice().loudspeaker_m
    return [
        VirtualDevice(
            loudspeaker_m=(centre_m + BOX.radius_m * heading(axis_deg)).round(4),
            loudspeaker=replace(BOX, axis_deg=axis_deg),
        )
        for axis_deg in np.arange(count) * 360 / count
    ]


def round_speaker(count: int) -> DeviceModel:
    """The exact profile of that cabinet, with each driver on an output of its own."""
    models = [driver.model() for driver in round_drivers(count)]
    loudspeakers = (replace(one.loudspeaker, name=str(n + 1), outputs=(n,)) for n, one in enumerate(models))
    return replace(models[0], loudspeakers=tuple(loudspeakers), fed_separately=True)


def device_from_profile(model: DeviceModel, reference_gain: float | None = None) -> VirtualDevice:
    """A device with the geometry, directivity and direct path of a profile that has one loudspeaker.

    If the profile has no calibration, the loudspeaker is `BOX`. A profile's level is arbitrary, and the virtual card
    must not clip, so the responses are divided by `reference_gain`. By default that is the profile's `peak_gain`.
    """
    position_m, calibration = model.loudspeaker.position_m, model.loudspeaker.calibration
    device = VirtualDevice(sample_rate=model.sample_rate, microphones_m=model.microphones_m, loudspeaker_m=position_m)
    directivity = _directivity(model)
    if directivity is None:
        axis_deg = azimuth_of(position_m) if model.fed_separately else 0.0  # Each of several faces outwards.
        return replace(device, loudspeaker=replace(BOX, axis_deg=axis_deg))
    gain = 1 / (reference_gain or peak_gain(model))
    direct_path = None
    if calibration.direct_path is not None:
        direct_path = _with_our_origin(calibration.direct_path, calibration.origin_sample) * gain
    radiator = MeasuredRadiator.from_responses(directivity, gain)  # the short responses show the lags just as well
    radiator = replace(radiator, responses=_with_bass(directivity, model) * gain)
    return replace(device, loudspeaker=radiator, direct_path=direct_path, parallax=calibration.parallax)


def peak_gain(model: DeviceModel) -> float:
    """The highest gain at 1 m of a profile's one loudspeaker, at any azimuth and frequency. 0 if it is uncalibrated."""
    directivity = _directivity(model)
    if directivity is None:
        return 0.0
    return float(np.abs(fft.rfft(directivity, fft.fast_size(2 * directivity.shape[1]))).max())


def _directivity(model: DeviceModel) -> Floats | None:
    """[angles, samples] at 1 m. If none was measured, the direct path serves for all angles."""
    calibration = model.loudspeaker.calibration
    if calibration.directivity is None:
        return _direct_path_at_1_m(model)
    return _with_our_origin(calibration.directivity, calibration.origin_sample)


def _with_bass(directivity: Floats, model: DeviceModel) -> Floats:
    """The directivity [angles, samples], continued for as long as the direct path lasts.

    A calibration gates the directivity to a few milliseconds, which cuts off the driver's ringing and with it the
    bass. The direct path holds that ringing, and bass spreads alike in all directions, so it is taken from there.
    """
    all_round = _direct_path_at_1_m(model)
    if all_round is None or (length := all_round.shape[1]) <= directivity.shape[1]:
        return directivity
    directivity, size = np.pad(directivity, ((0, 0), (0, length - directivity.shape[1]))), fft.fast_size(2 * length)
    low_pass = np.exp(-((np.fft.rfftfreq(size, 1 / model.sample_rate) / GATED_BELOW_HZ) ** 2))  # it does not ring
    missing = fft.irfft(fft.rfft(all_round - directivity.mean(0), size) * low_pass.astype(np.float32), size)
    return directivity + missing[:, :length]


def _direct_path_at_1_m(model: DeviceModel) -> Floats | None:
    """[1, samples]: the direct path to the first microphone, without its flight time and its loss with distance."""
    calibration = model.loudspeaker.calibration
    if calibration.direct_path is None:
        return None
    path_m = float(np.linalg.norm(model.microphones_m[0] - model.loudspeaker.position_m))
    flight_samples = round(path_m / speed_of_sound(calibration.temperature_c) * model.sample_rate)
    return _with_our_origin(calibration.direct_path[:1], calibration.origin_sample + flight_samples) * path_m


def _with_our_origin(responses: Floats, origin_sample: int) -> Floats:
    """The responses [rows, samples], cut or padded at the start so that `origin_sample` becomes `ORIGIN_SAMPLE`."""
    return np.pad(responses.astype(np.float32), ((0, 0), (ORIGIN_SAMPLE, 0)))[:, origin_sample:]


def delay_spectrum(path_m: Floats | float, frequencies_hz: Floats, speed_m_s: float = SPEED_M_S) -> Complexes:
    """The spectra [..., bins] of the delays along paths [..., 1]. Any unit of length will do, if the speed matches."""
    phase = np.asarray(path_m, np.float32) * (frequencies_hz * (-2 * np.pi / speed_m_s)).astype(np.float32)
    spectra = np.empty(phase.shape, np.complex64)
    spectra.real, spectra.imag = np.cos(phase), np.sin(phase)
    return spectra


def shelf_filter(treble_gain: Floats | float, corner_hz: float, frequencies_hz: Floats) -> Complexes:
    """The spectra [..., bins] of first-order filters that pass the bass, and give the treble these gains [..., 1]."""
    low_pass = (1 / (1 + 1j * frequencies_hz / corner_hz)).astype(np.complex64)
    response: Complexes = low_pass + np.asarray(treble_gain, np.float32) * (1 - low_pass)
    return response


def shadow_detour_m(cosine: Floats, radius_m: float) -> Floats:
    """The extra path that sound takes to bend around a sphere. `cosine` is that of the angle from the surface normal.

    The detour is zero where the cosine is positive, since those directions are in plain view.
    """
    angle_into_shadow = np.arcsin(np.clip(-cosine, 0, 1))
    detour_m: Floats = radius_m * (angle_into_shadow - np.sin(angle_into_shadow))
    return detour_m


def unit_vectors(vectors: Floats) -> Floats:
    """The vectors [..., 3] scaled to length 1. A zero vector stays zero."""
    scaled: Floats = vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-12)
    return scaled


def _driver_response(s: Complexes) -> Complexes:
    """The driver's band-pass response [bins] on its axis."""
    bass, treble = s / BASS_HZ, s / TREBLE_HZ
    response: Complexes = bass**2 / (1 + 1.3 * bass + bass**2) / (1 + 1.2 * treble + treble**2)
    return response
