"""The virtual room against geometry and pyroomacoustics."""

from dataclasses import replace

import numpy as np
import pyroomacoustics
import pytest
from simulators.furnishing import Scatterer, moved, turned
from simulators.imperfections import LOUDSPEAKERS, ImperfectDevice

from wallsense.drivers.cards.virtual.acoustics import impulse_responses
from wallsense.drivers.cards.virtual.device import ORIGIN_SAMPLE, VirtualDevice, device_from_profile
from wallsense.drivers.cards.virtual.room import Boundary, Room, Table, bare_walls, living_room
from wallsense.dsp.device import Calibration
from wallsense.dsp.errors import InputError
from wallsense.dsp.geometry import ring

RATE = 48_000
SPEED = 343.2
OMNI = VirtualDevice(loudspeaker=LOUDSPEAKERS["omni"])


class Cardioid:
    """Aimed 40° to the left of the front, so that a mirrored convention cannot pass."""

    def response(self, directions, frequencies_hz):
        gain = 0.5 + 0.5 * directions @ [np.cos(np.radians(40)), np.sin(np.radians(40)), 0]
        return gain[..., None] * np.ones(len(frequencies_hz), np.complex64)


def echoes(device, room):
    """The impulse responses [microphones, samples] without the direct sound."""
    return impulse_responses(device, room) - impulse_responses(device, Room())


def peak_path_m(responses):
    """The length of the path by which each response's strongest arrival came."""
    return (np.abs(responses).argmax(-1) - ORIGIN_SAMPLE) / RATE * SPEED


def level_db(samples):
    return 10 * np.log10(np.sum(samples**2, -1))


def test_turned_box_with_a_directive_source_matches_pyroomacoustics():
    centre, size, turn = np.array([0.45, 1.3, 0.7]), np.array([1.5, 1.9, 1.8]), np.radians(25)
    sides = [Boundary(distance, 0.7) for distance in (*(size - centre), *centre)]
    room = Room(**dict(zip(("front", "left", "ceiling", "back", "right", "floor"), sides, strict=True)), turn_deg=25)
    device = VirtualDevice(loudspeaker=Cardioid(), loudspeaker_m=np.array([0.05, -0.03, -0.09]))

    to_room = np.array([[np.cos(turn), -np.sin(turn), 0], [np.sin(turn), np.cos(turn), 0], [0, 0, 1]])
    other = pyroomacoustics.ShoeBox(size, fs=RATE, materials=pyroomacoustics.Material(1 - 0.7**2), max_order=4)
    other.set_sound_speed(SPEED)
    aim = pyroomacoustics.directivities.DirectionVector(25 + 40, 90)
    other.add_source(centre + to_room @ device.loudspeaker_m, directivity=pyroomacoustics.directivities.Cardioid(aim))
    other.add_microphone_array(centre[:, None] + to_room @ device.microphones_m.T)
    other.compute_rir()

    frequencies = np.fft.rfftfreq(8192, 1 / RATE)
    band = (frequencies > 300) & (frequencies < 4000)  # above, our air absorbs and theirs does not
    lead = ORIGIN_SAMPLE - pyroomacoustics.constants.get("frac_delay_length") // 2
    theirs = np.array([np.fft.rfft(rir[0], 8192) for rir in other.rir]) * np.exp(
        -2j * np.pi * frequencies * lead / RATE
    )
    ours = np.fft.rfft(impulse_responses(device, room), 8192) * 10
    reflected = np.fft.rfft(echoes(device, room), 8192) * 10
    assert np.linalg.norm((ours - theirs)[:, band]) < 0.05 * np.linalg.norm(reflected[:, band])


def test_microphone_facing_the_wall_hears_it_first():
    paths_m = peak_path_m(echoes(OMNI, bare_walls((0.5, 120))))
    assert paths_m.argmin() == 2
    assert paths_m[2] == pytest.approx(np.hypot(1 - 0.035, 0.09), abs=0.015)


def test_turning_and_moving_the_device_changes_the_truth():
    walls = turned(moved(bare_walls((0.5, 0), (0.8, 90)), 0.1, 0.6), 30).walls()
    assert np.allclose([(wall.distance_m, wall.azimuth_deg) for wall in walls], [(0.2, 60), (0.4, 330)])


def test_table_echoes_and_hides_the_floor():
    floor = Room(floor=Boundary(0.9))
    on_table = echoes(OMNI, replace(floor, table=Table(0.16)))
    assert peak_path_m(echoes(OMNI, floor)[0]) == pytest.approx(1.71, abs=0.015)
    assert peak_path_m(on_table[0]) == pytest.approx(0.233, abs=0.015)
    assert np.allclose(on_table, echoes(OMNI, Room(table=Table(0.16))), atol=1e-6)


def test_small_object_is_much_weaker_than_a_wall_in_its_place():
    vase, wall = echoes(OMNI, Room(scatterers=(Scatterer((0.5, 0, -0.045)),))), echoes(OMNI, bare_walls((0.5, 0)))
    assert peak_path_m(vase) == pytest.approx(peak_path_m(wall), abs=0.015)
    assert np.all(level_db(wall) - level_db(vase) > 18)


def test_dull_wall_loses_the_treble_only():
    hard, dull = (np.fft.rfft(echoes(OMNI, Room(front=Boundary(1, 0.9, hz)))[0], 4800) for hz in (np.inf, 2000))
    assert np.abs(dull / hard)[[20, 200, 800]] == pytest.approx([1, 0.707, 0.243], abs=0.01)


def test_tail_decays_at_the_reverberation_time():
    responses = impulse_responses(OMNI, living_room((0.5, 180)))
    early, late = (level_db(responses[:, start : start + 2400].ravel()) for start in (4800, 9600))
    assert early - late == pytest.approx(60 * 0.1 / 0.4, abs=1.5)


@pytest.mark.parametrize("name", ["box", "directional", "asymmetric"])
def test_profile_holds_what_a_far_microphone_hears(name):
    device = VirtualDevice(loudspeaker=LOUDSPEAKERS[name], loudspeaker_m=np.zeros(3))
    directivity = device.model(12).loudspeaker.calibration.directivity
    far = replace(device, microphones_m=ring(12, 700 * SPEED / RATE))
    heard = impulse_responses(far, Room())[:, 700 : 700 + 300] * 700 * SPEED / RATE
    assert np.all(level_db(heard - directivity[:, :300]) < level_db(directivity) - 20)
    assert level_db(directivity[[0, 1]]).max() > level_db(directivity[[6, 7]]).min() + 8


def test_housing_shades_the_capsule_that_faces_away():
    levels_db = level_db(echoes(ImperfectDevice(loudspeaker=OMNI.loudspeaker, housing=True), bare_walls((1.5, 0))))
    assert levels_db[0] - levels_db[3] > 6


def test_device_made_from_a_profile_hears_what_the_original_does():
    device, room = VirtualDevice(loudspeaker=LOUDSPEAKERS["asymmetric"]), bare_walls((0.9, 65), (1.4, 155))
    true, twin = echoes(device, room), echoes(device_from_profile(device.model()), room)
    assert np.corrcoef(true.ravel(), twin.ravel())[0, 1] > 0.98


def test_device_made_from_a_gated_directivity_has_the_originals_bass_in_its_echoes():
    device, room = VirtualDevice(), bare_walls((0.9, 165))
    model = device.model()
    calibration = model.loudspeaker.calibration
    gated = replace(calibration, directivity=calibration.directivity[:, : ORIGIN_SAMPLE + RATE * 3 // 1000])

    def bass(device):
        """The echo over the direct sound, from 40 to 200 Hz."""
        echo, direct = np.fft.rfft([echoes(device, room)[0], impulse_responses(device, Room())[0]], RATE)[:, 40:200]
        return echo / direct

    assert bass(device_from_profile(model.calibrated([gated]))) == pytest.approx(bass(device), rel=0.1)


def test_device_can_be_made_from_a_profile_without_calibration():
    model = (
        VirtualDevice(sample_rate=16_000, microphones_m=ring(4, 0.032))
        .model()
        .with_loudspeaker(calibration=Calibration())
    )
    responses = impulse_responses(device_from_profile(model), Room())
    assert len(responses) == 4
    assert np.abs(responses[0]).argmax() - ORIGIN_SAMPLE == pytest.approx(0.096 / SPEED * 16_000, abs=1)


def test_impossible_rooms_are_refused():
    with pytest.raises(InputError, match="wall at 45°"):
        bare_walls((1, 0), (1, 45))
    with pytest.raises(InputError, match="outside the virtual room"):
        moved(bare_walls((0.3, 0)), 0.4)
