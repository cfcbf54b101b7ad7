"""The real controller on a clock that the caller moves, with no broker and no waiting."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from datetime import datetime

from connectors.errors import InputError
from scheduler_service.daemon.control.controller import Controller
from scheduler_service.daemon.control.reporting.advice import Advice, ValveAdvice
from scheduler_service.daemon.control.reporting.publisher import Broadcast, Publisher
from scheduler_service.daemon.control.side_jobs.recalibration import Recalibrator
from scheduler_service.daemon.ingest.inputs import Reading
from scheduler_service.daemon.jobs.replan import ReplanRequest, ReplanResult, choose_plan
from scheduler_service.daemon.jobs.runner import JobFailed
from scheduler_service.daemon.storage.model_versions import ModelVersions
from scheduler_service.daemon.storage.store import Store
from scheduler_service.daemon.storage.writer import Writer
from scheduler_service.planning.plan import ValveState
from scheduler_service.planning.staged_search import SearchOptions
from scheduler_service.search.workers import InlineWorkers, Workers
from scheduler_service.simulation.loops.pace import Pace
from scheduler_service.simulation.plant.instruments import Instruments
from scheduler_service.simulation.plant.plant import Plant
from scheduler_service.site.model import Site


class InlinePlanner:
    """Searches when it is first asked for the result. `pace` may cut a search's time."""

    def __init__(self, workers: Workers, pace: Pace | None = None) -> None:
        self._workers, self._pace = workers, pace
        self._request: ReplanRequest | None = None

    def start(self, request: ReplanRequest) -> None:
        self._request = request

    def poll(self) -> ReplanResult:
        request = self._request
        assert request is not None
        if self._pace is None:
            return self._choose(request)
        with self._pace.search(request) as limit_s:
            search_options = replace(request.search_options, time_limit_s=limit_s)
            return self._choose(replace(request, search_options=search_options))

    def cancel(self) -> None:
        self._request = None

    def _choose(self, request: ReplanRequest) -> ReplanResult:
        try:
            return choose_plan(request, self._workers)
        except InputError as error:
            raise JobFailed(str(error).rstrip(".")) from None


class SetPoints(Publisher):
    """The speeds and valve states that were last advised."""

    def __init__(self) -> None:
        self.speeds: dict[str, float] = {}
        self.valves: dict[str, ValveState] = {}

    def advice(self, pump: str, advice: Advice) -> None:
        self.speeds[pump] = advice.speed

    def valve_advice(self, valve: str, advice: ValveAdvice) -> None:
        if advice.state is None:
            self.valves.pop(valve, None)
        else:
            self.valves[valve] = advice.state


class OfflineDaemon:
    def __init__(
        self,
        site: Site,
        now: datetime,
        search_options: SearchOptions,
        planner: InlinePlanner,
        publishers: Sequence[Publisher] = (),
        open_process: Callable[[], Workers] = InlineWorkers,
    ) -> None:
        self.now, self.store = now, Store(site.state_dir, is_durable=False)
        self.set_points = SetPoints()
        self.writer, self.publisher = (
            Writer(self.store, now),
            Broadcast([*publishers, self.set_points]),
        )
        self.models, clock = ModelVersions(self.store, site), lambda: self.now
        self.controller = Controller(
            self.models.site, self.writer, planner, self.publisher, clock, search_options
        )
        self.recalibrator = Recalibrator(
            self.models, self.controller, self.writer, self.publisher, clock, open_process
        )

    def close(self) -> None:
        self.recalibrator.cancel()
        self.writer.flush()
        self.store.close()

    def settle(self) -> None:
        """Tick until every search and fit that is due has finished."""
        while True:
            self.recalibrator.tick()
            self.controller.tick()
            if not (self.controller.is_planning or self.recalibrator.is_busy):
                return

    def drive(self, plant: Plant, instruments: Instruments) -> dict[str, bool]:
        """One step of the plant: it reports, takes the advice, and moves on. Returns the advice."""
        self.now, controller = plant.now, self.controller
        self._tell(instruments.read(plant))
        self.settle()
        states = {pump: controller.advised_state(pump) for pump in controller.site.scheduled_pumps}
        advice = {pump: on for pump, on in states.items() if on is not None}
        if plant.obey(advice, self.set_points.speeds, self.set_points.valves):
            self._tell(instruments.read_changes(plant))
            self.settle()
        plant.advance()
        return advice

    def _tell(self, readings: Iterable[Reading]) -> None:
        for reading in readings:
            self.recalibrator.note(reading)
            self.controller.handle(reading)
