"""Size the published networks with `auto`, and replay every design in plain EPANET.

python -m benchmarks.sizing [CASE ...] [--seeds N]
"""

import argparse
import csv
import json
import math
import re
import signal
import statistics
import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from benchmarks import data
from benchmarks.measuring import COMMAND, run_measured
from scheduler_service.hydraulics.epanet import toolkit as en
from scheduler_service.hydraulics.model.inp import InpFile
from tests.support.trees import write_tree

TREE_PIPES, TREE_SEEDS = 1000, 5
# Alperovits and Shamir 1977: the cost of a metre, by diameter in inches.
_TWO_LOOP_COSTS = {
    1: 2, 2: 5, 3: 8, 4: 11, 6: 16, 8: 23, 10: 32, 12: 50, 14: 60, 16: 90, 18: 130, 20: 170,
    22: 300, 24: 550,
}  # fmt: skip


@dataclass(frozen=True)
class Case:
    target: float
    limit_s: float
    flags: tuple[str, ...] = ()
    seeds: int = 10
    is_best_known: bool = True  # so a run is interrupted when it gets there


CASES = {
    "irrigation1": Case(
        46_309.5, 1, ("--min-velocity", "0.5", "--max-velocity", "2.5"), is_best_known=False
    ),
    "two_loop": Case(419_000, 5),
    "new_york": Case(38_637_600, 10, ("--pipes", ",".join(map(str, range(101, 122))))),
    "hanoi": Case(6_081_119, 20),
    "kadu_reconstructed": Case(127_330_854, 10, is_best_known=False),
    "balerma": Case(1_923_426, 60, seeds=3, is_best_known=False),
}


@dataclass(frozen=True)
class Run:
    cost: float  # infinite unless the replay bears it out
    best_after: int
    wall_s: float


def write_two_loop(folder: Path) -> Path:
    """wntr's copy holds the best design, so every pipe is set back to the widest size."""
    stem = folder / "two_loop"
    model = InpFile.read(data.WNTR / "tests/networks_for_testing/Todini_Fig2_optCost_CMH.inp")
    model = model.with_edited("PIPES", lambda words: [*words[:4], "609.6", *words[5:]])
    sizes = [f"{25.4 * inches:.1f},{cost}" for inches, cost in _TWO_LOOP_COSTS.items()]
    limits = [f"{node},30" for node in range(2, 8)]
    Path(f"{stem}.inp").write_text(model.text)
    Path(f"{stem}_catalogue.csv").write_text("\n".join(["diameter_mm,cost_per_m", *sizes]))
    Path(f"{stem}_limits.csv").write_text("\n".join(["node,min_pressure_m", *limits]))
    return stem


def holds_on_replay(model: Path, limits: Path) -> bool:
    """By code that shares nothing with the product. These models have one time step."""
    project = en.createproject()
    en.open(project, model, model.with_suffix(".rpt"))
    en.openH(project)
    en.initH(project, en.NOSAVE)
    en.runH(project)
    (_, column), *rows = csv.reader(limits.read_text().splitlines())
    holds = True
    for node, least, *_ in rows:
        index = en.getnodeindex(project, node)
        datum = en.getnodevalue(project, index, en.ELEVATION) if "pressure" in column else 0
        holds &= en.getnodevalue(project, index, en.HEAD) - datum >= float(least)
    en.closeH(project)
    en.deleteproject(project)
    return holds


def run(stem: Path, case: Case, flags: list[object], stop_at: float = 0) -> Run:
    limits = Path(f"{stem}_limits.csv")
    with tempfile.TemporaryDirectory() as folder:
        sized, result = Path(folder, "sized.inp"), Path(folder, "result.json")
        command = [*COMMAND, "design", f"{stem}.inp", "--catalogue", f"{stem}_catalogue.csv"]
        command += map(str, ["--limits", limits, "--output", sized, "--json", result, *flags])
        began = time.monotonic()
        with subprocess.Popen(
            [*command, *case.flags], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
        ) as process:
            for line in process.stderr or ():
                shown = re.search(r"best valid cost ([\d,.]+)", line)
                if shown and float(shown[1].replace(",", "")) <= stop_at:
                    process.send_signal(signal.SIGINT)
                    stop_at = 0
        wall_s, design = time.monotonic() - began, json.loads(result.read_text())
        is_valid = design["feasible"] and holds_on_replay(sized, limits)
    return Run(design["cost"] if is_valid else math.inf, design["search"]["best_after"], wall_s)


def row(name: str, case: Case, runs: list[Run]) -> str:
    costs = [each.cost for each in runs]
    cells = [
        name,
        f"{sum(cost <= case.target for cost in costs)} of {len(runs)}",
        *(f"{cost:,.0f}" for cost in (min(costs), statistics.mean(costs), max(costs))),
        f"{statistics.median(each.best_after for each in runs):,.0f}",
        f"{max(each.wall_s for each in runs):.1f}",
    ]
    return f"| {' | '.join(cells)} |"


def time_trees() -> str:
    proven, walls_s = 0, []
    for seed in range(TREE_SEEDS):
        with tempfile.TemporaryDirectory() as folder:
            model, catalogue = write_tree(Path(folder), TREE_PIPES, seed)
            result = Path(folder, "result.json")
            flags = ["--catalogue", catalogue, "--min-pressure", 20, "--json", result]
            walls_s.append(run_measured([*COMMAND, "design", model, *flags]).wall_s)
            proven += json.loads(result.read_text())["optimal"]
    return (
        f"Of {TREE_SEEDS} generated trees of {TREE_PIPES:,} pipes, {proven} are solved with proof, "
        f"in {min(walls_s):.1f} to {max(walls_s):.1f} s."
    )


def main(names: list[str], most_seeds: int, folder: Path) -> None:
    print("| Case | On target | Best | Mean | Worst | Evaluations | Longest, s |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name in names:
        if name == "two_loop":
            stem = write_two_loop(folder)
        else:
            stem = data.require(f"sizing/{name}.inp").with_suffix("")
        case = CASES[name]
        stop_at, seeds = case.target * case.is_best_known, range(min(case.seeds, most_seeds))
        timed = ["--time-limit", case.limit_s, "--seed"]
        print(row(name, case, [run(stem, case, [*timed, s], stop_at) for s in seeds]), flush=True)
    print(f"\n{time_trees()}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--seeds", type=int, default=10)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        main(given.cases, given.seeds, Path(scratch))
