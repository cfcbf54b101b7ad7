"""Which alarms are true now."""

from collections.abc import Iterator, Mapping
from datetime import datetime, timedelta

from connectors.errors import list_some
from scheduler_service.daemon.control.advising.adviser import Adviser
from scheduler_service.daemon.control.reporting.alarms import Alarm, Alarms, Severity
from scheduler_service.daemon.state.plant_state import PlantState
from scheduler_service.daemon.state.tanks.levels import Estimate
from scheduler_service.planning.formulation.problem import CUT_OFF_M
from scheduler_service.planning.naming import named
from scheduler_service.planning.plan import Plan, Violation
from scheduler_service.planning.ranked.own_controls import SOON_S

_CLEARS_INSIDE = 0.01  # of a tank's range, so that gauge noise does not raise an alarm again
_TIME_TO_STOP = timedelta(minutes=1)  # for a pump that runs as its outage begins
_NEAR_LICENCE = 0.9  # of a yearly one; plans use up a daily one on purpose
_PAST_LICENCE = 1.005  # no meter is more exact


def level_alarms(
    state: PlantState,
    adviser: Adviser,
    estimates: Mapping[str, Estimate],
    listed: Alarms,
    expects_levels: bool,
) -> Iterator[Alarm]:
    """Until `expects_levels`, a tank that has not been heard is only awaited."""
    site, show = state.site, state.site.network.units.show_length
    for name, level in estimates.items():
        band, rules, tank = site.tanks[name], adviser.tank_rules[name], site.network.tanks[name]
        about, label = {"tank": name}, named("tank", name, site.node_labels)
        if level.doubt and (level.is_heard or expects_levels):
            is_grave = level.doubted_m is not None and level.doubted_m < band.min_level_m
            doubt = level.doubt + ("; it reads below the tank's band" if is_grave else "")
            yield Alarm("level_in_doubt", "critical" if is_grave else "warning", doubt, name, about)
        if level.level_m is None:
            continue
        is_, inside_m = "is probably" if level.doubt else "is", _CLEARS_INSIDE * tank.range_m
        low_m = level.level_m - inside_m * (("level_low", name) in listed)
        if low_m <= rules.nearly_empty_m:
            yield Alarm("level_low", "critical", f"{label} {is_} empty, or nearly", name, about)
        elif low_m < band.min_level_m:
            lowest = f"its minimum level of {show(band.min_level_m)}"
            if site.is_bare_model:
                lowest = f"the {show(band.min_level_m)} that the scheduler keeps in reserve"
            text = f"{label} {is_} below {lowest}"
            is_far = low_m < (band.min_level_m + rules.nearly_empty_m) / 2
            yield Alarm("level_low", "critical" if is_far else "warning", text, name, about)
        high_m = level.level_m + inside_m * (("level_high", name) in listed)
        if high_m >= rules.nearly_full_m:
            yield Alarm("level_high", "critical", f"{label} {is_} full, or nearly", name, about)
        elif high_m > band.max_level_m and band.max_level_m < tank.top_m:
            text = f"{label} {is_} above its maximum level of {show(band.max_level_m)}"
            yield Alarm("level_high", "warning", text, name, about)


def pump_alarms(state: PlantState, now: datetime) -> Iterator[Alarm]:
    labels = state.site.link_labels
    unsafe = [pump for pump in state.site.pumps if _runs_in_outage(state, pump, now)]
    for pump in unsafe:
        text = f"{named('pump', pump, labels)} runs although it is out of service"
        yield Alarm("pump_not_following", "critical", text, pump, {"pump": pump})
    for pump, fault in state.pump_faults.by_pump.items():
        if pump in unsafe:
            continue
        is_out = state.outages.is_out(pump, now)
        if fault.running:
            doing = (
                "runs although it is out of service" if is_out else "runs, but should be stopped"
            )
        else:
            doing = "did not run when asked, and is planned without until it is seen to run"
        is_grave = fault.running == is_out
        text = f"{named('pump', pump, labels)} does not follow the plan: it {doing}"
        yield Alarm(
            "pump_not_following", "critical" if is_grave else "warning", text, pump, {"pump": pump}
        )


def _runs_in_outage(state: PlantState, pump: str, now: datetime) -> bool:
    """Whatever the advice. Only a reading from after it had time to stop counts."""
    if not (state.outages.is_out(pump, now) and state.measured_state(pump, now)):
        return False
    began = min(datetime.fromisoformat(each["start"]) for each in state.outages.to_json(pump, now))
    return bool(state.pumps.measured(pump, now, (now - began - _TIME_TO_STOP).total_seconds()))


def setting_alarms(state: PlantState, now: datetime) -> Iterator[Alarm]:
    labels = state.site.link_labels
    for pump in sorted(state.drives.not_following):
        text = f"{named('pump', pump, labels)} does not run at the advised speed"
        yield Alarm("speed_not_following", "warning", text, pump, {"pump": pump})
    for valve, stuck in state.scheduled_valves.stuck.items():
        stays = stuck.state if isinstance(stuck.state, str) else f"at {stuck.state:g}"
        is_grave = stuck.state == "closed" and not state.valve_outages.at(valve, now)
        text = f"{named('valve', valve, labels)} does not follow the plan: it stays {stays}"
        yield Alarm(
            "valve_not_following",
            "critical" if is_grave else "warning",
            text,
            valve,
            {"valve": valve},
        )


def source_alarms(state: PlantState, now: datetime) -> Iterator[Alarm]:
    for name, doubt in state.source_levels.doubts(now).items():
        text = f"{doubt}; plans use the model's level"
        yield Alarm("source_level_in_doubt", "warning", text, name, {"source": name})
    for name, source in state.site.sources.items():
        use, _ = state.source_counts.latest(name)
        for period, drawn_m3, most_m3 in (
            ("daily", use.today_m3, source.max_m3_per_day),
            ("yearly", use.this_year_m3, source.max_m3_per_year),
        ):
            share = _NEAR_LICENCE if period == "yearly" else _PAST_LICENCE
            if most_m3 is not None and drawn_m3 > share * most_m3:
                is_past = drawn_m3 > _PAST_LICENCE * most_m3
                has = "has passed" if is_past else f"has used over {_NEAR_LICENCE:.0%} of"
                label = named("source", name, state.site.node_labels)
                text = f"{label} {has} its {period} licence of {most_m3:,.0f} m³"
                severity: Severity = "critical" if is_past else "warning"
                yield Alarm(f"{period}_licence", severity, text, name, {"source": name})


def zone_alarms(
    state: PlantState, adviser: Adviser, plan: Plan, listed: Alarms, now: datetime
) -> Iterator[Alarm]:
    site = state.site
    for zone in state.layout.zones:
        pumps = [pump for pump in zone.pumps if site.pumps[pump].scheduled]
        mode, planned = adviser.modes[zone.name], plan.control_zones.get(zone.name)
        links = [*pumps, *(valve for valve in zone.valves if valve in state.valve_reach)]
        if mode.mode == "handed_back" and links and not site.service.shadow:
            labels = list_some(map(site.link_label, links))
            text = f"there is no advice for {labels}, because {mode.reason}"
            yield Alarm("handed_back", "warning", text, zone.name, {"pumps": pumps})
        if planned is not None and planned.breach is not None:
            is_grave = _loses_supply(planned.breach)
            is_grave &= planned.breach.time < now + timedelta(seconds=SOON_S)
            is_new = ("no_feasible_plan", zone.name) not in listed
            details = {"plan": plan.model_dump(mode="json", by_alias=True)} if is_new else {}
            text = f"no plan was found that keeps every limit. {planned.breach.message.rstrip('.')}"
            yield Alarm(
                "no_feasible_plan", "critical" if is_grave else "warning", text, zone.name, details
            )


def input_alarms(state: PlantState, now: datetime) -> Iterator[Alarm]:
    for zone, doubt in state.forecasts.doubts(now).items():
        text = f"{doubt.rstrip('.')}{'' if doubt.endswith('?') else '.'} It is not used"
        yield Alarm("forecast_in_doubt", "warning", text, zone)
    if doubt_on_prices := state.prices.doubt(now):
        stop = "" if doubt_on_prices.endswith("?") else "."
        yield Alarm("prices_in_doubt", "warning", f"{doubt_on_prices}{stop} They are not used")


def _loses_supply(breach: Violation) -> bool:
    is_cut_off = breach.limit == "min_pressure" and breach.amount > CUT_OFF_M
    return is_cut_off or breach.limit in ("empty", "max_pressure")
