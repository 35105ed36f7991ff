"""CamillaDSP configs as a user writes them. Tests read them back with PyYAML, which the product does not use."""

import yaml

DEVICES = """\
# Kitchen, two-way. Küche.
devices:
    samplerate: 48000   # fixed by the DAC
    resampler: null
    capture: {type: Alsa, channels: 2, device: 'hw:Loopback,1'}
    playback: {type: Alsa, channels: 4, device: "hw:DAC"}
"""
CROSSOVER = f"""\
---
{DEVICES}
filters:  # do not touch
    # protects the tweeter
    tweeter: &high
        type: BiquadCombo
        parameters: {{type: LinkwitzRileyHighpass, freq: 2500, order: 4}}
    spare: *high

mixers:
    split:
        channels: {{in: 2, out: 4}}

pipeline:
# first the split
- type: Mixer
  name: split
- type: Filter
  channels: [2, 3]
  names:
  - tweeter   # last line
"""


def config_with(captured, *mixers):
    """A config with `captured` channels, whose pipeline runs these mixers.

    A mixer is a list with the sources of each of its outputs. A source is a channel's number, or a whole entry.
    """
    mappings = (
        [
            {"dest": dest, "sources": [one if isinstance(one, dict) else {"channel": one} for one in sources]}
            for dest, sources in enumerate(mixer)
        ]
        for mixer in mixers
    )
    counts = [captured, *map(len, mixers)]
    capture, playback = ({"type": "Alsa", "channels": count} for count in (captured, counts[-1]))
    return {
        "devices": {"samplerate": 48_000, "chunksize": 1024, "capture": capture, "playback": playback},
        "filters": None,
        "mixers": {
            f"m{number}": {"channels": {"in": counts[number], "out": counts[number + 1]}, "mapping": mapping}
            for number, mapping in enumerate(mappings)
        },
        "pipeline": [{"type": "Mixer", "name": f"m{number}"} for number in range(len(mixers))],
    }


def read(path):
    return yaml.safe_load(path.read_bytes())
