import csv
import itertools
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from connectors.errors import InputError
from scheduler_service.hydraulics.model.reader import parse_network, read_network
from scheduler_service.sizing.designer import design
from scheduler_service.sizing.inputs.catalogue import read_catalogue
from scheduler_service.sizing.inputs.limits import Limits, head_limits
from scheduler_service.sizing.optimiser.estimates import Estimator
from scheduler_service.sizing.optimiser.evaluator import DesignEvaluator
from scheduler_service.sizing.optimiser.search import ALGORITHMS, SizingOptions
from scheduler_service.sizing.optimiser.tree import Tree, cheapest, head_prices
from scheduler_service.sizing.problem import SizingProblem
from scheduler_service.sizing.verify import verify
from tests.support.servers import run_command
from tests.support.sites import SHARED, VILLAGE, needs_shared, write_model
from tests.support.trees import write_tree

SIZING = SHARED / "sizing"
FEW = (100, 150, 200, 300)
PEAKY = "[PATTERNS]\n1 0.3 1.4 0.8\n[TIMES]\nDuration 2:00"
CLASSES = "diameter_mm,cost_per_m,pressure_rating_m\n" + "".join(
    f"{mm},{mm * factor},{rating}\n"
    for mm in (150, 250)
    for factor, rating in ((1, 70), (1.4, 160))
)


def pose(model, catalogue, pipes=None, least_m=20, most_m=None, limits=None, **others):
    network = read_network(model)
    kept = Limits(*head_limits(network, limits, least_m, most_m), **others)
    return SizingProblem(
        network, tuple(pipes or network.pipes), read_catalogue(catalogue, network), kept
    )


def run(problem, evaluations=3000, **sizing_options):
    return design(
        problem,
        SizingOptions(
            max_evaluations=evaluations, time_limit_s=200, **{"workers": 1} | sizing_options
        ),
    )


def by_enumeration(problem):
    evaluator = DesignEvaluator(problem)
    for choice in itertools.product(
        *(range(low, len(problem.diameters_m)) for low in problem.lowest)
    ):
        evaluator.excess_m(np.array(choice), problem.cost(np.array(choice)))
    return evaluator.best.rank


def write_loop(folder, catalogue=None, **sections):
    """A pumped village with a ring main, over a day."""
    ring = "Ring Tower Farm 1100 1 120 0 Open\nTwin Tower Town 800 1 120 Closed"
    model = write_model(folder, PIPES=f"{VILLAGE['PIPES']}\n{ring}", **sections)
    rows = "".join(f"{mm},{mm**1.3:.1f}\n" for mm in (0, 80, 100, 150, 200))
    (path := folder / "catalogue.csv").write_text(catalogue or f"diameter_mm,cost_per_m\n{rows}")
    return model, path


@pytest.mark.parametrize(
    ("tree", "limits"),
    [
        ({"formula": "H-W"}, {}),
        ({"formula": "D-W"}, {"min_velocity_m_s": 0.2, "max_velocity_m_s": 2}),
        ({"formula": "C-M", "extra": PEAKY}, {}),
        ({"seed": 3}, {"telescopic": True}),
        ({"seed": 1}, {"most_m": 85}),
    ],
)
def test_a_branched_network_gets_its_true_optimum(tmp_path, tree, limits):
    problem = pose(*write_tree(tmp_path, 5, diameters_mm=FEW, **tree), least_m=55, **limits)
    found = run(problem).design
    assert (found.feasible, found.optimal) == (True, True)
    assert by_enumeration(problem) == (0, pytest.approx(found.cost, abs=0.01))


def test_a_pressure_driven_model_is_sized_for_its_whole_demand(tmp_path):
    plain = run(pose(*write_tree(tmp_path, 5, diameters_mm=FEW), least_m=55)).design
    options = "[OPTIONS]\nDemand Model PDA\nMinimum Pressure 0\nRequired Pressure 55"
    driven = run(pose(*write_tree(tmp_path, 5, diameters_mm=FEW, extra=options), least_m=1)).design
    assert (driven.feasible, driven.cost) == (True, plain.cost)


def test_each_pipe_gets_a_class_that_bears_its_pressure(tmp_path):
    model, catalogue = write_tree(tmp_path, 5)
    catalogue.write_text(CLASSES)
    problem = pose(model, catalogue, surge_m=2)
    found = run(problem).design
    assert by_enumeration(problem) == (0, pytest.approx(found.cost, abs=0.01))
    factors = {round(p.cost / p.length_m / p.diameter_mm, 1) for p in found.pipes.values()}
    assert factors == {1, 1.4}


def test_a_thousand_branches_are_solved_with_proof(tmp_path):
    assert run(pose(*write_tree(tmp_path, 1000))).design.optimal


@settings(max_examples=80)
@given(st.integers(0, 10**6), st.sampled_from([1, 3, 1000]), st.booleans())
def test_a_thinned_front_claims_a_proof_only_of_the_true_optimum(seed, width, is_priced):
    rng = np.random.default_rng(seed)
    parents = [int(rng.integers(n + 1)) for n in range(6)]
    tree = Tree(
        parents,
        rng.uniform(-14, -7, 7),
        np.sort(rng.uniform(0, 6, (6, 3))),
        -np.sort(-rng.uniform(1, 9, (6, 3))),
    )
    valid = {}
    for choice in itertools.product(range(3), repeat=6):
        heads_m = [0.0]
        for pipe, parent in enumerate(parents):
            heads_m.append(heads_m[parent] - tree.losses_m[pipe, choice[pipe]])
        if (heads_m >= tree.needs_m).all():
            valid[choice] = tree.costs[range(6), choice].sum()
    if (prices := head_prices(tree)) is None:
        assert not valid
        return
    choice, is_proven = cheapest(tree, prices * is_priced, width)
    assert is_proven or width < 1000
    assert valid[tuple(choice)] == pytest.approx(min(valid.values())) or not is_proven


@pytest.mark.parametrize("formula", ["H-W", "D-W", "C-M"])
def test_the_formulas_agree_with_epanet(tmp_path, formula):
    evaluator = DesignEvaluator(pose(*write_tree(tmp_path, 8, formula=formula)))
    solved, arrays = evaluator.solve(choice := np.full(8, 4)), evaluator.arrays
    estimated_m = Estimator(evaluator).losses_m(solved.flows_m3s[0])[range(8), choice]
    assert estimated_m == pytest.approx(
        solved.heads_m[0, arrays.starts] - solved.heads_m[0, arrays.ends], rel=0.005
    )


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_every_algorithm_finds_the_optimum_of_a_pumped_loop_over_a_day(tmp_path, algorithm):
    problem = pose(*write_loop(tmp_path), pipes=("Feed", "Lane", "Ring", "Twin"), least_m=25)
    done = run(problem, 1500, algorithm=algorithm)
    assert by_enumeration(problem) == (0, pytest.approx(done.design.cost, abs=0.01))
    written = parse_network(done.model).links
    for name, pipe in done.design.pipes.items():
        assert written[name].starts_open == pipe.built
        assert written[name].diameter_m == pytest.approx(pipe.diameter_mm / 1000, abs=1e-6)


def test_the_result_depends_on_neither_the_files_diameters_nor_the_workers(tmp_path):
    model, catalogue = write_loop(tmp_path, TIMES="Duration 0")
    first = run(pose(model, catalogue), 400).design
    model.write_text(model.read_text().replace("800 250", "800 80").replace("1100 1 ", "1100 150 "))
    second = run(pose(model, catalogue), 400, workers=2).design
    assert (first.pipes, first.search.evaluations) == (second.pipes, second.search.evaluations)


def test_a_node_short_by_a_hair_fails(tmp_path):
    model, catalogue = write_tree(tmp_path, 3)
    choice = np.full(3, 3)
    margin_m = verify(pose(model, catalogue), choice)[0].margin
    assert verify(pose(model, catalogue, least_m=20 + margin_m + 1e-7), choice)[0].margin < 0


@pytest.mark.parametrize(
    ("least", "why"), [("95", "highest source"), ("69", "Too much head is lost")]
)
def test_where_even_the_largest_pipes_fail_the_node_and_the_reason_are_named(tmp_path, least, why):
    model, catalogue = write_tree(tmp_path, 5, diameters_mm=(80, 100))
    outputs = ("--json", "-", "--output", tmp_path / "out.inp")
    done = run_command("design", model, "--catalogue", catalogue, "--min-pressure", least, *outputs)
    assert done.returncode == 3, done.stderr
    result = json.loads(done.stdout)
    assert (
        f"largest pipes: Pressure at {result['violations'][0]['element']}" in result["diagnosis"][0]
    )
    assert why in " ".join(result["diagnosis"])
    assert "NOT FEASIBLE" in (tmp_path / "out.inp").read_text()


def test_a_catalogue_and_limits_are_read_in_their_own_units(tmp_path):
    model, catalogue = write_tree(tmp_path, 2, formula="D-W")
    catalogue.write_text(
        "Price list;;\nDiameter (in);Cost [USD/ft];Roughness [mm];Rating (bar)\n4;3,048;0,05;10\n"
    )
    (limits := tmp_path / "limits.csv").write_text("Node,Min head [ft],max_pressure_psi\nN2,100,\n")
    problem = pose(model, catalogue, limits=limits, least_m=None)
    (option,) = problem.catalogue.options
    assert (option.diameter_m, option.cost_per_m, option.roughness) == pytest.approx(
        (0.1016, 10, 0.05)
    )
    assert (round(option.rating_m), problem.catalogue.currency) == (102, "USD")
    assert problem.limits.min_head_m == pytest.approx(
        [problem.network.junctions["N1"].elevation_m, 30.48]
    )


@pytest.mark.parametrize(
    ("catalogue", "limits", "message"),
    [
        ("diameter,cost_per_m\n100,1", "", "'diameter' gives no unit.*diameter_mm"),
        ("diameter_mm,cost\n100,1", "", "'cost' gives no unit"),
        ("diameter_m,cost_per_m\n100,1", "", "line 2.*implausible"),
        ("diameter_mm,cost_per_m\n100,", "", "line 2.*needs a diameter and a cost"),
        ("diameter_mm,cost_per_m,roughness_mm\n100,1,0.1", "", "model needs a Hazen-Williams C"),
        (
            "diameter_mm,cost_per_m\n100,1",
            "node,min_pressure_m\nN11,3",
            "line 2.*Did you mean 'N1'",
        ),
        (
            "diameter_mm,cost_per_m\n100,1",
            "node,min_pressure_m,max_pressure_m\nN1,3,2",
            "above its maximum",
        ),
    ],
)
def test_faulty_files_are_named(tmp_path, catalogue, limits, message):
    model, path = write_tree(tmp_path, 2)
    path.write_text(catalogue)
    (limits_path := tmp_path / "limits.csv").write_text(limits)
    with pytest.raises(InputError, match=message):
        pose(model, path, limits=limits_path if limits else None)


def public(name, pipes=None, **others):
    files = (SIZING / f"{name}.inp", SIZING / f"{name}_catalogue.csv")
    pipes = pipes or ([str(n) for n in range(101, 122)] if name == "new_york" else None)
    return pose(*files, pipes, None, limits=SIZING / f"{name}_limits.csv", **others)


@needs_shared
def test_published_designs_are_judged_as_their_replays_were():
    for row in csv.DictReader((SIZING / "checked_designs.csv").read_text().splitlines()):
        problem = public(row["network"])
        given = dict(pair.split("=") for pair in row["diameters"].split())
        sizes = problem.diameters_m / problem.network.units.m_per_diameter
        choice = np.array(
            [abs(sizes - float(given.get(pipe, 0))).argmin() for pipe in problem.pipes]
        )
        tightest = verify(problem, choice)[0]
        assert problem.cost(choice) == pytest.approx(float(row["cost"]), abs=2)
        assert (tightest.element, tightest.margin < 0) == (
            row["worst_node"],
            float(row["worst_margin"]) < 0,
        )


@needs_shared
@pytest.mark.parametrize(
    ("name", "limits", "cost"),
    [
        ("irrigation1", {"min_velocity_m_s": 0.5, "max_velocity_m_s": 2.5}, 46_309.5),
        ("two_loop", {}, 419_000),
        ("new_york", {}, 38_637_600),
    ],
)
def test_known_optima_are_reached(name, limits, cost):
    assert run(public(name, **limits), 30_000).design.cost == cost
