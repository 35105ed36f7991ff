"""The takes of a calibration, their checks, and the fit that makes a profile of them."""
