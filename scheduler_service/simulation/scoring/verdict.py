"""Why a backtest is not safe."""

from collections.abc import Iterator

from connectors.errors import counted, list_some, sentence
from scheduler_service.planning.naming import named
from scheduler_service.simulation.scoring.blame import Blame
from scheduler_service.simulation.scoring.result import Account, Control
from scheduler_service.site.model import Site

# A judgement: sensors' drop-outs and a slow first plan fit within the larger of these.
_UNADVISED_SHARE, _UNADVISED_H = 0.05, 1.0
_LICENCE_SLACK = 0.01  # of the licence: the error of the meters that the service counts by
_BRIEF_H = 0.5  # a judgement, as for a tank's band


def concerns(
    site: Site, hours: float, advised: Account, baseline: Account, control: Control, blame: Blame
) -> Iterator[str]:
    """One sentence for each way in which a run of `hours` failed."""

    def called(noun: str, *names: str) -> str:
        return list_some(named(noun, name, site.node_labels) for name in dict.fromkeys(names))

    if advised.empty_tanks:
        yield sentence(
            f"{called('tank', *advised.empty_tanks)} ran empty, for {advised.hours_empty:g} h"
        )
    for tank, full_h in blame.overflows_h().items():
        yield sentence(f"{called('tank', tank)} overflowed, for {full_h:g} h")
    for breach in blame.breaches():
        yield sentence(
            f"{called('tank', breach.tank)} was {'below' if breach.is_low else 'above'} its band for "
            f"{breach.hours:g} h, by up to {site.network.units.show_length(breach.deepest_m)}"
        )
    if rescued := blame.rescued_tanks():
        times = "once" if len(rescued) == 1 else f"{len(rescued)} times"
        tanks = called("tank", *rescued)
        yield f"The backstop had to overrule the advice {times}, at {tanks}."
    if ours_alone := [
        j for j in advised.breached_junctions if j not in baseline.breached_junctions
    ]:
        places = called("junction", *ours_alone)
        yield f"Pressure left its limits at {places}, unlike under the own controls."
    if control.starts_advised_over_limit:
        yield f"The advice had {counted(control.starts_advised_over_limit, 'start')} over a pump's limit."
    yield from _equipment_concerns(site, advised, baseline)
    unadvised_h = blame.hours_without_advice()
    if control.pump_hours_without_advice >= round(hours * len(site.scheduled_pumps), 2):
        yield "No advice was given, so the plant ran on its own controls."
    elif unadvised_h > max(_UNADVISED_H, _UNADVISED_SHARE * hours):
        yield f"A pump was without advice for {unadvised_h:g} h, {unadvised_h / hours:.0%} of the run."


def _equipment_concerns(site: Site, advised: Account, baseline: Account) -> Iterator[str]:
    """The other limits harm only slowly, so breaking them is reported but is not unsafe."""
    theirs = {(each.limit, each.asset): each.amount for each in baseline.breaches}
    for breach in advised.breaches:
        worse_by = breach.amount - theirs.get((breach.limit, breach.asset), 0)
        if breach.limit in ("max_m3_per_day", "max_m3_per_year"):
            source = site.sources[breach.asset]
            licence_m3 = getattr(source, breach.limit)
            if breach.limit == "max_m3_per_year":  # the meters count only what was left of it
                licence_m3 = min(licence_m3, advised.source_m3[breach.asset])
            counts = worse_by > _LICENCE_SLACK * licence_m3
        elif breach.limit == "source_max_flow":
            counts = worse_by > _BRIEF_H
        else:
            counts = breach.advised_over_limit > 0
        if counts:
            yield breach.message
