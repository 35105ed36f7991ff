"""Work that many tests repeat with the same input is done once in a run, and all of pytest's workers share the result.

That is sound only for a function whose result depends on its arguments alone. The processes that tests start remember
nothing, so they run just as they do for a user.
"""

import hashlib
import os
import pickle
from functools import wraps
from pathlib import Path

# The product's costliest functions of that kind, each where its caller looks it up: the sound of a virtual room, the
# fit of a loudspeaker's bass, and the fit of an equaliser. test_remembered.py checks that each repeats its result.
IN_THE_PRODUCT = (
    ("wallsense.drivers.cards.virtual.backend", "impulse_responses"),
    ("wallsense.dsp.bass.measurement", "reference_for"),
    ("wallsense.dsp.correction.design", "fit_biquads"),
)

FOLDER_VARIABLE = "WALLSENSE_TEST_RESULTS"  # names the folder for the results. conftest.py makes one for each run


def remembered(function):
    """Like `functools.cache`, but arguments are compared by their contents, and each caller gets its own copy."""

    @wraps(function)
    def wrapper(*arguments, **options):
        if FOLDER_VARIABLE not in os.environ:
            return function(*arguments, **options)
        call = pickle.dumps((function.__module__, function.__name__, arguments, options))
        path = Path(os.environ[FOLDER_VARIABLE], hashlib.sha256(call).hexdigest())
        if path.exists():
            return pickle.loads(path.read_bytes())
        result = function(*arguments, **options)
        unfinished = path.with_suffix(f".{os.getpid()}")
        unfinished.write_bytes(pickle.dumps(result))
        unfinished.replace(path)
        return result

    return wrapper
