"""The documents that the commands write, and the statuses that they exit with."""

import json
from concurrent.futures import ThreadPoolExecutor

from tests.release.keys import document_keys
from tests.support.servers import run_command
from tests.support.sites import VILLAGE, write_site
from tests.support.trees import write_tree

TARIFF = "price_per_kwh = 0.1\nlive = true\n[[demand_charges]]\nname = 'peak'\nprice_per_kw = 1\n"
_DAY = [float(w) for line in VILLAGE["PATTERNS"].splitlines()[:2] for w in line.split()[1:]]


def gauges(hour):
    """The village's pressures and its flow in Feed at a level of 3 m, if its pipes had aged."""

    def loss_m(length_m, diameter_m, flow_lps):
        return 10.667 * length_m * (flow_lps / 1000 / 80) ** 1.852 / diameter_m**4.871

    flow_lps = 20 * _DAY[hour] + 10
    head_m = 48 - loss_m(800, 0.25, flow_lps)
    return {"Town": head_m - 10, "Farm": head_m - loss_m(400, 0.2, 10) - 12}, flow_lps


def _write_inputs(folder):
    (folder / "tariff.toml").write_text(TARIFF)
    write_site(folder, "tariff = 'tariff.toml'\n[planning]\ndemand_margin = '5%'")
    (folder / "dry").mkdir()
    write_site(folder / "dry", JUNCTIONS="Out 0 0\nTown 10 400 day\nFarm 12 10 flat")
    write_tree(folder, 3)
    rows = ["time,pressure:Town,pressure:Farm,flow:Feed,level:Tower"]
    for hour in range(24):
        pressures, flow_lps = gauges(hour)
        rows.append(f"{hour}:00,{pressures['Town']:.3f},{pressures['Farm']:.3f},{flow_lps:.2f},3")
    (folder / "readings.csv").write_text("\n".join(rows))


def commands(folder):
    _write_inputs(folder)
    search = "--start 2026-06-01T00:00Z --workers 1 --json - --max-evaluations"
    design = "design tree.inp --catalogue catalogue.csv --json - --min-pressure"
    lines = {
        "backtest that is unsafe": f"backtest dry/village.toml --days 0.25 --foresight {search} 5",
        "plan that is valid": f"plan village.toml {search} 60",
        "plan that is not valid": f"plan dry/village.toml {search} 5",
        "calibrate from a file": "calibrate village.toml readings.csv --json -",
        "design that is valid": f"{design} 20",
        "design that is not valid": f"{design} 500",
        "check of a missing file": "check missing.toml",
        "plan with an unknown flag": "plan village.toml --no-such-flag",
        "status without a daemon": "status village.toml",
    }
    with ThreadPoolExecutor(2) as pool:
        runs = pool.map(lambda line: run_command(*line.split(), cwd=folder), lines.values())
        done = dict(zip(lines, runs, strict=True))
    for run in done.values():
        assert "Traceback" not in run.stderr, run.stderr  # a crash also exits with 1
    found = {"exit statuses": {f"{case}: {run.returncode}" for case, run in done.items()}}
    for case, run in done.items():
        if "--json" in lines[case]:
            keys = document_keys(json.loads(run.stdout or "{}"))
            found.setdefault(f"{case.split()[0]} document", set()).update(keys)
    return found
