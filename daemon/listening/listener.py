"""Listening as a config describes it: a stream goes in, and news of the walls comes out."""

from collections.abc import Iterator

from wallsense.daemon.listening.judge import Judge, News
from wallsense.drivers.stream import Block
from wallsense.dsp.device import DeviceModel
from wallsense.dsp.listening.ear import Ear
from wallsense.dsp.report import Report
from wallsense.dsp.settings import Settings


class Listener:
    """`held` is the result that stands, and `confirmed` says whether it is known to be up to date."""

    def __init__(self, model: DeviceModel, settings: Settings, held: Report | None, confirmed: bool) -> None:
        self.ear = Ear(model.sample_rate, len(model.microphones_m))
        self.judge = Judge(model, settings, held, confirmed)

    @property
    def waiting_for(self) -> str:
        return self.ear.lack or ("move" if self.judge.settled else "confirmation")

    def hear(self, block: Block) -> Iterator[News]:
        for _ in self.ear.hear(block.microphones, block.reference):
            if news := self.judge.consider(self.ear.memory):
                yield news
            self.ear.at_ease = self.judge.settled
