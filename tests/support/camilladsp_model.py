"""What CamillaDSP makes of sound while its config changes, as read from the source of version 4.1.3.

It takes up one config a chunk. Its biquads are in the transposed second direct form, and keep their state when their
values change. A changed pipeline starts from rest.
"""

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.signal import lfilter

CHUNK = 1024


def cookbook(kind, frequency_hz, gain_db, q, rate):
    """The Audio EQ Cookbook's numerator and denominator."""
    a, omega = 10 ** (gain_db / 40), 2 * np.pi * frequency_hz / rate
    alpha, cosine = np.sin(omega) / (2 * q), np.cos(omega)
    if kind == "Peaking":
        return np.array([1 + alpha * a, -2 * cosine, 1 - alpha * a]), [1 + alpha / a, -2 * cosine, 1 - alpha / a]
    side = {"Lowshelf": 1, "Highshelf": -1}[kind]
    cosine, width = side * cosine, 2 * np.sqrt(a) * alpha
    zero, pole = a + 1 - (a - 1) * cosine, a + 1 + (a - 1) * cosine
    top = a * np.array([zero + width, 2 * side * (a - 1 - (a + 1) * cosine), zero - width])
    return top, [pole + width, -2 * side * (a - 1 + (a + 1) * cosine), pole - width]


def played(configs, sound):
    """`sound` is [signals, a chunk for each config]. Each goes through channel 0."""
    states, pipeline, chunks = {}, None, []
    for config, chunk in zip(configs, np.split(sound, len(configs), axis=1), strict=True):
        if config["pipeline"] != pipeline:
            states, pipeline = {}, config["pipeline"]
        steps = (step for step in pipeline if 0 in step.get("channels", ()) and not step.get("bypassed"))
        for name in (name for step in steps for name in step["names"]):
            given = config["filters"][name]["parameters"]
            if config["filters"][name]["type"] == "Gain":
                chunk = chunk * 10 ** (given["gain"] / 20)
            else:
                biquad = cookbook(
                    *(given[key] for key in ("type", "freq", "gain", "q")), config["devices"]["samplerate"]
                )
                state = states.get(name, np.zeros((len(sound), 2)))
                chunk, states[name] = lfilter(*biquad, chunk, zi=state)
        chunks.append(chunk)
    return np.concatenate(chunks, 1)


def clicks(configs, tones_hz):
    """For each tone, its largest step between two samples over that of a steady tone as loud as it is just then."""
    rate = configs[0]["devices"]["samplerate"]
    rest = rate // CHUNK
    configs = [configs[0]] * rest + list(configs) + [configs[-1]] * (rest // 2)
    heard = played(configs, np.sin(2 * np.pi * np.outer(tones_hz, np.arange(len(configs) * CHUNK)) / rate))
    ratios = []
    for tone, tone_hz in zip(heard[:, (rest - 4) * CHUNK :], tones_hz, strict=True):
        cycle = round(rate / tone_hz)
        own_step = 2 * np.sin(np.pi * tone_hz / rate) * maximum_filter1d(np.abs(tone), cycle)
        ratios.append((np.abs(np.diff(tone)) / own_step[1:])[cycle:-cycle].max())
    return np.array(ratios)


def applied(config, channel=0):
    """Our preamp and the bands that do something, for comparison with `designed`."""
    steps = [step for step in config["pipeline"] or () if channel in step.get("channels", [step.get("channel")])]
    filters = [config["filters"][name]["parameters"] for step in steps for name in step["names"] if "wallsense" in name]
    return [given["gain"] for given in filters[:1]], sorted(
        (b["freq"], b["gain"], b["q"]) for b in filters[1:] if b["gain"]
    )


def designed(correction):
    return [correction.preamp_db], sorted((b.frequency_hz, b.gain_db, b.q) for b in correction.filters if b.gain_db)
