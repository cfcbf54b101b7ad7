"""A backtest in words and rows of text, for the terminal and the report."""

from collections.abc import Iterator

from scheduler_service.planning.results.wording import money
from scheduler_service.simulation.result import Backtest

_ROWS = (
    ("Cost, with storage priced in", "cost", ",.2f"),
    ("Bill", "bill", ",.2f"),
    ("of which demand charges", "demand_charge", ",.2f"),
    ("Energy, kWh", "energy_kwh", ",.0f"),
    ("Starts", "starts", ","),
    ("Most starts of a pump in 24 h", "most_starts_in_24h", ","),
    ("Hours outside tank limits", "hours_outside_tank_limits", ".1f"),
    ("Hours with a tank empty", "hours_empty", ".1f"),
    ("Hours with a tank overflowing", "hours_overflowing", ".1f"),
    ("Hours outside pressure limits", "hours_outside_pressure_limits", ".1f"),
    ("Change in storage, %", "storage_change_percent", "+.1f"),
)


def account_rows(result: Backtest) -> list[list[str]]:
    runs = {
        "Advised": result.advised,
        "Own controls": result.baseline,
        "Foresight": result.foresight,
    }
    accounts = {name: account for name, account in runs.items() if account is not None}
    rows = [[result.currency or "", *accounts]]
    for label, key, style in _ROWS:
        values = [getattr(account, key) for account in accounts.values()]
        if any(values) or key != "demand_charge":
            rows.append([label, *(format(value, style) for value in values)])
    return rows


def verdict(result: Backtest) -> Iterator[str]:
    if result.safe:
        yield "Safe: no tank ran empty, and no breach or gap in advice counts against the service."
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
    control = result.control
    return [
        ["The service", ""],
        ["Plans", str(control.plans)],
        ["of which changed a run within 12 h", str(control.plan_changes)],
        ["of which changed a run within 4 h", str(control.plan_changes_within_4h)],
        ["Backstop interventions", str(control.backstop_interventions)],
        ["Hours without advice", f"{control.hours_without_advice:.1f}"],
        ["Pump-hours without advice", f"{control.pump_hours_without_advice:.1f}"],
        ["Starts advised over a limit", str(control.starts_advised_over_limit)],
        ["Calibrations adopted", str(control.calibrations_adopted)],
        ["Demand margin at the end, %", f"{control.demand_margin_percent:g}"],
    ]
