"""Listening as a config describes it: a stream goes in, and news of the walls comes out."""

from collections.abc import Iterator

from wallsense.daemon.worker.confirmation import Judge, News
from wallsense.drivers.cards.stream import Block
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.listening.estimator import ResponseEstimator
from wallsense.dsp.report import Report
from wallsense.dsp.settings import Settings


class Listener:
    """`held` is the result that stands, and `confirmed` says whether it is known to be up to date."""

    def __init__(self, model: DeviceModel, settings: Settings, held: Report | None, confirmed: bool) -> None:
        self.estimator = ResponseEstimator(model.sample_rate, len(model.microphones_m))
        self.judge = Judge(model, settings, held, confirmed)

    @property
    def waiting_for(self) -> str:
        return self.estimator.lack or ("move" if self.judge.settled else "confirmation")

    def hear(self, block: Block) -> Iterator[News]:
        for _ in self.estimator.hear(block.microphones, block.reference):
            if news := self.judge.consider(self.estimator.memory):
                yield news
            self.estimator.at_ease = self.judge.settled
