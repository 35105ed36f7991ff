"""The service's side of listening: it keeps a worker at it, except while a sweep needs the card."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import aclosing, asynccontextmanager

from wallsense.daemon.config import Config
from wallsense.daemon.file_stamp import Stamp, stamp
from wallsense.daemon.jobs import Listen
from wallsense.daemon.protocol.messages import Message
from wallsense.daemon.service.result_store import ResultStore
from wallsense.daemon.service.schedule import FIRST_RETRY_S, LONGEST_RETRY_S
from wallsense.daemon.service.tasks import until_one_ends
from wallsense.daemon.service.worker_process import run_job
from wallsense.dsp.errors import WallsenseError

log = logging.getLogger(__name__)


class ListeningLoop:
    def __init__(
        self,
        config: Config,
        store: ResultStore,
        worker_command: Sequence[str],
        progressed: Callable[[], None],
        heard: Callable[[], None],
    ) -> None:
        self._config = config
        self._store = store
        self._worker_command = worker_command
        self._progressed = progressed
        self._heard = heard
        self._card = asyncio.Lock()  # held by this loop's worker, or by a sweep
        self._restart = asyncio.Event()
        self._paused = False
        self._stage: str | None = "starting"
        self._waiting_for: str | None = None
        self._trouble: Message | None = None
        self._dropouts = 0

    def reconfigure(self, config: Config) -> None:
        self._config = config
        self._restart.set()

    def status(self) -> Message:
        """What stands in place of an idle sweep loop's."""
        if not self._config.listen.enabled:
            return {}
        status = {"state": "listening", "stage": self._stage, "waiting_for": self._waiting_for}
        return status | {"dropouts": self._dropouts} | ({"last_error": self._trouble} if self._trouble else {})

    @asynccontextmanager
    async def paused(self) -> AsyncIterator[None]:
        """The worker is gone for the while, so that two never take up memory at once."""
        self._paused = True
        self._restart.set()
        try:
            async with self._card:
                yield
        finally:
            self._paused = False

    async def run(self) -> None:
        while True:
            async with self._card:
                if self._paused:  # a second sweep is already waiting
                    continue
                self._restart.clear()
                listening = [self._keep_listening()] if self._config.listen.enabled else []
                await until_one_ends([self._restart.wait(), *listening])
            self._stage, self._waiting_for, self._trouble = "starting", None, None

    async def _keep_listening(self) -> None:
        retry_s = FIRST_RETRY_S
        while True:
            held, published = self._store.newest, self._store.message("correction")
            job = Listen(self._config, held.anchor if held else None, self._store.confirmed, published)
            profile = stamp(job.config.profile)
            try:
                async with aclosing(run_job(job, self._worker_command)) as events:
                    async for event in events:
                        if "report" in event:
                            await asyncio.shield(self._accept(event, job, profile))
                        elif "waiting_for" in event:
                            self._dropouts += event.get("dropouts", 0)
                            self._enter(None, event["waiting_for"], event["trouble"])
                            retry_s = FIRST_RETRY_S if event["waiting_for"] == "move" else retry_s
                        elif "stage" in event:
                            self._enter(
                                "compiling" if event["stage"] == "compiling" else "starting", None, self._trouble
                            )
            except WallsenseError as error:
                self._enter(None, "retry", error.to_json())
            await asyncio.sleep(retry_s)
            retry_s = min(2 * retry_s, LONGEST_RETRY_S)

    async def _accept(self, event: Message, job: Listen, profile: Stamp) -> None:
        await self._store.accept(event["report"], event["correction"], job.config.correction, profile, event["changed"])
        self._heard()

    def _enter(self, stage: str | None, waiting_for: str | None, trouble: Message | None) -> None:
        if trouble and trouble["code"] != (self._trouble or {}).get("code"):
            log.warning("Listening: %s [%s]", trouble["message"], trouble["code"])
        if (stage, waiting_for, trouble) != (self._stage, self._waiting_for, self._trouble):
            self._stage, self._waiting_for, self._trouble = stage, waiting_for, trouble
            self._progressed()
