"""From a take to impulse responses that have been checked, and timed and scaled by their direct sound.

`inputs.preprocess` is the way in, and goes through these steps:

1. `screening` refuses a recording whose samples are already at fault.
2. The take is deconvolved, and `segment` cuts out the stretch around the strongest arrival.
3. `device_model` says which direct sound and which echo pulses to expect, with the help of `directivity`.
4. `direct_sound` fits that direct sound to what was heard, with `first_arrival` and `leading_edge`.
5. `channel_checks` judges the microphones and the signal chain by that fit.
6. `alignment` takes out the latency, gains, lags, drift and filter that the fit found.

If a step refuses the take, `root_cause` looks for the fault that lies behind the symptom.
"""
