"""Write the simulated plant's demand and bursts into a model that EPANET can run."""

from collections.abc import Mapping
from datetime import datetime, timedelta

from scheduler_service.hydraulics.editing.demand import DemandSeries, assign_patterns, pattern_lines
from scheduler_service.hydraulics.editing.scenario import Scenario, stage
from scheduler_service.hydraulics.model.inp import InpFile, join_words
from scheduler_service.simulation.plant.faults import is_during
from scheduler_service.simulation.plant.truth import Truth
from scheduler_service.site.model import Site, Window

STEP = timedelta(minutes=5)


def stage_plant(
    site: Site,
    truth: Truth,
    span: Window,
    levels_m: Mapping[str, float],
    link_states: Mapping[str, str],
) -> InpFile:
    """The true network under its own controls, with time zero at the start of `span`."""
    network, duration_s = truth.network, round((span.end - span.start).total_seconds())
    demand = [each.on_clock(truth.zones, span.start) for each in truth.demand]
    if truth.bursts and not demand:
        # A forecast makes `stage` write the patterns out from time zero, as a burst's is written.
        demand = [DemandSeries(None, 0, duration_s, (1.0,), is_flow=False)]
    heads_m = {name: each.head_m for name, each in site.sources.items() if each.head_m is not None}
    model = stage(
        network,
        Scenario(
            site.clock,
            span.start,
            duration_s,
            STEP.seconds,
            levels_m,
            {},
            demand,
            link_states,
            reservoir_heads_m=heads_m,
        ),
    )
    return _with_bursts(truth, model, span.start, duration_s) if truth.bursts else model


def _with_bursts(truth: Truth, model: InpFile, start: datetime, duration_s: int) -> InpFile:
    network = truth.network
    step_s = min(STEP.seconds, network.times.pattern_step_s)
    moments = [start + timedelta(seconds=at_s) for at_s in range(0, duration_s + 1, step_s)]
    # A row in [DEMANDS] replaces the demand in [JUNCTIONS]. Consumers have their rows already.
    others = [b.junction for b in truth.bursts if not network.junctions[b.junction].has_demand]
    model = assign_patterns(network, model, {}, also=others)
    for number, burst in enumerate(truth.bursts):
        pattern = f"plant-burst-{number}"
        values = [float(is_during(burst.window, moment)) for moment in moments]
        base = burst.flow_m3s / network.units.m3s_per_flow / network.demand_multiplier
        model = model.with_added("PATTERNS", pattern_lines(pattern, values))
        model = model.with_added("DEMANDS", [join_words([burst.junction, repr(base), pattern])])
    return model
