"""The audio child of each take in turn. Free of numpy, so that it can be started before that has loaded."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from wallsense.drivers.cards.portaudio.link import Link, audio_child

CHILD = "wallsense.drivers.cards.portaudio.take_child"


class TakeProcess:
    """Probing the devices takes half a second, and so can closing the card. Its owner need wait for neither."""

    def __init__(self, input_device: str | None, output_device: str | None) -> None:
        self._names = input_device, output_device
        self._child = ExitStack()
        self._unused: Link | None = None

    def start(self) -> Link:
        """Hold the card's lock first, since probing opens every device."""
        if self._unused is None:
            self.close()
            self._unused = self._child.enter_context(audio_child(CHILD, self._names))
        return self._unused

    @contextmanager
    def use(self) -> Iterator[Link]:
        """For one take. After a failure the child is gone; otherwise it may still be closing the card."""
        link, self._unused = self.start(), None
        with ExitStack() as on_failure:
            on_failure.push(self._child)
            yield link
            on_failure.pop_all()

    def close(self) -> None:
        self._unused = None
        self._child.close()
