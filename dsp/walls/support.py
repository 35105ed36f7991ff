"""What the speaker stands on. A table is part of the direct sound, and repeats the echo of every near wall."""

from dataclasses import dataclass, replace

import numpy as np

from wallsense.dsp.arrays import Complexes
from wallsense.dsp.preprocessing.alignment import Alignment
from wallsense.dsp.preprocessing.segment import SHORT, delay, resized
from wallsense.dsp.preprocessing.templates import REMOTE_M
from wallsense.dsp.walls.evidence import Source
from wallsense.dsp.walls.filter_bank import FilterBank
from wallsense.dsp.walls.likelihood import AMPLITUDE, FIELDS, FLIGHT, MODEL_ERROR, Cells, Pulses, power
from wallsense.dsp.walls.materials import TABLES, priors_for

DIRECT_ERROR = 0.002  # in power: what temperature and a warm driver change of the direct sound
NOISE_FLOOR = 0.25  # of the noise, which the cells hold anyway: one that is quieter is so by chance
CAPSULE_SD = 0.08  # of a gain, beside its calibration
CLEARANCES_M = np.arange(0.008, 0.26, 0.004)  # of a table, under the lower of the loudspeaker and the array
EARLY = 96  # samples after the emission, within which a table is heard
TAIL, TAIL_SAMPLES = 0.3, 32  # a cone rings on from this share of its peak power, which falls by e in so many samples
TABLE_COST = 6.0  # log odds against a table at any one depth


@dataclass(frozen=True, slots=True, eq=False)
class Support:
    cells: Cells  # the take less its direct sound, the table's share included
    depth_m: float = 0.0  # of the table below the array's centre; 0 for none
    reflectance: float = 0.0
    log_odds: float = 0.0  # against no table


def supports(alignment: Alignment, bank: FilterBank, heard: Source) -> tuple[Support, Support]:
    """Two accounts of the direct sound: in the air, and on the likeliest table, calibrated or not."""
    direct = bank.analyse_model(alignment.templates.direct_path)
    cells = _less_direct_sound(heard.cells, direct, bank, alignment.templates.ringing)
    if np.linalg.norm(alignment.device.loudspeaker_m) > REMOTE_M:
        return Support(cells), Support(cells, log_odds=-np.inf)
    tables = []
    if alignment.templates.on_table is not None:
        on_table = bank.analyse_model(alignment.templates.on_table)
        left, echo = _less_direct_sound(heard.cells, on_table, bank, alignment.templates.ringing), on_table - direct
        floor = cells.floor + MODEL_ERROR * power(echo)
        falls = np.log((power(cells.residual) + floor) / (power(left.residual) + floor))
        shape = _mirror(alignment, bank, replace(heard, cells=cells._replace(residual=echo)), _creeping(alignment))
        tables.append(replace(shape, cells=left, log_odds=float(falls[bank.times() < EARLY].sum())))
    if not tables or tables[0].log_odds < 0:
        downward = alignment.templates.polar.towards(np.array([[0.0, 0.0, -1.0]]))
        tables += [_mirror(alignment, bank, replace(heard, cells=cells), p) for p in (_creeping(alignment), downward)]
    return Support(cells), max(tables, key=lambda table: table.log_odds)


def _less_direct_sound(heard: Cells, direct: Complexes, bank: FilterBank, ringing: float) -> Cells:
    """Each capsule's gain is fitted, mostly in the cells that hold nothing else."""
    parts, floor = bank.by_microphone(direct), NOISE_FLOOR * heard.floor + DIRECT_ERROR * power(direct)
    flat = parts.reshape(len(parts), -1)
    residual = difference = heard.residual - direct
    for _ in range(2):
        weighted = (parts.conj() / (power(residual) + floor)[:, None]).reshape(flat.shape)
        curvature = (weighted @ flat.T).real + np.eye(len(flat)) / CAPSULE_SD**2
        changes = np.linalg.solve(curvature, (weighted @ difference.ravel()).real).astype(np.float32)
        residual = difference - np.tensordot(changes, parts, 1)
    return Cells(residual, floor, _ringing(direct, Cells(residual, floor, heard.ringing), bank, ringing))


def _ringing(direct: Complexes, left: Cells, bank: FilterBank, share: float) -> Complexes:
    """As in `Cells`. Whatever the cone does that the direct path lacks, it reaches the microphones as the rest does."""
    ringing, times, powers = np.zeros_like(direct), bank.times(), power(direct)
    for cells in map(slice, bank.bands.starts, bank.bands.starts[1:]):
        peak = cells.start + int(np.argmax(powers[cells]))
        pattern, late = direct[peak] / np.sqrt(powers[peak] + 1e-30), times[cells] - times[peak]
        expected = share * (powers[cells] + (late > 0) * TAIL * powers[peak] * np.exp(-np.abs(late) / TAIL_SAMPLES))
        across = power(left.residual[cells] - np.outer(left.residual[cells] @ pattern.conj(), pattern))
        clutter = (across + left.floor[cells]) / (len(pattern) - 1)
        ringing[cells] = np.outer(np.sqrt(expected / (expected + clutter + 1e-30)), pattern)
    return ringing


def _creeping(alignment: Alignment) -> Complexes:
    """The direct sound at 1 m, less its flight. A table's echo mostly creeps up the cabinet just as that does."""
    lengths = np.linalg.norm(alignment.device.microphones_m - alignment.device.loudspeaker_m, axis=1)
    lined_up = resized(alignment.templates.direct_path * delay(-lengths * alignment.samples_per_m), SHORT)
    pulses: Complexes = lined_up * lengths[:, None]
    return pulses


def _mirror(alignment: Alignment, bank: FilterBank, source: Source, pulses: Complexes) -> Support:
    """The table under which an image that sends these pulses explains most."""
    microphones, (x, y, z) = alignment.device.microphones_m, alignment.device.loudspeaker_m
    depths_m = CLEARANCES_M - min(z, microphones[:, 2].min())
    images = np.array([x, y, -z]) - np.outer(2 * depths_m, [0, 0, 1])
    ranges = np.linalg.norm(images[:, None] - microphones, axis=2)
    rays = np.zeros((len(images), 1, 2, len(microphones), FIELDS))
    rays[:, 0, 0, :, FLIGHT], rays[:, 0, 0, :, AMPLITUDE] = ranges * alignment.samples_per_m, 1 / ranges
    source = replace(source, pulses=Pulses(bank.tabulate(pulses[None]), np.zeros(1)))
    priors = priors_for(TABLES, False)
    ratios = source.ratios(rays, priors.options)
    log_ratios = priors.log_ratios(ratios, depths_m)[0]
    best = int(np.argmax(log_ratios))
    chosen = priors.estimate(ratios[best])
    cells, reflectance = source.without(rays[best][None], chosen).cells, min(float(chosen[0, :3].mean()), 1.0)
    return Support(cells, float(depths_m[best]), reflectance, float(log_ratios[best]) - TABLE_COST)
