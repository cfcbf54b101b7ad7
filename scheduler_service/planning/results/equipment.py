"""The valves' and sources' parts of a plan document."""

from collections.abc import Iterator
from datetime import timedelta

import numpy as np

from scheduler_service.hydraulics.solving.simulation import Trace
from scheduler_service.planning import plan as document
from scheduler_service.planning.formulation.fallbacks import own_valve_states
from scheduler_service.planning.formulation.problem import SchedulingProblem
from scheduler_service.planning.formulation.sources import outflow_m3s
from scheduler_service.planning.verify import Verified
from scheduler_service.planning.verify_equipment import switch_times_s
from scheduler_service.site.model import Site


def valve_plans(
    site: Site, problem: SchedulingProblem, result: Verified
) -> dict[str, document.ValvePlan]:
    planned, plans = problem.valve_states(result.schedule), {}
    for name, states in (own_valve_states(problem, result.trace) | planned).items():
        before = problem.valves[name].history.state if name in planned else None
        plans[name] = document.ValvePlan(
            states=states,
            scheduled=name in planned,
            switches=len(switch_times_s(problem, before, states)),
            label=site.link_labels.get(name),
        )
    return plans


def source_plans(
    site: Site, problem: SchedulingProblem, trace: Trace
) -> dict[str, document.SourcePlan]:
    plans = {}
    for name, source in problem.sources.items():
        flow_m3s = outflow_m3s(trace)[:, [problem.network.reservoirs.index(name)]]
        volume_m3 = float(trace.integrate(flow_m3s)[0])
        plans[name] = document.SourcePlan(
            volume_m3=round(volume_m3, 3),
            cost=round(volume_m3 * source.settings.cost_per_m3, 6),
            flow_lps=(1000 * trace.means(flow_m3s, problem.boundaries_s)[:, 0]).round(2).tolist(),
            left_today_m3=source.left("max_m3_per_day"),
            left_this_year_m3=source.left("max_m3_per_year"),
            label=site.node_labels.get(name),
        )
    return plans


def licence_outlook(problem: SchedulingProblem, trace: Trace) -> Iterator[str]:
    """A plan sees a day ahead, so it cannot ration a yearly licence. It can say how long it lasts."""
    for name, source in problem.sources.items():
        left_m3 = source.left("max_m3_per_year")
        volume_m3 = trace.integrate(outflow_m3s(trace))[problem.network.reservoirs.index(name)]
        renews = source.settings.licence_year(problem.start, problem.zone)[1]
        if left_m3 is None or volume_m3 < 1:
            continue
        lasts_s, year_left_s = (
            problem.horizon_s * left_m3 / volume_m3,
            (renews - problem.start).total_seconds(),
        )
        if lasts_s < year_left_s:
            ends = (problem.start + timedelta(seconds=lasts_s)).astimezone(problem.zone)
            daily_m3 = np.floor(left_m3 / max(year_left_s / 86400, 1))
            yield (
                f"At this plan's rate, the yearly licence of {name} is used up on {ends:%Y-%m-%d}. "
                f"A max_m3_per_day of {daily_m3:,.0f} would make it last until it renews."
            )
