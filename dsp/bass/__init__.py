"""The power that the loudspeaker radiates where it stands, as its own microphones hear it.

`measurement.measure_bass` is the way in, and also says when the bass cannot be measured.

- `response` is the form that a loudspeaker's own bass may have, and `driver` fits it to a calibration.
- `onset` reads a take's level, timing and filters off the start of its direct sound.
- `load` carries the pressure at the array over to the load on the cone.
- `power` divides a take by the calibration, and turns that load into the radiated power.
"""
