"""A plan's cross-check in words, for the terminal and the report."""

from collections.abc import Iterator

from connectors.errors import sentence
from scheduler_service.hydraulics.solving.agreement import CrossCheck
from scheduler_service.planning.plan import Plan
from scheduler_service.site.model import Site

_VERDICTS = {
    "agrees": "Cross-check: wntr's solver agrees with EPANET.",
    "differs": "Cross-check: wntr's solver DIFFERS from EPANET.",
    "not_run": "Cross-check: not run.",
}


def cross_check_words(plan: Plan, site: Site) -> Iterator[str]:
    """The verdict, and then what it rests on. Nothing if the plan has no cross-check."""
    if (check := plan.cross_check) is None:
        return
    yield _VERDICTS[check.outcome]
    if check.reason is not None:
        yield f"{check.reason}." if check.reason.startswith("wntr") else sentence(check.reason)
    yield from _levels(check, site)
    yield from _energy(check)
    yield from (f"Possible cause: {note}" for note in check.notes)
    if check.outcome == "differs":
        yield "The plan is unchanged, and its limits were checked in EPANET alone."


def cross_check_table(plan: Plan, site: Site) -> list[list[str]]:
    """A heading and a row for each tank, the furthest out first. Empty if none was compared."""
    if plan.cross_check is None or not plan.cross_check.tanks:
        return []
    units = site.network.units
    rows = [["Tank", f"wntr less EPANET, {units.length}", "Tolerance", "When", "Agrees"]]
    for name in _furthest_first(plan.cross_check):
        tank = plan.cross_check.tanks[name]
        rows.append(
            [
                site.node_label(name),
                f"{tank.difference_m / units.m_per_length:+z.3f}",
                f"{tank.tolerance_m / units.m_per_length:.3f}",
                f"{tank.time.astimezone(site.zone):%a %H:%M}",
                "yes" if tank.agrees else "NO",
            ]
        )
    return rows


def _furthest_first(check: CrossCheck) -> list[str]:
    tanks = check.tanks
    return sorted(tanks, key=lambda name: -abs(tanks[name].difference_m) / tanks[name].tolerance_m)


def _levels(check: CrossCheck, site: Site) -> Iterator[str]:
    if not check.tanks:
        return
    show, name = site.network.units.show_length, _furthest_first(check)[0]
    tank, count = check.tanks[name], len(check.tanks)
    if tank.agrees:
        most_m = max(abs(each.difference_m) for each in check.tanks.values())
        yield f"Tank levels differ by at most {show(most_m)}."
        return
    outside = sum(not each.agrees for each in check.tanks.values())
    yield (
        f"Tank {site.node_label(name)} is {show(abs(tank.difference_m))} "
        f"{'higher' if tank.difference_m > 0 else 'lower'} in wntr at "
        f"{tank.time.astimezone(site.zone):%a %H:%M}, where {show(tank.tolerance_m)} would count "
        f"as agreeing.{f' {outside} of {count} tanks differ.' if outside > 1 else ''}"
    )


def _energy(check: CrossCheck) -> Iterator[str]:
    ours_kwh, theirs_kwh = check.epanet_energy_kwh, check.wntr_energy_kwh
    if ours_kwh is not None and theirs_kwh is not None:
        share = f" ({theirs_kwh / ours_kwh - 1:+z.2%})" if ours_kwh else ""
        yield f"Energy is {ours_kwh:,.1f} kWh in EPANET and {theirs_kwh:,.1f} kWh in wntr{share}."
