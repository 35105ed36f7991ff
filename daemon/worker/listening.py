"""The worker's side of listening: it follows the placement through the programme, and says when there is news.

`listen` keeps a stream from the card open. A `Listener` feeds the stream to the estimator, whose memory holds about
the last half minute as spans of a second. `change_detector.py` decides what that memory says of the service's result.
"""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from dataclasses import replace
from typing import NoReturn

import numpy as np

from wallsense.calibration.profile import Profile, profile_identity
from wallsense.daemon.config import Config, load_config
from wallsense.daemon.designs import STEERING
from wallsense.daemon.jobs import Event, Found, Job, Listen, Stage, Waiting
from wallsense.daemon.protocol.messages import PROGRAMME
from wallsense.daemon.worker.change_detector import DEFAULT_DESIGNERS, ChangeDetector, Detection
from wallsense.daemon.worker.designers import Designers, wiring_of
from wallsense.daemon.worker.measurement import virtual_backend
from wallsense.drivers.cards.backend import Block, Stream
from wallsense.drivers.cards.portaudio.backend import PortAudioStream
from wallsense.drivers.cards.portaudio.child import OPEN_TIMEOUT_S
from wallsense.drivers.files.saving import stamp
from wallsense.drivers.processes import release_freed_memory
from wallsense.dsp.correction.equaliser import FLAT, Correction
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.errors import InputError, MeasurementError
from wallsense.dsp.listening.estimator import ResponseEstimator
from wallsense.dsp.preparation import prepare
from wallsense.dsp.report import Cause, Report
from wallsense.dsp.separation.feeds import feeds_of
from wallsense.dsp.settings import DEFAULT_METHOD, Settings
from wallsense.dsp.steering.filters import INPUTS, Steering
from wallsense.dsp.take import fed_to

FIRST_RETRY_S, MAX_RETRY_S = 1.0, 15.0  # the wait for a lost card doubles, since each attempt starts a process
KEEP_ALIVE_S = 3.0  # with nothing new to say, the worker still sends an event this often


def listen(job: Listen, later_jobs: Iterator[Job], profile: Profile, send: Callable[[Event], None]) -> NoReturn:
    """Listen until the process is ended. If the card is lost, it is opened again, and the memory is kept.

    Each of the `later_jobs` brings the designs, and the taste, that a request has put in place of the last ones.
    """
    # The paper's methods say neither how sure they are nor how far they could hear, and the detector needs both.
    settings = replace(job.config.analysis, method=DEFAULT_METHOD)
    listener = Listener(profile.model, settings, job.anchor, job.confirmed)
    listener.take_up(job, profile)
    newest_job: deque[Job] = deque(maxlen=1)
    threading.Thread(target=newest_job.extend, args=(later_jobs,), daemon=True).start()

    def send_result(detection: Detection) -> None:
        found = Found(
            report=detection.report.to_json(PROGRAMME),
            profile=profile_identity(profile),
            messages=detection.messages,
            warnings=listener.detector.designers.warnings(detection.report, listener.detector.seats.measurement),
            differs=detection.differs,
            moved=detection.changed,
            seat_measured_at=detection.seat_measured_at,
            revision=job.revision,
        )
        send(found)

    retry_s = FIRST_RETRY_S
    while True:
        send(Stage("listening", allow_s=2 * OPEN_TIMEOUT_S))
        card_error, last_state, last_sent_s = None, None, 0.0
        try:
            with closing(open_stream(job.config, profile, listener)) as stream:
                for block in stream:
                    retry_s = FIRST_RETRY_S
                    if newest_job and isinstance(later := newest_job.pop(), Listen):
                        job = later
                        listener.take_up(job, profile)
                    for detection in listener.hear(block):
                        send_result(detection)
                        last_state = None
                    refusal = listener.detector.refusal
                    state = listener.waiting_for, Cause.of(refusal) if refusal else None
                    if block.dropouts or state != last_state or time.monotonic() - last_sent_s > KEEP_ALIVE_S:
                        last_state, last_sent_s = state, time.monotonic()
                        send(Waiting(*state, block.dropouts, allow_s=2 * KEEP_ALIVE_S))
                        release_freed_memory()
        except MeasurementError as error:
            card_error = Cause.of(error)
        send(Waiting("card", card_error, allow_s=retry_s))
        time.sleep(retry_s)
        if not card_error or card_error.code != "device_busy":  # a busy card may be free again at any moment
            retry_s = min(2 * retry_s, MAX_RETRY_S)


def open_stream(config: Config, profile: Profile, listener: "Listener | None" = None) -> Stream:
    """The microphones and the reference, block by block. The card is not opened until the first block is asked for.

    Blocks are longer while nothing hints to the `listener` at a move, which saves processor time.

    Raises:
        InputError: if neither the config nor the profile gives a usable reference.
    """
    if config.audio.backend == "virtual":
        return _virtual_stream(config, profile, listener)
    channels, device = profile.channels, config.listen.reference_device
    if device == config.audio.input_device:
        device = None  # which stands for the microphones' own card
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
    # By listing a single reference channel, the user says that all outputs play the same. Steered ones never do.
    if len(feeds) == 1 or (len(config.listen.reference_channels) == 1 and not config.steering.enabled):
        outputs = ()
    elif len(reference) != len(outputs):
        raise InputError(
            "no_reference",
            f"Listening needs a copy of each of the outputs {list(outputs)}, but has channels {list(reference)}. "
            f"List one for each, in that order, in listen.reference_channels in {config.path}.",
        )

    def is_steady() -> bool:
        return listener is not None and listener.estimator.is_idle

    rate = profile.model.sample_rate
    return PortAudioStream(config.audio.input_device, device, reference, rate, channels, outputs, is_steady).blocks()


def _virtual_stream(config: Config, profile: Profile, listener: "Listener | None") -> Stream:
    """Music in the virtual room, in real time. Editing the walls in the config moves the speaker while it plays.

    If steering is enabled, the music passes through the listener's newest, as it would with a follower.
    """
    from wallsense.drivers.cards.virtual.backend import BLOCK_S, steered, virtual_stream
    from wallsense.drivers.cards.virtual.music import music

    backend, config_stamp, due_s = virtual_backend(config, profile), None, time.monotonic()
    rate, outputs = profile.model.sample_rate, profile.model.output_count if len(backend.loudspeakers) > 1 else 0
    if config.steering.enabled and listener:
        detector, unplaced = listener.detector, Designers.from_config(profile, config).design(Report(walls=()))
        stereo = music(rate, config.virtual.seed, INPUTS)
        programme = steered(stereo, lambda: Steering.from_json((detector.current or unplaced).messages[STEERING]), rate)
    else:
        programme = music(rate, config.virtual.seed, outputs)
    for block in virtual_stream(backend, programme):
        due_s += BLOCK_S
        time.sleep(max(due_s - time.monotonic(), 0))
        if (new_stamp := stamp(config.path)) != config_stamp:
            config_stamp = new_stamp
            with suppress(InputError):  # the file may be half written. If it is wrong, a reload will say so
                backend.room = load_config(config.path).virtual.room
        yield block


class Listener:
    """Turns blocks of a stream into detections. `ChangeDetector` explains the last three arguments."""

    def __init__(
        self,
        model: DeviceModel,
        settings: Settings,
        held: Report | None,
        confirmed: bool,
        designers: Designers = DEFAULT_DESIGNERS,
    ) -> None:
        self._feeds, partner_feeds = feeds_of(model), len(model.partner_outputs)
        device_feeds = len(self._feeds) - partner_feeds
        self.estimator = ResponseEstimator(model.sample_rate, len(model.microphones_m), device_feeds, partner_feeds)
        self.detector = ChangeDetector(prepare(model, settings), held, confirmed, designers)

    @property
    def waiting_for(self) -> str:
        """The status's field of that name."""
        return self.estimator.lack or ("move" if self.detector.settled else "confirmation")

    def take_up(self, job: Listen, profile: Profile) -> None:
        """Go on with this job's designs and settings."""
        detector = self.detector
        detector.designers = Designers.from_config(profile, job.config)
        detector.seats = job.seats.wired_as(wiring_of(profile))
        detector.filter_is_held = job.held
        detector.filter_is_on = job.published["enabled"] if job.published else True
        published = Correction.from_json(job.published) if job.published else FLAT
        detector.use(job.current, published, self.estimator.memory)

    def hear(self, block: Block) -> Iterator[Detection]:
        references = np.array([fed_to(feed.outputs, block.reference) for feed in self._feeds])
        for _ in self.estimator.hear(block.microphones, references):
            if detection := self.detector.consider(self.estimator.memory):
                yield detection
            self.estimator.settled = self.detector.settled
