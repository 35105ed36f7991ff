"""Brings the designs into line with all that is not a measurement: the config, the owner's choices, the seat, a hold.

Every change works alike. A worker designs for what is wanted, and only if it succeeds do the stores change. The
history then gets its entry. The caller keeps changes apart from each other and from results, and publishes.
"""

import asyncio
import logging
from collections.abc import Sequence
from dataclasses import replace

from msgspec import structs

from wallsense.daemon.choices import CHOICES_FILE, STEERING_KEYS, Choices, load_choices, save_choices
from wallsense.daemon.config import Config
from wallsense.daemon.designs import CORRECTION, STEERING, design_settings
from wallsense.daemon.jobs import Check, Checked
from wallsense.daemon.protocol.followers import filter_identity
from wallsense.daemon.protocol.messages import SWEEP, Request
from wallsense.daemon.protocol.tuning import SETTINGS
from wallsense.daemon.seats import Seats
from wallsense.daemon.service.history import Entry, FilterHistory, Setup
from wallsense.daemon.service.reports import has_same_outputs, has_stayed
from wallsense.daemon.service.result_store import Result, ResultStore
from wallsense.daemon.service.seat_store import SeatStore
from wallsense.daemon.service.warm_worker import WarmWorker
from wallsense.daemon.service.worker_process import run_check
from wallsense.daemon.state_files import LateWriter, StateFile
from wallsense.dsp.correction.equaliser import Correction
from wallsense.dsp.errors import MeasurementError
from wallsense.dsp.report import Report

log = logging.getLogger(__name__)


class Tuner:
    """Owns the stores, and the config that the designs follow.

    Attributes:
        file_config: As it was read from its file.
        config: With the choices applied. Every job gets this one.
        steady: Held during a sweep, while a result is taken, and while a request changes the filter.
    """

    def __init__(self, config: Config) -> None:
        self._choices_file = StateFile(
            config.state_dir / CHOICES_FILE,
            if_damaged="The stored taste was passed over, so the config's is used. {} Set it again, or reset it.",
            if_unsaved="The taste is used but not stored, so a restart will undo it. {}",
        )
        self._choices = self._choices_file.load(load_choices) or Choices.none(config)
        self._choices_are_saved = True
        self.history = FilterHistory(config.state_dir)
        self._take_up(config)
        self.store = ResultStore(config.state_dir, config.profile, design_settings(self.config))
        self.store.name = config.name
        self.seat_store = SeatStore(config.state_dir, self.store)
        self.worker = WarmWorker(self._rehearsal)
        self.steady = asyncio.Lock()
        self._writer = LateWriter(self.save)

    @property
    def choices(self) -> Choices:
        return self._choices

    @property
    def warnings(self) -> list[str | None]:
        """A folder that cannot be written is mentioned once, by the result store."""
        history_warning = None if self.store.warning else self.history.file.warning
        return [self._choices_file.warning, history_warning]

    def save(self) -> None:
        """Write whatever has changed, in the background."""
        if not self._choices_are_saved:
            self._choices_are_saved = True
            self._choices_file.save(save_choices, self._choices)
        self.store.save()
        self.history.save()

    async def reconfigure(self, file_config: Config) -> None:
        """Have a worker check the config's profile and the stored designs, and then take up the config."""
        config = self._choices.under(file_config).applied_to(file_config)
        result, settings = self.store.newest, design_settings(config)
        checked = await run_check(self._job(config, result))
        await self.store.reconfigure(config.profile, settings, result.basis if result else None, checked)
        self._take_up(file_config)
        self.store.name, self.seat_store.wiring = config.name, checked.wiring
        self.note_result()

    def note_result(self) -> None:
        """Call this when a measurement or a new config may have changed the designs."""
        if setup := self._setup():
            self.history.record(setup, *self._cause_of(setup))
        self._finish()

    def screen(self, request: Request) -> None:
        """Refuse a setting that cannot work, so that it does not fail the others that are carried out with it."""
        if request.command == "set_steering" and not self.config.steering.enabled:
            raise MeasurementError(
                "bad_request",
                f"The steering is not enabled. That says how the drivers are wired, so set it in {self.config.path}.",
            )
        if request.command in SETTINGS:
            self._choices.after(request)

    async def carry_out(self, requests: Sequence[Request]) -> None:
        """Make a change: one request, or several that set something. Raises WallsenseError, with nothing changed."""
        request = requests[0]
        if request.command in SETTINGS:
            await self._choose(requests)
        elif request.command == "hold":
            self._hold()
        elif request.command == "release":
            await self._release()
        elif request.command == "go_back":
            await self._go_back(request.entry)
        else:
            await self._change_seats(request)

    async def _change_seats(self, request: Request) -> None:
        """Store or forget a measurement at the seat. One that is stored during a hold is for where the speaker is."""
        seats, result = self.seat_store.changed_by(request), self.store.newest
        is_storing = request.command == "store_seat"
        if result and result.held_for and is_storing:
            result = structs.replace(result, basis=result.report, held_for=result.changed_at)
        checked = await run_check(self._job(self.config, result, seats))
        await self.seat_store.save(seats.places)
        self.seat_store.places = seats.places
        self._use(self._choices, result, checked)
        await self.store.save_and_wait()
        self._record("seat", "The seat was measured." if is_storing else "A measurement at the seat was forgotten.")

    async def _choose(self, requests: Sequence[Request]) -> None:
        """Carry out some requests to set the taste or the steering, all at once."""
        earlier = choices = self._choices
        for request in requests:
            choices = choices.after(request)
        result = self.store.newest
        checked = await self.worker.check(self._job(choices.applied_to(self.file_config), result))
        self._use(choices, result, checked)
        self._choices_are_saved = False  # also if nothing has changed, which mends a damaged file
        if setup := self._setup():
            cause = "taste" if requests[-1].command == "set_taste" else "steering"
            self.history.record_setting(setup, cause, earlier.chosen)
        self._finish()

    def _hold(self) -> None:
        if self.store.newest is None:
            raise MeasurementError("no_result", "There is no filter to hold yet. Run `wallsense measure` first.")
        if not self.store.held:
            self.store.retune(structs.replace(self.store.newest, held_for=self.store.newest.changed_at))
            log.info("The filter is held.")
            self._finish()

    async def _release(self) -> None:
        held = self.store.newest
        if held is None or held.held_for is None:
            return
        result = structs.replace(held, basis=held.report, held_for=None)
        job = replace(self._job(self.config, result), moved=held.held_for != held.changed_at)
        checked = await self.worker.check(job if held.basis == held.report else replace(job, stored={}))
        self._use(self._choices, result, checked)
        log.info("The hold is released.")
        self._record("release", "The hold was released.")

    async def _go_back(self, wanted: int | None) -> None:
        """Use an entry's filter and preferences again. It is held if the measurements would not give that filter."""
        entry, present = self.history.entry(wanted), self.store.newest
        if present is None:
            raise _cannot_go_back("no result is stored. Run `wallsense measure` first.")
        self._refuse_if_outdated(entry, present)
        setup, chosen = entry.setup, entry.setup.preferences
        if not (setup.steered and self.config.steering.enabled):
            chosen = chosen.taking(STEERING_KEYS, self._choices.chosen)
        choices = Choices(chosen, self._choices.config)
        config = choices.applied_to(self.file_config)
        is_for_present = (setup.basis, setup.seat_measured_at) == (present.basis, present.seat_measured_at)
        result = structs.replace(
            present,
            basis=setup.basis,
            seat_measured_at=setup.seat_measured_at,
            held_for=present.held_for if is_for_present else setup.placed_at,
            messages={CORRECTION: setup.correction.to_json()},
            settings={CORRECTION: design_settings(config)[CORRECTION]},
        )
        checked = await self.worker.check(replace(self._job(config, result), must_keep=True))
        self._use(choices, result, checked)
        if in_use := self._setup():
            self.history.return_to(entry, in_use)
        log.info("Went back to the filter of %s%s.", entry.at, ", which is held" if result.held_for else "")
        self._finish()

    def _refuse_if_outdated(self, entry: Entry, present: Result) -> None:
        setup = entry.setup
        if not has_same_outputs(setup.basis, present.report):
            raise _cannot_go_back(
                "it was made for a profile with other outputs, and would reach the wrong loudspeakers."
            )
        curve = setup.preferences.house_curve
        if isinstance(curve, str) and curve != self._choices.config.house_curve:
            raise _cannot_go_back(f"its house curve is {curve}, which the config no longer names. Name it there again.")
        seat_is_gone = setup.seat_measured_at and not self.seat_store.seats_at(setup.seat_measured_at).here
        if seat_is_gone and self.config.steering.enabled:
            raise _cannot_go_back("its steering rests on a measurement at the seat that is no longer stored.")

    def _job(self, config: Config, result: Result | None, seats: Seats | None = None) -> Check:
        """The job that designs for a result's basis. `seats` are given if they are to replace the stored ones."""
        if result is None:
            return Check(config)
        stored = result.messages_made_with(design_settings(config))
        is_held, keeps_seat = result.held_for is not None, seats is None
        seats = seats or self.seat_store.seats_at(result.seat_measured_at)
        # A held filter outlasts the measurement at the seat that it was made with, unless it is that which changes.
        if seats.measured_at != result.seat_measured_at and not (is_held and keeps_seat):
            stored = {}
        basis = Report.from_json(result.basis)
        return Check(config, basis, stored, seats, result.seat_measured_at, held=is_held)

    def _rehearsal(self) -> Check:
        return replace(self._job(self.config, self.store.newest), stored={})

    def _take_up(self, file_config: Config) -> None:
        earlier, self._choices = self._choices, self._choices.under(file_config)
        for key in earlier.config.differing(self._choices.config):
            self.history.renew_token()  # the entries say whether their taste is the config's
            if key in earlier.overridden:
                log.info("The config's %s has been edited, so it replaces the one that was set by request.", key)
                self._choices_are_saved = False
        self.file_config, self.config = file_config, self._choices.applied_to(file_config)

    def _use(self, choices: Choices, result: Result | None, checked: Checked) -> None:
        """Take up the choices, and the designs that a worker has made with them for this result."""
        self._choices_are_saved &= choices == self._choices
        self._choices, self.config = choices, choices.applied_to(self.file_config)
        self.store.use_designs(result, design_settings(self.config), checked)
        self.seat_store.wiring = checked.wiring

    def _record(self, cause: str, sentence: str) -> None:
        if setup := self._setup():
            self.history.record(setup, cause, sentence)
        self._finish()

    def _finish(self) -> None:
        self.seat_store.note_use()
        if not (self._choices_are_saved and self.store.is_saved and self.history.is_saved):
            self._writer.note_change()

    def _setup(self) -> Setup | None:
        """What is in use, if anything is."""
        result, bass = self.store.newest, self.store.bass_source
        if result is None or bass is None:
            return None
        return Setup(
            basis=result.basis,
            placed_at=result.held_for or result.changed_at,
            seat_measured_at=result.seat_measured_at,
            bass=bass,
            preferences=self._choices.chosen,
            steered=STEERING in result.messages,
            correction=Correction.from_json(result.messages[CORRECTION]),
            sound=" ".join(map(filter_identity, result.messages.values())),
        )

    def _cause_of(self, setup: Setup) -> tuple[str, str]:
        """The cause and the sentence for a change that no request to the tuner has made."""
        if self.history.current is None:
            return "first", "The first filter."
        earlier = self.history.current.setup
        if earlier.basis == setup.basis:
            return "config", "The config or the profile was changed."
        if earlier.placed_at != setup.placed_at and not has_stayed(earlier.basis, setup.basis):
            return "moved", "The speaker was moved."
        if setup.basis.get("source") == SWEEP:
            return "measured", "The speaker measured again."
        return "listened", "The speaker heard in the music that its bass had changed."


def _cannot_go_back(reason: str) -> MeasurementError:
    return MeasurementError("cannot_go_back", f"That filter cannot be used again: {reason}")
