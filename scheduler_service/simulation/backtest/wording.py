"""A backtest in words and rows of text, for the terminal and the report."""

from collections.abc import Iterator

from scheduler_service.planning.results.wording import money
from scheduler_service.simulation.scoring.result import Account, Backtest
from scheduler_service.site.model import Site

_ROWS = (
    ("Cost, with storage priced in", "cost", ",.2f"),
    ("Bill", "bill", ",.2f"),
    ("of which demand charges", "demand_charge", ",.2f"),
    ("of which water", "water_cost", ",.2f"),
    ("Energy, kWh", "energy_kwh", ",.0f"),
    ("Starts", "starts", ","),
    ("Most starts of a pump in 24 h", "most_starts_in_24h", ","),
    ("Changes of speed", "speed_changes", ","),
    ("Valve switches", "valve_switches", ","),
    ("Hours outside tank limits", "hours_outside_tank_limits", ".1f"),
    ("Hours with a tank empty", "hours_empty", ".1f"),
    ("Hours with a tank overflowing", "hours_overflowing", ".1f"),
    ("Hours outside pressure limits", "hours_outside_pressure_limits", ".1f"),
    ("Change in storage, %", "storage_change_percent", "+.1f"),
)
_ONLY_IF_ANY = ("demand_charge", "water_cost", "speed_changes", "valve_switches")


def _accounts(result: Backtest) -> dict[str, Account]:
    runs = {
        "Advised": result.advised,
        "Own controls": result.baseline,
        "Foresight": result.foresight,
    }
    return {name: account for name, account in runs.items() if account is not None}


def account_rows(site: Site, result: Backtest) -> list[list[str]]:
    accounts = _accounts(result)
    rows = [[result.currency or "", *accounts]]
    for label, key, style in _ROWS:
        values = [getattr(account, key) for account in accounts.values()]
        if any(values) or key not in _ONLY_IF_ANY:
            rows.append([label, *(format(value, style) for value in values)])
    for name in result.advised.source_m3:
        volumes = (f"{account.source_m3[name]:,.0f}" for account in accounts.values())
        rows.append([f"Drawn from {site.node_label(name)}, m³", *volumes])
    return rows


def breach_lines(result: Backtest) -> list[str]:
    return [
        f"{name}: {breach.message}"
        for name, account in _accounts(result).items()
        for breach in account.breaches
    ]


def verdict(result: Backtest) -> Iterator[str]:
    if result.safe:
        count = len(result.advised.breaches)
        yield (
            "Safe: no tank ran empty, and no breach or gap in advice counts against the service."
            + (f" The advised run still broke {count} of the site's limits." if count else "")
        )
    else:
        yield f"NOT SAFE. {' '.join(result.concerns)}"
    if result.saving is None:
        yield "No saving is claimed."
        return
    percent = "" if result.saving_percent is None else f" ({abs(result.saving_percent):.1f}%)"
    share = result.share_of_foresight_percent
    amount = money(abs(result.saving), result.currency)
    yield (
        f"{'Saved' if result.saving >= 0 else 'Lost'} {amount}{percent} against the plant's own controls"
        + ("." if share is None else f"; {share:.0f}% of what foresight saves.")
    )


def control_rows(result: Backtest) -> list[list[str]]:
    control, valve_h = result.control, result.control.valve_hours_without_advice
    return [
        ["The service", ""],
        ["Plans", str(control.plans)],
        ["of which changed a run within 12 h", str(control.plan_changes)],
        ["of which changed a run within 4 h", str(control.plan_changes_within_4h)],
        ["Backstop interventions", str(control.backstop_interventions)],
        ["Hours without advice", f"{control.hours_without_advice:.1f}"],
        ["Pump-hours without advice", f"{control.pump_hours_without_advice:.1f}"],
        *([["Valve-hours without advice", f"{valve_h:.1f}"]] if valve_h else []),
        ["Starts advised over a limit", str(control.starts_advised_over_limit)],
        ["Calibrations adopted", str(control.calibrations_adopted)],
        ["Demand margin at the end, %", f"{control.demand_margin_percent:g}"],
    ]
