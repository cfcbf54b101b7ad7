"""Demand forecasts, and the patterns that make a model follow them."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from scheduler_service.hydraulics.model.inp import InpFile, join_words
from scheduler_service.hydraulics.model.network import Demand, LinkKind, Network

Series = NDArray[np.float64]
_VALUES_PER_LINE = 8
_STEADY_PATTERN = "steady-demand"


@dataclass(frozen=True)
class Zone:
    """The demands at these junctions, or on these patterns. An inflow belongs to no zone."""

    junctions: frozenset[str] = frozenset()
    patterns: frozenset[str] = frozenset()

    def holds(self, junction: str, demand: Demand) -> bool:
        return junction in self.junctions or demand.pattern in self.patterns


@dataclass(frozen=True)
class DemandSeries:
    """A forecast on the simulation's clock, for one zone or (None) for the whole system."""

    zone: Zone | None
    start_s: float
    step_s: float
    values: tuple[float, ...]
    is_flow: bool  # total m³/s; otherwise a multiplier on the model's own demand

    def blend(self, modelled_m3s: Series, step_s: int) -> Series:
        """The demand in each step: the forecast's mean where it reaches, the model's elsewhere."""
        edges_s = np.arange(len(modelled_m3s) + 1.0) * step_s
        knots_s = self.start_s + np.arange(len(self.values) + 1) * self.step_s
        integral = np.concatenate(([0.0], np.cumsum(self.values) * self.step_s))
        mean = np.diff(np.interp(edges_s, knots_s, integral)) / step_s
        covered: Series = np.diff(edges_s.clip(knots_s[0], knots_s[-1])) / step_s
        forecast: Series = mean if self.is_flow else mean * modelled_m3s
        return forecast + (1 - covered) * modelled_m3s


@dataclass
class _Share:
    """Demands that follow one pattern and lie in one forecast zone, so that they scale together."""

    members: list[tuple[str, int]]  # junction and demand category
    base_m3s: float
    multipliers: Series


def restate_patterns(
    network: Network,
    inp: InpFile,
    model_times_s: Sequence[int],
    step_s: int,
    forecasts: Sequence[DemandSeries],
    surge: tuple[float, int] | None = None,
) -> InpFile:
    """Write out every pattern step by step from the new start, and scale demand to the forecasts.

    A zone's forecast comes first. The system's forecast then sets the demand outside those zones.
    `surge` is a factor on all of it, and the time until which that applies.
    """
    patterns = _patterns_at(network, model_times_s)
    shares = _follow(network, patterns, step_s, forecasts) if forecasts or surge else {}
    if surge is not None:
        factors = np.where(np.arange(len(model_times_s)) * step_s < surge[1], surge[0], 1)
        for share in shares.values():
            share.multipliers = share.multipliers * factors
    written = {name: values for name, values in patterns.items() if name is not None}
    assigned: dict[tuple[str, int], str] = {}
    for number, share in enumerate(shares.values(), start=1):
        name = f"forecast-{number}"
        while name in written:
            name += "+"
        written[name] = share.multipliers
        assigned |= dict.fromkeys(share.members, name)
    lines = [
        line for name, values in written.items() for line in pattern_lines(name, values.tolist())
    ]
    return assign_patterns(network, inp.with_lines("PATTERNS", [*lines, ""]), assigned)


def zone_demands_m3s(
    network: Network,
    model_times_s: Sequence[int],
    step_s: int,
    forecasts: Sequence[DemandSeries],
    groups: Sequence[Collection[str]],
) -> list[Series]:
    """The demand of each group of junctions in each step, under these forecasts."""
    demands = [np.zeros(len(model_times_s)) for _ in groups]
    for share in _follow(network, _patterns_at(network, model_times_s), step_s, forecasts).values():
        for demand, group in zip(demands, groups, strict=True):
            inside = (network.junctions[j].demands[n] for j, n in share.members if j in group)
            demand += (
                network.demand_multiplier * sum(d.base_m3s for d in inside) * share.multipliers
            )
    return demands


def add_tank_outflows(network: Network, inp: InpFile, outflows_m3s: Mapping[str, float]) -> InpFile:
    """A steady demand, or inflow, at the junction that is most directly joined to each tank."""
    rows, junctions = [], []
    for tank, m3s in outflows_m3s.items():
        if m3s and (junction := junction_beside(network, tank)):
            base = m3s / network.units.m3s_per_flow / network.demand_multiplier
            rows.append(join_words([junction, f"{base:.6g}", _STEADY_PATTERN]))
            junctions.append(junction)
    if not rows:
        return inp
    # The first row in [DEMANDS] replaces the junction's own demand, so that needs a row as well.
    listed = {words[0] for words in inp.rows("DEMANDS")}
    inp = assign_patterns(network, inp, {}, [j for j in junctions if j not in listed])
    return inp.with_added("PATTERNS", pattern_lines(_STEADY_PATTERN, [1])).with_added(
        "DEMANDS", rows
    )


def junction_beside(network: Network, tank: str) -> str | None:
    """The far end of the tank's shortest plain pipe that is always open."""
    pipes = [
        pipe
        for pipe in network.pipes.values()
        if tank in (pipe.start, pipe.end)
        and {pipe.start, pipe.end} & network.junctions.keys()
        and pipe.kind is LinkKind.PIPE
        and pipe.starts_open
        and not network.is_switched(pipe.id)
    ]
    pipe = min(pipes, key=lambda pipe: pipe.length_m, default=None)
    return None if pipe is None else pipe.end if pipe.start == tank else pipe.start


def _patterns_at(network: Network, model_times_s: Sequence[int]) -> dict[str | None, Series]:
    periods = (
        np.array(model_times_s) + network.times.pattern_start_s
    ) // network.times.pattern_step_s
    patterns = [(None, (1.0,)), *network.patterns.items()]
    return {name: np.array(values)[periods % len(values)] for name, values in patterns}


def _follow(
    network: Network,
    patterns: dict[str | None, Series],
    step_s: int,
    forecasts: Sequence[DemandSeries],
) -> dict[tuple[int | None, str | None], _Share]:
    zones = list(dict.fromkeys(f.zone for f in forecasts if f.zone is not None))
    shares, nothing = _split_demand(network, zones, patterns), 0 * patterns[None]
    for forecast in forecasts:
        if forecast.zone is not None:
            number = zones.index(forecast.zone)
            inside = [share for (zone, _), share in shares.items() if zone == number]
            _scale(inside, forecast, nothing, step_s)
    for forecast in forecasts:
        if forecast.zone is None:
            inside = [share for (zone, _), share in shares.items() if zone is not None]
            outside = [share for (zone, _), share in shares.items() if zone is None]
            _scale(outside, forecast, _total_m3s(inside) + nothing, step_s)
    return shares


def pattern_lines(name: str, values: Sequence[float]) -> list[str]:
    firsts = range(0, len(values), _VALUES_PER_LINE)
    return [
        join_words([name, *(f"{v:.10g}" for v in values[at : at + _VALUES_PER_LINE])])
        for at in firsts
    ]


def _split_demand(
    network: Network, zones: Sequence[Zone], patterns: dict[str | None, Series]
) -> dict[tuple[int | None, str | None], _Share]:
    shares: dict[tuple[int | None, str | None], _Share] = {}
    for name, junction in network.junctions.items():
        for category, demand in enumerate(junction.demands):
            if demand.base_m3s > 0:
                numbers = (n for n, zone in enumerate(zones) if zone.holds(name, demand))
                key = (next(numbers, None), demand.pattern)
                share = shares.setdefault(key, _Share([], 0.0, patterns[demand.pattern]))
                share.members.append((name, category))
                share.base_m3s += demand.base_m3s * network.demand_multiplier
    return shares


def _total_m3s(shares: Sequence[_Share]) -> Series | float:
    return sum((share.base_m3s * share.multipliers for share in shares), start=np.float64(0))


def _scale(shares: list[_Share], forecast: DemandSeries, others_m3s: Series, step_s: int) -> None:
    if not shares:
        return
    modelled_m3s = np.asarray(_total_m3s(shares))
    if forecast.is_flow:
        wanted_m3s = np.maximum(0, forecast.blend(modelled_m3s + others_m3s, step_s) - others_m3s)
    else:
        wanted_m3s = forecast.blend(modelled_m3s, step_s)
    flowing = modelled_m3s > 0
    ratio = wanted_m3s / np.where(flowing, modelled_m3s, 1)
    # Where the patterns are all zero there are no proportions to keep but the base demands'.
    by_base = wanted_m3s / sum(share.base_m3s for share in shares)
    for share in shares:
        share.multipliers = np.where(flowing, share.multipliers * ratio, by_base)


def assign_patterns(
    network: Network, inp: InpFile, assigned: dict[tuple[str, int], str], also: Sequence[str] = ()
) -> InpFile:
    """Rows in [DEMANDS] replace the demand that [JUNCTIONS] gives. `also` get rows as they are."""
    rows = defaultdict(list)
    for name in dict.fromkeys([*(junction for junction, _ in assigned), *also]):
        for category, demand in enumerate(network.junctions[name].demands):
            pattern = assigned.get((name, category), demand.pattern)
            base = f"{demand.base_m3s / network.units.m3s_per_flow:.12g}"
            rows[name].append(join_words([name, base, *filter(None, [pattern])]))
    inp = inp.with_edited("DEMANDS", lambda words: None if words[0] in rows else words)
    return inp.with_added("DEMANDS", [row for lines in rows.values() for row in lines])
