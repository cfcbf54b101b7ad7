"""Plan twice from the same live state: as things stand, and with a change that is only imagined."""

from dataclasses import dataclass

from scheduler_service.daemon.jobs.replan import ReplanRequest, choose_plan
from scheduler_service.planning.plan import Plan
from scheduler_service.search.workers import Workers


@dataclass(frozen=True)
class Comparison:
    present: Plan
    trial: Plan


def compare(requests: tuple[ReplanRequest, ReplanRequest], workers: Workers) -> Comparison:
    """Raises InputError."""
    return Comparison(*(choose_plan(request, workers).plan for request in requests))
