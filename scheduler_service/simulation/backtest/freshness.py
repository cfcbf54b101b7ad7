"""Water age and turnover under the advice, beside the own controls'."""

from collections.abc import Iterator

from scheduler_service.hydraulics.solving.water_age import WaterAge, water_age
from scheduler_service.simulation.backtest.run import Backtested
from scheduler_service.site.model import Site

_RUNS = ("Advised", "Own controls")


def freshness(site: Site, done: Backtested) -> tuple[list[list[str]], list[str]]:
    """A table, and notes on how to read it. This runs EPANET, for up to several seconds."""
    ages = [water_age(plant.truth.network, plant.recorded_model()) for plant in done.plants]
    rows = [["", *_RUNS]]
    for tank in site.tanks:
        cells = (f"{age.tanks_h[tank]:,.0f}" if age else "n/a" for age in ages)
        rows.append([f"Greatest age in {site.node_label(tank)}, h", *cells])
    if any(age and age.oldest_customer for age in ages):
        cells = (f"{a.oldest_customer_h:,.0f} at {a.oldest_customer}" if a else "n/a" for a in ages)
        rows.append(["Greatest age at a customer, h", *cells])
    accounts = done.result.advised, done.result.baseline
    for tank in done.result.advised.least_turnover_percent:
        cells = (f"{each.least_turnover_percent[tank]:.0f}" for each in accounts)
        rows.append([f"Least daily turnover of {site.node_label(tank)}, %", *cells])
    return rows, list(_notes(ages))


def _notes(ages: list[WaterAge | None]) -> Iterator[str]:
    yield (
        "All water starts at age 0, so the first days would look too fresh. Each run is therefore "
        "repeated in EPANET until the ages settle, and only the last repeat counts."
    )
    for name, age in zip(_RUNS, ages, strict=True):
        if age is None:
            yield f"{name}: EPANET could not replay the run, so its ages are not known."
        elif not age.has_settled:
            yield f"{name}: the ages were not seen to settle in {age.days:.0f} days, and may be greater."
