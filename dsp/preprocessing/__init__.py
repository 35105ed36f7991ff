"""From a take to impulse responses that are checked, and timed and scaled by their direct sound.

`inputs.preprocess` is the way in. A take is deconvolved and cut to a `Segment`. `device_model` gives the `Templates`
that it should hold, and `direct_sound` fits those to its first arrival. Taking out what that shows (latency, gains,
lags, drift, a filter) gives an `Alignment`. On the way, `faults` refuses a take that cannot be trusted.
"""
