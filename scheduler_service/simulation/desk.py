"""The real controller on a clock that the caller moves, with no broker and no waiting."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import datetime

from connectors.errors import InputError
from scheduler_service.daemon.controller import Controller
from scheduler_service.daemon.inputs import Reading
from scheduler_service.daemon.jobs import JobFailed
from scheduler_service.daemon.models import Models
from scheduler_service.daemon.outlet import Outlet
from scheduler_service.daemon.recalibration import Recalibrator
from scheduler_service.daemon.replanning import Choice, Request, choose_plan
from scheduler_service.daemon.store import Store
from scheduler_service.planning.planner import Effort
from scheduler_service.search.workers import InlineWorkers, Workers
from scheduler_service.simulation.instruments import Instruments
from scheduler_service.simulation.pace import Pace
from scheduler_service.simulation.plant import Plant
from scheduler_service.site.model import Site

_SECOND_TRY_FACTOR = 4


class InlinePlanner:
    """Searches when it is first asked for the result. `pace` may cut a search's time."""

    def __init__(self, workers: Workers, pace: Pace | None = None) -> None:
        self._workers, self._pace = workers, pace
        self._request: Request | None = None
        self._has_failed = False

    def start(self, request: Request) -> None:
        self._request = request

    def poll(self) -> Choice:
        assert self._request is not None
        if self._pace is None:
            return self._choose(self._request)
        with self._pace.search(self._request, self._has_failed) as limit_s:
            # The real daemon has more time, so haste alone must not cost it a plan.
            for factor in (1,) if self._has_failed else (1, _SECOND_TRY_FACTOR):
                effort = replace(self._request.effort, time_limit_s=factor * limit_s)
                choice = self._choose(replace(self._request, effort=effort))
                if choice.plan.feasible or effort.max_evaluations:
                    break
        self._has_failed = not choice.plan.feasible
        return choice

    def cancel(self) -> None:
        self._request = None

    def _choose(self, request: Request) -> Choice:
        try:
            return choose_plan(request, self._workers)
        except InputError as error:
            raise JobFailed(str(error).rstrip(".")) from None


class Desk:
    def __init__(
        self,
        site: Site,
        now: datetime,
        effort: Effort,
        planner: InlinePlanner,
        outlets: Sequence[Outlet] = (),
    ) -> None:
        self.now, self.store = now, Store(site.state_dir, is_durable=False)
        models, clock = Models(self.store, site), lambda: self.now
        self.controller = Controller(models.site, self.store, planner, outlets, clock, effort)
        self._recalibrator = Recalibrator(models, self.controller, self.store, clock, InlineWorkers)

    def close(self) -> None:
        self.store.close()

    def settle(self) -> None:
        """Tick until every search and fit that is due has finished."""
        while True:
            self._recalibrator.tick()
            self.controller.tick()
            if not (self.controller.is_planning or self._recalibrator.is_busy):
                return

    def drive(self, plant: Plant, instruments: Instruments) -> dict[str, bool]:
        """One step of the plant: it reports, takes the advice, and moves on. Returns the advice."""
        self.now, controller = plant.now, self.controller
        self._tell(instruments.read(plant))
        self.settle()
        states = {pump: controller.advised_state(pump) for pump in controller.site.scheduled_pumps}
        if plant.obey(advice := {pump: on for pump, on in states.items() if on is not None}):
            self._tell(instruments.read_changes(plant))
            self.settle()
        plant.advance()
        return advice

    def _tell(self, readings: Iterable[Reading]) -> None:
        for reading in readings:
            self._recalibrator.note(reading)
            self.controller.handle(reading)
