"""What the speaker stands on. A table is part of the direct sound, and repeats the echo of every near wall."""

from dataclasses import dataclass, replace

import numpy as np

from wallsense.dsp.arrays import Complexes
from wallsense.dsp.echoes.rays import image_rays
from wallsense.dsp.preprocessing.alignment import Alignment
from wallsense.dsp.preprocessing.device_model.templates import REMOTE_M
from wallsense.dsp.spectra import SHORT, delay, resized
from wallsense.dsp.walls.evidence import Source
from wallsense.dsp.walls.filter_bank import FilterBank
from wallsense.dsp.walls.likelihood import MODEL_ERROR, Cells, power
from wallsense.dsp.walls.materials import TABLES, priors_for

DIRECT_ERROR = 0.002  # in power: what temperature and a warm driver change of the direct sound
NOISE_FLOOR = 0.25  # of the noise, which the cells hold anyway: one that is quieter is so by chance
CLEARANCES_M = np.arange(0.008, 0.26, 0.004)  # of a table, under the lower of the loudspeaker and the array
UNSHADED = 1.4  # a table's echo beside the direct sound, distance aside: it leaves the cone at less of a graze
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
    free = replace(heard, cells=_less_direct_sound(heard.cells, direct, bank, templates.ringing))
    if np.linalg.norm(alignment.device.loudspeaker_m) > REMOTE_M:
        return Standing(free), Standing(free, log_odds=-np.inf)
    creeping = _creeping(alignment)
    if templates.on_table is not None:
        on_table = bank.analyse_model(templates.on_table)
        left, echo = _less_direct_sound(heard.cells, on_table, bank, templates.ringing), on_table - direct
        floor = free.cells.floor + MODEL_ERROR * power(echo)
        falls = np.log((power(free.cells.residual) + floor) / (power(left.residual) + floor))
        if (log_odds := float(falls[bank.times() < EARLY].sum())) > 0:
            table = _mirror(replace(free, cells=free.cells._replace(residual=echo)), creeping)
            return Standing(free), Standing(replace(table.source, cells=left), table.reflectance, log_odds)
    table = _mirror(free, creeping)
    if not templates.ringing:  # no model knows just how a table's echo gets round the cabinet
        left = table.source.cells
        left = left._replace(ringing=_ringing(free.cells.residual - left.residual, left, bank))
        table = replace(table, source=replace(table.source, cells=left))
    return Standing(free), table


def _less_direct_sound(heard: Cells, direct: Complexes, bank: FilterBank, ringing: bool) -> Cells:
    left = Cells(heard.residual - direct, NOISE_FLOOR * heard.floor + DIRECT_ERROR * power(direct), heard.ringing)
    return left._replace(ringing=_ringing(direct, left, bank)) if ringing else left


def _ringing(direct: Complexes, left: Cells, bank: FilterBank) -> Complexes:
    """As in `Cells`. Whatever the cone does that the direct path lacks, it reaches the microphones as the rest does."""
    ringing, times, powers = np.zeros_like(direct), bank.times(), power(direct)
    for cells in map(slice, bank.bands.starts, bank.bands.starts[1:]):
        peak = cells.start + int(np.argmax(powers[cells]))
        pattern, late = direct[peak] / np.sqrt(powers[peak] + 1e-30), times[cells] - times[peak]
        expected = powers[cells] + (late > 0) * TAIL * powers[peak] * np.exp(-np.abs(late) / TAIL_SAMPLES)
        across = power(left.residual[cells] - np.outer(left.residual[cells] @ pattern.conj(), pattern))
        clutter = (across + left.floor[cells]) / (len(pattern) - 1)
        ringing[cells] = np.outer(np.sqrt(expected / (expected + clutter + 1e-30)), pattern)
    return ringing


def _creeping(alignment: Alignment) -> Complexes:
    """The direct sound at 1 m, less its flight. A table's echo mostly creeps up the cabinet just as that does."""
    flight = float(alignment.templates.flights.mean())
    return resized(alignment.templates.direct_path * delay(-flight), SHORT) * (
        UNSHADED * flight / alignment.samples_per_m
    )


def _mirror(heard: Source, pulses: Complexes) -> Standing:
    """The table under which an image that sends these pulses explains most."""
    microphones, (x, y, z) = heard.layout.microphones_m, heard.layout.loudspeaker_m
    depths_m = CLEARANCES_M - min(z, microphones[:, 2].min())
    images = np.array([x, y, -z]) - np.outer(2 * depths_m, [0, 0, 1])
    rays = image_rays(heard.layout._replace(lags=np.zeros(1)), images)
    rays[:] = rays.mean(3, keepdims=True)  # how the microphones differ is in the pulses
    source = replace(heard, pulses=heard.bank.tabulate(pulses[None]))
    priors = priors_for(TABLES, False)
    ratios = source.ratios(rays, priors.options)
    log_ratios = priors.log_ratios(ratios, depths_m)[0]
    best = int(np.argmax(log_ratios))
    chosen = priors.estimate(ratios[best])
    cells, reflectance = (
        source.without(rays[best][None], chosen).cells,
        min(UNSHADED * float(chosen[0, :3].mean()), 1.0),
    )
    left = replace(heard, cells=cells, layout=heard.layout._replace(table_m=float(depths_m[best])))
    return Standing(left, reflectance, float(log_ratios[best]) - TABLE_COST)
