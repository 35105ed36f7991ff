"""What a report says of each loudspeaker, once the walls are known."""

from collections.abc import Sequence
from dataclasses import replace

from wallsense.dsp.bass.measurement import with_bass
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.preprocessing.alignment import Alignment
from wallsense.dsp.report import LoudspeakerReport, Report


def with_loudspeakers(report: Report, device: DeviceModel, alignments: Sequence[Alignment]) -> Report:
    """The report with each loudspeaker's place and measured bass. One that did not work has no alignment."""
    heard = {one.device.name: with_bass(_from_place_of(one.device, report), one) for one in alignments}
    warnings = (
        f"{name}: {warning}" if device.others else warning for name, own in heard.items() for warning in own.warnings
    )
    loudspeakers = (
        LoudspeakerReport(
            one.name,
            one.outputs,
            tuple(one.position_m.tolist()),
            heard[one.name].bass if one.name in heard else (),
            one.name in heard,
        )
        for one in device.loudspeakers
    )
    return replace(
        next(iter(heard.values())),
        warnings=(*report.warnings, *warnings),
        loudspeakers=tuple(loudspeakers) if device.name else (),
        partner_channels=device.partner_outputs,
    )


def _from_place_of(device: DeviceModel, report: Report) -> Report:
    return replace(report, loudspeaker_m=tuple(device.loudspeaker_m.tolist()), warnings=())
