"""What the service asks of the reports that it holds as JSON: whether two belong together, and what one rests on."""

from wallsense.daemon.protocol.messages import Message
from wallsense.dsp.placement import PlacementTracker
from wallsense.dsp.report import Report


def has_stayed(earlier: Message, later: Message) -> bool:
    """Whether these reports may be of one place."""
    return not PlacementTracker(Report.from_json(earlier)).update(Report.from_json(later))


def has_same_outputs(first: Message, second: Message) -> bool:
    """Whether a filter for one of these reports would reach the right loudspeakers of the other."""
    return _outputs(Report.from_json(first)) == _outputs(Report.from_json(second))


def has_same_loudspeakers(first: Message, second: Message) -> bool:
    """Whether the reports have the same outputs, and also give them the same names."""
    first_names, second_names = ([one["name"] for one in each.get("loudspeakers", ())] for each in (first, second))
    return first_names == second_names and has_same_outputs(first, second)


def bass_source(report: Message, walls_only: bool) -> str:
    """What a design from this report alone rests on, as a key of BASS_SOURCES. Directional bass is not corrected."""
    corrected = [one for one in report.get("loudspeakers") or [report] if not one.get("directional_bass")]
    if any(one.get("bass") for one in corrected) and not walls_only:
        return "measured"
    return "predicted" if corrected and report["walls"] else "none"


def _outputs(report: Report) -> tuple[list[tuple[int, ...]], tuple[int, ...]]:
    """Each loudspeaker's channels, and the partner's."""
    return [loudspeaker.channels for loudspeaker in report.loudspeakers], report.partner_channels
