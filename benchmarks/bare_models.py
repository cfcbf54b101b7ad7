"""Plan models as they come, with no site file, and tabulate what each one gets.

python -m benchmarks.bare_models [--time-limit 20] MODEL.inp ...
"""

import argparse
import subprocess
import sys
import time
from pathlib import Path

from scheduler_service.planning.plan import Baseline, Plan

_HEADINGS = (
    "Model",
    "Valid",
    "Pumps scheduled",
    "Highest pressure, m",
    "Under own controls, m",
    "Energy saved",
    "Seconds",
    "First cause",
)


def row(model: Path, limit_s: float) -> list[str]:
    command = [sys.executable, "-m", "scheduler_service", "plan", str(model), "--json", "-"]
    began = time.monotonic()
    done = subprocess.run([*command, "--time-limit", str(limit_s)], capture_output=True, text=True)
    seconds = f"{time.monotonic() - began:.0f}"
    if not done.stdout:
        return [
            model.stem,
            "refused",
            "",
            "",
            "",
            "",
            seconds,
            done.stderr.strip().splitlines()[-1],
        ]
    plan = Plan.model_validate_json(done.stdout)
    percent = plan.baseline.energy_saving_percent if plan.baseline else None
    return [
        model.stem,
        "yes" if plan.feasible else "no",
        f"{sum(pump.scheduled for pump in plan.pumps.values())} of {len(plan.pumps)}",
        _highest(plan),
        _highest(plan.baseline),
        "not claimed" if percent is None else f"{percent:.1f}%",
        seconds,
        plan.diagnosis[0].cause.split(". ")[0] if plan.diagnosis else "",
    ]


def _highest(run: Plan | Baseline | None) -> str:
    return f"{run.pressures.highest.pressure_m:,.0f}" if run and run.pressures else ""


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="+", type=Path)
    parser.add_argument("--time-limit", type=float, default=20)
    arguments = parser.parse_args()
    print(f"| {' | '.join(_HEADINGS)} |\n|---|---|{'--:|' * 5}---|")
    for each in arguments.models:
        print(f"| {' | '.join(row(each, arguments.time_limit))} |", flush=True)
