"""The sentences of the history: what the owner has set, and how far the filter has changed."""

import math
from collections.abc import Sequence
from contextlib import suppress

from wallsense.daemon.choices import Preferences
from wallsense.daemon.protocol.tuning import signed_db
from wallsense.dsp.correction.equaliser import Biquad, Correction

COMPARED_HZ = [40 * 2 ** (step / 12) for step in range(97)]  # up to 10 kHz
MIN_STATED_DB = 0.05


def what_was_set(earlier: Preferences, now: Preferences) -> str:
    """A sentence for each preference that differs."""
    front = "away from the walls" if now.front_deg is None else f"to {now.front_deg:g}°"
    sentences = {
        "bass_db": f"Bass set to {signed_db(now.bass_db)}.",
        "strength": f"Strength set to {now.strength:.0%}.",
        "house_curve": f"House curve set to {now.curve_name}." if now.house_curve else "House curve removed.",
        "amount": f"Steering set to {now.amount:.0%}.",
        "front_deg": f"Front turned {front}.",
        "swap_sides": "Left and right swapped." if now.swap_sides else "Left and right no longer swapped.",
    }
    return " ".join(sentences[key] for key in now.differing(earlier))


def how_far(earlier: Correction, now: Correction) -> str:
    """A sentence on the largest change of any output's filter, which is empty if there is next to none."""
    outputs = {(), *(loudspeaker.channels for loudspeaker in (*earlier.loudspeakers, *now.loudspeakers))}
    pairs = {(earlier.filters_of(channels), now.filters_of(channels)) for channels in outputs}
    changes = ((abs(gain_db(new, hz) - gain_db(old, hz)), hz) for old, new in pairs for hz in COMPARED_HZ)
    with suppress(ArithmeticError, ValueError):  # the earlier filter may come from a damaged file
        change_db, frequency_hz = max(changes)
        if change_db >= MIN_STATED_DB:
            return f"The filter changed by up to {change_db:.1f} dB, at {frequency_hz:.0f} Hz."
    return ""


def gain_db(filters: Sequence[Biquad], frequency_hz: float) -> float:
    """The gain of the biquads' analogue prototypes. `dsp/correction/biquad.py` is exact, but needs numpy."""
    total_db = 0.0
    for biquad in filters:
        a, s = 10 ** (biquad.gain_db / 40), 1j * frequency_hz / biquad.frequency_hz
        if biquad.type == "peaking":
            response = (s * s + s * a / biquad.q + 1) / (s * s + s / (a * biquad.q) + 1)
        else:
            damping = s * math.sqrt(a) / biquad.q
            ratio = (s * s + damping + a) / (a * s * s + damping + 1)
            response = a * ratio if biquad.type == "low_shelf" else a / ratio
        total_db += 20 * math.log10(abs(response))
    return total_db
