"""A model of how CamillaDSP filters sound while its config changes, written from the source of version 4.1.3.

CamillaDSP takes up one config for each chunk of audio. Its biquads are in transposed direct form II, and keep their
state when their values change. When the pipeline changes, all state is reset.
"""

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.signal import lfilter

CHUNK = 1024


def cookbook(kind, frequency_hz, gain_db, q, rate):
    """A biquad's numerator and denominator, three coefficients each, by the Audio EQ Cookbook's formulas."""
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
    """Filter each row of `sound`, [signals, samples], as channel 0. Each config applies to one chunk of it."""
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
    """How much each tone clicks while these configs follow one another: [tones].

    The figure is the tone's largest step between two samples, divided by the largest step of a steady tone that is as
    loud as it is at that moment. So 1 means no click.
    """
    rate = configs[0]["devices"]["samplerate"]
    settling = rate // CHUNK  # a second's worth of chunks
    configs = [configs[0]] * settling + list(configs) + [configs[-1]] * (settling // 2)
    heard = played(configs, np.sin(2 * np.pi * np.outer(tones_hz, np.arange(len(configs) * CHUNK)) / rate))
    ratios = []
    for tone, tone_hz in zip(heard[:, (settling - 4) * CHUNK :], tones_hz, strict=True):
        cycle = round(rate / tone_hz)
        steady_step = 2 * np.sin(np.pi * tone_hz / rate) * maximum_filter1d(np.abs(tone), cycle)
        ratios.append((np.abs(np.diff(tone)) / steady_step[1:])[cycle:-cycle].max())
    return np.array(ratios)


def applied(config, channel=0):
    """What our filters do to a channel: the preamp's gain, and the frequency, gain and Q of each band not at 0 dB."""
    steps = [step for step in config["pipeline"] or () if channel in step.get("channels", [step.get("channel")])]
    filters = [config["filters"][name]["parameters"] for step in steps for name in step["names"] if "wallsense" in name]
    return [given["gain"] for given in filters[:1]], sorted(
        (b["freq"], b["gain"], b["q"]) for b in filters[1:] if b["gain"]
    )


def designed(correction):
    """What `applied` should return for a config that holds this correction."""
    return [correction.preamp_db], sorted((b.frequency_hz, b.gain_db, b.q) for b in correction.filters if b.gain_db)
