"""Backtest four networks on the default plant, and a worn C-Town for the steadiness of its plans.

python -m benchmarks.backtest OUTPUT [--days 14] [--seeds 3] [--networks NAME ...]

With --calibration-gain, a worn plant is run with calibration on and off instead. Each plan then has a
number of evaluations, so that the result does not depend on the machine.
"""

import argparse
import json
import os
import re
import subprocess
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta
from pathlib import Path

from benchmarks import data
from benchmarks.cases import write_case
from benchmarks.measuring import COMMAND
from tests.support import sites

# Seconds for each simulated day of one service, and the time between regular replans.
CASES = {"ctown": (40, "4h"), "example": (13, "4h"), "van_zyl": (13, "3h"), "net3": (17, "3h")}
WORN = "worn_ctown"
# The site holds each search to 2 s, so this only has to be ample.
WORN_SECONDS_A_DAY = 200
WORN_PLANT = (
    "--pump-wear 4% --demand-bias 5% --demand-error 0 --roughness-error 0 --tank-area-error 0 "
    "--gauge-fault none --no-noise --no-trip --no-burst --no-backstop"
)
VILLAGE = "village"  # one tower and two pumps; it is quick, and needs no data
VILLAGE_SITE = """
[pumps."*"]
max_starts = 4
[tanks."*"]
min_level = 1.5
max_level = 5.5
[service]
replan_every = "3h"
"""
GAIN_PLANT = (
    "--pump-wear 5% --tank-area-error 10% --gauge-fault none --no-trip --no-burst "
    "--start 2026-06-01T00:00Z"
)


def write_site(output: Path, name: str) -> Path:
    """The scheduling case, at the default hydraulic step and with prices for every day."""
    if name == "example":
        return data.EXAMPLE / "site.toml"
    if name == VILLAGE:
        return sites.write_site(output, VILLAGE_SITE)
    case, replan_every = ("ctown", "1h") if name == WORN else (name, CASES[name][1])
    text = write_case(case, output).read_text("utf-8")
    text = re.sub(r"verify_step.*", "", text)
    tariff = (data.ROOT / "tariffs/examples/three_band.toml").as_posix()
    text = re.sub(r"tariff = .*", f"tariff = '{tariff}'", text)
    if name == WORN:
        text = text.replace("[tanks.'*']", "[tanks.'*']\nmin_level = '10%'")
        text = text.replace("[planning]", '[planning]\ntime_limit = "2s"')
    (path := output / f"{name}.toml").write_text(
        f'{text}\n[service]\nreplan_every = "{replan_every}"\n'
    )
    return path


def flags_for(name: str, given: argparse.Namespace) -> list:
    if name == WORN:
        limit_s = WORN_SECONDS_A_DAY * given.worn_days
        return ["--days", given.worn_days, "--time-limit", limit_s, *WORN_PLANT.split()]
    limit_s = (
        given.time_scale * CASES.get(name, CASES["example"])[0] * given.days * (1 + given.foresight)
    )
    flags = ["--days", given.days, "--time-limit", limit_s]
    return flags + ["--foresight"] * given.foresight + ["--no-calibration"] * given.no_calibration


def run(site: Path, stem: Path, flags: list) -> dict | None:
    """None if the command gave no result; its log then says why."""
    (result := stem.with_suffix(".json")).unlink(missing_ok=True)
    outputs = ("--json", result, "--report", stem.with_suffix(".html"))
    command = [*COMMAND, "backtest", site, *flags, *outputs]
    with stem.with_suffix(".log").open("w") as log:
        one_core = os.environ | {"OMP_NUM_THREADS": "1"}
        subprocess.run([*map(str, command)], stdout=log, stderr=log, env=one_core, check=False)
    return json.loads(result.read_text()) if result.exists() else None


def common_cells(result: dict) -> dict[str, str]:
    start, end = (datetime.fromisoformat(result[key]) for key in ("start", "end"))
    control = result["control"]
    changes, plans = control["plan_changes_within_4h"], control["plans"]
    return {
        "Days": f"{(end - start) / timedelta(1):.3g}",
        "Safe": "yes" if result["safe"] else "no",
        "Hours outside the band": beside_own(result, "hours_outside_tank_limits"),
        "Hours without advice": f"{control['hours_without_advice']:.1f}",
        "Plans that change the next 4 h": f"{changes} of {plans} ({changes / max(plans, 1):.0%})",
    }


def default_cells(result: dict) -> dict[str, str]:
    def percent(key: str) -> str:
        return "none" if result[key] is None else f"{result[key]:.1f}%"

    cells = common_cells(result) | {"Saving": percent("saving_percent")}
    if result["foresight"]:
        cells["Of foresight's"] = percent("share_of_foresight_percent")
    return cells | {
        "Hours empty": beside_own(result, "hours_empty"),
        "Hours of low pressure": beside_own(result, "hours_outside_pressure_limits"),
        "Starts over limit": str(result["control"]["starts_advised_over_limit"]),
        "Backstop": str(result["control"]["backstop_interventions"]),
        "Storage change, %": beside_own(result, "storage_change_percent", "+.0f"),
    }


def worn_cells(result: dict) -> dict[str, str]:
    ours, theirs = (result[k]["bill"] / result[k]["energy_kwh"] for k in ("advised", "baseline"))
    return common_cells(result) | {
        "Cost per kWh": f"{ours:.4f} ({theirs:.4f})",
        "Cheaper by": f"{1 - ours / theirs:.1%}",
    }


def gain_cells(off: dict, on: dict) -> dict[str, str]:
    def both(part: str, key: str, style: str) -> str:
        return f"{off[part][key]:{style}} → {on[part][key]:{style}}"

    return {
        "Models adopted": str(on["control"]["calibrations_adopted"]),
        "Plans": both("control", "plans", "d"),
        "Changes within 12 h": both("control", "plan_changes", "d"),
        "Within 4 h": both("control", "plan_changes_within_4h", "d"),
        "Hours outside the band": both("advised", "hours_outside_tank_limits", ".1f"),
        "Cost": both("advised", "cost", ",.0f"),
    }


def print_calibration_gain(given: argparse.Namespace, paths: dict[str, Path]) -> None:
    budget = ["--days", given.gain_days, "--max-evaluations", given.gain_evaluations]
    with ThreadPoolExecutor(given.jobs) as pool:
        pairs = {
            (name, seed): [
                pool.submit(
                    run,
                    site,
                    given.output / f"{name}-{seed}-{mode}",
                    [*budget, *GAIN_PLANT.split(), f"--{mode}", "--seed", seed],
                )
                for mode in ("no-calibration", "calibration")
            ]
            for name, site in paths.items()
            for seed in range(given.seeds)
        }
    rows = []
    for (name, seed), futures in pairs.items():
        off, on = (future.result() for future in futures)
        if off is None or on is None:
            print(f"{name}, seed {seed}, gave no result. See {name}-{seed}-*.log.\n")
        else:
            rows.append({"Network": name, "Seed": str(seed)} | gain_cells(off, on))
    print("Calibration off → on\n")
    print_table(rows)


def beside_own(result: dict, key: str, style: str = ".1f") -> str:
    return f"{result['advised'][key]:{style}} ({result['baseline'][key]:{style}})"


def print_table(rows: list[dict[str, str]]) -> None:
    if rows:
        print(f"| {' | '.join(rows[0])} |\n|---|{'--:|' * (len(rows[0]) - 1)}")
        print(*(f"| {' | '.join(row.values())} |" for row in rows), "", sep="\n")


def parse_arguments() -> argparse.Namespace:
    parser, names = argparse.ArgumentParser(description=__doc__), [WORN, *CASES]
    parser.add_argument("output", type=Path)
    parser.add_argument("--networks", nargs="+", choices=[*names, VILLAGE])
    parser.add_argument("--days", type=float, default=14)
    parser.add_argument("--seeds", type=int, default=3, help="how many, counting from 0")
    parser.add_argument(
        "--time-scale", type=float, default=1, help="times each network's usual time"
    )
    parser.add_argument("--worn-days", type=float, default=2)
    parser.add_argument("--worn-seeds", type=int, help="default: as --seeds")
    parser.add_argument("--foresight", action="store_true", help="takes twice as long")
    parser.add_argument("--no-calibration", action="store_true")
    parser.add_argument("--jobs", type=int, default=2, help="backtests at a time, on a core each")
    parser.add_argument("--calibration-gain", action="store_true")
    parser.add_argument("--gain-days", type=float, default=5)
    parser.add_argument("--gain-evaluations", type=int, default=80, help="for each plan")
    given = parser.parse_args()
    given.networks = given.networks or ([VILLAGE] if given.calibration_gain else names)
    return given


def main(given: argparse.Namespace) -> None:
    given.output.mkdir(parents=True, exist_ok=True)
    paths = {name: write_site(given.output, name) for name in given.networks}
    if given.calibration_gain:
        print_calibration_gain(given, paths)
        return
    with ThreadPoolExecutor(given.jobs) as pool:
        results = {
            (name, seed): pool.submit(
                run,
                site,
                given.output / f"{name}-{seed}",
                [*flags_for(name, given), "--seed", seed],
            )
            for name, site in paths.items()
            for seed in range((name == WORN and given.worn_seeds) or given.seeds)
        }
    default_rows, worn_rows = [], []
    for (name, seed), future in results.items():
        if (result := future.result()) is None:
            print(f"{name}, seed {seed}, gave no result. See {name}-{seed}.log.\n")
        elif name == WORN:
            worn_rows.append({"Network": "worn C-Town", "Seed": str(seed)} | worn_cells(result))
        else:
            default_rows.append({"Network": name, "Seed": str(seed)} | default_cells(result))
    print_table(default_rows)
    print_table(worn_rows)


if __name__ == "__main__":
    main(parse_arguments())
