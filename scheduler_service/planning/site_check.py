"""What makes a site doubtful for scheduling, short of being wrong."""

from datetime import datetime

from connectors.errors import list_some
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
    if shut_out := [name for name in found.filling_tanks if not site.tanks[name].may_fill]:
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
    if not site.scheduled_pumps:
        return ["There is no pump to schedule.", *warnings]
    prepared = prepare(site, Conditions(start))
    if not found.stopped_because:
        broken = hydraulic_violations(prepared.problem, prepared.own_controls)
        warnings += [
            f"Under the model's own controls: {each.message} Make sure that the limit can be met."
            for each in broken
            if each.limit.endswith("pressure")
        ][:1]
    return warnings + prepared.warnings
