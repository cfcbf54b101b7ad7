"""Run the scheduling cases over seeds beside their peers, and write the tables and the plot.

python -m benchmarks.scheduling OUTPUT [--seeds 10] [--peer-seeds 3] [--cases a,b]

The referee judges every plan. Cases whose files this machine lacks are named and left out.
"""

import argparse
import json
import math
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from statistics import median

from benchmarks.cases import CASES, write_case
from benchmarks.measuring import PLAN_COMMAND, run_measured

_LONG_S = 60  # from this limit on, cases get fewer seeds, and their peers only on request
_PEERS = ("ga", "bitabc", "pymoo")


@dataclass(frozen=True)
class Result:
    case: str
    method: str
    limit_s: float
    cost: float | None  # None: the referee did not accept the plan
    first_valid_s: float | None
    evaluations_per_s: float  # candidates, some of them remembered or resumed part of the way
    days_per_s: float  # simulated in EPANET
    gap_percent: float | None
    wall_s: float
    peak_mb: float
    history: list[tuple[float, float]]


def judge(site: Path, *plan: Path) -> dict:
    command = [sys.executable, "-m", "benchmarks.referee", site, *plan]
    return json.loads(subprocess.run(command, capture_output=True, check=False).stdout)


def run_once(site: Path, method: str, limit_s: float, seed: int) -> Result:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "plan.json")
        command = [
            *PLAN_COMMAND,
            site,
            "--algorithm",
            method,
            "--time-limit",
            limit_s,
            "--seed",
            seed,
            "--json",
            path,
        ]
        if method == "pymoo":
            command = [sys.executable, "-m", "benchmarks.peers", site, limit_s, seed, path]
        run = run_measured(command)
        search, verdict = json.loads(path.read_text())["search"], judge(site, path)
    progress = re.findall(r"([\d.]+) s .* best valid cost ([-\d,.]+)", run.errors)
    history = [(float(at_s), float(cost.replace(",", ""))) for at_s, cost in progress]
    cost, rate = verdict["cost"] if verdict["valid"] else None, search["evaluations"] / run.wall_s
    return Result(
        site.stem,
        method,
        limit_s,
        cost,
        search["first_valid_s"],
        rate,
        search["simulated_days"] / run.wall_s,
        search.get("gap_percent"),
        run.wall_s,
        run.peak_mb,
        history,
    )


def runs(name: str, options: argparse.Namespace) -> Iterator[tuple[str, float, int]]:
    """The method, time limit and number of seeds of each of a case's rows."""
    case = CASES[name]
    limit_s, is_long = min(case.limit_s, options.longest), case.limit_s >= _LONG_S
    seeds = min(options.seeds, options.long_seeds) if is_long else options.seeds
    yield "auto", limit_s, options.extra_seeds if case.target is None else seeds
    if name in options.peer_cases if options.peer_cases else case.target and not is_long:
        yield from ((peer, limit_s, options.peer_seeds) for peer in _PEERS)


def _meets(cost: float | None, target: float) -> bool:
    """To the last digit that the tables give."""
    return cost is not None and round(cost, 2 if abs(target) < 1e4 else 0) <= target


def table(results: list[Result], own_costs: dict[str, float]) -> str:
    def number(value: float | None) -> str:
        return (
            "none valid"
            if value is None
            else f"{value:,.2f}"
            if abs(value) < 1e4
            else f"{value:,.0f}"
        )

    lines = [
        "| Case | Target | Own controls | Method | Limit, s | Runs | On target | Proven | Best "
        "| Median | Worst | First valid, s | Candidates/s | Days simulated/s | Longest, s | Peak MB |",
        "|---|--:|--:|---|" + "--:|" * 12,
    ]
    for case, method in dict.fromkeys((result.case, result.method) for result in results):
        group = [result for result in results if (result.case, result.method) == (case, method)]
        costs = sorted((r.cost for r in group), key=lambda cost: (cost is None, cost))
        target = CASES[case].target
        firsts = [
            r.first_valid_s for r in group if r.cost is not None and r.first_valid_s is not None
        ]
        about = [case, "" if target is None else number(target), number(own_costs[case])]
        cells = [
            *(about if method == "auto" else ["", "", ""]),
            method,
            f"{group[0].limit_s:g}",
            str(len(group)),
            "" if target is None else str(sum(_meets(c, target) for c in costs)),
            str(sum(r.gap_percent == 0 for r in group) or ""),
            *(number(costs[n]) for n in (0, len(costs) // 2, -1)),
            f"{median(firsts):.1f}" if firsts else "",
            f"{median(r.evaluations_per_s for r in group):,.0f}",
            f"{median(r.days_per_s for r in group):,.0f}",
            f"{max(r.wall_s for r in group):.1f}",
            f"{max(r.peak_mb for r in group):,.0f}",
        ]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def plot(results: list[Result], path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

    with_peers = {result.case for result in results if result.method != "auto"}
    if not (cases := [c for c in CASES if c in with_peers and CASES[c].target]):
        return
    columns = min(len(cases), 3)
    rows = math.ceil(len(cases) / columns)
    figure = Figure(figsize=(4 * columns, 2.9 * rows + 0.6), layout="constrained")
    styles = {"auto": ("C0", "-"), "ga": ("C1", "-."), "bitabc": ("C2", ":"), "pymoo": ("C3", "")}
    for number, case in enumerate(cases, start=1):
        axes, target = figure.add_subplot(rows, columns, number), CASES[case].target
        for result in (r for r in results if r.case == case and r.cost is not None):
            times_s, costs = zip(*result.history, (result.wall_s, result.cost), strict=True)
            colour, line = styles[result.method]
            above = [100 * (cost - target) / abs(target) for cost in costs]
            axes.step(
                times_s,
                above,
                where="post",
                color=colour,
                ls=line,
                marker="" if line else "x",
                lw=1,
            )
        axes.axhline(0, color="black", ls="--", lw=0.8)
        axes.set(title=case, xscale="log", xlabel="seconds", ylabel="% above target")
        axes.set_xticks([1, 10, 100], ["1", "10", "100"])
        axes.set_xlim(0.5, 1.2 * max(r.wall_s for r in results if r.case == case))
        axes.tick_params(which="minor", labelbottom=False)
        axes.set_ylim(top=min(axes.get_ylim()[1], 25))
    keys = [Line2D([], [], color=c, ls=ls, marker="" if ls else "x") for c, ls in styles.values()]
    figure.legend(
        keys,
        styles,
        loc="outside lower center",
        ncols=len(styles),
        title="best valid plan of each run",
    )
    figure.savefig(path, dpi=90)


def parse_arguments() -> argparse.Namespace:
    def names(text: str) -> list[str]:
        if unknown := set(text.split(",")) - set(CASES):
            raise argparse.ArgumentTypeError(f"no case {min(unknown)}; choose from {list(CASES)}")
        return text.split(",")

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--long-seeds", type=int, default=3, help=f"from {_LONG_S} s on")
    parser.add_argument("--peer-seeds", type=int, default=3)
    parser.add_argument("--extra-seeds", type=int, default=1, help="for cases without a target")
    parser.add_argument("--peer-cases", type=names)
    parser.add_argument("--longest", type=int, default=300, help="cap on a time limit, in seconds")
    parser.add_argument("--cases", type=names, default=list(CASES))
    return parser.parse_args()


def main(options: argparse.Namespace) -> None:
    output, results, own_costs = options.output, [], {}
    output.mkdir(parents=True, exist_ok=True)
    if left_out := [name for name in options.cases if CASES[name].missing]:
        print(f"Left out, for want of their files: {', '.join(left_out)}.", file=sys.stderr)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        # The first search on a machine compiles, which no measured run should pay for.
        run_measured([*PLAN_COMMAND, write_case("net1", folder), "--max-evaluations", 3000])
        for name in (name for name in options.cases if name not in left_out):
            site = write_case(name, folder)
            own_costs[name] = judge(site)["cost"]
            for method, limit_s, seeds in runs(name, options):
                print(f"{name}: {method}, {seeds} x {limit_s:g} s", file=sys.stderr)
                results += [run_once(site, method, limit_s, seed) for seed in range(seeds)]
                (output / "scheduling.md").write_text(table(results, own_costs) + "\n")
                (output / "scheduling.json").write_text(json.dumps([asdict(r) for r in results]))
    print(table(results, own_costs))
    plot(results, output / "cost-against-time.png")


if __name__ == "__main__":
    main(parse_arguments())
