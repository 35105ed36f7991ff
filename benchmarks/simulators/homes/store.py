"""A folder of solved scenes. Each is solved when first asked for, and kept as a response beside its truth:

FOLDER/CABINET-DRIVER/SCENE.wav, SCENE.json
"""

import json
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import soundfile
from simulators.homes.cabinets import FRONT, Cabinet
from simulators.homes.places import Scene, calibration_scenes, home
from simulators.homes.truth import THIRD_OCTAVES_HZ, Truth
from simulators.waves.solver import Solution, solve

from wallsense.base.arrays import Floats

HOME_PATH_M = 3.0  # to a wall at 1.4 m, round the cabinet and back
CALIBRATION_PATH_M = 2.3  # twice to the wall and back
STORED_RATE, STORED_SAMPLES = 24_000, 256
ORIGIN_SAMPLE = 24  # at which the driver emits
FADE_HZ = (8500.0, 11_500.0)
BAND_HZ = THIRD_OCTAVES_HZ[:, None] * 10 ** np.linspace(-0.04, 0.04, 5)


@dataclass(frozen=True, eq=False)
class Solved:
    name: str
    response: Floats  # [microphones, STORED_SAMPLES], for a flat driver; a point source would give 1 at 1 m
    truth: Truth


@dataclass(frozen=True, eq=False)
class Store:
    root: Path
    cabinet: Cabinet
    driver: str = FRONT
    ideal: bool = False  # tidy homes, all heard by the very unit that was calibrated, whose driver is smooth

    @property
    def folder(self) -> Path:
        return self.root / f"{self.cabinet.name}-{self.driver}"

    def home(self, place: str, seed: int = 1, index: int = 0) -> Solved:
        return self._solved(home(self.cabinet, place, seed, index, tidy=self.ideal), HOME_PATH_M)

    def calibration(self) -> list[Solved]:
        return [self._solved(scene, CALIBRATION_PATH_M) for scene in calibration_scenes(self.cabinet)]

    def load(self, name: str) -> Solved:
        response, _ = soundfile.read(self.folder / f"{name}.wav")
        truth = Truth.from_json(json.loads((self.folder / f"{name}.json").read_text()))
        return Solved(name, response.T[self.cabinet.microphone_probes], truth)

    def _solved(self, scene: Scene, path_m: float) -> Solved:
        truth_file = self.folder / f"{scene.name}.json"
        if not truth_file.exists():
            solution = self._solve(scene.solids, path_m)
            gain_db = 10 * np.log10(_power(solution) / self._free_power)
            truth = Truth.of(scene, self.cabinet.drivers[self.driver].position_m, gain_db)
            self.folder.mkdir(parents=True, exist_ok=True)
            soundfile.write(truth_file.with_suffix(".wav"), _response(solution).T, STORED_RATE, "FLOAT")
            truth_file.write_text(json.dumps(asdict(truth), allow_nan=False) + "\n")
        return self.load(scene.name)

    def _solve(self, solids: tuple, path_m: float) -> Solution:
        """The last receiver is the cone itself."""
        cone_m = self.cabinet.drivers[self.driver].points_m
        return solve([self.cabinet.body, *solids], cone_m, [*self.cabinet.probes_m[:, None], cone_m], path_m)

    @cached_property
    def _free_power(self) -> Floats:
        return _power(self._solve((), 1.5))


def _power(solution: Solution) -> Floats:
    """In each band, on a scale of its own. Only the pressure that is in phase with the cone's velocity does work."""
    resistance = -solution.spectra(BAND_HZ.ravel())[-1].imag.reshape(BAND_HZ.shape)
    return np.mean(resistance / BAND_HZ, 1)


def bandwidth(frequencies_hz: Floats) -> Floats:
    """The gain that ends every response where the solver stops being right."""
    return np.cos(np.pi / 2 * np.interp(frequencies_hz, FADE_HZ, (0, 1))) ** 2


def _response(solution: Solution) -> Floats:
    frequencies_hz = np.fft.rfftfreq(4 * STORED_SAMPLES, 1 / STORED_RATE)
    samples = np.fft.irfft(solution.spectra(frequencies_hz)[:-1] * bandwidth(frequencies_hz))
    return np.roll(samples, ORIGIN_SAMPLE, 1)[:, :STORED_SAMPLES]
