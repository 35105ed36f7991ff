"""Small SOFA files, intact and damaged.

HDF5's checksums catch nearly every damaged byte, so our reader would never see one. It is therefore the contents that
are damaged here, and they are then written into a valid file.
"""

import netCDF4
import numpy as np

ANGLES_DEG = (0, 60, 120, 180, 240, 300)
RING = [[angle, 0, 2] for angle in ANGLES_DEG]
PULSES = np.array([(1 - angle / 400) * np.eye(64)[20 + angle // 60] for angle in ANGLES_DEG])
SPECTRA = np.fft.rfft(PULSES)
COMMON = {
    "SOFAConventions": "General",
    **{f"{name}Position": np.zeros((1, 3)) for name in ("Listener", "Source", "Receiver")},
    **{f"{name}:Type": "spherical" for name in ("ListenerPosition", "SourcePosition", "ReceiverPosition")},
    "SourceView": [[1, 0, 0]],
    "SourceView:Type": "cartesian",
    "SourceUp": [[0, 0, 1]],
}
FIR = COMMON | {"DataType": "FIR", "Data.SamplingRate": [48_000], "Data.Delay": [[0]]}
# The contents of a file of each data type. A text is an attribute: of the variable before its colon, or of the file.
INTACT = [
    FIR | {"SourcePosition": RING, "Data.IR": PULSES[:, None]},
    FIR | {"DataType": "FIR-E", "ReceiverPosition": RING, "Data.IR": np.stack([PULSES, PULSES / 2], -1)[None]},
    COMMON
    | {"DataType": "TF", "ReceiverPosition": RING, "N": 750 * np.arange(33)}
    | {"Data.Real": SPECTRA.real[None], "Data.Imag": SPECTRA.imag[None]},
]
ODD_NUMBERS = (np.nan, np.inf, -np.inf, 1e308, -1e308, 1e30, 1e17, 1e-320, 1e-30, 0, -1, 90, 8000, 768_000)
ODD_TEXTS = ("", "FIR", "TF", "FIR-E", "spherical", "cartesian", "spherical harmonics", "\n" + "ü" * 5000)


def write_sofa(path, contents):
    """Write contents such as those in INTACT.

    A tuple stands for a variable of that shape which is declared but never written, so a small file can claim any size.
    """
    with netCDF4.Dataset(path, "w") as file:
        for name, value in contents.items():
            if not isinstance(value, str) and ":" not in name:
                shape = value if isinstance(value, tuple) else np.shape(value)
                sizes = [file.createDimension(f"{name}{axis}_", size) for axis, size in enumerate(shape)]
                variable = file.createVariable(name, "S1" if np.asarray(value).dtype.kind == "S" else "f8", sizes)
                if np.size(value) and not isinstance(value, tuple):
                    variable[...] = value
        for name, value in contents.items():
            owner, _, key = name.rpartition(":")
            if owner in file.variables or (not owner and isinstance(value, str)):
                (file[owner] if owner else file).setncattr(key, value)


def damaged_contents(random):
    """The contents of an intact file, with one to three entries given a wrong value, shape or type, or removed."""

    def one_of(choices):
        return choices[random.integers(len(choices))]

    contents = dict(one_of(INTACT))
    for name in random.choice(list(contents), random.integers(1, 4), replace=False):
        old = contents.pop(name)
        if isinstance(old, str):
            contents[name] = one_of((*ODD_TEXTS, 1.5, [1, 2]))
            continue
        old, axis = np.array(old, float), random.integers(np.ndim(old))
        choices = (
            np.where(random.random(old.shape) < one_of((0.02, 0.3, 1)), one_of(ODD_NUMBERS), old),
            np.where(old == 0, 0, one_of(ODD_NUMBERS)),
            old.take(np.arange(one_of((0, 1, 2, 7))), axis, mode="wrap"),
            (*old.shape[:axis], one_of((10**5, 10**9)), *old.shape[axis + 1 :]),
            *(old.T, old[0], old[..., None], np.full(old.shape, b"a")),
        )
        if random.random() < 0.95:
            contents[name] = one_of((*choices[:2], *choices))
    return contents
