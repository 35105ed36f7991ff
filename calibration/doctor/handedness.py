"""The doctor's check for a profile that still has the mirrored positions of an earlier preset.

No sweep shows that fault: a loudspeaker on the array's axis sounds the same to its mirror image.
"""

import numpy as np

from wallsense.calibration.doctor.findings import Finding, warning
from wallsense.calibration.profile import Profile
from wallsense.drivers.cards.boards import BOARDS


def check_handedness(profile: Profile) -> list[Finding]:
    """By the card's channels, so that it holds however the owner has turned the array or reordered them."""
    board, inputs = BOARDS.get(profile.board or ""), profile.channels.inputs
    if not board or not board.was_mirrored or not set(inputs) <= set(board.channels.inputs):
        return []
    preset_m = board.microphones_m[[board.channels.inputs.index(channel) for channel in inputs], :2]
    if np.linalg.det((preset_m - preset_m.mean(0)).T @ profile.model.microphones_m[:, :2]) > 0:
        return []
    return [
        warning(
            "wrong_way_round",
            f"The profile has the {board.title} as wallsense 0.1 had it: the mirror image of its maker's drawing. "
            "Unless the sound inlets face down, every wall is mirrored. Delete positions_m and channels under [array], "
            "and run wallsense calibrate.",
        )
    ]
