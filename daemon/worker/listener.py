"""Listening as a config describes it: a stream goes in, and reports of the walls come out."""

from collections.abc import Iterator

import numpy as np

from wallsense.daemon.worker.change_detector import ChangeDetector, Detection
from wallsense.drivers.cards.backend import Block
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.listening.estimator import ResponseEstimator
from wallsense.dsp.report import Report
from wallsense.dsp.separation.feeds import feeds_of
from wallsense.dsp.settings import Settings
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
