"""Listening as a config describes it: a stream goes in, and reports of the walls come out.

The worker's side of listening: it keeps a stream open, for ever, and tells the service what it hears.
"""

import ctypes
import time
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from dataclasses import replace
from typing import NoReturn

import numpy as np

from wallsense.calibration.profile import Profile
from wallsense.daemon.config import Config, load_config
from wallsense.daemon.jobs import Listen
from wallsense.daemon.protocol.messages import PROGRAMME, Message
from wallsense.daemon.worker.change_detector import ChangeDetector, Detection
from wallsense.daemon.worker.measurement import result_event, virtual_backend
from wallsense.drivers.cards.backend import Block, Stream
from wallsense.drivers.cards.portaudio.backend import PortAudioStream
from wallsense.drivers.cards.portaudio.link import OPEN_PATIENCE_S
from wallsense.drivers.files.saving import stamp
from wallsense.dsp.correction.design import Correction
from wallsense.dsp.correction.retuning import Tuning
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.errors import InputError, MeasurementError
from wallsense.dsp.listening.estimator import ResponseEstimator
from wallsense.dsp.report import Report
from wallsense.dsp.separation.feeds import feeds_of
from wallsense.dsp.settings import DEFAULT_METHOD, Settings
from wallsense.dsp.take import fed_to


class Listener:
    """`held` is the result that stands, and `confirmed` says whether it is known to be up to date."""

    def __init__(self, model: DeviceModel, settings: Settings, held: Report | None, confirmed: bool) -> None:
        self._feeds, partner_feeds = feeds_of(model), len(model.partner_outputs)
        own_feeds = len(self._feeds) - partner_feeds
        self.estimator = ResponseEstimator(model.sample_rate, len(model.microphones_m), own_feeds, partner_feeds)
        self.detector = ChangeDetector(model, settings, held, confirmed)

    @property
    def waiting_for(self) -> str:
        return self.estimator.lack or ("move" if self.detector.settled else "confirmation")

    def hear(self, block: Block) -> Iterator[Detection]:
        fed = np.array([fed_to(feed.outputs, block.reference) for feed in self._feeds])
        for _ in self.estimator.hear(block.microphones, fed):
            if detection := self.detector.consider(self.estimator.memory):
                yield detection
            self.estimator.settled = self.detector.settled


FIRST_RETRY_S = 1.0
LONGEST_RETRY_S = 15.0  # each try for a missing card costs a process
KEEP_ALIVE_S = 3.0  # between events that say nothing new


def listen(job: Listen, profile: Profile, send: Callable[[Message], None]) -> NoReturn:
    """Each event is a result like a sweep's, with `changed`; or `waiting_for`, with any `trouble` and `dropouts`."""

    # The paper's methods say neither how sure they are nor how far they could hear, and the detector needs both.
    settings = replace(job.config.analysis, method=DEFAULT_METHOD)
    listener = Listener(profile.model, settings, Report.from_json(job.held) if job.held else None, job.confirmed)
    if job.published:
        listener.detector.published = Correction.from_json(job.published)
    if job.standing:
        listener.detector.standing = Tuning.from_json(job.standing)
    listener.detector.correction_settings = job.config.correction
    retry_s = FIRST_RETRY_S
    while True:
        send({"stage": "listening", "allow_s": 2 * OPEN_PATIENCE_S})
        lost, told, told_s = None, None, 0.0
        try:
            with closing(open_stream(job.config, profile, lambda: listener.estimator.at_ease)) as stream:
                for block in stream:
                    retry_s = FIRST_RETRY_S
                    for detection in listener.hear(block):
                        tuning = Tuning(detection.correction, detection.report)
                        report = detection.report.to_json(PROGRAMME)
                        found = result_event(job.config, profile, report, tuning, detection.differs)
                        send(found | {"changed": detection.changed})
                        told = None
                    waiting = _waiting(listener.waiting_for, listener.detector.refusal)
                    if block.dropouts or waiting != told or time.monotonic() - told_s > KEEP_ALIVE_S:
                        told, told_s = waiting, time.monotonic()
                        send(waiting | {"dropouts": block.dropouts, "allow_s": 2 * KEEP_ALIVE_S})
                        _release_freed_memory()
        except MeasurementError as error:
            lost = error
        send(_waiting("card", lost) | {"allow_s": retry_s})
        time.sleep(retry_s)
        if not lost or lost.code != "device_busy":
            retry_s = min(2 * retry_s, LONGEST_RETRY_S)


def open_stream(config: Config, profile: Profile, at_ease: Callable[[], bool] = lambda: False) -> Stream:
    """Nothing is opened until the first block is asked for. Raises InputError if there is no reference."""
    if config.audio.backend == "virtual":
        return _virtual_stream(config, profile)
    channels, device = profile.channels, config.listen.reference_device
    device = None if device == config.audio.input_device else device
    feeds = feeds_of(profile.model)
    outputs = tuple(sorted({n for feed in feeds for n in feed.outputs})) if len(feeds) > 1 else channels.outputs
    loopback = tuple(channels.loopback[n] for n in outputs if n < len(channels.loopback)) or channels.loopback
    reference = config.listen.reference_channels or (outputs if device else loopback)
    if not reference or (not device and set(reference) & set(channels.inputs)):
        found = f"channels {list(reference)} include a microphone" if reference else "the profile has no loopback"
        raise InputError(
            "no_reference",
            f"Listening needs a copy of what the loudspeaker is fed, but {found}. "
            f"Set listen.reference_channels or listen.reference_device in {config.path}.",
        )
    if len(feeds) == 1 or len(config.listen.reference_channels) == 1:  # the user's word that all play the same
        outputs = ()
    elif len(reference) != len(outputs):
        raise InputError(
            "no_reference",
            f"Listening needs a copy of each of the outputs {list(outputs)}, but has channels {list(reference)}. "
            f"List one for each, in that order, in listen.reference_channels in {config.path}.",
        )
    rate = profile.model.sample_rate
    return PortAudioStream(config.audio.input_device, device, reference, rate, channels, outputs, at_ease).blocks()


def _virtual_stream(config: Config, profile: Profile) -> Stream:
    """It watches the config's walls, so that the speaker can be moved while the music plays."""
    from wallsense.drivers.cards.virtual.backend import BLOCK_S, virtual_stream
    from wallsense.drivers.cards.virtual.music import music

    backend, seen, due_s = virtual_backend(config, profile), None, time.monotonic()
    outputs = profile.model.output_count if len(backend.sources) > 1 else 0
    for block in virtual_stream(backend, music(profile.model.sample_rate, config.virtual.seed, outputs)):
        time.sleep(max((due_s := due_s + BLOCK_S) - time.monotonic(), 0))
        if seen != (seen := stamp(config.path)):
            with suppress(InputError):  # it may be half written, and reloading says what is wrong with it
                backend.room = load_config(config.path).virtual.room
        yield block


def _release_freed_memory() -> None:
    """glibc would keep what an analysis has freed, though the next may be minutes away."""
    with suppress(AttributeError):  # another C library
        ctypes.CDLL(None).malloc_trim(0)


def _waiting(reason: str, trouble: MeasurementError | None) -> Message:
    return {"waiting_for": reason, "trouble": trouble.to_json() if trouble else None}
