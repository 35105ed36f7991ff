"""The takes of a calibration, their checks, and the fit that makes a profile of them.

`guide.py` leads the user through the takes, and `steps.py` hands each to `open_take.py` or `wall_take.py`. `fit.py`
makes a directivity of the wall takes, and `outcome.py` assembles the calibration and checks it.
"""
