"""What the speaker stands on. A table is part of the direct sound, and repeats the echo of every near wall."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from wallsense.dsp.arrays import Complexes
from wallsense.dsp.echoes.rays import image_rays
from wallsense.dsp.preprocessing.alignment import Alignment
from wallsense.dsp.preprocessing.device_model.templates import REMOTE_M
from wallsense.dsp.spectra import SHORT, delay, resized
from wallsense.dsp.walls.evidence import Source
from wallsense.dsp.walls.likelihood import MODEL_ERROR, power
from wallsense.dsp.walls.materials import TABLES, priors_for

DIRECT_ERROR = 0.002  # in power: what temperature and a warm driver change of the direct sound
NOISE_FLOOR = 0.25  # of the noise, which the cells hold anyway: one that is quieter is so by chance
CLEARANCES_M = np.arange(0.008, 0.26, 0.004)  # of a table, under the lower of the loudspeaker and the array
UNSHADED = 1.4  # a table's echo beside the direct sound, distance aside: it leaves the cone at less of a graze
BARE_REFLECTANCE = 0.95  # of a table that sounds as the calibration's hard one did
LEVEL_DOUBT = 0.02  # in power: what an uncalibrated table's echo may have added to the direct sound as it was fitted
EARLY = 96  # samples after the emission, within which a table is heard
TAIL, TAIL_SAMPLES = 0.3, 32  # a cone rings on from this share of its peak power, which falls by e in so many samples
TABLE_COST = 3.0  # log odds against a table at any one depth


@dataclass(frozen=True, slots=True, eq=False)
class Standing:
    source: Source  # less its direct sound, the table's share included. Its layout has the table
    reflectance: float = 0.0
    log_odds: float = 0.0  # against no table


def standings(alignment: Alignment, heard: Source) -> tuple[Standing, Standing]:
    """Two accounts of the direct sound: on a narrow stand, and on the likeliest table, calibrated or not."""
    templates, bank = alignment.templates, heard.bank
    direct = bank.analyse_model(templates.direct_path)
    free = _ringing(_less(heard, direct), np.sqrt(templates.ringing) * direct)
    if np.linalg.norm(alignment.device.loudspeaker_m) > REMOTE_M:
        return Standing(free), Standing(free, log_odds=-np.inf)
    if templates.on_table is not None:
        on_table = bank.analyse_model(templates.on_table)
        left, echo = _ringing(_less(heard, on_table), np.sqrt(templates.ringing) * on_table).cells, on_table - direct
        floor = free.cells.floor + MODEL_ERROR * power(echo)
        falls = np.log((power(free.cells.residual) + floor) / (power(left.residual) + floor))
        if (log_odds := float(falls[bank.times < EARLY].sum())) > 0:
            on_it = replace(free, cells=left, layout=free.layout._replace(table_m=templates.table_m))
            return Standing(free), Standing(on_it, BARE_REFLECTANCE, log_odds)
    table = _mirror(free, templates.direct_path)
    echo = free.cells.residual - table.source.cells.residual  # no model knows just how that gets round the cabinet
    unknown = echo + np.sqrt(max(templates.ringing, LEVEL_DOUBT)) * direct
    return Standing(free), replace(table, source=_ringing(table.source, unknown))


def _less(heard: Source, direct: Complexes) -> Source:
    floor = NOISE_FLOOR * heard.noise + DIRECT_ERROR * power(direct)
    return replace(heard, cells=heard.cells._replace(residual=heard.cells.residual - direct, floor=floor))


def _ringing(left: Source, unknown: Complexes) -> Source:
    """With the `ringing` of its cells: a sound of about this size may remain, and arrives as the direct sound does."""
    if not unknown.any():
        return left
    bands, times, powers = left.bank.cell_bands, left.bank.times, power(unknown)
    peaks = np.array([first + np.argmax(powers[first:end]) for first, end in pairwise(left.bank.bands.starts)])[bands]
    patterns, late = unknown[peaks] / np.sqrt(powers[peaks, None] + 1e-30), times - times[peaks]
    expected = powers + (late > 0) * TAIL * powers[peaks] * np.exp(-np.abs(late) / TAIL_SAMPLES)
    across = power(left.cells.residual) - np.abs(np.sum(left.cells.residual * patterns.conj(), 1)) ** 2
    clutter = (np.maximum(across, 0) + left.cells.floor) / (patterns.shape[1] - 1)
    ringing = np.sqrt(expected / (expected + clutter + 1e-30))[:, None] * patterns
    return replace(left, cells=left.cells._replace(ringing=ringing.astype(np.complex64)))


def _mirror(heard: Source, direct_path: Complexes) -> Standing:
    """The table under which the loudspeaker's image explains most.

    Its echo creeps up the cabinet and across the array as the direct sound does, so only heights tell them apart.
    """
    layout = heard.layout._replace(microphones_m=heard.layout.microphones_m * [0, 0, 1], lags=np.zeros(1))
    microphones, (x, y, z) = layout.microphones_m, layout.loudspeaker_m
    radii_m = np.hypot(*heard.layout.microphones_m.T[:2])
    lengths_m = np.hypot(np.linalg.norm(microphones - layout.loudspeaker_m, axis=1), radii_m.mean())
    pulses = resized(direct_path * delay(-lengths_m * layout.samples_per_m), SHORT) * (UNSHADED * lengths_m[:, None])
    depths_m = CLEARANCES_M - min(z, microphones[:, 2].min())
    images = np.array([x, y, -z]) - np.outer(2 * depths_m, [0, 0, 1])
    rays = image_rays(layout, images)
    source = replace(heard, pulses=heard.bank.tabulate(pulses[None]))
    priors = priors_for(TABLES, False)
    ratios = source.ratios(rays, priors.options)
    log_ratios = priors.log_ratios(ratios, depths_m)[0]
    best = int(np.argmax(log_ratios))
    chosen = priors.estimate(ratios[best])
    cells, reflectance = source.without(rays[best][None], chosen).cells, UNSHADED * float(chosen[0, :3].mean())
    left = replace(heard, cells=cells, layout=heard.layout._replace(table_m=float(depths_m[best])))
    return Standing(left, min(reflectance, 1.0), float(log_ratios[best]) - TABLE_COST)
