"""Size a network: search, verify, and write the result up."""

import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from scheduler_service.hydraulics.model.inp import InpFile
from scheduler_service.sizing.optimiser.search import SizingOptions, search
from scheduler_service.sizing.problem import Choice, SizingProblem
from scheduler_service.sizing.result import Constraint, Design, Quantity, Search, SizedPipe
from scheduler_service.sizing.verify import verify

_LISTED_OF_EACH, _MOST_VIOLATIONS, _MOST_DIAGNOSED = 5, 100, 5
_CHECKS_AFTER = 3  # the time that the final check is given, in checks of the widest design


@dataclass(frozen=True)
class Designed:
    design: Design
    model: InpFile  # exactly what was verified


def design(problem: SizingProblem, sizing_options: SizingOptions) -> Designed:
    """The cheapest valid design found, or else the nearest one, marked with what it breaks."""
    began = time.monotonic()
    widest = verify(problem, problem.widest)
    left_s = sizing_options.time_limit_s - _CHECKS_AFTER * (time.monotonic() - began)
    is_hopeless = any(_is_out_of_reach(problem, each) for each in widest)
    most = 1 if is_hopeless else sizing_options.max_evaluations
    found = search(
        problem, replace(sizing_options, time_limit_s=max(left_s, 0.05), max_evaluations=most)
    )
    choice = found.best.choice
    constraints = verify(problem, choice)
    violations = [each for each in constraints if each.margin < 0]
    result = Design(
        network=problem.network.inp.path.stem,
        feasible=not violations,
        optimal=not violations and found.stopped_by == "proof",
        cost=round(problem.cost(choice), 2),
        currency=problem.catalogue.currency,
        violations=violations[:_MOST_VIOLATIONS],
        diagnosis=list(_diagnosis(problem, widest, found.stopped_by == "proof"))
        if violations
        else [],
        tightest=_tightest(constraints[len(violations) :]),
        pipes=dict(_pipes(problem, choice)),
        bill_of_quantities=list(_quantities(problem, choice)),
        search=Search(
            algorithm=sizing_options.algorithm,
            seed=sizing_options.seed,
            evaluations=found.evaluations,
            best_after=found.best_after,
            elapsed_s=round(time.monotonic() - began, 2),
            stopped_by="proof" if is_hopeless else found.stopped_by,
        ),
    )
    model = problem.model(choice)
    if violations:
        model = model.with_lines(
            "TITLE", ["NOT FEASIBLE: this design breaks its limits.", *model.lines("TITLE")]
        )
    return Designed(result, model)


def _is_out_of_reach(problem: SizingProblem, constraint: Constraint) -> bool:
    """Whether a junction needs more head than any source has, with nothing to add any."""
    network = problem.network
    has_wells = any(
        d.base_m3s < 0 for junction in network.junctions.values() for d in junction.demands
    )
    if constraint.limit != "min_pressure" or network.pumps or has_wells:
        return False
    return constraint.bound + network.junctions[
        str(constraint.element)
    ].elevation_m > _highest_source_m(problem)


def _highest_source_m(problem: SizingProblem) -> float:
    network = problem.network
    rows = list(network.inp.rows("RESERVOIRS"))
    heads = [float(row[1]) * max(network.patterns[row[2]] if row[2:] else [1]) for row in rows]
    heads_m = [head * network.units.m_per_length for head in heads]
    return max(
        [*heads_m, *(tank.elevation_m + tank.top_m for tank in network.tanks.values())],
        default=np.inf,
    )


def _diagnosis(problem: SizingProblem, widest: list[Constraint], is_proven: bool) -> Iterator[str]:
    short = [
        each
        for each in widest
        if each.margin < 0 and each.limit in ("min_pressure", "max_velocity")
    ]
    for each in short[:_MOST_DIAGNOSED]:
        if each.limit == "max_velocity":
            why = "The catalogue has no pipe wide enough for its flow."
        elif _is_out_of_reach(problem, each):
            source = problem.network.units.show_length(_highest_source_m(problem))
            why = f"It needs more head than the highest source has, at {source}, so no pipe can serve it."
        else:
            why = "Too much head is lost on the way: offer wider pipes, size more, or raise the source."
        yield f"Even with the largest pipes: {each.message} {why}"
    if not short:
        yield "The largest pipes give enough pressure, but the limits conflict. " + (
            "No design meets them all." if is_proven else "No design was found that meets them all."
        )


def _tightest(constraints: list[Constraint]) -> list[Constraint]:
    seen: Counter[str] = Counter()
    kept = []
    for each in constraints:
        seen[each.limit] += 1
        kept += [each] if seen[each.limit] <= _LISTED_OF_EACH else []
    return kept


def _pipes(problem: SizingProblem, choice: Choice) -> Iterator[tuple[str, SizedPipe]]:
    for row, (name, n) in enumerate(zip(problem.pipes, choice, strict=True)):
        option = problem.catalogue.options[n]
        yield (
            name,
            SizedPipe(
                option=option.name,
                built=option.diameter_m > 0,
                diameter_mm=round(1000 * option.diameter_m, 6),
                roughness=float(f"{problem.sizes[row][n].roughness:.10g}"),
                length_m=round(problem.network.links[name].length_m, 6),
                cost=round(problem.costs[row, n], 2),
            ),
        )


def _quantities(problem: SizingProblem, choice: Choice) -> Iterator[Quantity]:
    lengths_m = np.array([problem.network.links[pipe].length_m for pipe in problem.pipes])
    for n in np.unique(choice):
        option, length_m = problem.catalogue.options[n], float(lengths_m[choice == n].sum())
        yield Quantity(
            option=option.name,
            diameter_mm=round(1000 * option.diameter_m, 6),
            pipes=int((choice == n).sum()),
            length_m=round(length_m, 3),
            cost_per_m=round(option.cost_per_m, 6),
            cost=round(length_m * option.cost_per_m, 2),
        )
