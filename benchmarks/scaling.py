"""Longer horizons, shorter steps, warm starts and skeletonised models.

python -m benchmarks.scaling
"""

import json
import tempfile
import time
from contextlib import chdir
from datetime import timedelta
from pathlib import Path

import numpy as np

from benchmarks import data
from benchmarks.cases import write_case
from benchmarks.measuring import PLAN_COMMAND, Measured, run_measured
from benchmarks.peers import load_problem
from scheduler_service.hydraulics.model.reader import read_network
from scheduler_service.hydraulics.solving.simulation import replay
from scheduler_service.planning.plan import Plan

_TARIFF = data.ROOT / "tariffs/examples/three_band.toml"


def plan_ctown(folder: Path, settings: str, *flags: object) -> tuple[Plan, Measured]:
    site, path, ctown = folder / "site.toml", folder / "plan.json", data.network("ctown")
    site.write_text(
        f"network = '{ctown}'\ntariff = '{_TARIFF}'\n[min_pressure]\n'*' = 0\n"
        f"[pumps.'*']\nmax_starts = 4\n[tanks.'*']\nmay_fill = true\n{settings}"
    )
    run = run_measured([*PLAN_COMMAND, site, "--json", path, *flags])
    return Plan.model_validate(json.loads(path.read_text())), run


def horizons(folder: Path) -> None:
    print("| C-Town horizon | Step | First valid, s | Saving | Peak MB |\n|---|---|--:|--:|--:|")
    for horizon, step in (
        ("24h", "2h"),
        ("24h", "5min"),
        ("24h", "1h"),
        ("72h", "1h"),
        ("168h", "1h"),
        ("168h", "5min"),
    ):
        settings = f"[planning]\nstart = 2026-06-01\nhorizon = '{horizon}'\nstep = '{step}'"
        plan, run = plan_ctown(folder, settings, "--time-limit", 10 if horizon == "24h" else 30)
        saving = (
            f"{plan.baseline.saving_percent}%" if plan.feasible and plan.baseline else "none valid"
        )
        print(
            f"| {horizon} | {step} | {plan.search.first_valid_s} | {saving} | {run.peak_mb:.0f} |",
            flush=True,
        )


def warm_start(folder: Path) -> None:
    """Replan an hour on, with every tank 10 cm below its predicted level."""
    grid = "[planning]\nstep = '30min'\nstart = "
    first, _ = plan_ctown(folder, f"{grid}2026-06-01", "--time-limit", 10)
    (previous := folder / "previous.json").write_text(first.to_json())
    levels = "".join(
        f"[tanks.{name}]\ninitial_level = {max(0.05, tank.level_m[2] - 0.1)}\nend_level = {tank.level_m[0]}\n"
        for name, tank in first.tanks.items()
    )
    start = (first.start + timedelta(hours=1)).isoformat()
    plan, _ = plan_ctown(
        folder, f"{levels}{grid}{start}", "--time-limit", 10, "--previous", previous
    )
    print(
        f"\nWarm C-Town replan: feasible {plan.feasible}, first valid after {plan.search.first_valid_s} s"
    )


def skeleton(folder: Path) -> None:
    """How much faster, and how far off, a skeleton of Net6 runs with all else equal."""
    import wntr

    problem = load_problem(write_case("net6", folder))
    full = problem.network
    (path := folder / "net6.inp").write_text(
        full.inp.with_setting("TIMES", "Duration", "24:00")
        .with_setting("TIMES", "Hydraulic Timestep", "0:05")
        .text
    )
    began = time.perf_counter()
    model = wntr.morph.skeletonize(wntr.network.WaterNetworkModel(str(path)), 0.31, use_epanet=True)
    wntr.network.write_inpfile(
        model, str(small_path := folder / "small.inp"), units=full.units.flow
    )
    print(f"\nSkeletonising Net6 took {time.perf_counter() - began:.1f} s")
    ends_m = []
    for network in (read_network(path), read_network(small_path)):
        began = time.perf_counter()
        ends_m.append(replay(network, network.inp).level_m[-1])
        print(f"{len(network.nodes)} nodes: a day in {time.perf_counter() - began:.2f} s")
    errors_m = abs(ends_m[0] - ends_m[1])
    print(
        f"End levels differ by {np.median(errors_m):.3f} m (median), {errors_m.max():.3f} m (worst)"
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        horizons(Path(scratch))
        warm_start(Path(scratch))
        with chdir(scratch):  # wntr writes its scratch files here
            skeleton(Path(scratch))
