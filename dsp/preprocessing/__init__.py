"""From a take to impulse responses that are checked, and timed and scaled by their direct sound.

`inputs.preprocess` is the way in. A take is screened, deconvolved and cut to a `Segment`. The profile gives the
`Templates` that it should hold. Fitting those to its first arrival gives a `DirectSound`, and taking out what that
shows (latency, gain, lags, drift, a filter) gives an `Alignment`. If a take is refused, `causes` looks for the reason.
"""
