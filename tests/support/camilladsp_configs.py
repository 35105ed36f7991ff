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


def read(path):
    return yaml.safe_load(path.read_bytes())
