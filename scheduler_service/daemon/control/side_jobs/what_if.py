"""Answer "what if", in a process that gives way to the real replans. Nothing is published."""

from collections.abc import Callable
from dataclasses import replace
from datetime import datetime

from scheduler_service.daemon.control.controller import Clock, Controller
from scheduler_service.daemon.control.replanning.requests import (
    Imagined,
    can_plan,
    replan_request,
    why_not_yet,
)
from scheduler_service.daemon.control.replanning.triggers import Cause
from scheduler_service.daemon.control.reporting.publisher import Broadcast
from scheduler_service.daemon.ingest.inputs import WhatIfCommand
from scheduler_service.daemon.jobs.replan import ReplanRequest
from scheduler_service.daemon.jobs.runner import JobFailed, SideJob
from scheduler_service.daemon.jobs.what_if import Comparison, compare
from scheduler_service.planning.staged_search import SearchOptions, time_limit_s
from scheduler_service.search.workers import LocalWorkers, Workers

# Someone is waiting, and both searches start from the plan in force. These are judgements.
_SHARE_OF_TIME, _LEAST_TIME_S = 0.25, 8.0


class WhatIfs:
    def __init__(
        self,
        controller: Controller,
        publisher: Broadcast,
        search_options: SearchOptions,
        clock: Clock,
        open_process: Callable[[], Workers] = lambda: LocalWorkers(1),
    ) -> None:
        self._controller, self._publisher, self._clock = controller, publisher, clock
        self._search_options, self._open_process = search_options, open_process
        self._running: tuple[WhatIfCommand, SideJob[Comparison]] | None = None

    def handle(self, command: WhatIfCommand) -> None:
        controller, now = self._controller, self._clock()
        if self._running is not None:
            problem = "another what-if is being worked out. Ask again when it has ended"
        elif not controller.estimates or not can_plan(controller.state, controller.verdict):
            problem = why_not_yet(controller.estimates, controller.verdict)
        else:
            imagined = Imagined(command.outages, command.overrides, command.demand_factor)
            requests = self._request(Imagined(), now), self._request(imagined, now)
            limit_s = 2 * time_limit_s(controller.site, requests[0].search_options)
            self._running = command, SideJob(self._open_process(), compare, requests, limit_s)
            return
        self._publisher.refuse(command.name, command.id, problem)

    def tick(self) -> None:
        if self._running is None:
            return
        command, job = self._running
        try:
            if (found := job.poll()) is None:
                return
            plans = {
                name: plan.model_dump(mode="json", by_alias=True)
                for name, plan in vars(found).items()
            }
            self._publisher.answer(command.name, command.id, plans)
        except JobFailed as failure:
            self._publisher.refuse(command.name, command.id, str(failure))
        self.cancel()

    def cancel(self) -> None:
        if self._running is not None:
            self._running[1].close()
            self._running = None

    def _request(self, imagined: Imagined, now: datetime) -> ReplanRequest:
        """Both start this minute, so that their costs cover the same hours."""
        controller = self._controller
        full_s = time_limit_s(controller.site, self._search_options)
        limit_s = min(full_s, max(_LEAST_TIME_S, _SHARE_OF_TIME * full_s))
        options = replace(self._search_options, time_limit_s=limit_s)
        known = controller.state, controller.plans, controller.estimates, controller.verdict
        return replace(
            replan_request(*known, [Cause.REQUEST], options, now, imagined), on_grid=None
        )
