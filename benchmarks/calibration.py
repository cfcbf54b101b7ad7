"""Calibration on the Apulian data, and on twins whose truth is known.

python -m benchmarks.calibration [auto] [twins] [city]
"""

import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks import data
from scheduler_service.calibration.calibrator import calibrate
from scheduler_service.calibration.fitting.fitter import FitOptions
from scheduler_service.calibration.fitting.forward import Forward
from scheduler_service.calibration.fitting.parameters import Parameters
from scheduler_service.calibration.readings.boundary import find_boundary
from scheduler_service.calibration.readings.measurements import read_measurements
from scheduler_service.calibration.readings.observations import line_up
from scheduler_service.calibration.result import Calibration
from scheduler_service.hydraulics.model.inp import InpFile
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.hydraulics.model.reader import parse_network
from scheduler_service.site.load import load_site
from scheduler_service.site.model import Site
from tests.support.twins import DAY, Record, record, with_demand, with_roughness


def site_of(inp: InpFile, settings: str = "") -> Site:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.inp").write_text(inp.text)
        (path := Path(folder, "site.toml")).write_text(
            f"network = 'model.inp'\n[calibration]\n{settings}"
        )
        return load_site(path)


def apulian(algorithm: str, seed: int, settings: str) -> Calibration:
    """From C = 100 and multipliers of 1."""
    inp = InpFile.read(data.require("calibration/apulian.inp")).with_lines("PATTERNS", ["DM 1"])
    site = site_of(
        inp.with_edited("PIPES", lambda words: [*words[:5], "100", *words[6:]]), settings
    )
    measured = read_measurements(site, data.require("calibration/apulian_measurements.csv"))
    return calibrate(site, measured, FitOptions(algorithm=algorithm, seed=seed)).result


def auto() -> None:
    apulian("auto", 0, "")  # loads the compiled code
    print("| Least multiplier | MAPE | Runs | Seconds |\n|--:|--:|--:|--:|")
    for least in (0.5, 0.3):
        result = apulian("auto", 0, f"multiplier_bounds = [{least}, 1.5]")
        print(
            f"| {least} | {result.all_data.mape_after:.5f} | {result.evaluations} | {result.elapsed_s} |"
        )


def blind_rmse_m(
    site: Site, network: Network, real: Network, truth: Record, gauges: list[str]
) -> float:
    """At the junctions without a gauge, given the real network's tank levels and link states."""
    measured = truth.measure(
        [("pressure", name) for name in network.junctions if name not in gauges]
    )
    site = replace(site, network=network)
    seen, parameters = line_up(site, measured, 48), Parameters(site, [])
    boundary = find_boundary(site, real, measured, seen.time_s)
    errors_m = (
        Forward(site, parameters, measured, seen, boundary).predict(parameters.prior) - seen.values
    )
    return float(np.sqrt(np.nanmean(errors_m[:, seen.is_kind("pressure")] ** 2)))


def twin(name: str, inp: InpFile, gauge_count: int, each_pipe: bool, seed: int) -> None:
    """Roughness is off by up to 30% and each hour's demand by up to 10%. Noise is 5 cm and 1%."""
    rng, site = np.random.default_rng(seed), site_of(inp, "roughness_bounds = [30, 200]")
    network = site.network
    errors: dict[object, float] = {}
    real = with_roughness(
        network,
        lambda p: errors.setdefault(p.id if each_pipe else p.diameter_m, rng.uniform(0.7, 1.3)),
    )
    real = with_demand(
        real, lambda pattern, hour: errors.setdefault((pattern, hour % 24), rng.uniform(0.9, 1.1))
    )
    sources = [
        n for n, link in network.links.items() if {link.start, link.end} & set(network.reservoirs)
    ]
    metered = list(dict.fromkeys([*sources, *network.pumps]))
    truth = record(site, real, 48 if network.tanks else 24, 900 if network.tanks else 3600, metered)
    gauges = rng.choice(list(network.junctions), gauge_count, replace=False).tolist()
    sensors = [
        *(("pressure", g) for g in gauges),
        *(key for key in truth.values if key[0] in ("level", "pump", "flow")),
    ]
    measured, began = (
        truth.measure(sensors, rng, pressure_sd_m=0.05, flow_sd=0.01),
        time.monotonic(),
    )
    calibrated = calibrate(site, measured, FitOptions(seed=seed))
    elapsed_s = time.monotonic() - began
    before_m, after_m = (
        blind_rmse_m(site, n, real, truth, gauges)
        for n in (network, parse_network(calibrated.model.inp))
    )
    alarms = sum(
        finding.kind in ("offset", "leak", "closed") for finding in calibrated.result.findings
    )
    print(
        f"| {name} | {'each pipe' if each_pipe else 'by diameter'} | {gauge_count} "
        f"| {before_m:.2f} | {after_m:.3f} | {1 - after_m / before_m:.0%} | {elapsed_s:.1f} | {alarms} |",
        flush=True,
    )


def print_twin_header() -> None:
    errors = "RMSE before, m | After, m | Fall"
    print(f"| Network | Roughness errs | Gauges | {errors} | Seconds | False findings |")
    print("|---|---|" + "--:|" * 6)


def twins() -> None:
    print_twin_header()
    modena = InpFile.read(data.require("sizing/modena.inp")).with_lines("PATTERNS", [f"day {DAY}"])
    modena = modena.with_setting("OPTIONS", "Pattern", "day").with_setting(
        "TIMES", "Pattern Timestep", "1:00"
    )
    modena = modena.with_setting(
        "OPTIONS", "Demand Multiplier", "0.625"
    )  # the file's demands are the peak
    for each_pipe in (False, True):
        twin("Modena", modena, 15, each_pipe, 0)
        twin("C-Town", InpFile.read(data.require("networks/ctown.inp")), 20, each_pipe, 0)


def city() -> None:
    print_twin_header()
    twin("Net6", InpFile.read(data.require("networks/net6.inp")), 40, False, 0)


if __name__ == "__main__":
    for part in (auto, twins, city):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
