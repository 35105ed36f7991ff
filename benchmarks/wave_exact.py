"""Compare the wave solver with exact solutions. Prints the error in each band, in dB relative to the exact pressure.

python benchmarks/wave_exact.py
"""

from typing import NamedTuple

import numpy as np
from scipy.special import eval_legendre, spherical_jn, spherical_yn
from simulators.waves.solids import box, rotation
from simulators.waves.solver import SPACING_M, SPEED_M_S, solve

from wallsense.base.arrays import Complexes, Floats

FREQUENCIES_HZ = np.arange(100.0, 10_001.0, 50.0)
WAVENUMBERS = 2 * np.pi * FREQUENCIES_HZ / SPEED_M_S
BANDS_HZ = ((100, 500), (500, 1000), (1000, 2000), (2000, 4000), (4000, 8000), (8000, 10_000))
ORIGIN = np.zeros((1, 3))
# The microphones lie on nodes of the grid, so that only the error of the waves is measured. Between nodes,
# interpolation loses some treble.
MICROPHONES_M = SPACING_M * np.array([[5, 0, 10], [-3, 4, 10], [0, -12, 0]])
FAR_M = 20.0  # a solid that extends this far is as good as infinite


class Comparison(NamedTuple):
    """The solver's spectra and the exact ones, each [microphones, frequencies] at FREQUENCIES_HZ."""

    solved: Complexes
    exact: Complexes

    def error_db(self, low_hz: float, high_hz: float) -> float:
        """The relative error in a band. It includes amplitude and phase, and no gain or delay is fitted."""
        band = (low_hz <= FREQUENCIES_HZ) & (high_hz >= FREQUENCIES_HZ)
        return 20 * np.log10(np.linalg.norm((self.solved - self.exact)[:, band]) / np.linalg.norm(self.exact[:, band]))


def point_source(source_m: Floats) -> Complexes:
    """The exact free-field pressure [microphones, frequencies] of a point source, which is 1 at 1 m."""
    ranges_m = np.linalg.norm(MICROPHONES_M - source_m, axis=1)[:, None]
    return np.exp(-1j * WAVENUMBERS * ranges_m) / ranges_m


def in_the_open() -> Comparison:
    return Comparison(solve([], ORIGIN, MICROPHONES_M[:, None], 0.5).spectra(FREQUENCIES_HZ), point_source(ORIGIN))


def echo_of_plane(distance_m: float, azimuth_deg: float, tilt_deg: float = 0.0, admittance: float = 0.0) -> Comparison:
    """Compare a plane's echo, without the direct sound, with its image source.

    The image source is exact for a rigid plane. For an absorbing plane it holds only far from the plane.
    """
    turn = rotation(2, azimuth_deg) @ rotation(1, tilt_deg)
    plane = box("plane", (distance_m, FAR_M), (-FAR_M, FAR_M), (-FAR_M, FAR_M), admittance).transformed(turn)
    solved = solve([plane], ORIGIN, MICROPHONES_M[:, None], 2 * distance_m + 0.3).spectra(FREQUENCIES_HZ)
    image_m = 2 * distance_m * turn[:, 0]
    rays_m = image_m - MICROPHONES_M
    cosines = (rays_m @ turn[:, 0] / np.linalg.norm(rays_m, axis=1))[:, None]
    reflectances = (cosines - admittance) / (cosines + admittance)
    return Comparison(solved - in_the_open().solved, reflectances * point_source(image_m))


def round_a_sphere(radius_m: float = 0.08) -> Comparison:
    """Compare the pressure on a rigid sphere with the series solution, from the lit side into the shadow.

    A point source stands 0.2 m from the sphere's centre.
    """
    sphere = box("sphere", *[(-radius_m, radius_m)] * 3, edge_radius_m=radius_m)
    source_m, directions = 0.2, np.array([[1, 0, 0], [0.6, 0.8, 0], [0, 0, 1], [-0.8, 0, 0.6], [-1, 0, 0]])
    solution = solve([sphere], np.array([[source_m, 0, 0]]), radius_m * directions[:, None], 1.0)
    orders = np.arange(40)[:, None]

    def hankel(argument: Floats, derivative: bool = False) -> Complexes:
        return spherical_jn(orders, argument, derivative) - 1j * spherical_yn(orders, argument, derivative)

    terms = (2 * orders + 1) * hankel(WAVENUMBERS * source_m) / hankel(WAVENUMBERS * radius_m, derivative=True)
    exact = -eval_legendre(orders, directions[:, 0]).T @ terms / (WAVENUMBERS * radius_m**2)
    return Comparison(solution.spectra(FREQUENCIES_HZ), exact)


def main() -> None:
    cases = {
        "In the open": in_the_open(),
        "Rigid plane at 0.096 m, on nodes": echo_of_plane(0.096, 0),
        "Rigid plane at 0.1 m, midway between nodes": echo_of_plane(0.1, 0),
        "Rigid plane at 0.5 m, turned by 25°": echo_of_plane(0.5, 25),
        "Rigid plane at 0.5 m, turned and tilted": echo_of_plane(0.5, 40, 35),
        "Rigid plane at 1.28 m, on nodes": echo_of_plane(1.28, 0),
        "Rigid plane at 1.28 m, turned by 45°": echo_of_plane(1.28, 45),
        "Plane at 0.5 m that reflects 0.67": echo_of_plane(0.5, 25, admittance=0.2),
        "Rigid sphere of 16 cm": round_a_sphere(),
    }
    print("| Error, dB | " + " | ".join(f"{low / 1000:g}–{high / 1000:g} kHz" for low, high in BANDS_HZ) + " |")
    print("| --- " * (len(BANDS_HZ) + 1) + "|")
    for name, comparison in cases.items():
        print(f"| {name} | " + " | ".join(f"{comparison.error_db(*band):.0f}" for band in BANDS_HZ) + " |")


if __name__ == "__main__":
    main()
