"""The real daemon and a simulated plant, through a broker, on a clock that the plant moves."""

import time
from collections.abc import Callable, Generator
from contextlib import ExitStack, closing
from datetime import datetime

from connectors.errors import InputError
from scheduler_service.daemon.service import Service
from scheduler_service.planning.plan import Plan
from scheduler_service.planning.staged_search import SearchOptions
from scheduler_service.search.workers import WorkerChoice
from scheduler_service.simulation.loops.remote_plant import RemotePlant
from scheduler_service.simulation.plant.instruments import Instruments
from scheduler_service.simulation.plant.plant import Plant
from scheduler_service.site.access import broker_of
from scheduler_service.site.model import Site

_MOMENT_S, _PLANNING_MOMENT_S = 0.005, 0.05
_PATIENCE_S = 15.0


def run_closed_loop(
    site: Site,
    plant: Plant,
    until: datetime,
    search_options: SearchOptions,
    workers: WorkerChoice,
    should_stop: Callable[[], bool],
    on_serving: Callable[[str], None],
) -> Generator[Plan | None, None, None]:
    """Yield the latest plan before each step of the plant, and after the last, until told to stop.

    Time stands still during a search or a fit. `on_serving` is given the page's address.
    """
    broker = broker_of(site)
    with ExitStack() as stack:
        service = stack.enter_context(
            closing(Service(site, search_options, workers, lambda: plant.now, is_real_time=False))
        )
        remote = RemotePlant(plant, Instruments(site), broker, site.topic_prefix)
        stack.callback(remote.link.close)
        on_serving(service.http.url_with_token)
        controller = service.controller

        def settle(is_done: Callable[[], bool], what: str) -> None:
            deadline = time.monotonic() + _PATIENCE_S
            while not should_stop():
                time.sleep(_PLANNING_MOMENT_S if controller.is_planning else _MOMENT_S)
                service.step()
                if controller.is_planning or service.is_calibrating:
                    deadline = time.monotonic() + _PATIENCE_S
                elif is_done():
                    return
                elif time.monotonic() > deadline:
                    raise InputError(
                        f"The broker at {broker} {service.broker.link.problem or what}."
                    )

        def has_all_readings() -> bool:
            return controller.counts.readings >= expected

        def has_latest_advice() -> bool:
            heard, sequence = dict(remote.advice), controller.plans.sequence
            valves = dict(remote.valve_advice).values()
            return all(v["sequence"] == sequence for v in valves if v["state"] is not None) and all(
                heard.get(pump, {}).get("sequence") == sequence
                for pump in site.scheduled_pumps
                if controller.advised_state(pump) is not None
            )

        settle(lambda: service.broker.link.connected and remote.link.connected, "does not connect")
        while not should_stop():
            expected = controller.counts.readings + remote.publish_telemetry()
            settle(has_all_readings, "does not pass readings on")
            settle(has_latest_advice, "does not pass the advice on")
            if remote.obey():
                expected = controller.counts.readings + remote.publish_telemetry()
                settle(has_all_readings, "does not pass readings on")
            yield controller.plan
            if plant.now < until:
                plant.advance()
