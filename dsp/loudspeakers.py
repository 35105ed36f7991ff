"""What a report says of each loudspeaker, once the walls are known."""

from collections.abc import Mapping
from dataclasses import replace

from wallsense.dsp.bass.measurement import Bass
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.report import LoudspeakerReport, Report


def with_loudspeakers(
    report: Report, device: DeviceModel, working: set[int], bass: Mapping[DeviceModel, Bass]
) -> Report:
    """The report with each loudspeaker's place and bass. Those that played alike were measured as one.

    `working` are the outputs that were heard.
    """
    warnings = [
        text if all(text in other.warnings for other in bass.values()) else f"Loudspeaker {source.name}: {text}"
        for source, own in bass.items()
        for text in own.warnings
    ]
    bands = {output: own.bands for source, own in bass.items() for output in source.outputs}
    loudspeakers = (
        LoudspeakerReport(
            one.name,
            one.outputs,
            tuple(one.position_m.tolist()),
            bands.get(one.outputs[0], ()),
            one.outputs[0] in working,
        )
        for one in device.loudspeakers
    )
    if first := next(iter(bass), None):
        report = replace(report, loudspeaker_m=tuple(first.loudspeaker_m.tolist()), bass=bass[first].bands)
    return replace(
        report,
        warnings=(*report.warnings, *dict.fromkeys(warnings)),
        loudspeakers=tuple(loudspeakers) if device.name else (),
        partner_channels=device.partner_outputs,
    )
