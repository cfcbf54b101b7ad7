"""The real controller on a clock that the caller moves, with no broker and no waiting."""

from collections.abc import Sequence
from datetime import datetime

from connectors.errors import InputError
from scheduler_service.daemon.controller import Controller
from scheduler_service.daemon.inputs import Reading
from scheduler_service.daemon.jobs import JobFailed
from scheduler_service.daemon.outlet import Outlet
from scheduler_service.daemon.replanning import Choice, Request, choose_plan
from scheduler_service.daemon.store import Store
from scheduler_service.planning.planner import Effort
from scheduler_service.search.workers import Workers
from scheduler_service.simulation.plant import Plant
from scheduler_service.site.model import Site


class InlinePlanner:
    """Searches when it is first asked for the result."""

    def __init__(self, workers: Workers) -> None:
        self._workers = workers
        self._request: Request | None = None

    def start(self, request: Request) -> None:
        self._request = request

    def poll(self) -> Choice:
        assert self._request is not None
        try:
            return choose_plan(self._request, self._workers)
        except InputError as error:
            raise JobFailed(str(error).rstrip(".")) from None

    def cancel(self) -> None:
        self._request = None


class Desk:
    def __init__(
        self,
        site: Site,
        now: datetime,
        effort: Effort,
        workers: Workers,
        outlets: Sequence[Outlet] = (),
    ) -> None:
        self.now, self.store = now, Store(site.state_dir)
        planner = InlinePlanner(workers)
        self.controller = Controller(site, self.store, planner, outlets, lambda: self.now, effort)

    def close(self) -> None:
        self.store.close()

    def settle(self) -> None:
        """Tick until every search that is due has finished."""
        self.controller.tick()
        while self.controller.is_planning:
            self.controller.tick()

    def drive(self, plant: Plant) -> None:
        """One step of the plant: it reports, takes the advice, and moves on."""
        self.now, telemetry, controller = plant.now, plant.telemetry(), self.controller
        for name, level_m in telemetry.levels_m.items():
            controller.handle(Reading("level", name, level_m, self.now))
        for name, running in telemetry.running.items():
            controller.handle(Reading("pump", name, float(running), self.now))
        self.settle()
        advice = {pump: controller.advised_state(pump) for pump in controller.site.scheduled_pumps}
        plant.switch({pump: on for pump, on in advice.items() if on is not None})
        plant.advance()
