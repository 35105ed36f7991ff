"""What a report says of each loudspeaker, once the walls are known."""

from dataclasses import replace

from wallsense.dsp.bass.measurement import with_bass
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.report import LoudspeakerReport, Report
from wallsense.dsp.separation.sources import Separation


def with_loudspeakers(report: Report, device: DeviceModel, separation: Separation) -> Report:
    """The report with each loudspeaker's place and measured bass.

    One that did not work has no alignment. Those that played alike share one, and so its bass.
    """
    heard = [(one.device, with_bass(_from_place_of(one.device, report), one)) for one in separation.for_bass]
    warnings = [
        warning if all(warning in other.warnings for _, other in heard) else f"Loudspeaker {source.name}: {warning}"
        for source, own in heard
        for warning in own.warnings
    ]
    bass = {output: own.bass for source, own in heard for output in source.outputs}
    working = {output for one in separation.alignments for output in one.device.outputs}
    loudspeakers = (
        LoudspeakerReport(
            one.name,
            one.outputs,
            tuple(one.position_m.tolist()),
            bass.get(one.outputs[0], ()),
            one.outputs[0] in working,
        )
        for one in device.loudspeakers
    )
    return replace(
        heard[0][1] if heard else report,
        warnings=(*report.warnings, *dict.fromkeys(warnings)),
        loudspeakers=tuple(loudspeakers) if device.name else (),
        partner_channels=device.partner_outputs,
    )


def _from_place_of(device: DeviceModel, report: Report) -> Report:
    return replace(report, loudspeaker_m=tuple(device.loudspeaker_m.tolist()), warnings=())
