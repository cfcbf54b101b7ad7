"""What a modeller would otherwise write: pymoo's GA, a plain toolkit loop and a wntr loop.

python -m benchmarks.peers SITE SECONDS SEED PLAN.json
"""

import json
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from connectors.times import DAY_S, format_utc
from scheduler_service.hydraulics.epanet import toolkit as en
from scheduler_service.hydraulics.model.project import Project
from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.planning.formulation.conditions import Conditions
from scheduler_service.planning.formulation.devices import Schedule
from scheduler_service.planning.formulation.prepare import prepare
from scheduler_service.planning.formulation.problem import SchedulingProblem
from scheduler_service.planning.results.write_up import cost_of
from scheduler_service.planning.verify import start_times_s, verify
from scheduler_service.site.load import load_site


def load_problem(site_path: Path) -> SchedulingProblem:
    site = load_site(site_path)
    assert site.planning.start is not None
    return prepare(site, Conditions(site.planning.start)).problem


class ToolkitLoop:
    """One open project, with a whole day run from Python for each candidate."""

    def __init__(self, problem: SchedulingProblem) -> None:
        warnings.simplefilter("ignore")
        self.problem, self.project = problem, Project(problem.model)
        network, nodes = problem.network, self.project.nodes
        self.pumps = [self.project.links[name] for name in problem.pumps]
        self.tanks = [
            (nodes[name], tank, problem.tanks[name]) for name, tank in network.tanks.items()
        ]
        limits = zip(
            network.junctions, problem.min_pressure_m / network.units.m_per_pressure, strict=True
        )
        self.gauges = [(nodes[name], limit) for name, limit in limits if np.isfinite(limit)]
        step_prices = problem.prices.per_kw(problem.boundaries_s)[:, problem.pump_columns]
        self.prices_per_kws = (step_prices / problem.step_s).tolist()
        self.valves = [self.project.links[name] for name in problem.valves]
        self.sources = [(nodes[name], source.settings) for name, source in problem.sources.items()]
        en.openH(self.project.handle)

    def score(self, settings: Floats) -> tuple[float, float]:
        """The cost, and how far from valid. Rows are pumps' speeds, then 1 for each open valve."""
        problem, handle, rows = self.problem, self.project.handle, settings.T.tolist()
        drawn_m3, m3s = np.zeros(len(self.sources)), problem.network.units.m3s_per_flow
        metres, least_flow = problem.network.units.m_per_length, 0.1
        cost, excess, time_s, applied = 0.0, 0.0, 0, -1
        levels_m: list[float] = []
        en.initH(handle, en.INITFLOW)
        while time_s < problem.horizon_s:
            if (step := time_s // problem.step_s) != applied:
                applied = step
                for pump, speed in zip(self.pumps, rows[step], strict=False):
                    en.setlinkvalue(handle, pump, en.SETTING, speed)
                for valve, is_open in zip(self.valves, rows[step][len(self.pumps) :], strict=True):
                    en.setlinkvalue(handle, valve, en.STATUS, is_open)
            en.runH(handle)
            rate = 0.0
            for pump, on, price in zip(
                self.pumps, rows[step], self.prices_per_kws[step], strict=False
            ):
                if on:
                    rate += price * en.getlinkvalue(handle, pump, en.ENERGY)
                    excess += 0.1 * (en.getlinkvalue(handle, pump, en.FLOW) < least_flow)
            excess += 0.1 * sum(en.getnodevalue(handle, n, en.PRESSURE) < p for n, p in self.gauges)
            flows = [max(0, -en.getnodevalue(handle, n, en.DEMAND)) for n, _ in self.sources]
            passed_s = en.nextH(handle)
            if flows:
                drawn_m3 += np.array(flows) * m3s * passed_s
            time_s, cost = time_s + passed_s, cost + rate * passed_s
            levels_m = [
                en.getnodevalue(handle, n, en.HEAD) * metres - t.elevation_m
                for n, t, _ in self.tanks
            ]
            for level_m, (_, tank, limits) in zip(levels_m, self.tanks, strict=True):
                excess += 0.1 * (level_m <= tank.floor_m + 1e-5)
                excess += 0.1 * (not limits.may_fill and level_m >= tank.top_m - 1e-5)
        for level_m, (_, _, limits) in zip(levels_m, self.tanks, strict=True):
            excess += max(0, limits.end_m - problem.level_tolerance_m - level_m)
        for volume_m3, (_, source) in zip(drawn_m3, self.sources, strict=True):
            cost += volume_m3 * source.cost_per_m3
            excess += max(0, volume_m3 / (source.max_m3_per_day or np.inf) - 1)
        return cost, excess


def wntr_loop(problem: SchedulingProblem, schedules: Schedule) -> None:
    """Simulate each schedule through wntr's EpanetSimulator, and read its results."""
    import wntr
    from wntr.network import Control, ControlAction, LinkStatus, SimTimeCondition

    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "model.inp")).write_text(problem.model.text)
        model = wntr.network.WaterNetworkModel(str(path))
        for schedule in schedules:
            names = []
            for pump, runs in problem.runs(schedule).items():
                switches = {0: LinkStatus.Closed}
                for start_s, end_s in runs:
                    switches |= {start_s: LinkStatus.Open, end_s: LinkStatus.Closed}
                for at_s, status in switches.items():
                    action = ControlAction(model.get_link(pump), "status", status)
                    names.append(f"{pump} {at_s}")
                    model.add_control(
                        names[-1], Control(SimTimeCondition(model, "=", at_s), action)
                    )
            wntr.sim.EpanetSimulator(model).run_sim(str(Path(folder, "run")))
            for name in names:
                model.remove_control(name)


def _binary_ga(problem: SchedulingProblem) -> tuple[Any, Any, Callable[[Any], Floats]]:
    """pymoo's algorithm and problem, and what turns one of its members into settings."""
    from pymoo.algorithms.soo.nonconvex.ga import GA
    from pymoo.core.problem import Problem
    from pymoo.operators.crossover.pntx import TwoPointCrossover
    from pymoo.operators.mutation.bitflip import BitflipMutation
    from pymoo.operators.sampling.rnd import BinaryRandomSampling

    shape = len(problem.links), problem.step_count
    task = Problem(n_var=shape[0] * shape[1], n_obj=1, n_ieq_constr=1, xl=0, xu=1, vtype=bool)
    search = GA(
        100, BinaryRandomSampling(), crossover=TwoPointCrossover(), mutation=BitflipMutation()
    )
    return search, task, lambda bits: bits.reshape(shape).astype(float)


def _mixed_ga(problem: SchedulingProblem) -> tuple[Any, Any, Callable[[Any], Floats]]:
    """The same with a real speed beside each bit of a pump that has a range."""
    from pymoo.core.mixed import MixedVariableGA
    from pymoo.core.problem import Problem
    from pymoo.core.variable import Binary, Real

    steps = range(problem.step_count)
    variables = {f"on {link} {k}": Binary() for link in problem.links for k in steps} | {
        f"speed {name} {k}": Real(bounds=(pump.speed_range.least, pump.speed))
        for name, pump in problem.pumps.items()
        if pump.speed_range
        for k in steps
    }

    def settings(member: dict[str, float]) -> Floats:
        return np.array(
            [
                [member[f"on {link} {k}"] * member.get(f"speed {link} {k}", 1.0) for k in steps]
                for link in problem.links
            ]
        )

    return MixedVariableGA(100), Problem(vars=variables, n_obj=1, n_ieq_constr=1), settings


def pymoo_plan(problem: SchedulingProblem, deadline: float, seed: int) -> dict[str, Any]:
    """pymoo's GA as its manual sets it up, with the limits as one constraint."""
    has_speeds = any(pump.speed_range for pump in problem.pumps.values())
    search, task, settings_of = (_mixed_ga if has_speeds else _binary_ga)(problem)
    search.setup(task, seed=seed, termination=("n_gen", 10**9))
    loop, began = ToolkitLoop(problem), time.time()
    best, best_rank = np.ones((len(problem.links), problem.step_count)), (np.inf, np.inf)
    evaluations, first_valid_s = 0, None
    while time.time() < deadline:
        generation, ranks = search.ask(), []
        for member in generation.get("X"):
            if time.time() > deadline:
                break
            cost, excess = loop.score(schedule := settings_of(member))
            ranks.append(rank := (excess + _switching_excess(problem, schedule), cost))
            if rank < best_rank:
                best, best_rank = schedule, rank
                first_valid_s = first_valid_s or (time.time() - began if rank[0] == 0 else None)
        evaluations += len(ranks)
        if len(ranks) == len(generation):
            generation.set(G=np.array(ranks)[:, :1], F=np.array(ranks)[:, 1:])
            search.tell(generation)
    spans = {
        name: [
            {"start": format_utc(problem.moment(a)), "end": format_utc(problem.moment(b))}
            for a, b in runs
        ]
        for name, runs in problem.runs(best).items()
    }
    pumps = {name: {"runs": runs} for name, runs in spans.items()}
    codes = best.astype(np.uint16)
    for row, (name, pump) in enumerate(problem.pumps.items()):
        codes[row] = pump.codes(best[row])
        if pump.speed_range:
            pumps[name]["speeds"] = pump.speeds(codes[row]).tolist()
    days = evaluations * problem.horizon_s / DAY_S
    return {
        "pumps": pumps,
        "valves": {name: {"states": each} for name, each in problem.valve_states(codes).items()},
        "cost": {"total": cost_of(problem, verify(problem, codes)).total},
        "search": {
            "evaluations": evaluations,
            "simulated_days": days,
            "first_valid_s": first_valid_s,
        },
    }


def _switching_excess(problem: SchedulingProblem, schedule: Schedule) -> int:
    excess = 0
    for name, runs in problem.runs(schedule).items():
        pump, starts = problem.pumps[name], len(start_times_s(problem, name, runs))
        excess += max(0, starts - (starts if pump.max_starts is None else pump.max_starts))
        excess += sum(b - a < pump.min_run_s for a, b in runs if b < problem.horizon_s)
        excess += sum(b[0] - a[1] < pump.min_rest_s for a, b in pairwise(runs))
    for valve, row in zip(problem.valves.values(), schedule[len(problem.pumps) :], strict=True):
        excess += max(0, np.count_nonzero(np.diff(row)) - (valve.max_switches or len(row)))
    return excess


if __name__ == "__main__":
    site_path, seconds, seed, plan_path = sys.argv[1:]
    stop_at = time.time() + float(seconds)
    plan = pymoo_plan(load_problem(Path(site_path)), stop_at, int(seed))
    Path(plan_path).write_text(json.dumps(plan))
