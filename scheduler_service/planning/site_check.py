"""What makes a site doubtful for scheduling, short of being wrong."""

from collections import defaultdict
from collections.abc import Iterator
from datetime import datetime

from connectors.errors import list_some
from connectors.settings import toml_key, toml_string
from connectors.times import DAY_S, HOUR_S, WEEK_S
from scheduler_service.hydraulics.analysis.control_zones import study_layout
from scheduler_service.hydraulics.analysis.topology import bypass_links
from scheduler_service.planning.diagnosis.equipment_doubts import equipment_concerns
from scheduler_service.planning.formulation.conditions import Conditions
from scheduler_service.planning.formulation.prepare import prepare
from scheduler_service.planning.verify import hydraulic_violations
from scheduler_service.site.model import Site
from scheduler_service.site.survey import survey

_LEAST_AREA_M2 = 0.5


def concerns(site: Site, start: datetime) -> list[str]:
    """Raises InputError if no plan could even be posed from `start`."""
    found, warnings = survey(site.network), []
    if not site.tanks:
        warnings.append("The model has no tanks, so pumping cannot be moved to cheaper hours.")
    if found.stopped_because:
        warnings.append(f"The model does not run to its end, because {found.stopped_because}.")
    if not found.converged:
        warnings.append("The hydraulics do not always converge. Raise Trials in [OPTIONS].")
    if found.emptying_tanks:
        warnings.append(
            f"The model's own controls let {list_some(found.emptying_tanks)} run empty, "
            "so they may give no fair baseline."
        )
    filling = [name for name in found.filling_tanks if not site.network.tanks[name].can_overflow]
    if spilling := [name for name in found.filling_tanks if name not in filling]:
        warnings.append(
            f"Under the model's own controls {list_some(spilling)} is full, and can spill."
        )
    if shut_out := [name for name in filling if not site.tanks[name].may_fill]:
        warnings.append(
            f"The model's own controls fill {list_some(shut_out)}, which a plan may not. "
            "Set may_fill = true where an altitude valve closes the inlet."
        )
    if odd := [
        name for name, tank in site.network.tanks.items() if tank.mean_area_m2 < _LEAST_AREA_M2
    ]:
        warnings.append(
            f"{list_some(odd)} would be under {_LEAST_AREA_M2:g} m² in area. Check the diameter, "
            "and that a volume curve gives depth first and volume second."
        )
    elements = (*site.network.nodes, *site.network.links)
    if (page := site.network.inp.code_page) and (
        foreign := [e for e in elements if not e.isascii()]
    ):
        warnings.append(
            f"The model is not Unicode, and is read as {page}. If {list_some(foreign, 3)} looks "
            "wrong, name its code page with encoding in the site file."
        )
    for check in (_efficiencies, _drifting_patterns, _undercut_bands, _bypasses):
        warnings += check(site)
    if not site.scheduled_pumps:
        return ["There is no pump to schedule.", *warnings, *site.notes]
    prepared = prepare(site, Conditions(start))
    if not found.stopped_because:
        broken = hydraulic_violations(prepared.problem, prepared.own_controls)
        warnings += [
            f"Under the model's own controls: {each.message} Make sure that the limit can be met."
            for each in broken
            if each.limit.endswith("pressure")
        ][:1]
    return [*warnings, *equipment_concerns(site, prepared.own_controls), *prepared.warnings]


def _efficiencies(site: Site) -> Iterator[str]:
    """EPANET takes anything under 1% as 1%, which makes energy some 75 times too large."""
    network = site.network
    for name, pump in network.pumps.items():
        best = max((percent for _, percent in pump.efficiency_curve), default=None)
        if best is not None and best <= 1:
            cure = (
                "Give it in per cent, like 75, not as a fraction" if best else "Give the real one"
            )
            yield f"Pump {name}'s efficiency curve is at or under 1%, so its energy is far too high. {cure}."
    uses_global = any(not pump.efficiency_curve for pump in network.pumps.values())
    if uses_global and network.global_efficiency <= 1:
        yield (
            f"The global efficiency is {network.global_efficiency:g}%, so energy is far too high. "
            "Give it in per cent, like 75, not as a fraction."
        )


def _drifting_patterns(site: Site) -> Iterator[str]:
    network, by_length = site.network, defaultdict(list)
    used = {
        demand.pattern
        for j in network.junctions.values()
        for demand in j.demands
        if demand.base_m3s
    }
    used |= {
        word
        for name in ("PUMPS", "RESERVOIRS", "ENERGY")
        for w in network.inp.rows(name)
        for word in w[1:]
    }
    for name, values in network.patterns.items():
        length_s = len(values) * network.times.pattern_step_s
        # A plan never looks past a week from the model's time zero.
        if (
            name in used
            and len(set(values)) > 1
            and DAY_S % length_s
            and length_s % DAY_S
            and length_s < WEEK_S
        ):
            by_length[length_s].append(name)
    for length_s, names in by_length.items():
        yield (
            f"A pattern that repeats every {length_s / HOUR_S:g} hours drifts against the clock: "
            f"{list_some(names)}. Make its length divide into a day, or a whole number of days."
        )


def _undercut_bands(site: Site) -> Iterator[str]:
    """A tank whose every inlet is switched by the model's own controls, below its min_level."""
    network, layout = site.network, study_layout(site.network)
    show = network.units.show_length
    starts_m: dict[str, dict[str, float]] = defaultdict(dict)
    for words in network.inp.rows("CONTROLS"):
        if (
            words[3].upper() == "IF"
            and words[6].upper() == "BELOW"
            and words[2].upper() != "CLOSED"
        ):
            starts_m[words[5]][words[1]] = float(words[7]) * network.units.m_per_length
    for name, band in site.tanks.items():
        inlets = dict([layout.inlet_valves[name]] if name in layout.inlet_valves else [])
        if not set(layout.supply.feeders(name)) & set(site.scheduled_pumps):
            inlets = {k: v for k, v in starts_m[name].items() if k not in site.scheduled_links}
        if inlets and (level_m := max(inlets.values())) < band.min_level_m - 1e-3:
            link = max(inlets, key=inlets.__getitem__)
            yield (
                f"{link}'s own control lets tank {name} fall to {show(level_m)}, "
                f"under its min_level of {show(band.min_level_m)}, and no plan can change that. "
                "Lower min_level, or raise that set point in the model."
            )


def _bypasses(site: Site) -> Iterator[str]:
    network = site.network
    for pump in site.scheduled_pumps:
        for link in bypass_links(network, pump):
            if network.watched_tanks.get(link) and link not in site.scheduled_valves:
                yield (
                    f"{link} bypasses pump {pump} and stays on its level control while the pump is "
                    "scheduled, so it can stand open while the pump runs, or shut while it rests. "
                    f"Under [valves.{toml_key(link)}], set bypass_of = {toml_string(pump)}."
                )
