"""The places on the virtual sofa, and what they hear."""

import numpy as np
import pytest

from wallsense.drivers.cards.virtual.backend import VirtualBackend
from wallsense.drivers.cards.virtual.device import VirtualDevice
from wallsense.drivers.cards.virtual.room import living_room
from wallsense.drivers.cards.virtual.sofa import VirtualSofa, head_position_m
from wallsense.dsp.geometry import heading

CORNER = living_room((0.42, 170), (0.85, 260))
CUPBOARD = living_room((0.3, 10), (0.2, 100), (1.0, 190), (0.4, 280))


@pytest.mark.parametrize("room", [CORNER, CUPBOARD, living_room((0.3, 0)), living_room((2.0, 45), (0.1, 135))])
def test_places_are_distinct_and_inside_the_walls(room):
    heads_m = np.array([head_position_m(room, position) for position in range(18)])
    assert len(np.unique(heads_m.round(2), axis=0)) == 18
    for wall in room.walls():
        assert (heads_m @ heading(wall.azimuth_deg)).max() < wall.distance_m


def test_sofa_faces_the_device_from_2_to_2_5_m_and_the_first_three_places_span_it():
    heads_m = np.array([head_position_m(CORNER, position) for position in range(18)])
    out_m, along_m = heads_m @ heading(350), heads_m @ heading(80)
    assert 2 <= out_m.min() < out_m.max() <= 2.5
    assert np.ptp(along_m[:3]) == pytest.approx(np.ptp(along_m)) == pytest.approx(1.2)


def test_neighbouring_places_share_their_bass_but_not_their_midrange_and_are_repeatable():
    """In a diffuse field, points 0.6 m apart have a correlation of sin(kd) / kd: 0.94 at 55 Hz, 0.1 at 1 kHz."""

    def spectra():
        sofa = VirtualSofa(VirtualBackend(VirtualDevice(sample_rate=8000), CORNER, jitter_s=0, noise_dbfs=-140))
        return np.fft.rfft([sofa.record(np.eye(1, 8000, dtype=np.float32), position) for position in (0, 1)], 8000)

    first = spectra()
    bass, midrange = (abs(np.corrcoef(first[:, band])[0, 1]) for band in (np.s_[30:80], np.s_[500:3000]))
    assert bass > 0.8 > 0.3 > midrange
    assert np.array_equal(first, spectra())
