"""`wallsense doctor`: check the installation, the sound card and the unit, and name a remedy for each fault."""

import argparse
import json
import shlex
import shutil
import textwrap
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from datetime import datetime
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from wallsense.base.arrays import Floats
from wallsense.calibration.doctor.diagnosis import Probe, check_muting
from wallsense.calibration.doctor.findings import VERDICTS, Check, Finding, Line, any_fault, fault, ok, refusal, warning
from wallsense.calibration.doctor.loudspeakers import diagnose_each
from wallsense.calibration.level_search import CALIBRATION_SNR_DB, DOCTOR_SNR_DB, LevelSearch
from wallsense.calibration.profile import Profile, load_profile
from wallsense.cli.service_options import add_config_option, last_correction, remembering_level
from wallsense.cli.terminal import format_table, print_lines, working
from wallsense.daemon.config import Config, find_config, load_config
from wallsense.daemon.level import KnownLevel
from wallsense.daemon.worker import numba_cache
from wallsense.daemon.worker.measurement import level_search, open_backend
from wallsense.drivers.cards.lock import SHORT_WAIT_S, card_lock
from wallsense.drivers.cards.portaudio.backend import list_devices
from wallsense.drivers.cards.portaudio.devices import Device
from wallsense.drivers.players.pausing import paused
from wallsense.dsp.device import DeviceModel, Loudspeaker
from wallsense.dsp.errors import InputError, MeasurementError, WallsenseError
from wallsense.dsp.separation.turns import alone
from wallsense.dsp.sweep import TAIL_S

DOCTOR_FORMAT = 1
LISTEN_S = 0.5


@dataclass(eq=False)
class Examination:
    """What a run has found so far. It is printed however the run ends."""

    line: Line
    devices: list[Device] = field(default_factory=list)
    checks: list[Check] = field(default_factory=list)
    level_dbfs: float | None = None  # of the loud sweeps


def configure(parser: argparse.ArgumentParser) -> None:
    add_config_option(parser)
    parser.add_argument("--silent", action="store_true", help="play nothing, and check only what needs no sound")
    parser.add_argument(
        "--serial",
        metavar="TEXT",
        help="test this unit at the end of a production line, where the volume is as it was at calibration",
    )
    parser.add_argument("--json", action="store_true", help="print the devices, findings and checks as one JSON object")
    parser.epilog = (
        "It finds a level by starting quietly, plays three sweeps on each loudspeaker, and keeps no audio. "
        "The exit status is 0 for a pass, 1 for a fault, and 2 for a wrong option or file."
    )


def run(arguments: argparse.Namespace) -> int:
    examination = Examination(Line(enabled=arguments.serial is not None))
    findings: list[Finding] = []
    status = 0
    try:
        if arguments.serial is not None and not arguments.serial.strip():
            raise InputError("bad_usage", "--serial is empty. Give the unit's serial number.")
        for finding in _examine(find_config(arguments.config), arguments.silent, examination):
            findings.append(finding)
    except WallsenseError as error:
        findings.append(refusal(error))
        status = 2 if isinstance(error, InputError) else 1
    if examination.line.enabled and examination.level_dbfs is None and not any_fault(findings):
        findings.append(fault("not_compared", "No sweep was played, so the unit has not been tested."))
    status = status or int(any_fault(findings))
    if arguments.json:
        print(json.dumps(_as_json(examination, findings, arguments.serial, status)))
        return status
    lines = [*_device_lines(examination.devices), *_check_lines(examination.checks)]
    lines += [line for finding in findings for line in _finding_lines(finding)]
    if examination.line.enabled:
        lines += ["", f"{'FAIL' if status else 'PASS'} {arguments.serial or ''}".rstrip()]
    print_lines(lines)
    return status


def _examine(path: Path | None, silent: bool, examination: Examination) -> Iterator[Finding]:
    """Lists the devices even if the config is at fault: they are what mending it needs."""
    devices = examination.devices
    try:
        config = load_config(path) if path else None
        profile = load_profile(config.profile) if config else None
    except InputError:
        yield _find_devices(devices)
        raise
    if config is None or profile is None:
        yield _find_devices(devices)
        yield warning("no_config", "There is no config, so no card was tried. Run wallsense init, or give --config.")
        return
    examination.line = replace(config.line, enabled=config.line.enabled or examination.line.enabled)
    yield from _check_files(config, profile)
    is_virtual = config.audio.backend == "virtual"
    with ExitStack() as card:
        if not is_virtual:
            card.enter_context(card_lock(SHORT_WAIT_S))
        yield (found := ok("The sound card is virtual.") if is_virtual else _find_devices(devices))
        if found.code in (None, "device_missing"):  # opening the card by its name may tell why it is missing
            yield from _check_device(config, profile, silent, card, examination)


def _find_devices(devices: list[Device]) -> Finding:
    try:
        devices += list_devices()
    except MeasurementError as error:
        return refusal(error)
    if not devices:
        return fault(
            "device_missing",
            "PortAudio finds no device. Plug the card in, stop any program that holds it, and check that arecord -l "
            "lists it for this user.",
        )
    return ok("PortAudio works.")


def _check_files(config: Config, profile: Profile) -> Iterator[Finding]:
    model = profile.model
    yield ok(f"{config.path} is valid.")
    yield ok(f"{config.profile} is valid: {len(model.microphones_m)} microphones at {model.sample_rate} Hz.")
    if model.fed_separately:
        wiring = [f"loudspeaker {one.name} on {list(one.outputs)}" for one in model.loudspeakers]
        wiring += [f"a partner on {list(model.partner_outputs)}"] * bool(model.partner_outputs)
        yield ok(f"The outputs feed {', '.join(wiring)}.")
    for one in model.loudspeakers:
        known = {"direct path": one.calibration.direct_path is not None, "directivity": one.calibration.has_directivity}
        if one.is_remote:  # it cannot be turned before a wall with the array
            del known["directivity"]
        if missing := " and no ".join(name for name, present in known.items() if not present):
            lack = f"The profile has no {missing}" + f" for loudspeaker {one.name}" * bool(
                model.has_several_loudspeakers
            )
            yield warning("not_calibrated", f"{lack}: walls may be missed. Run {_calibration_for(one, model)}.")


def _calibration_for(loudspeaker: Loudspeaker, model: DeviceModel) -> str:
    """The command that will not be refused. Where some loudspeakers stand apart, each needs one of its own."""
    remote = [one.name for one in model.loudspeakers if one.is_remote]
    words = ["wallsense", "calibrate"]
    if loudspeaker.name in remote:
        words.append("--quick")
    if 0 < len(remote) < len(model.loudspeakers):
        words.append(f"--loudspeaker={loudspeaker.name}")
    return shlex.join(words)


def _check_device(
    config: Config, profile: Profile, silent: bool, card: ExitStack, examination: Examination
) -> Iterator[Finding]:
    backend, rate, hours = open_backend(config, profile), profile.model.sample_rate, config.schedule.quiet_hours
    if not silent and config.schedule.is_quiet_at(datetime.now().time()):
        yield warning("quiet_hours", f"No sweep is played in the quiet hours, {hours}. Run this again after them.")
        silent = True
    if silent:
        with working("Listening"):
            recording = backend.play_and_record(np.zeros(round(LISTEN_S * rate)), 0.0)
        yield _card_works(recording, rate)
        if not profile.channels.rotates:  # in silence, nothing shows which channels are the microphones
            yield from check_muting(recording[list(profile.channels.inputs)], list(profile.channels.inputs))
        return
    line = examination.line
    # On a line it aims as the calibration did, so that distortion and any compressor are met at that level.
    level = level_search(config, KnownLevel().recall(config))
    level = level.insisting_on(CALIBRATION_SNR_DB if line.enabled else DOCTOR_SNR_DB)
    with paused(config.player, config.state_dir):
        if level.fixed_dbfs is None:
            with remembering_level(config, level), working("Finding a level"):
                level.run(lambda sweeps: backend.play_and_record(sweeps, TAIL_S), profile, config.sweep.duration_s)
        probe = Probe(rate, config.sweep.duration_s, level.level_dbfs)
        with working("Playing three sweeps"):
            played = (
                alone(replace(probe, range_hz=one.range_hz).excitation(), one, profile.model)
                for one in profile.model.loudspeakers
            )
            recordings = [backend.play_and_record(excitation, 0.0) for excitation in played]
    card.close()
    yield _card_works(recordings[0], rate)
    examination.level_dbfs = level.level_dbfs
    yield _level_finding(level, line)
    with working("Analysing"):
        numba_cache.load(config.state_dir)
        findings, examination.checks = diagnose_each(
            recordings, probe, profile, config.analysis, line, last_correction(config)
        )
    yield from findings


def _level_finding(level: LevelSearch, line: Line) -> Finding:
    """The search backs away from distortion, which the sweeps that follow would then not show."""
    distorted = [reading.level_dbfs for reading in level.readings if reading.distorted and not reading.clipped]
    if not distorted or min(distorted) <= level.level_dbfs or "driver_distortion" in line.skip:
        return ok(level.remark() or f"The sweeps played at {level.level_dbfs:g} dBFS.")
    seen = f"At {min(distorted):g} dBFS the sweep came back heavily distorted, so it played at {level.level_dbfs:g}."
    if line.enabled:
        return fault("distortion", f"{seen} If the calibrated unit does the same, set a lower sweep.level_dbfs.")
    return warning("distortion", f"{seen} Unless the volume is high, check the driver and the amplifier.")


def _card_works(recording: Floats, rate: int) -> Finding:
    return ok(f"The card plays, and records {len(recording)} channels at {rate} Hz.")


def _as_json(examination: Examination, findings: list[Finding], serial: str | None, status: int) -> dict[str, Any]:
    return {
        "format": DOCTOR_FORMAT,
        "serial": serial,
        "verdict": "fail" if status else "pass",
        "line": examination.line.enabled,
        "level_dbfs": examination.level_dbfs,
        "devices": [{key: value for key, value in d._asdict().items() if key != "number"} for d in examination.devices],
        "findings": [finding._asdict() for finding in findings],
        "checks": [check.to_json() for check in examination.checks],
    }


def _check_lines(checks: list[Check]) -> list[str]:
    """A row for each check, with the microphones side by side, and then why any could not be judged."""
    rows = []
    for (name, loudspeaker), group in groupby(checks, lambda check: (check.name, check.loudspeaker)):
        together = list(group)
        worst = min(together, key=lambda check: VERDICTS.index(check.verdict))
        label = f"{name}, {loudspeaker}" if loudspeaker else name
        values = " ".join(check.value_text() for check in together)
        rows.append((worst.verdict.replace("fail", "FAIL"), label, worst.unit, worst.limit_text(), values))
    notes = dict.fromkeys(f"{check.name}: {check.note}" for check in checks if check.note)
    width = max(shutil.get_terminal_size((120, 24)).columns, 40)
    wrapped = [line for note in notes for line in textwrap.wrap(note, width, subsequent_indent="  ")]
    return [*format_table(("verdict", "check", "unit", "limit", "value"), rows, "<<<<<"), *wrapped, ""] if rows else []


def _device_lines(devices: list[Device]) -> list[str]:
    rows = [
        (d.name, d.host, str(d.inputs), str(d.outputs), f"{d.sample_rate:.0f} Hz", " and ".join(d.default_for))
        for d in devices
    ]
    return (
        [*format_table(("device", "host", "inputs", "outputs", "rate", "default"), rows, "<<>>><"), ""] if rows else []
    )


def _finding_lines(finding: Finding) -> list[str]:
    label = f"{'FAULT' if finding.verdict == 'fault' else finding.verdict:9}"
    text = f"{finding.message} [{finding.code}]" if finding.code else finding.message
    width = max(shutil.get_terminal_size((120, 24)).columns, 40)
    lines = textwrap.wrap(text, width - len(label), break_long_words=False, break_on_hyphens=False)
    return [label + lines[0], *(" " * len(label) + line for line in lines[1:])]
