"""Guides a measurement at the seat for a client that has no sound card, such as the web page."""

from collections.abc import Callable

from wallsense.daemon.config import Config
from wallsense.daemon.protocol.messages import Request
from wallsense.daemon.protocol.seat_run import SeatRunStatus
from wallsense.daemon.service.loops import SweepLoop
from wallsense.daemon.service.result_store import ResultStore


class SeatRun:
    def __init__(
        self, config: Callable[[], Config], store: ResultStore, sweeping: SweepLoop, publish: Callable[..., None]
    ) -> None:
        """`publish` publishes the newest message of each topic that it is given."""
        self._config, self._store, self._sweeping, self._publish = config, store, sweeping, publish

    def take(self, request: Request) -> None:
        """Carry out one of SEAT_RUN_COMMANDS, or raise MeasurementError."""

    def status(self) -> SeatRunStatus | None:
        return None

    async def run(self) -> None:
        """Runs until it is cancelled."""
        import asyncio

        await asyncio.Event().wait()
