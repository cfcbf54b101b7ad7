"""Check a run against the tank levels that an operator asked for."""

from collections.abc import Iterator

from scheduler_service.hydraulics.solving.simulation import Floats, History
from scheduler_service.planning.formulation.problem import SchedulingProblem
from scheduler_service.planning.naming import named
from scheduler_service.planning.plan import Violation
from scheduler_service.planning.violations import Check


def levels_in_step_m(problem: SchedulingProblem, run: History, tank: str, step: int) -> Floats:
    rows = (run.time_s > step * problem.step_s) & (run.time_s <= (step + 1) * problem.step_s)
    return run.level_m[rows, list(problem.tanks).index(tank)]


class RequestAudit(Check):
    def levels(self, run: History) -> Iterator[Violation]:
        problem = self.problem
        for name, limits in problem.tanks.items() if self.demand_factor == 1 else ():
            if (asked := limits.asked) is None or limits.is_waived:
                continue
            level_m = levels_in_step_m(problem, run, name, asked.step)
            missed_m = max([0, *(asked.low_m - level_m), *(level_m - asked.high_m)])
            if missed_m > problem.level_tolerance_m:
                label, by = (
                    named("Tank", name, problem.node_labels),
                    self.units.show_length(missed_m),
                )
                text, due_s = (
                    f"{label} misses the level asked for by {by}",
                    (asked.step + 1) * problem.step_s,
                )
                yield self._say("level_request", name, due_s, missed_m, "m", text)
