"""The steps of the pipeline that go through a device's loudspeakers one by one.

`align_loudspeakers` preprocesses the part that each one played, and goes on without any that is at fault.
`with_loudspeakers` adds each one's place, bass and warnings to the report.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

from wallsense.dsp.bass.measurement import WALLS_INSTEAD, Bass, PreparedBass, check_woofer_polarity, prepare_bass
from wallsense.dsp.device import Calibration, DeviceModel
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.preparation import PreparedDevice
from wallsense.dsp.preprocessing.alignment import Alignment
from wallsense.dsp.preprocessing.device_model import profile_templates
from wallsense.dsp.preprocessing.inputs import preprocess
from wallsense.dsp.preprocessing.root_cause import root_cause
from wallsense.dsp.report import LoudspeakerReport, Report
from wallsense.dsp.separation.feeds import playing
from wallsense.dsp.separation.parts import Part, Separation

# A partner that plays the same signal as the device sounds like an echo. Walls are then sought only so far out that
# their echoes have passed before the partner's sound can arrive.
MIN_PARTNER_DISTANCE_M = 0.8
PARTNER_MARGIN_M = 0.1  # of path length, between the last echo that is used and the partner's sound
REACH_WITH_PARTNER_M = (MIN_PARTNER_DISTANCE_M - PARTNER_MARGIN_M) / 2
PARTNER_LIKE_A_WALL = (
    f"The partner played much the same, and cannot be told from a wall beyond {REACH_WITH_PARTNER_M:.2f} m. "
    "Stereo music, or a sweep that leaves it silent, will reach further."
)
STEERED_BASS = f"The bass is not measured while the music is steered. {WALLS_INSTEAD} A sweep would measure it."


class AlignedPart(NamedTuple):
    """The responses to one loudspeaker, or to the sum of several that played the same signal."""

    alignment: Alignment
    bass: PreparedBass  # for the microphones that the alignment uses


@dataclass(frozen=True, slots=True, eq=False)
class Aligned:
    """The parts of what was heard that can be trusted."""

    for_walls: tuple[AlignedPart, ...]
    for_bass: tuple[
        AlignedPart, ...
    ]  # the same parts, or their sum if the bass was mono, or none for a partner or beam
    warnings: tuple[str, ...]  # including those of the alignments
    reach_m: float  # the distance out to which walls are sought

    @property
    def alignments(self) -> tuple[Alignment, ...]:
        return tuple(part.alignment for part in self.for_walls)

    def by_cabinet(self) -> list[Sequence[Alignment]]:
        """The alignments, and then the same again under each rival model of the cabinet.

        There are rivals only if the profile has no directivity. The walls' echoes decide between them.
        """
        rivals = [[replace(one, templates=rival) for rival in one.rivals] for one in self.alignments]
        return [self.alignments, *zip(*rivals, strict=False)]


def align_loudspeakers(separation: Separation, device: PreparedDevice) -> Aligned:
    """Screen, deconvolve and align each part. Raises MeasurementError if no part can be trusted."""
    working, with_partner = [], False
    refusals: dict[str, MeasurementError] = {}  # by the warning that each becomes, if other loudspeakers work
    for part in separation.parts:
        try:
            aligned = _align_part(part, device)
            if not part.beam:
                check_woofer_polarity(aligned.alignment, aligned.bass)
        except MeasurementError as refusal:
            name = device.loudspeaker_for(part.mix).device.loudspeaker.name
            refusals[f"Loudspeaker {name} was left out. {refusal.message}"] = refusal
        else:
            working.append(aligned)
            with_partner |= part.with_partner

    # A recording that was cut off is no fault of the loudspeaker whose turn it was, so it fails the whole take.
    cut_off = [refusal for refusal in refusals.values() if refusal.code == "short"]
    if cut_off or not working:
        first = cut_off[0] if cut_off else next(iter(refusals.values()))
        raise root_cause(separation.programme, first) if separation.programme else first

    faults = [*separation.warnings, *refusals]
    warnings = (*_merged_warnings([(one.device, one.warnings) for one, _ in working]), *faults)
    reach_m = device.settings.max_distance_m
    if with_partner:
        return Aligned(tuple(working), (), (*warnings, PARTNER_LIKE_A_WALL), min(reach_m, REACH_WITH_PARTNER_M))
    if any(part.beam for part in separation.parts):
        return Aligned(tuple(working), (), (*warnings, STEERED_BASS), reach_m)
    for_bass = working
    if separation.for_bass and not faults:  # the model of a sum holds only if all its loudspeakers work
        with suppress(MeasurementError):
            for_bass = [_align_part(part, device) for part in separation.for_bass]
    return Aligned(tuple(working), tuple(for_bass), warnings, reach_m)


def with_loudspeakers(
    report: Report, separation: Separation, aligned: Aligned, measured: Sequence[tuple[DeviceModel, Bass]]
) -> Report:
    """The report with each loudspeaker's place, bass and warnings.

    `measured` holds the bass of each part in `aligned.for_bass`. The loudspeakers of a sum all get the sum's bass.
    """
    device = separation.device
    unmeasured = [(part.alignment.device, part.bass.unmeasured) for part in aligned.for_walls]
    heard_outputs = {output for source, _ in unmeasured for output in source.loudspeaker.outputs}
    by_output = {output: bass for source, bass in (*unmeasured, *measured) for output in source.loudspeaker.outputs}

    def loudspeaker_report(single: DeviceModel) -> LoudspeakerReport:
        loudspeaker, output = single.loudspeaker, single.loudspeaker.outputs[0]
        if output in by_output:
            bass = by_output[output]
        else:  # it was not heard, so nothing shows that its calibration still holds
            bass = prepare_bass(single.with_loudspeaker(calibration=Calibration())).unmeasured
        return LoudspeakerReport(
            name=loudspeaker.name,
            channels=loudspeaker.outputs,
            position_m=tuple(loudspeaker.position_m.tolist()),
            bass=bass.bands,
            heard=output in heard_outputs,
            miswired=output in separation.miswired_outputs,
            roll_off_hz=bass.roll_off_hz,
            directional_bass=bass.directional,
            corner_hz=bass.corner_hz,
        )

    # The report's top-level fields describe the first loudspeaker that was heard.
    first_source, _ = (measured or unmeasured)[0]
    first_bass = by_output[first_source.loudspeaker.outputs[0]]
    bass_warnings = _merged_warnings([(source, bass.warnings) for source, bass in measured])
    return replace(
        report,
        warnings=(*aligned.warnings, *report.warnings, *bass_warnings),
        loudspeaker_m=tuple(first_source.loudspeaker.position_m.tolist()),
        bass=first_bass.bands,
        roll_off_hz=first_bass.roll_off_hz,
        directional_bass=first_bass.directional,
        corner_hz=first_bass.corner_hz,
        loudspeakers=tuple(map(loudspeaker_report, device.each())) if device.fed_separately else (),
        partner_channels=device.partner_outputs,
    )


def _align_part(part: Part, device: PreparedDevice) -> AlignedPart:
    if part.beam:  # no two are the same, so there is nothing to prepare ahead
        source = playing(device.levelled, part.beam)
        templates = profile_templates(source, device.speed_of_sound)
        # On its quiet side a beam is what the drivers leave of each other, which differs from unit to unit.
        templates = replace(templates, polar=replace(templates.polar, error_probability=1.0))
    else:
        loudspeaker = device.loudspeaker_for(part.mix)
        source, templates = loudspeaker.device, loudspeaker.templates
    alignment = preprocess(part.heard, source, device.speed_of_sound, templates)
    return AlignedPart(alignment, device.loudspeaker_for(part.mix, alignment.left_out).bass)


def _merged_warnings(by_loudspeaker: Sequence[tuple[DeviceModel, Sequence[str]]]) -> list[str]:
    """Each warning once. A warning that does not hold for every loudspeaker names the one that it is about."""
    merged = []
    for device, warnings in by_loudspeaker:
        for text in warnings:
            holds_for_all = all(text in others for _, others in by_loudspeaker)
            merged.append(text if holds_for_all else f"Loudspeaker {device.loudspeaker.name}: {text}")
    return list(dict.fromkeys(merged))
