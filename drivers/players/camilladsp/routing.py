"""Which of a CamillaDSP config's captured channels get each loudspeaker's filter.

Our filters run ahead of the user's mixers, so they need the numbers of captured channels. A loudspeaker's `channels`
are those on which its sweep was played. They are captured channels if the sweep went through CamillaDSP, and playback
channels if it went straight to the card. The config does not say which, so both interpretations are tried.

The device's own loudspeakers come first. A partner or a subwoofer gets its filter only if that takes nothing from them,
and otherwise keeps what it had before it was measured.
"""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from wallsense.drivers.players.adapting import of_kind
from wallsense.drivers.players.camilladsp.config import CannotJoin, Config, Routes, mixer_routes
from wallsense.dsp.correction.equaliser import Correction, LoudspeakerFilter


def on_captured_channels(correction: Correction, config: Config, count: int) -> Correction:
    """The correction with each loudspeaker's channels replaced by the captured channels that feed it and no other.

    A loudspeaker that has no such channel is no longer listed, so that the common filter applies.

    Raises:
        CannotJoin: if the device's own loudspeakers have different filters, and the mixers leave open where they go.
    """
    own = placed = of_kind(correction, "loudspeaker")
    if len(own) > 1 or any(loudspeaker.filters != correction.filters for loudspeaker in own):
        placed = _separated(own, mixer_routes(config, count))
    others = of_kind(correction, "partner", "subwoofer")
    if own and (partners := of_kind(correction, "partner")):
        others = of_kind(correction, "subwoofer")
        with suppress(CannotJoin):
            placed = _separated(own + partners, mixer_routes(config, count)) or placed
    with suppress(CannotJoin):
        for other in others:
            taken = {channel for loudspeaker in placed for channel in loudspeaker.channels}
            if inputs := _inputs_for_only(set(other.channels), mixer_routes(config, count)) - taken:
                placed += (replace(other, channels=tuple(sorted(inputs))),)
    return replace(correction, loudspeakers=placed)


def _separated(loudspeakers: Sequence[LoudspeakerFilter], routes: Routes) -> tuple[LoudspeakerFilter, ...]:
    """The loudspeakers on their captured channels, or none if the mixers blend their signals, as into mono.

    Either only one interpretation separates the loudspeakers, or the two agree, unless a mixer swaps channels.
    """
    outputs_if_swept_at_card = [set(loudspeaker.channels) for loudspeaker in loudspeakers]
    outputs_if_swept_through = [
        {output for channel in loudspeaker.channels if channel < len(routes) for output in routes[channel]}
        for loudspeaker in loudspeakers
    ]
    inputs: list[set[int]] = [set() for _ in loudspeakers]
    for outputs in (outputs_if_swept_at_card, outputs_if_swept_through):
        found = _exclusive_inputs(outputs, routes)
        if all(found):  # this interpretation gives every loudspeaker an input
            inputs = [channels | more for channels, more in zip(inputs, found, strict=True)]

    if not any(inputs):
        return ()
    all_inputs = [channel for channels in inputs for channel in channels]
    if len(set(all_inputs)) < len(all_inputs):
        raise CannotJoin(
            "its mixers swap the loudspeakers' channels, so it is unclear which filter belongs on which. Take the swap "
            "out of the mixer, and make it in the player or with the cables"
        )
    return tuple(
        replace(loudspeaker, channels=tuple(sorted(channels)))
        for loudspeaker, channels in zip(loudspeakers, inputs, strict=True)
    )


def _exclusive_inputs(outputs: Sequence[set[int]], routes: Routes) -> list[set[int]]:
    """For each loudspeaker, given as its playback channels, the captured channels that reach it and no other.

    A playback channel that several loudspeakers share, such as a subwoofer's, counts for none of them.
    """
    users = Counter(channel for channels in outputs for channel in channels)
    unshared = [{channel for channel in channels if users[channel] == 1} for channels in outputs]
    inputs: list[set[int]] = [set() for _ in outputs]
    for captured, heard_on in enumerate(routes):
        reached = [number for number, channels in enumerate(unshared) if channels & heard_on]
        if len(reached) == 1:
            inputs[reached[0]].add(captured)
    return inputs


def _inputs_for_only(channels: set[int], routes: Routes) -> set[int]:
    """The captured channels that feed a loudspeaker on these channels and nothing else, wherever its sweep was played.

    What a mixer sends to a subwoofer from left and right has passed their filters already. A filter after that mixer
    would correct the bass twice, with headroom for only once, so none is placed there.
    """
    inputs = {captured for captured, heard_on in enumerate(routes) if heard_on and heard_on <= channels}
    was_swept_at_card = max(channels) >= len(routes)
    return inputs if was_swept_at_card else inputs & channels
