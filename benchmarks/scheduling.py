"""Run the scheduling cases over seeds beside their peers, and write the tables and the plot.

python -m benchmarks.scheduling DATA OUTPUT [--seeds 10] [--peer-seeds 3] [--cases a,b]

DATA holds cases/, networks/ and prices/. The referee judges every plan.
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from statistics import median

from benchmarks.extra_cases import write_extra_cases
from benchmarks.measuring import PLAN_COMMAND, run_measured

# Time limit in seconds, and the cost to reach.
TARGETS = {
    "simple_fsd_21": (5, 155.10), "simple_fsd_22": (5, 159.08), "simple_fsd_23": (5, 172.40),
    "simple_fsd_24": (5, 181.69), "simple_fsd_25": (5, 147.84),
    "anytown_1": (20, 390_025), "anytown_2": (20, 360_841), "anytown_3": (20, 357_554),
    "van_zyl": (10, 322.07), "van_zyl_15min": (20, 320.50), "net3": (10, 222.94),
    "net3_spot": (20, -500.54), "ltown": (10, 5.93), "ctown": (20, 546.74), "net6": (100, 4391),
    "simple_vsd_21": (10, 147.68), "simple_vsd_22": (10, 152.71), "simple_vsd_23": (10, 165.39),
    "simple_vsd_24": (10, 172.06), "simple_vsd_25": (10, 140.57),
    "van_zyl_speeds": (20, 313.35), "net3_speeds": (20, 159.49), "net3_sources": (20, 1266.42),
    "ctown_valve": (60, 546.74), "ctown_speeds": (60, 546.74),
}  # fmt: skip
_LONG_S = 60  # from this limit on, cases get three seeds at most, and their peers only on request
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


def judge(data: Path, site: Path, *plan: Path) -> dict:
    command = [sys.executable, "-m", "benchmarks.referee", site, *plan]
    return json.loads(subprocess.run(command, capture_output=True, check=False).stdout)


def run_once(data: Path, site: Path, method: str, limit_s: float, seed: int) -> Result:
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
        search, verdict = json.loads(path.read_text())["search"], judge(data, site, path)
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


def runs(
    data: Path, folder: Path, options: argparse.Namespace
) -> Iterator[tuple[Path, str, float, int]]:
    """The site, method, time limit and number of seeds of each row."""
    for case, (limit_s, _) in TARGETS.items():
        site, is_long = data / f"cases/{case}.toml", limit_s >= _LONG_S
        limit_s = min(limit_s, options.longest)
        yield site, "auto", limit_s, min(options.seeds, 3) if is_long else options.seeds
        has_peers = case in options.peer_cases if options.peer_cases else not is_long
        for peer in _PEERS if has_peers else ():
            yield site, peer, limit_s, options.peer_seeds
    for site, limit_s in write_extra_cases(data, folder).items():
        yield site, "auto", limit_s, options.extra_seeds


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
        target = TARGETS[case][1] if case in TARGETS else None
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

    cases = [c for c in TARGETS if any(r.case == c and r.method != "auto" for r in results)]
    figure = Figure(figsize=(13, 2.9 * (len(cases) // 4 + 1)), layout="constrained")
    styles = {"auto": ("C0", "-"), "ga": ("C1", "-."), "bitabc": ("C2", ":"), "pymoo": ("C3", "")}
    for number, case in enumerate(cases, start=1):
        axes, target = figure.add_subplot(len(cases) // 4 + 1, 4, number), TARGETS[case][1]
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
        loc="lower right",
        bbox_to_anchor=(0.9, 0.1),
        title="best valid plan of each run",
    )
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--peer-seeds", type=int, default=3)
    parser.add_argument("--extra-seeds", type=int, default=1, help="for cases without a target")
    parser.add_argument("--peer-cases", type=lambda text: text.split(","))
    parser.add_argument("--longest", type=int, default=300, help="cap on a time limit, in seconds")
    parser.add_argument("--cases", type=lambda text: text.split(","))
    options = parser.parse_args()
    data, output, results, own_costs = options.data.resolve(), options.output, [], {}
    output.mkdir(parents=True, exist_ok=True)
    van_zyl = data / "cases/van_zyl.toml"
    run_measured([*PLAN_COMMAND, van_zyl, "--max-evaluations", 30_000])  # compiles, if need be
    speed = subprocess.check_output([sys.executable, "-m", "benchmarks.speed", van_zyl], text=True)
    with tempfile.TemporaryDirectory() as folder:
        for site, method, limit_s, seeds in runs(data, Path(folder), options):
            if options.cases is None or site.stem in options.cases:
                own_costs.setdefault(site.stem, judge(data, site)["cost"])
                results += [run_once(data, site, method, limit_s, seed) for seed in range(seeds)]
                (output / "scheduling.md").write_text(f"{table(results, own_costs)}\n\n{speed}")
                (output / "scheduling.json").write_text(json.dumps([asdict(r) for r in results]))
    plot(results, output / "cost-against-time.png")


if __name__ == "__main__":
    main()
