"""The panels of the steering's picture. docs/pictures.md says how to read them.

`draw_beam` lays the beam over a plan. `draw_seat_response` and `draw_arrivals` show what one seat hears, over frequency
and over time, with all drivers alike and with the steering.
"""

import numpy as np
from matplotlib.axes import Axes

from wallsense.base.arrays import Complexes, Floats
from wallsense.cli.demo_seat import Seat
from wallsense.cli.plots.report import on_page
from wallsense.cli.plots.style import BLUE, GREY, INK, decibels, frequency_axis, legend_below
from wallsense.dsp.curves import Beam
from wallsense.dsp.spectra import ramp

BEAM_COLOURS = ("#f0b429", "#cf4d6f", "#4c2889")  # from the lowest octave up
BEAM_REACH = 0.85  # of the distance to the plan's top edge: the radius that stands for the beam's peak
RESPONSE_HZ, RESPONSE_OCTAVES = (150.0, 12_000.0), 1 / 6
ARRIVALS_MS, ARRIVALS_RANGE_DB = (-1.0, 12.0), 40
ARRIVALS_BAND_HZ = (500.0, 8000.0)


def draw_beam(axes: Axes, beam: Beam) -> None:
    """The pressure that is sent in each direction, over a plan that has been drawn already."""
    for band, colour in zip(beam.bands, BEAM_COLOURS, strict=False):
        radii_m = BEAM_REACH * axes.get_ylim()[1] * 10 ** (np.array(band.level_db) / 20)
        outline_m, label = radii_m[:, None] * on_page(beam.azimuths_deg), f"predicted beam, {band.centre_hz:g} Hz"
        axes.fill(*outline_m.T, facecolor=(colour, 0.1), edgecolor=colour, zorder=5, label=label)
    legend_below(axes, columns=3)


def draw_way_to_seat(axes: Axes, seat: Seat) -> None:
    x_m, y_m, _ = seat.position_m
    distance_m = np.hypot(x_m, y_m)
    axes.plot((0, -y_m), (0, x_m), color=INK, linewidth=0.8, dashes=(6, 3), label=f"to the seat, {distance_m:.0f} m")
    legend_below(axes, columns=4)


def draw_seat_response(axes: Axes, seat: Seat) -> None:
    """The level of the direct sound and the near walls' echoes together, around each curve's own mean."""
    centres_hz = np.geomspace(*RESPONSE_HZ, 300)
    octaves = np.log2(np.maximum(seat.frequencies_hz, 1) / centres_hz[:, None])
    bands = np.exp(-0.5 * (2.355 * octaves / RESPONSE_OCTAVES) ** 2)  # Gaussians of that width at half their height
    for sound, colour, label in ((seat.alike, GREY, "all drivers alike"), (seat.steered, BLUE, "steered")):
        level_db = decibels(bands @ np.abs(sound.with_walls) ** 2 / bands.sum(1))
        axes.plot(centres_hz, level_db - level_db.mean(), color=colour, label=f"{label}: sd {level_db.std():.1f} dB")
    frequency_axis(axes, *RESPONSE_HZ)
    axes.set(title="A seat's response, simulated with the near walls alone", ylabel="Level (dB)", ylim=(-15, 15))
    axes.legend(loc="upper right", ncols=2)


def draw_arrivals(axes: Axes, seat: Seat) -> None:
    """The envelope of the whole room's response, from the direct sound on."""
    size = 2 * (len(seat.frequencies_hz) - 1)
    rate = 2 * seat.frequencies_hz[-1]
    band = ramp(seat.frequencies_hz / ARRIVALS_BAND_HZ[0]) * ramp(2 - 2 * seat.frequencies_hz / ARRIVALS_BAND_HZ[1])

    def envelope(spectrum: Complexes) -> Floats:
        return np.abs(np.fft.ifft(spectrum * band, size)) ** 2

    for sound, colour in ((seat.alike, GREY), (seat.steered, BLUE)):
        direct = envelope(sound.direct)
        times_ms = 1000 * (np.arange(size) - np.argmax(direct)) / rate
        level_db = decibels(envelope(sound.in_room) / direct.max())
        if sound is seat.alike:
            axes.fill_between(times_ms, -ARRIVALS_RANGE_DB, level_db, color=colour, alpha=0.35, linewidth=0)
        else:
            axes.plot(times_ms, level_db, color=colour, linewidth=1)
    echoes = f"Near walls: {seat.echo_db(seat.alike):+.0f} dB, and steered {seat.echo_db(seat.steered):+.0f} dB"
    axes.text(1, 0.97, echoes.replace("-", "−"), transform=axes.transAxes, ha="right", va="top", color=INK)
    axes.set(xlim=ARRIVALS_MS, ylim=(-ARRIVALS_RANGE_DB, 8), xlabel="After the direct sound (ms)", ylabel="Level (dB)")
    axes.set_title("What arrives there in the whole room, simulated")
