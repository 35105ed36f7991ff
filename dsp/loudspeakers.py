"""Each of a device's loudspeakers: its aligned responses, and what a report says of it."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from wallsense.dsp.bass.checks import check_woofer_polarity
from wallsense.dsp.bass.measurement import Bass, unmeasured_bass
from wallsense.dsp.device import Calibration, DeviceModel
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.geometry import speed_of_sound
from wallsense.dsp.preprocessing.alignment import Alignment
from wallsense.dsp.preprocessing.inputs import preprocess
from wallsense.dsp.preprocessing.root_cause import root_cause
from wallsense.dsp.report import LoudspeakerReport, Report
from wallsense.dsp.separation.parts import Separation
from wallsense.dsp.settings import Settings

PARTNER_NEAREST_M = 0.8  # its sound is taken to come no sooner than from this far off
PARTNER_MARGIN_M = 0.1  # of path: a wall's echo must have passed before the partner's sound begins
BESIDE_PARTNER_M = (PARTNER_NEAREST_M - PARTNER_MARGIN_M) / 2
LIKE_A_WALL = (
    f"The partner played much the same, and cannot be told from a wall beyond {BESIDE_PARTNER_M:.2f} m. "
    "Stereo music, or a sweep that leaves it silent, will reach further."
)


@dataclass(frozen=True, slots=True, eq=False)
class Aligned:
    """Each alignment's device has one loudspeaker: one of the profile's, or the sum of some that played alike."""

    alignments: tuple[Alignment, ...]
    for_bass: tuple[Alignment, ...]  # as a rule the same
    warnings: tuple[str, ...]  # those of the alignments too
    reach_m: float  # out to which walls are sought

    def by_cabinet(self) -> list[Sequence[Alignment]]:
        """The alignments, and the same again for each other cabinet that a profile with no directivity leaves open."""
        rivals = ([replace(one, templates=rival) for rival in one.rivals] for one in self.alignments)
        return [self.alignments, *zip(*rivals, strict=False)]


def align_loudspeakers(separation: Separation, settings: Settings) -> Aligned:
    """Screen, deconvolve and align what was heard of each. Raises MeasurementError if none can be trusted."""
    temperature_c = settings.temperature_c
    calibrated_c = separation.device.loudspeakers[0].calibration.temperature_c
    speed = speed_of_sound(calibrated_c if temperature_c is None else temperature_c)
    working, refusals, beside_partner = [], {}, False
    for part in separation.parts:
        try:
            alignment = preprocess(part.heard, part.device, speed)
            check_woofer_polarity(alignment)
            working.append(alignment)
            beside_partner |= part.with_partner
        except MeasurementError as refusal:
            refusals[f"Loudspeaker {part.device.loudspeaker.name} was left out. {refusal.message}"] = refusal
    # A recording that was cut off is no fault of the loudspeaker whose turn it was.
    if short := next((refusal for refusal in refusals.values() if refusal.code == "short"), None):
        raise root_cause(separation.programme, short) if separation.programme else short
    if not working:
        first = next(iter(refusals.values()))
        raise root_cause(separation.programme, first) if separation.programme else first
    faults = [*separation.warnings, *refusals]
    warnings = [*_named([(one.device, one.warnings) for one in working]), *faults]
    if beside_partner:
        return Aligned(tuple(working), (), (*warnings, LIKE_A_WALL), min(settings.max_distance_m, BESIDE_PARTNER_M))
    for_bass = working
    if separation.for_bass and not faults:  # a sum needs all its members in order
        with suppress(MeasurementError):
            for_bass = [preprocess(part.heard, part.device, speed) for part in separation.for_bass]
    return Aligned(tuple(working), tuple(for_bass), tuple(warnings), settings.max_distance_m)


def with_loudspeakers(
    report: Report, separation: Separation, aligned: Aligned, bass: Mapping[DeviceModel, Bass]
) -> Report:
    """The report with each loudspeaker's place, bass and warnings. Those that played alike were measured as one."""
    device = separation.device
    known = {
        output: unmeasured_bass(one.device) for one in aligned.alignments for output in one.device.loudspeaker.outputs
    }
    known |= {output: own for source, own in bass.items() for output in source.loudspeaker.outputs}
    working = {output for one in aligned.alignments for output in one.device.loudspeaker.outputs}
    loudspeakers = []
    for one in device.each():
        output = one.loudspeaker.outputs[0]
        own = known.get(output) or unmeasured_bass(one.with_loudspeaker(calibration=Calibration()))  # it was not heard
        place = (one.loudspeaker.name, one.loudspeaker.outputs, tuple(one.loudspeaker.position_m.tolist()))
        wiring = (output in working, output in separation.miswired_outputs)
        loudspeakers.append(LoudspeakerReport(*place, own.bands, *wiring, own.roll_off_hz, own.directional))
    first = next(iter(bass), aligned.alignments[0].device)
    firsts = known[first.loudspeaker.outputs[0]]
    return replace(
        report,
        warnings=(*aligned.warnings, *report.warnings, *_named([(one, own.warnings) for one, own in bass.items()])),
        loudspeaker_m=tuple(first.loudspeaker.position_m.tolist()),
        bass=firsts.bands,
        roll_off_hz=firsts.roll_off_hz,
        directional_bass=firsts.directional,
        loudspeakers=tuple(loudspeakers) if device.fed_separately else (),
        partner_channels=device.partner_outputs,
    )


def _named(warnings: Sequence[tuple[DeviceModel, Sequence[str]]]) -> list[str]:
    """Each warning once. One that does not hold for all names its loudspeaker."""
    texts = (
        text if all(text in others for _, others in warnings) else f"Loudspeaker {device.loudspeaker.name}: {text}"
        for device, own in warnings
        for text in own
    )
    return list(dict.fromkeys(texts))
