"""What a device stands on, and what stands beside it, is no fault of the take."""

from dataclasses import replace

import furnished
import numpy as np
import pytest
from chain_faults import crossed_over, lagging

from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.geometry import speed_of_sound
from wallsense.dsp.pipeline import locate_walls
from wallsense.dsp.preprocessing.inputs import preprocess

CABINETS = sorted({cabinet for cabinet, _ in furnished.HOMES})


def aligned(take, model, **unknown):
    return preprocess(
        take, model.with_loudspeaker(calibration=replace(model.loudspeaker.calibration, **unknown)), speed_of_sound(20)
    )


@pytest.mark.parametrize(("cabinet", "place"), furnished.HOMES)
@pytest.mark.parametrize("unknown", [(), ("on_table",), ("on_table", "directivity", "pickup")], ids=len)
def test_furniture_is_no_fault(cabinet, place, unknown):
    alignment = aligned(furnished.take(cabinet, place), furnished.model(cabinet), **dict.fromkeys(unknown))
    assert not [warning for warning in alignment.warnings if "profile" not in warning and "checked" not in warning]


@pytest.mark.parametrize("cabinet", CABINETS)
def test_a_table_is_told_from_a_stand(cabinet):
    on_table, on_stand = (
        locate_walls(furnished.take(cabinet, at), furnished.model(cabinet)) for at in ("table", "wall_090")
    )
    assert on_table.surfaces[0].if_below_m < 0.3
    assert not [surface for surface in on_stand.surfaces if (surface.if_below_m or 1) < 0.3]


@pytest.mark.parametrize("cabinet", CABINETS)
def test_faults_are_still_found_on_a_table(cabinet):
    take, model = furnished.take(cabinet, "table"), furnished.model(cabinet)
    late = np.arange(len(take.recording)) < 2
    alignment = aligned(replace(take, recording=lagging(take.recording, 1.5 * late)), model)
    assert alignment.lags * take.sample_rate / alignment.segment.rate == pytest.approx(1.5 * late, abs=0.1)
    assert aligned(replace(take, recording=crossed_over(take.recording, 2000)), model).direct.chain_filter is not None
    loudness = np.cumsum(np.diff(take.recording[0]) ** 2)
    moment = np.argmax(loudness > loudness[-1] / 3)
    halved = np.hstack([take.recording[:, :moment], take.recording[:, moment:] / 2])
    with pytest.raises(MeasurementError, match="gain moved"):
        aligned(replace(take, recording=halved), model)
