"""Backtest four networks for 14 days, with and without calibration, beside foresight.

python -m benchmarks.backtest DATA OUTPUT
"""

import json
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta
from pathlib import Path

from benchmarks.measuring import COMMAND

ROOT = Path(__file__).parents[1]
# Seconds for each simulated service, and the time between regular replans.
CASES = {"ctown": (560, "4h"), "example": (180, "4h"), "van_zyl": (180, "3h"), "net3": (240, "3h")}


def write_site(data: Path, output: Path, name: str) -> Path:
    """The scheduling case, at the default hydraulic step and with prices for every day."""
    if name == "example":
        return ROOT / "scheduler_service/example/site.toml"
    text = (data / f"cases/{name}.toml").read_text().replace('"../', f'"{data.resolve()}/')
    text = re.sub(r"verify_step.*", "", text)
    text = re.sub(r"tariff = .*", f'tariff = "{ROOT}/tariffs/examples/three_band.toml"', text)
    (path := output / f"{name}.toml").write_text(
        f'{text}\n[service]\nreplan_every = "{CASES[name][1]}"\n'
    )
    return path


def run(site: Path, stem: Path, limit_s: float, flag: str) -> dict:
    outputs = ("--json", stem.with_suffix(".json"), "--report", stem.with_suffix(".html"))
    command = [*COMMAND, "backtest", site, "--days", 14, "--time-limit", limit_s, flag, *outputs]
    with stem.with_suffix(".log").open("w") as log:
        one_core = os.environ | {"OMP_NUM_THREADS": "1"}
        subprocess.run([*map(str, command)], stdout=log, stderr=log, env=one_core, check=False)
    return json.loads(stem.with_suffix(".json").read_text())


def main(data: Path, output: Path) -> None:
    output.mkdir(parents=True, exist_ok=True)
    sites = {name: write_site(data, output, name) for name in CASES}
    jobs = [(name, on) for name in CASES for on in (True, False)]
    with ThreadPoolExecutor(2) as pool:
        results = {
            (name, on): pool.submit(
                run,
                sites[name],
                output / f"{name}-{'on' if on else 'off'}",
                CASES[name][0] * (1 + on),
                "--foresight" if on else "--no-calibration",
            )
            for name, on in jobs
        }
    print(
        "| Network | Calibration | Days | Saving | Of foresight's | Hours empty | Hours of low pressure "
        "| Starts over limit | Backstop | Storage change | Plans (changed) |\n|---|---|"
        + "--:|"
        * 9
    )
    for name, on in jobs:
        result, full = results[name, on].result(), results[name, True].result()
        ours, theirs, control = result["advised"], result["baseline"], result["control"]
        best = 100 * (1 - full["foresight"]["cost"] / full["baseline"]["cost"])
        saving = 100 * (1 - ours["cost"] / theirs["cost"])
        days = (
            datetime.fromisoformat(result["end"]) - datetime.fromisoformat(result["start"])
        ) / timedelta(1)
        cells = (
            name,
            "on" if on else "off",
            f"{days:.3g}",
            f"{saving:.1f}%",
            f"{saving / best:.0%}",
            *(
                f"{ours[k]:.1f} ({theirs[k]:.1f})"
                for k in ("hours_empty", "hours_outside_pressure_limits")
            ),
            control["starts_advised_over_limit"],
            control["backstop_interventions"],
            f"{ours['storage_change_percent']:+.0f}% ({theirs['storage_change_percent']:+.0f}%)",
            f"{control['plans']} ({control['plan_changes']})",
        )
        print(f"| {' | '.join(map(str, cells))} |")


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
