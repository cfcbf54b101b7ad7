"""Whether the model's own controls are a fair baseline for a saving."""

from dataclasses import dataclass

from connectors.errors import list_some
from scheduler_service.hydraulics.analysis.supply import trace_supply
from scheduler_service.hydraulics.solving.simulation import Trace
from scheduler_service.planning.formulation.problem import SchedulingProblem

_MOSTLY = 0.5
_FULL_WITHIN_M = 1e-3


@dataclass(frozen=True)
class Caveat:
    text: str
    withholds: bool = False  # no saving is claimed


def unreal_operation(problem: SchedulingProblem, own: Trace) -> Caveat | None:
    network, supply = problem.network, trace_supply(problem.network)
    endless = [
        name
        for name, column in zip(problem.pumps, problem.pump_columns, strict=True)
        if not network.pumps[name].is_ever_off
        and supply.feeds[name]
        and own.pump_kw[:-1, column].any()
    ]
    if not endless:
        return None
    highest_m = dict(zip(network.tanks, own.level_m.max(axis=0), strict=True))
    full = [
        name
        for name, tank in network.tanks.items()
        if highest_m[name] >= tank.top_m - _FULL_WITHIN_M
        and any(name in supply.feeds[pump] for pump in endless)
    ]
    pumps = list_some(problem.link_labels.get(name, name) for name in endless)
    tanks = list_some(problem.node_labels.get(name, name) for name in full)
    never = f"No control in the model ever stops {pumps}"
    if full:
        return Caveat(
            f"{never}, so the baseline goes on pumping with {tanks} full. Nobody "
            "operates like that. Add the real controls to the model.",
            withholds=True,
        )
    return Caveat(f"{never}, so the saving holds only if the real pumps never stop either.")


def rests_on_storage(saving: float, adjustment: float) -> Caveat | None:
    if saving > 0 and adjustment > _MOSTLY * saving:
        return Caveat(
            "Most of this saving is the value put on the extra water in the tanks at the end, "
            "which is an estimate. A backtest over several days gives a firmer figure."
        )
    return None
