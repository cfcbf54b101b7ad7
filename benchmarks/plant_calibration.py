"""Calibration of pumps, tanks and valves, lying sensors and leaks, on twins whose truth is known.

python -m benchmarks.plant_calibration [plant] [liars] [leaks] [--seeds N] [--networks NAME ...]
"""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from benchmarks import data
from benchmarks.calibration import site_of
from scheduler_service.calibration.calibrator import Calibrated, calibrate
from scheduler_service.calibration.fitting.fitter import FitOptions
from scheduler_service.calibration.judging.level_forecast import level_errors_m, overall_m
from scheduler_service.calibration.readings.measurements import Measurements
from scheduler_service.hydraulics.analysis.topology import nearest
from scheduler_service.hydraulics.editing import plant as editing
from scheduler_service.hydraulics.model.inp import InpFile
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.hydraulics.model.reader import parse_network
from scheduler_service.simulation.plant import departures
from scheduler_service.site.model import Site
from tests.support.twins import Record, record, with_roughness

_DAY_S, _EVERY_S, _GAUGES = 86_400, 900, 15
_NOISE = {"pressure_sd_m": 0.05, "flow_sd": 0.01}
_Rng = np.random.Generator


@dataclass(frozen=True)
class Twin:
    """Three days in the real network, of which the fit sees two."""

    site: Site
    truth: Record
    sensors: list[tuple[str, str]]

    @classmethod
    def of(cls, site: Site, real: Network, gauges: int, rng: _Rng, meters: int = 0) -> "Twin":
        metered = list(real.pumps)[:meters]
        truth = record(site, real, 72, _EVERY_S, metered)
        served = [
            j.id for j in site.network.junctions.values() if any(d.base_m3s > 0 for d in j.demands)
        ]
        chosen = rng.choice(served, min(gauges, len(served)), replace=False).tolist()
        sensors = [key for key in truth.values if key[0] in ("level", "pump", "flow")]
        return cls(site, truth, [*(("pressure", name) for name in chosen), *sensors])

    def measure(self, rng: _Rng) -> Measurements:
        return self.truth.until(2 * _DAY_S).measure(self.sensors, rng, **_NOISE)

    def fit(self, measured: Measurements) -> Calibrated:
        return calibrate(self.site, measured, FitOptions())

    def third_day_error_m(self, network: Network) -> float:
        return overall_m(
            level_errors_m(self.site, network, self.truth.logged_exactly(), 2 * _DAY_S)
        )


def worn(network: Network, rng: _Rng) -> Network:
    return departures.with_slow_pumps(network, 0.05)


def mixed(network: Network, rng: _Rng) -> Network:
    """Each pump is 0 to 8% slow, each tank's area is off by up to 15%, each size of pipe is up to
    20% rougher, each pressure valve is off by up to 3 m, and demand by up to 10%."""
    speeds = {name: rng.uniform(0.92, 1) for name in network.pumps}
    inp = editing.with_pump_wear(
        network, network.inp, {n: editing.Wear(s, s**2) for n, s in speeds.items()}
    )
    settings = {
        name: setting + rng.uniform(-3, 3) / network.units.m_per_pressure
        for name, setting in editing.fixed_pressure_settings(network).items()
    }
    real = parse_network(editing.with_valve_settings(inp, settings))
    real = departures.with_tank_areas(real, {name: rng.uniform(0.85, 1.15) for name in real.tanks})
    factors: dict[float, float] = {}
    real = with_roughness(real, lambda p: factors.setdefault(p.diameter_m, rng.uniform(0.8, 1)))
    return departures.with_demand_bias(real, rng.uniform(-0.1, 0.1))


def with_zone_errors(network: Network, rng: _Rng) -> Network:
    """The demand nearest to each of eight random junctions is off by a factor with an SD of 10%."""
    centres = rng.choice(list(network.junctions), 8, replace=False).tolist()
    factors = dict(zip(centres, 1 + 0.1 * rng.normal(size=len(centres)), strict=True))
    centre_of = nearest(network, centres)

    def scaled(column: int) -> Callable[[list[str]], list[str]]:
        def edit(words: list[str]) -> list[str]:
            if len(words) > column and words[0] in centre_of:
                words[column] = repr(float(float(words[column]) * factors[centre_of[words[0]]]))
            return words

        return edit

    return parse_network(
        network.inp.with_edited("JUNCTIONS", scaled(2)).with_edited("DEMANDS", scaled(1))
    )


def with_leak(network: Network, junction: str, share: float) -> Network:
    """An emitter that loses this share of all base demand at 50 m."""
    units = network.units
    demand_m3s = sum(max(0, d.base_m3s) for j in network.junctions.values() for d in j.demands)
    coefficient = share * demand_m3s / units.m3s_per_flow / (50 / units.m_per_pressure) ** 0.5
    return parse_network(network.inp.with_lines("EMITTERS", [f"{junction} {coefficient}"]))


def _roughness_moved(site: Site, fitted: Network) -> float:
    """The mean over pipes."""
    pipes = site.network.pipes
    return float(
        np.mean([abs(fitted.pipes[n].roughness / p.roughness - 1) for n, p in pipes.items()])
    )


def plant(sites: dict[str, Site], seeds: range) -> Iterator[str]:
    yield (
        "| Network | Faults | Gauges | Level error before, m | After, median | Worst "
        "| Roughness moved | Adoptable | Seconds |"
    )
    yield "|---|---|" + "--:|" * 7
    for name, site in sites.items():
        for faults, gauges in ((worn, _GAUGES), (mixed, _GAUGES), (worn, 0)):
            rows = []
            for rng in map(np.random.default_rng, seeds):
                twin = Twin.of(site, faults(site.network, rng), gauges, rng)
                calibrated = twin.fit(twin.measure(rng))
                fitted, result = parse_network(calibrated.model.inp), calibrated.result
                errors_m = map(twin.third_day_error_m, (site.network, fitted))
                rows.append(
                    [
                        *errors_m,
                        _roughness_moved(site, fitted),
                        result.is_adoptable,
                        result.elapsed_s,
                    ]
                )
            before_m, after_m, moved, adoptable, elapsed_s = np.array(rows).T
            yield (
                f"| {name} | {faults.__name__} | {gauges} | {before_m.mean():.2f} "
                f"| {np.median(after_m):.3f} | {after_m.max():.3f} "
                f"| {moved.max():.1%} | {adoptable.sum():.0f} of {len(rows)} | {elapsed_s.mean():.0f} |"
            )


def liars(sites: dict[str, Site], seeds: range) -> Iterator[str]:
    yield "| Network | One sensor | Named | Others named | Adoptable |\n|---|---|--:|--:|--:|"
    mistakes = {
        "gauge in psi": ("pressure", 1.4223),
        "gauge in bar": ("pressure", 0.0981),
        "meter in m³/h": ("flow", 3.6),
        "meter reversed": ("flow", -1.0),
    }
    for name, site in sites.items():
        for mistake, (kind, factor) in mistakes.items():
            counts = np.zeros(3, int)
            for rng in map(np.random.default_rng, seeds):
                twin = Twin.of(site, site.network, _GAUGES, rng, meters=2)
                measured = twin.measure(rng)
                liar = max(measured.of_kind(kind), key=lambda s: s.values.any() + rng.random())
                series = [
                    replace(s, values=s.values * factor) if s is liar else s
                    for s in measured.series
                ]
                result = twin.fit(replace(measured, series=series)).result
                named = {f.sensor for f in result.findings if f.kind in ("scale", "offset")}
                counts += [liar.name in named, len(named - {liar.name}), result.is_adoptable]
            yield f"| {name} | {mistake} | {counts[0]} of {len(seeds)} | {counts[1]} | {counts[2]} |"


def leaks(sites: dict[str, Site], seeds: range) -> Iterator[str]:
    yield "| Network | Leak, of all demand | Leak or closure reported |\n|---|--:|--:|"
    for name, site in sites.items():
        for share in (0, 0.05):
            found = 0
            for rng in map(np.random.default_rng, seeds):
                real = with_zone_errors(site.network, rng)
                real = with_leak(real, rng.choice(list(real.junctions)), share) if share else real
                twin = Twin.of(site, real, _GAUGES, rng)
                found += twin.fit(twin.measure(rng)).result.suspects_fault
            yield f"| {name} | {share:.0%} | {found} of {len(seeds)} |"


if __name__ == "__main__":
    parts = {part.__name__: part for part in (plant, liars, leaks)}
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--networks", nargs="+", default=["ctown", "net3"])
    given = parser.parse_args()
    models = {n: site_of(InpFile.read(data.network(n))) for n in given.networks}
    for part in given.parts:
        for line in parts[part](models, range(given.seeds)):
            print(line, flush=True)
